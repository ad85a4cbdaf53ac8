//! `policy --max-history`: lets the oldest versions below a directory go until its history fits.
//!
//! Versions share bytes, so it measures what they would free, and takes no more of them than it must.
//! Among several owners it takes from the one who has most, and leaves each an equal part of the cap.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::path::PathBuf;

use super::paths::{Locator, PathInfo};
use super::policy::prunable_versions;
use super::preview::{MAX_LISTED, Pruned, Tally};
use super::prune::retire;
use super::walk::{Versions, Walk};
use crate::catalog::{Fate, HistoryId, LogicalTime, Policy, PolicyTerms};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, Namespace};

/// When a version was replaced, its history, its number, and its path.
type Candidate = (LogicalTime, HistoryId, u64, PathBuf);

#[derive(Clone, Copy, PartialEq, Eq)]
struct Cap {
    bytes: u64,
    /// The user who set it, unless that was root or the mount's owner.
    author: Option<u32>,
}

/// A path whose policy has no cap is passed over: another user has moved it here.
fn takeable(ns: &Namespace, info: &PathInfo, cap: Cap) -> Result<Vec<(LogicalTime, u64)>> {
    let is_anothers = cap.author.is_some_and(|uid| {
        !info.belongs_to(&Caller {
            uid,
            ..Caller::ROOT
        })
    });
    let has_left = matches!(info.history.fate, Fate::Moved { .. });
    if info.policy().max_history.is_none() || is_anothers || has_left {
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
        let mut capped = Vec::new();
        self.committer.scan(&(), |id, policy: Policy| {
            let found = policy
                .max_history
                .map(|_| self.capped_directory(id))
                .transpose()?;
            capped.extend(
                found
                    .flatten()
                    .map(|(top, _)| (Reverse(top.path.iter().count()), id)),
            );
            Ok(())
        })?;
        // The inner ones come first, since what they take may be enough for those above.
        capped.sort_unstable();
        for (_, id) in capped {
            while let Some((top, cap)) = self.capped_directory(id)?
                && let going = self.beyond_cap(top, cap)?
                && !going.is_empty()
                && self.drop_versions(&going, cap)?
            {}
        }
        Ok(())
    }

    fn capped_directory(&self, id: HistoryId) -> Result<Option<(PathInfo, Cap)>> {
        self.merger().catch_up();
        let ns = &*self.committer.settled()?;
        let bytes = ns
            .catalog()
            .get::<Policy>(&id)?
            .and_then(|it| it.max_history);
        let author = ns
            .catalog()
            .get::<PolicyTerms>(&id)?
            .and_then(|it| it.author);
        let top = Locator::anywhere(ns, &Caller::ROOT)?.path(ns, id)?;
        Ok((top.filter(PathInfo::is_directory)).zip(bytes.map(|bytes| Cap { bytes, author })))
    }

    /// Returns whether any went.
    fn drop_versions(&self, going: &[Candidate], cap: Cap) -> Result<bool> {
        let mut has_dropped = false;
        for ((id, _), numbers) in by_path(going) {
            self.require_running()?;
            self.committer.change(|ns| {
                // A snapshot or a rename may have come meanwhile.
                let Some(info) = Locator::anywhere(ns, &Caller::ROOT)?.path(ns, id)? else {
                    return Ok(());
                };
                let takeable = takeable(ns, &info, cap)?.into_iter().map(|it| it.1);
                for number in takeable.filter(|it| numbers.contains(it)) {
                    ns.drop_version(id, number);
                    has_dropped = true;
                }
                retire(ns, &info.key, info.history)
            })?;
        }
        Ok(has_dropped)
    }

    /// What a cap would take first.
    pub(super) fn preview_cap(
        &self,
        top: PathInfo,
        bytes: u64,
        author: Option<u32>,
    ) -> Result<Pruned> {
        self.measure(&self.beyond_cap(top, Cap { bytes, author })?)
    }

    fn measure(&self, versions: &[Candidate]) -> Result<Pruned> {
        let mut tally = Tally::default();
        for ((history, path), numbers) in by_path(versions) {
            tally.add(path, history, numbers);
        }
        self.sum_up(tally, true)
    }

    /// The fewest of the oldest versions that free what is too much, or else all that can be freed at once.
    fn beyond_cap(&self, top: PathInfo, cap: Cap) -> Result<Vec<Candidate>> {
        let entries = self.usage_below(&Caller::ROOT, top.clone())?;
        let bytes: u64 = entries.iter().map(|it| it.history_bytes).sum();
        if bytes <= cap.bytes {
            return Ok(Vec::new());
        }
        let mut owners = BTreeMap::<Option<u32>, BinaryHeap<_>>::new();
        self.walk(&Caller::ROOT, top, Walk::Reading, &mut |ns, info| {
            let has_past =
                info.history.last_number > u64::from(matches!(info.history.fate, Fate::Live(_)));
            if !has_past {
                return Ok(());
            }
            let oldest = owners
                .entry(info.access.as_ref().map(|it| it.uid))
                .or_default();
            for (until, number) in takeable(ns, &info, cap)? {
                oldest.push((until, info.history.id, number, info.path.clone()));
                if oldest.len() > MAX_LISTED {
                    oldest.pop();
                }
            }
            Ok(())
        })?;
        let part = match owners.len() as u64 {
            0 | 1 => 0,
            count => cap.bytes / count,
        };
        let mut largest = (0, Vec::new());
        for oldest in owners.into_values().map(BinaryHeap::into_sorted_vec) {
            let own = match oldest.len() {
                MAX_LISTED => u64::MAX,
                _ => self.measure(&oldest)?.bytes,
            };
            if own > largest.0 {
                largest = (own, oldest);
            }
        }
        self.fewest_that_free(
            largest.1,
            (bytes - cap.bytes).min(largest.0.saturating_sub(part)),
        )
    }

    fn fewest_that_free(
        &self,
        mut oldest: Vec<Candidate>,
        mut wanted: u64,
    ) -> Result<Vec<Candidate>> {
        let freed = |count: usize| self.measure(&oldest[..count]).map(|it| it.bytes);
        let (mut too_few, mut enough) = (0, oldest.len().min(1));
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
