//! Lists the live tree, and changes its names and attributes in step with the saves that are under way.
//!
//! A listing is in the order of the names' hashes, so a position in it stays valid whatever comes and goes.

use std::ffi::OsStr;

use nix::libc::{self, S_IFMT, S_IFREG};

use super::buffer::WriteBuffer;
use super::files::Files;
use super::handles::{Author, Handle, Opening};
use super::quotas::within_quotas;
use crate::catalog::{Entry, Flags, Ino, Name};
use crate::fs::error::{Error, Need, Result, refuse};
use crate::fs::namespace::{
    Attributes, Caller, Comparison, Creation, Namespace, Renaming, SetAttributes, changeable,
    check_xattr, is_history,
};

/// About what a new name adds to the journal.
const NAME_BYTES: u64 = 512;

const LISTED_AT_ONCE: usize = 64;

/// Takes a position, a name and its attributes, and says whether it wants more.
pub type AddEntry<'a> = &'a mut dyn FnMut(u64, &OsStr, &Attributes) -> bool;

impl Files {
    /// Lists the names after position `after`, without `.` and `..`.
    pub(in crate::fs) fn list_live(
        &self,
        directory: Ino,
        mut after: u64,
        add: AddEntry,
    ) -> Result<()> {
        loop {
            let from = (directory, after.saturating_add(1));
            let entries = self
                .ns
                .catalog()
                .from::<Entry>(&directory, &from, LISTED_AT_ONCE)?;
            let is_last = entries.len() < LISTED_AT_ONCE;
            for ((_, (position, name)), entry) in entries {
                if !add(
                    position,
                    name.as_os_str(),
                    &self.live_attributes(entry.ino)?,
                ) {
                    return Ok(());
                }
                after = position;
            }
            if is_last {
                return Ok(());
            }
        }
    }

    /// Without a name it makes a file that has none yet. With an opening it opens the new file.
    pub fn create(
        &mut self,
        directory: Ino,
        name: Option<&OsStr>,
        creation: Creation,
        opening: Option<Opening>,
    ) -> Result<(Attributes, Option<Handle>)> {
        let name = name.map(|name| changeable(directory, name)).transpose()?;
        let is_file = creation.mode & S_IFMT == S_IFREG;
        if !is_file && (name.is_none() || opening.is_some()) {
            return refuse(libc::EINVAL);
        }
        self.admit()?;
        self.require_room(0, NAME_BYTES + creation.target.len() as u64)?;
        let (made, buffer) = self.ns.atomically(|ns| {
            let (ino, inode) = ns.make(directory, name, &creation)?;
            let buffer = is_file.then(|| WriteBuffer::begin(ns, ino, &inode));
            Ok((Attributes::of(ino, &inode), buffer.transpose()?))
        })?;
        let handle = opening.map(|opening| {
            self.handles
                .add(made.ino, opening, self.ns.timeline().last())
        });
        if let Some(mut buffer) = buffer {
            // The first save is complete at once, unless the file is opened to write.
            match handle.filter(|handle| handle.writes()) {
                Some(handle) => buffer.authors.add(Author::Handle(handle)),
                None => buffer.ended = Some(self.ns.stamp()),
            }
            self.buffers.insert(made.ino, buffer);
            self.settle_soon(made.ino);
        }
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
        let link = |ns: &mut Namespace| ns.link(ino, directory, &name);
        (self.ns).atomically(|ns| within_quotas(ns, &self.buffers, [directory; 2], link))?;
        self.buffers.note_naming(ino);
        self.live_attributes(ino)
    }

    /// Removes a name: that of an empty directory if `is_directory`, else that of anything else.
    pub fn remove(&mut self, directory: Ino, name: &OsStr, is_directory: bool) -> Result<()> {
        let name = changeable(directory, name)?;
        self.admit()?;
        self.save_before_removal(directory, &name)?;
        self.ns
            .atomically(|ns| ns.remove(directory, &name, is_directory))
    }

    pub(in crate::fs) fn rename_knowing(
        &mut self,
        mover: u32,
        from: (Ino, &OsStr),
        to: (Ino, &OsStr),
        (how, whiteout): (Renaming, Option<Creation>),
        known: Option<Comparison>,
    ) -> Result<()> {
        let from = (from.0, changeable(from.0, from.1)?);
        let to = (to.0, changeable(to.0, to.1)?);
        self.admit_growth()?;
        let source = self.ns.entry(from.0, &from.1)?;
        let source = source.ok_or(Error::Posix(libc::ENOENT))?.ino;
        // A merge looks at both trees as they were at its rename.
        if self.ns.is_merge_awaited() && self.ns.inode(source)?.access.is_directory() {
            return Err(Need::Merged.into());
        }
        if how == Renaming::Exchange {
            self.save_before_removal(from.0, &from.1)?;
        }
        self.settle(source)?;
        if how != Renaming::NoReplace {
            self.save_before_removal(to.0, &to.1)?;
        }
        self.ns.atomically(|ns| {
            ns.share_if_equal(source, &to, known)?;
            within_quotas(ns, &self.buffers, [from.0, to.0], |ns| {
                ns.rename(mover, &from, &to, how)
            })?;
            if let Some(whiteout) = whiteout {
                ns.make(from.0, Some(from.1.clone()), &whiteout)?;
            }
            self.buffers
                .get_mut(source)
                .map_or(Ok(()), |buffer| buffer.rebase(ns, source))
        })
    }

    /// What was written to a file that is still open belongs in its history before the name goes.
    fn save_before_removal(&mut self, directory: Ino, name: &Name) -> Result<()> {
        if !self.buffers.is_empty()
            && let Some(Entry { ino, .. }) = self.ns.entry(directory, name)?
        {
            if !self.buffers.is_blank(ino) {
                self.end_save(ino);
            }
            self.settle(ino)?;
        }
        Ok(())
    }

    /// The file of that name, if a shared mapping could be changing it.
    pub fn mappable_at(&self, directory: Ino, name: &OsStr) -> Result<Option<Ino>> {
        if self.handles.is_empty() {
            return Ok(None);
        }
        let entry = self.ns.entry(directory, &changeable(directory, name)?)?;
        Ok(entry.map(|it| it.ino).filter(|ino| self.is_mappable(*ino)))
    }

    pub fn set_attributes(&mut self, ino: Ino, set: SetAttributes) -> Result<Attributes> {
        match set.size == Some(0) && self.live_attributes(ino)?.size > 0 {
            true => self.admit()?,
            false => self.admit_growth()?,
        }
        self.ns.inode(ino)?.flags.allow_setting(&set)?;
        self.settle(ino)?;
        if let Some(size) = set.size {
            let handle = set.handle.map(|number| Handle { ino, number });
            self.resize(handle.map_or(Author::Path(ino), Author::Handle), size)?;
        }
        self.ns.atomically(|ns| ns.set_attributes(ino, &set))?;
        self.buffers.note_times_set(ino);
        self.settle_soon(ino);
        self.live_attributes(ino)
    }

    pub fn set_flags(&mut self, ino: Ino, flags: Flags) -> Result<()> {
        // Taking a flag away may be what a full store needs, to have the file deleted.
        match flags == Flags::default() {
            true => self.admit()?,
            false => self.admit_growth()?,
        }
        self.settle(ino)?;
        self.ns.atomically(|ns| ns.set_flags(ino, flags))?;
        self.handles.set_flags(ino, flags);
        Ok(())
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
        check_xattr(name, value)?;
        self.admit_growth()?;
        if let Some(value) = value {
            // The inode's row is written again whole, and its old state is kept.
            let held = self.ns.inode(ino)?.xattr_bytes();
            self.require_room(0, (2 * held + name.len() + value.len()) as u64)?;
        }
        self.settle(ino)?;
        self.ns
            .atomically(|ns| ns.set_xattr(who, ino, name, value, flags))
    }
}
