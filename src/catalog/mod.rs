//! Names, attributes, versions and the places of extents, as sorted rows.
//!
//! The journal on the nodes is the truth. A change is held in memory until the journal has it, and
//! only then reaches SQLite, which is a cache: lost, damaged or from another line of history, it is
//! rebuilt from the nodes.

mod change_log;
mod changes;
mod database;
mod encrypted_file;
mod error;
mod indexes;
mod journal;
mod key;
mod later_fields;
mod mirror;
mod pages;
mod postings;
mod queries;
mod references;
mod replica_rows;
mod row;
mod rows;
mod staging;
mod tables;
#[cfg(test)]
mod tests;
mod totals;
mod transaction;
mod turnover;
mod vfs;

pub use change_log::row_hash;
pub use changes::{Changes, Payload};
pub use error::{Error, Result};
pub use key::{Key, Name};
pub use mirror::{Batch, Mirror};
pub use postings::spans;
pub use references::Holder;
pub use replica_rows::*;
pub use row::Row;
pub use rows::*;
pub use staging::{RawChange, RawRow, Side, StagedRow, exactly};
pub use tables::Tables;
pub use totals::{Audience, Recount, Shared, Stale, Total};
pub use transaction::Catalog;
pub use turnover::Turnover;
