//! The rows of a run that a replica has been sent and does not show yet, and the catalog as it will be with them.
//!
//! A staged row lies under its real key with one byte before it. Its value is 1 and the real value, or 0 for
//! a removal. One record shows them all, however many they are, in one transaction of the database.

use std::collections::BTreeMap;

use super::change_log::{LogHead, row_hash};
use super::changes::Blob;
use super::error::{Error, Result};
use super::key::Key;
use super::postings::{Index, holder};
use super::replica_rows::{REPLICATED, SHOW, STAGED};
use super::row::{Row, key_bytes, unstaged};
use super::rows::*;
use super::tables::{Tables, parse_both, past};
use super::transaction::Catalog;

const SLICE: usize = 256;

/// A key and its value.
pub type RawRow = (Vec<u8>, Vec<u8>);
/// A key, and its value unless it is removed.
pub type RawChange = (Vec<u8>, Option<Vec<u8>>);
/// A key of a table, and what its row is to become.
pub type StagedRow<R> = (<R as Row>::Key, Option<R>);

fn staged_key(key: &[u8]) -> Vec<u8> {
    [&[STAGED], key].concat()
}

fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// The row that these bytes are, if the key is just what would be written for it.
pub fn exactly<R: Row>(key: &[u8], value: Option<&[u8]>) -> Option<StagedRow<R>> {
    let parsed = super::row::key_of::<R>(key).filter(|it| key_bytes::<R>(it) == key)?;
    let Some(value) = value else {
        return Some((parsed, None));
    };
    Some((parsed, Some(postcard::from_bytes(value).ok()?)))
}

impl Catalog {
    /// Sees that the row will have this value once the staged rows are shown.
    pub fn stage(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let staged = staged_key(key);
        if self.raw(key)?.as_deref() != value {
            let value = value.map_or(vec![0], |it| [&[1], it].concat());
            self.set(staged.into(), Some(value.into()));
        } else if self.raw(&staged)?.is_some() {
            self.set(staged.into(), None);
        }
        Ok(())
    }

    pub fn unstage(&mut self, key: &[u8]) {
        self.set(staged_key(key).into(), None);
    }

    /// The staged rows become the real ones when this change reaches the database, which must have them all by now.
    pub fn show_staged(&mut self) {
        self.set(SHOW.into(), None);
    }
}

impl Tables {
    pub fn raw(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.overlay.get(key) {
            Some(found) => Ok(found.value.as_deref().map(<[u8]>::to_vec)),
            None => self.query(|database| database.get(key, <[u8]>::to_vec)),
        }
    }

    fn raw_range(&self, range: [&[u8]; 2], backwards: bool, limit: usize) -> Result<Vec<RawRow>> {
        self.range_of(range[0], range[1], backwards, limit, |key, value| {
            Ok((key.to_vec(), value.to_vec()))
        })
    }

    fn staged_range(
        &self,
        range: [&[u8]; 2],
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<RawChange>> {
        let [start, end] = range.map(staged_key);
        self.range_of(&start, &end, backwards, limit, |key, value| {
            let (key, value) = unstaged(key, value)
                .ok_or_else(|| Error::Corrupt("a staged row has no value".into()))?;
            Ok((key.to_vec(), value.map(<[u8]>::to_vec)))
        })
    }

    /// The next staged rows after a key. It is empty at the end.
    pub fn staged_after(&self, key: &[u8]) -> Result<Vec<RawChange>> {
        self.staged_range([&successor(key), &[0xff]], false, SLICE)
    }

    /// The same, among the rows of one table whose keys start with `prefix`.
    pub fn staged<R: Row>(
        &self,
        prefix: &impl Key,
        after: Option<&R::Key>,
    ) -> Result<Vec<StagedRow<R>>> {
        let prefix = key_bytes::<R>(prefix);
        let start = after.map_or_else(|| prefix.clone(), |key| past(key_bytes::<R>(key)));
        let rows = self.staged_range([&start, &past(prefix)], false, SLICE)?;
        let parse = |(key, value): RawChange| match value {
            Some(value) => parse_both::<R>(&key, &value).map(|(key, row)| (key, Some(row))),
            None => exactly(&key, None).ok_or_else(|| Error::Corrupt("a staged key".into())),
        };
        rows.into_iter().map(parse).collect()
    }

    pub fn each_staged<R: Row, E: From<Error>>(
        &self,
        mut visit: impl FnMut(R::Key, Option<R>) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let mut rows = self.staged::<R>(&(), None)?;
        while let Some(last) = rows.last().map(|it| it.0.clone()) {
            (rows.into_iter()).try_for_each(|(key, row)| visit(key, row))?;
            rows = self.staged::<R>(&(), Some(&last))?;
        }
        Ok(())
    }

    pub fn is_staged<R: Row>(&self, prefix: &impl Key) -> Result<bool> {
        let prefix = key_bytes::<R>(prefix);
        let found = self.staged_range([&prefix, &past(prefix.clone())], false, 1)?;
        Ok(!found.is_empty())
    }

    /// The rows that programs see.
    pub fn shown(&self) -> Side<'_> {
        Side {
            tables: self,
            has_staged: false,
        }
    }

    /// The rows as they will be.
    pub fn coming(&self) -> Side<'_> {
        Side {
            tables: self,
            has_staged: true,
        }
    }

    /// The record that the database is at, and its log of changes if it keeps one.
    pub fn log_head(&self) -> Result<(u64, Option<LogHead>)> {
        self.query(|it| Ok((it.mark.position.sequence, it.change_log().head()?)))
    }

    /// Has the database keep a log from here on. Only for a view of the database alone.
    pub fn restart_log(&self) -> Result<()> {
        let digest = self.shown().digest()?;
        self.query(|it| it.change_log().restart(it.mark.position.sequence, digest))
    }

    /// The next few keys that changed, from a place that begins as (sequence number, 0) and is moved on.
    pub fn next_changed(&self, place: &mut (u64, u64)) -> Result<Option<Vec<Blob>>> {
        let found = self.query(|database| database.change_log().next(*place))?;
        Ok(found.map(|(next, keys)| {
            *place = next;
            keys
        }))
    }
}

/// The replicated rows, with or without those that are staged.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    tables: &'a Tables,
    has_staged: bool,
}

impl Side<'_> {
    pub fn is_shown(&self) -> bool {
        !self.has_staged
    }

    fn range(&self, range: [&[u8]; 2], backwards: bool, limit: usize) -> Result<Vec<RawRow>> {
        if !self.has_staged {
            return self.tables.raw_range(range, backwards, limit);
        }
        let ([mut start, mut end], mut rows) = (range.map(<[u8]>::to_vec), Vec::new());
        let mut step = limit.clamp(2, SLICE);
        loop {
            let shown = self.tables.raw_range([&start, &end], backwards, step)?;
            let staged = self.tables.staged_range([&start, &end], backwards, step)?;
            // Beyond the end of a list that is full, the other says nothing certain.
            let ends = [
                shown.get(step - 1).map(|it| it.0.clone()),
                staged.get(step - 1).map(|it| it.0.clone()),
            ];
            let ends = ends.into_iter().flatten();
            let edge = if backwards { ends.max() } else { ends.min() };
            let shown = shown.into_iter().map(|(key, value)| (key, Some(value)));
            let mut merged = BTreeMap::from_iter(shown);
            merged.extend(staged);
            merged.retain(|key, _| {
                (edge.as_ref()).is_none_or(|edge| key == edge || (key > edge) == backwards)
            });
            let merged = merged.into_iter().filter_map(|it| Some((it.0, it.1?)));
            match backwards {
                true => rows.extend(merged.rev()),
                false => rows.extend(merged),
            }
            match edge.filter(|_| rows.len() < limit) {
                Some(edge) if backwards => end = edge,
                Some(edge) => start = successor(&edge),
                None => break,
            }
            step = SLICE;
        }
        rows.truncate(limit);
        Ok(rows)
    }

    /// Up to `limit` rows of any replicated table, with keys after `after` and up to `through`.
    pub fn rows(&self, after: &[u8], through: &[u8], limit: usize) -> Result<Vec<RawRow>> {
        let (start, end, mut rows) = (successor(after), successor(through), Vec::new());
        for tables in REPLICATED {
            let (first, last) = ([tables.start], [tables.end]);
            let range = [start.as_slice().max(&first), end.as_slice().min(&last)];
            if rows.len() < limit && range[0] < range[1] {
                rows.append(&mut self.range(range, false, limit - rows.len())?);
            }
        }
        Ok(rows)
    }

    /// The sum of the hashes of all replicated rows.
    pub fn digest(&self) -> Result<u64> {
        let (mut after, mut digest) = (Vec::new(), 0u64);
        loop {
            let mut rows = self.rows(&after, &[0xff], SLICE)?;
            digest = (rows.iter()).fold(digest, |sum, it| sum.wrapping_add(row_hash(&it.0, &it.1)));
            match rows.pop() {
                Some((last, _)) => after = last,
                None => return Ok(digest),
            }
        }
    }

    fn typed<R: Row>(
        &self,
        range: [&[u8]; 2],
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<(R::Key, R)>> {
        let rows = self.range(range, backwards, limit)?.into_iter();
        rows.map(|it| parse_both::<R>(&it.0, &it.1)).collect()
    }

    pub fn get<R: Row>(&self, key: &R::Key) -> Result<Option<R>> {
        let staged = staged_key(&key_bytes::<R>(key));
        let found = self.has_staged.then(|| self.tables.raw(&staged));
        match found.transpose()?.flatten() {
            None => self.tables.get(key),
            Some(value) => (unstaged(&staged, &value))
                .and_then(|(key, value)| Some(parse_both::<R>(key, value?).map(|it| it.1)))
                .transpose(),
        }
    }

    pub fn all<R: Row>(&self, prefix: &impl Key) -> Result<Vec<(R::Key, R)>> {
        let prefix = key_bytes::<R>(prefix);
        self.typed([&prefix, &past(prefix.clone())], false, usize::MAX)
    }

    pub fn any<R: Row>(&self, prefix: &impl Key) -> Result<bool> {
        let prefix = key_bytes::<R>(prefix);
        let found = self.range([&prefix, &past(prefix.clone())], false, 1)?;
        Ok(!found.is_empty())
    }

    /// The first row whose key starts with `prefix`, and is after `key`.
    pub fn next<R: Row>(&self, prefix: &impl Key, key: &R::Key) -> Result<Option<(R::Key, R)>> {
        let range = [past(key_bytes::<R>(key)), past(key_bytes::<R>(prefix))];
        Ok(self.typed([&range[0], &range[1]], false, 1)?.pop())
    }

    /// The last row whose key starts with `prefix`, and is at most `key`.
    pub fn floor<R: Row>(&self, prefix: &impl Key, key: &impl Key) -> Result<Option<(R::Key, R)>> {
        let range = [key_bytes::<R>(prefix), past(key_bytes::<R>(key))];
        Ok(self.typed([&range[0], &range[1]], true, 1)?.pop())
    }

    /// The path histories that have this id, of which a sound catalog has at most one.
    pub fn histories_by_id(&self, id: HistoryId) -> Result<Vec<(HistoryKey, PathHistory)>> {
        let mut postings = self.tables.all_postings(Index::Names, id.0)?;
        if self.has_staged {
            postings.append(&mut self.tables.all_postings(Index::StagedNames, id.0)?);
        }
        let mut found = BTreeMap::new();
        for posting in postings {
            let key = (HistoryId(posting.numbers[1]), posting.name);
            let history = self.get::<PathHistory>(&key)?;
            found.extend(history.filter(|it| it.id == id).map(|it| (key, it)));
        }
        Ok(Vec::from_iter(found))
    }

    /// The versions that have this content.
    pub fn versions_with(&self, content: ContentId) -> Result<Vec<((HistoryId, u64), Version)>> {
        let mut postings = self.tables.all_postings(Index::Holders, content.0)?;
        if self.has_staged {
            postings.append(&mut self.tables.all_postings(Index::StagedVersions, content.0)?);
        }
        let mut found = BTreeMap::new();
        for [_, kind, history, number] in postings.into_iter().map(|it| it.numbers) {
            let key = (HistoryId(history), number);
            if kind == holder::VERSION {
                let version = self.get::<Version>(&key)?;
                found.extend((version.filter(|it| it.content == content)).map(|it| (key, it)));
            }
        }
        Ok(Vec::from_iter(found))
    }
}
