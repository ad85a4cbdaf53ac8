//! Extended attributes. They live in the inode's row, so all of a file's together are limited.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::MAX_NAME;
use crate::catalog::{Ino, Inode, Xattr};
use crate::fs::access::mode_of;
use crate::fs::error::refuse;
use crate::fs::{Caller, Error, Operation, Result, is_history};

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
const CAPABILITIES: &[u8] = b"security.capability";
/// In history, the mode as it was saved, with the setuid and setgid bits that `stat` does not show there.
const SAVED_MODE: &[u8] = b"user.varvefs.mode";

const MAX_VALUE: usize = 64 << 10;
const MAX_TOTAL: usize = 128 << 10;
/// The kernel lists no more than 64 KiB of names, and that of the ACL may come on top of these.
const MAX_NAMES: usize = 63 << 10;

impl Inode {
    pub(in crate::fs) fn drop_capabilities(&mut self) {
        if !self.access.is_directory() {
            self.xattrs.retain(|xattr| xattr.name.0 != CAPABILITIES);
        }
    }

    fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        match name {
            ACCESS_ACL => Some(self.access.acl.as_slice()).filter(|acl| !acl.is_empty()),
            _ => self
                .xattrs
                .iter()
                .find(|xattr| xattr.name.0 == name)
                .map(|xattr| xattr.value.as_slice()),
        }
    }

    fn set_xattr(&mut self, who: &Caller, name: &OsStr, value: Option<&[u8]>) -> Result<()> {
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
        let total: usize = self
            .xattrs
            .iter()
            .map(|xattr| xattr.name.0.len() + xattr.value.len())
            .sum();
        let names: usize = self.xattrs.iter().map(|xattr| xattr.name.0.len() + 1).sum();
        if total > MAX_TOTAL || names > MAX_NAMES {
            refuse(libc::ENOSPC)
        } else {
            Ok(())
        }
    }
}

impl Operation<'_> {
    pub fn xattr(&self, ino: Ino, name: &OsStr) -> Result<Vec<u8>> {
        let inode = self.state.any_inode(ino)?;
        if is_history(ino) && name.as_bytes() == SAVED_MODE {
            return Ok(format!("{:o}", inode.access.mode & 0o7777).into_bytes());
        }
        inode
            .xattr(name.as_bytes())
            .map(<[u8]>::to_vec)
            .ok_or(Error::Posix(libc::ENODATA))
    }

    /// The names, each followed by a zero. Only root sees those in the `trusted` namespace.
    pub fn xattr_names(&self, who: &Caller, ino: Ino) -> Result<Vec<u8>> {
        let inode = self.state.any_inode(ino)?;
        let acl = inode.xattr(ACCESS_ACL).map(|_| ACCESS_ACL);
        let names = acl
            .into_iter()
            .chain(inode.xattrs.iter().map(|xattr| xattr.name.0.as_slice()));
        let visible = names.filter(|name| who.uid == 0 || !name.starts_with(b"trusted."));
        Ok(visible
            .flat_map(|name| name.iter().copied().chain([0]))
            .collect())
    }

    /// Without a value it removes the attribute. `flags` are those of setxattr(2).
    pub fn set_xattr(
        &mut self,
        who: &Caller,
        ino: Ino,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<()> {
        let is_acl = matches!(name.as_bytes(), ACCESS_ACL | DEFAULT_ACL);
        let namespaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
        if name.len() > MAX_NAME || name.as_bytes().contains(&0) {
            return refuse(libc::ERANGE);
        } else if value.is_some_and(|value| value.len() > MAX_VALUE) {
            return refuse(libc::E2BIG);
        } else if namespaces.contains(&name.as_bytes()) {
            return refuse(libc::EINVAL);
        } else if !is_acl
            && !namespaces
                .iter()
                .any(|namespace| name.as_bytes().starts_with(namespace))
        {
            return refuse(libc::EOPNOTSUPP);
        }
        self.admit()?;
        if let Some(value) = value {
            // The inode's row is written again whole, and its old state is kept.
            let held = self.state.inode(ino)?.xattrs;
            let held: usize = held.iter().map(|it| it.name.0.len() + it.value.len()).sum();
            self.require_room(0, (2 * held + name.len() + value.len()) as u64)?;
        }
        self.settle(ino)?;
        self.state.atomically(|state| {
            let time = state.time();
            let inode = state.update_inode(ino, |inode| match inode.xattr(name.as_bytes()) {
                Some(_) if flags & libc::XATTR_CREATE != 0 => refuse(libc::EEXIST),
                None if value.is_none() && is_acl => Ok(()),
                None if value.is_none() || flags & libc::XATTR_REPLACE != 0 => {
                    refuse(libc::ENODATA)
                }
                _ => {
                    inode.ctime = time;
                    inode.set_xattr(who, name, value)
                }
            })?;
            if is_acl {
                state.guard_newest_versions(ino, &inode)
            } else {
                Ok(())
            }
        })
    }
}
