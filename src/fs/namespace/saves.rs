//! Where a save begins and ends in the rows: what it is an edit of, and the version that it leaves.

use super::state::Namespace;
use crate::catalog::{
    Body, ContentId, Ino, Inode, LogicalTime, PastInode, PathHistory, Unsaved, Version,
};
use crate::content::Layout;
use crate::fs::error::Result;

impl Namespace {
    /// The last bytes that were saved at the inode's path, which an empty file is aligned with.
    pub fn predecessor(&self, inode: &Inode) -> Result<ContentId> {
        let Some(path) = &inode.path else {
            return Ok(ContentId(0));
        };
        let Some(history) = self.catalog.get::<PathHistory>(&self.history_key(path)?)? else {
            return Ok(ContentId(0));
        };
        // Some programs empty a file in one save and fill it in the next.
        for number in (1..=history.last_number).rev().take(2) {
            if let Some(version) = self
                .catalog
                .get::<Version>(&(history.id, number))?
                .filter(|version| version.size > 0)
            {
                return Ok(version.content);
            }
        }
        Ok(ContentId(0))
    }

    /// The content of the path's newest version, if it has this layout.
    pub fn equal_newest(&mut self, ino: Ino, layout: &Layout) -> Result<Option<ContentId>> {
        let Some(path) = self.inode(ino)?.path else {
            return Ok(None);
        };
        match self.newest_version_at(&self.history_key(&path)?)? {
            Some(newest)
                if newest.size == layout.size()
                    && self.resolve(newest.content)?.layout == *layout =>
            {
                Ok(Some(newest.content))
            }
            _ => Ok(None),
        }
    }

    /// Repeats the state before a save at the time when that began, if it has lasted a second. A
    /// restore can then tell that the file was being written.
    pub fn note_long_save(&mut self, ino: Ino, began: LogicalTime) -> Result<()> {
        if !self.is_within(began, 1)
            && let Some((_, before)) = self.catalog.floor::<PastInode>(&ino, &(ino, began))?
            && before.until.is_none()
        {
            self.catalog.put(&(ino, began), &before);
        }
        Ok(())
    }

    /// `ended` is when the save ended, if that was not now.
    pub fn add_saved_version(
        &mut self,
        ino: Ino,
        body: Option<Body>,
        ended: Option<LogicalTime>,
    ) -> Result<()> {
        // The file was whole when it was closed, however long aligning it has taken since.
        let now = ended.unwrap_or_else(|| self.timeline.stamp());
        let inode = self.update_inode(ino, |inode| {
            inode.since = Some(now);
            inode.body = body.unwrap_or_else(|| inode.body.clone());
            Ok(())
        })?;
        self.history_keys(ino, &inode)?
            .iter()
            .try_for_each(|key| self.add_version_at(key, ino, &inode, now))
    }

    /// What a crash caught in the middle of a save is the file now, and so a version of it.
    pub fn end_interrupted_saves(&mut self) -> Result<()> {
        if self.is_replica {
            return Ok(());
        }
        for (ino, Unsaved) in self.catalog.all(&())? {
            self.atomically(|ns| {
                ns.catalog.remove::<Unsaved>(&ino);
                ns.counters.has_garbage = true;
                if ns.find_inode(ino)?.is_some() {
                    ns.add_saved_version(ino, None, None)
                } else {
                    Ok(())
                }
            })?;
        }
        Ok(())
    }
}
