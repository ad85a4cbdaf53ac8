//! Decides which thread answers a request.
//!
//! The thread that reads requests has only the [`Foreground`], which cannot wait. [`Fs`] and
//! [`Mappings`] are handed only to jobs on other threads, of which there are two kinds. Workers wait
//! for nodes, and never for the kernel, which may be waiting for a worker. The others may wait for both.

use std::sync::Arc;
use std::time::Duration;

use super::mappings::Mappings;
use super::spin::Spinner;
use crate::fs::{Foreground, Fs, Ino, Operation, Result};
use crate::store::ThreadPool;

const MOST_THREADS: usize = 64;
const LONGEST_IDLE: Duration = Duration::from_secs(10);

pub struct Dispatcher {
    fs: Arc<Fs>,
    mappings: Arc<Mappings>,
    spinner: Spinner,
    workers: Arc<ThreadPool>,
    kernel_waiters: Arc<ThreadPool>,
}

impl Dispatcher {
    pub fn new(fs: Arc<Fs>, mappings: Arc<Mappings>, spinner: Spinner) -> Dispatcher {
        let pool = |name| Arc::new(ThreadPool::new(name, MOST_THREADS, LONGEST_IDLE));
        Dispatcher {
            fs,
            mappings,
            spinner,
            workers: pool("request"),
            kernel_waiters: pool("kernel-waiter"),
        }
    }

    pub fn foreground(&self) -> &Foreground {
        self.fs.foreground()
    }

    pub fn spinner(&self) -> &Spinner {
        &self.spinner
    }

    pub fn on_worker(&self, job: impl FnOnce(&Fs) + Send + 'static) {
        let fs = self.fs.clone();
        self.workers.run(move || job(&fs));
    }

    /// For a job that waits for workers.
    pub fn on_kernel_waiter(&self, job: impl FnOnce() + Send + 'static) {
        self.kernel_waiters.run(job);
    }

    /// For a job that has the kernel pass pages on, or drop them.
    pub fn with_mappings(&self, job: impl FnOnce(&Mappings) + Send + 'static) {
        let mappings = self.mappings.clone();
        self.kernel_waiters.run(move || job(&mappings));
    }

    /// Runs `job` where it can flush the file that `mapped` names, or on a worker if that names none.
    /// A request that holds up a flush, as a truncation does, must never queue behind one.
    pub fn near_mappings(
        &self,
        mapped: impl FnMut(&mut Operation) -> Result<Option<Ino>> + Send + 'static,
        job: impl FnOnce(&Fs, Option<(&Mappings, Ino)>) + Send + 'static,
    ) {
        let (fs, mappings) = (self.fs.clone(), self.mappings.clone());
        let kernel_waiters = self.kernel_waiters.clone();
        self.workers.run(move || match fs.run(mapped) {
            Ok(Some(ino)) => kernel_waiters.run(move || job(&fs, Some((&mappings, ino)))),
            _ => job(&fs, None),
        });
    }

    /// Makes the call here if it does not have to wait, and else on a worker. It may fill in the reply.
    pub fn answer<R: Send + 'static, T>(
        &self,
        mut reply: R,
        mut call: impl FnMut(&mut Operation, &mut R) -> Result<T> + Send + 'static,
        send: impl FnOnce(R, Result<T>) + Send + 'static,
    ) {
        match self.foreground().attempt(|it| call(it, &mut reply)) {
            Err(error) if error.would_block() => self.on_worker(move |fs| {
                let outcome = fs.run(|it| call(it, &mut reply));
                send(reply, outcome);
            }),
            outcome => {
                send(reply, outcome);
                self.spinner.after_reply();
            }
        }
    }

    /// As `answer`, for a change. If `mapped` names a file, the kernel first passes on what shared
    /// mappings have changed in it. With `is_durable`, the reply waits for a commit.
    pub fn change<R: Send + 'static, T>(
        &self,
        reply: R,
        is_durable: bool,
        mut mapped: impl FnMut(&mut Operation) -> Result<Option<Ino>> + Send + 'static,
        mut call: impl FnMut(&mut Operation) -> Result<T> + Send + 'static,
        send: impl FnOnce(R, Result<T>) + Send + 'static,
    ) {
        let is_plain = !is_durable && matches!(self.foreground().attempt(&mut mapped), Ok(None));
        if is_plain {
            return self.answer(reply, move |it, _| call(it), send);
        }
        self.near_mappings(mapped, move |fs, mapped| {
            let change = || {
                if let Some((mappings, ino)) = mapped {
                    mappings.flush(ino)?;
                }
                let done = fs.run(call)?;
                if is_durable {
                    fs.sync()?;
                }
                Ok(done)
            };
            send(reply, change());
        });
    }
}
