//! The SQLite file: one sorted table of checksummed rows, a mark that says how far it has come, and
//! the indexes and totals that follow from the rows.
//!
//! The mark changes in the same transaction as the rows, and holds the sum of their hashes, so that a
//! row which was lost or altered is noticed before anything is concluded from its absence.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::libc;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::change_log::{ChangeLog, Changed};
use super::changes::Blob;
use super::error::{Error, Result};
use super::indexes::Indexes;
use super::postings::postings;
use super::replica_rows::{SHOW, STAGED};
use super::row::{key_bytes, parsed, unstaged};
use super::rows::Counters;
use super::totals::{Recount, Staleness, Totals};
use super::turnover::Turnover;
use super::vfs::EncryptingVfs;
use crate::content::Extent;
use crate::crypto::Cipher;
use crate::node::printable;
use crate::store::Position;

const FILE: &str = "catalog.sqlite";
/// Sorts before every table.
const MARK: &[u8] = &[0];
/// Changes whenever the indexes or totals do, which has the database rebuilt.
const DERIVATION: u8 = 3;
const SHOWN_AT_ONCE: usize = 256;

const SETUP: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA cache_size = -49152;
    PRAGMA wal_autocheckpoint = 8192;
    PRAGMA journal_size_limit = 33554432;
    PRAGMA trusted_schema = OFF;
    BEGIN;
    CREATE TABLE IF NOT EXISTS rows (key BLOB PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS derived (derivation INTEGER PRIMARY KEY, mark BLOB NOT NULL);";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Mark {
    pub store: [u8; 16],
    pub position: Position,
    pub checkpoint: Vec<Extent>,
    pub digest: u32,
}

pub(super) struct Database {
    connection: Connection,
    /// That of an encrypted store. It is dropped after the connection, which uses it.
    vfs: Option<EncryptingVfs>,
    /// The file, and the lock that keeps other mounts from it.
    home: Option<(PathBuf, File)>,
    /// Whether it has given up temporary files too.
    is_in_memory: bool,
    /// Why it is not in its directory. It can be read without the lock on the database.
    pub trouble: Arc<Mutex<Option<String>>>,
    pub mark: Mark,
    /// As of the last transaction.
    counters: Counters,
    pub turnover: Option<Turnover>,
    /// Counts the times it was emptied.
    pub generation: u64,
    /// False from then until it is whole again.
    pub whole: bool,
}

fn checksum(key: &[u8], value: &[u8]) -> u32 {
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(key), value) as u32
}

fn checked<'a>(key: &[u8], stored: &'a [u8]) -> Result<&'a [u8]> {
    match stored.split_last_chunk() {
        Some((value, sum)) if checksum(key, value) == u32::from_le_bytes(*sum) => Ok(value),
        _ => Err(Error::Corrupt("a row fails its checksum".into())),
    }
}

fn blob<'a>(row: &'a rusqlite::Row, column: usize) -> Result<&'a [u8]> {
    row.get_ref(column)?
        .as_blob()
        .map_err(|error| Error::Corrupt(error.to_string()))
}

fn local(path: &Path, error: io::Error) -> Error {
    Error::Local(format!("{}: {error}", printable(path.as_os_str())))
}

impl Database {
    /// Takes the directory, making it if need be. Nothing can be read until [`Database::connect`].
    pub fn claim(directory: Option<&Path>, cipher: Option<Arc<Cipher>>) -> Result<Database> {
        let lock = |directory: &Path| {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(directory)?;
            let lock = File::open(directory)?;
            match lock.try_lock() {
                Ok(()) => Ok(Some((directory.join(FILE), lock))),
                Err(TryLockError::WouldBlock) => Ok(None),
                Err(TryLockError::Error(error)) => Err(error),
            }
        };
        let mut database = Database {
            connection: Connection::open_in_memory()?,
            vfs: cipher.map(EncryptingVfs::register).transpose()?,
            home: None,
            is_in_memory: false,
            trouble: Arc::default(),
            mark: Mark::default(),
            counters: Counters::default(),
            turnover: None,
            generation: 0,
            whole: false,
        };
        match directory.map(|path| (path, lock(path))) {
            Some((_, Ok(Some(home)))) => database.home = Some(home),
            Some((path, Ok(None))) => database.report(Some(path), "another mount is using it"),
            Some((path, Err(error))) => database.report(Some(path), &error.to_string()),
            None => {}
        }
        Ok(database)
    }

    /// Moves from its directory to a temporary file, or from that to memory, and is empty there. False
    /// if it is in memory already.
    pub fn retreat(&mut self, cause: &Error) -> bool {
        if self.is_in_memory {
            return false;
        }
        // The old files would keep names that are forgotten later.
        _ = self.remove_files();
        let home = self.home.take();
        self.is_in_memory = home.is_none();
        let (Error::Local(cause) | Error::Corrupt(cause)) = cause else {
            return false;
        };
        self.report(home.as_ref().and_then(|(path, _)| path.parent()), cause);
        true
    }

    fn report(&self, directory: Option<&Path>, cause: &str) {
        let place = directory.map_or("a temporary file".into(), |it| printable(it.as_os_str()));
        let mut trouble = self.trouble.lock();
        let earlier = trouble.take().map_or(String::new(), |it| it + " ");
        let instead = if self.is_in_memory {
            "memory"
        } else {
            "a temporary file"
        };
        let text =
            format!("The catalog cannot be kept in {place} ({cause}), so it went to {instead}.");
        log::warn!("{text}");
        *trouble = Some(earlier + &text);
    }

    pub fn connect(&mut self) -> Result<()> {
        let open = |path: &Path| match &self.vfs {
            Some(vfs) => vfs.connect(path),
            None => Connection::open(path),
        };
        self.connection = match &self.home {
            Some((path, _)) => {
                // SQLite gives its log the permissions that it finds on the database.
                let mut private = OpenOptions::new();
                private
                    .append(true)
                    .create(true)
                    .mode(0o600)
                    .custom_flags(libc::O_NOFOLLOW);
                private.open(path).map_err(|error| local(path, error))?;
                open(path)?
            }
            // An empty name is a private database that spills to a temporary file.
            None if !self.is_in_memory => open("".as_ref())?,
            None => {
                let connection = Connection::open_in_memory()?;
                connection.execute_batch("PRAGMA temp_store = MEMORY")?;
                connection
            }
        };
        self.connection.set_prepared_statement_cache_capacity(128);
        self.connection.execute_batch(SETUP)?;
        self.indexes().create()?;
        self.totals().create()?;
        self.change_log().create()?;
        self.connection.execute_batch("COMMIT")?;
        // A program that knows other indexes, or none, may have written rows since.
        let derived: Option<Vec<u8>> = (self.connection)
            .query_row(
                "SELECT mark FROM derived WHERE derivation = ?",
                [DERIVATION],
                |row| row.get(0),
            )
            .optional()?;
        let mark = self
            .get(MARK, <[u8]>::to_vec)?
            .filter(|it| Some(it) == derived.as_ref());
        let mark = mark.map(|bytes| postcard::from_bytes(&bytes)).transpose();
        self.mark = mark
            .map_err(|error| Error::Corrupt(error.to_string()))?
            .unwrap_or_default();
        self.read_counters()
    }

    fn read_counters(&mut self) -> Result<()> {
        let key = key_bytes::<Counters>(&());
        let found = self.get(&key, |value| parsed::<Counters>(&key, value))?;
        self.counters = found.flatten().unwrap_or_default().1;
        Ok(())
    }

    pub fn indexes(&self) -> Indexes<'_> {
        Indexes(&self.connection)
    }

    pub fn change_log(&self) -> ChangeLog<'_> {
        ChangeLog(&self.connection)
    }

    pub fn totals(&self) -> Totals<'_> {
        Totals(&self.connection)
    }

    pub fn record_totals(&self, recount: &Recount) -> Result<()> {
        let transaction = self.connection.unchecked_transaction()?;
        self.totals().record(recount)?;
        Ok(transaction.commit()?)
    }

    /// Replaces the files with empty ones.
    pub fn reset(&mut self) -> Result<()> {
        self.remove_files()?;
        self.connect()
    }

    /// Lets `fill` make one long transaction without the write-ahead log, in which each page would be
    /// written twice, and be the slower to find the longer that gets.
    pub fn fill<T>(&mut self, fill: impl FnOnce(&mut Database) -> Result<T>) -> Result<T> {
        if self.home.is_none() {
            return fill(self);
        }
        self.connection
            .execute_batch("PRAGMA journal_mode = DELETE")?;
        let answer = fill(self)?;
        self.connection.execute_batch("PRAGMA journal_mode = WAL")?;
        Ok(answer)
    }

    fn remove_files(&mut self) -> Result<()> {
        self.generation += 1;
        self.turnover = None;
        self.whole = false;
        self.connection = Connection::open_in_memory()?;
        if let Some((path, _)) = &self.home {
            for extension in ["sqlite-wal", "sqlite-shm", "sqlite-journal", "sqlite"] {
                match fs::remove_file(path.with_extension(extension)) {
                    Err(error) if error.kind() != io::ErrorKind::NotFound => {
                        return Err(local(path, error));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    pub fn bytes(&self) -> Result<u64> {
        let size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        Ok(self
            .connection
            .query_row(size, [], |row| row.get::<_, i64>(0))? as u64)
    }

    pub fn get<T>(&self, key: &[u8], parse: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let mut query = self
            .connection
            .prepare_cached("SELECT value FROM rows WHERE key = ?")?;
        query
            .query_row([key], |row| {
                Ok(blob(row, 0)
                    .and_then(|stored| checked(key, stored))
                    .map(parse))
            })
            .optional()?
            .transpose()
    }

    /// Visits the rows of `start..end` until `visit` says to stop.
    pub fn scan(
        &self,
        (start, end): (&[u8], &[u8]),
        backwards: bool,
        mut visit: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<()> {
        let mut query = self.connection.prepare_cached(match backwards {
            false => "SELECT key, value FROM rows WHERE key >= ? AND key < ? ORDER BY key",
            true => "SELECT key, value FROM rows WHERE key >= ? AND key < ? ORDER BY key DESC",
        })?;
        let mut rows = query.query([start, end])?;
        while let Some(row) = rows.next()? {
            let key = blob(row, 0)?;
            if !(start..end).contains(&key) {
                return Err(Error::Corrupt("rows are out of order".into()));
            }
            if !visit(key, checked(key, blob(row, 1)?)?) {
                break;
            }
        }
        Ok(())
    }

    /// About `limit` bytes of rows of any table after the key `after`, with their hashes added to `digest`.
    pub fn dump(
        &self,
        after: Option<&Blob>,
        mut limit: usize,
        digest: &mut u32,
    ) -> Result<Vec<(Blob, Option<Blob>)>> {
        let start = [after.map_or(MARK, |key| key), &[0]].concat();
        let mut rows = Vec::new();
        self.scan((&start, &[0xff]), false, |key, value| {
            *digest = digest.wrapping_add(checksum(key, value));
            rows.push((key.into(), Some(value.into())));
            limit = limit.saturating_sub(key.len() + value.len());
            limit > 0
        })?;
        Ok(rows)
    }

    /// Changes rows inside a transaction that [`Database::finish`] ends.
    pub fn apply(&mut self, rows: &[(Blob, Option<Blob>)]) -> Result<()> {
        for part in rows.split_inclusive(|it| *it.0 == *SHOW) {
            self.change(part)?;
            if part.last().is_some_and(|it| *it.0 == *SHOW) {
                self.show_staged()?;
            }
        }
        Ok(())
    }

    fn show_staged(&mut self) -> Result<()> {
        // The new rows name contents that were there before, whose slots a total may rest on.
        if self.counters.last_id > 1 {
            self.counters.last_id = u64::MAX;
        }
        loop {
            let (mut real, mut staged) = (Vec::new(), Vec::new());
            self.scan((&[STAGED], SHOW), false, |key, value| {
                real.extend(unstaged(key, value).map(|it| (it.0.into(), it.1.map(Blob::from))));
                staged.push((key.into(), None));
                staged.len() < SHOWN_AT_ONCE
            })?;
            if staged.is_empty() {
                return Ok(());
            }
            self.change(&real)?;
            self.change(&staged)?;
        }
    }

    fn change(&mut self, rows: &[(Blob, Option<Blob>)]) -> Result<()> {
        self.begin()?;
        let mut insert = self
            .connection
            .prepare_cached("INSERT OR IGNORE INTO rows VALUES (?, ?)")?;
        let mut update = self
            .connection
            .prepare_cached("UPDATE rows SET value = ?2 WHERE key = ?1")?;
        let mut delete = self
            .connection
            .prepare_cached("DELETE FROM rows WHERE key = ?")?;
        let (mut stored, mut changes) = (Vec::new(), Vec::new());
        let mut staleness = Staleness::since(self.counters);
        let mut changed = Changed::default();
        for (key, value) in rows.iter().filter(|(key, _)| **key > *MARK) {
            let (key, value): (&[u8], _) = (key, value.as_deref());
            if let Some(value) = value {
                let sum = checksum(key, value);
                self.mark.digest = self.mark.digest.wrapping_add(sum);
                stored.clear();
                stored.extend_from_slice(value);
                stored.extend_from_slice(&sum.to_le_bytes());
            }
            let is_new = value.is_some() && insert.execute([key, &stored])? == 1;
            let old = match is_new {
                true => None,
                false => self.get(key, <[u8]>::to_vec)?,
            };
            if let Some(old) = &old {
                self.mark.digest = self.mark.digest.wrapping_sub(checksum(key, old));
                match value {
                    Some(_) => update.execute([key, &stored])?,
                    None => delete.execute([key])?,
                };
            }
            if old.as_deref() != value {
                let [before, after] =
                    [old.as_deref(), value].map(|it| it.map_or(Vec::new(), |it| postings(key, it)));
                for (these, others, is_added) in [(&before, &after, false), (&after, &before, true)]
                {
                    let changed = these.iter().filter(|it| others.binary_search(it).is_err());
                    changes.extend(changed.map(|it| (it.clone(), is_added)));
                }
                staleness.note_row(key, old.as_deref(), value);
                changed.note(key, old.as_deref(), value);
                let (values, first_new) = ([old.as_deref(), value], self.counters.next_slot);
                self.turnover.take_if(|it| !it.note(key, values, first_new));
            }
        }
        (changes.iter()).for_each(|(posting, is_added)| staleness.note_posting(posting, *is_added));
        // The sort is stable, so the changes of one posting keep their order.
        changes.sort_by_key(|(posting, _)| posting.index);
        self.indexes().change(&changes)?;
        (self.change_log()).add(self.mark.position.sequence, changed)?;
        self.totals().take_in(staleness)
    }

    fn begin(&self) -> Result<()> {
        if self.connection.is_autocommit() {
            self.connection.execute_batch("BEGIN")?;
        }
        Ok(())
    }

    pub fn finish(&mut self) -> Result<()> {
        self.begin()?;
        let mut stored = postcard::to_stdvec(&self.mark).expect("writing to memory cannot fail");
        self.connection
            .prepare_cached("REPLACE INTO derived VALUES (?, ?)")?
            .execute((DERIVATION, &stored))?;
        stored.extend_from_slice(&checksum(MARK, &stored).to_le_bytes());
        self.connection
            .prepare_cached("REPLACE INTO rows VALUES (?, ?)")?
            .execute([MARK, &stored])?;
        self.connection.execute_batch("COMMIT")?;
        self.read_counters()
    }

    /// Leaves no trace of removed rows in the files.
    pub fn vacuum(&self, erases: bool) -> Result<()> {
        if erases && let Some(head) = self.change_log().head()? {
            (self.change_log()).restart(self.mark.position.sequence, head.digest)?;
        }
        let vacuumed = self.connection.execute_batch("VACUUM");
        let trimmed = self
            .connection
            .execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
        Ok(vacuumed.and(trimmed)?)
    }

    /// Lets go of the files.
    pub fn close(&mut self) -> Result<()> {
        self.whole = false;
        self.connection = Connection::open_in_memory()?;
        self.home = None;
        Ok(())
    }
}
