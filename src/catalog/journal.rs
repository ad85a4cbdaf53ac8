//! Brings the database to the head of the journal, from where it is or from nothing.

use super::changes::Decoder;
use super::changes::Payload;
use super::database::Database;
use super::error::{Error, Result};
use super::postings::Index;
use crate::store::{self, Patience, Position, Store};

/// A catalog this small is checked row by row at every mount.
const CHECKED_AT_MOUNT: u64 = 8 << 20;

/// Uses what the database holds if that is sound and on the journal's line, and rebuilds it if not.
pub(super) fn open(database: &mut Database, store: &Store) -> Result<()> {
    match catch_up(database, store) {
        Ok(true) => Ok(()),
        Ok(false) => rebuild(database, store),
        Err(Error::Corrupt(cause)) => {
            log::warn!("the catalog is damaged ({cause}); rebuilding it from the nodes");
            rebuild(database, store)
        }
        // A flipped bit in its header can make SQLite refuse it as read-only. If the disk is at
        // fault, starting afresh fails the same way.
        Err(Error::Local(_)) => rebuild(database, store),
        Err(error) => Err(error),
    }
}

fn catch_up(database: &mut Database, store: &Store) -> Result<bool> {
    database.connect()?;
    if database.mark.store != store.id().0 || database.mark.position == Position::default() {
        return Ok(false);
    }
    if database.bytes()? <= CHECKED_AT_MOUNT {
        let mut digest = 0;
        database.dump(None, usize::MAX, &mut digest)?;
        if digest != database.mark.digest {
            return Err(Error::Corrupt("rows are missing".into()));
        }
        for index in Index::ALL {
            database.indexes().verify(index, 0..u64::MAX)?;
        }
    }
    database.whole = database.mark.position == store.position() || replay(database, store, false)?;
    if !database.whole && is_within_journal(database.mark.position, store) {
        log::warn!(
            "the nodes lack changes that this host has seen in this store, so it is now in an earlier state; \
             they come from a backup or a copy, or the ends of their journals were lost"
        );
    }
    Ok(database.whole)
}

/// Whether the journal would have the record if that were on its line.
fn is_within_journal(record: Position, store: &Store) -> bool {
    let mut first = u64::MAX;
    let _ = store.replay(None, &mut |position, _| {
        first = position.sequence;
        Err(store::Error::Gone)
    });
    first <= record.sequence
}

/// Builds it anew, in the first place that takes it.
pub(super) fn rebuild(database: &mut Database, store: &Store) -> Result<()> {
    loop {
        let built = database.reset().and_then(|()| {
            database.mark.store = store.id().0;
            database.fill(|database| replay(database, store, true))
        });
        match built {
            Err(cause @ (Error::Local(_) | Error::Corrupt(_))) if database.retreat(&cause) => {}
            built => return built.map(|whole| database.whole = whole),
        }
    }
}

fn replay(database: &mut Database, store: &Store, from_nothing: bool) -> Result<bool> {
    let mut failure = None;
    let after = (!from_nothing).then_some(database.mark.position);
    let on_line = store.replay(after, &mut |position, payload| {
        database.mark.position = position;
        apply(database, store, payload, from_nothing).map_err(|error| {
            failure = Some(error);
            store::Error::Gone
        })
    });
    if let Some(error) = failure {
        return Err(error);
    }
    let on_line = on_line?;
    if on_line {
        database.finish()?;
    }
    Ok(on_line)
}

fn apply(database: &mut Database, store: &Store, payload: &[u8], from_nothing: bool) -> Result<()> {
    // The store's own records say nothing to the catalog.
    if payload.is_empty() {
        return Ok(());
    }
    let payload = Payload::decode(payload)?;
    if let Some(parts) = payload.checkpoint {
        // A database that was at the record before a checkpoint already holds its rows.
        let mut decoder = Decoder::default();
        for part in parts.iter().filter(|_| from_nothing) {
            database.apply(&decoder.feed(&part.read(store, Patience::Full)?)?.0)?;
        }
        decoder.finish()?;
        database.mark.checkpoint = parts;
    }
    database.apply(&payload.changes.0)
}
