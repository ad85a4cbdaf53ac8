//! Content-defined anchors, which find bytes that have moved anywhere in the base.
//!
//! One anchor inside a moved block is enough, since a match is extended both ways. So the base is
//! sampled a page at a time, in an order that is useful wherever it stops: by turns outwards from
//! where matching ended, and over the whole base at ever finer steps. The table has a fixed size,
//! and a newer anchor replaces an older one.

use super::reader::Base;
use super::reader::{PAGE, Reader};

/// An anchor is a hash of this many bytes, and its position is their end.
pub(super) const SPAN: usize = 32;
const MOST_ENTRIES: u64 = 1 << 20;
/// An entry is a position above this many bits of the hash, which reject most false hits without a read.
const CHECK_BITS: u32 = 20;
const CHECK: u64 = (1 << CHECK_BITS) - 1;
/// Pages between the outward samples: a call of 1 MiB always spans one.
const OUTWARD_STEP: u64 = 48;

/// A random word for each byte.
static GEAR: [u64; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        table[byte] = mix(mix(byte as u64 + 1));
        byte += 1;
    }
    table
};

const fn mix(word: u64) -> u64 {
    let word = (word ^ (word >> 31)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    word ^ (word >> 29)
}

pub(super) struct Anchors {
    pages: u64,
    /// The mean distance between anchors.
    spacing: u64,
    table: Vec<u64>,
    /// Pages sampled so far.
    sampled: u64,
    /// Steps taken over the whole base.
    sweep: u64,
    /// The page that the outward samples surround, and how many of them have been taken.
    centre: u64,
    outward: u64,
}

impl Anchors {
    pub fn new(size: u64, least_spacing: u64) -> Self {
        Self {
            pages: size.div_ceil(PAGE),
            spacing: (size / (MOST_ENTRIES / 2)).clamp(least_spacing, 256),
            table: Vec::new(),
            sampled: 0,
            sweep: 0,
            centre: 0,
            outward: 0,
        }
    }

    pub fn spacing(&self) -> usize {
        self.spacing as usize
    }

    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    /// Samples pages until `allowance` bytes have been read in all. `cursor` is where matching ended.
    pub fn sample(&mut self, reader: &mut Reader, base: &dyn Base, cursor: u64, allowance: u64) {
        if (cursor / PAGE).abs_diff(self.centre) > OUTWARD_STEP * (1 + self.outward / 8) {
            (self.centre, self.outward) = (cursor / PAGE, 0);
        }
        while self.sampled < allowance / PAGE {
            let Some(page) = self.next_page() else { return };
            if self.table.is_empty() {
                let entries =
                    (self.pages.saturating_mul(2 * PAGE) / self.spacing).min(MOST_ENTRIES);
                self.table = vec![0; entries.next_power_of_two() as usize];
            }
            self.sampled += 1;
            for (end, hash) in anchors(reader.page(base, page), self.spacing) {
                let slot = self.slot(hash);
                // Beyond 16 TiB the position wraps, and suggests a match that is then refused.
                self.table[slot] = ((page * PAGE + end as u64) << CHECK_BITS) | (hash & CHECK);
            }
        }
    }

    /// Pairs of a position in `new` and one in the base that seem to follow the same bytes.
    pub fn hits(&self, new: &[u8]) -> impl Iterator<Item = (usize, u64)> {
        anchors(new, self.spacing).filter_map(|(end, hash)| {
            let entry = *self.table.get(self.slot(hash))?;
            (entry != 0 && entry & CHECK == hash & CHECK).then_some((end, entry >> CHECK_BITS))
        })
    }

    fn slot(&self, hash: u64) -> usize {
        (hash >> CHECK_BITS) as usize & self.table.len().wrapping_sub(1)
    }

    fn next_page(&mut self) -> Option<u64> {
        if self.sampled.is_multiple_of(2) {
            let distance = self.outward.div_ceil(2) * OUTWARD_STEP;
            let ahead = Some(self.centre + distance).filter(|&page| page < self.pages);
            let behind = self.centre.checked_sub(distance);
            let page = if self.outward.is_multiple_of(2) {
                behind
            } else {
                ahead
            };
            self.outward += u64::from(ahead.or(behind).is_some());
            if page.is_some() {
                return page;
            }
        }
        // Counting with the bits reversed halves the gaps between samples, again and again.
        let steps = self.pages.next_power_of_two();
        while self.sweep < steps {
            let page = self.sweep.reverse_bits().unbounded_shr(64 - steps.ilog2());
            self.sweep += 1;
            if page < self.pages {
                return Some(page);
            }
        }
        None
    }
}

/// The position and hash of each anchor in `bytes`. A run of one repeated anchor counts once.
fn anchors(bytes: &[u8], spacing: u64) -> impl Iterator<Item = (usize, u64)> {
    let threshold = u64::MAX / spacing;
    let (mut rolling, mut last) = (0u64, 0);
    bytes.iter().enumerate().filter_map(move |(index, &byte)| {
        rolling = (rolling << (64 / SPAN)).wrapping_add(GEAR[usize::from(byte)]);
        if rolling > threshold || rolling == last || index + 1 < SPAN {
            return None;
        }
        last = rolling;
        Some((index + 1, mix(rolling)))
    })
}
