//! Gets from the kernel what programs have changed through shared mappings.
//!
//! These are the only bytes that can be written without the daemon knowing, and any handle that is
//! open to read and write may have some. Everything here waits for the kernel, which waits for
//! workers, so no worker may call it. Nor may a truncation, during which the kernel sends no page.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};

use nix::libc;
use parking_lot::Mutex;

use super::flusher::Flusher;
use super::pending::Pending;
use crate::fs::{Error, Fs, Ino, MAX_FILE_SIZE, Result, Seek};
use crate::node::printable;

/// More holes than this are flushed in groups, with the data between them.
const MOST_RANGES: usize = 256;
const MOST_IDLE_FLUSHERS: usize = 4;
const MOST_NAMED_FILES: usize = 20;

#[derive(Default)]
pub struct Mappings {
    device: OnceLock<OwnedFd>,
    /// Each flush has a process to itself, since one may wait for a node that the others do not need.
    idle_flushers: Mutex<Vec<Flusher>>,
    pending: Arc<Pending>,
    refusals: Arc<Refusals>,
}

/// Pages that were refused. Each user is told once, so that nobody takes the news from another.
#[derive(Default)]
pub(super) struct Refusals(Mutex<Refused>);

#[derive(Default)]
struct Refused {
    last_cause: Option<(i32, String)>,
    told: HashSet<u32>,
    /// The files, until root or the user who mounted has been told.
    files: BTreeSet<Ino>,
}

impl Refusals {
    pub fn note(&self, ino: Ino, error: &Error) {
        let cause = format!("bytes that were stored through a shared mapping are lost: {error}");
        let mut refused = self.0.lock();
        if refused.files.insert(ino) {
            log::warn!("inode {}: {cause}", ino.0);
        }
        (refused.last_cause, refused.told) = (Some((error.errno(), cause)), HashSet::new());
    }

    /// The errno and the cause, with the files if the user may know of them all.
    fn news_for(&self, uid: u32) -> Option<((i32, String), BTreeSet<Ino>)> {
        let is_operator = uid == 0 || uid == nix::unistd::getuid().as_raw();
        let refused = &mut *self.0.lock();
        let cause = refused.last_cause.clone()?;
        match is_operator {
            true => (refused.told.insert(0)).then(|| (cause, std::mem::take(&mut refused.files))),
            false => refused.told.insert(uid).then(|| (cause, BTreeSet::new())),
        }
    }
}

impl Mappings {
    /// Returns where the server is to note its pending requests and its refusals.
    pub(super) fn connect(&self, device: OwnedFd) -> (Arc<Pending>, Arc<Refusals>) {
        self.device.get_or_init(|| device);
        (self.pending.clone(), self.refusals.clone())
    }

    /// Flushes every file. It fails if pages have been refused since it was last called for this user.
    pub fn flush_all(&self, fs: &Fs, uid: u32) -> Result<()> {
        let files = fs.run(|call| Ok(call.mappable_files()))?;
        files.into_iter().try_for_each(|ino| self.flush(ino))?;
        let Some(((errno, mut cause), files)) = self.refusals.news_for(uid) else {
            return Ok(());
        };
        for ino in files.into_iter().take(MOST_NAMED_FILES) {
            if let Ok(Some(path)) = fs.run(|call| call.path_of(ino)) {
                cause += &format!("; check {}", printable(path.as_os_str()));
            }
        }
        Err(Error::Refused(errno, cause))
    }

    pub(super) fn flush(&self, ino: Ino) -> Result<()> {
        self.flush_range(ino, 0..MAX_FILE_SIZE)
    }

    /// The kernel also drops its pages of the range.
    pub(super) fn flush_range(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        let device = self.device.get().expect("files are opened through it");
        let attempt = |flusher: Option<Flusher>| {
            let mut flusher = flusher.map_or_else(|| Flusher::start(device), Ok)?;
            flusher.flush(ino, &range).map(|()| flusher)
        };
        let idle = self.idle_flushers.lock().pop();
        // Someone may have killed the process since it was last used.
        let flusher = attempt(idle).or_else(|_| attempt(None)).map_err(|error| {
            let cause =
                format!("cannot get the pages of a shared mapping from the kernel: {error}");
            Error::Refused(libc::EIO, cause)
        })?;
        if self.idle_flushers.lock().len() < MOST_IDLE_FLUSHERS {
            self.idle_flushers.lock().push(flusher);
        }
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
