//! The part of the filesystem that never waits for a node, a commit or a compaction.
//!
//! It holds nothing with which to start one of those. A call that needs one fails with a [`Need`],
//! having changed nothing that a program can see, and [`Fs::run`](super::Fs::run) can make it again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::bytes::Handle;
use super::commit::BATCH_BYTES;
use super::error::Need;
use super::gauges::Gauges;
use super::state::State;
use super::workers::Bells;
use super::{Error, Guard, Ino, Options, Result, Usage, is_history};
use crate::catalog::Stamp;
use crate::store::{self, Patience};

/// Whoever holds the lock for longer may be waiting for something.
const BRIEF: Duration = Duration::from_millis(2);

/// What the kernel reports without waiting for an answer, and so in an order that must be kept.
#[derive(Clone, Copy, Debug)]
pub enum Notice {
    /// One descriptor of the handle was closed. It may have others.
    Flushed(Handle),
    /// The handle is gone. If it wrote, whatever asks next sees that save as a version.
    Released(Handle),
    /// The kernel no longer knows this inode, which it had been told of so many times.
    Evicted(Ino, u64),
}

pub struct Foreground {
    state: Arc<Mutex<State>>,
    gauges: Gauges,
    bells: Arc<Bells>,
    options: Options,
    /// Taken in order by the next operation, before it does anything else.
    notices: Mutex<Vec<Notice>>,
    /// Counts reads and writes, so that background work can tell when to step aside.
    activity: AtomicU64,
}

/// One call on the filesystem, made under the lock. It can be made again after it has failed.
pub struct Operation<'a> {
    pub(super) state: &'a mut State,
    pub(super) gauges: &'a Gauges,
    pub(super) bells: &'a Bells,
    pub(super) options: &'a Options,
    activity: &'a AtomicU64,
    /// When the call was first made.
    pub(super) began: Stamp,
}

impl Foreground {
    pub(super) fn new(
        state: Arc<Mutex<State>>,
        gauges: Gauges,
        bells: Arc<Bells>,
        options: Options,
    ) -> Foreground {
        Foreground {
            state,
            gauges,
            bells,
            options,
            notices: Mutex::default(),
            activity: AtomicU64::new(0),
        }
    }

    /// Makes the call now, or fails with an error that [`Error::would_block`].
    pub fn attempt<T>(&self, call: impl FnOnce(&mut Operation) -> Result<T>) -> Result<T> {
        let busy = || Error::from(store::Error::WouldBlock);
        let mut state = self.state.try_lock_for(BRIEF).ok_or_else(busy)?;
        state.catalog.set_patience(Patience::Brief);
        let outcome = self.operate(&mut state, &mut None, call);
        state.catalog.set_patience(Patience::Full);
        outcome
    }

    /// Takes effect before any later call.
    pub fn notify(&self, notice: Notice) {
        self.notices.lock().push(notice);
        if self.attempt(|_| Ok(())).is_err() {
            self.bells.pack.ring();
        }
    }

    /// As [`Fs::read`](super::Fs::read), if the bytes are in memory or the nodes have them at hand.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        let length = out.len() as u64;
        let plan = self.attempt(|call| call.plan_read(ino, offset, length))?;
        match plan.carry_out(out, |fetches, out| self.gauges.read_briefly(fetches, out)) {
            // Compaction has moved the bytes.
            Err(store::Error::Gone) => Err(store::Error::WouldBlock.into()),
            outcome => Ok(outcome?),
        }
    }

    /// `began` is filled in by the first attempt at a call.
    pub(super) fn operate<T>(
        &self,
        state: &mut Guard,
        began: &mut Option<Stamp>,
        call: impl FnOnce(&mut Operation) -> Result<T>,
    ) -> Result<T> {
        let was_clean = state.progress.oldest.is_none();
        let mut operation = Operation {
            state,
            gauges: &self.gauges,
            bells: &self.bells,
            options: &self.options,
            activity: &self.activity,
            began: Stamp::default(),
        };
        let notices = std::mem::take(&mut *self.notices.lock());
        notices.into_iter().for_each(|it| operation.take(it));
        operation.began = *began.get_or_insert(operation.state.timeline.last());
        let outcome = call(&mut operation);
        self.call_for_commit(state, was_clean);
        outcome
    }

    /// Wakes the committer only if it has no time set, or should not wait for it.
    pub(super) fn call_for_commit(&self, state: &State, was_clean: bool) {
        if (was_clean && state.progress.oldest.is_some())
            || state.catalog.pending_bytes() > BATCH_BYTES
        {
            self.bells.commit.ring();
        }
    }

    pub(super) fn gauges(&self) -> &Gauges {
        &self.gauges
    }

    pub(super) fn activity(&self) -> u64 {
        self.activity.load(Relaxed)
    }
}

impl Operation<'_> {
    fn take(&mut self, notice: Notice) {
        match notice {
            Notice::Flushed(handle) => self.flush(handle),
            Notice::Released(handle) => self.release(handle),
            Notice::Evicted(ino, lookups) if is_history(ino) => {
                self.state.archive.release(ino, lookups);
            }
            Notice::Evicted(ino, _) if self.state.handles.is_open(ino) => {}
            Notice::Evicted(ino, _) => {
                self.state.orphans.remove(&ino);
                self.state.note_letting_go();
            }
        }
    }

    /// Every change begins with this. It refuses what no commit would take.
    pub(super) fn admit(&self) -> Result<()> {
        if self.state.is_stopping {
            Err(Error::Stopping)
        } else if !self.gauges.is_writable() {
            Err(Error::ReadOnly)
        } else if self.state.holds_too_many_rows() {
            Err(Need::FewerRows.into())
        } else {
            Ok(())
        }
    }

    /// Refuses so much more data and metadata if it would eat into the reserve that deleting needs.
    pub(super) fn require_room(&self, data: u64, rows: u64) -> Result<()> {
        match self.gauges.has_room(self.state, data, rows) {
            true => Ok(()),
            false => Err(Need::Room { data, rows }.into()),
        }
    }

    pub(super) fn note_activity(&self) {
        self.activity.fetch_add(1, Relaxed);
    }

    pub fn usage(&self) -> Usage {
        let (capacity, counters) = (self.gauges.capacity(), self.state.counters);
        let linked = counters.linked_bytes.max(counters.current_bytes).max(1);
        let current_bytes = (u128::from(capacity.used) * u128::from(counters.current_bytes)
            / u128::from(linked)) as u64;
        Usage {
            current_bytes,
            history_bytes: capacity.used - current_bytes,
            free_bytes: self.gauges.room(self.state),
            total_bytes: capacity.total,
            files: counters.inodes,
        }
    }
}
