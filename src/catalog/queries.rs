//! Questions about paths and their changes that the indexes and totals answer.

use std::ops::Range;

use super::error::Result;
use super::postings::{Index, Posting};
use super::rows::*;
use super::tables::Tables;
use super::totals::{Recount, Shared, Stale, Total};

/// When a version may have been saved, and its key.
type Save = (LogicalTime, (HistoryId, u64));

impl Tables {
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

    /// The last saves, newest first.
    pub fn last_saves(&self, stamps: &mut Range<u64>, limit: usize) -> Result<Vec<Save>> {
        self.saves(stamps, true, limit)
    }

    pub fn first_saves(&self, stamps: &mut Range<u64>, limit: usize) -> Result<Vec<Save>> {
        self.saves(stamps, false, limit)
    }

    /// The first or the last stamp of a save in a range. It is quick, since a damaged index goes unnoticed.
    pub fn nearest_save(&self, mut stamps: Range<u64>, backwards: bool) -> Result<Option<u64>> {
        let page = self.page(Index::Saves, &mut stamps, backwards, 1)?;
        Ok(page.first().map(|it| it.numbers[0]))
    }

    fn saves(&self, stamps: &mut Range<u64>, backwards: bool, limit: usize) -> Result<Vec<Save>> {
        let page = self.whole_page(Index::Saves, stamps, backwards, limit)?;
        let save = |[time, history, number, _]: [u64; 4]| {
            (LogicalTime(time), (HistoryId(history), number))
        };
        Ok(Vec::from_iter(page.into_iter().map(|it| save(it.numbers))))
    }

    /// The last stamps at which paths may have been deleted, newest first.
    pub fn last_deletions(
        &self,
        stamps: &mut Range<u64>,
        limit: usize,
    ) -> Result<Vec<(LogicalTime, HistoryId)>> {
        let mut page = self.whole_page(Index::Deletions, stamps, true, limit)?;
        page.dedup_by_key(|it| [it.numbers[0], it.numbers[1]]);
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

    /// The next histories, the last first, that have ended or changed hands or may have an old version.
    pub fn last_pasts(&self, ids: &mut Range<u64>, limit: usize) -> Result<Vec<HistoryId>> {
        let mut page = self.whole_page(Index::Pasts, ids, true, limit)?;
        page.dedup_by_key(|it| it.numbers[0]);
        Ok(Vec::from_iter(
            page.iter().map(|it| HistoryId(it.numbers[0])),
        ))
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
