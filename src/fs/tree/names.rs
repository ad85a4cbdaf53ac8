//! Finding, listing, making and removing names.
//!
//! A listing is in the order of the names' hashes, so a position in it stays valid whatever comes and goes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use libc::{S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, S_ISGID};

use super::xattrs::DEFAULT_ACL;
use crate::catalog::{Access, Body, ContentId, Entry, Ino, Inode, Name};
use crate::fs::error::refuse;
use crate::fs::past::VERSIONS;
use crate::fs::state::State;
use crate::fs::{Attributes, Caller, Error, Handle, Opening, Operation, ROOT, Result, is_history};

pub const MAX_NAME: usize = 255;
const MAX_TARGET: usize = 4095;
const MAX_LINKS: u32 = 65_000;
/// About what a new name adds to the journal.
const NAME_BYTES: u64 = 512;
const LISTED_AT_ONCE: usize = 64;

/// What to make.
#[derive(Clone, Copy, Debug, Default)]
pub struct Creation<'a> {
    /// The type and the permissions.
    pub mode: u32,
    /// Applied unless the directory has a default ACL.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Of a symbolic link.
    pub target: &'a [u8],
    /// Opens the new file, as [`Operation::open`] would.
    pub opening: Option<Opening>,
}

pub(in crate::fs) fn checked(name: &OsStr) -> Result<Name> {
    match name.as_bytes() {
        long if long.len() > MAX_NAME => refuse(libc::ENAMETOOLONG),
        b"" | b"." | b".." => refuse(libc::EINVAL),
        odd if odd.contains(&0) || odd.contains(&b'/') => refuse(libc::EINVAL),
        _ => Ok(name.into()),
    }
}

pub fn leads_into_history(directory: Ino, name: &OsStr) -> bool {
    is_history(directory) || (directory == ROOT && name == VERSIONS)
}

/// A name that may be made or removed.
pub(super) fn changeable(directory: Ino, name: &OsStr) -> Result<Name> {
    if leads_into_history(directory, name) {
        refuse(libc::EROFS)
    } else {
        checked(name)
    }
}

impl Operation<'_> {
    /// `who` matters only inside `.versions`, where each success must be matched by an eviction.
    pub fn lookup(
        &mut self,
        who: &Caller,
        directory: Ino,
        name: &OsStr,
    ) -> Result<Option<Attributes>> {
        let name = checked(name)?;
        if leads_into_history(directory, name.as_os_str()) {
            return self.lookup_history(who, directory, &name);
        }
        let state = &*self.state;
        state
            .entry(directory, &name)?
            .map(|entry| state.attributes(entry.ino))
            .transpose()
    }

    /// Passes the entries after position `after` to `add`, each with its own position, until it takes no more.
    pub fn list(
        &mut self,
        who: &Caller,
        directory: Ino,
        after: u64,
        add: &mut dyn FnMut(u64, &OsStr, &Attributes) -> bool,
    ) -> Result<()> {
        let mut has_entries = false;
        let mut add = |position, name: &OsStr, attributes: &Attributes| {
            has_entries = true;
            add(position, name, attributes)
        };
        let listed = match is_history(directory) {
            true => self.list_history(who, directory, after, &mut add),
            false => self.list_live(directory, after, &mut add),
        };
        match listed {
            // Entries cannot be taken back. The caller goes on after the last, as after any short answer.
            Err(error) if error.would_block() && has_entries => Ok(()),
            listed => listed,
        }
    }

    fn list_live(
        &mut self,
        directory: Ino,
        mut after: u64,
        add: &mut dyn FnMut(u64, &OsStr, &Attributes) -> bool,
    ) -> Result<()> {
        let state = &mut *self.state;
        if after < 3 {
            let inode = state.inode(directory)?;
            inode.trail()?;
            let own = Attributes::of(directory, &inode);
            let parent = Attributes {
                ino: inode.parent().unwrap_or(directory),
                ..own
            };
            if (after < 1 && !add(1, ".".as_ref(), &own))
                || (after < 2 && !add(2, "..".as_ref(), &parent))
            {
                return Ok(());
            }
            if directory == ROOT
                && self.options.show_versions
                && !state.list_history_root(|root| add(3, VERSIONS.as_ref(), root))?
            {
                return Ok(());
            }
        }
        loop {
            let entries = state.catalog.from::<Entry>(
                &directory,
                &(directory, after.saturating_add(1)),
                LISTED_AT_ONCE,
            )?;
            let is_last = entries.len() < LISTED_AT_ONCE;
            for ((_, (position, name)), entry) in entries {
                if !add(position, name.as_os_str(), &state.attributes(entry.ino)?) {
                    return Ok(());
                }
                after = position;
            }
            if is_last {
                return Ok(());
            }
        }
    }

    /// Without a name it makes a file that has none yet.
    pub fn create(
        &mut self,
        directory: Ino,
        name: Option<&OsStr>,
        creation: Creation,
    ) -> Result<(Attributes, Option<Handle>)> {
        let name = name.map(|name| changeable(directory, name)).transpose()?;
        let is_file = creation.mode & S_IFMT == S_IFREG;
        if creation.target.len() > MAX_TARGET {
            return refuse(libc::ENAMETOOLONG);
        }
        if !is_file && (name.is_none() || creation.opening.is_some()) {
            return refuse(libc::EINVAL);
        }
        self.admit()?;
        self.require_room(0, NAME_BYTES + creation.target.len() as u64)?;
        let (made, handle) = self.state.atomically(|state| {
            let (ino, inode) = state.make(directory, name, &creation)?;
            let handle = match is_file {
                true => state.start_first_draft(ino, &inode, creation.opening)?,
                false => None,
            };
            Ok((Attributes::of(ino, &inode), handle))
        })?;
        self.settle_soon(made.ino);
        Ok((made, handle))
    }

    pub fn link(&mut self, ino: Ino, directory: Ino, name: &OsStr) -> Result<Attributes> {
        let name = changeable(directory, name)?;
        if is_history(ino) {
            return refuse(libc::EXDEV);
        }
        self.admit()?;
        self.require_room(0, NAME_BYTES)?;
        self.settle(ino)?;
        self.state.atomically(|state| {
            let key = (state.vacancy(directory, &name)?.trail()?, name.clone());
            let time = state.time();
            let path = state.replace_path(ino, None, Some((directory, name.clone())))?;
            let inode = state.update_inode(ino, |inode| match inode.links {
                _ if inode.access.is_directory() => refuse(libc::EPERM),
                MAX_LINKS.. => refuse(libc::EMLINK),
                _ => {
                    inode.links += 1;
                    inode.ctime = time;
                    inode.path = path;
                    Ok(())
                }
            })?;
            state.add_entry(directory, &name, ino);
            state.touch_directory(directory, 0)?;
            if inode.access.is_file() {
                state.attach_trail(&key, ino, &inode.access)?;
                state.add_version(&key, ino, &inode)?;
            }
            state.drafts.note_naming(ino);
            state.attributes(ino)
        })
    }

    /// Removes a name: that of an empty directory if `is_directory`, else that of anything else.
    pub fn remove(&mut self, directory: Ino, name: &OsStr, is_directory: bool) -> Result<()> {
        let name = changeable(directory, name)?;
        self.admit()?;
        self.save_before_removal(directory, &name)?;
        self.state.atomically(|state| {
            let entry = state
                .entry(directory, &name)?
                .ok_or(Error::Posix(libc::ENOENT))?;
            state.detach_trail(directory, &name, &state.inode(entry.ino)?.access)?;
            state.unname(directory, &name, entry, is_directory)?;
            state.touch_directory(directory, -i32::from(is_directory))
        })
    }

    /// What was written to a file that is still open belongs in its history before the name goes.
    pub(super) fn save_before_removal(&mut self, directory: Ino, name: &Name) -> Result<()> {
        if !self.state.drafts.is_empty()
            && let Some(Entry { ino, .. }) = self.state.entry(directory, name)?
        {
            if !self.state.drafts.is_blank(ino) {
                self.end_save(ino);
            }
            self.settle(ino)?;
        }
        Ok(())
    }

    /// The file of that name, if a shared mapping could be changing it.
    pub fn mappable_at(&self, directory: Ino, name: &OsStr) -> Result<Option<Ino>> {
        if self.state.handles.is_empty() {
            return Ok(None);
        }
        let entry = self.state.entry(directory, &changeable(directory, name)?)?;
        Ok(entry.map(|it| it.ino).filter(|ino| self.is_mappable(*ino)))
    }
}

impl State {
    /// The directory, if `name` is free in it.
    fn vacancy(&self, directory: Ino, name: &Name) -> Result<Inode> {
        let inode = self.directory(directory)?;
        if self.entry(directory, name)?.is_some() {
            refuse(libc::EEXIST)
        } else {
            Ok(inode)
        }
    }

    fn make(
        &mut self,
        directory: Ino,
        name: Option<Name>,
        creation: &Creation,
    ) -> Result<(Ino, Inode)> {
        let parent = match &name {
            Some(name) => self.vacancy(directory, name)?,
            None => self.directory(directory)?,
        };
        let kind = creation.mode & S_IFMT;
        let mut access = Access {
            mode: creation.mode,
            uid: creation.uid,
            gid: creation.gid,
            acl: Vec::new(),
        };
        if parent.access.mode & S_ISGID != 0 {
            access.gid = parent.access.gid;
            access.mode |= if kind == S_IFDIR { S_ISGID } else { 0 };
        }
        let default_acl = parent
            .xattrs
            .iter()
            .find(|xattr| xattr.name.0 == DEFAULT_ACL);
        match default_acl {
            _ if kind == S_IFLNK => access.mode |= 0o777,
            Some(acl) => access.inherit(&acl.value)?,
            None => access.mode &= !(creation.umask & 0o777),
        }
        let (ino, time) = (Ino(self.new_id()), self.time());
        let trail = match &name {
            Some(name) if matches!(kind, S_IFREG | S_IFDIR) => {
                self.attach_trail(&(parent.trail()?, name.clone()), ino, &access)?
                    .id
            }
            _ => Default::default(),
        };
        let inode = Inode {
            access,
            body: match kind {
                S_IFREG => Body::File {
                    content: ContentId(0),
                    size: 0,
                    allocated: 0,
                },
                S_IFDIR => Body::Directory { trail },
                S_IFLNK => Body::Symlink(Name(creation.target.to_vec())),
                libc::S_IFCHR | libc::S_IFBLK | libc::S_IFIFO | libc::S_IFSOCK => Body::Special {
                    device: creation.device,
                },
                _ => return refuse(libc::EINVAL),
            },
            links: u32::from(name.is_some()) + u32::from(kind == S_IFDIR),
            atime: time,
            mtime: time,
            ctime: time,
            xattrs: default_acl
                .filter(|_| kind == S_IFDIR)
                .into_iter()
                .cloned()
                .collect(),
            path: name.clone().map(|name| (directory, name)),
            since: (kind != S_IFREG).then(|| self.timeline.stamp()),
        };
        match &name {
            Some(name) => {
                self.insert_inode(ino, &inode);
                self.add_entry(directory, name, ino);
                self.touch_directory(directory, i32::from(kind == S_IFDIR))?;
            }
            None => drop(self.orphans.insert(ino, inode.clone())),
        }
        Ok((ino, inode))
    }

    /// Takes a name from its inode, and returns what is left of that.
    pub(super) fn unname(
        &mut self,
        directory: Ino,
        name: &Name,
        entry: Entry,
        is_directory: bool,
    ) -> Result<Inode> {
        let is_occupied = is_directory && self.catalog.any::<Entry>(&entry.ino)?;
        let time = self.time();
        self.remove_entry(directory, name, entry);
        let path = self.replace_path(entry.ino, Some(&(directory, name.clone())), None)?;
        self.update_inode(entry.ino, |inode| {
            match (is_directory, inode.access.is_directory()) {
                (true, false) => refuse(libc::ENOTDIR),
                (false, true) => refuse(libc::EISDIR),
                _ if is_occupied => refuse(libc::ENOTEMPTY),
                _ => {
                    inode.links = if is_directory {
                        0
                    } else {
                        inode.links.saturating_sub(1)
                    };
                    inode.ctime = time;
                    inode.path = path;
                    Ok(())
                }
            }
        })
    }
}
