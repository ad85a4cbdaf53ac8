//! What archive segments take beyond what their bytes would if they were striped.
//!
//! It comes from columns of unequal length, and from segments with fewer than K columns.

use crate::code::Shape;
use crate::store::SegmentInfo;

/// The archiver adds no segment that takes the waste past one part in so many.
pub const ALLOWED: u64 = 20;
/// The same, to finish a folder that lacks little.
pub const ALLOWED_TO_FINISH: u64 = 17;
/// Past this, which deletions can bring about, the wasteful segments are emptied.
pub const TOLERATED: u64 = 16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Waste {
    /// Before parity.
    pub bytes: u64,
    /// On all nodes.
    stored: u64,
}

impl Waste {
    pub fn of<'a>(segments: impl IntoIterator<Item = &'a SegmentInfo>) -> Waste {
        let mut sum = Waste::default();
        for segment in segments.into_iter().filter(|it| it.is_archive) {
            sum.bytes += segment.length;
            sum.stored += segment.stored;
        }
        sum
    }

    /// After a segment with columns of these lengths.
    pub fn with(self, lengths: &[u64], shape: Shape) -> Waste {
        let shares = lengths.len() as u64 + u64::from(shape.parity);
        Waste {
            bytes: self.bytes + lengths.iter().sum::<u64>(),
            stored: self.stored + shares * lengths.iter().max().unwrap_or(&0),
        }
    }

    pub fn is_within(self, part: u64, shape: Shape) -> bool {
        let striped = u128::from(self.bytes) * shape.shares() as u128 * u128::from(part + 1);
        u128::from(self.stored) * u128::from(shape.data) * u128::from(part) <= striped
    }
}
