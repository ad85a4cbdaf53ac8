//! Time, behind a trait so that a simulation can own it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::time::ClockId;

/// A source of time.
pub trait Clock: Send + Sync {
    /// Nanoseconds since 1970. It may jump either way.
    fn wall(&self) -> i64;

    /// The wall clock as the kernel reads it to stamp files, which is a little behind.
    fn file_time(&self) -> i64 {
        self.wall()
    }

    /// Time since some fixed moment. It never goes back, and runs on while the machine sleeps.
    fn elapsed(&self) -> Duration;
}

/// The machine's clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn wall(&self) -> i64 {
        let nanos = |span: Duration| i64::try_from(span.as_nanos()).unwrap_or(i64::MAX);
        match SystemTime::now().duration_since(UNIX_EPOCH) {
            Ok(after) => nanos(after),
            Err(before) => -nanos(before.duration()),
        }
    }

    fn file_time(&self) -> i64 {
        let now = read(ClockId::CLOCK_REALTIME_COARSE).as_nanos();
        i64::try_from(now).unwrap_or(i64::MAX)
    }

    fn elapsed(&self) -> Duration {
        read(ClockId::CLOCK_BOOTTIME)
    }
}

fn read(clock: ClockId) -> Duration {
    let now = clock.now().expect("Linux has had both clocks since 2.6.39");
    Duration::new(now.tv_sec() as u64, now.tv_nsec() as u32)
}
