//! The part of the filesystem that never waits for a node, a commit or a compaction.
//!
//! It holds nothing with which to start one of those. A call that needs one fails with a
//! [`Need`](super::Need), having changed nothing that a program can see, and
//! [`Fs::run`](super::Fs::run) can make it again.

use std::ffi::OsStr;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use nix::libc;

use super::error::{Need, Result, refuse};
use super::namespace::{
    Attributes, Caller, Comparison, ROOT, Renaming, VERSIONS, checked, is_history,
    leads_into_history,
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
        shows_versions: bool,
    ) -> Foreground {
        Foreground {
            files,
            inodes: VirtualInodes::default(),
            gauges,
            signals,
            shows_versions,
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
    fn view(&mut self) -> View<'_> {
        self.foreground.inodes.view(self.files.namespace())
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
        self.files
            .rename_knowing(uid, from, to, how, self.comparison)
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
            self.settle_history()?;
            return self.view().lookup(who, directory, &name);
        }
        let entry = self.files.namespace().entry(directory, &name)?;
        let mut found = entry.map(|it| self.attributes(it.ino)).transpose()?;
        if let Some(file) = found.filter(|it| is_replicated_file(self.files, it)) {
            self.view().show_replicated(file.ino, |shown| {
                found = Some(*shown);
                true
            })?;
        }
        Ok(found)
    }

    /// Passes the entries after position `after` to `add`, each with its own position, until it takes no more.
    pub fn list(&mut self, who: &Caller, directory: Ino, after: u64, add: AddEntry) -> Result<()> {
        let mut has_entries = false;
        let mut add = |position, name: &OsStr, attributes: &Attributes| {
            has_entries = true;
            add(position, name, attributes)
        };
        let listed = match is_history(directory) {
            true => (self.settle_history())
                .and_then(|()| self.view().list(who, directory, after, &mut add)),
            false => self.list_with_dots(directory, after, &mut add),
        };
        match listed {
            // Entries cannot be taken back. The caller goes on after the last, as after any short answer.
            Err(error) if error.would_block() && has_entries => Ok(()),
            listed => listed,
        }
    }

    fn list_with_dots(&mut self, directory: Ino, after: u64, add: AddEntry) -> Result<()> {
        if after < 3 {
            let inode = self.inode(directory)?;
            inode.history()?;
            let own = Attributes::of(directory, &inode);
            let parent = Attributes {
                ino: inode.parent().unwrap_or(directory),
                ..own
            };
            let shows_versions = directory == ROOT && self.foreground.shows_versions;
            if (after < 1 && !add(1, ".".as_ref(), &own))
                || (after < 2 && !add(2, "..".as_ref(), &parent))
                || (shows_versions
                    && !self
                        .view()
                        .list_root(|root| add(3, VERSIONS.as_ref(), root))?)
            {
                return Ok(());
            }
        }
        let (files, mut outcome) = (&*self.files, Ok(true));
        let view = self.foreground.inodes.view(files.view());
        files.list_live(directory, after, &mut |position, name, found| {
            if !is_replicated_file(files, found) {
                return add(position, name, found);
            }
            outcome = view.show_replicated(found.ino, |shown| add(position, name, shown));
            matches!(outcome, Ok(true))
        })?;
        outcome.map(drop)
    }
}
