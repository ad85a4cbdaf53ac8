//! The system calls of a directory node that the standard library lacks. Every name is resolved
//! below a held descriptor, never through a path.

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::path::Path;

use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, PosixFadviseAdvice, openat, posix_fadvise, renameat};
use nix::sys::stat::{FileStat, Mode, fstatat};
use nix::sys::statfs::{self, fstatfs};
use nix::sys::statvfs::Statvfs;
use nix::unistd::{UnlinkatFlags, unlinkat};
use nix::{NixPath, libc};

/// Writers stop at this many free inodes, which leaves the rest for deleting.
const SPARE_INODES: u64 = 8;

/// Whether the disk can take next to no more files. Only filesystems that are known to count their
/// inodes are believed: others report none free, whatever room they have.
pub fn lacks_inodes(directory: &File, status: &Statvfs) -> io::Result<bool> {
    let counting = [
        statfs::EXT4_SUPER_MAGIC,
        statfs::XFS_SUPER_MAGIC,
        statfs::TMPFS_MAGIC,
    ];
    let is_low = status.files() > 0 && status.files_available() <= SPARE_INODES;
    Ok(is_low && counting.contains(&fstatfs(directory)?.filesystem_type()))
}

fn entry_name(name: &str) -> io::Result<&str> {
    match name.contains('/') {
        true => Err(io::ErrorKind::InvalidFilename.into()),
        false => Ok(name),
    }
}

/// Opens an entry without following a link, or waiting on a pipe left in its place.
pub fn open(directory: &File, name: &str, flags: OFlag) -> io::Result<File> {
    let (name, private) = (entry_name(name)?, Mode::S_IRUSR | Mode::S_IWUSR);
    let flags = flags | OFlag::O_CLOEXEC | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
    let opened = match openat(directory, name, flags | OFlag::O_NOATIME, private) {
        // Only a file's owner may ask for O_NOATIME.
        Err(Errno::EPERM) => openat(directory, name, flags, private),
        other => other,
    };
    Ok(opened?.into())
}

/// Returns whether there was such an entry.
pub fn unlink(directory: &File, name: &str) -> io::Result<bool> {
    match unlinkat(directory, entry_name(name)?, UnlinkatFlags::NoRemoveDir) {
        Err(Errno::ENOENT) => Ok(false),
        other => Ok(other.map(|()| true)?),
    }
}

pub fn rename(directory: &File, from: &str, to: &str) -> io::Result<()> {
    let (from, to) = (entry_name(from)?, entry_name(to)?);
    Ok(renameat(directory, from, directory, to)?)
}

/// Every entry but `.`, `..` and those that are `ignored`.
pub fn entries(directory: &File, ignored: &[&str]) -> io::Result<Vec<(String, FileStat)>> {
    // A descriptor of its own, because a listing moves the position.
    let own = open(directory, ".", OFlag::O_RDONLY | OFlag::O_DIRECTORY)?;
    let mut entries = Vec::new();
    for entry in Dir::from_fd(own.into())? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy();
        if matches!(&*name, "." | "..") || ignored.contains(&&*name) {
            continue;
        }
        match fstatat(directory, entry.file_name(), AtFlags::AT_SYMLINK_NOFOLLOW) {
            // Removed since it was listed.
            Err(Errno::ENOENT) => {}
            status => entries.push((name.into_owned(), status?)),
        }
    }
    entries.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(entries)
}

/// Reads what is in the page cache. A miss starts the read, and answers `WouldBlock`.
pub fn read_cached(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    let offset = offset.try_into().map_err(|_| io::ErrorKind::InvalidInput)?;
    let vector = libc::iovec {
        iov_base: buffer.as_mut_ptr().cast(),
        iov_len: buffer.len(),
    };
    // SAFETY: `vector` describes `buffer`, which is borrowed mutably for the call.
    let count = unsafe { libc::preadv2(file.as_raw_fd(), &vector, 1, offset, libc::RWF_NOWAIT) };
    usize::try_from(count).map_err(|_| io::Error::last_os_error())
}

/// Advice is only a hint, so its failure is ignored.
pub fn advise(file: &File, offset: u64, length: u64, advice: PosixFadviseAdvice) {
    let _ = posix_fadvise(file, offset as _, length as _, advice);
}

/// Starts writing a range back. It does not wait, so it leaves any error for `fdatasync` to report.
pub fn start_writeback(file: &File, offset: u64, length: u64) {
    let (descriptor, flags) = (file.as_raw_fd(), libc::SYNC_FILE_RANGE_WRITE);
    // SAFETY: the call touches no memory of ours.
    unsafe { libc::sync_file_range(descriptor, offset as _, length as _, flags) };
}

/// Waits for the writeback of a range that has begun. It flushes neither metadata nor the disk's
/// cache. An error that it returns is one that `fdatasync` no longer will.
pub fn await_writeback(file: &File, offset: u64, length: u64) -> io::Result<()> {
    let (descriptor, flags) = (file.as_raw_fd(), libc::SYNC_FILE_RANGE_WAIT_BEFORE);
    // SAFETY: the call touches no memory of ours.
    let outcome = unsafe { libc::sync_file_range(descriptor, offset as _, length as _, flags) };
    match Errno::result(outcome) {
        // Some sandboxes lack the call, and then it has taken no error either.
        Ok(_) | Err(Errno::ENOSYS | Errno::EPERM) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// What the kernel knows of a path without asking its filesystem: the device, and the attributes.
pub fn cached_status(path: &Path) -> io::Result<libc::statx> {
    let (mut status, flags) = (MaybeUninit::zeroed(), libc::AT_STATX_DONT_SYNC);
    // SAFETY: `path` is a C string, and `status` is valid for writing.
    Errno::result(path.with_nix_path(|path| unsafe {
        libc::statx(libc::AT_FDCWD, path.as_ptr(), flags, 0, status.as_mut_ptr())
    })?)?;
    // SAFETY: zeros are a valid value, and so is whatever the call wrote.
    Ok(unsafe { status.assume_init() })
}

/// Unlike a comparison of devices, this sees bind mounts. Kernels before 5.8 always answer no.
pub fn is_mount_point(path: &Path) -> io::Result<bool> {
    let attributes = cached_status(path)?.stx_attributes;
    Ok(attributes & libc::STATX_ATTR_MOUNT_ROOT as u64 != 0)
}
