//! Beginning an epoch: at a mount, and whenever a node comes, goes or changes its role.
//!
//! A majority promises the epoch in its labels. Then every live node is brought to the last
//! acknowledged record and synced. Only then is the epoch's first record written.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::commit::{Litter, Writer};
use super::format::Change;
use super::format::CommitWatermark;
use super::format::Journal;
use super::format::{Fork, LABEL, Label};
use super::format::{Role, Roster};
use super::format::{Segment, Share};
use super::ids::NodeId;
use super::io::Connection;
use super::sighting::Files;
use super::state::State;
use super::survey::Survey;
use super::{Error, Result, SegmentId, Store};

const JOURNAL_PIECE: usize = 4 << 20;

type Nodes = BTreeMap<NodeId, Arc<Connection>>;

/// What the labels say, and what this mount knows of other writers.
#[derive(Default)]
pub struct Promises {
    /// The highest that any known label has.
    pub epoch: u64,
    /// The last that a majority promised to this mount.
    pub won: Option<u64>,
    pub forks: Vec<Fork>,
    pub watermark: CommitWatermark,
    /// Whether a node has joined that may have seen another writer.
    pub in_doubt: bool,
    /// Whether the user has declared that the old majority is gone for good.
    pub overruled: bool,
    /// The stripes of the record that was recovered, until this mount has one of its own.
    pub inherited: Option<Vec<(SegmentId, Range<u32>)>>,
    /// Whether they could all be decoded at the mount.
    pub inherited_whole: bool,
}

/// An epoch that lacks only its first record.
pub struct Opening {
    /// Without the spares.
    pub live: BTreeSet<NodeId>,
    pub changes: Vec<Change>,
    files: Vec<(NodeId, Files)>,
}

impl Store {
    pub(super) fn begin_epoch(
        &self,
        writer: &mut Writer,
        proposed: Option<&Roster>,
    ) -> Result<Opening> {
        loop {
            let (roster, nodes) = self.muster(writer, proposed)?;
            if writer.promises.in_doubt && !self.clear_doubt(writer, &nodes)? {
                continue;
            }
            self.rewrite_inherited(&writer.promises)?;
            writer.promises.epoch += 1;
            if !self.put_labels(writer, &roster, &nodes) {
                continue;
            }
            writer.promises.won = Some(writer.promises.epoch);
            let live: BTreeSet<_> = nodes
                .keys()
                .copied()
                .filter(|id| roster.members[id].role != Role::Spare)
                .collect();
            let Some(files) = self.align(writer, &nodes, &live) else {
                continue;
            };
            let state = self.state.lock();
            let mut changes = vec![Change::Epoch {
                roster,
                live: live.clone(),
                next_segment: state.next_segment,
            }];
            changes.extend(state.shortfalls(
                &live,
                &files,
                writer.promises.inherited.as_deref().unwrap_or_default(),
            ));
            return Ok(Opening {
                live,
                changes,
                files,
            });
        }
    }

    /// The roster and the nodes of the next epoch, if they are enough to write.
    fn muster(&self, writer: &Writer, proposed: Option<&Roster>) -> Result<(Roster, Nodes)> {
        let mut state = self.state.lock();
        state.steady = false;
        let mut roster = proposed.unwrap_or(&state.ledger.roster).clone();
        let is_live = |id| state.is_live(id);
        let enough = |roster: &Roster| {
            let holders = roster
                .members
                .iter()
                .filter(|&(&id, member)| member.role != Role::Spare && is_live(id));
            roster.has_majority(is_live) && holders.count() >= roster.shape.data.into()
        };
        let mut drafts = state.drafts.values();
        if drafts.any(|draft| draft.has_uncommitted_stripes() && state.is_stranded(draft))
            || (!writer.promises.overruled && !enough(&state.ledger.roster))
        {
            let full = state.peers.values().any(|peer| {
                peer.fault
                    .as_ref()
                    .is_some_and(|fault| fault.kind() == ErrorKind::StorageFull)
            });
            let reason = format!(
                "too few nodes can be written; these cannot: {}",
                state.absentees(is_live)
            );
            return Err(self.refuse(
                &mut state,
                if full {
                    Error::NoSpace
                } else {
                    Error::ReadOnly(reason)
                },
            ));
        }
        let is_new = |id: &NodeId| !state.ledger.roster.members.contains_key(id);
        if let Some((_, member)) = roster
            .members
            .iter()
            .find(|(id, _)| is_new(id) && !is_live(**id))
        {
            return Err(Error::Refused(format!(
                "{} cannot be written; check the disk, and try again",
                member.place
            )));
        }
        if !enough(&roster) {
            return Err(Error::Refused("that would leave too few nodes to write; bring absent nodes back, or add one first".into()));
        }
        let nodes: Nodes = roster
            .members
            .keys()
            .filter_map(|&id| Some((id, state.live(id)?.clone())))
            .collect();
        for (id, member) in roster
            .members
            .iter_mut()
            .filter(|(id, _)| nodes.contains_key(id))
        {
            (member.place, member.anchor) =
                (nodes[id].place.clone(), state.peers[id].anchor.clone());
        }
        nodes
            .iter()
            .filter(|(id, _)| state.peers[id].synced.is_none())
            .for_each(|(_, node)| node.clear_failure());
        state.seal_all();
        state.steady = true;
        Ok((roster, nodes))
    }

    /// Makes sure that nobody else has written. False if a node could not be asked.
    fn clear_doubt(&self, writer: &mut Writer, nodes: &Nodes) -> Result<bool> {
        let survey = Survey::of(nodes, self.timeout());
        let (ours, won) = (writer.journal.head, writer.promises.won);
        let is_news = |journal: &Journal| {
            let head = journal.head;
            head.position != ours.position
                && head.rank() >= ours.rank()
                && won.is_none_or(|won| head.epoch > won)
        };
        let mut state = self.state.lock();
        if survey.journals.iter().any(is_news) {
            writer.ended = true;
            let reason = "nodes have come back with newer changes than this mount shows; unmount it and mount again";
            log::warn!("{reason}");
            return Err(self.refuse(&mut state, Error::ReadOnly(reason.into())));
        }
        writer.promises.in_doubt = !survey.failures.is_empty();
        survey
            .failures
            .into_iter()
            .for_each(|(id, cause)| self.leave_behind(&mut state, id, cause));
        Ok(!writer.promises.in_doubt)
    }

    /// Queues every share of the recovered record. If the record was never acknowledged, few nodes may
    /// have it, and it must not be built on while one of those does not answer.
    fn rewrite_inherited(&self, promises: &Promises) -> Result<()> {
        for (segment, stripes) in promises.inherited.iter().flatten() {
            let decodes = stripes.clone().all(|it| self.write_again(*segment, it));
            if !decodes && promises.inherited_whole {
                let reason = "the last commit can no longer be read; bring back the absent nodes, or unmount it and mount again";
                let reason = Error::ReadOnly(reason.into());
                return Err(self.refuse(&mut self.state.lock(), reason));
            }
        }
        Ok(())
    }

    fn put_labels(&self, writer: &mut Writer, roster: &Roster, nodes: &Nodes) -> bool {
        let mut places = BTreeMap::new();
        for members in [&self.state.lock().ledger.roster.members, &roster.members] {
            places.extend(
                members
                    .iter()
                    .map(|(&id, member)| (id, member.place.clone())),
            );
        }
        let promises = &mut writer.promises;
        let acknowledged =
            writer.journal.head.position.sequence - u64::from(promises.inherited.is_some());
        let (old, new) = (
            promises.watermark,
            promises.watermark.raised_to(acknowledged),
        );
        promises.watermark = new;
        let reached = usize::from(roster.shape.data).min(nodes.len() / 2 + 1);
        let put = |(index, (&id, node)): (usize, (&NodeId, &Arc<Connection>))| {
            let label = Label {
                store: self.id,
                node: id,
                epoch: promises.epoch,
                places: places.clone().into_iter().collect(),
                forks: promises.forks.clone(),
                watermark: old.share(new, index, nodes.len(), reached),
            };
            (
                id,
                node.change(move |handle| handle.node.put(LABEL, &label.encode())),
            )
        };
        self.wait_for_all(nodes.iter().enumerate().map(put).collect())
            .is_some()
    }

    /// Writes the labels again, with the last record as their watermark.
    pub(super) fn raise_floor(&self, writer: &mut Writer) {
        let state = self.state.lock();
        let roster = state.ledger.roster.clone();
        let nodes = state
            .ledger
            .live
            .iter()
            .filter_map(|&id| Some((id, state.live(id)?.clone())))
            .collect();
        drop(state);
        self.put_labels(writer, &roster, &nodes);
    }

    /// Gives each live node the whole journal and every stripe that it may lack, and lists its files.
    fn align(
        &self,
        writer: &Writer,
        nodes: &Nodes,
        live: &BTreeSet<NodeId>,
    ) -> Option<Vec<(NodeId, Files)>> {
        let writing = self.writing.lock();
        let state = self.state.lock();
        let synced: BTreeMap<_, _> = live
            .iter()
            .map(|id| (*id, state.peers[id].synced))
            .collect();
        let cuts: Vec<_> = state
            .drafts
            .values()
            .flat_map(|draft| draft.uncommitted())
            .collect();
        drop(state);
        if synced.values().any(Option::is_none) {
            cuts.iter()
                .for_each(|cut| self.send(cut, |id| synced.get(&id) == Some(&None)));
        }
        drop(writing);
        let Journal { file, bytes, .. } = &writer.journal;
        for (number, piece) in bytes.chunks(JOURNAL_PIECE).enumerate() {
            let (start, piece) = (number * JOURNAL_PIECE, Arc::<[u8]>::from(piece));
            for (id, synced) in &synced {
                let (skip, file, piece) = (
                    synced.unwrap_or(0).saturating_sub(start),
                    file.clone(),
                    piece.clone(),
                );
                if skip < piece.len() {
                    nodes[id].change(move |handle| {
                        handle.write(&file, (start + skip) as u64, &piece[skip..])
                    });
                }
            }
        }
        let finish = |(&id, node): (&NodeId, &Arc<Connection>)| {
            let (file, end) = (file.clone(), bytes.len() as u64);
            if live.contains(&id) {
                node.change(move |handle| handle.node.truncate(&file, end));
            }
            (
                id,
                node.change(|handle| handle.node.sync().and_then(|()| handle.node.list())),
            )
        };
        let files = self.wait_for_all(nodes.iter().map(finish).collect())?;
        let mut state = self.state.lock();
        for (id, peer) in state.peers.iter_mut().filter(|(_, peer)| peer.live) {
            peer.synced = live.contains(id).then_some(usize::MAX);
        }
        Some(files)
    }

    /// Follows the epoch's first record: sweeps away what the ledger does not name, and lets writes in.
    pub(super) fn complete_epoch(&self, writer: &mut Writer, opening: Opening) {
        (writer.promises.inherited, writer.promises.overruled) = (None, false);
        // A new segment could take the name of a file that is about to be removed.
        let _writing = self.writing.lock();
        let mut state = self.state.lock();
        state.rescued.clear();
        let mut litter = Litter::new();
        for (id, files) in opening.files {
            for (name, length) in files {
                let held = |(segment, index)| {
                    state
                        .segment(segment)
                        .filter(|it| it.nodes().nth(index) == Some(id))
                };
                match Segment::parse_file(&name).map(held) {
                    Some(Some(segment)) if length > segment.end.file => {
                        let end = segment.end.file;
                        state.live(id).map(|node| {
                            node.change(move |handle| handle.node.truncate(&name, end))
                        });
                    }
                    Some(None) => litter.push((id, name)),
                    None if Journal::is_file(&name)
                        && (name != writer.journal.file || !opening.live.contains(&id)) =>
                    {
                        litter.push((id, name))
                    }
                    _ => {}
                }
            }
        }
        for (id, file) in litter {
            state
                .live(id)
                .map(|node| node.change(move |handle| handle.node.remove(&file)));
        }
        state.epoch = writer.promises.epoch;
        self.writable.store(true, Relaxed);
    }
}

impl State {
    /// Corrects the ledger where a live node's file is too short, or an absent node may lack the recovered stripes.
    fn shortfalls(
        &self,
        live: &BTreeSet<NodeId>,
        files: &[(NodeId, Files)],
        inherited: &[(SegmentId, Range<u32>)],
    ) -> Vec<Change> {
        let lengths = files.iter().flat_map(|(id, files)| {
            files
                .iter()
                .filter_map(|(name, length)| Some(((*id, Segment::parse_file(name)?), *length)))
        });
        let lengths: BTreeMap<_, _> = lengths.collect();
        let correct = |(segment, index, share): (&Arc<Segment>, usize, Share)| {
            let stripes = match live.contains(&share.node) {
                true => segment.stripes_within(
                    lengths
                        .get(&(share.node, (segment.id, index)))
                        .copied()
                        .unwrap_or(0),
                ),
                false => inherited.iter().find(|(id, _)| *id == segment.id)?.1.start,
            };
            (stripes < share.stripes).then_some(Change::Share {
                segment: segment.id,
                index: index as u8,
                share: Share { stripes, ..share },
            })
        };
        self.ledger.shares().filter_map(correct).collect()
    }
}
