//! Finds the smallest form for the versions of each path.
//!
//! A chain that compresses is reversed: the newest version is stored whole, and each older one as
//! an edit of the next. Any other keeps its slots, and only saves that were stored as copies are aligned
//! with their predecessor. Versions that cannot be read are left as they are.

use std::collections::HashSet;
use std::ops::Range;

use twox_hash::XxHash3_64;

use super::batch::{Batch, Pile, Waiting};
use super::pass::{COLD, Goal, Pass};
use crate::catalog::{Content, ContentId, Fate, PathHistory, Stage, Version};
use crate::content::{
    Aligner, Base, Effort, Layout, Piece, Ranges, Run, Source, WINDOW, looks_compressible,
};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::ContentHeader;
use crate::fs::write::most_runs;

/// Chains of larger files are not reversed, and those of smaller ones always are.
const MAX_REVERSED: u64 = 32 << 20;
const ALWAYS_REVERSED: u64 = 64 << 10;
/// Each version whose number is a multiple of this ends a chain.
const CHAIN: u64 = 256;
/// The newest version stays where it is while it has no more than a run for each so many bytes.
const BYTES_PER_RUN: u64 = 128 << 10;

/// A version, as far as it matters here.
#[derive(Clone, Copy)]
struct Save {
    number: u64,
    content: ContentId,
    size: u64,
    stage: Stage,
    base: ContentId,
}

struct InMemory<'a>(&'a [u8]);

impl Base for InMemory<'_> {
    fn size(&self) -> u64 {
        self.0.len() as u64
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> bool {
        out.copy_from_slice(&self.0[offset as usize..][..out.len()]);
        true
    }
}

/// The ranges of a layout that are not holes.
fn data_ranges(layout: &Layout) -> Ranges {
    layout
        .runs()
        .iter()
        .map(|run| run.offset..run.end())
        .collect()
}

fn start_of_base(size: u64) -> Layout {
    let mut layout = Layout::empty(size);
    layout.push(Run {
        offset: 0,
        length: size,
        source: Source::Base(0),
    });
    layout
}

fn part<'a>(bytes: &'a [u8], range: &Range<u64>) -> &'a [u8] {
    &bytes[range.start as usize..range.end as usize]
}

impl Pass<'_> {
    /// Returns whether any content was looked at.
    pub fn make_deltas(&mut self) -> Result<bool> {
        let (committer, mut batch, mut worked) = (self.committer, Batch::default(), false);
        let changed = self.changed.as_ref().map(|it| it.histories.clone());
        let mut visit = |history: PathHistory| {
            if history.last_number < 2 || matches!(history.fate, Fate::Moved { .. }) {
                return self.check();
            }
            let saves = self.saves_of(&history)?;
            if let [older @ .., newest] = saves.as_slice()
                && !older.is_empty()
                && (newest.stage == Stage::Hot
                    || older.iter().any(|save| save.stage != Stage::Settled))
            {
                worked = true;
                self.improve(&saves, &mut batch)?;
            }
            self.pause()
        };
        match changed {
            None => committer.scan(&(), |_, history| visit(history))?,
            Some(ids) => ids.into_iter().try_for_each(|id| {
                let found = committer.namespace().catalog().history_by_id(id)?;
                found.map_or(Ok(()), |(_, history)| visit(history))
            })?,
        }
        self.flush(&mut batch)?;
        Ok(worked)
    }

    /// The versions that are old enough, oldest first. A content that recurs counts at its last place.
    fn saves_of(&mut self, history: &PathHistory) -> Result<Vec<Save>> {
        let (committer, mut saves) = (self.committer, Vec::new());
        let now = committer.namespace().timeline().peek();
        committer.scan(&history.id, |(_, number), version: Version| {
            if self.goal == Goal::Background && now.0.saturating_sub(version.saved.0) < COLD {
                self.outcome.is_early = true;
                self.later.histories.insert(history.id);
            } else if let Some(ContentHeader { stage, base }) =
                committer.namespace().catalog().get(&version.content)?
            {
                saves.push(Save {
                    number,
                    content: version.content,
                    size: version.size,
                    stage,
                    base,
                });
            }
            Ok(())
        })?;
        let mut seen = HashSet::new();
        saves.reverse();
        saves.retain(|save| seen.insert(save.content));
        saves.reverse();
        Ok(saves)
    }

    fn improve(&mut self, saves: &[Save], batch: &mut Batch) -> Result<()> {
        // A file may have grown past the limit, or shrunk below it.
        for alike in saves.chunk_by(|a, b| (a.size <= MAX_REVERSED) == (b.size <= MAX_REVERSED)) {
            let newest = alike[alike.len() - 1];
            let stage = if newest.content == saves[saves.len() - 1].content {
                Stage::Newest
            } else {
                Stage::Settled
            };
            if alike.iter().all(|save| save.stage == Stage::Settled) {
                continue;
            }
            let whole = if newest.size <= MAX_REVERSED {
                self.read_whole(newest.content)?
            } else {
                None
            };
            match whole
                .filter(|(_, bytes)| newest.size <= ALWAYS_REVERSED || looks_compressible(bytes))
            {
                Some(whole) => self.reverse_chain(alike, stage, whole, batch)?,
                None => self.align_copies(alike, stage)?,
            }
        }
        Ok(())
    }

    fn read_whole(&mut self, id: ContentId) -> Result<Option<(Layout, Vec<u8>)>> {
        let stored = self.committer.packer().reader().stored(id)?;
        let mut bytes = vec![0; stored.size() as usize];
        let whole = stored
            .read(0, &mut bytes)
            .then(|| (stored.resolved.layout.clone(), bytes));
        self.done += whole.as_ref().map_or(0, |(layout, _)| layout.size());
        Ok(whole)
    }

    /// Whether the batch can take that many more bytes without eating into the reserve.
    fn has_room(&self, batch: &Batch, bytes: u64) -> bool {
        self.space().room() > batch.bytes() + bytes
    }

    /// Whether the save only added to the end of the one `before` it. That is known without reading a byte.
    fn only_adds_to(&self, save: &Save, before: Option<&Save>) -> Result<bool> {
        let Some(before) = before.filter(|it| save.stage == Stage::Hot && it.size <= save.size)
        else {
            return Ok(false);
        };
        let ns = &mut *self.committer.namespace();
        if save.base == before.content {
            let content = ns.catalog().get::<Content>(&save.content)?;
            let start = start_of_base(before.size);
            return Ok(content.is_some_and(|it| it.layout.runs().starts_with(start.runs())));
        }
        // One that ends a chain names the same slots itself.
        let (own, start) = (ns.resolve(save.content)?, ns.resolve(before.content)?);
        let own = own.layout.within(0..before.size);
        Ok(own.eq(start.layout.runs().iter().copied()))
    }

    /// Makes a version the start of a later one, as each of a log is, and returns that one.
    fn set_as_start(&mut self, save: Save, later: Save, batch: &mut Batch) -> Result<Save> {
        let layout = start_of_base(save.size);
        batch.set(Waiting {
            id: save.content,
            content: Content {
                stage: Stage::Settled,
                base: later.content,
                layout,
            },
            pile: None,
            // Only one that was once the newest has others resting on it, and so makes a chain longer.
            is_flat: save.stage == Stage::Newest
                && XxHash3_64::oneshot(&save.number.to_le_bytes()).is_multiple_of(CHAIN),
        });
        if batch.is_full() {
            self.flush(batch)?
        } else {
            self.check()?
        }
        Ok(later)
    }

    /// The last of the saves gets `stage`.
    fn reverse_chain(
        &mut self,
        saves: &[Save],
        stage: Stage,
        (layout, bytes): (Layout, Vec<u8>),
        batch: &mut Batch,
    ) -> Result<()> {
        let (older, newest) = (&saves[..saves.len() - 1], saves[saves.len() - 1]);
        if !self.has_room(batch, newest.size) {
            return Ok(());
        }
        let mut appended = self.only_adds_to(&newest, older.last())?;
        if newest.stage != stage && newest.stage != Stage::Settled {
            let was_reversed = older.iter().any(|it| it.stage != Stage::Hot);
            let layout = laid_whole(&layout, &bytes, was_reversed, batch);
            batch.set(Waiting {
                id: newest.content,
                content: Content {
                    stage,
                    base: ContentId(0),
                    layout,
                },
                pile: Some(Pile::Newest),
                is_flat: false,
            });
        }
        let (mut next, mut next_bytes) = (newest, Some(bytes));
        // The last version that is not the start of the one after it.
        let mut longest = newest;
        for (at, &save) in older.iter().enumerate().rev() {
            let newer = std::mem::replace(&mut next, save);
            let newer_bytes = next_bytes.take();
            let only_adds = self.only_adds_to(&save, older[..at].last())?;
            let is_start = std::mem::replace(&mut appended, only_adds);
            let later = std::mem::replace(&mut longest, save);
            if save.stage == Stage::Settled || !self.has_room(batch, save.size) {
                continue;
            }
            if is_start {
                longest = self.set_as_start(save, later, batch)?;
                continue;
            }
            let newer_bytes = match newer_bytes {
                None => self.read_whole(newer.content)?.map(|(_, bytes)| bytes),
                known => known,
            };
            let Some((layout, bytes)) = self.read_whole(save.content)? else {
                continue;
            };
            let layout = edit_of(&layout, &bytes, &newer_bytes.unwrap_or_default(), batch);
            if layout == start_of_base(save.size) {
                longest = self.set_as_start(save, later, batch)?;
                continue;
            }
            let content = Content {
                stage: Stage::Settled,
                base: newer.content,
                layout,
            };
            batch.set(Waiting {
                id: save.content,
                content,
                pile: Some(Pile::Old),
                is_flat: save.number.is_multiple_of(CHAIN),
            });
            next_bytes = Some(bytes);
            if batch.is_full() {
                self.flush(batch)
            } else {
                self.pause()
            }?;
        }
        if batch.is_full() {
            self.flush(batch)
        } else {
            Ok(())
        }
    }

    fn align_copies(&mut self, saves: &[Save], last_stage: Stage) -> Result<()> {
        for (i, save) in saves.iter().enumerate() {
            let stage = if i + 1 == saves.len() {
                last_stage
            } else {
                Stage::Settled
            };
            if save.stage == stage || save.stage == Stage::Settled {
                continue;
            }
            let before = saves[..i]
                .last()
                .filter(|before| save.stage == Stage::Hot && save.base != before.content);
            let edit = match before {
                Some(before) => self
                    .align_copy(save.content, before.content)?
                    .map(|layout| (before.content, layout)),
                None => None,
            };
            self.committer.change(|ns| {
                let old = ns
                    .catalog()
                    .get::<Content>(&save.content)?
                    .ok_or_else(|| Error::dangling("the layout of a version"))?;
                let Some((base, layout)) = edit else {
                    ns.put_row(&save.content, &Content { stage, ..old });
                    return Ok(());
                };

                ns.replace_content(
                    save.content,
                    Content {
                        stage,
                        base,
                        layout,
                    },
                    save.number.is_multiple_of(CHAIN),
                )
            })?;
        }
        Ok(())
    }

    /// The content as an edit of `before` and of its own slots, if that frees some of them.
    pub fn align_copy(&mut self, id: ContentId, before: ContentId) -> Result<Option<Layout>> {
        let reader = self.committer.packer().reader();
        let (own, base) = (reader.stored(id)?, reader.stored(before)?);
        let layout = &own.resolved.layout;
        let shared: Ranges = base.resolved.layout.slots().collect();
        let (mut aligner, mut edit, mut gains) = (
            Aligner::new(Effort::Thorough),
            Layout::empty(layout.size()),
            false,
        );
        let mut offset = 0;
        while let Some(start) = layout.next_data(offset) {
            offset = layout.next_hole_before(start, (start / WINDOW + 1) * WINDOW);
            let runs: Vec<_> = layout.within(start..offset).collect();
            let unshared: u64 = runs
                .iter()
                .filter_map(Run::slots)
                .map(|slots| slots.end - slots.start - shared.count_within(slots))
                .sum();
            let mut bytes = vec![
                0;
                if unshared > (offset - start) / 4 {
                    (offset - start) as usize
                } else {
                    0
                }
            ];
            let mut aligned = Vec::new();
            if !bytes.is_empty() && own.read(start, &mut bytes) {
                let mut at = start;
                for piece in aligner.align(&base, start, &bytes) {
                    let (Piece::Old { length, .. } | Piece::New { length }) = piece;
                    match piece {
                        Piece::Old { from, .. } => aligned.push(Run {
                            offset: at,
                            length,
                            source: Source::Base(from),
                        }),
                        Piece::New { .. } => aligned.extend(layout.within(at..at + length)),
                    }
                    at += length;
                }
            }
            let kept: u64 = aligned
                .iter()
                .filter_map(Run::slots)
                .map(|slots| slots.end - slots.start)
                .sum();
            let resolved_runs: usize = aligned
                .iter()
                .map(|run| base.resolved.layout.expand(*run).count())
                .sum();
            let is_better = !aligned.is_empty()
                && kept < unshared - unshared / 4
                && resolved_runs <= most_runs(layout.size());
            gains |= is_better;
            if is_better { aligned } else { runs }
                .into_iter()
                .for_each(|run| edit.push(run));
            self.done += bytes.len() as u64;
            self.pause()?;
        }
        Ok(gains.then_some(edit))
    }
}

/// The newest version in few runs. If its chain `was_reversed` before, only the windows that have been
/// edited much since are stored again, so that a small edit does not cost the whole file.
fn laid_whole(layout: &Layout, bytes: &[u8], was_reversed: bool, batch: &mut Batch) -> Layout {
    let (size, data, mut whole) = (
        layout.size(),
        data_ranges(layout),
        Layout::empty(layout.size()),
    );
    let step = if was_reversed { WINDOW } else { size.max(1) };
    for start in (0..size).step_by(step as usize) {
        let window = start..size.min(start + step);
        let spare = u64::from(was_reversed) * (window.end - start) / BYTES_PER_RUN;
        if layout.within(window.clone()).count()
            <= data.within(window.clone()).count() + spare as usize
        {
            layout.within(window).for_each(|run| whole.push(run));
            continue;
        }
        for range in data.within(window) {
            whole.push(Run {
                offset: range.start,
                length: range.end - range.start,
                source: batch.pile(Pile::Newest, part(bytes, &range)),
            });
        }
    }
    whole
}

/// `bytes` as an edit of `base`, with the holes of `layout`. What `base` lacks is added to the batch.
fn edit_of(layout: &Layout, bytes: &[u8], base: &[u8], batch: &mut Batch) -> Layout {
    let (mut aligner, mut edit) = (Aligner::new(Effort::Thorough), Layout::empty(layout.size()));
    for range in data_ranges(layout).iter() {
        let mut offset = range.start;
        for piece in aligner.align(&InMemory(base), offset, part(bytes, &range)) {
            let (length, source) = match piece {
                Piece::Old { from, length } => (length, Source::Base(from)),
                Piece::New { length } => (
                    length,
                    batch.pile(Pile::Old, part(bytes, &(offset..offset + length))),
                ),
            };
            edit.push(Run {
                offset,
                length,
                source,
            });
            offset += length;
        }
    }
    edit
}
