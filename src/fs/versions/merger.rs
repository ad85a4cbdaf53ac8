//! Carries out the merges of histories that renames of directories have begun.
//!
//! A thread of its own does that. Whoever looks at history just after such a rename helps it, and so
//! sees the result, unless the trees are so large that it takes more than a few seconds.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::catalog::{ContentId, PendingComparison, PendingMerge};
use crate::fs::error::{Error, Result};
use crate::fs::write::Committer;
use crate::store;

const PATIENCE: Duration = Duration::from_secs(5);
const STEPS_AT_ONCE: usize = 16;
/// About what those steps add to the rows.
const STEP_BYTES: u64 = 16 << 10;
/// Nobody waits for larger files to be compared.
const QUICKLY_COMPARED: u64 = 64 << 20;

pub struct Merger {
    committer: Arc<Committer>,
    /// The comparison that somebody is making.
    comparing: Mutex<()>,
}

impl Merger {
    pub(super) fn new(committer: Arc<Committer>) -> Merger {
        Merger {
            committer,
            comparing: Mutex::new(()),
        }
    }

    /// Does a little of the work, if there is room for it. Returns whether there was any.
    pub fn step(&self) -> Result<bool> {
        if !self.has_work()? {
            return Ok(false);
        }
        if self.committer.files().require_room(0, STEP_BYTES).is_err() {
            return Err(store::Error::NoSpace.into());
        }
        Ok(self.merge_some()? || self.compare_next(u64::MAX)?)
    }

    /// Returns when there is no merge left that is worth waiting for.
    pub fn catch_up(&self) {
        let clock = &self.committer.store().environment().clock;
        let end = clock.elapsed() + PATIENCE;
        while self.committer.namespace().is_merge_awaited() {
            let is_full = self.committer.store().capacity().headroom.is_exhausted;
            let step = || {
                Ok::<_, Error>(
                    self.has_work()?
                        && (self.merge_some()? || self.compare_next(QUICKLY_COMPARED)?),
                )
            };
            if is_full || clock.elapsed() > end || !step().unwrap_or(false) {
                self.committer.namespace().stop_waiting_for_merge();
            }
        }
    }

    /// Gives every name its place, however long that takes and however full the store is.
    pub(super) fn finish_names(&self) -> Result<()> {
        while self.has_work()? && self.merge_some()? {
            if self.committer.signals().is_stopping() {
                return Err(Error::Interrupted);
            }
        }
        Ok(())
    }

    fn has_work(&self) -> Result<bool> {
        let mut ns = self.committer.namespace();
        let has_work =
            ns.catalog().any::<PendingMerge>(&())? || ns.catalog().any::<PendingComparison>(&())?;
        let has_work = has_work && !ns.is_replica();
        if !has_work {
            ns.note_merged();
        }
        Ok(has_work)
    }

    fn merge_some(&self) -> Result<bool> {
        self.committer.change(|ns| {
            let mut steps = 0;
            while steps < STEPS_AT_ONCE && ns.step_merge()? {
                steps += 1;
            }
            Ok(steps > 0)
        })
    }

    fn compare_next(&self, largest: u64) -> Result<bool> {
        let reader = self.committer.packer().reader();
        let size = |id: ContentId| reader.stored(id).map_or(0, |it| it.resolved.layout.size());
        let next = || self.committer.namespace().next_comparison();
        if next()?.is_some_and(|[_, later]| size(later) > largest) {
            return Ok(false);
        }
        let _turn = self.comparing.lock();
        let Some(pair) = next()? else {
            return self.has_work();
        };
        // One of the two may have been pruned since.
        let are_equal = reader.compare(pair).is_ok_and(|(_, are_equal)| are_equal);
        self.committer
            .change(|ns| ns.end_comparison(pair, are_equal))?;
        Ok(true)
    }
}
