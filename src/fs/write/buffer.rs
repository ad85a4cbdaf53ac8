//! A file in the middle of a save: an edit of its previous version, and the bytes not yet worked into it.
//!
//! A file has a write buffer exactly while its inode has no `since`. While a write buffer is draining, only the
//! thread that drains it changes its patch or removes it.

use std::ops::Range;
use std::sync::Arc;

use nix::libc;

use super::handles::Authors;
use super::staged::Staged;
use crate::catalog::{Body, ContentId, Ino, Inode, LogicalTime, Time};
use crate::content::{Dirty, Patch, Piece, Run, Source, WINDOW};
use crate::fs::error::{Result, refuse};
use crate::fs::namespace::{Namespace, Resolved};

/// New bytes in shorter pieces are gathered into one extent.
pub const SMALL: usize = 64 << 10;

pub struct WriteBuffer {
    pub base: ContentId,
    pub resolved: Arc<Resolved>,
    pub patch: Patch,
    pub size: u64,
    pub dirty: Dirty,
    /// Older than `dirty`, and being aligned without the lock.
    pub draining: Option<Arc<Dirty>>,
    /// The row that records this write buffer, which each commit overwrites.
    pub content: Option<ContentId>,
    pub is_recorded: bool,
    /// Whether the catalog says that a crash would interrupt this save.
    pub is_marked: bool,
    pub authors: Authors,
    /// When the save ended. The write buffer then takes no more changes, and is due to become a version.
    pub ended: Option<LogicalTime>,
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
    pub began: LogicalTime,
    /// The bytes that were written since the last commit.
    pub recent_bytes: u64,
}

impl WriteBuffer {
    /// Begins a save. An empty file is aligned with what was last saved at its path.
    pub fn begin(ns: &mut Namespace, ino: Ino, inode: &Inode) -> Result<WriteBuffer> {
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
            ns.predecessor(inode)?
        };
        let resolved = ns.resolve(base)?;
        if inode.since.is_some() {
            ns.update_inode(ino, |inode| {
                inode.since = None;
                Ok(())
            })?;
        }
        Ok(WriteBuffer {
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
            began: ns.stamp(),
            recent_bytes: 0,
        })
    }

    /// A new file that is renamed in the middle of its save goes on from what its new path last had.
    pub fn rebase(&mut self, ns: &mut Namespace, ino: Ino) -> Result<()> {
        if !self.has_base() {
            let base = ns.predecessor(&ns.inode(ino)?)?;
            (self.base, self.resolved) = (base, ns.resolve(base)?);
        }
        Ok(())
    }

    /// Puts dirty bytes in the patch: what their plans found in the base is referred to, and the rest is
    /// staged. A piece without a plan is all new.
    pub fn work_in(
        &mut self,
        ns: &mut Namespace,
        staged: &mut Staged,
        pieces: Dirty,
        plans: Vec<Vec<Piece>>,
    ) {
        let (mut runs, mut gathered, mut plans) = (Vec::new(), Vec::new(), plans.into_iter());
        let is_alone = pieces.pieces().len() == 1;
        for (offset, mut bytes) in pieces.into_pieces() {
            let length = bytes.len() as u64;
            let plan = plans.next().unwrap_or_else(|| vec![Piece::New { length }]);
            let is_own_extent =
                (is_alone || bytes.len() >= SMALL) && plan == [Piece::New { length }];
            if is_own_extent || gathered.len() as u64 + length > WINDOW {
                staged.add(ns, std::mem::take(&mut gathered));
            }
            if is_own_extent {
                bytes.shrink_to_fit();
                runs.push(Run {
                    offset,
                    length,
                    source: Source::Slots(staged.add(ns, bytes)),
                });
                continue;
            }
            let mut at = 0;
            for piece in plan {
                let (length, source) = match piece {
                    Piece::Old { from, length } => (length, Source::Base(from)),
                    Piece::New { length } => {
                        let slot = ns.counters().next_slot + gathered.len() as u64;
                        gathered.extend_from_slice(&bytes[at as usize..(at + length) as usize]);
                        (length, Source::Slots(slot))
                    }
                };
                runs.push(Run {
                    offset: offset + at,
                    length,
                    source,
                });
                at += length;
            }
            assert_eq!(at, length, "the aligner's pieces must cover the new bytes");
        }
        staged.add(ns, gathered);

        runs.into_iter().for_each(|run| self.patch.set(run));
        self.is_recorded = false;
    }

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

    /// Makes a hole in a drained write buffer.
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
