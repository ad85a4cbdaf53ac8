//! Which shapes are offered, and what a user is told about the others.

use proptest::array::uniform3;
use proptest::prelude::*;
use varvefs::code::{Code, Family, Shape, ShapeError};

#[test]
fn helpers_default_to_what_each_family_needs() {
    let helpers = |family, data, parity| Shape::new(family, data, parity, None).unwrap().helpers;
    assert_eq!(helpers(Family::Sec, 1, 0), 1);
    assert_eq!(helpers(Family::QcMsr, 3, 3), 4);
    assert_eq!(helpers(Family::QcMbr, 4, 6), 2);
    assert_eq!(helpers(Family::Msr, 4, 3), 6);
    assert_eq!(helpers(Family::Mbr, 3, 3), 5);
    let other = Shape::new(Family::QcMbr, 4, 6, Some(4)).unwrap();
    assert_eq!(other.to_string(), "4+6 qc-mbr with 4 helpers");
}

#[test]
fn a_refusal_gives_the_rule_and_the_nearest_shapes() {
    assert_eq!(
        Shape::new(Family::QcMsr, 4, 2, None)
            .unwrap_err()
            .to_string(),
        "qc-msr has no shape 4+2: it needs M = K, 2 <= K <= 9 and K+1 helpers; \
         the nearest that work are 2+2 qc-msr, 3+3 qc-msr, 4+4 qc-msr"
    );
    for family in Family::ALL {
        assert_eq!(family.to_string().parse(), Ok(family));
        for (data, parity, helpers) in [
            (0, 2, None),
            (3, 3, Some(6)),
            (60, 5, None),
            (usize::MAX, usize::MAX, Some(0)),
        ] {
            let Err(ShapeError::NotOffered { nearest, .. }) =
                Shape::new(family, data, parity, helpers)
            else {
                panic!("{family} {data}+{parity} was accepted");
            };
            assert_eq!(nearest.len(), 3);
            assert!(nearest.into_iter().all(|shape| Code::of(shape).is_ok()));
        }
    }
    assert!(
        "raid5"
            .parse::<Family>()
            .unwrap_err()
            .to_string()
            .contains("qc-msr")
    );
}

proptest! {
    #[test]
    fn a_damaged_shape_is_an_error_and_never_a_panic(
        [data, parity, helpers] in uniform3(prop_oneof![3 => 0..8u8, 1 => any::<u8>()]),
    ) {
        for family in Family::ALL {
            let shape = Shape { family, data, parity, helpers };
            prop_assert_eq!(Code::of(shape).is_ok(), family.shapes().any(|offered| offered == shape));
        }
    }
}
