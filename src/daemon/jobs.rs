//! Long work that commands ask for and follow.
//!
//! One job of a kind runs at a time. It outlives the command that started it, and only the end of
//! the daemon interrupts it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use super::failure::{Failure, Result};
use super::protocol::Answer;
use crate::fs::Watch;

const BETWEEN_REPORTS: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    Scrub,
    Repair,
    Compact,
    Reshape,
}

#[derive(Default)]
pub struct Jobs {
    running: Mutex<HashMap<Kind, Arc<Job>>>,
    interrupted: AtomicBool,
}

#[derive(Default)]
struct Job {
    progress: Mutex<(u64, u64)>,
    outcome: Mutex<Option<Result<Answer>>>,
    finished: Condvar,
}

impl Jobs {
    pub fn interrupt(&self) {
        self.interrupted.store(true, Ordering::SeqCst);
    }

    pub fn check(&self) -> Result<()> {
        if self.interrupted.load(Ordering::SeqCst) {
            return Err(Failure::new(
                "the store is being unmounted; mount it and run this again",
            ));
        }
        Ok(())
    }

    pub fn under_way(&self) -> Vec<(Kind, (u64, u64))> {
        let running = self.running.lock();
        Vec::from_iter(
            running
                .iter()
                .map(|(kind, job)| (*kind, *job.progress.lock())),
        )
    }

    /// Runs `work` on this thread, after any job of its kind. A scrub that is under way is joined
    /// instead; the other kinds could have passed over what this caller has just changed.
    pub fn run(
        &self,
        kind: Kind,
        report: &mut dyn FnMut(u64, u64),
        work: impl FnOnce(Watch) -> Result<Answer>,
    ) -> Result<Answer> {
        let job = Arc::new(Job::default());
        loop {
            let first = self
                .running
                .lock()
                .entry(kind)
                .or_insert(job.clone())
                .clone();
            if Arc::ptr_eq(&first, &job) {
                break;
            }
            let outcome = first.follow(report);
            if kind == Kind::Scrub {
                return outcome;
            }
        }
        let mut due = Instant::now();
        let outcome = work(&mut |done, total| {
            *job.progress.lock() = (done, total);
            if Instant::now() >= due {
                report(done, total);
                due = Instant::now() + BETWEEN_REPORTS;
            }
            self.check().is_ok()
        });
        let outcome = self.check().and(outcome);
        self.running.lock().remove(&kind);
        *job.outcome.lock() = Some(outcome.clone());
        job.finished.notify_all();
        outcome
    }
}

impl Job {
    fn follow(&self, report: &mut dyn FnMut(u64, u64)) -> Result<Answer> {
        loop {
            let (done, total) = *self.progress.lock();
            report(done, total);
            let mut outcome = self.outcome.lock();
            if outcome.is_none() {
                self.finished.wait_for(&mut outcome, BETWEEN_REPORTS);
            }
            if let Some(outcome) = &*outcome {
                return outcome.clone();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    /// The answer to a second command that arrives while a first, which answers 1, is at work.
    fn second_answer(kind: Kind) -> Answer {
        let jobs = &Jobs::default();
        let (started, has_started) = channel();
        let (followed, is_followed) = channel();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                jobs.run(kind, &mut |_, _| {}, |watch| {
                    watch(3, 9);
                    started.send(()).unwrap();
                    assert_eq!(is_followed.recv().unwrap(), (3, 9));
                    Ok(vec![1])
                })
            });
            has_started.recv().unwrap();
            let mut report = |done, total| _ = followed.send((done, total));
            jobs.run(kind, &mut report, |_| Ok(vec![2])).unwrap()
        })
    }

    #[test]
    fn a_scrub_under_way_is_joined_but_a_compaction_is_run_again() {
        assert_eq!(second_answer(Kind::Scrub), [1]);
        assert_eq!(second_answer(Kind::Compact), [2]);
    }

    #[test]
    fn interrupted_work_is_told_to_stop_and_never_counts_as_done() {
        let jobs = Jobs::default();
        let outcome = jobs.run(Kind::Repair, &mut |_, _| {}, |watch| {
            jobs.interrupt();
            assert!(!watch(1, 2));
            Ok(Vec::new())
        });
        assert!(outcome.is_err());
    }
}
