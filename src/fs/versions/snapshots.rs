//! Snapshots. One is a name for a stamp; whatever stood at that stamp is not pruned.

use std::ffi::{OsStr, OsString};

use nix::libc;
use serde::{Deserialize, Serialize};

use super::walk::{Versions, not_yours};
use crate::catalog::{Name, Snapshot};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Caller, ROOT, checked};
use crate::fs::when::parse_time;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub name: OsString,
    /// In nanoseconds since 1970.
    pub time: i64,
}

fn snapshot_name(name: &OsStr) -> Result<Name> {
    let rule = "a snapshot's name is a file name: 1 to 255 bytes, without '/', and not '.' or '..'";
    checked(name).map_err(|_| Error::Refused(libc::EINVAL, rule.into()))
}

impl Versions {
    /// A snapshot holds everybody's files, and so is not for everybody to make or delete.
    fn require_top_owner(&self, who: &Caller) -> Result<()> {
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
            // Such a name would change what `restore --at 2h` means. A fixed date is the user's own label.
            let time = |now| {
                name.as_os_str()
                    .to_str()
                    .and_then(|text| parse_time(text, now).ok())
            };
            let now = ns.timeline().wall();
            if time(now) != time(now / 2) {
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

    pub fn delete_snapshot(&self, who: &Caller, name: &OsStr) -> Result<()> {
        self.require_top_owner(who)?;
        let name = snapshot_name(name)?;
        self.committer.change(|ns| {
            let cause = "no snapshot has that name; `varvefs snapshot --list` shows them";
            let snapshot = ns
                .catalog()
                .get(&name)?
                .ok_or_else(|| Error::Refused(libc::ENOENT, cause.into()))?;
            ns.remove_snapshot(&name, snapshot);
            Ok(())
        })?;
        self.committer.sync()
    }

    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        let ns = self.committer.namespace();
        let mut all = ns.catalog().all::<Snapshot>(&())?;
        all.sort_unstable_by_key(|(_, snapshot)| snapshot.0);
        let info = |(name, Snapshot(stamp)): (Name, _)| SnapshotInfo {
            name: name.as_os_str().into(),
            time: ns.timeline().wall_at(stamp),
        };
        Ok(all.into_iter().map(info).collect())
    }
}
