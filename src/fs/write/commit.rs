//! Makes the state at one moment durable, and keeps the database in step with the journal.
//!
//! A batch is cut only when every byte accepted so far is in an extent and every open file is recorded,
//! so the tree after a crash is one that existed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::credit::Credit;
use super::files::Files;
use super::lock::FilesLock;
use super::pace::Pace;
use super::packer::Packer;
use crate::catalog::{Key, Mirror, Row};
use crate::content::Extent;
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{BATCH_BYTES, Namespace, SECOND};
use crate::fs::signals::{Signals, Throttle};
use crate::store::{SegmentId, Store};

/// Leaves half of the promised five seconds for the commit itself.
const COMMIT_DELAY: Duration = Duration::from_millis(2500);

#[derive(Default)]
pub(super) struct Schedule {
    /// No checkpoint is written merely for its shape before this.
    pub not_renewed_before: Duration,
}

/// The way into the namespace for commands and background work, which may wait for commits.
pub struct Committer {
    store: Arc<Store>,
    files: Arc<FilesLock>,
    packer: Packer,
    credit: Credit,
    pace: Arc<Pace>,
    signals: Arc<Signals>,
    mirror: Arc<Mirror>,
    /// Held to apply batches to the database, or to keep it still.
    pub(super) mirroring: Mutex<Schedule>,
    /// One commit at a time.
    committing: Mutex<()>,
}

impl Committer {
    pub fn new(
        store: Arc<Store>,
        files: Arc<FilesLock>,
        packer: Packer,
        signals: Arc<Signals>,
    ) -> Committer {
        let mirror = files.lock().ns.catalog().mirror();
        let pace = files.lock().gauges.pace();
        let committer = Committer {
            credit: Credit::new(store.clone(), files.clone()),
            store,
            files,
            packer,
            pace,
            signals,
            mirror,
            mirroring: Mutex::default(),
            committing: Mutex::new(()),
        };
        let checkpoint = Vec::from_iter(committer.checkpoint_segments());
        let files = committer.namespace().counters().inodes;
        committer.store.describe_metadata(&checkpoint, files);
        committer.store.hold(0);
        committer
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn packer(&self) -> &Packer {
        &self.packer
    }

    pub fn credit(&self) -> &Credit {
        &self.credit
    }

    pub fn mirror(&self) -> &Mirror {
        &self.mirror
    }

    pub fn signals(&self) -> &Signals {
        &self.signals
    }

    pub fn throttle(&self) -> Throttle<'_> {
        Throttle::new(&self.signals, self.store.environment().threads)
    }

    pub fn files(&self) -> MutexGuard<'_, Files> {
        self.files.lock()
    }

    pub fn namespace(&self) -> MappedMutexGuard<'_, Namespace> {
        MutexGuard::map(self.files.lock(), Files::namespace)
    }

    /// The namespace, once every save that had ended has its version.
    pub fn settled(&self) -> Result<MappedMutexGuard<'_, Namespace>> {
        self.packer.settle_all()?;
        Ok(self.namespace())
    }

    /// Refuses a change that no commit would take, and else sees that there is memory for it.
    pub fn admit(&self) -> Result<()> {
        if !self.store.is_writable() {
            return Err(Error::ReadOnly);
        }
        let is_crowded = self.namespace().holds_too_many_rows();
        if is_crowded {
            self.shed_rows()
        } else {
            self.find_credit(0)
        }
    }

    /// Has the nodes hold room for what is in memory and `more`, or else commits it.
    pub fn find_credit(&self, more: u64) -> Result<()> {
        let is_over = || self.files.lock().is_over_credit(more);
        if is_over() {
            self.credit.raise(more);
        }
        if !is_over() {
            return Ok(());
        }
        let turn = self.committing.lock();
        if is_over() && self.files.lock().bytes_in_flight() > 0 {
            self.commit(&turn, None, &[])?;
        }
        drop(turn);
        if self.files.lock().is_journal_too_long() {
            return self.checkpointer().follow_journal();
        }
        Ok(())
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Namespace) -> Result<T>) -> Result<T> {
        self.admit()?;
        self.namespace().atomically(change)
    }

    /// Visits rows without the lock. Those that change meanwhile may be seen as before or after.
    pub fn scan<R: Row>(
        &self,
        prefix: &impl Key,
        mut visit: impl FnMut(R::Key, R) -> Result<()>,
    ) -> Result<()> {
        let mut after = None;
        loop {
            let rows = self
                .namespace()
                .catalog()
                .slice::<R>(prefix, after.as_ref())?;
            let Some((last, _)) = rows.last() else {
                return Ok(());
            };
            after = Some(last.clone());
            rows.into_iter()
                .try_for_each(|(key, row)| visit(key, row))?;
        }
    }

    /// Returns once every earlier change is durable. Concurrent callers share one commit.
    pub fn sync(&self) -> Result<()> {
        let wanted = self.namespace().progress().changes;
        let is_durable = || self.namespace().progress().durable >= wanted;
        if is_durable() {
            return Ok(());
        }
        let turn = self.committing.lock();
        if is_durable() {
            Ok(())
        } else {
            self.commit(&turn, None, &[])
        }
    }

    /// Commits if it is time, and else says how long that will be. `None` means that nothing has changed.
    pub fn sync_when_due(&self) -> Result<Option<Duration>> {
        let wait = self.time_to_commit();
        if wait == Some(Duration::ZERO) {
            self.sync()?;
        }
        Ok(wait)
    }

    fn time_to_commit(&self) -> Option<Duration> {
        let ns = self.namespace();
        let wait = (ns.progress().oldest? + COMMIT_DELAY).saturating_sub(ns.timeline().elapsed());
        let is_large = ns.catalog().pending_bytes() > BATCH_BYTES
            || self.pace.is_commit_due(self.store.uncommitted_bytes());
        Some(if is_large { Duration::ZERO } else { wait })
    }

    /// Commits even if only the store has changed, and frees segments that nothing refers to any more.
    pub fn sync_and_drop(&self, dropped: &[SegmentId]) -> Result<()> {
        self.commit(&self.committing.lock(), None, dropped)
    }

    fn commit(
        &self,
        _turn: &MutexGuard<()>,
        checkpoint: Option<Vec<Extent>>,
        dropped: &[SegmentId],
    ) -> Result<()> {
        let cut = self.packer.while_still(|files| {
            files.ns.require_whole()?;
            files.buffers.record(&mut files.ns)?;
            Ok(files.ns.cut_batch(checkpoint))
        })?;
        let payload = cut.0.payload.encode();
        let clock = &self.store.environment().clock;
        let (bytes, began) = (self.store.uncommitted_bytes(), clock.elapsed());
        let outcome = match cut.0.payload.checkpoint {
            Some(_) => self.store.restart_journal(&payload, dropped),
            None => self.store.commit(&payload, dropped),
        };
        self.namespace()
            .end_commit(cut, outcome.as_ref().ok().copied());
        outcome?;
        let peak = bytes + self.store.uncommitted_bytes();
        self.pace.note_commit(bytes, peak, clock.elapsed() - began);
        let files = self.namespace().counters().inodes;
        self.store.describe_metadata(&[], files);
        self.credit.follow_capacity();
        Ok(())
    }

    /// Takes one step towards there being memory for more bytes, and no commit that is catching up.
    pub fn wait_for_memory(&self) -> Result<()> {
        let has_outrun_the_nodes = || self.files.lock().gauges.has_outrun_the_nodes();
        if has_outrun_the_nodes() {
            let turn = self.committing.lock();
            // The commit that was under way may have been enough.
            return if has_outrun_the_nodes() {
                self.commit(&turn, None, &[])
            } else {
                Ok(())
            };
        }
        let can_help = self.files.lock().has_outrun_the_packer();
        if !(can_help && self.packer.step()?) {
            self.files.wait_for_progress();
        }
        Ok(())
    }

    pub fn shed_rows(&self) -> Result<()> {
        self.sync()?;
        self.apply_settled(&self.mirroring.lock())
    }

    /// Writes committed batches to the database, and lets go of their memory.
    pub(super) fn apply_settled(&self, _turn: &MutexGuard<Schedule>) -> Result<()> {
        let batches = self.namespace().take_unmirrored();
        if batches.is_empty() {
            return Ok(());
        }
        if batches.iter().any(|it| it.0.shows_staged()) {
            // Under the lock, no operation sees a part of a run.
            let mut ns = self.namespace();
            let outcome = self.mirror.apply(&batches);
            ns.note_mirrored(&batches);
            return ns.load().and(outcome.map_err(Error::from));
        }
        let outcome = self.mirror.apply(&batches);
        self.namespace().note_mirrored(&batches);
        Ok(outcome?)
    }

    /// A commit that begins a new journal, from a checkpoint of the database.
    pub(super) fn restart_journal(&self, parts: Vec<Extent>, dropped: &[SegmentId]) -> Result<()> {
        self.commit(&self.committing.lock(), Some(parts), dropped)
    }

    pub fn checkpoint_segments(&self) -> BTreeSet<SegmentId> {
        self.namespace()
            .catalog()
            .checkpoint()
            .iter()
            .map(|part| part.at.segment)
            .collect()
    }

    /// Ends every save, makes everything durable, and lets go of the nodes and the catalog.
    pub fn close(&self) -> Result<()> {
        self.files.lock().stop_accepting();
        let committed = self.last_commit();
        // Nothing is lost if this fails.
        let mut checkpointer = self.checkpointer();
        let mirrored = match committed {
            Ok(()) => checkpointer.prepare_next_mount(),
            Err(_) => self.apply_settled(&checkpointer.schedule),
        };
        self.credit.release();
        if let Err(error) = mirrored.and(self.mirror.close().map_err(Into::into)) {
            log::warn!("the next mount may have to rebuild the catalog: {error}");
        }
        let closed = self.store.close();
        committed.and(Ok(closed?))
    }

    fn last_commit(&self) -> Result<()> {
        if !self.store.is_writable() {
            self.store.probe();
        }
        self.packer.while_still(|files| {
            files.cut_all_versions()?;
            // History ages by the time for which it is mounted, also when nothing is written.
            let unrecorded = files.ns.timeline().peek().0 - files.ns.counters().stamp.0;
            if self.store.is_writable() && unrecorded > 3600 * SECOND && !files.ns.is_replica() {
                files.ns.stamp();
                files.ns.note_change();
            }
            Ok(())
        })?;
        self.sync()
    }
}
