//! Notes renames for the log, but for those that are only a step of a save.

use super::state::Namespace;
use crate::catalog::{Entry, HistoryId, HistoryKey, Inode, PathHistory, Rename};
use crate::fs::error::Result;

/// A file whose name has stood for longer, in seconds, is not a temporary one.
const TEMPORARY: u64 = 3600;

impl Namespace {
    /// Whether a file is being set aside as `name~`, or a new one takes the name that it was written for.
    pub(super) fn is_step_of_save(
        &self,
        (from, to): (&HistoryKey, &HistoryKey),
        entry: Entry,
        inode: &Inode,
        replaces: bool,
    ) -> Result<bool> {
        let (old, new) = (&from.1.0, &to.1.0);
        if inode.access.is_directory() {
            return Ok(false);
        }
        let is_new = self.is_within(entry.since, TEMPORARY)
            && self
                .catalog
                .get::<PathHistory>(from)?
                .is_none_or(|it| it.own_saves <= 1);
        let is_named_after = old
            .strip_prefix(&new[..])
            .is_some_and(|it| it.starts_with(b"."));
        let is_hidden = old.starts_with(b".");
        let is_backup = new.strip_suffix(b"~") == Some(old);
        Ok(from.0 == to.0 && (is_backup || (is_new && (replaces || is_named_after || is_hidden))))
    }

    /// The renames of one directory's history become those of another.
    pub(super) fn move_renames(&mut self, from: HistoryId, to: HistoryId) -> Result<()> {
        for (time, mut rename) in self.catalog.renames_in(from)? {
            for (directory, _) in [&mut rename.from, &mut rename.to] {
                *directory = if *directory == from { to } else { *directory };
            }
            self.catalog.put::<Rename>(&time, &rename);
        }
        Ok(())
    }
}
