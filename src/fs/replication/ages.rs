//! Whether the replica's policy still keeps a version, judged by the replica's own wall clock.
//!
//! The source says when things happened, but that counts only between the two runs that enclose them.

use jiff::Timestamp;
use jiff::tz::Offset;

use crate::catalog::{ClockAnchor, LogicalTime, Policy, RunTime, Summary, Tables};
use crate::fs::error::Result;
use crate::fs::namespace::SECOND;

/// Things count as older by one part in so many, since the two clocks need not agree.
const SLACK: u64 = 32;

pub(super) struct Ages<'a> {
    pub tables: &'a Tables,
    pub now: i64,
    /// Those of the source's time zone.
    pub offsets: [i32; 2],
}

/// A version that is not the current one, with times by the wall clock.
pub(super) struct Past {
    pub saved: i64,
    pub replaced: i64,
    pub deleted: Option<i64>,
    /// How many versions are newer.
    pub newer: u64,
}

/// Whether a source has been mounted for longer since the last run than the replica's clock allows.
pub(super) fn has_leapt((shown, asked): (Summary, i64), coming: &Summary, now: i64) -> bool {
    let passed = now.saturating_sub(asked).max(0) as u64;
    coming.uptime.0.saturating_sub(shown.uptime.0) > passed + passed / SLACK + 60 * SECOND
}

impl Ages<'_> {
    /// The time that the source gives a stamp.
    pub fn stated(&self, stamp: LogicalTime) -> Result<i64> {
        let anchor = self.tables.coming().floor::<ClockAnchor>(&(), &stamp)?;
        Ok(anchor.map_or(0, |(start, it)| {
            it.0.saturating_add_unsigned(stamp.0 - start.0)
        }))
    }

    /// The same, as far as the replica can believe it.
    pub fn time(&self, stamp: LogicalTime) -> Result<i64> {
        let before = LogicalTime(stamp.0.saturating_sub(1));
        let earlier = self.tables.floor::<RunTime>(&(), &before)?;
        let later = self.tables.from::<RunTime>(&(), &stamp, 1)?.pop();
        let time = self
            .stated(stamp)?
            .min(later.map_or(self.now, |it| it.1.first));
        Ok(earlier.map_or(time, |it| time.max(it.1.last)))
    }

    fn is_within(&self, time: i64, seconds: u64) -> bool {
        let age = self.now.saturating_sub(time).max(0) as u64;
        (age + age / SLACK) / SECOND < seconds
    }

    pub fn keeps(&self, policy: Policy, past: &Past) -> bool {
        if past
            .deleted
            .is_some_and(|it| !self.is_within(it, policy.deleted))
        {
            return false;
        }
        if past.newer < policy.last.max(1).into() || self.is_within(past.replaced, policy.all) {
            return true;
        }
        self.offsets.into_iter().all(|offset| {
            let offset = Offset::from_seconds(offset).unwrap_or(Offset::UTC);
            let [first, last] = [past.saved, past.replaced].map(|time| {
                let time = Timestamp::from_nanosecond(time.into()).unwrap_or_default();
                offset.to_datetime(time).date()
            });
            (first < last && self.is_within(past.replaced, policy.daily))
                || (first.first_of_month() < last.first_of_month()
                    && self.is_within(past.replaced, policy.monthly))
        })
    }
}
