//! Waits for what an operation needs, and makes the operation again.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::error::Need;
use super::{Error, Fs, Guard, Operation, Result};
use crate::store;

/// A writer that can do nothing about the backlog looks at it again after this long.
const RECHECK: Duration = Duration::from_millis(50);

impl Fs {
    /// Makes a call, however long it has to wait. The lock is held from meeting a need to the next attempt.
    pub fn run<T>(&self, mut call: impl FnMut(&mut Operation) -> Result<T>) -> Result<T> {
        let (mut state, mut began) = (self.state.lock(), None);
        loop {
            match self.foreground.operate(&mut state, &mut began, &mut call) {
                Err(Error::Needs(need)) => self.meet(&mut state, need)?,
                outcome => return outcome,
            }
        }
    }

    fn meet(&self, state: &mut Guard, need: Need) -> Result<()> {
        match need {
            Need::Drained(ino) => self.drain_fully(state, ino),
            Need::Saved(ino) => self.settle(state, ino),
            Need::Room { data, rows } => self.find_room(state, data, rows),
            Need::Memory => self.wait_for_memory(state),
            Need::FewerRows => MutexGuard::unlocked(state, || self.shed_rows()),
            Need::Comparison(contents) => {
                let are_same = self.same_bytes(state, contents)?;
                state.comparison = Some((contents, are_same));
                Ok(())
            }
        }
    }

    pub(super) fn shed_rows(&self) -> Result<()> {
        self.sync()?;
        self.apply_settled(&self.mirroring.lock())
    }

    /// A commit turns what was set aside into what is really used, which is less. Then compaction
    /// has its chance.
    fn find_room(&self, state: &mut Guard, data: u64, rows: u64) -> Result<()> {
        let remedies: [fn(&Fs) -> Result<()>; 2] = [Fs::sync, Fs::make_room];
        for remedy in remedies {
            MutexGuard::unlocked(state, || remedy(self))?;
            if self.foreground.gauges().has_room(state, data, rows) {
                return Ok(());
            }
        }
        self.bells.tidy.ring();
        Err(store::Error::NoSpace.into())
    }

    /// Takes one step towards there being memory for more bytes, and no commit that is catching up.
    fn wait_for_memory(&self, state: &mut Guard) -> Result<()> {
        let gauges = self.foreground.gauges();
        if gauges.has_outrun_the_nodes() {
            return MutexGuard::unlocked(state, || {
                // The commit that is under way may be enough.
                drop(self.committing.lock());
                match gauges.has_outrun_the_nodes() {
                    true => self.sync_and_drop(&[]),
                    false => Ok(()),
                }
            });
        }
        let has_helped = gauges.has_outrun_the_packer(state)
            && MutexGuard::unlocked(state, || self.pump_once())?;
        if !has_helped && (state.pauses > 0 || gauges.has_outrun_the_packer(state)) {
            self.resumed.wait_for(state, RECHECK);
        }
        Ok(())
    }
}
