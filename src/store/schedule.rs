//! Which shares are to be rebuilt or moved, where to, and in which order: the least protected first.

use std::collections::BTreeMap;

use super::SegmentId;
use super::format::Role;
use super::format::{Segment, Share};
use super::ids::NodeId;
use super::placement::most_in_a_rack;
use super::state::State;

/// Bringing one share of a segment whole onto a node.
#[derive(Clone, Copy, Debug)]
pub struct Task {
    pub segment: SegmentId,
    pub index: usize,
    /// The node, and how far it has got.
    pub target: Share,
    /// What is left to write.
    pub bytes: u64,
}

struct Planner<'a> {
    state: &'a State,
    rooms: BTreeMap<NodeId, u64>,
}

impl State {
    /// How many more of a segment's nodes may be lost.
    pub fn margin(&self, segment: &Segment) -> i64 {
        let whole = segment
            .shares
            .iter()
            .filter(|share| segment.is_whole(share) && self.connection(share.node).is_some());
        whole.count() as i64 - segment.needs() as i64
    }

    /// The tasks that can be done now, the most urgent last.
    pub fn schedule(&self) -> Vec<Task> {
        let rooms = self
            .ledger
            .live
            .iter()
            .filter(|&&id| self.is_live(id))
            .filter_map(|&id| Some((id, self.room(id)?)))
            .collect();
        let mut planner = Planner { state: self, rooms };
        let mut segments: Vec<_> = self
            .ledger
            .segments
            .values()
            .filter(|segment| {
                let draft = self.drafts.get(&segment.id);
                draft.is_none_or(|draft| self.is_stranded(draft))
            })
            .collect();
        segments.sort_by_cached_key(|segment| self.margin(segment));
        let mut tasks = Vec::new();
        for segment in &segments {
            // Each share that is rebuilt makes the segment's next one less urgent.
            tasks.extend((self.margin(segment)..).zip(planner.restore(segment)));
        }
        if tasks.is_empty() {
            tasks.extend(
                segments
                    .iter()
                    .filter_map(|segment| planner.spread(segment))
                    .map(|task| (0, task)),
            );
        }
        tasks.sort_by_key(|(margin, _)| *margin);
        tasks.into_iter().rev().map(|(_, task)| task).collect()
    }
}

impl Planner<'_> {
    /// Tasks for the shares that are behind, or on a node that is leaving.
    fn restore(&mut self, segment: &Segment) -> Vec<Task> {
        let mut nodes: Vec<_> = segment.nodes().collect();
        let mut tasks = Vec::new();
        for (index, &share) in segment.shares.iter().enumerate() {
            let target = match self
                .state
                .ledger
                .roster
                .members
                .get(&share.node)
                .map(|member| member.role)
            {
                Some(Role::Draining { successor, .. }) => {
                    self.new_home(segment, &nodes, index, successor)
                }
                _ if segment.is_whole(&share) || !self.rooms.contains_key(&share.node) => None,
                _ if self.rooms[&share.node]
                    >= segment.end.file - segment.boundary(share.stripes).file =>
                {
                    Some(share)
                }
                _ => self.new_home(segment, &nodes, index, None),
            };
            if let Some(target) = target {
                nodes[index] = target.node;
                tasks.push(self.assign(segment, index, target));
            }
        }
        tasks
    }

    fn assign(&mut self, segment: &Segment, index: usize, target: Share) -> Task {
        let bytes = segment.end.file - segment.boundary(target.stripes).file;
        self.rooms
            .entry(target.node)
            .and_modify(|room| *room = room.saturating_sub(bytes));
        Task {
            segment: segment.id,
            index,
            target,
            bytes,
        }
    }

    /// By how many shares the loss of a rack would pass the parity, if share `index` were on `node`.
    fn rack_excess(
        &self,
        segment: &Segment,
        nodes: &[NodeId],
        index: usize,
        node: NodeId,
    ) -> usize {
        let nodes = nodes
            .iter()
            .enumerate()
            .map(|(at, &other)| if at == index { node } else { other });
        most_in_a_rack(&self.state.ledger.roster, nodes)
            .saturating_sub(segment.code.shape().parity.into())
    }

    fn new_home(
        &self,
        segment: &Segment,
        nodes: &[NodeId],
        index: usize,
        successor: Option<NodeId>,
    ) -> Option<Share> {
        // A node whose share is on its way elsewhere has it until that is committed.
        let is_free =
            |id: &NodeId| !nodes.contains(id) && segment.nodes().all(|holder| holder != *id);
        let has_room = |id: &NodeId| {
            self.rooms
                .get(id)
                .is_some_and(|&room| room >= segment.end.file)
        };
        let takers = self
            .state
            .ledger
            .roster
            .data_nodes()
            .filter(is_free)
            .filter(has_room);
        let node = takers.min_by_key(|&id| {
            (
                Some(id) != successor,
                self.rack_excess(segment, nodes, index, id),
                std::cmp::Reverse(self.rooms[&id]),
            )
        })?;
        Some(Share { node, stripes: 0 })
    }

    /// A move from a fuller node to a new one. Without it a new disk would add nothing to a full store.
    fn spread(&mut self, segment: &Segment) -> Option<Task> {
        let (state, nodes) = (self.state, Vec::from_iter(segment.nodes()));
        let filling = state
            .ledger
            .roster
            .members
            .iter()
            .filter(|(id, member)| member.role == Role::Filling && !nodes.contains(id));
        let (&room, &node) = filling
            .filter_map(|(id, _)| Some((self.rooms.get(id)?, id)))
            .max()?;
        let device = |id: NodeId| state.peers.get(&id)?.space.map(|space| space.device);
        let is_remote = |id| state.connection(id).is_some_and(|node| node.remote);
        let excess = |index| self.rack_excess(segment, &nodes, index, node);
        let before = self.rack_excess(segment, &nodes, 0, nodes[0]);
        let gains = |&index: &usize| {
            let evens_out = self
                .rooms
                .get(&nodes[index])
                .is_some_and(|&theirs| theirs.saturating_add(2 * segment.end.file) <= room);
            let stays_near =
                !is_remote(node) || is_remote(nodes[index]) || index >= segment.needs();
            let is_safer = excess(index) < before && room >= segment.end.file;
            is_safer
                || (evens_out
                    && stays_near
                    && device(nodes[index]) != device(node)
                    && excess(index) == before)
        };
        let index = (0..nodes.len())
            .filter(gains)
            .min_by_key(|&index| (excess(index), self.rooms.get(&nodes[index])))?;
        self.rooms
            .entry(nodes[index])
            .and_modify(|room| *room += segment.end.file);
        Some(self.assign(segment, index, Share { node, stripes: 0 }))
    }
}
