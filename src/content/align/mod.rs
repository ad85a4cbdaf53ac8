//! Finds the edit in a rewritten file: which of the new bytes are already in the base.
//!
//! The search runs from cheap to dear: the same offset and recent shifts, an index of the base near
//! the last match, then anchors sampled from all of it. Indexes only suggest: every [`Piece::Old`]
//! has been compared byte for byte. Memory is bounded, and work follows the bytes written, never
//! the size of the base.

mod anchors;
mod budget;
mod cover;
mod grams;
mod reader;
mod search;
#[cfg(test)]
mod tests;
mod walk;

pub use budget::Effort;
pub use cover::Piece;
pub use reader::Base;
use search::Search;

/// Aligns one save against one base, keeping shifts, cached pages and indexes between calls.
pub struct Aligner {
    effort: Effort,
    search: Option<Search>,
}

impl Aligner {
    /// Allocates nothing until there is something to compare.
    pub fn new(effort: Effort) -> Self {
        Self {
            effort,
            search: None,
        }
    }

    /// Pieces that cover `new`, the bytes at `offset` of the new file, exactly and in order.
    ///
    /// Adjacent pieces are merged. If the base has the same bytes at the same offset, the answer is
    /// one [`Piece::Old`] from `offset`. Calls may come in any order; ascending ones match best.
    pub fn align(&mut self, base: &dyn Base, offset: u64, new: &[u8]) -> Vec<Piece> {
        if new.is_empty() {
            return Vec::new();
        }
        let size = base.size();
        if size == 0 {
            return vec![Piece::New {
                length: new.len() as u64,
            }];
        }
        let search = self
            .search
            .get_or_insert_with(|| Search::new(self.effort.limits(), size));
        walk::walk(search, base, offset, new)
    }
}
