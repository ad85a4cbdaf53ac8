//! The library of schemes, against plain vectors as the model.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use varvefs::code::schemes::{
    Archive, Recovery, SchemeH, SchemeP, SchemeT, SchemeV, SparseCode, Storing, VtSyndrome,
};
use varvefs::code::{Code, Family, Shape};
use varvefs::field::{Field, Gf256, Matrix, Prime};

use crate::stripe::orders;

/// Of a 3+2 code.
fn generator() -> Matrix {
    let code = Code::of(Shape::new(Family::Sec, 3, 2, None).unwrap()).unwrap();
    code.generator().clone()
}

fn symbols(length: usize) -> impl Strategy<Value = Vec<Gf256>> {
    vec(any::<u8>().prop_map(Gf256), length)
}

fn three_blocks(length: usize) -> impl Strategy<Value = Vec<Vec<Gf256>>> {
    vec(symbols(length), 3)
}

fn three_nodes() -> impl Strategy<Value = Vec<usize>> {
    orders(5).prop_map(|order| order[..3].to_vec())
}

fn check_blind_recovery<F: Field>(entries: &[(usize, usize)], sparsity: usize, order: &[usize]) {
    let code = SparseCode::<F>::non_systematic(20, 11).unwrap();
    let mut delta = vec![F::ZERO; 11];
    for &(at, value) in entries.iter().take(sparsity) {
        delta[at] = F::nth(value);
    }
    let coded = code.encode(&delta);
    let shares: Vec<_> = order[..2 * sparsity]
        .iter()
        .map(|&at| (at, coded[at]))
        .collect();
    assert_eq!(code.recover_blind(&shares, sparsity), Some(delta));
    assert_eq!(code.recover_blind(&shares, sparsity + 1), None);
}

proptest! {
    #[test]
    fn any_two_gamma_shares_give_back_a_gamma_sparse_delta(
        entries in vec((0..11usize, 0..256usize), 0..8), sparsity in 0..=5usize, order in orders(20),
    ) {
        check_blind_recovery::<Gf256>(&entries, sparsity, &order);
        check_blind_recovery::<Prime<31>>(&entries, sparsity, &order);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(16))]

    #[test]
    fn an_archive_gives_back_every_version(
        first in symbols(8), edits in vec(vec((0..8usize, any::<u8>()), 0..8), 0..20),
    ) {
        let mut versions = vec![first];
        for edit in edits {
            let mut next = versions.last().unwrap().clone();
            edit.into_iter().for_each(|(at, value)| next[at] = Gf256(value));
            versions.push(next);
        }
        for storing in [Storing::Basic, Storing::Optimized] {
            let mut archive = Archive::new(SparseCode::systematic(12, 8).unwrap(), storing);
            versions.iter().for_each(|version| archive.push(version));
            for (number, version) in versions.iter().enumerate() {
                for recovery in [Recovery::Blind, Recovery::KnownSupport] {
                    prop_assert_eq!(&archive.retrieve(number, recovery).unwrap().0, version);
                }
            }
            prop_assert_eq!(archive.retrieve(versions.len(), Recovery::Blind), None);
        }
    }

    #[test]
    fn scheme_t_sends_the_span_between_the_deletions(
        mut blocks in three_blocks(30), steps in vec((any::<[Index; 3]>(), three_nodes()), 30),
    ) {
        let mut coded = SchemeT::new(&generator(), &blocks);
        for (positions, nodes) in steps {
            let positions = positions.map(|position| position.index(blocks[0].len()));
            let span = positions.iter().max().unwrap() - positions.iter().min().unwrap();
            prop_assert_eq!(coded.delete(&positions), span);
            blocks.iter_mut().zip(positions).for_each(|(block, at)| _ = block.remove(at));
            let afresh = SchemeT::new(&generator(), &blocks);
            prop_assert_eq!(coded.nodes(), afresh.nodes());
            prop_assert_eq!(&coded.reconstruct(&nodes).unwrap(), &blocks);
        }
        prop_assert_eq!(coded.reconstruct(&[0, 1]), None);
    }

    #[test]
    fn an_edit_in_scheme_p_changes_one_slot(
        mut blocks in three_blocks(12),
        steps in vec((0..3usize, any::<(Index, bool, u8)>(), three_nodes()), 0..500),
    ) {
        let mut coded = SchemeP::new(&generator(), &blocks);
        prop_assert_eq!(coded.insert(0, 0, Gf256(1)), None);
        for (user, (position, deletes, value), nodes) in steps {
            let (block, before) = (&mut blocks[user], coded.nodes().transposed());
            let slot = if block.len() == 12 || (!block.is_empty() && deletes) {
                let position = position.index(block.len());
                block.remove(position);
                coded.delete(user, position)
            } else {
                let position = position.index(block.len() + 1);
                block.insert(position, Gf256(value));
                coded.insert(user, position, Gf256(value)).unwrap()
            };
            let after = coded.nodes().transposed();
            prop_assert!((0..12).all(|column| column == slot || before.row(column) == after.row(column)));
            prop_assert_eq!(&coded.reconstruct(&nodes).unwrap(), &blocks);
        }
    }

    #[test]
    fn the_nodes_of_scheme_v_shrink_with_the_longest_block(
        mut blocks in three_blocks(20), turns in orders(60), steps in vec((any::<Index>(), three_nodes()), 60),
    ) {
        let mut coded = SchemeV::new(&generator(), &blocks).unwrap();
        for (turn, (position, nodes)) in turns.into_iter().zip(steps) {
            let position = position.index(blocks[turn % 3].len());
            blocks[turn % 3].remove(position);
            coded.delete(turn % 3, position);
            prop_assert_eq!(Some(coded.nodes().width()), blocks.iter().map(Vec::len).max());
            prop_assert_eq!(&coded.reconstruct(&nodes).unwrap(), &blocks);
        }
    }

    #[test]
    fn scheme_h_sends_one_symbol_for_the_head_and_at_most_the_tail(
        mut blocks in three_blocks(300), steps in vec((any::<Index>(), three_nodes()), 0..=90),
    ) {
        let mut coded = SchemeH::new(&generator(), &blocks, 40).unwrap();
        for (turn, (position, nodes)) in steps.into_iter().enumerate() {
            let length = blocks[turn % 3].len();
            let position = [position.index(20), 40 + position.index(length - 40)][turn % 2];
            let expected = if position < 20 { 1 } else { length - position };
            prop_assert_eq!(coded.delete(turn % 3, position), expected);
            blocks[turn % 3].remove(position);
            prop_assert_eq!(&coded.reconstruct(&nodes).unwrap(), &blocks);
        }
    }
}

#[test]
fn a_sparse_code_needs_a_point_of_the_field_for_each_row_and_column() {
    assert!(SparseCode::<Prime<5>>::non_systematic(4, 2).is_none());
}

#[test]
fn scheme_v_takes_blocks_as_long_as_the_field_is_large() {
    let block =
        |step: usize, length| Vec::from_iter((0..length).map(|at| Gf256::nth(at * step + 1)));
    let blocks = |length| [3, 7, 10].map(|step| block(step, length));
    let coded = SchemeV::new(&generator(), &blocks(256)).unwrap();
    assert_eq!(coded.reconstruct(&[2, 3, 4]).unwrap(), blocks(256));
    assert!(SchemeV::new(&generator(), &blocks(257)).is_none());
}

#[test]
fn deduplication_keeps_one_copy_and_frees_the_parity_of_the_rest() {
    let symbols = |text: &str| text.bytes().map(Gf256).collect::<Vec<_>>();
    let mut coded = SchemeV::new(
        &generator(),
        &["abXYcXY", "XYdefgh", "iXYXYjk"].map(symbols),
    )
    .unwrap();
    assert_eq!(coded.deduplicate(&[]), []);
    assert_eq!(
        coded.deduplicate(&symbols("XY")),
        [(2, 3), (2, 1), (1, 0), (0, 5)]
    );
    assert_eq!(
        coded.reconstruct(&[0, 3, 4]).unwrap(),
        ["abXYc", "defgh", "ijk"].map(symbols)
    );
    assert_eq!(coded.nodes().width(), 5);
}

#[test]
fn a_syndrome_undoes_every_deletion_from_every_short_block() {
    for length in 1..=6 {
        for number in 0..5usize.pow(length) {
            let block: Vec<_> = (0..length)
                .map(|digit| Prime::<5>::nth(number / 5usize.pow(digit)))
                .collect();
            let syndrome = VtSyndrome::of(&block);
            assert_eq!(syndrome.locate(&block), None);
            for deleted in 0..block.len() {
                let mut shorter = block.clone();
                shorter.remove(deleted);
                let (position, value) = syndrome.locate(&shorter).unwrap();
                shorter.insert(position, value);
                assert_eq!(shorter, block);
            }
        }
    }
}
