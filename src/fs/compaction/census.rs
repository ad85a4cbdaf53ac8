//! Counts the stored bytes that only history needs.
//!
//! That needs the totals to be up to date, so it is done only when somebody asks, on a thread of its own.
//! Until it is done, the last count is carried forward by the sizes of the files.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::fs::error::Result;
use crate::fs::signals::Worker;
use crate::fs::versions::Versions;
use crate::fs::write::{Committer, Usage};

/// A count that takes longer than the first gets no more than one part in the second of the time.
const TIME_SHARE: (Duration, u32) = (Duration::from_millis(100), 20);

pub struct Census {
    committer: Arc<Committer>,
    versions: Arc<Versions>,
    state: Mutex<State>,
    counted: Condvar,
}

#[derive(Default)]
struct State {
    last: Option<Count>,
    is_wanted: bool,
    not_before: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Count {
    changes: u64,
    history_bytes: u64,
    /// What the sizes of the files suggested at that moment.
    estimate: u64,
}

impl Census {
    pub(in crate::fs) fn new(committer: Arc<Committer>, versions: Arc<Versions>) -> Census {
        Census {
            committer,
            versions,
            state: Mutex::default(),
            counted: Condvar::new(),
        }
    }

    /// Asks for a new count if the store has changed, and waits for that as long as `patience`.
    pub fn usage(&self, patience: Duration) -> Usage {
        let changes = self.committer.namespace().progress().changes;
        let last = {
            let mut state = self.state.lock();
            let is_old = state.last.is_none_or(|last| last.changes != changes);
            if is_old && state.not_before.is_none_or(|time| Instant::now() >= time) {
                state.is_wanted = true;
                self.committer.signals().wake(Worker::Census);
                self.counted
                    .wait_while_for(&mut state, |it| it.is_wanted, patience);
            }
            state.last
        };
        let mut usage = self.committer.files().usage();
        if let Some(last) = last {
            let used = usage.current_bytes + usage.history_bytes;
            let history = (last.history_bytes + usage.history_bytes).saturating_sub(last.estimate);
            usage.history_bytes = history.min(used);
            usage.current_bytes = used - usage.history_bytes;
        }
        usage
    }

    /// Makes the count that was asked for, if one was.
    pub fn count_if_wanted(&self) -> Result<()> {
        if !self.state.lock().is_wanted {
            return Ok(());
        }
        let start = Instant::now();
        let count = self.count();
        let mut state = self.state.lock();
        let took = Some(start.elapsed()).filter(|took| *took > TIME_SHARE.0);
        state.not_before = took.map(|took| Instant::now() + took * TIME_SHARE.1);
        state.is_wanted = false;
        self.counted.notify_all();
        state.last = Some(count?);
        Ok(())
    }

    fn count(&self) -> Result<Count> {
        let changes = self.committer.namespace().progress().changes;
        let history_bytes = self.versions.history_bytes()?;
        Ok(Count {
            changes,
            history_bytes,
            estimate: self.committer.files().usage().history_bytes,
        })
    }
}
