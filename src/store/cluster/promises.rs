//! What the labels promise, and what this mount knows of other writers.
//!
//! A record is written only in an epoch that a majority has promised to this mount, and only once
//! no node that joined can have seen another writer.

use std::collections::{BTreeMap, BTreeSet};

use super::members::Members;
use super::probe::ProbeResult;
use super::scan::JournalScan;
use crate::store::error::Result;
use crate::store::format::{CommitWatermark, FORMAT, Fork, Head, Label, Roster, have_diverged};
use crate::store::ids::{NodeId, StoreId};
use crate::store::io::ballast::put_label;
use crate::store::io::{Completion, Nodes};

#[derive(Default)]
pub struct Promises {
    store: StoreId,
    /// The highest that any known label has.
    epoch: u64,
    /// The last that a majority promised to this mount.
    won: Option<u64>,
    forks: Vec<Fork>,
    watermark: CommitWatermark,
    /// Whether a node has joined that may have seen another writer.
    in_doubt: bool,
}

impl Promises {
    pub fn new(store: StoreId, labels: &[&Label], last: Head) -> Promises {
        let shares = Vec::from_iter(labels.iter().flat_map(|label| &label.watermark));
        let forks = BTreeSet::from_iter(labels.iter().flat_map(|label| &label.forks));
        Promises {
            store,
            epoch: labels.iter().map(|it| it.epoch).fold(last.epoch, u64::max),
            forks: forks.into_iter().copied().collect(),
            watermark: CommitWatermark::decode(&shares),
            ..Promises::default()
        }
    }

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn lineage(&self) -> (u64, Vec<Fork>) {
        (self.epoch, self.forks.clone())
    }

    /// The sequence number of a record that is known to have been acknowledged.
    pub fn watermark(&self) -> u64 {
        self.watermark.sequence
    }

    pub fn is_in_doubt(&self) -> bool {
        self.in_doubt
    }

    /// The epoch in which a record may be written now.
    pub fn won_epoch(&self) -> u64 {
        let is_ours = self.won == Some(self.epoch) && !self.in_doubt;
        assert!(is_ours, "a record needs an epoch that this mount has won");
        self.epoch
    }

    /// Notes that the live nodes go on without their majority, or without their originals.
    pub fn fork(&mut self, token: u64) {
        let after = self.epoch;
        self.forks.push(Fork { after, token });
    }

    /// Makes a claimed member live again, unless it has been written separately.
    pub fn rejoin(&mut self, members: &mut Members, found: &ProbeResult) {
        if let Some(label) = found.label()
            && !have_diverged(found.lineage(), (self.epoch, &self.forks))
            && members.rejoin(found).is_some()
        {
            let unknown = Vec::from_iter(label.forks.iter().filter(|it| !self.forks.contains(it)));
            self.in_doubt |= self.won.is_none_or(|won| label.epoch > won) || !unknown.is_empty();
            self.epoch = self.epoch.max(label.epoch);
            self.forks.extend(unknown);
        }
    }

    /// Stops the mount if another writer has passed `ours`. The doubt stays if a node gave no answer.
    pub fn settle(&mut self, members: &mut Members, scan: JournalScan, ours: Head) -> Result<()> {
        let is_foreign = |head: Head| {
            head.position != ours.position
                && head.rank() >= ours.rank()
                && self.won.is_none_or(|won| head.epoch > won)
        };
        if scan.journals.iter().any(|journal| is_foreign(journal.head)) {
            let reason = "nodes have come back with newer changes than this mount shows; unmount it and mount again";
            log::warn!("{reason}");
            return Err(members.stop(reason));
        }
        self.in_doubt = !scan.failures.is_empty();
        for (id, cause) in scan.failures {
            members.leave_behind(id, cause);
        }
        Ok(())
    }

    /// Takes the next epoch, which the labels have yet to promise.
    pub fn propose(&mut self) {
        self.epoch += 1;
    }

    /// Notes that every label has been replaced.
    pub fn win(&mut self) {
        self.won = Some(self.epoch);
    }

    /// Queues a new label for each node, with `acknowledged` as its watermark. The labels give the
    /// places of both rosters, since a crash may leave either in force.
    pub fn put_labels(
        &mut self,
        nodes: &Nodes,
        [present, next]: [&Roster; 2],
        acknowledged: u64,
    ) -> Vec<(NodeId, Completion<()>)> {
        let members = present.members.iter().chain(&next.members);
        let mut places = BTreeMap::new();
        places.extend(members.map(|(&id, member)| (id, member.place.clone())));
        let (old, new) = (self.watermark, self.watermark.raised_to(acknowledged));
        self.watermark = new;
        let reached = usize::from(next.shape.data).min(nodes.len() / 2 + 1);
        let puts = nodes.iter().enumerate().map(|(index, (&id, node))| {
            let label = Label {
                format: FORMAT,
                store: self.store,
                node: id,
                epoch: self.epoch,
                places: places.clone().into_iter().collect(),
                forks: self.forks.clone(),
                watermark: old.share(new, index, nodes.len(), reached),
            };
            let put = node.change(move |handle| put_label(&*handle.node, &label.encode()));
            (id, put)
        });
        puts.collect()
    }
}
