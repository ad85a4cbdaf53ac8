//! The keys of the replicated rows that each record has changed, so that a run need look at no others.
//!
//! It is kept from a store's first run as a source, beside a digest of those rows. Like the indexes it
//! changes in the transaction of the rows and is lost with the database, which costs one comparison of all rows.

use rusqlite::{Connection, OptionalExtension};
use twox_hash::XxHash3_64;

use super::changes::{Blob, Changes, Decoder};
use super::error::{Error, Result};
use super::indexes::signed;
use super::replica_rows::is_replicated;

/// Beyond so many bytes of keys, which are those of about a million new files, the oldest go.
const MAX_BYTES: i64 = 64 << 20;
const KEYS_PER_ENTRY: usize = 128;

const SETUP: &str = "
    CREATE TABLE IF NOT EXISTS change_log (id INTEGER PRIMARY KEY, sequence INTEGER NOT NULL, keys BLOB NOT NULL);
    CREATE INDEX IF NOT EXISTS change_log_order ON change_log (sequence);
    CREATE TABLE IF NOT EXISTS change_head (start INTEGER NOT NULL, digest INTEGER NOT NULL, bytes INTEGER NOT NULL);";

/// The sequence number and the id of an entry.
type Place = (u64, u64);

/// A digest is the wrapping sum of these.
pub fn row_hash(key: &[u8], value: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(key), value)
}

/// What one list of rows has changed.
#[derive(Default)]
pub(super) struct Changed {
    keys: Vec<(Blob, Option<Blob>)>,
    digest: u64,
}

impl Changed {
    pub fn note(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) {
        if is_replicated(key) {
            let [old, new] = [old, new].map(|it| it.map_or(0, |it| row_hash(key, it)));
            self.digest = self.digest.wrapping_sub(old).wrapping_add(new);
            self.keys.push((key.into(), None));
        }
    }
}

#[derive(Clone, Copy)]
pub struct LogHead {
    /// The log has every change that came after this record.
    pub start: u64,
    pub digest: u64,
    bytes: i64,
}

pub(super) struct ChangeLog<'a>(pub &'a Connection);

impl ChangeLog<'_> {
    pub fn create(&self) -> Result<()> {
        Ok(self.0.execute_batch(SETUP)?)
    }

    /// `None` if no log is kept.
    pub fn head(&self) -> Result<Option<LogHead>> {
        let mut select = self.0.prepare_cached("SELECT * FROM change_head")?;
        let head = select.query_row([], |row| <(i64, i64, i64)>::try_from(row));
        Ok(head.optional()?.map(|(start, digest, bytes)| LogHead {
            start: start as u64,
            digest: digest as u64,
            bytes,
        }))
    }

    /// Begins it anew, for rows that are at this record and have this digest.
    pub fn restart(&self, sequence: u64, digest: u64) -> Result<()> {
        let transaction = self.0.unchecked_transaction()?;
        (self.0).execute_batch("DELETE FROM change_log; DELETE FROM change_head")?;
        let insert = "INSERT INTO change_head VALUES (?, ?, 0)";
        self.0.execute(insert, [signed(sequence), digest as i64])?;
        Ok(transaction.commit()?)
    }

    /// The changes are those of the record `sequence`, or of the next that changes rows.
    pub fn add(&self, sequence: u64, changed: Changed) -> Result<()> {
        let head = (!changed.keys.is_empty()).then(|| self.head());
        let Some(mut head) = head.transpose()?.flatten() else {
            return Ok(());
        };
        for keys in changed.keys.chunks(KEYS_PER_ENTRY) {
            let keys = Changes(keys.to_vec()).encode();
            head.bytes = head.bytes.saturating_add(keys.len() as i64);
            (self.0)
                .prepare_cached("INSERT INTO change_log VALUES (NULL, ?, ?)")?
                .execute((signed(sequence), keys))?;
        }
        while head.bytes > MAX_BYTES {
            let mut oldest = self.0.prepare_cached(
                "DELETE FROM change_log WHERE id = (SELECT min(id) FROM change_log)
                 RETURNING sequence, length(keys)",
            )?;
            let (sequence, bytes): (i64, i64) = oldest.query_row([], |row| row.try_into())?;
            head.start = head.start.max((sequence as u64).saturating_add(1));
            head.bytes -= bytes;
        }
        let digest = head.digest.wrapping_add(changed.digest) as i64;
        (self.0)
            .prepare_cached("UPDATE change_head SET start = ?, digest = ?, bytes = ?")?
            .execute([signed(head.start), digest, head.bytes])?;
        Ok(())
    }

    /// The first entry after the place `after`, with its own place.
    pub fn next(&self, after: Place) -> Result<Option<(Place, Vec<Blob>)>> {
        let queries = [
            "SELECT * FROM change_log WHERE sequence = ?1 AND id > ?2 ORDER BY id LIMIT 1",
            "SELECT * FROM change_log WHERE sequence > ?1 AND ?2 >= 0 ORDER BY sequence, id LIMIT 1",
        ];
        for query in queries {
            let found = (self.0.prepare_cached(query)?)
                .query_row([signed(after.0), signed(after.1)], |row| {
                    <(i64, i64, Vec<u8>)>::try_from(row)
                });
            if let Some((id, sequence, keys)) = found.optional()? {
                let place = (sequence as u64, id as u64);
                let keys = Decoder::default().feed(&keys).ok();
                let keys = (keys.filter(|_| place > after))
                    .ok_or_else(|| Error::Corrupt("the log of changes cannot be read".into()))?;
                return Ok(Some((place, keys.0.into_iter().map(|it| it.0).collect())));
            }
        }
        Ok(None)
    }
}
