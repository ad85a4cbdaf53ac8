//! What each node keeps back, so that a full store can still delete, prune, compact and write a checkpoint.
//!
//! The reserve follows the size of the metadata, and is really held, as ballast. It has four parts: a
//! base, one checkpoint, what deleting every file would add to the metadata, and one segment to compact.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::space::{Disk, Headroom, share_cost};
use crate::code::{Code, Family, MAX_SHARES, Shape};
use crate::store::cluster::Members;
use crate::store::format::{Ledger, Roster};
use crate::store::ids::SegmentId;

/// The most that deleting a file adds to a checkpoint, as history.
const GROWTH_PER_FILE: u64 = 48;

/// The sizes that the reserve follows.
#[derive(Default)]
pub struct Reserve {
    /// The segments of checkpoints, with one that is being written.
    metadata: BTreeSet<SegmentId>,
    /// `None` until the catalog has been opened.
    files: Option<u64>,
    checkpoint_bytes: u64,
    /// What has been appended to the next checkpoint.
    written_bytes: u64,
    largest_segment: u64,
}

/// The shape of a checkpoint on so many nodes. It survives two more losses than data, or all but one.
pub fn metadata_shape(data: Shape, nodes: usize) -> Shape {
    let parity = usize::from(data.parity) + 2;
    let width = data.shares().max(nodes.min(parity + 1)).min(MAX_SHARES);
    let parity = parity.min(width - 1);
    Shape::new(Family::Sec, width - parity, parity, None).unwrap_or(data)
}

pub fn best_metadata_shape(roster: &Roster) -> Shape {
    metadata_shape(roster.shape, roster.data_nodes().count())
}

/// Tells each node what to hold as ballast.
pub(super) fn set_reserves(members: &Members) {
    for id in members.roster().non_spares() {
        if let (Some(node), Some(disk)) = (members.connection(id), Disk::of(members, id)) {
            let ballast = &node.handle.ballast;
            ballast.set_reserve(disk.base() + members.reserve(), disk.floor());
        }
    }
}

fn cost(shape: Shape, bytes: u64) -> u64 {
    Code::of(shape).map_or(bytes, |code| share_cost(&code, bytes))
}

impl Reserve {
    pub fn is_known(&self) -> bool {
        self.files.is_some()
    }

    pub fn is_metadata(&self, id: SegmentId) -> bool {
        self.metadata.contains(&id)
    }

    pub fn metadata(&self) -> &BTreeSet<SegmentId> {
        &self.metadata
    }

    /// Takes in what only the catalog knows. False if that changes little.
    pub fn describe(&mut self, ledger: &Ledger, checkpoint: &[SegmentId], files: u64) -> bool {
        let is_first = !self.is_known();
        let is_near = |known: u64| known.abs_diff(files) <= known / 64;
        if self.files.is_some_and(is_near) {
            return false;
        }
        self.files = Some(files);
        if is_first {
            self.metadata.extend(checkpoint);
            self.measure(ledger, |_| true);
        }
        true
    }

    pub fn note_append(&mut self, segment: SegmentId, is_metadata: bool, end: u64, bytes: u64) {
        if is_metadata {
            self.metadata.insert(segment);
            self.written_bytes += bytes;
        } else {
            self.largest_segment = self.largest_segment.max(end);
        }
    }

    /// Follows a record that has begun a journal, or dropped segments.
    pub fn measure(&mut self, ledger: &Ledger, exists: impl Fn(&SegmentId) -> bool) {
        self.metadata.retain(exists);
        (self.checkpoint_bytes, self.written_bytes) = (0, 0);
        self.largest_segment = 0;
        for (id, segment) in &ledger.segments {
            match self.metadata.contains(id) {
                true => self.checkpoint_bytes += segment.end.data,
                false => self.largest_segment = self.largest_segment.max(segment.end.data),
            }
        }
    }

    /// The most that the next checkpoint has yet to append, with a journal of this length.
    pub fn checkpoint_left(&self, journal: u64) -> u64 {
        (self.checkpoint_bytes + journal).saturating_sub(self.written_bytes)
    }

    /// What each node needs for the next checkpoint, and for that after deleting every file.
    fn checkpoint_costs(&self, roster: &Roster, journal: u64) -> (u64, u64) {
        let (shape, bytes) = (best_metadata_shape(roster), self.checkpoint_bytes + journal);
        // The old checkpoint is there until the new one is whole, so growth counts twice.
        let growth = 2 * GROWTH_PER_FILE * self.files.unwrap_or(0);
        (cost(shape, bytes), cost(shape, bytes + growth))
    }

    /// What each node keeps back besides its base.
    pub fn bytes(&self, roster: &Roster, journal: u64) -> u64 {
        let (next, grown) = self.checkpoint_costs(roster, journal);
        grown + next / 4 + cost(roster.shape, self.largest_segment)
    }

    pub fn headroom(&self, members: &Members, journal: u64, wants_checkpoint: bool) -> Headroom {
        let roster = members.roster();
        let (next, grown) = self.checkpoint_costs(roster, journal);
        // A node that was left behind counts, since it can rejoin only while the journal is short enough.
        let mut disks = Vec::from_iter(roster.non_spares().filter_map(|id| Disk::of(members, id)));
        disks.sort_unstable_by_key(|disk| Reverse(disk.available));
        let half_beyond = |disk: &Disk, kept: u64| {
            (disk.available.saturating_sub(kept + disk.floor()) / 2).max(disk.base() / 8)
        };
        // A node that the checkpoint can do without is not worth a storm of checkpoints.
        let allowance = |(rank, disk): (usize, &Disk)| match rank < roster.shape.shares() {
            true => half_beyond(disk, next),
            false if disk.available > next + disk.floor() => half_beyond(disk, next).max(next / 16),
            false => half_beyond(disk, 0).max(next / 16),
        };
        let has_slack = |disk: &&Disk| disk.available >= grown + next / 8 + disk.base() * 3 / 4;
        let is_roomy = |disk: &Disk| disk.available >= grown + next + 64 * disk.base();
        let least_base = disks.iter().map(Disk::base).min().unwrap_or(0);
        Headroom {
            credit: least_base / 4 * u64::from(roster.shape.data),
            journal: disks
                .iter()
                .enumerate()
                .map(allowance)
                .min()
                .unwrap_or(u64::MAX),
            journal_at_most: disks
                .iter()
                .map(|it| half_beyond(it, 0))
                .min()
                .unwrap_or(u64::MAX),
            journal_bytes: journal,
            padding: least_base / if disks.iter().all(is_roomy) { 4 } else { 16 },
            is_exhausted: disks.iter().filter(has_slack).count()
                < disks.len().min(roster.shape.shares()),
            wants_checkpoint,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn metadata_survives_two_more_losses_than_data_or_all_but_one() {
        for data in Family::ALL.into_iter().flat_map(Family::shapes) {
            for nodes in data.shares()..(data.shares() + 4).min(MAX_SHARES) {
                let shape = metadata_shape(data, nodes);
                let wanted = (usize::from(data.parity) + 2).min(nodes - 1);
                assert_eq!(usize::from(shape.parity), wanted, "{data} on {nodes}");
                assert!(shape.shares() <= nodes);
            }
        }
    }
}
