//! Making and removing names.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use nix::libc::{self, S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, S_ISGID};

use super::inodes::{ROOT, is_history};
use super::state::Namespace;
use super::xattrs::DEFAULT_ACL;
use crate::catalog::{Access, ArchiveRule, Body, ContentId, Entry, Flags, Ino, Inode, Name};
use crate::fs::error::{Error, Result, refuse};

pub const VERSIONS: &str = ".versions";
pub const MAX_NAME: usize = 255;
const MAX_TARGET: usize = 4095;
const MAX_LINKS: u32 = 65_000;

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
}

pub fn checked(name: &OsStr) -> Result<Name> {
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
pub fn changeable(directory: Ino, name: &OsStr) -> Result<Name> {
    if leads_into_history(directory, name) {
        refuse(libc::EROFS)
    } else {
        checked(name)
    }
}

impl Namespace {
    /// The directory, if `name` is free in it.
    fn directory_without(&self, directory: Ino, name: &Name) -> Result<Inode> {
        let inode = self.directory(directory)?;
        if self.entry(directory, name)?.is_some() {
            refuse(libc::EEXIST)
        } else {
            Ok(inode)
        }
    }

    /// Without a name it makes a file that has none yet.
    pub fn make(
        &mut self,
        directory: Ino,
        name: Option<Name>,
        creation: &Creation,
    ) -> Result<(Ino, Inode)> {
        if creation.target.len() > MAX_TARGET {
            return refuse(libc::ENAMETOOLONG);
        }
        let parent = match &name {
            Some(name) => self.directory_without(directory, name)?,
            None => self.directory(directory)?,
        };
        parent.flags.allow_adding()?;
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
        let history = match &name {
            Some(name) if matches!(kind, S_IFREG | S_IFDIR) => {
                self.attach_history(&(parent.history()?, name.clone()), ino, &access)?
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
                S_IFDIR => Body::Directory { history },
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
            born: Some(time),
            flags: Flags::default(),
        };
        match &name {
            Some(name) => {
                self.insert_inode(ino, &inode);
                self.add_entry(directory, name, ino);
                self.touch_directory(directory, i32::from(kind == S_IFDIR), Flags::allow_adding)?;
            }
            None => {
                let quotas = self.quotas_over(directory)?;
                self.note_unnamed(ino, quotas);
                self.orphans.insert(ino, inode.clone());
            }
        }
        Ok((ino, inode))
    }

    pub fn link(&mut self, ino: Ino, directory: Ino, name: &Name) -> Result<()> {
        self.charging(ino, |ns| ns.add_link(ino, directory, name))
    }

    fn add_link(&mut self, ino: Ino, directory: Ino, name: &Name) -> Result<()> {
        let key = (
            self.directory_without(directory, name)?.history()?,
            name.clone(),
        );
        let time = self.time();
        let path = self.replace_path(ino, None, Some((directory, name.clone())))?;
        let inode = self.update_inode(ino, |inode| match inode.links {
            _ if inode.access.is_directory() => refuse(libc::EPERM),
            MAX_LINKS.. => refuse(libc::EMLINK),
            _ => {
                inode.flags.allow_changing()?;
                inode.links += 1;
                inode.ctime = time;
                inode.path = path;
                Ok(())
            }
        })?;
        self.add_entry(directory, name, ino);
        self.touch_directory(directory, 0, Flags::allow_adding)?;
        if inode.access.is_file() {
            self.attach_history(&key, ino, &inode.access)?;
            self.add_version(&key, ino, &inode)?;
        }
        Ok(())
    }

    /// Removes a name: that of an empty directory if `is_directory`, else that of anything else.
    pub fn remove(&mut self, directory: Ino, name: &Name, is_directory: bool) -> Result<()> {
        let entry = self
            .entry(directory, name)?
            .ok_or(Error::Posix(libc::ENOENT))?;
        let is_unkept = self.detach_history(directory, name, &self.inode(entry.ino)?.access)?;
        let left = self.unname(directory, name, entry, is_directory)?;
        self.touch_directory(directory, -i32::from(is_directory), Flags::allow_changing)?;
        if is_unkept && left.links == 0 {
            self.reclaimable.note_unkept(entry.ino);
        }
        Ok(())
    }

    /// Takes a name from its inode, and returns what is left of that.
    pub(super) fn unname(
        &mut self,
        directory: Ino,
        name: &Name,
        entry: Entry,
        is_directory: bool,
    ) -> Result<Inode> {
        if is_directory {
            self.set_quota(entry.ino, None)?;
            self.remove_if_present::<ArchiveRule>(&entry.ino)?;
        }
        self.charging(entry.ino, |ns| {
            ns.drop_link(directory, name, entry, is_directory)
        })
    }

    fn drop_link(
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
            inode.flags.allow_changing()?;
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
