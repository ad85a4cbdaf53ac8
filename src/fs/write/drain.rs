//! Works dirty bytes into a write buffer's patch: what the base already has is referred to, the rest is staged.
//!
//! Each job is taken from [`Files`], which marks the write buffer as draining, is done without the lock, and
//! is handed back.

use std::sync::Arc;

use super::buffer::{SMALL, WriteBuffer};
use super::files::Files;
use super::reader::{FileReader, Stored};
use crate::catalog::{ContentId, Ino};
use crate::content::{Aligner, Base, Dirty, Patch, Piece};
use crate::fs::error::Result;
use crate::fs::namespace::Resolved;

/// With more small pieces than this, an overwrite does not wait for the old bytes.
const SCATTERED: usize = 64;

const WINDOWS_AT_ONCE: usize = 4;

/// Dirty bytes that have to be looked for in the base.
pub(super) struct Alignment {
    pieces: Arc<Dirty>,
    base: (ContentId, Arc<Resolved>),
    aligner: Aligner,
    is_rewrite: bool,
    differs: bool,
    plans: Vec<Vec<Piece>>,
}

impl Alignment {
    pub fn run(&mut self, reader: &FileReader) {
        let base = Stored::new(reader, self.base.1.clone());
        let is_scattered = self.pieces.pieces().len() > SCATTERED;
        for (offset, bytes) in self.pieces.pieces() {
            let (from, length) = (offset, bytes.len() as u64);
            let is_taken_as_new = !self.is_rewrite
                && bytes.len() < SMALL
                && (offset >= base.size() || (is_scattered && self.differs));
            let plan = match is_taken_as_new {
                true => vec![Piece::New { length }],
                false => self.aligner.align(&base, offset, bytes),
            };
            self.differs |= plan != [Piece::Old { from, length }];
            self.plans.push(plan);
        }
    }
}

impl Files {
    /// Takes every dirty byte, or only some full windows. Without a base it finishes at once.
    pub(super) fn begin_drain(&mut self, ino: Ino, everything: bool) -> Result<Option<Alignment>> {
        self.ns.require_whole()?;
        if !everything {
            self.buffers.note_streaming(ino);
        }
        let Some(buffer) = self.buffers.get_mut(ino).filter(|it| !it.dirty.is_empty()) else {
            return Ok(None);
        };
        let pieces = match everything {
            true => std::mem::take(&mut buffer.dirty),
            false => buffer.dirty.take_full_windows(WINDOWS_AT_ONCE),
        };
        if !buffer.has_base() {
            self.work_in(ino, pieces, Vec::new());
            return Ok(None);
        }
        let base = buffer.base;
        Ok(Some(Alignment {
            pieces: buffer.draining.insert(Arc::new(pieces)).clone(),
            base: (base, buffer.resolved.clone()),
            is_rewrite: buffer.is_rewrite,
            differs: buffer.differs,
            plans: Vec::new(),
            aligner: self.buffers.take_aligner(ino, base),
        }))
    }

    pub(super) fn finish_drain(&mut self, ino: Ino, job: Alignment) {
        self.buffers.keep_aligner(ino, job.base.0, job.aligner);
        self.stop_draining(ino).differs = job.differs;
        let pieces = Arc::into_inner(job.pieces);
        let pieces = pieces.expect("readers copy from a draining write buffer only under the lock");
        self.work_in(ino, pieces, job.plans);
    }

    pub(super) fn stop_draining(&mut self, ino: Ino) -> &mut WriteBuffer {
        let buffer = self
            .buffers
            .get_mut(ino)
            .expect("a draining write buffer is not removed");
        buffer.draining = None;
        buffer
    }

    /// The layouts of an ended save and of its base, if they could hold the same bytes after all: the
    /// aligner never saw those that were copied in, or written before the file was renamed.
    pub(super) fn begin_comparison(&mut self, ino: Ino) -> Option<([Arc<Resolved>; 2], u64)> {
        let buffer = self
            .buffers
            .get_mut(ino)
            .filter(|it| it.is_due() && it.has_base())?;
        let base = buffer.resolved.clone();
        if buffer.differs || buffer.size != base.layout.size() {
            return None;
        }
        let own = Resolved::new(buffer.patch.to_layout(buffer.size).over(&base.layout), 0, 0);
        // A hole that was punched in zeros is to stay a hole.
        if own.layout == base.layout || own.allocated != base.allocated {
            return None;
        }
        buffer.draining = Some(Arc::default());
        Some(([own, base], self.markings))
    }

    pub(super) fn finish_comparison(&mut self, ino: Ino, are_same: bool) {
        let buffer = self.stop_draining(ino);
        if are_same {
            (buffer.patch, buffer.is_recorded) = (Patch::identity(buffer.size), false);
        }
    }
}
