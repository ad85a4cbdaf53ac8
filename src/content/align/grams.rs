//! An index of the short strings in one window of the base.
//!
//! Each bucket lists its positions in ascending order, so among thousands of equal lines the ones
//! nearest to the expected position are found by bisection.

use std::ops::Range;

use super::reader::Base;
use super::reader::Reader;

/// Bytes in an indexed string.
const GRAM: usize = 6;

#[derive(Default)]
pub(super) struct Grams {
    window: Range<u64>,
    /// A copy of the window, so that a false candidate never costs a read.
    bytes: Vec<u8>,
    bits: u32,
    /// Bucket `b` is `positions[bounds[b]..bounds[b + 1]]`.
    bounds: Vec<u32>,
    /// Relative to the window.
    positions: Vec<u32>,
}

impl Grams {
    pub fn window(&self) -> &Range<u64> {
        &self.window
    }

    /// Indexes every `stride`th position of `window`, up to its first unreadable page.
    pub fn build(
        &mut self,
        reader: &mut Reader,
        base: &dyn Base,
        window: Range<u64>,
        stride: usize,
    ) {
        let length = (window.end - window.start) as usize;
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let rest = reader.rest(base, window.start + bytes.len() as u64);
            if rest.is_empty() {
                break;
            }
            bytes.extend_from_slice(&rest[..rest.len().min(length - bytes.len())]);
        }
        self.window = window;
        self.bits = (bytes.len() / stride).max(2).ilog2();
        let grams = bytes.array_windows().step_by(stride);
        let buckets: Vec<u32> = grams.map(|gram| self.bucket(gram)).collect();
        self.bytes = bytes;

        // A counting sort: `bounds` holds each bucket's end, and filling backwards leaves its start.
        self.bounds.clear();
        self.bounds.resize((1 << self.bits) + 1, 0);
        for &bucket in &buckets {
            self.bounds[bucket as usize] += 1;
        }
        let mut total = 0;
        for bound in &mut self.bounds {
            total += *bound;
            *bound = total;
        }
        self.positions.resize(buckets.len(), 0);
        for (index, &bucket) in buckets.iter().enumerate().rev() {
            let bound = &mut self.bounds[bucket as usize];
            *bound -= 1;
            self.positions[*bound as usize] = (index * stride) as u32;
        }
    }

    /// Where the start of `new` is: at most `each_side` places before and after `expected`.
    pub fn near(&self, new: &[u8], expected: u64, each_side: usize) -> impl Iterator<Item = u64> {
        let bucket = match new.first_chunk() {
            Some(gram) if !self.positions.is_empty() => {
                let bucket = self.bucket(gram) as usize;
                &self.positions[self.bounds[bucket] as usize..self.bounds[bucket + 1] as usize]
            }
            _ => &[],
        };
        let absolute = |position: &u32| self.window.start + u64::from(*position);
        let middle = bucket.partition_point(|position| absolute(position) < expected);
        bucket[middle.saturating_sub(each_side)..bucket.len().min(middle + each_side)]
            .iter()
            .filter(move |&&position| self.bytes[position as usize..][..GRAM] == new[..GRAM])
            .map(absolute)
    }

    fn bucket(&self, bytes: &[u8; 8]) -> u32 {
        let gram = u64::from_le_bytes(*bytes) << (64 - 8 * GRAM);
        (gram.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - self.bits)) as u32
    }
}
