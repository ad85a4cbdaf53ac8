//! What history costs, and that compaction, scrub and reshape lose none of it.
//!
//! The real filesystem runs on simulated disks.

mod archives;
#[path = "../calls/mod.rs"]
pub mod calls;
mod compaction;
mod cost;
mod disks;
mod erasing;
mod growth;
mod interruption;
mod order;
mod pool;
mod reserve;
mod samples;
mod upkeep;
