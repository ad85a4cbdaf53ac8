//! One run of compaction: what it is for, how fast it goes, and whether it should stop.

use std::collections::BTreeSet;

use super::space::Space;
use crate::catalog::Turnover;
use crate::code::Shape;
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Collected, SECOND};
use crate::fs::signals::{Throttle, Watch};
use crate::fs::write::{COMMIT_BYTES, Committer};
use crate::store::{Patience, SegmentId};

/// The background leaves younger saves alone.
pub const COLD: u64 = 600 * SECOND;
/// The first bytes of a pass get the slowest compression, the next a middling one, the rest a quick one.
const LEVELS: [(u64, i32); 2] = [(16 << 20, 19), (1 << 30, 9)];
const QUICK_LEVEL: i32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// Nobody is waiting, and little gains are not worth the disks' time.
    Background,
    /// Someone wants the store as small as it gets.
    Asked,
    /// Space is short, and writers may be waiting.
    Room,
    /// Only segments of another shape are rewritten.
    Shape,
}

pub struct Pass<'a> {
    pub committer: &'a Committer,
    pub goal: Goal,
    /// Whether something was forgotten, so that no dead byte may stay.
    pub erases: bool,
    pub outcome: Collected,
    /// What has changed since the last pass. Without it, this one goes through all rows.
    pub changed: Option<Turnover>,
    /// What the next pass has to look at even if it does not change again.
    pub later: Turnover,
    /// Whether there were changes during it that the next pass will not be told of.
    pub has_lost_track: bool,
    /// Segments that are to be emptied, however full they are.
    pub condemned: BTreeSet<SegmentId>,
    /// Bytes worked through, and bytes known to need work.
    pub done: u64,
    pub total: u64,
    compressed: u64,
    /// The shape that it gives to all data, if some has another.
    reshapes_to: Option<Shape>,
    watch: Watch<'a>,
    throttle: Throttle<'a>,
}

impl<'a> Pass<'a> {
    pub fn new(committer: &'a Committer, goal: Goal, erases: bool, watch: Watch<'a>) -> Pass<'a> {
        Pass {
            committer,
            goal,
            erases,
            outcome: Collected::default(),
            changed: None,
            later: Turnover::default(),
            has_lost_track: false,
            condemned: BTreeSet::new(),
            done: 0,
            total: 0,
            compressed: 0,
            reshapes_to: (Space(committer).has_other_shapes()).then(|| committer.store().shape()),
            watch,
            throttle: committer.throttle(),
        }
    }

    pub fn space(&self) -> Space<'a> {
        Space(self.committer)
    }

    /// A place to stop or to wait. No lock may be held that others need.
    pub fn pause(&mut self) -> Result<()> {
        if self.goal != Goal::Room {
            self.throttle.step_aside();
        }
        if self.committer.store().uncommitted_bytes() > COMMIT_BYTES / 2 {
            self.committer.sync_and_drop(&[])?;
        }
        self.check()
    }

    /// Comes before so many bytes are copied. A reshape frees room on other nodes than those that
    /// it fills, so shares may have to move first. It stops here if it has been called off.
    pub fn prepare_to_copy(&mut self, bytes: u64) -> Result<()> {
        let store = self.committer.store();
        match self.reshapes_to {
            Some(shape) if shape != store.shape() => Err(Error::Interrupted),
            Some(_) => {
                let mut is_wanted = || store.capacity().free < bytes && self.check().is_ok();
                store.rebalance_while(Patience::Full, &mut is_wanted)?;
                self.check()
            }
            None => Ok(()),
        }
    }

    /// A place to stop.
    pub fn check(&mut self) -> Result<()> {
        if (self.watch)(self.done, self.total.max(self.done)) {
            Ok(())
        } else {
            Err(Error::Interrupted)
        }
    }

    /// The zstd level for that many more bytes.
    pub fn level(&mut self, bytes: usize) -> i32 {
        self.compressed += bytes as u64;
        let affordable = LEVELS
            .iter()
            .find(|(limit, _)| self.compressed <= *limit && self.goal != Goal::Room);
        affordable.map_or(QUICK_LEVEL, |(_, level)| *level)
    }
}
