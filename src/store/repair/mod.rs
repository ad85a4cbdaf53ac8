//! Keeping the data protected: watching the nodes, rebuilding and moving shares, and scrub.
//!
//! A share is only ever written with the bytes that it should have had all along.

mod balancer;
mod disks;
mod donor;
mod forecast;
mod monitor;
mod reconcile;
mod repairer;
mod schedule;
mod scrub;
mod status;

pub use disks::{DiskChange, Disks};
pub use donor::Donor;
pub use forecast::Forecast;
pub use monitor::NodeMonitor;
pub use repairer::Repairer;
pub use scrub::{Findings, scrub_records, scrub_segment};
pub use status::{Health, NodeState, NodeStatus, RepairStatus, Status};
