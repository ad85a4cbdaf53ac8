//! Puts a file that was written out of order in order on the nodes, once it is cold.
//!
//! Its extents are moved, and keep their slots. So no layout changes, and the versions that share
//! them take no more room. Moved extents are cold, and only fresh ones are a reason to move any, so
//! two files that want the same extents in different orders do not take turns for ever.

use std::collections::HashMap;
use std::ops::Range;

use super::pass::{COLD, Goal, Pass};
use super::rewrite::SMALL_EXTENT;
use crate::catalog::{Body, ContentId, Ino, Inode};
use crate::content::{Extent, Layout, Packing, Run, WINDOW};
use crate::fs::error::{Error, Result};
use crate::store::{self, Address, Patience, Stream};

/// A file is judged and moved in parts of this size.
const PART: u64 = 64 * WINDOW;
/// Hard disks read this much in the time of a seek. A move has to save a seek for each so many bytes.
const SEEK_BYTES: u64 = 4 * WINDOW;
const FEWEST_SEEKS: u64 = 4;

/// The extents of a part of a file, in the order in which a reader first needs them.
#[derive(Default)]
struct Route {
    extents: Vec<(u64, Extent)>,
    /// The index of each extent that the reader goes to, also when it comes back to one.
    visits: Vec<usize>,
}

impl Route {
    /// How often a reader jumps, if the extents lie at these addresses.
    fn seeks(&self, addresses: &[Address]) -> u64 {
        let is_jump = |pair: &&[usize]| {
            let (from, to) = (addresses[pair[0]], addresses[pair[1]]);
            let end = from.offset + u64::from(self.extents[pair[0]].1.stored);
            from.segment != to.segment || !(end..=end + WINDOW).contains(&to.offset)
        };
        self.visits.windows(2).filter(is_jump).count() as u64
    }

    fn bytes(&self, counts: impl Fn(&Extent) -> bool) -> u64 {
        let extents = self.extents.iter().filter(|(_, extent)| counts(extent));
        extents.map(|(_, extent)| u64::from(extent.stored)).sum()
    }

    fn is_worth_moving(&self) -> bool {
        let (mut present, mut ordered, mut next) = (Vec::new(), Vec::new(), Address::default());
        for (_, extent) in &self.extents {
            present.push(extent.at);
            ordered.push(next);
            next.offset += u64::from(extent.stored);
        }
        let (before, after, bytes) = (self.seeks(&present), self.seeks(&ordered), next.offset);
        before >= 2 * after
            && before - after >= FEWEST_SEEKS.max(bytes / SEEK_BYTES)
            && 2 * self.bytes(|extent| !extent.cold) >= bytes
    }
}

impl Pass<'_> {
    /// The old copies are left for the sweep.
    pub fn put_files_in_order(&mut self) -> Result<()> {
        let committer = self.committer;
        if self.goal == Goal::Room || !self.space().has_full_width() {
            return Ok(());
        }
        let Some(changed) = self.changed.as_ref().map(|it| it.inodes.clone()) else {
            return committer.scan(&(), |ino, inode: Inode| self.put_file_in_order(ino, &inode));
        };
        changed.into_iter().try_for_each(|ino| {
            let inode = committer.namespace().catalog().get::<Inode>(&ino)?;
            inode.map_or(Ok(()), |inode| self.put_file_in_order(ino, &inode))
        })
    }

    fn put_file_in_order(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        let (Body::File { content, size, .. }, Some(since)) = (&inode.body, inode.since) else {
            return Ok(());
        };
        if *size < SEEK_BYTES {
            return Ok(());
        }
        let age = (self.committer.namespace().timeline().peek().0).saturating_sub(since.0);
        let is_cold = self.goal == Goal::Asked || age >= COLD;
        self.later.inodes.extend((!is_cold).then_some(ino));
        self.put_content_in_order(*content, is_cold)
    }

    fn put_content_in_order(&mut self, content: ContentId, is_cold: bool) -> Result<()> {
        let resolved = self.committer.namespace().resolve(content)?;
        let mut offset = 0;
        while let Some(start) = resolved.layout.next_data(offset) {
            offset = resolved.layout.size().min(start + PART);
            let route = self.route(&resolved.layout, start..offset)?;
            let fits = || self.space().can_spare(route.bytes(|_| true));
            match route.is_worth_moving() && fits() {
                true if is_cold => self.move_in_order(route)?,
                true => self.outcome.is_early = true,
                false => self.check()?,
            }
        }
        Ok(())
    }

    /// Small extents are left out, since the sweep merges those in the order of their slots.
    fn route(&self, layout: &Layout, part: Range<u64>) -> Result<Route> {
        let (mut route, mut indexes) = (Route::default(), HashMap::new());
        let is_long = |run: &Run| run.length >= SMALL_EXTENT.into();
        let runs = Vec::from_iter(layout.within(part).filter(is_long));
        // Slots that follow each other were stored one after the other.
        if runs.len() as u64 <= FEWEST_SEEKS {
            return Ok(route);
        }
        for mut slots in runs.iter().filter_map(Run::slots) {
            while !slots.is_empty() {
                let found = (self.committer.namespace().catalog()).floor(&(), &slots.start)?;
                let end = |(first, extent): &(u64, Extent)| first + u64::from(extent.length);
                // Bytes that have just been saved may not be in an extent yet.
                let Some(found) = found.filter(|it| end(it) > slots.start) else {
                    break;
                };
                slots.start = end(&found);
                if found.1.length >= SMALL_EXTENT {
                    let index = *indexes.entry(found.0).or_insert(route.extents.len());
                    (route.extents).extend((index == route.extents.len()).then_some(found));
                    route.visits.push(index);
                }
            }
        }
        route.visits.dedup();
        Ok(route)
    }

    fn move_in_order(&mut self, route: Route) -> Result<()> {
        let store = self.committer.store();
        self.total = self.total.max(self.done + route.bytes(|_| true));
        for (number, (first, extent)) in route.extents.iter().enumerate() {
            // The next few lie on several disks, which can seek at the same time.
            for (_, ahead) in route.extents.iter().skip(number + 1).take(4) {
                store.prefetch(ahead.at, ahead.stored.into());
            }
            match self.cold_copy(extent) {
                // The sweep reports it, if it has to move it.
                Err(Error::Store(store::Error::Damaged(_) | store::Error::Unavailable(_))) => {}
                copy => {
                    let copy = copy?;
                    self.committer.change(|ns| {
                        ns.put_row(first, &copy);
                        Ok(())
                    })?;
                }
            }
            self.done += u64::from(extent.stored);
            self.pause()?;
        }
        Ok(())
    }

    /// What was compressed in haste is compressed again, since a cold extent never is.
    fn cold_copy(&mut self, extent: &Extent) -> Result<Extent> {
        let store = self.committer.store();
        let mut copy = match extent.packing == Packing::Zstd && !extent.cold {
            true => self.pack(&extent.read(store, Patience::Full)?, true)?,
            false => extent.copied(store, Stream::Cold)?,
        };
        (copy.cold, copy.blank) = (true, extent.blank);
        Ok(copy)
    }

    /// Among extents that are about to be moved, by their first slots, has the large cold ones keep
    /// the order in which they lie.
    pub fn keep_order(&self, firsts: &mut [u64]) -> Result<()> {
        let (mut places, mut ordered) = (Vec::new(), Vec::new());
        for (place, first) in firsts.iter().enumerate() {
            let extent = self.committer.namespace().catalog().get::<Extent>(first)?;
            if let Some(extent) = extent.filter(|it| it.cold && it.length >= SMALL_EXTENT) {
                places.push(place);
                ordered.push((extent.at, *first));
            }
        }
        ordered.sort_unstable();
        for (place, (_, first)) in places.into_iter().zip(ordered) {
            firsts[place] = first;
        }
        Ok(())
    }
}
