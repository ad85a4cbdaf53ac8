//! The way of a change: into memory, then in a batch to the journal, then to the database.
//!
//! A row stays in the overlay until the database holds it, so the database may lag without harm.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use super::changes::{Blob, Changes, Payload};
use super::error::Result;
use super::mirror::{Batch, Mirror};
use super::postings::postings;
use super::row::{Row, key_bytes};
use super::tables::{Overlaid, Tables};
use crate::content::Extent;
use crate::store::{Patience, Position, Store};

/// What a row in the overlay costs beyond its key and value.
const ROW_OVERHEAD: usize = 160;
const POSTING_BYTES: usize = 128;

pub struct Catalog {
    tables: Tables,
    /// The number of the batch that changes now go into.
    batch: u64,
    /// Keys changed since the last batch was cut, and the memory that they take.
    pending: Vec<Blob>,
    pending_bytes: usize,
    /// The most that those rows take in the journal: now, and as of the last [`Catalog::keep`].
    journal_bytes: u64,
    kept_journal_bytes: u64,
    /// The same for the batch that is being committed.
    committing_bytes: u64,
    undo: Vec<(Blob, Option<Overlaid>)>,
    /// Batches that the journal has and the database has not, and their memory.
    settled: Vec<(Batch, Position)>,
    settled_bytes: usize,
    checkpoint: Vec<Extent>,
}

impl Deref for Catalog {
    type Target = Tables;

    fn deref(&self) -> &Tables {
        &self.tables
    }
}

impl Catalog {
    pub fn open(store: Arc<Store>, directory: Option<&Path>) -> Result<Catalog> {
        let (mirror, checkpoint) = Mirror::open(store, directory)?;
        Ok(Catalog {
            tables: Tables {
                overlay: BTreeMap::new(),
                postings: BTreeMap::new(),
                mirror: Arc::new(mirror),
                frozen: None,
                patience: Patience::Full,
            },
            batch: 1,
            pending: Vec::new(),
            pending_bytes: 0,
            journal_bytes: 0,
            kept_journal_bytes: 0,
            committing_bytes: 0,
            undo: Vec::new(),
            settled: Vec::new(),
            settled_bytes: 0,
            checkpoint,
        })
    }

    pub fn mirror(&self) -> Arc<Mirror> {
        self.tables.mirror.clone()
    }

    /// With brief patience a query fails with "would block" rather than wait.
    pub fn set_patience(&mut self, patience: Patience) {
        self.tables.patience = patience;
    }

    pub fn patience(&self) -> Patience {
        self.tables.patience
    }

    /// The extents that hold the current checkpoint.
    pub fn checkpoint(&self) -> &[Extent] {
        &self.checkpoint
    }

    pub fn put<R: Row>(&mut self, key: &R::Key, row: &R) {
        let value = postcard::to_extend(row, Vec::with_capacity(128))
            .expect("writing to memory cannot fail");
        self.set(key_bytes::<R>(key).into(), Some(value.into()));
    }

    pub fn remove<R: Row>(&mut self, key: &R::Key) {
        self.set(key_bytes::<R>(key).into(), None);
    }

    pub(super) fn set(&mut self, key: Blob, value: Option<Blob>) {
        let size = |value: &Option<Blob>| key.len() + value.as_ref().map_or(0, |it| it.len());
        let bytes = size(&value);
        for posting in value.iter().flat_map(|value| postings(&key, value)) {
            if self.tables.postings.insert(posting, self.batch).is_none() {
                self.pending_bytes += POSTING_BYTES;
            }
        }
        let old = self.tables.overlay.insert(
            key.clone(),
            Overlaid {
                value,
                batch: self.batch,
            },
        );
        let replaced = old.as_ref().filter(|old| old.batch == self.batch);
        let grown = bytes.saturating_sub(replaced.map_or(0, |old| size(&old.value)));
        self.journal_bytes += grown as u64;
        if replaced.is_none() {
            self.pending.push(key.clone());
            self.pending_bytes += bytes + ROW_OVERHEAD;
        }
        self.undo.push((key, old));
    }

    /// Ends an operation. Returns whether it changed anything.
    pub fn keep(&mut self) -> bool {
        self.kept_journal_bytes = self.journal_bytes;
        self.undo.drain(..).count() > 0
    }

    /// Takes back every change since [`Catalog::keep`].
    pub fn roll_back(&mut self) {
        self.journal_bytes = self.kept_journal_bytes;
        while let Some((key, old)) = self.undo.pop() {
            match old {
                Some(old) => self.tables.overlay.insert(key, old),
                None => self.tables.overlay.remove(&key),
            };
        }
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending_bytes
    }

    /// The most that the rows which the journal does not have yet will take in it.
    pub fn unjournaled_bytes(&self) -> u64 {
        self.journal_bytes + self.committing_bytes
    }

    pub fn settled_bytes(&self) -> usize {
        self.settled_bytes
    }

    /// Takes what is pending. With a checkpoint of the database, it takes all that the database lacks.
    pub fn cut(&mut self, checkpoint: Option<Vec<Extent>>) -> Batch {
        self.keep();
        let mut keys = std::mem::take(&mut self.pending);
        let overlay = &self.tables.overlay;
        if checkpoint.is_some() {
            keys = overlay.keys().cloned().collect();
        }
        keys.sort_unstable();
        keys.dedup();
        let rows = keys.into_iter().filter_map(|key| {
            overlay
                .get(&key)
                .map(|found| found.value.clone())
                .map(|value| (key, value))
        });
        let payload = Payload {
            checkpoint,
            changes: Changes(rows.collect()),
        };
        self.batch += 1;
        self.committing_bytes = std::mem::take(&mut self.journal_bytes);
        self.kept_journal_bytes = 0;
        Batch {
            number: self.batch - 1,
            bytes: std::mem::take(&mut self.pending_bytes),
            payload,
        }
    }

    /// The journal did not take the batch: its rows go into the next one.
    pub fn refused(&mut self, batch: Batch) {
        self.pending_bytes += batch.bytes;
        self.journal_bytes += std::mem::take(&mut self.committing_bytes);
        self.kept_journal_bytes = self.journal_bytes;
        for (key, _) in batch.payload.changes.0 {
            if let Some(found) = self.tables.overlay.get_mut(&key) {
                found.batch = self.batch;
                self.pending.push(key);
            }
        }
    }

    pub fn settled(&mut self, batch: Batch, position: Position) {
        if let Some(parts) = &batch.payload.checkpoint {
            self.checkpoint = parts.clone();
        }
        self.committing_bytes = 0;
        self.settled_bytes += batch.bytes;
        self.settled.push((batch, position));
    }

    /// The batches to pass to [`Mirror::apply`], and then to [`Catalog::applied`]. If applying fails,
    /// the database is rebuilt before its next use, and so holds them all the same.
    pub fn take_settled(&mut self) -> Vec<(Batch, Position)> {
        self.settled_bytes = 0;
        std::mem::take(&mut self.settled)
    }

    pub fn applied(&mut self, batches: &[(Batch, Position)]) {
        if let Some((last, _)) = batches.last() {
            self.tables
                .overlay
                .retain(|_, found| found.batch > last.number);
            self.tables.postings.retain(|_, batch| *batch > last.number);
        }
    }

    /// The tables as they are now. It is valid until the next [`Mirror::apply`].
    pub fn freeze(&self) -> Tables {
        Tables {
            overlay: self.tables.overlay.clone(),
            postings: self.tables.postings.clone(),
            ..Tables::of_database(self.mirror())
        }
    }
}
