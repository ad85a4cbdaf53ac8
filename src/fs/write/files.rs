//! What the filesystem's one lock guards: the namespace, and the files that are open or being saved.
//!
//! Nothing here waits for a node. Room is set aside by counting all that was accepted, and has not
//! reached the nodes, against what is free.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::buffers::WriteBuffers;
use super::gauges::Gauges;
use super::handles::Handles;
use super::staged::Staged;
use crate::catalog::{ContentId, Ino, Inode, LogicalTime, Name};
use crate::fs::error::{Error, Need, Result};
use crate::fs::namespace::{Attributes, Namespace, ROOT};
use crate::fs::signals::Signals;

/// Bytes in memory at which a writer has to help packing them.
const MAX_UNPACKED: u64 = 56 << 20;

/// Space in bytes before parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// With the metadata.
    pub current_bytes: u64,
    /// What no current file shares.
    pub history_bytes: u64,
    pub free_bytes: u64,
    pub total_bytes: u64,
    pub files: u64,
}

pub struct Files {
    pub(super) ns: Namespace,
    pub(super) handles: Handles,
    pub(super) buffers: WriteBuffers,
    pub(super) staged: Staged,
    pub(super) gauges: Gauges,
    pub(super) signals: Arc<Signals>,
    /// While this is not zero next to no bytes are accepted, so that a commit can catch up with the writers.
    pub(super) pauses: u32,
    /// What shared mappings have written since the store was last found to have room.
    pub(super) overdraft: u64,
    /// How many restores are under way.
    pub(super) restores: u32,
    /// The bytes in memory for which the nodes hold ballast, beyond what their reserve covers.
    pub(super) credit: u64,
    /// The length of the journal after the last try at a checkpoint.
    pub(super) journal_start: u64,
    /// How far the journal may grow before the next try, if the last found no room.
    pub(super) journal_backoff: u64,
    /// Counts the times compaction has looked for dead slots. A layout from before may name some.
    pub(super) markings: u64,
    /// The contents that runs of replication need, each with the number of its loan, and the last such number.
    pub(super) lent: Vec<(u64, ContentId)>,
    pub(super) loans: u64,
    /// Set for good before the last commit.
    is_stopping: bool,
}

impl Files {
    pub(in crate::fs) fn new(ns: Namespace, gauges: Gauges, signals: Arc<Signals>) -> Files {
        Files {
            ns,
            handles: Handles::default(),
            buffers: WriteBuffers::default(),
            staged: Staged::default(),
            gauges,
            signals,
            pauses: 0,
            overdraft: 0,
            restores: 0,
            credit: 0,
            journal_start: 0,
            journal_backoff: 0,
            markings: 0,
            lent: Vec::new(),
            loans: 0,
            is_stopping: false,
        }
    }

    pub(in crate::fs) fn namespace(&mut self) -> &mut Namespace {
        &mut self.ns
    }

    pub(in crate::fs) fn view(&self) -> &Namespace {
        &self.ns
    }

    /// When the save that the file is in began, if it is in one.
    pub(in crate::fs) fn save_began(&self, ino: Ino) -> Option<LogicalTime> {
        self.buffers.get(ino).map(|buffer| buffer.began)
    }

    pub(in crate::fs) fn live_inode(&self, ino: Ino) -> Result<Inode> {
        self.ns.inode(ino)
    }

    pub(in crate::fs) fn live_attributes(&self, ino: Ino) -> Result<Attributes> {
        let found = self
            .buffers
            .overlay(Attributes::of(ino, &self.ns.inode(ino)?));
        Ok(Attributes {
            has_mappable_holes: found.allocated < found.size && self.is_mappable(ino),
            may_be_replaced: self.ns.may_be_replaced(),
            ..found
        })
    }

    /// One of the file's names, from the root of the store.
    pub fn path_of(&self, ino: Ino) -> Result<Option<PathBuf>> {
        let (mut names, mut at) = (Vec::new(), ino);
        while let Some((directory, name)) = self.ns.inode(at)?.path {
            names.push(name);
            at = directory;
        }
        Ok((at == ROOT).then(|| names.iter().rev().map(Name::as_os_str).collect()))
    }

    pub(in crate::fs) fn stop_accepting(&mut self) {
        self.is_stopping = true;
    }

    /// Every change begins with this. It refuses what no commit would take.
    pub(super) fn admit(&self) -> Result<()> {
        self.ns.require_original()?;
        self.admit_rows()
    }

    /// The same, for a change that a replica takes too.
    pub(super) fn admit_rows(&self) -> Result<()> {
        if self.is_stopping {
            Err(Error::Stopping)
        } else if !self.gauges.is_writable() {
            Err(Error::ReadOnly)
        } else if self.ns.holds_too_many_rows() {
            Err(Need::FewerRows.into())
        } else if self.is_over_credit(0) {
            Err(Need::Credit(0).into())
        } else {
            Ok(())
        }
    }

    /// As `admit`, for a change that frees nothing and that a program can repeat without end.
    pub(super) fn admit_growth(&self) -> Result<()> {
        self.admit()?;
        match self.gauges.capacity().headroom.is_exhausted {
            true => Err(Need::Slack.into()),
            false => Ok(()),
        }
    }

    /// Whether rows that nothing depends on can be written now.
    pub(in crate::fs) fn has_room_for_rows(&self, bytes: u64) -> bool {
        self.admit_rows().and(self.require_room(0, bytes)).is_ok()
    }

    fn unjournaled_bytes(&self) -> u64 {
        self.ns.catalog().unjournaled_bytes() + self.buffers.unrecorded_bytes()
    }

    /// The room that the next commit may take.
    pub(super) fn bytes_in_flight(&self) -> u64 {
        let data = self.unpacked_bytes() + self.gauges.uncommitted_bytes();
        self.gauges.cost(data, self.unjournaled_bytes())
    }

    pub(super) fn is_over_credit(&self, more: u64) -> bool {
        let headroom = self.gauges.capacity().headroom;
        self.bytes_in_flight() + more > self.credit + headroom.credit
            || self.journal_growth() + self.unjournaled_bytes() > self.journal_allowance()
    }

    pub(super) fn is_journal_too_long(&self) -> bool {
        self.journal_growth() > self.journal_allowance()
    }

    fn journal_allowance(&self) -> u64 {
        let headroom = self.gauges.capacity().headroom;
        headroom
            .journal
            .max(self.journal_backoff.min(headroom.journal_at_most))
    }

    pub(super) fn journal_growth(&self) -> u64 {
        let length = self.gauges.capacity().headroom.journal_bytes;
        length.saturating_sub(self.journal_start)
    }

    /// Bytes that were accepted and have not reached the store.
    pub(in crate::fs) fn unpacked_bytes(&self) -> u64 {
        self.buffers.dirty_bytes() + self.staged.bytes()
    }

    pub(in crate::fs) fn is_unpacked(&self, slot: u64) -> bool {
        self.staged.containing(slot).is_some()
    }

    pub(super) fn has_outrun_the_packer(&self) -> bool {
        self.unpacked_bytes() > MAX_UNPACKED
    }

    /// The room that all which was accepted may yet take. Nothing counts as compressed.
    fn promised(&self) -> u64 {
        let rows = self.ns.catalog().unjournaled_bytes() + self.buffers.owed_rows();
        self.gauges.cost(self.unpacked_bytes(), rows)
    }

    /// Refuses so much more data and metadata if it would eat into the reserve that deleting needs.
    pub(in crate::fs) fn require_room(&self, data: u64, rows: u64) -> Result<()> {
        let lent = if data == 0 {
            self.room_for_restores()
        } else {
            0
        };
        let room = (self.gauges.capacity().free + lent).saturating_sub(self.promised());
        match room > self.gauges.cost(data, rows) {
            true => Ok(()),
            false => Err(Need::Room { data, rows }.into()),
        }
    }

    pub(in crate::fs) fn reclaimable_bytes(&self) -> u64 {
        let used = self.gauges.capacity().used;
        self.ns.reclaimable().bytes(&self.ns.counters(), used)
    }

    /// The part of the reclaimable bytes that compaction has not seen.
    pub(in crate::fs) fn estimated_garbage(&self) -> u64 {
        let used = self.gauges.capacity().used;
        self.ns.reclaimable().estimate(&self.ns.counters(), used)
    }

    /// What is used is split between current files and history by their sizes, which is only a guess.
    pub fn usage(&self) -> Usage {
        let (capacity, counters) = (self.gauges.capacity(), self.ns.counters());
        let reclaimable = self.reclaimable_bytes().min(capacity.used);
        let linked = counters.extent_bytes.max(counters.current_bytes).max(1);
        let current_bytes = (u128::from(capacity.used) * u128::from(counters.current_bytes)
            / u128::from(linked)) as u64;
        let current_bytes = current_bytes.min(capacity.used - reclaimable);
        Usage {
            current_bytes,
            history_bytes: capacity.used - reclaimable - current_bytes,
            free_bytes: capacity.free.saturating_sub(self.promised()) + reclaimable,
            total_bytes: capacity.total,
            files: counters.inodes,
        }
    }

    /// Whether a run of replication may change the tree, so that nothing about it may be cached.
    pub fn may_be_replaced(&self) -> bool {
        self.ns.may_be_replaced()
    }

    pub(in crate::fs) fn is_open(&self, ino: Ino) -> bool {
        self.handles.is_open(ino)
    }

    /// Whether the file is open for writing.
    pub fn has_writer(&self, ino: Ino) -> bool {
        self.handles.has_writer(ino)
    }

    /// Whether the file has a handle through which a shared mapping could be changing it.
    pub fn is_mappable(&self, ino: Ino) -> bool {
        self.handles.is_mappable(ino)
    }

    pub fn mappable_files(&self) -> Vec<Ino> {
        self.handles.mappable().collect()
    }

    /// The contents that are in use without being in a row. Slots in such use are added to `slots`.
    pub(in crate::fs) fn pins(&mut self, slots: &mut impl Extend<Range<u64>>) -> Vec<ContentId> {
        self.ns.forget_layouts();
        self.markings += 1;
        let mut contents = Vec::from_iter(self.handles.past_contents());
        contents.extend(self.ns.orphans().map(|(_, inode)| inode.content()));
        contents.extend(self.lent.iter().map(|it| it.1));
        self.buffers.pins(&mut contents, slots);
        contents
    }
}
