//! The map from file offsets to slots, as a list of runs.
//!
//! Runs are sorted, never overlap, never pass the size, and are merged wherever they can be, so two
//! layouts of the same slots are equal. What no run covers is a hole.

use std::ops::Range;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// No offset or slot reaches this, so adding two of them cannot overflow.
const LIMIT: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// Consecutive slots, from this one.
    Slots(u64),
    /// Consecutive bytes of another layout, from this offset. A layout that has these is an edit.
    Base(u64),
}

impl Source {
    /// Wraps, so that a negated distance moves backwards.
    pub(super) fn advanced(self, by: u64) -> Source {
        match self {
            Source::Slots(slot) => Source::Slots(slot.wrapping_add(by)),
            Source::Base(offset) => Source::Base(offset.wrapping_add(by)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub offset: u64,
    pub length: u64,
    pub source: Source,
}

impl Run {
    pub fn end(&self) -> u64 {
        self.offset + self.length
    }

    /// The part of this run that lies in `range`, which it must overlap.
    fn clipped(&self, range: &Range<u64>) -> Run {
        let offset = self.offset.max(range.start);
        Run {
            offset,
            length: self.end().min(range.end) - offset,
            source: self.source.advanced(offset - self.offset),
        }
    }

    fn is_continued_by(&self, next: &Run) -> bool {
        self.end() == next.offset && self.source.advanced(self.length) == next.source
    }

    pub fn slots(&self) -> Option<Range<u64>> {
        match self.source {
            Source::Slots(slot) => Some(slot..slot + self.length),
            Source::Base(_) => None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    runs: Vec<Run>,
    size: u64,
}

impl Layout {
    /// A layout that is all one hole.
    pub fn empty(size: u64) -> Layout {
        Layout {
            runs: Vec::new(),
            size,
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn runs(&self) -> &[Run] {
        &self.runs
    }

    /// Adds a run after all the others.
    pub fn push(&mut self, run: Run) {
        assert!(run.end() <= self.size, "a run passes the end of its layout");
        match self.runs.last_mut() {
            _ if run.length == 0 => {}
            Some(last) if last.is_continued_by(&run) => last.length += run.length,
            last => {
                assert!(
                    last.is_none_or(|last| last.end() <= run.offset),
                    "runs overlap"
                );
                self.runs.push(run);
            }
        }
    }

    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Run> + '_ {
        let first = self.runs.partition_point(|run| run.end() <= range.start);
        let end = if range.is_empty() { 0 } else { range.end };
        self.runs[first..]
            .iter()
            .take_while(move |run| run.offset < end)
            .map(move |run| run.clipped(&range))
    }

    /// What `run` stands for when this layout is its base.
    pub fn expand(&self, run: Run) -> impl Iterator<Item = Run> + '_ {
        let (own, from) = match run.source {
            Source::Slots(_) => (Some(run), 0..0),
            Source::Base(from) => (None, from..from + run.length),
        };
        let start = from.start;
        own.into_iter()
            .chain(self.within(from).map(move |found| Run {
                offset: found.offset - start + run.offset,
                ..found
            }))
    }

    /// This edit applied to `base`. If `base` is an edit too, the result is an edit of its base.
    pub fn over(&self, base: &Layout) -> Layout {
        let mut result = Layout::empty(self.size);
        self.runs
            .iter()
            .flat_map(|run| base.expand(*run))
            .for_each(|run| result.push(run));
        result
    }

    pub fn is_edit(&self) -> bool {
        self.runs
            .iter()
            .any(|run| matches!(run.source, Source::Base(_)))
    }

    pub fn slots(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.runs.iter().filter_map(Run::slots)
    }

    /// The size less the holes.
    pub fn allocated(&self) -> u64 {
        self.runs.iter().map(|run| run.length).sum()
    }

    pub fn next_data(&self, offset: u64) -> Option<u64> {
        self.within(offset..self.size).next().map(|run| run.offset)
    }

    /// The first offset from `offset` on that is in a hole, or else `limit`.
    pub fn next_hole_before(&self, offset: u64, limit: u64) -> u64 {
        let mut end = offset;
        for run in self.within(offset..limit) {
            if run.offset > end {
                break;
            }
            end = run.end();
        }
        end
    }
}

/// A run on disk. Each position is relative to where the last run of its kind ended, which makes
/// most of them one byte.
#[derive(Serialize, Deserialize)]
enum Step {
    Hole(u64),
    Slots(u64, i64),
    Base(u64, i64),
}

impl Serialize for Layout {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (mut end, mut slot_end, mut base_end) = (0, 0, 0);
        let mut steps = Vec::with_capacity(self.runs.len());
        for run in &self.runs {
            if run.offset > end {
                steps.push(Step::Hole(run.offset - end));
            }
            let jump = |last: &mut u64, to: u64| {
                to.wrapping_sub(std::mem::replace(last, to + run.length)) as i64
            };
            steps.push(match run.source {
                Source::Slots(slot) => Step::Slots(run.length, jump(&mut slot_end, slot)),
                Source::Base(from) => Step::Base(run.length, jump(&mut base_end, from)),
            });
            end = run.end();
        }
        if self.size > end {
            steps.push(Step::Hole(self.size - end));
        }
        steps.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Layout {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Layout, D::Error> {
        from_steps(Vec::deserialize(deserializer)?)
            .ok_or_else(|| D::Error::custom("a layout is out of range"))
    }
}

fn from_steps(steps: Vec<Step>) -> Option<Layout> {
    let mut layout = Layout::default();
    let (mut slot_end, mut base_end) = (0, 0);
    for step in steps {
        let (Step::Hole(length) | Step::Slots(length, _) | Step::Base(length, _)) = step;
        let offset = layout.size;
        layout.size = offset.checked_add(length).filter(|size| *size < LIMIT)?;
        let land = |last: &mut u64, jump: i64| {
            let start = last.checked_add_signed(jump)?;
            *last = start.checked_add(length).filter(|end| *end < LIMIT)?;
            Some(start)
        };
        let source = match step {
            Step::Hole(_) => continue,
            Step::Slots(_, jump) => Source::Slots(land(&mut slot_end, jump)?),
            Step::Base(_, jump) => Source::Base(land(&mut base_end, jump)?),
        };
        layout.push(Run {
            offset,
            length,
            source,
        });
    }
    Some(layout)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// Holes and runs of slots, and in an edit also runs of the base, some of which pass its end.
    fn layouts(is_edit: bool) -> impl Strategy<Value = Layout> {
        let kinds = if is_edit { 3 } else { 2usize };
        vec((1..20u64, 0..kinds, 0..120u64), 0..20).prop_map(|runs| {
            let mut layout = Layout::default();
            for (length, kind, from) in runs {
                let offset = layout.size;
                layout.size += length;
                if let Some(source) =
                    [None, Some(Source::Slots(from)), Some(Source::Base(from))][kind]
                {
                    layout.push(Run {
                        offset,
                        length,
                        source,
                    });
                }
            }
            layout
        })
    }

    fn at(layout: &Layout, offset: u64) -> Option<Source> {
        layout
            .within(offset..offset + 1)
            .next()
            .map(|run| run.source)
    }

    proptest! {
        #[test]
        fn an_edit_over_a_base_maps_every_byte_as_the_two_do_in_turn(
            base in layouts(false), middle in layouts(true), top in layouts(true),
        ) {
            let flat = middle.over(&base);
            for offset in 0..middle.size {
                let expected = match at(&middle, offset) {
                    Some(Source::Base(from)) => at(&base, from),
                    own => own,
                };
                prop_assert_eq!(at(&flat, offset), expected);
            }
            prop_assert_eq!(top.over(&flat), top.over(&middle).over(&base));
        }

        #[test]
        fn a_layout_survives_its_encoding(layout in layouts(true)) {
            let bytes = postcard::to_stdvec(&layout).unwrap();
            prop_assert_eq!(postcard::from_bytes(&bytes), Ok(layout));
        }
    }

    #[test]
    fn steps_that_overflow_are_refused() {
        assert_eq!(from_steps(vec![Step::Hole(u64::MAX)]), None);
        assert_eq!(from_steps(vec![Step::Slots(1, -1)]), None);
        assert_eq!(from_steps(vec![Step::Base(2, i64::MAX)]), None);
    }
}
