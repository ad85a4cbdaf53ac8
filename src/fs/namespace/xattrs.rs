//! Extended attributes. They live in the inode's row, so all of a file's together are limited.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use nix::libc;

use super::access::{Caller, mode_of};
use super::state::Namespace;
use crate::catalog::{Ino, Inode, Xattr};
use crate::fs::error::{Error, Result, refuse};

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
const CAPABILITIES: &[u8] = b"security.capability";
/// In history, the mode as it was saved, with the setuid and setgid bits that `stat` does not show there.
const SAVED_MODE: &[u8] = b"user.varvefs.mode";
/// The letters of the flags that `chattr` has set, for `restore`, which need not open a file for them.
const FLAGS: &[u8] = b"user.varvefs.flags";

const MAX_NAME: usize = 255;
const MAX_VALUE: usize = 64 << 10;
const MAX_TOTAL: usize = 128 << 10;
/// The kernel lists no more than 64 KiB of names, and that of the ACL may come on top of these.
const MAX_NAMES: usize = 63 << 10;

impl Inode {
    pub fn drop_capabilities(&mut self) {
        if !self.access.is_directory() {
            self.xattrs.retain(|xattr| xattr.name.0 != CAPABILITIES);
        }
    }

    fn find_xattr(&self, name: &[u8]) -> Option<&[u8]> {
        match name {
            ACCESS_ACL => Some(self.access.acl.as_slice()).filter(|acl| !acl.is_empty()),
            _ => self
                .xattrs
                .iter()
                .find(|xattr| xattr.name.0 == name)
                .map(|xattr| xattr.value.as_slice()),
        }
    }

    /// `is_past` says whether the inode is shown under `.versions`.
    pub(crate) fn xattr(&self, name: &OsStr, is_past: bool) -> Result<Vec<u8>> {
        if is_past && name.as_bytes() == SAVED_MODE {
            return Ok(format!("{:o}", self.access.mode & 0o7777).into_bytes());
        }
        let value = self.find_xattr(name.as_bytes()).map(<[u8]>::to_vec);
        let value = value.or_else(|| (name.as_bytes() == FLAGS).then(|| self.flags.letters()));
        value.ok_or(Error::Posix(libc::ENODATA))
    }

    /// The names, each followed by a zero. Only root sees those in the `trusted` namespace.
    pub(crate) fn xattr_names(&self, who: &Caller) -> Vec<u8> {
        let acl = self.find_xattr(ACCESS_ACL).map(|_| ACCESS_ACL);
        let others = self.xattrs.iter().map(|xattr| xattr.name.0.as_slice());
        let names = acl.into_iter().chain(others);
        let visible = names.filter(|name| who.uid == 0 || !name.starts_with(b"trusted."));
        Vec::from_iter(visible.flat_map(|name| name.iter().copied().chain([0])))
    }

    pub(crate) fn xattr_bytes(&self) -> usize {
        self.xattrs
            .iter()
            .map(|it| it.name.0.len() + it.value.len())
            .sum()
    }

    fn put_xattr(&mut self, who: &Caller, name: &OsStr, value: Option<&[u8]>) -> Result<()> {
        match (name.as_bytes(), value) {
            (ACCESS_ACL, None) => self.access.acl.clear(),
            (ACCESS_ACL, Some(acl)) => {
                self.access.set_acl(acl)?;
                if who.uid != 0 && !who.is_in(self.access.gid) {
                    self.access.mode &= !libc::S_ISGID;
                }
            }
            (DEFAULT_ACL, Some(_)) if !self.access.is_directory() => return refuse(libc::EACCES),
            (DEFAULT_ACL, Some(acl)) if mode_of(acl).is_err() => return refuse(libc::EINVAL),
            _ => {
                self.xattrs.retain(|xattr| xattr.name.as_os_str() != name);
                self.xattrs.extend(value.map(|value| Xattr {
                    name: name.into(),
                    value: value.to_vec(),
                }));
            }
        }

        let names: usize = self.xattrs.iter().map(|xattr| xattr.name.0.len() + 1).sum();
        if self.xattr_bytes() > MAX_TOTAL || names > MAX_NAMES {
            refuse(libc::ENOSPC)
        } else {
            Ok(())
        }
    }
}

fn is_acl(name: &OsStr) -> bool {
    matches!(name.as_bytes(), ACCESS_ACL | DEFAULT_ACL)
}

/// Refuses what no file could hold.
pub fn check_xattr(name: &OsStr, value: Option<&[u8]>) -> Result<()> {
    let namespaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    if name.len() > MAX_NAME || name.as_bytes().contains(&0) {
        refuse(libc::ERANGE)
    } else if value.is_some_and(|value| value.len() > MAX_VALUE) {
        refuse(libc::E2BIG)
    } else if namespaces.contains(&name.as_bytes()) {
        refuse(libc::EINVAL)
    } else if is_acl(name) || namespaces.iter().any(|it| name.as_bytes().starts_with(it)) {
        Ok(())
    } else {
        refuse(libc::EOPNOTSUPP)
    }
}

impl Namespace {
    pub fn set_xattr(
        &mut self,
        who: &Caller,
        ino: Ino,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<()> {
        let time = self.time();
        let inode = self.update_inode(ino, |inode| match inode.find_xattr(name.as_bytes()) {
            Some(_) if flags & libc::XATTR_CREATE != 0 => refuse(libc::EEXIST),
            None if value.is_none() && is_acl(name) => Ok(()),
            None if value.is_none() || flags & libc::XATTR_REPLACE != 0 => refuse(libc::ENODATA),
            _ => {
                inode.flags.allow_changing()?;
                inode.ctime = time;
                inode.put_xattr(who, name, value)
            }
        })?;
        match is_acl(name) {
            true => self.update_newest_versions(ino, &inode),
            false => Ok(()),
        }
    }
}
