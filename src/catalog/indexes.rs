//! The indexes as SQLite tables, which change in the same transaction as the rows.
//!
//! Neighbouring postings share a checksum, which lies in another table. A reader that concludes anything
//! from the absence of a posting checks that first.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;

use rusqlite::Connection;
use twox_hash::XxHash3_64;

use super::error::{Error, Result};
use super::key::Name;
use super::postings::{Index, Posting};

const CHECKSUMS: &str = "CREATE TABLE IF NOT EXISTS checksums (
    kind INTEGER, bucket INTEGER, sum INTEGER NOT NULL, PRIMARY KEY (kind, bucket)) WITHOUT ROWID";

struct Statements {
    create: String,
    insert: String,
    delete: String,
    /// Forwards, and backwards.
    select: [String; 2],
}

static STATEMENTS: LazyLock<[Statements; Index::ALL.len()]> = LazyLock::new(|| {
    Index::ALL.map(|index| {
        let (table, numbers, has_name) = index.table();
        let columns = [numbers, &["name"][..usize::from(has_name)]].concat();
        let each = |suffix: &str, separator: &str| {
            Vec::from_iter(columns.iter().map(|it| format!("{it}{suffix}"))).join(separator)
        };
        let (all, first) = (each("", ", "), columns[0]);
        Statements {
            create: format!(
                "CREATE TABLE IF NOT EXISTS {table} ({all}, PRIMARY KEY ({all})) WITHOUT ROWID"
            ),
            insert: format!(
                "INSERT OR IGNORE INTO {table} VALUES ({})",
                vec!["?"; columns.len()].join(", ")
            ),
            delete: format!("DELETE FROM {table} WHERE {}", each(" = ?", " AND ")),
            select: ["", " DESC"].map(|order| {
                format!(
                    "SELECT * FROM {table} WHERE {first} >= ? AND {first} < ? ORDER BY {first}{order}"
                )
            }),
        }
    })
});

/// SQLite's integers are signed. No id, stamp or slot comes near the limit.
pub(super) fn signed(number: u64) -> i64 {
    number.min(i64::MAX as u64) as i64
}

fn checksum(posting: &Posting) -> u32 {
    let numbers = posting.numbers.map(|it| signed(it).to_le_bytes());
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(numbers.as_flattened()), &posting.name.0)
        as u32
}

pub(super) struct Indexes<'a>(pub &'a Connection);

impl Indexes<'_> {
    pub fn create(&self) -> Result<()> {
        for statements in STATEMENTS.iter() {
            self.0.execute_batch(&statements.create)?;
        }
        Ok(self.0.execute_batch(CHECKSUMS)?)
    }

    /// Adds each posting that comes with `true`, and removes the others. It is quickest with those of one index together.
    pub fn change(&self, changes: &[(Posting, bool)]) -> Result<()> {
        let mut sums = BTreeMap::<(Index, u64), u32>::new();
        for alike in changes.chunk_by(|one, next| (one.0.index, one.1) == (next.0.index, next.1)) {
            let (index, is_added) = (alike[0].0.index, alike[0].1);
            let ((_, numbers, has_name), statements) = (index.table(), &STATEMENTS[index as usize]);
            let mut statement = self.0.prepare_cached(if is_added {
                &statements.insert
            } else {
                &statements.delete
            })?;
            for (posting, _) in alike {
                let sum = sums
                    .entry((index, index.bucket(posting.numbers[0]).start))
                    .or_default();
                *sum = match is_added {
                    true => sum.wrapping_add(checksum(posting)),
                    false => sum.wrapping_sub(checksum(posting)),
                };
                for (at, number) in posting.numbers[..numbers.len()].iter().enumerate() {
                    statement.raw_bind_parameter(at + 1, signed(*number))?;
                }
                if has_name {
                    statement.raw_bind_parameter(numbers.len() + 1, &posting.name.0)?;
                }
                statement.raw_execute()?;
            }
        }
        let mut add = self.0.prepare_cached(
            "INSERT INTO checksums VALUES (?, ?, ?)
             ON CONFLICT DO UPDATE SET sum = (sum + excluded.sum) & 0xffffffff",
        )?;
        let mut drop_empty = self
            .0
            .prepare_cached("DELETE FROM checksums WHERE kind = ? AND bucket = ? AND sum = 0")?;
        let has_removals = changes.iter().any(|(_, is_added)| !is_added);
        for ((index, bucket), sum) in sums {
            add.execute((index as u8, signed(bucket), sum))?;
            if has_removals {
                drop_empty.execute((index as u8, signed(bucket)))?;
            }
        }
        Ok(())
    }

    /// Visits the postings whose first number is in `range`, until `visit` says to stop.
    pub fn scan(
        &self,
        index: Index,
        range: Range<u64>,
        backwards: bool,
        mut visit: impl FnMut(Posting) -> bool,
    ) -> Result<()> {
        let (_, numbers, has_name) = index.table();
        let select = &STATEMENTS[index as usize].select[usize::from(backwards)];
        let mut statement = self.0.prepare_cached(select)?;
        let mut rows = statement.query([signed(range.start), signed(range.end)])?;
        while let Some(row) = rows.next()? {
            let mut posting = index.posting(&[], Name::default());
            for (at, number) in posting.numbers[..numbers.len()].iter_mut().enumerate() {
                *number = row.get::<_, i64>(at)? as u64;
            }
            if has_name {
                posting.name.0 = row.get(numbers.len())?;
            }
            if !range.contains(&posting.numbers[0]) {
                return Err(Error::Corrupt("an index is out of order".into()));
            }
            if !visit(posting) {
                break;
            }
        }
        Ok(())
    }

    /// Fails if a posting whose first number is in `range` is missing or altered.
    pub fn verify(&self, index: Index, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let buckets = index.bucket(range.start).start..index.bucket(range.end - 1).end;
        let mut found = 0u32;
        self.scan(index, buckets.clone(), false, |posting| {
            found = found.wrapping_add(checksum(&posting));
            true
        })?;
        let recorded: u32 = self
            .0
            .prepare_cached(
                "SELECT coalesce(sum(sum), 0) & 0xffffffff FROM checksums
                 WHERE kind = ? AND bucket >= ? AND bucket < ?",
            )?
            .query_row(
                (index as u8, signed(buckets.start), signed(buckets.end)),
                |row| row.get(0),
            )?;
        match found == recorded {
            true => Ok(()),
            false => Err(Error::Corrupt(format!(
                "the index of {} fails its checksum",
                index.table().0
            ))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_posting_that_is_lost_or_altered_is_noticed_in_its_bucket_alone() {
        for harm in [
            "DELETE FROM heirs WHERE source = 70",
            "UPDATE heirs SET heir = 9 WHERE source = 70",
        ] {
            let connection = Connection::open_in_memory().unwrap();
            let indexes = Indexes(&connection);
            indexes.create().unwrap();
            let posting = |source| Index::Heirs.posting(&[source, 1], Name::default());
            indexes
                .change(&Vec::from_iter((0..100).map(|it| (posting(it), true))))
                .unwrap();
            indexes
                .change(&Vec::from_iter((0..40).map(|it| (posting(it), false))))
                .unwrap();
            assert!(indexes.verify(Index::Heirs, 0..u64::MAX).is_ok());
            connection.execute_batch(harm).unwrap();
            assert!(indexes.verify(Index::Heirs, 0..64).is_ok());
            assert!(indexes.verify(Index::Heirs, 70..71).is_err());
        }
    }
}
