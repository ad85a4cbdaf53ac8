//! The aligner's state between the calls of one save: its position in the base, and its indexes.
//!
//! All of it is a hint. A wrong one costs time or space, never a wrong byte.

use std::ops::Range;

use super::anchors::Anchors;
use super::budget::{Budget, Limits};
use super::grams::Grams;
use super::reader::Base;
use super::reader::{PAGE, Reader};

/// An insertion of about this many bytes is first sought in a narrow window.
const SMALL_EDIT: u64 = 256;

pub(super) struct Search {
    pub limits: &'static Limits,
    pub budget: Budget,
    pub reader: Reader,
    pub grams: Grams,
    pub anchors: Anchors,
    /// Base position less new position, wrapping, of the last two trusted matches.
    shifts: [u64; 2],
    /// Where in the base the last trusted match ended.
    pub cursor: u64,
    /// The length of that match, with the adjacent matches before it.
    match_length: u64,
    /// Bytes passed since then.
    pub unmatched: u64,
    /// Where the last call ended.
    next_offset: u64,
    /// Where in the base the last call ended, if it ended in a match.
    pub next_from: Option<u64>,
    /// Bytes in the present run of consecutive calls.
    run: u64,
}

impl Search {
    pub fn new(limits: &'static Limits, size: u64) -> Self {
        Self {
            limits,
            budget: Budget::new(limits, size),
            reader: Reader::new(size),
            grams: Grams::default(),
            anchors: Anchors::new(size, limits.anchor_spacing),
            shifts: [0; 2],
            cursor: 0,
            match_length: 0,
            unmatched: 0,
            next_offset: 0,
            next_from: Some(0),
            run: 0,
        }
    }

    /// Starts a call. One that does not follow the last is expected at its own offset.
    pub fn begin(&mut self, offset: u64, length: usize) {
        if offset != self.next_offset {
            self.trust(0, offset..offset);
            (self.next_from, self.run) = (Some(offset), 0);
            self.budget.top_up();
        }
        self.run += length as u64;
        self.next_offset = offset.wrapping_add(length as u64);
    }

    /// Notes that the new file has followed the base at `shift` over `matched`.
    pub fn trust(&mut self, shift: u64, matched: Range<u64>) {
        if shift != self.shift() {
            self.shifts = [shift, self.shift()];
        }
        if matched.start != self.cursor {
            self.match_length = 0;
        }
        self.match_length += matched.end - matched.start;
        (self.cursor, self.unmatched) = (matched.end, 0);
    }

    pub fn shift(&self) -> u64 {
        self.shifts[0]
    }

    /// The shifts worth trying without an index, likeliest first.
    pub fn known_shifts(&self) -> impl Iterator<Item = u64> + use<> {
        let [last, earlier] = self.shifts;
        let earlier = Some(earlier).filter(|&shift| shift != last && self.in_stream());
        let none = Some(0).filter(|_| last != 0 && earlier != Some(0));
        [Some(last), earlier, none].into_iter().flatten()
    }

    pub fn in_stream(&self) -> bool {
        self.run >= self.limits.stream
    }

    /// Keeps the index of short strings around `cursor`, as far as the budget allows.
    pub fn move_window(&mut self, base: &dyn Base, left_in_call: usize) {
        let (needed, wanted) = self.windows(left_in_call);
        let window = self.grams.window();
        let covered = window.start <= needed.start && needed.end <= window.end;
        let cost = (wanted.end - wanted.start) as usize / self.limits.stride / 4;
        if !covered && !needed.is_empty() && self.budget.affords(cost) {
            self.budget.spend(cost);
            self.grams
                .build(&mut self.reader, base, wanted, self.limits.stride);
        }
    }

    /// The range that the index has to cover, and the wider one to build if it does not.
    fn windows(&self, left_in_call: usize) -> (Range<u64>, Range<u64>) {
        let (size, width) = (self.reader.size(), self.limits.window);
        let cursor = self.cursor.min(size);
        let around = |behind: u64, ahead: u64| {
            cursor.saturating_sub(behind)..size.min(cursor.saturating_add(ahead))
        };
        if size <= width && self.run >= size / 16 {
            (0..size, 0..size)
        } else if self.in_stream() && self.match_length >= width / 16 && self.unmatched < SMALL_EDIT
        {
            // Where edits are far apart, a wide index would be rebuilt for each, so use a narrow one.
            (
                around(0, 4 * SMALL_EDIT),
                around(SMALL_EDIT, 8 * SMALL_EDIT),
            )
        } else if self.in_stream() {
            (
                around(width / 16, width / 8),
                around(width / 4, width / 4 * 3),
            )
        } else {
            let needed = around(0, self.unmatched + left_in_call as u64);
            let pages =
                cursor - cursor % PAGE..size.min(needed.end.div_ceil(PAGE).saturating_mul(PAGE));
            (needed, pages)
        }
    }

    /// Adds to the anchors as many pages as the bytes missed so far justify.
    pub fn sample_base(&mut self, base: &dyn Base) {
        let allowance = self.budget.allowance(self.run);
        self.anchors
            .sample(&mut self.reader, base, self.cursor, allowance);
    }
}
