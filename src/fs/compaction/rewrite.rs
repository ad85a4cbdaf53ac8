//! Moves extents out of their segments, without their dead bytes and in better packing.
//!
//! A slot keeps its number and its byte, so no layout changes. Dead slots are left out, or become zeros
//! where a gap is too short to be worth another extent.

use std::collections::BTreeSet;
use std::ops::Range;

use super::mark::Slots;
use super::pass::{Goal, Pass};
use crate::content::{Extent, PAGE, Packing, looks_compressible};
use crate::fs::error::{Error, Result};
use crate::store::{self, SegmentId, Stream};

/// Shorter extents are merged with their neighbours, up to the next size.
pub const SMALL_EXTENT: u32 = 32 << 10;
pub const MERGED_EXTENT: u64 = 256 << 10;

/// Neighbouring extents, and what is still in use of them.
#[derive(Default)]
struct Group {
    old: Vec<(u64, Extent)>,
    pieces: Vec<Stretch>,
}

/// The bytes of a new extent.
struct Stretch {
    first: u64,
    bytes: Vec<u8>,
    blank: u32,
}

fn slots_of(first: u64, extent: &Extent) -> Range<u64> {
    first..first + u64::from(extent.length)
}

impl Group {
    /// A gap without a slot in use holds no extent either, since dead extents were removed before.
    fn takes(&self, first: u64, extent: &Extent, slots: &Slots) -> bool {
        let (Some((start, _)), Some((last_first, last))) = (self.old.first(), self.old.last())
        else {
            return true;
        };
        let end = slots_of(*last_first, last).end;
        extent.length.max(last.length) < SMALL_EXTENT
            && slots_of(first, extent).end - start <= MERGED_EXTENT
            && slots.count(end..first.max(end)) == 0
    }

    fn add(&mut self, first: u64, extent: Extent, bytes: &[u8], slots: &Slots) {
        // Zeros cost nothing where they are compressed, and their full size where they are not.
        let is_costly = extent.packing == Packing::Raw && extent.length >= SMALL_EXTENT;
        let longest_gap = if is_costly {
            PAGE as u64 / 4
        } else {
            4 * PAGE as u64
        };
        for used in slots.used(slots_of(first, &extent)) {
            let wanted = &bytes[(used.start - first) as usize..(used.end - first) as usize];
            match self
                .pieces
                .last_mut()
                .map(|last| (used.start - last.first - last.bytes.len() as u64, last))
            {
                Some((gap, last)) if gap < longest_gap => {
                    last.blank += gap as u32;
                    last.bytes.resize(last.bytes.len() + gap as usize, 0);
                    last.bytes.extend_from_slice(wanted);
                }
                _ => self.pieces.push(Stretch {
                    first: used.start,
                    bytes: wanted.to_vec(),
                    blank: 0,
                }),
            }
        }
        self.old.push((first, extent));
    }
}

impl Pass<'_> {
    /// `extents` are first slots, the small ones in order. Returns the segments that hold an extent which cannot be read.
    pub fn move_extents(&mut self, extents: &[u64], slots: &Slots) -> Result<BTreeSet<SegmentId>> {
        let (mut group, mut stuck) = (Group::default(), BTreeSet::new());
        for &first in extents {
            let extent: Extent = self
                .committer
                .namespace()
                .catalog()
                .get(&first)?
                .ok_or_else(|| Error::dangling("an extent that it had"))?;
            if !group.takes(first, &extent, slots) {
                self.replace(std::mem::take(&mut group))?;
            }
            let (segment, used) = (extent.at.segment, slots.count(slots_of(first, &extent)));
            self.done += u64::from(extent.stored) * used / u64::from(extent.length.max(1));
            let is_whole = used + u64::from(extent.blank) >= u64::from(extent.length);
            let is_well_packed = extent.cold
                || extent.packing == Packing::Raw
                || matches!(self.goal, Goal::Room | Goal::Shape);
            let outcome = if is_whole && is_well_packed && extent.length >= SMALL_EXTENT {
                self.copy(first, &extent)
            } else {
                let is_used = |it: Range<u64>| slots.count(first + it.start..first + it.end) > 0;
                extent
                    .read_used(self.committer.store(), is_used)
                    .map(|bytes| group.add(first, extent, &bytes, slots))
                    .map_err(Error::from)
            };
            match outcome {
                Err(Error::Store(
                    error @ (store::Error::Damaged(_) | store::Error::Unavailable(_)),
                )) => {
                    if stuck.insert(segment) {
                        log::warn!(
                            "a segment cannot be compacted: {error}; `varvefs scrub` names the files"
                        );
                    }
                }
                outcome => outcome?,
            }
        }
        self.replace(group)?;
        Ok(stuck)
    }

    fn copy(&mut self, first: u64, extent: &Extent) -> Result<()> {
        let copy = extent.copied(self.committer.store(), Stream::Cold)?;
        self.committer.change(|ns| {
            ns.put_row(&first, &copy);
            Ok(())
        })?;
        self.pause()
    }

    fn replace(&mut self, group: Group) -> Result<()> {
        let mut extents = Vec::new();
        for Stretch {
            first,
            bytes,
            blank,
        } in group.pieces
        {
            let mut extent = self.pack(&bytes, blank as usize > bytes.len() / 16)?;
            extent.blank = blank;
            extents.push((first, extent));
        }
        self.committer.change(|ns| {
            group
                .old
                .iter()
                .for_each(|(first, extent)| ns.remove_extent(*first, extent));
            extents
                .iter()
                .for_each(|(first, extent)| ns.add_extent(*first, extent));
            Ok(())
        })?;
        self.pause()
    }

    /// Appends bytes to the cold stream, compressed as well as this pass can afford.
    pub fn pack(&mut self, bytes: &[u8], has_zeros: bool) -> Result<Extent> {
        let level = if looks_compressible(bytes) {
            Some(self.level(bytes.len()))
        } else {
            has_zeros.then_some(1)
        };
        Ok(Extent::pack(
            self.committer.store(),
            Stream::Cold,
            bytes,
            level,
        )?)
    }
}
