//! Where the stripes of a segment lie: in its data, and in the file of each share.
//!
//! A share's file is its part of each stripe, end to end. That part is a few symbols, each followed
//! by the checksums of its blocks. In an archive segment the symbols of one data share, end to end,
//! are a column, which has addresses of its own.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::code::{Code, Shape, Symbol};
use crate::store::ids::{NodeId, SegmentId};

const PREFIX: &str = "segment-";
/// The bytes of a symbol that one checksum covers.
pub const BLOCK: usize = 4096;
pub const SUM: usize = 4;
pub const MAX_STRIPE: u32 = 4 << 20;
pub const MAX_SEGMENT: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    pub node: NodeId,
    /// How many stripes the node is known to hold, from the first.
    pub stripes: u32,
}

/// A place in a segment between two stripes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Boundary {
    pub stripes: u32,
    pub data: u64,
    pub file: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Stripe {
    pub start: Boundary,
    /// Its data, without the zeros that fill the last symbols.
    pub length: u32,
    /// The length of each symbol.
    pub symbol: usize,
    pub symbols_per_share: usize,
}

/// What makes a segment an archive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Columns {
    /// The store's when it was written. The segment's own code is `sec`, with a data share for each column.
    pub shape: Shape,
    /// Without the zeros that fill the shorter ones.
    pub lengths: Vec<u64>,
}

impl Columns {
    pub fn offset(column: usize, position: u64) -> u64 {
        (column as u64 + 1) * MAX_SEGMENT + position
    }

    pub fn column_of(offset: u64) -> Option<usize> {
        (offset / MAX_SEGMENT).checked_sub(1).map(|it| it as usize)
    }
}

#[derive(Clone, Debug)]
pub struct Segment {
    pub id: SegmentId,
    pub code: Arc<Code>,
    /// Goes into every checksum, so that no other segment's share can pass for one of these.
    pub salt: u64,
    pub shares: Vec<Share>,
    /// The first of each run of stripes of one length.
    runs: Vec<Stripe>,
    pub end: Boundary,
    pub columns: Option<Columns>,
}

impl Stripe {
    pub fn new(code: &Code, start: Boundary, length: u32) -> Stripe {
        let symbol = (length as usize).div_ceil(code.message_symbols());
        let symbols_per_share = code.symbols_per_share();
        Stripe {
            start,
            length,
            symbol,
            symbols_per_share,
        }
    }

    pub fn blocks(&self) -> usize {
        self.symbol.div_ceil(BLOCK)
    }

    /// The length of a symbol with its checksums.
    pub fn framed(&self) -> usize {
        self.symbol + SUM * self.blocks()
    }

    pub fn share_bytes(&self) -> usize {
        self.framed() * self.symbols_per_share
    }

    pub fn in_file(&self) -> Range<u64> {
        self.start.file..self.after(1).file
    }

    /// Where some bytes of a symbol, or of its checksums, lie in its share's file.
    pub fn locate(&self, symbol: Symbol, bytes: &Range<usize>) -> Range<u64> {
        let start = self.start.file + (symbol.index * self.framed()) as u64;
        start + bytes.start as u64..start + bytes.end as u64
    }

    /// The boundary after `count` stripes like this one.
    pub fn after(&self, count: u32) -> Boundary {
        Boundary {
            stripes: self.start.stripes + count,
            data: self.start.data + u64::from(count) * u64::from(self.length),
            file: self.start.file + u64::from(count) * self.share_bytes() as u64,
        }
    }
}

impl Segment {
    pub fn new(id: SegmentId, code: Arc<Code>, salt: u64, nodes: &[NodeId]) -> Segment {
        let shares = Vec::from_iter(nodes.iter().map(|&node| Share { node, stripes: 0 }));
        Segment {
            id,
            code,
            salt,
            shares,
            runs: Vec::new(),
            end: Boundary::default(),
            columns: None,
        }
    }

    pub fn file(&self, share: usize) -> String {
        Segment::file_of(self.id, share)
    }

    pub fn file_of(id: SegmentId, share: usize) -> String {
        format!("{PREFIX}{:08x}-{share}", id.0)
    }

    /// The segment and the share that a file's name stands for.
    pub fn parse_file(name: &str) -> Option<(SegmentId, usize)> {
        let (id, share) = name.strip_prefix(PREFIX)?.split_once('-')?;
        let id = SegmentId(u64::from_str_radix(id, 16).ok()?);
        let share = share.parse().ok()?;
        (Segment::file_of(id, share) == name).then_some((id, share))
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.shares.iter().map(|share| share.node)
    }

    pub fn is_on(&self, id: NodeId) -> bool {
        self.nodes().any(|node| node == id)
    }

    /// How many shares give the data back.
    pub fn needs(&self) -> usize {
        self.code.shape().data.into()
    }

    pub fn is_whole(&self, share: &Share) -> bool {
        share.stripes == self.end.stripes
    }

    /// What a share's file lacks of being whole.
    pub fn missing_bytes(&self, share: &Share) -> u64 {
        self.end.file - self.boundary(share.stripes).file
    }

    /// The nodes whose share is whole.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> + '_ {
        let whole = self.shares.iter().filter(|share| self.is_whole(share));
        whole.map(|share| share.node)
    }

    /// Adds `count` stripes, unless that passes a limit.
    pub fn extend(&mut self, length: u32, count: u32) -> Option<()> {
        let data = (u64::from(length) * u64::from(count)).checked_add(self.end.data)?;
        if !(1..=MAX_STRIPE).contains(&length) || count == 0 || data >= MAX_SEGMENT {
            return None;
        }
        let stripe = Stripe::new(&self.code, self.end, length);
        if self.runs.last().is_none_or(|run| run.length != length) {
            self.runs.push(stripe);
        }
        self.end = stripe.after(count);
        Some(())
    }

    /// Each run of stripes, as their length and their number.
    pub fn runs(&self) -> impl ExactSizeIterator<Item = (u32, u32)> + '_ {
        self.runs.iter().enumerate().map(|(at, run)| {
            let end = self.runs.get(at + 1).map_or(self.end, |next| next.start);
            (run.length, end.stripes - run.start.stripes)
        })
    }

    /// The stripe that holds `position`, as measured by `measure`.
    fn find(&self, position: u64, measure: fn(Boundary) -> u64) -> Option<Stripe> {
        if position >= measure(self.end) {
            return None;
        }
        let has_begun = |run: &Stripe| measure(run.start) <= position;
        let run = self.runs[self.runs.partition_point(has_begun) - 1];
        let each = measure(run.after(1)) - measure(run.start);
        let start = run.after(((position - measure(run.start)) / each) as u32);
        Some(Stripe { start, ..run })
    }

    pub fn stripe(&self, index: u32) -> Option<Stripe> {
        self.find(index.into(), |boundary| boundary.stripes.into())
    }

    pub fn stripes_from(&self, first: u32) -> impl Iterator<Item = Stripe> + '_ {
        (first..self.end.stripes).filter_map(|index| self.stripe(index))
    }

    /// The stripes that hold some of this data.
    pub fn stripes_in(&self, data: Range<u64>) -> impl Iterator<Item = Stripe> + '_ {
        let first = self.find(data.start, |boundary| boundary.data);
        let first = first.map_or(self.end, |stripe| stripe.start);
        self.stripes_from(first.stripes)
            .take_while(move |stripe| stripe.start.data < data.end)
    }

    /// The bytes at these offsets, as a part of the data of each stripe. None are in a column that it lacks.
    pub fn pieces(&self, offsets: Range<u64>) -> impl Iterator<Item = (Stripe, Range<usize>)> + '_ {
        let (column, width) = match Columns::column_of(offsets.start) {
            Some(column) => (column as u64, self.needs() as u64),
            None => (0, 1),
        };
        let start = offsets.start % MAX_SEGMENT;
        let end = start + offsets.end.saturating_sub(offsets.start).min(MAX_SEGMENT);
        let exists = offsets.start < MAX_SEGMENT || (self.columns.is_some() && column < width);
        let stripes = self.stripes_in(start * width..end * width * u64::from(exists));
        stripes.map(move |stripe| {
            let (first, length) = (stripe.start.data / width, u64::from(stripe.length) / width);
            let within =
                |it: u64| (column * length + it.saturating_sub(first).min(length)) as usize;
            (stripe, within(start)..within(end))
        })
    }

    /// The offsets by which extents name some of a stripe's data.
    pub fn offsets_of(&self, stripe: &Stripe, data: Range<u64>) -> Vec<Range<u64>> {
        if self.columns.is_none() {
            return vec![data];
        }
        let (symbol, first) = (
            stripe.symbol as u64,
            stripe.start.data / self.needs() as u64,
        );
        let in_column = |column: usize| {
            let start = stripe.start.data + column as u64 * symbol;
            let offset =
                |it: u64| Columns::offset(column, first + it.saturating_sub(start).min(symbol));
            offset(data.start)..offset(data.end)
        };
        Vec::from_iter((0..self.needs()).map(in_column).filter(|it| !it.is_empty()))
    }

    pub fn boundary(&self, stripes: u32) -> Boundary {
        self.stripe(stripes).map_or(self.end, |stripe| stripe.start)
    }

    /// How many whole stripes a share's file of this length can hold.
    pub fn stripes_within(&self, file_length: u64) -> u32 {
        self.find(file_length, |boundary| boundary.file)
            .map_or(self.end, |stripe| stripe.start)
            .stripes
    }
}
