//! Tells a sequential reader from others, and says what to ask the nodes for ahead of it.
//!
//! It asks for long ranges at once, since a hard disk that serves several readers seeks between them.

use std::ops::Range;

use crate::content::WINDOW;

/// The kernel asks for this much at once only when it is reading ahead itself.
const SEQUENTIAL: u64 = 64 << 10;
/// The kernel's requests arrive out of order by up to this much.
const NEAR: u64 = 8 * WINDOW;
/// A reader that stops early, as one that wants a header does, has cost this and twice what it read.
const FIRST_AHEAD: u64 = 4 * WINDOW;

#[derive(Default)]
pub struct ReadAhead {
    /// What has been read in sequence.
    run: Range<u64>,
    /// How far the nodes have been asked, and the position at which they are asked for more.
    asked_to: u64,
    due_at: u64,
}

impl ReadAhead {
    /// Returns whether it is time to [`advance`](ReadAhead::advance).
    pub fn note_read(&mut self, read: Range<u64>) -> bool {
        let is_long = read.end - read.start >= SEQUENTIAL;
        if self.run.end.abs_diff(read.start) > NEAR {
            (self.asked_to, self.due_at, self.run) = (read.start, 0, read);
            return false;
        }
        if is_long {
            self.run.end = self.run.end.max(read.end);
            self.asked_to = self.asked_to.max(read.start);
        }
        is_long && self.run.end >= self.due_at
    }

    pub fn is_streaming(&self) -> bool {
        self.due_at > 0
    }

    /// What the nodes have yet to be asked for, to be ahead by at most `limit`.
    pub fn wanted(&self, limit: u64) -> Range<u64> {
        let ahead = limit.min(FIRST_AHEAD + 2 * (self.run.end - self.run.start));
        self.asked_to..self.asked_to.max((self.run.end + ahead) / WINDOW * WINDOW)
    }

    /// The nodes have been asked for all before `end`. They are asked again half way there.
    pub fn advance(&mut self, end: u64) {
        (self.asked_to, self.due_at) = (end, self.run.end.midpoint(end));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is asked for, in MiB, when these MiB are read.
    fn asked(reads: impl IntoIterator<Item = u64>) -> Vec<Range<u64>> {
        let (mut reader, mut asked) = (ReadAhead::default(), Vec::new());
        for mib in reads {
            if reader.note_read(mib * WINDOW..(mib + 1) * WINDOW) {
                let wanted = reader.wanted(64 * WINDOW);
                reader.advance(wanted.end);
                asked.push(wanted.start / WINDOW..wanted.end / WINDOW);
            }
        }
        asked
    }

    #[test]
    fn a_stream_is_asked_for_once_in_growing_ranges_even_if_its_reads_are_shuffled() {
        let ranges = [0..7, 7..16, 16..34, 34..70, 70..110, 110..142];
        assert_eq!(asked(0..100), ranges);
        let shuffled = asked((0..100).map(|mib| mib ^ 3));
        assert!(shuffled.windows(2).all(|it| it[0].end == it[1].start));
        assert!(shuffled.len() <= ranges.len());
    }

    #[test]
    fn a_reader_that_jumps_gets_nothing_until_it_goes_on_and_then_little() {
        assert_eq!(asked([500, 100, 900, 300]), []);
        assert_eq!(asked([500, 501, 100, 101]), [501..510, 101..110]);
    }
}
