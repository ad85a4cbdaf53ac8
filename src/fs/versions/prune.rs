//! Lets versions go: by the policy, by a rule given once, or because space is short.
//!
//! A file's current bytes, and whatever a snapshot needs, always stay.

use std::collections::BinaryHeap;
use std::ffi::OsString;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::expiry::{Policies, has_history_below};
use super::policy::{Keep, has_expired, keeps, prunable_versions};
use super::walk::{PathInfo, Versions, not_yours};
use crate::catalog::{Fate, HistoryKey, PathHistory, Policy};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, Namespace, Retention, newest_version};

const MAX_LISTED: usize = 10_000;
/// Reclaiming looks at this many of the oldest versions at a time.
const RECLAIMED_AT_ONCE: usize = 65_536;

/// What went, or would go.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pruned {
    pub files: u64,
    pub versions: u64,
    /// The first 10,000 paths, each with the numbers of its versions.
    pub listed: Vec<(OsString, Vec<u64>)>,
}

impl Pruned {
    pub(super) fn add(&mut self, path: &Path, numbers: Vec<u64>) {
        if !numbers.is_empty() {
            self.files += 1;
            self.versions += numbers.len() as u64;
            if self.listed.len() < MAX_LISTED {
                self.listed.push((path.into(), numbers));
            }
        }
    }
}

/// Retires a path that is gone and has nothing left to show. Its count of versions stays.
pub(super) fn retire(ns: &mut Namespace, key: &HistoryKey, history: PathHistory) -> Result<()> {
    if matches!(history.fate, Fate::Live(_) | Fate::Expired)
        || newest_version(ns.catalog(), &history)?.is_some()
    {
        return Ok(());
    }
    if has_history_below(ns, history.id)? {
        return Ok(());
    }
    // Temporary names are many, and the numbers that they had were never listed.
    let is_nameless = history.last_number == 0
        || matches!(history.fate, Fate::Moved { .. } if history.last_number == 1);
    let history = PathHistory {
        fate: Fate::Expired,
        own_saves: 0,
        former: Vec::new(),
        ..history
    };
    ns.put_row(key, &history);
    if is_nameless {
        ns.discard_history(key, history)
    } else {
        Ok(())
    }
}

impl Versions {
    /// Removes the versions at or below a path that `keep`, or else the policy, does not keep. Files of
    /// other owners are passed over, unless `who` may act for all.
    pub fn prune(
        &self,
        who: &Caller,
        path: &Path,
        keep: Option<Keep>,
        dry_run: bool,
    ) -> Result<Pruned> {
        let who = self.acting(who);
        let top = self.resolve_path(who, path)?;
        if who.uid != 0 && !top.belongs_to(who) {
            return not_yours("its owner");
        }
        let (pruned, _) = self.prune_below(who, top, keep, dry_run)?;
        if !dry_run {
            self.committer.sync()?;
        }
        Ok(pruned)
    }

    fn prune_below(
        &self,
        who: &Caller,
        top: PathInfo,
        keep: Option<Keep>,
        dry_run: bool,
    ) -> Result<(Pruned, Policies)> {
        let (mut pruned, mut policies) = (Pruned::default(), Policies::new());
        self.walk(who, top, !dry_run, &mut |ns, info| {
            if info.is_directory() && info.retention != Retention::default() {
                policies.insert(info.history.id, info.retention.clone());
            }
            if who.uid != 0 && !info.belongs_to(who) {
                return Ok(());
            }
            let dropped = prunable_versions(ns, &info)?
                .into_iter()
                .filter(|prunable| !keeps(ns, &info, keep, prunable));
            let numbers: Vec<u64> = dropped.map(|prunable| prunable.number).collect();
            if !dry_run {
                numbers
                    .iter()
                    .for_each(|number| ns.drop_version(info.history.id, *number));
                if has_expired(ns, &info, keep) {
                    retire(ns, &info.key, info.history.clone())?;
                }
            }
            // The versions of a name that was renamed away are those of another path over again.
            if !matches!(info.history.fate, Fate::Moved { .. }) {
                pruned.add(&info.path, numbers);
            }
            Ok(())
        })?;
        Ok((pruned, policies))
    }

    /// Prunes the whole store by its policies.
    pub fn apply_policies(&self) -> Result<()> {
        let top = self.root()?;
        let (_, policies) = self.prune_below(&Caller::ROOT, top, None, false)?;
        self.thin_past_trees(&policies)
    }

    /// Drops about `bytes` of the oldest history that policies allow to be reclaimed. Returns whether
    /// there was any.
    pub(in crate::fs) fn drop_oldest_history(&self, bytes: u64) -> Result<bool> {
        let policies = self.committer.namespace().catalog().all::<Policy>(&())?;
        if !policies.iter().any(|(_, policy)| policy.reclaim) {
            return Ok(false);
        }
        let top = self.root()?;
        let mut oldest = BinaryHeap::new();
        self.walk(&Caller::ROOT, top.clone(), false, &mut |ns, info| {
            if info.policy().reclaim {
                oldest.extend(
                    prunable_versions(ns, &info)?
                        .iter()
                        .map(|prunable| (prunable.until, prunable.version.allocated)),
                );
                while oldest.len() > RECLAIMED_AT_ONCE {
                    oldest.pop();
                }
            }
            Ok(())
        })?;
        // A version frees at most its size, so this never takes too much; the caller asks again if need be.
        let (mut sum, mut cutoff) = (0u64, None);
        for (until, size) in oldest.into_sorted_vec() {
            (sum, cutoff) = (sum.saturating_add(size), Some(until));
            if sum >= bytes {
                break;
            }
        }
        let Some(cutoff) = cutoff else {
            return Ok(false);
        };
        self.walk(&Caller::ROOT, top, true, &mut |ns, info| {
            let prunable = if info.policy().reclaim {
                prunable_versions(ns, &info)?
            } else {
                Vec::new()
            };
            let dropped: Vec<_> = prunable
                .into_iter()
                .filter(|prunable| prunable.until <= cutoff)
                .collect();
            dropped
                .iter()
                .for_each(|prunable| ns.drop_version(info.history.id, prunable.number));
            if dropped.is_empty() {
                Ok(())
            } else {
                retire(ns, &info.key, info.history)
            }
        })?;
        Ok(true)
    }
}
