//! What each entry of a directory takes: its current files, and the bytes that only its past holds.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::paths::{Locator, PathInfo, child_of};
use super::walk::Versions;
use crate::catalog::{Audience, Fate, HistoryId, LogicalTime, PathHistory, Shared};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Caller, Namespace, READ, SEARCH};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EntryUsage {
    /// Empty for the history that several entries share, and that only forgetting all of them would free.
    pub name: OsString,
    pub is_deleted: bool,
    /// A file with several names counts once, as for `du`.
    pub current_bytes: u64,
    /// What forgetting its past would free: after compression, and before parity.
    pub history_bytes: u64,
}

/// The entries of one directory, as they are being added up.
struct Entries<'a> {
    who: &'a Caller,
    top: HistoryId,
    depth: usize,
    locator: Locator<'a>,
    by_name: BTreeMap<OsString, EntryUsage>,
}

impl Entries<'_> {
    /// Adds a path's total if the caller may see all that it counts. Returns whether its parts have to be gone through.
    fn add(&mut self, ns: &Namespace, info: &PathInfo) -> Result<bool> {
        let is_listed = matches!(info.history.fate, Fate::Live(_) | Fate::Deleted { .. });
        let Some(name) = info.path.iter().nth(self.depth).filter(|_| is_listed) else {
            return Ok(info.key.1.is_parking());
        };
        let entry = self
            .by_name
            .entry(name.into())
            .or_insert_with(|| EntryUsage {
                name: name.into(),
                is_deleted: true,
                ..EntryUsage::default()
            });
        entry.is_deleted &= !matches!(info.history.fate, Fate::Live(_));
        let total = ns.catalog().total(info.key.0, info.history.id)?;
        let is_open = info.hidden_before == LogicalTime(0) && info.allows(self.who, READ | SEARCH);
        let is_audience =
            [Audience::Anyone, Audience::Only(self.who.uid)].contains(&total.audience);
        let is_whole = self.who.uid == 0 || (is_open && is_audience);
        let is_file = !info.is_directory();
        if is_whole || is_file {
            entry.current_bytes += total.current_bytes;
        }
        if is_whole || (is_file && is_open && !ns.catalog().any::<PathHistory>(&info.history.id)?) {
            entry.history_bytes += total.history_bytes;
        }
        Ok(!is_whole && !is_file && info.allows(self.who, READ | SEARCH))
    }

    fn add_shared(&mut self, ns: &Namespace, shared: &Shared) -> Result<()> {
        let mut names = BTreeSet::new();
        for &(parent, id) in &shared.paths {
            let directory = self.locator.directory(ns, parent)?;
            let needs_path = parent == self.top || (self.who.uid != 0 && !shared.is_current);
            let path = match directory {
                Some(_) if needs_path => (self.locator.path(ns, id)?)
                    .filter(|it| shared.is_current || it.allows(self.who, READ))
                    .and_then(|it| it.path.iter().nth(self.depth).map(OsString::from)),
                directory => {
                    directory.and_then(|it| it.path.iter().nth(self.depth).map(OsString::from))
                }
            };
            names.insert(path);
        }
        let first = names.iter().flatten().next();
        match first.and_then(|name| self.by_name.get_mut(name)) {
            Some(entry) if shared.is_current => entry.current_bytes += shared.bytes,
            Some(entry) if names.len() == 1 => entry.history_bytes += shared.bytes,
            Some(_) if !names.contains(&None) => {
                self.by_name
                    .entry(OsString::new())
                    .or_default()
                    .history_bytes += shared.bytes
            }
            _ => {}
        }
        Ok(())
    }
}

impl Versions {
    /// The largest entry first. Only what `who` may see is counted.
    pub fn usage(&self, who: &Caller, directory: &Path) -> Result<Vec<EntryUsage>> {
        self.usage_below(who, self.resolve_directory(who, directory)?)
    }

    pub(super) fn usage_below(&self, who: &Caller, top: PathInfo) -> Result<Vec<EntryUsage>> {
        self.count_all()?;
        let mut entries = Entries {
            who,
            top: top.history.id,
            depth: top.path.iter().count(),
            locator: Locator::listing(who, top.clone()),
            by_name: BTreeMap::new(),
        };
        // What a directory took along counts where it is now.
        let mut ahead = Vec::from_iter(top.horizon.is_none().then_some(top));
        while let Some(parent) = ahead.pop() {
            self.committer
                .scan(&parent.history.id, |(_, name), _: PathHistory| {
                    let ns = &*self.committer.namespace();
                    if let Some(info) = child_of(ns, who, &parent, name)?
                        && entries.add(ns, &info)?
                    {
                        ahead.push(info);
                    }
                    Ok(())
                })?;
        }
        self.visit_shared(|ns, shared| entries.add_shared(ns, shared))?;
        let mut entries = Vec::from_iter(entries.by_name.into_values());
        entries.sort_by_key(|it| std::cmp::Reverse(it.current_bytes + it.history_bytes));
        Ok(entries)
    }

    /// What the past of the whole store takes, before parity.
    pub(in crate::fs) fn history_bytes(&self) -> Result<u64> {
        let root = self.root()?;
        self.count_all()?;
        let total = self
            .committer
            .namespace()
            .catalog()
            .total(root.key.0, root.history.id)?;
        let mut bytes = total.history_bytes;
        self.visit_shared(|_, shared| {
            bytes += if shared.is_current { 0 } else { shared.bytes };
            Ok(())
        })?;
        Ok(bytes)
    }

    fn visit_shared(&self, mut visit: impl FnMut(&Namespace, &Shared) -> Result<()>) -> Result<()> {
        let mut after = Some(0);
        while let Some(last) = after {
            let ns = &*self.committer.namespace();
            let owners = ns.catalog().next_shared(last, 256)?;
            after = owners.last().map(|it| it.0);
            (owners.iter().flat_map(|it| &it.1)).try_for_each(|it| visit(ns, it))?;
        }
        Ok(())
    }

    fn count_all(&self) -> Result<()> {
        // A store that cannot commit is counted as of its last commit.
        _ = self.committer.sync();
        self.committer.update_database()?;
        while self.count_some()? {
            if self.committer.signals().is_stopping() {
                return Err(Error::Interrupted);
            }
        }
        Ok(())
    }
}
