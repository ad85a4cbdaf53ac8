//! Which nodes get a segment's shares, and how much more the nodes can take.
//!
//! Always taking the nodes with most room fills disks of mixed sizes as far as they can be filled.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::Store;
use super::format::{BLOCK, SUM};
use super::format::{Role, Roster};
use super::ids::NodeId;
use super::state::State;
use crate::code::Code;

/// A twentieth of each node, up to this, is never given to segments. The journal and the label need it.
const MOST_KEPT_FREE: u64 = 256 << 20;
/// A sixteenth of the store, up to this, is left for compaction and checkpoints.
const MOST_RESERVED: u64 = 1 << 30;
/// The reserve holds four segments.
const SEGMENTS_AT_LEAST: u64 = 64;

/// Bytes before parity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    pub total: u64,
    pub used: u64,
    /// Without the reserve, which only an append can still use.
    pub free: u64,
}

impl Capacity {
    pub(super) fn take(&mut self, bytes: u64) {
        self.used += bytes;
        self.free = self.free.saturating_sub(bytes);
        self.total = self.used + self.free;
    }

    pub(super) fn segment_bytes(&self, most: u64) -> u64 {
        (self.total / SEGMENTS_AT_LEAST)
            .max(64 << 10)
            .min(most)
            .min(1 << 30)
    }
}

/// What this much data takes on each of its nodes.
pub fn share_cost(code: &Code, bytes: u64) -> u64 {
    let (stored, data) = (
        code.symbols_per_share() * (BLOCK + SUM),
        code.message_symbols() * BLOCK,
    );
    (u128::from(bytes) * stored as u128)
        .div_ceil(data as u128)
        .try_into()
        .unwrap_or(u64::MAX)
}

/// The most data that nodes with these rooms can take.
pub fn data_that_fits(code: &Code, mut rooms: Vec<u64>) -> u64 {
    // The largest nodes can be in every segment and still have room left. The others share the rest.
    rooms.sort_unstable_by_key(|&room| Reverse(room));
    let width = code.shape().shares();
    let per_share = |always: usize| {
        rooms
            .iter()
            .skip(always)
            .map(|&room| u128::from(room))
            .sum::<u128>()
            / (width - always) as u128
    };
    let share = (0..width).map(per_share).min().unwrap_or(0);
    let (stored, data) = (
        code.symbols_per_share() * (BLOCK + SUM),
        code.message_symbols() * BLOCK,
    );
    (share * data as u128 / stored as u128).min(1 << 62) as u64
}

/// The most of these nodes that one rack has. A node without a rack is one of its own.
pub fn most_in_a_rack(roster: &Roster, nodes: impl Iterator<Item = NodeId>) -> usize {
    let mut counts = BTreeMap::new();
    nodes.for_each(|id| *counts.entry(roster.rack(id).ok_or(id)).or_default() += 1);
    counts.into_values().max().unwrap_or(0)
}

/// The first nodes in this order that leave no rack with more than `limit`, if they are enough.
fn pick(roster: &Roster, order: &[NodeId], width: usize, limit: usize) -> Option<Vec<NodeId>> {
    let mut counts = BTreeMap::<_, usize>::new();
    let fits = |&id: &NodeId| {
        *counts
            .entry(roster.rack(id).ok_or(id))
            .and_modify(|count| *count += 1)
            .or_insert(1)
            <= limit
    };
    Some(Vec::from_iter(
        order.iter().copied().filter(fits).take(width),
    ))
    .filter(|picked| picked.len() == width)
}

/// Whether new segments can be placed so. `None` without racks.
pub fn can_survive_rack_loss(roster: &Roster) -> Option<bool> {
    roster
        .members
        .values()
        .find(|member| member.rack.is_some())?;
    Some(
        pick(
            roster,
            &Vec::from_iter(roster.data_nodes()),
            roster.shape.shares(),
            roster.shape.parity.into(),
        )
        .is_some(),
    )
}

impl State {
    /// What segments may still take of a node. `None` if it is absent.
    pub fn room(&self, id: NodeId) -> Option<u64> {
        let peer = self
            .peers
            .get(&id)
            .filter(|peer| peer.connection.is_some())?;
        let space = peer.space?;
        let holders = self
            .ledger
            .roster
            .members
            .iter()
            .filter(|&(&other, member)| member.role != Role::Spare || other == id);
        let devices = holders.filter_map(|(other, _)| {
            self.peers
                .get(other)
                .filter(|peer| peer.connection.is_some())?
                .space
        });
        let sharers = devices
            .filter(|other| other.device == space.device)
            .count()
            .max(1) as u64;
        let free = space.free / sharers;
        let size = (space.total / sharers).min(free.saturating_add(self.ledger.coded_bytes));
        Some(
            free.saturating_sub((size / 20).min(MOST_KEPT_FREE))
                .saturating_sub(peer.spent),
        )
    }

    /// An absent node is given the benefit of the doubt: its shares wait for it, or for its successor.
    pub fn has_room(&self, id: NodeId, bytes: u64) -> bool {
        !self.is_live(id) || self.room(id).is_some_and(|room| room >= bytes)
    }

    /// The nodes for a new segment, in the order of its shares.
    pub fn place(&self, code: &Code, cost: u64) -> Option<Vec<NodeId>> {
        let (roster, shape) = (&self.ledger.roster, code.shape());
        let turn = self.next_segment.0 as usize;
        let mut order: Vec<_> = roster
            .data_nodes()
            .filter(|&id| self.has_room(id, cost))
            .collect();
        // Nodes on one disk report about the same room, and take turns.
        let length = order.len().max(1);
        order.rotate_left(turn % length);
        let most = order
            .iter()
            .filter_map(|&id| self.room(id))
            .max()
            .unwrap_or(0);
        let rank = |id| self.room(id).map(|room| (most - room) / (most / 256 + 1));
        order.sort_by_cached_key(|&id| {
            (
                !self.is_live(id),
                self.peers.get(&id).is_some_and(|peer| peer.is_failing()),
                rank(id),
            )
        });
        // A bucket always has the most room, but the data shares belong on near nodes.
        let is_near = |id: &NodeId| {
            self.live(*id).is_some_and(|node| !node.remote) && !self.peers[id].is_failing()
        };
        let near = Vec::from_iter(
            order
                .iter()
                .copied()
                .filter(is_near)
                .take(shape.data.into()),
        );
        order.sort_by_key(|id| !near.contains(id));
        let live = order.iter().filter(|&&id| self.is_live(id)).count();
        order.truncate(live.max(shape.shares()));
        let mut limits = usize::from(shape.parity).max(1)..=shape.shares();
        let mut nodes = limits
            .find_map(|limit| pick(roster, &order, shape.shares(), limit))
            .filter(|_| live >= shape.data.into())?;
        // Parity rotates, but goes to far and absent nodes first, so that reads need neither.
        nodes.sort_unstable();
        nodes.rotate_left(turn % shape.shares());
        nodes.sort_by_key(|&id| self.live(id).map_or(2, |node| u8::from(node.remote)));
        Some(nodes)
    }

    /// The room of each of these nodes. An absent one is taken to be like the roomiest.
    pub fn rooms(&self, nodes: impl Iterator<Item = NodeId>) -> Vec<u64> {
        let rooms: Vec<_> = nodes.map(|id| self.room(id)).collect();
        let most = rooms.iter().flatten().copied().max().unwrap_or(0);
        rooms.into_iter().map(|room| room.unwrap_or(most)).collect()
    }
}

impl Store {
    /// Brings the capacity up to date.
    pub(super) fn reckon(&self, state: &State) {
        let Ok(code) = Code::of(state.ledger.roster.shape) else {
            return;
        };
        let tails: u64 = state
            .ledger
            .tails
            .values()
            .map(|tail| tail.len() as u64)
            .sum();
        let used = state.ledger.coded_bytes + tails + self.uncommitted_bytes();
        let fits = data_that_fits(&code, state.rooms(state.ledger.roster.data_nodes()));
        let free = fits.saturating_sub(((used + fits) / 16).min(MOST_RESERVED));
        *self.capacity.lock() = Capacity {
            total: used + free,
            used,
            free,
        };
    }

    /// What that many bytes take on the nodes, with parity.
    pub fn stored_size(&self, bytes: u64) -> u64 {
        let shape = self.shape();
        Code::of(shape).map_or(bytes, |code| {
            share_cost(&code, bytes).saturating_mul(shape.shares() as u64)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Family, Shape};

    #[test]
    fn a_large_node_counts_only_as_far_as_the_others_can_match_it() {
        let code = Code::of(Shape::new(Family::Sec, 2, 1, None).unwrap()).unwrap();
        let fits = |rooms: &[u64]| {
            data_that_fits(&code, rooms.iter().map(|room| room * 1025).collect()) / 1024
        };
        assert_eq!(
            [
                fits(&[960, 480, 240, 240]),
                fits(&[300, 300, 300, 300]),
                fits(&[900, 900, 0]),
                fits(&[900, 900])
            ],
            [960, 800, 0, 0]
        );
    }
}
