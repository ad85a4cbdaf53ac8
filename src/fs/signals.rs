//! What the filesystem's threads tell each other: that there is work, that programs are busy, and when to stop.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// Is told how much of the total is done, and says whether to go on.
pub type Watch<'a> = &'a mut dyn FnMut(u64, u64) -> bool;

/// Background work goes on for this long at a time. What it has asked for ahead keeps the disks busy
/// into its pause, so much shorter turns would leave them no rest.
const TURN: Duration = Duration::from_millis(100);
const PAUSE_PER_TURN: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Wakes one background thread. A call that comes while the thread is busy is remembered.
#[derive(Default)]
struct Wakeup {
    is_set: Mutex<bool>,
    was_set: Condvar,
}

impl Wakeup {
    fn wake(&self) {
        *self.is_set.lock() = true;
        self.was_set.notify_one();
    }

    fn wait(&self, limit: Option<Duration>) {
        let mut is_set = self.is_set.lock();
        match limit {
            Some(limit) => drop(self.was_set.wait_while_for(&mut is_set, |it| !*it, limit)),
            None => self.was_set.wait_while(&mut is_set, |it| !*it),
        }
        *is_set = false;
    }
}

/// The background threads.
#[derive(Clone, Copy)]
pub enum Worker {
    Pack,
    Commit,
    Mirror,
    Probe,
    Repair,
    Compact,
    Census,
    Merge,
    Totals,
}

#[derive(Default)]
pub struct Signals {
    wakeups: [Wakeup; 9],
    /// Counts reads and writes, so that background work can tell when to step aside.
    activity: AtomicU64,
    /// All background work pauses together, or each job would fill the pauses of the others.
    paused_until: Mutex<Option<Instant>>,
    is_stopping: AtomicBool,
}

impl Signals {
    pub fn wake(&self, worker: Worker) {
        self.wakeups[worker as usize].wake();
    }

    pub fn wait(&self, worker: Worker, limit: Option<Duration>) {
        self.wakeups[worker as usize].wait(limit);
    }

    pub fn note_activity(&self) {
        self.activity.fetch_add(1, Relaxed);
    }

    pub fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
        self.wakeups.iter().for_each(Wakeup::wake);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    /// Sleeps through wake-ups, but not through a stop.
    pub fn sleep(&self, time: Duration) {
        let end = Instant::now() + time;
        while !self.is_stopping() && Instant::now() < end {
            let left = end.saturating_duration_since(Instant::now());
            thread::sleep(left.min(Duration::from_millis(100)));
        }
    }
}

/// Gives the disks to programs for most of the time while any is using them.
pub struct Throttle<'a> {
    signals: &'a Signals,
    /// A simulation has no threads, and must not sleep.
    may_sleep: bool,
    activity: u64,
    since: Instant,
}

impl<'a> Throttle<'a> {
    pub fn new(signals: &'a Signals, may_sleep: bool) -> Throttle<'a> {
        Throttle {
            signals,
            may_sleep,
            activity: signals.activity.load(Relaxed),
            since: Instant::now(),
        }
    }

    pub fn step_aside(&mut self) {
        if self.may_sleep {
            self.signals.sleep(self.pause(Instant::now()));
        }
    }

    /// How long to pause from `now`.
    fn pause(&mut self, now: Instant) -> Duration {
        let mut paused_until = self.signals.paused_until.lock();
        let (worked, activity) = (now - self.since, self.signals.activity.load(Relaxed));
        let mut end = paused_until.map_or(now, |it| it.max(now));
        if end == now && worked < TURN {
            return Duration::ZERO;
        }
        if end == now && activity != self.activity {
            end += LONGEST_PAUSE.min(worked * PAUSE_PER_TURN);
        }
        (*paused_until, self.since, self.activity) = (Some(end), end, activity);
        end - now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn background_jobs_pause_together_and_only_while_programs_are_busy() {
        let signals = Signals::default();
        let [mut repair, mut scrub] = [(); 2].map(|()| Throttle::new(&signals, true));
        let start = Instant::now();
        let pause =
            |job: &mut Throttle, at| job.pause(start + Duration::from_millis(at)).as_millis();
        assert_eq!(pause(&mut repair, 100), 0);
        signals.note_activity();
        assert_eq!(pause(&mut repair, 150), 0);
        assert_eq!(pause(&mut repair, 200), 400);
        assert_eq!(pause(&mut scrub, 300), 300);
        assert_eq!([pause(&mut repair, 700), pause(&mut scrub, 700)], [0, 0]);
    }
}
