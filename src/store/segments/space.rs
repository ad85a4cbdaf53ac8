//! How much more each node, and the store, can take.
//!
//! Some of every node is kept back, its reserve at least, and some of the store for compaction.

use std::cmp::Reverse;

use super::backlog::Backlog;
use crate::code::Code;
use crate::store::cluster::Members;
use crate::store::environment::Tuning;
use crate::store::format::{BLOCK, Ledger, Role, SUM};
use crate::store::ids::NodeId;

/// This much of each node is given to segments only when nothing else is left.
const KEPT_FREE: Portion = Portion {
    parts: (20, 100),
    bytes: (4 << 20, 256 << 20),
};
/// A thirty-second of each node, up to this, is the base of its reserve.
const BASE_RESERVE: u64 = 4 << 20;
/// This much of the store is left for compaction and checkpoints.
const RESERVED: Portion = Portion {
    parts: (16, 100),
    bytes: (10 << 20, 1 << 30),
};
/// That holds so many segments.
const SEGMENTS_RESERVED: u64 = 4;

/// One part in the second number of `parts`, within the bounds of `bytes`, but never more than one
/// part in the first. What is small has to spare a larger part.
struct Portion {
    parts: (u64, u64),
    bytes: (u64, u64),
}

impl Portion {
    fn of(&self, whole: u64) -> u64 {
        let usual = (whole / self.parts.1).clamp(self.bytes.0, self.bytes.1);
        usual.min(whole / self.parts.0)
    }
}

/// Bytes before parity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    pub total: u64,
    pub used: u64,
    /// Without the reserve, which only an append can still use.
    pub free: u64,
    /// How much of the reserve is in use.
    pub overdrawn: u64,
    /// How much of `used` will find no room where it is to be moved or rewritten.
    pub shortfall: u64,
    /// K, of the shape of new segments.
    pub data_shares: u8,
    pub headroom: Headroom,
}

/// What the store may take before it has to commit, or write a checkpoint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Headroom {
    /// The data that the ballast has room for, should another program fill the disks now.
    pub credit: u64,
    /// How far the journal may grow before a checkpoint has to replace it.
    pub journal: u64,
    /// How far it may grow between tries, while no checkpoint fits.
    pub journal_at_most: u64,
    /// The length of the journal.
    pub journal_bytes: u64,
    /// The most zeros that may follow it.
    pub padding: u64,
    /// Whether what is left is needed for deleting.
    pub is_exhausted: bool,
    /// Whether a new checkpoint would have a better shape than the present one.
    pub wants_checkpoint: bool,
}

/// A node's part of the disk below it.
pub struct Disk {
    pub size: u64,
    /// What was free when it was last measured, with the ballast.
    pub measured: u64,
    /// Without what appends have spent since.
    pub available: u64,
}

/// Which of a node's room an append may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Draw {
    Room,
    /// All but what the journal and the label need.
    Reserve,
}

pub fn base_reserve(disk_size: u64) -> u64 {
    (disk_size / 32).min(BASE_RESERVE)
}

impl Disk {
    /// `None` if the node is absent.
    pub fn of(members: &Members, id: NodeId) -> Option<Disk> {
        let (space, spent) = (members.space(id)?, members.peers()[&id].spent);
        let sharers = members.roster().members.iter().filter(|&(&other, member)| {
            let device = members.space(other).map(|space| space.device);
            (member.role != Role::Spare || other == id) && device == Some(space.device)
        });
        let sharers = sharers.count().max(1) as u64;
        let measured = space.free / sharers + space.ballast;
        Some(Disk {
            size: space.total / sharers,
            measured,
            available: measured.saturating_sub(spent),
        })
    }

    pub fn base(&self) -> u64 {
        base_reserve(self.size)
    }

    /// What no share may take.
    pub fn floor(&self) -> u64 {
        self.base() / 4
    }

    fn room(&self, ledger: &Ledger, members: &Members) -> u64 {
        let ours = self.measured.saturating_add(ledger.coded_bytes);
        let kept = KEPT_FREE.of(self.size.min(ours));
        let reserve = self.base() + members.reserve();
        self.available.saturating_sub(kept.max(reserve))
    }
}

impl Capacity {
    pub(super) fn of(
        ledger: &Ledger,
        members: &Members,
        uncommitted: u64,
        backlog: &Backlog,
    ) -> Option<Capacity> {
        let code = Code::of(members.roster().shape).ok()?;
        let tails: u64 = ledger.tails.values().map(|tail| tail.len() as u64).sum();
        let used = ledger.coded_bytes + tails + uncommitted;
        let roster = members.roster();
        // One that was declared lost will give no room, unless segments still have a share for it.
        let are_enough = roster
            .data_nodes()
            .filter(|&id| members.is_live(id))
            .count()
            >= code.shape().shares();
        let is_given_up =
            |id: NodeId| are_enough && !members.is_live(id) && !roster.members[&id].votes;
        let nodes = roster.data_nodes().filter(|&id| !is_given_up(id));
        let rooms = Vec::from_iter(nodes.map(|id| (id, room(ledger, members, id))));
        // An absent node has no more room than the roomiest, or than its disk had.
        let most = rooms.iter().filter_map(|it| it.1).max().unwrap_or(0);
        let presumed = |id| room_when_back(ledger, members, id).map_or(most, |it| it.min(most));
        let rooms = rooms.iter().map(|&(id, room)| {
            room.unwrap_or_else(|| presumed(id))
                .saturating_add(backlog.held_by(id))
        });
        let room = data_that_fits(&code, rooms.collect());
        let fits = room.saturating_sub(backlog.data());
        let reserved = RESERVED.of(used + fits);
        let free = fits.saturating_sub(reserved);
        let total = used + free;
        Some(Capacity {
            total,
            used,
            free,
            shortfall: backlog.data().saturating_sub(room),
            overdrawn: reserved.saturating_sub(fits),
            data_shares: code.shape().data,
            headroom: Headroom::default(),
        })
    }

    pub(super) fn take(&mut self, bytes: u64) {
        self.used += bytes;
        self.overdrawn += bytes.saturating_sub(self.free);
        self.free = self.free.saturating_sub(bytes);
        self.total = self.used + self.free;
    }

    /// What one kind of work may borrow of the store's reserve, at most 256 MiB.
    pub fn loan(&self) -> u64 {
        RESERVED.of(self.total) / SEGMENTS_RESERVED
    }

    /// The length at which a segment is full.
    pub(super) fn segment_bytes(&self, tuning: &Tuning) -> u64 {
        self.loan().max(64 << 10).min(tuning.segment_bytes)
    }
}

/// The size of one share, with its checksums, to the size of the data, as a numerator and a denominator.
fn ratio(code: &Code) -> (u128, u128) {
    let stored = code.symbols_per_share() * (BLOCK + SUM);
    (stored as u128, (code.message_symbols() * BLOCK) as u128)
}

/// What this much data takes on each of its nodes.
pub fn share_cost(code: &Code, bytes: u64) -> u64 {
    let (stored, data) = ratio(code);
    let cost = (u128::from(bytes) * stored).div_ceil(data);
    cost.try_into().unwrap_or(u64::MAX)
}

/// What this much data takes on all of its nodes.
pub fn stored_size(code: &Code, bytes: u64) -> u64 {
    share_cost(code, bytes).saturating_mul(code.shape().shares() as u64)
}

/// The most data that nodes with these rooms can take.
pub fn data_that_fits(code: &Code, mut rooms: Vec<u64>) -> u64 {
    // The largest nodes can be in every segment and still have room left. The others share the rest.
    rooms.sort_unstable_by_key(|&room| Reverse(room));
    let width = code.shape().shares();
    let per_share = |always: usize| {
        let others = rooms.iter().skip(always).map(|&room| u128::from(room));
        others.sum::<u128>() / (width - always) as u128
    };
    let share = (0..width).map(per_share).min().unwrap_or(0);
    let (stored, data) = ratio(code);
    (share * data / stored).min(1 << 62) as u64
}

/// What segments may still take of a node. `None` if it is absent.
pub fn room(ledger: &Ledger, members: &Members, id: NodeId) -> Option<u64> {
    Some(Disk::of(members, id)?.room(ledger, members))
}

/// What an absent node would have left with all its shares. `None` if its size is not known.
fn room_when_back(ledger: &Ledger, members: &Members, id: NodeId) -> Option<u64> {
    let noted = ledger.notes.size(id)?;
    let available = noted
        .free
        .saturating_add(noted.held)
        .saturating_sub(ledger.bytes_on(id));
    let disk = Disk {
        size: noted.total,
        measured: available,
        available,
    };
    Some(disk.room(ledger, members))
}

/// An absent node is taken to have room: its shares wait for it, or for its successor.
pub fn has_room(ledger: &Ledger, members: &Members, id: NodeId, bytes: u64, draw: Draw) -> bool {
    let disk = Disk::of(members, id).filter(|_| members.is_live(id));
    disk.is_none_or(|disk| match draw {
        Draw::Room => disk.room(ledger, members) >= bytes,
        Draw::Reserve => disk.available >= bytes + disk.floor(),
    })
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
        assert_eq!(fits(&[960, 480, 240, 240]), 960);
        assert_eq!(fits(&[300, 300, 300, 300]), 800);
        assert_eq!([fits(&[900, 900, 0]), fits(&[900, 900])], [0, 0]);
    }
}
