//! Reads every node's copy of the journal. Copies that agree are held in memory once.

use std::collections::BTreeMap;
use std::io;
use std::iter::zip;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::crypto::Cipher;
use crate::store::format::{Head, Journal, MAX_JOURNAL};
use crate::store::ids::NodeId;
use crate::store::io::{NodeHandle, Nodes};

const PIECE: u64 = 4 << 20;
/// No record is this long. On one node no more is read than this beyond what is intact, so that
/// files which only have the name of a journal cannot exhaust memory.
pub const MOST_UNVERIFIED: u64 = 128 << 20;

/// Reads the journals of one node.
pub struct JournalReader<'a> {
    cipher: Option<&'a Cipher>,
    /// What is left of [`MOST_UNVERIFIED`].
    allowance: u64,
}

impl<'a> JournalReader<'a> {
    pub fn new(cipher: Option<&'a Cipher>) -> JournalReader<'a> {
        JournalReader {
            cipher,
            allowance: MOST_UNVERIFIED,
        }
    }

    pub fn read(
        &mut self,
        (file, length): (&str, u64),
        read: impl Fn(Range<u64>) -> io::Result<Vec<u8>>,
    ) -> io::Result<Vec<u8>> {
        let (mut bytes, mut last, length) = (Vec::new(), None::<Head>, length.min(MAX_JOURNAL));
        let unverified =
            |bytes: &[u8], last: Option<Head>| (bytes.len() - last.map_or(0, |it| it.end)) as u64;
        for start in (0..length).step_by(PIECE as usize) {
            // An ordinary journal is far from the limit, and is not verified twice.
            while unverified(&bytes, last) + PIECE > self.allowance / 4
                && let Some(next) = Journal::next_in(file, &bytes, last, self.cipher)
            {
                last = Some(next);
            }
            if unverified(&bytes, last) >= self.allowance {
                break;
            }
            bytes.extend(read(start..length.min(start + PIECE))?);
        }
        self.allowance = self.allowance.saturating_sub(unverified(&bytes, last));
        Ok(bytes)
    }
}

/// The bytes of a file, and how many of them each of some nodes has.
struct Copy {
    file: String,
    bytes: Vec<u8>,
    holders: BTreeMap<NodeId, usize>,
}

#[derive(Default)]
pub struct JournalScan {
    /// Every line in each file, as far as it goes.
    pub journals: Vec<Journal>,
    /// Nodes that may have more than was read.
    pub failures: BTreeMap<NodeId, io::Error>,
    copies: Vec<Copy>,
    cipher: Option<Arc<Cipher>>,
}

impl JournalScan {
    pub fn of(nodes: &Nodes, timeout: Duration, cipher: Option<Arc<Cipher>>) -> JournalScan {
        let list = |handle: &NodeHandle| {
            let mut files = handle.node.list()?;
            files.retain(|(name, _)| Journal::is_file(name));
            for (name, length) in &files {
                handle.node.prefetch(name, 0, MOST_UNVERIFIED.min(*length));
            }
            Ok(files)
        };
        let listings = Vec::from_iter(nodes.iter().map(|(&id, node)| (id, node.query(list))));
        let mut scan = JournalScan {
            cipher: cipher.clone(),
            ..JournalScan::default()
        };
        for (id, listing) in listings {
            let mut reader = JournalReader::new(cipher.as_deref());
            let read = |(file, length): (String, u64)| {
                let piece = |range| nodes[&id].read(file.clone(), range).wait(timeout);
                let bytes = reader.read((&file, length), piece)?;
                scan.add(id, file, bytes);
                Ok(())
            };
            let files = listing.wait(timeout);
            if let Err(error) = files.and_then(|files| files.into_iter().try_for_each(read)) {
                scan.failures.insert(id, error);
            }
        }
        let mut files = BTreeMap::<&str, Vec<&[u8]>>::new();
        for copy in &scan.copies {
            files.entry(&copy.file).or_default().push(&copy.bytes);
        }
        for (file, copies) in files {
            scan.journals
                .extend(Journal::assemble(file, &copies, scan.cipher.as_deref()));
        }
        scan
    }

    fn add(&mut self, id: NodeId, file: String, bytes: Vec<u8>) {
        let agrees = |copy: &&mut Copy| {
            copy.file == file && (copy.bytes.starts_with(&bytes) || bytes.starts_with(&copy.bytes))
        };
        let length = bytes.len();
        match self.copies.iter_mut().find(agrees) {
            Some(copy) => {
                copy.holders.insert(id, length);
                if length > copy.bytes.len() {
                    copy.bytes = bytes;
                }
            }
            None => self.copies.push(Copy {
                file,
                bytes,
                holders: [(id, length)].into(),
            }),
        }
    }

    /// The name and the bytes of each journal that a node has.
    fn files(&self, id: NodeId) -> impl Iterator<Item = (&str, &[u8])> {
        let copies = self.copies.iter();
        copies.filter_map(move |it| Some((&it.file[..], &it.bytes[..*it.holders.get(&id)?])))
    }

    fn last_in<'a>(&'a self, file: &str, copy: &[u8]) -> impl Iterator<Item = (&'a Journal, Head)> {
        let lines = self.journals.iter().filter(move |line| line.file == file);
        lines.filter_map(|line| Some((line, line.last_in(copy)?)))
    }

    /// The last record that a node has of each line.
    pub fn last_records(&self, id: NodeId) -> Vec<(&Journal, Head)> {
        let files = self.files(id);
        files
            .flat_map(|(file, copy)| self.last_in(file, copy))
            .collect()
    }

    /// Records that a node's journals show to have been acknowledged, beyond the damage that ends them.
    pub fn lost_records(&self, id: NodeId) -> Vec<(u64, u64)> {
        let lost = |(file, copy)| {
            let heads = self.last_in(file, copy).map(|(_, head)| head);
            Journal::acknowledged_beyond(
                file,
                copy,
                heads.max_by_key(|head| head.end),
                self.cipher.as_deref(),
            )
        };
        self.files(id).filter_map(lost).collect()
    }

    /// The line that ends with this record.
    pub fn up_to(&self, head: Head) -> Option<Journal> {
        self.journals.iter().find_map(|line| line.up_to(head))
    }

    /// Whether every copy that has this record was cut off in the next, in a way that no crash explains.
    pub fn is_cut_after(&self, head: Head) -> bool {
        let copies = self.copies.iter();
        let held = copies.flat_map(|it| it.holders.values().map(|&length| &it.bytes[..length]));
        let mut held = held.filter(|it| head.is_in(it)).peekable();
        held.peek().is_some() && held.all(|copy| Journal::is_cut_after(copy, head))
    }

    /// How many of a journal's first bytes a node has.
    pub fn common_prefix(&self, id: NodeId, journal: &Journal) -> usize {
        let held = self.files(id).find(|(file, _)| *file == journal.file);
        match held.map_or(&[][..], |(_, copy)| copy) {
            held if held.starts_with(&journal.bytes) => journal.bytes.len(),
            held => zip(held, &journal.bytes)
                .take_while(|(a, b)| a == b)
                .count(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_that_only_have_the_name_of_a_journal_are_read_only_so_far() {
        let mut reader = JournalReader::new(None);
        let zeros = |range: Range<u64>| Ok(vec![0; (range.end - range.start) as usize]);
        let read = |_| {
            reader
                .read(("journal-00000001", 1 << 40), zeros)
                .unwrap()
                .len() as u64
        };
        assert_eq!((0..100).map(read).sum::<u64>(), MOST_UNVERIFIED);
    }
}
