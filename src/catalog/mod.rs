//! Names, attributes, versions and the places of extents, as sorted rows.
//!
//! The journal on the nodes is the truth. A change is held in memory until the journal has it, and
//! only then reaches SQLite, which is a cache: lost, damaged or from another line of history, it is
//! rebuilt from the nodes.

mod changes;
mod database;
mod error;
mod journal;
mod key;
mod mirror;
mod rows;
mod tables;
mod transaction;

pub use changes::{Changes, Payload};
pub use error::{Error, Result};
pub use key::{Key, Name};
pub use mirror::{Batch, Mirror};
pub use rows::*;
pub use tables::{Row, Tables};
pub use transaction::Catalog;
