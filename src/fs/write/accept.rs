//! Accepts changes of a file's bytes.
//!
//! A change first makes sure of all that it needs: a store that takes it, room, memory, and the end
//! of the save before. After that it cannot fail, so a size never covers bytes that were refused.

use std::ops::Range;

use nix::libc;

use super::buffer::WriteBuffer;
use super::files::Files;
use super::handles::{Author, Handle};
use crate::catalog::Ino;
use crate::content::Run;
use crate::fs::error::{Error, Need, Result};
use crate::fs::signals::Worker;

pub const MAX_FILE_SIZE: u64 = 1 << 60;
/// The most that a run adds to the rows of a commit.
const RUN_BYTES: u64 = 32;
/// The rows of extents take less than one byte for this many of data.
const DATA_PER_ROW_BYTE: u64 = 1024;

/// What `fallocate` is to do to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    pub zero: bool,
    pub keep_size: bool,
}

fn end_of(offset: u64, length: u64) -> Result<u64> {
    offset
        .checked_add(length)
        .filter(|end| *end <= MAX_FILE_SIZE)
        .ok_or(Error::Posix(libc::EFBIG))
}

pub(super) fn rows_for(data: u64) -> u64 {
    RUN_BYTES + data / DATA_PER_ROW_BYTE
}

impl Files {
    pub fn write(&mut self, handle: Handle, offset: u64, bytes: &[u8]) -> Result<()> {
        let length = end_of(offset, bytes.len() as u64)? - offset;
        if length == 0 {
            return Ok(());
        }
        self.admit()?;
        let flags = self.handles.flags(handle.ino);
        match flags.is_append_only && offset >= self.live_attributes(handle.ino)?.size {
            true => flags.allow_adding()?,
            false => flags.allow_changing()?,
        }
        self.require_quota(handle.ino, (offset..offset + length, length), false)?;
        self.require_room(length, rows_for(length))?;
        self.accept(Author::Handle(handle), offset, bytes)?;
        self.buffers.note_bytes(handle.ino, offset + length);
        Ok(())
    }

    /// Takes pages that a program has already changed through a shared mapping. It may never learn
    /// of a refusal, so they may take a part of the reserve, and wait in memory for absent nodes.
    pub fn write_mapped(&mut self, handle: Handle, offset: u64, bytes: &[u8]) -> Result<()> {
        let ino = handle.ino;
        let size = self.live_attributes(ino)?.size;
        let bytes = &bytes[..size.saturating_sub(offset).min(bytes.len() as u64) as usize];
        let length = bytes.len() as u64;
        if length == 0 {
            return Ok(());
        }
        match self.admit() {
            Err(Error::ReadOnly) => {}
            outcome => outcome?,
        }
        self.handles.flags(ino).allow_changing()?;
        self.require_quota(ino, (offset..offset + length, length), true)?;
        let limit = self.gauges.capacity().loan();
        let overdraft = match self.require_room(length, rows_for(length)) {
            Ok(()) => 0,
            Err(_) if self.overdraft + length <= limit => self.overdraft + length,
            Err(need) => return Err(need),
        };
        self.accept(Author::Mapping(handle), offset, bytes)?;
        self.overdraft = overdraft;
        // The zeros that fill up a page were not written by anyone.
        if let Some(last) = bytes.iter().rposition(|byte| *byte != 0) {
            self.buffers.note_bytes(ino, offset + last as u64 + 1);
        }
        Ok(())
    }

    fn accept(&mut self, author: Author, offset: u64, bytes: &[u8]) -> Result<()> {
        self.signals.note_activity();
        self.require_memory_and_credit(author.ino(), bytes.len() as u64)?;
        self.settle_before(author)?;
        self.change_buffer(author)?;
        self.buffers.write(author.ino(), offset, bytes);
        self.buffers.owe_rows(rows_for(bytes.len() as u64));
        if self.buffers.has_backlog(author.ino()) {
            self.signals.wake(Worker::Pack);
        }
        Ok(())
    }

    /// Bulk writes wait first, so that someone who saves a note does not wait for a long copy.
    fn require_memory_and_credit(&mut self, ino: Ino, length: u64) -> Result<()> {
        let is_light = self.buffers.is_light(ino, length);
        let is_crowded =
            self.pauses > 0 || self.has_outrun_the_packer() || self.gauges.has_outrun_the_nodes();
        if is_crowded && !(is_light && self.buffers.take_pass()) {
            return Err(Need::Memory.into());
        }
        let capacity = self.gauges.capacity();
        let left_for_others = (capacity.headroom.credit / 2).min(capacity.free / 1024);
        let wanted = length + u64::from(!is_light) * left_for_others;
        match self.is_over_credit(wanted) && self.gauges.is_writable() {
            true => Err(Need::Credit(wanted).into()),
            false => Ok(()),
        }
    }

    /// Ends the save that a change by `author` does not belong to, if there is one.
    fn settle_before(&mut self, author: Author) -> Result<()> {
        if let Author::Handle(handle) = author
            && let Some(buffer) = self.buffers.get(handle.ino)
            && buffer.size > 0
            && buffer.authors.has_left_before(handle)
        {
            self.end_save(handle.ino);
        }
        self.settle(author.ino())
    }

    /// The file's write buffer, begun if need be, for a change that is made before the lock is let go.
    fn change_buffer(&mut self, author: Author) -> Result<&mut WriteBuffer> {
        let (ino, time) = (author.ino(), self.ns.time());
        let stamped = self.buffers.get(ino).map(|buffer| buffer.stamped);
        // The clock is coarse, so most writes of a stream change no row.
        if stamped != Some(Some(time)) {
            self.ns.atomically(|ns| {
                let begun = match stamped {
                    None => Some(WriteBuffer::begin(ns, ino, &ns.inode(ino)?)?),
                    Some(_) => None,
                };
                ns.update_inode(ino, |inode| {
                    (inode.mtime, inode.ctime) = (time, time);
                    Ok(())
                })?;
                begun
                    .into_iter()
                    .for_each(|it| self.buffers.insert(ino, it));
                Ok(())
            })?;
        }
        self.ns.note_change();
        let buffer = self.buffers.get_mut(ino).expect("it was just begun");
        (buffer.is_recorded, buffer.is_blank, buffer.stamped) = (false, false, Some(time));
        buffer.authors.add(author);
        Ok(buffer)
    }

    /// Bytes that are in no version yet get one before they are cut off.
    pub(super) fn resize(&mut self, author: Author, size: u64) -> Result<()> {
        let ino = author.ino();
        end_of(size, 0)?;
        self.settle_before(author)?;
        match self.buffers.get(ino) {
            Some(buffer) if size == buffer.size => return Ok(()),
            Some(buffer) if size < buffer.unsaved_end => {
                self.end_save(ino);
                self.settle(ino)?;
            }
            Some(buffer) if size < buffer.size => self.require_drained(ino)?,
            _ => {}
        }
        let buffer = self.change_buffer(author)?;
        if size < buffer.size {
            buffer.clear(size..buffer.size);
        }
        buffer.size = size;
        if size == 0 {
            (buffer.is_rewrite, buffer.differs) = (true, false);
        }
        if !self.handles.has_writer(ino) {
            self.end_save(ino);
        }
        Ok(())
    }

    /// Fails if the holes of the range would not fit now. It sets nothing aside for them.
    pub fn allocate(
        &mut self,
        handle: Handle,
        offset: u64,
        length: u64,
        how: Allocation,
    ) -> Result<()> {
        let (ino, end) = (handle.ino, end_of(offset, length)?);
        self.admit_growth()?;
        match how.zero {
            true => self.handles.flags(ino).allow_changing()?,
            false => self.handles.flags(ino).allow_adding()?,
        }
        if !how.zero {
            self.require_quota(ino, (offset..end, length), false)?;
            let unwritten = length - self.allocated_within(ino, offset..end)?;
            if unwritten > 0 {
                self.require_room(unwritten, 0)?;
            }
            if how.keep_size || end <= self.live_attributes(ino)?.size {
                return Ok(());
            }
        }
        // A program that punches holes in its own writes, as a disk image's does, is in one save.
        if how.zero
            && let Some(buffer) = self.buffers.get_mut(ino)
            && offset < buffer.unsaved_end
            && !buffer.authors.include(handle)
        {
            self.end_save(ino);
        }
        self.settle_before(Author::Handle(handle))?;
        self.require_drained(ino)?;
        let buffer = self.change_buffer(Author::Handle(handle))?;
        if how.zero {
            buffer.clear(offset..end);
        }
        if !how.keep_size {
            buffer.size = buffer.size.max(end);
        }
        Ok(())
    }

    pub(super) fn allocated_within(&mut self, ino: Ino, range: Range<u64>) -> Result<u64> {
        if let Some(buffer) = self.buffers.get(ino) {
            return Ok(buffer.allocated_within(range));
        }
        let (_, runs) = self.locate(ino, range.start, range.end - range.start)?;
        Ok(runs.iter().map(|run| run.length).sum())
    }

    /// Makes a range of one file refer to the slots of another, and returns how many bytes there were.
    pub fn copy_range(&mut self, from: (Ino, u64), to: (Handle, u64), length: u64) -> Result<u64> {
        let (author, ino) = (Author::Handle(to.0), to.0.ino);
        self.admit()?;
        self.handles.flags(ino).allow_changing()?;
        self.settle_before(author)?;
        self.require_drained(from.0)?;
        self.require_drained(ino)?;
        let (range, runs) = self.locate(from.0, from.1, length)?;
        let (length, rows) = (range.end - range.start, runs.len() as u64 * RUN_BYTES);
        let end = end_of(to.1, length)?;
        if length > 0 {
            let filled = runs.iter().map(|run| run.length).sum();
            self.require_quota(ino, (to.1..end, filled), false)?;
            self.require_room(0, rows)?;
            let buffer = self.change_buffer(author)?;
            buffer.clear(to.1..end);
            for run in runs {
                let offset = run.offset - from.1 + to.1;
                buffer.patch.set(Run { offset, ..run });
                buffer.allocated += run.length;
            }
            buffer.size = buffer.size.max(end);
            self.buffers.note_bytes(ino, end);
            self.buffers.owe_rows(rows);
        }
        Ok(length)
    }
}
