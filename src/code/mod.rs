//! The erasure codes. Every one is linear, and nothing here does I/O.
//!
//! A store needs only [`Shape`], [`Code`] and [`Recipe`]. Any K shares of a code give its message
//! back. The generator matrix of a shape is part of the format on the nodes, and never changes.

pub mod plan;
pub mod schemes;

mod cauchy;
mod construction;
mod linear;
mod multi_version;
mod product_matrix;
mod progressive;
mod quasi_cyclic;
mod recipe;
mod reed_solomon;
mod shape;
mod syndrome;
mod threshold;

pub use construction::Symbol;
pub use linear::Code;
pub use multi_version::{MultiVersion, Piece};
pub use product_matrix::ProductMatrix;
pub use quasi_cyclic::quasi_cyclic_generator;
pub use recipe::Recipe;
pub use shape::{Family, MAX_SHARES, Shape, ShapeError};
pub use threshold::{Corner, Rack, Threshold};
