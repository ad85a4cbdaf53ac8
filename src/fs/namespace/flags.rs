//! `chattr +i` and `+a`. The kernel keeps neither for FUSE, so every change is checked against them here.

use nix::libc;

use super::attributes::{SetAttributes, SetTime};
use super::state::Namespace;
use crate::catalog::{Flags, Ino};
use crate::fs::error::{Result, refuse};

fn permit(is_allowed: bool) -> Result<()> {
    match is_allowed {
        true => Ok(()),
        false => refuse(libc::EPERM),
    }
}

impl Flags {
    /// For adding bytes to the end of a file, or a name to a directory.
    pub fn allow_adding(self) -> Result<()> {
        permit(!self.is_immutable)
    }

    /// For any other change.
    pub fn allow_changing(self) -> Result<()> {
        permit(self == Flags::default())
    }

    /// A file that takes appends may be touched, and may lose its privileges by one.
    pub fn allow_setting(self, set: &SetAttributes) -> Result<()> {
        let is_now = |time| matches!(time, None | Some(SetTime::Now));
        let is_slight = is_now(set.atime)
            && is_now(set.mtime)
            && (set.uid, set.gid, set.size) == (None, None, None)
            && (set.mode.is_none() || set.drop_privileges);
        match is_slight {
            true => self.allow_adding(),
            false => self.allow_changing(),
        }
    }

    /// As `lsattr` spells them.
    pub fn letters(self) -> Vec<u8> {
        let letters = [(self.is_immutable, b'i'), (self.is_append_only, b'a')].into_iter();
        letters.filter(|it| it.0).map(|it| it.1).collect()
    }
}

impl Namespace {
    pub fn set_flags(&mut self, ino: Ino, flags: Flags) -> Result<()> {
        let time = self.time();
        let set = self.update_inode(ino, |inode| {
            (inode.flags, inode.ctime) = (flags, time);
            Ok(())
        });
        set.map(drop)
    }
}
