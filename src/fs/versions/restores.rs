//! Prepares for a restore: lends it room, and makes versions of the files that are being written, so that the moment
//! before it shows their bytes.

use std::path::Path;

use super::paths::find;
use super::walk::Versions;
use crate::catalog::Ino;
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, WRITE};
use crate::fs::write::{Files, Restoring};

/// Those at or below the path that the caller could save anyway.
fn unsaved(files: &Files, who: &Caller, path: &Path) -> Result<Vec<Ino>> {
    let mut found = Vec::new();
    for ino in files.in_a_save() {
        let access = files.view().inode(ino)?.access;
        let is_meant = files
            .path_of(ino)
            .is_ok_and(|it| it.is_some_and(|it| it.starts_with(path)));
        found.extend(
            (is_meant && (access.uid == who.uid || access.allows(who, WRITE))).then_some(ino),
        );
    }
    Ok(found)
}

impl Versions {
    pub fn begin_restore(&self) -> Restoring {
        Restoring::begin(self.committer.clone())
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
