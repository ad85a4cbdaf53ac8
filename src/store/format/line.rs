//! A line: one record of a journal with all that came before it, and how two lines stand to each other.
//!
//! A record is *shown* to have been acknowledged by a later one of the same epoch. A record of a
//! later epoch shows nothing, since a mount builds on the last record that it finds.

use std::collections::{BTreeMap, BTreeSet};

use super::ancestry::{Mark, Span};
use super::journal::{Head, Journal, Record};
use super::ledger::{Change, Ledger};
use crate::store::ids::{NodeId, SegmentId, StoreId};

pub struct Line {
    pub ledger: Ledger,
    pub head: Head,
    /// Whether its last record is of format 1, and so cannot follow one of format 2.
    pub is_of_format_1: bool,
    /// The last record that may have changed a file, a member or the place of a share.
    last_work: u64,
    /// The segments that the last record made. If it is torn, their ids are given again.
    newest_segments: Vec<SegmentId>,
    /// The live nodes of each epoch in the journal's file, by its first record there.
    live: BTreeMap<u64, BTreeSet<NodeId>>,
}

impl Line {
    /// The line of a mounted store, which needs no more than its ledger to judge others.
    pub fn new(ledger: Ledger, head: Head) -> Line {
        Line {
            ledger,
            head,
            is_of_format_1: false,
            last_work: head.position.sequence,
            newest_segments: Vec::new(),
            live: BTreeMap::new(),
        }
    }

    /// Replays a journal as far as `last`. `None` if it contradicts itself.
    pub fn replay(journal: &Journal, last: Head) -> Option<Line> {
        let (first, head) = journal.records().next()?;
        let mut line = Line::new(Ledger::begin(first.changes.get(..1)?)?, head);
        if head.parent.sequence == 0 {
            line.ledger.store = Some(StoreId(head.parent.hash));
        }
        let mut awaits_payload = false;
        line.is_of_format_1 = true;
        for (record, head) in journal.records().take_while(|it| it.1.end <= last.end) {
            let (restated, new) = record.changes.split_at(record.restated as usize);
            line.ledger.apply(restated)?;
            let (forced, sequence) = (line.is_forced(new), head.position.sequence);
            if line.is_work(&record) {
                line.last_work = sequence;
            }
            line.ledger.apply(new)?;
            line.head = head;
            line.is_of_format_1 &= !record
                .changes
                .iter()
                .any(|it| matches!(it, Change::Span(_)));
            line.newest_segments = new.iter().filter_map(Change::created).collect();

            // Format 1 records no spans, so hashes stand in for its writers. Two copies may begin an
            // epoch with the same bytes, but their first payloads differ by the time.
            let is_unnamed = line.mark().is_none_or(|mark| mark.epoch != head.epoch);
            let has_payload = !record.payload.is_empty();
            awaits_payload &= !new.iter().any(|it| matches!(it, Change::Span(_)));
            if is_unnamed || (awaits_payload && has_payload) {
                let span = Span {
                    epoch: head.epoch,
                    writer: u64::from_le_bytes(*head.position.hash.first_chunk()?),
                    first: sequence,
                    forced,
                };
                line.ledger.ancestry.push(span, false);
                awaits_payload = !has_payload;
            }
            if record.first || new.iter().any(|it| matches!(it, Change::Epoch { .. })) {
                line.live.insert(sequence, line.ledger.live.clone());
            }
        }
        Some(line)
    }

    fn is_forced(&self, changes: &[Change]) -> bool {
        changes.iter().any(|change| match change {
            Change::Epoch { live, .. } => !self.ledger.roster.has_majority(|id| live.contains(&id)),
            _ => false,
        })
    }

    fn is_work(&self, record: &Record) -> bool {
        let is_work = |change: &Change| match change {
            Change::Epoch { roster, .. } => !roster.roles().eq(self.ledger.roster.roles()),
            Change::Share {
                segment,
                index,
                share,
            } => {
                let segment = self.ledger.segments.get(segment);
                segment.and_then(|it| it.nodes().nth((*index).into())) != Some(share.node)
            }
            Change::Drop { .. } | Change::Keys(_) => true,
            _ => false,
        };
        !record.payload.is_empty() || record.new_changes().iter().any(is_work)
    }

    /// Its last record.
    pub fn mark(&self) -> Option<Mark> {
        self.ledger.ancestry.mark(self.head.position.sequence)
    }

    /// The last record that it shows to have been acknowledged.
    pub fn acknowledged(&self) -> Option<Mark> {
        let mut later = self.mark()?;
        loop {
            let mark = self.ledger.ancestry.mark(later.sequence.checked_sub(1)?)?;
            if mark.epoch == later.epoch {
                return Some(mark);
            }
            later = mark;
        }
    }

    /// The last record in its file that a node was live in. The node has promised that epoch, and has
    /// synced all before the record.
    pub fn last_with(&self, id: NodeId) -> Option<Mark> {
        let mut last = self.head.position.sequence;
        for (&first, live) in self.live.iter().rev() {
            if live.contains(&id) {
                return self.ledger.ancestry.mark(last);
            }
            last = first.checked_sub(1)?;
        }
        None
    }

    /// Whether the record is on this line, or is too old for it to say otherwise.
    pub fn contains(&self, mark: Mark) -> bool {
        let found = self.ledger.ancestry.mark(mark.sequence);
        self.reaches(mark.epoch, mark.sequence) && found.is_none_or(|found| found == mark)
    }

    /// As `contains`, for a record whose writer is not known.
    pub fn reaches(&self, epoch: u64, sequence: u64) -> bool {
        let ancestry = &self.ledger.ancestry;
        let is_in_epoch = ancestry.mark(sequence).is_some_and(|it| it.epoch == epoch);
        (is_in_epoch && sequence <= self.head.position.sequence)
            || ancestry.begins_after(epoch, sequence)
    }

    /// Whether this line has every record of `other`.
    pub fn follows(&self, other: &Line) -> bool {
        other.mark().is_some_and(|mark| self.contains(mark)) && self.fits(other)
    }

    /// Whether `other` is older than this line's ancestry, as far as it is acknowledged.
    pub fn has_forgotten(&self, other: &Line) -> bool {
        let ours = |theirs: Mark| self.ledger.ancestry.mark(theirs.sequence);
        other.last_certain().and_then(ours).is_none()
    }

    /// The last record that it shows to have been acknowledged, or else the oldest that it knows.
    fn last_certain(&self) -> Option<Mark> {
        let oldest = || Some(self.ledger.ancestry.spans().first()?.start());
        self.acknowledged().or_else(oldest)
    }

    /// Where the ancestry cannot tell, the segments must: no id may have been given twice.
    fn fits(&self, other: &Line) -> bool {
        let mut segments = other.ledger.segments.values();
        !self.has_forgotten(other)
            || segments.all(|theirs| match self.ledger.segments.get(&theirs.id) {
                _ if other.newest_segments.contains(&theirs.id) => true,
                Some(ours) => ours.salt == theirs.salt,
                None => theirs.id < self.ledger.next_segment,
            })
    }

    /// Whether this line has gone on in a way that proves that the records which only `other` has were
    /// never acknowledged. A majority began a later epoch, and one of them would have had those.
    pub fn fences(&self, other: &Line) -> bool {
        let is_in_our_epoch = |it: Mark| self.ledger.ancestry.has_epoch(it.epoch, it.writer);
        self.head.epoch > other.head.epoch
            && self.has_all_acknowledged(other)
            && (!self.is_forked_from(other) || other.mark().is_some_and(is_in_our_epoch))
    }

    pub fn has_all_acknowledged(&self, other: &Line) -> bool {
        other.last_certain().is_some_and(|it| self.contains(it)) && self.fits(other)
    }

    /// Whether `other` is a side of a fork that was only mounted, so that nothing is lost with it.
    pub fn outdoes(&self, other: &Line) -> bool {
        let last_work = other.ledger.ancestry.mark(other.last_work);
        self.is_forked_from(other)
            && !other.follows(self)
            && last_work.is_some_and(|mark| self.contains(mark))
            && self.fits(other)
    }

    /// Whether either has gone on without its majority since they parted.
    fn is_forked_from(&self, other: &Line) -> bool {
        let has_left = |one: &Line, other: &Line| {
            let mut spans = one.ledger.ancestry.spans().iter();
            spans.any(|span| span.forced && !other.contains(span.start()))
        };
        has_left(self, other) || has_left(other, self)
    }
}
