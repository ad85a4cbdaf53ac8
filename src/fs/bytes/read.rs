//! Reading. The places of the bytes are found under the lock, and the bytes are fetched without it.
//!
//! Compaction may move them in between. The store then says that they are gone, and the read starts again.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::contents::Resolved;
use crate::catalog::{Body, ContentId, Ino};
use crate::fs::error::refuse;
use crate::fs::state::State;
use crate::fs::{Error, Fs, Guard, Operation, Result, is_history};
use crate::history::{Fetch, Origin, Run, STRIPE};
use crate::store::{self, Patience};

const ATTEMPTS: usize = 4;
/// How far ahead of a sequential reader the nodes are asked to be.
const READ_AHEAD: u64 = 16 << 20;
/// The kernel asks for this much at once only when it is reading ahead itself.
const SEQUENTIAL: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

pub(in crate::fs) struct Plan {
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

impl State {
    fn content_of(&self, ino: Ino) -> Result<(ContentId, u64)> {
        if is_history(ino) {
            return self
                .handles
                .get(ino)
                .and_then(|open| open.past)
                .ok_or(Error::Posix(libc::EBADF));
        }
        match self.inode(ino)?.body {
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
        if let Some(draft) = self.drafts.by_ino.get(&ino) {
            return Ok((within(draft.size), draft.runs(within(draft.size))));
        }
        let (content, size) = self.content_of(ino)?;
        Ok((
            within(size),
            self.resolve(content)?.layout.within(within(size)).collect(),
        ))
    }

    fn plan_runs(&self, runs: Vec<Run>, offset: u64, length: usize) -> Result<Plan> {
        let has_holes = runs.iter().map(|run| run.length).sum::<u64>() < length as u64;
        Ok(Plan {
            length,
            has_holes,
            fetches: self.plan(runs, offset)?,
        })
    }

    fn plan_read(&mut self, ino: Ino, offset: u64, length: u64) -> Result<Plan> {
        let (range, runs) = self.locate(ino, offset, length)?;
        let mut plan = self.plan_runs(runs, offset, (range.end - range.start) as usize)?;
        if let Some(draft) = self.drafts.by_ino.get(&ino) {
            for dirty in draft.draining.as_deref().into_iter().chain([&draft.dirty]) {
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
        let open = self.handles.get_mut(ino)?;
        let is_sequential =
            open.read_to.abs_diff(read.start) <= 2 * STRIPE && read.end - read.start >= SEQUENTIAL;
        open.read_to = read.end;
        let window = READ_AHEAD.min(4 * read.end);
        if !(read.start..=read.end + READ_AHEAD).contains(&open.prefetched_to) {
            open.prefetched_to = read.start;
        }
        if !is_sequential || open.prefetched_to > read.end + window * 3 / 4 {
            return None;
        }
        let start = std::mem::replace(&mut open.prefetched_to, read.end + window);
        let (_, runs) = self.locate(ino, start, read.end + window - start).ok()?;
        self.plan(runs, start).ok()
    }
}

impl Operation<'_> {
    pub(in crate::fs) fn plan_read(&mut self, ino: Ino, offset: u64, length: u64) -> Result<Plan> {
        self.note_activity();
        let offset = offset.min(super::MAX_FILE_SIZE);
        if let Some(ahead) = self.state.plan_ahead(ino, offset..offset + length) {
            self.gauges.prefetch(&ahead);
        }
        self.state.plan_read(ino, offset, length)
    }

    /// Looks at the runs of a file from `offset` on, and at its size.
    fn with_runs<T>(
        &mut self,
        ino: Ino,
        offset: u64,
        look: impl FnOnce(&mut dyn Iterator<Item = Run>, u64) -> T,
    ) -> Result<T> {
        if let Some(draft) = self.state.drafts.by_ino.get(&ino) {
            let size = draft.size;
            return Ok(look(&mut draft.walk(offset.min(size)..size), size));
        }
        let (content, size) = self.state.content_of(ino)?;
        let resolved = self.state.resolve(content)?;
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

    /// Whether the file has a handle through which a shared mapping could be changing it.
    pub fn is_mappable(&self, ino: Ino) -> bool {
        self.state.handles.is_mappable(ino)
    }

    pub fn mappable_files(&self) -> Vec<Ino> {
        self.state.handles.mappable().collect()
    }
}

impl Fs {
    /// Returns the count, which is short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        let length = out.len() as u64;
        self.fetch(out, || self.run(|call| call.plan_read(ino, offset, length)))
    }

    pub(in crate::fs) fn read_runs(
        &self,
        runs: Vec<Run>,
        offset: u64,
        out: &mut [u8],
    ) -> Result<()> {
        let length = out.len();
        let plan = || self.state.lock().plan_runs(runs.clone(), offset, length);
        self.fetch(out, plan).map(drop)
    }

    fn fetch(&self, out: &mut [u8], plan: impl Fn() -> Result<Plan>) -> Result<usize> {
        let read =
            |fetches: &[Fetch], out: &mut [u8]| self.reader.read(fetches, out, Patience::Full);
        for _ in 0..ATTEMPTS {
            match plan()?.carry_out(out, read) {
                Err(store::Error::Gone) => {}
                outcome => return Ok(outcome?),
            }
        }
        Err(Error::dangling("a segment that a link refers to"))
    }

    /// Compares two contents of one size, without the lock. What cannot be read counts as different.
    pub(in crate::fs) fn same_bytes(
        &self,
        state: &mut Guard,
        [a, b]: [ContentId; 2],
    ) -> Result<bool> {
        let layouts = [state.resolve(a)?, state.resolve(b)?];
        Ok(self.hold_same_bytes(state, layouts))
    }

    pub(super) fn hold_same_bytes(&self, state: &mut Guard, layouts: [Arc<Resolved>; 2]) -> bool {
        let (size, markings) = (layouts[0].layout.size(), state.markings);
        let same = MutexGuard::unlocked(state, || {
            let mut offset = 0;
            while let Some(start) = layouts
                .iter()
                .filter_map(|resolved| resolved.layout.next_data(offset))
                .min()
            {
                offset = size.min(start + STRIPE);
                let runs = layouts
                    .each_ref()
                    .map(|resolved| resolved.layout.within(start..offset).collect::<Vec<_>>());
                if runs[0] == runs[1] {
                    continue;
                }
                let [first, second] = runs.map(|runs| {
                    let mut bytes = vec![0; (offset - start) as usize];
                    self.read_runs(runs, start, &mut bytes).ok().map(|()| bytes)
                });
                if first.is_none() || first != second {
                    return false;
                }
            }
            true
        });
        // Compaction may have blanked slots that the two layouts no longer name.
        same && state.markings == markings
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
