//! How much room the store has, as compaction needs to know it.

use crate::fs::write::Committer;
use crate::store::NodeState;

/// Space is short below one part in this many, within these bounds.
const SHORT_SHARE: u64 = 20;
const SHORT_BYTES: (u64, u64) = (2 << 20, 8 << 30);
/// One part in so many of the store, or so many bytes, is much.
const OWED: (u64, u64) = (100, 1 << 30);

pub struct Space<'a>(pub &'a Committer);

impl Space<'_> {
    pub fn is_short_of_space(&self) -> bool {
        self.room() < self.low_water()
    }

    /// Whether so much counts as free on an estimate that compaction should make it true.
    pub fn owes_much(&self) -> bool {
        let total = self.0.store().capacity().total;
        self.0.files().estimated_garbage() > (total / OWED.0).min(OWED.1)
    }

    /// Whether some data lacks the store's shape, and there are nodes enough to give it that.
    pub fn has_other_shapes(&self) -> bool {
        let shape = self.0.store().shape();
        self.0
            .store()
            .segments()
            .iter()
            .any(|segment| segment.lacks_shape(shape))
            && self.has_full_width()
    }

    /// Whether what is written now gets all its parity.
    pub fn has_full_width(&self) -> bool {
        let status = self.0.store().status();
        let usable = status.nodes.iter().filter(|node| {
            matches!(
                node.state,
                NodeState::Online | NodeState::Stale | NodeState::Failing
            )
        });
        usable.count() >= usize::from(status.data) + usize::from(status.parity)
    }

    /// Whether so much can be copied without space getting short.
    pub fn can_spare(&self, bytes: u64) -> bool {
        self.room() > bytes + self.low_water()
    }

    pub fn room(&self) -> u64 {
        let unpacked = self.0.files().unpacked_bytes();
        self.0.store().capacity().free.saturating_sub(unpacked)
    }

    pub fn low_water(&self) -> u64 {
        (self.0.store().capacity().total / SHORT_SHARE).clamp(SHORT_BYTES.0, SHORT_BYTES.1)
    }
}
