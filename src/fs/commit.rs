//! Makes the state at one moment durable, and keeps the database and the journal's length in step.
//!
//! A batch is cut only when every byte accepted so far is in a link and every open file is recorded,
//! so the tree after a crash is one that existed.

use std::collections::BTreeSet;

use parking_lot::MutexGuard;

use super::timeline::SECOND;
use super::{Fs, Guard, Result};
use crate::catalog::Batch;
use crate::history::Link;
use crate::store::{SegmentId, Stream};

/// Rows, and bytes in the store's memory, at which a commit does not wait for its time.
pub(super) const BATCH_BYTES: usize = 16 << 20;
pub(super) const COMMIT_BYTES: u64 = 48 << 20;
/// The journal may grow by this much, or by the size of the checkpoint if that is more.
const JOURNAL_BYTES: u64 = 4 << 20;
/// The store keeps its journal in memory.
const LONGEST_JOURNAL: u64 = 64 << 20;
const CHECKPOINT_PART: usize = 2 << 20;

impl Fs {
    /// Returns once every earlier change is durable. Concurrent callers share one commit.
    pub fn sync(&self) -> Result<()> {
        let wanted = {
            let state = self.state.lock();
            if state.progress.durable == state.progress.changes {
                return Ok(());
            }
            state.progress.changes
        };
        let turn = self.committing.lock();
        if self.state.lock().progress.durable >= wanted {
            return Ok(());
        }
        self.commit(&turn, None, &[])
    }

    /// Commits even if only the store has changed, and frees segments that nothing refers to any more.
    pub(super) fn sync_and_drop(&self, dropped: &[SegmentId]) -> Result<()> {
        self.commit(&self.committing.lock(), None, dropped)
    }

    fn commit(
        &self,
        _turn: &MutexGuard<()>,
        checkpoint: Option<Vec<Link>>,
        dropped: &[SegmentId],
    ) -> Result<()> {
        let (batch, changes) = self.while_still(|state| self.cut_batch(state, checkpoint))?;
        let payload = batch.payload.encode();
        let outcome = match batch.payload.checkpoint {
            Some(_) => self.store.restart_journal(&payload, dropped),
            None => self.store.commit(&payload, dropped),
        };
        let mut state = self.state.lock();
        match outcome {
            Ok(position) => {
                if state.catalog.settled_bytes() == 0 || state.catalog.settled_bytes() > BATCH_BYTES
                {
                    self.bells.mirror.ring();
                }
                state.catalog.settled(batch, position);
                state.progress.durable = changes;
                Ok(())
            }
            Err(error) => {
                state.catalog.refused(batch);
                state.note_change();
                self.bells.commit.ring();
                Err(error.into())
            }
        }
    }

    /// Runs `work` at a moment when no accepted byte is outside a link.
    pub(super) fn while_still<T>(&self, work: impl FnOnce(&mut Guard) -> Result<T>) -> Result<T> {
        let mut state = self.state.lock();
        state.pauses += 1;
        let result = self.catch_up(&mut state).and_then(|()| work(&mut state));
        state.pauses -= 1;
        self.resumed.notify_all();
        result
    }

    fn catch_up(&self, state: &mut Guard) -> Result<()> {
        loop {
            if let Some(ino) = state.drafts.first_unsettled() {
                self.drain(state, ino, true)?;
                self.settle(state, ino)?;
            } else if state.staged.bytes() > 0 {
                MutexGuard::unlocked(state, || self.pack_staged(u64::MAX))?;
            } else {
                return Ok(());
            }
        }
    }

    fn cut_batch(&self, state: &mut Guard, checkpoint: Option<Vec<Link>>) -> Result<(Batch, u64)> {
        state.require_whole()?;
        for ino in state.drafts.inos() {
            state.record(ino)?;
        }
        let state = &mut **state;
        state.drafts.unrecorded_bytes = 0;
        state.counters.stamp = state.timeline.last();
        state.timeline.record_eras(&mut state.catalog);
        let counters = state.lasting_counters();
        state.catalog.put(&(), &counters);
        state.progress.oldest = None;
        Ok((state.catalog.cut(checkpoint), state.progress.changes))
    }

    /// Writes committed batches to the database, and lets go of their memory.
    pub(super) fn apply_settled(&self, _turn: &MutexGuard<u64>) -> Result<()> {
        let batches = self.state.lock().catalog.take_settled();
        if batches.is_empty() {
            return Ok(());
        }
        let outcome = self.mirror.apply(&batches);
        self.state.lock().catalog.applied(&batches);
        Ok(outcome?)
    }

    /// Does what follows commits: updates the database, and writes a checkpoint if the journal is long.
    pub fn follow_journal(&self) -> Result<()> {
        self.follow_journal_within(JOURNAL_BYTES)
    }

    pub(super) fn follow_journal_within(&self, slack: u64) -> Result<()> {
        let mut turn = self.mirroring.lock();
        self.apply_settled(&turn)?;
        let checkpoint: u64 = self
            .state
            .lock()
            .catalog
            .checkpoint()
            .iter()
            .map(|part| u64::from(part.stored))
            .sum();
        if self.store.is_writable()
            && self.store.journal_bytes() > *turn + slack.max(checkpoint.min(LONGEST_JOURNAL))
        {
            self.checkpoint(&mut turn, 1)?;
        }
        Ok(())
    }

    /// Writes every row to new segments, and starts a journal that refers to them.
    pub(super) fn checkpoint(&self, turn: &mut MutexGuard<u64>, level: i32) -> Result<()> {
        self.sync()?;
        self.apply_settled(turn)?;
        self.store.seal(Stream::Checkpoint);
        let (mut parts, mut unpacked) = (Vec::new(), Vec::new());
        let mut pack = |unpacked: &mut Vec<u8>, least: usize| -> Result<()> {
            while unpacked.len() >= least {
                let part = unpacked.drain(..unpacked.len().min(CHECKPOINT_PART));
                parts.push(Link::pack(
                    &self.store,
                    Stream::Checkpoint,
                    part.as_slice(),
                    Some(level),
                )?);
            }
            if self.store.uncommitted_bytes() > COMMIT_BYTES {
                self.sync_and_drop(&[])
            } else {
                Ok(())
            }
        };
        self.mirror.dump(|rows| {
            unpacked.extend_from_slice(rows);
            pack(&mut unpacked, CHECKPOINT_PART)
        })?;
        pack(&mut unpacked, 1)?;
        self.store.seal(Stream::Checkpoint);
        let old = Vec::from_iter(self.checkpoint_segments());
        self.commit(&self.committing.lock(), Some(parts), &old)?;
        **turn = self.store.journal_bytes();
        self.apply_settled(turn)
    }

    pub(super) fn checkpoint_segments(&self) -> BTreeSet<SegmentId> {
        self.state
            .lock()
            .catalog
            .checkpoint()
            .iter()
            .map(|part| part.at.segment)
            .collect()
    }

    /// Ends every save, makes everything durable, and lets go of the nodes and the catalog.
    pub fn close(&self) -> Result<()> {
        self.stop_accepting();
        let committed = self.last_commit();
        let mut turn = self.mirroring.lock();
        // A long journal would make the next mount slow. Nothing is lost if this fails.
        let tidied = match committed.is_ok()
            && self.store.is_writable()
            && self.store.journal_bytes() > *turn + JOURNAL_BYTES
        {
            true => self.checkpoint(&mut turn, 1),
            false => self.apply_settled(&turn),
        };
        if let Err(error) = tidied.and(self.mirror.close().map_err(Into::into)) {
            log::warn!("the next mount may have to rebuild the catalog: {error}");
        }
        let closed = self.store.close();
        committed.and(Ok(closed?))
    }

    fn last_commit(&self) -> Result<()> {
        if !self.store.is_writable() {
            self.store.probe();
        }
        self.while_still(|state| {
            state
                .drafts
                .inos()
                .into_iter()
                .try_for_each(|ino| state.cut_version(ino))?;
            // History ages by the time for which it is mounted, also when nothing is written.
            if self.store.is_writable()
                && state.timeline.peek().0 - state.counters.stamp.0 > 3600 * SECOND
            {
                state.timeline.stamp();
                state.note_change();
            }
            Ok(())
        })?;
        self.sync()
    }
}
