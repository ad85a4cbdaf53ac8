//! Changing the disks and the shape of a mounted store.
//!
//! These only change the roster, and `repair` has seen that the change can finish. Repair then moves
//! the shares, and a node leaves when it has none.

use std::io;

use super::sweep::is_journal_or_share;
use super::writer::{Committer, Writer};
use crate::code::Shape;
use crate::node::Place;
use crate::store::cluster::{Members, ProbeResult, explain};
use crate::store::error::{Error, Result, refuse};
use crate::store::format::{LABEL, Ledger, MAX_NODES, Member, Role, Roster};
use crate::store::ids::NodeId;
use crate::store::io::NodeHandle;

/// What a node is to the one that it is to replace.
pub enum Successor {
    /// The monitor has adopted it, or this is the same command again.
    Known,
    Spare(NodeId),
    /// No member, so it has to be empty.
    Blank,
}

impl Committer {
    pub fn add_node(&self, place: &Place, spare: bool, rack: Option<String>) -> Result<()> {
        let found = self.segments().cluster().claim_blank(place, None)?;
        let role = if spare { Role::Spare } else { Role::Filling };
        self.lock().admit(found.member(role, rack), &found, None)
    }

    pub fn drain_node(&self, place: &Place) -> Result<()> {
        self.lock().change_roster(|_, _, roster| {
            let id = member_at(roster, place)?;
            roster.drain(id, roster.members[&id].successor(), false);
            Ok(())
        })
    }

    /// The member at `old`, and what `new` is to it.
    pub fn successor(&self, old: &Place, new: &Place) -> Result<(NodeId, Successor)> {
        let members = self.segments().cluster().lock();
        let (roster, id) = (members.roster(), member_at(members.roster(), old)?);
        let successor = match roster.at(new).filter(|&id| members.is_live(id)) {
            Some(it) if old == new || roster.members[&id].successor() == Some(it) => {
                Successor::Known
            }
            Some(it) if roster.members[&it].role == Role::Spare => Successor::Spare(it),
            _ => Successor::Blank,
        };
        Ok((id, successor))
    }

    pub fn replace_node(&self, old: &Place, new: &Place) -> Result<()> {
        match self.successor(old, new)? {
            (_, Successor::Known) => Ok(()),
            (id, Successor::Spare(spare)) => self.lock().activate_spare(spare, id, false),
            (id, Successor::Blank) => {
                let found = self.segments().cluster().claim_blank(new, Some(id))?;
                self.lock().replace(id, &found)
            }
        }
    }

    pub fn set_shape(&self, shape: Shape) -> Result<()> {
        self.lock().change_roster(|_, _, roster| {
            roster.shape = shape;
            Ok(())
        })
    }

    /// Lets one drained node go, or ends the filling of new ones. False if there is neither.
    pub fn retire_one(&self) -> Result<bool> {
        let (mut writer, cluster, mut leaver) = (self.lock(), self.segments().cluster(), None);
        let roster = {
            let (table, members) = self.segments().lock();
            let mut roster = members.roster().clone();
            let is_drained = |&(&id, it): &(&NodeId, &Member)| {
                it.is_draining() && !table.uses(id) && members.awaited_successor(id).is_none()
            };
            match members.roster().members.iter().find(is_drained) {
                Some((&id, member))
                    if members.is_live(id)
                        && matches!(member.role, Role::Draining { stays: true, .. }) =>
                {
                    roster.update(id, |it| (it.role, it.votes) = (Role::Spare, false));
                }
                Some((&id, _)) => {
                    roster.members.remove(&id);
                    leaver = Some((id, members.live(id).cloned()));
                }
                None => {
                    let filling = members.roster().with_role(Role::Filling);
                    for id in filling.filter(|&id| members.is_live(id)) {
                        roster.update(id, |member| member.role = Role::Active);
                    }
                }
            }
            if roster == *members.roster() {
                return Ok(false);
            }
            roster
        };
        match writer.commit_empty(Some(roster)) {
            // Without its vote the rest would be no majority, so it stays for now.
            Err(Error::Refused(_)) => return Ok(false),
            outcome => outcome?,
        }
        if let Some((id, node)) = leaver {
            cluster.lock().remove(id);
            if let Some(node) = node
                && let Err(error) = node.change(wipe).wait(cluster.environment().timeout())
            {
                let cause = explain(&node.place, &error);
                log::warn!("{cause}; it has left the store, but still holds old files");
            }
        }
        Ok(true)
    }
}

impl Writer {
    /// Commits the roster as `change` leaves it, unless that refuses.
    pub fn change_roster(
        &mut self,
        change: impl FnOnce(&Ledger, &mut Members, &mut Roster) -> Result<()>,
    ) -> Result<()> {
        let roster = {
            let (table, mut members) = self.segments().lock();
            let mut roster = members.roster().clone();
            change(table.ledger(), &mut members, &mut roster).map(|()| roster)
        };
        self.commit_empty(Some(roster?))
    }

    /// Makes a claimed, blank node a member, and the successor of `old`.
    fn admit(&mut self, member: Member, found: &ProbeResult, old: Option<NodeId>) -> Result<()> {
        let mut added = None;
        let outcome = self.change_roster(|_, members, roster| {
            if roster.members.len() >= MAX_NODES {
                let advice = "remove one first";
                return refuse(format!("a store has at most {MAX_NODES} nodes; {advice}"));
            }
            let id = *added.insert(roster.unused_id(members.random()));
            roster.members.insert(id, member);
            old.inspect(|&old| roster.drain(old, Some(id), false));
            members.add(id, found);
            Ok(())
        });
        if let Some(id) = added.filter(|_| outcome.is_err()) {
            self.segments().cluster().lock().remove(id);
        }
        outcome
    }

    /// Puts a claimed, blank node in the place of `old`.
    pub fn replace(&mut self, old: NodeId, found: &ProbeResult) -> Result<()> {
        let cluster = self.segments().cluster();
        let member = cluster.lock().roster().members.get(&old).cloned();
        let Some((role, rack)) = member.map(successor_role) else {
            return refuse("that node has just left the store");
        };
        self.admit(found.member(role, rack), found, Some(old))
    }

    /// Makes a spare the successor of `old`, which `stays` as a spare if it is back by the end.
    pub fn activate_spare(&mut self, spare: NodeId, old: NodeId, stays: bool) -> Result<()> {
        self.change_roster(|_, _, roster| {
            roster.update(spare, |it| (it.role, it.votes) = (Role::Active, true));
            roster.drain(old, Some(spare), stays);
            Ok(())
        })
    }
}

/// The role and the rack of a blank node that replaces this member.
pub fn successor_role(old: Member) -> (Role, Option<String>) {
    match old.role {
        Role::Spare => (Role::Spare, old.rack),
        _ => (Role::Active, old.rack),
    }
}

pub fn member_at(roster: &Roster, place: &Place) -> Result<NodeId> {
    let unknown = || format!("{place} is not a node of this store; `varvefs status` lists them");
    roster.at(place).ok_or_else(|| Error::Refused(unknown()))
}

/// Removes the store's files from a node that has left it, the label last.
fn wipe(NodeHandle { node, .. }: &NodeHandle) -> io::Result<()> {
    let mut ours = (node.list()?.into_iter()).filter(|(name, _)| is_journal_or_share(name));
    ours.try_for_each(|(name, _)| node.remove(&name))?;
    _ = node.set_ballast(0);
    node.sync()?;
    node.remove(LABEL)?;
    // This sync reports that the label has gone, which is no failure here.
    let _ = node.sync();
    Ok(())
}
