//! One file, directory or link, held by a descriptor, and the calls that read and change it.
//!
//! Every call goes through the descriptor or names one step below it, so a symbolic link is never
//! followed, even one that appears while the restore is running.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsStr, OsString};
use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, copy_file_range};
use nix::libc;
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, mknod, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{AccessFlags, Whence, access, getuid, linkat, lseek};

use super::xattr;
use crate::cli::compare::{next_data, same_bytes};

/// History masks bits of the mode, and gives the mode as it was saved under this name.
const SAVED_MODE: &CStr = c"user.varvefs.mode";
/// The letters of the flags that `chattr` has set.
const FLAGS: &CStr = c"user.varvefs.flags";
const LONGEST_COPY: u64 = 1 << 30;

pub struct Entry {
    handle: File,
    /// As it was when the entry was opened.
    pub metadata: Metadata,
}

#[derive(PartialEq, Eq)]
pub struct Attributes {
    pub mode: u32,
    pub owner: (u32, u32),
    modified: (i64, i64),
    extended: BTreeMap<CString, Vec<u8>>,
}

impl Entry {
    pub fn existing(path: &Path) -> io::Result<Entry> {
        let flags = libc::O_PATH | libc::O_NOFOLLOW;
        let handle = File::options().read(true).custom_flags(flags).open(path)?;
        let metadata = handle.metadata()?;
        Ok(Entry { handle, metadata })
    }

    pub fn open(path: &Path) -> io::Result<Option<Entry>> {
        match Entry::existing(path) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// The entry at a path from `root`. There is none beyond a symbolic link, or on another filesystem.
    pub fn below(root: &Path, path: &Path) -> io::Result<Option<Entry>> {
        let mut found = Entry::existing(root)?;
        let device = found.metadata.dev();
        for name in path {
            let is_step = found.is_directory() && name != ".." && name != "/";
            match is_step.then(|| found.child(name)).transpose()?.flatten() {
                Some(next) if next.metadata.dev() == device => found = next,
                _ => return Ok(None),
            }
        }
        Ok(Some(found))
    }

    /// Opens a regular file, and nothing else, for reading.
    pub fn read(&self) -> io::Result<Option<File>> {
        let is_file = self.metadata.is_file();
        is_file.then(|| File::open(self.path())).transpose()
    }

    /// Leads to this very entry, and no further if it is a symbolic link.
    fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.handle.as_raw_fd()).into()
    }

    pub fn child(&self, name: &OsStr) -> io::Result<Option<Entry>> {
        Entry::open(&self.path().join(name))
    }

    pub fn names(&self) -> io::Result<Vec<OsString>> {
        let entries = self.path().read_dir()?;
        let names = entries.map(|entry| Ok(entry?.file_name()));
        let mut names = names.collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    pub fn is_directory(&self) -> bool {
        self.metadata.is_dir()
    }

    /// Whether this user may add and remove names in this directory.
    pub fn is_writable(&self) -> bool {
        self.allows(AccessFlags::W_OK | AccessFlags::X_OK)
    }

    /// Whether this is a directory in which names can be made, but not renamed or removed.
    pub fn is_append_only(&self) -> bool {
        const APPEND: libc::c_long = 0x20;
        let mut flags: libc::c_long = 0;
        File::open(self.path()).is_ok_and(|directory| {
            // SAFETY: the kernel writes at most a long to `flags`.
            let failed =
                unsafe { libc::ioctl(directory.as_raw_fd(), libc::FS_IOC_GETFLAGS, &mut flags) };
            failed == 0 && flags & APPEND != 0
        })
    }

    /// The bytes that may still be written here, within any quota.
    pub fn room(&self) -> io::Result<u64> {
        let found = nix::sys::statvfs::statvfs(&self.path())?;
        Ok(found
            .blocks_available()
            .saturating_mul(found.fragment_size()))
    }

    pub fn allows(&self, wanted: AccessFlags) -> bool {
        access(&self.path(), wanted).is_ok()
    }

    /// Whether this user owns it and is not root, and its mode denies the owner some access.
    pub fn lacks_owner_access(&self) -> bool {
        let is_ours = !getuid().is_root() && self.metadata.uid() == getuid().as_raw();
        is_ours && self.metadata.mode() & 0o700 != 0o700
    }

    fn kind(&self) -> u32 {
        self.metadata.mode() & libc::S_IFMT
    }

    fn link_target(&self) -> io::Result<OsString> {
        Ok(nix::fcntl::readlinkat(&self.handle, "")?)
    }

    pub fn has_content_of(&self, other: &Entry) -> io::Result<bool> {
        Ok(match self.kind() {
            kind if kind != other.kind() => false,
            libc::S_IFLNK => self.link_target()? == other.link_target()?,
            // Compare the bytes, since a program that damages a file can also set its times back.
            libc::S_IFREG => {
                self.metadata.len() == other.metadata.len()
                    && same_bytes(&File::open(self.path())?, &File::open(other.path())?)?
            }
            _ => self.metadata.rdev() == other.metadata.rdev(),
        })
    }

    pub fn attributes(&self) -> io::Result<Attributes> {
        let (path, now) = (self.path(), self.handle.metadata()?);
        let mut extended = xattr::all(&path)?;
        // `.versions` never lists this attribute. A listed one was set by a user, and is ignored.
        let saved = xattr::get(&path, SAVED_MODE, 16).ok();
        let saved = saved.filter(|_| extended.remove(SAVED_MODE).is_none());
        let saved = saved.and_then(|text| u32::from_str_radix(str::from_utf8(&text).ok()?, 8).ok());
        Ok(Attributes {
            mode: saved.unwrap_or(now.mode()) & 0o7777,
            owner: (now.uid(), now.gid()),
            modified: (now.mtime(), now.mtime_nsec()),
            extended,
        })
    }

    /// As `chattr` takes them. What is not in a store, or cannot be read, has none.
    pub fn flags(&self) -> String {
        let letters = xattr::get(&self.path(), FLAGS, 8).unwrap_or_default();
        String::from_iter("ia".chars().filter(|&it| letters.contains(&(it as u8))))
    }

    /// Changes only what differs. Returns whether the owner could be set, which can take root.
    pub fn set_attributes(&self, wanted: &Attributes) -> io::Result<bool> {
        let (path, found) = (self.path(), self.attributes()?);
        if found == *wanted {
            return Ok(true);
        }
        let (uid, gid) = wanted.owner;
        let owned = found.owner == wanted.owner
            || match std::os::unix::fs::chown(&path, Some(uid), Some(gid)) {
                Err(error) if error.raw_os_error() == Some(libc::EPERM) => false,
                outcome => outcome.map(|()| true)?,
            };
        // A change of owner drops file capabilities, so look again.
        let found = self.attributes()?;
        for name in found.extended.keys() {
            if !wanted.extended.contains_key(name) {
                xattr::remove(&path, name)?;
            }
        }
        // Access lists come last in this order, since they can take away the right to set the others.
        for (name, value) in wanted.extended.iter().rev() {
            if found.extended.get(name) != Some(value) {
                xattr::set(&path, name, value)?;
            }
        }
        // Another's setuid program must not become this user's.
        let mode = wanted.mode & if owned { 0o7777 } else { 0o1777 };
        if !self.metadata.is_symlink() && (found.mode != mode || found.extended != wanted.extended)
        {
            self.set_mode(mode)?;
        }
        if found.modified != wanted.modified {
            let modified = TimeSpec::new(wanted.modified.0, wanted.modified.1);
            let through = UtimensatFlags::FollowSymlink;
            utimensat(AT_FDCWD, &path, &TimeSpec::UTIME_OMIT, &modified, through)?;
        }
        Ok(owned)
    }

    pub fn set_mode(&self, mode: u32) -> io::Result<()> {
        fs::set_permissions(self.path(), Permissions::from_mode(mode))
    }

    /// Makes a private entry of the kind of `model` in this directory, with its content unless it
    /// is a directory. A file gets its attributes too, before the close that makes it a version.
    pub fn create_like(&self, name: &OsStr, model: &Entry) -> io::Result<Entry> {
        let path = self.path().join(name);
        match model.kind() {
            libc::S_IFDIR => DirBuilder::new().mode(0o700).create(&path)?,
            libc::S_IFLNK => std::os::unix::fs::symlink(model.link_target()?, &path)?,
            libc::S_IFREG => {
                let source = File::open(model.path())?;
                let mut options = File::options();
                let handle = options
                    .write(true)
                    .create_new(true)
                    .mode(0o600)
                    .open(&path)?;
                copy(&source, &handle)?;
                let metadata = handle.metadata()?;
                let file = Entry { handle, metadata };
                file.set_attributes(&model.attributes()?)?;
                nix::unistd::close(file.handle)?;
            }
            kind => {
                let (kind, private) = (
                    SFlag::from_bits_truncate(kind),
                    Mode::S_IRUSR | Mode::S_IWUSR,
                );
                mknod(&path, kind, private, model.metadata.rdev())?;
            }
        }
        Entry::existing(&path)
    }

    /// Writes over this file where it is, which keeps its other names and its owner.
    pub fn overwrite(&self, model: &Entry) -> io::Result<()> {
        let (source, wanted) = (File::open(model.path())?, model.attributes()?);
        let file = File::options()
            .write(true)
            .truncate(true)
            .open(self.path())?;
        copy(&source, &file)?;
        match self.set_attributes(&wanted) {
            // Someone who may write a file but does not own it gets its bytes back, and no more.
            Err(error) if error.raw_os_error() == Some(libc::EPERM) => {}
            outcome => drop(outcome?),
        }
        Ok(nix::unistd::close(file)?)
    }

    pub fn link(&self, name: &OsStr, to: &Entry) -> io::Result<()> {
        let through = AtFlags::AT_SYMLINK_FOLLOW;
        Ok(linkat(AT_FDCWD, &to.path(), &self.handle, name, through)?)
    }

    pub fn rename(&self, from: &OsStr, to: &OsStr) -> io::Result<()> {
        fs::rename(self.path().join(from), self.path().join(to))
    }

    pub fn unlink(&self, name: &OsStr) -> io::Result<()> {
        fs::remove_file(self.path().join(name))
    }

    pub fn remove_empty(&self, name: &OsStr) -> io::Result<()> {
        fs::remove_dir(self.path().join(name))
    }
}

/// Inside the mount this shares storage and moves no bytes. Holes stay holes.
fn copy(from: &File, to: &File) -> io::Result<()> {
    let (length, mut at) = (from.metadata()?.len(), 0);
    while let Some(start) = next_data(from, at).filter(|&start| start < length) {
        let hole = lseek(from, start as i64, Whence::SeekHole).map_or(length, |at| at as u64);
        let count = (hole.clamp(start + 1, length) - start).min(LONGEST_COPY) as usize;
        let (mut source, mut destination) = (start as i64, start as i64);
        at = start
            + match copy_file_range(from, Some(&mut source), to, Some(&mut destination), count) {
                Ok(0) | Err(Errno::EXDEV | Errno::ENOSYS | Errno::EOPNOTSUPP) => {
                    let mut bytes = vec![0; count.min(1 << 20)];
                    from.read_exact_at(&mut bytes, start)?;
                    to.write_all_at(&bytes, start)?;
                    bytes.len()
                }
                copied => copied?,
            } as u64;
    }
    if at < length {
        to.set_len(length)?;
    }
    Ok(())
}
