//! One module for each page, and the pieces that they share. All text is escaped as it goes into the markup.

pub mod changes;
pub mod compare;
mod diff;
pub mod file;
pub mod folder;
pub mod frame;
pub mod health;
mod icons;
mod parts;
mod preview;
pub mod restore;
pub mod search;
pub mod timeline;
pub mod usage;
