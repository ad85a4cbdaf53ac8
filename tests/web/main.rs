//! `varvefs web` on real mounts: its guards and pages over HTTP, and its errands in Debian's Chromium.
#![cfg(feature = "web")]

#[path = "../rig/mod.rs"]
pub mod rig;

mod browser;
pub mod client;
mod errands;
mod guards;
mod pages;
mod restores;
