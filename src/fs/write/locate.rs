//! Finds, under the lock, where a file's bytes and holes are. The bytes are fetched without it.

use std::ops::Range;
use std::sync::Arc;

use nix::libc;

use super::accept::MAX_FILE_SIZE;
use super::files::Files;
use crate::catalog::{Body, ContentId, Ino};
use crate::content::{Fetch, Origin, Run, WINDOW};
use crate::fs::error::{Error, Result, refuse};
use crate::fs::namespace::is_history;
use crate::store;

/// Each extent is looked up under the lock, so read-ahead stops at about this many.
const EXTENTS_AHEAD: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

pub struct Plan {
    length: usize,
    has_holes: bool,
    fetches: Vec<Fetch>,
}

impl Plan {
    pub fn carry_out(
        self,
        out: &mut [u8],
        read: impl FnOnce(&[Fetch], &mut [u8]) -> store::Result<()>,
    ) -> store::Result<usize> {
        if self.has_holes {
            out[..self.length].fill(0);
        }
        read(&self.fetches, out).map(|()| self.length)
    }
}

impl Files {
    fn content_of(&self, ino: Ino) -> Result<(ContentId, u64)> {
        if is_history(ino) {
            return self
                .handles
                .get(ino)
                .and_then(|open| open.past)
                .ok_or(Error::Posix(libc::EBADF));
        }
        match self.ns.inode(ino)?.body {
            Body::File { content, size, .. } => Ok((content, size)),
            Body::Directory { .. } => refuse(libc::EISDIR),
            _ => refuse(libc::EINVAL),
        }
    }

    /// As much of a range as the file has, and its slots, without dirty bytes.
    pub(super) fn locate(
        &mut self,
        ino: Ino,
        offset: u64,
        length: u64,
    ) -> Result<(Range<u64>, Vec<Run>)> {
        let within = |size: u64| offset..offset.saturating_add(length).min(size).max(offset);
        if let Some(buffer) = self.buffers.get(ino) {
            return Ok((within(buffer.size), buffer.runs(within(buffer.size))));
        }
        let (content, size) = self.content_of(ino)?;
        Ok((
            within(size),
            self.ns
                .resolve(content)?
                .layout
                .within(within(size))
                .collect(),
        ))
    }

    pub(super) fn plan_runs(&self, runs: Vec<Run>, offset: u64, length: usize) -> Result<Plan> {
        let has_holes = runs.iter().map(|run| run.length).sum::<u64>() < length as u64;
        Ok(Plan {
            length,
            has_holes,
            fetches: self.staged.locate(self.ns.catalog(), runs, offset)?,
        })
    }

    fn plan_range(&mut self, ino: Ino, offset: u64, length: u64) -> Result<Plan> {
        let (range, runs) = self.locate(ino, offset, length)?;
        let mut plan = self.plan_runs(runs, offset, (range.end - range.start) as usize)?;
        if let Some(buffer) = self.buffers.get(ino) {
            for dirty in buffer
                .draining
                .as_deref()
                .into_iter()
                .chain([&buffer.dirty])
            {
                plan.fetches
                    .extend(dirty.within(range.clone()).map(|(at, bytes)| Fetch {
                        origin: Origin::Memory(Arc::new(bytes.to_vec())),
                        from: 0,
                        to: (at - offset) as usize,
                        length: bytes.len(),
                    }));
            }
        }
        Ok(plan)
    }

    /// What a reader that goes on from here will want, if it looks as if it will.
    fn plan_ahead(&mut self, ino: Ino, read: Range<u64>) -> Option<Vec<Fetch>> {
        let is_due = self.handles.get_mut(ino)?.read_ahead.note_read(read);
        let limit = is_due.then(|| self.gauges.read_ahead_bytes(self.handles.streams()))?;
        let (mut left, mut fetches) = (self.handles.get(ino)?.read_ahead.wanted(limit), Vec::new());
        while !left.is_empty() && fetches.len() < EXTENTS_AHEAD {
            let (start, length) = (left.start, WINDOW - left.start % WINDOW);
            let (_, runs) = self.locate(ino, start, length).ok()?;
            fetches.extend(self.staged.locate(self.ns.catalog(), runs, start).ok()?);
            left.start += length;
        }
        self.handles.get_mut(ino)?.read_ahead.advance(left.start);
        Some(fetches)
    }

    pub(in crate::fs) fn plan_read(&mut self, ino: Ino, offset: u64, length: u64) -> Result<Plan> {
        self.signals.note_activity();
        let offset = offset.min(MAX_FILE_SIZE);
        if let Some(ahead) = self.plan_ahead(ino, offset..offset + length) {
            self.gauges.prefetch(&ahead);
        }
        self.plan_range(ino, offset, length)
    }

    /// Looks at the runs of a file from `offset` on, and at its size.
    fn with_runs<T>(
        &mut self,
        ino: Ino,
        offset: u64,
        look: impl FnOnce(&mut dyn Iterator<Item = Run>, u64) -> T,
    ) -> Result<T> {
        if let Some(buffer) = self.buffers.get(ino) {
            let size = buffer.size;
            return Ok(look(&mut buffer.walk(offset.min(size)..size), size));
        }
        let (content, size) = self.content_of(ino)?;
        let resolved = self.ns.resolve(content)?;
        Ok(look(
            &mut resolved.layout.within(offset.min(size)..size),
            size,
        ))
    }

    /// `None` if there is none from `offset` on. What a shared mapping has not passed on yet is not seen.
    pub fn seek(&mut self, ino: Ino, offset: u64, what: Seek) -> Result<Option<u64>> {
        self.require_drained(ino)?;
        self.with_runs(ino, offset, |runs, size| what.among(runs, offset, size))
    }

    /// Ranges that cover all the file's holes, in order. They may cover more.
    pub fn holes(&mut self, ino: Ino) -> Result<Vec<Range<u64>>> {
        self.with_runs(ino, 0, |runs, size| {
            let mut end = 0;
            let spans = runs.map(|run| run.offset..run.end()).chain([Range {
                start: size,
                end: size,
            }]);
            let gaps = spans.map(|span| std::mem::replace(&mut end, span.end)..span.start);
            gaps.filter(|gap| !gap.is_empty()).collect()
        })
    }
}

impl Seek {
    /// `runs` are those from `offset` on.
    fn among(self, mut runs: impl Iterator<Item = Run>, offset: u64, size: u64) -> Option<u64> {
        match self {
            _ if offset >= size => None,
            Seek::Data => runs.next().map(|run| run.offset),
            Seek::Hole => {
                let mut end = offset;
                while let Some(run) = runs.next().filter(|run| run.offset == end) {
                    end = run.end();
                }
                Some(end)
            }
        }
    }
}
