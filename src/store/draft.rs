//! The end of a segment that is not yet coded on the nodes for good.
//!
//! A stripe never changes once it is cut, and stays in memory until its commit is acknowledged. So
//! it can be read meanwhile, and written again to any node whose fate is unknown.

use std::collections::VecDeque;
use std::sync::Arc;

use super::format::{Change, Ledger};
use super::format::{Segment, Stripe};
use super::ids::Stream;

/// Each short stripe costs the ledger a few bytes, so a segment takes only so many.
const MAX_RUNS: usize = 1024;

pub struct Draft {
    /// With the stripes that are cut but not committed.
    pub segment: Arc<Segment>,
    /// `None` once it is sealed.
    pub stream: Option<Stream>,
    stripes: VecDeque<(Stripe, Arc<Vec<u8>>)>,
    /// What follows the last stripe. The ledger's tail is a prefix of it, or of the first stripe.
    buffer: Vec<u8>,
}

/// A stripe on its way to the nodes.
pub struct Cut {
    pub segment: Arc<Segment>,
    pub stripe: Stripe,
    pub data: Arc<Vec<u8>>,
}

impl Draft {
    pub fn new(segment: Arc<Segment>, stream: Option<Stream>, tail: Vec<u8>) -> Draft {
        Draft {
            segment,
            stream,
            stripes: VecDeque::new(),
            buffer: tail,
        }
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

    /// Adds bytes, and returns the stripes that they complete.
    pub fn push(&mut self, mut bytes: &[u8], stripe_bytes: usize) -> Vec<Cut> {
        let mut cuts = Vec::new();
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(stripe_bytes - self.buffer.len()));
            if self.buffer.len() + now.len() > stripe_bytes / 16 {
                self.buffer.reserve_exact(stripe_bytes - self.buffer.len());
            }
            self.buffer.extend_from_slice(now);
            bytes = later;
            if self.buffer.len() == stripe_bytes {
                cuts.extend(self.cut());
            }
        }
        cuts
    }

    /// Makes a stripe of the buffer, however short.
    pub fn cut(&mut self) -> Option<Cut> {
        if self.buffer.is_empty() {
            return None;
        }
        self.buffer.shrink_to_fit();
        let data = Arc::new(std::mem::take(&mut self.buffer));
        let stripe = Stripe::new(&self.segment.code, self.segment.end, data.len() as u32);
        Arc::make_mut(&mut self.segment)
            .extend(stripe.length, 1)
            .expect("segments are sealed far below their limit");
        self.stripes.push_back((stripe, data.clone()));
        Some(Cut {
            segment: self.segment.clone(),
            stripe,
            data,
        })
    }

    pub fn uncommitted(&self) -> impl Iterator<Item = Cut> + '_ {
        self.stripes.iter().map(|(stripe, data)| Cut {
            segment: self.segment.clone(),
            stripe: *stripe,
            data: data.clone(),
        })
    }

    /// The part of the buffer that is not in the ledger's tail.
    fn unrecorded(&self, ledger: &Ledger) -> &[u8] {
        let tail = ledger
            .tails
            .get(&self.segment.id)
            .filter(|_| self.stripes.is_empty());
        &self.buffer[tail.map_or(0, Vec::len)..]
    }

    /// Whether a commit may carry the buffer in its record, which saves each node a second flush.
    pub fn can_ride(&self, ledger: &Ledger, tail_bytes: usize) -> bool {
        self.stream.is_some()
            && self.unrecorded(ledger).len() <= tail_bytes
            && self.buffer.len() <= 32 * tail_bytes
    }

    /// What the ledger lacks.
    pub fn changes(&self, ledger: &Ledger) -> Vec<Change> {
        let segment = self.segment.id;
        let mut changes = Vec::from_iter(
            (!ledger.segments.contains_key(&segment)).then(|| Change::create(&self.segment)),
        );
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
    pub fn settle(&mut self, ledger: &Ledger) {
        let Some(recorded) = ledger.segments.get(&self.segment.id) else {
            return;
        };
        self.stripes
            .retain(|(stripe, _)| stripe.start.stripes >= recorded.end.stripes);
        // Repair may have moved the shares of one that is stranded.
        if !recorded.nodes().eq(self.segment.nodes()) {
            Arc::make_mut(&mut self.segment).shares = recorded.shares.clone();
        }
    }

    /// Fills the end of `out` with what is in memory, and returns how much is left before it.
    pub fn read(&self, offset: u64, out: &mut [u8]) -> usize {
        let end = offset + out.len() as u64;
        let stripes = self
            .stripes
            .iter()
            .map(|(stripe, data)| (stripe.start.data, &data[..]));
        let mut left = out.len();
        for (start, bytes) in stripes.chain([(self.segment.end.data, &self.buffer[..])]) {
            let (from, to) = (start.max(offset), end.min(start + bytes.len() as u64));
            if from < to {
                out[(from - offset) as usize..(to - offset) as usize]
                    .copy_from_slice(&bytes[(from - start) as usize..(to - start) as usize]);
                left = left.min((from - offset) as usize);
            }
        }
        left
    }
}
