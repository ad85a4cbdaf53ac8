//! The segments that are yet to be moved, rebuilt or reshaped, as far as they bear on the free space.
//!
//! The room that a change of disks will need is not offered to writers, so they cannot keep it from finishing.

use std::collections::BTreeMap;

use crate::code::Code;
use crate::store::format::{BLOCK, Change, Ledger, Roster, SUM, Segment};
use crate::store::ids::NodeId;

/// Segments that count as if they were taken off their nodes, and were still to be written.
#[derive(Default)]
pub struct Backlog {
    /// What they now take on each node.
    held: BTreeMap<NodeId, u64>,
    /// As much data of the store's shape as they will take the room of.
    data: u64,
}

impl Backlog {
    /// Those that have work coming. `lacks_shape` says which are to be rewritten.
    pub fn of(ledger: &Ledger, lacks_shape: impl Fn(&Segment) -> bool) -> Backlog {
        let is_unsettled = |segment: &&Segment| {
            let mut shares = segment.shares.iter();
            lacks_shape(segment)
                || shares.any(|share| {
                    let is_behind = !segment.is_whole(share) && ledger.live.contains(&share.node);
                    is_behind || ledger.roster.is_leaving(share.node)
                })
        };
        let segments = ledger.segments.values().map(|segment| &**segment);
        Backlog::sum(&ledger.roster, segments.filter(is_unsettled), &lacks_shape)
    }

    /// All of them, which gives the most that the nodes of this roster can hold.
    pub fn of_all(
        ledger: &Ledger,
        roster: &Roster,
        lacks_shape: impl Fn(&Segment) -> bool,
    ) -> Backlog {
        let segments = ledger.segments.values().map(|segment| &**segment);
        Backlog::sum(roster, segments, &lacks_shape)
    }

    fn sum<'a>(
        roster: &Roster,
        segments: impl Iterator<Item = &'a Segment>,
        lacks_shape: &dyn Fn(&Segment) -> bool,
    ) -> Backlog {
        let (mut backlog, mut kept) = (Backlog::default(), 0u128);
        for segment in segments {
            for share in &segment.shares {
                let held = segment.boundary(share.stripes).file;
                *backlog.held.entry(share.node).or_default() += held;
            }
            match lacks_shape(segment) {
                true => backlog.data += segment.end.data,
                false => kept += u128::from(segment.end.file) * segment.shares.len() as u128,
            }
        }
        if let Ok(code) = Code::of(roster.shape) {
            let stored = roster.shape.shares() * code.symbols_per_share() * (BLOCK + SUM);
            backlog.data +=
                (kept * (code.message_symbols() * BLOCK) as u128 / stored as u128) as u64;
        }
        backlog
    }

    /// False for an ordinary commit, whose work must not follow the size of the store.
    pub fn is_outdated_by(&self, changes: &[Change]) -> bool {
        changes.iter().any(|change| match change {
            Change::Epoch { .. } => true,
            Change::Share { .. } | Change::Drop { .. } => !self.held.is_empty(),
            _ => false,
        })
    }

    pub fn held_by(&self, id: NodeId) -> u64 {
        self.held.get(&id).copied().unwrap_or(0)
    }

    pub fn data(&self) -> u64 {
        self.data
    }
}
