//! Reading and changing inode and entry rows.
//!
//! Every change goes through here, and leaves the state that it replaces for `.at` to find.

use nix::libc;
use twox_hash::XxHash3_64;

use super::state::Namespace;
use super::timeline::SECOND;
use crate::catalog::{
    Access, Body, ContentId, Entry, EntryKey, Fate, Flags, HistoryId, HistoryKey, Ino, Inode,
    LogicalTime, Name, PastEntry, PastInode, PathHistory,
};
use crate::fs::error::{Error, Result, refuse};

pub const ROOT: Ino = Ino(1);
/// Set in the number of each inode under `.versions`.
pub const HISTORY: u64 = 1 << 62;
/// Attributes that stood for less than this are a step of one change, such as unpacking a file.
const TRANSIENT: u64 = SECOND / 100;

/// Whether the inode lies under `.versions`. What is said about such a one must not be cached,
/// since it depends on who asks.
pub fn is_history(ino: Ino) -> bool {
    ino.0 & HISTORY != 0
}

pub fn root_history() -> HistoryKey {
    (HistoryId(0), Name::default())
}

/// A name's place in a listing. The first few places are for `.`, `..` and `.versions`.
fn cookie(name: &Name) -> u64 {
    (XxHash3_64::oneshot(&name.0) >> 2).max(8)
}

pub fn entry_key(directory: Ino, name: &Name) -> EntryKey {
    (directory, (cookie(name), name.clone()))
}

impl Inode {
    pub fn history(&self) -> Result<HistoryId> {
        match self.body {
            Body::Directory { history } => Ok(history),
            _ => refuse(libc::ENOTDIR),
        }
    }

    /// Zero for an empty file, and for what is not a file.
    pub fn content(&self) -> ContentId {
        match self.body {
            Body::File { content, .. } => content,
            _ => ContentId(0),
        }
    }

    fn allocated(&self) -> u64 {
        match self.body {
            Body::File { allocated, .. } if self.links > 0 => allocated,
            _ => 0,
        }
    }
}

impl Namespace {
    pub fn make_root(&mut self, (uid, gid): (u32, u32)) -> Result<()> {
        if self.counters.last_id == 0 {
            let (ino, time) = (Ino(self.new_id()), self.time());
            assert_eq!(ino, ROOT);
            let history = PathHistory::new(HistoryId(ino.0), Fate::Live(ino));
            let root = Inode {
                access: Access {
                    mode: libc::S_IFDIR | 0o755,
                    uid,
                    gid,
                    acl: Vec::new(),
                },
                body: Body::Directory {
                    history: history.id,
                },
                links: 2,
                atime: time,
                mtime: time,
                ctime: time,
                xattrs: Vec::new(),
                path: None,
                since: Some(self.timeline.stamp()),
                born: Some(time),
                flags: Flags::default(),
            };
            self.catalog.put(&root_history(), &history);
            self.insert_inode(ino, &root);
        }
        Ok(())
    }

    pub fn find_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        Ok(self
            .catalog
            .get(&ino)?
            .or_else(|| self.orphans.get(&ino).cloned()))
    }

    /// The kernel has forgotten the inode, so one without a name is gone.
    pub fn evict(&mut self, ino: Ino) {
        self.unnamed.remove(&ino);
        let (orphan, is_unkept) = (self.orphans.remove(&ino), self.reclaimable.take_unkept(ino));
        if let Some(Body::File { allocated, .. }) = orphan.filter(|_| is_unkept).map(|it| it.body) {
            self.note_garbage();
            self.note_unkept_bytes(allocated);
        }
        self.note_release();
    }

    pub fn orphans(&self) -> impl Iterator<Item = (&Ino, &Inode)> {
        self.orphans.iter()
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        if is_history(ino) {
            return refuse(libc::EROFS);
        }
        self.find_inode(ino)?.ok_or(Error::Posix(libc::ESTALE))
    }

    /// A directory that names can be added to.
    pub fn directory(&self, ino: Ino) -> Result<Inode> {
        let inode = self.inode(ino)?;
        inode.history()?;
        if inode.links == 0 {
            refuse(libc::ENOENT)
        } else {
            Ok(inode)
        }
    }

    pub(super) fn insert_inode(&mut self, ino: Ino, inode: &Inode) {
        self.counters.inodes += 1;
        self.catalog.put(&ino, inode);
    }

    pub fn update_inode(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut Inode) -> Result<()>,
    ) -> Result<Inode> {
        let old = self.inode(ino)?;
        let mut new = old.clone();
        change(&mut new)?;
        if new == old {
            return Ok(new);
        }
        match old.links.min(new.links) > 0 && old.charged_bytes() != new.charged_bytes() {
            true => self.charging(ino, |ns| Ok(ns.replace_inode(ino, old, new))),
            false => Ok(self.replace_inode(ino, old, new)),
        }
    }

    fn replace_inode(&mut self, ino: Ino, old: Inode, mut new: Inode) -> Inode {
        let counters = &mut self.counters;
        counters.current_bytes = counters
            .current_bytes
            .saturating_sub(old.allocated())
            .saturating_add(new.allocated());
        counters.inodes =
            (counters.inodes + u64::from(new.links > 0)).saturating_sub(u64::from(old.links > 0));
        let was_named = old.links > 0;
        if let Some(since) = old.since.filter(|_| was_named) {
            self.keep_past_state(ino, since, old, &mut new);
        } else if !was_named && new.links > 0 && new.since.is_some() {
            new.since = Some(self.timeline.stamp());
        }
        if new.links > 0 {
            self.catalog.put(&ino, &new);
        } else {
            self.orphans.insert(ino, new.clone());
            if was_named {
                self.catalog.remove::<Inode>(&ino);
                self.counters.has_garbage = true;
            }
        }
        new
    }

    fn keep_past_state(&mut self, ino: Ino, since: LogicalTime, old: Inode, new: &mut Inode) {
        let is_directory = old.access.is_directory();
        let described_alike = (&old.access, &old.xattrs, &old.body, old.flags)
            == (&new.access, &new.xattrs, &new.body, new.flags);
        let ends = new.links == 0 || new.since.is_none();
        if !ends
            && described_alike
            && old.mtime == new.mtime
            && (is_directory || old.links == new.links)
        {
            return;
        }
        let now = self.timeline.stamp();
        // A busy directory's time changes with every name in it.
        let transient = if is_directory && described_alike {
            SECOND
        } else {
            TRANSIENT
        };
        if ends || now.0 - since.0 > transient || self.is_pinned(since, now) {
            new.since = new.since.map(|_| now);
            let until = if new.links == 0 { Some(now) } else { new.since };
            self.catalog.put(
                &(ino, since),
                &PastInode {
                    inode: Inode { path: None, ..old },
                    until,
                },
            );
        }
    }

    pub fn entry(&self, directory: Ino, name: &Name) -> Result<Option<Entry>> {
        Ok(self.catalog.get(&entry_key(directory, name))?)
    }

    pub(super) fn add_entry(&mut self, directory: Ino, name: &Name, ino: Ino) {
        let since = self.timeline.stamp();
        self.listings.note_change(directory, name);
        self.catalog
            .put(&entry_key(directory, name), &Entry { ino, since });
    }

    pub(super) fn remove_entry(&mut self, directory: Ino, name: &Name, entry: Entry) {
        let (key, until) = (entry_key(directory, name), self.timeline.stamp());
        self.listings.note_change(directory, name);
        self.catalog.remove::<Entry>(&key);
        self.catalog.put(
            &(key, entry.since),
            &PastEntry {
                ino: entry.ino,
                until,
            },
        );
    }

    /// Notes that a directory's names changed, and that it gained or lost subdirectories, if its flags `allow` it.
    pub(super) fn touch_directory(
        &mut self,
        ino: Ino,
        subdirectories: i32,
        allow: fn(Flags) -> Result<()>,
    ) -> Result<()> {
        let time = self.time();
        let touched = self.update_inode(ino, |directory| {
            allow(directory.flags)?;
            directory.links = directory
                .links
                .checked_add_signed(subdirectories)
                .ok_or(Error::Posix(libc::EMLINK))?;
            (directory.mtime, directory.ctime) = (time, time);
            Ok(())
        });
        touched.map(drop)
    }
}
