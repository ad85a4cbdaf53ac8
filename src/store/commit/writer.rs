//! A commit: one record, and one parallel round of flushes on every live node.
//!
//! If any node fails its part, the commit is not acknowledged. The node is left behind, the others
//! begin a new epoch from the last acknowledged record, and the commit is made again in that.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::burst::Burst;
use super::epoch::{Epochs, NewEpoch};
use super::notes::{new_error_counts, new_sizes};
use crate::crypto::Keyring;
use crate::node::Space;
use crate::store::cluster::{Lineage, ProbeResult};
use crate::store::error::{Error, Result, refuse};
use crate::store::format::{Change, Journal, MAX_JOURNAL, Record, Roster, Segment, Share};
use crate::store::format::{LastScrub, Note};
use crate::store::ids::{Address, NodeId, Position, SegmentId, Stream};
use crate::store::io::{Completion, Nodes};
use crate::store::segments::{ObsoleteFiles, PendingStripe, SegmentTable, Segments};

/// After this long without a commit, an empty record confirms the last one.
const CONFIRM_AFTER: Duration = Duration::from_secs(1);

/// Owns the commit lock.
pub struct Committer {
    segments: Arc<Segments>,
    writer: Mutex<Writer>,
}

/// The journal, and the right to add to it.
pub struct Writer {
    segments: Arc<Segments>,
    journal: Journal,
    epochs: Epochs,
    burst: Burst,
    /// Since when the last record has been one that recovery would have to examine, or is followed by zeros.
    unconfirmed_since: Option<Duration>,
}

/// What a commit is to record, besides the bytes that were appended.
#[derive(Default)]
pub struct Request<'a> {
    pub payload: &'a [u8],
    pub dropped: &'a [SegmentId],
    /// Whether it begins a new journal.
    pub first: bool,
    pub roster: Option<Roster>,
    /// An epoch, and the shares that repair wrote in it. In any other epoch they are ignored.
    pub rebuilt: (u64, &'a [(SegmentId, usize, Share)]),
    pub scrub: Option<LastScrub>,
    pub keyring: Option<Keyring>,
}

/// A record, and what was so when it was composed.
struct Prepared<'a> {
    record: Record<'a>,
    stripes: Vec<PendingStripe>,
    nodes: Nodes,
    /// What appends had spent of each of those nodes.
    spent: Vec<u64>,
    uncommitted_bytes: u64,
    obsolete: ObsoleteFiles,
}

impl<'a> Request<'a> {
    pub fn new(payload: &'a [u8], dropped: &'a [SegmentId], first: bool) -> Request<'a> {
        Request {
            payload,
            dropped,
            first,
            ..Request::default()
        }
    }

    /// Adds the rebuilt shares and dropped segments to `changes`, and returns the files that they free.
    fn describe(
        &self,
        table: &SegmentTable,
        epoch: u64,
        changes: &mut Vec<Change>,
    ) -> ObsoleteFiles {
        let mut obsolete = Vec::new();
        for &(id, index, share) in self.rebuilt.1.iter().filter(|_| self.rebuilt.0 == epoch) {
            let Some(segment) = table.ledger().segments.get(&id) else {
                obsolete.push((share.node, Segment::file_of(id, index)));
                continue;
            };
            changes.push(Change::share(segment, index, share));
            let old = segment.shares[index].node;
            obsolete.extend((old != share.node).then(|| (old, segment.file(index))));
        }
        for &id in BTreeSet::from_iter(self.dropped) {
            if let Some(segment) = table.segment(id) {
                changes.push(Change::Drop { segment: id });
                let nodes = segment.nodes().enumerate();
                obsolete.extend(nodes.map(|(index, node)| (node, segment.file(index))));
            }
        }
        obsolete
    }
}

impl Committer {
    pub(super) fn new(segments: Arc<Segments>, journal: Journal, epochs: Epochs) -> Committer {
        let writer = Mutex::new(Writer {
            segments: segments.clone(),
            journal,
            epochs,
            burst: Burst::default(),
            unconfirmed_since: None,
        });
        Committer { segments, writer }
    }

    pub fn segments(&self) -> &Arc<Segments> {
        &self.segments
    }

    /// Bytes on their way may count against a node twice, in what was spent and in what was measured.
    /// A commit settles that, so it comes before a refusal.
    pub fn append(&self, stream: Stream, bytes: &[u8]) -> Result<Address> {
        match self.segments.append(stream, bytes) {
            Err(Error::NoSpace) if self.segments.uncommitted_bytes() > 0 => {
                self.lock().commit_empty(None)?;
                self.segments.append(stream, bytes)
            }
            outcome => outcome,
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Writer> {
        self.writer.lock()
    }

    pub fn try_lock_for(&self, limit: Duration) -> Option<MutexGuard<'_, Writer>> {
        let at_once = self.writer.try_lock();
        at_once.or_else(|| (!limit.is_zero()).then(|| self.writer.try_lock_for(limit))?)
    }
}

impl Writer {
    pub fn segments(&self) -> &Segments {
        &self.segments
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn lineage(&self) -> Lineage {
        self.epochs.lineage()
    }

    /// Makes a claimed member live again. The next commit begins an epoch with it.
    pub fn rejoin(&mut self, found: &ProbeResult) {
        let mut members = self.segments.cluster().lock();
        self.epochs.rejoin(&mut members, found);
    }

    /// Whether the store has been quiet for long enough to confirm its last record with an empty one.
    pub fn is_confirmation_due(&self) -> bool {
        let is_old = |since| self.segments.environment().now() >= since + CONFIRM_AFTER;
        self.unconfirmed_since.is_some_and(is_old) && self.segments.uncommitted_bytes() == 0
    }

    /// Commits what has been appended, under a new `roster` if there is one.
    pub fn commit_empty(&mut self, roster: Option<Roster>) -> Result<()> {
        let request = Request {
            roster,
            ..Request::default()
        };
        self.commit_record(request).map(drop)
    }

    /// Takes away the zeros that a burst of commits has left after the journal.
    pub fn trim_journal(&mut self) -> Result<()> {
        match self.burst.has_zeros() && self.segments.cluster().is_writable() {
            true => self.commit_empty(None),
            false => Ok(()),
        }
    }

    /// Goes on under a roster that the present majority has not agreed to, because the operator says so.
    pub fn force(&mut self, roster: Roster) -> Result<()> {
        self.epochs.set_forced(true);
        let outcome = self.commit_empty(Some(roster));
        self.epochs.set_forced(false);
        outcome
    }

    pub(super) fn raise_watermark(&mut self) {
        if self.segments.cluster().lock().is_steady() {
            self.epochs.raise_watermark();
        }
    }

    pub fn note_scrub(&mut self, scrub: LastScrub) -> Result<()> {
        let request = Request {
            scrub: Some(scrub),
            ..Request::default()
        };
        self.segments().table().forget_damage();
        self.commit_record(request).map(drop)
    }

    pub fn close(&mut self) -> Result<()> {
        self.segments.table().seal_all();
        // The second record spares the next mount from examining the first.
        let mut outcome = Ok(());
        for _ in 0..2 {
            let has_news = {
                let (table, members) = self.segments.lock();
                !table.open().is_empty()
                    || table.new_damage().next().is_some()
                    || !new_error_counts(table.ledger(), &members).is_empty()
            };
            let is_needed = has_news || self.unconfirmed_since.is_some();
            if is_needed && self.segments.cluster().is_writable() {
                outcome = self.commit_empty(None);
            }
        }
        self.raise_watermark();
        self.segments.cluster().close();
        outcome
    }

    pub fn commit_record(&mut self, request: Request) -> Result<Position> {
        let segments = self.segments.clone();
        let _guard = segments.cluster().stop_on_panic();
        self.check(&request)?;
        // Each round that fails leaves a node behind, so this ends.
        loop {
            let (roster, mut new_epoch) = (request.roster.as_ref(), None);
            if roster.is_some() || !segments.cluster().lock().is_steady() {
                new_epoch = Some(self.epochs.begin(&self.journal, roster)?);
            }
            if self.try_commit(&segments, &request, new_epoch).is_some() {
                return Ok(self.journal.head.position);
            }
        }
    }

    fn check(&self, request: &Request) -> Result<()> {
        let (table, members) = self.segments.lock();
        members.require_running()?;
        let mut dropped = request.dropped.iter().filter_map(|id| table.open().get(id));
        if dropped.any(|open| open.stream().is_some()) {
            return refuse("a segment that is still being written cannot be dropped");
        }
        let kept = usize::from(!request.first) * self.journal.bytes.len();
        let fits = (kept + request.payload.len()) as u64 <= MAX_JOURNAL / 2;
        fits.then_some(()).ok_or(Error::NoSpace)
    }

    /// One round. `None` if a node has failed, in which case nothing is acknowledged.
    fn try_commit(
        &mut self,
        segments: &Segments,
        request: &Request,
        new_epoch: Option<NewEpoch>,
    ) -> Option<()> {
        let began = segments.environment().now();
        self.burst.begin_commit(began);
        let (mut commit, encoded, flushes) = {
            let sender = segments.sender();
            let commit = self.prepare(request, new_epoch.as_ref())?;
            sender.send(&commit.stripes, |_| true);
            if request.first || new_epoch.is_some() {
                self.burst.restart();
            }
            let encoded = Arc::new(commit.record.encode(segments.cluster().cipher()));
            let flushes = self.queue_record(&commit, &encoded);
            (commit, encoded, flushes)
        };
        let spaces = segments.cluster().wait_for_all(flushes)?;
        self.burst.end_commit(began, segments.environment().now());

        if request.first {
            let old = |&id| (id, self.journal.file.clone());
            commit.obsolete.extend(commit.nodes.keys().map(old));
            self.journal = Journal::begin(&commit.record, Arc::unwrap_or_clone(encoded));
        } else {
            self.journal.push(&commit.record, &encoded);
        }
        let changes = commit.record.new_changes();
        let adds_stripes = |change| matches!(change, &Change::Stripes { .. });
        let is_unconfirmed = changes.iter().any(adds_stripes) || self.burst.has_zeros();
        self.unconfirmed_since = is_unconfirmed.then(|| segments.environment().now());
        let spaces = spaces.into_iter().zip(commit.spent);
        segments.acknowledge(self.journal.head, changes, commit.uncommitted_bytes, spaces);
        if let Some(new_epoch) = new_epoch {
            self.epochs.complete(&self.journal, new_epoch);
        }
        if request.first {
            self.epochs.raise_watermark();
        }
        segments.remove_files(commit.obsolete);
        Some(())
    }

    /// Cuts the last stripes and composes the record. `None` if a new epoch must begin first.
    fn prepare<'a>(&self, request: &Request<'a>, new: Option<&NewEpoch>) -> Option<Prepared<'a>> {
        let (mut table, mut members) = self.segments.lock();
        let live = new.map_or(&table.ledger().live, |new| &new.live);
        let nodes = members.targets(live, request.roster.as_ref())?;
        let epoch = self.epochs.won();
        let usual = self.segments.environment().tuning.tail_bytes as usize;
        let room = self.segments.capacity().headroom.padding as usize / 2;
        let stripes = table.cut(&members, self.burst.tail_bytes(usual, room), request.first);
        let ledger = table.ledger();
        let mut changes = match request.first {
            true => ledger.restated(),
            false => Vec::new(),
        };
        let restated = changes.len();
        changes.extend(new.iter().flat_map(|new| new.changes.clone()));
        changes.extend(table.open().values().flat_map(|open| open.changes(ledger)));
        let obsolete = request.describe(&table, epoch, &mut changes);
        let notes = new_sizes(ledger, &members).into_iter();
        let notes = notes.chain(new_error_counts(ledger, &members));
        changes.extend(
            notes
                .chain(request.scrub.map(Note::Scrub))
                .chain(table.new_damage().map(Note::Damage))
                .map(Change::Note),
        );
        changes.extend(request.keyring.clone().map(Change::Keys));
        let applies = ledger.accepts(&changes[restated..]);
        assert!(applies, "a record must not contradict the ledger");
        Some(Prepared {
            record: Record {
                epoch,
                parent: self.journal.head.position,
                first: request.first,
                restated: restated as u64,
                changes,
                payload: request.payload,
            },
            stripes,
            spent: nodes.keys().map(|id| members.peers()[id].spent).collect(),
            nodes,
            uncommitted_bytes: self.segments.uncommitted_bytes(),
            obsolete,
        })
    }

    /// Queues the record and a sync on each node, behind the shares that the record names.
    fn queue_record(
        &mut self,
        Prepared { record, nodes, .. }: &Prepared,
        encoded: &Arc<Vec<u8>>,
    ) -> Vec<(NodeId, Completion<Space>)> {
        let (file, offset) = match record.first {
            true => (Journal::file_after(record.parent), 0),
            false => (self.journal.file.clone(), self.journal.bytes.len() as u64),
        };
        let (end, is_urgent) = (offset + encoded.len() as u64, !record.payload.is_empty());
        let tail = self.segments.environment().tuning.tail_bytes as usize;
        let room = self.segments.capacity().headroom.padding as usize;
        let zeros = self.burst.zeros(tail, room);
        let padding = self.burst.padding_after(end, is_urgent, zeros);
        let flushes = nodes.iter().map(|(&id, node)| {
            let (file, encoded) = (file.clone(), encoded.clone());
            let flush = node.change(move |handle| {
                handle.write(&file, offset, &encoded)?;
                padding.write(handle, &file, end)?;
                handle.sync()
            });
            (id, flush)
        });
        flushes.collect()
    }
}
