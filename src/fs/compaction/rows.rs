//! Going through whole tables without keeping the lock, or the rows.

use std::collections::HashMap;

use super::pass::Pass;
use crate::catalog::{Row, Tables};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::Namespace;
use crate::fs::write::Files;

/// A set of ids, at about a bit each. Every id given out after it was begun is in it.
pub struct Ids {
    words: HashMap<u64, [u64; 8]>,
    last: u64,
    /// Whether the words have the ids that are not in it.
    is_inverted: bool,
}

impl Ids {
    pub fn up_to(last: u64) -> Ids {
        Ids {
            words: HashMap::new(),
            last,
            is_inverted: false,
        }
    }

    pub fn all_but(ids: impl Iterator<Item = u64>) -> Ids {
        let mut set = Ids::up_to(u64::MAX);
        ids.for_each(|id| set.insert(id));
        Ids {
            is_inverted: true,
            ..set
        }
    }

    pub fn insert(&mut self, id: u64) {
        self.words.entry(id / 512).or_default()[(id / 64 % 8) as usize] |= 1 << (id % 64);
    }

    /// Zero, which names nothing, is always in it.
    pub fn contains(&self, id: u64) -> bool {
        id == 0
            || id > self.last
            || self
                .words
                .get(&(id / 512))
                .is_some_and(|words| words[(id / 64 % 8) as usize] >> (id % 64) & 1 == 1)
                != self.is_inverted
    }
}

impl Pass<'_> {
    /// Visits every row under the lock. Each slice of rows is one change.
    pub fn update_rows<R: Row>(
        &mut self,
        mut visit: impl FnMut(&mut Namespace, R::Key, R) -> Result<()>,
    ) -> Result<()> {
        let mut after = None;
        loop {
            after = self.committer.change(|ns| {
                let rows = ns.catalog().slice::<R>(&(), after.as_ref())?;
                let last = rows.last().map(|(key, _)| key.clone());
                rows.into_iter()
                    .try_for_each(|(key, row)| visit(ns, key, row))?;
                Ok(last)
            })?;
            if after.is_none() {
                return Ok(());
            }
            self.pause()?;
        }
    }

    /// Makes one change for each item.
    pub fn update_each<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut visit: impl FnMut(&mut Namespace, T) -> Result<()>,
    ) -> Result<()> {
        items.into_iter().try_for_each(|item| {
            self.committer.change(|ns| visit(ns, item))?;
            self.pause()
        })
    }

    /// Lets `read` see the tables of one moment. Its answer is given only if no row of the database was
    /// missing or altered, so it may rest on the absence of rows.
    pub fn at_one_moment<N, T>(
        &mut self,
        note: impl FnOnce(&mut Files) -> N,
        read: impl FnOnce(&mut Self, &Tables, N) -> Result<T>,
    ) -> Result<T> {
        let committer = self.committer;
        committer.in_one_view(note, |tables, noted| {
            let answer = read(self, tables, noted)?;
            committer.mirror().dump::<Error>(|_| self.check())?;
            Ok(answer)
        })
    }

    /// Visits every row of a view that [`Pass::at_one_moment`] gave.
    pub fn each<R: Row>(
        &mut self,
        tables: &Tables,
        mut visit: impl FnMut(R::Key, R) -> Result<()>,
    ) -> Result<()> {
        let mut count = 0_u32;
        tables.each(&(), |key, row| {
            count = count.wrapping_add(1);
            if count.is_multiple_of(4096) {
                self.check()?;
            }
            visit(key, row)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_of_ids_holds_those_put_in_and_all_later_ones() {
        let mut ids = Ids::up_to(2000);
        [1, 63, 64, 511, 512, 2000]
            .into_iter()
            .for_each(|id| ids.insert(id));
        let held: Vec<_> = (0..2003).filter(|id| ids.contains(*id)).collect();
        assert_eq!(held, [0, 1, 63, 64, 511, 512, 2000, 2001, 2002]);
    }
}
