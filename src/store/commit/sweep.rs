//! What an epoch removes from its nodes, and what it keeps although the ledger does not name it.
//!
//! A node is live only if the line accounts for it. So a share that the ledger lacks was dropped by a
//! durable record, or is the torn end of the line, unless it has been listed as unexplained.

use std::collections::BTreeSet;

use crate::store::cluster::{Files, Members};
use crate::store::format::{Change, Journal, Segment};
use crate::store::ids::NodeId;
use crate::store::segments::SegmentTable;

/// The files of each node of a new epoch.
pub struct Sweep(pub Vec<(NodeId, Files)>);

impl Sweep {
    /// Changes that bring the lists of unexplained shares up to date. No new segment gets their ids.
    pub fn keep_unexplained(&self, table: &mut SegmentTable, members: &Members) -> Vec<Change> {
        let mut changes = Vec::new();
        for (node, files) in &self.0 {
            let known = table.ledger().unexplained.get(node).cloned();
            let (known, new) = (
                known.unwrap_or_default(),
                &members.peers()[node].unexplained,
            );
            let names = files.iter().map(|(name, _)| name);
            let kept = names.filter(|name| known.contains(*name) || new.contains(*name));
            let files = BTreeSet::from_iter(kept.cloned());
            let segments = files.iter().filter_map(|name| Segment::parse_file(name));
            segments.for_each(|(id, _)| table.never_give(id));
            changes.extend((files != known).then_some(Change::Unexplained { node: *node, files }));
        }
        changes
    }

    /// Queues the removals. `journal` is the file that the nodes in the ledger's epoch keep.
    pub fn run(self, table: &SegmentTable, members: &mut Members, journal: &str) {
        let ledger = table.ledger();
        for (id, files) in self.0 {
            let Some(node) = members.live(id) else {
                continue;
            };
            let is_kept = |name: &String| {
                (name == journal && ledger.live.contains(&id))
                    || ledger
                        .unexplained
                        .get(&id)
                        .is_some_and(|it| it.contains(name))
            };
            for (name, length) in files.into_iter().filter(|(name, _)| !is_kept(name)) {
                match table.segment_of(id, &name).map(|segment| segment.end.file) {
                    Some(end) if length > end => {
                        node.change(move |handle| handle.node.truncate(&name, end));
                    }
                    None if is_journal_or_share(&name) => {
                        node.change(move |handle| handle.node.remove(&name));
                    }
                    _ => {}
                }
            }
            members.forget_unexplained(id);
        }
    }
}

pub fn is_journal_or_share(name: &str) -> bool {
    Journal::is_file(name) || Segment::parse_file(name).is_some()
}
