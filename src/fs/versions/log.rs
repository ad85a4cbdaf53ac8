//! What was saved and deleted, and what each save cost.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::ops::Range;
use std::path::{Path, PathBuf};

use nix::libc;
use serde::{Deserialize, Serialize};

use super::walk::{PathInfo, Versions, unknown};
use crate::catalog::{ContentId, Fate, LogicalTime, Version};
use crate::content::{Extent, Ranges};
use crate::fs::error::{Result, refuse};
use crate::fs::namespace::{Caller, Namespace, READ, SEARCH};

/// Which part of a log is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selection {
    /// In nanoseconds since 1970, and inclusive, as is `until`.
    pub since: i64,
    pub until: i64,
    pub only_deletions: bool,
}

impl Selection {
    pub const ALL: Selection = Selection {
        since: i64::MIN,
        until: i64::MAX,
        only_deletions: false,
    };
    /// The log of a directory has no more than this many of the newest changes selected.
    pub const MAX_CHANGES: usize = 100_000;

    fn holds(&self, time: i64) -> bool {
        (self.since..=self.until).contains(&time)
    }
}

/// Oldest first. Times are in nanoseconds since 1970.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Log {
    File {
        versions: Vec<VersionInfo>,
        deleted: Option<i64>,
    },
    Directory(Vec<Change>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionInfo {
    pub version: u64,
    pub time: i64,
    pub size: u64,
    /// What the bytes that the version before it lacks take on the nodes, with parity.
    pub stored_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// From the root of the store.
    pub path: OsString,
    pub time: i64,
    pub kind: ChangeKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ChangeKind {
    Saved {
        version: u64,
        size: u64,
        stored_bytes: u64,
    },
    Deleted,
}

/// A version whose cost is yet to be worked out.
struct Save {
    number: u64,
    version: Version,
    previous: ContentId,
}

fn saves_of(ns: &Namespace, info: &PathInfo, wanted: Selection) -> Result<Vec<Save>> {
    let (mut saves, mut previous) = (Vec::new(), ContentId(0));
    for ((_, number), version) in ns.catalog().all::<Version>(&info.history.id)? {
        if version.saved >= info.hidden_before || ns.is_current(&info.history, &version)? {
            saves.push(Save {
                number,
                previous: std::mem::replace(&mut previous, version.content),
                version,
            });
        }
    }
    saves.retain(|save| {
        !wanted.only_deletions && wanted.holds(ns.timeline().wall_at(save.version.saved))
    });
    Ok(saves)
}

/// The packed size of the slots that a save added.
fn added_bytes(ns: &mut Namespace, save: &Save) -> Result<u64> {
    let mut known = Ranges::default();
    ns.resolve(save.previous)?
        .layout
        .slots()
        .for_each(|slots| known.insert(slots));
    let mut added = Ranges::default();
    for slots in ns.resolve(save.version.content)?.layout.slots() {
        known.gaps(slots).for_each(|gap| added.insert(gap));
    }
    packed_bytes(ns, added.iter())
}

/// What these slots take after compression, before parity.
pub(super) fn packed_bytes(
    ns: &Namespace,
    ranges: impl IntoIterator<Item = Range<u64>>,
) -> Result<u64> {
    let (mut bytes, mut extent) = (0.0, (0..0, 1.0));
    for mut slots in ranges {
        while !slots.is_empty() {
            if !extent.0.contains(&slots.start) {
                let found = ns.catalog().floor::<Extent>(&(), &slots.start)?;
                let ratio = |it: &Extent| {
                    f64::from(it.stored) / f64::from(it.length.saturating_sub(it.blank).max(1))
                };
                let found =
                    found.map(|(first, it)| (first..first + u64::from(it.length), ratio(&it)));
                // Bytes that are not packed yet count as they are.
                extent = found
                    .filter(|(held, _)| held.contains(&slots.start))
                    .unwrap_or((slots.clone(), 1.0));
            }
            let end = slots.end.min(extent.0.end);
            bytes += (end - slots.start) as f64 * extent.1;
            slots.start = end;
        }
    }
    Ok(bytes.round() as u64)
}

impl Versions {
    /// The versions of a file, or the changes below a directory. The path may have been deleted.
    pub fn log(&self, who: &Caller, path: &Path) -> Result<Log> {
        self.select_log(who, path, Selection::ALL)
    }

    pub fn select_log(&self, who: &Caller, path: &Path, wanted: Selection) -> Result<Log> {
        let info = self.resolve_path(who, path)?;
        let access = info.access.as_ref().ok_or_else(unknown)?;
        if !info.allows(who, READ | SEARCH) {
            return refuse(libc::EACCES);
        }
        if !access.is_file() {
            return self.changes_below(who, info, wanted).map(Log::Directory);
        }
        let saves = saves_of(&self.committer.namespace(), &info, wanted)?;
        let versions = saves.iter().map(|save| self.describe(save)).collect();
        let deleted = match info.history.fate {
            Fate::Deleted { at, .. } | Fate::Moved { at, .. } => {
                Some(self.committer.namespace().timeline().wall_at(at))
            }
            _ => None,
        };
        let deleted = deleted.filter(|&time| wanted.holds(time));
        Ok(Log::File { versions, deleted })
    }

    fn describe(&self, save: &Save) -> VersionInfo {
        let ns = &mut *self.committer.namespace();
        // A version that was pruned since it was listed, or is damaged, should not hide the others.
        let added = added_bytes(ns, save).unwrap_or(0);
        let time = ns.timeline().wall_at(save.version.saved);
        VersionInfo {
            version: save.number,
            time,
            size: save.version.size,
            stored_bytes: self.committer.store().stored_size(added),
        }
    }

    fn changes_below(&self, who: &Caller, top: PathInfo, wanted: Selection) -> Result<Vec<Change>> {
        let mut newest: BTreeMap<(LogicalTime, PathBuf), Option<Save>> = BTreeMap::new();
        self.walk(who, top, false, &mut |ns, info| {
            if let Fate::Deleted { at, .. } = info.history.fate
                && wanted.holds(ns.timeline().wall_at(at))
            {
                newest.insert((at, info.path.clone()), None);
            }
            if info.allows(who, READ) && !matches!(info.history.fate, Fate::Moved { .. }) {
                newest.extend(
                    saves_of(ns, &info, wanted)?
                        .into_iter()
                        .map(|save| ((save.version.saved, info.path.clone()), Some(save))),
                );
            }
            while newest.len() > Selection::MAX_CHANGES {
                newest.pop_first();
            }
            Ok(())
        })?;
        let changes = newest.into_iter().map(|((stamp, path), save)| {
            let kind = save.map_or(ChangeKind::Deleted, |save| {
                let VersionInfo {
                    version,
                    size,
                    stored_bytes,
                    ..
                } = self.describe(&save);
                ChangeKind::Saved {
                    version,
                    size,
                    stored_bytes,
                }
            });
            Change {
                path: path.into(),
                time: self.committer.namespace().timeline().wall_at(stamp),
                kind,
            }
        });
        Ok(changes.collect())
    }

    /// The paths, and the numbers of their versions, that have one of these contents.
    pub(in crate::fs) fn paths_of(
        &self,
        contents: &HashSet<ContentId>,
    ) -> Result<Vec<(PathBuf, Vec<u64>)>> {
        let (top, mut found) = (self.root()?, Vec::new());
        self.walk(&Caller::ROOT, top, false, &mut |ns, info| {
            let versions = ns.catalog().all::<Version>(&info.history.id)?.into_iter();
            let numbers: Vec<_> = versions
                .filter(|(_, it)| contents.contains(&it.content))
                .map(|((_, number), _)| number)
                .collect();
            let is_affected = match info.history.fate {
                Fate::Live(ino) => {
                    !numbers.is_empty() || contents.contains(&ns.inode(ino)?.content())
                }
                Fate::Moved { .. } => false,
                _ => !numbers.is_empty(),
            };
            found.extend(is_affected.then_some((info.path, numbers)));
            Ok(())
        })?;
        Ok(found)
    }
}
