//! Compaction: makes history small, and gives back the space of what nothing refers to.
//!
//! Every step is a change of its own that leaves all contents with the bytes they had, so it may stop
//! anywhere. Only compaction changes or removes saved contents and extents, and one runs at a time.
//! `docs/space.md` makes the argument.

mod alike;
mod archive;
mod batch;
mod census;
mod compactor;
mod dedup;
mod deltas;
mod mark;
mod order;
mod pass;
mod remark;
mod rewrite;
mod rows;
mod space;
mod sweep;
mod unreferenced;
mod upkeep;
mod victims;
mod waste;

pub use census::Census;
pub use compactor::{Compacted, Compactor};
pub use upkeep::{Cancelled, Damage, Rebalanced, Scrubbed, Upkeep};
