//! The stored bytes that nothing needs any more, and that compaction has yet to free.
//!
//! They count as free, so that `df` follows a deletion at once. What was let go since compaction last
//! looked is an estimate, since another file may share those bytes.

use std::collections::BTreeSet;

use crate::catalog::{Counters, Ino};

#[derive(Default)]
pub struct Reclaimable {
    /// Files that were deleted with their history, and may still be open.
    unkept: BTreeSet<Ino>,
    /// What was let go and compaction has not seen, before compression.
    unseen: u64,
    /// The part of that which the running compaction is about to see.
    in_view: u64,
    /// What compaction has found dead, and left. `None` until it has looked, in this mount.
    dead: Option<u64>,
}

impl Reclaimable {
    pub(super) fn note_unkept(&mut self, ino: Ino) {
        self.unkept.insert(ino);
    }

    pub(super) fn take_unkept(&mut self, ino: Ino) -> bool {
        self.unkept.remove(&ino)
    }

    pub(super) fn add(&mut self, bytes: u64) {
        self.unseen += bytes;
    }

    /// The estimated part, in a store that has `used` so much.
    pub fn estimate(&self, counters: &Counters, used: u64) -> u64 {
        let linked = counters
            .extent_bytes
            .max(counters.current_bytes + self.unseen);
        (u128::from(self.unseen) * u128::from(used) / u128::from(linked.max(1))) as u64
    }

    pub fn bytes(&self, counters: &Counters, used: u64) -> u64 {
        (self.estimate(counters, used) + self.dead.unwrap_or(0)).min(used)
    }

    pub fn is_known_to_be_nothing(&self) -> bool {
        self.unseen == 0 && self.dead == Some(0)
    }

    pub fn begin_survey(&mut self) {
        self.in_view = self.unseen;
    }

    /// What was counted replaces the estimate.
    pub fn end_survey(&mut self, dead: u64) {
        self.unseen -= std::mem::take(&mut self.in_view);
        self.dead = Some(dead);
    }

    pub fn note_freed(&mut self, bytes: u64) {
        self.dead = self.dead.map(|dead| dead.saturating_sub(bytes));
    }
}
