//! The filesystem's values as FUSE spells them, and back.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Generation, INodeNo, RenameFlags, ReplyAttr, ReplyEmpty,
    ReplyEntry, ReplyLseek, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr, TimeOrNow,
};
use nix::libc;
use parking_lot::Mutex;

use super::cache::lifetime;
use crate::fs::{
    Allocation, Attributes, Caller, Error, Handle, Ino, Opening, Renaming, Result, SetTime, Time,
    is_history,
};

pub const MAX_WRITE: u32 = 1 << 20;
pub const BLOCK: u32 = 4096;

/// A program sees only a number, so the cause of an I/O error goes to the log, once.
pub fn errno(error: Error) -> Errno {
    static LAST: Mutex<String> = Mutex::new(String::new());
    if error.errno() == libc::EIO {
        let cause = error.to_string();
        if std::mem::replace(&mut *LAST.lock(), cause.clone()) != cause {
            log::warn!("a program was given an I/O error: {cause}");
        }
    }
    Errno::from_i32(error.errno())
}

/// Who a request comes from.
#[derive(Clone, Copy)]
pub struct Requester {
    pub uid: u32,
    gid: u32,
    pub thread: u32,
}

impl Requester {
    pub fn of(request: &Request) -> Requester {
        Requester {
            uid: request.uid().unwrap_or(u32::MAX),
            gid: request.gid().unwrap_or(u32::MAX),
            thread: request.pid(),
        }
    }

    pub fn without_groups(self) -> Caller {
        Caller {
            uid: self.uid,
            gid: self.gid,
            groups: Vec::new(),
        }
    }

    /// Requests carry no supplementary groups, but the thread that is waiting for the reply does.
    pub fn with_groups(self) -> Caller {
        let mut who = self.without_groups();
        if who.uid != 0 {
            let status = std::fs::read(format!("/proc/{}/status", self.thread)).unwrap_or_default();
            let status = String::from_utf8_lossy(&status);
            let line = status.lines().find_map(|line| line.strip_prefix("Groups:"));
            let groups = line.unwrap_or_default().split_whitespace();
            who.groups = groups.filter_map(|group| group.parse().ok()).collect();
        }
        who
    }

    /// Only history is checked by the daemon, and so needs the groups.
    pub fn as_reader(self, in_history: bool) -> Caller {
        match in_history {
            true => self.with_groups(),
            false => self.without_groups(),
        }
    }
}

fn system_time(time: Time) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = match time.seconds {
        0.. => UNIX_EPOCH.checked_add(seconds),
        _ => UNIX_EPOCH.checked_sub(seconds),
    };
    let nanos = Duration::from_nanos(time.nanos.into());
    (whole.and_then(|whole| whole.checked_add(nanos))).unwrap_or(UNIX_EPOCH)
}

fn time(time: SystemTime) -> Time {
    const SECOND: i128 = 1_000_000_000;
    let nanos = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Time {
        seconds: nanos.div_euclid(SECOND) as i64,
        nanos: nanos.rem_euclid(SECOND) as u32,
    }
}

pub fn set_time(given: TimeOrNow) -> SetTime {
    match given {
        TimeOrNow::SpecificTime(given) => SetTime::To(time(given)),
        TimeOrNow::Now => SetTime::Now,
    }
}

pub fn generation(attributes: &Attributes) -> Generation {
    Generation(attributes.generation.into())
}

pub fn file_type(mode: u32) -> FileType {
    match mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        _ => FileType::RegularFile,
    }
}

pub fn file_attr(attributes: &Attributes) -> FileAttr {
    FileAttr {
        ino: INodeNo(attributes.ino.0),
        size: attributes.size,
        blocks: attributes.allocated.div_ceil(512),
        atime: system_time(attributes.atime),
        mtime: system_time(attributes.mtime),
        ctime: system_time(attributes.ctime),
        crtime: UNIX_EPOCH,
        kind: file_type(attributes.mode),
        perm: (attributes.mode & 0o7777) as u16,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        blksize: BLOCK,
        flags: 0,
    }
}

pub fn opening(flags: i32) -> Opening {
    match flags & libc::O_ACCMODE {
        libc::O_RDONLY => Opening::Read,
        libc::O_RDWR => Opening::ReadWrite,
        _ => Opening::Write,
    }
}

pub fn handle(ino: INodeNo, FileHandle(number): FileHandle) -> Handle {
    let ino = Ino(ino.0);
    Handle { ino, number }
}

pub fn renaming(flags: RenameFlags) -> Option<Renaming> {
    // The kernel refuses a whiteout with an exchange.
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Some(Renaming::Replace),
        libc::RENAME_NOREPLACE => Some(Renaming::NoReplace),
        libc::RENAME_EXCHANGE => Some(Renaming::Exchange),
        _ => None,
    }
}

pub fn allocation(mode: i32) -> Option<Allocation> {
    let zero = match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => false,
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
        _ => return None,
    };
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    Some(Allocation { zero, keep_size })
}

pub fn send_empty(reply: ReplyEmpty, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn send_count(reply: ReplyWrite, outcome: Result<u64>) {
    match outcome {
        Ok(count) => reply.written(count as u32),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn send_attributes(reply: ReplyAttr, outcome: Result<Attributes>) {
    match outcome {
        Ok(found) => reply.attr(&lifetime(&found), &file_attr(&found)),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn send_statx(reply: ReplyStatx, outcome: Result<Attributes>) {
    match outcome {
        Ok(found) => {
            let (btime, usual) = (found.born.map(system_time), file_attr(&found).into());
            reply.statx(&lifetime(&found), &StatxAttr { btime, ..usual });
        }
        Err(error) => reply.error(errno(error)),
    }
}

pub fn send_offset(reply: ReplyLseek, outcome: Result<Option<u64>>) {
    match outcome {
        Ok(Some(found)) => reply.offset(found as i64),
        Ok(None) => reply.error(Errno::ENXIO),
        Err(error) => reply.error(errno(error)),
    }
}

/// The kernel may remember the name for no longer than `longest`.
pub fn send_entry(reply: ReplyEntry, longest: Duration, outcome: Result<Attributes>) {
    match outcome {
        Ok(found) => reply.entry(
            &lifetime(&found).min(longest),
            &file_attr(&found),
            generation(&found),
        ),
        Err(error) => reply.error(errno(error)),
    }
}

/// Inode number 0 lets the kernel remember that a name is absent.
pub fn send_lookup(
    reply: ReplyEntry,
    directory: Ino,
    longest: Duration,
    outcome: Result<Option<Attributes>>,
) {
    match outcome {
        Ok(None) if is_history(directory) => reply.error(Errno::ENOENT),
        outcome => send_entry(reply, longest, outcome.map(Option::unwrap_or_default)),
    }
}

/// A caller without `room` wants only the size.
pub fn send_xattr(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>>) {
    match outcome {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_time_that_the_kernel_can_hold_comes_back_as_it_was() {
        for seconds in [i64::MIN, -2, -1, 0, 1, 1 << 33, i64::MAX] {
            for nanos in [0, 1, 999_999_999] {
                let given = Time { seconds, nanos };
                assert_eq!(time(system_time(given)), given);
            }
        }
    }
}
