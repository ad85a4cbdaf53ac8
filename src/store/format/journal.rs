//! The journal: a chain of records, of which every live node has the same bytes.
//!
//! Each record names its parent by hash, so one intact copy of each is enough, whichever node it is
//! on. Where copies part, the line whose last record has the highest epoch, then sequence, wins.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::ledger::{Change, Ledger};
use crate::store::error::Result;
use crate::store::ids::Position;

const PREFIX: &str = "journal-";
/// No more of a journal's file is read, and none is written any longer.
pub const MAX_JOURNAL: u64 = 1 << 30;
/// The length of the body, and its hash.
const HEADER: usize = 20;

#[derive(Debug, Serialize, Deserialize)]
pub struct Record<'a> {
    pub epoch: u64,
    pub parent: Position,
    /// Whether it is the first of its file. Its changes then begin by restating the ledger.
    pub first: bool,
    /// How many of the changes only restate.
    pub restated: u64,
    pub changes: Vec<Change>,
    #[serde(with = "serde_bytes")]
    pub payload: &'a [u8],
}

/// A record, as far as choosing a line needs it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub epoch: u64,
    pub position: Position,
    pub parent: Position,
    pub start: usize,
    pub end: usize,
}

/// One journal file's worth of intact records. There is at least one.
#[derive(Clone)]
pub struct Journal {
    pub file: String,
    pub bytes: Vec<u8>,
    pub head: Head,
}

impl<'a> Record<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes =
            postcard::to_extend(self, vec![0; HEADER]).expect("records can be serialised");
        let (header, body) = bytes.split_at_mut(HEADER);
        header[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&hash(body));
        bytes
    }

    /// The record at `start`, if `trust` accepts its hash and its body.
    fn parse(
        file: &'a [u8],
        start: usize,
        trust: fn(&[u8; 16], &[u8]) -> bool,
    ) -> Option<(Record<'a>, Head)> {
        let (length, rest) = file.get(start..)?.split_first_chunk()?;
        let (&hash, rest) = rest.split_first_chunk()?;
        let body = rest
            .get(..u32::from_le_bytes(*length) as usize)
            .filter(|body| trust(&hash, body))?;
        let record: Record = postcard::from_bytes(body).ok()?;
        record.parent.sequence.checked_add(1)?;
        let head = Head::of(&record, &file[start..][..HEADER + body.len()], start);
        let sound = record.first == (start == 0)
            && record.restated <= record.changes.len() as u64
            && record.epoch < 1 << 62;
        sound.then_some((record, head))
    }

    /// What this record does, without what it restates.
    pub fn new_changes(&self) -> &[Change] {
        &self.changes[self.restated as usize..]
    }
}

fn hash(body: &[u8]) -> [u8; 16] {
    let hash = blake3::hash(body);
    *hash.as_bytes().first_chunk().expect("a hash has 32 bytes")
}

impl Head {
    pub fn rank(&self) -> (u64, u64) {
        (self.epoch, self.position.sequence)
    }

    /// For a record that lies at `start` of its file.
    fn of(record: &Record, encoded: &[u8], start: usize) -> Head {
        let hash = *encoded[4..].first_chunk().expect("the header holds a hash");
        let sequence = record.parent.sequence + 1;
        Head {
            epoch: record.epoch,
            position: Position { sequence, hash },
            parent: record.parent,
            start,
            end: start + encoded.len(),
        }
    }
}

impl Journal {
    pub fn file_after(parent: Position) -> String {
        format!("{PREFIX}{:08x}", parent.sequence + 1)
    }

    pub fn is_file(name: &str) -> bool {
        name.strip_prefix(PREFIX)
            .is_some_and(|number| u64::from_str_radix(number, 16).is_ok())
    }

    pub fn begin(record: &Record, encoded: Vec<u8>) -> Journal {
        Journal {
            file: Journal::file_after(record.parent),
            head: Head::of(record, &encoded, 0),
            bytes: encoded,
        }
    }

    pub fn push(&mut self, record: &Record, encoded: &[u8]) {
        self.head = Head::of(record, encoded, self.bytes.len());
        self.bytes.extend_from_slice(encoded);
    }

    pub fn records(&self) -> impl Iterator<Item = (Record<'_>, Head)> {
        let parse = |start| Record::parse(&self.bytes, start, |_, _| true);
        std::iter::successors(parse(0), move |(_, head)| parse(head.end))
    }

    /// Visits the payloads that follow `after`, or all. False if `after` is not in this journal.
    pub fn replay(
        &self,
        after: Option<Position>,
        visit: &mut dyn FnMut(Position, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        let mut found = after.is_none();
        for (record, head) in self.records() {
            found |= after == Some(head.parent);
            if found {
                visit(head.position, record.payload)?;
            }
        }
        Ok(found || after == Some(self.head.position))
    }

    pub fn last(&self) -> Record<'_> {
        Record::parse(&self.bytes, self.head.start, |_, _| true)
            .expect("the head was parsed before")
            .0
    }

    pub fn ledger(&self) -> Option<Ledger> {
        let mut records = self.records().map(|(record, _)| record.changes);
        let mut ledger = Ledger::begin(&records.next()?)?;
        records.try_for_each(|changes| ledger.apply(&changes))?;
        Some(ledger)
    }

    /// The journal before its last record, unless that was its first.
    pub fn shortened(&self) -> Option<Journal> {
        let (_, head) = self
            .records()
            .find(|(_, head)| head.end == self.head.start)?;
        Some(Journal {
            file: self.file.clone(),
            bytes: self.bytes[..head.end].to_vec(),
            head,
        })
    }

    /// The best line that can be pieced together from these copies of one file.
    pub fn assemble(file: &str, copies: &[&[u8]]) -> Option<Journal> {
        // Each record that was reached, with a copy that has it and the step before it.
        let mut steps: Vec<(Head, usize, Option<usize>)> = Vec::new();
        let mut open = vec![None];
        while let Some(before) = open.pop() {
            let parent: Option<Head> = before.map(|step: usize| steps[step].0);
            let start = parent.map_or(0, |parent| parent.end);
            let mut children = BTreeMap::new();
            for (number, copy) in copies.iter().enumerate() {
                let known = copy
                    .get(start + 4..start + HEADER)
                    .is_some_and(|hash| children.contains_key(hash));
                if !known
                    && let Some((_, head)) =
                        Record::parse(copy, start, |stated, body| *stated == hash(body))
                    && parent.is_none_or(|parent| {
                        parent.position == head.parent && parent.epoch <= head.epoch
                    })
                {
                    children.insert(&copy[start + 4..start + HEADER], (head, number));
                }
            }
            for (head, number) in children.into_values() {
                open.push(Some(steps.len()));
                steps.push((head, number, before));
            }
        }
        let last = steps.iter().max_by_key(|step| step.0.rank())?;
        let mut bytes = vec![0; last.0.end];
        let before = |step: &&(Head, usize, Option<usize>)| step.2.map(|at| &steps[at]);
        for (head, number, _) in std::iter::successors(Some(last), before) {
            bytes[head.start..head.end].copy_from_slice(&copies[*number][head.start..head.end]);
        }
        Some(Journal {
            file: file.to_owned(),
            bytes,
            head: last.0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn journal(records: &[(u64, &[u8])]) -> Journal {
        let record = |(epoch, payload), parent, first| Record {
            epoch,
            parent,
            first,
            restated: 0,
            changes: vec![],
            payload,
        };
        let first = record(records[0], Position::default(), true);
        let mut journal = Journal::begin(&first, first.encode());
        for &next in &records[1..] {
            let next = record(next, journal.head.position, false);
            journal.push(&next, &next.encode());
        }
        journal
    }

    #[test]
    fn a_journal_is_pieced_together_from_copies_that_are_each_damaged() {
        let whole = journal(&[(1, b"a"), (1, b"b"), (1, b"c")]);
        let (mut one, mut other) = (whole.bytes.clone(), whole.bytes.clone());
        one[25] ^= 1;
        *other.last_mut().unwrap() ^= 1;
        let assembled = Journal::assemble("j", &[&one, &other]);
        assert_eq!(assembled.unwrap().bytes, whole.bytes);
    }

    #[test]
    fn a_later_epoch_beats_a_longer_line() {
        let longer = journal(&[(1, b"a"), (1, b"b"), (1, b"c")]);
        let later = journal(&[(1, b"a"), (2, b"x")]);
        let best = Journal::assemble("j", &[&longer.bytes, &later.bytes]);
        assert_eq!(best.unwrap().head, later.head);
    }
}
