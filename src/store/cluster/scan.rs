//! Reads every node's copy of the journal. Copies that agree are held in memory once.

use std::collections::BTreeMap;
use std::io;
use std::iter::zip;
use std::time::Duration;

use crate::store::format::{Journal, MAX_JOURNAL};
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
    /// The best line in each file, the best of all last.
    pub journals: Vec<Journal>,
    /// Nodes that may have more than was read.
    pub failures: BTreeMap<NodeId, io::Error>,
    copies: Vec<Copy>,
}

impl JournalScan {
    pub fn of(nodes: &Nodes, timeout: Duration) -> JournalScan {
        let list = |handle: &NodeHandle| {
            let mut files = handle.node.list()?;
            files.retain(|(name, _)| Journal::is_file(name));
            for (name, length) in &files {
                handle.node.prefetch(name, 0, MAX_JOURNAL.min(*length));
            }
            Ok(files)
        };
        let listings = Vec::from_iter(nodes.iter().map(|(&id, node)| (id, node.query(list))));
        let mut scan = JournalScan::default();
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
            scan.journals.extend(Journal::assemble(file, &copies));
        }
        scan.journals.sort_by_key(|journal| journal.head.rank());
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

    /// How many of a journal's first bytes a node has.
    pub fn common_prefix(&self, id: NodeId, journal: &Journal) -> usize {
        let mut copies = self.copies.iter().filter(|copy| copy.file == journal.file);
        let held = copies.find_map(|copy| Some(&copy.bytes[..*copy.holders.get(&id)?]));
        match held.unwrap_or_default() {
            held if held.starts_with(&journal.bytes) => journal.bytes.len(),
            held => zip(held, &journal.bytes)
                .take_while(|(a, b)| a == b)
                .count(),
        }
    }
}
