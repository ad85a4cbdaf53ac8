//! Writing the journal: commits, epochs, changes of membership, and recovery at a mount.
//!
//! A record is written only when all before it is synced on every node that is live in it.

mod burst;
mod create;
mod epoch;
mod keys;
mod loss;
mod membership;
mod notes;
mod recovery;
mod sweep;
mod writer;

pub use create::Blueprint;
pub use keys::{Keys, Locked, Proof};
pub use loss::LostNodes;
pub use membership::{Successor, member_at, successor_role};
pub use recovery::{OpenOptions, Purpose, open};
pub use writer::{Committer, Request, Writer};
