//! Finds the contents and slots that were in use at one moment.
//!
//! A reference is only ever copied from a row, a write buffer, an open file or an orphan, or made to something
//! new. So what none of those referred to at one moment is dead for good.

use std::collections::BTreeSet;
use std::ops::Range;

use super::pass::Pass;
use super::rows::Ids;
use crate::catalog::{Content, ContentId, Counters, Inode, PastInode, Tables, Version};
use crate::content::{MAX_EXTENT, Ranges};
use crate::fs::error::{Error, Result};
use crate::fs::write::Files;

/// Each takes about 40 bytes. With more, the slots are marked in several rounds.
const MAX_RANGES: usize = 1 << 20;
/// No chain is nearly this long; one that is has a circle in it.
const IMPOSSIBLE_DEPTH: usize = 1 << 20;

/// The slots in use, known exactly within a window.
#[derive(Clone)]
pub struct Slots {
    used: Ranges,
    window: Range<u64>,
    limit: usize,
}

impl Slots {
    pub fn within(window: Range<u64>) -> Slots {
        Slots {
            used: Ranges::default(),
            window,
            limit: MAX_RANGES,
        }
    }

    /// The parts of `range` that may be in use: all of it, unless it lies in the window.
    pub fn used(&self, range: Range<u64>) -> Vec<Range<u64>> {
        match self.window.start <= range.start && range.end <= self.window.end {
            true => self.used.within(range).collect(),
            false => vec![range],
        }
    }

    /// Where the next round has to begin, if the window ends before `next_slot`.
    pub fn rest(&self, next_slot: u64) -> Option<u64> {
        (self.window.end < next_slot).then(|| self.window.end - MAX_EXTENT as u64)
    }

    /// Whether it knows of all slots that there were, in no more than the memory that it may have.
    pub fn is_whole(&self, next_slot: u64) -> bool {
        self.window == (0..next_slot) && self.used.len() <= MAX_RANGES
    }

    /// Takes the slots that have been given out since to be in use.
    pub fn reach(&mut self, next_slot: u64) {
        self.used.insert(self.window.end..next_slot);
        self.window.end = next_slot;
    }

    pub fn free(&mut self, range: Range<u64>) {
        self.used.remove(range);
    }

    pub fn includes(&self, other: &Slots) -> bool {
        other
            .used
            .iter()
            .all(|it| self.used.gaps(it).next().is_none())
    }

    pub fn count(&self, range: Range<u64>) -> u64 {
        self.used(range)
            .iter()
            .map(|part| part.end - part.start)
            .sum()
    }
}

impl Extend<Range<u64>> for Slots {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        for range in ranges {
            self.used
                .insert(range.start.max(self.window.start)..range.end.min(self.window.end));
            if self.used.len() > self.limit {
                // The next window begins an extent's length before this one ends, and must be further on.
                let middle = self
                    .used
                    .iter()
                    .nth(self.limit / 2)
                    .map_or(0, |range| range.start);
                self.window.end = self
                    .window
                    .end
                    .min(middle.max(self.window.start + 2 * MAX_EXTENT as u64));
                self.used.truncate(self.window.end);
                self.limit = self.limit.max(self.used.len() * 2);
            }
        }
    }
}

/// What refers to contents and slots without being a row.
pub struct Pins {
    pub contents: Vec<ContentId>,
    pub slots: Slots,
    pub last_id: u64,
    pub next_slot: u64,
}

/// What has died since the last mark.
pub struct Dead {
    pub contents: BTreeSet<ContentId>,
    pub slots: Ranges,
}

pub struct Marks {
    pub contents: Ids,
    pub slots: Slots,
    /// Whether an open file keeps a content that is otherwise dead.
    pub is_held_open: bool,
    /// Where the next round has to begin, if this one could not hold all slots.
    pub rest: Option<u64>,
    /// Only where the mark has looked at nothing but what changed.
    pub dead: Option<Dead>,
}

impl Pins {
    pub fn of(files: &mut Files, from_slot: u64) -> Pins {
        let Counters {
            last_id, next_slot, ..
        } = files.namespace().counters();
        let mut slots = Slots::within(from_slot..next_slot);
        Pins {
            contents: files.pins(&mut slots),
            slots,
            last_id,
            next_slot,
        }
    }
}

/// The same content as an edit of the nearest base that is live, or of none.
pub fn on_live_base(tables: &Tables, live: &Ids, mut content: Content) -> Result<Content> {
    for _ in 0..IMPOSSIBLE_DEPTH {
        if !content.layout.is_edit() {
            content.base = ContentId(0);
        }
        if live.contains(content.base.0) {
            return Ok(content);
        }
        let Some(base) = tables.get::<Content>(&content.base)? else {
            break;
        };
        (content.layout, content.base) = (content.layout.over(&base.layout), base.base);
    }
    Err(Error::dangling("the base of an edit"))
}

impl Pass<'_> {
    pub fn mark(&mut self, tables: &Tables, pins: Pins) -> Result<Marks> {
        let mut contents = Ids::up_to(pins.last_id);
        let mut keep = |content: ContentId| {
            contents.insert(content.0);
            Ok(())
        };
        self.each(tables, |_, inode: Inode| keep(inode.content()))?;
        self.each(tables, |_, past: PastInode| keep(past.inode.content()))?;
        self.each(tables, |_, version: Version| keep(version.content))?;
        let held_open = pins.contents.iter().filter(|it| !contents.contains(it.0));
        let is_held_open = held_open.clone().next().is_some();
        self.later.contents.extend(held_open);
        self.later.slots.extend(pins.slots.used.iter());
        pins.contents
            .iter()
            .for_each(|content| contents.insert(content.0));
        let slots = self.mark_slots(tables, &contents, pins.slots)?;
        Ok(Marks {
            rest: slots.rest(pins.next_slot),
            contents,
            slots,
            is_held_open,
            dead: None,
        })
    }

    fn mark_slots(&mut self, tables: &Tables, contents: &Ids, mut slots: Slots) -> Result<Slots> {
        // The slots of a live base are marked at its own row, so no chain has to be resolved.
        self.each(tables, |id: ContentId, content: Content| {
            if contents.contains(id.0) {
                slots.extend(on_live_base(tables, contents, content)?.layout.slots());
            }
            Ok(())
        })?;
        Ok(slots)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_past_the_limit_of_memory_count_as_used() {
        const STEP: u64 = 1 << 20;
        let mut slots = Slots {
            limit: 100,
            ..Slots::within(0..1000 * STEP)
        };
        slots.extend((0..1000).rev().map(|i| i * STEP..i * STEP + 10));
        assert!(slots.used.len() <= 100 && slots.window.end >= 50 * STEP);
        for i in 0..1000 {
            let is_known = (i + 1) * STEP <= slots.window.end;
            assert_eq!(
                slots.count(i * STEP..(i + 1) * STEP),
                if is_known { 10 } else { STEP }
            );
        }
    }
}
