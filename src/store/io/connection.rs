//! A node that has been found, with its queues and counters.
//!
//! Changes reach a node in the order in which they were asked for. Once one has failed, no sync
//! succeeds until the node is taken into a new epoch.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::ballast::{self, Ballast};
use super::queue::{Completion, IoQueue};
use crate::node::{Node, Place, Space};
use crate::store::format::Journal;
use crate::store::ids::NodeId;

/// Reads go round a node that keeps one waiting for this long, if parity allows.
pub const SLOW: Duration = Duration::from_secs(1);
const LOCAL_READERS: usize = 4;
const REMOTE_READERS: usize = 16;

pub type Nodes = BTreeMap<NodeId, Arc<Connection>>;

/// Counted since the mount, over all connections to one node.
#[derive(Default)]
pub struct Counters {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub errors: AtomicU64,
}

/// The part of a connection that its queued calls hold on to.
pub struct NodeHandle {
    pub node: Arc<dyn Node>,
    pub counters: Arc<Counters>,
    pub ballast: Ballast,
    /// The first change that failed.
    failure: Mutex<Option<io::Error>>,
}

pub struct Connection {
    pub place: Place,
    pub remote: bool,
    pub handle: Arc<NodeHandle>,
    pub changes: IoQueue,
    pub reads: IoQueue,
}

impl NodeHandle {
    /// Returns fewer bytes where the file ends, and none if there is no such file.
    pub fn read(&self, file: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        let count = match self.node.read_at(file, range.start, &mut bytes) {
            // A node that has gone has no files either, but that says nothing about what it holds.
            Err(error) if error.kind() == ErrorKind::NotFound => self.node.check().map(|()| 0),
            other => other,
        }?;
        bytes.truncate(count);
        self.counters.read_bytes.fetch_add(count as u64, Relaxed);
        Ok(bytes)
    }

    pub fn read_briefly(&self, file: &str, offset: u64, out: &mut [u8]) -> bool {
        let filled = self.node.read_briefly(file, offset, out);
        let count = if filled { out.len() as u64 } else { 0 };
        self.counters.read_bytes.fetch_add(count, Relaxed);
        filled
    }

    pub fn write(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let count = bytes.len() as u64;
        self.counters.written_bytes.fetch_add(count, Relaxed);
        let floor = self.ballast.floor() * u64::from(!Journal::is_file(file));
        let write = || self.node.write_at(file, offset, bytes);
        ballast::spending(&*self.node, bytes.len(), floor, write)
    }

    pub fn sync(&self) -> io::Result<Space> {
        // Some filesystems find only now that they are full. The next epoch writes it all again.
        let synced = self.node.sync();
        if synced.as_ref().is_err_and(ballast::is_full) {
            ballast::spend(&*self.node, self.ballast.floor(), 0);
        }
        synced.and_then(|()| self.ballast.adjust(&*self.node))
    }

    fn attempt<T>(&self, change: impl FnOnce(&NodeHandle) -> io::Result<T>) -> io::Result<T> {
        if let Some(error) = &*self.failure.lock() {
            return Err(copy(error));
        }
        change(self).inspect_err(|error| *self.failure.lock() = Some(copy(error)))
    }
}

impl Connection {
    pub fn new(
        place: Place,
        node: Arc<dyn Node>,
        counters: Arc<Counters>,
        threads: bool,
    ) -> Arc<Connection> {
        let remote = node.is_remote();
        let readers = [LOCAL_READERS, REMOTE_READERS][usize::from(remote)];
        let handle = Arc::new(NodeHandle {
            node,
            counters,
            ballast: Ballast::default(),
            failure: Mutex::new(None),
        });
        Arc::new(Connection {
            place,
            remote,
            handle,
            changes: IoQueue::new(threads.into()),
            reads: IoQueue::new(if threads { readers } else { 0 }),
        })
    }

    /// Queues a change. If it fails, so do all after it, so the completion may be dropped.
    pub fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&NodeHandle) -> io::Result<T> + Send + 'static,
    ) -> Completion<T> {
        let handle = self.handle.clone();
        self.changes.submit(move || handle.attempt(change))
    }

    pub fn write(&self, file: String, offset: u64, bytes: Vec<u8>) -> Completion<()> {
        self.change(move |handle| handle.write(&file, offset, &bytes))
    }

    /// For a caller that will write again everything that was not acknowledged.
    pub fn clear_failure(&self) {
        let handle = self.handle.clone();
        self.changes.run(move || *handle.failure.lock() = None);
    }

    /// Drops the changes that have not begun. No later sync can pass for theirs.
    pub fn abandon(&self) {
        let cause = io::Error::other("it was left behind");
        self.handle.failure.lock().get_or_insert(cause);
        self.changes.abandon();
    }

    pub fn failure(&self) -> Option<io::Error> {
        self.handle.failure.lock().as_ref().map(copy)
    }

    pub fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&NodeHandle) -> io::Result<T> + Send + 'static,
    ) -> Completion<T> {
        let handle = self.handle.clone();
        self.reads.submit(move || query(&handle))
    }

    pub fn read(&self, file: String, range: Range<u64>) -> Completion<Vec<u8>> {
        self.query(move |handle| handle.read(&file, range))
    }

    pub fn prefetch(&self, file: String, range: Range<u64>) {
        if self.reads.backlog() < 4 * REMOTE_READERS {
            let (node, length) = (self.handle.node.clone(), range.end - range.start);
            let hint = move || node.prefetch(&file, range.start, length);
            self.reads.run(hint);
        }
    }

    pub fn is_slow(&self) -> bool {
        self.reads.stalled_for() >= SLOW
    }
}

fn copy(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}
