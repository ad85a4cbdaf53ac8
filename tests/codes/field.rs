//! Scalars, matrices and each vector kernel, against an oracle that multiplies bit by bit.

use proptest::collection::vec;
use proptest::prelude::*;
use varvefs::field::{Field, Gf256, Kernel, Matrix, Prime, Transform};

/// The product of two polynomials modulo 0x11D. It uses no table and no crate.
pub fn product(a: u8, b: u8) -> u8 {
    (0..8).rev().fold(0, |sum, bit| {
        let doubled = (sum << 1) ^ ((sum >> 7) * 0x1d);
        doubled ^ (a * ((b >> bit) & 1))
    })
}

pub fn inverse(a: u8) -> Option<u8> {
    (0..=255).find(|&b| product(a, b) == 1)
}

#[test]
fn every_product_and_inverse_matches_the_oracle() {
    for a in 0..=255 {
        for b in 0..=255 {
            assert_eq!(Gf256(a) * Gf256(b), Gf256(product(a, b)));
        }
        assert_eq!(Gf256(a).inverse(), inverse(a).map(Gf256));
    }
}

#[test]
fn every_kernel_matches_the_oracle_at_any_length_and_alignment() {
    let mut rng = fastrand::Rng::with_seed(1);
    for kernel in Kernel::supported() {
        for length in (0..300).chain([4096, 4097, 70_001]) {
            let (height, width) = (rng.usize(1..10), rng.usize(1..13));
            // Small values give zero rows, unit rows and rows of differing support.
            let values = [0..=1, 0..=3, 1..=255][length % 3].clone();
            let matrix = Matrix::from_fn(height, width, |_, _| Gf256(rng.u8(values.clone())));
            let skew = rng.usize(0..64);
            let mut buffers = vec![vec![0; skew + length]; width + height];
            buffers.iter_mut().for_each(|buffer| rng.fill(buffer));
            let (inputs, outputs) = buffers.split_at_mut(width);
            let inputs: Vec<_> = inputs.iter().map(|input| &input[skew..]).collect();
            let mut outputs: Vec<_> = outputs
                .iter_mut()
                .map(|output| &mut output[skew..])
                .collect();
            Transform::with_kernel(&matrix, kernel).apply(&inputs, &mut outputs);
            for (row, output) in matrix.rows().zip(outputs) {
                let mut expected = vec![0; length];
                for (factor, input) in row.iter().zip(&inputs) {
                    for (sum, &byte) in expected.iter_mut().zip(*input) {
                        *sum ^= product(factor.0, byte);
                    }
                }
                assert!(output == expected, "{} at {length} bytes", kernel.name());
            }
        }
    }
}

#[test]
fn the_fastest_kernel_passes_its_self_test() {
    assert_eq!(
        Kernel::best().name(),
        Kernel::supported().next().unwrap().name()
    );
}

fn check_inverse<F: Field>(size: usize, cells: &[usize]) {
    let matrix = Matrix::from_fn(size, size, |row, column| F::nth(cells[row * size + column]));
    match matrix.inverse() {
        Some(inverse) => assert_eq!(&matrix * &inverse, Matrix::identity(size)),
        None => assert!(matrix.rank() < size),
    }
    let target = matrix.apply(&vec![F::ONE; size]);
    assert_eq!(matrix.apply(&matrix.solve(&target).unwrap()), target);
}

proptest! {
    #[test]
    fn a_matrix_has_an_inverse_exactly_when_its_rank_is_full(
        size in 1..7usize, cells in vec(0..5usize, 36),
    ) {
        check_inverse::<Gf256>(size, &cells);
        check_inverse::<Prime<5>>(size, &cells);
    }
}
