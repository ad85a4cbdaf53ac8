//! Brings the roster in line with the nodes that a probe has found: takes back those that have
//! returned, adopts empty replacements, activates spares, and moves votes, one at a time.

use crate::store::cluster::{Members, Report};
use crate::store::commit::Writer;
use crate::store::environment::Event;
use crate::store::error::Result;
use crate::store::format::{Member, Role, Roster};
use crate::store::ids::NodeId;
use crate::store::segments::{Segments, can_write_off, room};

pub enum RosterChange {
    ActivateSpare { spare: NodeId, old: NodeId },
    MoveVote(Roster),
}

pub fn reconcile(writer: &mut Writer, reports: Vec<(NodeId, Report)>) -> Result<()> {
    let mut replacements = Vec::new();
    for (id, report) in reports {
        match report {
            Report::Member(found, _) => writer.rejoin(&found),
            Report::Replacement(found) => replacements.push((id, found)),
            _ => {}
        }
    }
    if writer.is_confirmation_due() || !writer.segments().cluster().lock().is_steady() {
        writer.commit_empty(None)?;
    }
    for (old, found) in replacements {
        let place = found.place.clone();
        let is_lost = |it: &Members| !it.is_connected(old) && it.roster().at(&place) == Some(old);
        if is_lost(&writer.segments().cluster().lock()) {
            log::info!("rebuilding {place} on the empty disk in its place");
            writer.replace(old, &found)?;
            let environment = writer.segments().environment();
            environment.tell(Event::NodeBack { place });
        }
    }
    while let Some(change) = next_change(writer.segments()) {
        match change {
            RosterChange::ActivateSpare { spare, old } => {
                writer.activate_spare(spare, old, true)?
            }
            RosterChange::MoveVote(roster) => writer.commit_empty(Some(roster))?,
        }
    }
    Ok(())
}

/// The next change that the roster needs. Each moves at most one vote.
pub fn next_change(segments: &Segments) -> Option<RosterChange> {
    let (table, members) = segments.lock();
    members.require_writable().ok()?;
    let (ledger, roster, environment) = (table.ledger(), members.roster(), segments.environment());
    // A node that was declared lost votes again once it is back. An absent one that drains does not.
    let is_miscounted = |&(&id, member): &(&NodeId, &Member)| match members.is_live(id) {
        true => !member.votes && member.takes_shares(),
        false => member.votes && member.is_draining(),
    };
    if let Some((&id, _)) = roster.members.iter().find(is_miscounted) {
        let mut roster = roster.clone();
        roster.update(id, |member| member.votes = !member.votes);
        return Some(RosterChange::MoveVote(roster));
    }
    let spares = || {
        roster
            .with_role(Role::Spare)
            .filter(|&id| members.is_live(id))
    };
    spares().next()?;
    let is_long_ago = |since| environment.now() >= since + environment.tuning.spare_delay;
    let is_overdue = |id: &NodeId| members.peers()[id].away_since.is_some_and(is_long_ago);
    let mut overdue = roster.data_nodes().filter(is_overdue);
    let old = overdue.find(|&id| can_write_off(ledger, &members, id))?;
    let spare = spares().max_by_key(|&id| {
        let is_near = roster.rack(id) == roster.rack(old);
        (is_near, room(ledger, &members, id))
    })?;
    Some(RosterChange::ActivateSpare { spare, old })
}
