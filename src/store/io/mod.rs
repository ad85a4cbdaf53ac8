//! Calls to nodes, with queues and timeouts.
//!
//! A call to a node may never return, so it runs on a queue's thread and the caller can give up.

pub mod ballast;
mod connection;
mod gather;
mod pool;
mod queue;

pub use connection::{Connection, Counters, NodeHandle, Nodes, SLOW};
pub use pool::ThreadPool;
pub use queue::{Completion, IoQueue, no_answer, spawn_io};
