//! Questions that the indexes answer, for the rows in the database and those in memory alike.
//!
//! The postings of rows in memory are only added, never taken back. So a posting says where to look, and
//! the row says whether it still holds.

use std::collections::BTreeSet;
use std::ops::Range;

use super::error::Result;
use super::key::Name;
use super::postings::{Index, Posting, SPAN_CLASSES, holder, longest_span, place, slots_of, spans};
use super::rows::*;
use super::tables::Tables;
use super::totals::{Recount, Shared, Stale, Total};
use crate::content::Ranges;

/// A row that refers to a content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Holder {
    Version((HistoryId, u64), Version),
    /// The file holds these bytes now.
    File(Ino),
    /// A content that is, or lately was, an edit of it.
    Edit(ContentId),
}

impl Tables {
    /// About `limit` postings from one end of `range`, which is shortened to what is left of it.
    fn page(
        &self,
        index: Index,
        range: &mut Range<u64>,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<Posting>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        // A page ends only where the first number changes.
        let take = |found: &mut Vec<Posting>, next: Posting| {
            let is_tied = found
                .last()
                .is_some_and(|last| last.numbers[0] == next.numbers[0]);
            let is_wanted = found.len() < limit || is_tied;
            found.extend(is_wanted.then_some(next));
            is_wanted
        };
        let mut found = self.query(|database| {
            let mut found = Vec::new();
            (database.indexes())
                .scan(index, range.clone(), backwards, |it| take(&mut found, it))?;
            Ok(found)
        })?;
        let bound = |first| index.posting(&[first], Name::default());
        let recent = self.postings.range(bound(range.start)..bound(range.end));
        let (mut recent, mut more) = (recent.map(|(it, _)| it.clone()), Vec::new());
        match backwards {
            true => recent.rev().all(|it| take(&mut more, it)),
            false => recent.all(|it| take(&mut more, it)),
        };
        found.append(&mut more);
        found.sort_unstable();
        found.dedup();
        if backwards {
            found.reverse();
        }
        let mut page = Vec::new();
        found.into_iter().all(|it| take(&mut page, it));
        match page.last().filter(|_| page.len() >= limit) {
            Some(last) if backwards => range.end = last.numbers[0],
            Some(last) => range.start = last.numbers[0] + 1,
            None if backwards => range.end = range.start,
            None => range.start = range.end,
        }
        Ok(page)
    }

    /// As `page`, and none is missing.
    fn whole_page(
        &self,
        index: Index,
        range: &mut Range<u64>,
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<Posting>> {
        loop {
            let (mut rest, generation) = (range.clone(), self.query(|it| Ok(it.generation))?);
            let page = self.page(index, &mut rest, backwards, limit)?;
            let covered = match backwards {
                true => rest.end..range.end,
                false => range.start..rest.start,
            };
            let verified = self.query(|database| {
                database.indexes().verify(index, covered.clone())?;
                Ok(database.generation)
            })?;
            // A database that failed the check has been rebuilt.
            if verified == generation {
                *range = rest;
                return Ok(page);
            }
        }
    }

    fn all_postings(&self, index: Index, first: u64) -> Result<Vec<Posting>> {
        self.whole_page(index, &mut (first..first + 1), false, usize::MAX)
    }

    /// The path history with this id, wherever renames have taken it.
    pub fn history_by_id(&self, id: HistoryId) -> Result<Option<(HistoryKey, PathHistory)>> {
        let follow = |postings: Vec<Posting>| {
            for posting in postings {
                let key = (HistoryId(posting.numbers[1]), posting.name);
                if let Some(history) = self.get::<PathHistory>(&key)?.filter(|it| it.id == id) {
                    return Ok(Some((key, history)));
                }
            }
            Ok(None)
        };
        match follow(self.page(Index::Names, &mut (id.0..id.0 + 1), false, usize::MAX)?) {
            Ok(None) => follow(self.all_postings(Index::Names, id.0)?),
            found => found,
        }
    }

    /// The next keys, by their ids, under which path histories may lie.
    pub fn next_names(&self, ids: &mut Range<u64>, limit: usize) -> Result<Vec<HistoryKey>> {
        let page = self.whole_page(Index::Names, ids, false, limit)?;
        Ok(Vec::from_iter(
            page.into_iter()
                .map(|it| (HistoryId(it.numbers[1]), it.name)),
        ))
    }

    /// The next paths, by their inodes, at which symbolic links or devices may lie.
    pub fn next_special_files(&self, inodes: &mut Range<u64>, limit: usize) -> Result<Vec<Path>> {
        let page = self.whole_page(Index::SpecialFiles, inodes, false, limit)?;
        Ok(Vec::from_iter(
            page.into_iter().map(|it| (Ino(it.numbers[1]), it.name)),
        ))
    }

    /// The last stamps at which versions may have been saved, newest first, each with that version's key.
    pub fn last_saves(
        &self,
        stamps: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<(LogicalTime, (HistoryId, u64))>> {
        let page = self.whole_page(Index::Saves, stamps, true, limit)?;
        let save = |[time, history, number, _]: [u64; 4]| {
            (LogicalTime(time), (HistoryId(history), number))
        };
        Ok(Vec::from_iter(page.into_iter().map(|it| save(it.numbers))))
    }

    /// The same for deletions.
    pub fn last_deletions(
        &self,
        stamps: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<(LogicalTime, HistoryId)>> {
        let page = self.whole_page(Index::Deletions, stamps, true, limit)?;
        Ok(Vec::from_iter(page.into_iter().map(|it| {
            (LogicalTime(it.numbers[0]), HistoryId(it.numbers[1]))
        })))
    }

    /// The renames into, out of and within a directory, oldest first.
    pub fn renames_in(&self, directory: HistoryId) -> Result<Vec<(LogicalTime, Rename)>> {
        let mut found = Vec::new();
        for posting in self.all_postings(Index::Renames, directory.0)? {
            let time = LogicalTime(posting.numbers[1]);
            let rename = self.get::<Rename>(&time)?;
            let rename = rename.filter(|it| it.from.0 == directory || it.to.0 == directory);
            found.extend(rename.map(|it| (time, it)));
        }
        Ok(found)
    }

    /// The directories that have an [`Inheritance`] from this one.
    pub fn heirs_of(&self, source: HistoryId) -> Result<Vec<HistoryId>> {
        let mut found = Vec::new();
        for posting in self.all_postings(Index::Heirs, source.0)? {
            let heir = HistoryId(posting.numbers[1]);
            found.extend(self.get::<Inheritance>(&(heir, source))?.map(|_| heir));
        }
        Ok(found)
    }

    pub fn holders_of(&self, content: ContentId) -> Result<Vec<Holder>> {
        let mut found = Vec::new();
        for posting in self.all_postings(Index::Holders, content.0)? {
            let [_, kind, id, number] = posting.numbers;
            found.extend(match kind {
                holder::VERSION => (self.get::<Version>(&(HistoryId(id), number))?)
                    .filter(|it| it.content == content)
                    .map(|it| Holder::Version((HistoryId(id), number), it)),
                holder::FILE => (self.get::<Inode>(&Ino(id))?)
                    .filter(
                        |it| matches!(it.body, Body::File { content: held, .. } if held == content),
                    )
                    .map(|_| Holder::File(Ino(id))),
                _ => Some(Holder::Edit(ContentId(id))),
            });
        }
        Ok(found)
    }

    /// The contents that may name one of these slots themselves, and not by way of their base.
    pub fn contents_near(&self, slots: &Ranges) -> Result<BTreeSet<ContentId>> {
        let (mut found, spans) = (BTreeSet::new(), spans(slots));
        for class in 0..SPAN_CLASSES {
            let reach = |span: &Range<u64>| {
                place(class, span.start.saturating_sub(longest_span(class) - 1))
                    ..place(class, span.end)
            };
            for mut places in spans.iter().map(reach).collect::<Ranges>().iter() {
                while !places.is_empty() {
                    let page = self.page(Index::Spans, &mut places, false, 1024)?;
                    let touching = page
                        .iter()
                        .filter(|it| slots.within(slots_of(it)).next().is_some());
                    found.extend(touching.map(|it| ContentId(it.numbers[2])));
                }
            }
        }
        Ok(found)
    }
}

/// The totals, which know only the rows that are in the database.
impl Tables {
    pub fn backlog(&self, limit: u32) -> Result<Vec<Stale>> {
        self.query(|database| database.totals().backlog(limit))
    }

    /// Only for a view of the database alone.
    pub fn record_totals(&self, recount: &Recount) -> Result<()> {
        assert!(
            self.frozen.is_some() && self.overlay.is_empty(),
            "totals are of rows that the journal has"
        );
        self.query(|database| database.record_totals(recount))
    }

    pub fn total(&self, parent: HistoryId, history: HistoryId) -> Result<Total> {
        self.query(|database| database.totals().total(parent, history))
    }

    pub fn next_shared(&self, after: u64, limit: u32) -> Result<Vec<(u64, Vec<Shared>)>> {
        self.query(|database| database.totals().shared(after, limit))
    }
}
