//! The paths at which the tree of a moment may not be what was there: history has been pruned, or a file
//! was in the middle of a save. A caller hears only of names that they could list under `.versions/.at`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::inodes::{Moment, Subject, View, VirtualInode, VirtualInodes};
use super::paths::hidden_before;
use super::walk::Versions;
use crate::catalog::{
    Entry, Fate, HistoryId, Ino, LogicalTime, Name, PastEntry, PastInode, PathHistory, Version,
};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Caller, Namespace, READ, ROOT, SEARCH, entry_key};
use crate::fs::write::Files;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Doubt {
    /// The tree lacks it, and a version that was pruned may have stood there.
    Pruned,
    /// The tree shows a version, and a later one that was pruned may have stood there.
    Older,
    /// It was being written since this time. The tree shows the save before, if there is one.
    BeingWritten(i64),
}

/// One name in a directory of the moment.
struct Question<'a> {
    files: &'a Files,
    ns: &'a Namespace,
    stamp: LogicalTime,
    directory: Ino,
    name: &'a Name,
    history: Option<PathHistory>,
}

impl Question<'_> {
    fn doubt(&self) -> Result<Option<Doubt>> {
        let (ns, stamp) = (self.ns, self.stamp);
        let writing = |since| Some(Doubt::BeingWritten(ns.timeline().wall_at(since)));
        let Some(ino) = ns.entry_at(self.directory, self.name, stamp)? else {
            let was_there = |it: &PathHistory| match it.fate {
                Fate::Live(_) => true,
                Fate::Deleted { at, .. } => stamp < at,
                Fate::Moved { .. } | Fate::Expired => false,
            };
            let may_have_been = self.history.as_ref().is_some_and(was_there);
            return Ok((may_have_been && self.has_gap()?).then_some(Doubt::Pruned));
        };
        let Some(shown) = ns.inode_at(ino, stamp)? else {
            return Ok(match self.has_gap()? || self.history.is_none() {
                true => Some(Doubt::Pruned),
                false => writing(self.named_since()?),
            });
        };
        let past = ns.catalog().floor::<PastInode>(&ino, &(ino, stamp))?;
        let past = past.filter(|(_, past)| past.inode.since == shown.since);
        let Some(((_, key), past)) = past.filter(|_| shown.access.is_file()) else {
            return Ok(None);
        };
        Ok(match (past.until, self.files.save_began(ino)) {
            (Some(until), _) => (until <= stamp && self.has_gap()?).then_some(Doubt::Older),
            (None, _) if self.has_gap()? && !self.has_next_state(ino)? => Some(Doubt::Older),
            (None, _) if past.inode.since != Some(key) => writing(key),
            (None, Some(began)) if (key..=stamp).contains(&began) => writing(began),
            (None, _) => None,
        })
    }

    /// Whether versions are gone between the last before the moment and the first after it.
    fn has_gap(&self) -> Result<bool> {
        let Some(history) = &self.history else {
            return Ok(false);
        };
        let versions = self.ns.catalog().all::<Version>(&history.id)?;
        let count = versions.partition_point(|(_, version)| version.saved <= self.stamp);
        let number = |((_, number), _): &((HistoryId, u64), Version)| *number;
        let next = versions.get(count).map_or(history.last_number + 1, number);
        Ok(next > versions[..count].last().map_or(0, number) + 1)
    }

    /// Whether compaction has yet to take the state of a pruned version that followed the moment.
    fn has_next_state(&self, ino: Ino) -> Result<bool> {
        let after = (ino, LogicalTime(self.stamp.0 + 1));
        let next = self.ns.catalog().from::<PastInode>(&ino, &after, 1)?.pop();
        let (Some((_, next)), Some(history)) = (next, &self.history) else {
            return Ok(false);
        };
        let versions = self.ns.catalog().all::<Version>(&history.id)?;
        Ok(versions
            .iter()
            .all(|(_, it)| it.content != next.inode.content()))
    }

    fn named_since(&self) -> Result<LogicalTime> {
        let current = self.ns.entry(self.directory, self.name)?.map(|it| it.since);
        let key = entry_key(self.directory, self.name);
        let past = self
            .ns
            .catalog()
            .floor::<PastEntry>(&key, &(key.clone(), self.stamp))?;
        let since = current.filter(|since| *since <= self.stamp);
        Ok(since
            .or(past.map(|((_, since), _)| since))
            .unwrap_or(self.stamp))
    }
}

/// Every name that the directory has, has had, or has history for.
fn names_in(ns: &Namespace, directory: Ino, history: HistoryId) -> Result<BTreeSet<Name>> {
    let (catalog, mut names) = (ns.catalog(), BTreeSet::new());
    let mut add = |name| Ok::<_, Error>(_ = names.insert(name));
    catalog.each(&directory, |(_, (_, name)), _: Entry| add(name))?;
    catalog.each(&directory, |((_, (_, name)), _), _: PastEntry| add(name))?;
    catalog.each(&history, |(_, name), _: PathHistory| add(name))?;
    Ok(names)
}

/// A directory of the moment, if `who` may list it.
fn listable(
    view: &View,
    who: &Caller,
    found: Result<Option<VirtualInode>>,
) -> Result<Option<VirtualInode>> {
    let found = found.or_else(|error| match error {
        Error::Posix(_) => Ok(None),
        error => Err(error),
    })?;
    match found.filter(|it| it.inode.access.is_directory()) {
        Some(it)
            if it.inode.access.allows(who, READ | SEARCH)
                && !view.is_closed_since(who, &it, None, READ)? =>
        {
            Ok(Some(it))
        }
        _ => Ok(None),
    }
}

impl Versions {
    /// The doubtful paths at or below `top` at a time, from the root of the store.
    pub fn doubts(&self, who: &Caller, top: &Path, time: i64) -> Result<Vec<(OsString, Doubt)>> {
        let inodes = VirtualInodes::default();
        let (stamp, root) = {
            let ns = &*self.committer.settled()?;
            let Some(stamp) = ns.timeline().stamp_at(time) else {
                return Ok(Vec::new());
            };
            let view = inodes.view(ns);
            let root = view.show_past(
                Moment {
                    stamp,
                    ..Moment::default()
                },
                ROOT,
            );
            (stamp, listable(&view, who, root)?)
        };
        let (mut ahead, mut found) = (
            Vec::from_iter(root.map(|it| (PathBuf::new(), it))),
            Vec::new(),
        );
        while let Some((path, parent)) = ahead.pop() {
            let Subject::Past { ino: directory, .. } = parent.subject else {
                continue;
            };
            let history = parent.inode.history()?;
            let names = match top.iter().nth(path.iter().count()) {
                Some(on_the_way) => BTreeSet::from([Name::from(on_the_way)]),
                None => names_in(&self.committer.namespace(), directory, history)?,
            };
            for name in names {
                let (files, path) = (self.committer.files(), path.join(name.as_os_str()));
                let ns = files.view();
                let (view, history) = (
                    inodes.view(ns),
                    ns.catalog().get::<PathHistory>(&(history, name.clone()))?,
                );
                let below = listable(&view, who, view.look_in_past(who, &parent, &name))?;
                let is_hidden = history
                    .as_ref()
                    .is_some_and(|it| stamp < hidden_before(&it.former, who));
                let question = Question {
                    files: &files,
                    ns,
                    stamp,
                    directory,
                    name: &name,
                    history,
                };
                match below {
                    Some(below) => ahead.push((path, below)),
                    None if is_hidden || !path.starts_with(top) => {}
                    None => found.extend(question.doubt()?.map(|doubt| (path.into(), doubt))),
                }
            }
        }
        found.sort_by(|a: &(OsString, _), b| a.0.cmp(&b.0));
        Ok(found)
    }
}
