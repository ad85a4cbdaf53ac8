//! A file's layout is the permutation of intermediary coding's Scheme P.
//!
//! They differ only in the slot that an insertion takes: Scheme P reuses the one freed last, and a
//! store takes a new one, because older versions still name the freed one.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use varvefs::code::schemes::SchemeP;
use varvefs::content::{Layout, Patch, Run, Source};
use varvefs::field::{Gf256, Matrix};

/// The length of Scheme P's block, which no file here outgrows.
const CAPACITY: usize = 256;

/// The next version, made as a save makes it: an edit of the base, flattened over the base.
fn spliced(base: &Layout, at: usize, deleted: usize, inserted: &[usize]) -> Layout {
    let (at, rest) = (at as u64, (at + deleted) as u64);
    let mut sources = vec![(at, Source::Base(0))];
    sources.extend(inserted.iter().map(|&slot| (1, Source::Slots(slot as u64))));
    sources.push((base.size() - rest, Source::Base(rest)));
    let (mut patch, mut offset) = (Patch::identity(base.size()), 0);
    for (length, source) in sources {
        patch.set(Run {
            offset,
            length,
            source,
        });
        offset += length;
    }
    patch.to_layout(offset).over(base)
}

/// The slot of each offset.
fn permutation(layout: &Layout) -> Vec<usize> {
    layout.slots().flatten().map(|slot| slot as usize).collect()
}

proptest! {
    #[test]
    fn a_layout_and_scheme_p_give_the_same_permutation_after_the_same_edits(
        edits in vec((any::<Index>(), 0..8usize, vec(any::<u8>(), 0..8)), 0..32),
    ) {
        let mut scheme = SchemeP::new(&Matrix::identity(1), &[vec![Gf256(0); CAPACITY]]);
        (0..CAPACITY).rev().for_each(|position| _ = scheme.delete(0, position));
        // One layout is given the slots that Scheme P chooses. The other takes new ones, as a store does.
        let (mut reusing, mut appending) = (Layout::default(), Layout::default());
        // For each of the store's slots, the slot of Scheme P that took the same byte.
        let mut renamed = Vec::new();
        let mut file = Vec::new();
        for (at, deleted, bytes) in edits {
            let at = at.index(file.len() + 1);
            let deleted = deleted.min(file.len() - at);
            (0..deleted).for_each(|_| _ = scheme.delete(0, at));
            let insert = |(position, &byte)| scheme.insert(0, position, Gf256(byte)).unwrap();
            let chosen: Vec<_> = (at..).zip(&bytes).map(insert).collect();
            let new: Vec<_> = (renamed.len()..).take(bytes.len()).collect();
            reusing = spliced(&reusing, at, deleted, &chosen);
            appending = spliced(&appending, at, deleted, &new);
            renamed.extend(chosen);
            file.splice(at..at + deleted, bytes);

            let expected = &scheme.slots(0)[..file.len()];
            prop_assert_eq!(permutation(&reusing), expected);
            let slots: Vec<_> = permutation(&appending).iter().map(|&slot| renamed[slot]).collect();
            prop_assert_eq!(&slots, expected);
            let read: Vec<_> = slots.iter().map(|&slot| scheme.nodes()[(0, slot)].0).collect();
            prop_assert_eq!(&read, &file);
        }
    }
}
