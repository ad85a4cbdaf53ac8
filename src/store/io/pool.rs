//! Threads that are made on demand, up to a limit, and end when they are idle.
//!
//! Jobs begin in the order given. Below the limit no job waits for another.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    /// When each running job began, oldest first.
    running: Vec<Instant>,
    threads: usize,
    closed: bool,
}

#[derive(Default)]
pub(super) struct Shared {
    queue: Mutex<Queue>,
    arrived: Condvar,
}

/// When it is dropped, its threads finish the jobs that are left.
pub struct ThreadPool {
    pub(super) shared: Arc<Shared>,
    name: &'static str,
    limit: usize,
    idle: Duration,
}

impl ThreadPool {
    /// A thread ends after `idle` without a job. With a `limit` of zero, jobs run in the caller.
    pub fn new(name: &'static str, limit: usize, idle: Duration) -> ThreadPool {
        ThreadPool {
            shared: Arc::default(),
            name,
            limit,
            idle,
        }
    }

    /// If the pool has no thread and the system gives none, the job is dropped without running.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        if self.limit == 0 {
            return job();
        }
        let mut queue = self.shared.queue.lock();
        if queue.threads < self.limit.min(queue.jobs.len() + queue.running.len() + 1) {
            let (shared, idle) = (self.shared.clone(), self.idle);
            let thread = std::thread::Builder::new().name(self.name.into());
            queue.threads += usize::from(thread.spawn(move || shared.work(idle)).is_ok());
        }
        if queue.threads > 0 {
            queue.jobs.push_back(Box::new(job));
        }
        drop(queue);
        self.shared.arrived.notify_one();
    }

    /// For how long the oldest running job has been running.
    pub fn stalled_for(&self) -> Duration {
        self.shared.stalled_for()
    }

    pub fn backlog(&self) -> usize {
        let queue = self.shared.queue.lock();
        queue.jobs.len() + queue.running.len()
    }

    /// Drops the jobs that have not begun.
    pub fn abandon(&self) {
        let jobs = std::mem::take(&mut self.shared.queue.lock().jobs);
        drop(jobs);
    }
}

impl Drop for ThreadPool {
    fn drop(&mut self) {
        self.shared.queue.lock().closed = true;
        self.shared.arrived.notify_all();
    }
}

impl Shared {
    fn work(&self, idle: Duration) {
        let (mut queue, mut timed_out) = (self.queue.lock(), false);
        loop {
            while let Some(job) = queue.jobs.pop_front() {
                let began = Instant::now();
                queue.running.push(began);
                MutexGuard::unlocked(&mut queue, job);
                let at = queue.running.iter().position(|&other| other == began);
                queue.running.remove(at.expect("it was pushed above"));
                timed_out = false;
            }
            if queue.closed || timed_out {
                return queue.threads -= 1;
            }
            timed_out = self.arrived.wait_for(&mut queue, idle).timed_out();
        }
    }

    pub(super) fn stalled_for(&self) -> Duration {
        let began = self.queue.lock().running.first().copied();
        began.map_or(Duration::ZERO, |began| began.elapsed())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_that_waits_holds_up_no_other_and_idle_threads_end() {
        let pool = ThreadPool::new("test", 8, Duration::from_millis(1));
        for round in 1..=8 {
            let all_running = Arc::new(std::sync::Barrier::new(round + 1));
            for all_running in vec![all_running.clone(); round] {
                pool.run(move || _ = all_running.wait());
            }
            assert!(pool.shared.queue.lock().threads >= round);
            all_running.wait();
            while pool.shared.queue.lock().threads > 0 {
                std::thread::yield_now();
            }
        }
    }
}
