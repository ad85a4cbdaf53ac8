//! What can be learnt from the store without waiting for it: its room, its backlog, and bytes at hand.

use std::sync::Arc;

use super::pace::Pace;
use crate::content::{Fetch, Reader};
use crate::store::{self, Capacity, Patience, Store};

#[derive(Clone)]
pub struct Gauges {
    store: Arc<Store>,
    reader: Arc<Reader>,
    pace: Arc<Pace>,
}

impl Gauges {
    pub fn new(store: Arc<Store>, reader: Arc<Reader>) -> Gauges {
        Gauges {
            store,
            reader,
            pace: Arc::default(),
        }
    }

    pub fn is_writable(&self) -> bool {
        self.store.is_writable()
    }

    pub fn capacity(&self) -> Capacity {
        self.store.capacity()
    }

    /// Rows go to the journal of every node, which takes the room of K times as much data, and as
    /// much again may have to be kept back for a checkpoint.
    pub fn cost(&self, data: u64, rows: u64) -> u64 {
        data.saturating_add(rows * 2 * u64::from(self.store.capacity().data_shares))
    }

    pub fn uncommitted_bytes(&self) -> u64 {
        self.store.uncommitted_bytes()
    }

    pub fn is_commit_due(&self) -> bool {
        self.pace.is_commit_due(self.uncommitted_bytes())
    }

    pub fn has_outrun_the_nodes(&self) -> bool {
        self.pace.is_outrun(self.uncommitted_bytes())
    }

    pub(super) fn pace(&self) -> Arc<Pace> {
        self.pace.clone()
    }

    pub fn read_ahead_bytes(&self, readers: usize) -> u64 {
        self.store.read_ahead_bytes(readers)
    }

    pub fn read_briefly(&self, fetches: &[Fetch], out: &mut [u8]) -> store::Result<()> {
        self.reader.read(fetches, out, Patience::Brief)
    }

    pub fn prefetch(&self, fetches: &[Fetch]) {
        self.reader.prefetch(fetches);
    }
}
