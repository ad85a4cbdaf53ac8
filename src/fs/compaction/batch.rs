//! New forms of contents, held back until their bytes fill an extent.
//!
//! The extents and the contents enter the catalog in one change, and no chain of bases is ever closed
//! to a circle.

use super::pass::Pass;
use super::rewrite::SMALL_EXTENT;
use crate::catalog::{Content, ContentId};
use crate::content::{Layout, Run, Source, WINDOW};
use crate::fs::error::Result;

/// Old bytes are read seldom, and compress best together.
const OLD_EXTENT: usize = 2 << 20;
/// Small current files share an extent of this size, so that reading one stays cheap.
const SHARED_EXTENT: usize = 128 << 10;
const MAX_RUNS: usize = 1 << 19;
/// Slots from here on stand for the bytes of a pile.
const PILED: u64 = 1 << 62;

/// Where the new bytes of a waiting content are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pile {
    Newest,
    Old,
}

pub struct Waiting {
    pub id: ContentId,
    pub content: Content,
    /// Without one, it has no new bytes.
    pub pile: Option<Pile>,
    /// Whether it is to end a chain, by naming its base's slots itself.
    pub is_flat: bool,
}

#[derive(Default)]
pub struct Batch {
    newest: Vec<u8>,
    /// Where extents end in `newest`.
    cuts: Vec<usize>,
    old: Vec<u8>,
    contents: Vec<Waiting>,
    runs: usize,
}

impl Batch {
    /// Adds bytes to a pile, and returns where they are in it.
    pub fn pile(&mut self, pile: Pile, bytes: &[u8]) -> Source {
        if pile == Pile::Old {
            self.old.extend_from_slice(bytes);
            return Source::Slots(PILED + (self.old.len() - bytes.len()) as u64);
        }
        let start = self.newest.len();
        let is_alone = bytes.len() >= SMALL_EXTENT as usize;
        if is_alone || start + bytes.len() > self.cuts.last().unwrap_or(&0) + SHARED_EXTENT {
            self.cuts.push(start);
        }
        self.newest.extend_from_slice(bytes);
        if is_alone {
            self.cuts.push(self.newest.len());
        }
        Source::Slots(PILED + start as u64)
    }

    pub fn set(&mut self, waiting: Waiting) {
        self.runs += waiting.content.layout.runs().len() + 4;
        self.contents.push(waiting);
    }

    pub fn is_full(&self) -> bool {
        self.old.len() >= OLD_EXTENT || self.newest.len() >= 4 * OLD_EXTENT || self.runs >= MAX_RUNS
    }

    pub fn bytes(&self) -> u64 {
        (self.old.len() + self.newest.len()) as u64
    }
}

fn shifted(layout: &Layout, by: u64) -> Layout {
    let mut result = Layout::empty(layout.size());
    for run in layout.runs() {
        let source = run
            .slots()
            .and_then(|slots| slots.start.checked_sub(PILED))
            .map_or(run.source, |place| Source::Slots(place + by));
        result.push(Run { source, ..*run });
    }
    result
}

impl Pass<'_> {
    pub fn flush(&mut self, batch: &mut Batch) -> Result<()> {
        let Batch {
            newest,
            mut cuts,
            old,
            contents,
            ..
        } = std::mem::take(batch);
        if contents.is_empty() {
            return Ok(());
        }
        cuts.insert(0, 0);
        cuts.push(newest.len());
        let newest_parts = cuts
            .windows(2)
            .flat_map(|cut| newest[cut[0]..cut[1]].chunks(WINDOW as usize));
        let old_parts = old.chunks(old.len().div_ceil((old.len() / OLD_EXTENT).max(1)).max(1));
        let mut extents = Vec::new();
        for part in newest_parts.chain(old_parts) {
            extents.push(self.pack(part, false)?);
            self.check()?;
        }
        self.committer.change(|ns| {
            let start = ns.counters().next_slot;
            for extent in &extents {
                let first = ns.take_slots(extent.length.into());
                ns.add_extent(first, extent);
            }
            for Waiting {
                id,
                mut content,
                pile,
                is_flat,
            } in contents
            {
                if let Some(pile) = pile {
                    content.layout = shifted(
                        &content.layout,
                        start
                            + if pile == Pile::Old {
                                newest.len() as u64
                            } else {
                                0
                            },
                    );
                }
                ns.replace_content(id, content, is_flat)?;
            }

            Ok(())
        })?;
        self.pause()
    }
}
