//! What a restore needs besides `.versions`: room, versions of the files that are being written, and facts about
//! the files that it is about to give up.

use std::path::Path;

use super::former::is_missing_at;
use super::paths::{descend, find};
use super::walk::Versions;
use crate::catalog::{Fate, Ino};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, READ, WRITE};
use crate::fs::write::{Files, Restoring};

/// Those at or below the path that are the caller's, or give them this right.
fn below(
    files: &Files,
    inodes: Vec<Ino>,
    (who, right): (&Caller, u32),
    path: &Path,
) -> Result<Vec<Ino>> {
    let mut found = Vec::new();
    for ino in inodes {
        let access = files.view().inode(ino)?.access;
        let is_meant = files
            .path_of(ino)
            .is_ok_and(|it| it.is_some_and(|it| it.starts_with(path)));
        found.extend(
            (is_meant && (access.uid == who.uid || access.allows(who, right))).then_some(ino),
        );
    }
    Ok(found)
}

/// Those that the caller could save anyway.
fn unsaved(files: &Files, who: &Caller, path: &Path) -> Result<Vec<Ino>> {
    below(files, Vec::from_iter(files.in_a_save()), (who, WRITE), path)
}

impl Versions {
    pub fn begin_restore(&self) -> Restoring {
        Restoring::begin(self.committer.clone())
    }

    /// After this, a read shows whether the nodes still have the bytes.
    pub fn drop_cached(&self) {
        self.committer.packer().reader().forget_cached();
    }

    pub fn open_to_write(&self, who: &Caller, path: &Path) -> Result<Vec<Ino>> {
        let (who, files) = (self.acting(who), self.committer.files());
        descend(files.view(), who, path)?;
        below(&files, files.open_to_write(), (who, READ), path)
    }

    /// Whether the file at the path existed at a time, under whatever name, although the tree of that time lacks it.
    pub fn lacks_past(&self, who: &Caller, path: &Path, time: i64) -> Result<bool> {
        let ns = &*self.committer.namespace();
        let (Fate::Live(ino), Some(stamp)) = (
            find(ns, who, path)?.history.fate,
            ns.timeline().stamp_at(time),
        ) else {
            return Ok(false);
        };
        is_missing_at(ns, ino, stamp)
    }

    /// Returns whether there were any.
    pub fn save_open_files(&self, who: &Caller, path: &Path) -> Result<bool> {
        let who = self.acting(who);
        find(&self.committer.namespace(), who, path)?;
        if unsaved(&self.committer.files(), who, path)?.is_empty() {
            return Ok(false);
        }
        self.committer.admit()?;
        self.committer.packer().while_still(|files| {
            let found = unsaved(files, who, path)?;
            found.iter().try_for_each(|&ino| files.cut_version(ino))?;
            Ok(!found.is_empty())
        })
    }
}
