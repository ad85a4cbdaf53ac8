//! Merges the history of a directory with that of the path at which it has arrived.
//!
//! The rename joins only the two tops. What the path had below it is parked under the arrival, and a
//! [`PendingMerge`] notes the rest of the work, which is done a name at a time. No step loses a version.

use super::inheritance::Inherited;
use super::retention::Crossing;
use super::state::{Merging, Namespace};
use crate::catalog::{
    Arrival, Fate, HistoryId, HistoryKey, Inheritance, Name, PathHistory, PendingMerge, Version,
};
use crate::fs::error::{Error, Result};
use crate::fs::signals::Worker;

impl Name {
    /// Whether a tree is parked under it. No file can have such a name.
    pub fn is_parking(&self) -> bool {
        self.0.starts_with(b"/")
    }
}

impl Namespace {
    /// Puts a directory's history at a path, and works in whatever history that path had.
    pub(super) fn place_history(
        &mut self,
        key: &HistoryKey,
        history: PathHistory,
        crossing: Crossing,
        arrival: Arrival,
    ) -> Result<()> {
        let access = self.history_access(&history)?.unwrap_or_default();
        let mut earlier = self.resident_history(key, &access)?;
        if earlier.is_some()
            && self.is_in_trash(key)?
            && let Some(earlier) = earlier.take_if(|it| it.last_number == 0)
        {
            self.set_aside(&earlier, history.id, arrival);
        }
        match earlier {
            Some(earlier) => self.join(key, earlier, history, crossing, arrival),
            None => {
                self.catalog.put(key, &history);
                let crossing = crossing.enter(self, history.id, None)?;
                crossing.settle(self, history.id)
            }
        }
    }

    /// Whether nothing but its versions hangs on its id.
    fn is_leaf(&self, history: &PathHistory) -> Result<bool> {
        Ok(!self
            .history_access(history)?
            .is_some_and(|it| it.is_directory())
            && !self.catalog.any::<PathHistory>(&history.id)?
            && !self.has_policy(history.id)?)
    }

    /// Gives the key one history for the two. That of a file gets a new id, which no heir looks at.
    pub(super) fn join(
        &mut self,
        key: &HistoryKey,
        mut earlier: PathHistory,
        mut later: PathHistory,
        crossing: Crossing,
        arrival: Arrival,
    ) -> Result<()> {
        let mut id = later.id;
        if self.is_leaf(&earlier)? && self.is_leaf(&later)? {
            id = HistoryId(self.new_id());
        } else {
            let crossing = crossing.enter(self, id, Some(earlier.id))?;
            self.join_policies(key.0, earlier.id, id)?;
            crossing.settle(self, id)?;
            self.hand_over(&earlier, id, arrival)?;
        }
        self.join_versions(&earlier, &mut later, id, arrival.at)?;
        if let (Some(last), Some(next)) =
            (self.history_access(&earlier)?, self.history_access(&later)?)
        {
            earlier.note_successor(&last, &next, arrival.at);
        }
        earlier.former.retain(|it| !later.former.contains(it));
        later.former.append(&mut earlier.former);
        later.former.sort_by_key(|former| former.until);
        later.bound_former();
        // A path that is gone is kept from the last time that either had it.
        later.fate = match (earlier.fate, later.fate) {
            (fate, Fate::Expired) => fate,
            (Fate::Deleted { at: one, last }, Fate::Moved { at: other, .. })
            | (
                Fate::Deleted { at: one, .. } | Fate::Moved { at: one, .. },
                Fate::Deleted { at: other, last },
            ) => Fate::Deleted {
                at: one.max(other),
                last,
            },
            (_, fate) => fate,
        };
        self.catalog.put(key, &PathHistory { id, ..later });
        Ok(())
    }

    /// Gives a directory the sources, the renames and the names of the history that its path had.
    fn hand_over(&mut self, earlier: &PathHistory, to: HistoryId, arrival: Arrival) -> Result<()> {
        let mut has_work = false;
        for (key @ (_, source), row) in self.catalog.all::<Inheritance>(&earlier.id)? {
            self.catalog.remove::<Inheritance>(&key);
            self.pass_on_source(earlier.id, source, row)?;
            let known = self.catalog.get::<Inheritance>(&(to, source))?;
            if source != to && known.is_none_or(|it| it.since < arrival.at) {
                known.map_or(Ok(()), |known| self.pass_on_source(to, source, known))?;
                self.catalog.put(
                    &(to, source),
                    &Inheritance {
                        since: arrival.at,
                        ..row
                    },
                );
                has_work |= source.0 <= arrival.last_id;
            }
        }
        self.move_renames(earlier.id, to)?;
        self.remove_if_present::<PendingMerge>(&earlier.id)?;
        if self.catalog.any::<PathHistory>(&earlier.id)? {
            let fate = match earlier.fate.clone() {
                Fate::Deleted { at, last } => Fate::Moved { at, last },
                fate => fate,
            };
            let parked = PathHistory {
                former: earlier.former.clone(),
                ..PathHistory::new(earlier.id, fate)
            };
            self.catalog
                .put(&(to, Name(format!("/{}", earlier.id.0).into())), &parked);
            has_work = true;
        }
        if has_work {
            let unfinished = self.catalog.get::<PendingMerge>(&to)?.map(|it| it.arrival);
            let pending = PendingMerge {
                arrival: Arrival {
                    at: unfinished.map_or(arrival.at, |it| it.at),
                    mover: unfinished
                        .filter(|_| arrival.mover == 0)
                        .map_or(arrival.mover, |it| it.mover),
                    ..arrival
                },
                last_id: self.counters.last_id,
                next: Some(Name::default()),
            };
            self.catalog.put(&to, &pending);
            if let Merging::Nothing = self.merging {
                self.merging = Merging::Awaited;
            }
            self.signals.wake(Worker::Merge);
        }
        Ok(())
    }

    /// Does a little of a merge. Returns whether there was any.
    pub fn step_merge(&mut self) -> Result<bool> {
        let Some((directory, mut pending)) = self.catalog.from::<PendingMerge>(&(), &(), 1)?.pop()
        else {
            return Ok(false);
        };
        let Some(next) = pending.next.clone() else {
            match self.parked_in(directory)?.pop() {
                Some((key, parked)) => self.take_parked(key, parked, pending.arrival)?,
                None => self.catalog.remove::<PendingMerge>(&directory),
            }
            return Ok(true);
        };
        let found = self
            .catalog
            .from::<PathHistory>(&directory, &(directory, next), 1)?
            .pop();
        let has_sources = self.catalog.any::<Inheritance>(&directory)?;
        let found = found.filter(|_| has_sources);
        if let Some((key, own)) = &found
            && let Some(inherited) = self.unmerged(key, own, &pending)?
        {
            let bequests = self.bequests(&[key.0], &key.1)?;
            let earlier = self.copy_inherited(inherited)?;
            self.join(
                key,
                earlier,
                own.clone(),
                Crossing::default(),
                pending.arrival,
            )?;
            self.bequeath(&key.1, bequests)?;
        }
        pending.next = found.map(|((_, name), _)| name.successor());
        self.catalog.put(&directory, &pending);
        Ok(true)
    }

    fn parked_in(&self, directory: HistoryId) -> Result<Vec<(HistoryKey, PathHistory)>> {
        let [start, end] = [b"/0", b"/:"].map(|it| (directory, Name(it.into())));
        Ok(self.catalog.last_between(&start, &end, usize::MAX)?)
    }

    /// Moves one name out of a parked tree, or removes the tree once it is empty.
    fn take_parked(
        &mut self,
        parking: HistoryKey,
        parked: PathHistory,
        arrival: Arrival,
    ) -> Result<()> {
        let Some((from, earlier)) = self
            .catalog
            .from::<PathHistory>(&parked.id, &parked.id, 1)?
            .pop()
        else {
            self.catalog.remove::<PathHistory>(&parking);
            return self.remove_if_present::<Inheritance>(&(parking.0, parked.id));
        };
        let to = (parking.0, from.1.clone());
        let later = self.catalog.get::<PathHistory>(&to)?;
        let changing = Vec::from_iter(
            [from.0, to.0]
                .into_iter()
                .filter(|it| it.0 <= arrival.last_id),
        );
        let bequests = self.bequests(&changing, &to.1)?;
        // With a new id, the arrival's heirs do not take it for a name that they had.
        let blank = self
            .is_leaf(&earlier)?
            .then(|| PathHistory::new(HistoryId(self.new_id()), Fate::Expired));
        self.catalog.remove::<PathHistory>(&from);
        match later.or(blank) {
            Some(later) => {
                let crossing = Crossing::within(self, arrival.mover, parking.0)?;
                self.join(&to, earlier, later, crossing, arrival)?
            }
            None => self.catalog.put(&to, &earlier),
        }
        self.bequeath(&to.1, bequests)
    }

    /// What the path had under this name, if the directory's own history of it lacks that.
    pub(super) fn unmerged(
        &self,
        key: &HistoryKey,
        own: &PathHistory,
        pending: &PendingMerge,
    ) -> Result<Option<Inherited>> {
        let is_copy = matches!(own.fate, Fate::Moved { .. }) && own.id.0 > pending.arrival.last_id;
        if is_copy
            || own.id.0 > pending.last_id
            || pending.next.as_ref().is_none_or(|next| key.1 < *next)
        {
            return Ok(None);
        }
        // What the path had of its own includes what it inherited.
        for (_, parked) in self.parked_in(key.0)? {
            if self
                .catalog
                .get::<PathHistory>(&(parked.id, key.1.clone()))?
                .is_some()
            {
                return Ok(None);
            }
        }
        let Some(inherited) = self.inherited(key, pending.arrival.at)? else {
            return Ok(None);
        };
        let kind = |it| {
            Ok::<_, Error>(
                self.history_access(it)?
                    .map(|it| (it.uid, it.is_directory())),
            )
        };
        let (theirs, ours) = (kind(&inherited.history)?, kind(own)?);
        // Each tree of a rotation begins with the past of the one before it.
        let listed = |it| {
            let versions = self.versions_of(it)?.into_iter();
            Ok::<_, Error>(Vec::from_iter(
                versions.map(|(number, Version { content, .. })| (number, content)),
            ))
        };
        let has_it = ours.is_some_and(|(_, is_directory)| !is_directory)
            && listed(own)?.starts_with(&listed(&inherited.history)?);
        Ok((theirs == ours && !has_it).then_some(inherited))
    }

    pub fn is_merge_awaited(&self) -> bool {
        matches!(self.merging, Merging::Awaited)
    }

    pub fn stop_waiting_for_merge(&mut self) {
        if let Merging::Awaited = self.merging {
            self.merging = Merging::Behind;
        }
    }

    pub fn note_merged(&mut self) {
        self.merging = Merging::Nothing;
    }
}
