//! What the journal says about the store itself: its members, its segments, and who holds what.
//!
//! The ledger is a pure function of the records, so a mount and the writer before it agree. Records
//! come from nodes, and one that contradicts the ledger is refused.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ancestry::{Ancestry, Span};
use super::notes::{Note, Notes};
use super::roster::{MAX_NODES, Roster};
use super::segment::{Columns, MAX_SEGMENT, MAX_STRIPE, Segment, Share};
use crate::code::{Code, Family, Shape};
use crate::crypto::Keyring;
use crate::store::ids::{NodeId, SegmentId, StoreId};

/// The order of the variants is part of the format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// From this record on, these nodes get every record and their shares of every stripe.
    Epoch {
        roster: Roster,
        live: BTreeSet<NodeId>,
        next_segment: SegmentId,
    },
    Create {
        segment: SegmentId,
        shape: Shape,
        salt: u64,
        nodes: Vec<NodeId>,
    },
    /// The first of them begins with the segment's tail.
    Stripes {
        segment: SegmentId,
        length: u32,
        count: u32,
    },
    /// Bytes after the last stripe that are too few to be worth coding yet.
    Tail {
        segment: SegmentId,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    Share {
        segment: SegmentId,
        index: u8,
        share: Share,
    },
    Drop {
        segment: SegmentId,
    },
    /// This and the rest are new in format 2.
    Note(Note),
    /// Lets a node be recognised without its label.
    Store(StoreId),
    Span(Span),
    /// All the shares on a node that no record accounts for. They are never swept.
    Unexplained {
        node: NodeId,
        files: BTreeSet<String>,
    },
    /// All the keys that open an encrypted store from now on.
    Keys(Keyring),
    /// Follows the `Create` of an archive segment.
    Archive {
        segment: SegmentId,
        columns: Columns,
    },
}

#[derive(Clone, Debug)]
pub struct Ledger {
    pub roster: Roster,
    pub live: BTreeSet<NodeId>,
    pub next_segment: SegmentId,
    pub segments: BTreeMap<SegmentId, Arc<Segment>>,
    pub tails: BTreeMap<SegmentId, Vec<u8>>,
    /// The data in all stripes.
    pub coded_bytes: u64,
    /// What each node would hold if its shares were whole.
    node_bytes: BTreeMap<NodeId, u64>,
    pub notes: Notes,
    /// Format 1 does not keep it beyond the first journal.
    pub store: Option<StoreId>,
    pub ancestry: Ancestry,
    pub unexplained: BTreeMap<NodeId, BTreeSet<String>>,
    /// `None` unless the store is encrypted.
    pub keyring: Option<Keyring>,
}

impl Ledger {
    fn empty(roster: &Roster) -> Ledger {
        Ledger {
            roster: roster.clone(),
            live: BTreeSet::new(),
            next_segment: SegmentId::default(),
            segments: BTreeMap::new(),
            tails: BTreeMap::new(),
            coded_bytes: 0,
            node_bytes: BTreeMap::new(),
            notes: Notes::default(),
            store: None,
            ancestry: Ancestry::default(),
            unexplained: BTreeMap::new(),
            keyring: None,
        }
    }

    /// The ledger that a journal's first record describes.
    pub fn begin(changes: &[Change]) -> Option<Ledger> {
        let Change::Epoch { roster, .. } = changes.first()? else {
            return None;
        };
        let mut ledger = Ledger::empty(roster);
        ledger.apply(changes).map(|()| ledger)
    }

    /// Whether the changes apply. It tries them on a copy of only the segments that they touch.
    pub fn accepts(&self, changes: &[Change]) -> bool {
        let mut copy = Ledger::empty(&self.roster);
        copy.coded_bytes = self.coded_bytes;
        let touched = changes.iter().filter_map(Change::segment);
        let touched = touched.filter_map(|id| Some((id, self.segments.get(&id)?.clone())));
        copy.segments.extend(touched);
        copy.apply(changes).is_some()
    }

    pub fn apply(&mut self, changes: &[Change]) -> Option<()> {
        changes.iter().try_for_each(|change| {
            self.count_shares(change, u64::wrapping_sub);
            let applied = self.apply_one(change);
            self.count_shares(change, u64::wrapping_add);
            applied
        })
    }

    /// Takes the shares of the segment that a change touches off their nodes' sums, or adds them.
    fn count_shares(&mut self, change: &Change, count: fn(u64, u64) -> u64) {
        let Some(segment) = change.segment().and_then(|id| self.segments.get(&id)) else {
            return;
        };
        for node in segment.nodes() {
            let sum = self.node_bytes.entry(node).or_default();
            *sum = count(*sum, segment.end.file);
        }
    }

    fn apply_one(&mut self, change: &Change) -> Option<()> {
        match change {
            Change::Epoch {
                roster,
                live,
                next_segment,
            } => {
                Code::of(roster.shape).ok()?;
                require(roster.members.len() <= MAX_NODES && next_segment.0 < 1 << 62)?;
                (self.roster, self.live) = (roster.clone(), live.clone());
                self.next_segment = self.next_segment.max(*next_segment);
                self.notes.follow(roster);
                self.unexplained
                    .retain(|id, _| roster.members.contains_key(id));
            }
            Change::Create {
                segment,
                shape,
                salt,
                nodes,
            } => {
                require(nodes.len() == shape.shares() && segment.0 < 1 << 62)?;
                require(!self.segments.contains_key(segment))?;
                let created = Segment::new(*segment, Code::of(*shape).ok()?, *salt, nodes);
                self.segments.insert(*segment, Arc::new(created));
                self.next_segment = self.next_segment.max(SegmentId(segment.0 + 1));
            }
            Change::Stripes {
                segment,
                length,
                count,
            } => {
                let tail = self.tails.remove(segment).unwrap_or_default();
                require(tail.len() <= *length as usize)?;
                let segment = Arc::make_mut(self.segments.get_mut(segment)?);
                let before = segment.end;
                segment.extend(*length, *count)?;
                self.coded_bytes += segment.end.data - before.data;
                for share in &mut segment.shares {
                    if share.stripes == before.stripes && self.live.contains(&share.node) {
                        share.stripes = segment.end.stripes;
                    }
                }
            }
            Change::Tail { segment, bytes } => {
                let coded = self.segments.get(segment)?.end.data;
                require(!bytes.is_empty() && coded + u64::from(MAX_STRIPE) < MAX_SEGMENT)?;
                let tail = self.tails.entry(*segment).or_default();
                tail.extend_from_slice(bytes);
                require(tail.len() <= MAX_STRIPE as usize)?;
            }
            Change::Share {
                segment,
                index,
                share,
            } => {
                let segment = Arc::make_mut(self.segments.get_mut(segment)?);
                require(share.stripes <= segment.end.stripes)?;
                *segment.shares.get_mut(usize::from(*index))? = *share;
            }
            Change::Drop { segment } => {
                self.coded_bytes -= self.segments.remove(segment)?.end.data;
                self.tails.remove(segment);
            }
            Change::Archive { segment, columns } => {
                let segment = Arc::make_mut(self.segments.get_mut(segment)?);
                Code::of(columns.shape).ok()?;
                require(segment.code.shape().family == Family::Sec && segment.end.stripes == 0)?;
                require(columns.lengths.len() == segment.needs())?;
                require(columns.lengths.iter().all(|&it| it < MAX_SEGMENT))?;
                segment.columns = Some(columns.clone());
            }
            Change::Note(note) => self.notes.take(*note),
            Change::Store(store) => self.store = Some(*store),
            Change::Keys(keyring) => {
                require(keyring.is_sound())?;
                self.keyring = Some(keyring.clone());
            }
            Change::Span(span) => {
                let are_all_here = self.roster.non_spares().all(|id| self.live.contains(&id));
                self.ancestry.push(*span, are_all_here);
            }
            Change::Unexplained { node, files } if files.is_empty() => {
                self.unexplained.remove(node);
            }
            Change::Unexplained { node, files } => {
                self.unexplained.insert(*node, files.clone());
            }
        }
        Some(())
    }

    /// Changes that give this ledger from nothing.
    pub fn restated(&self) -> Vec<Change> {
        let (roster, live) = (self.roster.clone(), self.live.clone());
        let mut changes = vec![Change::Epoch {
            roster,
            live,
            next_segment: self.next_segment,
        }];
        changes.extend(self.notes.restated().map(Change::Note));
        changes.extend(self.store.map(Change::Store));
        changes.extend(self.keyring.clone().map(Change::Keys));
        changes.extend(self.ancestry.spans().iter().copied().map(Change::Span));
        let unexplained = self.unexplained.clone().into_iter();
        changes.extend(unexplained.map(|(node, files)| Change::Unexplained { node, files }));
        for (&id, segment) in &self.segments {
            changes.push(Change::create(segment));
            changes.extend(Change::archive(segment));
            changes.extend(segment.runs().map(|(length, count)| Change::Stripes {
                segment: id,
                length,
                count,
            }));
            for (index, &share) in segment.shares.iter().enumerate() {
                if !segment.is_whole(&share) || !self.live.contains(&share.node) {
                    changes.push(Change::share(segment, index, share));
                }
            }
            changes.extend(self.tails.get(&id).map(|tail| Change::Tail {
                segment: id,
                bytes: tail.clone(),
            }));
        }
        changes
    }

    /// Every share, with its segment and its index.
    pub fn shares(&self) -> impl Iterator<Item = (&Segment, usize, Share)> {
        self.segments.values().flat_map(|segment| {
            let shares = segment.shares.iter().enumerate();
            shares.map(move |(index, &share)| (&**segment, index, share))
        })
    }

    pub fn shares_on(&self, id: NodeId) -> impl Iterator<Item = (&Segment, Share)> {
        let shares = self.shares().filter(move |(.., share)| share.node == id);
        shares.map(|(segment, _, share)| (segment, share))
    }

    /// What a node would hold if its shares were whole.
    pub fn bytes_on(&self, id: NodeId) -> u64 {
        self.node_bytes.get(&id).copied().unwrap_or(0)
    }
}

impl Change {
    fn segment(&self) -> Option<SegmentId> {
        match *self {
            Change::Epoch { .. }
            | Change::Note(_)
            | Change::Store(_)
            | Change::Span(_)
            | Change::Keys(_)
            | Change::Unexplained { .. } => None,
            Change::Create { segment, .. }
            | Change::Stripes { segment, .. }
            | Change::Tail { segment, .. }
            | Change::Share { segment, .. }
            | Change::Archive { segment, .. }
            | Change::Drop { segment } => Some(segment),
        }
    }

    pub(super) fn created(&self) -> Option<SegmentId> {
        self.segment()
            .filter(|_| matches!(self, Change::Create { .. }))
    }

    pub fn share(segment: &Segment, index: usize, share: Share) -> Change {
        Change::Share {
            segment: segment.id,
            index: index as u8,
            share,
        }
    }

    pub fn archive(segment: &Segment) -> Option<Change> {
        let (segment, columns) = (segment.id, segment.columns.clone()?);
        Some(Change::Archive { segment, columns })
    }

    pub fn create(segment: &Segment) -> Change {
        Change::Create {
            segment: segment.id,
            shape: segment.code.shape(),
            salt: segment.salt,
            nodes: segment.nodes().collect(),
        }
    }
}

fn require(holds: bool) -> Option<()> {
    holds.then_some(())
}
