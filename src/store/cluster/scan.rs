//! Reads every node's copy of the journal. Copies that agree are held in memory once.

use std::collections::BTreeMap;
use std::io;
use std::iter::zip;
use std::sync::Arc;
use std::time::Duration;

use crate::crypto::Cipher;
use crate::store::format::{Head, Journal, MAX_JOURNAL};
use crate::store::ids::NodeId;
use crate::store::io::{NodeHandle, Nodes};

const PIECE: u64 = 4 << 20;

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
                handle.node.prefetch(name, 0, MAX_JOURNAL.min(*length));
            }
            Ok(files)
        };
        let listings = Vec::from_iter(nodes.iter().map(|(&id, node)| (id, node.query(list))));
        let mut scan = JournalScan {
            cipher,
            ..JournalScan::default()
        };
        for (id, listing) in listings {
            let read = |(file, length): (String, u64)| {
                let (mut bytes, length) = (Vec::new(), length.min(MAX_JOURNAL));
                for start in (0..length).step_by(PIECE as usize) {
                    let read = nodes[&id].read(file.clone(), start..length.min(start + PIECE));
                    bytes.extend(read.wait(timeout)?);
                }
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
