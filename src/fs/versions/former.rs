//! The path that a file had at an earlier time, before it or a directory above it was renamed.
//!
//! History follows the present path, while a past tree has the names of its own time.

use std::path::{Path, PathBuf};

use super::paths::{PathInfo, descend};
use super::walk::Versions;
use crate::catalog::{Fate, Ino, Inode, LogicalTime, Name, Rename, Version};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, Namespace, ROOT, newest_version};

/// Names that `forget` has erased can leave a circle, so no more are followed.
const MAX_DEPTH: usize = 1 << 16;

/// What a path led to at a stamp.
pub(super) fn inode_at(ns: &Namespace, path: &Path, stamp: LogicalTime) -> Result<Option<Ino>> {
    path.iter().try_fold(Some(ROOT), |directory, name| {
        directory.map_or(Ok(None), |it| ns.entry_at(it, &name.into(), stamp))
    })
}

/// A name that an inode had at a stamp: its directory, the name, and until when, if that has ended.
fn name_at(
    ns: &Namespace,
    ino: Ino,
    stamp: LogicalTime,
) -> Result<Option<(Ino, Name, Option<LogicalTime>)>> {
    let mut past = ns.catalog().past_names_of(ino)?.into_iter();
    Ok(
        match past.find(|((_, since), it)| (*since..it.until).contains(&stamp)) {
            Some((((directory, (_, name)), _), it)) => Some((directory, name, Some(it.until))),
            None => (ns.catalog().get::<Inode>(&ino)?.and_then(|it| it.path))
                .map(|(directory, name)| (directory, name, None)),
        },
    )
}

fn path_at(ns: &Namespace, ino: Ino, stamp: LogicalTime) -> Result<Option<PathBuf>> {
    let (mut names, mut at) = (Vec::new(), ino);
    while at != ROOT && names.len() < MAX_DEPTH {
        let Some((directory, name, _)) = name_at(ns, at, stamp)? else {
            return Ok(None);
        };
        names.push(name);
        at = directory;
    }
    let path = PathBuf::from_iter(names.iter().rev().map(Name::as_os_str));
    Ok((inode_at(ns, &path, stamp)? == Some(ino)).then_some(path))
}

/// Whether a present inode existed at a stamp, and the tree of then lacks it or its bytes.
pub(super) fn is_missing_at(ns: &Namespace, ino: Ino, stamp: LogicalTime) -> Result<bool> {
    if ns.inode_at(ino, stamp)?.is_some() {
        return Ok(path_at(ns, ino, stamp)?.is_none());
    }
    Ok(match name_at(ns, ino, stamp)? {
        Some((directory, name, _)) => ns.entry_at(directory, &name, stamp)? == Some(ino),
        None => false,
    })
}

/// The path under which a version was saved. A temporary name that was a step of the save does not count.
pub(super) fn saved_as(ns: &Namespace, version: &Version) -> Result<Option<PathBuf>> {
    // A file that is renamed over another becomes a version of that in the instant of the rename.
    let mut stamp = LogicalTime(version.saved.0.saturating_sub(1));
    while let Some((_, _, Some(until))) = name_at(ns, version.ino, stamp)?
        && ns.catalog().get::<Rename>(&until)?.is_none()
        && path_at(ns, version.ino, until)?.is_some()
    {
        stamp = until;
    }
    path_at(ns, version.ino, stamp)
}

/// Whether `who` could go to the directory that the path is in.
pub(super) fn is_within_reach(ns: &Namespace, who: &Caller, path: &Path) -> bool {
    who.uid == 0 || descend(ns, who, path).is_ok_and(|it| it.0.len() >= path.iter().count())
}

/// The inode that has the path, or had it last, as far as that is known.
fn holder(ns: &Namespace, info: &PathInfo) -> Result<Option<Ino>> {
    if let Fate::Live(ino) = info.history.fate {
        return Ok(Some(ino));
    }
    if !info.is_directory() {
        return Ok(newest_version(ns.catalog(), &info.history)?.map(|it| it.1.ino));
    }
    let mut renames = ns.catalog().renames_in(info.key.0)?.into_iter();
    Ok(renames.rfind(|it| it.1.to == info.key).map(|it| it.1.ino))
}

impl Versions {
    /// Where the tree of a time has what is now known by this path. That is the same path, unless it has moved since.
    ///
    /// Where folders have taken each other's places there are several. One that goes right after the time comes first.
    pub fn former_path(&self, who: &Caller, path: &Path, time: i64) -> Result<PathBuf> {
        let ns = &*self.committer.namespace();
        let Some(stamp) = ns.timeline().stamp_at(time) else {
            return Ok(path.into());
        };
        let mut candidates = Vec::new();
        for info in descend(ns, who, path)?.0.iter().rev() {
            let above = holder(ns, info)?.map(|ino| path_at(ns, ino, stamp));
            if let Some(above) = above.transpose()?.flatten() {
                let below = path.iter().skip(info.path.iter().count());
                candidates.push(PathBuf::from_iter(above.iter().chain(below)));
            }
        }
        candidates.dedup();
        let mut first = None;
        for former in candidates {
            if let Some(ino) = inode_at(ns, &former, stamp)?
                && is_within_reach(ns, who, &former)
            {
                if inode_at(ns, &former, LogicalTime(stamp.0 + 1))? != Some(ino) {
                    return Ok(former);
                }
                first.get_or_insert(former);
            }
        }
        Ok(first.unwrap_or(path.into()))
    }
}
