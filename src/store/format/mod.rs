//! What the bytes on the nodes mean: labels, records and shares. `docs/format.md` specifies them.
//!
//! Nothing here does I/O, and whatever is decoded is validated, since it comes from a disk.

mod ancestry;
mod coding;
mod journal;
mod label;
mod ledger;
mod line;
mod notes;
mod roster;
mod segment;
mod watermark;

pub use ancestry::{Mark, Span};
pub use coding::{Coder, Decoded};
pub use journal::{Head, Journal, MAX_JOURNAL, Record};
pub use label::{FORMAT, Fork, LABEL, Label, LabelError, MAX_LABEL, have_diverged};
pub use ledger::{Change, Ledger};
pub use line::Line;
pub use notes::{LastScrub, NodeSize, Note, Notes};
pub use roster::{MAX_NODES, Member, Role, Roster};
pub use segment::{BLOCK, Boundary, Columns, MAX_STRIPE, SUM, Segment, Share, Stripe};
pub use watermark::CommitWatermark;
