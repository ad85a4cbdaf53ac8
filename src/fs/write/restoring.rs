//! Lets a restore go on in a full store, so that nobody has to erase history in order to get files back.
//!
//! A restore shares stored bytes and adds only rows. While one is under way, rows may take one
//! loan from the store's reserve. Nothing else can use that up beforehand.

use std::sync::Arc;

use super::commit::Committer;
use super::files::Files;
use crate::catalog::Ino;

/// A restore that is under way until this is dropped.
pub struct Restoring(Arc<Committer>);

impl Restoring {
    pub(in crate::fs) fn begin(committer: Arc<Committer>) -> Restoring {
        committer.files().restores += 1;
        Restoring(committer)
    }
}

impl Drop for Restoring {
    fn drop(&mut self) {
        self.0.files().restores -= 1;
    }
}

impl Files {
    pub(in crate::fs) fn open_to_write(&self) -> Vec<Ino> {
        self.handles.with_writers().collect()
    }

    /// What is left of the loan, for a change that adds no data.
    pub(super) fn room_for_restores(&self) -> u64 {
        let capacity = self.gauges.capacity();
        match self.restores > 0 && !capacity.headroom.is_exhausted {
            true => capacity.loan().saturating_sub(capacity.overdrawn),
            false => 0,
        }
    }
}
