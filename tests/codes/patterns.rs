//! Every erasure pattern of the offered shapes, by an elimination of its own on the oracle's arithmetic.

use std::sync::LazyLock;

use varvefs::code::{Code, Family, Shape};
use varvefs::field::{Gf256, Matrix};

use crate::field::{inverse, product};

struct Tables {
    products: Vec<[u8; 256]>,
    inverses: [u8; 256],
}

static TABLES: LazyLock<Tables> = LazyLock::new(|| Tables {
    products: (0..=255)
        .map(|a| std::array::from_fn(|b| product(a, b as u8)))
        .collect(),
    inverses: std::array::from_fn(|a| inverse(a as u8).unwrap_or(0)),
});

/// Every way to choose `size` of `count` things.
pub fn subsets(count: usize, size: usize) -> impl Iterator<Item = Vec<usize>> {
    let masks = (0u32..1 << count).filter(move |mask| mask.count_ones() as usize == size);
    masks.map(move |mask| (0..count).filter(|bit| mask >> bit & 1 == 1).collect())
}

/// Whether the rows of `kept` have full rank in the columns that they do not simply hold.
fn determines(code: &Code, generator: &Matrix, kept: &[usize]) -> bool {
    let (alpha, tables) = (code.symbols_per_share(), &*TABLES);
    let unknown: Vec<_> = (0..generator.width())
        .filter(|&column| {
            !code
                .holders(column)
                .iter()
                .any(|holder| kept.contains(&holder.share))
        })
        .collect();
    let mut basis: Vec<Option<Vec<u8>>> = vec![None; unknown.len()];
    let mut missing = unknown.len();
    for row in kept
        .iter()
        .rev()
        .flat_map(|share| share * alpha..(share + 1) * alpha)
    {
        if missing == 0 {
            break;
        }
        let row = generator.row(row);
        let mut vector: Vec<u8> = unknown.iter().map(|&column| row[column].0).collect();
        for (column, pivot) in basis.iter_mut().enumerate() {
            let leading = usize::from(vector[column]);
            match pivot {
                _ if leading == 0 => {}
                Some(pivot) => {
                    let times = &tables.products[leading];
                    for (sum, &term) in vector[column..].iter_mut().zip(&*pivot) {
                        *sum ^= times[usize::from(term)];
                    }
                }
                None => {
                    let times = &tables.products[usize::from(tables.inverses[leading])];
                    *pivot = Some(
                        vector[column..]
                            .iter()
                            .map(|&term| times[usize::from(term)])
                            .collect(),
                    );
                    missing -= 1;
                    break;
                }
            }
        }
    }
    missing == 0
}

fn survives_every_loss(shape: Shape) {
    let code = Code::of(shape).unwrap();
    for kept in subsets(shape.shares(), shape.data.into()) {
        assert!(
            determines(&code, code.generator(), &kept),
            "{shape} from {kept:?}"
        );
    }
}

#[test]
fn any_k_shares_of_sec_decode_up_to_sixteen_shares() {
    Family::Sec
        .shapes()
        .take_while(|shape| shape.shares() <= 16)
        .for_each(survives_every_loss);
}

/// Wider shapes have too many patterns to try. Every square of a Cauchy matrix is invertible.
#[test]
fn the_parity_of_every_sec_shape_is_a_scaled_cauchy_matrix() {
    let quotient = |a, b: u8| product(a, TABLES.inverses[usize::from(b)]);
    for shape in Family::Sec.shapes() {
        let code = Code::of(shape).unwrap();
        for (row, x) in code
            .generator()
            .rows()
            .skip(shape.data.into())
            .zip((0..=255).rev())
        {
            for (cell, y) in row.iter().zip(0..=255) {
                let scale = product(x, quotient(255 ^ y, 255));
                assert_eq!(cell.0, quotient(scale, x ^ y), "{shape}");
            }
        }
    }
}

#[test]
fn any_k_shares_of_every_quasi_cyclic_shape_decode() {
    Family::QcMsr
        .shapes()
        .chain(Family::QcMbr.shapes())
        .for_each(survives_every_loss);
}

#[test]
fn any_k_shares_of_every_msr_shape_decode() {
    Family::Msr.shapes().for_each(survives_every_loss);
}

#[test]
fn any_k_shares_of_every_mbr_shape_decode() {
    Family::Mbr.shapes().for_each(survives_every_loss);
}

#[test]
fn the_check_notices_a_bad_coefficient() {
    let code = Code::of(Shape::new(Family::Sec, 2, 2, None).unwrap()).unwrap();
    let mut generator = code.generator().clone();
    generator[(3, 1)] = Gf256(1);
    assert!(!determines(&code, &generator, &[2, 3]));
}
