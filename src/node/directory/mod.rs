//! A node in a directory.
//!
//! All I/O goes through a descriptor of the directory as it was found. If its disk is unmounted,
//! nothing is written below the bare mount point; [`Node::check`] then reports the loss.

mod ballast;
mod files;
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
use std::time::{Duration, Instant, SystemTime};

use nix::fcntl::OFlag;
use nix::fcntl::PosixFadviseAdvice::{POSIX_FADV_DONTNEED, POSIX_FADV_RANDOM, POSIX_FADV_WILLNEED};
use nix::libc;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::{SysconfVar, geteuid, sysconf};
use parking_lot::Mutex;

use super::clock::{Clock, SystemClock};
use super::interface::{LABEL, Node, Space};
use ballast::{BALLAST, BallastFile};
use files::Files;

/// Where `put` prepares a file. One left by a crash is not listed, and is replaced by the next.
const INCOMING: &str = ".incoming";
const UNLISTED: &[&str] = &[INCOMING, "lost+found"];
/// Waking another thread costs more than waiting this long for an SSD.
const BRIEF: Duration = Duration::from_micros(400);
/// The kernel cuts each piece of advice to the readahead size, whose default is this.
const ADVICE_STEP: usize = 128 << 10;
/// A file goes to the disk in pieces of this size as they fill, which leaves a sync little to wait for.
const WRITEBACK: u64 = 2 << 20;
/// A piece is dropped from the page cache once so many later ones are written. The mount caches
/// the same data, and pages that were just freed are the cheapest to fill.
const DROP_BEHIND: u64 = 2;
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
    /// Held while flushing. It keeps a failure until a caller of `sync` has been told.
    flushing: Mutex<Option<io::Error>>,
    putting: Mutex<()>,
    /// Locked while it changes, so that no measurement counts its room twice.
    ballast: Mutex<BallastFile>,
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
            flushing: Mutex::new(None),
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

    fn changed(&self, name: &str, file: &Arc<File>) {
        if self.files.changed(name, file) > MOST_UNSYNCED_FILES {
            self.flush(&mut self.flushing.lock());
        }
    }

    /// Syncs all that has changed. After a failure the other files are still synced.
    fn flush(&self, failure: &mut Option<io::Error>) {
        let unsynced = self.files.take_unsynced();
        let files = unsynced
            .files
            .iter()
            .map(|(name, file)| self.sync_file(name, file));
        let names = unsynced
            .names
            .then_some(&self.directory)
            .into_iter()
            .map(File::sync_all);
        for error in files.chain(names).filter_map(Result::err) {
            failure.get_or_insert(error);
        }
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
        let mut first_miss = None;
        let mut filled = 0;
        while filled < buffer.len() {
            let at = offset.saturating_add(filled as u64);
            match system::read_cached(&file, at, &mut buffer[filled..]) {
                Ok(count) if count > 0 => filled += count,
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock
                        && first_miss.get_or_insert_with(Instant::now).elapsed() < BRIEF =>
                {
                    std::thread::yield_now();
                }
                _ => return false,
            }
        }
        true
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
        for start in (offset..end).step_by(ADVICE_STEP) {
            let length = (end - start).min(ADVICE_STEP as u64);
            system::advise(&file, start, length, POSIX_FADV_WILLNEED);
        }
    }

    fn write_at(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = self.file(name, Access::Create)?;
        let written = file.write_all_at(bytes, offset);
        self.changed(name, &file);
        if written.is_ok() && !self.in_memory {
            let [first, last] = [offset, offset + bytes.len() as u64].map(|at| at / WRITEBACK);
            for piece in first..last {
                system::start_writeback(&file, piece * WRITEBACK, WRITEBACK);
                if let Some(old) = piece.checked_sub(DROP_BEHIND) {
                    system::advise(&file, old * WRITEBACK, WRITEBACK, POSIX_FADV_DONTNEED);
                }
            }
        }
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
        let mut failure = self.flushing.lock();
        self.flush(&mut failure);
        if let Some(error) = failure.take() {
            return Err(error);
        }
        if self.inherited.load(Ordering::Relaxed) {
            self.sync_inherited()?;
            self.inherited.store(false, Ordering::Relaxed);
        }
        drop(failure);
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
