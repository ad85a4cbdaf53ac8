//! Gathers the newest changes below a directory.
//!
//! There are two ways to them. The indexes give the changes of the whole store, newest first, which is
//! quick for a large or busy directory. A walk gives those of one directory, which is quick for a small
//! one. The two take turns until one is through.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use super::paths::{Locator, PathInfo};
use super::selection::Selection;
use super::walk::{Versions, Walk};
use crate::catalog::{Fate, HistoryId, Inode, LogicalTime, PathHistory, Rename, Version};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Caller, Namespace, READ, SEARCH, root_history};

/// The lock is held for this many postings at a time.
const PAGE: usize = 128;
/// A walk visits this many paths for each page.
const PATHS_PER_PAGE: usize = 512;

pub(super) enum Event {
    /// With the other path, if the caller may know it, and whether a directory went.
    Left(Option<PathBuf>, bool),
    Arrived(Option<PathBuf>),
    Deleted,
    Saved((HistoryId, u64), Version),
}

/// By time, by their order within one instant, and by path.
pub(super) type Events = BTreeMap<(LogicalTime, u64, PathBuf), Event>;

/// The newest events so far.
struct Gathering<'a> {
    who: &'a Caller,
    wanted: Selection,
    limit: usize,
    top: &'a PathInfo,
    inside: Locator<'a>,
    anywhere: Locator<'a>,
    events: Events,
}

/// Whether `who` may know of the version.
pub(super) fn is_shown(ns: &Namespace, info: &PathInfo, version: &Version) -> Result<bool> {
    Ok(version.saved >= info.hidden_before || ns.is_current(&info.history, version)?)
}

impl Gathering<'_> {
    /// Nothing older than this can be among the newest.
    fn cutoff(&self) -> u64 {
        match self.events.first_key_value() {
            _ if self.events.len() < self.limit => 0,
            oldest => oldest.map_or(u64::MAX, |((stamp, ..), _)| stamp.0),
        }
    }

    fn is_wanted(&self, ns: &Namespace, stamp: LogicalTime) -> bool {
        stamp.0 >= self.cutoff() && self.wanted.holds(ns.timeline().wall_at(stamp))
    }

    fn add(&mut self, ns: &Namespace, stamp: LogicalTime, path: PathBuf, event: Event) {
        let order = match event {
            Event::Left(..) => 0,
            Event::Arrived(_) => 1,
            Event::Deleted => 2,
            Event::Saved((_, number), _) => 2 + number,
        };
        if self.is_wanted(ns, stamp) && (order == 2 || !self.wanted.only_deletions) {
            self.events.insert((stamp, order, path), event);
            if self.events.len() > self.limit {
                self.events.pop_first();
            }
        }
    }

    fn add_deletion(&mut self, ns: &Namespace, info: &PathInfo) {
        if let Fate::Deleted { at, .. } = info.history.fate {
            self.add(ns, at, info.path.clone(), Event::Deleted);
        }
    }

    fn add_save(
        &mut self,
        ns: &Namespace,
        info: &PathInfo,
        number: u64,
        version: Version,
    ) -> Result<()> {
        // Below a directory that has left, all that was in it then has left too.
        let is_listed = info
            .left_at()
            .is_none_or(|at| self.top.left_at().is_some_and(|top| top <= at));
        if is_listed && info.allows(self.who, READ) && is_shown(ns, info, &version)? {
            self.add(
                ns,
                version.saved,
                info.path.clone(),
                Event::Saved((info.history.id, number), version),
            );
        }
        Ok(())
    }

    fn add_rename(&mut self, ns: &Namespace, stamp: LogicalTime, rename: &Rename) -> Result<()> {
        let ways = [(&rename.from, &rename.to), (&rename.to, &rename.from)];
        for (from, to) in ways.into_iter().take(1 + usize::from(rename.is_exchange)) {
            if !self.is_wanted(ns, stamp) {
                break;
            }
            match (
                self.inside.name(ns, from, stamp)?,
                self.inside.name(ns, to, stamp)?,
            ) {
                (Some(path), Some(_)) if self.wanted.only_deletions => {
                    if !rename.is_exchange && ns.is_in_trash(to)? && !ns.is_in_trash(from)? {
                        self.add(ns, stamp, path, Event::Deleted);
                    }
                }
                (_, Some(path)) => {
                    let other = self.anywhere.name(ns, from, stamp)?;
                    self.add(ns, stamp, path, Event::Arrived(other));
                }
                (Some(path), None) if self.wanted.only_deletions => {
                    if !rename.is_exchange && is_thrown_away(ns, rename)? {
                        self.add(ns, stamp, path, Event::Deleted);
                    }
                }
                (Some(path), None) => {
                    let other = self.anywhere.name(ns, to, stamp)?;
                    let is_directory = ns
                        .latest_inode(rename.ino)?
                        .is_some_and(|it| it.access.is_directory());
                    self.add(ns, stamp, path, Event::Left(other, is_directory));
                }
                (None, None) => {}
            }
        }
        Ok(())
    }

    fn add_path(&mut self, ns: &Namespace, info: &PathInfo) -> Result<()> {
        self.add_deletion(ns, info);
        if !self.wanted.only_deletions {
            for (number, version) in ns.versions_of(&info.history)? {
                self.add_save(ns, info, number, version)?;
            }
        }
        if info.is_directory() && info.horizon.is_none() && info.allows(self.who, READ | SEARCH) {
            for (stamp, rename) in ns.catalog().renames_in(info.history.id)? {
                self.add_rename(ns, stamp, &rename)?;
            }
        }
        Ok(())
    }

    /// The renames of the top itself are in the directory above it.
    fn add_renames_of_top(&mut self, ns: &Namespace) -> Result<()> {
        if let Some(at) = self.top.left_at() {
            self.add(ns, at, self.top.path.clone(), Event::Left(None, true));
        }
        let mut renames = ns.catalog().renames_in(self.top.key.0)?;
        renames.retain(|(_, it)| {
            self.top.horizon.is_none() && [&it.from, &it.to].contains(&&self.top.key)
        });
        renames
            .iter()
            .try_for_each(|(stamp, it)| self.add_rename(ns, *stamp, it))
    }

    /// Takes a page from each index, and returns whether that was the last that matters.
    /// `ranges` are the stamps that are left for saves, deletions and renames.
    fn add_pages(&mut self, ns: &Namespace, ranges: &mut [Range<u64>; 3]) -> Result<bool> {
        let [saves, deletions, renames] = ranges;
        saves.start = saves.start.max(self.cutoff());
        for (stamp, key) in ns.catalog().last_saves(saves, PAGE)? {
            if self.is_wanted(ns, stamp)
                && let Some(info) = self.inside.path(ns, key.0)?
                && let Some(version) = ns.catalog().get::<Version>(&key)?
            {
                self.add_save(ns, &info, key.1, version)?;
            }
        }
        deletions.start = deletions.start.max(self.cutoff());
        for (stamp, id) in ns.catalog().last_deletions(deletions, PAGE)? {
            if self.is_wanted(ns, stamp)
                && let Some(info) = self.inside.path(ns, id)?
            {
                self.add_deletion(ns, &info);
            }
        }
        renames.start = renames.start.max(self.cutoff());
        let page = ns
            .catalog()
            .last_between::<Rename>(&renames.start, &renames.end, PAGE)?;
        renames.end = page.last().map_or(renames.start, |(stamp, _)| stamp.0);
        page.iter()
            .try_for_each(|(stamp, it)| self.add_rename(ns, *stamp, it))?;
        Ok(ranges
            .iter()
            .all(|it| it.end <= it.start.max(self.cutoff())))
    }
}

/// Whether what was renamed lies in a desktop's trash, or has been deleted where it went.
pub(super) fn is_thrown_away(ns: &Namespace, rename: &Rename) -> Result<bool> {
    if ns.catalog().get::<Inode>(&rename.ino)?.is_none() {
        let history = ns.catalog().get::<PathHistory>(&rename.to)?;
        if !history.is_some_and(|it| matches!(it.fate, Fate::Live(_))) {
            return Ok(true);
        }
    }
    ns.is_in_trash(&rename.to)
}

impl Versions {
    pub(super) fn events_below(
        &self,
        who: &Caller,
        top: &PathInfo,
        wanted: Selection,
        limit: usize,
    ) -> Result<Events> {
        let ns = self.committer.namespace();
        let mut gathering = Gathering {
            inside: Locator::listing(who, top.clone()),
            anywhere: Locator::anywhere(&ns, who)?,
            events: Events::new(),
            who,
            wanted,
            limit,
            top,
        };
        gathering.add_renames_of_top(&ns)?;
        let stamps = ns.timeline().stamps_within(wanted.since..=wanted.until);
        drop(ns);
        let saves = if wanted.only_deletions {
            0..0
        } else {
            stamps.clone()
        };
        let mut ranges = [saves, stamps.clone(), stamps];
        if top.key == root_history() {
            while !gathering.add_pages(&self.committer.namespace(), &mut ranges)? {
                self.require_running()?;
            }
            return Ok(gathering.events);
        }
        // The indexes know an inherited history by the path that it has now.
        let has_left = top.horizon.is_some() || top.left_at().is_some();
        let manner = if has_left {
            Walk::Inherited
        } else {
            Walk::Reading
        };
        let (mut visited, mut is_through) = (0, false);
        let walked = self.walk(who, top.clone(), manner, &mut |ns, info| {
            is_through = !has_left
                && visited % PATHS_PER_PAGE == 0
                && gathering.add_pages(ns, &mut ranges)?;
            visited += 1;
            match is_through {
                true => Err(Error::Interrupted),
                false => gathering.add_path(ns, &info),
            }
        });
        if !is_through {
            walked?;
        }
        Ok(gathering.events)
    }
}
