//! What the aligner promises, on edits of generated files.

use std::cell::Cell;
use std::ops::Range;

use fastrand::Rng;
use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::{Strategy, any, prop_assert_eq, proptest};
use proptest::sample::{Index, select};

use super::reader::PAGE;
use super::{Aligner, Base, Effort, Piece};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const EFFORTS: [Effort; 2] = [Effort::Quick, Effort::Thorough];

/// A base in memory that counts what is read, in whole pages.
struct Counted<'a> {
    bytes: &'a [u8],
    unreadable: Range<u64>,
    read: Cell<usize>,
}

impl<'a> Counted<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self {
            bytes,
            unreadable: 0..0,
            read: Cell::new(0),
        }
    }
}

impl Base for Counted<'_> {
    fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> bool {
        let end = offset + out.len() as u64;
        self.read
            .set(self.read.get() + ((end.div_ceil(PAGE) - offset / PAGE) * PAGE) as usize);
        out.copy_from_slice(&self.bytes[offset as usize..end as usize]);
        end <= self.unreadable.start || self.unreadable.end <= offset
    }
}

fn random(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Aligns one call, and checks that its pieces are true, complete and merged.
fn checked(aligner: &mut Aligner, base: &Counted, offset: usize, new: &[u8]) -> Vec<Piece> {
    let pieces = aligner.align(base, offset as u64, new);
    let mut at = 0;
    for &piece in &pieces {
        let (Piece::Old { length, .. } | Piece::New { length }) = piece;
        assert!(length > 0);
        if let Piece::Old { from, .. } = piece {
            assert!(base.bytes[from as usize..][..length as usize] == new[at..][..length as usize]);
            assert!(from + length <= base.unreadable.start || base.unreadable.end <= from);
        }
        at += length as usize;
    }
    assert_eq!(at, new.len());
    assert_eq!(merged(pieces.iter().copied()), pieces);
    pieces
}

fn merged(pieces: impl Iterator<Item = Piece>) -> Vec<Piece> {
    let mut all = Vec::new();
    for piece in pieces {
        match (all.last_mut(), piece) {
            (Some(Piece::New { length }), Piece::New { length: more }) => *length += more,
            (
                Some(Piece::Old { from, length }),
                Piece::Old {
                    from: next,
                    length: more,
                },
            ) if *from + *length == next => {
                *length += more;
            }
            _ => all.push(piece),
        }
    }
    all
}

/// Aligns a whole file in calls of `call` bytes.
fn save(effort: Effort, base: &Counted, new: &[u8], call: usize) -> Vec<Piece> {
    let mut aligner = Aligner::new(effort);
    let calls = new.chunks(call).enumerate();
    merged(calls.flat_map(|(index, bytes)| checked(&mut aligner, base, index * call, bytes)))
}

fn stored(pieces: &[Piece]) -> usize {
    let cost = |piece: &Piece| match *piece {
        Piece::New { length } => length as usize,
        Piece::Old { .. } => 0,
    };
    pieces.iter().map(cost).sum()
}

fn old(from: usize, length: usize) -> Piece {
    Piece::Old {
        from: from as u64,
        length: length as u64,
    }
}

fn fresh(length: usize) -> Piece {
    Piece::New {
        length: length as u64,
    }
}

#[test]
fn equal_bytes_are_one_piece_from_the_same_offset() {
    for bytes in [
        vec![7],
        vec![0; 300 * KIB],
        b"ab".repeat(999),
        random(1, MIB + 1),
    ] {
        for effort in EFFORTS {
            for call in [5, 4096, MIB] {
                assert_eq!(
                    save(effort, &Counted::new(&bytes), &bytes, call),
                    [old(0, bytes.len())]
                );
            }
        }
    }
}

#[test]
fn the_same_offset_wins_over_a_shift_that_also_fits() {
    let bytes = [random(1, KIB), vec![0; 64 * KIB]].concat();
    let (base, mut aligner) = (Counted::new(&bytes), Aligner::new(Effort::Quick));
    assert_eq!(
        checked(&mut aligner, &base, 0, &bytes[9..2 * KIB + 9]),
        [old(9, 2 * KIB)]
    );
    assert_eq!(
        checked(&mut aligner, &base, 2 * KIB, &[0; KIB]),
        [old(2 * KIB, KIB)]
    );
}

#[test]
fn a_byte_inserted_at_the_front_costs_one_byte_and_one_reading() {
    let bytes = random(2, 16 * MIB);
    let new = [b"x", &bytes[..]].concat();
    for effort in EFFORTS {
        for call in [1000, 128 * KIB, MIB] {
            let base = Counted::new(&bytes);
            assert_eq!(
                save(effort, &base, &new, call),
                [fresh(1), old(0, bytes.len())]
            );
            assert!(base.read.get() < bytes.len() / 4 * 5, "{}", base.read.get());
        }
    }
}

#[test]
fn edits_in_place_are_trimmed_and_read_only_their_pages() {
    let bytes = random(3, 32 * MIB);
    let (base, mut aligner) = (Counted::new(&bytes), Aligner::new(Effort::Quick));
    let mut rng = Rng::with_seed(3);
    for _ in 0..500 {
        let offset = rng.usize(..8000) * 4096;
        let start = rng.usize(1..4000);
        let end = rng.usize(start + 1..4096);
        let mut page = bytes[offset..][..4096].to_vec();
        page[start..end].iter_mut().for_each(|byte| *byte = !*byte);
        let expected = [
            old(offset, start),
            fresh(end - start),
            old(offset + end, 4096 - end),
        ];
        assert_eq!(checked(&mut aligner, &base, offset, &page), expected);
    }
    assert!(
        base.read.get() <= 550 * PAGE as usize,
        "{}",
        base.read.get()
    );
}

#[test]
fn big_insertions_deletions_and_moves_store_only_what_is_new() {
    let bytes = random(4, 32 * MIB);
    let (front, back) = bytes.split_at(3 * MIB + 17);
    let inserted = random(5, 5 * MIB + 3);
    let cases = [
        ([front, &inserted, back].concat(), inserted.len()),
        ([front, &back[100 * KIB..]].concat(), 0),
        ([front, &back[20 * MIB + 5..]].concat(), 0),
        ([&back[..28 * MIB + 9999], front].concat(), 0),
    ];
    for (case, (new, added)) in cases.iter().enumerate() {
        for effort in EFFORTS {
            let pieces = save(effort, &Counted::new(&bytes), new, MIB);
            assert!(
                stored(&pieces) <= *added && pieces.len() <= 3,
                "{case}: {pieces:?}"
            );
        }
    }
}

#[test]
fn thousands_of_small_insertions_and_deletions_are_found_to_the_byte() {
    let bytes = random(11, 12 * MIB);
    for distance in [2000, 50_000] {
        let edited = bytes
            .chunks(distance)
            .enumerate()
            .map(|(index, kept)| match index % 2 {
                0 => [kept, b"hello"].concat(),
                _ => kept[..kept.len() - 100].to_vec(),
            });
        let new = edited.collect::<Vec<_>>().concat();
        for effort in EFFORTS {
            let pieces = save(effort, &Counted::new(&bytes), &new, MIB);
            assert!(
                stored(&pieces) <= 3 * bytes.len() / distance,
                "{effort:?}: {}",
                stored(&pieces)
            );
        }
    }
}

#[test]
fn a_writer_is_not_kept_waiting_for_crumbs() {
    let log = |seed| -> Vec<u8> {
        let mut rng = Rng::with_seed(seed);
        let line = |_| {
            format!(
                "{} INFO the request was handled, and all is well with item {}\n",
                rng.u32(..),
                rng.u8(..)
            )
        };
        (0..100_000).map(line).collect::<String>().into_bytes()
    };
    let pieces = save(Effort::Quick, &Counted::new(&log(1)), &log(2), MIB);
    assert!(pieces.len() < 10_000, "{}", pieces.len());
}

#[test]
fn shuffled_blocks_are_found() {
    let bytes = random(6, 4 * MIB);
    let mut blocks: Vec<_> = bytes.chunks(20_000).collect();
    Rng::with_seed(6).shuffle(&mut blocks);
    for effort in EFFORTS {
        let pieces = save(effort, &Counted::new(&bytes), &blocks.concat(), MIB);
        assert!(
            stored(&pieces) < bytes.len() / 20,
            "{effort:?}: {}",
            stored(&pieces)
        );
    }
}

#[test]
fn unrelated_bytes_read_little_and_the_way_back_is_found() {
    let bytes = random(7, 64 * MIB);
    let mut new = random(8, 62 * MIB + 99);
    let base = Counted::new(&bytes);
    assert!(stored(&save(Effort::Quick, &base, &new, MIB)) > new.len() - 8);
    assert!(base.read.get() < bytes.len() / 5, "{}", base.read.get());
    let unrelated = new.len();
    new.extend(&bytes[unrelated - 12_345..]);
    assert!(stored(&save(Effort::Quick, &base, &new, MIB)) <= unrelated);
}

#[test]
fn among_near_identical_lines_the_expected_one_is_chosen() {
    let line = |row: usize, version: usize| {
        format!(
            "[[package]]\nname = \"p{row}\"\nversion = \"1.{version}.0\"\nsource = \"shelf\"\n\n"
        )
    };
    let bytes: String = (0..3000).map(|row| line(row, row % 7)).collect();
    let new: String = (0..3000)
        .map(|row| line(row, row % 7 + 10 * usize::from(row % 50 == 9)))
        .collect();
    for effort in EFFORTS {
        let pieces = save(effort, &Counted::new(bytes.as_bytes()), new.as_bytes(), MIB);
        assert!(stored(&pieces) <= 60 && pieces.len() <= 121, "{pieces:?}");
        let starts = pieces.iter().filter_map(|piece| match piece {
            Piece::Old { from, .. } => Some(from),
            Piece::New { .. } => None,
        });
        assert!(starts.is_sorted(), "{pieces:?}");
    }
}

#[test]
fn repetitive_bytes_give_few_pieces_and_little_reading() {
    for unit in [&b"\0"[..], b"abc", b"one line, over and over\n"] {
        let bytes = unit.repeat(4 * MIB / unit.len());
        let mut new = bytes.clone();
        for at in (1..=40).map(|edit| edit * 100_003) {
            new.insert(at, b'!');
        }
        for effort in EFFORTS {
            let base = Counted::new(&bytes);
            let pieces = save(effort, &base, &new, MIB);
            assert!(stored(&pieces) < 400 && pieces.len() < 130, "{pieces:?}");
            assert!(base.read.get() < 3 * bytes.len());
        }
    }
}

#[test]
fn an_unreadable_range_costs_only_its_pages() {
    let bytes = random(9, 2 * MIB);
    let base = Counted {
        unreadable: 40 * PAGE + 5..42 * PAGE,
        ..Counted::new(&bytes)
    };
    for effort in EFFORTS {
        assert_eq!(stored(&save(effort, &base, &bytes, MIB)), 2 * PAGE as usize);
    }
}

#[test]
fn the_largest_sizes_and_offsets_do_not_overflow() {
    struct Zeros;
    impl Base for Zeros {
        fn size(&self) -> u64 {
            u64::MAX
        }
        fn read(&self, offset: u64, out: &mut [u8]) -> bool {
            out.fill(0);
            offset.checked_add(out.len() as u64).is_some()
        }
    }
    let new: Vec<u8> = random(10, MIB).iter().map(|byte| byte | 1).collect();
    let mut aligner = Aligner::new(Effort::Quick);
    for offset in [0, 1 << 63, u64::MAX - MIB as u64] {
        assert_eq!(aligner.align(&Zeros, offset, &new), [fresh(MIB)]);
    }
}

/// Lengths up to `2^bits`, with short ones as likely as long ones.
fn lengths(bits: u32) -> impl Strategy<Value = usize> {
    (0..=bits, any::<Index>()).prop_map(|(bits, length)| length.index(1 << bits))
}

proptest! {
    #[test]
    fn any_edits_in_any_order_give_true_and_repeatable_pieces(
        (seed, size, symbols) in (any::<u64>(), lengths(19), select(&[1, 2, 10, 255])),
        edits in vec((any::<Index>(), lengths(12), lengths(12), any::<Option<Index>>()), 0..30),
        (call_lengths, shuffle) in (vec(lengths(18), 0..200), weighted(0.3, any::<u64>())),
        (hole, effort) in (weighted(0.2, any::<Index>()), select(&EFFORTS)),
    ) {
        let mut rng = Rng::with_seed(seed);
        let mut text = |length| Vec::from_iter((0..length).map(|_| rng.u8(..symbols)));
        let bytes = text(size);
        let mut new = bytes.clone();
        for (at, removed, added, copied_from) in edits {
            let at = at.index(new.len() + 1);
            let added = match copied_from {
                Some(from) => bytes[from.index(size + 1)..].iter().take(700).copied().collect(),
                None => text(added),
            };
            new.splice(at..new.len().min(at + removed), added);
        }
        let (mut calls, mut at) = (Vec::new(), 0);
        for length in call_lengths.into_iter().chain([new.len()]) {
            calls.push(at..new.len().min(at + length));
            at = new.len().min(at + length);
        }
        shuffle.inspect(|&seed| Rng::with_seed(seed).shuffle(&mut calls));
        let hole = hole.map(|at| at.index(size + 1) as u64);
        let base = Counted { unreadable: hole.map_or(0..0, |at| at..at + 1), ..Counted::new(&bytes) };
        let run = || -> Vec<_> {
            let mut aligner = Aligner::new(effort);
            let answer = |call: &Range<usize>| checked(&mut aligner, &base, call.start, &new[call.clone()]);
            calls.iter().map(answer).collect()
        };
        prop_assert_eq!(run(), run());
    }
}
