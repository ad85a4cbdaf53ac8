//! Stays awake for a moment after each reply, since waking a CPU costs more than most requests do.
//!
//! Replies earn the time that is spent so, and a spin gives way to any thread that has work. An idle
//! mount therefore uses no CPU, and a program that pauses between its requests costs next to none.

use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

/// A shorter spin seldom meets the next request, and a longer one costs more than it can save.
const SPIN: (Duration, Duration) = (Duration::from_micros(150), Duration::from_micros(250));
/// What each reply earns, and what a spin earns by meeting a request. A program that pauses for
/// longer than their sum is not worth a core.
const PER_REPLY: Duration = Duration::from_micros(20);
const PER_REQUEST_MET: Duration = Duration::from_micros(130);
const MOST_SAVED: Duration = Duration::from_millis(5);
/// A thread that has given way gets its CPU back late, where one that sleeps gets it at once. So a
/// spin that overruns shows a busy machine, and none follows for this many times as long, or the limit.
const OVERRUN: Duration = Duration::from_micros(600);
const ABSTAIN: u32 = 32;
const LONGEST_ABSTENTION: Duration = Duration::from_millis(250);

/// The time that may be spent spinning.
#[derive(Default)]
struct Budget(Duration);

impl Budget {
    /// How long the spin after a reply may be, if there is to be one.
    fn after_reply(&mut self) -> Option<Duration> {
        self.0 = MOST_SAVED.min(self.0 + PER_REPLY);
        (self.0 >= SPIN.0).then_some(self.0.min(SPIN.1))
    }

    fn spend(&mut self, time: Duration, met_request: bool) {
        self.0 = self.0.saturating_sub(time) + PER_REQUEST_MET * u32::from(met_request);
    }
}

struct Record {
    until: Instant,
    not_before: Instant,
    budget: Budget,
}

pub struct Spinner {
    device: OwnedFd,
    /// With one CPU, spinning would only keep the caller from making its next request.
    has_spare_cpu: bool,
    record: Mutex<Record>,
}

impl Spinner {
    pub fn new(device: OwnedFd) -> Spinner {
        Spinner {
            device,
            has_spare_cpu: std::thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1),
            record: Mutex::new(Record {
                until: Instant::now(),
                not_before: Instant::now(),
                budget: Budget::default(),
            }),
        }
    }

    pub fn after_reply(&self) {
        let (mut record, now) = (self.record.lock(), Instant::now());
        if let Some(time) = record.budget.after_reply()
            && self.has_spare_cpu
            && now >= record.not_before
        {
            record.until = now + time;
            self.spin(&mut record);
        }
    }

    /// Spends what is left of the last spin. For FORGET, of which thousands may come as one request.
    pub fn resume(&self) {
        self.spin(&mut self.record.lock());
    }

    fn spin(&self, record: &mut Record) {
        let mut device = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
        let (began, mut met_request) = (Instant::now(), false);
        while Instant::now() < record.until {
            met_request = poll(&mut device, PollTimeout::ZERO) != Ok(0);
            if met_request {
                break;
            }
            std::thread::yield_now();
            let overrun = record.until.elapsed();
            if overrun > OVERRUN {
                record.not_before = Instant::now() + LONGEST_ABSTENTION.min(overrun * ABSTAIN);
            }
        }
        let spent = Instant::now().min(record.until).duration_since(began);
        record.budget.spend(spent, met_request);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For a program that pauses for so many microseconds after its requests, again and again: the
    /// part of the time that is spent spinning, and the part of its requests that a spin meets.
    fn play(pauses: &[u64]) -> (f64, f64) {
        let (mut budget, mut met) = (Budget::default(), 0);
        let (mut spun, mut passed) = (Duration::ZERO, Duration::ZERO);
        for &pause in pauses.iter().cycle().take(10_000) {
            let pause = Duration::from_micros(pause);
            if let Some(limit) = budget.after_reply() {
                budget.spend(pause.min(limit), pause <= limit);
                spun += pause.min(limit);
                met += u32::from(pause <= limit);
            }
            passed += pause;
        }
        (spun.div_duration_f64(passed), f64::from(met) / 10_000.0)
    }

    #[test]
    fn a_program_that_pauses_for_milliseconds_keeps_no_core_busy() {
        assert!(play(&[2000]).0 <= 0.01);
        assert!(play(&[400]).0 <= 0.05);
        assert!(play(&[20, 20, 20, 3000]).0 <= 0.11);
    }

    #[test]
    fn a_program_that_hardly_pauses_is_met_awake() {
        assert!(play(&[30, 10, 200, 20]).1 >= 0.99);
    }
}
