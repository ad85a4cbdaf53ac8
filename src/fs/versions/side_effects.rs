//! What `forget` takes beyond the path that it is given: a part of a snapshot, or the past of another name.

use std::ffi::OsString;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::former::{is_within_reach, saved_as};
use super::locks::state_at;
use super::paths::{Locator, PathInfo};
use crate::catalog::{Fate, Holder, LogicalTime, Name, Snapshot, Version};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, Namespace};

/// One example of each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SideEffects {
    /// A path, and a snapshot that shows one of its versions.
    pub in_snapshot: Option<(OsString, OsString)>,
    /// A path, and another under which one of its versions was saved, if the caller may know that.
    pub renamed: Option<(OsString, Option<OsString>)>,
}

pub(super) struct SideEffectSearch<'a> {
    who: &'a Caller,
    top: &'a Path,
    /// Oldest first.
    snapshots: Vec<(LogicalTime, Name)>,
    pub found: SideEffects,
}

impl<'a> SideEffectSearch<'a> {
    pub fn new(ns: &Namespace, who: &'a Caller, top: &'a Path) -> Result<SideEffectSearch<'a>> {
        let snapshots = ns.catalog().all::<Snapshot>(&())?.into_iter();
        let mut snapshots = Vec::from_iter(snapshots.map(|(name, it)| (it.0, name)));
        snapshots.sort_by_key(|it| it.0);
        Ok(SideEffectSearch {
            who,
            top,
            snapshots,
            found: SideEffects::default(),
        })
    }

    /// Comes before the version goes.
    pub fn examine(&mut self, ns: &Namespace, info: &PathInfo, version: &Version) -> Result<()> {
        if version.size == 0 {
            return Ok(());
        }
        if self.found.in_snapshot.is_none()
            && let Some(name) = self.snapshot_of(ns, version)?
            && !self.is_kept_outside(ns, version)?
        {
            self.found.in_snapshot = Some((info.path.clone().into(), name));
        }
        if self.found.renamed.is_none()
            && let Some(former) = saved_as(ns, version)?.filter(|it| !it.starts_with(self.top))
            && !self.is_kept_outside(ns, version)?
        {
            let former = is_within_reach(ns, self.who, &former).then(|| former.into());
            self.found.renamed = Some((info.path.clone().into(), former));
        }
        Ok(())
    }

    /// If any snapshot shows a version, the first after its save does.
    fn snapshot_of(&self, ns: &Namespace, version: &Version) -> Result<Option<OsString>> {
        let first = self.snapshots.partition_point(|it| it.0 < version.saved);
        let Some((stamp, name)) = self.snapshots.get(first) else {
            return Ok(None);
        };
        let state = state_at(ns, version.ino, *stamp)?;
        let is_shown = state.is_some_and(|(_, it)| it.inode.content() == version.content);
        Ok(is_shown.then(|| name.as_os_str().into()))
    }

    /// Whether a path that is not being forgotten has the same version, so that past trees go on showing it.
    fn is_kept_outside(&self, ns: &Namespace, version: &Version) -> Result<bool> {
        let root = Caller::ROOT;
        let mut locator = Locator::anywhere(ns, &root)?;
        for holder in ns.catalog().holders_of(version.content)? {
            if let Holder::Version((id, _), _) = holder
                && let Some(other) = locator.path(ns, id)?
                && !matches!(other.history.fate, Fate::Moved { .. })
                && !other.path.starts_with(self.top)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
