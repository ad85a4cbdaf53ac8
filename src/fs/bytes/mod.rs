//! The bytes of files: from a write, through a draft and its slots, to links and back.
//!
//! A byte is first *dirty*. Draining aligns it with the previous version and, if it is new, *stages*
//! it in a fresh slot. Packing puts staged slots in a link. Reads find it at every step.

mod contents;
mod draft;
mod drain;
mod handles;
mod read;
mod reset;
mod save;
mod staged;
mod write;

pub(super) use contents::Layouts;
pub(super) use draft::Drafts;
pub(super) use drain::Stored;
pub(super) use handles::{Author, Handles};
pub use handles::{Handle, Opening};
pub use read::Seek;
pub(super) use reset::most_runs;
pub(super) use staged::Staged;
pub use write::{Allocation, MAX_FILE_SIZE};
