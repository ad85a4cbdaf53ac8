//! The extents that wait for one disk, in the order of their files. Files are looked at only when their turn nears.

use std::collections::{HashSet, VecDeque};

use super::folders::Unit;
use crate::catalog::ContentId;
use crate::content::Extent;
use crate::fs::compaction::pass::Pass;
use crate::fs::error::Result;
use crate::fs::versions::each_piece;
use crate::store::{NodeId, Patience};

/// An extent is cut in two rather than leave more than one part in so many of a column empty.
const UNFILLED: u64 = 64;

/// The first slot of an extent, and its stored length.
pub type Waiting = (u64, u32);

pub struct Queue {
    pub home: NodeId,
    listed: VecDeque<Waiting>,
    listed_bytes: u64,
    /// Each with a guess at its bytes.
    files: VecDeque<(ContentId, u64)>,
    unlisted_bytes: u64,
}

impl Queue {
    pub fn new<'a>(home: NodeId, units: impl Iterator<Item = &'a Unit>) -> Queue {
        let files = VecDeque::from_iter(units.flat_map(|unit| {
            let each = unit.lacks(Some(home)) / unit.contents.len() as u64;
            unit.contents.iter().map(move |&content| (content, each))
        }));
        Queue {
            home,
            listed: VecDeque::new(),
            listed_bytes: 0,
            unlisted_bytes: files.iter().map(|it| it.1).sum(),
            files,
        }
    }

    /// Exact once it is less than what [`Queue::look_ahead`] was asked for.
    pub fn bytes(&self) -> u64 {
        self.listed_bytes + self.unlisted_bytes
    }

    /// `left` is for [`Pass::unshare`].
    pub fn look_ahead(
        &mut self,
        pass: &mut Pass,
        bytes: u64,
        left: &mut HashSet<u64>,
    ) -> Result<()> {
        let archives = pass.committer.store().archives();
        while self.listed_bytes < bytes
            && let Some((content, guess)) = self.files.pop_front()
        {
            self.unlisted_bytes -= guess;
            if !pass.unshare((content, self.home), left)? {
                continue;
            }
            let mut seen = HashSet::new();
            each_piece(pass.committer, content, |_, first, extent| {
                if archives.node_of(extent.at) != Some(self.home) && seen.insert(first) {
                    self.listed.push_back((first, extent.stored));
                    self.listed_bytes += u64::from(extent.stored);
                }
                Ok(())
            })?;
            pass.check()?;
        }
        Ok(())
    }

    /// The extents for a column of about this length. There is at least one, if any waits.
    pub fn take(&mut self, pass: &mut Pass, length: u64) -> Result<Vec<Waiting>> {
        let (mut taken, mut room, mut may_cut) = (Vec::new(), length, true);
        while let Some(&(first, stored)) = self.listed.front() {
            let fits = u64::from(stored) <= room;
            if !fits && room > length / UNFILLED && std::mem::take(&mut may_cut) {
                self.cut_first(pass, room - room / (2 * UNFILLED))?;
                continue;
            }
            if !fits && !taken.is_empty() {
                break;
            }
            self.listed.pop_front();
            self.listed_bytes -= u64::from(stored);
            room = room.saturating_sub(stored.into());
            taken.push((first, stored));
        }
        Ok(taken)
    }

    /// Makes two extents of the first, of which the former stores about so many bytes.
    fn cut_first(&mut self, pass: &mut Pass, wanted: u64) -> Result<()> {
        let (committer, (first, stored)) = (pass.committer, self.listed[0]);
        let old = committer.namespace().catalog().get::<Extent>(&first)?;
        let Some(old) = old.filter(|it| it.stored == stored && it.blank == 0) else {
            return Ok(());
        };
        let at = wanted * u64::from(old.length) / u64::from(stored);
        let (1.., Ok(bytes)) = (at, old.read(committer.store(), Patience::Full)) else {
            return Ok(());
        };
        let (head, tail) = bytes.split_at(at as usize);
        let halves = [
            (first, pass.pack_alone(head)?),
            (first + at, pass.pack_alone(tail)?),
        ];
        committer.change(|ns| {
            ns.remove_extent(first, &old);
            (halves.iter()).for_each(|(first, extent)| ns.add_extent(*first, extent));
            Ok(())
        })?;
        self.listed.pop_front();
        self.listed_bytes -= u64::from(stored);
        for (first, extent) in halves.into_iter().rev() {
            self.listed.push_front((first, extent.stored));
            self.listed_bytes += u64::from(extent.stored);
        }
        Ok(())
    }
}
