//! What replication needs of the write path: a way in for bytes that belong to no open file, and contents
//! that stay as they are while they are sent.

use super::accept::rows_for;
use super::checkpoint::Checkpointer;
use super::commit::Committer;
use super::files::Files;
use crate::catalog::{ContentId, Tables};
use crate::fs::error::{Need, Result};
use crate::fs::namespace::Namespace;
use crate::fs::signals::Worker;

/// Contents that compaction leaves alone until this is dropped.
pub struct Loan<'a> {
    committer: &'a Committer,
    number: u64,
}

impl Loan<'_> {
    pub fn add(&self, content: ContentId) {
        self.committer.files().lent.push((self.number, content));
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let mut files = self.committer.files();
        files.lent.retain(|it| it.0 != self.number);
        files.ns.note_release();
    }
}

impl Files {
    /// Makes a change that adds about `rows` bytes of rows, and gives `pieces` consecutive slots, of which
    /// the change is told the first. They are taken only if it succeeds.
    pub(in crate::fs) fn take_in<T>(
        &mut self,
        pieces: &mut Vec<Vec<u8>>,
        rows: u64,
        change: impl FnOnce(&mut Namespace, u64) -> Result<T>,
    ) -> Result<T> {
        let length: u64 = pieces.iter().map(|it| it.len() as u64).sum();
        let rows = rows + rows_for(length);
        self.admit_rows()?;
        // Rows alone may take a part of the reserve, or a full replica could not follow a deletion.
        if length > 0 || self.gauges.capacity().headroom.is_exhausted {
            self.require_room(length, rows)?;
        }
        if length > 0
            && (self.pauses > 0
                || self.has_outrun_the_packer()
                || self.gauges.has_outrun_the_nodes())
        {
            return Err(Need::Memory.into());
        }
        let first = self.ns.counters().next_slot;
        let done = self.ns.atomically(|ns| change(ns, first))?;
        for piece in pieces.drain(..) {
            self.staged.add(&mut self.ns, piece);
        }
        if self.staged.is_worth_packing() {
            self.signals.wake(Worker::Pack);
        }
        Ok(done)
    }

    /// While this stays the same, no slot of a content that has a row has lost its byte.
    pub(in crate::fs) fn markings(&self) -> u64 {
        self.markings
    }
}

impl Committer {
    pub fn loan(&self) -> Loan<'_> {
        let mut files = self.files();
        files.loans += 1;
        Loan {
            committer: self,
            number: files.loans,
        }
    }

    /// As `still_database`, with every change up to now if the store can be written. No later commit
    /// overwrites a content that those rows name, not even that of a file which is being saved.
    pub fn settled_database(&self) -> Result<(Checkpointer<'_>, Tables)> {
        let (still, tables) = self.still_database();
        if !self.store().is_writable() && self.files().buffers.is_empty() {
            self.apply_settled(&still.schedule)?;
            return Ok((still, tables));
        }
        let has_saves = {
            let mut files = self.files();
            files.buffers.is_freezing = true;
            !files.buffers.is_empty()
        };
        let synced = match has_saves {
            true => self.sync_and_drop(&[]),
            false => self.sync(),
        };
        let applied = synced.and_then(|()| self.apply_settled(&still.schedule));
        self.files().buffers.is_freezing = false;
        applied.map(|()| (still, tables))
    }
}

impl Checkpointer<'_> {
    /// Commits, and brings the database up to that.
    pub fn catch_up(&self) -> Result<()> {
        self.committer.sync()?;
        self.committer.apply_settled(&self.schedule)
    }
}
