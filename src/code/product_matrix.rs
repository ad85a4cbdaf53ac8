//! `msr` and `mbr`: product-matrix codes with the least update complexity (Han, Pai, Zheng, Varshney).
//!
//! The message fills a D x α matrix U that is built of symmetric blocks, and share `i` is `ψ_i U`.
//! Any D of the rows `ψ_i` are independent, so any D helpers can repair. Share `i` has the
//! Reed-Solomon point 2^i.

use super::construction::Symbol;
use super::construction::{Construction, Transfer};
use super::reed_solomon::ReedSolomon;
use super::shape::{Family, Shape};
use crate::field::{Field, Gf256, Matrix, Span};

/// A product-matrix code of any size that the field allows, as the paper defines it.
/// Stores use [`Code::of`](super::Code::of), which offers only the sizes whose every erasure pattern is tested.
#[derive(Clone, Debug)]
pub struct ProductMatrix {
    pub(super) shape: Shape,
    points: Vec<Gf256>,
    /// One row ψ for each share.
    encoding: Matrix,
}

impl ProductMatrix {
    /// The minimum-storage code `[shares, data, 2 * data - 2]`, if GF(2^8) has one.
    pub fn msr(shares: usize, data: usize) -> Option<Self> {
        let alpha = data.checked_sub(1)?;
        let (shape, points) = layout(Family::Msr, shares, data, alpha.checked_mul(2)?)?;
        let lambdas: Vec<_> = points.iter().map(|point| point.pow(alpha)).collect();
        if (1..shares).any(|share| lambdas[..share].contains(&lambdas[share])) {
            return None;
        }
        let phi = systematic_reed_solomon(&points, alpha)?;
        let encoding = Matrix::from_fn(shares, 2 * alpha, |share, column| {
            phi[(share, column % alpha)] * lambdas[share].pow(column / alpha)
        });
        Some(Self {
            shape,
            points,
            encoding,
        })
    }

    /// The minimum-bandwidth code `[shares, data, helpers]`, if `data <= helpers < shares < 256`.
    pub fn mbr(shares: usize, data: usize, helpers: usize) -> Option<Self> {
        let (shape, points) = layout(Family::Mbr, shares, data, helpers)?;
        // Each column is a codeword of least weight, which is what keeps updates small.
        let narrow = systematic_reed_solomon(&points, data)?;
        let wide = systematic_reed_solomon(&points, helpers)?;
        let encoding = Matrix::from_fn(shares, helpers, |share, column| {
            (if column < data { &narrow } else { &wide })[(share, column)]
        });
        Some(Self {
            shape,
            points,
            encoding,
        })
    }

    /// The generator whose message symbols are the entries of U. For `msr` it is not systematic.
    pub fn least_update_generator(&self) -> Matrix {
        let alpha = self.alpha();
        let entries = self.entries();
        let mut generator = Matrix::zero(self.points.len() * alpha, entries.len());
        for (share, psi) in self.encoding.rows().enumerate() {
            for (symbol, &(block, row, column)) in entries.iter().enumerate() {
                generator[(share * alpha + column, symbol)] = psi[block + row];
                generator[(share * alpha + row, symbol)] = psi[block + column];
            }
        }
        generator
    }

    fn data(&self) -> usize {
        self.shape.data.into()
    }

    fn alpha(&self) -> usize {
        match self.shape.family {
            Family::Msr => self.data() - 1,
            _ => self.encoding.width(),
        }
    }

    /// The free entries of U: the first row of their block, then their row and column within it.
    fn entries(&self) -> Vec<(usize, usize, usize)> {
        let alpha = self.alpha();
        let triangle = |block| {
            let rows = 0..alpha.min(self.data());
            rows.flat_map(move |row| (row..alpha).map(move |column| (block, row, column)))
        };
        (0..self.encoding.width())
            .step_by(alpha)
            .flat_map(triangle)
            .collect()
    }

    /// Section III-B. Two shares together give one entry of a symmetric matrix whose rows are
    /// codewords. With `t` liars at most, the honest rows accuse each liar `t + 2` times or more,
    /// while only the `t` lying rows can accuse an honest share.
    fn locate_by_votes(&self, shares: &[usize], received: &Matrix) -> Vec<usize> {
        let alpha = self.alpha();
        let phi = Matrix::from_rows(
            alpha,
            shares
                .iter()
                .map(|&share| &self.encoding.row(share)[..alpha]),
        );
        let products = received * &phi.transposed();
        let lambdas: Vec<_> = shares
            .iter()
            .map(|&share| self.points[share].pow(alpha))
            .collect();
        let entry = |i: usize, j: usize| {
            let apart = (lambdas[i] - lambdas[j]).inverse().expect("λ are distinct");
            (products[(i, j)] - products[(j, i)]) * apart
        };
        let mut votes = vec![0; shares.len()];
        for row in 0..shares.len() {
            let others: Vec<_> = (0..shares.len()).filter(|&other| other != row).collect();
            let points: Vec<_> = others
                .iter()
                .map(|&other| self.points[shares[other]])
                .collect();
            let values: Vec<_> = others.iter().map(|&other| entry(row, other)).collect();
            if let Some(corrected) = ReedSolomon::new(&points, alpha).correct(&values) {
                corrected
                    .wrong
                    .iter()
                    .for_each(|&at| votes[others[at]] += 1);
            }
        }
        let tolerated = (shares.len() - self.data()) / 2;
        let accused = shares
            .iter()
            .zip(votes)
            .filter(|&(_, votes)| votes > tolerated);
        accused.map(|(&share, _)| share).collect()
    }

    /// Section IV-B. Across the shares, each symbol past the first K is a codeword of dimension K.
    /// So is each of the first K, less what those later ones put in. A liar found once stays out.
    fn locate_by_columns(&self, shares: &[usize], received: &Matrix) -> Option<Vec<usize>> {
        let (data, alpha) = (self.data(), self.alpha());
        let systematic = Matrix::vandermonde(&self.points[..data], data);
        let mut message = Matrix::zero(alpha, alpha);
        let mut honest: Vec<_> = (0..shares.len()).collect();
        let mut liars = Vec::new();
        for index in (0..alpha).rev() {
            let value = |&at: &usize| {
                let later = &self.encoding.row(shares[at])[data..];
                received[(at, index)] - Gf256::dot(later, &message.row(index)[data..])
            };
            let values: Vec<_> = honest.iter().map(value).collect();
            let points: Vec<_> = honest.iter().map(|&at| self.points[shares[at]]).collect();
            let corrected = ReedSolomon::new(&points, data).correct(&values)?;
            for (row, entry) in systematic
                .apply(&corrected.polynomial)
                .into_iter()
                .enumerate()
            {
                message[(row, index)] = entry;
            }
            for &wrong in corrected.wrong.iter().rev() {
                liars.push(shares[honest.remove(wrong)]);
            }
        }
        Some(liars)
    }
}

impl Construction for ProductMatrix {
    fn generator(&self) -> Matrix {
        let generator = self.least_update_generator();
        let mut span = Span::new(generator.width());
        let first = generator.rows().filter(|row| span.offer(row));
        let remap = Matrix::from_rows(generator.width(), first).inverse();
        &generator * &remap.expect("the first K shares determine the message")
    }

    /// Each helper sends its share times the first α entries of the lost share's ψ.
    fn transfers(&self, lost: usize, available: &[Symbol]) -> Option<Vec<Transfer>> {
        let factors = &self.encoding.row(lost)[..self.alpha()];
        let mut transfers: Vec<Transfer> = Vec::new();
        for &Symbol { share, .. } in available {
            let terms = factors
                .iter()
                .enumerate()
                .filter(|&(_, &factor)| factor != Gf256::ZERO);
            let transfer: Transfer = terms
                .map(|(index, &factor)| (Symbol { share, index }, factor))
                .collect();
            if !transfers.contains(&transfer)
                && transfer
                    .iter()
                    .all(|(symbol, _)| available.contains(symbol))
            {
                transfers.push(transfer);
            }
            if transfers.len() == self.encoding.width() {
                return Some(transfers);
            }
        }
        None
    }

    fn locate(&self, shares: &[usize], received: &Matrix) -> Option<Vec<usize>> {
        match self.shape.family {
            Family::Msr => Some(self.locate_by_votes(shares, received)),
            _ => self.locate_by_columns(shares, received),
        }
    }
}

fn layout(
    family: Family,
    shares: usize,
    data: usize,
    helpers: usize,
) -> Option<(Shape, Vec<Gf256>)> {
    let [shares, data, helpers] = [shares, data, helpers].map(|number| u8::try_from(number).ok());
    let (shares, data, helpers) = (shares?, data?, helpers?);
    (1 <= data && data <= helpers && helpers < shares).then(|| {
        let points = (0..shares.into())
            .map(|share| Gf256(2).pow(share))
            .collect();
        (
            Shape {
                family,
                data,
                parity: shares - data,
                helpers,
            },
            points,
        )
    })
}

/// A generator with one row for each point, of which the first `dimension` are the identity.
fn systematic_reed_solomon(points: &[Gf256], dimension: usize) -> Option<Matrix> {
    let powers = Matrix::vandermonde(points, dimension);
    Some(&powers * &powers.select_rows(0..dimension).inverse()?)
}
