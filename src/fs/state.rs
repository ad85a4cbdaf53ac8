//! What the lock guards, and the rule that a change to it is whole or not at all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::bytes::{Drafts, Handles, Layouts, Staged};
use super::past::Archive;
use super::tidy::Chores;
use super::timeline::Timeline;
use super::{Error, Result};
use crate::catalog::{Catalog, ContentId, Counters, Ino, Inode, Policy, Snapshot, Stamp, Time};
use crate::node::Clock;

/// Rows held in memory, in bytes, at which an operation first waits for the nodes and the database.
const MAX_ROWS: usize = 96 << 20;

/// How far commits have caught up with changes.
#[derive(Default)]
pub(super) struct Progress {
    pub changes: u64,
    pub durable: u64,
    /// When the first change was made that no commit has taken.
    pub oldest: Option<Duration>,
}

impl Progress {
    /// What has changed so far need not be committed for its own sake.
    pub fn excuse(&mut self) {
        self.durable = self.changes;
        self.oldest = None;
    }
}

pub(super) struct State {
    pub catalog: Catalog,
    /// Ahead of their row until the next commit.
    pub counters: Counters,
    pub timeline: Timeline,
    pub progress: Progress,
    /// The stamps of the snapshots, sorted.
    pub snapshots: Vec<Stamp>,
    pub has_policies: bool,
    pub handles: Handles,
    /// Inodes without a name that are still in use. They have no row, so a crash leaves nothing to clean up.
    pub orphans: BTreeMap<Ino, Inode>,
    pub drafts: Drafts,
    pub staged: Staged,
    pub layouts: Layouts,
    pub archive: Archive,
    /// While this is not zero no bytes are accepted, so that a commit can catch up with the writers.
    pub pauses: u32,
    /// Set for good before the last commit.
    pub is_stopping: bool,
    /// What shared mappings have written since the store was last found to have room.
    pub overdraft: u64,
    /// Two contents and whether they hold the same bytes, for the operation that needed to know.
    pub comparison: Option<([ContentId; 2], bool)>,
    pub chores: Chores,
    /// Counts the times compaction has looked for dead slots. A layout from before may name some.
    pub markings: u64,
    /// Set during a change. If it is found set, one panicked half way and nothing may be committed again.
    torn: bool,
}

impl State {
    pub fn new(catalog: Catalog, clock: Arc<dyn Clock>) -> Result<State> {
        let counters: Counters = catalog.get(&())?.unwrap_or_default();
        let mut snapshots: Vec<_> = catalog
            .all::<Snapshot>(&())?
            .into_iter()
            .map(|(_, snapshot)| snapshot.0)
            .collect();
        snapshots.sort_unstable();
        Ok(State {
            timeline: Timeline::new(clock, counters.stamp, catalog.all(&())?),
            has_policies: catalog.any::<Policy>(&())?,
            catalog,
            counters,
            progress: Progress::default(),
            snapshots,
            handles: Handles::default(),
            orphans: BTreeMap::new(),
            drafts: Drafts::default(),
            staged: Staged::default(),
            layouts: Layouts::default(),
            archive: Archive::default(),
            pauses: 0,
            is_stopping: false,
            overdraft: 0,
            comparison: None,
            chores: Chores::default(),
            markings: 0,
            torn: false,
        })
    }

    pub fn require_whole(&self) -> Result<()> {
        if self.torn {
            return Err(Error::Refused(
                libc::EIO,
                "an operation failed half way; unmount and mount again".into(),
            ));
        }
        Ok(())
    }

    /// Rows and counts are put back if `change` fails. It should touch anything else last.
    pub fn atomically<T>(&mut self, change: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        // This also refuses a change within a change, which would be kept though the outer one failed.
        self.require_whole()?;
        let before = self.counters;
        self.torn = true;
        let result = change(self);
        self.torn = false;
        if result.is_err() {
            self.catalog.roll_back();
            self.counters = Counters {
                last_id: self.counters.last_id,
                next_slot: self.counters.next_slot,
                ..before
            };
        } else if self.catalog.keep() || self.counters != before {
            self.note_change();
        }
        result
    }

    pub fn note_change(&mut self) {
        self.progress.changes += 1;
        if self.progress.oldest.is_none() {
            self.progress.oldest = Some(self.timeline.elapsed());
        }
    }

    pub fn new_id(&mut self) -> u64 {
        self.counters.last_id += 1;
        self.counters.last_id
    }

    pub fn take_slots(&mut self, count: u64) -> u64 {
        self.counters.next_slot += count;
        self.counters.next_slot - count
    }

    pub fn time(&self) -> Time {
        Time::from_nanos(self.timeline.file_time())
    }

    /// Bytes that were accepted and have not reached the store.
    pub fn unpacked_bytes(&self) -> u64 {
        self.drafts.dirty_bytes + self.staged.bytes()
    }

    /// The most that accepted changes will add to the journal.
    pub fn unjournaled_bytes(&self) -> u64 {
        self.catalog.unjournaled_bytes() + self.drafts.owed_rows()
    }

    pub fn holds_too_many_rows(&self) -> bool {
        self.catalog.pending_bytes() + self.catalog.settled_bytes() > MAX_ROWS
    }

    /// Whether a snapshot was taken from `since` and before `until`.
    pub fn is_pinned(&self, since: Stamp, until: Stamp) -> bool {
        pins(&self.snapshots, since, until)
    }
}

pub(super) fn pins(snapshots: &[Stamp], since: Stamp, until: Stamp) -> bool {
    snapshots
        .get(snapshots.partition_point(|stamp| *stamp < since))
        .is_some_and(|stamp| *stamp < until)
}
