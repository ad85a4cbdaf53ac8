//! A layout that is being changed: any range can be replaced in logarithmic time.
//!
//! Runs never overlap and are merged wherever they can be.

use std::ops::Range;

use rangemap::RangeMap;

use super::layout::{Layout, Run, Source};

#[derive(Clone, Debug, Default)]
pub struct Patch {
    /// For each run, its source minus its offset. That is equal for runs that continue each other,
    /// so the map merges them.
    runs: RangeMap<u64, Source>,
}

impl Patch {
    /// The edit that changes nothing in a base of this size.
    pub fn identity(size: u64) -> Patch {
        let mut patch = Patch::default();
        patch.set(Run {
            offset: 0,
            length: size,
            source: Source::Base(0),
        });
        patch
    }

    pub fn run_count(&self) -> usize {
        self.runs.len()
    }

    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Run> + '_ {
        let found = self.runs.overlapping(range.clone());
        found.filter_map(move |(run, origin)| {
            let (offset, end) = (run.start.max(range.start), run.end.min(range.end));
            (offset < end).then(|| Run {
                offset,
                length: end - offset,
                source: origin.advanced(offset),
            })
        })
    }

    /// Makes `range` a hole.
    pub fn clear(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.runs.remove(range);
        }
    }

    pub fn set(&mut self, run: Run) {
        if run.length > 0 {
            let origin = run.source.advanced(run.offset.wrapping_neg());
            self.runs.insert(run.offset..run.end(), origin);
        }
    }

    pub fn to_layout(&self, size: u64) -> Layout {
        let mut layout = Layout::empty(size);
        self.within(0..size).for_each(|run| layout.push(run));
        layout
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_patch_agrees_with_an_array_of_sources(
            steps in vec((0..100u64, 0..=30u64, 0..3usize, 0..50u64), 0..40),
        ) {
            let mut patch = Patch::identity(100);
            let mut model: Vec<_> = (0..100).map(|offset| Some(Source::Base(offset))).collect();
            for (offset, length, kind, slot) in steps {
                let length = length.min(100 - offset);
                let source = [None, Some(Source::Base(offset)), Some(Source::Slots(slot))][kind];
                match source {
                    Some(source) => patch.set(Run { offset, length, source }),
                    None => patch.clear(offset..offset + length),
                }
                for i in 0..length {
                    model[(offset + i) as usize] = source.map(|source| source.advanced(i));
                }
                let source_at = |at| patch.within(at..at + 1).next().map(|run| run.source);
                prop_assert_eq!(&Vec::from_iter((0..100).map(source_at)), &model);
                prop_assert_eq!(patch.run_count(), patch.to_layout(100).runs().len());
            }
        }
    }
}
