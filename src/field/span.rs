//! Gaussian elimination, one vector at a time: the only solver in the crate.
//!
//! A vector that depends on earlier ones is never used in an answer, so the order in which vectors
//! are offered is an order of preference.

use super::element::{Field, Gf256};
use super::matrix::Matrix;

/// The linear span of the vectors offered so far.
#[derive(Clone, Debug)]
pub struct Span<F = Gf256> {
    width: usize,
    offered: usize,
    basis: Vec<Pivot<F>>,
}

/// A basis vector that is one at `column` and zero at the columns of all earlier pivots.
#[derive(Clone, Debug)]
struct Pivot<F> {
    column: usize,
    /// The vector, followed by the combination of offered vectors that gives it.
    augmented: Vec<F>,
}

impl<F: Field> Span<F> {
    /// The empty span, for vectors of `width` entries.
    pub fn new(width: usize) -> Self {
        Self {
            width,
            offered: 0,
            basis: Vec::new(),
        }
    }

    /// The span of a matrix's rows.
    pub fn of(matrix: &Matrix<F>) -> Self {
        let mut span = Self::new(matrix.width());
        for row in matrix.rows() {
            span.offer(row);
        }
        span
    }

    pub fn rank(&self) -> usize {
        self.basis.len()
    }

    /// Adds a vector, and says whether the span grew.
    pub fn offer(&mut self, vector: &[F]) -> bool {
        self.offered += 1;
        if self.rank() == self.width {
            return false;
        }
        let mut augmented = self.reduce(vector);
        augmented[self.width + self.offered - 1] = F::ONE;
        let mut entries = augmented[..self.width].iter().enumerate();
        let leading = entries.find_map(|(column, entry)| Some((column, entry.inverse()?)));
        let Some((column, scale)) = leading else {
            return false;
        };
        for entry in &mut augmented {
            *entry = *entry * scale;
        }
        self.basis.push(Pivot { column, augmented });
        true
    }

    /// The factors, one for each vector offered, that add up to `target`.
    pub fn express(&self, target: &[F]) -> Option<Vec<F>> {
        let reduced = self.reduce(target);
        let (remainder, taken) = reduced.split_at(self.width);
        let inside = remainder.iter().all(|&entry| entry == F::ZERO);
        inside.then(|| taken.iter().map(|&factor| F::ZERO - factor).collect())
    }

    /// [`Self::express`] for each row of `targets`.
    pub fn express_rows(&self, targets: &Matrix<F>) -> Option<Matrix<F>> {
        let rows: Option<Vec<_>> = targets.rows().map(|row| self.express(row)).collect();
        Some(Matrix::from_rows(self.offered, rows?))
    }

    fn reduce(&self, vector: &[F]) -> Vec<F> {
        assert_eq!(vector.len(), self.width, "vectors have one length");
        let mut augmented = vec![F::ZERO; self.width + self.offered];
        augmented[..self.width].copy_from_slice(vector);
        for pivot in &self.basis {
            let factor = F::ZERO - augmented[pivot.column];
            factor.add_multiple(&pivot.augmented, &mut augmented);
        }
        augmented
    }
}

impl<F: Field> Matrix<F> {
    pub fn rank(&self) -> usize {
        Span::of(self).rank()
    }

    pub fn inverse(&self) -> Option<Self> {
        assert_eq!(self.height(), self.width(), "only a square has an inverse");
        Span::of(self).express_rows(&Self::identity(self.width()))
    }

    /// A basis of the row vectors `h` for which `h * self` is zero: the parity checks of a generator.
    pub fn relations(&self) -> Self {
        let span = Span::of(self);
        let relations = self.rows().enumerate().filter_map(|(at, row)| {
            let mut relation = span.express(row)?;
            relation[at] = relation[at] - F::ONE;
            (relation[at] != F::ZERO).then_some(relation)
        });
        Self::from_rows(self.height(), relations)
    }

    /// One `x` for which `self * x = target`, if there is any.
    pub fn solve(&self, target: &[F]) -> Option<Vec<F>> {
        Span::of(&self.transposed()).express(target)
    }
}
