//! Writes the rows to the nodes, so that the journal can start again, and decides when that is due.
//!
//! A checkpoint is all rows, or the last checkpoint followed by the journal's changes. The record that
//! names a whole one drops the old. One that fails leaves nothing behind.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::commit::{Committer, Schedule};
use super::pace::COMMIT_BYTES;
use crate::catalog::{CheckpointBase, Payload};
use crate::content::Extent;
use crate::fs::error::{Error, Result};
use crate::store::{self, SegmentId, Stream};

/// The journal, which the store keeps in memory, may grow by one part in so many of a segment.
const JOURNAL_SHARE: u64 = 64;
/// A longer journal would make the next mount slow.
const SLOW_TO_MOUNT: u64 = 4 << 20;
/// A journal shorter than this is not worth replacing for its room.
const SHORT_JOURNAL: u64 = 64 << 10;
/// A catalog that has given out fewer ids, and whose checkpoint has fewer bytes, is worth the slowest compression.
const SMALL_CATALOG: (u64, u64) = (100_000, 4 << 20);
const PART: usize = 2 << 20;
/// A checkpoint that did not get its shape is not tried again for so long.
const RENEW_AFTER: Duration = Duration::from_secs(600);

/// The right to write a checkpoint. The database follows the journal only through it meanwhile.
pub struct Checkpointer<'a> {
    pub(super) committer: &'a Committer,
    pub(super) schedule: MutexGuard<'a, Schedule>,
}

impl Committer {
    pub fn checkpointer(&self) -> Checkpointer<'_> {
        Checkpointer {
            committer: self,
            schedule: self.mirroring.lock(),
        }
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
        let segment = self.committer.store().environment().tuning.segment_bytes;
        self.write_beyond(segment / JOURNAL_SHARE, true)
    }

    /// Gives back the room of a journal that is long beside its checkpoint.
    pub fn shorten_journal(&mut self) -> Result<()> {
        self.write_beyond(SHORT_JOURNAL.max(self.bytes() / 8), false)
    }

    /// Leaves no earlier record on the nodes, however short the journal is.
    pub fn restart_journal(&mut self) -> Result<()> {
        let growth = self.committer.files().journal_growth();
        self.write(1, self.can_extend(growth))
    }

    pub(super) fn prepare_next_mount(&mut self) -> Result<()> {
        self.write_beyond(SLOW_TO_MOUNT, true)
    }

    /// Whether enough has changed to be worth writing all rows for.
    pub fn is_worth_writing(&self) -> bool {
        let growth = self.committer.files().journal_growth();
        let changed = growth + self.bytes().saturating_sub(self.base());
        self.committer.store().capacity().headroom.wants_checkpoint || changed >= self.bytes() / 16
    }

    /// Packs it as well as it can.
    pub fn write_now(&mut self) -> Result<()> {
        self.write(self.best_level(), false)
    }

    /// Rewrites the database. With `erases` it goes to any length to leave no removed row in its file.
    pub fn vacuum(&mut self, erases: bool) -> Result<()> {
        Ok(self.committer.mirror().vacuum(erases)?)
    }

    fn best_level(&self) -> i32 {
        let ids = self.committer.namespace().counters().last_id;
        let is_small = ids < SMALL_CATALOG.0 && self.bytes() < SMALL_CATALOG.1;
        if is_small { 19 } else { 3 }
    }

    fn bytes(&self) -> u64 {
        let ns = self.committer.namespace();
        let parts = ns.catalog().checkpoint().iter();
        parts.map(|part| u64::from(part.stored)).sum()
    }

    /// The bytes of its first part, which has all rows.
    fn base(&self) -> u64 {
        let row = self
            .committer
            .namespace()
            .catalog()
            .get::<CheckpointBase>(&());
        row.ok().flatten().map_or(self.bytes(), |it| it.0)
    }

    /// Whether so many more bytes leave it short of half again its base, in a store that can spare them.
    fn can_extend(&self, more: u64) -> bool {
        let (base, bytes) = (self.base(), self.bytes() + more);
        bytes <= base + base / 2 && self.committer.store().capacity().free > 4 * bytes
    }

    /// Writes one if the journal has grown by `limit`, or by all that the nodes can afford, or if the
    /// present one lacks its shape.
    fn write_beyond(&mut self, limit: u64, may_extend: bool) -> Result<()> {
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
        let extends = may_extend && !headroom.wants_checkpoint && self.can_extend(growth);
        let outcome = match self.write(1, extends) {
            Err(Error::Store(store::Error::NoSpace)) => self.write(self.best_level(), false),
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

    fn write(&mut self, level: i32, extends: bool) -> Result<()> {
        let (committer, store) = (self.committer, self.committer.store());
        committer.sync()?;
        committer.apply_settled(&self.schedule)?;
        // The row is a guide to sizes only, so it does no harm if the checkpoint then fails.
        let base = extends.then(|| CheckpointBase(self.base()));
        committer.namespace().atomically(|ns| {
            match base {
                Some(base) => ns.put_row(&(), &base),
                None => ns.remove_if_present::<CheckpointBase>(&())?,
            }
            Ok(())
        })?;
        let mut earlier = self.segments();
        let parts = match extends {
            true => {
                earlier = &earlier - &committer.checkpoint_segments();
                self.append_journal(level)
            }
            false => self.append(level, |add| committer.mirror().dump(add)),
        };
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

    /// The parts from which the journal starts, followed by its changes: just what a rebuild would apply.
    fn append_journal(&self, level: i32) -> Result<Vec<Extent>> {
        let (mut parts, mut failure) = (Vec::new(), None);
        let added = self.append(level, |add| {
            let replayed = self.committer.store().replay(None, &mut |_, payload| {
                let Payload {
                    checkpoint,
                    changes,
                } = match payload {
                    [] => return Ok(()),
                    _ => Payload::decode(payload)?,
                };
                parts.extend(checkpoint.into_iter().flatten());
                add(&changes.encode()).map_err(|error| {
                    failure = Some(error);
                    store::Error::Gone
                })
            });
            failure
                .take()
                .map_or(replayed.map(drop).map_err(Error::from), Err)
        })?;
        assert!(
            parts == self.committer.namespace().catalog().checkpoint(),
            "the journal starts from the checkpoint"
        );
        Ok([parts, added].concat())
    }

    /// Packs the row lists that `rows` passes to its argument.
    fn append(
        &self,
        level: i32,
        rows: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>,
    ) -> Result<Vec<Extent>> {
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
        rows(&mut |rows| {
            unpacked.extend_from_slice(rows);
            pack(&mut unpacked, PART)
        })?;
        pack(&mut unpacked, 1)?;
        Ok(parts)
    }
}
