//! Compaction: makes history small, and gives back the space of what nothing refers to.
//!
//! Every step is a change of its own that leaves all contents with the bytes they had, so it may stop
//! anywhere. Only compaction changes or removes saved contents and links, and one runs at a time.
//! `docs/space.md` makes the argument.

mod batch;
mod deltas;
mod equals;
mod mark;
mod pass;
mod remnants;
mod rewrite;
mod rows;
mod survey;
mod sweep;

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::state::State;
use super::{Error, Fs, Result, Watch};
use crate::catalog::Counters;
use crate::store::{NodeState, Stream};
use pass::{Goal, Pass};

/// Space is short below one part in this many, within these bounds.
const SHORT_SHARE: u64 = 20;
const SHORT_BYTES: (u64, u64) = (2 << 20, 8 << 30);
/// A catalog that has given out fewer ids is worth the slowest compression.
const SMALL_CATALOG: u64 = 100_000;

/// What the store took on the nodes, with parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Compacted {
    pub before_bytes: u64,
    pub after_bytes: u64,
}

/// The two flags of the counters that ask for a compaction.
#[derive(Clone, Copy, Debug, Default)]
struct Owed {
    untidy: bool,
    forgotten: bool,
}

impl Owed {
    fn add_to(self, counters: &mut Counters) {
        counters.untidy |= self.untidy;
        counters.forgotten |= self.forgotten;
    }
}

/// Flags that are cleared in memory only, so that a crash loses no work.
#[derive(Default)]
pub(super) struct Chores {
    /// Taken by the compaction that is running.
    taken: Owed,
    /// Not worth another try until a file is let go of, so that an idle mount stays idle.
    deferred: Owed,
}

impl State {
    /// The counters as a commit has to record them.
    pub(super) fn lasting_counters(&self) -> Counters {
        let mut counters = self.counters;
        self.chores.taken.add_to(&mut counters);
        self.chores.deferred.add_to(&mut counters);
        counters
    }

    /// A file was closed or evicted, and may have been all that kept some bytes.
    pub(super) fn note_letting_go(&mut self) {
        std::mem::take(&mut self.chores.deferred).add_to(&mut self.counters);
    }
}

impl Fs {
    /// Applies retention and tidies everything, however new. Returns when the space is free.
    pub fn compact(&self, watch: Watch) -> Result<Compacted> {
        let used = || self.store.stored_size(self.store.capacity().used);
        self.sync()?;
        let before_bytes = used();
        self.apply_policies()?;
        self.run_pass(Goal::Asked, watch)?;
        Ok(Compacted {
            before_bytes,
            after_bytes: used(),
        })
    }

    /// What the background does: it leaves recent saves alone unless space is short.
    pub fn tidy(&self) -> Result<()> {
        self.run_unwatched(if self.is_short_of_space() {
            Goal::Room
        } else {
            Goal::Background
        })
    }

    /// While space is short, lets the oldest history go where a policy allows that.
    pub fn reclaim(&self) -> Result<()> {
        let mut wanted = 0;
        while self.is_short_of_space() {
            // Versions share bytes, so dropping some may free far less than their size.
            wanted = (2 * self.low_water())
                .saturating_sub(self.room())
                .max(wanted + wanted / 2);
            if !self.drop_oldest_history(wanted)? {
                break;
            }
            self.run_unwatched(Goal::Room)?;
        }
        Ok(())
    }

    /// Frees what it can for a writer that has found the store full.
    pub(super) fn make_room(&self) -> Result<()> {
        // A compaction that is under way may be enough.
        drop(self.compacting.lock());
        let counters = self.state.lock().counters;
        if (counters.untidy || counters.forgotten) && self.is_short_of_space() {
            self.run_unwatched(Goal::Room)?;
        }
        self.reclaim()
    }

    pub fn is_short_of_space(&self) -> bool {
        self.room() < self.low_water()
    }

    /// Whether some data lacks the store's shape, and there are nodes enough to give it that.
    pub fn has_other_shapes(&self) -> bool {
        let shape = self.store.shape();
        self.store
            .segments()
            .iter()
            .any(|segment| segment.shape != shape)
            && self.has_full_width()
    }

    pub(super) fn rewrite_other_shapes(&self, watch: Watch) -> Result<()> {
        self.run_pass(Goal::Shape, watch)
    }

    /// Whether what is written now gets all its parity.
    fn has_full_width(&self) -> bool {
        let status = self.store.status();
        let usable = status.nodes.iter().filter(|node| {
            matches!(
                node.state,
                NodeState::Online | NodeState::Stale | NodeState::Failing
            )
        });
        usable.count() >= usize::from(status.data) + usize::from(status.parity)
    }

    fn room(&self) -> u64 {
        let unpacked = self.state.lock().unpacked_bytes();
        self.store.capacity().free.saturating_sub(unpacked)
    }

    fn low_water(&self) -> u64 {
        (self.store.capacity().total / SHORT_SHARE).clamp(SHORT_BYTES.0, SHORT_BYTES.1)
    }

    fn run_unwatched(&self, goal: Goal) -> Result<()> {
        self.run_pass(goal, &mut |_, _| !self.stopping.load(Relaxed))
    }

    fn run_pass(&self, goal: Goal, watch: Watch) -> Result<()> {
        let _turn = self.compacting.lock();
        drop(self.settled()?);
        let owed = self.change(|state| {
            if goal != Goal::Shape {
                state.note_letting_go();
                let counters = &mut state.counters;
                state.chores.taken = Owed {
                    untidy: std::mem::take(&mut counters.untidy),
                    forgotten: std::mem::take(&mut counters.forgotten),
                };
            }
            Ok(state.chores.taken)
        })?;
        let mut pass = Pass::new(self, goal, owed.forgotten, watch);
        let outcome = match pass.run() {
            // A damaged catalog has been rebuilt by now.
            Err(Error::Catalog(_)) => pass.run(),
            outcome => outcome,
        };
        let noted = self.apply(&mut self.state.lock(), |state| {
            let Chores { taken, deferred } = &mut state.chores;
            let taken = std::mem::take(taken);
            if outcome.is_err() {
                taken.add_to(&mut state.counters);
            }
            deferred.untidy |= pass.is_hindered;
            deferred.forgotten |= pass.is_hindered && taken.forgotten;
            state.counters.untidy |= pass.is_early || outcome.is_err();
            state.note_change();
            Ok(())
        });
        outcome.and(noted)?;
        self.sync()
    }
}

impl Pass<'_> {
    fn run(&mut self) -> Result<()> {
        if self.goal == Goal::Shape {
            self.collect()?;
            return self.finish();
        }
        self.drop_remnants()?;
        // Deltas take room before they give any back.
        let is_cramped = self.fs.is_short_of_space();
        if is_cramped {
            self.collect()?;
        }
        let shared = self.share_equal_links()?;
        if self.make_deltas()? || shared || !is_cramped {
            self.collect()?;
        }
        self.finish()
    }

    /// Replaces the journal and the checkpoint, which hold old rows, and old names with them.
    fn finish(&mut self) -> Result<()> {
        let fs = self.fs;
        let (shape, checkpoint) = (fs.store.shape(), fs.checkpoint_segments());
        let is_misshapen = fs
            .store
            .segments()
            .iter()
            .any(|segment| checkpoint.contains(&segment.id) && segment.shape != shape);
        let is_thorough = self.goal == Goal::Asked || self.erases;
        if !is_thorough && !is_misshapen && self.goal != Goal::Shape {
            return fs.follow_journal();
        }
        // The last bytes of an open stream would be carried into the new journal.
        fs.store.seal(Stream::Cold);
        let level = if fs.state.lock().counters.last_id < SMALL_CATALOG {
            19
        } else {
            3
        };
        let mut turn = fs.mirroring.lock();
        fs.checkpoint(&mut turn, level)?;
        if is_thorough {
            fs.mirror.vacuum()?;
        }
        Ok(())
    }
}
