//! The drafts of all files, and the memory and room that they hold together.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::buffer::Draft;
use crate::catalog::{ContentId, Ino};
use crate::fs::error::Result;
use crate::fs::namespace::{Attributes, Namespace};
use crate::history::{Aligner, Dirty, Effort};

/// An aligner of a large file takes up to 24 MiB.
const KEPT_ALIGNERS: usize = 3;

/// Dirty bytes at which partly written stripes are drained too.
const DIRTY_BYTES: u64 = 24 << 20;

/// About what the end of a save adds to the journal, besides its runs.
const SAVE_BYTES: u64 = 256;

#[derive(Default)]
pub struct Drafts {
    by_ino: BTreeMap<Ino, Draft>,
    /// In all drafts, draining ones included.
    dirty_bytes: u64,
    /// The most that the changes since the last commit add to the rows of all drafts.
    unrecorded_bytes: u64,
    aligners: VecDeque<((Ino, ContentId), Aligner)>,
}

impl Drafts {
    pub fn get(&self, ino: Ino) -> Option<&Draft> {
        self.by_ino.get(&ino)
    }

    pub fn get_mut(&mut self, ino: Ino) -> Option<&mut Draft> {
        self.by_ino.get_mut(&ino)
    }

    pub fn insert(&mut self, ino: Ino, draft: Draft) {
        self.by_ino.insert(ino, draft);
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.dirty_bytes
    }

    pub fn note_drained(&mut self, pieces: &Dirty) {
        self.dirty_bytes -= pieces.bytes();
    }

    pub fn owe_rows(&mut self, bytes: u64) {
        self.unrecorded_bytes += bytes;
    }

    /// Makes each draft its file's current bytes. All must be drained.
    pub fn record(&mut self, ns: &mut Namespace) -> Result<()> {
        for (ino, draft) in &mut self.by_ino {
            draft.record(ns, *ino)?;
        }
        self.unrecorded_bytes = 0;
        Ok(())
    }

    /// The draft to drain whole, if dirty bytes take too much memory.
    pub fn most_dirty(&self) -> Option<Ino> {
        let drafts = self
            .by_ino
            .iter()
            .filter(|_| self.dirty_bytes > DIRTY_BYTES);
        drafts
            .max_by_key(|(_, draft)| draft.dirty.bytes())
            .map(|(ino, _)| *ino)
    }

    pub fn is_empty(&self) -> bool {
        self.by_ino.is_empty()
    }

    pub fn first(&self, wanted: impl Fn(&Draft) -> bool) -> Option<Ino> {
        self.by_ino
            .iter()
            .find(|(_, draft)| wanted(draft))
            .map(|(ino, _)| *ino)
    }

    pub fn is_blank(&self, ino: Ino) -> bool {
        self.by_ino.get(&ino).is_some_and(|draft| draft.is_blank)
    }

    /// The most that drafts will add to the journal, until they have all become versions.
    pub fn owed_rows(&self) -> u64 {
        self.unrecorded_bytes + self.by_ino.len() as u64 * SAVE_BYTES
    }

    pub fn has_backlog(&self, ino: Ino) -> bool {
        let draft = self.by_ino.get(&ino);
        self.dirty_bytes > DIRTY_BYTES || draft.is_some_and(|draft| draft.dirty.has_full_stripe())
    }

    pub fn write(&mut self, ino: Ino, offset: u64, bytes: &[u8]) {
        let draft = self.by_ino.get_mut(&ino).expect("a write begins a draft");
        let (before, end) = (draft.dirty.bytes(), offset + bytes.len() as u64);
        draft.allocated += bytes.len() as u64 - draft.allocated_within(offset..end);
        draft.dirty.write(offset, bytes);
        draft.size = draft.size.max(end);
        self.dirty_bytes += draft.dirty.bytes() - before;
    }

    /// The file has bytes up to `end` that are in no version.
    pub fn note_bytes(&mut self, ino: Ino, end: u64) {
        if let Some(draft) = self.by_ino.get_mut(&ino) {
            draft.unsaved_end = draft.unsaved_end.max(end);
        }
    }

    pub fn note_times_set(&mut self, ino: Ino) {
        if let Some(draft) = self.by_ino.get_mut(&ino) {
            draft.stamped = None;
        }
    }

    /// A file that had no name, and so no row, needs recording now that it has one.
    pub fn note_naming(&mut self, ino: Ino) {
        self.by_ino
            .entry(ino)
            .and_modify(|draft| draft.is_recorded = false);
    }

    pub fn overlay(&self, attributes: Attributes) -> Attributes {
        match self.by_ino.get(&attributes.ino) {
            Some(draft) => Attributes {
                size: draft.size,
                allocated: draft.allocated.min(draft.size),
                ..attributes
            },
            None => attributes,
        }
    }

    /// The contents and slots that drafts may come to refer to.
    pub fn pins(&self, contents: &mut Vec<ContentId>, slots: &mut impl Extend<Range<u64>>) {
        for draft in self.by_ino.values() {
            contents.extend([Some(draft.base), draft.content].into_iter().flatten());
            slots.extend(draft.resolved.layout.slots());
            slots.extend(
                draft
                    .patch
                    .within(0..draft.size)
                    .filter_map(|run| run.slots()),
            );
        }
    }

    pub fn take_aligner(&mut self, ino: Ino, base: ContentId) -> Aligner {
        let kept = self
            .aligners
            .iter()
            .position(|(key, _)| *key == (ino, base));
        kept.and_then(|at| self.aligners.remove(at))
            .map_or_else(|| Aligner::new(Effort::Quick), |(_, aligner)| aligner)
    }

    pub fn keep_aligner(&mut self, ino: Ino, base: ContentId, aligner: Aligner) {
        self.aligners.truncate(KEPT_ALIGNERS - 1);
        self.aligners.push_front(((ino, base), aligner));
    }

    pub fn remove(&mut self, ino: Ino) {
        self.aligners.retain(|((other, _), _)| *other != ino);
        self.dirty_bytes -= self
            .by_ino
            .remove(&ino)
            .map_or(0, |draft| draft.dirty.bytes());
    }
}
