//! Makes a file under a new name an edit of a file that is like it, such as last night's dump.
//!
//! The candidates are the other new files, and the neighbours by name of the file and of its directory.
//! Sketches of both ends of each file choose among them. The bytes are compared before any is shared.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::pass::{COLD, Goal, Pass};
use super::rewrite::MERGED_EXTENT;
use crate::catalog::{
    Compared, Content, ContentId, Fate, HistoryId, HistoryKey, LogicalTime, Name, PathHistory,
    Stage, Tables, Version,
};
use crate::content::{Base, FEATURES, Ranges, WINDOW, sketch};
use crate::fs::error::Result;
use crate::fs::namespace::{ContentHeader, newest_version, version_before};

/// Smaller files gain more from being compressed together.
const SMALLEST: u64 = 8 << 10;
const SAMPLE: u64 = 32 << 10;
const LONGEST_CHAIN: usize = 256;
/// A file's bytes lie among those of all before it in its chain. It is no base once reading a window of it
/// goes to more than so many places, on average.
const MOST_PLACES: u64 = 50;
/// The sketches of so many files are kept.
const MAX_SKETCHES: usize = 1 << 15;
const PAGE: usize = 256;

/// The files that have been sketched.
#[derive(Default)]
struct Sketches {
    known: HashSet<ContentId>,
    /// The last of each owner's that had each feature, and its size. Across owners, the cost of a version
    /// would tell how near a guess has come to another's file.
    by_feature: HashMap<(u32, u64), (ContentId, u64)>,
}

impl Sketches {
    fn add(&mut self, version: &Version, features: &[u64]) {
        if self.known.len() >= MAX_SKETCHES {
            *self = Sketches::default();
        }
        self.known.insert(version.content);
        self.by_feature.extend(
            features
                .iter()
                .map(|it| ((version.access.uid, *it), (version.content, version.size))),
        );
    }

    /// The file of like size that has most of the features, if that is a quarter of them.
    fn most_like(&self, version: &Version, features: &[u64]) -> Option<ContentId> {
        let mut votes = BTreeMap::<ContentId, usize>::new();
        for &(other, size) in features
            .iter()
            .filter_map(|it| self.by_feature.get(&(version.access.uid, *it)))
        {
            if other != version.content && size.max(version.size) / 4 <= size.min(version.size) {
                *votes.entry(other).or_default() += 1;
            }
        }
        let best = votes.into_iter().max_by_key(|(_, votes)| *votes);
        best.filter(|(_, votes)| *votes >= FEATURES / 4)
            .map(|it| it.0)
    }
}

/// The histories just before and just after a key, in its directory.
fn beside(tables: &Tables, key @ (directory, name): &HistoryKey) -> Result<Vec<PathHistory>> {
    let before = tables.last_between::<PathHistory>(directory, key, 2)?;
    let after =
        tables.from::<PathHistory>(directory, &(*directory, name.clone().successor()), 1)?;
    Ok(after
        .into_iter()
        .chain(before.into_iter().rev())
        .map(|it| it.1)
        .collect())
}

/// The newest versions of the names beside a file's, and of its name in the directories beside those above it.
fn neighbours(tables: &Tables, key: &HistoryKey) -> Result<Vec<Version>> {
    let mut found = beside(tables, key)?;
    let (mut directory, mut way) = (key.0, vec![key.1.clone()]);
    while way.len() <= 3
        && let Some((key, _)) = tables.history_by_id(directory)?
    {
        for other in beside(tables, &key)? {
            let below = |at: Option<PathHistory>, name: &Name| {
                at.map_or(Ok(None), |it| tables.get(&(it.id, name.clone())))
            };
            found.extend(way.iter().rev().try_fold(Some(other), below)?);
        }
        directory = key.0;
        way.push(key.1);
    }
    found.retain(|it| !matches!(it.fate, Fate::Moved { .. }));
    let newest = found
        .iter()
        .filter_map(|it| newest_version(tables, it).transpose());
    newest.map(|it| it.map(|(_, version)| version)).collect()
}

/// The key of a path and its version, if that is its first, and is stored as it was saved.
fn new_file(
    tables: &Tables,
    key @ (history, number): (HistoryId, u64),
) -> Result<Option<(HistoryKey, Version)>> {
    let Some(version) = tables
        .get::<Version>(&key)?
        .filter(|it| it.size >= SMALLEST)
    else {
        return Ok(None);
    };
    let header = tables.get::<ContentHeader>(&version.content)?;
    // Some programs make the file in one save and fill it in the next.
    let is_first = version_before(tables, history, number)?.is_none_or(|it| it.1.size == 0);
    if !is_first || !header.is_some_and(|it| it.stage == Stage::Hot && it.base == ContentId(0)) {
        return Ok(None);
    }
    let path = tables
        .history_by_id(history)?
        .filter(|it| !matches!(it.1.fate, Fate::Moved { .. }));
    Ok(path.map(|(key, _)| (key, version)))
}

impl Pass<'_> {
    /// Goes through the saves up to `settled` that it has not seen. Returns whether any now shares bytes.
    pub fn share_with_like_files(&mut self, settled: LogicalTime) -> Result<bool> {
        let committer = self.committer;
        let end = match self.goal {
            Goal::Background => committer
                .namespace()
                .timeline()
                .peek()
                .0
                .saturating_sub(COLD),
            _ => u64::MAX,
        };
        let start = committer
            .namespace()
            .catalog()
            .get::<Compared>(&())?
            .map_or(0, |it| it.0.0);
        let (mut stamps, mut sketches, mut found) =
            (start..end.min(settled.0 + 1), Sketches::default(), false);
        loop {
            let saves = committer
                .namespace()
                .catalog()
                .first_saves(&mut stamps, PAGE)?;
            let Some(&(last, _)) = saves.last() else {
                return Ok(found);
            };
            for (_, key) in saves {
                let file = new_file(committer.namespace().catalog(), key)?;
                if let Some((key, version)) = file
                    && !committer.namespace().is_archived(version.ino)?
                {
                    found |= self.share_with_like_file(&key, &version, &mut sketches)?;
                }
            }
            committer.change(|ns| {
                ns.put_row(&(), &Compared(LogicalTime(last.0 + 1)));
                Ok(())
            })?;
            self.pause()?;
        }
    }

    fn share_with_like_file(
        &mut self,
        key: &HistoryKey,
        version: &Version,
        sketches: &mut Sketches,
    ) -> Result<bool> {
        let neighbours = neighbours(self.committer.namespace().catalog(), key)?;
        // One that is newer has its own turn.
        for other in neighbours
            .iter()
            .filter(|it| it.size >= SMALLEST && it.saved < version.saved)
        {
            if !sketches.known.contains(&other.content) {
                sketches.add(other, &self.features(other.content)?);
            }
        }
        let features = self.features(version.content)?;
        let base = sketches.most_like(version, &features);
        sketches.add(version, &features);
        self.pause()?;
        let Some(base) = base else {
            return Ok(false);
        };
        let resolved = self.committer.namespace().resolve(base)?;
        let places =
            HashSet::<u64>::from_iter(resolved.layout.slots().map(|it| it.start / MERGED_EXTENT));
        if resolved.depth >= LONGEST_CHAIN
            || places.len() as u64 > MOST_PLACES * version.size.div_ceil(WINDOW)
        {
            return Ok(false);
        }
        let Some(layout) = self.align_copy(version.content, base)? else {
            return Ok(false);
        };
        // Equal extents may be shared already.
        let shared = Ranges::from_iter(resolved.layout.slots());
        let own: u64 = layout
            .slots()
            .map(|it| it.end - it.start - shared.count_within(it))
            .sum();
        self.committer.change(|ns| {
            // A content that is still being written is in no version.
            let is_saved = !ns.catalog().versions_with(base)?.is_empty();
            let is_worth_it = is_saved && own <= version.allocated / 2;
            if is_worth_it {
                ns.replace_content(
                    version.content,
                    Content {
                        stage: Stage::Hot,
                        base,
                        layout,
                    },
                    false,
                )?;
            }
            Ok(is_worth_it)
        })
    }

    /// What cannot be read has none.
    fn features(&mut self, content: ContentId) -> Result<Vec<u64>> {
        let stored = self.committer.packer().reader().stored(content)?;
        let (size, mut samples) = (stored.size(), Vec::new());
        let head = size.min(SAMPLE);
        for range in [0..head, head.max(size.saturating_sub(SAMPLE))..size] {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            samples.extend(
                (!range.is_empty() && stored.read(range.start, &mut bytes)).then_some(bytes),
            );
        }
        Ok(sketch(samples.iter().map(Vec::as_slice)))
    }
}
