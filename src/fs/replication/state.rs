//! What both sides of a run need of their store, and what each remembers of its last one.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use nix::libc;
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use crate::catalog::{Delivery, LogicalTime, Replica, Role};
use crate::fs::compaction::Compactor;
use crate::fs::error::{Error, Need, Result};
use crate::fs::namespace::Namespace;
use crate::fs::versions::Versions;
use crate::fs::write::{Committer, Usage};
use crate::store::StoreId;

/// A run whose connection has just broken ends within this time.
const LAST_RUN_ENDS: Duration = Duration::from_secs(5);
const REMEMBERED_REPLICAS: usize = 32;
const LONGEST_NAME: usize = 256;

/// The store at the other end of some runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub store: String,
    /// As it was named to the last run.
    pub name: String,
    /// When the last whole run was, in nanoseconds since 1970.
    pub time: Option<i64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicationStatus {
    /// Only a replica has one.
    pub source: Option<Peer>,
    pub replicas: Vec<Peer>,
}

pub(super) struct Site {
    pub committer: Arc<Committer>,
    pub versions: Arc<Versions>,
    pub compactor: Arc<Compactor>,
    /// One run into the store, or its promotion, at a time.
    turn: Mutex<()>,
    /// How many promotions wait for the run that is under way to end.
    pub promotions: AtomicUsize,
    pub showing: Mutex<Option<(Usage, ReplicationStatus)>>,
}

pub(super) fn refusal(cause: impl Into<String>) -> Error {
    Error::Refused(libc::EPERM, cause.into())
}

pub(super) fn delivery_key(replica: StoreId) -> (u64, u64) {
    let id = u128::from_be_bytes(replica.0);
    ((id >> 64) as u64, id as u64)
}

pub(super) fn shortened(name: &str) -> String {
    name.chars().take(LONGEST_NAME).collect()
}

impl Site {
    pub fn new(
        committer: Arc<Committer>,
        versions: Arc<Versions>,
        compactor: Arc<Compactor>,
    ) -> Site {
        Site {
            committer,
            versions,
            compactor,
            turn: Mutex::default(),
            promotions: AtomicUsize::new(0),
            showing: Mutex::default(),
        }
    }

    pub fn take_turn(&self) -> Result<MutexGuard<'_, ()>> {
        let turn = self.turn.try_lock_for(LAST_RUN_ENDS).ok_or_else(|| {
            refusal("another run into this store is under way; try again when it has ended")
        })?;
        if !self.committer.store().is_writable() {
            return Err(Error::ReadOnly);
        }
        // A run whose last commit failed is shown now.
        self.committer.checkpointer().catch_up()?;
        Ok(turn)
    }

    pub fn knows_of_damage(&self) -> bool {
        self.versions.lacks_bytes().unwrap_or(false)
            || self.committer.store().status().has_known_damage()
    }

    pub fn wall(&self) -> i64 {
        self.committer.store().environment().clock.wall()
    }

    /// The logical time. On a replica it is what its source's can be by now, which no run makes leap.
    pub fn uptime(&self) -> Result<LogicalTime> {
        Ok(match self.role()? {
            Some(Role::Replica(Replica {
                shown: Some((shown, asked)),
                ..
            })) => {
                let since = self.wall().saturating_sub(asked).max(0);
                LogicalTime(shown.uptime.0.saturating_add_signed(since))
            }
            _ => self.committer.namespace().timeline().peek(),
        })
    }

    pub fn role(&self) -> Result<Option<Role>> {
        Ok(self.committer.namespace().catalog().get(&())?)
    }

    /// Records the state of a replica, if it is new.
    pub fn save(&self, replica: &Replica) -> Result<()> {
        let role = Some(Role::Replica(replica.clone()));
        if self.role()? == role {
            return Ok(());
        }
        self.committer.change(|ns| {
            ns.set_role(role.as_ref());
            Ok(())
        })
    }

    /// Makes a change that takes room, as [`Files::take_in`](crate::fs::Files::take_in), however long it has to wait.
    pub fn grow<T>(
        &self,
        mut pieces: Vec<Vec<u8>>,
        rows: u64,
        mut change: impl FnMut(&mut Namespace, u64) -> Result<T>,
    ) -> Result<T> {
        let committer = &self.committer;
        loop {
            let outcome = committer.files().take_in(&mut pieces, rows, &mut change);
            match outcome {
                Err(Error::Needs(Need::Room { data, rows })) => {
                    self.compactor.find_room(data, rows)?
                }
                Err(Error::Needs(Need::Memory)) => committer.wait_for_memory()?,
                Err(Error::Needs(Need::FewerRows)) => committer.shed_rows()?,
                Err(Error::Needs(Need::Credit(more))) => committer.find_credit(more)?,
                outcome => return outcome,
            }
        }
    }

    /// A source that cannot be written goes without the note.
    pub fn note_delivery(&self, replica: StoreId, name: &str) -> Result<()> {
        if !self.committer.store().is_writable() {
            return Ok(());
        }
        let (name, time) = (shortened(name), self.wall());
        self.committer.change(|ns| {
            ns.put_row(&delivery_key(replica), &Delivery { name, time });
            let all = ns.catalog().all::<Delivery>(&())?;
            let oldest = all.iter().min_by_key(|it| it.1.time);
            if let Some((key, _)) = oldest.filter(|_| all.len() > REMEMBERED_REPLICAS) {
                ns.remove_row::<Delivery>(key);
            }
            Ok(())
        })
    }

    pub fn status(&self) -> Result<ReplicationStatus> {
        let source = match self.role()? {
            Some(Role::Replica(replica)) => Some(Peer {
                store: replica.source.to_string(),
                name: replica.name,
                time: replica.shown.map(|(_, time)| time),
            }),
            _ => None,
        };
        let deliveries = self.committer.namespace().catalog().all::<Delivery>(&())?;
        let replicas = deliveries.into_iter().map(|((high, low), it)| Peer {
            store: format!("{high:016x}{low:016x}"),
            name: it.name,
            time: Some(it.time),
        });
        Ok(ReplicationStatus {
            source,
            replicas: replicas.collect(),
        })
    }
}
