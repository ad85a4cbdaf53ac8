//! The one interface to every code: encode, decode and repair, all derived from a generator matrix.
//!
//! A recipe is found by solving for its outputs, so it is exact whatever a family suggests.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, LazyLock, OnceLock};

use parking_lot::RwLock;

use super::cauchy::Cauchy;
use super::construction::Symbol;
use super::construction::{Construction, Transfer};
use super::product_matrix::ProductMatrix;
use super::quasi_cyclic::{QuasiCyclicMbr, QuasiCyclicMsr};
use super::recipe::Recipe;
use super::recipe::{Goal, Request};
use super::shape::{Family, Shape, ShapeError};
use crate::field::{Field, Gf256, Matrix, Span, Transform};

/// A systematic linear code in one shape.
///
/// ```
/// use varvefs::code::{Code, Family, Shape};
///
/// let code = Code::of(Shape::new(Family::Sec, 2, 1, None)?)?;
/// let mut shares = [[0; 3]; 3];
/// code.encode(&[b"var", b"ves"], &mut shares.each_mut().map(|share| &mut share[..]));
///
/// let recipe = code.repair(0, &code.symbols_of([1, 2])).expect("two shares are enough");
/// let inputs: Vec<&[u8]> = recipe.reads().iter().map(|read| &shares[read.share][..]).collect();
/// let mut rebuilt = [0; 3];
/// recipe.apply(&inputs, &mut [&mut rebuilt]);
/// assert_eq!(&rebuilt, b"var");
/// # Ok::<(), varvefs::code::ShapeError>(())
/// ```
pub struct Code {
    shape: Shape,
    pub(super) construction: Box<dyn Construction>,
    generator: Matrix,
    holders: Vec<Vec<Symbol>>,
    encoder: Transform,
    share_encoders: Vec<OnceLock<Transform>>,
}

impl Code {
    /// Checks `shape`, which may come from a damaged node, and returns its code. Codes are built once.
    pub fn of(shape: Shape) -> Result<Arc<Code>, ShapeError> {
        static CODES: LazyLock<RwLock<HashMap<Shape, Arc<Code>>>> = LazyLock::new(RwLock::default);
        if let Some(code) = CODES.read().get(&shape) {
            return Ok(code.clone());
        }
        Shape::new(
            shape.family,
            shape.data.into(),
            shape.parity.into(),
            Some(shape.helpers.into()),
        )?;
        let code = Arc::new(Code::build(shape));
        Ok(CODES.write().entry(shape).or_insert(code).clone())
    }

    /// `shape` is one that is offered.
    fn build(shape: Shape) -> Code {
        let (shares, data, helpers) = (shape.shares(), shape.data.into(), shape.helpers.into());
        let product_matrix =
            |code: Option<ProductMatrix>| code.expect("offered shapes exist").into_code();
        match shape.family {
            Family::Sec => Code::new(shape, Box::new(Cauchy::new(data, shape.parity.into()))),
            Family::QcMsr => Code::new(shape, Box::new(QuasiCyclicMsr::new(data))),
            Family::QcMbr => Code::new(shape, Box::new(QuasiCyclicMbr::new(data, shares, helpers))),
            Family::Msr => product_matrix(ProductMatrix::msr(shares, data)),
            Family::Mbr => product_matrix(ProductMatrix::mbr(shares, data, helpers)),
        }
    }

    fn new(shape: Shape, construction: Box<dyn Construction>) -> Code {
        let generator = construction.generator();
        let alpha = generator.height() / shape.shares();
        let holders_of = |unit: &[Gf256]| {
            let rows = (0..generator.height()).filter(|&row| generator.row(row) == unit);
            rows.map(|row| Symbol {
                share: row / alpha,
                index: row % alpha,
            })
            .collect()
        };
        let holders = Matrix::identity(generator.width())
            .rows()
            .map(holders_of)
            .collect();
        let encoder = Transform::new(&generator);
        Code {
            shape,
            construction,
            generator,
            holders,
            encoder,
            share_encoders: (0..shape.shares()).map(|_| OnceLock::new()).collect(),
        }
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The papers' α.
    pub fn symbols_per_share(&self) -> usize {
        self.generator.height() / self.shape.shares()
    }

    /// The papers' B.
    pub fn message_symbols(&self) -> usize {
        self.generator.width()
    }

    /// One row for each coded symbol, share by share, and one column for each message symbol.
    pub fn generator(&self) -> &Matrix {
        &self.generator
    }

    /// Where a message symbol is stored as it is: at least one place, in ascending order.
    /// For `sec`, share `i` holds message symbol `i`.
    pub fn holders(&self, message_symbol: usize) -> &[Symbol] {
        &self.holders[message_symbol]
    }

    /// All the symbols of `shares`, in that order.
    pub fn symbols_of(&self, shares: impl IntoIterator<Item = usize>) -> Vec<Symbol> {
        let alpha = self.symbols_per_share();
        let symbols = |share| (0..alpha).map(move |index| Symbol { share, index });
        shares.into_iter().flat_map(symbols).collect()
    }

    /// Overwrites `coded`, in which symbol `index` of `share` is at `share * α + index`.
    ///
    /// # Panics
    /// Unless there are B message symbols and α coded ones for each share, all of one length.
    pub fn encode(&self, message: &[&[u8]], coded: &mut [&mut [u8]]) {
        self.encoder.apply(message, coded);
    }

    /// As `encode`, for the α symbols of one share.
    pub fn encode_share(&self, share: usize, message: &[&[u8]], coded: &mut [&mut [u8]]) {
        let alpha = self.symbols_per_share();
        let rows = share * alpha..(share + 1) * alpha;
        let prepare = || Transform::new(&self.generator.select_rows(rows));
        let encoder = self.share_encoders[share].get_or_init(prepare);
        encoder.apply(message, coded);
    }

    /// A recipe for the `wanted` message symbols, in that order, or `None` if `available` does not
    /// determine them. A symbol that is available as it is gets copied; for the rest, `available`
    /// is in order of preference. Symbols that the code does not have are ignored.
    pub fn decode(&self, wanted: &[usize], available: &[Symbol]) -> Option<Recipe> {
        self.request(Goal::Decode(wanted.to_vec()), available)
            .answer(|| {
                let rows = wanted
                    .iter()
                    .map(|&symbol| self.row_of(self.holders.get(symbol)?[0]));
                self.solve_directly(
                    &self
                        .generator
                        .select_rows(rows.collect::<Option<Vec<_>>>()?),
                    available,
                )
            })
    }

    /// A recipe for the α symbols of share `lost`: the code's cheap repair if its helpers are among
    /// `available`, which is in order of preference, and otherwise a decode. `lost` is never read.
    pub fn repair(&self, lost: usize, available: &[Symbol]) -> Option<Recipe> {
        self.request(Goal::Repair(lost), available).answer(|| {
            let rows = self
                .symbols_of([lost])
                .into_iter()
                .map(|symbol| self.row_of(symbol));
            let targets = self
                .generator
                .select_rows(rows.collect::<Option<Vec<_>>>()?);
            let others: Vec<_> = (available.iter().copied())
                .filter(|&symbol| symbol.share != lost && self.row_of(symbol).is_some())
                .collect();
            (self.construction.transfers(lost, &others))
                .and_then(|transfers| self.solve(&targets, &transfers))
                .or_else(|| self.solve_directly(&targets, &others))
        })
    }

    fn request(&self, goal: Goal, available: &[Symbol]) -> Request {
        Request {
            shape: self.shape,
            goal,
            available: available.to_vec(),
        }
    }

    fn row_of(&self, symbol: Symbol) -> Option<usize> {
        let alpha = self.symbols_per_share();
        let exists = symbol.share < self.shape.shares() && symbol.index < alpha;
        exists.then(|| symbol.share * alpha + symbol.index)
    }

    /// Solves from plain symbols. Those that equal a target go first, since they are read anyway.
    fn solve_directly(&self, targets: &Matrix, available: &[Symbol]) -> Option<Recipe> {
        let mut symbols: Vec<_> = (available.iter())
            .filter_map(|&symbol| Some((symbol, self.generator.row(self.row_of(symbol)?))))
            .collect();
        symbols.sort_by_cached_key(|(_, row)| targets.rows().all(|target| target != *row));
        let transfers: Vec<_> = symbols
            .iter()
            .map(|&(symbol, _)| vec![(symbol, Gf256::ONE)])
            .collect();
        self.solve(targets, &transfers)
    }

    /// Expresses `targets` in terms of `transfers`, and those in terms of the symbols they combine.
    fn solve(&self, targets: &Matrix, transfers: &[Transfer]) -> Option<Recipe> {
        let mut combinations = Matrix::zero(transfers.len(), self.generator.height());
        for (at, transfer) in transfers.iter().enumerate() {
            for &(symbol, factor) in transfer {
                combinations[(at, self.row_of(symbol)?)] = factor;
            }
        }
        let factors = Span::of(&(&combinations * &self.generator)).express_rows(targets)?;
        let symbols = self.symbols_of(0..self.shape.shares());
        Some(Recipe::new(&symbols, &(&factors * &combinations)))
    }
}

impl ProductMatrix {
    /// The same code with its message in the first K shares, ready to encode, decode and repair.
    pub fn into_code(self) -> Code {
        Code::new(self.shape, Box::new(self))
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Code({})", self.shape)
    }
}
