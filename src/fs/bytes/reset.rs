//! Stores a stripe whole again when its edits have made it dear to read. Its bytes stay the same.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::MutexGuard;

use crate::catalog::Ino;
use crate::fs::state::State;
use crate::fs::{Fs, Guard};
use crate::history::{Dirty, Fetch, PAGE, Run, STRIPE};

/// A file's stripes share this many runs, though each may have the first number and none more than the second.
const FILE_RUNS: u64 = 128 << 10;
const STRIPE_RUNS: (u64, u64) = (1 << 10, 16 << 10);
const RESETS_AT_ONCE: usize = 16;
/// A stripe may lie in this many links, or in one for each so many bytes. The second is therefore
/// the most that resets add to each save.
const LINKS: u64 = 256;
const BYTES_PER_LINK: u64 = 512;

impl Fs {
    /// Stores whole again the stripes that this save has made dear to read.
    pub(super) fn reset_dear_stripes(&self, state: &mut Guard, ino: Ino) {
        let Some(draft) = self
            .idle_draft(state, ino)
            .filter(|draft| draft.has_base() && draft.differs)
        else {
            return;
        };
        let mut touched: Vec<u64> = draft
            .patch
            .within(0..draft.size)
            .filter(|run| run.slots().is_some())
            .map(|run| run.offset / STRIPE)
            .collect();
        touched.dedup();
        let stripes = touched
            .into_iter()
            .map(|stripe| draft.runs(stripe * STRIPE..(stripe + 1) * STRIPE));
        let (stripes, most) = (
            Vec::from_iter(stripes.filter(|runs| runs.len() >= 16)),
            most_runs(draft.size),
        );
        let dear: Vec<_> = stripes
            .into_iter()
            .filter(|runs| is_dear(runs, most) || state.is_scattered(runs))
            .take(RESETS_AT_ONCE)
            .collect();
        let Some(draft) = state
            .drafts
            .by_ino
            .get_mut(&ino)
            .filter(|_| !dear.is_empty())
        else {
            return;
        };
        draft.draining = Some(Arc::default());
        let mut whole = Dirty::default();
        MutexGuard::unlocked(state, || {
            for runs in dear {
                let span = runs[0].offset..runs[runs.len() - 1].end();
                let mut bytes = vec![0; (span.end - span.start) as usize];
                // A stripe that cannot be read is left as it is.
                if self.read_runs(runs.clone(), span.start, &mut bytes).is_ok() {
                    let of = |run: &Run| -> Range<usize> {
                        (run.offset - span.start) as usize..(run.end() - span.start) as usize
                    };
                    runs.iter()
                        .for_each(|run| whole.write(run.offset, &bytes[of(run)]));
                }
            }
        });
        self.stop_draining(state, ino);
        if self.foreground.gauges().has_room(state, whole.bytes(), 0) {
            state.work_in(ino, whole, Vec::new());
        }
    }
}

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

impl State {
    /// Whether so many saves have edited a stripe that fetching their links is most of a read.
    /// Appends do not count: their slots are in order, and compaction merges their links.
    fn is_scattered(&self, runs: &[Run]) -> bool {
        let length: u64 = runs.iter().map(|run| run.length).sum();
        let most = LINKS.max(length / BYTES_PER_LINK) as usize;
        let first = |run: &Run| run.slots().map(|slots| slots.start);
        let turns = runs.windows(2).filter(|it| first(&it[0]) > first(&it[1]));
        turns.count() > most / 2
            && self
                .plan(runs.to_vec(), 0)
                .is_ok_and(|fetches| fetches.chunk_by(Fetch::has_origin_of).count() > most)
    }
}
