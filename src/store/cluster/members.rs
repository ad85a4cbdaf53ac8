//! The roster, how each member fares, and whether the live ones may write.
//!
//! The cluster is *steady* while its live nodes are those of the last complete epoch. While it is
//! not, the only record that is written is the first of a new epoch.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::probe::ProbeResult;
use crate::node::{Place, Space};
use crate::store::environment::{Environment, Event};
use crate::store::error::{Error, Result, refuse};
use crate::store::format::{Notes, Role, Roster, Segment};
use crate::store::ids::{NodeId, SegmentId};
use crate::store::io::{Connection, Counters, Nodes};

/// A node with this many errors since the mount is `failing`.
const FAILING: u64 = 10;
/// The value of `Peer::synced` for a node that has every record, and gets each new one.
const UP_TO_DATE: Option<usize> = Some(usize::MAX);

/// What this mount knows of one node. Only `Members` can change it.
#[derive(Default)]
pub struct Peer {
    /// Present while the node can be read, even if it cannot be written.
    pub connection: Option<Arc<Connection>>,
    /// Whether it is claimed, and gets what is written.
    pub live: bool,
    /// How much of the journal it is known to have synced. `None` if nothing may be assumed.
    pub synced: Option<usize>,
    anchor: OsString,
    pub space: Option<Space>,
    /// What appends have taken of that space since it was measured.
    pub spent: u64,
    pub counters: Arc<Counters>,
    /// The errors of earlier mounts.
    earlier_errors: u64,
    pub away_since: Option<Duration>,
    /// The error that ended its last epoch, until it is known whether the node is faulty or gone.
    pub fault: Option<io::Error>,
    /// Whether it is left behind for lack of space, which says nothing against its disk.
    pub is_full: bool,
    /// Where it was found with changes that this mount lacks.
    pub left_alone: Option<Place>,
    /// Its unexplained shares, until a record lists them.
    pub unexplained: BTreeSet<String>,
    /// The segments of which it had shares when it was found, until it is in an epoch.
    pub found_segments: Vec<SegmentId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The live nodes have changed since the last quorum check.
    Unsteady,
    /// They have passed the check, and their epoch lacks its first record.
    Beginning,
    Steady,
}

pub struct Members {
    environment: Environment,
    /// That of the last acknowledged record.
    roster: Roster,
    /// One for each member, and for a node that is being added.
    peers: BTreeMap<NodeId, Peer>,
    /// What each node keeps back besides its base.
    reserve: u64,
    phase: Phase,
    epoch: u64,
    writable: Arc<AtomicBool>,
    /// Why a write would be refused, if it would.
    refusal: Error,
    stopped: bool,
    random: fastrand::Rng,
}

impl Peer {
    /// How many errors it has given since it joined the store.
    pub fn errors(&self) -> u64 {
        let recent = self.counters.errors.load(Relaxed);
        self.earlier_errors.saturating_add(recent)
    }

    fn connect(&mut self, found: &ProbeResult, threads: bool) {
        let is_same = |known: &Arc<Connection>| Arc::ptr_eq(&known.handle.node, &found.node);
        if !self.connection.as_ref().is_some_and(is_same) {
            self.connection = Some(found.connect(self.counters.clone(), threads));
        }
        (self.anchor, self.space) = (found.anchor.clone(), Some(found.space));
        self.unexplained.extend(found.unexplained.iter().cloned());
        let shares = found
            .files
            .iter()
            .filter_map(|it| Segment::parse_file(&it.0));
        self.found_segments = shares.map(|it| it.0).collect();
    }
}

impl Members {
    /// No node is live yet. `epoch` is the highest that was found, and varies the random numbers.
    pub fn new(environment: Environment, roster: Roster, epoch: u64, may_write: bool) -> Members {
        Members {
            random: fastrand::Rng::with_seed(environment.seed ^ epoch.rotate_left(32)),
            environment,
            roster,
            peers: BTreeMap::new(),
            reserve: 0,
            phase: Phase::Unsteady,
            epoch: 0,
            writable: Arc::default(),
            refusal: Error::ReadOnly("it was mounted that way".into()),
            stopped: !may_write,
        }
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn peers(&self) -> &BTreeMap<NodeId, Peer> {
        &self.peers
    }

    pub fn connection(&self, id: NodeId) -> Option<&Arc<Connection>> {
        self.peers.get(&id)?.connection.as_ref()
    }

    pub fn is_connected(&self, id: NodeId) -> bool {
        self.connection(id).is_some()
    }

    pub fn live(&self, id: NodeId) -> Option<&Arc<Connection>> {
        self.connection(id).filter(|_| self.peers[&id].live)
    }

    pub fn is_live(&self, id: NodeId) -> bool {
        self.live(id).is_some()
    }

    pub fn live_among<'a>(&self, ids: impl IntoIterator<Item = &'a NodeId>) -> Nodes {
        let live = |&id| Some((id, self.live(id)?.clone()));
        ids.into_iter().filter_map(live).collect()
    }

    pub fn is_failing(&self, id: NodeId) -> bool {
        let peer = self.peers.get(&id);
        peer.is_some_and(|peer| peer.counters.errors.load(Relaxed) >= FAILING)
    }

    /// The successor that a sound node cannot hand over to, since it is not live. Until that is back,
    /// or is given up, the node keeps its shares and stays.
    pub fn awaited_successor(&self, id: NodeId) -> Option<NodeId> {
        let successor = self.roster.members.get(&id)?.successor()?;
        let is_away = !self.is_live(successor) && !self.roster.is_leaving(successor);
        (is_away && self.is_sound(id)).then_some(successor)
    }

    /// Whether the node is live, and does not keep giving errors.
    pub fn is_sound(&self, id: NodeId) -> bool {
        self.is_live(id) && !self.is_failing(id)
    }

    /// `None` if the node is absent.
    pub fn space(&self, id: NodeId) -> Option<Space> {
        self.connection(id).and_then(|_| self.peers[&id].space)
    }

    pub fn reserve(&self) -> u64 {
        self.reserve
    }

    pub fn set_reserve(&mut self, bytes: u64) {
        self.reserve = bytes;
    }

    pub fn is_steady(&self) -> bool {
        self.phase == Phase::Steady
    }

    /// The last epoch that this mount completed. Work on shares is void once it changes.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// The source of node ids, salts and fork tokens.
    pub fn random(&mut self) -> &mut fastrand::Rng {
        &mut self.random
    }

    pub(super) fn writable_flag(&self) -> Arc<AtomicBool> {
        self.writable.clone()
    }

    pub fn require_writable(&self) -> Result<()> {
        let is_writable = self.writable.load(Relaxed);
        is_writable
            .then_some(())
            .ok_or_else(|| self.refusal.clone())
    }

    /// Fails unless records can be written, which takes fewer nodes than data may.
    pub fn require_quorum(&self) -> Result<()> {
        match self.is_steady() {
            true => Ok(()),
            false => self.require_writable(),
        }
    }

    /// Fails if this mount may never write again.
    pub fn require_running(&self) -> Result<()> {
        (!self.stopped)
            .then_some(())
            .ok_or_else(|| self.refusal.clone())
    }

    /// Takes in a node that the mount has found, for reading.
    pub fn attach(&mut self, id: NodeId, found: &ProbeResult, connection: Arc<Connection>) {
        let peer = self.peers.entry(id).or_default();
        (peer.counters, peer.connection) = (connection.handle.counters.clone(), Some(connection));
        peer.connect(found, self.environment.threads);
    }

    /// Ends recovery, with a peer for each member and no other. `live` has the nodes that can be
    /// written, and how much of the journal each has synced.
    pub fn start(&mut self, live: &BTreeMap<NodeId, Option<usize>>, notes: &Notes) {
        let members = &self.roster.members;
        self.peers.retain(|id, _| members.contains_key(id));
        for id in members.keys() {
            let peer = self.peers.entry(*id).or_default();
            (peer.live, peer.synced) = (live.contains_key(id), live.get(id).copied().flatten());
            peer.earlier_errors = notes.errors(*id);
            let is_away = peer.connection.is_none() || (!self.stopped && !peer.live);
            peer.away_since = is_away.then(|| self.environment.now());
        }
    }

    /// Takes in a claimed node that the next roster is to name.
    pub fn add(&mut self, id: NodeId, found: &ProbeResult) {
        let peer = self.peers.entry(id).or_default();
        peer.live = true;
        peer.connect(found, self.environment.threads);
    }

    pub fn remove(&mut self, id: NodeId) {
        self.peers.remove(&id);
    }

    /// Lets a member that is not live be read again. `None` if this is no such member.
    pub fn reconnect(&mut self, found: &ProbeResult) -> Option<NodeId> {
        let id = found.label()?.node;
        let peer = self.peers.get_mut(&id).filter(|peer| !peer.live)?;
        peer.connect(found, self.environment.threads);
        Some(id)
    }

    /// Ends the absence of a member, and returns whether it was away.
    pub fn end_absence(&mut self, id: NodeId) -> bool {
        let peer = self.peers.get_mut(&id);
        peer.is_some_and(|peer| peer.away_since.take().is_some())
    }

    /// Makes a claimed member live again. The next epoch brings it up to date.
    pub(super) fn rejoin(&mut self, found: &ProbeResult) -> Option<()> {
        let id = self.reconnect(found)?;
        let peer = self.peers.get_mut(&id)?;
        (peer.live, peer.synced, peer.away_since, peer.fault) = (true, None, None, None);
        peer.is_full = false;
        (peer.left_alone, self.phase) = (None, Phase::Unsteady);
        let place = found.place.clone();
        self.environment.tell(Event::NodeBack { place });
        Some(())
    }

    /// Writes no more to a node. The next commit raises the epoch without it.
    pub fn leave_behind(&mut self, id: NodeId, cause: io::Error) {
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        let Some(node) = &peer.connection else { return };
        if peer.away_since.is_none() {
            peer.away_since = Some(self.environment.now());
            let place = node.place.clone();
            log::warn!("going on without {place}: {cause}");
            self.environment.tell(Event::NodeLost { place });
        }
        if std::mem::take(&mut peer.live) {
            node.abandon();
            peer.is_full = matches!(
                cause.kind(),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded
            );
            (peer.synced, peer.fault, self.phase) = (None, Some(cause), Phase::Unsteady);
        }
    }

    /// Neither writes to a node nor reads from it any more.
    pub fn disconnect(&mut self, id: NodeId, cause: io::Error) {
        self.leave_behind(id, cause);
        self.update(id, |peer| (peer.connection, peer.fault) = (None, None));
    }

    /// Forgets the error that ended a node's last epoch, and returns whether there was one.
    pub fn take_fault(&mut self, id: NodeId) -> Option<bool> {
        Some(self.peers.get_mut(&id)?.fault.take().is_some())
    }

    pub fn count_error(&self, id: NodeId) {
        if let Some(node) = self.connection(id).filter(|_| !self.peers[&id].is_full)
            && node.handle.counters.errors.fetch_add(1, Relaxed) + 1 == FAILING
        {
            let place = node.place.clone();
            self.environment.tell(Event::NodeFailing { place });
        }
    }

    /// Has the next epoch write a node's label again, and its journal after the `intact` bytes.
    pub fn report_bad_records(&mut self, id: NodeId, intact: usize) {
        self.count_error(id);
        self.update(id, |peer| peer.synced = peer.synced.min(Some(intact)));
        self.phase = Phase::Unsteady;
    }

    /// Notes where a member is left alone, or that it no longer is. Returns whether that is news.
    pub fn set_left_alone(&mut self, id: NodeId, place: Option<Place>) -> bool {
        let peer = self.peers.get_mut(&id);
        peer.is_some_and(|peer| std::mem::replace(&mut peer.left_alone, place.clone()) != place)
    }

    pub fn forget_unexplained(&mut self, id: NodeId) {
        self.update(id, |peer| {
            (peer.unexplained, peer.found_segments) = Default::default()
        });
    }

    pub fn spend(&mut self, id: NodeId, bytes: u64) {
        self.update(id, |peer| peer.spent += bytes);
    }

    /// Takes a new measurement, which includes `settled` of the bytes that were spent.
    pub fn set_space(&mut self, id: NodeId, space: Space, settled: u64) {
        self.update(id, |peer| {
            (peer.space, peer.spent) = (Some(space), peer.spent.saturating_sub(settled))
        });
    }

    /// Takes a measurement that was made beside the writes. Bytes on their way count as spent already,
    /// so unless all `is_settled`, a loss is taken in only if they cannot explain it.
    pub fn observe_space(&mut self, id: NodeId, space: Space, is_settled: bool) {
        let room = |space: Space| space.free + space.ballast;
        self.update(id, |peer| {
            let known = peer.space.map_or(0, room);
            let is_explained = (known.saturating_sub(peer.spent)..=known).contains(&room(space));
            if is_settled || !is_explained {
                peer.space = Some(space);
            }
        });
    }

    fn update(&mut self, id: NodeId, change: impl FnOnce(&mut Peer)) {
        self.peers.entry(id).and_modify(change);
    }

    /// Refuses writes until another epoch is complete, and returns the reason.
    pub fn refuse_writes(&mut self, reason: Error) -> Error {
        if self.writable.swap(false, Relaxed) {
            log::warn!("{reason}");
        }
        (self.phase, self.refusal) = (Phase::Unsteady, reason.clone());
        reason
    }

    /// Refuses writes for the rest of the mount, and returns the reason.
    pub fn stop(&mut self, reason: &str) -> Error {
        self.stopped = true;
        self.refuse_writes(Error::ReadOnly(reason.into()))
    }

    /// Drops the connections, but returns those to remote nodes.
    pub(super) fn close(&mut self) -> Vec<Arc<Connection>> {
        // Closing deserves no warning.
        self.writable.store(false, Relaxed);
        self.stop("it has been closed");
        let release = |peer: &mut Peer| {
            peer.live = false;
            peer.connection.take().filter(|node| node.remote)
        };
        self.peers.values_mut().filter_map(release).collect()
    }

    /// Refuses writes because too few nodes are live, and returns the reason.
    pub fn refuse_for_lack_of_nodes(&mut self) -> Error {
        let mut faults = self.peers.values().flat_map(|peer| &peer.fault);
        if faults.any(|fault| fault.kind() == ErrorKind::StorageFull) {
            return self.refuse_writes(Error::NoSpace);
        }
        let absent = self.roster.absentees(|id| self.is_live(id));
        let reason = format!("too few nodes can be written; these cannot: {absent}");
        self.refuse_writes(Error::ReadOnly(reason))
    }

    /// The roster and the nodes of the next epoch, if they are a quorum of both the present roster
    /// and the `proposed` one. A `forced` epoch needs no quorum of the present one.
    pub fn check_quorum(
        &mut self,
        proposed: Option<&Roster>,
        forced: bool,
    ) -> Result<(Roster, Nodes)> {
        assert!(!self.stopped, "a read-only mount begins no epoch");
        self.phase = Phase::Unsteady;
        let mut roster = proposed.unwrap_or(&self.roster).clone();
        let [old, new] = [&self.roster, &roster].map(|it| BTreeSet::from_iter(it.voters()));
        let moved_votes = old.symmetric_difference(&new).count();
        assert!(forced || moved_votes <= 1, "one vote moves at a time");
        if !forced && !self.is_quorum(&self.roster) {
            return Err(self.refuse_for_lack_of_nodes());
        }
        let nodes = self.live_among(roster.members.keys());
        for (id, member) in &mut roster.members {
            if let Some(node) = nodes.get(id) {
                (member.place, member.anchor) = (node.place.clone(), self.peers[id].anchor.clone());
            } else if !self.roster.members.contains_key(id) {
                let advice = "check the disk, and try again";
                return refuse(format!("{} cannot be written; {advice}", member.place));
            }
        }
        if !self.is_quorum(&roster) {
            return refuse(
                "that would leave too few nodes to write; bring absent nodes back, or add one first",
            );
        }
        // These will be given everything again, so their earlier failures no longer matter.
        let unsynced = nodes.iter().filter(|it| self.peers[it.0].synced.is_none());
        unsynced.for_each(|(_, node)| node.clear_failure());
        self.phase = Phase::Beginning;
        Ok((roster, nodes))
    }

    /// A majority, and enough nodes to store data. Where so many were declared lost that the rest are
    /// too few for that, all of the rest may still change the roster.
    pub fn is_quorum(&self, roster: &Roster) -> bool {
        let needed = roster.voters().count().min(roster.shape.data.into());
        let holders = roster.non_spares().filter(|&id| self.is_live(id));
        roster.has_majority(|id| self.is_live(id)) && holders.count() >= needed
    }

    /// Notes that the nodes in `journaled` have synced every acknowledged record.
    pub fn mark_synced(&mut self, journaled: &BTreeSet<NodeId>) {
        for (id, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.live) {
            peer.synced = UP_TO_DATE.filter(|_| journaled.contains(id));
        }
    }

    /// The connections for a record that goes to `ids`. `None` if a new epoch must begin first.
    pub fn targets(&mut self, ids: &BTreeSet<NodeId>, proposed: Option<&Roster>) -> Option<Nodes> {
        let nodes = self.live_among(ids);
        if nodes.len() != ids.len() {
            self.phase = Phase::Unsteady;
        }
        (self.phase != Phase::Unsteady).then_some(())?;
        let roster = proposed.unwrap_or(&self.roster);
        // A spare gets no records. It has a vote only in a roster that this program did not write.
        let counts = |id| ids.contains(&id) || roster.members[&id].role == Role::Spare;
        assert!(roster.has_majority(counts), "a record needs a majority");
        let are_synced = ids.iter().all(|id| self.peers[id].synced == UP_TO_DATE);
        assert!(are_synced, "a record follows only what is synced");
        Some(nodes)
    }

    /// Follows the ledger, when a record is acknowledged or dropped.
    pub fn set_roster(&mut self, roster: &Roster) {
        if self.roster != *roster {
            self.roster = roster.clone();
        }
    }

    /// Lets writes in, once the first record of `epoch` is acknowledged.
    pub fn complete_epoch(&mut self, epoch: u64, live: &BTreeSet<NodeId>) {
        assert!(epoch > self.epoch, "epochs only rise");
        self.epoch = epoch;
        if self.phase == Phase::Beginning {
            self.phase = Phase::Steady;
        }
        let can_store = live.len() >= self.roster.shape.data.into();
        if !can_store && !self.stopped {
            let reason = "too few nodes are left to store data; replace the lost ones with `varvefs node replace`";
            self.refusal = Error::ReadOnly(reason.into());
        }
        self.writable.store(can_store && !self.stopped, Relaxed);
    }
}
