//! Makes each of a burst of small commits a single flush on each node.
//!
//! Syncing an append has the filesystem below write its own journal too, which on a hard disk is
//! two more seeks. So during a burst zeros follow the journal, and records overwrite them. On slow
//! disks the records also carry more of the new bytes, which spares appending to the shares.
//! The zeros are trimmed when the commits stop.

use std::io;
use std::time::Duration;

use crate::store::io::NodeHandle;

/// A commit that begins this soon after the end of the last one continues a streak.
const SOON: Duration = Duration::from_millis(50);
/// So many commits in a streak make a burst. On slow disks one does.
const STREAK: u32 = 15;
/// Disks are slow if each of the last commits, of so many at most and at least, took this long.
const SEEK: Duration = Duration::from_millis(4);
const TIMED: (u32, u32) = (16, 2);
/// Records on slow disks carry this many times the usual bytes.
const SLOW_TAILS: usize = 16;

#[derive(Default)]
pub struct Burst {
    /// Where the zeros end, if there are any.
    zeros_until: Option<u64>,
    /// The commits of the streak, and when the last one ended.
    streak: u32,
    last_end: Duration,
    /// The commits since the last quick one, and whether there was any.
    slow_commits: u32,
    was_ever_quick: bool,
}

/// What follows a record in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Padding {
    Untouched,
    Zeros(usize),
    Trimmed,
}

impl Burst {
    pub fn begin_commit(&mut self, now: Duration) {
        self.streak *= u32::from(now <= self.last_end + SOON);
    }

    pub fn end_commit(&mut self, began: Duration, now: Duration) {
        let is_slow = now >= began + SEEK;
        self.slow_commits = u32::from(is_slow) * self.slow_commits.saturating_add(1);
        self.was_ever_quick |= !is_slow;
        (self.streak, self.last_end) = (self.streak.saturating_add(1), now);
    }

    fn is_on_slow_disks(&self) -> bool {
        let enough = if self.was_ever_quick {
            TIMED.0
        } else {
            TIMED.1
        };
        self.streak > 0 && self.slow_commits >= enough
    }

    /// How many zeros are added at once. On slow disks it is more, and more again once those are used up.
    pub fn zeros(&self, usual_tail: usize, room: usize) -> usize {
        let tails = match self.is_on_slow_disks() {
            true if self.has_zeros() => 128,
            true => 64,
            false => 32,
        };
        room.min(tails * usual_tail)
    }

    /// The most new bytes of a stream that this commit carries in its record. Every node keeps those
    /// whole, so they exceed the `usual` only within the `room` that the nodes have for it.
    pub fn tail_bytes(&self, usual: usize, room: usize) -> usize {
        match self.is_on_slow_disks() {
            true => (usual * SLOW_TAILS).min(room).max(usual),
            false => usual,
        }
    }

    pub fn has_zeros(&self) -> bool {
        self.zeros_until.is_some()
    }

    /// For a new journal, or one that an epoch has trimmed.
    pub fn restart(&mut self) {
        (self.zeros_until, self.streak) = (None, 0);
    }

    /// For a record that ends at `end`, and that a program waits for if it `is_urgent`.
    pub fn padding_after(&mut self, end: u64, is_urgent: bool, step: usize) -> Padding {
        match self.zeros_until.take() {
            Some(_) if !is_urgent => Padding::Trimmed,
            Some(until) if end <= until => {
                self.zeros_until = Some(until);
                Padding::Untouched
            }
            _ if is_urgent && (self.streak >= STREAK || self.is_on_slow_disks()) => {
                self.zeros_until = Some(end + step as u64);
                Padding::Zeros(step)
            }
            _ => Padding::Untouched,
        }
    }
}

impl Padding {
    /// A bucket gets no zeros, since it never overwrites in place.
    pub fn write(self, handle: &NodeHandle, file: &str, end: u64) -> io::Result<()> {
        match self {
            Padding::Zeros(count) if !handle.node.is_remote() => {
                handle.write(file, end, &vec![0; count])
            }
            Padding::Trimmed => handle.node.truncate(file, end),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The numbers of those among 120 records of ten bytes that get zeros, and what the last may carry.
    fn play(burst: &mut Burst, gap_ms: u64, took_ms: u64) -> (Vec<u64>, usize) {
        let (mut filled, mut carried) = (Vec::new(), 0);
        for number in 0..120 {
            let began = Duration::from_millis(number * (gap_ms + took_ms));
            burst.begin_commit(began);
            carried = burst.tail_bytes(10, 1000);
            let padding = burst.padding_after(number * 10, true, 1000);
            filled.extend((padding == Padding::Zeros(1000)).then_some(number));
            burst.end_commit(began, began + Duration::from_millis(took_ms));
        }
        (filled, carried)
    }

    #[test]
    fn only_a_streak_gets_zeros_and_the_next_quiet_record_trims_them() {
        let mut burst = Burst::default();
        assert_eq!(play(&mut Burst::default(), 60, 30), (vec![], 10));
        assert_eq!(play(&mut burst, 1, 1), (vec![15, 116], 10));
        assert_eq!(burst.padding_after(1200, false, 1000), Padding::Trimmed);
        assert_eq!(burst.padding_after(1210, false, 1000), Padding::Untouched);
    }

    #[test]
    fn on_slow_disks_a_burst_begins_sooner_and_its_records_carry_more() {
        let mut burst = Burst::default();
        assert_eq!(play(&mut burst, 1, 80), (vec![2, 103], 160));
        assert_eq!([50, 0].map(|room| burst.tail_bytes(10, room)), [50, 10]);
    }
}
