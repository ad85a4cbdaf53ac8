//! Replication: gives another store the rows of this one, and the bytes that they name.
//!
//! The replica leads. It asks for the rows that differ and stages them, checks them, asks for the contents that
//! it lacks, and shows it all in one commit. Its rows, and the ids of its contents, are then those of the source;
//! slots and layouts are each side's own. Neither side trusts the other. `docs/replicas.md` has the protocol.

mod ages;
mod edits;
mod fetch;
mod guard;
mod intake;
mod messages;
mod outcome;
mod places;
mod promotion;
mod receiver;
mod rows;
mod samples;
mod sender;
mod snapshots;
mod soundness;
mod state;
pub mod wire;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::compaction::Compactor;
use super::error::Result;
use super::versions::Versions;
use super::write::Committer;
pub use messages::{Link, Part, Reply, Request, Step};
pub use outcome::{Consent, Loss, LossKind, Losses, Outcome, Progress, RunOptions, Verdict};
pub use sender::Sender;
use state::Site;
pub use state::{Peer, ReplicationStatus};

/// The commands `replicate` and `promote`, on either side.
pub struct Replication(Site);

impl Replication {
    pub(super) fn new(
        committer: Arc<Committer>,
        versions: Arc<Versions>,
        compactor: Arc<Compactor>,
    ) -> Replication {
        Replication(Site::new(committer, versions, compactor))
    }

    /// The source's side of one run. `name` is what the user called the replica.
    pub fn sender(&self, name: &str) -> Sender<'_> {
        Sender::new(&self.0, name)
    }

    /// The replica's side of one run. Whatever arrives before it fails is kept for the next.
    pub fn receive(&self, link: &mut dyn Link, options: &RunOptions) -> Result<Outcome> {
        receiver::receive(&self.0, link, options)
    }

    /// Makes a replica an ordinary store, as it was after its last whole run.
    pub fn promote(&self) -> Result<()> {
        promotion::promote(&self.0)
    }

    /// Whether a run into this store has to be broken off.
    pub fn is_being_promoted(&self) -> bool {
        self.0.promotions.load(Relaxed) > 0
    }

    pub fn status(&self) -> Result<ReplicationStatus> {
        self.0.status()
    }

    /// While a run is being shown, which holds the filesystem's lock: how things stood just before.
    pub fn while_showing(&self) -> Option<(super::write::Usage, ReplicationStatus)> {
        self.0.showing.lock().clone()
    }
}
