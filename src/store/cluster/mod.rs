//! The nodes of a store: finding them, how each fares, and whether they are enough to write.
//!
//! Nothing is written without a majority, and going on without a node raises the epoch first.

mod choice;
mod discover;
mod key_search;
mod members;
mod probe;
mod promises;
mod recognise;
mod scan;
mod search;
mod testimony;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

pub use choice::{Choice, Objection, choose};
pub use discover::{Discovery, discover};
pub use key_search::KeySearch;
pub use members::Members;
pub use probe::{Files, ProbeResult, explain, require_apart};
pub use promises::{Lineage, Promises};
pub use scan::JournalScan;
pub use search::{LastFinding, MemberSearch, Report};

use crate::crypto::Cipher;
use crate::node::Place;
use crate::store::environment::Environment;
use crate::store::error::{Error, Result, refuse};
use crate::store::ids::{NodeId, StoreId};
use crate::store::io::{Completion, spawn_io};

/// Owns the lock on the members, and waits for nodes without holding it.
pub struct Cluster {
    id: StoreId,
    environment: Environment,
    writable: Arc<AtomicBool>,
    members: Mutex<Members>,
}

/// Refuses all further writes if it is dropped by a panic, such as a failed assertion.
pub struct StopOnPanic<'a>(&'a Cluster);

impl Drop for StopOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.lock().stop("it has stopped because of a bug");
        }
    }
}

impl Cluster {
    pub fn new(id: StoreId, environment: Environment, members: Members) -> Cluster {
        Cluster {
            id,
            environment,
            writable: members.writable_flag(),
            members: Mutex::new(members),
        }
    }

    pub fn id(&self) -> StoreId {
        self.id
    }

    pub fn environment(&self) -> &Environment {
        &self.environment
    }

    pub fn cipher(&self) -> Option<&Cipher> {
        self.environment.cipher.as_deref()
    }

    /// Takes no lock. The answer changes only while the members are locked.
    pub fn is_writable(&self) -> bool {
        self.writable.load(Relaxed)
    }

    pub fn lock(&self) -> MutexGuard<'_, Members> {
        self.members.lock()
    }

    /// The guard must outlive any lock on the members that its thread takes.
    pub fn stop_on_panic(&self) -> StopOnPanic<'_> {
        StopOnPanic(self)
    }

    /// All the answers, or `None` after leaving behind each node that gave none.
    pub fn wait_for_all<T>(&self, calls: Vec<(NodeId, Completion<T>)>) -> Option<Vec<(NodeId, T)>> {
        let wait = |(id, call): (NodeId, Completion<T>)| {
            let answer = call.wait(self.environment.timeout());
            let answer = answer.map_err(|cause| self.lock().leave_behind(id, cause));
            Some((id, answer.ok()?))
        };
        let answers: Vec<_> = calls.into_iter().map(wait).collect();
        answers.into_iter().collect()
    }

    /// Syncs those of the nodes that are live. One that fails is left behind, which ends the epoch.
    pub fn sync_nodes(&self, nodes: BTreeSet<NodeId>) {
        let syncs = {
            let members = self.lock();
            let sync = |id| Some((id, members.live(id)?.change(|handle| handle.sync())));
            nodes.into_iter().filter_map(sync).collect()
        };
        self.wait_for_all(syncs);
    }

    /// Claims an empty node that lies apart from all members but the one that it `replaces`.
    pub fn claim_blank(&self, place: &Place, replaces: Option<NodeId>) -> Result<ProbeResult> {
        self.blank(place, replaces, true)
    }

    /// Looks at such a node, and writes nothing to it.
    pub fn find_blank(&self, place: &Place, replaces: Option<NodeId>) -> Result<ProbeResult> {
        self.blank(place, replaces, false)
    }

    fn blank(&self, place: &Place, replaces: Option<NodeId>, claims: bool) -> Result<ProbeResult> {
        let members = {
            let members = self.lock();
            members.require_quorum()?;
            members.roster().members.clone()
        };
        for (_, member) in members.iter().filter(|(id, _)| Some(**id) != replaces) {
            if member.place == *place {
                return refuse(format!(
                    "{place} is a node of this store already; to put an empty disk in its place, use `varvefs node replace`"
                ));
            }
            require_apart(place, &member.place)?;
        }
        let require_blank = |found: io::Result<ProbeResult>| {
            let found = found.map_err(|error| Error::Refused(explain(place, &error)))?;
            match found.is_blank(self.id, |id| members.contains_key(id)) {
                true => Ok(found),
                false => refuse(found.why_not_blank()),
            }
        };
        let (environment, timeout) = (&self.environment, self.environment.timeout());
        let found = require_blank(ProbeResult::start(environment, place).wait(timeout))?;
        members
            .values()
            .try_for_each(|it| found.require_disk_of(it))?;
        match claims {
            true => require_blank(found.start_claim(environment).wait(timeout)),
            false => Ok(found),
        }
    }

    /// Refuses writes for good, and lets go of the nodes.
    pub fn close(&self) {
        // A bucket gives its lease back with a request, which may hang.
        let buckets = self.lock().close().into_iter();
        let release = |bucket| {
            spawn_io(&self.environment, move || {
                drop(bucket);
                Ok(())
            })
        };
        for release in Vec::from_iter(buckets.map(release)) {
            let _ = release.wait(self.environment.timeout());
        }
    }
}
