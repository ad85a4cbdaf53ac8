//! How much a stream of writes puts in each commit.
//!
//! A commit costs each hard disk a few seeks, so commits should be large. Yet what was accepted must
//! be durable within seconds. So they grow only while the nodes hold writers up, and to what the
//! nodes have been seen to write in less than a second.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Bytes in the store's memory at which a commit does not wait for its time, at the least.
pub const COMMIT_BYTES: u64 = 48 << 20;
const MOST_COMMIT_BYTES: u64 = 192 << 20;
/// What writers may add while such a commit is under way. The disks go on with it afterwards.
const OVERLAP: u64 = 32 << 20;
const COMMIT_TIME: Duration = Duration::from_millis(800);

pub struct Pace(AtomicU64);

impl Default for Pace {
    fn default() -> Pace {
        Pace(COMMIT_BYTES.into())
    }
}

impl Pace {
    pub fn is_commit_due(&self, uncommitted: u64) -> bool {
        uncommitted > self.0.load(Relaxed)
    }

    /// Whether writers have to wait for a commit.
    pub fn is_outrun(&self, uncommitted: u64) -> bool {
        uncommitted > self.0.load(Relaxed) + OVERLAP
    }

    /// Takes in a commit of `bytes`, during which the uncommitted ones rose to `peak`.
    pub fn note_commit(&self, bytes: u64, peak: u64, took: Duration) {
        let affordable = u128::from(bytes) * COMMIT_TIME.as_micros() / took.as_micros().max(1);
        let affordable = affordable.clamp(COMMIT_BYTES.into(), MOST_COMMIT_BYTES.into()) as u64;
        if self.is_outrun(peak) {
            self.0.store(affordable, Relaxed);
        } else if took > COMMIT_TIME {
            self.0.fetch_min(affordable, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commits_grow_while_writers_wait_and_shrink_when_the_nodes_slow_down() {
        let pace = Pace::default();
        let after = |bytes: u64, peak: u64, millis| {
            pace.note_commit(bytes << 20, peak << 20, Duration::from_millis(millis));
            pace.0.load(Relaxed) >> 20
        };
        assert_eq!(after(50, 60, 20), 48, "nobody waited");
        assert_eq!(after(50, 81, 150), 192);
        assert_eq!(after(1, 1, 30), 192, "a small commit says nothing");
        assert_eq!(after(192, 225, 1600), 96);
        assert_eq!(after(40, 40, 2500), 48);
    }
}
