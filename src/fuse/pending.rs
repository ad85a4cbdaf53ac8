//! Requests that are with a worker although no program is waiting for them: read-ahead, and the
//! pages of shared mappings.
//!
//! The kernel holds a handle's RELEASE back until they are answered.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::fs::Ino;

#[derive(Default)]
pub struct Pending {
    /// The last number given out, and the requests.
    requests: Mutex<(u64, BTreeSet<(Ino, u64)>)>,
    answered: Condvar,
}

/// One such request, until it is dropped.
pub struct Unanswered(Arc<Pending>, (Ino, u64));

impl Pending {
    pub fn add(self: &Arc<Self>, ino: Ino) -> Unanswered {
        let (last, requests) = &mut *self.requests.lock();
        *last += 1;
        requests.insert((ino, *last));
        Unanswered(self.clone(), (ino, *last))
    }

    pub fn has_any(&self, ino: Ino) -> bool {
        let (last, requests) = &*self.requests.lock();
        requests.range((ino, 0)..=(ino, *last)).next().is_some()
    }

    /// Waits for those that the file has now, and not for later ones.
    pub fn wait(&self, ino: Ino) {
        let mut guard = self.requests.lock();
        let earlier = (ino, 0)..=(ino, guard.0);
        self.answered.wait_while(&mut guard, |(_, requests)| {
            requests.range(earlier.clone()).next().is_some()
        });
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        self.0.requests.lock().1.remove(&self.1);
        self.0.answered.notify_all();
    }
}
