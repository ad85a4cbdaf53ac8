//! What a change of the roster would do to the room, what it would move, and whether it could finish.
//!
//! It changes nothing. The moves are tried by the same planner that repair will follow.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::balancer::Balancer;
use super::schedule::Planner;
use crate::code::Code;
use crate::node::versioning_warning;
use crate::store::cluster::{Members, ProbeResult};
use crate::store::format::{Role, Roster, Segment};
use crate::store::ids::{NodeId, SegmentId};
use crate::store::segments::{Backlog, Capacity, SegmentTable, Segments, stored_size};

/// Sizes are bytes before parity, as `df` shows them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Forecast {
    pub size_before: u64,
    pub size_after: u64,
    pub free_before: u64,
    pub free_after: u64,
    /// What would be written to the nodes, with parity.
    pub moved_bytes: u64,
    /// What speaks against the new node.
    pub warnings: Vec<String>,
}

impl Forecast {
    /// Whether the store would shrink by more than the forecast may be off.
    pub fn lowers_room(&self) -> bool {
        self.size_after < self.size_before - self.size_before / 100
    }
}

/// A roster that is not yet committed.
pub struct Proposal<'a> {
    pub roster: Roster,
    /// The node that it adds.
    pub newcomer: Option<(NodeId, &'a ProbeResult)>,
}

impl Proposal<'_> {
    fn warnings(&self, segments: &Segments) -> Option<Vec<String>> {
        let ((new, found), (table, members)) = (self.newcomer?, segments.lock());
        let staying = self
            .roster
            .members
            .iter()
            .filter(|(_, it)| !it.is_draining());
        let is_beside = |id| {
            members
                .space(id)
                .is_some_and(|it| it.device == found.space.device)
        };
        let beside = staying.clone().filter(|(id, _)| is_beside(**id));
        let beside = Vec::from_iter(beside.map(|(_, it)| it.place.to_string())).join(", ");
        let (place, mut warnings) = (&found.place, Vec::new());
        if !beside.is_empty() && !found.node.is_remote() {
            warnings.push(format!(
                "{place} shares a disk with {beside}, and they would be lost together"
            ));
        }
        warnings.extend(found.node.is_versioned().then(|| versioning_warning(place)));
        let most = staying.map(|(&id, _)| table.ledger().bytes_on(id)).max()?;
        if self.roster.members[&new].role == Role::Spare && found.space.free < most {
            let held = most.div_ceil(1 << 20);
            warnings.push(format!(
                "{place} is too small to stand in for the fullest node, which holds {held} MiB"
            ));
        }
        Some(warnings)
    }
}

/// The store after the shares have moved as a proposal asks.
pub struct Trial {
    pub forecast: Forecast,
    planner: Planner,
    /// The segments that have yet to be rewritten in the proposed shape.
    to_rewrite: BTreeSet<SegmentId>,
}

impl Trial {
    pub fn run(segments: &Segments, proposal: &Proposal) -> Trial {
        let (before, shape) = (segments.capacity(), proposal.roster.shape);
        let (mut planner, after, to_rewrite) = {
            let (table, mut members) = segments.lock();
            let to_rewrite = table.lacking_shape(shape);
            let (planner, after) = suppose(segments, (&table, &mut members), proposal, &to_rewrite);
            (planner, after.unwrap_or(before), to_rewrite)
        };
        let rewritten = planner.segments().filter(|it| to_rewrite.contains(&it.id));
        let rewritten = rewritten.map(|segment| segment.end.data).sum();
        let mut moved_bytes = Code::of(shape).map_or(0, |code| stored_size(&code, rewritten));
        let mut balancer = Balancer::default();
        loop {
            let mut tasks = planner.required();
            if tasks.is_empty() {
                let mut tried = planner.clone();
                tasks = balancer.plan(&mut tried, after.total);
                if tasks.is_empty() {
                    break;
                }
                balancer.note_moving(Duration::ZERO);
                planner = tried;
            }
            moved_bytes += tasks.iter().map(|task| task.bytes).sum::<u64>();
            planner.complete(&tasks);
        }
        let forecast = Forecast {
            size_before: before.total,
            size_after: after.total.saturating_sub(after.shortfall),
            free_before: before.free,
            free_after: after.free,
            moved_bytes,
            warnings: proposal.warnings(segments).unwrap_or_default(),
        };
        Trial {
            forecast,
            planner,
            to_rewrite,
        }
    }

    /// The segments for whose share on this node no other has room.
    pub fn left_on(&self, id: NodeId) -> impl Iterator<Item = &Segment> {
        self.planner.segments().filter(move |it| it.is_on(id))
    }

    pub fn is_to_be_rewritten(&self, segment: &Segment) -> bool {
        self.to_rewrite.contains(&segment.id)
    }

    /// Whether any segment can be copied in the proposed shape before the first is freed.
    pub fn can_begin_rewriting(mut self) -> bool {
        let others = self.planner.segments();
        let lengths = others.filter(|it| self.to_rewrite.contains(&it.id));
        let longest = lengths.map(|it| it.end.data).max().unwrap_or(0);
        if self.planner.fits() < longest {
            self.planner.balance(|_| true);
        }
        self.planner.fits() >= longest
    }
}

/// A planner for the proposal, and the capacity once it is carried out. The members are changed
/// meanwhile and put back, which nobody else can see under their lock.
fn suppose(
    segments: &Segments,
    (table, members): (&SegmentTable, &mut Members),
    Proposal { roster, newcomer }: &Proposal,
    to_rewrite: &BTreeSet<SegmentId>,
) -> (Planner, Option<Capacity>) {
    let (present, reserve) = (members.roster().clone(), members.reserve());
    newcomer.inspect(|(id, found)| members.add(*id, found));
    members.set_roster(roster);
    members.set_reserve(table.reserve().bytes(roster, table.head().end as u64));
    let planner = Planner::with_open_segments(table, members);
    let mut in_the_end = roster.clone();
    in_the_end.members.retain(|_, member| !member.is_draining());
    members.set_roster(&in_the_end);
    let all = Backlog::of_all(table.ledger(), roster, |it| to_rewrite.contains(&it.id));
    let capacity = segments.capacity_after(table, members, &all);
    members.set_roster(&present);
    members.set_reserve(reserve);
    newcomer.inspect(|(id, _)| members.remove(*id));
    (planner, capacity)
}
