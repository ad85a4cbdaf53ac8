//! Files that a program deletes when its work is done, and that do harm if they come back at another moment.
//!
//! SQLite applies any journal that it finds beside a database, and git stops at any lock.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::entry::Entry;
use super::origin::Origin;

const SECOND: i64 = 1_000_000_000;
const TOGETHER: u64 = 5 * SECOND as u64;
pub const TEMPORARY: &str = ".varvefs-restore-";

/// Whether it is a lock, or a temporary file of a restore.
pub fn is_lock(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let is_gits = || path.iter().any(|it| it.as_bytes().ends_with(b".git"));
    (name.ends_with(b".lock") && is_gits())
        || (name.starts_with(b".~lock.") && name.ends_with(b"#"))
        || name.starts_with(TEMPORARY.as_bytes())
}

/// Whether it tells git that a merge or the like is under way, or that commits are lacking.
pub fn is_state_of_git(path: &Path) -> bool {
    let states = [
        "rebase-merge",
        "rebase-apply",
        "sequencer",
        "MERGE_HEAD",
        "CHERRY_PICK_HEAD",
        "REVERT_HEAD",
        "shallow",
    ];
    let mut inside = path.iter().skip_while(|it| *it != ".git");
    inside
        .any(|name| name.as_bytes().starts_with(b"BISECT_") || states.iter().any(|it| name == *it))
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

/// Whether `past` is a journal that may not belong to the database in this directory. It belongs only to one that
/// went at about the same time. `made` has the inodes that this restore has put back, each with the time of its origin.
pub fn is_stale_journal(
    past: &Entry,
    (directory, name): (&Entry, &OsStr),
    origin: Origin,
    made: &HashMap<u64, i64>,
) -> bool {
    let Some((kind, database)) = Journal::named(name).filter(|it| it.0.is_in(past)) else {
        return false;
    };
    let is_other = |Entry { metadata, .. }| {
        let modified = (metadata.mtime(), metadata.mtime_nsec());
        modified
            > (
                origin.time.div_euclid(SECOND),
                origin.time.rem_euclid(SECOND),
            )
            || (made.get(&metadata.ino())).is_none_or(|time| time.abs_diff(origin.time) > TOGETHER)
    };
    (origin.is_deletion && kind == Journal::Rollback)
        || directory
            .child(database)
            .ok()
            .flatten()
            .is_some_and(is_other)
}

/// The name of a journal that lies beside this database, and that SQLite would apply to it.
pub fn journal_beside(directory: &Entry, database: &OsStr) -> Option<OsString> {
    let mut names = ["-journal", "-wal"]
        .into_iter()
        .map(|it| OsString::from_iter([database, it.as_ref()]));
    names.find(|name| {
        let found = directory
            .child(name)
            .ok()
            .flatten()
            .zip(Journal::named(name));
        found.is_some_and(|(file, (kind, _))| kind.is_in(&file))
    })
}
