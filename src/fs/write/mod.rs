//! The bytes of files, from a `write` to a commit and back.
//!
//! | step | by | the byte is then |
//! |---|---|---|
//! | accept | [`Files`], under its lock | dirty, in the file's [`WriteBuffer`](buffer::WriteBuffer), with room set aside |
//! | drain | [`Packer`] | found in the previous version, or staged in a fresh slot |
//! | pack | [`Packer`] | in an extent, in the store's memory |
//! | commit | [`Committer`] | durable |
//!
//! Reads find it at every step. What has to wait for a node takes what it needs from [`Files`], works
//! without the lock, and hands the result back.

mod accept;
mod buffer;
mod buffers;
mod checkpoint;
mod commit;
mod credit;
mod drain;
mod files;
mod gauges;
mod handles;
mod intake;
mod locate;
mod lock;
mod names;
mod pace;
mod packer;
mod quotas;
mod read_ahead;
mod reader;
mod record;
mod reset;
mod restoring;
mod saves;
mod staged;
mod views;

pub use accept::{Allocation, MAX_FILE_SIZE};
pub use commit::Committer;
pub use files::{Files, Usage};
pub use gauges::Gauges;
pub use handles::{Handle, Opening};
pub use intake::Loan;
pub use locate::Seek;
pub use lock::FilesLock;
pub use names::AddEntry;
pub use pace::COMMIT_BYTES;
pub use packer::Packer;
pub use quotas::QuotaUse;
pub use reader::{FileReader, Stored};
pub use reset::most_runs;
pub use restoring::Restoring;
pub use saves::Notice;
