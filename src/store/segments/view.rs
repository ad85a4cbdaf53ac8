//! Reads from the nodes: from the shares that hold the bytes as they are, or else by decoding them.
//!
//! Nothing here verifies a checksum. The caller does, and reads whole stripes if that fails.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::code::{Recipe, Symbol};
use crate::store::cluster::Members;
use crate::store::format::{Segment, Stripe};
use crate::store::io::{Completion, Connection, SLOW};

/// A disk that sleeps answers within this.
const SPIN_UP: Duration = Duration::from_secs(20);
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

impl Part {
    fn place(&self, symbol: Symbol) -> (usize, Range<u64>) {
        (symbol.share, self.stripe.locate(symbol, &self.bytes))
    }
}

enum Route {
    Direct(Symbol),
    Decode(Recipe),
}

/// Some bytes of one share, which may still be on their way.
struct Input<B> {
    /// The share, and where they are in its file.
    place: (usize, Range<u64>),
    bytes: B,
    read: Option<Completion<Vec<u8>>>,
}

impl<B: AsMut<[u8]>> Input<B> {
    fn wait(&mut self, limit: Option<Duration>) -> Result<(), Miss> {
        if let Some(read) = self.read.take() {
            let out = self.bytes.as_mut();
            let answer = read.poll(limit.unwrap_or_default()).ok_or(Miss::Slow)?;
            let whole = answer.ok().filter(|bytes| bytes.len() == out.len());
            out.copy_from_slice(&whole.ok_or(Miss::Failed)?);
        }
        Ok(())
    }
}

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
        let pieces = self.segment.pieces(data);
        pieces.flat_map(move |(stripe, Range { start, end })| {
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

    /// Going to parity would wake all the other disks of an archive.
    fn slow_after(&self) -> Duration {
        self.segment.columns.as_ref().map_or(SLOW, |_| SPIN_UP)
    }

    /// The cost of reading a share: 0 if its node is local, 1 remote, 2 failing, 3 slow. `None` if it cannot be read.
    pub fn cost(&self, share: usize, stripe: &Stripe) -> Option<u8> {
        let has_stripe = self.segment.shares[share].stripes > stripe.start.stripes;
        Some(match self.nodes[share].as_ref().filter(|_| has_stripe)? {
            node if node.reads_stalled_for() >= self.slow_after() => 3,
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
        match self.gather(
            offset,
            out,
            0,
            limit.map(|limit| limit.min(self.slow_after())),
        ) {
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
        let (mut direct, mut coded) = (Vec::new(), Vec::new());
        for part in self.parts(offset..offset + rest.len() as u64) {
            let out = rest.split_off_mut(..part.bytes.len()).ok_or(Miss::Failed)?;
            match self.route(&part, avoided).ok_or(Miss::Failed)? {
                Route::Direct(symbol) => direct.push(self.fetch(part.place(symbol), out, limit)?),
                Route::Decode(recipe) => coded.push((part, recipe, out)),
            }
        }
        // Decoding needs mostly what the parts beside it are made of, and that is read only once.
        let (mut others, mut asked) = (Vec::new(), HashSet::new());
        if !coded.is_empty() {
            asked.extend(direct.iter().map(|it| it.place.clone()));
        }
        for (part, recipe, out) in &coded {
            for place in recipe.reads().iter().map(|&symbol| part.place(symbol)) {
                if asked.insert(place.clone()) {
                    others.push(self.fetch(place, vec![0; out.len()], limit)?);
                }
            }
        }
        direct.iter_mut().try_for_each(|it| it.wait(limit))?;
        others.iter_mut().try_for_each(|it| it.wait(limit))?;
        let mut found = HashMap::new();
        if !coded.is_empty() {
            found.extend(direct.iter().map(|it| (&it.place, &*it.bytes)));
            found.extend(others.iter().map(|it| (&it.place, &it.bytes[..])));
        }
        for (part, recipe, out) in coded {
            let inputs = recipe.reads().iter().map(|&it| found[&part.place(it)]);
            recipe.apply(&Vec::from_iter(inputs), &mut [out]);
        }
        rest.is_empty().then_some(()).ok_or(Miss::Failed)
    }

    /// Fills `bytes` at once if the node can, and else queues the read, unless there is no `limit` to wait for.
    fn fetch<B: AsMut<[u8]>>(
        &self,
        place: (usize, Range<u64>),
        mut bytes: B,
        limit: Option<Duration>,
    ) -> Result<Input<B>, Miss> {
        let node = self.nodes[place.0].as_ref().ok_or(Miss::Failed)?;
        let (file, range) = (self.segment.file(place.0), place.1.clone());
        let read = match node.handle.read_briefly(&file, range.start, bytes.as_mut()) {
            true => None,
            false if limit.is_none() => return Err(Miss::Slow),
            false => Some(node.read(file, range)),
        };
        Ok(Input { place, bytes, read })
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
