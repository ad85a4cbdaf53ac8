//! What a mounted store knows at this moment: the ledger, what is not in it yet, and how each node fares.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::draft::Draft;
use super::format::Head;
use super::format::Ledger;
use super::ids::{NodeId, SegmentId};
use super::io::{Connection, Counters};
use super::repair::Progress;
use super::sighting::Sighting;
use super::{Error, Event, Store};
use crate::node::Space;

/// A node with this many errors since the mount is `failing`.
const FAILING: u64 = 10;

pub struct State {
    pub ledger: Ledger,
    pub head: Head,
    pub drafts: BTreeMap<SegmentId, Draft>,
    /// The data of recovered stripes that not all their nodes have, until this mount has written them again.
    pub rescued: BTreeMap<(SegmentId, u32), Arc<Vec<u8>>>,
    /// One for each member, and for a node that is being added.
    pub peers: BTreeMap<NodeId, Peer>,
    /// Whether the live nodes are still those that the epoch began with.
    pub steady: bool,
    /// The last epoch that this mount completed. Work on shares is void once it changes.
    pub epoch: u64,
    pub next_segment: SegmentId,
    /// Why a write would be refused, if it would.
    pub refusal: Error,
    pub random: fastrand::Rng,
    pub progress: Progress,
}

#[derive(Default)]
pub struct Peer {
    /// Present while the node can be read, even if it cannot be written.
    pub connection: Option<Arc<Connection>>,
    /// Whether it is claimed, and gets what is written.
    pub live: bool,
    /// How much of the journal it is known to have synced. `None` if nothing may be assumed.
    pub synced: Option<usize>,
    pub anchor: OsString,
    pub space: Option<Space>,
    /// What has been promised of that space since.
    pub spent: u64,
    pub counters: Arc<Counters>,
    pub away_since: Option<Duration>,
    /// The error that ended its last epoch, until it is known whether the node is faulty or gone.
    pub fault: Option<io::Error>,
}

impl Peer {
    pub fn connect(&mut self, sighting: &Sighting, threads: bool) {
        if !self
            .connection
            .as_ref()
            .is_some_and(|known| Arc::ptr_eq(&known.handle.node, &sighting.node))
        {
            self.connection = Some(Connection::new(
                sighting.place.clone(),
                sighting.node.clone(),
                self.counters.clone(),
                threads,
            ));
        }
        (self.anchor, self.space) = (sighting.anchor.clone(), Some(sighting.space));
    }

    pub fn is_failing(&self) -> bool {
        self.counters.errors.load(Relaxed) >= FAILING
    }
}

impl State {
    pub fn connection(&self, id: NodeId) -> Option<&Arc<Connection>> {
        self.peers.get(&id)?.connection.as_ref()
    }

    pub fn live(&self, id: NodeId) -> Option<&Arc<Connection>> {
        self.peers
            .get(&id)
            .filter(|peer| peer.live)?
            .connection
            .as_ref()
    }

    pub fn is_live(&self, id: NodeId) -> bool {
        self.live(id).is_some()
    }

    /// Whether too few of a draft's nodes are live for a new stripe of it to be read back. A
    /// majority does not rule that out where there are more nodes than shares.
    pub fn is_stranded(&self, draft: &Draft) -> bool {
        let segment = self.ledger.segments.get(&draft.segment.id);
        let holders = match segment {
            Some(segment) => {
                let whole = segment.shares.iter().filter(|it| segment.is_whole(it));
                whole.filter(|share| self.is_live(share.node)).count()
            }
            None => draft.segment.nodes().filter(|&id| self.is_live(id)).count(),
        };
        holders < draft.segment.needs()
    }

    /// The places of the voters that `is_there` denies, for a message.
    pub fn absentees(&self, is_there: impl Fn(NodeId) -> bool) -> String {
        let absent = self.ledger.roster.voters().filter(|&id| !is_there(id));
        Vec::from_iter(absent.map(|id| self.ledger.roster.members[&id].place.to_string()))
            .join(", ")
    }
}

impl Store {
    /// Writes no more to a node. The next commit raises the epoch without it.
    pub(super) fn leave_behind(&self, state: &mut State, id: NodeId, cause: io::Error) {
        let Some(peer) = state.peers.get_mut(&id) else {
            return;
        };
        let Some(connection) = &peer.connection else {
            return;
        };
        if peer.away_since.is_none() {
            peer.away_since = Some(self.now());
            log::warn!("going on without {}: {cause}", connection.place);
            self.tell(Event::NodeLost {
                place: connection.place.clone(),
            });
        }
        if std::mem::take(&mut peer.live) {
            connection.abandon();
            (peer.synced, peer.fault, state.steady) = (None, Some(cause), false);
        }
    }

    /// Counts an error against a node.
    pub(super) fn blame(&self, state: &State, id: NodeId) {
        if let Some(Peer {
            connection: Some(connection),
            counters,
            ..
        }) = state.peers.get(&id)
            && counters.errors.fetch_add(1, Relaxed) + 1 == FAILING
        {
            self.tell(Event::NodeFailing {
                place: connection.place.clone(),
            });
        }
    }

    /// Refuses writes from now on, and returns the reason.
    pub(super) fn refuse(&self, state: &mut State, reason: Error) -> Error {
        if self.writable.swap(false, Relaxed) {
            log::warn!("{reason}");
        }
        (state.steady, state.refusal) = (false, reason.clone());
        reason
    }
}
