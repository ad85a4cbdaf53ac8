//! What each entry of a directory takes: its current files, and the bytes that only its past holds.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::ops::Range;
use std::path::Path;

use rangemap::RangeMap;
use serde::{Deserialize, Serialize};

use super::log::packed_bytes;
use super::walk::{PathInfo, Versions};
use crate::catalog::{Body, ContentId, Fate, HistoryId, Version};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, Namespace, READ};

const BLOCK: u64 = 512;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EntryUsage {
    pub name: OsString,
    pub is_deleted: bool,
    /// A file with several names counts once, as for `du`.
    pub current_bytes: u64,
    /// What forgetting its past would free: after compression, and before parity.
    pub history_bytes: u64,
}

/// The slots that past versions hold, each with the entry that it would be freed by, if one is enough.
#[derive(Default)]
struct PastSlots(RangeMap<u64, Option<usize>>);

impl PastSlots {
    fn add(&mut self, slots: Range<u64>, entry: usize) {
        let foreign = self.0.overlapping(&slots).filter(|it| *it.1 != Some(entry));
        let shared = foreign.map(|(it, _)| it.start.max(slots.start)..it.end.min(slots.end));
        let shared = Vec::from_iter(shared);
        self.0.insert(slots, Some(entry));
        shared.into_iter().for_each(|it| self.0.insert(it, None));
    }
}

fn slots_of(ns: &mut Namespace, content: ContentId) -> Result<Vec<Range<u64>>> {
    let resolved = ns.resolve(content)?;
    Ok(resolved
        .layout
        .slots()
        .filter(|it| !it.is_empty())
        .collect())
}

/// The contents of a path's versions. Those of a name that was renamed away hold nothing by themselves.
fn versions_of(ns: &Namespace, info: &PathInfo) -> Result<Vec<Version>> {
    let mut versions = ns.catalog().all::<Version>(&info.history.id)?;
    versions.retain(|_| !matches!(info.history.fate, Fate::Moved { .. }));
    Ok(versions.into_iter().map(|it| it.1).collect())
}

impl Versions {
    /// The largest entry first. Only what `who` may see is counted.
    pub fn usage(&self, who: &Caller, directory: &Path) -> Result<Vec<EntryUsage>> {
        let top = self.resolve_directory(who, directory)?;
        let (depth, mut places) = (top.path.iter().count(), BTreeMap::new());
        let (mut entries, mut linked) = (Vec::<EntryUsage>::new(), HashSet::new());
        let (mut past, mut counted) = (PastSlots::default(), HashSet::new());
        self.walk(who, top, false, &mut |ns, info| {
            let is_listed = matches!(info.history.fate, Fate::Live(_) | Fate::Deleted { .. });
            let Some(name) = info.path.iter().nth(depth).filter(|_| is_listed) else {
                return Ok(());
            };
            let place = *places.entry(name.to_owned()).or_insert_with(|| {
                entries.push(EntryUsage {
                    name: name.into(),
                    is_deleted: true,
                    ..EntryUsage::default()
                });
                entries.len() - 1
            });
            if let Fate::Live(ino) = info.history.fate {
                let inode = ns.inode(ino)?;
                entries[place].is_deleted = false;
                if let Body::File { allocated, .. } = inode.body
                    && (inode.links < 2 || linked.insert(ino))
                {
                    entries[place].current_bytes += allocated.next_multiple_of(BLOCK);
                }
            }
            for version in versions_of(ns, &info)? {
                if info.allows(who, READ)
                    && version.saved >= info.hidden_before
                    && !ns.is_current(&info.history, &version)?
                {
                    counted.insert(info.history.id);
                    (slots_of(ns, version.content)?.into_iter()).for_each(|it| past.add(it, place));
                }
            }
            Ok(())
        })?;
        self.leave_out_what_others_hold(&mut past, &counted)?;
        for (slots, place) in past.0 {
            if let Some(place) = place {
                entries[place].history_bytes += packed_bytes(&self.committer.namespace(), [slots])?;
            }
        }
        entries.sort_by_key(|it| std::cmp::Reverse(it.current_bytes + it.history_bytes));
        Ok(entries)
    }

    /// Any file of the store may share bytes with the past of the `counted` paths.
    fn leave_out_what_others_hold(
        &self,
        past: &mut PastSlots,
        counted: &HashSet<HistoryId>,
    ) -> Result<()> {
        if past.0.is_empty() {
            return Ok(());
        }
        self.walk(&Caller::ROOT, self.root()?, false, &mut |ns, info| {
            let mut contents = HashSet::new();
            if let Fate::Live(ino) = info.history.fate {
                contents.insert(ns.inode(ino)?.content());
            }
            if !counted.contains(&info.history.id) {
                contents.extend(versions_of(ns, &info)?.iter().map(|it| it.content));
            }
            for content in contents {
                slots_of(ns, content)?
                    .into_iter()
                    .for_each(|it| past.0.remove(it));
            }
            Ok(())
        })
    }
}
