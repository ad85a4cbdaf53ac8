//! Coded, append-only segments across nodes, and the journal that makes them durable.
//!
//! Nothing that an acknowledged commit refers to is overwritten with other bytes, and a record is
//! written only when all before it is synced on every node that is live in it. So after a crash only
//! the last record can be in doubt. `docs/commits.md` has the argument.

mod append;
mod chores;
mod commit;
mod create;
mod discover;
mod draft;
mod environment;
mod epoch;
mod error;
mod format;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod headroom;
mod heal;
mod ids;
mod io;
mod membership;
mod open;
mod placement;
mod probe;
mod read;
mod repair;
mod schedule;
mod search;
mod sighting;
mod state;
mod status;
mod survey;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

pub use create::Blueprint;
pub use environment::{Environment, Event, Tuning};
pub use error::{Error, Result};
pub use heal::Findings;
pub use ids::{Address, Position, SegmentId, StoreId, Stream};
pub use io::ThreadPool;
pub use open::OpenOptions;
pub use placement::Capacity;
pub use read::Patience;
pub use status::{Health, NodeState, NodeStatus, RepairStatus, Status};

use crate::code::Shape;

#[derive(Clone, Copy, Debug)]
pub struct SegmentInfo {
    pub id: SegmentId,
    /// Its data, before parity.
    pub length: u64,
    pub shape: Shape,
    /// Whether it takes no more bytes.
    pub sealed: bool,
}

/// Locks are taken in the order of the fields. `writing` and `state` are never held while waiting for a node.
pub struct Store {
    id: StoreId,
    environment: Environment,
    /// Whether it was opened to write, if need be later.
    may_write: bool,
    repairing: Mutex<repair::Repairs>,
    probing: Mutex<probe::Lookouts>,
    committing: Mutex<commit::Writer>,
    /// Held from cutting a stripe until its shares are queued, so that no sync overtakes them.
    writing: Mutex<()>,
    state: Mutex<state::State>,
    capacity: Mutex<Capacity>,
    writable: AtomicBool,
    uncommitted: AtomicU64,
}

impl Store {
    pub fn id(&self) -> StoreId {
        self.id
    }

    pub fn environment(&self) -> &Environment {
        &self.environment
    }

    /// The shape of new segments.
    pub fn shape(&self) -> Shape {
        self.state.lock().ledger.roster.shape
    }

    pub fn is_writable(&self) -> bool {
        self.writable.load(Relaxed)
    }

    /// Bytes that were appended, and stay in memory until a commit.
    pub fn uncommitted_bytes(&self) -> u64 {
        self.uncommitted.load(Relaxed)
    }

    /// The last record that was acknowledged or recovered.
    pub fn position(&self) -> Position {
        self.state.lock().head.position
    }

    pub fn journal_bytes(&self) -> u64 {
        self.state.lock().head.end as u64
    }

    pub fn capacity(&self) -> Capacity {
        *self.capacity.lock()
    }

    pub fn segments(&self) -> Vec<SegmentInfo> {
        let state = self.state.lock();
        let settled = state
            .ledger
            .segments
            .values()
            .filter(|segment| !state.drafts.contains_key(&segment.id));
        let settled = settled.map(|segment| (&**segment, segment.end.data, true));
        let drafts = state
            .drafts
            .values()
            .map(|draft| (&*draft.segment, draft.length(), draft.stream.is_none()));
        let info = |(segment, length, sealed): (&format::Segment, _, _)| SegmentInfo {
            id: segment.id,
            length,
            shape: segment.code.shape(),
            sealed,
        };
        let mut segments: Vec<_> = settled.chain(drafts).map(info).collect();
        segments.sort_by_key(|segment| segment.id);
        segments
    }

    fn now(&self) -> Duration {
        self.environment.clock.elapsed()
    }

    fn timeout(&self) -> Duration {
        self.environment.tuning.node_timeout
    }

    fn tell(&self, event: Event) {
        (self.environment.events)(event);
    }
}
