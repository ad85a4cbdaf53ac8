//! Typed reading: the rows in the database, overlaid with those that have not reached it yet.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use super::changes::Blob;
use super::database::Database;
use super::error::{Error, Result};
use super::key::Key;
use super::mirror::Mirror;
use super::postings::Posting;
use super::row::{Row, key_bytes, key_of};
use crate::store::Patience;

/// Long scans take the database's lock for this many rows at a time.
const SLICE: usize = 512;

#[derive(Clone)]
pub(super) struct Overlaid {
    pub value: Option<Blob>,
    /// The number of the last batch that changes it.
    pub batch: u64,
}

pub struct Tables {
    pub(super) overlay: BTreeMap<Blob, Overlaid>,
    /// Those of the overlay's rows, and of any that they have replaced, each with its last batch.
    pub(super) postings: BTreeMap<Posting, u64>,
    pub(super) mirror: Arc<Mirror>,
    /// In a frozen view, the generation of the database that it is a view of.
    pub(super) frozen: Option<u64>,
    pub(super) patience: Patience,
}

/// The first string that sorts after everything which starts with `prefix`.
pub(super) fn past(mut prefix: Vec<u8>) -> Vec<u8> {
    while prefix.pop_if(|byte| *byte == 0xff).is_some() {}
    *prefix
        .last_mut()
        .expect("a table's number is less than 0xff") += 1;
    prefix
}

fn parse<R: Row>(value: &[u8]) -> Result<R> {
    postcard::from_bytes(value)
        .map_err(|error| Error::Corrupt(format!("a row of table {}: {error}", R::TABLE)))
}

pub(super) fn parse_both<R: Row>(key: &[u8], value: &[u8]) -> Result<(R::Key, R)> {
    let key =
        key_of::<R>(key).ok_or_else(|| Error::Corrupt(format!("a key of table {}", R::TABLE)))?;
    Ok((key, parse(value)?))
}

impl Tables {
    /// The rows of the database alone. The view is valid until the next [`Mirror::apply`].
    pub fn of_database(mirror: Arc<Mirror>) -> Tables {
        Tables {
            overlay: BTreeMap::new(),
            postings: BTreeMap::new(),
            frozen: Some(mirror.generation()),
            mirror,
            patience: Patience::Full,
        }
    }

    pub(super) fn query<T>(&self, query: impl Fn(&Database) -> Result<T>) -> Result<T> {
        match self.patience {
            Patience::Brief => self.mirror.query_briefly(query),
            Patience::Full => self.mirror.query(self.frozen, query),
        }
    }

    pub fn get<R: Row>(&self, key: &R::Key) -> Result<Option<R>> {
        let key = key_bytes::<R>(key);
        match self.overlay.get(key.as_slice()) {
            Some(found) => found.value.as_deref().map(parse).transpose(),
            None => self
                .query(|database| database.get(&key, parse))?
                .transpose(),
        }
    }

    fn range<R: Row>(
        &self,
        start: &[u8],
        end: &[u8],
        backwards: bool,
        limit: usize,
    ) -> Result<Vec<(R::Key, R)>> {
        self.range_of(start, end, backwards, limit, parse_both::<R>)
    }

    pub(super) fn range_of<T>(
        &self,
        start: &[u8],
        end: &[u8],
        backwards: bool,
        limit: usize,
        parse: impl Fn(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        if start >= end {
            return Ok(Vec::new());
        }
        let rows = self.query(|database| {
            let mut overlay = self
                .overlay
                .range::<[u8], _>((Bound::Included(start), Bound::Excluded(end)));
            let mut overlay = std::iter::from_fn(|| {
                if backwards {
                    overlay.next_back()
                } else {
                    overlay.next()
                }
            })
            .peekable();
            let mut rows = Vec::new();
            let mut add = |key: &[u8], value: Option<&[u8]>| {
                rows.extend(
                    value
                        .filter(|_| rows.len() < limit)
                        .map(|value| parse(key, value)),
                );
                rows.len() < limit
            };
            let mut more = true;
            database.scan((start, end), backwards, |key, value| {
                let mut replaced = false;
                let comes_first = |other: &[u8]| {
                    if backwards {
                        other >= key
                    } else {
                        other <= key
                    }
                };
                while more
                    && let Some((other, found)) = overlay.next_if(|(other, _)| comes_first(other))
                {
                    replaced = **other == *key;
                    more = add(other, found.value.as_deref());
                }
                more = more && (replaced || add(key, Some(value)));
                more
            })?;
            while more && let Some((key, found)) = overlay.next() {
                more = add(key, found.value.as_deref());
            }
            Ok(rows)
        })?;
        rows.into_iter().collect()
    }

    /// Up to `limit` rows whose keys start with `prefix`, from the first whose key is at least `from`.
    pub fn from<R: Row>(
        &self,
        prefix: &impl Key,
        from: &impl Key,
        limit: usize,
    ) -> Result<Vec<(R::Key, R)>> {
        self.range(
            &key_bytes::<R>(from),
            &past(key_bytes::<R>(prefix)),
            false,
            limit,
        )
    }

    /// The next slice of the rows whose keys start with `prefix`. It is empty at the end.
    pub fn slice<R: Row>(
        &self,
        prefix: &impl Key,
        after: Option<&R::Key>,
    ) -> Result<Vec<(R::Key, R)>> {
        let prefix = key_bytes::<R>(prefix);
        let start = after.map_or_else(|| prefix.clone(), |key| past(key_bytes::<R>(key)));
        self.range(&start, &past(prefix), false, SLICE)
    }

    pub fn each<R: Row, E: From<Error>>(
        &self,
        prefix: &impl Key,
        mut visit: impl FnMut(R::Key, R) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let mut after = None;
        loop {
            let rows = self.slice::<R>(prefix, after.as_ref())?;
            after = rows
                .last()
                .filter(|_| rows.len() == SLICE)
                .map(|(key, _)| key.clone());
            rows.into_iter()
                .try_for_each(|(key, row)| visit(key, row))?;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    pub fn all<R: Row>(&self, prefix: &impl Key) -> Result<Vec<(R::Key, R)>> {
        let prefix = key_bytes::<R>(prefix);
        self.range(&prefix, &past(prefix.clone()), false, usize::MAX)
    }

    pub fn any<R: Row>(&self, prefix: &impl Key) -> Result<bool> {
        Ok(!self.from::<R>(prefix, prefix, 1)?.is_empty())
    }

    /// The last row whose key starts with `prefix` and is at most `key`, or starts with `key`.
    pub fn floor<R: Row>(&self, prefix: &impl Key, key: &impl Key) -> Result<Option<(R::Key, R)>> {
        Ok(self
            .range(&key_bytes::<R>(prefix), &past(key_bytes::<R>(key)), true, 1)?
            .pop())
    }

    /// Up to `limit` rows whose keys are from `start` and before `end`, the last first.
    pub fn last_between<R: Row>(
        &self,
        start: &impl Key,
        end: &impl Key,
        limit: usize,
    ) -> Result<Vec<(R::Key, R)>> {
        self.range(&key_bytes::<R>(start), &key_bytes::<R>(end), true, limit)
    }

    pub fn last<R: Row>(&self, prefix: &impl Key) -> Result<Option<(R::Key, R)>> {
        self.floor(prefix, prefix)
    }
}
