//! A part of a directory in the order of its names, now or at a moment.
//!
//! Through the mount, sorting a directory costs a lookup of every entry. Here only the names are
//! read, and only those of the part are described. A caller is shown what the mount would show them.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::path::Path;

use nix::libc;
use serde::{Deserialize, Serialize};

use super::changes::is_thrown_away;
use super::inodes::{Subject, VirtualInode, VirtualInodes};
use super::paths::{PathInfo, child_of, unknown};
use super::walk::Versions;
use crate::catalog::{
    Body, Entry, Fate, Ino, Inode, LogicalTime, Name, PastEntry, PathHistory, Version,
};
use crate::fs::error::{Error, Result, refuse};
use crate::fs::namespace::{Caller, Namespace, READ, ROOT, SEARCH, checked, newest_version};

/// To put directories first takes a lookup of each entry, so it is done only among this many.
const MOST_GROUPED: usize = 10_000;
const LONGEST_PART: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListingRequest {
    pub path: OsString,
    /// A name under `.versions/.at`, or `None` for the present.
    pub moment: Option<OsString>,
    /// Whether to add what had been deleted by then, or had left for a trash.
    pub with_deleted: bool,
    pub part: Range<usize>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    /// False for a directory of which only history is left.
    pub exists: bool,
    /// The number of entries in all parts.
    pub total: usize,
    pub entries: Vec<Listed>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EntryKind {
    Directory,
    File,
    Link,
    Special,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub name: OsString,
    pub kind: EntryKind,
    pub is_deleted: bool,
    /// Whether it has been closed to the caller since the moment. Its size and time are then 0.
    pub is_closed: bool,
    pub size: u64,
    /// Of its deletion, or else its mtime. In nanoseconds since 1970.
    pub time: i64,
    /// How many the path has now, counted up to [`Listed::MANY_VERSIONS`].
    pub versions: usize,
}

impl Listed {
    pub const MANY_VERSIONS: usize = 100;
}

/// The directory that is being listed.
struct Directory<'a> {
    who: &'a Caller,
    stamp: Option<LogicalTime>,
    /// How it is shown under `.versions/.at`.
    past: Option<VirtualInode>,
    /// Its history, if the caller may list that.
    history: Option<PathInfo>,
}

/// A name, with its inode unless it has been deleted.
type Candidate = (Name, Option<Ino>);

/// Sorts without regard to the case of ASCII letters, and numbers by their value.
fn sort_key(name: &Name) -> Vec<u8> {
    let mut key = Vec::with_capacity(2 * name.0.len() + 4);
    for run in (name.0).chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            let digits = &run[run.iter().take_while(|it| **it == b'0').count()..];
            key.extend([b'0', digits.len() as u8]);
            key.extend(digits);
        } else {
            key.extend(run.iter().map(u8::to_ascii_lowercase));
        }
    }
    key.push(0);
    key.extend(&name.0);
    key
}

fn require_directory(inode: &Inode, who: &Caller, wanted: u32) -> Result<()> {
    match &inode.access {
        access if !access.is_directory() => refuse(libc::ENOTDIR),
        access if !access.allows(who, wanted) => refuse(libc::EACCES),
        _ => Ok(()),
    }
}

fn present_directory(ns: &Namespace, who: &Caller, path: &Path) -> Result<Ino> {
    let mut ino = ROOT;
    for name in path {
        require_directory(&ns.inode(ino)?, who, SEARCH)?;
        ino = ns.entry(ino, &checked(name)?)?.ok_or_else(unknown)?.ino;
    }
    require_directory(&ns.inode(ino)?, who, READ | SEARCH).map(|()| ino)
}

fn past_directory(
    ns: &Namespace,
    who: &Caller,
    path: &Path,
    moment: &OsStr,
) -> Result<VirtualInode> {
    let inodes = VirtualInodes::default();
    let view = inodes.view(ns);
    let mut shown = view.show_moment(&checked(moment)?)?.ok_or_else(unknown)?;
    for name in path {
        require_directory(&shown.inode, who, SEARCH)?;
        shown = (view.look_in_past(who, &shown, &checked(name)?)?).ok_or_else(unknown)?;
    }
    require_directory(&shown.inode, who, READ | SEARCH)?;
    match view.is_closed_since(who, &shown, None, READ | SEARCH)? {
        true => refuse(libc::EACCES),
        false => Ok(shown),
    }
}

impl Directory<'_> {
    fn history_of(&self, ns: &Namespace, name: &Name) -> Result<Option<PathInfo>> {
        (self.history.as_ref()).map_or(Ok(None), |it| child_of(ns, self.who, it, name.clone()))
    }

    /// `None` for a file that has no state of that moment, and for what is hidden from the caller.
    fn describe(&self, ns: &Namespace, (name, ino): &Candidate) -> Result<Option<Listed>> {
        let history = self.history_of(ns, name)?;
        let readable =
            (history.as_ref()).filter(|it| it.allows(self.who, READ) && !it.is_directory());
        let mut versions = 0;
        if let Some(info) = readable {
            let id = info.history.id;
            let all = (ns.catalog()).from::<Version>(&id, &id, Listed::MANY_VERSIONS)?;
            versions = all
                .iter()
                .filter(|it| it.1.saved >= info.hidden_before)
                .count();
        }
        let is_closed = ino.is_some() && self.is_closed(ns, name)?;
        let listed = |kind, size, time| Listed {
            name: name.as_os_str().into(),
            is_deleted: ino.is_none(),
            kind,
            is_closed,
            size: if is_closed { 0 } else { size },
            time: if is_closed { 0 } else { time },
            versions,
        };
        let Some(ino) = *ino else {
            let Some(Fate::Deleted { at, last } | Fate::Moved { at, last }) =
                history.as_ref().map(|it| &it.history.fate)
            else {
                return Ok(None);
            };
            let newest = readable.map(|it| newest_version(ns.catalog(), &it.history));
            let size = newest.transpose()?.flatten().map_or(0, |it| it.1.size);
            let kind = match last {
                _ if last.is_directory() => EntryKind::Directory,
                _ if last.is_file() => EntryKind::File,
                _ => EntryKind::Special,
            };
            return Ok(Some(listed(kind, size, ns.timeline().wall_at(*at))));
        };
        Ok(self.inode(ns, ino)?.map(|inode| {
            let (kind, size) = match inode.body {
                Body::File { size, .. } => (EntryKind::File, size),
                Body::Directory { .. } => (EntryKind::Directory, 0),
                Body::Symlink(_) => (EntryKind::Link, 0),
                Body::Special { .. } => (EntryKind::Special, 0),
            };
            let second = inode.mtime.seconds.saturating_mul(1_000_000_000);
            listed(kind, size, second.saturating_add(inode.mtime.nanos.into()))
        }))
    }

    fn is_closed(&self, ns: &Namespace, name: &Name) -> Result<bool> {
        let inodes = VirtualInodes::default();
        match (self.past.as_ref()).map(|it| inodes.view(ns).look_in_past(self.who, it, name)) {
            Some(Err(Error::Posix(libc::EACCES))) => Ok(true),
            found => found.transpose().map(|_| false),
        }
    }

    fn inode(&self, ns: &Namespace, ino: Ino) -> Result<Option<Inode>> {
        (self.stamp).map_or_else(|| ns.find_inode(ino), |stamp| ns.inode_at(ino, stamp))
    }

    fn is_directory(&self, ns: &Namespace, (name, ino): &Candidate) -> Result<bool> {
        Ok(match ino {
            Some(ino) => (self.inode(ns, *ino)?).is_some_and(|it| it.access.is_directory()),
            None => (self.history_of(ns, name)?).is_some_and(|it| it.is_directory()),
        })
    }
}

impl Versions {
    pub fn list(&self, who: &Caller, request: &ListingRequest) -> Result<Listing> {
        let path = Path::new(&request.path);
        let history = match self.resolve_directory(who, path) {
            Err(Error::Posix(_) | Error::Refused(..)) => None,
            found => Some(found?),
        };
        let mut past = None;
        let (ino, stamp) = match &request.moment {
            None => match present_directory(&self.committer.namespace(), who, path) {
                Err(error) if error.errno() == libc::ENOENT && history.is_some() => (None, None),
                found => (Some(found?), None),
            },
            Some(moment) => {
                let shown = past_directory(&self.committer.namespace(), who, path, moment)?;
                let Subject::Past { moment, ino, .. } = shown.subject else {
                    return Err(unknown());
                };
                past = Some(shown);
                (Some(ino), Some(moment.stamp))
            }
        };
        let directory = Directory {
            who,
            stamp,
            past,
            history,
        };
        let mut names = ino.map_or(Ok(Vec::new()), |ino| self.names_at(ino, stamp))?;
        if request.with_deleted {
            self.add_deleted(&directory, &mut names)?;
        }
        // The sort is stable, so a name that is there comes before its deleted namesake.
        names.sort_by_cached_key(|(name, _)| sort_key(name));
        names.dedup_by(|later, first| later.0 == first.0);
        let total = names.len();
        if total <= MOST_GROUPED {
            let mut groups = [Vec::new(), Vec::new()];
            for candidate in names {
                let is_directory =
                    directory.is_directory(&self.committer.namespace(), &candidate)?;
                groups[usize::from(!is_directory)].push(candidate);
            }
            names = groups.concat();
        }
        let part = names.iter().skip(request.part.start);
        let mut entries = Vec::new();
        for candidate in part.take(request.part.len().min(LONGEST_PART)) {
            entries.extend(directory.describe(&self.committer.namespace(), candidate)?);
        }
        Ok(Listing {
            exists: ino.is_some(),
            total,
            entries,
        })
    }

    fn names_at(&self, directory: Ino, stamp: Option<LogicalTime>) -> Result<Vec<Candidate>> {
        let mut names = Vec::new();
        self.committer
            .scan(&directory, |(_, (_, name)), entry: Entry| {
                let was_there = stamp.is_none_or(|stamp| entry.since <= stamp);
                names.extend(was_there.then_some((name, Some(entry.ino))));
                Ok(())
            })?;
        if let Some(stamp) = stamp {
            self.committer
                .scan(&directory, |((_, (_, name)), since), entry: PastEntry| {
                    let was_there = (since..entry.until).contains(&stamp);
                    names.extend(was_there.then_some((name, Some(entry.ino))));
                    Ok(())
                })?;
        }
        Ok(names)
    }

    fn add_deleted(&self, directory: &Directory, names: &mut Vec<Candidate>) -> Result<()> {
        // What a directory took along is listed where it is now.
        let Some(own) = directory.history.as_ref().filter(|it| it.horizon.is_none()) else {
            return Ok(());
        };
        let (id, mut left) = (own.history.id, HashSet::new());
        self.committer
            .scan(&id, |(_, name), history: PathHistory| {
                let was_gone = |at| directory.stamp.is_none_or(|stamp| at <= stamp);
                match history.fate {
                    _ if history.ended_before(own.hidden_before) || name.is_parking() => {}
                    Fate::Deleted { at, .. } if was_gone(at) => names.push((name, None)),
                    Fate::Moved { at, .. } if was_gone(at) => _ = left.insert(name),
                    _ => {}
                }
                Ok(())
            })?;
        if left.is_empty() {
            return Ok(());
        }
        let renames = self.committer.namespace().catalog().renames_in(id)?;
        // Only the last rename from a name says where its file is.
        for (_, rename) in renames.into_iter().rev() {
            if rename.from.0 == id
                && left.remove(&rename.from.1)
                && rename.to.0 != id
                && is_thrown_away(&self.committer.namespace(), &rename)?
            {
                names.push((rename.from.1, None));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_sort_in_any_case_and_numbers_by_their_value() {
        let names = [".x", "9", "10", "A", "a", "a02", "a2", "a2b", "a10", "B"];
        let keys = names.map(|name| sort_key(&OsStr::new(name).into()));
        assert!(keys.is_sorted_by(|one, next| one < next));
    }
}
