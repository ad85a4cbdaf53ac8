//! Writes every row to the nodes, so that the journal can start again, and decides when that is due.
//!
//! The old checkpoint is dropped by the record that names the new one. One that fails leaves nothing behind.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::commit::{Committer, Schedule};
use super::pace::COMMIT_BYTES;
use crate::catalog::Tables;
use crate::content::Extent;
use crate::fs::error::{Error, Result};
use crate::store::{self, SegmentId, Stream};

/// The journal may grow by this much, or by the size of the checkpoint if that is more.
const JOURNAL_BYTES: u64 = 4 << 20;
/// The store keeps its journal in memory.
const LONGEST_JOURNAL: u64 = 64 << 20;
/// A journal shorter than this is not worth replacing for its room.
const SHORT_JOURNAL: u64 = 64 << 10;
/// A catalog that has given out fewer ids is worth the slowest compression.
const SMALL_CATALOG: u64 = 100_000;
const PART: usize = 2 << 20;
/// A checkpoint that did not get its shape is not tried again for so long.
const RENEW_AFTER: Duration = Duration::from_secs(600);

/// The right to write a checkpoint. The database follows the journal only through it meanwhile.
pub struct Checkpointer<'a> {
    committer: &'a Committer,
    pub(super) schedule: MutexGuard<'a, Schedule>,
}

impl Committer {
    pub fn checkpointer(&self) -> Checkpointer<'_> {
        Checkpointer {
            committer: self,
            schedule: self.mirroring.lock(),
        }
    }

    /// The rows that the database has, which stay as they are while the first of the two is held.
    pub fn still_database(&self) -> (Checkpointer<'_>, Tables) {
        let still = self.checkpointer();
        (
            still,
            Tables::of_database(self.namespace().catalog().mirror()),
        )
    }

    /// Brings the database up to the last commit.
    pub fn update_database(&self) -> Result<()> {
        self.apply_settled(&self.mirroring.lock())
    }

    /// Writes a checkpoint that is due although nothing has changed: the last one lacks its shape, or
    /// the journal is too long for a full node to rejoin.
    pub fn renew_checkpoint(&self) -> Result<()> {
        let is_too_long = self.files().is_journal_too_long();
        match is_too_long || self.store().capacity().headroom.wants_checkpoint {
            true => self.checkpointer().follow_journal(),
            false => Ok(()),
        }
    }
}

impl Checkpointer<'_> {
    /// Does what follows commits: updates the database, and writes a checkpoint if one is due.
    pub fn follow_journal(&mut self) -> Result<()> {
        self.write_beyond(JOURNAL_BYTES.max(self.bytes().min(LONGEST_JOURNAL)))
    }

    /// Gives back the room of a journal that is long beside its checkpoint.
    pub fn shorten_journal(&mut self) -> Result<()> {
        self.write_beyond(SHORT_JOURNAL.max(self.bytes() / 8))
    }

    /// A long journal would make the next mount slow.
    pub(super) fn prepare_next_mount(&mut self) -> Result<()> {
        self.write_beyond(JOURNAL_BYTES)
    }

    /// Packs it as well as it can.
    pub fn write_now(&mut self) -> Result<()> {
        self.write(self.best_level())
    }

    /// Rewrites the database. With `erases` it goes to any length to leave no removed row in its file.
    pub fn vacuum(&mut self, erases: bool) -> Result<()> {
        Ok(self.committer.mirror().vacuum(erases)?)
    }

    fn best_level(&self) -> i32 {
        let is_small = self.committer.namespace().counters().last_id < SMALL_CATALOG;
        if is_small { 19 } else { 3 }
    }

    fn bytes(&self) -> u64 {
        let ns = self.committer.namespace();
        let parts = ns.catalog().checkpoint().iter();
        parts.map(|part| u64::from(part.stored)).sum()
    }

    /// Writes one if the journal has grown by `limit`, or by all that the nodes can afford, or if the
    /// present one lacks its shape.
    fn write_beyond(&mut self, limit: u64) -> Result<()> {
        self.committer.apply_settled(&self.schedule)?;
        let store = self.committer.store();
        let (headroom, now) = (
            store.capacity().headroom,
            store.environment().clock.elapsed(),
        );
        let (growth, is_too_long) = {
            let files = self.committer.files();
            (files.journal_growth(), files.is_journal_too_long())
        };
        let is_long = is_too_long || growth > limit;
        let is_misshapen = headroom.wants_checkpoint && now >= self.schedule.not_renewed_before;
        if !store.is_writable() || !(is_long || is_misshapen) {
            return Ok(());
        }
        // The present one may have been packed better, and the reserve goes by its size.
        let outcome = match self.write(1) {
            Err(Error::Store(store::Error::NoSpace)) => self.write(self.best_level()),
            outcome => outcome,
        };
        if is_misshapen && store.is_writable() && store.capacity().headroom.wants_checkpoint {
            self.schedule.not_renewed_before = now + RENEW_AFTER;
        }
        // The journal holds it all, and deleting has to go on.
        if let Err(Error::Store(store::Error::NoSpace)) = outcome {
            log::warn!("there is no room for a checkpoint");
            self.committer.files().journal_backoff = 2 * growth;
            return Ok(());
        }
        outcome
    }

    fn write(&mut self, level: i32) -> Result<()> {
        let (committer, store) = (self.committer, self.committer.store());
        committer.sync()?;
        committer.apply_settled(&self.schedule)?;
        let (earlier, parts) = (self.segments(), self.append_rows(level));
        store.seal(Stream::Checkpoint);
        let outcome =
            parts.and_then(|parts| committer.restart_journal(parts, &Vec::from_iter(earlier)));
        if outcome.is_err() {
            let unused = &self.segments() - &committer.checkpoint_segments();
            _ = committer.sync_and_drop(&Vec::from_iter(unused));
        }
        committer.files().journal_start = store.capacity().headroom.journal_bytes;
        outcome?;
        committer.files().journal_backoff = 0;
        committer.apply_settled(&self.schedule)
    }

    /// Those of the present checkpoint, and of any that was begun since.
    fn segments(&self) -> BTreeSet<SegmentId> {
        let all = self.committer.store().segments().into_iter();
        all.filter(|it| it.is_metadata).map(|it| it.id).collect()
    }

    fn append_rows(&self, level: i32) -> Result<Vec<Extent>> {
        let (committer, store) = (self.committer, self.committer.store());
        let (mut parts, mut unpacked) = (Vec::new(), Vec::new());
        let mut pack = |unpacked: &mut Vec<u8>, least: usize| -> Result<()> {
            while unpacked.len() >= least {
                let part = unpacked.drain(..unpacked.len().min(PART));
                parts.push(Extent::pack(
                    store,
                    Stream::Checkpoint,
                    part.as_slice(),
                    Some(level),
                )?);
            }
            if store.uncommitted_bytes() > COMMIT_BYTES {
                committer.sync_and_drop(&[])?;
            }
            Ok(())
        };
        committer.mirror().dump(|rows| {
            unpacked.extend_from_slice(rows);
            pack(&mut unpacked, PART)
        })?;
        pack(&mut unpacked, 1)?;
        Ok(parts)
    }
}
