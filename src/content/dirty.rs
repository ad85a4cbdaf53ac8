//! Bytes that were written to a file and have no slots yet.
//!
//! Pieces never overlap and never cross a multiple of [`WINDOW`], so equal files are cut into equal
//! extents however they were written.

use std::collections::BTreeMap;
use std::ops::Range;

pub const WINDOW: u64 = 1 << 20;

/// A piece this long is part of a stream, and will probably grow to the end of its window.
pub const STREAMING: usize = 128 << 10;

#[derive(Debug, Default)]
pub struct Dirty {
    pieces: BTreeMap<u64, Vec<u8>>,
    bytes: u64,
    full_windows: usize,
}

impl Dirty {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub fn has_full_window(&self) -> bool {
        self.full_windows > 0
    }

    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let done = self.write_some(offset, bytes);
            offset += done as u64;
            bytes = &bytes[done..];
        }
    }

    /// Writes as far as the end of one piece or of one gap.
    fn write_some(&mut self, offset: u64, bytes: &[u8]) -> usize {
        let window = offset - offset % WINDOW..offset - offset % WINDOW + WINDOW;
        let next = self
            .pieces
            .range(offset + 1..window.end)
            .next()
            .map_or(window.end, |(start, _)| *start);
        let fits = bytes.len().min((next - offset) as usize);
        let before = self.pieces.range(window.start..=offset).next_back();
        let start = before
            .filter(|(start, piece)| **start + piece.len() as u64 >= offset)
            .map_or(offset, |(at, _)| *at);
        let piece = self.pieces.entry(start).or_default();
        let within = (offset - start) as usize;
        if within < piece.len() {
            let count = fits.min(piece.len() - within);
            piece[within..within + count].copy_from_slice(&bytes[..count]);
            return count;
        }
        if piece.len() + fits >= STREAMING && !piece.is_empty() {
            piece.reserve_exact((next - offset) as usize);
        }
        piece.extend_from_slice(&bytes[..fits]);
        self.bytes += fits as u64;
        self.full_windows += usize::from(piece.len() as u64 == WINDOW);
        fits
    }

    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &[u8])> {
        let before = self.pieces.range(..range.start).next_back();
        before
            .into_iter()
            .chain(self.pieces.range(range.clone()))
            .filter_map(move |(&at, piece)| {
                let (start, end) = (range.start.max(at), range.end.min(at + piece.len() as u64));
                (start < end).then(|| (start, &piece[(start - at) as usize..(end - at) as usize]))
            })
    }

    pub fn pieces(&self) -> impl ExactSizeIterator<Item = (u64, &[u8])> {
        self.pieces
            .iter()
            .map(|(offset, piece)| (*offset, piece.as_slice()))
    }

    pub fn into_pieces(self) -> impl Iterator<Item = (u64, Vec<u8>)> {
        self.pieces.into_iter()
    }

    /// Removes up to `limit` pieces that fill their window.
    pub fn take_full_windows(&mut self, limit: usize) -> Dirty {
        let full = self
            .pieces
            .extract_if(.., |_, piece| piece.len() as u64 == WINDOW)
            .take(limit);
        let pieces: BTreeMap<_, _> = full.collect();
        let taken = Dirty {
            bytes: pieces.len() as u64 * WINDOW,
            full_windows: pieces.len(),
            pieces,
        };
        self.bytes -= taken.bytes;
        self.full_windows -= taken.full_windows;
        taken
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn overlapping_writes_read_back_as_the_latest(writes in vec((0..3800usize, 0..200usize), 0..100)) {
            let (mut dirty, mut model) = (Dirty::default(), vec![0; 4000]);
            let origin = WINDOW - 2000;
            for (round, (start, length)) in (1..).zip(writes) {
                dirty.write(origin + start as u64, &vec![round; length]);
                model[start..start + length].fill(round);
                let mut found = vec![0; 4000];
                for (at, piece) in dirty.within(origin..origin + 4000) {
                    prop_assert_eq!(at / WINDOW, (at + piece.len() as u64 - 1) / WINDOW);
                    found[(at - origin) as usize..][..piece.len()].copy_from_slice(piece);
                }
                prop_assert_eq!(&found, &model);
                prop_assert_eq!(dirty.bytes(), model.iter().filter(|byte| **byte != 0).count() as u64);
            }
        }
    }

    #[test]
    fn only_full_windows_are_taken() {
        let mut dirty = Dirty::default();
        dirty.write(1, &vec![7; 2 * WINDOW as usize]);
        let taken = dirty.take_full_windows(8);
        assert_eq!(
            taken.pieces().map(|(at, _)| at).collect::<Vec<_>>(),
            [WINDOW]
        );
        assert_eq!((dirty.bytes(), dirty.has_full_window()), (WINDOW, false));
    }
}
