//! A node that has been found, with its queues and counters.
//!
//! Changes reach a node in the order in which they were asked for. Once one has failed, no sync
//! succeeds until the node is taken into a new epoch. Changes, read-ahead, and the reads of repair and
//! scrub each have a queue of their own, so a program's read waits in none behind them.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::ballast::{self, Ballast};
use super::gather::Gathered;
use super::queue::{Completion, IoQueue};
use crate::node::{Node, Place, Space};
use crate::store::format::Journal;
use crate::store::ids::NodeId;

/// Reads go round a node that keeps one waiting for this long, if parity allows.
pub const SLOW: Duration = Duration::from_secs(1);
const LOCAL_READERS: usize = 4;
/// What bulk work has asked of a disk stands between it and a program's read.
const LOCAL_BULK_READERS: usize = 2;
const REMOTE_READERS: usize = 16;
const MOST_HINTS: usize = 1024;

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
    /// Only the queue of changes touches it.
    gathered: Mutex<Gathered>,
}

pub struct Connection {
    pub place: Place,
    pub remote: bool,
    pub handle: Arc<NodeHandle>,
    pub changes: IoQueue,
    pub reads: IoQueue,
    bulk_reads: IoQueue,
    /// One thread passes them on, so that the disk gets each range in one piece and in order.
    hints: IoQueue,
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
        let queue = |width| IoQueue::new(if threads { width } else { 0 });
        let readers = |local| queue(if remote { REMOTE_READERS } else { local });
        let handle = Arc::new(NodeHandle {
            node,
            counters,
            ballast: Ballast::default(),
            failure: Mutex::new(None),
            gathered: Mutex::default(),
        });
        Arc::new(Connection {
            place,
            remote,
            handle,
            changes: queue(1),
            reads: readers(LOCAL_READERS),
            bulk_reads: readers(LOCAL_BULK_READERS),
            hints: queue(1),
        })
    }

    /// Queues a change. If it fails, so do all after it, so the completion may be dropped.
    pub fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&NodeHandle) -> io::Result<T> + Send + 'static,
    ) -> Completion<T> {
        let handle = self.handle.clone();
        let in_order = |handle: &NodeHandle| {
            let write = |file: &str, offset, bytes: &[u8]| handle.write(file, offset, bytes);
            handle.gathered.lock().flush(&write)?;
            change(handle)
        };
        self.changes.submit(move || handle.attempt(in_order))
    }

    /// Queues a write of `length` bytes, which `fill` makes when its turn comes. It may be held back
    /// to make a `piece` with those that follow it, but no other change passes it.
    pub fn append(
        &self,
        (file, offset): (String, u64),
        (length, piece): (usize, usize),
        fill: impl FnOnce(&mut [u8]) + Send + 'static,
    ) {
        let append = move |handle: &NodeHandle| {
            let write = |file: &str, offset, bytes: &[u8]| handle.write(file, offset, bytes);
            (handle.gathered.lock()).add((&file, offset), (length, piece), fill, &write)
        };
        let handle = self.handle.clone();
        self.changes.run(move || _ = handle.attempt(append));
    }

    pub fn write(&self, file: String, offset: u64, bytes: Vec<u8>) -> Completion<()> {
        self.change(move |handle| handle.write(&file, offset, &bytes))
    }

    /// For a caller that will write again everything that was not acknowledged.
    pub fn clear_failure(&self) {
        let handle = self.handle.clone();
        self.changes.run(move || {
            if handle.failure.lock().take().is_some() {
                *handle.gathered.lock() = Gathered::default();
            }
        });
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

    pub fn read_in_bulk(&self, file: String, range: Range<u64>) -> Completion<Vec<u8>> {
        let handle = self.handle.clone();
        self.bulk_reads.submit(move || handle.read(&file, range))
    }

    pub fn drop_cache(&self, file: String) -> Completion<()> {
        let node = self.handle.node.clone();
        self.bulk_reads.submit(move || {
            node.drop_cache(&file);
            Ok(())
        })
    }

    pub fn prefetch(&self, file: String, range: Range<u64>) {
        if self.hints.backlog() < MOST_HINTS {
            let (node, length) = (self.handle.node.clone(), range.end - range.start);
            let hint = move || node.prefetch(&file, range.start, length);
            self.hints.run(hint);
        }
    }

    /// For how long its oldest read has been running.
    pub fn reads_stalled_for(&self) -> Duration {
        self.reads.stalled_for().max(self.bulk_reads.stalled_for())
    }
}

fn copy(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;
    use crate::node::Connector;
    use crate::node::sim::World;

    #[test]
    fn a_read_passes_writes_hints_and_bulk_reads_that_are_stuck() {
        let world = World::new(0);
        let place = world.add_disk("/disk", 1 << 20);
        let node = world.connect(&place).unwrap();
        node.write_at("file", 0, b"bytes").unwrap();
        let node = Connection::new(place, node, Arc::default(), true);
        let mut stuck = vec![&node.changes, &node.hints];
        stuck.extend([&node.bulk_reads; LOCAL_BULK_READERS]);
        let release = Arc::new(Barrier::new(stuck.len() + 1));
        for (queue, release) in stuck.into_iter().map(|it| (it, release.clone())) {
            queue.run(move || _ = release.wait());
        }
        let (file, patience) = (|| String::from("file"), Duration::from_secs(600));
        let bulk = node.read_in_bulk(file(), 0..5);
        node.prefetch(file(), 0..5);
        node.write(file(), 0, b"later".to_vec());
        assert_eq!(node.read(file(), 0..5).wait(patience).unwrap(), b"bytes");
        assert!(bulk.poll(Duration::ZERO).is_none());
        release.wait();
        assert_eq!(bulk.wait(patience).unwrap().len(), 5);
    }
}
