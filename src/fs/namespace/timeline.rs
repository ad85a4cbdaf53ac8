//! Stamps, which order all changes, and their relation to the wall clock.
//!
//! Stamps count time while mounted, so no setting of the clock can reorder versions or age them.
//! A new anchor is noted whenever the wall clock has moved otherwise.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use crate::catalog::{Catalog, ClockAnchor, LogicalTime};
use crate::node::Clock;

pub const SECOND: u64 = 1_000_000_000;
const DRIFT: u64 = SECOND / 50;

pub struct Timeline {
    clock: Arc<dyn Clock>,
    mounted: (LogicalTime, Duration),
    last: LogicalTime,
    /// While it is set, all changes get the last stamp.
    is_held: bool,
    anchors: Vec<(LogicalTime, ClockAnchor)>,
    recorded_anchors: usize,
}

impl Timeline {
    pub fn new(
        clock: Arc<dyn Clock>,
        last: LogicalTime,
        anchors: Vec<(LogicalTime, ClockAnchor)>,
    ) -> Timeline {
        Timeline {
            mounted: (last, clock.elapsed()),
            clock,
            last,
            is_held: false,
            recorded_anchors: anchors.len(),
            anchors,
        }
    }

    /// Another on the same clock.
    pub fn restarted(
        &self,
        last: LogicalTime,
        anchors: Vec<(LogicalTime, ClockAnchor)>,
    ) -> Timeline {
        Timeline::new(self.clock.clone(), last, anchors)
    }

    pub fn elapsed(&self) -> Duration {
        self.clock.elapsed()
    }

    pub fn file_time(&self) -> i64 {
        self.clock.file_time()
    }

    pub fn wall(&self) -> i64 {
        self.clock.wall()
    }

    /// The stamp that a change would get now.
    pub fn peek(&self) -> LogicalTime {
        let since_mount = self
            .clock
            .elapsed()
            .saturating_sub(self.mounted.1)
            .as_nanos() as u64;
        LogicalTime((self.mounted.0.0 + since_mount).max(self.last.0 + 1))
    }

    pub fn last(&self) -> LogicalTime {
        self.last
    }

    /// Takes one stamp for all changes until [`Timeline::release`], so that no moment lies between them.
    pub(super) fn hold(&mut self) {
        self.stamp();
        self.is_held = true;
    }

    pub(super) fn release(&mut self) {
        self.is_held = false;
    }

    pub fn stamp(&mut self) -> LogicalTime {
        if self.is_held {
            return self.last;
        }
        self.last = self.peek();
        let wall = self.clock.wall();
        if self.anchors.is_empty() || self.wall_at(self.last).abs_diff(wall) > DRIFT {
            self.anchors.push((self.last, ClockAnchor(wall)));
        }
        self.last
    }

    pub fn record_anchors(&mut self, catalog: &mut Catalog) {
        self.anchors[self.recorded_anchors..]
            .iter()
            .for_each(|(start, anchor)| catalog.put(start, anchor));
        self.recorded_anchors = self.anchors.len();
    }

    pub fn wall_at(&self, stamp: LogicalTime) -> i64 {
        let anchor =
            self.anchors[..self.anchors.partition_point(|(start, _)| *start <= stamp)].last();
        anchor.map_or(0, |(start, ClockAnchor(wall))| {
            wall.saturating_add_unsigned(stamp.0 - start.0)
        })
    }

    /// The shortest range that holds every stamp at which the clock showed one of these times.
    pub fn stamps_within(&self, times: RangeInclusive<i64>) -> Range<u64> {
        let ends = self
            .anchors
            .iter()
            .skip(1)
            .map(|it| it.0.0)
            .chain([self.last.0 + 1]);
        let parts = self
            .anchors
            .iter()
            .zip(ends)
            .map(|((start, ClockAnchor(began)), end)| {
                let stamp = |time: i128| {
                    (time - i128::from(*began) + i128::from(start.0))
                        .clamp(start.0.into(), end.into()) as u64
                };
                stamp((*times.start()).into())..stamp(i128::from(*times.end()) + 1)
            });
        let parts = parts.filter(|it| !it.is_empty());
        parts
            .reduce(|first, next| first.start..next.end)
            .unwrap_or_default()
    }

    /// The last stamp at which the clock showed `wall`, or else the nearest before it did.
    pub fn stamp_at(&self, wall: i64) -> Option<LogicalTime> {
        let mut end = self.peek().0;
        let mut nearest: Option<(u64, u64)> = None;
        for (start, ClockAnchor(began)) in self.anchors.iter().rev() {
            if *began <= wall {
                let wanted = start.0.saturating_add(wall.abs_diff(*began));
                let miss = wanted.saturating_sub(end);
                if nearest.is_none_or(|(least, _)| miss < least) {
                    nearest = Some((miss, wanted.min(end)));
                }
            }
            end = start.0.saturating_sub(1);
        }
        nearest.map(|(_, stamp)| LogicalTime(stamp))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

    use super::*;

    #[derive(Default)]
    struct Dial {
        seconds: AtomicI64,
        skew: AtomicI64,
    }

    impl Clock for Dial {
        fn wall(&self) -> i64 {
            (self.seconds.load(Relaxed) + self.skew.load(Relaxed)) * SECOND as i64
        }

        fn elapsed(&self) -> Duration {
            Duration::from_secs(self.seconds.load(Relaxed) as u64)
        }
    }

    #[test]
    fn a_clock_that_jumps_neither_reorders_nor_ages_stamps_and_times_still_find_them() {
        let dial = Arc::new(Dial::default());
        let mut timeline = Timeline::new(dial.clone(), LogicalTime(0), Vec::new());
        let mut moments = Vec::new();
        for skew in [1_000_000, 1_000_000, 900_000_000, 0, 1_000_000] {
            dial.seconds.fetch_add(10, Relaxed);
            dial.skew.store(skew, Relaxed);
            moments.push((timeline.stamp(), dial.wall()));
        }
        for (i, (stamp, wall)) in moments.into_iter().enumerate() {
            assert_eq!(stamp, LogicalTime((i as u64 + 1) * 10 * SECOND));
            assert_eq!(timeline.wall_at(stamp), wall);
            assert_eq!(timeline.stamp_at(wall), Some(stamp));
            assert!(timeline.stamps_within(wall..=wall).contains(&stamp.0));
        }
        assert_eq!(timeline.stamp_at(-1), None);
    }
}
