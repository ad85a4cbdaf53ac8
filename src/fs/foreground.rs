//! The part of the filesystem that never waits for a node, a commit or a compaction.
//!
//! It holds nothing with which to start one of those. A call that needs one fails with a
//! [`Need`](super::Need), having changed nothing that a program can see, and
//! [`Fs::run`](super::Fs::run) can make it again.

use std::ffi::{OsStr, OsString};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use nix::libc;

use super::error::{Need, Result, refuse};
use super::namespace::{
    AddName, Attributes, Caller, Comparison, Creation, ROOT, Renaming, VERSIONS, checked,
    is_history, leads_into_history,
};
use super::signals::{Signals, Worker};
use super::versions::{View, VirtualInodes};
use super::write::{AddEntry, Files, FilesLock, Gauges, Handle, Notice, Opening};
use crate::catalog::{Body, Ino, Inode, LogicalTime};
use crate::store;

pub struct Foreground {
    files: Arc<FilesLock>,
    inodes: VirtualInodes,
    gauges: Gauges,
    signals: Arc<Signals>,
    shows_versions: bool,
    narrows_past: bool,
}

/// What a call carries from one attempt to the next.
#[derive(Default)]
pub(super) struct Attempts {
    /// When it was first made.
    began: Option<LogicalTime>,
    pub comparison: Option<Comparison>,
}

/// One call on the filesystem, made under the lock. It can be made again after it has failed.
///
/// Its own methods are those that reach under `.versions` too. The rest are those of [`Files`].
pub struct Operation<'a> {
    files: &'a mut Files,
    foreground: &'a Foreground,
    began: LogicalTime,
    comparison: Option<Comparison>,
}

fn is_replicated_file(files: &Files, found: &Attributes) -> bool {
    files.view().is_replica() && found.mode & libc::S_IFMT == libc::S_IFREG
}

impl Foreground {
    pub(super) fn new(
        files: Arc<FilesLock>,
        gauges: Gauges,
        signals: Arc<Signals>,
        (shows_versions, narrows_past): (bool, bool),
    ) -> Foreground {
        Foreground {
            files,
            inodes: VirtualInodes::default(),
            gauges,
            signals,
            shows_versions,
            narrows_past,
        }
    }

    /// Makes the call now, or fails with an error that [`would_block`](super::Error::would_block).
    pub fn attempt<T>(&self, call: impl FnOnce(&mut Operation) -> Result<T>) -> Result<T> {
        self.files
            .briefly(|files| call(&mut self.operation(files, &mut Attempts::default())))
    }

    /// Takes effect before any later call.
    pub fn notify(&self, notice: Notice) {
        if let Notice::Evicted(ino, lookups) = notice
            && is_history(ino)
        {
            return self.inodes.release(ino, lookups);
        }
        self.files.post(notice);
        if self.files.briefly(|_| Ok(())).is_err() {
            self.signals.wake(Worker::Pack);
        }
    }

    /// As [`Fs::read`](super::Fs::read), if the bytes are in memory or the nodes have them at hand.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        let length = out.len() as u64;
        let plan = self
            .files
            .briefly(|files| files.plan_read(ino, offset, length))?;
        match plan.carry_out(out, |fetches, out| self.gauges.read_briefly(fetches, out)) {
            // Compaction has moved the bytes.
            Err(store::Error::Gone) => Err(store::Error::WouldBlock.into()),
            outcome => Ok(outcome?),
        }
    }

    pub(super) fn operation<'a>(
        &'a self,
        files: &'a mut Files,
        attempts: &mut Attempts,
    ) -> Operation<'a> {
        Operation {
            began: *attempts
                .began
                .get_or_insert(files.namespace().timeline().last()),
            comparison: attempts.comparison,
            files,
            foreground: self,
        }
    }
}

impl Deref for Operation<'_> {
    type Target = Files;

    fn deref(&self) -> &Files {
        self.files
    }
}

impl DerefMut for Operation<'_> {
    fn deref_mut(&mut self) -> &mut Files {
        self.files
    }
}

impl Operation<'_> {
    fn view(&self) -> View<'_> {
        self.foreground.inodes.view_for_kernel(self.files)
    }

    /// For a call that may give the kernel inodes under `.versions`.
    fn in_history<T>(&mut self, call: impl FnOnce(&View) -> Result<T>) -> Result<T> {
        self.settle_history()?;
        let outcome = call(&self.view());
        self.foreground.inodes.save_viewpoints(self.files);
        outcome
    }

    fn settle_history(&mut self) -> Result<()> {
        self.files.settle_all(self.began)?;
        match self.files.namespace().is_merge_awaited() {
            true => Err(Need::Merged.into()),
            false => Ok(()),
        }
    }

    fn inode(&self, ino: Ino) -> Result<Inode> {
        match is_history(ino) {
            true => self.foreground.inodes.inode(ino),
            false => self.files.live_inode(ino),
        }
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        match is_history(ino) {
            true if self.foreground.narrows_past => {
                (self.foreground.inodes.view(self.files.view())).narrowed_attributes(ino)
            }
            true => self.foreground.inodes.attributes(ino),
            false => self.files.live_attributes(ino),
        }
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        match self.inode(ino)?.body {
            Body::Symlink(target) => Ok(target.0),
            _ => refuse(libc::EINVAL),
        }
    }

    pub fn xattr(&self, ino: Ino, name: &OsStr) -> Result<Vec<u8>> {
        self.inode(ino)?.xattr(name, is_history(ino))
    }

    pub fn xattr_names(&self, who: &Caller, ino: Ino) -> Result<Vec<u8>> {
        Ok(self.inode(ino)?.xattr_names(who))
    }

    /// Each success must be matched by a notice that the handle was released.
    pub fn open(&mut self, ino: Ino, opening: Opening) -> Result<Handle> {
        match (is_history(ino), opening) {
            (false, _) => self.files.open_live(ino, opening),
            (true, Opening::Read) => {
                let (content, size) = self.view().content(ino)?;
                Ok(self.files.open_past(ino, content, size))
            }
            (true, _) => refuse(libc::EROFS),
        }
    }

    /// What is checked at each opening under `.versions`, besides the file's own permissions.
    pub fn require_readable(&self, who: &Caller, ino: Ino) -> Result<()> {
        match is_history(ino) {
            true => self.view().require_readable(who, ino),
            false => Ok(()),
        }
    }

    /// Whether the kernel must drop what it has of a file that has just been opened.
    pub fn has_other_bytes(&self, ino: Ino) -> bool {
        is_history(ino) && self.foreground.inodes.take_replacement(ino)
    }

    pub fn rename(&mut self, from: (Ino, &OsStr), to: (Ino, &OsStr), how: Renaming) -> Result<()> {
        self.rename_as(0, from, to, how)
    }

    /// What a user other than root moves of other owners' files is kept as long as it was before.
    pub fn rename_as(
        &mut self,
        uid: u32,
        from: (Ino, &OsStr),
        to: (Ino, &OsStr),
        how: Renaming,
    ) -> Result<()> {
        self.rename_leaving(uid, [from, to], how, None)
    }

    /// As `rename_as`, and in the same change it makes `whiteout` under the old name.
    pub fn rename_leaving(
        &mut self,
        uid: u32,
        [from, to]: [(Ino, &OsStr); 2],
        how: Renaming,
        whiteout: Option<Creation>,
    ) -> Result<()> {
        (self.files).rename_knowing(uid, from, to, (how, whiteout), self.comparison)
    }

    /// Finds the inode of a file handle, which the kernel may have forgotten. It is a lookup.
    pub fn recall(&mut self, ino: Ino) -> Result<Option<Attributes>> {
        if is_history(ino) {
            return self.in_history(|view| view.recall(ino));
        }
        let inode = self.files.view().find_inode(ino)?;
        inode.map(|_| self.attributes(ino)).transpose()
    }

    /// Looks up the parent of a directory. It also gives the directory's name there, if listings may lack that.
    pub fn parent_of(&mut self, ino: Ino) -> Result<Option<(Attributes, Option<OsString>)>> {
        if is_history(ino) {
            let found = self.in_history(|view| view.parent_of(ino))?;
            return Ok(found.map(|(parent, name)| (parent, name.map(|it| it.as_os_str().into()))));
        }
        let parent = self.inode(ino)?.parent().or((ino == ROOT).then_some(ROOT));
        parent
            .map(|it| Ok((self.attributes(it)?, None)))
            .transpose()
    }

    /// `who` matters only inside `.versions`, where each success must be matched by an eviction.
    pub fn lookup(
        &mut self,
        who: &Caller,
        directory: Ino,
        name: &OsStr,
    ) -> Result<Option<Attributes>> {
        let name = checked(name)?;
        if leads_into_history(directory, name.as_os_str()) {
            return self.in_history(|view| view.lookup(who, directory, &name));
        }
        let entry = self.files.namespace().entry(directory, &name)?;
        let mut found = entry.map(|it| self.attributes(it.ino)).transpose()?;
        if let Some(file) = found.filter(|it| is_replicated_file(self.files, it)) {
            self.view().show_replicated(file.ino, true, |shown| {
                found = Some(*shown);
                true
            })?;
        }
        Ok(found)
    }

    /// Passes the entries after position `after` to `add`, each with its own position, until it takes no more.
    /// Each that it takes is a lookup.
    pub fn list(&mut self, who: &Caller, directory: Ino, after: u64, add: AddEntry) -> Result<()> {
        self.list_with(who, directory, (after, true), add, |it, add| {
            it.list_live(directory, (after, true), add)
        })
    }

    /// As `list`, without attributes and without lookups. That is far quicker in a large directory.
    pub fn list_names(
        &mut self,
        who: &Caller,
        directory: Ino,
        after: u64,
        add: AddName,
    ) -> Result<()> {
        let add: AddEntry = &mut |position, name, it| add(position, name, it.ino, it.mode);
        self.list_with(who, directory, (after, false), add, |it, add| {
            if it.files.view().is_replica() {
                return it.list_live(directory, (after, false), add);
            }
            let mut known = Attributes::default();
            (it.files.namespace()).list_names(directory, after, &mut |position, name, ino, mode| {
                (known.ino, known.mode) = (ino, mode);
                add(position, name, &known)
            })
        })
    }

    fn list_with(
        &mut self,
        who: &Caller,
        directory: Ino,
        from: (u64, bool),
        add: AddEntry,
        list_live: impl FnOnce(&mut Self, AddEntry) -> Result<()>,
    ) -> Result<()> {
        let mut has_entries = false;
        let mut add = |position, name: &OsStr, attributes: &Attributes| {
            has_entries = true;
            add(position, name, attributes)
        };
        let listed = match is_history(directory) {
            true => self.in_history(|view| view.list(who, directory, from, &mut add)),
            false => match self.list_dots(directory, from, &mut add) {
                Ok(true) => list_live(self, &mut add),
                outcome => outcome.map(drop),
            },
        };
        match listed {
            // Entries cannot be taken back. The caller goes on after the last, as after any short answer.
            Err(error) if error.would_block() && has_entries => Ok(()),
            listed => listed,
        }
    }

    /// Returns whether `add` wants more.
    fn list_dots(
        &self,
        directory: Ino,
        (after, is_counted): (u64, bool),
        add: AddEntry,
    ) -> Result<bool> {
        if after >= 3 {
            return Ok(true);
        }
        let inode = self.inode(directory)?;
        inode.history()?;
        let own = Attributes::of(directory, &inode);
        let parent = Attributes {
            ino: inode.parent().unwrap_or(directory),
            ..own
        };
        let shows_versions = directory == ROOT && self.foreground.shows_versions;
        Ok((after >= 1 || add(1, ".".as_ref(), &own))
            && (after >= 2 || add(2, "..".as_ref(), &parent))
            && (!shows_versions
                || self
                    .view()
                    .list_root(is_counted, |it| add(3, VERSIONS.as_ref(), it))?))
    }

    fn list_live(
        &self,
        directory: Ino,
        (after, is_counted): (u64, bool),
        add: AddEntry,
    ) -> Result<()> {
        let (files, view, mut outcome) = (&*self.files, self.view(), Ok(true));
        files.list_live(directory, after, &mut |position, name, found| {
            if !is_replicated_file(files, found) {
                return add(position, name, found);
            }
            outcome =
                view.show_replicated(found.ino, is_counted, |shown| add(position, name, shown));
            matches!(outcome, Ok(true))
        })?;
        outcome.map(drop)
    }
}
