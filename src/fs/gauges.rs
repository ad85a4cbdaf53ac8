//! What can be learnt from the store without waiting for it: its room, its backlog, and bytes at hand.
//!
//! Room is set aside by counting all that was accepted and has not reached the nodes against what is free.

use std::sync::Arc;

use super::state::State;
use crate::history::{Fetch, Reader, STRIPE};
use crate::store::{self, Capacity, Patience, Store};

/// Bytes in memory at which a writer has to help packing them.
const MAX_UNPACKED: u64 = 40 << 20;
/// Bytes that wait in memory for a commit, with their shares, at which a writer waits for it too.
const MAX_UNCOMMITTED: u64 = 256 << 20;

pub(super) struct Gauges {
    store: Arc<Store>,
    reader: Arc<Reader>,
}

impl Gauges {
    pub fn new(store: Arc<Store>, reader: Arc<Reader>) -> Gauges {
        Gauges { store, reader }
    }

    pub fn is_writable(&self) -> bool {
        self.store.is_writable()
    }

    pub fn capacity(&self) -> Capacity {
        self.store.capacity()
    }

    /// Rows go to the journal of every node, which takes the room of K times as much data, and
    /// later to a checkpoint.
    fn cost(&self, data: u64, rows: u64) -> u64 {
        data.saturating_add(rows * (u64::from(self.store.shape().data) + 1))
    }

    /// What is free once all that was accepted is on the nodes. Nothing counts as compressed.
    pub fn room(&self, state: &State) -> u64 {
        let promised = self.cost(state.unpacked_bytes(), state.unjournaled_bytes());
        self.capacity().free.saturating_sub(promised)
    }

    pub fn has_room(&self, state: &State, data: u64, rows: u64) -> bool {
        self.room(state) > self.cost(data, rows)
    }

    pub fn has_outrun_the_packer(&self, state: &State) -> bool {
        state.unpacked_bytes() > MAX_UNPACKED
    }

    pub fn has_outrun_the_nodes(&self) -> bool {
        let bytes = self.store.uncommitted_bytes();
        bytes > STRIPE && bytes + self.store.stored_size(bytes) > MAX_UNCOMMITTED
    }

    pub fn read_briefly(&self, fetches: &[Fetch], out: &mut [u8]) -> store::Result<()> {
        self.reader.read(fetches, out, Patience::Brief)
    }

    pub fn prefetch(&self, fetches: &[Fetch]) {
        self.reader.prefetch(fetches);
    }
}
