//! `-o nfs`: shows the past with no wider a mode than the present allows.
//!
//! A server such as nfs-ganesha opens files as root and judges its clients by the mode, so the checks that
//! a caller's own lookups get never see them.

use super::inodes::{Subject, View, VirtualInode};
use crate::catalog::{Ino, Time};
use crate::fs::error::Result;
use crate::fs::namespace::{Attributes, Caller, READ, SEARCH};

/// Owns nothing, and is in no ACL.
const STRANGER: u32 = u32::MAX;

impl View<'_> {
    pub fn narrowed_attributes(&self, ino: Ino) -> Result<Attributes> {
        Ok(self.narrowed(ino)?.attributes(ino))
    }

    fn narrowed(&self, ino: Ino) -> Result<VirtualInode> {
        let mut shown = self.inodes.get(ino)?;
        if matches!(shown.subject, Subject::Replicated(..)) {
            return Ok(shown);
        }
        let access = shown.inode.access.clone();
        let classes = [
            (access.uid, access.gid, 0o700),
            (STRANGER, access.gid, 0o070),
            (STRANGER, STRANGER, 0o007),
        ];
        let mut closed = 0;
        for (uid, gid, bits) in classes {
            let groups = Vec::new();
            closed |= bits * u32::from(self.is_closed_to(&Caller { uid, gid, groups }, &shown)?);
        }
        // Those whom an ACL names may have been shut out too, and its mask would be taken for the group's bits.
        if !access.acl.is_empty() {
            closed |= 0o077;
        }
        shown.inode.access.mode &= !closed;
        // Their entries come and go with time, and a client lists a directory again only when this changes.
        if matches!(shown.subject, Subject::Moments | Subject::Bursts) {
            let now = Time::from_nanos(self.ns.timeline().wall());
            (shown.inode.mtime, shown.inode.ctime) = (now, now);
        }
        Ok(shown)
    }

    fn is_closed_to(&self, who: &Caller, shown: &VirtualInode) -> Result<bool> {
        Ok(match shown.subject {
            _ if who.uid == 0 => false,
            Subject::Version {
                history, number, ..
            } => self.is_version_closed(who, (history, number))?,
            _ => {
                self.is_closed_since(who, shown, None, READ)?
                    || (shown.inode.access.is_directory()
                        && self.is_closed_since(who, shown, None, SEARCH)?)
            }
        })
    }
}
