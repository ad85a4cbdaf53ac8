//! The filesystem as a plain API, without FUSE.
//!
//! One lock guards all metadata, and is never held while waiting for a node. Each operation changes
//! the catalog wholly or not at all, and a commit takes the state at one moment between operations.
//! Without [`Fs::start_workers`] nothing happens in the background, which is how the simulator runs it.

mod access;
mod bytes;
mod commit;
mod error;
mod foreground;
mod gauges;
mod needs;
mod past;
mod state;
mod tidy;
mod timeline;
mod tree;
mod upkeep;
pub mod when;
mod workers;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{Condvar, Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

pub use crate::catalog::{Ino, Policy, Time};
pub use access::Caller;
pub use bytes::{Allocation, Handle, MAX_FILE_SIZE, Opening, Seek};
pub use error::{Error, Need, Result};
pub use foreground::{Foreground, Notice, Operation};
pub use past::{
    Change, ChangeKind, Keep, Log, Pruned, Selection, SnapshotInfo, VersionInfo, is_history,
};
pub use tidy::Compacted;
pub(crate) use tree::leads_into_history;
pub use tree::{Attributes, Creation, MAX_NAME, Renaming, SetAttributes, SetTime};
pub use upkeep::{Damage, Scrubbed};
pub use workers::Workers;

use crate::catalog::{Catalog, Mirror};
use crate::history::Reader;
use crate::store::Store;
use gauges::Gauges;
use state::State;
use workers::Bells;

pub const ROOT: Ino = Ino(1);

/// Is told how much of the total is done, and says whether to go on.
pub type Watch<'a> = &'a mut dyn FnMut(u64, u64) -> bool;

type Guard<'a> = MutexGuard<'a, State>;

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The directory for the catalog. Without one it is rebuilt into a temporary database.
    pub catalog: Option<PathBuf>,
    /// Whether the root lists `.versions`.
    pub show_versions: bool,
    /// The user and group that mounted. They own the root of a new store.
    pub owner: (u32, u32),
}

/// Space in bytes before parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// An estimate: files share storage with their history, so what is used is split by their sizes.
    pub current_bytes: u64,
    pub history_bytes: u64,
    pub free_bytes: u64,
    pub total_bytes: u64,
    pub files: u64,
}

/// Locks are taken in the order of the fields.
pub struct Fs {
    store: Arc<Store>,
    options: Options,
    reader: Arc<Reader>,
    foreground: Arc<Foreground>,
    mirror: Arc<Mirror>,
    /// One compaction at a time.
    compacting: Mutex<()>,
    /// Held to apply batches to the database, or to keep it still. Holds the size of the journal at its start.
    mirroring: Mutex<u64>,
    committing: Mutex<()>,
    /// Held from taking staged bytes until their link is in the catalog.
    packing: Mutex<()>,
    state: Arc<Mutex<State>>,
    /// Rung when bytes have been drained or packed, or writers may go on.
    resumed: Condvar,
    bells: Arc<Bells>,
    stopping: AtomicBool,
}

impl Fs {
    pub fn open(store: Arc<Store>, options: Options) -> Result<Arc<Fs>> {
        let catalog = Catalog::open(store.clone(), options.catalog.as_deref())?;
        let mirror = catalog.mirror();
        let mut state = State::new(catalog, store.environment().clock.clone())?;
        state.atomically(|state| state.make_root(options.owner))?;
        state.end_interrupted_saves()?;
        if !store.is_writable() {
            state.progress.excuse();
        }
        let (state, bells) = (Arc::new(Mutex::new(state)), Arc::<Bells>::default());
        let reader = Arc::new(Reader::new(store.clone()));
        let gauges = Gauges::new(store.clone(), reader.clone());
        let foreground = Foreground::new(state.clone(), gauges, bells.clone(), options.clone());
        Ok(Arc::new(Fs {
            reader,
            foreground: Arc::new(foreground),
            store,
            options,
            mirror,
            compacting: Mutex::new(()),
            mirroring: Mutex::new(0),
            committing: Mutex::new(()),
            packing: Mutex::new(()),
            state,
            resumed: Condvar::new(),
            bells,
            stopping: AtomicBool::new(false),
        }))
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn foreground(&self) -> &Arc<Foreground> {
        &self.foreground
    }

    /// From now on operations change nothing, so that the next commit holds all that was accepted.
    pub fn stop_accepting(&self) {
        self.state.lock().is_stopping = true;
    }

    /// The lock, for an operation that changes something.
    fn begin(&self) -> Result<Guard<'_>> {
        if !self.store.is_writable() {
            return Err(Error::ReadOnly);
        }
        let state = self.state.lock();
        if !state.holds_too_many_rows() {
            return Ok(state);
        }
        drop(state);
        self.shed_rows()?;
        Ok(self.state.lock())
    }

    /// Makes one change, and sees that it is committed in time.
    fn apply<T>(
        &self,
        state: &mut State,
        change: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        let was_clean = state.progress.oldest.is_none();
        let result = state.atomically(change);
        self.foreground.call_for_commit(state, was_clean);
        result
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.apply(&mut *self.begin()?, change)
    }
}
