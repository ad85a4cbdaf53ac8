//! A commit: one record, and one parallel round of flushes on every live node.
//!
//! If any node fails its part, the commit is not acknowledged. The node is left behind, the others
//! begin a new epoch from the last acknowledged record, and the commit is made again in that.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::epoch::{Opening, Promises};
use super::format::Change;
use super::format::Roster;
use super::format::{Journal, MAX_JOURNAL, Record};
use super::format::{Segment, Share};
use super::headroom::Headroom;
use super::ids::NodeId;
use super::io::Completion;
use super::io::Connection;
use super::io::spawn_io;
use super::state::{Peer, State};
use super::{Error, Position, Result, SegmentId, Store};

/// What only the holder of the commit lock touches.
pub struct Writer {
    pub journal: Journal,
    pub promises: Promises,
    pub headroom: Headroom,
    /// Since when the last record has been one that recovery would have to examine, or is followed by zeros.
    pub unconfirmed_since: Option<Duration>,
    /// Set once this mount may never write again.
    pub ended: bool,
}

#[derive(Default)]
pub struct Entry<'a> {
    pub payload: &'a [u8],
    pub dropped: &'a [SegmentId],
    /// Whether it begins a new journal.
    pub first: bool,
    pub roster: Option<Roster>,
    /// Shares that were written in this epoch. In any other they are passed over.
    pub rebuilt: (u64, &'a [(SegmentId, usize, Share)]),
}

/// Files that nothing refers to any more.
pub type Litter = Vec<(NodeId, String)>;

impl Store {
    /// Makes every earlier append and `payload` durable, then frees the `dropped` segments, which must be sealed.
    pub fn commit(&self, payload: &[u8], dropped: &[SegmentId]) -> Result<Position> {
        self.enter(
            &mut self.committing.lock(),
            Entry {
                payload,
                dropped,
                ..Entry::default()
            },
        )
    }

    /// A commit whose record is the first of a new journal. All earlier payloads are forgotten.
    pub fn restart_journal(&self, payload: &[u8], dropped: &[SegmentId]) -> Result<Position> {
        self.enter(
            &mut self.committing.lock(),
            Entry {
                payload,
                dropped,
                first: true,
                ..Entry::default()
            },
        )
    }

    /// Visits the records that follow `after`, or all. The store's own have no payload. Returns
    /// false if `after` is not in this journal.
    pub fn replay(
        &self,
        after: Option<Position>,
        visit: &mut dyn FnMut(Position, &[u8]) -> Result<()>,
    ) -> Result<bool> {
        let journal = self.committing.lock().journal.clone();
        let mut found = after.is_none();
        for (record, head) in journal.records() {
            found |= after == Some(head.parent);
            if found {
                visit(head.position, record.payload)?;
            }
        }
        Ok(found || after == Some(journal.head.position))
    }

    /// Commits what is left, and lets go of the nodes.
    pub fn close(&self) -> Result<()> {
        let mut lookouts = self.probing.lock();
        let mut writer = self.committing.lock();
        self.state.lock().seal_all();
        // The second record spares the next mount from examining the first.
        let mut outcome = Ok(());
        for _ in 0..2 {
            if self.is_writable()
                && (writer.unconfirmed_since.is_some() || !self.state.lock().drafts.is_empty())
            {
                outcome = self.enter(&mut writer, Entry::default()).map(drop);
            }
        }
        writer.ended = true;
        lookouts.close();
        self.writable.store(false, Relaxed);
        let mut state = self.state.lock();
        self.refuse(&mut state, Error::ReadOnly("it has been closed".into()));
        let let_go = |peer: &mut Peer| {
            peer.live = false;
            // A bucket gives its lease back with a request.
            let connection = peer.connection.take().filter(|node| node.remote)?;
            Some(spawn_io(&self.environment, move || {
                drop(connection);
                Ok(())
            }))
        };
        let completions: Vec<_> = state.peers.values_mut().filter_map(let_go).collect();
        drop(state);
        completions
            .into_iter()
            .for_each(|completion| drop(completion.wait(self.timeout())));
        outcome
    }

    pub(super) fn enter(&self, writer: &mut Writer, entry: Entry) -> Result<Position> {
        let state = self.state.lock();
        if writer.ended {
            return Err(state.refusal.clone());
        }
        if entry.dropped.iter().any(|id| {
            state
                .drafts
                .get(id)
                .is_some_and(|draft| draft.stream.is_some())
        }) {
            return Err(Error::Refused(
                "a segment that is still being written cannot be dropped".into(),
            ));
        }
        let kept = if entry.first {
            0
        } else {
            writer.journal.bytes.len()
        };
        if (kept + entry.payload.len()) as u64 > MAX_JOURNAL / 2 {
            return Err(Error::NoSpace);
        }
        drop(state);
        // Each round that fails leaves a node behind, so this ends.
        loop {
            let steady = entry.roster.is_none() && self.state.lock().steady;
            let opening = if steady {
                None
            } else {
                Some(self.begin_epoch(writer, entry.roster.as_ref())?)
            };
            if let Some(position) = self.attempt(writer, &entry, opening) {
                return Ok(position);
            }
        }
    }

    fn attempt(
        &self,
        writer: &mut Writer,
        entry: &Entry,
        opening: Option<Opening>,
    ) -> Option<Position> {
        let writing = self.writing.lock();
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let live = opening
            .as_ref()
            .map_or(&state.ledger.live, |opening| &opening.live);
        let targets: Option<Vec<_>> = live
            .iter()
            .map(|&id| Some((id, state.live(id)?.clone(), state.peers[&id].spent)))
            .collect();
        let Some(targets) = targets.filter(|_| state.steady) else {
            state.steady = false;
            return None;
        };
        let tail_bytes = self.environment.tuning.tail_bytes as usize;
        // The last bytes of a stranded draft stay in the journal, however many they are.
        let flushed = state.drafts.iter().filter(|(_, draft)| {
            (entry.first || !draft.can_ride(&state.ledger, tail_bytes)) && !state.is_stranded(draft)
        });
        let cuts: Vec<_> = Vec::from_iter(flushed.map(|(&id, _)| id))
            .iter()
            .filter_map(|id| state.drafts.get_mut(id)?.cut())
            .collect();
        let mut changes = if entry.first {
            state.ledger.restated()
        } else {
            Vec::new()
        };
        let restated = changes.len() as u64;
        changes.extend(
            opening
                .iter()
                .flat_map(|opening| opening.changes.iter().cloned()),
        );
        changes.extend(
            state
                .drafts
                .values()
                .flat_map(|draft| draft.changes(&state.ledger)),
        );
        let mut litter = state.describe(entry, opening.is_none(), &mut changes);
        let covered = self.uncommitted_bytes();
        drop(guard);
        cuts.iter().for_each(|cut| self.send(cut, |_| true));

        let parent = writer.journal.head.position;
        let record = Record {
            epoch: writer.promises.epoch,
            parent,
            first: entry.first,
            restated,
            changes,
            payload: entry.payload,
        };
        let encoded = Arc::new(record.encode());
        let (file, offset) = match entry.first {
            true => (Journal::file_after(parent), 0),
            false => (
                writer.journal.file.clone(),
                writer.journal.bytes.len() as u64,
            ),
        };
        if entry.first || opening.is_some() {
            writer.headroom = Headroom::default();
        }
        let (end, is_urgent) = (offset + encoded.len() as u64, !entry.payload.is_empty());
        let sequel = writer
            .headroom
            .after(end, is_urgent, self.now(), 32 * tail_bytes);
        let flush = |(id, target, _): &(NodeId, Arc<Connection>, u64)| {
            let (file, encoded) = (file.clone(), encoded.clone());
            (
                *id,
                target.change(move |handle| {
                    handle.write(&file, offset, &encoded)?;
                    sequel.write(handle, &file, end)?;
                    handle.sync()
                }),
            )
        };
        let completions = targets.iter().map(flush).collect();
        drop(writing);
        let spaces = self.wait_for_all(completions)?;

        if entry.first {
            let old = std::mem::replace(
                &mut writer.journal,
                Journal::begin(&record, Arc::unwrap_or_clone(encoded)),
            );
            litter.extend(targets.iter().map(|(id, ..)| (*id, old.file.clone())));
        } else {
            writer.journal.push(&record, &encoded);
        }
        let has_stripes = record
            .new_changes()
            .iter()
            .any(|change| matches!(change, Change::Stripes { .. }));
        writer.unconfirmed_since = (has_stripes || writer.headroom.is_open()).then(|| self.now());
        let mut state = self.state.lock();
        state.acknowledge(record.new_changes(), entry.dropped);
        state.head = writer.journal.head;
        for ((id, space), (_, _, spent)) in spaces.into_iter().zip(&targets) {
            state.peers.entry(id).and_modify(|peer| {
                (peer.space, peer.spent) = (Some(space), peer.spent.saturating_sub(*spent))
            });
        }
        self.uncommitted.fetch_sub(covered, Relaxed);
        self.reckon(&state);
        drop(state);
        if let Some(opening) = opening {
            self.complete_epoch(writer, opening);
        }
        if entry.first {
            self.raise_floor(writer);
        }
        self.clear_away(litter);
        Some(writer.journal.head.position)
    }

    /// All the answers, or `None` after leaving behind each node that gave none.
    pub(super) fn wait_for_all<T>(
        &self,
        completions: Vec<(NodeId, Completion<T>)>,
    ) -> Option<Vec<(NodeId, T)>> {
        let wait = |(id, completion): (NodeId, Completion<T>)| {
            let answer = completion
                .wait(self.timeout())
                .map_err(|cause| self.leave_behind(&mut self.state.lock(), id, cause));
            answer.ok().map(|answer| (id, answer))
        };
        let answers: Vec<_> = completions.into_iter().map(wait).collect();
        answers.into_iter().collect()
    }

    /// Syncs those of the nodes that are live. One that fails is left behind, which ends the epoch.
    pub(super) fn sync_nodes(&self, nodes: BTreeSet<NodeId>) {
        let state = self.state.lock();
        let sync = |id| Some((id, state.live(id)?.change(|handle| handle.sync())));
        let completions = nodes.into_iter().filter_map(sync).collect();
        drop(state);
        self.wait_for_all(completions);
    }

    /// Removes files from the live nodes, and returns when their space is free. The others are swept when they return.
    pub(super) fn clear_away(&self, litter: Litter) {
        let state = self.state.lock();
        let clear = |id: NodeId| {
            let files: Vec<_> = litter
                .iter()
                .filter(|(node, _)| *node == id)
                .map(|(_, file)| file.clone())
                .collect();
            let node = state.live(id)?;
            for file in files {
                node.change(move |handle| handle.node.remove(&file));
            }
            Some((id, node.change(|handle| -> io::Result<_> { handle.sync() })))
        };
        let completions: Vec<_> = BTreeSet::from_iter(litter.iter().map(|(id, _)| *id))
            .into_iter()
            .filter_map(clear)
            .collect();
        drop(state);
        if let Some(spaces) = self
            .wait_for_all(completions)
            .filter(|spaces| !spaces.is_empty())
        {
            let mut state = self.state.lock();
            spaces.into_iter().for_each(|(id, space)| {
                _ = state
                    .peers
                    .entry(id)
                    .and_modify(|peer| peer.space = Some(space))
            });
            self.reckon(&state);
        }
    }
}

impl State {
    /// Adds the entry's rebuilt shares and dropped segments to `changes`, and returns the files that they free.
    fn describe(&self, entry: &Entry, same_epoch: bool, changes: &mut Vec<Change>) -> Litter {
        let mut litter = Litter::new();
        let (epoch, rebuilt) = entry.rebuilt;
        for &(id, index, share) in rebuilt.iter().filter(|_| same_epoch && epoch == self.epoch) {
            let Some(segment) = self.ledger.segments.get(&id) else {
                litter.push((share.node, Segment::file_of(id, index)));
                continue;
            };
            changes.push(Change::Share {
                segment: id,
                index: index as u8,
                share,
            });
            litter.extend(
                Some(segment.shares[index].node)
                    .filter(|&old| old != share.node)
                    .map(|old| (old, segment.file(index))),
            );
        }
        for id in BTreeSet::from_iter(entry.dropped) {
            if let Some(segment) = self.segment(*id) {
                changes.push(Change::Drop { segment: *id });
                litter.extend(
                    segment
                        .nodes()
                        .enumerate()
                        .map(|(index, node)| (node, segment.file(index))),
                );
            }
        }
        litter
    }

    /// A segment with all that has been cut of it.
    pub fn segment(&self, id: SegmentId) -> Option<&Arc<Segment>> {
        self.drafts
            .get(&id)
            .map(|draft| &draft.segment)
            .or(self.ledger.segments.get(&id))
    }

    fn acknowledge(&mut self, changes: &[Change], dropped: &[SegmentId]) {
        self.ledger
            .apply(changes)
            .expect("the changes were derived from this ledger");
        self.drafts.retain(|id, draft| {
            draft.settle(&self.ledger);
            !draft.is_done() && !dropped.contains(id)
        });
    }
}
