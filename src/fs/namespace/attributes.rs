//! What `stat` shows, and changing it.
//!
//! Times come from the kernel's coarse clock, as on its own filesystems. A commit changes none.

use super::inodes::ROOT;
use super::state::Namespace;
use super::timeline::SECOND;
use crate::catalog::{Body, Flags, Ino, Inode, Time};
use crate::fs::error::Result;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub ino: Ino,
    /// The type and the permissions.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    /// The size less the holes.
    pub allocated: u64,
    pub device: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub born: Option<Time>,
    pub flags: Flags,
    /// Tells it from any other inode that has had its number.
    pub generation: u32,
    /// Whether it has holes that a shared mapping could be filling, so that `allocated` may be too low.
    pub has_mappable_holes: bool,
    /// Whether a run of replication may change it.
    pub may_be_replaced: bool,
}

impl Attributes {
    pub fn of(ino: Ino, inode: &Inode) -> Attributes {
        let (size, allocated, device) = match &inode.body {
            Body::File {
                size, allocated, ..
            } => (*size, *allocated, 0),
            Body::Directory { .. } => (4096, 0, 0),
            Body::Symlink(target) => (target.0.len() as u64, 0, 0),
            Body::Special { device } => (0, 0, *device),
        };
        let Inode {
            ref access,
            links,
            atime,
            mtime,
            ctime,
            born,
            flags,
            ..
        } = *inode;
        Attributes {
            ino,
            mode: access.mode,
            uid: access.uid,
            gid: access.gid,
            links,
            size,
            allocated,
            device,
            atime,
            mtime,
            ctime,
            born,
            flags,
            // The number of a file that a crash took is given again, but at another time. The kernel
            // never asks for the root's generation, and takes it to be 0.
            generation: (born.filter(|_| ino != ROOT)).map_or(0, |it| {
                (it.seconds as u32)
                    .wrapping_mul(SECOND as u32)
                    .wrapping_add(it.nanos)
            }),
            has_mappable_holes: false,
            may_be_replaced: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    Now,
    To(Time),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct SetAttributes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    /// The number of the handle through which the size is set, if any.
    pub handle: Option<u64>,
    pub atime: Option<SetTime>,
    pub mtime: Option<SetTime>,
    /// Clears setuid and setgid, as a write by an ordinary user does.
    pub drop_privileges: bool,
}

impl SetAttributes {
    fn apply(&self, inode: &mut Inode, now: Time) {
        let access = &mut inode.access;
        let changes_owner = self.uid.is_some() || self.gid.is_some();
        if (self.drop_privileges || changes_owner) && !access.is_directory() {
            access.drop_privileges();
        }
        if let Some(mode) = self.mode {
            access.set_permissions(mode);
        }
        access.uid = self.uid.unwrap_or(access.uid);
        access.gid = self.gid.unwrap_or(access.gid);
        let time = |given, old| match given {
            Some(SetTime::Now) => now,
            Some(SetTime::To(time)) => time,
            None => old,
        };
        inode.atime = time(self.atime, inode.atime);
        inode.mtime = time(self.mtime, self.size.map_or(inode.mtime, |_| now));
        inode.ctime = now;
        if changes_owner || self.size.is_some() {
            inode.drop_capabilities();
        }
    }
}

impl Namespace {
    /// Leaves the size to whoever has the file's bytes.
    pub fn set_attributes(&mut self, ino: Ino, set: &SetAttributes) -> Result<Inode> {
        let (now, mut before) = (self.time(), None);
        let inode = self.update_inode(ino, |inode| {
            before = Some((inode.access.clone(), inode.mtime));
            set.apply(inode, now);
            Ok(())
        })?;
        if before.is_some_and(|(access, mtime)| access != inode.access || mtime != inode.mtime) {
            self.update_newest_versions(ino, &inode)?;
        }
        Ok(inode)
    }
}
