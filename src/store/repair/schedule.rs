//! Which shares are to be rebuilt or moved, where to, and in which order: the least protected first.
//!
//! No node gets two shares of one segment, or more bytes than it has room for.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::store::cluster::Members;
use crate::store::format::{Role, Segment, Share};
use crate::store::ids::{NodeId, SegmentId};
use crate::store::segments::{SegmentTable, margin, most_in_a_rack, room};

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
    members: &'a Members,
    /// What each live node has left after the tasks so far.
    rooms: BTreeMap<NodeId, u64>,
}

/// The tasks that can be done now, the most urgent last.
pub fn schedule(table: &SegmentTable, members: &Members) -> Vec<Task> {
    let ledger = table.ledger();
    let live = ledger.live.iter().filter(|&&id| members.is_live(id));
    let rooms = live.filter_map(|&id| Some((id, room(ledger, members, id)?)));
    let rooms = rooms.collect();
    let mut planner = Planner { members, rooms };
    // An open segment is left alone, unless it cannot be finished before it is repaired.
    let open = table.open();
    let is_settled = |id| {
        open.get(id)
            .is_none_or(|it| it.lacks_nodes(ledger, members))
    };
    let mut segments = Vec::from_iter(ledger.segments.values().filter(|it| is_settled(&it.id)));
    segments.sort_by_cached_key(|segment| margin(members, segment));
    let mut tasks = Vec::new();
    for segment in &segments {
        // Each share that is rebuilt makes the segment's next one less urgent.
        tasks.extend((margin(members, segment)..).zip(planner.restore(segment)));
    }
    if tasks.is_empty() {
        let moves = segments.iter().filter_map(|it| planner.rebalance(it));
        tasks.extend(moves.map(|task| (0, task)));
    }
    tasks.sort_by_key(|(margin, _)| *margin);
    tasks.into_iter().rev().map(|(_, task)| task).collect()
}

impl Planner<'_> {
    /// Tasks for the shares that are behind, or on a node that is leaving.
    fn restore(&mut self, segment: &Segment) -> Vec<Task> {
        let (mut nodes, mut tasks) = (Vec::from_iter(segment.nodes()), Vec::new());
        for (index, &share) in segment.shares.iter().enumerate() {
            let member = self.members.roster().members.get(&share.node);
            let target = match (member.map(|it| it.role), self.rooms.get(&share.node)) {
                (Some(Role::Draining { successor, .. }), _) => {
                    self.destination(segment, &nodes, index, successor)
                }
                (_, None) => None,
                _ if segment.is_whole(&share) => None,
                (_, Some(&room)) if room >= segment.missing_bytes(&share) => Some(share),
                _ => self.destination(segment, &nodes, index, None),
            };
            if let Some(target) = target {
                nodes[index] = target.node;
                tasks.push(self.assign(segment, index, target));
            }
        }
        tasks
    }

    fn assign(&mut self, segment: &Segment, index: usize, target: Share) -> Task {
        let (bytes, room) = (
            segment.missing_bytes(&target),
            self.rooms.entry(target.node),
        );
        room.and_modify(|room| *room = room.saturating_sub(bytes));
        Task {
            segment: segment.id,
            index,
            target,
            bytes,
        }
    }

    /// By how many shares the loss of a rack would pass the parity, if share `index` were on `id`.
    fn rack_excess(&self, segment: &Segment, nodes: &[NodeId], index: usize, id: NodeId) -> usize {
        let nodes = (0..nodes.len()).map(|at| if at == index { id } else { nodes[at] });
        let most = most_in_a_rack(self.members.roster(), nodes);
        most.saturating_sub(segment.code.shape().parity.into())
    }

    /// Another node for share `index`, where the shares are planned to lie on `nodes`.
    fn destination(
        &self,
        segment: &Segment,
        nodes: &[NodeId],
        index: usize,
        successor: Option<NodeId>,
    ) -> Option<Share> {
        // A node whose share is on its way elsewhere has it until that is committed.
        let is_free = |id: &NodeId| !nodes.contains(id) && !segment.is_on(*id);
        let has_room = |id: &NodeId| self.rooms.get(id) >= Some(&segment.end.file);
        let candidates = self.members.roster().data_nodes().filter(is_free);
        let node = candidates.filter(has_room).min_by_key(|&id| {
            let excess = self.rack_excess(segment, nodes, index, id);
            (Some(id) != successor, excess, Reverse(self.rooms[&id]))
        })?;
        Some(Share { node, stripes: 0 })
    }

    /// A move from a fuller node to a new one. Without it a new disk would add nothing to a full store.
    fn rebalance(&mut self, segment: &Segment) -> Option<Task> {
        let (members, nodes, bytes) = (
            self.members,
            Vec::from_iter(segment.nodes()),
            segment.end.file,
        );
        let filling = members.roster().with_role(Role::Filling);
        let free = filling.filter(|id| !nodes.contains(id));
        let (&room, node) = free
            .filter_map(|id| Some((self.rooms.get(&id)?, id)))
            .max()?;
        let device = |id: NodeId| members.space(id).map(|space| space.device);
        let is_remote = |id| members.connection(id).is_some_and(|node| node.remote);
        let excess = |index| self.rack_excess(segment, &nodes, index, node);
        let before = self.rack_excess(segment, &nodes, 0, nodes[0]);
        let gains = |&index: &usize| {
            let (from, theirs) = (nodes[index], self.rooms.get(&nodes[index]));
            let evens_out = theirs.is_some_and(|it| it.saturating_add(2 * bytes) <= room)
                && device(from) != device(node);
            let stays_near = !is_remote(node) || is_remote(from) || index >= segment.needs();
            let is_safer = excess(index) < before && room >= bytes;
            is_safer || (evens_out && stays_near && excess(index) == before)
        };
        let moves = (0..nodes.len()).filter(gains);
        let index = moves.min_by_key(|&index| (excess(index), self.rooms.get(&nodes[index])))?;
        self.rooms.entry(nodes[index]).and_modify(|it| *it += bytes);
        Some(self.assign(segment, index, Share { node, stripes: 0 }))
    }
}
