//! Locked snapshots. Until its time has come, nobody deletes one or forgets what it shows.

use std::ops::Range;

use jiff::Timestamp;
use nix::libc;

use crate::catalog::{Ino, Inode, LogicalTime, Name, PastInode, Snapshot, SnapshotLock};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::Namespace;
use crate::node::printable;

/// Those that hold now: each snapshot's stamp, its name, and the end of its lock.
pub(super) struct Locks(Vec<(LogicalTime, Name, i64)>);

/// The past state that an inode was in at a stamp, with its key. `None` if it had none, or its present one.
pub(super) fn state_at(
    ns: &Namespace,
    ino: Ino,
    stamp: LogicalTime,
) -> Result<Option<((Ino, LogicalTime), PastInode)>> {
    let since = ns.catalog().get::<Inode>(&ino)?.and_then(|it| it.since);
    let past = ns.catalog().floor::<PastInode>(&ino, &(ino, stamp))?;
    let stood = |(_, it): &(_, PastInode)| it.until.is_none_or(|until| stamp < until);
    Ok(past.filter(|it| stood(it) && since.is_none_or(|since| stamp < since)))
}

impl Locks {
    pub fn of(ns: &Namespace) -> Result<Locks> {
        let mut held = ns.catalog().all::<SnapshotLock>(&())?;
        held.retain(|(_, until)| until.0 > ns.timeline().wall());
        let snapshots = match held.is_empty() {
            true => Vec::new(),
            false => ns.catalog().all::<Snapshot>(&())?,
        };
        let lock = |(name, Snapshot(stamp))| {
            let (_, until) = held.iter().find(|it| it.0 == stamp)?;
            Some((stamp, name, until.0))
        };
        Ok(Locks(snapshots.into_iter().filter_map(lock).collect()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn until(&self, snapshot: LogicalTime) -> Option<i64> {
        self.0.iter().find(|it| it.0 == snapshot).map(|it| it.2)
    }

    pub fn any_within(&self, stamps: Range<LogicalTime>) -> bool {
        self.0.iter().any(|it| stamps.contains(&it.0))
    }

    /// Whether one of them shows this past state.
    pub fn show(&self, ns: &Namespace, key: (Ino, LogicalTime)) -> Result<bool> {
        for (stamp, ..) in &self.0 {
            if state_at(ns, key.0, *stamp)?.is_some_and(|(found, _)| found == key) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Refuses if the snapshot of any of their stamps `is_touched`.
    pub fn require_open(&self, is_touched: impl Fn(LogicalTime) -> Result<bool>) -> Result<()> {
        for (stamp, name, until) in &self.0 {
            if is_touched(*stamp)? {
                let name = printable(name.as_os_str());
                let until = Timestamp::from_nanosecond((*until).into()).unwrap_or(Timestamp::MAX);
                let cause = format!(
                    "the snapshot {name} is locked, with all that it shows; try again after {until:.0}"
                );
                return Err(Error::Refused(libc::EPERM, cause));
            }
        }
        Ok(())
    }
}
