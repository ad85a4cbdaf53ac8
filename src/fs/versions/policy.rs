//! Policies: setting them, and which versions a rule keeps.
//!
//! A policy measures age in stamps, so no setting of the clock makes it prune early.

use std::ffi::OsString;
use std::path::Path;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use nix::libc;
use serde::{Deserialize, Serialize};

use super::former::inode_at;
use super::paths::{PathInfo, descend, find, unknown};
use super::walk::{Versions, Walk, not_yours};
use crate::catalog::{
    ArchiveRule, Displaced, Fate, HistoryId, LogicalTime, Policy, PolicyTerms, Quota, Version,
};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Caller, Namespace, SECOND};

/// What has been set on a directory itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rules {
    pub policy: Option<Policy>,
    pub is_archive: Option<bool>,
    pub quota: Option<u64>,
}

/// What one run of `prune` keeps in place of the policy. A version stays if either rule keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Keep {
    /// This many of the newest versions of each file.
    pub last: Option<u32>,
    /// Versions saved, and files deleted, within this many seconds by the clock.
    pub within: Option<u64>,
}

/// When the path stopped being a file, if it has.
fn end_of(info: &PathInfo) -> Option<LogicalTime> {
    match info.history.fate {
        Fate::Live(_) => info
            .history
            .former
            .last()
            .filter(|_| info.is_directory())
            .map(|former| former.until),
        Fate::Deleted { at, .. } | Fate::Moved { at, .. } => Some(at),
        Fate::Expired => Some(LogicalTime(0)),
    }
}

/// The versions of a path that could go: all but the current one and those that a snapshot needs.
/// `unpinned` is a snapshot that does not count. Each has its place counted from the newest, and the stamp at which it was replaced.
pub(super) fn prunable_versions(
    ns: &Namespace,
    info: &PathInfo,
    unpinned: Option<LogicalTime>,
) -> Result<Vec<Prunable>> {
    let versions: Vec<((HistoryId, u64), Version)> = ns.catalog().all(&info.history.id)?;
    let mut prunable = Vec::new();
    let has_displaced = versions.len() > 1 && ns.catalog().any::<Displaced>(&())?;
    let is_in_trash = versions.len() > 1 && ns.is_in_trash(&info.key)?;
    for (i, ((_, number), version)) in versions.iter().enumerate() {
        let mut next = versions.get(i + 1).map(|(_, next)| next.saved);
        if next.is_some() && has_displaced {
            next = next.max(
                ns.catalog()
                    .get::<Displaced>(&version.content)?
                    .map(|it| it.0),
            );
        }
        if let Some(until) = next.or(end_of(info)).map(|until| until.max(version.saved))
            && (ns.pins(version.saved, until).iter()).all(|it| Some(*it) == unpinned)
            && version.saved >= info.hidden_before
        {
            prunable.push(Prunable {
                number: *number,
                newer: (versions.len() - 1 - i) as u64,
                is_discarded: is_in_trash
                    && versions
                        .get(i + 1)
                        .is_some_and(|it| it.1.ino != version.ino),
                until,
                version: version.clone(),
            });
        }
    }
    Ok(prunable)
}

/// Whether a deleted path is past keeping.
pub(super) fn has_expired(ns: &Namespace, info: &PathInfo, keep: Option<Keep>) -> bool {
    end_of(info).is_some_and(|end| match keep {
        Some(keep) => !is_recent(ns, end, keep),
        None => !ns.is_within(end, info.policy().deleted),
    })
}

pub(super) fn is_recent(ns: &Namespace, stamp: LogicalTime, keep: Keep) -> bool {
    let age = ns
        .timeline()
        .wall()
        .saturating_sub(ns.timeline().wall_at(stamp))
        .max(0) as u64
        / SECOND;
    keep.within.is_some_and(|seconds| age < seconds)
}

pub(super) fn keeps(
    ns: &Namespace,
    info: &PathInfo,
    keep: Option<Keep>,
    prunable: &Prunable,
) -> bool {
    let Prunable {
        newer,
        until,
        version: Version { saved, .. },
        ..
    } = *prunable;
    if let Some(keep) = keep {
        let newer = if prunable.is_discarded { 0 } else { newer };
        return newer < keep.last.unwrap_or(0).into()
            || is_recent(ns, if newer == 0 { until } else { saved }, keep);
    }
    let policy = info.policy();
    if has_expired(ns, info, None) {
        return false;
    }
    if newer < policy.last.max(1).into()
        || ns.is_within(until, policy.all)
        || (prunable.is_discarded && ns.is_within(until, policy.deleted))
    {
        return true;
    }
    let zone = TimeZone::system();
    let [first, last] = [saved, until].map(|stamp| {
        zone.to_datetime(
            Timestamp::from_nanosecond(ns.timeline().wall_at(stamp).into()).unwrap_or_default(),
        )
        .date()
    });
    (first != last && ns.is_within(until, policy.daily))
        || (first.first_of_month() != last.first_of_month() && ns.is_within(until, policy.monthly))
}

/// A version that only a rule can keep.
pub(super) struct Prunable {
    pub number: u64,
    pub version: Version,
    /// How many versions are newer.
    pub newer: u64,
    /// Whether it is the last of a file in a trash, whose name another has had since. It counts as a deleted file's.
    is_discarded: bool,
    pub until: LogicalTime,
}

impl Versions {
    /// The policy in force at a path for its owner, and the directory that it was set on.
    pub fn policy(&self, who: &Caller, path: &Path) -> Result<(Policy, Option<OsString>)> {
        let ns = &self.committer.namespace();
        let chain = descend(ns, who, path)?.0;
        let in_force = chain.last().map(PathInfo::policy).unwrap_or_default();
        let mut nearest = None;
        for info in chain.into_iter().rev() {
            let has_floor = ns
                .catalog()
                .get::<PolicyTerms>(&info.history.id)?
                .is_some_and(|it| !it.floors.is_empty());
            match ns
                .catalog()
                .get::<Policy>(&info.history.id)?
                .filter(|_| info.horizon.is_none())
            {
                Some(policy) if policy == in_force => return Ok((policy, Some(info.path.into()))),
                // It is lengthened here: by a floor, or because it is another user's.
                Some(_) => nearest = nearest.or(Some(info.path.into())),
                None if has_floor => nearest = nearest.or(Some(info.path.into())),
                None => {}
            }
        }
        Ok((in_force, nearest.filter(|_| in_force != Policy::default())))
    }

    /// Without a policy, the directory follows the one above it again.
    pub fn set_policy(&self, who: &Caller, path: &Path, policy: Option<Policy>) -> Result<()> {
        let who = self.acting(who);
        let top = self.directory_for_policy(who, path)?;
        self.committer.change(|ns| {
            let id = find(ns, who, path)?.history.id;
            if id != top.history.id {
                return Err(Error::Refused(
                    libc::EAGAIN,
                    "the directory was moved meanwhile; try again".into(),
                ));
            }
            let terms = ns.catalog().get::<PolicyTerms>(&id)?.unwrap_or_default();
            let cap = ns.catalog().get::<Policy>(&id)?.and_then(|it| it.max_history);
            if who.uid != 0 && terms.author.is_none() && cap.is_some() {
                let cause = "permission denied: root or the user who mounted the store has capped the history here, and only they may change this policy; set yours on a folder inside";
                return Err(Error::Refused(libc::EPERM, cause.into()));
            }
            let before = ns.retention_at(id)?;
            ns.set_policy(id, policy, Some(who.uid).filter(|&uid| uid != 0))?;
            match ns.retention_at(id)?.covers(&before) {
                true => Ok(()),
                false => ns.note_erasure(false),
            }
        })?;
        self.committer.sync()
    }

    pub(super) fn directory_for_policy(&self, who: &Caller, path: &Path) -> Result<PathInfo> {
        self.committer.namespace().require_original()?;
        let top = self.resolve_path(who, path)?;
        if top.horizon.is_some() {
            return Err(unknown());
        }
        if !top.is_directory() {
            return Err(Error::Refused(
                libc::ENOTDIR,
                "a policy is set on a directory; name the one that this is in".into(),
            ));
        }
        self.require_owner_of_all(who, &top).map(|()| top)
    }

    pub(super) fn require_owner_of_all(&self, who: &Caller, top: &PathInfo) -> Result<()> {
        if who.uid == 0 {
            return Ok(());
        }
        if !top.belongs_to(who) || top.hidden_before > LogicalTime(0) {
            return not_yours("its owner");
        }
        self.walk(
            &Caller::ROOT,
            top.clone(),
            Walk::Reading,
            &mut |_, info| match info.belongs_to(who) {
                true => Ok(()),
                false => not_yours("someone who owns everything in it"),
            },
        )
    }

    /// The own rules, as they are now, of the directory that had this path at a time.
    pub fn rules_at(&self, who: &Caller, path: &Path, time: i64) -> Result<Rules> {
        let ns = &*self.committer.namespace();
        find(ns, who, path)?;
        let found = (ns.timeline().stamp_at(time)).map(|stamp| inode_at(ns, path, stamp));
        let found = found.transpose()?.flatten();
        let inode = found.map(|ino| ns.latest_inode(ino)).transpose()?.flatten();
        let inode = inode.filter(|it| it.access.uid == who.uid || self.is_operator(who));
        let Some((ino, Ok(history))) = found.zip(inode.map(|it| it.history())) else {
            return Ok(Rules::default());
        };
        Ok(Rules {
            policy: ns.catalog().get(&history)?,
            is_archive: ns.catalog().get::<ArchiveRule>(&ino)?.map(|it| it.0),
            quota: ns.catalog().get::<Quota>(&ino)?.map(|it| it.limit),
        })
    }
}
