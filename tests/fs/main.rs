//! Names and history, through the filesystem's own API on simulated nodes.

#[path = "../calls/mod.rs"]
pub mod calls;
mod catalog;
mod figures;
mod folders;
mod model;
mod moments;
mod permissions;
mod retention;
mod rig;
mod two_users;
mod versions;
