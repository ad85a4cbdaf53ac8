//! A node in a directory.
//!
//! All I/O goes through a descriptor of the directory as it was found. If its disk is unmounted,
//! nothing is written below the bare mount point; [`Node::check`] then reports the loss.

mod ballast;
mod brief;
mod direct;
mod files;
mod preallocation;
mod prefetch;
mod streaming;
mod system;

pub use system::cached_status;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::fs::{File, Metadata, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use nix::fcntl::OFlag;
use nix::fcntl::PosixFadviseAdvice::{POSIX_FADV_DONTNEED, POSIX_FADV_RANDOM};
use nix::libc;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::{SysconfVar, geteuid, sysconf};
use parking_lot::Mutex;

use super::clock::{Clock, SystemClock};
use super::interface::{LABEL, Node, Space};
use ballast::{BALLAST, BallastFile};
use brief::BriefReads;
use direct::write_directly;
use files::Files;
use preallocation::Preallocation;
use prefetch::Prefetcher;
use streaming::{WriteBehind, drop_behind_read};

/// Where `put` prepares a file. One left by a crash is not listed, and is replaced by the next.
const INCOMING: &str = ".incoming";
const UNLISTED: &[&str] = &[INCOMING, "lost+found"];
/// Some filesystems report a size without end, and sizes are added up.
const LARGEST_DISK: u128 = 1 << 55;
const MOST_UNSYNCED_FILES: usize = 32;
/// The kernel writes dirty pages back long before they are this old.
const SETTLED_SECONDS: i64 = 600;

/// Inode numbers are reused at once, so a file is identified by its birth time as well.
type Identity = (u64, Option<SystemTime>);

pub struct Directory {
    path: PathBuf,
    directory: File,
    found: Metadata,
    in_memory: bool,
    files: Files,
    /// The label as last seen. Locked while we replace it.
    label: Mutex<Option<Identity>>,
    claimed: AtomicBool,
    /// Set until the first sync after a claim: a writer that crashed may have left dirty pages.
    inherited: AtomicBool,
    /// Held while writing, and while waiting for writes to reach the disk.
    flushing: Mutex<Flushing>,
    brief_reads: BriefReads,
    prefetcher: Prefetcher,
    putting: Mutex<()>,
    /// Locked while it changes, so that no measurement counts its room twice.
    ballast: Mutex<BallastFile>,
}

#[derive(Default)]
struct Flushing {
    preallocation: Preallocation,
    write_behind: WriteBehind,
    /// Kept until a caller of `sync` has been told.
    failure: Option<io::Error>,
}

impl Directory {
    pub fn open(path: &Path) -> io::Result<Directory> {
        let directory = OpenOptions::new()
            .read(true)
            .custom_flags(OFlag::O_DIRECTORY.bits())
            .open(path)?;
        let descriptors = sysconf(SysconfVar::OPEN_MAX)?.unwrap_or(libc::c_long::MAX);
        let node = Directory {
            path: path.to_owned(),
            found: directory.metadata()?,
            in_memory: fstatfs(&directory)?.filesystem_type() == TMPFS_MAGIC,
            directory,
            files: Files::new((descriptors as usize / 64).clamp(8, 512)),
            label: Mutex::new(None),
            claimed: AtomicBool::new(false),
            inherited: AtomicBool::new(false),
            flushing: Mutex::default(),
            brief_reads: BriefReads::default(),
            prefetcher: Prefetcher::default(),
            putting: Mutex::new(()),
            ballast: Mutex::default(),
        };
        *node.label.lock() = node.find_label()?;
        Ok(node)
    }

    fn find_label(&self) -> io::Result<Option<Identity>> {
        match system::open(&self.directory, LABEL, OFlag::O_PATH).and_then(|file| file.metadata()) {
            Ok(label) => Ok(Some((label.ino(), label.created().ok()))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Changes what a name refers to, in a way that `check` knows to be our own doing.
    fn relink(&self, name: &str, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let label = (name == LABEL).then(|| self.label.lock());
        self.files.forget(name);
        change()?;
        self.files.forget(name);
        if let Some(mut label) = label {
            *label = self.find_label()?;
        }
        Ok(())
    }

    fn create(&self, name: &str) -> io::Result<File> {
        let flags = OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL;
        let file = system::open(&self.directory, name, flags)?;
        if geteuid().is_root() && self.found.uid() != 0 {
            // Filesystems without owners refuse, and there it does not matter.
            let _ = fchown(&file, Some(self.found.uid()), Some(self.found.gid()));
        }
        Ok(file)
    }

    fn open_or_create(&self, name: &str) -> io::Result<File> {
        let open = || system::open(&self.directory, name, OFlag::O_RDWR);
        match open() {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            other => return other,
        }
        let file = match self.create(name) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => open(),
            other => other,
        };
        self.files.names_changed();
        file
    }

    fn file(&self, name: &str, access: Access) -> io::Result<Arc<File>> {
        let writable = access != Access::Read;
        if let Some(file) = self.files.get(name, writable) {
            return Ok(file);
        }
        self.files.open_with(name, writable, || {
            let file = match access {
                Access::Read => system::open(&self.directory, name, OFlag::O_RDONLY),
                Access::Write => system::open(&self.directory, name, OFlag::O_RDWR),
                Access::Create => self.open_or_create(name),
            }?;
            // Turns the kernel's readahead off, since callers ask for it with `prefetch`.
            system::advise(&file, 0, 0, POSIX_FADV_RANDOM);
            Ok(file)
        })
    }

    fn write(&self, name: &str, file: &Arc<File>, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if self.in_memory {
            return file.write_all_at(bytes, offset);
        }
        let mut flushing = self.flushing.lock();
        if offset == 0 && bytes.len() >= direct::SHORTEST {
            flushing.preallocation.begin(file);
        }
        if write_directly((&self.directory, name), file, offset, bytes)? {
            return Ok(());
        }
        file.write_all_at(bytes, offset)?;
        let range = offset..offset + bytes.len() as u64;
        // It is not this write that has failed, so making it again must not seem to mend that.
        if let Err(error) = flushing.write_behind.follow(file, range) {
            flushing.failure.get_or_insert(error);
        }
        Ok(())
    }

    fn changed(&self, name: &str, file: &Arc<File>) {
        if self.files.changed(name, file) > MOST_UNSYNCED_FILES {
            self.flush(&mut self.flushing.lock());
        }
    }

    /// Syncs all that has changed. After a failure the other files are still synced.
    fn flush(&self, flushing: &mut Flushing) {
        let (trimmed, unsynced) = (flushing.preallocation.trim(), self.files.take_unsynced());
        // With the data of all files written first, the filesystem commits its own journal only once.
        let together = Vec::from_iter(unsynced.files.values().filter(|_| unsynced.files.len() > 1));
        (together.iter()).for_each(|file| system::start_writeback(file, 0, 0));
        let data = (together.iter()).map(|file| system::await_writeback(file, 0, 0));
        let files = unsynced
            .files
            .iter()
            .map(|(name, file)| self.sync_file(name, file));
        let names = unsynced
            .names
            .then_some(&self.directory)
            .into_iter()
            .map(File::sync_all);
        let outcomes = data.chain(files).chain(names).chain([trimmed]);
        for error in outcomes.filter_map(Result::err) {
            flushing.failure.get_or_insert(error);
        }
        flushing.write_behind.finish();
    }

    fn sync_file(&self, name: &str, file: &File) -> io::Result<()> {
        file.sync_data()?;
        if file.metadata()?.nlink() == 0 && !self.files.was_forgotten(name) {
            self.files.forget(name);
            return Err(gone(format!(
                "{name} was deleted while it was being written"
            )));
        }
        Ok(())
    }

    /// Recovery builds on whatever it can read, so all of that has to become durable.
    fn sync_inherited(&self) -> io::Result<()> {
        let settled = SystemClock.wall() / 1_000_000_000 - SETTLED_SECONDS;
        for (name, status) in system::entries(&self.directory, UNLISTED)? {
            if status.st_mode & libc::S_IFMT == libc::S_IFREG && status.st_ctime >= settled {
                match system::open(&self.directory, &name, OFlag::O_RDONLY) {
                    Ok(file) => file.sync_data()?,
                    // Removed meanwhile, or somebody else's.
                    Err(error)
                        if matches!(
                            error.kind(),
                            ErrorKind::NotFound | ErrorKind::PermissionDenied
                        ) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        self.directory.sync_all()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
    Create,
}

fn gone(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::NotFound, why.into())
}

fn in_use(error: TryLockError) -> io::Error {
    match error {
        TryLockError::WouldBlock => {
            io::Error::new(ErrorKind::WouldBlock, "another process has it mounted")
        }
        TryLockError::Error(error) => error,
    }
}

impl Node for Directory {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let entries = system::entries(&self.directory, UNLISTED)?.into_iter();
        let mut files = Vec::from_iter(entries.map(|(name, status)| (name, status.st_size as u64)));
        let has_label = files.iter().any(|(name, _)| name == LABEL);
        let is_ours = || has_label || BallastFile::has_header(&self.directory);
        files.retain(|(name, _)| name != BALLAST || !is_ours());
        Ok(files)
    }

    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        // The label is replaced whole, perhaps by another process, so it is never kept open.
        let file = match name {
            LABEL => Arc::new(system::open(&self.directory, name, OFlag::O_RDONLY)?),
            _ => self.file(name, Access::Read)?,
        };
        let mut filled = 0;
        while filled < buffer.len() {
            match file.read_at(&mut buffer[filled..], offset.saturating_add(filled as u64)) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        drop_behind_read(&file, offset..offset.saturating_add(filled as u64));
        Ok(filled)
    }

    fn read_briefly(&self, name: &str, offset: u64, buffer: &mut [u8]) -> bool {
        if self.in_memory {
            return self
                .read_at(name, offset, buffer)
                .is_ok_and(|count| count == buffer.len());
        }
        // Opening a file may have to wait for the disk.
        let Some(file) = self.files.get(name, false) else {
            return false;
        };
        let is_filled = self.brief_reads.read(&file, offset, buffer);
        if is_filled {
            drop_behind_read(&file, offset..offset + buffer.len() as u64);
        }
        is_filled
    }

    fn prefetch(&self, name: &str, offset: u64, length: u64) {
        if self.in_memory {
            return;
        }
        let Ok(file) = self.file(name, Access::Read) else {
            return;
        };
        let end = offset
            .saturating_add(length)
            .min(file.metadata().map_or(0, |file| file.len()));
        let reopen = || system::open(&self.directory, name, OFlag::O_RDONLY);
        self.prefetcher.fetch(&file, offset..end, reopen);
    }

    fn drop_cache(&self, name: &str) {
        if let Ok(file) = system::open(&self.directory, name, OFlag::O_RDONLY) {
            system::advise(&file, 0, 0, POSIX_FADV_DONTNEED);
        }
    }

    fn write_at(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = self.file(name, Access::Create)?;
        if offset == 0 {
            // The end of the last segment goes while the disk's head is still there.
            let earlier = self.files.unsynced_files();
            (earlier.iter()).for_each(|file| system::start_writeback(file, 0, 0));
        }
        let written = self.write(name, &file, offset, bytes);
        self.changed(name, &file);
        written
    }

    fn truncate(&self, name: &str, length: u64) -> io::Result<()> {
        let file = self.file(name, Access::Write)?;
        if file.metadata()?.len() > length {
            file.set_len(length)?;
            self.changed(name, &file);
        }
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.relink(name, || {
            if system::unlink(&self.directory, name)? {
                self.files.names_changed();
            }
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        let mut flushing = self.flushing.lock();
        self.flush(&mut flushing);
        if let Some(error) = flushing.failure.take() {
            return Err(error);
        }
        if self.inherited.load(Ordering::Relaxed) {
            self.sync_inherited()?;
            self.inherited.store(false, Ordering::Relaxed);
        }
        drop(flushing);
        self.check()
    }

    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let _one_at_a_time = self.putting.lock();
        system::unlink(&self.directory, INCOMING)?;
        let file = self.create(INCOMING)?;
        file.write_all_at(bytes, 0)?;
        file.sync_all()?;
        self.relink(name, || system::rename(&self.directory, INCOMING, name))?;
        self.directory.sync_all()
    }

    fn check(&self) -> io::Result<()> {
        self.files.close_idle();
        let there = std::fs::metadata(&self.path)?;
        if (there.dev(), there.ino()) != (self.found.dev(), self.found.ino()) {
            return Err(gone("the directory was unmounted or replaced"));
        }
        let mut label = self.label.lock();
        let now = self.find_label()?;
        if label.is_some() && now.is_none() {
            return Err(gone("its label was deleted"));
        }
        if label.is_some() && now != *label && self.claimed.load(Ordering::Relaxed) {
            return Err(gone("its label was replaced by another program"));
        }
        *label = now;
        Ok(())
    }

    fn claim(&self) -> io::Result<()> {
        self.directory.try_lock().map_err(in_use)?;
        let mut label = self.label.lock();
        if !self.claimed.swap(true, Ordering::Relaxed) {
            self.inherited.store(true, Ordering::Relaxed);
            // The previous writer may have replaced it since we connected.
            *label = self.find_label()?.or(*label);
        }
        Ok(())
    }

    fn claim_shared(&self) -> io::Result<()> {
        match self.directory.try_lock_shared() {
            // Where there are no locks there is no writer either.
            Err(TryLockError::Error(_)) => Ok(()),
            outcome => outcome.map_err(in_use),
        }
    }

    fn space(&self) -> io::Result<Space> {
        let ballast = self.ballast.lock();
        let status = fstatvfs(&self.directory)?;
        let block = u128::from(status.fragment_size());
        let bytes = |blocks| (u128::from(blocks) * block).min(LARGEST_DISK) as u64;
        Ok(Space {
            total: bytes(status.blocks()),
            free: match system::lacks_inodes(&self.directory, &status)? {
                true => 0,
                false => bytes(status.blocks_available()),
            },
            ballast: ballast.held(&self.directory)?,
            device: self.found.dev(),
        })
    }

    fn set_ballast(&self, length: u64) -> io::Result<()> {
        let mut ballast = self.ballast.lock();
        match length {
            _ if BallastFile::is_foreign(&self.directory) => Err(ErrorKind::AlreadyExists.into()),
            0 => system::unlink(&self.directory, BALLAST).map(drop),
            _ => ballast.resize(&self.directory, &self.open_or_create(BALLAST)?, length),
        }
    }

    fn anchor(&self) -> io::Result<OsString> {
        let path = self.path.canonicalize()?;
        for directory in path.ancestors() {
            let is_top = system::is_mount_point(directory)?;
            let above = directory.parent().map(std::fs::metadata).transpose()?;
            if is_top || above.is_none_or(|above| above.dev() != self.found.dev()) {
                return Ok(directory.into());
            }
        }
        Ok(path.into())
    }
}
