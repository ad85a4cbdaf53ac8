//! Keeps the database in step with the journal, and rebuilds it from the nodes when it is damaged.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::changes::{Blob, Changes, Payload};
use super::database::Database;
use super::error::{Error, Result};
use super::journal;
use super::replica_rows::SHOW;
use super::turnover::Turnover;
use crate::content::Extent;
use crate::store::{self, Position, Store};

/// The database is locked for this many rows at a time, so that lookups get their turn.
const SLICE: usize = 128;
/// A database that is locked for longer is being vacuumed, synced or rebuilt.
const BRIEF: Duration = Duration::from_millis(2);

/// The changes between two commits.
pub struct Batch {
    pub(super) number: u64,
    pub(super) bytes: usize,
    pub payload: Payload,
}

impl Batch {
    /// Whether it makes the staged rows the real ones.
    pub fn shows_staged(&self) -> bool {
        let rows = &self.payload.changes.0;
        rows.binary_search_by(|it| (*it.0).cmp(SHOW)).is_ok()
    }
}

/// The database, which follows the journal. It has its own lock, and repairs itself.
pub struct Mirror {
    database: Mutex<Database>,
    store: Arc<Store>,
    trouble: Arc<Mutex<Option<String>>>,
}

impl Mirror {
    /// Brings the database up to the journal, and also returns the extents of the checkpoint.
    pub(super) fn open(
        store: Arc<Store>,
        directory: Option<&Path>,
    ) -> Result<(Mirror, Vec<Extent>)> {
        let mut database = Database::claim(directory, store.environment().cipher.clone())?;
        journal::open(&mut database, &store)?;
        let checkpoint = database.mark.checkpoint.clone();
        let (trouble, database) = (database.trouble.clone(), Mutex::new(database));
        Ok((
            Mirror {
                database,
                store,
                trouble,
            },
            checkpoint,
        ))
    }

    /// Why the database is not in its directory, if it is not.
    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// What has been applied since the last call, unless that was too much or the database was rebuilt.
    pub fn take_turnover(&self) -> Option<Turnover> {
        self.database.lock().turnover.replace(Turnover::default())
    }

    pub(super) fn generation(&self) -> u64 {
        self.database.lock().generation
    }

    /// A frozen view fails where the database had to be rebuilt, since that moves it to the head.
    pub(super) fn query<T>(
        &self,
        frozen: Option<u64>,
        query: impl Fn(&Database) -> Result<T>,
    ) -> Result<T> {
        let mut database = self.database.lock();
        let outdated = || Error::Corrupt("it was rebuilt during a scan; try again".into());
        if frozen.is_some_and(|generation| generation != database.generation) {
            return Err(outdated());
        }
        match database.whole.then(|| query(&database)) {
            Some(Err(Error::Corrupt(cause))) => {
                log::warn!("the catalog is damaged ({cause}); rebuilding it")
            }
            Some(Err(cause @ Error::Local(_))) if database.retreat(&cause) => {}
            Some(answer) => return answer,
            None => {}
        }
        journal::rebuild(&mut database, &self.store)?;
        if frozen.is_some() {
            Err(outdated())
        } else {
            query(&database)
        }
    }

    /// Fails with "would block" rather than wait for the database, or rebuild it from the nodes.
    pub(super) fn query_briefly<T>(&self, query: impl Fn(&Database) -> Result<T>) -> Result<T> {
        let database = self.database.try_lock_for(BRIEF).filter(|it| it.whole);
        match database.map(|database| query(&database)) {
            None | Some(Err(Error::Corrupt(_) | Error::Local(_))) => {
                Err(store::Error::WouldBlock.into())
            }
            Some(answer) => answer,
        }
    }

    /// Writes batches that the journal has. No frozen view may be in use.
    pub fn apply(&self, batches: &[(Batch, Position)]) -> Result<()> {
        let mut database = self.database.lock();
        let generation = database.generation;
        let mut write = || {
            for (batch, position) in batches {
                for rows in batch.payload.changes.0.chunks(SLICE) {
                    database.apply(rows)?;
                    MutexGuard::bump(&mut database);
                    if database.generation != generation {
                        return Ok(());
                    }
                }
                database.mark.position = *position;
                if let Some(parts) = &batch.payload.checkpoint {
                    database.mark.checkpoint = parts.clone();
                }
            }
            database.finish()
        };
        if let Err(error) = write() {
            if !(matches!(error, Error::Local(_)) && database.retreat(&error)) {
                log::warn!("{error}; rebuilding it");
            }
            database.whole = false;
        }
        if database.whole {
            Ok(())
        } else {
            journal::rebuild(&mut database, &self.store)
        }
    }

    /// Passes every row of the database to `part` in encoded lists, and fails if any is missing or
    /// altered. Nothing may be applied meanwhile.
    pub fn dump<E: From<Error>>(
        &self,
        mut part: impl FnMut(&[u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let frozen = Some(self.generation());
        let (mut after, mut digest) = (None::<Blob>, 0);
        loop {
            let rows;
            (rows, digest) = self.query(frozen, |database| {
                let mut digest = digest;
                let rows = database.dump(after.as_ref(), 64 << 10, &mut digest)?;
                if rows.is_empty() && digest != database.mark.digest {
                    return Err(Error::Corrupt("rows are missing".into()));
                }
                Ok((rows, digest))
            })?;
            let Some((last, _)) = rows.last() else {
                return Ok(());
            };
            after = Some(last.clone());
            part(&Changes(rows).encode())?;
        }
    }

    /// It needs room for a second copy. Without that, the database is built anew only if it `erases`.
    pub fn vacuum(&self, erases: bool) -> Result<()> {
        let mut database = self.database.lock();
        match database.whole.then(|| database.vacuum(erases)) {
            Some(Ok(())) => Ok(()),
            Some(Err(Error::Local(_))) if !erases => Ok(()),
            _ => journal::rebuild(&mut database, &self.store),
        }
    }

    pub fn close(&self) -> Result<()> {
        self.database.lock().close()
    }
}
