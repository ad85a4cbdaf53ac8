//! Every segment: those in the ledger, and the ends of those that are still being written.
//!
//! The ledger changes only by an acknowledged record. Whatever it lacks is held in an open segment.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::backlog::Backlog;
use super::open::{OpenSegment, PendingStripe};
use super::placement::place;
use super::reserve::{Reserve, best_metadata_shape, metadata_shape};
use super::space::{Capacity, Draw, Headroom, has_room, share_cost};
use super::spare::SpareBuffers;
use super::view::SegmentView;
use crate::code::{Code, Shape};
use crate::store::cluster::Members;
use crate::store::environment::Tuning;
use crate::store::error::{Error, Result};
use crate::store::format::{Change, Columns, Head, Ledger, Segment};
use crate::store::ids::{Address, NodeId, SegmentId, Stream};

#[derive(Clone, Copy, Debug)]
pub struct SegmentInfo {
    pub id: SegmentId,
    /// Its data, before parity, and without the zeros that fill an archive's columns.
    pub length: u64,
    /// Its stripes with their parity, on all nodes, without checksums.
    pub stored: u64,
    /// For an archive, the store's when it was written.
    pub shape: Shape,
    pub is_archive: bool,
    /// Whether it holds a checkpoint, which has a shape of its own.
    pub is_metadata: bool,
    /// Whether it takes no more bytes.
    pub sealed: bool,
}

impl SegmentInfo {
    /// Whether it holds data that a reshape to `shape` has yet to rewrite.
    pub fn lacks_shape(&self, shape: Shape) -> bool {
        !self.is_metadata && self.shape != shape
    }
}

pub struct SegmentTable {
    tuning: Tuning,
    ledger: Ledger,
    /// The last record that was applied to the ledger.
    head: Head,
    open: BTreeMap<SegmentId, OpenSegment>,
    next_segment: SegmentId,
    /// The data of recovered stripes that not all their nodes have, until this mount has written them again.
    cached: BTreeMap<(SegmentId, u32), Arc<Vec<u8>>>,
    /// Segments whose damage has been reported.
    damaged: BTreeSet<SegmentId>,
    reserve: Reserve,
    backlog: Backlog,
    spare: SpareBuffers,
}

impl SegmentTable {
    /// Each tail in the ledger becomes a sealed segment, which the next commit codes.
    pub fn new(tuning: Tuning, ledger: Ledger, head: Head) -> SegmentTable {
        let open = ledger.tails.iter().map(|(id, tail)| {
            let segment = ledger.segments[id].clone();
            (*id, OpenSegment::new(segment, None, tail.clone()))
        });
        SegmentTable {
            tuning,
            head,
            open: open.collect(),
            next_segment: ledger.next_segment,
            ledger,
            cached: BTreeMap::new(),
            damaged: BTreeSet::new(),
            reserve: Reserve::default(),
            backlog: Backlog::default(),
            spare: SpareBuffers::default(),
        }
    }

    /// Goes back to the record before the last. The ids that the last one took are not given again.
    pub fn roll_back(&mut self, ledger: Ledger, head: Head) {
        let next_segment = self.next_segment.max(ledger.next_segment);
        *self = SegmentTable::new(self.tuning, ledger, head);
        self.next_segment = next_segment;
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn reserve(&self) -> &Reserve {
        &self.reserve
    }

    /// False if the reserve stays as it is.
    pub(super) fn describe_metadata(&mut self, checkpoint: &[SegmentId], files: u64) -> bool {
        self.reserve.describe(&self.ledger, checkpoint, files)
    }

    pub(super) fn headroom(&self, members: &Members) -> Headroom {
        let (roster, journal) = (members.roster(), self.head.end as u64);
        let (best, count) = (best_metadata_shape(roster), roster.data_nodes().count());
        let ids = self.reserve.metadata().iter();
        let shapes = ids.filter_map(|id| Some(self.ledger.segments.get(id)?.code.shape()));
        let fits = || {
            let bytes = self.reserve.checkpoint_left(journal);
            self.placement(members, best, bytes, Draw::Reserve)
                .is_some()
        };
        let mut others = shapes.filter(|&shape| shape != best).peekable();
        let is_leaving = |id| {
            self.ledger
                .segments
                .get(id)
                .is_some_and(|it| it.nodes().any(|id| roster.is_leaving(id)))
        };
        let can_improve = others.peek().is_some() || self.reserve.metadata().iter().any(is_leaving);
        let wants = can_improve && (others.any(|it| it.shares() > count) || fits());
        self.reserve.headroom(members, journal, wants)
    }

    /// As of the last record that could change it. A mount's first record is one.
    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    /// The segments that a reshape to `shape` has yet to rewrite.
    pub fn lacking_shape(&self, shape: Shape) -> BTreeSet<SegmentId> {
        let others = self.list().into_iter().filter(|it| it.lacks_shape(shape));
        others.map(|segment| segment.id).collect()
    }

    pub fn head(&self) -> Head {
        self.head
    }

    pub fn next_segment(&self) -> SegmentId {
        self.next_segment
    }

    /// Keeps new segments from an id that some file already has. No store counts anywhere near 2^61.
    pub fn never_give(&mut self, id: SegmentId) {
        if id.0 < 1 << 61 {
            self.next_segment = self.next_segment.max(SegmentId(id.0 + 1));
        }
    }

    pub fn open(&self) -> &BTreeMap<SegmentId, OpenSegment> {
        &self.open
    }

    /// A segment with all the stripes that have been cut of it.
    pub fn segment(&self, id: SegmentId) -> Option<&Arc<Segment>> {
        let open = self.open.get(&id).map(OpenSegment::segment);
        open.or(self.ledger.segments.get(&id))
    }

    /// The segment of which a node is meant to hold a share under this name.
    pub fn segment_of(&self, node: NodeId, file: &str) -> Option<&Arc<Segment>> {
        let (id, index) = Segment::parse_file(file)?;
        let segment = self.segment(id)?;
        (segment.nodes().nth(index) == Some(node)).then_some(segment)
    }

    /// Whether any segment has a share on this node.
    pub fn uses(&self, node: NodeId) -> bool {
        let open = self.open.values().map(OpenSegment::segment);
        let mut all = self.ledger.segments.values().chain(open);
        all.any(|segment| segment.is_on(node))
    }

    pub fn list(&self) -> Vec<SegmentInfo> {
        let ids = BTreeSet::from_iter(self.ledger.segments.keys().chain(self.open.keys()));
        let info = |&id| {
            let (segment, open) = (self.segment(id)?, self.open.get(&id));
            let (code, columns) = (&segment.code, segment.columns.as_ref());
            let length = open.map_or(segment.end.data, OpenSegment::length);
            let symbols = (code.shape().shares() * code.symbols_per_share()) as u64;
            Some(SegmentInfo {
                id,
                length: columns.map_or(length, |it| length.min(it.lengths.iter().sum())),
                stored: segment.end.data * symbols / code.message_symbols() as u64,
                shape: columns.map_or(code.shape(), |it| it.shape),
                is_archive: columns.is_some(),
                is_metadata: self.reserve.is_metadata(id),
                sealed: open.is_none_or(|open| open.stream().is_none()),
            })
        };
        ids.into_iter().filter_map(info).collect()
    }

    pub(super) fn view(&self, members: &Members, id: SegmentId) -> Option<SegmentView> {
        Some(SegmentView::new(self.ledger.segments.get(&id)?, members))
    }

    /// Fills the end of `out` with what is in memory, and returns how much is left before it.
    pub(super) fn read(&self, at: Address, out: &mut [u8]) -> Result<usize> {
        let segment = self.segment(at.segment).ok_or(Error::Gone)?;
        let mut open = self.open.get(&at.segment);
        let mut limit = open.map_or(segment.end.data, OpenSegment::length);
        // A column is read only once it is committed.
        if let Some(column) = Columns::column_of(at.offset) {
            let recorded = self.ledger.segments.get(&at.segment);
            let recorded = recorded.filter(|it| it.columns.is_some() && column < it.needs());
            let end = |it: &Arc<Segment>| Columns::offset(column, it.end.data / it.needs() as u64);
            (open, limit) = (None, recorded.map_or(0, end));
        }
        if (at.offset.checked_add(out.len() as u64)).is_none_or(|end| end > limit) {
            let reason = "an extent lies past the end of its segment";
            return Err(Error::Damaged(reason.into()));
        }
        Ok(open.map_or(out.len(), |open| open.read(at.offset, out)))
    }

    /// Adds bytes to a stream, and returns their address and the stripes that they complete.
    pub(super) fn append(
        &mut self,
        members: &mut Members,
        capacity: Capacity,
        stream: Stream,
        bytes: &[u8],
    ) -> Result<(Address, Vec<PendingStripe>)> {
        let (limit, length) = (capacity.segment_bytes(&self.tuning), bytes.len() as u64);
        // Bytes were accepted before they come here, so they may take the reserve if nothing else is left.
        let found = [Draw::Room, Draw::Reserve].into_iter().find_map(|draw| {
            let open = self.segment_with_room(members, stream, length, limit, draw);
            open.or_else(|| self.begin_segment(members, stream, length, draw))
        });
        let segment = found.ok_or(Error::NoSpace)?;
        let open = self.open.get_mut(&segment).expect("it was just found");
        open.assert_continues(&self.ledger);
        let (offset, cost) = (open.length(), share_cost(&open.segment().code, length));
        let stripes = open.push(bytes, self.tuning.stripe_bytes, &mut self.spare);
        for id in open.segment().nodes() {
            members.spend(id, cost);
        }
        let is_metadata = stream == Stream::Checkpoint;
        self.reserve
            .note_append(segment, is_metadata, offset + length, length);
        Ok((Address { segment, offset }, stripes))
    }

    /// The stream's segment, if it is shorter than `limit` and can take `length` more bytes.
    fn segment_with_room(
        &self,
        members: &Members,
        stream: Stream,
        length: u64,
        limit: u64,
        draw: Draw,
    ) -> Option<SegmentId> {
        let open = self.open.values().find(|it| it.stream() == Some(stream))?;
        let (segment, roster) = (open.segment(), members.roster());
        let cost = share_cost(&segment.code, length);
        let suits = |id| {
            roster.members.get(&id).is_some_and(|it| it.takes_shares())
                && has_room(&self.ledger, members, id, cost, draw)
        };
        let has_shape = stream == Stream::Checkpoint || segment.code.shape() == roster.shape;
        let is_usable = !open.is_full(limit) && has_shape;
        (is_usable && segment.nodes().all(suits)).then_some(segment.id)
    }

    /// The code and the nodes for the next segment, if those have room for so many bytes.
    fn placement(
        &self,
        members: &Members,
        shape: Shape,
        bytes: u64,
        draw: Draw,
    ) -> Option<(Arc<Code>, Vec<NodeId>)> {
        let code = Code::of(shape).ok()?;
        let (id, cost) = (self.next_segment, share_cost(&code, bytes));
        Some((code, place(&self.ledger, members, id, shape, cost, draw)?))
    }

    fn begin_segment(
        &mut self,
        members: &mut Members,
        stream: Stream,
        length: u64,
        draw: Draw,
    ) -> Option<SegmentId> {
        let (roster, id) = (members.roster(), self.next_segment);
        let mut choices = Vec::new();
        if stream == Stream::Checkpoint {
            let bytes = length.max(self.reserve.checkpoint_left(self.head.end as u64));
            choices.push((best_metadata_shape(roster), bytes));
            // A checkpoint with less parity is better than none. It is replaced when there is room.
            if draw == Draw::Reserve {
                let narrow = metadata_shape(roster.shape, roster.shape.shares());
                choices.extend([(narrow, bytes), (roster.shape, length)]);
            }
        } else {
            choices.push((roster.shape, length));
        }
        let place = |(shape, bytes)| self.placement(members, shape, bytes, draw);
        let (code, nodes) = choices.into_iter().find_map(place)?;
        self.seal(stream);
        assert!(self.segment(id).is_none(), "no segment id is given twice");
        self.next_segment.0 += 1;
        let segment = Arc::new(Segment::new(id, code, members.random().u64(..), &nodes));
        let open = OpenSegment::new(segment, Some(stream), Vec::new());
        self.open.insert(id, open);
        Some(id)
    }

    /// Takes a segment that has the next id.
    pub(super) fn begin_archive(&mut self, segment: Segment) {
        assert_eq!(
            segment.id, self.next_segment,
            "no segment id is given twice"
        );
        self.seal(Stream::Archive);
        self.next_segment.0 += 1;
        let open = OpenSegment::new(Arc::new(segment), Some(Stream::Archive), Vec::new());
        self.open.insert(open.segment().id, open);
    }

    /// `Gone` if the archive segment has been sealed.
    pub(super) fn append_stripe(
        &mut self,
        members: &mut Members,
        id: SegmentId,
        data: Vec<u8>,
    ) -> Result<PendingStripe> {
        let open = self.open.get_mut(&id).filter(|it| it.stream().is_some());
        let (open, length) = (open.ok_or(Error::Gone)?, data.len() as u64);
        open.assert_continues(&self.ledger);
        let cost = share_cost(&open.segment().code, length);
        let fits = |node| has_room(&self.ledger, members, node, cost, Draw::Room);
        if !open.segment().nodes().all(fits) {
            return Err(Error::NoSpace);
        }
        let stripe = open.push_stripe(data).ok_or(Error::Gone)?;
        (open.segment().nodes()).for_each(|node| members.spend(node, cost));
        self.reserve.note_append(id, false, open.length(), length);
        Ok(stripe)
    }

    pub fn seal(&mut self, stream: Stream) {
        let open = self.open.values_mut();
        let ours = open.filter(|open| open.stream() == Some(stream));
        ours.for_each(OpenSegment::seal);
    }

    pub fn seal_all(&mut self) {
        self.open.values_mut().for_each(OpenSegment::seal);
    }

    /// For a commit: makes a stripe of each buffer that has more than `tail_bytes` for the record, or of `all`.
    /// The buffer of a segment that lacks nodes stays in the journal, however long it is.
    pub fn cut(&mut self, members: &Members, tail_bytes: usize, all: bool) -> Vec<PendingStripe> {
        let ledger = &self.ledger;
        let cut = |open: &mut OpenSegment| {
            open.assert_continues(ledger);
            let is_due = all || !open.fits_in_record(ledger, tail_bytes);
            (is_due && !open.lacks_nodes(ledger, members)).then(|| open.cut())?
        };
        self.open.values_mut().filter_map(cut).collect()
    }

    pub(super) fn acknowledge(&mut self, head: Head, changes: &[Change]) {
        assert_eq!(head.parent, self.head.position, "records apply in order");
        let is_first = head.start == 0;
        let applied = self.ledger.apply(changes);
        applied.expect("the changes were derived from this ledger");
        self.head = head;
        self.open.retain(|&segment, open| {
            open.release_committed(&self.ledger, &mut self.spare);
            !open.is_done() && !changes.contains(&Change::Drop { segment })
        });
        if is_first || changes.iter().any(|it| matches!(it, Change::Drop { .. })) {
            let exists =
                |id: &_| self.open.contains_key(id) || self.ledger.segments.contains_key(id);
            self.reserve.measure(&self.ledger, exists);
        }
        if self.backlog.is_outdated_by(changes) {
            let others = self.lacking_shape(self.ledger.roster.shape);
            self.backlog = Backlog::of(&self.ledger, |it| others.contains(&it.id));
        }
    }

    pub fn cache(&mut self, id: SegmentId, stripe: u32, data: Vec<u8>) {
        self.cached.insert((id, stripe), Arc::new(data));
    }

    pub(super) fn cached(&self, id: SegmentId, stripe: u32) -> Option<Arc<Vec<u8>>> {
        self.cached.get(&(id, stripe)).cloned()
    }

    /// Frees the memory of committed stripes, unless more were begun since the last call.
    pub fn free_idle_memory(&mut self) {
        self.spare.free_when_idle();
    }

    pub fn clear_cache(&mut self) {
        self.cached.clear();
    }

    /// Whether a read or a repair has met damage beyond parity since the last scrub, in a segment that is still there.
    pub fn has_met_damage(&self) -> bool {
        (self.damaged.iter().chain(self.ledger.notes.damaged()))
            .any(|id| self.ledger.segments.contains_key(id))
    }

    /// The segments whose damage the ledger has yet to note.
    pub fn new_damage(&self) -> impl Iterator<Item = SegmentId> {
        self.damaged
            .difference(self.ledger.notes.damaged())
            .copied()
    }

    pub fn forget_damage(&mut self) {
        self.damaged.clear();
    }

    /// False if it was marked before.
    pub(super) fn mark_damaged(&mut self, id: SegmentId) -> bool {
        self.damaged.insert(id)
    }
}
