//! The operator's changes to the disks and the shape: trying them, making them, and calling them off.
//!
//! A change is made only if a trial shows that it can finish.

use std::sync::Arc;

use parking_lot::Mutex;

use super::forecast::{Forecast, Proposal, Trial};
use super::status::archived_on;
use crate::code::{Code, Shape};
use crate::node::Place;
use crate::store::cluster::{Members, ProbeResult};
use crate::store::commit::{Committer, Successor, member_at, successor_role};
use crate::store::error::{Error, Result, refuse};
use crate::store::format::{Ledger, Role, Roster, Segment};
use crate::store::ids::NodeId;
use crate::store::segments::{Segments, stored_size};

#[derive(Clone, Debug)]
pub enum DiskChange {
    Add {
        place: Place,
        spare: bool,
        rack: Option<String>,
    },
    Remove(Place),
    /// `new` is empty, or a spare. It may be at the place of `old`, if that is lost.
    Replace {
        old: Place,
        new: Place,
    },
    /// New segments get this shape. The old ones keep theirs until they are rewritten.
    Reshape(Shape),
}

pub struct Disks {
    committer: Arc<Committer>,
    segments: Arc<Segments>,
    /// Held from the trial of a change until it is made, so that no two count on the same room.
    turn: Mutex<()>,
}

impl Disks {
    pub fn new(committer: Arc<Committer>) -> Disks {
        Disks {
            segments: committer.segments().clone(),
            committer,
            turn: Mutex::new(()),
        }
    }

    /// What the change would do, or why it would be refused. Nothing is written.
    pub fn forecast(&self, change: &DiskChange) -> Result<Forecast> {
        let cluster = self.segments.cluster();
        cluster.lock().require_quorum()?;
        match change {
            DiskChange::Add { place, spare, rack } => {
                let found = cluster.find_blank(place, None)?;
                let role = if *spare { Role::Spare } else { Role::Filling };
                let (proposal, _) = self.with_newcomer(&found, role, rack.clone());
                Ok(Trial::run(&self.segments, &proposal).forecast)
            }
            DiskChange::Remove(place) => self.try_removal(place),
            DiskChange::Replace { old, new } => self.try_replacement(old, new),
            DiskChange::Reshape(shape) => self.try_shape(*shape),
        }
    }

    /// Changes the roster, unless the forecast refuses. Repair and compaction then move the data.
    pub fn change(&self, change: &DiskChange) -> Result<()> {
        let _turn = self.turn.lock();
        self.forecast(change)?;
        match change {
            DiskChange::Add { place, spare, rack } => {
                self.committer.add_node(place, *spare, rack.clone())
            }
            DiskChange::Remove(place) => self.committer.drain_node(place),
            DiskChange::Replace { old, new } => self.committer.replace_node(old, new),
            DiskChange::Reshape(shape) => self.committer.set_shape(*shape),
        }
    }

    /// Lets every live node stay that is being removed or replaced, and returns those. A successor
    /// gives back what it has taken over, and leaves.
    pub fn call_off_removals(&self) -> Result<Vec<Place>> {
        let _turn = self.turn.lock();
        let mut proposal = self.unchanged();
        let kept = {
            let (table, members) = self.segments.lock();
            members.require_writable()?;
            keep_leavers(table.ledger(), &members, &mut proposal.roster)
        };
        if kept.is_empty() {
            return Ok(Vec::new());
        }
        let (trial, roster) = (Trial::run(&self.segments, &proposal), &proposal.roster);
        for (&id, member) in &roster.members {
            if let Some(old) = member.successor().filter(|old| kept.contains(old))
                && is_stuck(&trial, roster, id)
            {
                return refuse(format!(
                    "{} has no room for what {} holds by now; let the replacement finish with `varvefs repair`, or prune and compact first",
                    roster.members[&old].place, member.place
                ));
            }
        }
        let mut kept = Vec::new();
        self.committer
            .lock()
            .change_roster(|ledger, members, roster| {
                // A node may have been drained, and have left, since the trial.
                let ids = keep_leavers(ledger, members, roster);
                kept.extend(ids.iter().map(|id| roster.members[id].place.clone()));
                Ok(())
            })?;
        Ok(kept)
    }

    fn unchanged<'a>(&self) -> Proposal<'a> {
        Proposal {
            roster: self.segments.cluster().lock().roster().clone(),
            newcomer: None,
        }
    }

    fn with_newcomer<'a>(
        &self,
        found: &'a ProbeResult,
        role: Role,
        rack: Option<String>,
    ) -> (Proposal<'a>, NodeId) {
        let mut roster = self.unchanged().roster;
        let id = roster.unused_id(self.segments.cluster().lock().random());
        roster.members.insert(id, found.member(role, rack));
        let newcomer = Some((id, found));
        (Proposal { roster, newcomer }, id)
    }

    /// Whether the node could as well stay. One that cannot is worth the store's last room.
    fn is_sound(&self, id: NodeId) -> bool {
        self.segments.cluster().lock().is_sound(id)
    }

    fn try_removal(&self, place: &Place) -> Result<Forecast> {
        let mut proposal = self.unchanged();
        let id = member_at(&proposal.roster, place)?;
        let member = proposal.roster.members[&id].clone();
        proposal.roster.drain(id, member.successor(), false);
        let (trial, roster) = (Trial::run(&self.segments, &proposal), &proposal.roster);
        if !member.takes_shares() {
            return Ok(trial.forecast);
        }
        let (count, width) = (roster.data_nodes().count(), roster.shape.shares());
        if count < width {
            return refuse(format!(
                "without {place} there would be {count} nodes for {width} shares; add a node first, use `varvefs node replace`, or reshape to fewer shares"
            ));
        }
        let is_too_wide = |it: &Segment| it.shares.len() > count && trial.is_to_be_rewritten(it);
        if trial.left_on(id).any(is_too_wide) {
            return refuse(format!(
                "some data still has a shape that needs {place}; let the reshape finish with `varvefs repair` first"
            ));
        }
        let is_full = trial.forecast.free_after == 0 && self.is_sound(id);
        if is_full || is_stuck(&trial, roster, id) {
            return refuse(format!(
                "the other nodes that are here have no room for what {place} holds; add a node first, or prune and compact"
            ));
        }
        Ok(trial.forecast)
    }

    fn try_replacement(&self, old: &Place, new: &Place) -> Result<Forecast> {
        let (id, successor) = self.committer.successor(old, new)?;
        let found;
        let (mut proposal, successor) = match successor {
            Successor::Known => return Ok(Trial::run(&self.segments, &self.unchanged()).forecast),
            Successor::Spare(spare) => {
                let mut proposal = self.unchanged();
                proposal.roster.update(spare, |it| it.role = Role::Active);
                (proposal, spare)
            }
            Successor::Blank => {
                found = self.segments.cluster().find_blank(new, Some(id))?;
                let member = self.unchanged().roster.members.remove(&id);
                let (role, rack) = member.map_or((Role::Active, None), successor_role);
                self.with_newcomer(&found, role, rack)
            }
        };
        proposal.roster.drain(id, Some(successor), false);
        let trial = Trial::run(&self.segments, &proposal);
        let forecast = trial.forecast.clone();
        let is_full = forecast.free_after == 0 && forecast.free_before > forecast.size_before / 100;
        if (is_full && self.is_sound(id)) || is_stuck(&trial, &proposal.roster, id) {
            let held = self
                .segments
                .table()
                .ledger()
                .bytes_on(id)
                .div_ceil(1 << 20);
            return refuse(format!(
                "{new} has too little room to stand in for {old}, which takes {held} MiB and the reserve; choose a larger disk, or prune and compact first"
            ));
        }
        Ok(forecast)
    }

    fn try_shape(&self, shape: Shape) -> Result<Forecast> {
        let code = Code::of(shape).map_err(|error| Error::Refused(error.to_string()))?;
        let mut proposal = self.unchanged();
        let is_new = std::mem::replace(&mut proposal.roster.shape, shape) != shape;
        let (count, is_writable) = {
            let members = self.segments.cluster().lock();
            let (live, absent): (Vec<_>, Vec<_>) =
                (members.roster().data_nodes()).partition(|&id| members.is_live(id));
            // A node that was declared lost has no room to give.
            for id in absent
                .into_iter()
                .filter(|id| !members.roster().members[id].votes)
            {
                proposal.roster.drain(id, None, false);
            }
            (live.len(), members.require_writable().is_ok())
        };
        if count < shape.shares() {
            return refuse(format!(
                "{shape} needs {} nodes, and {count} can take shares; add nodes with `varvefs node add`, or bring absent ones back",
                shape.shares()
            ));
        }
        let trial = Trial::run(&self.segments, &proposal);
        let forecast = trial.forecast.clone();
        // With fewer than K nodes nothing can be deleted, so no room can be made until the shape has changed.
        if !is_writable {
            // The archived files on the disks that are left will not be given up, so at least they have to fit.
            let (table, members) = self.segments.lock();
            let live = members
                .roster()
                .data_nodes()
                .filter(|&id| members.is_live(id));
            let whole: u64 = live.map(|id| archived_on(table.ledger(), id)).sum();
            if shape.parity > 0 && whole > forecast.size_after {
                return refuse(format!(
                    "the disks that are left have {} MiB of whole archived files, and as {shape} there is room for {} MiB; \
                     choose less parity, or replace the lost disks",
                    whole >> 20,
                    forecast.size_after >> 20
                ));
            }
            return Ok(forecast);
        }
        if is_new && forecast.free_after == 0 {
            let needed = stored_size(&code, self.segments.capacity().used) >> 20;
            return refuse(format!(
                "as {shape} the data would take {needed} MiB, which does not fit; add a node, or prune and compact first"
            ));
        }
        if is_new && !trial.can_begin_rewriting() {
            return refuse(format!(
                "too few disks have room to begin rewriting the data as {shape}; make room on the fullest, or prune and compact first"
            ));
        }
        Ok(forecast)
    }
}

/// Whether the node would be left with a share. A checkpoint that is too wide for the other nodes
/// does not count, since a new one takes its place.
fn is_stuck(trial: &Trial, roster: &Roster, id: NodeId) -> bool {
    // One that was declared lost has no vote, and takes no share.
    let count = roster
        .data_nodes()
        .filter(|id| roster.members[id].votes)
        .count();
    let is_renewed = |it: &Segment| {
        it.shares.len() > count.max(roster.shape.shares()) && !trial.is_to_be_rewritten(it)
    };
    !trial.left_on(id).all(is_renewed)
}

/// Turns the removals and replacements of live nodes back, and returns those nodes.
///
/// A node that takes its shares back is `Filling`, which no new successor is. So a replacement that has
/// been turned back is not turned again.
fn keep_leavers(ledger: &Ledger, members: &Members, roster: &mut Roster) -> Vec<NodeId> {
    let (present, mut kept) = (roster.clone(), Vec::new());
    for (&id, member) in present
        .members
        .iter()
        .filter(|(id, _)| members.is_live(**id))
    {
        let Role::Draining { successor, stays } = member.role else {
            continue;
        };
        match successor.and_then(|it| Some((it, present.members.get(&it)?.role))) {
            None if !member.votes && ledger.shares_on(id).next().is_none() => {
                roster.update(id, |it| it.role = Role::Spare)
            }
            None => roster.update(id, |it| it.role = Role::Active),
            Some((successor, Role::Active)) => {
                roster.update(id, |it| it.role = Role::Filling);
                roster.drain(successor, Some(id), stays);
            }
            Some(_) => continue,
        }
        kept.push(id);
    }
    kept
}
