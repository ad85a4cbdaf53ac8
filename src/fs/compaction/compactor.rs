//! Decides when to compact and for what, and runs one pass at a time.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::pass::{Goal, Pass};
use super::space::Space;
use crate::fs::error::{Error, Result};
use crate::fs::signals::{Watch, Worker};
use crate::fs::versions::Versions;
use crate::fs::write::Committer;
use crate::store::{self, Stream};

/// A catalog that has given out fewer ids is worth the slowest compression.
const SMALL_CATALOG: u64 = 100_000;

/// What the store took on the nodes, with parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Compacted {
    pub before_bytes: u64,
    pub after_bytes: u64,
}

pub struct Compactor {
    committer: Arc<Committer>,
    versions: Arc<Versions>,
    turn: Mutex<()>,
}

impl Compactor {
    pub(in crate::fs) fn new(committer: Arc<Committer>, versions: Arc<Versions>) -> Compactor {
        Compactor {
            committer,
            versions,
            turn: Mutex::new(()),
        }
    }

    pub(in crate::fs) fn space(&self) -> Space<'_> {
        Space(&self.committer)
    }

    pub fn has_other_shapes(&self) -> bool {
        self.space().has_other_shapes()
    }

    /// No pass runs while the guard is held.
    pub(super) fn hold_off(&self) -> MutexGuard<'_, ()> {
        self.turn.lock()
    }

    /// Applies retention and compacts everything, however new. Returns when the space is free.
    pub fn compact(&self, watch: Watch) -> Result<Compacted> {
        let used = || {
            self.committer
                .store()
                .stored_size(self.committer.store().capacity().used)
        };
        self.committer.sync()?;
        let before_bytes = used();
        self.versions.apply_policies()?;
        self.run_pass(Goal::Asked, watch)?;
        Ok(Compacted {
            before_bytes,
            after_bytes: used(),
        })
    }

    /// What the background does: it leaves recent saves alone unless space is short.
    pub fn compact_in_background(&self) -> Result<()> {
        self.run_unwatched(if self.space().is_short_of_space() {
            Goal::Room
        } else {
            Goal::Background
        })
    }

    /// While space is short, lets the oldest history go where a policy allows that.
    pub fn reclaim(&self) -> Result<()> {
        let mut wanted = 0;
        while self.space().is_short_of_space() {
            // Versions share bytes, so dropping some may free far less than their size.
            wanted = (2 * self.space().low_water())
                .saturating_sub(self.space().room())
                .max(wanted + wanted / 2);
            if !self.versions.drop_oldest_history(wanted)? {
                break;
            }
            self.run_unwatched(Goal::Room)?;
        }
        Ok(())
    }

    /// Finds room for a writer that has found the store full. A commit turns what was set aside into what
    /// is really used, which is less. Then compaction has its chance.
    pub(in crate::fs) fn find_room(&self, data: u64, rows: u64) -> Result<()> {
        let has_room = || self.committer.files().require_room(data, rows).is_ok();
        self.committer.sync()?;
        if !has_room() {
            self.make_room()?;
        }
        if has_room() {
            return Ok(());
        }
        self.committer.signals().wake(Worker::Compact);
        Err(store::Error::NoSpace.into())
    }

    fn make_room(&self) -> Result<()> {
        // A compaction that is under way may be enough.
        drop(self.hold_off());
        let has_garbage = self.committer.namespace().has_garbage();
        if has_garbage && self.space().is_short_of_space() {
            self.run_unwatched(Goal::Room)?;
        }
        self.reclaim()
    }

    pub(super) fn rewrite_other_shapes(&self, watch: Watch) -> Result<()> {
        self.run_pass(Goal::Shape, watch)
    }

    fn run_unwatched(&self, goal: Goal) -> Result<()> {
        self.run_pass(goal, &mut |_, _| !self.committer.signals().is_stopping())
    }

    fn run_pass(&self, goal: Goal, watch: Watch) -> Result<()> {
        let (_turn, committer) = (self.turn.lock(), &*self.committer);
        committer.packer().settle_all()?;
        let erases = committer.change(|ns| Ok(goal != Goal::Shape && ns.begin_collection()))?;
        let mut pass = Pass::new(committer, goal, erases, watch);
        let outcome = match pass.run() {
            // A damaged catalog has been rebuilt by now.
            Err(Error::Catalog(_)) => pass.run(),
            outcome => outcome,
        };
        pass.outcome.has_failed = outcome.is_err();
        committer.namespace().end_collection(pass.outcome);
        outcome.and_then(|()| committer.sync())
    }
}

impl Pass<'_> {
    fn run(&mut self) -> Result<()> {
        if self.goal == Goal::Shape {
            self.collect()?;
            return self.finish();
        }
        self.drop_unreferenced()?;
        // Deltas take room before they give any back.
        let is_short = self.space().is_short_of_space();
        if is_short {
            self.collect()?;
        }
        let shared = self.share_equal_extents()?;
        if self.make_deltas()? || shared || !is_short {
            self.collect()?;
        }
        self.finish()
    }

    /// Replaces the journal and the checkpoint, which hold old rows, and old names with them.
    fn finish(&mut self) -> Result<()> {
        let committer = self.committer;
        let (shape, checkpoint) = (committer.store().shape(), committer.checkpoint_segments());
        let has_old_shape = committer
            .store()
            .segments()
            .iter()
            .any(|segment| checkpoint.contains(&segment.id) && segment.shape != shape);
        let is_thorough = self.goal == Goal::Asked || self.erases;
        if !is_thorough && !has_old_shape && self.goal != Goal::Shape {
            return committer.follow_journal();
        }
        // The last bytes of an open stream would be carried into the new journal.
        committer.store().seal(Stream::Cold);
        let level = if committer.namespace().counters().last_id < SMALL_CATALOG {
            19
        } else {
            3
        };
        committer.checkpoint(level, is_thorough)
    }
}
