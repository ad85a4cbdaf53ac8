//! What the labels promise, and what they say has been acknowledged.
//!
//! A record is written only in an epoch that a majority has promised to this mount.

use std::collections::BTreeMap;

use super::choice::{Choice, Objection};
use super::members::Members;
use super::probe::ProbeResult;
use crate::crypto::{Cipher, Keyring};
use crate::store::format::{CommitWatermark, FORMAT, Fork, Label, Mark, Roster};
use crate::store::ids::{NodeId, StoreId};
use crate::store::io::ballast::put_label;
use crate::store::io::{Completion, Nodes};

/// What tells this mount's labels from those of other writers.
#[derive(Clone)]
pub struct Lineage {
    /// The highest that any known label has.
    pub epoch: u64,
    /// This mount's token.
    pub writer: u64,
    /// Those that were made in format 1.
    pub forks: Vec<Fork>,
}

pub struct Promises {
    store: StoreId,
    lineage: Lineage,
    /// The last epoch that a majority promised to this mount.
    won: Option<u64>,
    watermark: CommitWatermark,
    /// What the next labels give as acknowledged.
    acknowledged: Option<Mark>,
}

impl Promises {
    /// `epoch` is the highest that was found.
    pub fn new(store: StoreId, choice: &Choice, epoch: u64, writer: u64) -> Promises {
        let (line, forks) = (&choice.line, choice.forks.clone());
        let (watermark, acknowledged) = match choice.objection {
            // The labels must go on showing the loss until a record has listed what it left unexplained.
            Some(Objection::LacksRecords) => {
                let lost = Mark {
                    epoch: line.head.epoch,
                    writer,
                    sequence: line.head.position.sequence + 1,
                };
                (CommitWatermark::default(), Some(lost))
            }
            _ => (
                choice.watermark,
                line.ledger.ancestry.mark(choice.acknowledged),
            ),
        };
        Promises {
            store,
            lineage: Lineage {
                epoch,
                writer,
                forks,
            },
            won: None,
            watermark,
            acknowledged,
        }
    }

    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// The epoch in which a record may be written now.
    pub fn won_epoch(&self) -> u64 {
        let is_ours = self.won == Some(self.lineage.epoch);
        assert!(is_ours, "a record needs an epoch that this mount has won");
        self.lineage.epoch
    }

    /// Makes a claimed member live again. The line must account for it.
    pub fn rejoin(&mut self, members: &mut Members, found: &ProbeResult) {
        if let Some(label) = found.label()
            && members.rejoin(found).is_some()
        {
            self.lineage.epoch = self.lineage.epoch.max(label.epoch);
        }
    }

    /// Takes the next epoch, which the labels have yet to promise.
    pub fn propose(&mut self) {
        self.lineage.epoch += 1;
    }

    /// Notes that every label has been replaced.
    pub fn win(&mut self) {
        self.won = Some(self.lineage.epoch);
    }

    /// Notes a record of this mount that every live node has synced. False if it was noted before.
    pub fn acknowledge(&mut self, mark: Option<Mark>) -> bool {
        std::mem::replace(&mut self.acknowledged, mark) != mark
    }

    /// Queues a new label for each node. The labels give the places of both rosters, since a crash
    /// may leave either in force.
    pub fn put_labels(
        &mut self,
        nodes: &Nodes,
        [present, next]: [&Roster; 2],
        (keyring, cipher): (Option<Keyring>, Option<&Cipher>),
        has_unlisted: impl Fn(NodeId) -> bool,
    ) -> Vec<(NodeId, Completion<()>)> {
        let members = present.members.iter().chain(&next.members);
        let mut places = BTreeMap::new();
        places.extend(members.map(|(&id, member)| (id, member.place.clone())));
        let sequence = self.acknowledged.map_or(0, |mark| mark.sequence);
        let (old, new) = (self.watermark, self.watermark.raised_to(sequence));
        self.watermark = new;
        let reached = usize::from(next.shape.data).min(nodes.len() / 2 + 1);
        let puts = nodes.iter().enumerate().map(|(index, (&id, node))| {
            let label = Label {
                format: FORMAT,
                store: self.store,
                node: id,
                epoch: self.lineage.epoch,
                places: places.clone().into_iter().collect(),
                forks: self.lineage.forks.clone(),
                watermark: old.share(new, index, nodes.len(), reached),
                writer: self.lineage.writer,
                acknowledged: self.acknowledged,
                has_unlisted: has_unlisted(id),
                keyring: keyring.clone(),
            };
            let label = label.encode(cipher);
            let put = node.change(move |handle| put_label(&*handle.node, &label));
            (id, put)
        });
        puts.collect()
    }
}
