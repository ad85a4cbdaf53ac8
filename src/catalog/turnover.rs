//! What has changed in the database since compaction last looked, so that it need look at nothing else.
//!
//! It is kept in memory and bounded. After a mount, a rebuild or very many changes there is none, and
//! compaction goes through all rows.

use std::collections::BTreeSet;

use super::row::{key_of, parsed};
use super::rows::*;
use crate::content::{Extent, Ranges};
use crate::store::SegmentId;

/// With more items than this, going through all rows is about as quick.
const MAX_ITEMS: usize = 1 << 17;

#[derive(Clone, Debug, Default)]
pub struct Turnover {
    /// New, or named by a row that has changed.
    pub contents: BTreeSet<ContentId>,
    /// New, or named by a layout that has changed.
    pub slots: Ranges,
    /// The first slots of the changed extents that could have an equal.
    pub extents: BTreeSet<u64>,
    /// Those that have gained or lost an extent.
    pub segments: BTreeSet<SegmentId>,
    pub histories: BTreeSet<HistoryId>,
    /// Those whose present, past or past names have changed.
    pub inodes: BTreeSet<Ino>,
}

impl Turnover {
    pub fn absorb(&mut self, mut other: Turnover) {
        self.contents.append(&mut other.contents);
        self.slots.extend(other.slots.iter());
        self.extents.append(&mut other.extents);
        self.segments.append(&mut other.segments);
        self.histories.append(&mut other.histories);
        self.inodes.append(&mut other.inodes);
    }

    /// Notes a changed row, and returns whether this is still a true and short account. `first_new` is a
    /// slot before which all were packed already.
    pub(super) fn note(
        &mut self,
        key: &[u8],
        [old, new]: [Option<&[u8]>; 2],
        first_new: u64,
    ) -> bool {
        for value in [old, new].into_iter().flatten() {
            if let Some((ino, inode)) = parsed::<Inode>(key, value) {
                self.note_inode(ino, &inode);
            } else if let Some(((ino, _), past)) = parsed::<PastInode>(key, value) {
                self.note_inode(ino, &past.inode);
            } else if let Some((((directory, _), _), entry)) = parsed::<PastEntry>(key, value) {
                self.inodes.insert(entry.ino);
                self.inodes.insert(directory);
            } else if let Some((_, history)) = parsed::<PathHistory>(key, value) {
                self.histories.insert(history.id);
            } else if let Some(((history, _), version)) = parsed::<Version>(key, value) {
                self.histories.insert(history);
                self.contents.insert(version.content);
            } else if let Some((id, content)) = parsed::<Content>(key, value) {
                self.contents.insert(id);
                self.slots.extend(content.layout.slots());
            } else if let Some((first, extent)) = parsed::<Extent>(key, value) {
                self.extents.extend(extent.fingerprint().map(|_| first));
                self.segments.insert(extent.at.segment);
                self.slots
                    .insert(first.max(first_new)..first + u64::from(extent.length));
            }
        }
        let items = [
            self.contents.len(),
            self.slots.len(),
            self.extents.len(),
            self.histories.len(),
            self.inodes.len(),
        ];
        // A snapshot may have held anything.
        let has_unpinned = new.is_none() && key_of::<Snapshot>(key).is_some();
        !has_unpinned && items.iter().sum::<usize>() <= MAX_ITEMS
    }

    fn note_inode(&mut self, ino: Ino, inode: &Inode) {
        self.inodes.insert(ino);
        if let Body::File { content, .. } = inode.body {
            self.contents.insert(content);
        }
    }
}
