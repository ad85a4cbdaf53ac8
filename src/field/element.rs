//! Scalar arithmetic: GF(2^8) for data, and small prime fields for the papers' worked examples.
//!
//! An element is always reduced, so equal values compare equal.

use std::fmt::Debug;
use std::ops::{Add, Mul, Sub};
use std::sync::LazyLock;

use galois_2p8::{Field as _, IrreducablePolynomial, PrimitivePolynomialField};

/// The logarithm tables for the polynomial 0x11D. They are `Sync` but not `Send`, and `LazyLock`
/// needs both, so it holds a reference to them.
static GF256: LazyLock<&PrimitivePolynomialField> = LazyLock::new(|| {
    let field = PrimitivePolynomialField::new(IrreducablePolynomial::Poly84320);
    Box::leak(Box::new(field.expect("0x11D is primitive")))
});

/// An element of a finite field of at most 256 elements.
pub trait Field:
    Copy + Debug + Eq + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self>
{
    /// How many elements the field has.
    const ORDER: usize;
    const ZERO: Self;
    const ONE: Self;

    /// The element numbered `number`, counting modulo [`Self::ORDER`] from zero and one.
    fn nth(number: usize) -> Self;

    /// The inverse of [`Self::nth`].
    fn number(self) -> usize;

    /// The multiplicative inverse, which zero lacks.
    fn inverse(self) -> Option<Self>;

    fn pow(self, exponent: usize) -> Self {
        (0..exponent).fold(Self::ONE, |power, _| power * self)
    }

    /// The inner product of two vectors of one length.
    fn dot(left: &[Self], right: &[Self]) -> Self {
        debug_assert_eq!(left.len(), right.len());
        let terms = left.iter().zip(right);
        terms.fold(Self::ZERO, |sum, (&a, &b)| sum + a * b)
    }

    /// Adds `self` times `source` to the start of `target`.
    fn add_multiple(self, source: &[Self], target: &mut [Self]) {
        if self != Self::ZERO {
            for (sum, &term) in target.iter_mut().zip(source) {
                *sum = *sum + self * term;
            }
        }
    }
}

/// An element of GF(2^8) modulo x^8 + x^4 + x^3 + x^2 + 1, in which 2 is primitive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Gf256(pub u8);

/// An element of the integers modulo the prime `P`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Prime<const P: u8>(u8);

impl Field for Gf256 {
    const ORDER: usize = 256;
    const ZERO: Self = Self(0);
    const ONE: Self = Self(1);

    fn nth(number: usize) -> Self {
        Self((number % Self::ORDER) as u8)
    }

    fn number(self) -> usize {
        self.0.into()
    }

    fn inverse(self) -> Option<Self> {
        (self.0 != 0).then(|| Self(GF256.div(1, self.0)))
    }
}

impl Add for Gf256 {
    type Output = Self;
    #[expect(clippy::suspicious_arithmetic_impl, reason = "characteristic two")]
    fn add(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }
}

impl Sub for Gf256 {
    type Output = Self;
    #[expect(clippy::suspicious_arithmetic_impl, reason = "characteristic two")]
    fn sub(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }
}

impl Mul for Gf256 {
    type Output = Self;
    #[inline]
    fn mul(self, other: Self) -> Self {
        Self(GF256.mult(self.0, other.0))
    }
}

impl<const P: u8> Field for Prime<P> {
    const ORDER: usize = P as usize;
    const ZERO: Self = Self(0);
    const ONE: Self = Self(1);

    fn nth(number: usize) -> Self {
        Self((number % Self::ORDER) as u8)
    }

    fn number(self) -> usize {
        self.0.into()
    }

    fn inverse(self) -> Option<Self> {
        (self.0 != 0).then(|| self.pow(Self::ORDER - 2))
    }
}

impl<const P: u8> Add for Prime<P> {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self::nth(self.number() + other.number())
    }
}

impl<const P: u8> Sub for Prime<P> {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self::nth(self.number() + Self::ORDER - other.number())
    }
}

impl<const P: u8> Mul for Prime<P> {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        Self::nth(self.number() * other.number())
    }
}
