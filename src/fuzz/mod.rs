//! What the targets in `fuzz/` call. No input may make one panic, hang or run out of memory.

mod keys;
mod replication;

pub use keys::keys;
pub use replication::replication;

use crate::catalog::Payload;
use crate::content::{Extent, Layout};
pub use crate::store::fuzz::{journal, label, segment};
use crate::store::fuzz::{journal_sample, label_sample, segment_sample, store};
use crate::store::{Patience, Stream};

/// The input is the catalog's part of a record, a layout, and an extent followed by its stored bytes.
pub fn extent(input: &[u8]) {
    if let Ok(payload) = Payload::decode(input) {
        assert_eq!(Payload::decode(&payload.encode()), Ok(payload));
    }
    if let Ok(layout) = postcard::from_bytes::<Layout>(input) {
        let encoded = postcard::to_stdvec(&layout).expect("it can be serialised");
        assert_eq!(postcard::from_bytes(&encoded), Ok(layout));
    }
    if let Ok((extent, stored)) = postcard::take_from_bytes::<Extent>(input) {
        if let Ok(bytes) = extent.unpack(stored.to_vec()) {
            assert_eq!(bytes.len(), extent.length as usize);
        }
        let store = store();
        let _ = store.append(Stream::Fresh, stored);
        extent.unreadable(&store, Patience::Full);
    }
}

fn extent_sample() -> Vec<u8> {
    let (store, bytes) = (store(), b"again and ".repeat(40));
    let extent = Extent::pack(&store, Stream::Fresh, &bytes, Some(1)).expect("there is room");
    let mut stored = vec![0; extent.stored as usize];
    let read = store.read(extent.at, &mut stored, &|_| true, Patience::Full);
    read.expect("it is in memory");
    [
        postcard::to_stdvec(&extent).expect("it can be serialised"),
        stored,
    ]
    .concat()
}

/// Each target's name and function, and a sound input to start from.
type Target = (&'static str, fn(&[u8]), Vec<u8>);

fn targets() -> [Target; 6] {
    [
        ("label", label, label_sample()),
        ("segment", segment, segment_sample()),
        ("journal", journal, journal_sample()),
        ("extent", extent, extent_sample()),
        ("keys", keys, keys::sample()),
        ("replication", replication, replication::sample()),
    ]
}

/// Puts a target's sound input in its corpus.
pub fn sow(target: &str) {
    let corpus = format!("{}/fuzz/corpus/{target}", env!("CARGO_MANIFEST_DIR"));
    for (.., sample) in targets().into_iter().filter(|it| it.0 == target) {
        std::fs::create_dir_all(&corpus)
            .and_then(|()| std::fs::write(format!("{corpus}/sample"), sample))
            .expect("the corpus can be written");
    }
}

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    use crate::code::{Family, Shape};

    #[test]
    fn no_parser_panics_on_a_sound_input_with_a_few_bytes_changed() {
        let mut random = fastrand::Rng::with_seed(1);
        for (name, target, sample) in super::targets() {
            for _ in 0..1500 {
                let mut input = sample.clone();
                for _ in 0..random.usize(1..4) {
                    let at = random.usize(..input.len());
                    match random.u8(..4) {
                        0 => input[at] = random.u8(..),
                        1 => _ = input.splice(at..at, vec![0xff; random.usize(1..10)]),
                        _ => input[at] = random.u8(..5),
                    }
                }
                assert!(catch_unwind(|| target(&input)).is_ok(), "{name}: {input:?}");
            }
        }
    }

    #[test]
    fn a_share_that_lies_in_one_symbol_and_has_rotted_in_another_counts_once() {
        let shape = Shape::new(Family::QcMbr, 2, 4, Some(2)).unwrap();
        for rotten in (0..200).step_by(10) {
            let faults: &[(u8, u16, u8)] = &[(0, 3, 200), (2, 112, 181), (2, rotten, 87)];
            super::segment(&postcard::to_stdvec(&(shape, 272u16, faults)).unwrap());
        }
    }
}
