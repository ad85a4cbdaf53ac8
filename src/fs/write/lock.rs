//! The filesystem's one lock. Whoever takes it first sees to the notices that have come meanwhile.

use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::files::Files;
use super::saves::Notice;
use crate::catalog::Ino;
use crate::fs::error::{Error, Result};
use crate::store::{self, Patience};

/// Whoever holds the lock for longer may be waiting for the catalog.
const BRIEF: Duration = Duration::from_millis(2);
/// A writer that can do nothing about the backlog looks at it again after this long.
const RECHECK: Duration = Duration::from_millis(50);

pub struct FilesLock {
    files: Mutex<Files>,
    notices: Mutex<Vec<Notice>>,
    /// Notified when bytes have been drained or packed, or writers may go on.
    progressed: Condvar,
}

impl FilesLock {
    pub fn new(files: Files) -> FilesLock {
        FilesLock {
            files: Mutex::new(files),
            notices: Mutex::default(),
            progressed: Condvar::new(),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Files> {
        let mut files = self.files.lock();
        self.take_notices(&mut files);
        files
    }

    /// Makes the call now, or fails with an error that [`Error::would_block`].
    pub fn briefly<T>(&self, call: impl FnOnce(&mut Files) -> Result<T>) -> Result<T> {
        let busy = || Error::from(store::Error::WouldBlock);
        let mut files = self.files.try_lock_for(BRIEF).ok_or_else(busy)?;
        files.ns.set_patience(Patience::Brief);
        self.take_notices(&mut files);
        let outcome = call(&mut files);
        files.ns.set_patience(Patience::Full);
        outcome
    }

    /// It takes effect before whatever is next done under the lock.
    pub fn post(&self, notice: Notice) {
        self.notices.lock().push(notice);
    }

    fn take_notices(&self, files: &mut Files) {
        let notices = std::mem::take(&mut *self.notices.lock());
        notices.into_iter().for_each(|it| files.take_notice(it));
    }

    /// The lock, once no other thread is draining the file.
    pub(super) fn lock_when_idle(&self, ino: Ino) -> MutexGuard<'_, Files> {
        let mut files = self.lock();
        self.progressed.wait_while(&mut files, |files| {
            files
                .buffers
                .get(ino)
                .is_some_and(|it| it.draining.is_some())
        });
        files
    }

    /// Waits a little if no bytes are being accepted.
    pub(super) fn wait_for_progress(&self) {
        let mut files = self.lock();
        if files.pauses > 0 || files.has_outrun_the_packer() {
            self.progressed.wait_for(&mut files, RECHECK);
        }
    }

    pub(super) fn note_progress(&self) {
        self.progressed.notify_all();
    }
}
