//! The source's side of a run: it answers the replica's requests, and changes no file or version.
//!
//! It holds up commits only while it gathers rows in memory, never while it waits for the replica.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde_bytes::ByteBuf;

use super::edits::Batch;
use super::messages::{END, FULL, MAX_ITEMS, Out, Reply, Request, Source, out_of_turn, require};
use super::state::{Site, refusal};
use crate::catalog::{
    Counters, Ino, Inode, RawChange, RawRow, Role, Summary, Tables, Unsaved, row_hash,
};
use crate::fs::error::Result;
use crate::fs::write::Loan;
use crate::store::StoreId;

/// The most memory that the rows of one moment may take.
const MAX_GATHERED: usize = 32 << 20;
const ROW_OVERHEAD: usize = 96;
/// Rows are compared in blocks of this many.
const BLOCK: usize = 128;

pub struct Sender<'a> {
    site: &'a Site,
    name: String,
    replica: Option<StoreId>,
    /// The contents of the files that were being saved, in the last state that was sent.
    loan: Option<Loan<'a>>,
    offered: Option<Batch>,
    is_shown: bool,
}

/// `None` if they are too many.
fn gather(tables: &Tables, since: u64) -> Result<Option<Vec<RawChange>>> {
    let (mut place, mut rows, mut bytes) = ((since, 0), BTreeMap::new(), 0);
    while let Some(keys) = tables.next_changed(&mut place)? {
        for key in keys {
            if !rows.contains_key(&*key) {
                let value = tables.raw(&key)?;
                bytes += ROW_OVERHEAD + key.len() + value.as_ref().map_or(0, Vec::len);
                rows.insert(key.to_vec(), value);
            }
        }
        if bytes > MAX_GATHERED {
            return Ok(None);
        }
    }
    Ok(Some(Vec::from_iter(rows)))
}

fn send_rows(rows: impl Iterator<Item = Result<RawChange>>, out: Out) -> Result<()> {
    let (mut list, mut bytes) = (Vec::new(), 0);
    for row in rows {
        let (key, value) = row?;
        bytes += key.len() + value.as_ref().map_or(0, Vec::len);
        list.push((key.into(), value.map(ByteBuf::from)));
        if bytes >= FULL {
            bytes = 0;
            out(Reply::Rows(std::mem::take(&mut list)))?;
        }
    }
    match list.is_empty() {
        true => Ok(()),
        false => out(Reply::Rows(list)),
    }
}

fn zone_offsets(now: i64) -> [i32; 2] {
    let now = Timestamp::from_nanosecond(now.into()).unwrap_or_default();
    let month = |count: i64| now.checked_sub(SignedDuration::from_hours(count * 730));
    let zone = TimeZone::system();
    let offsets = (0..12).map(|it| zone.to_offset(month(it).unwrap_or(now)).seconds());
    [offsets.clone().min(), offsets.max()].map(Option::unwrap_or_default)
}

impl<'a> Sender<'a> {
    pub(super) fn new(site: &'a Site, name: &str) -> Sender<'a> {
        Sender {
            site,
            name: name.to_owned(),
            replica: None,
            loan: None,
            offered: None,
            is_shown: false,
        }
    }

    /// Whether the replica has said that it shows the run.
    pub fn is_shown(&self) -> bool {
        self.is_shown
    }

    /// Passes each reply to `out`.
    pub fn answer(&mut self, request: Request, out: Out) -> Result<()> {
        let (site, offered) = (self.site, self.offered.take());
        match (request, self.replica.filter(|_| !self.is_shown)) {
            (Request::Hello { replica, marks }, _) if self.replica.is_none() => {
                self.replica = Some(replica);
                let (store, role) = (site.committer.store(), site.role()?);
                if matches!(&role, Some(Role::Replica(it)) if it.shown.is_none()) {
                    return Err(refusal(
                        "the source is itself a replica whose first run has not ended; \
                         name the source first and the replica second",
                    ));
                }
                let progress = site.committer.namespace().progress();
                out(Reply::Hello(Source {
                    has_unsaved: !store.is_writable() && progress.changes > progress.durable,
                    store: store.id(),
                    has_marks: marks.map(|it| it.map_or(Some(true), |it| store.has_record(it))),
                    promoted: match role {
                        Some(Role::Promoted { source, digest }) => Some((source, digest)),
                        _ => None,
                    },
                    offsets: zone_offsets(site.wall()),
                }))
            }
            (Request::Changes { since }, Some(_)) => self.send_changes(since, out),
            (Request::Sums { after }, Some(_)) => out(self.sums(after.into_vec())?),
            (Request::Spans(spans), Some(_)) => {
                let keys = spans.iter().flat_map(|(after, through)| [after, through]);
                let is_in_order = keys.is_sorted() && spans.iter().all(|it| it.0 < it.1);
                require(
                    is_in_order && spans.len() <= MAX_ITEMS,
                    "spans out of order",
                )?;
                (spans.into_iter()).try_for_each(|it| self.send_span(it.0.into_vec(), &it.1, out))
            }
            (Request::Offer(wants), Some(_)) => {
                let batch = self.offered.insert(Batch::new(&site.committer, wants)?);
                out(Reply::Candidates(batch.candidates()))
            }
            (Request::Send(held), Some(_)) => {
                (offered.ok_or_else(out_of_turn)?).send(&site.committer, &held, out)?;
                out(Reply::Done)
            }
            (Request::Shown { is_whole }, Some(replica)) => {
                (self.is_shown, self.loan) = (true, None);
                // The age of the last run is what people watch, so it must grow while the replica is damaged.
                if is_whole {
                    site.note_delivery(replica, &self.name)?;
                }
                out(Reply::Done)
            }
            _ => Err(out_of_turn()),
        }
    }

    fn send_changes(&mut self, since: Option<u64>, out: Out) -> Result<()> {
        let committer = &self.site.committer;
        committer.packer().settle_all()?;
        self.site.versions.merger().catch_up();
        let (still, tables) = committer.settled_database()?;
        if tables.log_head()?.1.is_none() {
            tables.restart_log()?;
        }
        let (sequence, head) = tables.log_head()?;
        let digest = head.map_or(0, |it| it.digest);
        let Some(since) = since.filter(|since| head.is_some_and(|it| it.start <= *since)) else {
            drop(still);
            return out(Reply::Unknown { sequence, digest });
        };
        let Some(rows) = gather(&tables, since)? else {
            drop(still);
            self.send_passing_changes(since, sequence, out)?;
            return out(Reply::Partial { sequence });
        };
        let loan = self.loan.insert(committer.loan());
        tables.each(&(), |ino: Ino, _: Unsaved| -> Result<()> {
            (tables.get::<Inode>(&ino)?).inspect(|it| loan.add(it.content()));
            Ok(())
        })?;
        let counters: Counters = tables.get(&())?.unwrap_or_default();
        let mark = committer.store().mark();
        let summary = Summary {
            mark: mark
                .ok_or_else(|| refusal("mount the source writable once, and run this again"))?,
            sequence,
            digest,
            last_id: counters.last_id,
            stamp: counters.stamp,
            uptime: self.site.uptime()?.max(counters.stamp),
            inodes: counters.inodes,
            current_bytes: counters.current_bytes,
        };
        drop(still);
        send_rows(rows.into_iter().map(Ok), out)?;
        out(Reply::Whole(summary))
    }

    /// Sends the rows that changed up to the record `last`, each as it is when its turn comes.
    fn send_passing_changes(&self, since: u64, last: u64, out: Out) -> Result<()> {
        let ns = || self.site.committer.namespace();
        let (mut place, mut keys) = ((since, 0), Vec::new());
        let mut next = || -> Result<Option<RawChange>> {
            while keys.is_empty() {
                let found = ns().catalog().next_changed(&mut place)?;
                let Some(found) = found.filter(|_| place.0 <= last) else {
                    return Ok(None);
                };
                keys.extend(found.into_iter().rev());
            }
            let key = keys.pop().map(|it| it.to_vec()).unwrap_or_default();
            let value = ns().catalog().raw(&key)?;
            Ok(Some((key, value)))
        };
        send_rows(std::iter::from_fn(|| next().transpose()), out)
    }

    fn block(&self, after: &[u8], through: &[u8]) -> Result<Vec<RawRow>> {
        let ns = self.site.committer.namespace();
        Ok(ns.catalog().shown().rows(after, through, BLOCK)?)
    }

    fn sums(&self, mut after: Vec<u8>) -> Result<Reply> {
        let mut sums = Vec::new();
        while after != END && sums.len() < MAX_ITEMS / 4 {
            let mut rows = self.block(&after, END)?;
            let hashes = rows.iter().map(|it| row_hash(&it.0, &it.1));
            let sum = hashes.fold(0, u64::wrapping_add);
            let is_full = rows.len() == BLOCK;
            after = rows.pop().filter(|_| is_full).map_or(END.into(), |it| it.0);
            sums.push((after.clone().into(), sum));
        }
        Ok(Reply::Sums(sums))
    }

    fn send_span(&self, mut after: Vec<u8>, through: &[u8], out: Out) -> Result<()> {
        let (mut rows, mut bytes) = (Vec::new(), 0);
        loop {
            let block = self.block(&after, through)?;
            let is_last = block.len() < BLOCK;
            for (key, value) in block {
                if bytes >= FULL {
                    let (through, rows) = (after.clone().into(), std::mem::take(&mut rows));
                    out(Reply::Span { through, rows })?;
                    bytes = 0;
                }
                bytes += key.len() + value.len();
                after.clone_from(&key);
                rows.push((key.into(), value.into()));
            }
            if is_last {
                let through = through.to_vec().into();
                return out(Reply::Span { through, rows });
            }
        }
    }
}
