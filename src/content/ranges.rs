//! A set of numbers held as disjoint ranges, none of which touches another.

use std::ops::Range;

use rangemap::RangeSet;

/// Unlike `RangeSet`, it takes empty ranges, and cuts its answers to the range that was asked about.
#[derive(Clone, Debug, Default)]
pub struct Ranges(RangeSet<u64>);

impl Ranges {
    pub fn insert(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.0.insert(range);
        }
    }

    pub fn remove(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.0.remove(range);
        }
    }

    /// How many ranges it is held as.
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Removes every number from `end` on.
    pub fn truncate(&mut self, end: u64) {
        if end < u64::MAX {
            self.0.remove(end..u64::MAX);
        }
    }

    pub fn contains(&self, number: u64) -> bool {
        self.0.contains(&number)
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.0.iter().cloned()
    }

    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        (self.0.overlapping(range.clone()))
            .map(move |found| range.start.max(found.start)..range.end.min(found.end))
            .filter(|part| !part.is_empty())
    }

    /// The parts of `range` that are not in the set.
    pub fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        Vec::from_iter(self.0.gaps(&range)).into_iter()
    }

    pub fn count_within(&self, range: Range<u64>) -> u64 {
        self.within(range).map(|part| part.end - part.start).sum()
    }
}

impl Extend<Range<u64>> for Ranges {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.insert(range));
    }
}

impl FromIterator<Range<u64>> for Ranges {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Ranges {
        let mut set = Ranges::default();
        set.extend(ranges);
        set
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn ranges_agree_with_an_array_of_flags(
            steps in vec((0..100u64, 0..20u64, 0..=60u64, 60..120u64, 0..400u64), 0..12),
        ) {
            let (mut set, mut model) = (Ranges::default(), [false; 400]);
            for (start, length, from, to, end) in steps {
                model[start as usize..][..length as usize].fill(true);
                set.insert(start..start + length);
                model[end as usize..].fill(false);
                set.truncate(end);
                let flagged = |flag| Vec::from_iter((from..to).filter(|&at| model[at as usize] == flag));
                prop_assert_eq!(Vec::from_iter(set.within(from..to).flatten()), flagged(true));
                prop_assert_eq!(Vec::from_iter(set.gaps(from..to).flatten()), flagged(false));
                prop_assert_eq!(set.contains(from), model[from as usize]);
            }
        }
    }
}
