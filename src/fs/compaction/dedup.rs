//! Stores equal extents once: layouts are pointed at the oldest, and the others die.
//!
//! The one that stays is read first, so a good copy is never given up for a damaged one.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use super::mark::Slots;
use super::pass::Pass;
use crate::catalog::{Content, ContentId};
use crate::content::{Extent, Layout, Run, Source};
use crate::fs::error::Result;
use crate::store::Patience;

/// Each takes about 50 bytes, and they are carried out in groups of this many.
const MAX_REDIRECTIONS: usize = 1 << 16;
/// Each takes 16 bytes. With more, the index of hashes is gone through several times.
const MAX_REPEATED: usize = 1 << 20;

/// From the first of some slots: how many, and the first of as many that hold the same bytes.
#[derive(Default)]
struct Redirections(BTreeMap<u64, (u64, u64)>);

impl Redirections {
    fn apply(&self, layout: &Layout) -> Layout {
        let mut result = Layout::empty(layout.size());
        for run in layout.runs() {
            let Some(slots) = run.slots() else {
                result.push(*run);
                continue;
            };
            let mut slot = slots.start;
            while slot < slots.end {
                let (end, to) = match self.0.range(..=slot).next_back() {
                    Some((first, (length, to))) if slot < first + length => {
                        (first + length, to + (slot - first))
                    }
                    _ => (
                        self.0
                            .range(slot..)
                            .next()
                            .map_or(u64::MAX, |(first, _)| *first),
                        slot,
                    ),
                };
                let length = end.min(slots.end) - slot;
                result.push(Run {
                    offset: run.offset + (slot - slots.start),
                    length,
                    source: Source::Slots(to),
                });
                slot += length;
            }
        }
        result
    }
}

impl Pass<'_> {
    /// Returns whether any were found. `used` is told of the slots that come into use again.
    pub fn share_equal_extents(&mut self, mut used: Option<&mut Slots>) -> Result<bool> {
        let committer = self.committer;
        committer.sync()?;
        if let Some(firsts) = self.changed.as_ref().map(|it| it.extents.clone()) {
            let (mut fingerprints, mut seen) = (Vec::new(), BTreeSet::new());
            for first in firsts {
                let extent = committer.namespace().catalog().get::<Extent>(&first)?;
                let fingerprint = extent.as_ref().and_then(Extent::fingerprint);
                fingerprints.extend(fingerprint.filter(|it| seen.insert(*it)));
            }
            return self.share_among(fingerprints, used);
        }
        let (mut after, mut found) = (None, false);
        loop {
            let repeated = self.next_repeated(after)?;
            after = repeated.get(MAX_REPEATED - 1).copied();
            found |= self.share_among(repeated.iter().map(|it| it.1), used.as_deref_mut())?;
            if after.is_none() {
                return Ok(found);
            }
        }
    }

    /// First slots and fingerprints, in the order of the slots, which is mostly that of the disks.
    fn next_repeated(&mut self, after: Option<(u64, u64)>) -> Result<Vec<(u64, u64)>> {
        let (mut fingerprints, mut lowest) = (0..u64::MAX, BinaryHeap::new());
        while !fingerprints.is_empty() {
            let page =
                (self.committer.namespace().catalog()).repeated_extents(&mut fingerprints)?;
            for repeated in page.into_iter().filter(|it| Some(*it) > after) {
                lowest.push(repeated);
                if lowest.len() > MAX_REPEATED {
                    lowest.pop();
                }
            }
            self.check()?;
        }
        Ok(lowest.into_sorted_vec())
    }

    fn share_among(
        &mut self,
        fingerprints: impl IntoIterator<Item = u64>,
        mut used: Option<&mut Slots>,
    ) -> Result<bool> {
        let (mut redirections, mut found) = (Redirections::default(), false);
        let mut fingerprints = fingerprints.into_iter().peekable();
        while let Some(fingerprint) = fingerprints.next() {
            let alike = self
                .committer
                .namespace()
                .catalog()
                .extents_with(fingerprint)?;
            if alike.len() > 1 {
                self.redirect(alike, &mut redirections)?;
            }
            let least = fingerprints.peek().map_or(1, |_| MAX_REDIRECTIONS);
            if redirections.0.len() >= least {
                found = true;
                self.carry_out(std::mem::take(&mut redirections), used.as_deref_mut())?;
            }
            self.check()?;
        }
        Ok(found)
    }

    fn redirect(
        &mut self,
        extents: Vec<(u64, Extent)>,
        redirections: &mut Redirections,
    ) -> Result<()> {
        let is_sound = |(_, extent): &&(u64, Extent)| {
            extent.read(self.committer.store(), Patience::Full).is_ok()
        };
        if let Some((kept, model)) = extents.iter().find(is_sound) {
            let is_equal = |it: &Extent| (it.length, it.hash) == (model.length, model.hash);
            let others = extents
                .iter()
                .filter(|(first, it)| first != kept && is_equal(it));
            redirections
                .0
                .extend(others.map(|(first, it)| (*first, (it.length.into(), *kept))));
        }
        self.pause()
    }

    fn carry_out(&mut self, redirections: Redirections, used: Option<&mut Slots>) -> Result<()> {
        let kept = Vec::from_iter(
            redirections
                .0
                .values()
                .map(|&(length, first)| first..first + length),
        );
        if let Some(used) = used {
            used.extend(kept.iter().cloned());
        }
        // The mark finds out how much of them is really used.
        self.changed
            .iter_mut()
            .for_each(|it| it.slots.extend(kept.iter().cloned()));
        let mut contents = BTreeSet::new();
        for (&first, &(length, _)) in &redirections.0 {
            let slots = std::iter::once(first..first + length).collect();
            contents.append(&mut self.committer.namespace().catalog().contents_near(&slots)?);
        }
        self.update_each(contents, |ns, id: ContentId| {
            if let Some(content) = ns.catalog().get::<Content>(&id)?
                && let layout = redirections.apply(&content.layout)
                && layout != content.layout
            {
                ns.put_row(&id, &Content { layout, ..content });
                ns.forget_layouts();
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn redirection_moves_exactly_the_slots_that_it_names() {
        let run = |offset, length, slot| Run {
            offset,
            length,
            source: Source::Slots(slot),
        };
        let mut layout = Layout::empty(40);
        layout.push(run(0, 40, 100));
        let redirections = Redirections([(90, (15, 0)), (110, (10, 50)), (120, (5, 60))].into());
        assert_eq!(
            redirections.apply(&layout).runs(),
            [
                run(0, 5, 10),
                run(5, 5, 105),
                run(10, 15, 50),
                run(25, 15, 125)
            ]
        );
    }
}
