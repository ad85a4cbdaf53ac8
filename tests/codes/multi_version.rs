//! Multi-version coding: every state of small systems, and what a damaged node may hand in.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use varvefs::code::{MultiVersion, Piece};

use crate::patterns::subsets;
use crate::stripe::orders;

const FIRST: u64 = 41;

/// Records of different lengths, the empty one among them.
fn record(version: u64) -> Vec<u8> {
    let mut record = vec![0; [23, 40, 0, 7][(version - FIRST) as usize]];
    fastrand::Rng::with_seed(version).fill(&mut record);
    record
}

/// Bit `i` of a state says whether the node has received version `FIRST + i`.
fn pieces(code: &MultiVersion, node: usize, state: usize) -> Vec<Piece> {
    let records: Vec<_> = (0..4)
        .filter(|bit| state >> bit & 1 == 1)
        .map(|bit| (FIRST + bit, record(FIRST + bit)))
        .collect();
    let received: Vec<_> = records
        .iter()
        .map(|(version, record)| (*version, &record[..]))
        .collect();
    code.store(node, FIRST, &received).unwrap()
}

fn check(code: &MultiVersion, reached: &[(usize, &[Piece])], common: usize) {
    let decoded = code.decode(reached.iter().copied());
    if let Some((version, bytes)) = &decoded {
        assert_eq!(*bytes, record(*version));
    }
    let promised = common.checked_ilog2().map(|bit| FIRST + u64::from(bit));
    assert!(
        decoded.map(|(version, _)| version) >= promised,
        "{code:?} from {reached:?}"
    );
}

#[test]
fn in_every_state_any_c_nodes_give_their_latest_common_version_or_a_later_one() {
    for (versions, most) in [(1, 6), (2, 6), (3, 5), (4, 3)] {
        for (nodes, reached) in
            (1..=most).flat_map(|nodes| (1..=nodes).map(move |reached| (nodes, reached)))
        {
            let code = MultiVersion::new(nodes, reached, versions).unwrap();
            let states = 1 << versions;
            let stored: Vec<Vec<_>> = (0..nodes)
                .map(|node| {
                    (0..states)
                        .map(|state| pieces(&code, node, state))
                        .collect()
                })
                .collect();
            for chosen in subsets(nodes, reached) {
                for system in 0..1usize << (versions * reached) {
                    let state = |at: usize| (system >> (at * versions)) % states;
                    let held: Vec<_> = (chosen.iter().enumerate())
                        .map(|(at, &node)| (node, &stored[node][state(at)][..]))
                        .collect();
                    check(
                        &code,
                        &held,
                        (0..reached).fold(states - 1, |common, at| common & state(at)),
                    );
                }
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(80))]

    #[test]
    fn systems_too_large_for_the_least_storage_keep_the_promise(
        (nodes, reached, versions) in select(&[(20, 12, 2), (64, 32, 2), (64, 33, 3), (256, 10, 2)]),
        common in any::<Index>(),
        order in orders(256),
        states in vec(0..8usize, 33),
    ) {
        let code = MultiVersion::new(nodes, reached, versions).unwrap();
        let common = 1 << common.index(versions);
        let chosen = order.into_iter().filter(|&node| node < nodes).take(reached);
        let store = |(node, state)| (node, pieces(&code, node, common | (state % (1 << versions))));
        let stored: Vec<_> = chosen.zip(states).map(store).collect();
        let held: Vec<_> = stored.iter().map(|(node, pieces)| (*node, &pieces[..])).collect();
        check(&code, &held, common);
    }
}

#[test]
fn nodes_without_a_common_version_may_decode_nothing() {
    let code = MultiVersion::new(2, 2, 2).unwrap();
    assert_eq!(
        code.decode([
            (0, &pieces(&code, 0, 0b01)[..]),
            (1, &pieces(&code, 1, 0b10)[..])
        ]),
        None
    );
}

#[test]
fn a_node_can_take_a_new_version_by_cutting_what_it_holds_of_the_old() {
    let code = MultiVersion::new(6, 4, 2).unwrap();
    let (before, after) = (pieces(&code, 3, 0b01), pieces(&code, 3, 0b11));
    assert!(!after[0].bytes.is_empty() && before[0].bytes.starts_with(&after[0].bytes));
}

#[test]
fn impossible_systems_and_malformed_pieces_are_refused() {
    for (nodes, reached, versions) in [
        (3, 0, 2),
        (3, 4, 2),
        (3, 2, 0),
        (257, 2, 2),
        (3, 2, usize::MAX),
    ] {
        assert_eq!(MultiVersion::new(nodes, reached, versions), None);
    }
    let code = MultiVersion::new(3, 3, 2).unwrap();
    assert_eq!(code.store(3, 0, &[(0, b"x")]), None);
    assert_eq!(code.store(0, 0, &[(2, b"x")]), None);
    let huge = [Piece {
        version: u64::MAX,
        length: usize::MAX,
        bytes: vec![1; 9],
    }];
    let [first, second] = [0, 1].map(|node| pieces(&code, node, 0b01));
    assert_eq!(
        code.decode([
            (0, &first[..]),
            (0, &first[..]),
            (9, &second[..]),
            (2, &huge[..])
        ]),
        None
    );
    check(&code, &[(0, &first), (1, &second), (2, &huge)], 0b01);
}
