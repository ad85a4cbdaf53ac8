//! Which of the ledger's notes are out of date.
//!
//! They ride on records that are written anyway, so they never make an idle mount write.

use crate::store::cluster::Members;
use crate::store::format::{Ledger, NodeSize, Note};
use crate::store::ids::NodeId;
use crate::store::segments::Disk;

/// A size is noted again once it is off by this part of the disk.
const PRECISION: u64 = 64;

pub fn new_sizes(ledger: &Ledger, members: &Members) -> Vec<Note> {
    let note = |&id: &NodeId| {
        let (total, free) = Disk::of(members, id).map(|it| (it.size, it.measured))?;
        let is_near = |a: u64, b: u64| a.abs_diff(b) <= total / PRECISION;
        let known = ledger.notes.size(id);
        let is_current = known.is_some_and(|it| is_near(it.total, total) && is_near(it.free, free));
        (!is_current).then(|| {
            let held = ledger.shares_on(id);
            let held = held
                .map(|(it, share)| it.boundary(share.stripes).file)
                .sum();
            Note::Size(id, NodeSize { total, free, held })
        })
    };
    members.peers().keys().filter_map(note).collect()
}

pub fn new_error_counts(ledger: &Ledger, members: &Members) -> Vec<Note> {
    let counts = members.peers().iter().map(|(&id, it)| (id, it.errors()));
    let new = counts.filter(|&(id, count)| count != ledger.notes.errors(id));
    new.map(|(id, count)| Note::Errors(id, count)).collect()
}
