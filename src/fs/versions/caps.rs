//! `policy --max-history`: lets the oldest versions below a directory go until its history fits.
//!
//! Versions share bytes, so it measures what they would free, and takes no more of them than it must.

use std::collections::{BTreeMap, BinaryHeap};
use std::path::PathBuf;

use super::paths::{Locator, PathInfo};
use super::policy::prunable_versions;
use super::preview::{MAX_LISTED, Pruned, Tally};
use super::prune::retire;
use super::walk::{Versions, Walk};
use crate::catalog::{Fate, HistoryId, LogicalTime, Policy};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, Namespace};

/// When a version was replaced, its history, its number, and its path.
type Candidate = (LogicalTime, HistoryId, u64, PathBuf);

/// A path whose policy has no cap is passed over: it has its own, or holds another user's files.
fn takeable(ns: &Namespace, info: &PathInfo) -> Result<Vec<(LogicalTime, u64)>> {
    if info.policy().max_history.is_none() || matches!(info.history.fate, Fate::Moved { .. }) {
        return Ok(Vec::new());
    }
    let prunable = prunable_versions(ns, info, None)?.into_iter();
    Ok(prunable.map(|it| (it.until, it.number)).collect())
}

fn by_path(versions: &[Candidate]) -> BTreeMap<(HistoryId, &PathBuf), Vec<u64>> {
    let mut paths = BTreeMap::<_, Vec<_>>::new();
    for (_, history, number, path) in versions {
        paths.entry((*history, path)).or_default().push(*number);
    }
    paths
}

impl Versions {
    /// Brings the history of each directory that has a cap within it, as far as snapshots allow.
    pub fn apply_caps(&self) -> Result<()> {
        if self.committer.namespace().is_replica() {
            return Ok(());
        }
        self.committer.scan(&(), |id, policy: Policy| {
            while let Some(cap) = policy.max_history
                && let Some(top) = self.capped_directory(id, cap)?
                && let going = self.beyond_cap(top, cap)?
                && !going.is_empty()
            {
                self.drop_versions(&going)?;
            }
            Ok(())
        })
    }

    /// `None` once its policy has another cap.
    fn capped_directory(&self, id: HistoryId, cap: u64) -> Result<Option<PathInfo>> {
        self.merger().catch_up();
        let ns = &*self.committer.settled()?;
        let policy = ns.catalog().get::<Policy>(&id)?;
        let top = Locator::anywhere(ns, &Caller::ROOT)?.path(ns, id)?;
        Ok(top.filter(|it| it.is_directory() && policy.and_then(|it| it.max_history) == Some(cap)))
    }

    fn drop_versions(&self, going: &[Candidate]) -> Result<()> {
        for ((id, _), numbers) in by_path(going) {
            self.require_running()?;
            self.committer.change(|ns| {
                // A snapshot or a rename may have come meanwhile.
                let Some(info) = Locator::anywhere(ns, &Caller::ROOT)?.path(ns, id)? else {
                    return Ok(());
                };
                let takeable = takeable(ns, &info)?.into_iter().map(|it| it.1);
                for number in takeable.filter(|it| numbers.contains(it)) {
                    ns.drop_version(id, number);
                }
                retire(ns, &info.key, info.history)
            })?;
        }
        Ok(())
    }

    /// What a cap would take first.
    pub(super) fn preview_cap(&self, top: PathInfo, cap: u64) -> Result<Pruned> {
        self.measure(&self.beyond_cap(top, cap)?)
    }

    fn measure(&self, versions: &[Candidate]) -> Result<Pruned> {
        let mut tally = Tally::default();
        for ((history, path), numbers) in by_path(versions) {
            tally.add(path, history, numbers);
        }
        self.sum_up(tally, true)
    }

    /// The fewest of the oldest versions that free what is too much, or else all that can be freed at once.
    fn beyond_cap(&self, top: PathInfo, cap: u64) -> Result<Vec<Candidate>> {
        let entries = self.usage_below(&Caller::ROOT, top.clone())?;
        let bytes: u64 = entries.iter().map(|it| it.history_bytes).sum();
        if bytes <= cap {
            return Ok(Vec::new());
        }
        let mut oldest = BinaryHeap::new();
        self.walk(&Caller::ROOT, top, Walk::Reading, &mut |ns, info| {
            for (until, number) in takeable(ns, &info)? {
                oldest.push((until, info.history.id, number, info.path.clone()));
                if oldest.len() > MAX_LISTED {
                    oldest.pop();
                }
            }
            Ok(())
        })?;
        let mut oldest = oldest.into_sorted_vec();
        let freed = |count: usize| self.measure(&oldest[..count]).map(|it| it.bytes);
        let (mut too_few, mut enough, mut wanted) = (0, oldest.len().min(1), bytes - cap);
        while let most = freed(enough)?
            && most < wanted
        {
            match enough {
                MAX_LISTED => return Ok(oldest),
                _ if enough == oldest.len() => (too_few, wanted) = (0, most),
                _ => (too_few, enough) = (enough, oldest.len().min(2 * enough)),
            }
        }
        while too_few + 1 < enough {
            let middle = too_few.midpoint(enough);
            *if freed(middle)? < wanted {
                &mut too_few
            } else {
                &mut enough
            } = middle;
        }
        oldest.truncate(if wanted > 0 { enough } else { 0 });
        Ok(oldest)
    }
}
