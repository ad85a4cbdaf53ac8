//! Stores a window whole again when its edits have made it costly to read. Its bytes stay the same.

use std::sync::Arc;

use super::files::Files;
use super::reader::FileReader;
use crate::catalog::Ino;
use crate::content::{Dirty, Fetch, PAGE, Run, WINDOW};

/// A file's windows share this many runs, though each may have the first number and none more than the second.
const FILE_RUNS: u64 = 128 << 10;
const WINDOW_RUNS: (u64, u64) = (1 << 10, 16 << 10);
const RESETS_AT_ONCE: usize = 16;
/// A window may lie in this many extents, or in one for each so many bytes. The second is therefore
/// the most that resets add to each save.
const EXTENTS: u64 = 256;
const BYTES_PER_EXTENT: u64 = 512;

/// How many runs a window of a file of this size may have. Layouts are held in memory.
pub fn most_runs(size: u64) -> usize {
    (FILE_RUNS / size.div_ceil(WINDOW).max(1)).clamp(WINDOW_RUNS.0, WINDOW_RUNS.1) as usize
}

/// Whether a window has too many runs, or a quarter of what is read for it is waste.
fn is_fragmented(runs: &[Run], most: usize) -> bool {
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
    waste.sum::<u64>() > WINDOW / 4
}

/// The bytes of some windows. One that cannot be read is left out, and stays as it is.
pub(super) fn read_windows(reader: &FileReader, windows: Vec<Vec<Run>>) -> Dirty {
    let mut whole = Dirty::default();
    for runs in windows {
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
    /// The runs of each window that an ended save has made costly to read.
    pub(super) fn begin_reset(&mut self, ino: Ino) -> Option<Vec<Vec<Run>>> {
        let buffer = self
            .buffers
            .get(ino)
            .filter(|it| it.is_due() && it.has_base() && it.differs)?;
        let new = buffer
            .patch
            .within(0..buffer.size)
            .filter(|run| run.slots().is_some());
        let mut touched = Vec::from_iter(new.map(|run| run.offset / WINDOW));
        touched.dedup();
        let most = most_runs(buffer.size);
        let fragmented: Vec<_> = touched
            .into_iter()
            .map(|window| buffer.runs(window * WINDOW..(window + 1) * WINDOW))
            .filter(|runs| {
                runs.len() >= 16 && (is_fragmented(runs, most) || self.is_scattered(runs))
            })
            .take(RESETS_AT_ONCE)
            .collect();
        let buffer = self
            .buffers
            .get_mut(ino)
            .filter(|_| !fragmented.is_empty())?;
        buffer.draining = Some(Arc::default());
        Some(fragmented)
    }

    pub(super) fn finish_reset(&mut self, ino: Ino, whole: Dirty) {
        self.stop_draining(ino);
        if self.require_room(whole.bytes(), 0).is_ok()
            && let Some(buffer) = self.buffers.get_mut(ino)
        {
            buffer.work_in(&mut self.ns, &mut self.staged, whole, Vec::new());
        }
    }

    /// Whether so many saves have edited a window that fetching their extents is most of a read.
    /// Appends do not count: their slots are in order, and compaction merges their extents.
    fn is_scattered(&self, runs: &[Run]) -> bool {
        let length: u64 = runs.iter().map(|run| run.length).sum();
        let most = EXTENTS.max(length / BYTES_PER_EXTENT) as usize;
        let first = |run: &Run| run.slots().map(|slots| slots.start);
        let turns = runs.windows(2).filter(|it| first(&it[0]) > first(&it[1]));
        turns.count() > most / 2
            && self
                .staged
                .locate(self.ns.catalog(), runs.to_vec(), 0)
                .is_ok_and(|fetches| fetches.chunk_by(Fetch::has_origin_of).count() > most)
    }
}
