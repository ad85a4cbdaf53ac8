//! Decides which segments are worth rewriting, and lists the extents that are still in them.

use std::collections::{BTreeMap, BTreeSet};

use super::mark::Slots;
use super::pass::{Goal, Pass};
use super::rewrite::SMALL_EXTENT;
use super::waste::{TOLERATED, Waste};
use crate::catalog::Tables;
use crate::content::{Extent, Packing};
use crate::fs::error::Result;
use crate::store::{SegmentId, SegmentInfo};

/// Each takes 8 bytes. With more, the segments are rewritten in several rounds.
const MAX_EXTENTS: u64 = 2 << 20;
/// The background lets this many small segments gather.
const SMALL_SEGMENTS: usize = 8;

/// A segment to be emptied and dropped.
pub struct Victim {
    pub id: SegmentId,
    pub live_bytes: u64,
    pub reclaimable: u64,
    /// The first slot of each extent that is in use, in order.
    pub extents: Vec<u64>,
}

pub struct VictimSelection {
    /// The emptiest first, which is the order in which a full store can afford them.
    pub victims: Vec<Victim>,
    pub has_more: bool,
    /// The dead bytes that would be freed if space were short, in these segments and others.
    pub reclaimable: u64,
}

/// What each segment holds.
#[derive(Default)]
pub struct Tallies(BTreeMap<SegmentId, Tally>);

impl Tallies {
    pub fn forget(&mut self, segments: impl IntoIterator<Item = SegmentId>) {
        segments.into_iter().for_each(|it| _ = self.0.remove(&it));
    }
}

#[derive(Clone, Copy, Default)]
struct Tally {
    extents: u64,
    /// The stored bytes of extents in use, and an estimate of how many of those are in use themselves.
    linked: u64,
    live: u64,
    /// A guess at what packing them better would save.
    slack: u64,
    has_dead_slots: bool,
}

impl Tally {
    /// What rewriting the segment would free, if that is worth it when space is short.
    fn reclaimable(&self, segment: &SegmentInfo) -> u64 {
        let dead = segment.length.saturating_sub(self.live);
        dead * u64::from(dead > segment.length / 50)
    }

    fn add(&mut self, extent: &Extent, used: u64) {
        let (stored, held) = (
            u64::from(extent.stored),
            u64::from(extent.length.saturating_sub(extent.blank)).max(used),
        );
        let live = (stored * used).div_ceil(held);
        self.extents += 1;
        self.linked += stored;
        self.live += live;
        self.has_dead_slots |= used < held;
        self.slack += match extent.packing {
            _ if extent.cold => 0,
            Packing::Zstd if extent.length < SMALL_EXTENT => live / 3,
            Packing::Zstd => live / 8,
            Packing::Raw => live.min(32),
        };
    }
}

impl Pass<'_> {
    /// Visits the extents of these segments, and perhaps others.
    fn each_extent(
        &mut self,
        tables: &Tables,
        segments: Vec<SegmentId>,
        mut visit: impl FnMut(u64, &Extent),
    ) -> Result<()> {
        if self.changed.is_none() {
            return self.each(tables, |first, extent: Extent| {
                visit(first, &extent);
                Ok(())
            });
        }
        segments.into_iter().try_for_each(|segment| {
            tables
                .extents_in(segment)?
                .iter()
                .for_each(|(first, extent)| visit(*first, extent));
            self.check()
        })
    }

    /// The `known` tallies are not counted again. They only choose: what is in a victim is looked up anew.
    ///
    /// `sealed` must have been listed before the tables were frozen, and no extent to them be on its way.
    pub fn select_victims(
        &mut self,
        tables: &Tables,
        slots: &Slots,
        sealed: &[SegmentInfo],
        known: &mut Tallies,
    ) -> Result<VictimSelection> {
        let used =
            |first: u64, extent: &Extent| slots.count(first..first + u64::from(extent.length));
        let mut tallies: BTreeMap<_, _> = sealed
            .iter()
            .filter(|segment| !known.0.contains_key(&segment.id))
            .map(|segment| (segment.id, Tally::default()))
            .collect();
        self.each_extent(
            tables,
            tallies.keys().copied().collect(),
            |first, extent| {
                if let Some(tally) = tallies.get_mut(&extent.at.segment)
                    && let used @ 1.. = used(first, extent)
                {
                    tally.add(extent, used)
                }
            },
        )?;
        tallies.extend(
            sealed
                .iter()
                .filter_map(|it| Some((it.id, *known.0.get(&it.id)?))),
        );
        known.0.clone_from(&tallies);
        let mut chosen = self.choose(sealed, &tallies);
        chosen.sort_by_key(|segment| {
            (u128::from(tallies[&segment.id].live) << 20) / u128::from(segment.length.max(1))
        });
        let (wanted, mut extents) = (chosen.len(), 0);
        chosen.retain(|segment| {
            let fits = extents < MAX_EXTENTS;
            extents += tallies[&segment.id].extents;
            fits
        });
        let mut lists: BTreeMap<_, _> = chosen
            .iter()
            .map(|segment| (segment.id, Vec::new()))
            .collect();
        if extents > 0 || self.changed.is_some() {
            self.each_extent(tables, lists.keys().copied().collect(), |first, extent| {
                if let Some(list) = lists
                    .get_mut(&extent.at.segment)
                    .filter(|_| used(first, extent) > 0)
                {
                    list.push(first);
                }
            })?;
        }
        let victim = |segment: &SegmentInfo| {
            let extents = lists.remove(&segment.id).unwrap_or_default();
            Victim {
                id: segment.id,
                live_bytes: tallies[&segment.id].live,
                reclaimable: tallies[&segment.id].reclaimable(segment),
                extents,
            }
        };
        Ok(VictimSelection {
            has_more: chosen.len() < wanted,
            reclaimable: sealed
                .iter()
                .map(|it| tallies[&it.id].reclaimable(it))
                .sum(),
            victims: chosen.iter().map(victim).collect(),
        })
    }

    fn choose(
        &self,
        sealed: &[SegmentInfo],
        tallies: &BTreeMap<SegmentId, Tally>,
    ) -> Vec<SegmentInfo> {
        let store = self.committer.store();
        let small =
            (store.environment().tuning.segment_bytes / 32).min(store.capacity().total / 1024);
        let small: BTreeSet<_> = sealed
            .iter()
            .filter(|it| !it.is_archive && (1..small).contains(&tallies[&it.id].live))
            .map(|segment| segment.id)
            .collect();
        let (shape, has_full_width) = (store.shape(), self.space().has_full_width());
        let wastes_much = !Waste::of(sealed).is_within(TOLERATED, shape);
        let is_wanted = |segment: &&SegmentInfo| {
            let tally = &tallies[&segment.id];
            let dead = segment.length.saturating_sub(tally.live);
            if tally.extents == 0 || (segment.lacks_shape(shape) && has_full_width) {
                return true;
            }
            if self.erases && (tally.has_dead_slots || tally.linked < segment.length) {
                return true;
            }
            let is_small = |least: usize| small.len() >= least && small.contains(&segment.id);
            match self.goal {
                Goal::Shape => false,
                Goal::Room => tally.reclaimable(segment) > 0,
                // With nodes absent, the copy would have less parity than the original gets back with them.
                _ if !has_full_width => false,
                // Emptying one wakes every disk, and moves the other columns twice.
                goal if segment.is_archive => {
                    let least = store.environment().tuning.segment_bytes / 1024;
                    dead > least.max(segment.length / if goal == Goal::Asked { 64 } else { 8 })
                        || self.condemned.contains(&segment.id)
                        || (wastes_much && !Waste::of([*segment]).is_within(TOLERATED, shape))
                }
                Goal::Asked => dead + tally.slack > segment.length / 100 || is_small(2),
                Goal::Background => {
                    dead + tally.slack > segment.length / 4 || is_small(SMALL_SEGMENTS)
                }
            }
        };
        sealed.iter().filter(is_wanted).copied().collect()
    }
}
