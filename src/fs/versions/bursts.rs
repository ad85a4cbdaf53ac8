//! `.versions/.moments`: the whole tree at each snapshot, and at the end of each burst of saving.
//!
//! Listing it takes a bounded number of looks at the index of saves, however many there are. If a
//! user has a path of that name, its history is shown in the same directory.

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::Timestamp;

use super::inodes::{Add, Subject, View, VirtualInode};
use crate::catalog::{HistoryKey, LogicalTime, Name, PathHistory, Viewpoint};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, READ, SEARCH, SECOND};

/// smbclient shows none once there are more than 1,310.
const MOST: usize = 1000;
const MOST_SNAPSHOTS: usize = MOST / 2;
/// The start of a burst is sought over so many seconds. One that is longer gets moments within it.
const HOPS: usize = 30;
const MOST_LOOKS: usize = 8 * MOST;
/// In a listing, the position of a moment is its second plus this, which is after any history.
const FIRST_POSITION: u64 = 3 << 61;
const NANOS: i64 = SECOND as i64;

fn second_after(wall: i64) -> i64 {
    wall.saturating_add(NANOS - 1).div_euclid(NANOS)
}

pub(super) fn name_of_second(second: i64) -> Name {
    Name(
        Timestamp::from_second(second)
            .unwrap_or_default()
            .to_string()
            .into(),
    )
}

fn second_named(name: &Name) -> Option<i64> {
    let second = str::from_utf8(&name.0)
        .ok()?
        .parse::<Timestamp>()
        .ok()?
        .as_second();
    (name_of_second(second) == *name).then_some(second)
}

/// The index of saves, and how often it may still be asked.
struct Saves<'a, 'b> {
    view: &'a View<'b>,
    looks: usize,
}

impl Saves<'_, '_> {
    fn wall(&self, stamp: u64) -> i64 {
        self.view.ns.timeline().wall_at(LogicalTime(stamp))
    }

    fn first_from(&mut self, stamp: u64) -> Result<Option<u64>> {
        self.looks = self.looks.saturating_sub(1);
        Ok(self
            .view
            .ns
            .catalog()
            .nearest_save(stamp..u64::MAX, false)?)
    }

    fn last_before(&mut self, stamp: u64) -> Result<Option<u64>> {
        self.looks = self.looks.saturating_sub(1);
        let found = self.view.ns.catalog().nearest_save(0..stamp, true)?;
        Ok(found.filter(|_| self.looks > 0))
    }

    fn ends_burst(&mut self, save: u64) -> Result<bool> {
        let next = self.first_from(save + 1)?.map(|it| self.wall(it));
        let next = next.unwrap_or(self.view.ns.timeline().wall());
        Ok(next.abs_diff(self.wall(save)) >= SECOND)
    }

    /// The first save of the burst that this one is in, or else where the search gave up.
    fn start_of_burst(&mut self, mut save: u64) -> Result<std::result::Result<u64, u64>> {
        for _ in 0..HOPS {
            let wall = self.wall(save);
            let near = self
                .view
                .ns
                .timeline()
                .stamps_within(wall.saturating_sub(NANOS - 1)..=wall);
            match self.first_from(near.start.max(save.saturating_sub(SECOND)))? {
                Some(earlier) if earlier < save => save = earlier,
                _ => return Ok(Ok(save)),
            }
        }
        Ok(Err(save))
    }

    /// Up to `most` saves that end a burst, the newest first. The first half are not thinned.
    fn ends(&mut self, most: usize) -> Result<Vec<u64>> {
        let (mut ends, mut before) = (Vec::new(), u64::MAX);
        let (oldest, now) = (
            self.first_from(0)?.unwrap_or(0),
            self.view.ns.timeline().peek().0,
        );
        while ends.len() < most
            && let Some(save) = self.last_before(before)?
        {
            before = save;
            if !self.ends_burst(save)? {
                let start = self.start_of_burst(save)?;
                before = start.unwrap_or_else(|within| within);
                if start.is_ok() {
                    continue;
                }
                // The end of the burst has its moment, or will have. This one lies within.
                ends.push(before);
            } else {
                ends.push(save);
            }
            // What is left is spread over the remaining ages in equal ratios. Steps that are powers of
            // two keep most names the same from one listing to the next.
            let left = (most - ends.len())
                .min(self.looks * ends.len() / (MOST_LOOKS - self.looks))
                .max(1);
            if ends.len() >= most / 2 || self.looks < MOST_LOOKS / 2 {
                let age = now.saturating_sub(before).max(1) as f64;
                let ratio = (now.saturating_sub(oldest) as f64 / age).powf(1.0 / left as f64);
                let step = ((age * (ratio - 1.0)) as u64)
                    .clamp(1, 1 << 62)
                    .next_power_of_two();
                before = (before / step * step).max(oldest + u64::from(before > oldest));
            }
        }
        Ok(ends)
    }
}

impl View<'_> {
    pub(super) fn bursts_key(&self) -> Result<HistoryKey> {
        Ok((self.show_root()?.inode.history()?, Name::bursts()))
    }

    /// The history of a user's own path of that name.
    fn show_namesake(&self, root: &VirtualInode) -> Result<Option<VirtualInode>> {
        let key = self.bursts_key()?;
        let history = self.ns.catalog().get::<PathHistory>(&key)?;
        history.map_or(Ok(None), |it| {
            self.show_path((&key, None), &it, &root.former)
        })
    }

    pub(super) fn show_bursts(&self) -> Result<VirtualInode> {
        let root = self.show_root()?;
        let former = self.show_namesake(&root)?.map(|it| it.former);
        Ok(VirtualInode {
            subject: Subject::Bursts,
            former: former.unwrap_or(root.former),
            inode: root.inode,
        })
    }

    fn is_namesake_open(&self, who: &Caller, wanted: u32) -> Result<bool> {
        let namesake = self.show_namesake(&self.show_root()?)?;
        Ok(namesake.is_some_and(|it| it.inode.access.allows(who, wanted)))
    }

    /// The last snapshot whose time rounds up to this second.
    pub(super) fn snapshot_of_second(&self, second: i64) -> Option<LogicalTime> {
        let (timeline, wall) = (self.ns.timeline(), second.checked_mul(NANOS)?);
        let near = timeline.stamps_within(wall.saturating_sub(NANOS - 1)..=wall);
        let mut snapshots = self
            .ns
            .pins(LogicalTime(near.start), LogicalTime(near.end))
            .iter()
            .rev();
        snapshots
            .find(|&&it| second_after(timeline.wall_at(it)) == second)
            .copied()
    }

    /// The seconds that are listed, in order. Unless `afresh`, they are those of the last listing.
    pub(super) fn listed_seconds(&self, afresh: bool) -> Result<Arc<[i64]>> {
        if let Some(known) = self.inodes.seconds.lock().clone().filter(|_| !afresh) {
            return Ok(known);
        }
        let second_of = |stamp| second_after(self.ns.timeline().wall_at(stamp));
        let snapshots = self
            .ns
            .pins(LogicalTime(0), LogicalTime(u64::MAX))
            .iter()
            .rev();
        let mut seconds =
            BTreeSet::from_iter(snapshots.take(MOST_SNAPSHOTS).map(|&it| second_of(it)));
        let mut saves = Saves {
            view: self,
            looks: MOST_LOOKS,
        };
        for end in saves
            .ends(MOST - seconds.len())?
            .into_iter()
            .map(LogicalTime)
        {
            // A snapshot that was taken just before has the name of that second.
            let is_hidden = self
                .snapshot_of_second(second_of(end))
                .is_some_and(|it| it < end);
            seconds.insert(second_of(end) + i64::from(is_hidden));
        }
        let seconds = Arc::from_iter(seconds.into_iter().filter(|&it| it >= 0));
        *self.inodes.seconds.lock() = Some(seconds.clone());
        Ok(seconds)
    }

    pub(super) fn look_in_bursts(
        &self,
        who: &Caller,
        bursts: &VirtualInode,
        name: &Name,
    ) -> Result<Option<VirtualInode>> {
        if self.is_namesake_open(who, SEARCH)?
            && let Some(own) =
                self.look_in_history(who, (&self.bursts_key()?, None), &bursts.former, name)?
        {
            return Ok(Some(own));
        }
        second_named(name).map_or(Ok(None), |second| {
            self.show_tree(&Viewpoint::Second(second))
        })
    }

    pub(super) fn list_bursts(
        &self,
        who: &Caller,
        bursts: &VirtualInode,
        after: u64,
        add: Add,
    ) -> Result<()> {
        let (has_namesake, mut wants_more) = (self.is_namesake_open(who, READ)?, true);
        if after < FIRST_POSITION && has_namesake {
            let add: Add = &mut |position, name, shown| {
                wants_more = add(position, name, shown);
                wants_more
            };
            self.list_history(who, (&self.bursts_key()?, None), &bursts.former, after, add)?;
        }
        let seconds = wants_more.then(|| self.listed_seconds(after < FIRST_POSITION));
        for &second in seconds.transpose()?.unwrap_or_default().iter() {
            let (position, name) = (FIRST_POSITION + second as u64, name_of_second(second));
            if position > after
                && let Some(shown) = self.look_in_bursts(who, bursts, &name)?
                && matches!(shown.subject, Subject::Past { .. })
                && !add(position, name.as_os_str(), &shown)
            {
                break;
            }
        }
        Ok(())
    }
}
