//! Names and history, through the filesystem's own API on simulated nodes.

mod bursts;
#[path = "../calls/mod.rs"]
pub mod calls;
mod catalog;
mod figures;
mod folders;
#[path = "../link/mod.rs"]
pub mod link;
mod model;
mod moments;
mod pair;
mod past_trees;
mod permissions;
mod quotas;
mod replica_guards;
mod replicas;
mod retention;
mod rig;
mod two_users;
mod versions;
