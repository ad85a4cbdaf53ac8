//! Changing the disks and the shape of a mounted store.
//!
//! These only change the roster. Repair then moves the shares, and a node leaves when it has none.

use std::collections::BTreeSet;
use std::io;

use super::epoch::is_journal_or_share;
use super::writer::{Committer, Writer};
use crate::code::{Code, Shape};
use crate::node::Place;
use crate::store::cluster::{Members, ProbeResult, explain};
use crate::store::error::{Error, Result, refuse};
use crate::store::format::{LABEL, Ledger, MAX_NODES, Member, Role, Roster};
use crate::store::ids::{NodeId, SegmentId};
use crate::store::io::NodeHandle;
use crate::store::segments::{data_that_fits, room, stored_size};

impl Committer {
    pub fn add_node(&self, place: &Place, spare: bool, rack: Option<String>) -> Result<()> {
        let found = self.segments().cluster().claim_blank(place, None)?;
        let role = if spare { Role::Spare } else { Role::Filling };
        self.lock().admit(found.member(role, rack), &found, None)
    }

    pub fn drain_node(&self, place: &Place) -> Result<()> {
        let metadata = self.segments().table().reserve().metadata().clone();
        self.lock().change_roster(|ledger, members, roster| {
            let id = member_at(roster, place)?;
            let member = roster.members[&id].clone();
            roster.drain(id, member.successor(), false);
            match member.takes_shares() {
                true => require_fit(ledger, members, roster, id, &metadata),
                false => Ok(()),
            }
        })
    }

    pub fn replace_node(&self, old: &Place, new: &Place) -> Result<()> {
        let (id, needed, spare) = {
            let (table, members) = self.segments().lock();
            let (ledger, roster) = (table.ledger(), members.roster());
            let id = member_at(roster, old)?;
            let present = roster.at(new).filter(|&id| members.is_live(id));
            // The monitor may have adopted it, or this is the same command again.
            if present.is_some() && (old == new || roster.members[&id].successor() == present) {
                return Ok(());
            }
            let spare = present.filter(|id| roster.members[id].role == Role::Spare);
            let spare = spare.map(|id| (id, room(ledger, &members, id).unwrap_or(0)));
            (id, ledger.bytes_on(id), spare)
        };
        let require_room = |free: u64| match free >= needed {
            true => Ok(()),
            false => refuse(format!(
                "{new} has {} MiB free, and {old} holds {} MiB; choose a larger disk",
                free >> 20,
                needed >> 20
            )),
        };
        if let Some((spare, free)) = spare {
            require_room(free)?;
            return self.lock().activate_spare(spare, id, false);
        }
        let found = self.segments().cluster().claim_blank(new, Some(id))?;
        require_room(found.space.free)?;
        self.lock().replace(id, &found)
    }

    pub fn set_shape(&self, shape: Shape) -> Result<()> {
        let code = Code::of(shape).map_err(|error| Error::Refused(error.to_string()))?;
        self.lock().change_roster(|ledger, members, roster| {
            let live = roster.data_nodes().filter(|&id| members.is_live(id));
            let free = |id| room(ledger, members, id).unwrap_or(0);
            let rooms = Vec::from_iter(live.map(|id| free(id).saturating_add(ledger.bytes_on(id))));
            let (width, count) = (shape.shares(), rooms.len());
            if count < width {
                return refuse(format!(
                    "{shape} needs {width} nodes, and {count} can take shares; add nodes with `varvefs node add`, or bring absent ones back"
                ));
            }
            let (used, fits) = (self.segments().capacity().used, data_that_fits(&code, rooms));
            if shape != roster.shape && used + (used / 16).min(1 << 30) > fits {
                let needed = stored_size(&code, used) >> 20;
                return refuse(format!(
                    "as {shape} the data would take {needed} MiB, which does not fit; add a node, or prune and compact first"
                ));
            }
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
            let is_drained = |&(&id, it): &(&NodeId, &Member)| it.is_draining() && !table.uses(id);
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
        let (role, rack) = match member.map(|member| (member.role, member.rack)) {
            Some((Role::Spare, rack)) => (Role::Spare, rack),
            Some((_, rack)) => (Role::Active, rack),
            None => return refuse("that node has just left the store"),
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

fn member_at(roster: &Roster, place: &Place) -> Result<NodeId> {
    let unknown = || format!("{place} is not a node of this store; `varvefs status` lists them");
    roster.at(place).ok_or_else(|| Error::Refused(unknown()))
}

/// Refuses unless repair would find a node for every share of `leaver`, which drains in `roster`.
/// The `metadata` segments need none: the next checkpoint replaces them, on the nodes that stay.
fn require_fit(
    ledger: &Ledger,
    members: &Members,
    roster: &Roster,
    leaver: NodeId,
    metadata: &BTreeSet<SegmentId>,
) -> Result<()> {
    let (place, count) = (&roster.members[&leaver].place, roster.data_nodes().count());
    let widths = ledger
        .segments
        .values()
        .filter(|it| !metadata.contains(&it.id));
    let widths = widths.map(|segment| segment.shares.len());
    let width = widths.fold(roster.shape.shares(), usize::max);
    if count < width {
        return refuse(format!(
            "without {place} there would be {count} nodes for {width} shares; add a node first, use `varvefs node replace`, or reshape to fewer shares"
        ));
    }
    let live = roster.data_nodes().filter(|&id| members.is_live(id));
    let mut rooms = Vec::from_iter(live.filter_map(|id| Some((room(ledger, members, id)?, id))));
    for (segment, _) in ledger
        .shares_on(leaver)
        .filter(|it| !metadata.contains(&it.0.id))
    {
        let suits = |(room, id): &&mut _| *room >= segment.end.file && !segment.is_on(*id);
        let Some((room, _)) = rooms.iter_mut().filter(suits).max() else {
            return refuse(format!(
                "the other nodes that are here have no room for what {place} holds; add a node first, or prune and compact"
            ));
        };
        *room -= segment.end.file;
    }
    Ok(())
}

/// Removes the store's files from a node that has left it, the label last.
fn wipe(NodeHandle { node, .. }: &NodeHandle) -> io::Result<()> {
    let mut ours = (node.list()?.into_iter()).filter(|(name, _)| is_journal_or_share(name));
    ours.try_for_each(|(name, _)| node.remove(&name))?;
    node.set_ballast(0)?;
    node.sync()?;
    node.remove(LABEL)?;
    // This sync reports that the label has gone, which is no failure here.
    let _ = node.sync();
    Ok(())
}
