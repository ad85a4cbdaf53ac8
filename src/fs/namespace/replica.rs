//! What it means for the namespace to be a replica: its rows change only by a run, and all at once.

use nix::libc;

use super::state::{Merging, Namespace};
use crate::catalog::{Erasures, Role};
use crate::fs::error::{Error, Result};
use crate::fs::signals::Worker;

impl Namespace {
    pub fn is_replica(&self) -> bool {
        self.is_replica
    }

    /// Whether nothing was ever in the store.
    pub fn is_blank(&self) -> bool {
        self.counters.last_id <= 1 && self.snapshots.is_empty()
    }

    /// Whether a run may change the tree, now or later, without the kernel's knowing.
    pub fn may_be_replaced(&self) -> bool {
        self.is_replica || self.is_blank()
    }

    /// Comes before any change of names or history.
    pub fn require_original(&self) -> Result<()> {
        let cause = "the store is a replica, which only `varvefs replicate` changes; \
                     do this on its source, or make it a store of its own with `varvefs promote`";
        match self.is_replica {
            true => Err(Error::Refused(libc::EROFS, cause.into())),
            false => Ok(()),
        }
    }

    /// Counts a shorter policy or a `prune` by a rule of its own, or with `is_forgotten` a `forget`.
    pub fn note_erasure(&mut self, is_forgotten: bool) -> Result<()> {
        let mut erasures: Erasures = self.catalog.get(&())?.unwrap_or_default();
        let count = match is_forgotten {
            true => &mut erasures.forgotten,
            false => &mut erasures.pruned,
        };
        *count = count.wrapping_add(1);
        self.put_row(&(), &erasures);
        Ok(())
    }

    pub fn set_role(&mut self, role: Option<&Role>) {
        match role {
            Some(role) => self.put_row(&(), role),
            None => self.remove_row::<Role>(&()),
        }
        let was_replica = self.is_replica;
        self.is_replica = matches!(role, Some(Role::Replica(_)));
        if was_replica && !self.is_replica {
            self.merging = Merging::Awaited;
            self.signals.wake(Worker::Merge);
        }
    }

    pub fn stage(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        Ok(self.catalog.stage(key, value)?)
    }

    pub fn unstage(&mut self, key: &[u8]) {
        self.catalog.unstage(key);
    }

    pub fn show_staged(&mut self) {
        self.catalog.show_staged();
    }
}
