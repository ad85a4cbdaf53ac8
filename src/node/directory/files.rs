//! The open files of a directory node, and what has yet to be synced.
//!
//! Linux may forget a failed writeback once a file's last descriptor is closed, so a changed file
//! stays open until it has been synced. No system call is made under the lock.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

/// An idle node closes its files, so that its disk can be remounted read-only.
const IDLE: Duration = Duration::from_secs(2);

struct Open {
    file: Arc<File>,
    writable: bool,
    used: Instant,
}

/// The work of one sync.
#[derive(Default)]
pub struct Unsynced {
    pub files: BTreeMap<String, Arc<File>>,
    pub names: bool,
}

struct State {
    open: LruCache<String, Open>,
    unsynced: Unsynced,
    /// Names that we removed since the last sync began.
    removed: BTreeSet<String>,
    removals: u64,
}

pub struct Files(Mutex<State>);

impl Files {
    pub fn new(capacity: usize) -> Files {
        Files(Mutex::new(State {
            open: LruCache::new(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN)),
            unsynced: Unsynced::default(),
            removed: BTreeSet::new(),
            removals: 0,
        }))
    }

    pub fn get(&self, name: &str, writable: bool) -> Option<Arc<File>> {
        let mut state = self.0.lock();
        let open = state
            .open
            .get_mut(name)
            .filter(|open| open.writable || !writable)?;
        open.used = Instant::now();
        Some(open.file.clone())
    }

    /// Opens a file and keeps it, unless it may have been removed meanwhile.
    pub fn open_with(
        &self,
        name: &str,
        writable: bool,
        open: impl FnOnce() -> std::io::Result<File>,
    ) -> std::io::Result<Arc<File>> {
        let removals = self.0.lock().removals;
        let file = Arc::new(open()?);
        let mut state = self.0.lock();
        let entry = Open {
            file: file.clone(),
            writable,
            used: Instant::now(),
        };
        let evicted = (state.removals == removals).then(|| state.open.push(name.to_owned(), entry));
        drop(state);
        drop(evicted);
        Ok(file)
    }

    /// Notes a finished change, and returns how many files now wait for a sync.
    pub fn changed(&self, name: &str, file: &Arc<File>) -> usize {
        let files = &mut self.0.lock().unsynced.files;
        // The oldest descriptor is the one that sees every error.
        if !files.contains_key(name) {
            files.insert(name.to_owned(), file.clone());
        }
        files.len()
    }

    pub fn unsynced_files(&self) -> Vec<Arc<File>> {
        self.0.lock().unsynced.files.values().cloned().collect()
    }

    pub fn names_changed(&self) {
        self.0.lock().unsynced.names = true;
    }

    /// Closes a file. Called before and after unlinking it, since another thread may open it between.
    pub fn forget(&self, name: &str) {
        let mut state = self.0.lock();
        state.removals += 1;
        state.removed.insert(name.to_owned());
        let closed = (state.open.pop(name), state.unsynced.files.remove(name));
        drop(state);
        drop(closed);
    }

    pub fn was_forgotten(&self, name: &str) -> bool {
        self.0.lock().removed.contains(name)
    }

    pub fn take_unsynced(&self) -> Unsynced {
        let mut state = self.0.lock();
        state.removed.clear();
        std::mem::take(&mut state.unsynced)
    }

    pub fn close_idle(&self) {
        let mut closed = Vec::new();
        let mut state = self.0.lock();
        while state
            .open
            .peek_lru()
            .is_some_and(|(_, open)| open.used.elapsed() > IDLE)
        {
            closed.push(state.open.pop_lru());
        }
        drop(state);
    }
}
