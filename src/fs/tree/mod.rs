//! The live tree: inodes, names and attributes.

mod attributes;
mod inodes;
mod names;
mod paths;
mod rename;
mod xattrs;

pub use attributes::{Attributes, SetAttributes, SetTime};
pub(super) use inodes::entry_key;
pub(super) use names::checked;
pub(crate) use names::leads_into_history;
pub use names::{Creation, MAX_NAME};
pub use rename::Renaming;
