//! The tree as it was at a stamp, and the snapshots that keep it.

use super::inodes::entry_key;
use super::state::Namespace;
use super::timeline::SECOND;
use crate::catalog::{EntryKey, Ino, Inode, LogicalTime, Name, PastEntry, PastInode, Snapshot};
use crate::fs::error::Result;

impl Namespace {
    pub fn inode_at(&self, ino: Ino, stamp: LogicalTime) -> Result<Option<Inode>> {
        if let Some(inode) = self
            .catalog
            .get::<Inode>(&ino)?
            .filter(|inode| inode.since.is_some_and(|since| since <= stamp))
        {
            return Ok(Some(inode));
        }
        Ok(self
            .catalog
            .floor::<PastInode>(&ino, &(ino, stamp))?
            .map(|(_, past)| past.inode))
    }

    pub fn latest_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        match self.catalog.get::<Inode>(&ino)? {
            None => Ok(self
                .catalog
                .last::<PastInode>(&ino)?
                .map(|(_, past)| past.inode)),
            current => Ok(current),
        }
    }

    pub fn entry_at(&self, directory: Ino, name: &Name, stamp: LogicalTime) -> Result<Option<Ino>> {
        if let Some(entry) = self
            .entry(directory, name)?
            .filter(|entry| entry.since <= stamp)
        {
            return Ok(Some(entry.ino));
        }
        let key = entry_key(directory, name);
        let past = self
            .catalog
            .floor::<PastEntry>(&key, &(key.clone(), stamp))?;
        Ok(past
            .filter(|(_, past)| stamp < past.until)
            .map(|(_, past)| past.ino))
    }

    /// Where one file replaced another under the name, the earlier one stands in for it from now on.
    pub fn remove_past_entry(
        &mut self,
        key: &(EntryKey, LogicalTime),
        entry: PastEntry,
    ) -> Result<()> {
        self.catalog.remove::<PastEntry>(key);
        if let Some((earlier_key, earlier)) = self.catalog.floor::<PastEntry>(&key.0, key)?
            && key.1.0.saturating_sub(earlier.until.0) < SECOND
            && !self.is_pinned(earlier.until, entry.until)
            && self
                .latest_inode(earlier.ino)?
                .is_some_and(|inode| inode.access.is_file())
        {
            self.catalog.put(
                &earlier_key,
                &PastEntry {
                    until: entry.until,
                    ..earlier
                },
            );
        }
        Ok(())
    }

    pub fn is_within(&self, stamp: LogicalTime, seconds: u64) -> bool {
        self.timeline.peek().0.saturating_sub(stamp.0) / SECOND < seconds
    }

    /// Whether a snapshot was taken from `since` and before `until`.
    pub fn is_pinned(&self, since: LogicalTime, until: LogicalTime) -> bool {
        !self.pins(since, until).is_empty()
    }

    pub fn pins(&self, since: LogicalTime, until: LogicalTime) -> &[LogicalTime] {
        let later = &self.snapshots[self.snapshots.partition_point(|stamp| *stamp < since)..];
        &later[..later.partition_point(|stamp| *stamp < until)]
    }

    pub fn has_snapshots(&self) -> bool {
        !self.snapshots.is_empty()
    }

    pub fn add_snapshot(&mut self, name: &Name) {
        let stamp = self.stamp();
        self.put_row(name, &Snapshot(stamp));
        self.snapshots.push(stamp);
    }

    pub fn remove_snapshot(&mut self, name: &Name, Snapshot(stamp): Snapshot) {
        self.remove_row::<Snapshot>(name);
        self.snapshots.retain(|other| *other != stamp);
        self.note_garbage();
    }
}
