//! The past of a directory's path, once the directory has been renamed away.
//!
//! The histories below a directory go along with it, at no cost however many they are. The path keeps a
//! reference to them, up to that moment. A name that has no history of its own there is looked up by that
//! reference, and is copied only when it is used again or its source is about to change.

use std::collections::BTreeSet;

use super::state::Namespace;
use crate::catalog::{
    Access, Fate, HistoryId, HistoryKey, Horizon, Inheritance, LogicalTime, Name, PathHistory,
    Version,
};
use crate::fs::error::Result;

/// A name is looked for in no more than this many earlier directories.
const MAX_SOURCES: usize = 16;

/// A history as it was when its directory left. Versions beyond its last number came later.
pub(super) struct Inherited {
    pub history: PathHistory,
    horizon: Horizon,
}

impl PathHistory {
    /// The permissions with which a directory left the path, if one did.
    fn departed_directory(&self) -> Option<&Access> {
        match &self.fate {
            Fate::Moved { last, .. } if last.is_directory() => Some(last),
            _ => None,
        }
    }
}

impl Namespace {
    /// The history of a name in a directory that is seen up to `horizon`. If it is inherited, it comes with
    /// the horizon for the names below it.
    pub fn history_in(
        &self,
        key: &HistoryKey,
        horizon: Option<Horizon>,
    ) -> Result<Option<(PathHistory, Option<Horizon>)>> {
        if horizon.is_none()
            && let Some(own) = self.catalog.get(key)?
        {
            return Ok(Some((own, None)));
        }
        let found = self.find_inherited(&self.sources(key.0, horizon, LogicalTime(0))?, &key.1)?;
        Ok(found.map(|it| (it.history, Some(it.horizon))))
    }

    /// The first name from `from` on for which [`Namespace::history_in`] may have an answer.
    pub fn next_name_in(
        &self,
        directory: HistoryId,
        horizon: Option<Horizon>,
        from: &Name,
    ) -> Result<Option<Name>> {
        let sources = self.sources(directory, horizon, LogicalTime(0))?;
        let mut firsts = Vec::new();
        for id in BTreeSet::from_iter(sources.iter().map(|it| it.0).chain([directory])) {
            let first = self
                .catalog
                .from::<PathHistory>(&id, &(id, from.clone()), 1)?
                .pop();
            firsts.extend(first.map(|((_, name), _)| name));
        }
        Ok(firsts.into_iter().min())
    }

    /// What the name inherits from the sources that its directory has had since a stamp.
    pub(super) fn inherited(
        &self,
        key: &HistoryKey,
        since: LogicalTime,
    ) -> Result<Option<Inherited>> {
        self.find_inherited(&self.sources(key.0, None, since)?, &key.1)
    }

    /// Whether the name would inherit a history if it had none of its own.
    pub fn inherits(&self, key: &HistoryKey) -> Result<bool> {
        Ok(self.inherited(key, LogicalTime(0))?.is_some())
    }

    /// The directories to look in: the last that had the path, then its own sources, then the one before.
    fn sources(
        &self,
        directory: HistoryId,
        horizon: Option<Horizon>,
        since: LogicalTime,
    ) -> Result<Vec<(HistoryId, Horizon)>> {
        let (mut found, mut ahead) = (
            Vec::<(HistoryId, Horizon)>::new(),
            vec![(directory, horizon, since)],
        );
        while let Some((id, horizon, since)) = ahead.pop().filter(|_| found.len() < MAX_SOURCES) {
            if found.iter().any(|it| it.0 == id) {
                continue;
            }
            found.extend(horizon.map(|it| (id, it)));
            let mut rows = self.catalog.all::<Inheritance>(&id)?;
            rows.retain(|((_, source), it)| {
                *source != directory
                    && since <= it.since
                    && horizon.is_none_or(|seen| it.since < seen.until)
            });
            rows.sort_by_key(|(_, it)| (it.since, it.horizon.until));
            ahead.extend(
                rows.into_iter()
                    .map(|((_, source), it)| (source, Some(it.horizon), LogicalTime(0))),
            );
        }
        Ok(found)
    }

    fn find_inherited(
        &self,
        sources: &[(HistoryId, Horizon)],
        name: &Name,
    ) -> Result<Option<Inherited>> {
        for &(source, horizon) in sources.iter().filter(|_| !name.is_parking()) {
            if let Some(history) = self.catalog.get(&(source, name.clone()))?
                && let Some(history) = self.as_it_was(history, horizon)?
            {
                return Ok(Some(Inherited { history, horizon }));
            }
        }
        Ok(None)
    }

    fn as_it_was(&self, mut history: PathHistory, horizon: Horizon) -> Result<Option<PathHistory>> {
        // A copy is new, but what it shows is not.
        let is_copy = matches!(history.fate, Fate::Moved { at, .. } if at <= horizon.until);
        let Some(last) = self
            .history_access(&history)?
            .filter(|_| history.id.0 <= horizon.last_id || is_copy)
        else {
            return Ok(None);
        };
        let (id, mut end) = (history.id, history.last_number + 1);
        history.last_number = loop {
            let versions = self.catalog.last_between::<Version>(&id, &(id, end), 16)?;
            match (
                versions.iter().find(|it| it.1.saved <= horizon.until),
                versions.last(),
            ) {
                (Some(((_, number), _)), _) => break *number,
                (None, Some(((_, number), _))) => end = *number,
                (None, None) => break 0,
            }
        };
        if history.last_number == 0 && !last.is_directory() {
            return Ok(None);
        }
        if !history.ended_before(horizon.until) {
            history.fate = Fate::Moved {
                at: horizon.until,
                last,
            };
        }
        history.own_saves = 0;
        Ok(Some(history))
    }

    /// The versions of a history that may be inherited.
    pub fn versions_of(&self, history: &PathHistory) -> Result<Vec<(u64, Version)>> {
        let all = self.catalog.all::<Version>(&history.id)?.into_iter();
        let all = all.map(|((_, number), version)| (number, version));
        Ok(all.filter(|it| it.0 <= history.last_number).collect())
    }

    /// Makes a history of its own out of an inherited one, like that of a name which was renamed away.
    /// The caller gives it its place.
    pub(super) fn copy_inherited(
        &mut self,
        Inherited { history, horizon }: Inherited,
    ) -> Result<PathHistory> {
        let id = HistoryId(self.new_id());
        for (number, version) in self.versions_of(&history)? {
            self.catalog.put(&(id, number), &version);
        }
        let fate = match history.fate {
            Fate::Deleted { last, .. } => Fate::Moved {
                at: horizon.until,
                last,
            },
            fate => fate,
        };
        let copy = PathHistory {
            id,
            fate,
            ..history
        };
        if copy.departed_directory().is_some() {
            let since = horizon.until;
            self.catalog
                .put(&(id, history.id), &Inheritance { since, horizon });
            // A merge follows only directories that are older than it, so a copy passes on its own sources.
            if history.id.0 > horizon.last_id {
                for ((_, source), row) in self.catalog.all::<Inheritance>(&history.id)? {
                    self.catalog
                        .put(&(id, source), &Inheritance { since, ..row });
                }
            }
        }
        Ok(copy)
    }

    /// Gives the name a history of its own if it only inherits one.
    pub fn own_inherited(&mut self, key: &HistoryKey) -> Result<()> {
        if self.catalog.get::<PathHistory>(key)?.is_none()
            && let Some(inherited) = self.inherited(key, LogicalTime(0))?
        {
            let copy = self.copy_inherited(inherited)?;
            self.catalog.put(key, &copy);
        }
        Ok(())
    }

    /// The history that a newcomer to the path goes on with. The past of a directory that lives on
    /// elsewhere passes only to another of its owner's.
    pub(super) fn resident_history(
        &mut self,
        key: &HistoryKey,
        next: &Access,
    ) -> Result<Option<PathHistory>> {
        let is_foreign = |it: &PathHistory| {
            (it.departed_directory())
                .is_some_and(|last| last.uid != next.uid || !next.is_directory())
        };
        let Some(own) = self.catalog.get::<PathHistory>(key)? else {
            let inherited = self.inherited(key, LogicalTime(0))?;
            let inherited = inherited.filter(|it| !is_foreign(&it.history));
            return inherited.map(|it| self.copy_inherited(it)).transpose();
        };
        if is_foreign(&own) {
            self.disinherit(own.id)?;
            if own.last_number == 0 {
                self.discard_history(key, own)?;
            }
            return Ok(self.catalog.get(key)?);
        }
        Ok(Some(own))
    }

    /// Leaves a reference to a directory's history at the path that it is leaving.
    pub(super) fn leave_reference(
        &mut self,
        key: &HistoryKey,
        leaving: &PathHistory,
        last: &Access,
    ) {
        let (until, last_id) = (self.timeline.stamp(), self.counters.last_id);
        let fate = Fate::Moved {
            at: until,
            last: last.clone(),
        };
        let history = PathHistory {
            former: leaving.former.clone(),
            ..PathHistory::new(HistoryId(self.new_id()), fate)
        };
        let inheritance = Inheritance {
            since: until,
            horizon: Horizon { until, last_id },
        };
        self.catalog.put(&(history.id, leaving.id), &inheritance);
        self.catalog.put(key, &history);
    }

    pub fn disinherit(&mut self, heir: HistoryId) -> Result<()> {
        for (key, _) in self.catalog.all::<Inheritance>(&heir)? {
            self.catalog.remove::<Inheritance>(&key);
        }
        Ok(())
    }
}
