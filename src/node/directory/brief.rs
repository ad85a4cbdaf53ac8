//! Reads that wait for a quick disk on the spot, since waking another thread takes longer.

use std::fs::File;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::system;

const BRIEF: Duration = Duration::from_micros(400);
/// After so many waits in a row that were in vain, as on a hard disk, only some reads wait.
const PATIENCE: u32 = 8;
const RETRY_EVERY: u32 = 16;

#[derive(Default)]
pub struct BriefReads {
    /// Reads that have missed the page cache since one was worth waiting for.
    misses: AtomicU32,
}

impl BriefReads {
    /// Whether `buffer` was filled. If not, the disk has been asked for it.
    pub fn read(&self, file: &File, offset: u64, buffer: &mut [u8]) -> bool {
        let (mut filled, mut deadline) = (0, None);
        while filled < buffer.len() {
            let at = offset.saturating_add(filled as u64);
            match system::read_cached(file, at, &mut buffer[filled..]) {
                Ok(count) if count > 0 => filled += count,
                Err(error)
                    if error.kind() == ErrorKind::WouldBlock
                        && *deadline.get_or_insert_with(|| self.deadline()) > Instant::now() =>
                {
                    std::thread::yield_now();
                }
                _ => return false,
            }
        }
        if deadline.is_some() {
            self.misses.store(0, Relaxed);
        }
        true
    }

    fn deadline(&self) -> Instant {
        let misses = self.misses.fetch_add(1, Relaxed);
        let is_promising = misses < PATIENCE || misses.is_multiple_of(RETRY_EVERY);
        Instant::now() + BRIEF * u32::from(is_promising)
    }
}
