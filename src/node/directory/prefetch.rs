//! Brings a range of a file into the page cache, in the way that suits the disk.
//!
//! Advice queues the whole range at once, which a hard disk needs if it is not to seek between
//! readers. But the kernel then handles each page on its own, which costs a quick disk more time than
//! the reading does. Its own read-ahead takes many pages at a time, so there the range is read through.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use nix::fcntl::PosixFadviseAdvice::{POSIX_FADV_SEQUENTIAL, POSIX_FADV_WILLNEED};
use nix::sys::sendfile::sendfile64;
use parking_lot::Mutex;

use super::system;

/// The kernel cuts each piece of advice to the readahead size, whose default is this.
const ADVICE_STEP: u64 = 128 << 10;
/// Reading through goes in steps of this size, and stops at the first that takes as long as a seek.
const STEP: u64 = 1 << 20;
const SEEK: Duration = Duration::from_millis(8);
/// The kernel's read-ahead starts small, so a shorter range would gain nothing.
const SHORTEST: u64 = 2 * STEP;
const MOST_SKIPPED: u32 = 256;

/// Tries to read through less and less often while that turns out slow.
#[derive(Default)]
struct Backoff {
    skipped: u32,
    to_skip: u32,
}

impl Backoff {
    fn is_due(&mut self) -> bool {
        self.skipped += 1;
        self.skipped > self.to_skip
    }

    fn note(&mut self, was_quick: bool) {
        let to_skip = MOST_SKIPPED.min(4 * self.to_skip + 1);
        (self.skipped, self.to_skip) = (0, to_skip * u32::from(!was_quick));
    }
}

#[derive(Default)]
pub struct Prefetcher(Mutex<Backoff>);

impl Prefetcher {
    /// `reopen` gives the file under a new descriptor, with a read-ahead of its own.
    pub fn fetch(
        &self,
        file: &File,
        mut range: Range<u64>,
        reopen: impl FnOnce() -> io::Result<File>,
    ) {
        if range.end.saturating_sub(range.start) >= SHORTEST && self.0.lock().is_due() {
            let was_quick = reopen().and_then(|own| read_through(&own, &mut range));
            self.0.lock().note(was_quick.unwrap_or(false));
        }
        for start in range.clone().step_by(ADVICE_STEP as usize) {
            let length = ADVICE_STEP.min(range.end - start);
            system::advise(file, start, length, POSIX_FADV_WILLNEED);
        }
    }
}

/// Takes what it has read off the range, and returns whether every step was quick. No byte is copied.
fn read_through(file: &File, range: &mut Range<u64>) -> io::Result<bool> {
    let nowhere = File::options().write(true).open("/dev/null")?;
    system::advise(file, 0, 0, POSIX_FADV_SEQUENTIAL);
    while !range.is_empty() {
        let (began, length) = (Instant::now(), STEP.min(range.end - range.start));
        let count = sendfile64(
            &nowhere,
            file,
            Some(&mut (range.start as _)),
            length as usize,
        )?;
        range.start += count as u64;
        if count == 0 || began.elapsed() >= SEEK {
            return Ok(false);
        }
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_disk_is_seldom_read_through_and_one_quick_try_ends_that() {
        let mut backoff = Backoff::default();
        let mut tries = |count, was_quick| {
            let tried = |_: &u32| backoff.is_due().then(|| backoff.note(was_quick)).is_some();
            Vec::from_iter((0..count).filter(tried))
        };
        assert_eq!(tries(116, false), [0, 2, 8, 30]);
        assert_eq!(tries(3, true), [0, 1, 2]);
    }
}
