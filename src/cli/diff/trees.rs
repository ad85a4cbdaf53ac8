//! The paths in which two trees differ.
//!
//! A file counts as renamed if one that is gone has its bytes and its mtime. A directory is named
//! only if it is empty or its permissions have changed, since its files speak for it.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::cli::restore::Entry;
use crate::cli::target::VERSIONS;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Difference {
    Added,
    Deleted,
    Modified,
    RenamedFrom(PathBuf),
}

/// A size, and an mtime in seconds and nanoseconds.
type Likeness = (u64, i64, i64);

pub struct Comparison {
    /// The older tree and the newer.
    roots: [PathBuf; 2],
    /// Whether they are roots of the store, in which `.versions` may be listed.
    is_top: bool,
    /// A file whose ctime is the same on both sides, and before this second, has not changed. A later
    /// ctime proves nothing, since two changes may fall in one tick of its clock.
    settled: i64,
    pub differences: Vec<(PathBuf, Difference)>,
    pub failures: Vec<(PathBuf, io::Error)>,
    /// The files that only the older tree has, and those that only the newer has.
    unmatched: [Vec<(PathBuf, Likeness)>; 2],
}

impl Comparison {
    /// `earliest` is the earlier of the two moments, in nanoseconds since 1970.
    pub fn of(roots: [PathBuf; 2], is_top: bool, earliest: i64) -> Comparison {
        let mut comparison = Comparison {
            roots,
            is_top,
            settled: earliest / 1_000_000_000 - 1,
            differences: Vec::new(),
            failures: Vec::new(),
            unmatched: Default::default(),
        };
        let sides = comparison.roots.each_ref().map(|root| Entry::open(root));
        comparison.visit(Path::new(""), sides);
        comparison.match_renames();
        comparison.differences.sort();
        comparison
    }

    fn visit(&mut self, path: &Path, [old, new]: [io::Result<Option<Entry>>; 2]) {
        if let Err(error) = old.and_then(|old| self.compare(path, [old, new?])) {
            self.failures.push((path.into(), error));
        }
    }

    fn compare(&mut self, path: &Path, sides: [Option<Entry>; 2]) -> io::Result<()> {
        let is_directory = sides
            .each_ref()
            .map(|it| it.as_ref().map(Entry::is_directory));
        let mut names = BTreeSet::new();
        for directory in sides.iter().flatten().filter(|it| it.is_directory()) {
            names.extend(directory.names()?);
        }
        if self.is_top && path.as_os_str().is_empty() {
            names.retain(|name| name != VERSIONS);
        }
        match &sides {
            [Some(old), Some(new)] if is_directory[0] == is_directory[1] => {
                let is_modified = !self.is_same(old, new)?;
                (self.differences).extend(is_modified.then(|| (path.into(), Difference::Modified)));
            }
            [Some(_), Some(_)] => self.differences.push((path.into(), Difference::Modified)),
            _ if !names.is_empty() => {}
            [old, new] => {
                for (side, entry) in [old, new].into_iter().enumerate() {
                    let found = entry.iter().map(|it| &it.metadata);
                    let likeness = found.map(|it| (it.len(), it.mtime(), it.mtime_nsec()));
                    self.unmatched[side].extend(likeness.map(|it| (path.into(), it)));
                }
            }
        }
        for name in names {
            let child = |side: &Option<Entry>| {
                let directory = side.as_ref().filter(|it| it.is_directory());
                directory.map_or(Ok(None), |it| it.child(&name))
            };
            self.visit(&path.join(&name), sides.each_ref().map(child));
        }
        Ok(())
    }

    fn is_same(&self, old: &Entry, new: &Entry) -> io::Result<bool> {
        let changed = |it: &Entry| {
            (
                it.metadata.ctime(),
                it.metadata.ctime_nsec(),
                it.metadata.len(),
            )
        };
        if changed(old) == changed(new) && old.metadata.ctime() < self.settled {
            return Ok(true);
        }
        let [before, after] = [old.attributes()?, new.attributes()?];
        Ok((before.mode, before.owner) == (after.mode, after.owner) && old.has_content_of(new)?)
    }

    fn match_renames(&mut self) {
        let [deleted, added] = std::mem::take(&mut self.unmatched);
        let mut gone = HashMap::<Likeness, Vec<PathBuf>>::new();
        (deleted.into_iter().rev())
            .for_each(|(path, like)| gone.entry(like).or_default().push(path));
        for (path, like) in added {
            let is_source = |from: &PathBuf| {
                let [old, new] = [(0, from), (1, &path)]
                    .map(|(side, it)| Entry::existing(&self.roots[side].join(it)));
                old.and_then(|old| old.has_content_of(&new?))
                    .unwrap_or(false)
            };
            // Unpacked archives have many files of one size and time, so only a few are tried.
            let alike = gone.entry(like).or_default();
            let tried = alike.len().saturating_sub(8)..alike.len();
            let difference = match tried.rev().find(|&at| is_source(&alike[at])) {
                Some(at) => Difference::RenamedFrom(alike.remove(at)),
                None => Difference::Added,
            };
            self.differences.push((path, difference));
        }
        let deleted = gone.into_values().flatten();
        self.differences
            .extend(deleted.map(|path| (path, Difference::Deleted)));
    }
}
