//! What each path takes, summed up the tree, and the backlog of what has changed since that was counted.
//!
//! A change of rows enters the backlog in their transaction, and leaves it in the one that writes the new
//! totals. So with an empty backlog the totals are those of the rows, also after a crash.

use std::collections::BTreeSet;
use std::ops::Range;

use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};

use super::error::{Error, Result};
use super::indexes::signed;
use super::postings::{Index, Posting, holder, slots_of};
use super::row::{Row, key_of, parsed};
use super::rows::*;
use crate::content::Extent;

/// When slots are packed anew, every past that has any in the same region of this many is counted again.
const REGION: u64 = 64 << 20;
const SETUP: &str = "
    CREATE TABLE IF NOT EXISTS totals (parent INTEGER, history INTEGER, current_bytes INTEGER NOT NULL,
        history_bytes INTEGER NOT NULL, audience INTEGER, PRIMARY KEY (parent, history)) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS shared (owner INTEGER PRIMARY KEY, parts BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS regions (region INTEGER, history INTEGER, PRIMARY KEY (region, history)) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS backlog (kind INTEGER, id INTEGER, end_slot INTEGER,
        PRIMARY KEY (kind, id, end_slot)) WITHOUT ROWID;";

/// Something that has changed since it was counted. The later kinds lead to the earlier, and are taken first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stale {
    /// The names of a file that has, or had, several.
    Links(Ino),
    Path(HistoryId),
    Inode(Ino),
    Slots(u64, u64),
    /// Who holds it.
    Content(ContentId),
    /// Who holds each of the path's versions.
    Versions(HistoryId),
}

/// Who may see all that a total counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Audience {
    #[default]
    Anyone,
    Only(u32),
    /// It has to be worked out part by part.
    Mixed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Total {
    pub current_bytes: u64,
    pub history_bytes: u64,
    pub audience: Audience,
}

/// Bytes that several paths hold, and that are therefore in no total.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shared {
    pub bytes: u64,
    /// Whether they are those of a file with several names, or else of past versions.
    pub is_current: bool,
    /// The parent of each path, and the path.
    pub paths: Vec<(HistoryId, HistoryId)>,
}

/// What has come of a part of the backlog.
#[derive(Default)]
pub struct Recount {
    pub done: Vec<Stale>,
    pub follows: BTreeSet<Stale>,
    /// A parent, a path in it, and what that takes without the paths below it.
    pub paths: Vec<(HistoryId, HistoryId, Total)>,
    /// By the id of a path history or an inode.
    pub shared: Vec<(u64, Vec<Shared>)>,
    /// The slots whose packed size was counted for a path.
    pub counted: Vec<(HistoryId, Range<u64>)>,
}

impl Stale {
    fn columns(self) -> (u8, i64, i64) {
        let (kind, id, end) = match self {
            Stale::Links(ino) => (0, ino.0, 0),
            Stale::Path(history) => (1, history.0, 0),
            Stale::Inode(ino) => (2, ino.0, 0),
            Stale::Slots(start, end) => (3, start, end),
            Stale::Content(content) => (4, content.0, 0),
            Stale::Versions(history) => (5, history.0, 0),
        };
        (kind, signed(id), signed(end))
    }

    fn from_columns((kind, id, end): (u8, i64, i64)) -> Result<Stale> {
        Ok(match (kind, id as u64) {
            (0, id) => Stale::Links(Ino(id)),
            (1, id) => Stale::Path(HistoryId(id)),
            (2, id) => Stale::Inode(Ino(id)),
            (3, start) => Stale::Slots(start, end as u64),
            (4, id) => Stale::Content(ContentId(id)),
            (5, id) => Stale::Versions(HistoryId(id)),
            _ => return Err(Error::Corrupt("the backlog has an unknown kind".into())),
        })
    }
}

impl Audience {
    fn column(self) -> Option<i64> {
        match self {
            Audience::Anyone => None,
            Audience::Only(uid) => Some(uid.into()),
            Audience::Mixed => Some(-1),
        }
    }

    fn from_column(column: Option<i64>) -> Audience {
        column.map_or(Audience::Anyone, |it| {
            it.try_into().map_or(Audience::Mixed, Audience::Only)
        })
    }

    pub fn and(self, other: Audience) -> Audience {
        match (self, other) {
            (Audience::Anyone, one) | (one, Audience::Anyone) => one,
            _ if self == other => self,
            _ => Audience::Mixed,
        }
    }
}

fn regions(slots: &Range<u64>) -> Range<u64> {
    match slots.is_empty() {
        true => 0..0,
        false => slots.start / REGION..slots.end.div_ceil(REGION),
    }
}

/// Gathers what a change of rows makes stale.
pub(super) struct Staleness {
    /// The counters before the transaction. No total rests on an id or a slot that is newer.
    before: Counters,
    found: BTreeSet<Stale>,
    /// Paths that have left their parent.
    left: Vec<(HistoryId, HistoryId)>,
    repacked: BTreeSet<u64>,
}

impl Staleness {
    pub fn since(before: Counters) -> Staleness {
        Staleness {
            before,
            found: BTreeSet::new(),
            left: Vec::new(),
            repacked: BTreeSet::new(),
        }
    }

    fn note_slots(&mut self, slots: Range<u64>) {
        let end = slots.end.min(self.before.next_slot);
        self.found
            .extend((slots.start < end).then_some(Stale::Slots(slots.start, end)));
    }

    fn note_content(&mut self, id: u64) {
        self.found
            .extend((id <= self.before.last_id).then_some(Stale::Content(ContentId(id))));
    }

    pub fn note_posting(&mut self, posting: &Posting, is_added: bool) {
        let [first, second, ..] = posting.numbers;
        match posting.index {
            Index::Names if !is_added => {
                self.left.push((HistoryId(second), HistoryId(first)));
                self.found.insert(Stale::Path(HistoryId(second)));
                self.found.insert(Stale::Path(HistoryId(first)));
            }
            Index::Saves => _ = self.found.insert(Stale::Path(HistoryId(second))),
            Index::Holders if second != holder::PAST_FILE => self.note_content(first),
            Index::Spans => self.note_slots(slots_of(posting)),
            _ => {}
        }
    }

    /// What its postings do not tell.
    pub fn note_row(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) {
        fn both<R: Row>(
            key: &[u8],
            values: [Option<&[u8]>; 2],
        ) -> Option<(R::Key, [Option<R>; 2])> {
            Some((
                key_of::<R>(key)?,
                values.map(|it| Some(parsed::<R>(key, it?)?.1)),
            ))
        }
        if let Some((ino, inodes)) = both::<Inode>(key, [old, new]) {
            let is_linked = |it: &Inode| it.links > 1 && matches!(it.body, Body::File { .. });
            if inodes.iter().flatten().any(is_linked) {
                self.found.insert(Stale::Links(ino));
            }
            if let [Some(old), Some(new)] = &inodes
                && (&old.access, &old.body, is_linked(old))
                    != (&new.access, &new.body, is_linked(new))
            {
                self.found.insert(Stale::Inode(ino));
            }
        } else if let Some((ino, _)) = key_of::<Alias>(key) {
            self.found.insert(Stale::Links(ino));
        } else if let Some((_, [old, Some(new)])) = both::<PathHistory>(key, [old, new]) {
            let place = |it: &PathHistory| (it.id, matches!(it.fate, Fate::Moved { .. }));
            self.found.insert(Stale::Path(new.id));
            if new.id.0 <= self.before.last_id && old.as_ref().map(place) != Some(place(&new)) {
                self.found.insert(Stale::Versions(new.id));
            }
        } else if let Some(id) = key_of::<Content>(key).filter(|_| new.is_some()) {
            self.note_content(id.0);
        } else if let Some((first, [old, Some(new)])) = both::<Extent>(key, [old, new]) {
            let packing = |it: &Extent| (it.length, it.blank, it.stored);
            if old.as_ref().map(packing) != Some(packing(&new)) {
                let end = self.before.next_slot.min(first + u64::from(new.length));
                self.repacked.extend(regions(&(first..end)));
            }
        }
    }
}

pub(super) struct Totals<'a>(pub &'a Connection);

impl Totals<'_> {
    pub fn create(&self) -> Result<()> {
        Ok(self.0.execute_batch(SETUP)?)
    }

    pub fn take_in(&self, staleness: Staleness) -> Result<()> {
        for (parent, history) in staleness.left {
            self.write(parent, history, Total::default())?;
        }
        for region in staleness.repacked {
            let mut take = self
                .0
                .prepare_cached("DELETE FROM regions WHERE region = ? RETURNING history")?;
            let histories = take.query_map([signed(region)], |row| row.get::<_, i64>(0))?;
            for history in histories.collect::<rusqlite::Result<Vec<_>>>()? {
                self.note([Stale::Path(HistoryId(history as u64))])?;
            }
        }
        self.note(staleness.found)
    }

    fn note(&self, stale: impl IntoIterator<Item = Stale>) -> Result<()> {
        let mut insert = self
            .0
            .prepare_cached("INSERT OR IGNORE INTO backlog VALUES (?, ?, ?)")?;
        stale
            .into_iter()
            .try_for_each(|it| Ok(_ = insert.execute(it.columns())?))
    }

    /// Higher ids come first, so that a directory is mostly summed after what is in it.
    pub fn backlog(&self, limit: u32) -> Result<Vec<Stale>> {
        let mut select = (self.0).prepare_cached(
            "SELECT * FROM backlog ORDER BY kind DESC, id DESC, end_slot DESC LIMIT ?",
        )?;
        let rows = select.query_map([limit], |row| row.try_into())?;
        rows.map(|row| Stale::from_columns(row?)).collect()
    }

    pub fn record(&self, recount: &Recount) -> Result<()> {
        let mut delete = (self.0)
            .prepare_cached("DELETE FROM backlog WHERE kind = ? AND id = ? AND end_slot = ?")?;
        for stale in &recount.done {
            delete.execute(stale.columns())?;
        }
        let mut follows = recount.follows.clone();
        for &(parent, history, own) in &recount.paths {
            let below = self.sum_below(history)?;
            let total = Total {
                current_bytes: own.current_bytes.saturating_add(below.current_bytes),
                history_bytes: own.history_bytes.saturating_add(below.history_bytes),
                audience: own.audience.and(below.audience),
            };
            if total != self.total(parent, history)? {
                self.write(parent, history, total)?;
                follows.insert(Stale::Path(parent));
            }
        }
        let counted = recount.counted.iter();
        let counted = counted.flat_map(|(history, slots)| regions(slots).map(|it| [it, history.0]));
        for pair in BTreeSet::from_iter(counted) {
            (self
                .0
                .prepare_cached("INSERT OR IGNORE INTO regions VALUES (?, ?)")?)
            .execute(pair.map(signed))?;
        }
        for (owner, parts) in &recount.shared {
            let bytes = postcard::to_stdvec(parts).expect("writing to memory cannot fail");
            match parts.is_empty() {
                true => (self
                    .0
                    .prepare_cached("DELETE FROM shared WHERE owner = ?")?)
                .execute([signed(*owner)])?,
                false => (self.0.prepare_cached("REPLACE INTO shared VALUES (?, ?)")?)
                    .execute((signed(*owner), bytes))?,
            };
        }
        self.note(follows)
    }

    fn write(&self, parent: HistoryId, history: HistoryId, total: Total) -> Result<()> {
        let (parent, history) = (signed(parent.0), signed(history.0));
        let (current, past) = (signed(total.current_bytes), signed(total.history_bytes));
        match total == Total::default() {
            true => (self
                .0
                .prepare_cached("DELETE FROM totals WHERE parent = ? AND history = ?")?)
            .execute([parent, history])?,
            false => (self
                .0
                .prepare_cached("REPLACE INTO totals VALUES (?, ?, ?, ?, ?)")?)
            .execute((parent, history, current, past, total.audience.column()))?,
        };
        Ok(())
    }

    fn sum_below(&self, parent: HistoryId) -> Result<Total> {
        // Unlike sum(), total() cannot overflow, and it is exact up to 8 PiB.
        let mut select = self.0.prepare_cached(
            "SELECT CAST(total(current_bytes) AS INTEGER), CAST(total(history_bytes) AS INTEGER),
                    iif(min(audience) < max(audience), -1, min(audience))
             FROM totals WHERE parent = ?",
        )?;
        Ok(select.query_row([signed(parent.0)], read_total)?)
    }

    pub fn total(&self, parent: HistoryId, history: HistoryId) -> Result<Total> {
        let mut select = self.0.prepare_cached(
            "SELECT current_bytes, history_bytes, audience FROM totals WHERE parent = ? AND history = ?",
        )?;
        let found = select.query_row([signed(parent.0), signed(history.0)], read_total);
        Ok(found.optional()?.unwrap_or_default())
    }

    /// The shared bytes of the next owners after `after`.
    pub fn shared(&self, after: u64, limit: u32) -> Result<Vec<(u64, Vec<Shared>)>> {
        let mut select = (self.0)
            .prepare_cached("SELECT * FROM shared WHERE owner > ? ORDER BY owner LIMIT ?")?;
        let rows = select.query_map((signed(after), limit), |row| {
            <(i64, Vec<u8>)>::try_from(row)
        })?;
        let parse = |(owner, parts): (i64, Vec<u8>)| match postcard::from_bytes(&parts) {
            Ok(parts) if owner > signed(after) => Ok((owner as u64, parts)),
            _ => Err(Error::Corrupt(
                "a list of shared bytes cannot be read".into(),
            )),
        };
        rows.map(|row| parse(row?)).collect()
    }
}

fn read_total(row: &rusqlite::Row) -> rusqlite::Result<Total> {
    Ok(Total {
        current_bytes: row.get::<_, i64>(0)? as u64,
        history_bytes: row.get::<_, i64>(1)? as u64,
        audience: Audience::from_column(row.get(2)?),
    })
}
