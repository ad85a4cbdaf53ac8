//! Which part of a log is wanted.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selection {
    /// In nanoseconds since 1970, and inclusive, as is `until`.
    pub since: i64,
    pub until: i64,
    pub only_deletions: bool,
    /// Leaves the stored bytes of each save at 0. To count them takes most of the time of a log.
    #[serde(default)]
    pub without_costs: bool,
}

impl Selection {
    pub const ALL: Selection = Selection {
        since: i64::MIN,
        until: i64::MAX,
        only_deletions: false,
        without_costs: false,
    };
    pub const QUICK: Selection = Selection {
        without_costs: true,
        ..Selection::ALL
    };
    /// The log of a directory has no more than this many of the newest changes selected.
    pub const MAX_CHANGES: usize = 100_000;

    pub(super) fn holds(&self, time: i64) -> bool {
        (self.since..=self.until).contains(&time)
    }
}
