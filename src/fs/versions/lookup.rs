//! Looks up, lists and opens the inodes under `.versions`.

use nix::libc;

use super::inodes::{Add, Subject, View, VirtualInode};
use crate::catalog::{Body, Content, ContentId, Ino, Name, Version};
use crate::fs::error::{Result, refuse};
use crate::fs::namespace::{Attributes, Caller, READ, ROOT, SEARCH};
use crate::fs::write::AddEntry;

impl View<'_> {
    /// Lists `.versions` itself, and returns whether `add` took it.
    pub fn list_root(
        &self,
        is_counted: bool,
        add: impl FnOnce(&Attributes) -> bool,
    ) -> Result<bool> {
        let root = self.show_root()?;
        self.offer(root, None, is_counted, add)
    }

    /// Passes a file of a replica to `add` as a virtual inode, and returns whether it was taken.
    pub fn show_replicated(
        &self,
        ino: Ino,
        is_counted: bool,
        add: impl FnOnce(&Attributes) -> bool,
    ) -> Result<bool> {
        let shown = VirtualInode::replicated(ino, self.ns.inode(ino)?);
        self.offer(shown, None, is_counted, add)
    }

    /// Returns whether `add` took the inode. That is a lookup if it `is_counted`.
    fn offer(
        &self,
        shown: VirtualInode,
        directory: Option<Ino>,
        is_counted: bool,
        add: impl FnOnce(&Attributes) -> bool,
    ) -> Result<bool> {
        let ino = self.number(&shown, directory)?;
        let is_taken = add(&shown.attributes(ino));
        if is_taken && is_counted {
            self.hold_as(ino, shown)?;
        }
        Ok(is_taken)
    }

    /// Refuses a file that has been closed to `who` since it was looked up. A file handle leads to
    /// it without a lookup.
    pub fn require_readable(&self, who: &Caller, ino: Ino) -> Result<()> {
        let shown = self.inodes.get(ino)?;
        let is_closed = match shown.subject {
            _ if who.uid == 0 => false,
            Subject::Version {
                history, number, ..
            } => self.is_version_closed(who, (history, number))?,
            _ => self.is_closed_since(who, &shown, None, READ)?,
        };
        match is_closed {
            true => refuse(libc::EACCES),
            false => Ok(()),
        }
    }

    /// The content and size of a file that is about to be opened.
    pub fn content(&self, ino: Ino) -> Result<(ContentId, u64)> {
        let shown = self.inodes.get(ino)?;
        let Body::File { content, size, .. } = shown.inode.body else {
            return refuse(libc::EISDIR);
        };
        // Once its row is gone, compaction may be taking its bytes.
        let is_kept = match shown.subject {
            Subject::Version {
                history, number, ..
            } => self
                .ns
                .catalog()
                .get::<Version>(&(history, number))?
                .is_some(),
            Subject::Past { moment, ino, .. } => self
                .ns
                .inode_at(ino, moment.stamp)?
                .is_some_and(|now| now.body == shown.inode.body),
            Subject::Replicated(ino, _) => {
                (self.ns.find_inode(ino)?).is_some_and(|now| now.body == shown.inode.body)
            }
            _ => false,
        };
        if !is_kept
            || (content != ContentId(0) && self.ns.catalog().get::<Content>(&content)?.is_none())
        {
            return refuse(libc::ESTALE);
        }
        Ok((content, size))
    }

    fn enter(&self, who: &Caller, directory: Ino, wanted: u32) -> Result<VirtualInode> {
        match self.inodes.get(directory)? {
            shown if !shown.inode.access.is_directory() => refuse(libc::ENOTDIR),
            shown if !shown.inode.access.allows(who, wanted) => refuse(libc::EACCES),
            shown => Ok(shown),
        }
    }

    pub fn lookup(&self, who: &Caller, directory: Ino, name: &Name) -> Result<Option<Attributes>> {
        let found = if directory == ROOT {
            Some(self.show_root()?)
        } else {
            let parent = self.enter(who, directory, SEARCH)?;
            match &parent.subject {
                Subject::PathHistory(key, horizon) => {
                    self.look_in_history(who, (key, *horizon), &parent.former, name)?
                }
                Subject::Moments => self.show_moment(name)?,
                Subject::Bursts => self.look_in_bursts(who, &parent, name)?,
                Subject::Past { .. } => self.look_in_past(who, &parent, name)?,
                Subject::Version { .. } | Subject::Replicated(..) => None,
            }
        };
        found
            .map(|shown| self.hold(shown, Some(directory)))
            .transpose()
    }

    /// Each entry that `add` takes, but for `.` and `..`, is a lookup if it `is_counted`.
    pub fn list(
        &self,
        who: &Caller,
        directory: Ino,
        (after, is_counted): (u64, bool),
        add: AddEntry,
    ) -> Result<()> {
        let parent = self.enter(who, directory, READ)?;
        let own = parent.attributes(directory);
        if (after < 1 && !add(1, ".".as_ref(), &own)) || (after < 2 && !add(2, "..".as_ref(), &own))
        {
            return Ok(());
        }
        let (after, mut offered) = (after.max(2), Ok(true));
        let add: Add = &mut |position, name, shown| {
            offered = self.offer(shown.clone(), Some(directory), is_counted, |it| {
                add(position, name, it)
            });
            matches!(offered, Ok(true))
        };
        let listed = match &parent.subject {
            Subject::PathHistory(key, horizon) => {
                self.list_history(who, (key, *horizon), &parent.former, after, add)
            }
            Subject::Moments => self.list_moments(after, add),
            Subject::Bursts => self.list_bursts(who, &parent, after, add),
            Subject::Past { .. } => self.list_past(who, &parent, after, add),
            Subject::Version { .. } | Subject::Replicated(..) => Ok(()),
        };
        listed.and(offered.map(drop))
    }
}
