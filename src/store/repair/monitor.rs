//! Looks for nodes that have gone, come back or been replaced.
//!
//! Each node is probed on a thread of its own, so one that hangs hides no other.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::reconcile::{next_change, reconcile};
use crate::store::cluster::{LastFinding, Lineage, MemberSearch, Members, ProbeResult, Report};
use crate::store::commit::Committer;
use crate::store::environment::Event;
use crate::store::format::{Line, Member};
use crate::store::ids::{NodeId, Position};
use crate::store::io::{Completion, IoQueue, SLOW, no_answer};
use crate::store::segments::{SegmentTable, can_write_off};

const LONGEST_BACKOFF: Duration = Duration::from_secs(600);
const REMOTE_BACKOFF: Duration = Duration::from_secs(60);

pub struct NodeMonitor {
    committer: Arc<Committer>,
    /// Whether the store was opened to write, if need be later.
    may_write: bool,
    /// False for an incomplete copy, which must not go looking at the places of its originals.
    may_search: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    watches: BTreeMap<NodeId, Watch>,
    closed: bool,
    low_on_space: bool,
    /// As last seen under the commit lock.
    lineage: Option<Lineage>,
}

/// The probing of one member.
struct Watch {
    queue: IoQueue,
    /// The probe that is under way, and the last record when it began.
    pending: Option<(Completion<Report>, Position)>,
    /// How many epochs the node's errors have ended of late, and the time of the last.
    faults: (u32, Duration),
    next_try: Duration,
    last_finding: LastFinding,
}

impl Watch {
    /// Doubles the time before a faulty node is tried again.
    fn back_off(&mut self, now: Duration) {
        let is_recent = now <= self.faults.1 + 2 * LONGEST_BACKOFF;
        let recent = if is_recent { self.faults.0 } else { 0 };
        self.faults = (recent + 1, now);
        self.next_try = now + LONGEST_BACKOFF.min(Duration::from_secs((1 << recent.min(10)) - 1));
    }
}

impl NodeMonitor {
    pub fn new(committer: Arc<Committer>, may_write: bool, is_copy: bool) -> NodeMonitor {
        NodeMonitor {
            may_search: !is_copy || committer.segments().cluster().is_writable(),
            committer,
            may_write,
            state: Mutex::default(),
        }
    }

    pub fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.watches.clear();
    }

    pub fn probe_afresh(&self, patience: Duration) {
        let cluster = self.committer.segments().cluster();
        let is_local = |member: &Member| member.place.path().is_some();
        if cluster.lock().roster().members.values().all(is_local) {
            return self.probe();
        }
        cluster.environment().connector.forget_answers();
        if let Some(mut state) = self.state.try_lock_for(patience) {
            let members = cluster.lock();
            let watches = state.watches.iter_mut();
            let absent = watches.filter(|(id, _)| !members.is_connected(**id));
            absent.for_each(|(_, watch)| watch.next_try = Duration::ZERO);
        }
        let is_done = |state: &State| state.watches.values().all(|it| it.pending.is_none());
        // One round ends an earlier probe, one finds a node gone, and one finds what is there now.
        let (mut rounds, end) = (3, Instant::now() + patience);
        while rounds > 0 && Instant::now() < end {
            self.probe();
            let state = self.state.try_lock_until(end);
            rounds -= u8::from(state.is_some_and(|state| is_done(&state)));
        }
    }

    pub fn probe(&self) {
        let Some(mut state) = self.state.try_lock_for(3 * SLOW).filter(|it| !it.closed) else {
            return;
        };
        let (segments, cluster) = (
            self.committer.segments(),
            self.committer.segments().cluster(),
        );
        if let Some(writer) = self.committer.try_lock_for(Duration::ZERO) {
            state.lineage = Some(writer.lineage());
        }
        self.start_probes(&mut state);
        let mut reports = Vec::new();
        for (&id, watch) in &mut state.watches {
            if let Some((probe, began_at)) = &watch.pending
                && let (Some(answer), began_at) = (probe.poll(SLOW), *began_at)
            {
                watch.pending = None;
                reports.extend(self.take_in(id, watch, answer, began_at).map(|it| (id, it)));
            }
        }
        let is_steady = {
            let (table, mut members) = segments.lock();
            self.leave_the_hung(&state, &mut members);
            segments.update_capacity(&table, &mut members);
            members.is_steady()
        };
        let is_urgent = !reports.is_empty() || !is_steady || next_change(segments).is_some();
        let patience = if is_urgent { 2 * SLOW } else { Duration::ZERO };
        if let Some(mut writer) = self.committer.try_lock_for(patience)
            && cluster.lock().require_running().is_ok()
            && let Err(error) = reconcile(&mut writer, reports)
        {
            log::debug!("the nodes stay as they are for now: {error}");
        }
        let capacity = segments.capacity();
        let is_low = capacity.free < capacity.total / if state.low_on_space { 8 } else { 10 };
        if !std::mem::replace(&mut state.low_on_space, is_low) && is_low && cluster.is_writable() {
            cluster.environment().tell(Event::LowSpace);
        }
    }

    fn start_probes(&self, state: &mut State) {
        let segments = self.committer.segments();
        let (table, members) = segments.lock();
        let (began_at, mut searches) = (table.head().position, Vec::new());
        let (roster, environment) = (&members.roster().members, segments.environment());
        state.watches.retain(|id, _| roster.contains_key(id));
        for (&id, member) in roster {
            let watch = state.watches.entry(id).or_insert_with(|| Watch {
                queue: IoQueue::new(environment.threads.into()),
                pending: None,
                faults: Default::default(),
                next_try: Duration::ZERO,
                last_finding: LastFinding::default(),
            });
            if watch.pending.is_some() {
                continue;
            }
            let (peer, is_due) = (&members.peers()[&id], environment.now() >= watch.next_try);
            // A store that cannot write has nothing to protect by backing off, but for a bucket's bill.
            let is_needed =
                !segments.cluster().is_writable() && (is_due || member.place.path().is_some());
            let may_retry = self.may_write && ((is_due && peer.fault.is_none()) || is_needed);
            match (&peer.connection, &state.lineage) {
                (Some(known), _) if peer.live || !may_retry || known.changes.backlog() > 0 => {
                    let node = known.handle.node.clone();
                    let check = move || node.check().and_then(|()| node.space());
                    let probe = watch.queue.submit(move || check().map(Report::StillThere));
                    watch.pending = Some((probe, began_at));
                }
                (known, Some(lineage)) if self.may_search && (known.is_some() || is_due) => {
                    let search = self.search((&table, &members), id, lineage, watch);
                    searches.extend(search.map(|search| (id, search)));
                }
                _ => {}
            }
        }
        // A search may take these locks, and without threads it runs at once.
        drop((table, members));
        for (id, search) in searches {
            if let Some(watch) = state.watches.get_mut(&id) {
                watch.pending = Some((watch.queue.submit(|| search.run()), began_at));
            }
        }
    }

    /// How to look for a member that is not live. `None` if another is known to be at its place.
    fn search(
        &self,
        (table, members): (&SegmentTable, &Members),
        id: NodeId,
        lineage: &Lineage,
        watch: &Watch,
    ) -> Option<MemberSearch> {
        let (cluster, roster) = (self.committer.segments().cluster(), members.roster());
        let (member, known) = (&roster.members[&id], members.connection(id));
        let mut others = members.peers().values().flat_map(|peer| &peer.connection);
        if known.is_none() && others.any(|other| other.place == member.place) {
            return None;
        }
        let is_replaceable = known.is_none()
            && cluster.is_writable()
            && !member.is_draining()
            && can_write_off(table.ledger(), members, id);
        let ids = || roster.members.keys().copied();
        let segments = Arc::downgrade(self.committer.segments());
        let line = move || {
            let segments = segments.upgrade()?;
            let table = segments.table();
            Some(Line::new(table.ledger().clone(), table.head()))
        };
        Some(MemberSearch {
            connector: cluster.environment().connector.clone(),
            cipher: cluster.environment().cipher.clone(),
            place: known.map_or(&member.place, |known| &known.place).clone(),
            node: known.map(|known| known.handle.node.clone()),
            store: cluster.id(),
            lineage: lineage.clone(),
            epoch: table.head().epoch,
            line: Box::new(line),
            last_finding: watch.last_finding.clone(),
            members: ids().collect(),
            wanted: Vec::from_iter(ids().filter(|&it| it == id || !members.is_connected(it))),
            may_write: self.may_write,
            was_ours: members.peers()[&id].counters.written_bytes.load(Relaxed) > 0,
            is_confirmed: members.epoch() > 0
                || roster.meets_every_majority(|id| members.is_live(id)),
            anchor: is_replaceable.then(|| member.anchor.clone()),
        })
    }

    /// Acts on the answer to one probe, and returns it if the rest needs the commit lock.
    fn take_in(
        &self,
        id: NodeId,
        watch: &mut Watch,
        answer: io::Result<Report>,
        began_at: Position,
    ) -> Option<Report> {
        let segments = self.committer.segments();
        let (table, mut members) = segments.lock();
        let (now, was_there) = (segments.environment().now(), members.is_connected(id));
        let faulted = members.take_fault(id)?;
        let answer = answer.map(|report| self.note_parting(&mut members, id, report));
        if answer.is_err() {
            self.forget_parting(&mut members, id);
        }
        match answer {
            Ok(Report::StillThere(space)) => {
                if began_at == table.head().position {
                    members.observe_space(id, space, segments.uncommitted_bytes() == 0);
                }
                if faulted {
                    members.count_error(id);
                    watch.back_off(now);
                }
            }
            Ok(Report::Member(found, writable)) => {
                let found_id = members.reconnect(&found)?;
                if !self.may_write && members.end_absence(found_id) {
                    let place = found.place.clone();
                    segments.environment().tell(Event::NodeBack { place });
                }
                if faulted || (self.may_write && !writable) {
                    members.count_error(id);
                    watch.back_off(now);
                }
                return writable.then_some(Report::Member(found, true));
            }
            Ok(report @ Report::Replacement(_)) => return Some(report),
            Ok(Report::Ahead(found)) => {
                members.reconnect(&found)?;
                watch.back_off(now);
            }
            Ok(Report::Parted(place)) if !was_there => {
                watch.next_try = if place.path().is_none() {
                    now + REMOTE_BACKOFF
                } else {
                    now
                };
            }
            Ok(Report::Foreign { remote }) if !was_there => {
                watch.next_try = if remote { now + REMOTE_BACKOFF } else { now };
            }
            Ok(_) => members.disconnect(id, io::Error::other("something else is in its place")),
            Err(cause) => {
                members.disconnect(id, cause);
                watch.next_try = Duration::ZERO;
            }
        }
        None
    }

    /// Keeps track of the members that are left alone. One that is merely ahead is still read, but only by a
    /// mount that does not write.
    fn note_parting(&self, members: &mut Members, id: NodeId, report: Report) -> Report {
        let (place, report) = match report {
            Report::Ahead(found) if !self.may_write => return Report::Member(found, false),
            Report::Ahead(found) if members.require_quorum().is_err() => {
                (found.place.clone(), Report::Ahead(found))
            }
            Report::Ahead(ProbeResult { place, .. }) | Report::Parted(place) => {
                (place.clone(), Report::Parted(place))
            }
            Report::StillThere(_) => return report,
            _ => {
                self.forget_parting(members, id);
                return report;
            }
        };
        if members.set_left_alone(id, Some(place.clone())) {
            log::warn!(
                "{place} has changes that this mount lacks, and is left alone; see `varvefs status`"
            );
        }
        report
    }

    /// For a member whose recorded place no longer has what was left alone there.
    fn forget_parting(&self, members: &mut Members, id: NodeId) {
        let recorded = members.roster().members.get(&id).map(|it| &it.place);
        if members.peers()[&id].left_alone.as_ref() == recorded {
            members.set_left_alone(id, None);
        }
    }

    /// Leaves behind each node that has stalled for too long, or has failed a write that nobody waits for.
    fn leave_the_hung(&self, state: &State, members: &mut Members) {
        let timeout = self.committer.segments().environment().timeout();
        for (&id, watch) in &state.watches {
            let Some(node) = members.connection(id).cloned() else {
                continue;
            };
            if watch.queue.stalled_for().max(node.reads_stalled_for()) >= timeout {
                members.disconnect(id, no_answer(timeout));
            } else if node.changes.stalled_for() >= timeout {
                members.leave_behind(id, no_answer(timeout));
            } else if members.is_live(id)
                && members.is_steady()
                && members.peers()[&id].synced.is_some()
                && let Some(cause) = node.failure()
            {
                members.leave_behind(id, cause);
            }
        }
    }
}
