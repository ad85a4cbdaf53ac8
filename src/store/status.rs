//! How safe the data is at this moment, as far as the last probe knows.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::Store;
use super::format::{Member, Role};
use super::ids::NodeId;
use super::placement::{can_survive_rack_loss, most_in_a_rack};
use super::state::State;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// All data has its full parity.
    Healthy,
    Degraded,
    Repairing,
    /// Some data cannot be read.
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Online,
    Missing,
    Stale,
    Failing,
    Spare,
    Draining,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub state: Health,
    /// How many more nodes may be lost before the worst-placed data is. Negative if it is.
    pub tolerates: i64,
    pub repair: Option<RepairStatus>,
    pub nodes: Vec<NodeStatus>,
    pub store: String,
    pub code: String,
    pub data: u8,
    pub parity: u8,
    pub writable: bool,
    /// `None` without racks.
    pub survives_rack_loss: Option<bool>,
    /// What repairs have read from their helpers since the mount.
    pub repair_read_bytes: u64,
    /// What they would have moved if each helper could combine its symbols before sending them.
    pub repair_moved_bytes: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct RepairStatus {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: String,
    pub path: String,
    pub state: NodeState,
    pub rack: Option<String>,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub total_bytes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub errors: u64,
}

impl Store {
    pub fn status(&self) -> Status {
        let state = self.state.lock();
        let (roster, progress) = (&state.ledger.roster, &state.progress);
        // A lost node is not shown beside the one that has taken its place.
        let shown = roster.members.iter().filter(|&(&id, member)| {
            state.connection(id).is_some() || roster.at(&member.place) == Some(id)
        });
        let nodes: Vec<_> = shown
            .map(|(&id, member)| self.node_status(&state, id, member))
            .collect();
        let is_idle = !self.is_writable() || progress.idle_in == Some(state.epoch);
        let left = if is_idle {
            0
        } else {
            state.schedule().iter().map(|task| task.bytes).sum()
        };
        let repair = (left > 0).then(|| {
            let (done_bytes, left) = (
                progress.done_bytes,
                left.saturating_sub(progress.unrecorded_bytes),
            );
            let took = progress
                .began
                .filter(|_| done_bytes > 0)
                .map(|began| self.now().saturating_sub(began));
            let seconds_left = took
                .map(|took| (took.as_secs_f64() * left as f64 / done_bytes as f64).ceil() as u64);
            RepairStatus {
                done_bytes,
                total_bytes: done_bytes + left,
                seconds_left,
            }
        });
        let tolerates = state.tolerates();
        let is_out = |id| state.peers[&id].away_since.is_some() || !state.ledger.live.contains(&id);
        let has_full_parity = state
            .ledger
            .segments
            .values()
            .all(|segment| state.margin(segment) == i64::from(segment.code.shape().parity));
        let is_placed = |nodes: &mut dyn Iterator<Item = NodeId>, parity: u8| {
            most_in_a_rack(roster, nodes) <= usize::from(parity)
        };
        Status {
            state: match () {
                _ if tolerates < 0 => Health::Failed,
                _ if has_full_parity && !roster.data_nodes().any(is_out) => Health::Healthy,
                _ if repair.is_some() => Health::Repairing,
                _ => Health::Degraded,
            },
            tolerates,
            repair,
            nodes,
            store: self.id.to_string(),
            code: roster.shape.family.to_string(),
            data: roster.shape.data,
            parity: roster.shape.parity,
            writable: self.is_writable(),
            survives_rack_loss: can_survive_rack_loss(roster).map(|can| {
                can && state
                    .ledger
                    .segments
                    .values()
                    .all(|segment| is_placed(&mut segment.nodes(), segment.code.shape().parity))
            }),
            repair_read_bytes: progress.read_bytes,
            repair_moved_bytes: progress.moved_bytes,
        }
    }

    fn node_status(&self, state: &State, id: NodeId, member: &Member) -> NodeStatus {
        let peer = &state.peers[&id];
        let shares = || state.ledger.shares().filter(|(.., share)| share.node == id);
        let is_heir = |other: &Member| matches!(other.role, Role::Draining { successor, .. } if successor == Some(id));
        let inherits = state
            .ledger
            .roster
            .members
            .iter()
            .any(|(&old, other)| is_heir(other) && state.used_bytes(old) > 0);
        let is_behind = inherits
            || !state.ledger.live.contains(&id)
            || shares().any(|(segment, _, share)| !segment.is_whole(&share));
        let journal = if state.ledger.live.contains(&id) {
            state.head.end as u64
        } else {
            0
        };
        let space = peer.space.filter(|_| peer.connection.is_some());
        NodeStatus {
            id: format!("{:08x}", id.0),
            path: peer
                .connection
                .as_ref()
                .map_or(&member.place, |node| &node.place)
                .0
                .to_string_lossy()
                .into_owned(),
            state: match member.role {
                _ if peer.connection.is_none() => NodeState::Missing,
                Role::Draining { .. } => NodeState::Draining,
                _ if peer.is_failing() || peer.away_since.is_some() => NodeState::Failing,
                Role::Spare => NodeState::Spare,
                _ if is_behind => NodeState::Stale,
                _ => NodeState::Online,
            },
            rack: member.rack.clone(),
            used_bytes: journal
                + shares()
                    .map(|(segment, _, share)| segment.boundary(share.stripes).file)
                    .sum::<u64>(),
            free_bytes: space.map_or(0, |space| space.free),
            total_bytes: space.map_or(0, |space| space.total),
            read_bytes: peer.counters.read_bytes.load(Relaxed),
            written_bytes: peer.counters.written_bytes.load(Relaxed),
            errors: peer.counters.errors.load(Relaxed),
        }
    }
}

impl State {
    /// How many more nodes may be lost before a segment is, or the journal, or the means to write one.
    pub fn tolerates(&self) -> i64 {
        let (roster, is_there) = (&self.ledger.roster, |id: &NodeId| {
            self.connection(*id).is_some()
        });
        let journals = self.ledger.live.iter().copied().filter(is_there).count() as i64;
        let holders = roster
            .members
            .iter()
            .filter(|(id, member)| member.role != Role::Spare && is_there(id))
            .count() as i64;
        let coded = self
            .ledger
            .segments
            .values()
            .filter(|segment| segment.end.stripes > 0);
        let margins = coded.map(|segment| self.margin(segment));
        margins
            .chain([journals - 1, holders - i64::from(roster.shape.data)])
            .fold(roster.shape.parity.into(), i64::min)
    }

    /// The shares that are waiting to be rebuilt on a live node, or to leave one.
    pub fn backlog(&self) -> usize {
        let is_leaving = |id| {
            self.ledger
                .roster
                .members
                .get(&id)
                .is_none_or(Member::is_draining)
        };
        let waiting = self.ledger.shares().filter(|(segment, _, share)| {
            is_leaving(share.node) || (!segment.is_whole(share) && self.is_live(share.node))
        });
        waiting.count()
    }
}
