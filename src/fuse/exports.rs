//! Lets the kernel connect a file handle to a directory that no listing shows, such as `.versions`.
//!
//! It asks for the directory's parent, and at once, on the same thread, looks for its name in the
//! parent's listing. That one listing has the name in place of `.`.

use std::collections::HashMap;
use std::ffi::OsString;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::fs::Ino;

const PATIENCE: Duration = Duration::from_secs(10);
/// Lower numbers are those of ordinary handles of directories.
const FIRST_HANDLE: u64 = 2;

#[derive(Default)]
pub struct SoughtNames(Mutex<State>);

#[derive(Default)]
struct State {
    /// By the thread, and the directory that it will list.
    expected: HashMap<(u32, Ino), (OsString, Instant)>,
    listings: HashMap<u64, OsString>,
    opened: u64,
}

impl SoughtNames {
    pub fn expect(&self, thread: u32, directory: Ino, name: OsString) {
        let expected = &mut self.0.lock().expected;
        expected.retain(|_, (_, since)| since.elapsed() < PATIENCE);
        expected.insert((thread, directory), (name, Instant::now()));
    }

    /// The number of a handle, if this is such a listing.
    pub fn open(&self, thread: u32, directory: Ino) -> Option<u64> {
        let mut state = self.0.lock();
        let expected = state.expected.remove(&(thread, directory));
        let (name, _) = expected.filter(|(_, since)| since.elapsed() < PATIENCE)?;
        let handle = FIRST_HANDLE + state.opened;
        state.opened += 1;
        state.listings.insert(handle, name);
        Some(handle)
    }

    /// It is given once.
    pub fn take(&self, handle: u64) -> Option<OsString> {
        (handle >= FIRST_HANDLE).then(|| self.0.lock().listings.remove(&handle))?
    }
}
