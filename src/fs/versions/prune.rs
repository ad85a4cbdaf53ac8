//! Lets versions go: by the policy, by a rule given once, or because space is short.
//!
//! A file's current bytes, and whatever a snapshot needs, always stay.

use std::collections::BinaryHeap;
use std::ffi::OsString;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::expiry::Policies;
use super::policy::{Keep, has_expired, keeps, loose_versions};
use super::walk::{Spot, Versions, not_yours};
use crate::catalog::{Fate, Policy, Trail, TrailId, TrailKey};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Caller, Namespace, newest_version};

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

pub(super) fn has_history_below(ns: &Namespace, trail: TrailId) -> Result<bool> {
    let mut found = false;
    ns.catalog().each::<Trail, Error>(&trail, |_, child| {
        found |= child.fate != Fate::Expired;
        Ok(())
    })?;
    Ok(found)
}

/// Retires a path that is gone and has nothing left to show. Its count of versions stays.
pub(super) fn retire(ns: &mut Namespace, key: &TrailKey, trail: Trail) -> Result<()> {
    if matches!(trail.fate, Fate::Live(_) | Fate::Expired)
        || newest_version(ns.catalog(), &trail)?.is_some()
    {
        return Ok(());
    }
    if has_history_below(ns, trail.id)? {
        return Ok(());
    }
    // Temporary names are many, and the numbers that they had were never listed.
    let is_nameless = trail.last_number == 0
        || matches!(trail.fate, Fate::Moved { .. } if trail.last_number == 1);
    let trail = Trail {
        fate: Fate::Expired,
        own_saves: 0,
        former: Vec::new(),
        ..trail
    };
    ns.put_row(key, &trail);
    if is_nameless {
        ns.discard_trail(key, trail)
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
        top: Spot,
        keep: Option<Keep>,
        dry_run: bool,
    ) -> Result<(Pruned, Policies)> {
        let (mut pruned, mut policies) = (Pruned::default(), Policies::new());
        self.walk(who, top, !dry_run, &mut |ns, spot| {
            if spot.is_directory() && spot.policy != Policy::default() {
                policies.insert(spot.trail.id, spot.policy);
            }
            if who.uid != 0 && !spot.belongs_to(who) {
                return Ok(());
            }
            let doomed = loose_versions(ns, &spot)?
                .into_iter()
                .filter(|loose| !keeps(ns, &spot, keep, loose));
            let numbers: Vec<u64> = doomed.map(|loose| loose.number).collect();
            if !dry_run {
                numbers
                    .iter()
                    .for_each(|number| ns.drop_version(spot.trail.id, *number));
                if has_expired(ns, &spot, keep) {
                    retire(ns, &spot.key, spot.trail.clone())?;
                }
            }
            // The versions of a name that was renamed away are those of another path over again.
            if !matches!(spot.trail.fate, Fate::Moved { .. }) {
                pruned.add(&spot.path, numbers);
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
        self.walk(&Caller::ROOT, top.clone(), false, &mut |ns, spot| {
            if spot.policy.reclaim {
                oldest.extend(
                    loose_versions(ns, &spot)?
                        .iter()
                        .map(|loose| (loose.until, loose.version.allocated)),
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
        self.walk(&Caller::ROOT, top, true, &mut |ns, spot| {
            let loose = if spot.policy.reclaim {
                loose_versions(ns, &spot)?
            } else {
                Vec::new()
            };
            let doomed: Vec<_> = loose
                .into_iter()
                .filter(|loose| loose.until <= cutoff)
                .collect();
            doomed
                .iter()
                .for_each(|loose| ns.drop_version(spot.trail.id, loose.number));
            if doomed.is_empty() {
                Ok(())
            } else {
                retire(ns, &spot.key, spot.trail)
            }
        })?;
        Ok(true)
    }
}
