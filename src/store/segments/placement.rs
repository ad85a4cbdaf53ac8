//! Which nodes get a new segment's shares. No node gets two.
//!
//! Always taking the nodes with most room fills disks of mixed sizes as far as they can be filled.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::space::{Draw, has_room, room};
use crate::code::Shape;
use crate::store::cluster::Members;
use crate::store::format::{Ledger, Roster};
use crate::store::ids::{NodeId, SegmentId};

/// The most of these nodes that one rack has. A node without a rack is one of its own.
pub fn most_in_a_rack(roster: &Roster, nodes: impl Iterator<Item = NodeId>) -> usize {
    let mut counts = BTreeMap::new();
    nodes.for_each(|id| *counts.entry(roster.rack(id).ok_or(id)).or_default() += 1);
    counts.into_values().max().unwrap_or(0)
}

/// The first nodes in this order that leave no rack with more than `limit`, if they are enough.
pub(super) fn pick(
    roster: &Roster,
    order: &[NodeId],
    width: usize,
    limit: usize,
) -> Option<Vec<NodeId>> {
    let mut counts = BTreeMap::<_, usize>::new();
    let fits = |&id: &NodeId| {
        let count = counts.entry(roster.rack(id).ok_or(id)).or_default();
        *count += 1;
        *count <= limit
    };
    let picked = Vec::from_iter(order.iter().copied().filter(fits).take(width));
    (picked.len() == width).then_some(picked)
}

/// Whether new segments can be placed so. `None` without racks.
pub fn can_survive_rack_loss(roster: &Roster) -> Option<bool> {
    roster.members.values().find(|it| it.rack.is_some())?;
    let nodes = Vec::from_iter(roster.data_nodes());
    Some(
        pick(
            roster,
            &nodes,
            roster.shape.shares(),
            roster.shape.parity.into(),
        )
        .is_some(),
    )
}

/// The nodes for a new segment, in the order of its shares. Each has room for `cost`.
pub fn place(
    ledger: &Ledger,
    members: &Members,
    new: SegmentId,
    shape: Shape,
    cost: u64,
    draw: Draw,
) -> Option<Vec<NodeId>> {
    let (roster, turn) = (members.roster(), new.0 as usize);
    let room = |id| room(ledger, members, id);
    let mut order = Vec::from_iter(roster.data_nodes());
    order.retain(|&id| has_room(ledger, members, id, cost, draw));
    // Nodes on one disk report about the same room, and take turns.
    let length = order.len().max(1);
    order.rotate_left(turn % length);
    let mut rooms = Vec::from_iter(order.iter().filter_map(|&id| room(id)));
    rooms.sort_unstable_by_key(|&room| Reverse(room));
    // Only a tie with the last that is chosen matters. A far larger node must not make all others tie.
    let last = rooms.iter().take(shape.shares()).min().map_or(0, |it| *it);
    let blur = |room: u64| {
        if room.abs_diff(last) <= last / 256 {
            last
        } else {
            room
        }
    };
    let rank = |id| room(id).map(|room| Reverse(blur(room)));
    order.sort_by_cached_key(|&id| (!members.is_live(id), members.is_failing(id), rank(id)));
    // A bucket always has the most room, but the data shares belong on near nodes.
    let distance = |id| members.live(id).map_or(2, |node| u8::from(node.remote));
    let mut near = order.clone();
    near.retain(|&id| distance(id) == 0 && !members.is_failing(id));
    near.truncate(shape.data.into());
    order.sort_by_key(|id| !near.contains(id));
    let live = order.iter().filter(|&&id| members.is_live(id)).count();
    order.truncate(live.max(shape.shares()));
    let mut limits = usize::from(shape.parity).max(1)..=shape.shares();
    let mut nodes = limits.find_map(|limit| pick(roster, &order, shape.shares(), limit))?;
    // Parity moves on by its whole width, so that a few segments spread their data over all disks.
    // But it goes to far and absent nodes first, so that reads need neither.
    nodes.sort_unstable();
    nodes.rotate_left(turn % shape.shares() * usize::from(shape.parity) % shape.shares());
    nodes.sort_by_key(|&id| distance(id));
    (live >= shape.data.into()).then_some(nodes)
}
