//! A file's bytes: layouts, extents, and the aligner that finds edits.

mod align;
mod dirty;
mod extent;
mod layout;
mod pages;
mod patch;
mod ranges;
mod reader;
mod sketch;

pub use align::{Aligner, Base, Effort, Piece};
pub use dirty::{Dirty, STREAMING, WINDOW};
pub use extent::{Extent, MAX_EXTENT, Packing, looks_compressible};
pub use layout::{Layout, Run, Source};
pub use pages::PAGE;
pub use patch::Patch;
pub use ranges::Ranges;
pub use reader::{Fetch, Origin, Reader};
pub use sketch::{FEATURES, sketch};
