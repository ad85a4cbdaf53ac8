//! Gets from the kernel what programs have changed through shared mappings.
//!
//! These are the only bytes that can be written without the daemon knowing, and any handle that is
//! open to read and write may have some. Everything here waits for the kernel, which waits for
//! workers, so no worker may call it. Nor may a truncation, during which the kernel sends no page.

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use nix::libc;
use parking_lot::Mutex;

use super::flusher::Flusher;
use super::pending::Pending;
use crate::fs::{Error, Fs, Ino, MAX_FILE_SIZE, Result, Seek};

/// More holes than this are flushed in groups, with the data between them.
const MOST_RANGES: usize = 256;

#[derive(Default)]
pub struct Mappings {
    device: OnceLock<OwnedFd>,
    /// Started when it is first needed.
    flusher: Mutex<Option<Flusher>>,
    pending: Arc<Pending>,
    refusals: Arc<Refusals>,
}

/// The last cause for which pages were refused, until it has been reported.
#[derive(Default)]
pub(super) struct Refusals(Mutex<Option<(i32, String)>>);

impl Refusals {
    pub fn note(&self, error: &Error) {
        let cause = format!("bytes that were stored through a shared mapping are lost: {error}");
        if self
            .0
            .lock()
            .replace((error.errno(), cause.clone()))
            .is_none()
        {
            log::warn!("{cause}");
        }
    }
}

impl Mappings {
    /// Returns where the server is to note its pending requests and its refusals.
    pub(super) fn connect(&self, device: OwnedFd) -> (Arc<Pending>, Arc<Refusals>) {
        self.device.get_or_init(|| device);
        (self.pending.clone(), self.refusals.clone())
    }

    /// Flushes every file. It fails, once, if pages have been refused since it was last called.
    pub fn flush_all(&self, fs: &Fs) -> Result<()> {
        let files = fs.run(|call| Ok(call.mappable_files()))?;
        files.into_iter().try_for_each(|ino| self.flush(ino))?;
        let refusal = self.refusals.0.lock().take();
        refusal.map_or(Ok(()), |(errno, cause)| Err(Error::Refused(errno, cause)))
    }

    pub(super) fn flush(&self, ino: Ino) -> Result<()> {
        self.flush_range(ino, 0..MAX_FILE_SIZE)
    }

    fn flush_range(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        let device = self.device.get().expect("files are opened through it");
        let mut flusher = self.flusher.lock();
        let mut attempt = || {
            let mut running = flusher.take().map_or_else(|| Flusher::start(device), Ok)?;
            running
                .flush(ino, &range)
                .map(|()| *flusher = Some(running))
        };
        // Someone may have killed the process since it was last used.
        attempt().or_else(|_| attempt()).map_err(|error| {
            let cause =
                format!("cannot get the pages of a shared mapping from the kernel: {error}");
            Error::Refused(libc::EIO, cause)
        })?;
        drop(flusher);
        // Before Linux 6.16, the kernel does not wait for pages that it had sent already.
        self.pending.wait(ino);
        Ok(())
    }

    /// Makes the count of blocks include what mappings have put in holes.
    pub(super) fn flush_holes(&self, fs: &Fs, ino: Ino) -> Result<()> {
        let holes = fs.run(|call| call.holes(ino))?;
        for group in holes.chunks(holes.len().div_ceil(MOST_RANGES).max(1)) {
            self.flush_range(ino, group[0].start..group[group.len() - 1].end)?;
        }
        Ok(())
    }

    /// Reports a hole only after the kernel has been made to send what it has there.
    pub(super) fn seek(&self, fs: &Fs, ino: Ino, offset: u64, what: Seek) -> Result<Option<u64>> {
        let find = |from, what| fs.run(|call| call.seek(ino, from, what));
        let mut answer = find(offset, what)?;
        loop {
            let (start, end) = match (what, answer) {
                (Seek::Data, _) if answer != Some(offset) => (offset, answer),
                (Seek::Hole, Some(hole)) => (hole, find(hole, Seek::Data)?),
                _ => return Ok(answer),
            };
            let hole = start..end.unwrap_or(MAX_FILE_SIZE);
            if !hole.is_empty() {
                self.flush_range(ino, hole)?;
            }
            answer = find(offset, what)?;
            let was_filled = what == Seek::Hole && end.is_some() && answer >= end;
            if !was_filled {
                return Ok(answer);
            }
        }
    }
}
