//! `qc-msr` and `qc-mbr`: the quasi-cyclic flexible regenerating codes of Gastón's thesis.
//!
//! The base code has 2k coordinates. Coordinate `i` is message symbol `i` and a fixed combination
//! of the next k. `qc-msr` stores one coordinate on each share. `qc-mbr` lays the coordinates on the
//! edges of a circulant graph, and a share stores the edges at its vertex, so a repair only copies.

use super::construction::Symbol;
use super::construction::{Construction, Transfer};
use super::syndrome;
use crate::field::{Field, Gf256, Matrix};

/// The largest k for which coefficients are known that let any k coordinates decode.
pub(super) const MAX_MSR_DATA: usize = 9;

/// The shapes of Figure 3.5, as K, M and D.
pub(super) const MBR_SHAPES: [(usize, usize, usize); 8] = [
    (2, 4, 2),
    (2, 5, 4),
    (3, 5, 3),
    (4, 6, 2),
    (4, 6, 4),
    (5, 7, 2),
    (5, 7, 3),
    (7, 9, 3),
];

/// Found by search, and told apart by their number, k. Those for 10 and 12 decode only from the
/// sets of coordinates that K shares of their `qc-mbr` shapes hold.
const COEFFICIENTS: [&[u8]; 10] = [
    &[1, 152],
    &[1, 1, 2],
    &[1, 122, 108, 83],
    &[1, 6, 213, 209, 83],
    &[1, 141, 203, 49, 67, 144],
    &[1, 99, 176, 233, 237, 161, 61],
    &[1, 9, 88, 40, 168, 6, 213, 209],
    &[1, 29, 90, 32, 6, 83, 105, 39, 204],
    &[1, 47, 190, 23, 151, 66, 219, 104, 13, 178],
    &[1, 201, 58, 139, 17, 242, 95, 164, 33, 120, 227, 76],
];

/// The generator of the `[2k, k, k + 1]` base code for k `coefficients`, two rows to a coordinate.
pub fn quasi_cyclic_generator<F: Field>(coefficients: &[F]) -> Matrix<F> {
    let length = 2 * coefficients.len();
    let mut generator = Matrix::zero(2 * length, length);
    for coordinate in 0..length {
        generator[(2 * coordinate, coordinate)] = F::ONE;
        for (ahead, &coefficient) in (1..).zip(coefficients) {
            generator[(2 * coordinate + 1, (coordinate + ahead) % length)] = coefficient;
        }
    }
    generator
}

fn base_generator(k: usize) -> Matrix {
    let known = COEFFICIENTS.iter().find(|known| known.len() == k);
    let coefficients = known.expect("offered shapes have coefficients").iter();
    quasi_cyclic_generator(&coefficients.map(|&byte| Gf256(byte)).collect::<Vec<_>>())
}

pub(super) struct QuasiCyclicMsr {
    data: usize,
}

impl QuasiCyclicMsr {
    pub(super) fn new(data: usize) -> Self {
        Self { data }
    }
}

impl Construction for QuasiCyclicMsr {
    fn generator(&self) -> Matrix {
        base_generator(self.data)
    }

    /// The message symbols of the next K shares, and the combination held by the previous one.
    fn transfers(&self, lost: usize, available: &[Symbol]) -> Option<Vec<Transfer>> {
        let shares = 2 * self.data;
        let symbol = |ahead, index| Symbol {
            share: (lost + ahead) % shares,
            index,
        };
        let needed = (1..=self.data)
            .map(|ahead| symbol(ahead, 0))
            .chain([symbol(shares - 1, 1)]);
        needed
            .map(|symbol| {
                available
                    .contains(&symbol)
                    .then(|| vec![(symbol, Gf256::ONE)])
            })
            .collect()
    }

    fn locate(&self, shares: &[usize], received: &Matrix) -> Option<Vec<usize>> {
        syndrome::locate(&self.generator(), self.data, shares, received)
    }
}

pub(super) struct QuasiCyclicMbr {
    data: usize,
    shares: usize,
    /// The two shares that hold each coordinate of the base code.
    edges: Vec<[usize; 2]>,
}

impl QuasiCyclicMbr {
    pub(super) fn new(data: usize, shares: usize, helpers: usize) -> Self {
        let around = |step, count| (0..count).map(move |from| [from, (from + step) % shares]);
        let mut edges: Vec<_> = (1..=helpers / 2)
            .flat_map(|step| around(step, shares))
            .collect();
        if helpers % 2 == 1 {
            edges.extend(around(shares / 2, shares / 2));
        }
        Self {
            data,
            shares,
            edges,
        }
    }
}

impl Construction for QuasiCyclicMbr {
    fn generator(&self) -> Matrix {
        let edges = 0..self.edges.len();
        let held = |share| {
            edges
                .clone()
                .filter(move |&edge| self.edges[edge].contains(&share))
        };
        let rows = (0..self.shares)
            .flat_map(held)
            .flat_map(|edge| [2 * edge, 2 * edge + 1]);
        base_generator(self.edges.len() / 2).select_rows(rows)
    }

    fn locate(&self, shares: &[usize], received: &Matrix) -> Option<Vec<usize>> {
        syndrome::locate(&self.generator(), self.data, shares, received)
    }
}
