//! Looks up, lists and opens the inodes under `.versions`.

use nix::libc;

use super::inodes::{Add, Subject, View, VirtualInode};
use crate::catalog::{Body, Content, ContentId, Ino, Name, Version};
use crate::fs::error::{Result, refuse};
use crate::fs::namespace::{Attributes, Caller, READ, ROOT, SEARCH};
use crate::fs::write::AddEntry;

impl View<'_> {
    /// Lists `.versions` itself, and returns whether `add` took it.
    pub fn list_root(&self, add: impl FnOnce(&Attributes) -> bool) -> Result<bool> {
        let root = self.show_root()?;
        Ok(add(&root.attributes()) && self.inodes.hold(root).is_ok())
    }

    /// Passes a file of a replica to `add` as a virtual inode, and returns whether it was taken.
    pub fn show_replicated(&self, ino: Ino, add: impl FnOnce(&Attributes) -> bool) -> Result<bool> {
        let inode = self.ns.inode(ino)?;
        let shown = VirtualInode {
            subject: Subject::Replicated(ino, inode.content()),
            inode,
            former: Vec::new(),
        };
        match add(&shown.attributes()) {
            true => self.inodes.hold(shown).map(|_| true),
            false => Ok(false),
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
                Subject::Past { .. } => self.look_in_past(who, &parent, name)?,
                Subject::Version { .. } | Subject::Replicated(..) => None,
            }
        };
        found.map(|shown| self.inodes.hold(shown)).transpose()
    }

    /// Each entry that `add` takes, but for `.` and `..`, counts as a lookup.
    pub fn list(&self, who: &Caller, directory: Ino, after: u64, add: AddEntry) -> Result<()> {
        let parent = self.enter(who, directory, READ)?;
        let own = parent.attributes();
        if (after < 1 && !add(1, ".".as_ref(), &own)) || (after < 2 && !add(2, "..".as_ref(), &own))
        {
            return Ok(());
        }
        let (after, mut taken) = (after.max(2), Vec::new());
        let add: Add = &mut |position, name, shown| {
            let is_taken = add(position, name, &shown.attributes());
            taken.extend(is_taken.then(|| shown.clone()));
            is_taken
        };
        let listed = match &parent.subject {
            Subject::PathHistory(key, horizon) => {
                self.list_history(who, (key, *horizon), &parent.former, after, add)
            }
            Subject::Moments => self.list_moments(after, add),
            Subject::Past { .. } => self.list_past(who, &parent, after, add),
            Subject::Version { .. } | Subject::Replicated(..) => Ok(()),
        };
        for shown in taken {
            self.inodes.hold(shown)?;
        }
        listed
    }
}
