//! Declaring nodes lost while the store is mounted, as `-o degraded` does at a mount.
//!
//! Only nodes that the operator has named lose their votes. Nothing that they hold is written off:
//! one that returns catches up and votes again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::membership::member_at;
use super::writer::Committer;
use crate::node::Place;
use crate::store::error::{Result, refuse};
use crate::store::ids::NodeId;

pub struct LostNodes {
    committer: Arc<Committer>,
    /// Each node that was declared lost, and the start of the absence that was meant.
    declared: Mutex<BTreeMap<NodeId, Option<Duration>>>,
}

impl LostNodes {
    pub fn new(committer: Arc<Committer>) -> LostNodes {
        LostNodes {
            committer,
            declared: Mutex::default(),
        }
    }

    /// Takes a node's vote away. If the rest are still too few, that waits for the next declaration.
    pub fn declare(&self, place: &Place) -> Result<()> {
        let (mut writer, mut declared) = (self.committer.lock(), self.declared.lock());
        let roster = {
            let (table, members) = self.committer.segments().lock();
            members.require_running()?;
            let mut roster = members.roster().clone();
            let id = member_at(&roster, place)?;
            if members.is_live(id) {
                return refuse(format!(
                    "{place} is not lost: it answers, and takes writes; to do without it, use `varvefs node remove`"
                ));
            }
            let absence = |id: &NodeId| members.peers().get(id).map(|peer| peer.away_since);
            declared.extend(absence(&id).map(|since| (id, since)));
            declared.retain(|id, since| !members.is_live(*id) && absence(id) == Some(*since));
            for &id in declared.keys() {
                roster.update(id, |member| member.votes = false);
            }
            if roster == *members.roster() || !members.is_quorum(&roster) {
                return Ok(());
            }
            let mut open = table.open().values();
            if open
                .any(|it| it.has_uncommitted_stripes() && it.lacks_nodes(table.ledger(), &members))
            {
                return refuse(format!(
                    "without {place} too few nodes are left to store the changes that are in memory; \
                     copy them out of the mount, run `varvefs unmount --force`, and mount with `-o degraded`"
                ));
            }
            roster
        };
        writer.force(roster)
    }
}
