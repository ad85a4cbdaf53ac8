//! The command `quota`: sets the limit of a directory, and lists the limits that bear on it.

use std::ffi::OsString;
use std::path::Path;

use nix::libc;

use super::paths::find;
use super::walk::Versions;
use crate::catalog::{Fate, Quota};
use crate::fs::error::{Error, Result, refuse};
use crate::fs::namespace::Caller;
use crate::fs::write::QuotaUse;

impl Versions {
    /// The quotas above, at and below a path, of those directories that `who` can reach. Each comes before those below it.
    pub fn quotas(&self, who: &Caller, path: &Path) -> Result<Vec<(OsString, QuotaUse)>> {
        let mut found = Vec::new();
        self.committer.scan(&(), |directory, _: Quota| {
            let mut files = self.committer.files();
            if files.view().find_inode(directory)?.is_some()
                && let Some(own) = files.path_of(directory)?
                && (own.starts_with(path) || path.starts_with(&own))
                && find(files.view(), who, &own).is_ok()
            {
                found.extend(files.quota_use(directory)?.map(|it| (own, it)));
            }
            Ok(())
        })?;
        found.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(Vec::from_iter(
            found.into_iter().map(|(path, it)| (path.into(), it)),
        ))
    }

    pub fn set_quota(&self, who: &Caller, path: &Path, limit: Option<u64>) -> Result<()> {
        if !self.is_operator(who) {
            let cause =
                "permission denied: only root and the user who mounted the store may set a quota";
            return Err(Error::Refused(libc::EPERM, cause.into()));
        }
        self.merger().catch_up();
        self.committer.change(|ns| {
            ns.require_original()?;
            let info = find(ns, &Caller::ROOT, path)?;
            match info.history.fate {
                Fate::Live(_) if !info.is_directory() => refuse(libc::ENOTDIR),
                Fate::Live(directory) if info.horizon.is_none() => ns.set_quota(directory, limit),
                _ => refuse(libc::ENOENT),
            }
        })?;
        self.committer.sync()
    }
}
