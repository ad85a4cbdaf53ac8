//! The program as its users meet it: every test here runs the binary, and most mount for real.

#[path = "../rig/mod.rs"]
pub mod rig;

mod archives;
mod bad_input;
mod cached;
mod daemon;
mod diff;
mod disks;
mod encryption;
mod errands;
mod fixtures;
mod full;
mod history;
mod hung;
mod layers;
mod main_job;
mod manual;
mod packaging;
mod plan;
mod quota;
mod recovery;
mod replicas;
mod restore;
mod room;
mod users;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
