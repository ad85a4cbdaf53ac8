//! Stores equal extents once: layouts are pointed at the oldest, and the others die.
//!
//! The one that stays is read first, so a good copy is never given up for a damaged one.

use std::collections::BTreeMap;

use super::pass::Pass;
use crate::catalog::{Content, ContentId};
use crate::content::{Extent, Layout, Run, Source};
use crate::fs::error::Result;
use crate::store::Patience;

/// Hashes in memory, at 16 bytes each. With more, the extents are gone through once for each share.
const MAX_HASHES: u64 = 1 << 20;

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

fn fingerprint(extent: &Extent) -> Option<u64> {
    extent
        .hash
        .filter(|_| extent.blank == 0)
        .and_then(|hash| hash.first_chunk().copied())
        .map(u64::from_le_bytes)
}

impl Pass<'_> {
    /// Returns whether any were found.
    pub fn share_equal_extents(&mut self) -> Result<bool> {
        let (committer, mut count, mut found) = (self.committer, 0_u64, false);
        committer.sync()?;
        committer.scan(&(), |_, extent: Extent| {
            count += u64::from(fingerprint(&extent).is_some());
            Ok(())
        })?;
        let shares = count.div_ceil(MAX_HASHES);
        for share in 0..shares {
            let mut hashes = Vec::new();
            committer.scan(&(), |first, extent: Extent| {
                hashes.extend(
                    fingerprint(&extent)
                        .filter(|hash| hash % shares == share)
                        .map(|hash| (hash, first)),
                );
                Ok(())
            })?;
            hashes.sort_unstable();
            let mut redirections = Redirections::default();
            for alike in hashes
                .chunk_by(|a, b| a.0 == b.0)
                .filter(|alike| alike.len() > 1)
            {
                self.redirect(alike.iter().map(|(_, first)| *first), &mut redirections)?;
            }
            if redirections.0.is_empty() {
                continue;
            }
            found = true;
            self.update_rows(|ns, id: ContentId, content: Content| {
                let layout = redirections.apply(&content.layout);
                if layout != content.layout {
                    ns.put_row(&id, &Content { layout, ..content });
                    ns.forget_layouts();
                }
                Ok(())
            })?;
        }
        Ok(found)
    }

    fn redirect(
        &mut self,
        firsts: impl Iterator<Item = u64>,
        redirections: &mut Redirections,
    ) -> Result<()> {
        let mut extents = Vec::new();
        for first in firsts {
            extents.extend(
                self.committer
                    .namespace()
                    .catalog()
                    .get::<Extent>(&first)?
                    .map(|extent| (first, (extent.length, extent.hash), extent)),
            );
        }
        if let Some((kept, identity, _)) = extents
            .iter()
            .find(|(_, _, extent)| extent.read(self.committer.store(), Patience::Full).is_ok())
        {
            let others = extents
                .iter()
                .filter(|(first, other, _)| first != kept && other == identity);
            redirections
                .0
                .extend(others.map(|(first, _, extent)| (*first, (extent.length.into(), *kept))));
        }
        self.pause()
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
