//! Zeros after the end of the journal, while commits come thick and fast.
//!
//! Syncing an overwrite spares the filesystem below the inode and the allocation that an append
//! makes it write. The zeros are trimmed when the commits stop, so they never count as stored.

use std::io;
use std::time::Duration;

use super::io::NodeHandle;

/// This many commits, each this soon after the last, are thick and fast.
const STREAK: u32 = 16;
const SOON: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Headroom {
    /// Where the zeros end, if there are any.
    until: Option<u64>,
    streak: u32,
    last: Duration,
}

/// What follows a record in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sequel {
    Untouched,
    Zeros(usize),
    Nothing,
}

impl Headroom {
    pub fn is_open(&self) -> bool {
        self.until.is_some()
    }

    /// For a record that ends at `end`, and that a program waits for if it `is_urgent`.
    pub fn after(&mut self, end: u64, is_urgent: bool, now: Duration, step: usize) -> Sequel {
        let is_soon = now.saturating_sub(std::mem::replace(&mut self.last, now)) <= SOON;
        self.streak = if is_soon {
            self.streak.saturating_add(1)
        } else {
            0
        };
        match self.until {
            Some(_) if !is_urgent => {
                *self = Headroom::default();
                Sequel::Nothing
            }
            Some(until) if end <= until => Sequel::Untouched,
            _ if is_urgent && self.streak >= STREAK => {
                self.until = Some(end + step as u64);
                Sequel::Zeros(step)
            }
            _ => {
                self.until = None;
                Sequel::Untouched
            }
        }
    }
}

impl Sequel {
    /// A bucket has nothing to gain.
    pub fn write(self, handle: &NodeHandle, file: &str, end: u64) -> io::Result<()> {
        match self {
            Sequel::Zeros(count) if !handle.node.is_remote() => {
                handle.write(file, end, &vec![0; count])
            }
            Sequel::Nothing => handle.node.truncate(file, end),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_streak_gets_zeros_and_the_next_quiet_record_trims_them() {
        let mut headroom = Headroom::default();
        let mut commit = |number: u64, gap: u64, is_urgent| {
            headroom.after(
                number * 10,
                is_urgent,
                Duration::from_millis(number * gap),
                1000,
            )
        };
        assert!((1..100).all(|number| commit(number, 60, true) == Sequel::Untouched));
        let filled: Vec<_> = (100..300)
            .filter(|&number| commit(number, 1, true) == Sequel::Zeros(1000))
            .collect();
        assert_eq!(filled, [115, 216]);
        assert_eq!(commit(300, 1, false), Sequel::Nothing);
        assert_eq!(commit(301, 1, false), Sequel::Untouched);
    }
}
