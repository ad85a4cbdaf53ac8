//! The planner's figures, against cases that can be worked out by hand.

use varvefs::code::plan::{Candidate, Disk, Pool, PoolError, much_roomier, recommend};
use varvefs::code::{Family, Rack, Shape, Threshold};

fn pool(racks: &[&[u64]], cross_rack_cost: f64, failure: f64) -> Pool {
    let disks = racks
        .iter()
        .enumerate()
        .flat_map(|(rack, sizes)| sizes.iter().map(move |&bytes| Disk { bytes, rack }));
    Pool::new(&disks.collect::<Vec<_>>(), cross_rack_cost, failure).unwrap()
}

fn candidate(pool: &Pool, family: Family, data: usize, parity: usize) -> Candidate {
    Candidate::new(pool, Shape::new(family, data, parity, None).unwrap()).unwrap()
}

fn recommended(pool: &Pool) -> String {
    let shapes = Family::ALL.into_iter().flat_map(Family::shapes);
    let candidates: Vec<_> = shapes
        .filter_map(|shape| Candidate::new(pool, shape))
        .collect();
    recommend(&candidates, 1e-5).unwrap().shape.to_string()
}

#[test]
fn each_code_on_six_equal_disks_has_its_known_figures() {
    let pool = pool(&[&[600; 6]], 1.0, 0.001);
    let figures = |family, data, parity| {
        let one = candidate(&pool, family, data, parity);
        (one.usable_bytes, one.repair_read, one.repair_moved)
    };
    assert_eq!(figures(Family::Sec, 3, 3), (1800, 3.0, 3.0));
    assert_eq!(figures(Family::QcMsr, 3, 3), (1800, 2.0, 2.0));
    assert_eq!(figures(Family::QcMbr, 2, 4), (900, 1.0, 1.0));
    assert_eq!(figures(Family::Msr, 3, 3), (1800, 10.0 / 3.0, 2.0));
    assert_eq!(figures(Family::Mbr, 3, 3), (1440, 16.0 / 6.0, 1.0));
    assert_eq!(candidate(&pool, Family::Sec, 4, 2).update_cost, 3.0);
    assert_eq!(
        Candidate::new(&pool, Shape::new(Family::Sec, 5, 2, None).unwrap()),
        None
    );
}

#[test]
fn a_large_disk_counts_only_as_far_as_others_can_match_it() {
    let pool = pool(&[&[1000, 100, 100, 100]], 1.0, 0.001);
    assert_eq!(candidate(&pool, Family::Sec, 3, 1).usable_bytes, 300);
    assert_eq!(candidate(&pool, Family::Sec, 2, 1).usable_bytes, 300);
    assert_eq!(candidate(&pool, Family::Sec, 1, 1).fullest_disk_bytes, 300);
    assert_eq!(candidate(&pool, Family::Sec, 1, 0).usable_bytes, 1300);
}

#[test]
fn racks_limit_space_and_make_distant_helpers_dear() {
    let lopsided = candidate(&pool(&[&[100; 5], &[100]], 10.0, 0.001), Family::Sec, 1, 1);
    assert_eq!(
        (lopsided.usable_bytes, lopsided.survives_rack_loss),
        (100, Some(true))
    );
    let wide = candidate(
        &pool(&[&[100; 3], &[100; 3]], 10.0, 0.001),
        Family::Sec,
        4,
        2,
    );
    assert_eq!(
        (wide.repair_cost, wide.survives_rack_loss),
        (2.0 + 2.0 * 10.0, Some(false))
    );
}

#[test]
fn the_chance_of_loss_is_that_of_more_than_m_failures() {
    let chance = |failure, parity| {
        candidate(&pool(&[&[1; 3]], 1.0, failure), Family::Sec, 1, parity).loss_probability
    };
    assert_eq!(
        [0, 1, 2].map(|parity| chance(0.5, parity)),
        [0.875, 0.5, 0.125]
    );
    assert_eq!([chance(0.0, 0), chance(1.0, 2)], [0.0, 1.0]);
    assert!((chance(1e-9, 2) / 1e-27 - 1.0).abs() < 1e-9);
}

#[test]
fn the_recommendation_is_safe_first_then_roomy_then_cheap_to_repair() {
    assert_eq!(recommended(&pool(&[&[100]], 1.0, 0.001)), "1+0 sec");
    assert_eq!(recommended(&pool(&[&[100; 2]], 1.0, 0.1)), "1+1 sec");
    assert_eq!(recommended(&pool(&[&[100; 6]], 1.0, 0.001)), "4+2 sec");
    assert_eq!(recommended(&pool(&[&[100; 6]], 1.0, 0.02)), "3+3 qc-msr");
    assert_eq!(
        recommended(&pool(&[&[100; 3], &[100; 3]], 1.0, 0.001)),
        "3+3 qc-msr"
    );
}

#[test]
fn a_shape_is_wide_only_where_nothing_narrower_is_safe() {
    let shape = |disks, failure| {
        let name = recommended(&pool(&[&vec![100; disks]], 1.0, failure));
        let (data, parity) = name.trim_end_matches(" sec").split_once('+').unwrap();
        [data, parity].map(|it| it.parse::<usize>().unwrap())
    };
    for disks in [24, 60] {
        let [data, parity] = shape(disks, 0.001);
        assert!((8..=12).contains(&data) && data + parity <= 16, "{disks}");
    }
    let [data, parity] = shape(60, 0.1);
    assert!(data <= 12 && parity > 16, "{data}+{parity}");
}

#[test]
fn a_narrower_shape_is_named_only_where_it_holds_much_more() {
    let roomier = |sizes: &[u64], data, parity| {
        let shape = Shape::new(Family::Sec, data, parity, None).unwrap();
        let found = much_roomier(&pool(&[sizes], 1.0, 0.001), shape);
        found.map(|[given, best]| (given.usable_bytes, best.shape.data, best.usable_bytes))
    };
    assert_eq!(roomier(&[30, 120, 120, 120], 3, 1), Some((90, 2, 260)));
    assert_eq!(roomier(&[100, 120, 120, 120], 3, 1), None);
    assert_eq!(roomier(&[100; 6], 4, 2), None);
}

#[test]
fn an_impossible_pool_is_refused() {
    let disk = |bytes| Disk { bytes, rack: 0 };
    assert_eq!(Pool::new(&[], 1.0, 0.1).unwrap_err(), PoolError::Count(0));
    assert_eq!(
        Pool::new(&[disk(0)], 1.0, 0.1).unwrap_err(),
        PoolError::Size
    );
    assert_eq!(
        Pool::new(&[disk(u64::MAX), disk(1)], 1.0, 0.1).unwrap_err(),
        PoolError::Size
    );
    assert_eq!(
        Pool::new(&[disk(1)], 0.5, 0.1).unwrap_err(),
        PoolError::Cost(0.5)
    );
    assert!(Pool::new(&[disk(1)], 1.0, f64::NAN).is_err());
    assert_eq!(
        candidate(&pool(&[&[u64::MAX]], 1.0, 0.1), Family::Sec, 1, 0).usable_bytes,
        u64::MAX
    );
}

#[test]
fn product_matrix_codes_lie_on_the_ends_of_the_threshold_curve() {
    let pool = pool(&[&[1; 7]], 1.0, 0.001);
    let corners = pool.threshold(4, 1.0).unwrap().corners();
    for (family, corner) in [(Family::Msr, corners[0]), (Family::Mbr, corners[3])] {
        let one = candidate(&pool, family, 4, 3);
        assert!((one.share_fraction - corner.storage).abs() < 1e-12);
        assert!((one.share_fraction * one.repair_moved - corner.bandwidth).abs() < 1e-12);
    }
    assert_eq!(pool.threshold(7, 1.0), None);
    assert_eq!(
        Threshold::new(
            &[Rack {
                nodes: 3,
                cheap_helpers: 3
            }],
            2,
            1.0
        ),
        None
    );
}
