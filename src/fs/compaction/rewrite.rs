//! Moves links out of their segments, without their dead bytes and in better packing.
//!
//! A slot keeps its number and its byte, so no layout changes. Dead slots are left out, or become zeros
//! where a gap is too short to be worth another link.

use std::collections::BTreeSet;
use std::ops::Range;

use super::mark::Slots;
use super::pass::{Goal, Pass};
use crate::fs::error::{Error, Result};
use crate::history::{Link, PAGE, Packing, looks_compressible};
use crate::store::{self, Patience, SegmentId, Stream};

/// Shorter links are merged with their neighbours, up to the next size.
pub const SMALL_LINK: u32 = 32 << 10;
const MERGED_LINK: u64 = 256 << 10;

/// Neighbouring links, and what is still in use of them.
#[derive(Default)]
struct Group {
    old: Vec<(u64, Link)>,
    pieces: Vec<Stretch>,
}

/// The bytes of a new link.
struct Stretch {
    first: u64,
    bytes: Vec<u8>,
    blank: u32,
}

fn slots_of(first: u64, link: &Link) -> Range<u64> {
    first..first + u64::from(link.length)
}

impl Group {
    /// A gap without a slot in use holds no link either, since dead links were removed before.
    fn takes(&self, first: u64, link: &Link, slots: &Slots) -> bool {
        let (Some((start, _)), Some((last_first, last))) = (self.old.first(), self.old.last())
        else {
            return true;
        };
        let end = slots_of(*last_first, last).end;
        link.length.max(last.length) < SMALL_LINK
            && slots_of(first, link).end - start <= MERGED_LINK
            && slots.count(end..first.max(end)) == 0
    }

    fn add(&mut self, first: u64, link: Link, bytes: &[u8], slots: &Slots) {
        // Zeros cost nothing where they are compressed, and their full size where they are not.
        let is_costly = link.packing == Packing::Raw && link.length >= SMALL_LINK;
        let longest_gap = if is_costly {
            PAGE as u64 / 4
        } else {
            4 * PAGE as u64
        };
        for used in slots.used(slots_of(first, &link)) {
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
        self.old.push((first, link));
    }
}

impl Pass<'_> {
    /// `links` are first slots, in order. Returns the segments that hold a link which cannot be read.
    pub fn move_links(&mut self, links: &[u64], slots: &Slots) -> Result<BTreeSet<SegmentId>> {
        let (mut group, mut stuck) = (Group::default(), BTreeSet::new());
        for &first in links {
            let link: Link = self
                .committer
                .namespace()
                .catalog()
                .get(&first)?
                .ok_or_else(|| Error::dangling("a link that it had"))?;
            if !group.takes(first, &link, slots) {
                self.replace(std::mem::take(&mut group))?;
            }
            let (segment, used) = (link.at.segment, slots.count(slots_of(first, &link)));
            self.done += u64::from(link.stored) * used / u64::from(link.length.max(1));
            let is_whole = used + u64::from(link.blank) >= u64::from(link.length);
            let is_well_packed = link.cold
                || link.packing == Packing::Raw
                || matches!(self.goal, Goal::Room | Goal::Shape);
            let outcome = if is_whole && is_well_packed && link.length >= SMALL_LINK {
                self.copy(first, &link)
            } else {
                link.read(self.committer.store(), Patience::Full)
                    .map(|bytes| group.add(first, link, &bytes, slots))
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

    fn copy(&mut self, first: u64, link: &Link) -> Result<()> {
        let copy = link.copied(self.committer.store(), Stream::Cold)?;
        self.committer.change(|ns| {
            ns.put_row(&first, &copy);
            Ok(())
        })?;
        self.pause()
    }

    fn replace(&mut self, group: Group) -> Result<()> {
        let mut links = Vec::new();
        for Stretch {
            first,
            bytes,
            blank,
        } in group.pieces
        {
            let mut link = self.pack(&bytes, blank as usize > bytes.len() / 16)?;
            link.blank = blank;
            links.push((first, link));
        }
        self.committer.change(|ns| {
            group
                .old
                .iter()
                .for_each(|(first, link)| ns.remove_link(*first, link));
            links
                .iter()
                .for_each(|(first, link)| ns.add_link(*first, link));
            Ok(())
        })?;
        self.pause()
    }

    /// Appends bytes to the cold stream, compressed as well as this pass can afford.
    pub fn pack(&mut self, bytes: &[u8], has_zeros: bool) -> Result<Link> {
        let level = if looks_compressible(bytes) {
            Some(self.level(bytes.len()))
        } else {
            has_zeros.then_some(1)
        };
        Ok(Link::pack(
            self.committer.store(),
            Stream::Cold,
            bytes,
            level,
        )?)
    }
}
