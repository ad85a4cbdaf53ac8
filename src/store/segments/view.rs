//! Reads from the nodes: from the shares that hold the bytes as they are, or else by decoding them.
//!
//! Nothing here verifies a checksum. The caller does, and reads whole stripes if that fails.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::code::{Recipe, Symbol};
use crate::store::cluster::Members;
use crate::store::format::{Segment, Stripe};
use crate::store::io::{Completion, Connection, SLOW};

/// On each disk: all readers together are asked for so much ahead, which takes it half a second.
const DISK_AHEAD: u64 = 48 << 20;
/// On each disk, the least and the most for one reader. Half of the most is ten seeks' worth.
const READER_AHEAD: (u64, u64) = (2 << 20, 16 << 20);
/// No reader is quicker than so many disks.
const DISKS_AHEAD: usize = 8;
/// What is read ahead from buckets has to fit in their cache.
const BUCKET_AHEAD: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// Answer `WouldBlock` rather than wait for a slow node.
    Brief,
    Full,
}

/// The committed stripes of a segment, and the nodes that had them a moment ago.
pub struct SegmentView {
    pub segment: Arc<Segment>,
    pub nodes: Vec<Option<Arc<Connection>>>,
    /// One bit for each share whose node keeps giving errors.
    failing: u64,
}

/// Some bytes of one symbol of the message.
struct Part {
    stripe: Stripe,
    number: usize,
    bytes: Range<usize>,
}

enum Route {
    Direct(Symbol),
    Decode(Recipe),
}

/// A symbol's bytes, or the read that will give them.
type Input = (Vec<u8>, Option<Completion<Vec<u8>>>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Miss {
    /// A node has not answered in time.
    Slow,
    Failed,
}

/// The data to ask for ahead of each of so many sequential readers.
pub fn read_ahead_bytes(members: &Members, readers: usize) -> u64 {
    let width = usize::from(members.roster().shape.data);
    let nodes = members.peers().values().flat_map(|peer| &peer.connection);
    let on_each = (DISK_AHEAD / readers.max(1) as u64).clamp(READER_AHEAD.0, READER_AHEAD.1);
    match nodes.filter(|node| !node.remote).count() >= width {
        true => on_each * width.min(DISKS_AHEAD) as u64,
        false => BUCKET_AHEAD,
    }
}

impl SegmentView {
    pub(super) fn new(segment: &Arc<Segment>, members: &Members) -> SegmentView {
        let bit = |(share, id)| u64::from(members.is_failing(id)) << share;
        SegmentView {
            segment: segment.clone(),
            nodes: Vec::from_iter(segment.nodes().map(|id| members.connection(id).cloned())),
            failing: segment.nodes().enumerate().map(bit).sum(),
        }
    }

    /// Queues a read of some of a share's file, for repair or a check. `None` if its node is absent.
    pub fn read_share(&self, share: usize, range: Range<u64>) -> Option<Completion<Vec<u8>>> {
        let node = self.nodes[share].as_ref()?;
        Some(node.read_in_bulk(self.segment.file(share), range))
    }

    pub fn prefetch_share(&self, share: usize, range: Range<u64>) {
        if let Some(node) = &self.nodes[share] {
            node.prefetch(self.segment.file(share), range);
        }
    }

    fn parts(&self, data: Range<u64>) -> impl Iterator<Item = Part> + '_ {
        let stripes = self.segment.stripes_in(data.clone());
        stripes.flat_map(move |stripe| {
            let start = data.start.saturating_sub(stripe.start.data) as usize;
            let end = (data.end - stripe.start.data).min(stripe.length.into()) as usize;
            (start / stripe.symbol..end.div_ceil(stripe.symbol)).map(move |number| {
                let first = number * stripe.symbol;
                Part {
                    stripe,
                    number,
                    bytes: start.max(first) - first..(end - first).min(stripe.symbol),
                }
            })
        })
    }

    /// The cost of reading a share: 0 if its node is local, 1 remote, 2 failing, 3 slow. `None` if it cannot be read.
    pub fn cost(&self, share: usize, stripe: &Stripe) -> Option<u8> {
        let has_stripe = self.segment.shares[share].stripes > stripe.start.stripes;
        Some(match self.nodes[share].as_ref().filter(|_| has_stripe)? {
            node if node.is_slow() => 3,
            _ if self.failing >> share & 1 == 1 => 2,
            node => node.remote.into(),
        })
    }

    /// The cheapest way to a part that leaves out the shares in the mask `avoided`.
    fn route(&self, part: &Part, avoided: u64) -> Option<Route> {
        let code = &self.segment.code;
        let cost = |share| self.cost(share, &part.stripe);
        (0..=3).find_map(|most| {
            let is_cheap = |share| cost(share).is_some_and(|cost| cost <= most);
            let allowed = |&share: &usize| avoided >> share & 1 == 0 && is_cheap(share);
            let mut holders = code.holders(part.number).iter();
            if let Some(&holder) = holders.find(|holder| allowed(&holder.share)) {
                return Some(Route::Direct(holder));
            }
            let mut shares: Vec<_> = (0..self.nodes.len()).filter(allowed).collect();
            shares.sort_by_cached_key(|&share| cost(share));
            let recipe = code.decode(&[part.number], &code.symbols_of(shares));
            recipe.map(Route::Decode)
        })
    }

    /// Whether `out` could be filled with the data at `offset`.
    pub(super) fn read(&self, offset: u64, out: &mut [u8], limit: Option<Duration>) -> bool {
        match self.gather(offset, out, 0, limit.map(|limit| limit.min(SLOW))) {
            // A slow node is avoided the second time, if parity allows.
            Err(Miss::Slow) if limit.is_some() => self.gather(offset, out, 0, limit).is_ok(),
            outcome => outcome.is_ok(),
        }
    }

    /// Reads without the shares in the mask `avoided`. With no `limit` it does not wait for any node.
    pub(super) fn gather(
        &self,
        offset: u64,
        mut rest: &mut [u8],
        avoided: u64,
        limit: Option<Duration>,
    ) -> Result<(), Miss> {
        let mut waiting = Vec::new();
        for part in self.parts(offset..offset + rest.len() as u64) {
            let out = rest.split_off_mut(..part.bytes.len()).ok_or(Miss::Failed)?;
            let fetch = |symbol: Symbol, out: &mut [u8]| {
                let node = self.nodes[symbol.share].as_ref().ok_or(Miss::Failed)?;
                let file = self.segment.file(symbol.share);
                let range = part.stripe.locate(symbol, &part.bytes);
                if node.handle.read_briefly(&file, range.start, out) {
                    return Ok(None);
                }
                limit
                    .ok_or(Miss::Slow)
                    .map(|_| Some(node.read(file, range)))
            };
            match self.route(&part, avoided).ok_or(Miss::Failed)? {
                Route::Direct(symbol) => {
                    if let read @ Some(_) = fetch(symbol, out)? {
                        waiting.push((out, None, vec![(Vec::new(), read)]));
                    }
                }
                Route::Decode(recipe) => {
                    let input = |&symbol| {
                        let mut bytes = vec![0; out.len()];
                        fetch(symbol, &mut bytes).map(|read| (bytes, read))
                    };
                    let inputs = recipe.reads().iter().map(input).collect::<Result<_, _>>()?;
                    waiting.push((out, Some(recipe), inputs));
                }
            }
        }
        for (out, recipe, inputs) in waiting {
            let wait = |(bytes, read): Input| {
                let Some(read) = read else { return Ok(bytes) };
                let answer = read.poll(limit.unwrap_or_default()).ok_or(Miss::Slow)?;
                let whole = answer.ok().filter(|bytes| bytes.len() == out.len());
                whole.ok_or(Miss::Failed)
            };
            let inputs: Vec<_> = inputs.into_iter().map(wait).collect::<Result<_, _>>()?;
            let inputs = Vec::from_iter(inputs.iter().map(Vec::as_slice));
            match recipe {
                Some(recipe) => recipe.apply(&inputs, &mut [out]),
                None => out.copy_from_slice(inputs[0]),
            }
        }
        rest.is_empty().then_some(()).ok_or(Miss::Failed)
    }

    pub fn prefetch(&self, data: Range<u64>) {
        let mut spans: Vec<Option<Range<u64>>> = vec![None; self.nodes.len()];
        for part in self.parts(data) {
            let symbols = match self.route(&part, 0) {
                Some(Route::Direct(symbol)) => vec![symbol],
                Some(Route::Decode(recipe)) => recipe.reads().to_vec(),
                None => continue,
            };
            for symbol in symbols {
                let range = part.stripe.locate(symbol, &part.bytes);
                let span = spans[symbol.share].get_or_insert(range.clone());
                *span = span.start.min(range.start)..span.end.max(range.end);
            }
        }
        for (share, span) in spans.into_iter().enumerate() {
            span.into_iter()
                .for_each(|it| self.prefetch_share(share, it));
        }
    }
}
