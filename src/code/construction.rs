//! What a family of codes has to supply. Encoding, decoding and repair are derived from it.

use crate::field::{Gf256, Matrix};

/// Symbol `index` of share `share`. A symbol is a byte buffer; those of a stripe have one length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Symbol {
    pub share: usize,
    pub index: usize,
}

pub(super) trait Construction: Send + Sync {
    /// One row for each symbol, share by share. Each message symbol has a unit row.
    fn generator(&self) -> Matrix;

    /// What the helpers send in this family's cheap repair of `lost`, if it has one and enough of
    /// `available` are there. Earlier symbols are preferred. Copying needs no mention here.
    fn transfers(&self, _lost: usize, _available: &[Symbol]) -> Option<Vec<Transfer>> {
        None
    }

    /// Names the wrong shares, given one byte position of each: row `i` of `received` holds the
    /// symbols of `shares[i]`. The answer is exact if at most `(shares.len() - K) / 2` are wrong.
    fn locate(&self, shares: &[usize], received: &Matrix) -> Option<Vec<usize>>;
}

/// One symbol that a helper sends: a combination of symbols that it holds.
pub(super) type Transfer = Vec<(Symbol, Gf256)>;
