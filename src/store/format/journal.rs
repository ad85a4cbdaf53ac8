//! The journal: a chain of records, of which every live node has the same bytes.
//!
//! Each record names its parent by hash, so one intact copy of each is enough, whichever node it is
//! on. Where copies part, there are several lines.
//!
//! In an encrypted store a record's payload is encrypted, and its tag covers the whole body. A record
//! with a wrong tag is as one with a wrong hash. The rest can be read without a key, for `status`.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::ledger::Change;
use crate::crypto::{Cipher, Purpose};
use crate::store::error::{Error, Result};
use crate::store::ids::Position;

const PREFIX: &str = "journal-";
/// No more of a journal's file is read, and none is written any longer.
pub const MAX_JOURNAL: u64 = 1 << 30;
/// The length of the body, and its hash.
const HEADER: usize = 20;
/// No record is shorter: it has its own hash and its parent's.
const SHORTEST: usize = HEADER + 16;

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
    pub fn encode(&self, cipher: Option<&Cipher>) -> Vec<u8> {
        let mut bytes =
            postcard::to_extend(self, vec![0; HEADER]).expect("records can be serialised");
        if let Some(cipher) = cipher {
            let start = bytes.len() - self.payload.len();
            let (before, payload) = bytes.split_at_mut(start);
            let trailer = cipher.encrypt(Purpose::Record, &before[HEADER..], payload);
            bytes.extend(trailer);
        }
        let (header, body) = bytes.split_at_mut(HEADER);
        header[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&hash(body));
        bytes
    }

    /// The record at `start` of what was read from a node, if it is intact and authentic.
    fn verify(file: &'a [u8], start: usize, cipher: Option<&Cipher>) -> Option<(Record<'a>, Head)> {
        let (record, head) = Record::parse(file, start, |stated, body| *stated == hash(body))?;
        record.plain_payload(head.body_in(file), cipher)?;
        Some((record, head))
    }

    /// `None` if the record, which has this `body`, is not authentic.
    fn plain_payload(&self, body: &[u8], cipher: Option<&Cipher>) -> Option<Cow<'a, [u8]>> {
        let Some(cipher) = cipher else {
            return Some(self.payload.into());
        };
        let (covered, trailer) = body.split_at(body.len().checked_sub(Cipher::TRAILER)?);
        let (before, mut payload) = (covered.strip_suffix(self.payload)?, self.payload.to_vec());
        let is_authentic = cipher.decrypt(Purpose::Record, before, &mut payload, trailer);
        is_authentic.then_some(payload.into())
    }

    /// The record at `start`, if `trust` accepts its hash and its body. Its payload is as it is stored.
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

    /// Whether a copy of its file has its header, and is long enough for the rest.
    pub fn is_in(&self, copy: &[u8]) -> bool {
        copy.len() >= self.end && copy[self.start + 4..self.start + HEADER] == self.position.hash
    }

    fn body_in<'a>(&self, file: &'a [u8]) -> &'a [u8] {
        &file[self.start + HEADER..self.end]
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
        Journal::first_in(name).is_some()
    }

    /// The sequence number of a file's first record.
    fn first_in(name: &str) -> Option<u64> {
        u64::from_str_radix(name.strip_prefix(PREFIX)?, 16).ok()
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
        cipher: Option<&Cipher>,
        visit: &mut dyn FnMut(Position, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        let mut found = after.is_none();
        for (record, head) in self.records() {
            found |= after == Some(head.parent);
            if found {
                let payload = record.plain_payload(head.body_in(&self.bytes), cipher);
                let altered = || Error::Damaged("a record has changed in memory".into());
                visit(head.position, &payload.ok_or_else(altered)?)?;
            }
        }
        Ok(found || after == Some(self.head.position))
    }

    pub fn last(&self) -> Record<'_> {
        Record::parse(&self.bytes, self.head.start, |_, _| true)
            .expect("the head was parsed before")
            .0
    }

    /// The journal up to one of its records. `None` if it has no such record.
    pub fn up_to(&self, head: Head) -> Option<Journal> {
        head.is_in(&self.bytes).then(|| Journal {
            file: self.file.clone(),
            bytes: self.bytes[..head.end].to_vec(),
            head,
        })
    }

    /// The journal before its last record, unless that was its first.
    pub fn shortened(&self) -> Option<Journal> {
        let mut heads = self.records().map(|(_, head)| head);
        self.up_to(heads.find(|head| head.end == self.head.start)?)
    }

    /// The last of its records that a copy of its file has intact.
    pub fn last_in(&self, copy: &[u8]) -> Option<Head> {
        if copy.starts_with(&self.bytes) {
            return Some(self.head);
        }
        let has =
            |head: &Head| copy.get(head.start..head.end) == Some(&self.bytes[head.start..head.end]);
        self.records().map(|(_, head)| head).filter(has).last()
    }

    /// Looks past the damage that follows `last` in a copy of a file. Returns the epoch and the number of
    /// the last later record that an intact one shows to have been acknowledged.
    pub fn acknowledged_beyond(
        file: &str,
        copy: &[u8],
        last: Option<Head>,
        cipher: Option<&Cipher>,
    ) -> Option<(u64, u64)> {
        let first = Journal::first_in(file)?;
        let next = last.map_or(first, |head| head.position.sequence.saturating_add(1));
        let possible = next..next.saturating_add((copy.len() / SHORTEST) as u64);
        // Hashing at every offset would take too long.
        let is_likely = |start: usize| {
            let body = copy.get(start + HEADER..).unwrap_or_default();
            postcard::from_bytes::<(u64, u64)>(body)
                .is_ok_and(|(epoch, parent)| epoch > 0 && possible.contains(&parent))
        };
        let (mut start, mut found) = (last.map_or(0, |head| head.end), None);
        // Forged headers that each claim the rest of the file would take quadratic time.
        let mut patience = 64 * copy.len();
        while start + SHORTEST <= copy.len() && patience > 0 {
            let parsed = is_likely(start).then(|| Record::verify(copy, start, cipher));
            let Some((record, head)) = parsed.flatten() else {
                let length = copy[start..].first_chunk().filter(|_| is_likely(start));
                let length = length.map_or(0, |it| u32::from_le_bytes(*it) as usize);
                patience = patience.saturating_sub(usize::from(length < copy.len()) * length);
                start += 1;
                continue;
            };
            if !matches!(record.new_changes(), [Change::Epoch { .. }, ..]) {
                found = Some((head.epoch, head.parent.sequence));
            }
            start = head.end;
        }
        found
    }

    /// Whether a copy of a file ends inside the record after `last`, and not where a sector does, as
    /// it would after a crash or on a full disk.
    pub fn is_cut_after(copy: &[u8], last: Head) -> bool {
        let rest = copy.get(last.end..).unwrap_or_default();
        let length = rest
            .first_chunk()
            .map(|it| u32::from_le_bytes(*it) as usize);
        !copy.len().is_multiple_of(512)
            && rest.iter().any(|&byte| byte != 0)
            && length.is_none_or(|length| HEADER + length > rest.len())
    }

    /// The record that follows `last` in a copy of a file, or its first, if that is intact.
    pub fn next_in(
        file: &str,
        copy: &[u8],
        last: Option<Head>,
        cipher: Option<&Cipher>,
    ) -> Option<Head> {
        let (_, head) = Record::verify(copy, last.map_or(0, |last| last.end), cipher)?;
        let follows = match last {
            Some(last) => last.position == head.parent && last.epoch <= head.epoch,
            None => file == Journal::file_after(head.parent),
        };
        follows.then_some(head)
    }

    /// Every line that can be pieced together from these copies of one file, each as far as it goes.
    pub fn assemble(file: &str, copies: &[&[u8]], cipher: Option<&Cipher>) -> Vec<Journal> {
        // Each record that was reached, with a copy that has it and the step before it.
        let mut steps: Vec<(Head, usize, Option<usize>)> = Vec::new();
        let (mut open, mut ends) = (vec![None], Vec::new());
        while let Some(before) = open.pop() {
            let parent: Option<Head> = before.map(|step: usize| steps[step].0);
            let start = parent.map_or(0, |parent| parent.end);
            let mut children = BTreeMap::new();
            for (number, copy) in copies.iter().enumerate() {
                let known = copy
                    .get(start + 4..start + HEADER)
                    .is_some_and(|hash| children.contains_key(hash));
                if !known && let Some(head) = Journal::next_in(file, copy, parent, cipher) {
                    children.insert(&copy[start + 4..start + HEADER], (head, number));
                }
            }
            ends.extend(before.filter(|_| children.is_empty()));
            for (head, number) in children.into_values() {
                open.push(Some(steps.len()));
                steps.push((head, number, before));
            }
        }
        let line = |end: usize| {
            let last = &steps[end];
            let mut bytes = vec![0; last.0.end];
            let before = |step: &&(Head, usize, Option<usize>)| step.2.map(|at| &steps[at]);
            for (head, number, _) in std::iter::successors(Some(last), before) {
                bytes[head.start..head.end].copy_from_slice(&copies[*number][head.start..head.end]);
            }
            Journal {
                file: file.to_owned(),
                bytes,
                head: last.0,
            }
        };
        ends.into_iter().map(line).collect()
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
        let mut journal = Journal::begin(&first, first.encode(None));
        for &next in &records[1..] {
            let next = record(next, journal.head.position, false);
            journal.push(&next, &next.encode(None));
        }
        journal
    }

    #[test]
    fn a_journal_is_pieced_together_from_copies_that_are_each_damaged() {
        let whole = journal(&[(1, b"a"), (1, b"b"), (1, b"c")]);
        let (mut one, mut other) = (whole.bytes.clone(), whole.bytes.clone());
        one[25] ^= 1;
        *other.last_mut().unwrap() ^= 1;
        let assembled = Journal::assemble(&whole.file, &[&one, &other], None);
        assert_eq!(assembled[0].bytes, whole.bytes);
    }

    #[test]
    fn copies_that_part_give_a_line_each() {
        let longer = journal(&[(1, b"a"), (1, b"b"), (1, b"c")]);
        let later = journal(&[(1, b"a"), (2, b"x")]);
        let mut lines = Journal::assemble(&later.file, &[&longer.bytes, &later.bytes], None);
        lines.sort_by_key(|line| line.head.rank());
        assert!(lines.iter().map(|it| it.head).eq([longer.head, later.head]));
        assert_eq!(later.last_in(&longer.bytes).unwrap().position.sequence, 1);
    }

    #[test]
    fn forged_headers_that_each_claim_much_of_the_file_end_the_search_for_later_records() {
        let whole = journal(&[(1, b"a"), (1, b"b"), (1, b"c")]);
        let search = |forgeries: usize| {
            let forged = [&50_000u32.to_le_bytes()[..], &[0; 16], &[1, 1]].concat();
            let copy = [&forged.repeat(forgeries), &whole.bytes, &[0; 60_000][..]].concat();
            Journal::acknowledged_beyond(&whole.file, &copy, None, None)
        };
        assert_eq!([10, 1000].map(search), [Some((1, 2)), None]);
    }

    #[test]
    fn damage_before_an_intact_record_is_told_from_a_torn_end() {
        let whole = journal(&[(1, b"a"), (1, b"b"), (1, b"c")]);
        let second = whole.shortened().unwrap().head;
        for at in 0..whole.bytes.len() {
            let mut copy = whole.bytes.clone();
            copy[at] ^= 0x80;
            let intact = Journal::assemble(&whole.file, &[&copy], None).pop();
            let beyond =
                Journal::acknowledged_beyond(&whole.file, &copy, intact.map(|it| it.head), None);
            assert_eq!(beyond, (at < second.end).then_some((1, 2)), "byte {at}");
        }
    }
}
