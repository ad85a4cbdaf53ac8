//! Snapshots. One is a name for a stamp; whatever stood at that stamp is not pruned.

use std::ffi::{OsStr, OsString};

use nix::libc;
use serde::{Deserialize, Serialize};

use super::locks::Locks;
use super::walk::{Versions, not_yours};
use crate::catalog::{LogicalTime, Name, Snapshot, SnapshotLock};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Caller, Namespace, ROOT, SECOND, checked};
use crate::fs::when::is_relative;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub name: OsString,
    /// In nanoseconds since 1970.
    pub time: i64,
    /// `None` unless it is locked now.
    #[serde(default)]
    pub locked_until: Option<i64>,
}

fn snapshot_name(name: &OsStr) -> Result<Name> {
    let rule = "a snapshot's name is a file name: 1 to 255 bytes, without '/', and not '.' or '..'";
    checked(name).map_err(|_| Error::Refused(libc::EINVAL, rule.into()))
}

fn named(ns: &Namespace, name: &Name) -> Result<Snapshot> {
    let cause = "no snapshot has that name; `varvefs snapshot --list` shows them";
    ns.catalog()
        .get(name)?
        .ok_or_else(|| Error::Refused(libc::ENOENT, cause.into()))
}

fn unlocked(ns: &Namespace, name: &Name) -> Result<Snapshot> {
    let snapshot = named(ns, name)?;
    Locks::of(ns)?.require_open(|stamp| Ok(stamp == snapshot.0))?;
    Ok(snapshot)
}

impl Versions {
    /// A snapshot holds everybody's files, and so is not for everybody to make or delete.
    fn require_top_owner(&self, who: &Caller) -> Result<()> {
        self.committer.namespace().require_original()?;
        let is_top_owner =
            self.is_operator(who) || self.committer.namespace().inode(ROOT)?.access.uid == who.uid;
        if is_top_owner {
            Ok(())
        } else {
            not_yours("the owner of the top directory")
        }
    }

    /// Names this moment, durably. A file that is being written is taken as far as it has come.
    pub fn snapshot(&self, who: &Caller, name: &OsStr) -> Result<()> {
        self.require_top_owner(who)?;
        let name = snapshot_name(name)?;
        self.committer.admit()?;
        self.committer.packer().while_still(|files| {
            let ns = files.namespace();
            if ns.catalog().get::<Snapshot>(&name)?.is_some() {
                let cause = "a snapshot has that name; choose another, or give it up with --delete";
                return Err(Error::Refused(libc::EEXIST, cause.into()));
            }
            if name.as_os_str().to_str().is_some_and(is_relative) {
                let cause =
                    "that name would be taken for a time; choose another, like 'before-upgrade'";
                return Err(Error::Refused(libc::EINVAL, cause.into()));
            }
            files.cut_all_versions()?;
            files.namespace().atomically(|ns| {
                ns.add_snapshot(&name);
                Ok(())
            })
        })?;
        self.committer.sync()
    }

    /// Locks it for so many seconds from now, and returns the end. A lock is never shortened.
    pub fn lock_snapshot(&self, who: &Caller, name: &OsStr, seconds: u64) -> Result<i64> {
        self.require_top_owner(who)?;
        let name = snapshot_name(name)?;
        let until = self.committer.change(|ns| {
            let Snapshot(stamp) = named(ns, &name)?;
            let asked = ns
                .timeline()
                .wall()
                .saturating_add_unsigned(seconds.saturating_mul(SECOND));
            let until = Locks::of(ns)?
                .until(stamp)
                .map_or(asked, |it| it.max(asked));
            ns.put_row(&stamp, &SnapshotLock(until));
            Ok(until)
        })?;
        self.committer.sync().map(|()| until)
    }

    pub(super) fn deletable_snapshot(&self, who: &Caller, name: &OsStr) -> Result<LogicalTime> {
        self.require_top_owner(who)?;
        Ok(unlocked(&self.committer.namespace(), &snapshot_name(name)?)?.0)
    }

    pub fn delete_snapshot(&self, who: &Caller, name: &OsStr) -> Result<()> {
        self.require_top_owner(who)?;
        let name = snapshot_name(name)?;
        self.committer.change(|ns| {
            let snapshot = unlocked(ns, &name)?;
            ns.remove_row::<SnapshotLock>(&snapshot.0);
            ns.remove_snapshot(&name, snapshot);
            Ok(())
        })?;
        self.committer.sync()
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        let ns = self.committer.namespace();
        let mut all = ns.catalog().all::<Snapshot>(&())?;
        let locks = Locks::of(&ns)?;
        all.sort_unstable_by_key(|(_, snapshot)| snapshot.0);
        let info = |(name, Snapshot(stamp)): (Name, _)| SnapshotInfo {
            name: name.as_os_str().into(),
            time: ns.timeline().wall_at(stamp),
            locked_until: locks.until(stamp),
        };
        Ok(all.into_iter().map(info).collect())
    }
}
