//! Which shares are to be rebuilt or moved, where to, and in which order: the least protected first.
//!
//! No node gets two shares of one segment, or more bytes than it has room for. A move that is made
//! only for room leaves its segment as well spread over racks and disks as it was.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::code::{Code, Shape};
use crate::store::cluster::Members;
use crate::store::format::{Role, Roster, Segment, Share};
use crate::store::ids::{NodeId, SegmentId};
use crate::store::segments::{
    SegmentTable, data_that_fits, margin, most_in_a_rack, room, share_cost,
};

/// A disk rounds each file up to blocks, which must not make the way back look like a gain too.
const ROUNDING: u64 = 8 << 10;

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

/// What planning needs to know of a live node.
#[derive(Clone)]
struct Node {
    /// What it has left after the tasks so far.
    room: u64,
    /// What those will free on it. That can be used only once they are committed.
    freed: u64,
    device: u64,
    is_remote: bool,
    is_failing: bool,
    awaits_successor: bool,
}

impl Node {
    fn room_after(&self) -> u64 {
        self.room.saturating_add(self.freed)
    }
}

/// A copy of where the shares lie and of the room on the nodes, on which tasks are tried without any lock.
#[derive(Clone)]
pub struct Planner {
    roster: Roster,
    nodes: BTreeMap<NodeId, Node>,
    /// In the order of their ids, each with its margin.
    segments: Vec<(i64, Arc<Segment>)>,
}

impl Planner {
    /// An open segment is left alone, unless it cannot be finished before it is repaired.
    pub fn new(table: &SegmentTable, members: &Members) -> Planner {
        let mut planner = Planner::with_open_segments(table, members);
        planner.segments.retain(|(_, segment)| {
            let open = table.open().get(&segment.id);
            open.is_none_or(|it| it.lacks_nodes(table.ledger(), members))
        });
        planner
    }

    pub fn with_open_segments(table: &SegmentTable, members: &Members) -> Planner {
        let (ledger, roster) = (table.ledger(), members.roster().clone());
        let node = |id| {
            Some(Node {
                is_remote: members.live(id)?.remote,
                room: room(ledger, members, id)?,
                freed: 0,
                device: members.space(id)?.device,
                is_failing: members.is_failing(id),
                awaits_successor: members.awaited_successor(id).is_some(),
            })
        };
        let nodes = roster.non_spares().filter_map(|id| Some((id, node(id)?)));
        let segments = ledger.segments.values();
        Planner {
            nodes: nodes.collect(),
            segments: Vec::from_iter(segments.map(|it| (margin(members, it), it.clone()))),
            roster,
        }
    }

    pub fn shape(&self) -> Shape {
        self.roster.shape
    }

    pub fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.segments.iter().map(|(_, segment)| &**segment)
    }

    /// Whether every node that takes shares is live.
    pub fn has_all_nodes(&self) -> bool {
        (self.roster.data_nodes()).all(|id| self.nodes.contains_key(&id))
    }

    /// Whether a share is waiting to be rebuilt on a live node, or to leave one.
    pub fn has_work_left(&self) -> bool {
        let is_live = |id| self.nodes.contains_key(&id);
        (self.segments()).any(|segment| needs_work(&self.roster, is_live, segment))
    }

    /// The data that the live nodes will have room for after the tasks so far.
    pub fn fits(&self) -> u64 {
        let rooms = self.receivers().map(|(_, node)| node.room_after());
        Code::of(self.roster.shape).map_or(0, |code| data_that_fits(&code, rooms.collect()))
    }

    /// What the roster asks for and can be done now, the most urgent last.
    pub fn required(&mut self) -> Vec<Task> {
        let (segments, mut tasks) = (std::mem::take(&mut self.segments), Vec::new());
        let mut order = Vec::from_iter(&segments);
        order.sort_by_key(|(margin, _)| *margin);
        for (margin, segment) in &order {
            // Each share that is rebuilt makes the segment's next one less urgent.
            tasks.extend((*margin..).zip(self.restore(segment)));
        }
        if tasks.is_empty() {
            let moves = order.iter().filter_map(|(_, segment)| self.fill(segment));
            tasks.extend(moves.map(|task| (0, task)));
        }
        self.segments = segments;
        tasks.sort_by_key(|(margin, _)| *margin);
        tasks.into_iter().rev().map(|(_, task)| task).collect()
    }

    /// Moves to nodes that have more room than the others can match, the first last. Only whole
    /// segments on live nodes that are `wanted` take part.
    ///
    /// Each move brings the rooms of two nodes closer together, so moving ends. It ends only where
    /// every such node has a share of every segment, and then no placement holds more.
    pub fn balance(&mut self, wanted: impl Fn(&Segment) -> bool) -> Vec<Task> {
        let (segments, mut tasks) = (std::mem::take(&mut self.segments), Vec::new());
        let mut surplus = self.surplus();
        for (_, segment) in &segments {
            let may_take = |(id, _): &(NodeId, u64)| !segment.is_on(*id);
            let is_settled = |share: &Share| {
                let stays = self.nodes.contains_key(&share.node);
                stays && segment.is_whole(share) && !self.roster.is_leaving(share.node)
            };
            if !surplus.iter().any(may_take)
                || !segment.shares.iter().all(is_settled)
                || !wanted(segment)
            {
                continue;
            }
            let mut nodes = Vec::from_iter(segment.nodes());
            while let Some((index, node)) = self.gainful_move(segment, &nodes, &surplus) {
                tasks.push(self.assign(segment, index, Share { node, stripes: 0 }));
                nodes[index] = node;
                surplus = self.surplus();
            }
        }
        self.segments = segments;
        tasks.reverse();
        tasks
    }

    /// Takes the tasks that it has planned as done and committed.
    pub fn complete(&mut self, tasks: &[Task]) {
        for task in tasks {
            let found = (self.segments).binary_search_by_key(&task.segment, |(_, it)| it.id);
            if let Ok(at) = found {
                let segment = Arc::make_mut(&mut self.segments[at].1);
                let stripes = segment.end.stripes;
                segment.shares[task.index] = Share {
                    stripes,
                    ..task.target
                };
            }
        }
        for node in self.nodes.values_mut() {
            (node.room, node.freed) = (node.room_after(), 0);
        }
    }

    /// The live nodes that take shares.
    fn receivers(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        (self.roster.data_nodes()).filter_map(|id| Some((id, self.nodes.get(&id)?)))
    }

    /// Tasks for the shares that are behind, or on a node that is leaving.
    fn restore(&mut self, segment: &Segment) -> Vec<Task> {
        let (mut nodes, mut tasks) = (Vec::from_iter(segment.nodes()), Vec::new());
        for (index, &share) in segment.shares.iter().enumerate() {
            let member = self.roster.members.get(&share.node);
            let target = match (member.map(|it| it.role), self.nodes.get(&share.node)) {
                (Some(Role::Draining { successor, .. }), node)
                    if node.is_none_or(|it| !it.awaits_successor) =>
                {
                    self.destination(segment, &nodes, index, successor)
                }
                (_, None) => None,
                _ if segment.is_whole(&share) => None,
                (_, Some(node)) if node.room >= segment.missing_bytes(&share) => Some(share),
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
        let (bytes, old) = (segment.missing_bytes(&target), segment.shares[index]);
        let to = self.nodes.entry(target.node);
        to.and_modify(|node| node.room = node.room.saturating_sub(bytes));
        if old.node != target.node {
            let from = self.nodes.entry(old.node);
            from.and_modify(|node| node.freed += segment.boundary(old.stripes).file);
        }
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
        let most = most_in_a_rack(&self.roster, nodes);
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
        let suits = |(id, node): &(NodeId, &Node)| {
            !nodes.contains(id) && !segment.is_on(*id) && node.room >= segment.end.file
        };
        let (node, _) = self.receivers().filter(suits).min_by_key(|&(id, node)| {
            let excess = self.rack_excess(segment, nodes, index, id);
            (Some(id) != successor, excess, Reverse(node.room))
        })?;
        Some(Share { node, stripes: 0 })
    }

    /// Whether `to` has at least `lead` more room than the node of share `index`, and moving that
    /// share there leaves the segment as safe and as near as it was.
    fn evens_out(
        &self,
        (segment, nodes): (&Segment, &[NodeId]),
        index: usize,
        to: NodeId,
        lead: u64,
    ) -> bool {
        let (Some(source), Some(target)) = (self.nodes.get(&nodes[index]), self.nodes.get(&to))
        else {
            return false;
        };
        let on_disk = |of: &Node| {
            let holders = nodes.iter().filter_map(|id| self.nodes.get(id));
            holders.filter(|node| node.device == of.device).count()
        };
        let excess = |id| self.rack_excess(segment, nodes, index, id);
        // Moving one column of an archive would part its files from the rest of their folders.
        (segment.columns.is_none() || index >= segment.needs())
            && (1..=target.room).contains(&segment.end.file)
            && source.room_after().saturating_add(lead + ROUNDING) <= target.room_after()
            && !target.is_failing
            && (!target.is_remote || source.is_remote || index >= segment.needs())
            && on_disk(target) < on_disk(source)
            && excess(to) <= excess(nodes[index])
    }

    /// A move from a fuller node to a new one, or one that spreads the segment over more racks.
    fn fill(&mut self, segment: &Segment) -> Option<Task> {
        let filling = self.roster.with_role(Role::Filling);
        let free = filling.filter(|id| !segment.is_on(*id));
        let rooms = free.filter_map(|id| Some((self.nodes.get(&id)?.room, id)));
        let ((room, node), nodes) = (rooms.max()?, Vec::from_iter(segment.nodes()));
        let excess = |index| self.rack_excess(segment, &nodes, index, node);
        let before = self.rack_excess(segment, &nodes, 0, nodes[0]);
        let gains = |&index: &usize| {
            let is_safer = excess(index) < before && room >= segment.end.file;
            is_safer || self.evens_out((segment, &nodes), index, node, 2 * segment.end.file)
        };
        let room_of = |index: usize| self.nodes.get(&nodes[index]).map(Node::room_after);
        let moves = (0..nodes.len()).filter(gains);
        let index = moves.min_by_key(|&index| (excess(index), room_of(index)))?;
        Some(self.assign(segment, index, Share { node, stripes: 0 }))
    }

    /// The room that nodes could not use even with a share of every new segment, the most first.
    fn surplus(&self) -> Vec<(NodeId, u64)> {
        let usable = Code::of(self.roster.shape).map_or(0, |code| share_cost(&code, self.fits()));
        let over = |(id, node): (NodeId, &Node)| Some((id, node.room_after().checked_sub(usable)?));
        let mut surplus = Vec::from_iter(self.receivers().filter_map(over));
        surplus.sort_by_key(|&(_, bytes)| Reverse(bytes));
        surplus
    }

    /// A share on the fullest node that can give one up, and a node with a surplus to take it.
    fn gainful_move(
        &self,
        segment: &Segment,
        nodes: &[NodeId],
        surplus: &[(NodeId, u64)],
    ) -> Option<(usize, NodeId)> {
        let may_take = |(id, bytes): &&(NodeId, u64)| {
            *bytes > segment.end.file / 2 && !nodes.contains(id) && !segment.is_on(*id)
        };
        surplus.iter().filter(may_take).find_map(|&(to, _)| {
            let unmoved = (0..nodes.len()).filter(|&it| nodes[it] == segment.shares[it].node);
            let lead = segment.end.file * 3 / 2;
            let moves = unmoved.filter(|&index| self.evens_out((segment, nodes), index, to, lead));
            let index = moves.min_by_key(|&index| self.nodes[&nodes[index]].room_after())?;
            Some((index, to))
        })
    }
}

/// Whether a share of the segment is waiting to be rebuilt on a live node, or to leave one.
pub fn needs_work(roster: &Roster, is_live: impl Fn(NodeId) -> bool, segment: &Segment) -> bool {
    segment.shares.iter().any(|share| {
        let is_behind = !segment.is_whole(share) && is_live(share.node);
        is_behind || roster.is_leaving(share.node)
    })
}
