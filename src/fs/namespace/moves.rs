//! What a rename does to histories.
//!
//! No version is removed by it. A name whose saves all went along is only hidden, since many programs
//! save by renaming the file away and making it again.

use std::collections::HashMap;

use super::path_history::{newest_version, version_before};
use super::retention::Crossing;
use super::state::Namespace;
use super::timeline::SECOND;
use crate::catalog::{Arrival, Fate, HistoryId, HistoryKey, Ino, Inode, PathHistory, Version};
use crate::fs::error::{Error, Result};

/// A program that saves by renaming does so within this many seconds of writing.
const SAVING: u64 = 60;

impl Namespace {
    fn history_at(&self, key: &HistoryKey) -> Result<PathHistory> {
        self.catalog
            .get(key)?
            .ok_or_else(|| Error::dangling("the history of a path"))
    }

    /// `replaced` says whether something had the name `to`.
    pub(super) fn move_history(
        &mut self,
        (from, to): (&HistoryKey, &HistoryKey),
        (crossing, arrival): (Crossing, Arrival),
        ino: Ino,
        inode: &Inode,
        replaced: bool,
    ) -> Result<()> {
        if inode.access.is_directory() {
            let history = self.take_history(from, inode)?;
            return self.place_history(to, history, crossing, arrival);
        }
        if !inode.access.is_file() {
            return Ok(());
        }
        let mut source = self.history_at(from)?;
        let resident = (!replaced).then(|| self.catalog.get::<PathHistory>(to));
        let resident = resident.transpose()?.flatten();
        let target = self.attach_history(to, ino, &inode.access)?;
        let is_whole = !replaced && self.carry_versions((from, &source), to, target, ino, inode)?;
        self.add_version(to, ino, inode)?;
        resident.map_or(Ok(()), |it| self.keep_age_of_deleted(&it))?;
        let (at, last) = (self.timeline.stamp(), inode.access.clone());
        // A file that has stood for a while is no step of a save, and would last only as an old version of the next to come.
        let has_stood = replaced
            && inode.since.is_some()
            && newest_version(&self.catalog, &source)?
                .is_some_and(|it| !self.is_within(it.1.saved, SAVING));
        let has_one_save = source.own_saves + u64::from(inode.since.is_none()) <= 1;
        let has_gone_along = is_whole || (has_one_save && !has_stood);
        if has_gone_along && !crossing.shortens(&source, &inode.access) {
            (source.fate, source.own_saves) = (Fate::Moved { at, last }, 0);
        } else {
            source.fate = Fate::Deleted { at, last };
        }
        self.catalog.put(from, &source);
        if source.last_number == 0 {
            self.discard_history(from, source)
        } else {
            Ok(())
        }
    }

    /// A deleted file's last version ages from the deletion, also where older saves have been put after it.
    fn keep_age_of_deleted(&mut self, deleted: &PathHistory) -> Result<()> {
        if let Fate::Deleted { at, .. } = deleted.fate
            && let key = (deleted.id, deleted.last_number)
            && let [(_, last), (_, next)] = &self.catalog.from::<Version>(&key.0, &key, 2)?[..]
            && next.saved.0 + SECOND < at.0
        {
            self.note_displaced(deleted, Some(last.content));
        }
        Ok(())
    }

    /// Copies a file's past to its new name. Returns whether all of it is there now.
    fn carry_versions(
        &mut self,
        (from, source): (&HistoryKey, &PathHistory),
        to: &HistoryKey,
        mut target: PathHistory,
        ino: Ino,
        inode: &Inode,
    ) -> Result<bool> {
        let known = newest_version(&self.catalog, &target)?.map(|(_, version)| version);
        let (mut carried, mut is_whole) = (Vec::new(), true);
        let mut next = newest_version(&self.catalog, source)?;
        while let Some((number, version)) = next {
            let is_own = number + source.own_saves > source.last_number;
            // An earlier holder of the name, which was renamed away, took these with it.
            if !is_own && version.ino != ino && self.catalog.get::<Inode>(&version.ino)?.is_some() {
                break;
            }
            // What lies behind another owner's permissions stays behind them.
            if source
                .former
                .last()
                .is_some_and(|former| version.saved < former.until)
            {
                is_whole = false;
                break;
            }
            if known
                .as_ref()
                .is_some_and(|known| version.saved <= known.saved)
            {
                is_whole = !is_own || self.take_over_versions(source, number, &mut target)?;
                break;
            }
            if version.ino != ino && self.is_in_trash(from)? {
                is_whole = false;
                break;
            }
            next = version_before(&self.catalog, source.id, number)?;
            carried.push((number, version));
        }
        if let Some((_, newest)) = carried.first_mut().filter(|_| inode.since.is_some()) {
            // The file may just have been found equal to the target, and have taken its content.
            newest.content = inode.content();
            if carried.len() == 1 && known.is_some_and(|known| known.content == inode.content()) {
                target.own_saves = target.own_saves.max(1);
                carried.clear();
            }
        }
        // A new name keeps the numbers too, so that a note of "version 7" stays true.
        let first = carried.last().map_or(1, |(number, _)| *number);
        let is_new = target.last_number == 0 && !self.has_version_before(source.id, first)?;
        for (number, version) in carried.into_iter().rev() {
            let number = if is_new {
                number
            } else {
                target.last_number + 1
            };
            target.own_saves += number - target.last_number;
            target.last_number = number;
            self.catalog.put(&(target.id, number), &version);
        }
        self.catalog.put(to, &target);
        Ok(is_whole)
    }

    /// Whether `target` has the bytes of all the source's own versions up to `last`. They are then its own,
    /// since the source may be unlisted for their sake.
    fn take_over_versions(
        &self,
        source: &PathHistory,
        last: u64,
        target: &mut PathHistory,
    ) -> Result<bool> {
        let held = self.versions_of(target)?.into_iter();
        let held: HashMap<_, _> = held
            .map(|(number, version)| (version.content, number))
            .collect();
        let own = source.last_number - source.own_saves + 1..=last;
        let versions = self
            .versions_of(source)?
            .into_iter()
            .filter(|it| own.contains(&it.0));
        let numbers = Option::<Vec<_>>::from_iter(versions.map(|it| held.get(&it.1.content)));
        if let Some(&first) = numbers.iter().flatten().min() {
            target.own_saves = target.own_saves.max(target.last_number + 1 - first);
        }
        Ok(numbers.is_some())
    }

    fn has_version_before(&self, history: HistoryId, number: u64) -> Result<bool> {
        Ok(number > 1 && version_before(&self.catalog, history, number)?.is_some())
    }

    /// Each of the two is a path and what arrives there from the other.
    pub(super) fn exchange_histories(
        &mut self,
        arrivals: [(&HistoryKey, Ino, &Inode); 2],
        crossings: [Crossing; 2],
        arrival: Arrival,
    ) -> Result<()> {
        let mut directories = [None, None];
        for (side, (_, _, inode)) in arrivals.into_iter().enumerate() {
            let (origin, _, successor) = arrivals[1 - side];
            if inode.access.is_directory() {
                directories[side] = Some(self.take_history(origin, inode)?);
            } else if inode.access.is_file() {
                let fate = Fate::Deleted {
                    at: self.timeline.stamp(),
                    last: inode.access.clone(),
                };
                let history = PathHistory {
                    fate,
                    ..self.history_at(origin)?
                };
                if !successor.access.is_file() {
                    self.catalog.put(origin, &history);
                }
            }
        }
        let arrivals = arrivals.into_iter().zip(crossings);
        for (((key, ino, inode), crossing), directory) in arrivals.zip(directories) {
            if let Some(history) = directory {
                self.place_history(key, history, crossing, arrival)?;
            } else if inode.access.is_file() {
                self.attach_history(key, ino, &inode.access)?;
                self.add_version(key, ino, inode)?;
            }
        }
        Ok(())
    }

    fn take_history(&mut self, key: &HistoryKey, directory: &Inode) -> Result<PathHistory> {
        let history = self.history_at(key)?;
        match self.take_back(history.id)? {
            Some(earlier) => self.catalog.put(key, &earlier),
            None if self.keeps_deleted_in(key.0, &directory.access)? => {
                self.leave_reference(key, &history, &directory.access)
            }
            None => self.catalog.remove::<PathHistory>(key),
        }
        Ok(history)
    }
}
