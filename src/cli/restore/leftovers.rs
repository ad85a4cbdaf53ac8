//! Files that a program deletes when its work is done, and that do harm if they come back at another moment.
//!
//! SQLite applies any journal that it finds beside a database, and git stops at any lock.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::entry::Entry;
use super::origin::Origin;

pub const TEMPORARY: &str = ".varvefs-restore-";
const SECOND: i64 = 1_000_000_000;
/// Files that went within this time of each other went together.
const TOGETHER: u64 = 5 * SECOND as u64;
/// In a bare repository, these and what is below them get locks.
const LOCKED_BY_GIT: [&str; 5] = [
    "HEAD.lock",
    "config.lock",
    "packed-refs.lock",
    "objects",
    "refs",
];
/// These tell git that a merge or the like is under way, or that commits are lacking.
const STATES_OF_GIT: [&str; 8] = [
    "rebase-merge",
    "rebase-apply",
    "sequencer",
    "MERGE_HEAD",
    "CHERRY_PICK_HEAD",
    "REVERT_HEAD",
    "BISECT_",
    "shallow",
];

/// Whether it is a lock of git or LibreOffice, or a temporary file of a restore.
pub fn is_lock(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let is_gits = |(above, next): (&OsStr, &OsStr)| {
        above == ".git"
            || (above.as_bytes().ends_with(b".git") && LOCKED_BY_GIT.iter().any(|it| next == *it))
    };
    (name.ends_with(b".lock") && path.iter().zip(path.iter().skip(1)).any(is_gits))
        || (name.starts_with(b".~lock.") && name.ends_with(b"#"))
        || name.starts_with(TEMPORARY.as_bytes())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Journal {
    /// Deleting it is what commits a change.
    Rollback,
    Log,
    LogIndex,
}

impl Journal {
    /// What a name says that it is, and the name of its database.
    pub fn named(name: &OsStr) -> Option<(Journal, &OsStr)> {
        let suffixes = [
            ("-journal", Journal::Rollback),
            ("-wal", Journal::Log),
            ("-shm", Journal::LogIndex),
        ];
        suffixes.into_iter().find_map(|(suffix, kind)| {
            let database = name.as_bytes().strip_suffix(suffix.as_bytes())?;
            (!database.is_empty()).then(|| (kind, OsStr::from_bytes(database)))
        })
    }

    /// The name of one that lies beside this database, and that SQLite would apply to it.
    pub fn beside(directory: &Entry, database: &OsStr) -> Option<OsString> {
        let suffixes = ["-journal", "-wal"].into_iter();
        let mut names = suffixes.map(|it| OsString::from_iter([database, it.as_ref()]));
        names.find(|name| {
            let found = directory.child(name).ok().flatten();
            (found.zip(Journal::named(name))).is_some_and(|(file, (kind, _))| kind.is_in(&file))
        })
    }

    /// By the first bytes that SQLite gives each kind. The index begins with a version number in the host's order.
    fn is_in(self, file: &Entry) -> bool {
        let (mut start, file) = ([0; 4], file.read().ok().flatten());
        file.is_some_and(|mut it| it.read_exact(&mut start).is_ok())
            && match self {
                Journal::Rollback => u32::from_be_bytes(start) == 0xd9d5_05f9,
                Journal::Log => u32::from_be_bytes(start) | 1 == 0x377f_0683,
                Journal::LogIndex => u32::from_ne_bytes(start) == 3_007_000,
            }
    }
}

/// Such a file belongs only beside what the same restore has brought back from about the same time.
#[derive(Default)]
pub struct Leftovers {
    /// The inodes that have been put back, each with the time of its origin.
    made: HashMap<u64, i64>,
}

impl Leftovers {
    pub fn note_made(&mut self, inode: u64, origin: Option<Origin>) {
        self.made.extend(origin.map(|it| (inode, it.time)));
    }

    fn went_with(&self, other: &Metadata, origin: Origin) -> bool {
        (self.made.get(&other.ino())).is_some_and(|time| time.abs_diff(origin.time) <= TOGETHER)
    }

    /// Whether the live path would tell git of a state that its repository has left.
    pub fn is_stale_state(&self, path: &Path, origin: Origin) -> bool {
        let is_state = |name: &OsStr| {
            STATES_OF_GIT
                .iter()
                .any(|it| name.as_bytes().starts_with(it.as_bytes()))
        };
        let repository = path
            .ancestors()
            .find(|it| it.file_name().is_some_and(is_state))
            .and_then(Path::parent);
        let repository = repository.filter(|it| it.ends_with(".git"));
        repository.is_some_and(|it| {
            it.symlink_metadata()
                .is_ok_and(|it| !self.went_with(&it, origin))
        })
    }

    /// Whether `past` is a journal that may not belong to the database in this directory.
    pub fn is_stale_journal(
        &self,
        past: &Entry,
        directory: &Entry,
        name: &OsStr,
        origin: Origin,
    ) -> bool {
        let Some((kind, database)) = Journal::named(name).filter(|it| it.0.is_in(past)) else {
            return false;
        };
        let is_other = |Entry { metadata, .. }| {
            let then = (
                origin.time.div_euclid(SECOND),
                origin.time.rem_euclid(SECOND),
            );
            (metadata.mtime(), metadata.mtime_nsec()) > then || !self.went_with(&metadata, origin)
        };
        (origin.is_deletion && kind == Journal::Rollback)
            || directory
                .child(database)
                .ok()
                .flatten()
                .is_some_and(is_other)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_programs_locks_count_as_locks() {
        for path in [
            "a/.git/index.lock",
            "a.git/HEAD.lock",
            "a.git/refs/heads/b.lock",
            ".~lock.a.odt#",
        ] {
            assert!(is_lock(path.as_ref()), "{path}");
        }
        for path in [
            "Cargo.lock",
            "a.git/Cargo.lock",
            "a.git/web/yarn.lock",
            "a/.git/HEAD",
        ] {
            assert!(!is_lock(path.as_ref()), "{path}");
        }
    }
}
