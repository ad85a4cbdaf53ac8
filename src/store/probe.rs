//! Looks for nodes that have gone, come back or been replaced.
//!
//! Each node is looked at on a thread of its own, so one that hangs hides no other.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::format::Fork;
use super::format::Member;
use super::ids::NodeId;
use super::io::SLOW;
use super::io::{Completion, IoQueue, no_answer};
use super::search::{News, Search};
use super::state::State;
use super::{Event, Position, Store};

const LONGEST_BACKOFF: Duration = Duration::from_secs(600);
const REMOTE_BACKOFF: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Lookouts {
    posts: BTreeMap<NodeId, Lookout>,
    /// An incomplete copy must not go looking at the places of its originals.
    pub alone: bool,
    closed: bool,
    low_on_space: bool,
    /// The epoch and the forks of this store, as last seen under the commit lock.
    lineage: Option<(u64, Vec<Fork>)>,
}

struct Lookout {
    lane: IoQueue,
    pending: Option<Completion<News>>,
    /// The last record when it was sent.
    sent_at: Position,
    /// Epochs that the node's errors have ended of late, and the time of the last.
    faults: (u32, Duration),
    next_try: Duration,
    warned: bool,
}

impl Lookouts {
    pub fn close(&mut self) {
        self.closed = true;
        self.posts.clear();
    }
}

impl Store {
    /// A probe that a user has asked for. Remote nodes, which otherwise answer from memory, are
    /// really asked, and are waited for as long as `patience`.
    pub fn probe_afresh(&self, patience: Duration) {
        let state = self.state.lock();
        let mut members = state.ledger.roster.members.values();
        let has_remote = members.any(|member| member.place.path().is_none());
        drop(state);
        if !has_remote {
            return self.probe();
        }
        self.environment.connector.forget_answers();
        if let Some(mut lookouts) = self.probing.try_lock_for(patience) {
            let state = self.state.lock();
            for (&id, post) in &mut lookouts.posts {
                if state.connection(id).is_none() {
                    post.next_try = Duration::ZERO;
                }
            }
        }
        let is_waiting =
            |lookouts: &Lookouts| lookouts.posts.values().any(|post| post.pending.is_some());
        // One round ends a look from before, one finds a node gone, and one finds what is there now.
        let (mut rounds, end) = (3, Instant::now() + patience);
        while rounds > 0 && Instant::now() < end {
            self.probe();
            rounds -= u8::from(
                self.probing
                    .try_lock_until(end)
                    .is_some_and(|it| !is_waiting(&it)),
            );
        }
    }

    /// Returns within seconds unless it has to commit. What it cannot finish, the next call does.
    pub fn probe(&self) {
        let Some(mut lookouts) = self
            .probing
            .try_lock_for(3 * SLOW)
            .filter(|lookouts| !lookouts.closed)
        else {
            return;
        };
        if let Some(writer) = self.committing.try_lock() {
            lookouts.lineage = Some((writer.promises.epoch, writer.promises.forks.clone()));
        }
        self.send_lookouts(&mut lookouts);
        let mut arrivals = Vec::new();
        for (&id, post) in &mut lookouts.posts {
            let Some(answer) = post
                .pending
                .as_ref()
                .and_then(|completion| completion.poll(SLOW))
            else {
                continue;
            };
            post.pending = None;
            arrivals.extend(self.hear(id, post, answer).map(|news| (id, news)));
        }
        self.drop_the_hung(&lookouts);
        let state = self.state.lock();
        self.reckon(&state);
        let is_urgent = !arrivals.is_empty() || !state.steady || self.next_chore(&state).is_some();
        drop(state);
        let writer = if is_urgent {
            self.committing.try_lock_for(2 * SLOW)
        } else {
            self.committing.try_lock()
        };
        if let Some(mut writer) = writer.filter(|writer| !writer.ended)
            && let Err(error) = self.act(&mut writer, arrivals)
        {
            log::debug!("the nodes stay as they are for now: {error}");
        }
        let capacity = self.capacity();
        let is_low = capacity.free < capacity.total / if lookouts.low_on_space { 8 } else { 10 };
        if !std::mem::replace(&mut lookouts.low_on_space, is_low) && is_low && self.is_writable() {
            self.tell(Event::LowSpace);
        }
    }

    fn send_lookouts(&self, lookouts: &mut Lookouts) {
        let state = self.state.lock();
        let roster = &state.ledger.roster;
        lookouts
            .posts
            .retain(|id, _| roster.members.contains_key(id));
        for (&id, member) in &roster.members {
            let lane = || IoQueue::new(usize::from(self.environment.threads));
            let post = lookouts.posts.entry(id).or_insert_with(|| Lookout {
                lane: lane(),
                pending: None,
                sent_at: state.head.position,
                faults: Default::default(),
                next_try: Duration::ZERO,
                warned: false,
            });
            if post.pending.is_some() {
                continue;
            }
            post.sent_at = state.head.position;
            let (peer, is_due) = (&state.peers[&id], self.now() >= post.next_try);
            let node = peer
                .connection
                .as_ref()
                .map(|connection| connection.handle.node.clone());
            // Without it nothing can be written, so there is nothing to protect by waiting, but for requests.
            let is_needed = !self.is_writable() && (is_due || member.place.path().is_some());
            let may_retry = (is_due && peer.fault.is_none()) || is_needed;
            let is_idle = peer
                .connection
                .as_ref()
                .is_none_or(|connection| connection.changes.backlog() == 0);
            post.pending = match (node, &lookouts.lineage) {
                (Some(node), _) if peer.live || !self.may_write || !may_retry || !is_idle => {
                    Some(post.lane.submit(move || {
                        node.check()
                            .and_then(|()| node.space())
                            .map(News::StillThere)
                    }))
                }
                (node, Some(lineage))
                    if !lookouts.alone
                        && (node.is_some() || is_due)
                        && !self.is_taken(&state, id, member) =>
                {
                    let is_replaceable = node.is_none()
                        && self.is_writable()
                        && !member.is_draining()
                        && state.can_write_off(id);
                    let search = Search {
                        connector: self.environment.connector.clone(),
                        place: peer
                            .connection
                            .as_ref()
                            .map_or(&member.place, |connection| &connection.place)
                            .clone(),
                        node,
                        store: self.id,
                        lineage: lineage.clone(),
                        members: roster.members.keys().copied().collect(),
                        wanted: roster
                            .members
                            .keys()
                            .copied()
                            .filter(|&other| other == id || state.connection(other).is_none())
                            .collect(),
                        may_write: self.may_write,
                        was_ours: peer.counters.written_bytes.load(Relaxed) > 0,
                        anchor: is_replaceable.then(|| member.anchor.clone()),
                    };
                    Some(post.lane.submit(move || search.run()))
                }
                _ => None,
            };
        }
    }

    /// Whether another member is known to be at this one's place.
    fn is_taken(&self, state: &State, id: NodeId, member: &Member) -> bool {
        state.connection(id).is_none()
            && state
                .peers
                .values()
                .filter_map(|peer| peer.connection.as_ref())
                .any(|other| other.place == member.place)
    }

    /// Takes in the news of one member, and returns it if it needs the commit lock.
    fn hear(&self, id: NodeId, post: &mut Lookout, answer: io::Result<News>) -> Option<News> {
        let mut state = self.state.lock();
        let (now, is_fresh) = (self.now(), post.sent_at == state.head.position);
        let peer = state.peers.get_mut(&id)?;
        let (was_there, faulted) = (peer.connection.is_some(), peer.fault.take().is_some());
        let mut back_off = |state: &State| {
            self.blame(state, id);
            let recent = if now > post.faults.1 + 2 * LONGEST_BACKOFF {
                0
            } else {
                post.faults.0
            };
            post.faults = (recent + 1, now);
            post.next_try =
                now + LONGEST_BACKOFF.min(Duration::from_secs((1 << recent.min(10)) - 1));
        };
        match answer {
            Ok(News::StillThere(space)) => {
                // Bytes on their way count as spent already, so only a gain is news meanwhile.
                let has_gained = peer.space.is_none_or(|known| space.free > known.free);
                if is_fresh && (has_gained || self.uncommitted_bytes() == 0) {
                    peer.space = Some(space);
                }
                faulted.then(|| back_off(&state));
            }
            Ok(News::Member(found, writable)) => {
                let peer = state
                    .peers
                    .get_mut(&found.label()?.node)
                    .filter(|peer| !peer.live)?;
                peer.connect(&found, self.environment.threads);
                if !self.may_write && peer.away_since.take().is_some() {
                    self.tell(Event::NodeBack {
                        place: found.place.clone(),
                    });
                }
                (faulted || (self.may_write && !writable)).then(|| back_off(&state));
                return writable.then_some(News::Member(found, true));
            }
            Ok(news @ News::Replacement(_)) => return Some(news),
            Ok(News::Parted) if !was_there => {
                if !std::mem::replace(&mut post.warned, true) {
                    log::warn!(
                        "{} has been written without these nodes, and is left alone",
                        state.ledger.roster.members.get(&id)?.place
                    );
                }
                post.next_try = now + REMOTE_BACKOFF;
            }
            Ok(News::Stranger { remote }) if !was_there => {
                post.next_try = now
                    + if remote {
                        REMOTE_BACKOFF
                    } else {
                        Duration::ZERO
                    }
            }
            Ok(_) => self.disconnect(
                &mut state,
                id,
                io::Error::other("something else is in its place"),
            ),
            Err(cause) => {
                self.disconnect(&mut state, id, cause);
                post.next_try = Duration::ZERO;
            }
        }
        None
    }

    fn disconnect(&self, state: &mut State, id: NodeId, cause: io::Error) {
        self.leave_behind(state, id, cause);
        state
            .peers
            .entry(id)
            .and_modify(|peer| (peer.connection, peer.fault) = (None, None));
    }

    fn drop_the_hung(&self, lookouts: &Lookouts) {
        let mut state = self.state.lock();
        for (&id, post) in &lookouts.posts {
            let Some(node) = state.connection(id).cloned() else {
                continue;
            };
            if post.lane.stalled_for().max(node.reads.stalled_for()) >= self.timeout() {
                self.disconnect(&mut state, id, no_answer(self.timeout()));
            } else if node.changes.stalled_for() >= self.timeout() {
                self.leave_behind(&mut state, id, no_answer(self.timeout()));
            } else if state.is_live(id)
                && state.steady
                && state.peers[&id].synced.is_some()
                && let Some(cause) = node.failure()
            {
                self.leave_behind(&mut state, id, cause);
            }
        }
    }
}
