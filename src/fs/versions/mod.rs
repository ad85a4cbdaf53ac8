//! History: how the past is shown under `.versions`, and how it is let go.
//!
//! The namespace keeps two records. Path histories hold the numbered versions of each path. Past inodes and past
//! entries hold the whole tree at every moment. Both refer to the same contents, and a content is
//! needed for as long as any inode, version or past inode does. [`View`] shows them to the kernel,
//! and [`Versions`] answers the commands.

mod archives;
mod bursts;
mod caps;
mod changes;
mod closing;
mod doubts;
mod expiry;
mod find;
mod forget;
mod former;
mod handles;
mod inodes;
mod listing;
mod locks;
mod log;
mod lookup;
mod merger;
mod moments;
mod narrowing;
mod numbered;
mod numbers;
mod paths;
mod policy;
mod preview;
mod prune;
mod quotas;
mod restores;
mod selection;
mod sharing;
mod side_effects;
mod snapshots;
mod totals;
mod usage;
mod viewpoints;
mod walk;

pub use self::log::{Change, ChangeKind, Log, VersionInfo};
pub use archives::Whereabouts;
pub(super) use archives::{Spread, each_piece};
pub use doubts::Doubt;
pub use find::Found;
pub use inodes::{View, VirtualInodes};
pub use listing::{EntryKind, Listed, Listing, ListingRequest};
pub use policy::{Keep, Rules};
pub use preview::Pruned;
pub use selection::Selection;
pub use side_effects::SideEffects;
pub use snapshots::SnapshotInfo;
pub use usage::EntryUsage;
pub use walk::Versions;
