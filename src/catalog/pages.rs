//! Reads an index, for the rows in the database and those in memory alike.
//!
//! The postings of rows in memory are only added, never taken back. So a posting says where to look, and
//! the row says whether it still holds.

use std::ops::Range;

use super::error::{Error, Result};
use super::key::Name;
use super::postings::{Index, Posting};
use super::row::{Row, key_bytes, parsed};
use super::tables::Tables;

impl Tables {
    /// About `limit` postings from one end of `range`, which is shortened to what is left of it.
    pub(super) fn page(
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
    pub(super) fn whole_page(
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

    pub(super) fn all_postings(&self, index: Index, first: u64) -> Result<Vec<Posting>> {
        self.whole_page(index, &mut (first..first + 1), false, usize::MAX)
    }

    /// Those whose first number is `first` and whose second is at most `second`, however many come after them.
    pub(super) fn postings_up_to(
        &self,
        index: Index,
        [first, second]: [u64; 2],
    ) -> Result<Vec<Posting>> {
        let mut found = self.query(|database| {
            let mut found = Vec::new();
            (database.indexes()).scan(index, first..first + 1, false, |it| {
                let is_wanted = it.numbers[1] <= second;
                found.extend(is_wanted.then_some(it));
                is_wanted
            })?;
            Ok(found)
        })?;
        let bound = |second| index.posting(&[first, second], Name::default());
        let recent = self.postings.range(bound(0)..bound(second + 1));
        found.extend(recent.map(|(it, _)| it.clone()));
        found.sort_unstable();
        found.dedup();
        Ok(found)
    }

    /// The row that a posting names, if it still `holds`. One that the database has lost is an error.
    pub(super) fn posted<R: Row>(
        &self,
        posting: &Posting,
        key: &R::Key,
        holds: impl Fn(&R) -> bool,
    ) -> Result<Option<R>> {
        let (found, key) = (self.get::<R>(key)?.filter(&holds), key_bytes::<R>(key));
        if found.is_some() || self.overlay.contains_key(key.as_slice()) {
            return Ok(found);
        }
        self.query(|database| {
            let row = database
                .get(&key, |value| parsed::<R>(&key, value))?
                .flatten();
            let (row, first, mut is_posted) =
                (row.map(|it| it.1).filter(&holds), posting.numbers[0], false);
            database
                .indexes()
                .scan(posting.index, first..first + 1, false, |it| {
                    is_posted = it == *posting;
                    !is_posted
                })?;
            match is_posted && row.is_none() {
                true => Err(Error::Corrupt(
                    "a row that an index names is missing".into(),
                )),
                false => Ok(row),
            }
        })
    }
}
