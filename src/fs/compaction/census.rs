//! Counts the stored bytes that only history needs.
//!
//! That takes a pass over the catalog, so it is done only when somebody asks, on a thread of its own.
//! Until it is done, the last count is carried forward by the sizes of the files.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::mark::Slots;
use super::pass::{Goal, Pass};
use crate::content::Extent;
use crate::fs::error::Result;
use crate::fs::signals::Worker;
use crate::fs::write::{Committer, Files, Usage};

/// A count that takes longer than the first gets no more than one part in the second of the time.
const TIME_SHARE: (Duration, u32) = (Duration::from_millis(100), 20);

pub struct Census {
    committer: Arc<Committer>,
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
    pub(in crate::fs) fn new(committer: Arc<Committer>) -> Census {
        Census {
            committer,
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
        let committer = &*self.committer;
        // It keeps the database still, so it gives up when a writer needs that.
        let (signals, stalls) = (committer.signals(), committer.signals().stalls());
        let mut goes_on = |_, _| !signals.is_stopping() && signals.stalls() == stalls;
        let mut pass = Pass::new(committer, Goal::Background, false, &mut goes_on);
        let (mut from, mut history_bytes) = (0, 0);
        loop {
            let note = |files: &mut Files| {
                let mut slots = Slots::within(from..files.namespace().counters().next_slot);
                files.unsaved_slots(&mut slots);
                let count = Count {
                    changes: files.namespace().progress().changes,
                    history_bytes: 0,
                    estimate: files.usage().history_bytes,
                };
                (
                    slots,
                    files.namespace().counters(),
                    files.estimated_garbage(),
                    count,
                )
            };
            let (rest, garbage, count) = pass.at_one_moment(note, |pass, tables, noted| {
                let (slots, counters, garbage, count) = noted;
                let slots = pass.mark_current(tables, slots, counters.last_id)?;
                let rest = slots.rest(counters.next_slot);
                pass.each(tables, |first, extent: Extent| {
                    if (from..rest.unwrap_or(u64::MAX)).contains(&first) {
                        let held = u64::from(extent.length.saturating_sub(extent.blank)).max(1);
                        let used = slots.count(first..first + u64::from(extent.length));
                        history_bytes +=
                            u64::from(extent.stored) * held.saturating_sub(used) / held;
                    }
                    Ok(())
                })?;
                Ok((rest, garbage, count))
            })?;
            let Some(rest) = rest else {
                let history_bytes = history_bytes.saturating_sub(garbage);
                return Ok(Count {
                    history_bytes,
                    ..count
                });
            };
            from = rest;
        }
    }
}
