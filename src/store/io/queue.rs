//! A queue of calls to one node, and the completions that deliver their results.
//!
//! A wait times out only when one call has been running for too long, never because of a backlog.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::Duration;

use super::pool::{Shared, ThreadPool};
use crate::store::environment::Environment;

/// Runs calls on up to `width` threads: in order if that is one, and in the caller if it is none.
pub struct IoQueue(ThreadPool);

pub struct Completion<T> {
    answer: Receiver<io::Result<T>>,
    queue: Arc<Shared>,
}

impl IoQueue {
    /// Its threads stay while it does. If one had to be made again and could not be, a write would
    /// be dropped, and the sync behind it could still succeed.
    pub fn new(width: usize) -> IoQueue {
        IoQueue(ThreadPool::new("node", width, Duration::MAX))
    }

    pub fn submit<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Completion<T> {
        let (sender, answer) = sync_channel(1);
        self.run(move || _ = sender.send(call()));
        let queue = self.shared.clone();
        Completion { answer, queue }
    }
}

impl std::ops::Deref for IoQueue {
    type Target = ThreadPool;

    fn deref(&self) -> &ThreadPool {
        &self.0
    }
}

impl<T> Completion<T> {
    /// The answer, unless one call of the queue takes `limit`.
    pub fn poll(&self, limit: Duration) -> Option<io::Result<T>> {
        let mut left = limit.saturating_sub(self.queue.stalled_for());
        loop {
            left = match self.answer.recv_timeout(left) {
                Ok(answer) => return Some(answer),
                Err(RecvTimeoutError::Timeout) => limit.checked_sub(self.queue.stalled_for())?,
                Err(_) => return Some(Err(io::Error::other("the request was abandoned"))),
            }
        }
    }

    pub fn wait(self, limit: Duration) -> io::Result<T> {
        self.poll(limit).unwrap_or_else(|| Err(no_answer(limit)))
    }
}

/// Runs a call on a thread of its own, which is abandoned if it hangs.
pub fn spawn_io<T: Send + 'static>(
    environment: &Environment,
    call: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Completion<T> {
    IoQueue::new(environment.threads.into()).submit(call)
}

pub fn no_answer(limit: Duration) -> io::Error {
    let message = format!("no answer for {} seconds", limit.as_secs());
    io::Error::new(ErrorKind::TimedOut, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hung_call_fails_those_behind_it_and_the_queue_goes_on_afterwards() {
        let queue = IoQueue::new(1);
        let (release, hang) = sync_channel::<()>(1);
        queue.run(move || _ = hang.recv());
        let behind = queue.submit(|| Ok(1)).wait(Duration::from_millis(20));
        assert_eq!(behind.unwrap_err().kind(), ErrorKind::TimedOut);
        drop(release);
        let after = queue.submit(|| Ok(2)).wait(Duration::from_secs(600));
        assert_eq!(after.unwrap(), 2);
    }
}
