//! Stores a stripe whole again when its edits have made it dear to read. Its bytes stay the same.

use std::sync::Arc;

use super::files::Files;
use super::reader::FileReader;
use crate::catalog::Ino;
use crate::history::{Dirty, Fetch, PAGE, Run, STRIPE};

/// A file's stripes share this many runs, though each may have the first number and none more than the second.
const FILE_RUNS: u64 = 128 << 10;
const STRIPE_RUNS: (u64, u64) = (1 << 10, 16 << 10);
const RESETS_AT_ONCE: usize = 16;
/// A stripe may lie in this many links, or in one for each so many bytes. The second is therefore
/// the most that resets add to each save.
const LINKS: u64 = 256;
const BYTES_PER_LINK: u64 = 512;

/// How many runs a stripe of a file of this size may have. Layouts are held in memory.
pub fn most_runs(size: u64) -> usize {
    (FILE_RUNS / size.div_ceil(STRIPE).max(1)).clamp(STRIPE_RUNS.0, STRIPE_RUNS.1) as usize
}

/// Whether a stripe has too many runs, or a quarter of what is read for it is waste.
fn is_dear(runs: &[Run], most: usize) -> bool {
    if runs.len() > most {
        return true;
    }
    let mut by_slot: Vec<_> = runs
        .iter()
        .filter_map(|run| Some((run.slots()?, run)))
        .collect();
    by_slot.sort_unstable_by_key(|(slots, _)| slots.start);
    let is_short = |gap: &u64| *gap < PAGE as u64;
    // Replaced bytes between two that are still wanted get read along with them.
    let waste = by_slot.windows(2).filter_map(|pair| {
        pair[1]
            .1
            .offset
            .checked_sub(pair[0].1.end())
            .filter(is_short)?;
        pair[1].0.start.checked_sub(pair[0].0.end).filter(is_short)
    });
    waste.sum::<u64>() > STRIPE / 4
}

/// The bytes of some stripes. One that cannot be read is left out, and stays as it is.
pub(super) fn read_stripes(reader: &FileReader, stripes: Vec<Vec<Run>>) -> Dirty {
    let mut whole = Dirty::default();
    for runs in stripes {
        let start = runs[0].offset;
        let mut bytes = vec![0; (runs[runs.len() - 1].end() - start) as usize];
        if reader.read_runs(runs.clone(), start, &mut bytes).is_ok() {
            for run in runs {
                let at = (run.offset - start) as usize;
                whole.write(run.offset, &bytes[at..][..run.length as usize]);
            }
        }
    }
    whole
}

impl Files {
    /// The runs of each stripe that an ended save has made dear to read.
    pub(super) fn begin_reset(&mut self, ino: Ino) -> Option<Vec<Vec<Run>>> {
        let draft = self
            .drafts
            .get(ino)
            .filter(|it| it.is_due() && it.has_base() && it.differs)?;
        let new = draft
            .patch
            .within(0..draft.size)
            .filter(|run| run.slots().is_some());
        let mut touched = Vec::from_iter(new.map(|run| run.offset / STRIPE));
        touched.dedup();
        let most = most_runs(draft.size);
        let dear: Vec<_> = touched
            .into_iter()
            .map(|stripe| draft.runs(stripe * STRIPE..(stripe + 1) * STRIPE))
            .filter(|runs| runs.len() >= 16 && (is_dear(runs, most) || self.is_scattered(runs)))
            .take(RESETS_AT_ONCE)
            .collect();
        let draft = self.drafts.get_mut(ino).filter(|_| !dear.is_empty())?;
        draft.draining = Some(Arc::default());
        Some(dear)
    }

    pub(super) fn finish_reset(&mut self, ino: Ino, whole: Dirty) {
        self.stop_draining(ino);
        if self.require_room(whole.bytes(), 0).is_ok()
            && let Some(draft) = self.drafts.get_mut(ino)
        {
            draft.work_in(&mut self.ns, &mut self.staged, whole, Vec::new());
        }
    }

    /// Whether so many saves have edited a stripe that fetching their links is most of a read.
    /// Appends do not count: their slots are in order, and compaction merges their links.
    fn is_scattered(&self, runs: &[Run]) -> bool {
        let length: u64 = runs.iter().map(|run| run.length).sum();
        let most = LINKS.max(length / BYTES_PER_LINK) as usize;
        let first = |run: &Run| run.slots().map(|slots| slots.start);
        let turns = runs.windows(2).filter(|it| first(&it[0]) > first(&it[1]));
        turns.count() > most / 2
            && self
                .staged
                .locate(self.ns.catalog(), runs.to_vec(), 0)
                .is_ok_and(|fetches| fetches.chunk_by(Fetch::has_origin_of).count() > most)
    }
}
