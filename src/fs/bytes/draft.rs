//! A file in the middle of a save: an edit of its previous version, and the bytes not yet worked into it.
//!
//! A file has a draft exactly while its inode has no `since`. While a draft is draining, only the
//! thread that drains it changes its patch or removes it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::contents::Resolved;
use super::handles::{Author, Authors, Opening};
use crate::catalog::{Body, ContentId, Ino, Inode, Stamp, Time, Trail, Version};
use crate::fs::error::refuse;
use crate::fs::state::State;
use crate::fs::{Attributes, Handle, Result};
use crate::history::{Aligner, Dirty, Effort, Patch, Run};

/// An aligner of a large file takes up to 24 MiB.
const KEPT_ALIGNERS: usize = 3;
/// Dirty bytes at which partly written stripes are drained too.
pub(super) const DIRTY_BYTES: u64 = 24 << 20;
/// About what the end of a save adds to the journal, besides its runs.
const SAVE_BYTES: u64 = 256;

pub(super) struct Draft {
    pub base: ContentId,
    pub resolved: Arc<Resolved>,
    pub patch: Patch,
    pub size: u64,
    pub dirty: Dirty,
    /// Older than `dirty`, and being aligned without the lock.
    pub draining: Option<Arc<Dirty>>,
    /// The row that records this draft, which each commit overwrites.
    pub content: Option<ContentId>,
    pub is_recorded: bool,
    /// Whether the catalog says that a crash would interrupt this save.
    pub is_marked: bool,
    pub authors: Authors,
    /// When the save ended. The draft then takes no more changes, and is due to become a version.
    pub ended: Option<Stamp>,
    /// No byte from here on was written in this save.
    pub unsaved_end: u64,
    /// The time that the last change gave the inode, unless its times were set since.
    pub stamped: Option<Time>,
    /// Whether the file was emptied, and is being written out again.
    pub is_rewrite: bool,
    /// Whether any byte is known to differ from the base.
    pub differs: bool,
    /// Whether it is a new file that nothing was done to.
    pub is_blank: bool,
    /// The size less the holes. Zeros count even if draining finds a hole in the base for them.
    pub allocated: u64,
    pub began: Duration,
}

impl Draft {
    /// The slots of `range`, without the dirty bytes.
    pub fn runs(&self, range: Range<u64>) -> Vec<Run> {
        self.walk(range).collect()
    }

    pub fn walk(&self, range: Range<u64>) -> impl Iterator<Item = Run> {
        self.patch
            .within(range)
            .flat_map(|run| self.resolved.layout.expand(run))
    }

    /// How many bytes of `range` are not in a hole.
    pub fn allocated_within(&self, range: Range<u64>) -> u64 {
        let range = range.start.min(self.size)..range.end.min(self.size);
        if range.is_empty() || self.allocated == self.size {
            return range.end - range.start;
        }
        let layers = self.draining.as_deref().into_iter().chain([&self.dirty]);
        let dirty = layers.flat_map(|layer| layer.within(range.clone()));
        let mut spans: Vec<_> = dirty
            .map(|(at, bytes)| (at, at + bytes.len() as u64))
            .collect();
        spans.extend(self.walk(range.clone()).map(|run| (run.offset, run.end())));
        spans.sort_unstable();
        let (mut total, mut reached) = (0, 0);
        for (start, end) in spans {
            total += end.saturating_sub(start.max(reached));
            reached = reached.max(end);
        }
        total
    }

    /// Makes a hole in a drained draft.
    pub fn clear(&mut self, range: Range<u64>) {
        self.allocated = self
            .allocated
            .saturating_sub(self.allocated_within(range.clone()));
        self.patch.clear(range);
    }

    pub fn is_due(&self) -> bool {
        self.ended.is_some()
    }

    pub fn is_drained(&self) -> bool {
        self.dirty.is_empty() && self.draining.is_none()
    }

    pub fn has_base(&self) -> bool {
        self.resolved.layout.size() > 0
    }
}

#[derive(Default)]
pub struct Drafts {
    pub(super) by_ino: BTreeMap<Ino, Draft>,
    /// In all drafts, draining ones included.
    pub dirty_bytes: u64,
    /// The most that the changes since the last commit add to the rows of all drafts.
    pub unrecorded_bytes: u64,
    aligners: VecDeque<((Ino, ContentId), Aligner)>,
}

impl Drafts {
    pub fn is_empty(&self) -> bool {
        self.by_ino.is_empty()
    }

    pub fn inos(&self) -> Vec<Ino> {
        self.by_ino.keys().copied().collect()
    }

    pub(super) fn first(&self, wanted: impl Fn(&Draft) -> bool) -> Option<Ino> {
        self.by_ino
            .iter()
            .find(|(_, draft)| wanted(draft))
            .map(|(ino, _)| *ino)
    }

    pub fn first_unsettled(&self) -> Option<Ino> {
        self.first(|draft| draft.is_due() || !draft.is_drained())
    }

    pub fn is_blank(&self, ino: Ino) -> bool {
        self.by_ino.get(&ino).is_some_and(|draft| draft.is_blank)
    }

    /// The most that drafts will add to the journal, until they have all become versions.
    pub fn owed_rows(&self) -> u64 {
        self.unrecorded_bytes + self.by_ino.len() as u64 * SAVE_BYTES
    }

    pub(super) fn has_backlog(&self, ino: Ino) -> bool {
        let draft = self.by_ino.get(&ino);
        self.dirty_bytes > DIRTY_BYTES || draft.is_some_and(|draft| draft.dirty.has_full_stripe())
    }

    pub(super) fn write(&mut self, ino: Ino, offset: u64, bytes: &[u8]) {
        let draft = self.by_ino.get_mut(&ino).expect("a write begins a draft");
        let (before, end) = (draft.dirty.bytes(), offset + bytes.len() as u64);
        draft.allocated += bytes.len() as u64 - draft.allocated_within(offset..end);
        draft.dirty.write(offset, bytes);
        draft.size = draft.size.max(end);
        self.dirty_bytes += draft.dirty.bytes() - before;
    }

    /// The file has bytes up to `end` that are in no version.
    pub(super) fn note_bytes(&mut self, ino: Ino, end: u64) {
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

    pub(super) fn take_aligner(&mut self, ino: Ino, base: ContentId) -> Aligner {
        let kept = self
            .aligners
            .iter()
            .position(|(key, _)| *key == (ino, base));
        kept.and_then(|at| self.aligners.remove(at))
            .map_or_else(|| Aligner::new(Effort::Quick), |(_, aligner)| aligner)
    }

    pub(super) fn keep_aligner(&mut self, ino: Ino, base: ContentId, aligner: Aligner) {
        self.aligners.truncate(KEPT_ALIGNERS - 1);
        self.aligners.push_front(((ino, base), aligner));
    }

    pub(super) fn remove(&mut self, ino: Ino) {
        self.aligners.retain(|((other, _), _)| *other != ino);
        self.dirty_bytes -= self
            .by_ino
            .remove(&ino)
            .map_or(0, |draft| draft.dirty.bytes());
    }
}

impl State {
    /// Begins the first save of a new file. It is complete at once unless the file is opened to write.
    pub(in crate::fs) fn start_first_draft(
        &mut self,
        ino: Ino,
        inode: &Inode,
        opening: Option<Opening>,
    ) -> Result<Option<Handle>> {
        let mut draft = self.new_draft(ino, inode)?;
        let handle = opening.map(|opening| self.handles.add(ino, opening));
        match handle.filter(|handle| handle.writes()) {
            Some(handle) => draft.authors.add(Author::Handle(handle)),
            None => draft.ended = Some(self.timeline.stamp()),
        }
        self.drafts.by_ino.insert(ino, draft);
        Ok(handle)
    }

    /// Begins a save. An empty file is aligned with what was last saved at its path.
    pub(super) fn new_draft(&mut self, ino: Ino, inode: &Inode) -> Result<Draft> {
        let Body::File {
            content,
            size,
            allocated,
        } = inode.body
        else {
            return refuse(if inode.access.is_directory() {
                libc::EISDIR
            } else {
                libc::EINVAL
            });
        };
        let base = if size > 0 {
            content
        } else {
            self.predecessor(inode)?
        };
        let resolved = self.resolve(base)?;
        if inode.since.is_some() {
            self.update_inode(ino, |inode| {
                inode.since = None;
                Ok(())
            })?;
        }
        Ok(Draft {
            base,
            resolved,
            patch: Patch::identity(size),
            size,
            dirty: Dirty::default(),
            draining: None,
            content: None,
            is_recorded: false,
            is_marked: false,
            authors: Authors::default(),
            ended: None,
            unsaved_end: 0,
            stamped: Some(inode.mtime).filter(|_| inode.since.is_none()),
            is_rewrite: size == 0,
            differs: false,
            is_blank: inode.since.is_none(),
            allocated,
            began: self.timeline.elapsed(),
        })
    }

    /// A new file that is renamed in the middle of its save goes on from what its new path last had.
    pub(in crate::fs) fn rebase_draft(&mut self, ino: Ino) -> Result<()> {
        if self
            .drafts
            .by_ino
            .get(&ino)
            .is_some_and(|draft| !draft.has_base())
        {
            let base = self.predecessor(&self.inode(ino)?)?;
            let resolved = self.resolve(base)?;
            self.drafts
                .by_ino
                .entry(ino)
                .and_modify(|draft| (draft.base, draft.resolved) = (base, resolved));
        }
        Ok(())
    }

    fn predecessor(&self, inode: &Inode) -> Result<ContentId> {
        let Some(path) = &inode.path else {
            return Ok(ContentId(0));
        };
        let Some(trail) = self.catalog.get::<Trail>(&self.trail_key(path)?)? else {
            return Ok(ContentId(0));
        };
        // Some programs empty a file in one save and fill it in the next.
        for number in (1..=trail.last_number).rev().take(2) {
            if let Some(version) = self
                .catalog
                .get::<Version>(&(trail.id, number))?
                .filter(|version| version.size > 0)
            {
                return Ok(version.content);
            }
        }
        Ok(ContentId(0))
    }
}
