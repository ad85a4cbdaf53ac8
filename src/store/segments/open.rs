//! The end of a segment that is not yet coded on the nodes for good.
//!
//! A stripe never changes once it is cut, and stays in memory until its commit is acknowledged. So
//! it can be read meanwhile, and written again to any node whose fate is unknown.

use std::collections::VecDeque;
use std::sync::Arc;

use super::spare::SpareBuffers;
use crate::store::cluster::Members;
use crate::store::format::{BLOCK, Change, Ledger, MAX_STRIPE, Segment, Stripe};
use crate::store::ids::{NodeId, Stream};

/// Each short stripe costs the ledger a few bytes, so a segment takes only so many.
const MAX_RUNS: usize = 1024;

pub struct OpenSegment {
    /// With the stripes that are cut but not committed.
    segment: Arc<Segment>,
    /// `None` once it is sealed.
    stream: Option<Stream>,
    stripes: VecDeque<(Stripe, Arc<Vec<u8>>)>,
    /// What follows the last stripe. The ledger's tail is a prefix of it, or of the first stripe.
    buffer: Vec<u8>,
}

/// A stripe on its way to the nodes.
#[derive(Clone)]
pub struct PendingStripe {
    pub segment: Arc<Segment>,
    pub stripe: Stripe,
    pub data: Arc<Vec<u8>>,
}

impl OpenSegment {
    pub fn new(segment: Arc<Segment>, stream: Option<Stream>, tail: Vec<u8>) -> OpenSegment {
        OpenSegment {
            segment,
            stream,
            stripes: VecDeque::new(),
            buffer: tail,
        }
    }

    pub fn segment(&self) -> &Arc<Segment> {
        &self.segment
    }

    pub fn stream(&self) -> Option<Stream> {
        self.stream
    }

    pub fn seal(&mut self) {
        self.stream = None;
    }

    pub fn length(&self) -> u64 {
        self.segment.end.data + self.buffer.len() as u64
    }

    pub fn is_full(&self, limit: u64) -> bool {
        self.length() >= limit || self.segment.runs().len() >= MAX_RUNS
    }

    /// Whether nothing is left that the ledger does not have.
    pub fn is_done(&self) -> bool {
        self.stream.is_none() && self.stripes.is_empty() && self.buffer.is_empty()
    }

    pub fn has_uncommitted_stripes(&self) -> bool {
        !self.stripes.is_empty()
    }

    /// Whether too few of its nodes are live for a new stripe to be read back. A majority does not
    /// rule that out where there are more nodes than shares.
    pub fn lacks_nodes(&self, ledger: &Ledger, members: &Members) -> bool {
        let is_live = |id: &NodeId| members.is_live(*id);
        let holders = match ledger.segments.get(&self.segment.id) {
            Some(recorded) => recorded.holders().filter(is_live).count(),
            None => self.segment.nodes().filter(is_live).count(),
        };
        holders < self.segment.needs()
    }

    /// Panics unless what is in memory begins exactly where the committed stripes end.
    pub fn assert_continues(&self, ledger: &Ledger) {
        let recorded = ledger.segments.get(&self.segment.id);
        let end = recorded.map(|it| it.end).unwrap_or_default();
        let first = self.stripes.front();
        let start = first.map_or(self.segment.end, |(stripe, _)| stripe.start);
        assert_eq!(start, end, "no committed stripe is overwritten");
    }

    /// Adds bytes, and returns the stripes that they complete, each of about `target` bytes.
    pub(super) fn push(
        &mut self,
        mut bytes: &[u8],
        target: u32,
        spare: &mut SpareBuffers,
    ) -> Vec<PendingStripe> {
        // Symbols are whole blocks where there is room for that.
        let symbols = self.segment.code.message_symbols();
        let stripe_bytes = match target.min(MAX_STRIPE) as usize / symbols {
            symbol if symbol < BLOCK => symbols * symbol.max(1),
            symbol => symbols * (symbol / BLOCK * BLOCK),
        };
        let mut stripes = Vec::new();
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(stripe_bytes - self.buffer.len()));
            let is_long = self.buffer.len() + now.len() > stripe_bytes / 16;
            if is_long && self.buffer.capacity() < stripe_bytes {
                let start = std::mem::replace(&mut self.buffer, spare.take(stripe_bytes));
                self.buffer.extend_from_slice(&start);
            }
            self.buffer.extend_from_slice(now);
            bytes = later;
            if self.buffer.len() == stripe_bytes {
                stripes.extend(self.cut());
            }
        }
        stripes
    }

    pub(super) fn push_stripe(&mut self, data: Vec<u8>) -> Option<PendingStripe> {
        assert!(
            self.buffer.is_empty(),
            "an archive takes only whole stripes"
        );
        self.buffer = data;
        self.cut()
    }

    /// Makes a stripe of the buffer, however short.
    pub fn cut(&mut self) -> Option<PendingStripe> {
        if self.buffer.is_empty() {
            return None;
        }
        self.buffer.shrink_to_fit();
        let data = Arc::new(std::mem::take(&mut self.buffer));
        let stripe = Stripe::new(&self.segment.code, self.segment.end, data.len() as u32);
        Arc::make_mut(&mut self.segment)
            .extend(stripe.length, 1)
            .expect("segments are sealed far below their limit");
        self.stripes.push_back((stripe, data));
        self.uncommitted().next_back()
    }

    pub fn uncommitted(&self) -> impl DoubleEndedIterator<Item = PendingStripe> + '_ {
        self.stripes.iter().map(|(stripe, data)| PendingStripe {
            segment: self.segment.clone(),
            stripe: *stripe,
            data: data.clone(),
        })
    }

    /// The part of the buffer that is not in the ledger's tail.
    fn unrecorded(&self, ledger: &Ledger) -> &[u8] {
        let tail = ledger.tails.get(&self.segment.id);
        let tail = tail.filter(|_| self.stripes.is_empty());
        &self.buffer[tail.map_or(0, Vec::len)..]
    }

    /// Whether a commit may carry the buffer in its record, which saves each node a second flush.
    pub fn fits_in_record(&self, ledger: &Ledger, tail_bytes: usize) -> bool {
        self.stream.is_some()
            && self.unrecorded(ledger).len() <= tail_bytes
            && self.buffer.len() <= 32 * tail_bytes
    }

    /// What the ledger lacks.
    pub fn changes(&self, ledger: &Ledger) -> Vec<Change> {
        let segment = self.segment.id;
        let mut changes = Vec::new();
        if !ledger.segments.contains_key(&segment) {
            changes.push(Change::create(&self.segment));
            changes.extend(Change::archive(&self.segment));
        }
        for (stripe, _) in &self.stripes {
            match changes.last_mut() {
                Some(Change::Stripes { length, count, .. }) if *length == stripe.length => {
                    *count += 1
                }
                _ => changes.push(Change::Stripes {
                    segment,
                    length: stripe.length,
                    count: 1,
                }),
            }
        }
        let bytes = self.unrecorded(ledger);
        changes.extend((!bytes.is_empty()).then(|| Change::Tail {
            segment,
            bytes: bytes.to_vec(),
        }));
        changes
    }

    /// Lets go of the stripes that the ledger now has.
    pub(super) fn release_committed(&mut self, ledger: &Ledger, spare: &mut SpareBuffers) {
        let Some(recorded) = ledger.segments.get(&self.segment.id) else {
            return;
        };
        let is_committed = |it: &(Stripe, _)| it.0.start.stripes < recorded.end.stripes;
        let committed = self.stripes.partition_point(is_committed);
        (self.stripes.drain(..committed)).for_each(|(_, data)| spare.give_back(data));
        // Repair may have moved the shares of a segment that lacked nodes.
        if !recorded.nodes().eq(self.segment.nodes()) {
            Arc::make_mut(&mut self.segment).shares = recorded.shares.clone();
        }
    }

    /// Fills the end of `out` with what is in memory, and returns how much is left before it.
    pub fn read(&self, offset: u64, out: &mut [u8]) -> usize {
        let stripes = self.stripes.iter().map(|it| (it.0.start.data, &it.1[..]));
        let pieces = stripes.chain([(self.segment.end.data, &self.buffer[..])]);
        let length = out.len();
        let filled = pieces.filter_map(|(start, bytes)| copy_overlap(start, bytes, offset, out));
        filled.fold(length, usize::min)
    }
}

/// Copies the part of `bytes`, which lie at `start`, that falls in `out`, which lies at `offset`.
/// Returns where in `out` that part begins.
pub fn copy_overlap(start: u64, bytes: &[u8], offset: u64, out: &mut [u8]) -> Option<usize> {
    let from = start.max(offset);
    let to = (offset + out.len() as u64).min(start + bytes.len() as u64);
    let length = to.checked_sub(from).filter(|&length| length > 0)? as usize;
    let at = (from - offset) as usize;
    out[at..][..length].copy_from_slice(&bytes[(from - start) as usize..][..length]);
    Some(at)
}
