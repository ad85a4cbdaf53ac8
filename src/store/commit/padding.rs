//! Zeros after the end of the journal, during a burst of commits.
//!
//! Syncing an overwrite spares the filesystem below the inode and the allocation that an append
//! makes it write. The zeros are trimmed when the commits stop, so they never count as stored.

use std::io;
use std::time::Duration;

use crate::store::io::NodeHandle;

/// This many commits, each this soon after the last, make a burst.
const STREAK: u32 = 16;
const SOON: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Preallocation {
    /// Where the zeros end, if there are any.
    until: Option<u64>,
    streak: u32,
    last: Duration,
}

/// What follows a record in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Padding {
    Untouched,
    Zeros(usize),
    Trimmed,
}

impl Preallocation {
    pub fn is_open(&self) -> bool {
        self.until.is_some()
    }

    /// For a record that ends at `end`, and that a program waits for if it `is_urgent`.
    pub fn after(&mut self, end: u64, is_urgent: bool, now: Duration, step: usize) -> Padding {
        let is_soon = now.saturating_sub(std::mem::replace(&mut self.last, now)) <= SOON;
        self.streak = u32::from(is_soon) * self.streak.saturating_add(1);
        match self.until {
            Some(_) if !is_urgent => {
                *self = Preallocation::default();
                Padding::Trimmed
            }
            Some(until) if end <= until => Padding::Untouched,
            _ if is_urgent && self.streak >= STREAK => {
                self.until = Some(end + step as u64);
                Padding::Zeros(step)
            }
            _ => {
                self.until = None;
                Padding::Untouched
            }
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

    #[test]
    fn only_a_streak_gets_zeros_and_the_next_quiet_record_trims_them() {
        let mut preallocation = Preallocation::default();
        let mut commit = |number: u64, gap: u64, is_urgent| {
            let now = Duration::from_millis(number * gap);
            preallocation.after(number * 10, is_urgent, now, 1000)
        };
        assert!((1..100).all(|number| commit(number, 60, true) == Padding::Untouched));
        let filled: Vec<_> = (100..300)
            .filter(|&number| commit(number, 1, true) == Padding::Zeros(1000))
            .collect();
        assert_eq!(filled, [115, 216]);
        assert_eq!(commit(300, 1, false), Padding::Trimmed);
        assert_eq!(commit(301, 1, false), Padding::Untouched);
    }
}
