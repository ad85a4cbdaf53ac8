//! Makes one list of versions out of two, with no save twice and no equal neighbours.

use std::collections::HashSet;

use super::state::Namespace;
use crate::catalog::{
    Body, ContentId, Displaced, Fate, HistoryId, Holder, Ino, LogicalTime, PastInode, PathHistory,
    PendingComparison, Version,
};
use crate::fs::error::Result;

/// What tells one save from another, under whatever path it is listed.
fn identity(version: &Version) -> (ContentId, Option<LogicalTime>) {
    (
        version.content,
        (version.size == 0).then_some(version.saved),
    )
}

impl Namespace {
    /// Puts the earlier history's versions under `id`, with their numbers, and the later one's after them.
    pub(super) fn join_versions(
        &mut self,
        earlier: &PathHistory,
        later: &mut PathHistory,
        id: HistoryId,
        arrived: LogicalTime,
    ) -> Result<()> {
        if earlier.last_number == 0 && id == later.id {
            return Ok(());
        }
        let (mut joined, arriving) = (self.versions_of(earlier)?, self.versions_of(later)?);
        for (history, versions) in [(earlier.id, &joined), (later.id, &arriving)] {
            versions
                .iter()
                .for_each(|(number, _)| self.catalog.remove::<Version>(&(history, *number)));
        }
        if earlier.last_number == 0 {
            joined = arriving;
        } else {
            let known = HashSet::<_>::from_iter(joined.iter().map(|it| identity(&it.1)));
            // This one was the file when it arrived, and so stood at the path from then.
            let standing = arriving.iter().rposition(|it| it.1.saved <= arrived);
            let standing = standing.filter(|_| !later.ended_before(arrived));
            let (mut last, mut previous) = (earlier.last_number, 0);
            // A save that only this path lists must not come to count as another's.
            let mut has_own_early = earlier.own_saves > 0;
            for (at, (number, mut version)) in arriving.into_iter().enumerate() {
                // One number that is left out still tells that versions were pruned there.
                let step = (number - std::mem::replace(&mut previous, number)).min(2);
                let is_own = number + later.own_saves > later.last_number;
                let has_stood_here = Some(at) == standing || version.saved > arrived;
                if !has_stood_here && known.contains(&identity(&version)) {
                    has_own_early |= is_own;
                    continue;
                }
                let before = joined.last_mut().filter(|(number, it)| {
                    *number == last
                        && (it.size, it.access.uid) == (version.size, version.access.uid)
                });
                match before {
                    Some((_, before)) if before.content == version.content => {
                        (before.ino, before.access) = (version.ino, version.access);
                        has_own_early |= is_own;
                        continue;
                    }
                    Some((_, before)) if last == earlier.last_number => {
                        self.catalog
                            .put(&(before.content, version.content), &PendingComparison);
                    }
                    _ => {}
                }
                if !has_stood_here && last == earlier.last_number {
                    self.note_displaced(earlier, joined.last().map(|it| it.1.content));
                }
                if has_stood_here {
                    version.saved = version.saved.max(arrived);
                }
                last += step;
                joined.push((last, version));
            }
            later.last_number = last + u64::from(later.last_number > previous);
            later.own_saves = match has_own_early {
                false => later.own_saves.min(later.last_number - earlier.last_number),
                true => later.last_number,
            };
        }
        joined
            .iter()
            .for_each(|(number, version)| self.catalog.put(&(id, *number), version));
        Ok(())
    }

    pub(super) fn note_displaced(&mut self, history: &PathHistory, last: Option<ContentId>) {
        if let (Fate::Deleted { at, .. } | Fate::Moved { at, .. }, Some(content @ ContentId(1..))) =
            (&history.fate, last)
        {
            self.catalog.put(&content, &Displaced(*at));
        }
    }

    /// The earlier and the later of two contents that wait to be compared.
    pub fn next_comparison(&self) -> Result<Option<[ContentId; 2]>> {
        let first = self.catalog.from::<PendingComparison>(&(), &(), 1)?.pop();
        Ok(first.map(|((earlier, later), _)| [earlier, later]))
    }

    /// If the two hold the same bytes, whatever has the later gets the earlier, and neighbours become one.
    pub fn end_comparison(
        &mut self,
        [earlier, later]: [ContentId; 2],
        are_equal: bool,
    ) -> Result<()> {
        self.catalog.remove::<PendingComparison>(&(earlier, later));
        let holders = if are_equal {
            self.catalog.holders_of(earlier)?
        } else {
            Vec::new()
        };
        let Some(equal) = holders.into_iter().find_map(|holder| match holder {
            Holder::Version(_, version) => Some(version),
            _ => None,
        }) else {
            return Ok(());
        };
        let (mut files, mut versions) = (HashSet::new(), Vec::new());
        for holder in self.catalog.holders_of(later)? {
            match holder {
                Holder::Version(key, version) => versions.push((key, version)),
                Holder::File(ino) if self.inode(ino)?.since.is_none() => return Ok(()),
                Holder::File(ino) => _ = files.insert(ino),
                Holder::PastFile((ino, _), _) => _ = files.insert(ino),
                Holder::Edit(_) => {}
            }
        }
        // Whatever waits to be compared with the later is compared with the earlier instead.
        // Its own rows go, or two that name each other would be handed on for ever.
        let mut waiting = Vec::new();
        for (pair, _) in self.catalog.all::<PendingComparison>(&later)? {
            self.catalog.remove::<PendingComparison>(&pair);
            waiting.push((earlier, pair.1));
        }
        for ((history, number), _) in &versions {
            if let Some(before) = self.catalog.get::<Version>(&(*history, number - 1))?
                && self
                    .catalog
                    .get::<PendingComparison>(&(before.content, later))?
                    .is_some()
            {
                waiting.push((before.content, earlier));
            }
        }
        waiting
            .iter()
            .filter(|it| it.0 != it.1)
            .for_each(|pair| self.catalog.put(pair, &PendingComparison));
        // Removing a version renumbers those after it.
        for (key @ (history, number), version) in versions.into_iter().rev() {
            let (content, allocated) = (equal.content, equal.allocated);
            self.catalog.put(
                &key,
                &Version {
                    content,
                    allocated,
                    ..version
                },
            );
            self.merge_if_equal(history, number + 1)?;
            self.merge_if_equal(history, number)?;
        }
        let mut files = Vec::from_iter(files);
        files.sort_unstable();
        files
            .into_iter()
            .try_for_each(|ino| self.share_content(ino, later, &equal))
    }

    /// Makes one of a version and the one before it, if they have the same content and owner.
    fn merge_if_equal(&mut self, id: HistoryId, number: u64) -> Result<()> {
        let pair = self
            .catalog
            .get::<Version>(&(id, number - 1))?
            .zip(self.catalog.get::<Version>(&(id, number))?);
        let pair = pair.filter(|(one, other)| {
            (one.content, one.access.uid) == (other.content, other.access.uid)
        });
        let Some(((before, version), (key, mut history))) =
            pair.zip(self.catalog.history_by_id(id)?)
        else {
            return Ok(());
        };
        let (ino, access) = (version.ino, version.access);
        self.catalog.put(
            &(id, number - 1),
            &Version {
                ino,
                access,
                ..before
            },
        );
        self.catalog.remove::<Version>(&(id, number));
        for (key @ (_, number), version) in
            self.catalog
                .from::<Version>(&id, &(id, number), usize::MAX)?
        {
            self.catalog.remove::<Version>(&key);
            self.catalog.put(&(id, number - 1), &version);
        }
        // If either was the path's own, the one that stays is.
        history.own_saves -= u64::from(number - 1 + history.own_saves > history.last_number);
        history.last_number -= 1;
        self.catalog.put(&key, &history);
        Ok(())
    }

    /// Gives a file, now and in its past, the content of a version that has the same bytes as its own.
    pub(super) fn share_content(
        &mut self,
        ino: Ino,
        own: ContentId,
        equal: &Version,
    ) -> Result<()> {
        let body = Body::File {
            content: equal.content,
            size: equal.size,
            allocated: equal.allocated,
        };
        if self.find_inode(ino)?.is_some_and(|it| it.content() == own) {
            self.update_inode(ino, |inode| {
                inode.body = body.clone();
                Ok(())
            })?;
        }
        for (key, mut past) in self.catalog.all::<PastInode>(&ino)? {
            if past.inode.content() == own {
                past.inode.body = body.clone();
                self.catalog.put(&key, &past);
            }
        }
        self.counters.has_garbage = true;
        Ok(())
    }
}
