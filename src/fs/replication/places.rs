//! Where a path history lies, and which policies hold there, in the rows that are shown or in those to come.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use super::messages::require;
use crate::catalog::{Access, Fate, HistoryId, HistoryKey, Inode, Name, PathHistory, Policy, Side};
use crate::fs::error::Result;
use crate::fs::namespace::{Retention, root_history};

const REMEMBERED: usize = 1 << 12;
/// No tree is deeper, and no path is shown with more than the second number of names.
pub(super) const MAX_DEPTH: usize = 1 << 16;
pub(super) const SHOWN_DEPTH: usize = 32;

/// A path history that can be reached from the root.
pub(super) struct Place {
    pub history: PathHistory,
    pub retention: Retention,
    pub policy: Policy,
}

impl Place {
    /// Whether its versions are its own, and not copies that go when the originals do.
    pub fn is_listed(&self) -> bool {
        !matches!(self.history.fate, Fate::Moved { .. })
    }
}

pub(super) struct Places<'a> {
    pub side: Side<'a>,
    /// What holds in each directory. `None` for one that cannot be reached.
    directories: HashMap<HistoryId, Option<Retention>>,
}

pub(super) fn joined(names: &[Name]) -> PathBuf {
    let names = names
        .iter()
        .rev()
        .filter(|it| !it.0.is_empty() && !it.is_parking());
    names.map(Name::as_os_str).collect()
}

impl<'a> Places<'a> {
    pub fn new(side: Side<'a>) -> Places<'a> {
        Places {
            side,
            directories: HashMap::new(),
        }
    }

    /// Refuses a directory that lies in two places, since that is how it could come to lie in itself.
    pub fn row(&self, id: HistoryId) -> Result<Option<(HistoryKey, PathHistory)>> {
        let mut found = self.side.histories_by_id(id)?;
        let is_twice = found.len() > 1 && self.side.any::<PathHistory>(&id)?;
        require(!is_twice, "a directory that lies in two places")?;
        Ok(found.pop())
    }

    fn below(&self, above: Option<&Retention>, history: &PathHistory) -> Result<Option<Retention>> {
        let Some(above) = above.filter(|_| history.fate != Fate::Expired) else {
            return Ok(None);
        };
        let terms = self.side.get(&history.id)?.unwrap_or_default();
        Ok(Some(above.under(self.side.get(&history.id)?, terms)))
    }

    /// What holds in a directory, if it can be reached.
    pub fn within(&mut self, mut id: HistoryId) -> Result<Option<Retention>> {
        let (mut climbed, mut seen) = (Vec::new(), HashSet::new());
        let mut found = loop {
            if let Some(known) = self.directories.get(&id) {
                break known.clone();
            }
            let is_sound = seen.insert(id) && seen.len() <= MAX_DEPTH;
            require(is_sound, "a directory that lies in itself")?;
            let Some((key, history)) = self.row(id)? else {
                break None;
            };
            climbed.push(PathHistory::new(history.id, history.fate));
            if key == root_history() {
                break Some(Retention::default());
            }
            id = key.0;
        };
        if self.directories.len() > REMEMBERED {
            self.directories.clear();
        }
        for history in climbed.into_iter().rev() {
            found = self.below(found.as_ref(), &history)?;
            self.directories.insert(history.id, found.clone());
        }
        Ok(found)
    }

    fn access(&self, history: &PathHistory) -> Result<Option<Access>> {
        Ok(match &history.fate {
            // Versions that have lost their inode are still the replica's to keep.
            Fate::Live(ino) => (self.side.get::<Inode>(ino)?.map(|it| it.access))
                .or(self.side.is_shown().then(Access::default)),
            Fate::Deleted { last, .. } | Fate::Moved { last, .. } => Some(last.clone()),
            Fate::Expired => None,
        })
    }

    /// `None` unless `.versions` can show it.
    pub fn find(&mut self, id: HistoryId) -> Result<Option<Place>> {
        let Some((key, history)) = self.row(id)? else {
            return Ok(None);
        };
        let above = match key == root_history() {
            true => Some(Retention::default()),
            false => self.within(key.0)?,
        };
        let retention = self.below(above.as_ref(), &history)?;
        Ok(retention
            .zip(self.access(&history)?)
            .map(|(retention, access)| Place {
                policy: retention.of_path(&history, Some(&access)),
                history,
                retention,
            }))
    }

    pub fn path(&self, mut id: HistoryId) -> Result<PathBuf> {
        let mut names = Vec::new();
        while names.len() < SHOWN_DEPTH
            && let Some(((parent, name), _)) = self.side.histories_by_id(id)?.pop()
        {
            names.push(name);
            id = parent;
        }
        Ok(joined(&names))
    }
}
