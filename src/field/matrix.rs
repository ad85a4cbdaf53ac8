//! Small dense matrices over a finite field. Data never passes through them: see `Transform`.
//!
//! Mismatched dimensions are the caller's bug and panic; a singular matrix is an answer, `None`.

use std::ops::{Index, IndexMut, Mul};

use super::element::{Field, Gf256};

/// A matrix, stored row by row and indexed by `(row, column)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Matrix<F = Gf256> {
    height: usize,
    width: usize,
    cells: Vec<F>,
}

impl<F: Field> Matrix<F> {
    pub fn from_fn(height: usize, width: usize, mut cell: impl FnMut(usize, usize) -> F) -> Self {
        let cells = (0..height * width)
            .map(|at| cell(at / width, at % width))
            .collect();
        Self {
            height,
            width,
            cells,
        }
    }

    pub fn from_rows(width: usize, rows: impl IntoIterator<Item: AsRef<[F]>>) -> Self {
        let mut matrix = Self::zero(0, width);
        for row in rows {
            assert_eq!(row.as_ref().len(), width, "rows have one length");
            matrix.cells.extend_from_slice(row.as_ref());
            matrix.height += 1;
        }
        matrix
    }

    pub fn zero(height: usize, width: usize) -> Self {
        Self::from_fn(height, width, |_, _| F::ZERO)
    }

    pub fn identity(size: usize) -> Self {
        Self::from_fn(size, size, |row, column| F::nth(usize::from(row == column)))
    }

    /// Row `i` holds the first `width` powers of `points[i]`.
    pub fn vandermonde(points: &[F], width: usize) -> Self {
        Self::from_fn(points.len(), width, |row, column| points[row].pow(column))
    }

    /// The matrix of `1 / (rows[i] - columns[j])`, or `None` if the two lists share an element.
    /// When neither repeats an element, every square submatrix is invertible.
    pub fn cauchy(rows: &[F], columns: &[F]) -> Option<Self> {
        let cells = rows
            .iter()
            .flat_map(|&x| columns.iter().map(move |&y| (x - y).inverse()))
            .collect::<Option<_>>()?;
        Some(Self {
            height: rows.len(),
            width: columns.len(),
            cells,
        })
    }

    pub fn height(&self) -> usize {
        self.height
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn row(&self, row: usize) -> &[F] {
        &self.cells[row * self.width..][..self.width]
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[F]> {
        (0..self.height).map(|row| self.row(row))
    }

    pub fn select_rows(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        Self::from_rows(self.width, rows.into_iter().map(|row| self.row(row)))
    }

    pub fn select_columns(&self, columns: &[usize]) -> Self {
        Self::from_fn(self.height, columns.len(), |row, at| {
            self[(row, columns[at])]
        })
    }

    pub fn transposed(&self) -> Self {
        Self::from_fn(self.width, self.height, |row, column| self[(column, row)])
    }

    /// This matrix times a column vector.
    pub fn apply(&self, vector: &[F]) -> Vec<F> {
        assert_eq!(vector.len(), self.width, "one entry for each column");
        self.rows().map(|row| F::dot(row, vector)).collect()
    }

    /// How many entries are not zero.
    pub fn weight(&self) -> usize {
        self.cells.iter().filter(|&&cell| cell != F::ZERO).count()
    }
}

impl<F: Field> Mul for &Matrix<F> {
    type Output = Matrix<F>;

    fn mul(self, right: Self) -> Matrix<F> {
        assert_eq!(self.width, right.height, "inner dimensions agree");
        let rows = self.rows().map(|factors| {
            let mut sum = vec![F::ZERO; right.width];
            for (factor, row) in factors.iter().zip(right.rows()) {
                factor.add_multiple(row, &mut sum);
            }
            sum
        });
        Matrix::from_rows(right.width, rows)
    }
}

impl<F: Field> Index<(usize, usize)> for Matrix<F> {
    type Output = F;

    fn index(&self, (row, column): (usize, usize)) -> &F {
        &self.row(row)[column]
    }
}

impl<F: Field> IndexMut<(usize, usize)> for Matrix<F> {
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut F {
        &mut self.cells[row * self.width..][..self.width][column]
    }
}
