//! varvefs pools a few disks into one filesystem that keeps every save and survives the loss of disks.
//!
//! The library's API is the mathematics: [`field`] and [`code`]. The other layers, which `docs/design.md`
//! describes, are hidden. They are visible only for the program's own tests, and may change in any release.

#[doc(hidden)]
pub mod catalog;
#[doc(hidden)]
pub mod cli;
pub mod code;
#[doc(hidden)]
pub mod content;
#[doc(hidden)]
pub mod crypto;
mod daemon;
pub mod field;
#[doc(hidden)]
pub mod fs;
mod fuse;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[doc(hidden)]
pub mod node;
#[doc(hidden)]
pub mod store;
