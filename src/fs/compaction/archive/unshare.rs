//! Gives a file extents of its own where it shares them with other files, which may belong on other disks.

use std::collections::{BTreeSet, HashSet};

use crate::catalog::{Content, ContentId, Holder};
use crate::content::{Extent, Layout, Ranges, Run, Source, WINDOW};
use crate::fs::compaction::pass::Pass;
use crate::fs::error::{Error, Result};
use crate::fs::versions::each_piece;
use crate::store::{self, NodeId};

/// So much is copied for each change of the layout.
const AT_ONCE: u64 = 256 * WINDOW;
/// One part in so many of the store.
const KEPT_FREE: u64 = 2;

impl Pass<'_> {
    /// Those of these slots that a current file with another content has. It lets go of the lock between contents.
    pub(super) fn used_by_others(&mut self, own: ContentId, slots: &Ranges) -> Result<Ranges> {
        let ns = || self.committer.namespace();
        let mut seen: BTreeSet<_> = ns().catalog().contents_near(slots)?;
        let (mut ahead, mut used) = (Vec::from_iter(seen.iter().copied()), Ranges::default());
        while let Some(content) = ahead.pop() {
            let holders = ns().catalog().likely_holders_of(content)?;
            for holder in holders {
                match holder {
                    Holder::Edit(edit) => ahead.extend(seen.insert(edit).then_some(edit)),
                    Holder::File(_) if content != own => {
                        let resolved = ns().resolve(content)?;
                        used.extend(resolved.layout.slots().flat_map(|it| slots.within(it)));
                    }
                    _ => {}
                }
            }
        }
        Ok(used)
    }

    /// Looks at the extents that are not at `home`. `left` has those that earlier files have been copied out of.
    /// False if the file cannot be read or there is no room.
    pub(super) fn unshare(
        &mut self,
        (content, home): (ContentId, NodeId),
        left: &mut HashSet<u64>,
    ) -> Result<bool> {
        let (archives, mut pieces) = (self.committer.store().archives(), Vec::new());
        each_piece(self.committer, content, |piece, first, extent| {
            let is_away = archives.node_of(extent.at) != Some(home);
            pieces.extend(is_away.then(|| (piece, first..first + u64::from(extent.length))));
            Ok(())
        })?;
        let own = Ranges::from_iter(pieces.iter().filter_map(|it| it.0.slots()));
        let away = pieces.iter().map(|it| it.1.clone()).collect();
        let foreign = self.used_by_others(content, &away)?;
        // An extent that is mostly something else would take that to the archive.
        pieces.retain(|(_, slots)| {
            let (used, length) = (own.count_within(slots.clone()), slots.end - slots.start);
            foreign.count_within(slots.clone()) > 0
                || used < length / 2
                || (used < length && left.contains(&slots.start))
        });
        // Parting clones takes room for good, which must not be the last.
        let doubled: u64 = own.iter().map(|it| foreign.count_within(it)).sum();
        let kept_free = self.committer.store().capacity().total / KEPT_FREE;
        if doubled >= WINDOW && !self.space().can_spare(doubled + kept_free) {
            return Ok(false);
        }
        left.extend(pieces.iter().map(|it| it.1.start));
        let copied = Ranges::from_iter(pieces.iter().map(|it| it.0.offset..it.0.end()));
        let mut start = 0;
        while let Some(next) = copied.within(start..u64::MAX).next() {
            start = next.start.saturating_add(AT_ONCE);
            if !self.copy_ranges(content, copied.within(next.start..start).collect())? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn copy_ranges(&mut self, id: ContentId, ranges: Ranges) -> Result<bool> {
        let reader = self.committer.packer().reader();
        let resolved = self.committer.namespace().resolve(id)?;
        let (layout, mut extents, mut bytes) = (&resolved.layout, Vec::new(), Vec::new());
        if !self.space().can_spare(ranges.count_within(0..u64::MAX)) {
            return Ok(false);
        }
        for mut range in ranges.iter() {
            while !range.is_empty() {
                let held = bytes.len();
                let end = range.end.min(range.start + WINDOW - held as u64);
                bytes.resize(held + (end - range.start) as usize, 0);
                let runs = layout.within(range.start..end).collect();
                match reader.read_runs(runs, range.start, &mut bytes[held..]) {
                    Err(Error::Store(store::Error::Damaged(_) | store::Error::Unavailable(_))) => {
                        return Ok(false);
                    }
                    read => read?,
                }
                range.start = end;
                if bytes.len() as u64 == WINDOW {
                    extents.push(self.pack_alone(&std::mem::take(&mut bytes))?);
                }
            }
        }
        if !bytes.is_empty() {
            extents.push(self.pack_alone(&bytes)?);
        }
        self.committer.change(|ns| {
            let old = ns.catalog().get::<Content>(&id)?;
            let old = old.ok_or_else(|| Error::dangling("the layout of a file"))?;
            let (mut slot, mut new) = (ns.counters().next_slot, Layout::empty(layout.size()));
            for extent in &extents {
                let first = ns.take_slots(extent.length.into());
                ns.add_extent(first, extent);
            }
            let mut done = 0;
            for range in ranges.iter() {
                layout.within(done..range.start).for_each(|it| new.push(it));
                let (offset, length) = (range.start, range.end - range.start);
                let source = Source::Slots(slot);
                new.push(Run {
                    offset,
                    length,
                    source,
                });
                (slot, done) = (slot + length, range.end);
            }
            (layout.within(done..layout.size())).for_each(|it| new.push(it));
            ns.replace_content(id, Content { layout: new, ..old }, false)
        })?;
        Ok(true)
    }

    /// Without a hash, so that it is not shared again.
    pub(super) fn pack_alone(&mut self, bytes: &[u8]) -> Result<Extent> {
        let mut extent = self.pack(bytes, false)?;
        extent.hash = None;
        self.pause().map(|()| extent)
    }
}
