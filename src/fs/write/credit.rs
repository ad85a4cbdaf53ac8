//! Has the nodes hold real room for what was accepted and has not reached them.
//!
//! A measurement of free space is no promise, since another program may fill a disk at any moment.
//! So the bytes in memory never pass the credit, and the credit is ballast.

use std::sync::Arc;

use parking_lot::Mutex;

use super::lock::FilesLock;
use crate::store::Store;

pub struct Credit {
    store: Arc<Store>,
    files: Arc<FilesLock>,
    /// One change of the credit at a time. Holds the count of changes when it was last found in use.
    turn: Mutex<u64>,
}

impl Credit {
    pub fn new(store: Arc<Store>, files: Arc<FilesLock>) -> Credit {
        let turn = Mutex::new(0);
        Credit { store, files, turn }
    }

    /// The bytes need the other half, when they are written beside the ballast.
    fn most(&self) -> u64 {
        self.store.capacity().free / 2
    }

    /// Raises the credit to twice what is in memory and `more`, as far as there is room.
    pub fn raise(&self, more: u64) {
        let _turn = self.turn.lock();
        let wanted = {
            let files = self.files.lock();
            let wanted = (2 * (files.bytes_in_flight() + more)).min(self.most().max(more));
            (files.is_over_credit(more) && wanted > files.credit).then_some(wanted)
        };
        if let Some(wanted) = wanted {
            self.store.hold(wanted);
            self.files.lock().credit = wanted;
        }
    }

    pub fn measure(&self) {
        let _turn = self.turn.lock();
        let credit = self.files.lock().credit;
        self.store.hold(credit);
    }

    /// Keeps the credit within the room that is left.
    pub fn follow_capacity(&self) {
        if self.files.lock().credit > self.most() {
            self.lower(self.most() / 2);
        }
    }

    /// Gives the room back to the disks, but for what the bytes in memory need.
    pub fn release(&self) {
        self.lower(0);
    }

    /// Releases it if nothing has changed since the last call.
    pub fn release_when_idle(&self) {
        let changes = self.files.lock().ns.progress().changes;
        if std::mem::replace(&mut *self.turn.lock(), changes) == changes {
            self.release();
        }
    }

    fn lower(&self, limit: u64) {
        let _turn = self.turn.lock();
        let lowered = {
            let mut files = self.files.lock();
            let credit = files.credit.min(limit.max(files.bytes_in_flight()));
            (std::mem::replace(&mut files.credit, credit) > credit).then_some(credit)
        };
        lowered.into_iter().for_each(|it| self.store.hold(it));
    }
}
