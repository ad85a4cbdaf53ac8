//! A chain of versions kept as coded deltas, which counts the shares that each retrieval reads.
//!
//! Retrieval sees only shares, and what the chosen `Recovery` knows about each delta.

use super::sparse::SparseCode;
use crate::field::Field;

/// What is stored for a new version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storing {
    /// Always its difference from the one before.
    Basic,
    /// The whole version, once half of its entries or more have changed.
    Optimized,
}

/// What a reader knows about a delta with γ non-zero entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// Only γ, as in the paper. It takes 2γ reads.
    Blind,
    /// Where they are, as a store's catalog does. It takes γ reads.
    KnownSupport,
}

/// The versions of one object of k symbols.
#[derive(Clone, Debug)]
pub struct Archive<F> {
    code: SparseCode<F>,
    storing: Storing,
    links: Vec<Link<F>>,
    newest: Vec<F>,
}

#[derive(Clone, Debug)]
struct Link<F> {
    whole: bool,
    support: Vec<usize>,
    shares: Vec<F>,
}

impl<F: Field> Archive<F> {
    pub fn new(code: SparseCode<F>, storing: Storing) -> Self {
        Self {
            newest: vec![F::ZERO; code.data()],
            code,
            storing,
            links: Vec::new(),
        }
    }

    /// Adds a version of k symbols.
    pub fn push(&mut self, version: &[F]) {
        let support = |vector: &[F]| {
            (0..vector.len())
                .filter(|&at| vector[at] != F::ZERO)
                .collect::<Vec<_>>()
        };
        let delta: Vec<_> = version
            .iter()
            .zip(&self.newest)
            .map(|(&new, &old)| new - old)
            .collect();
        let whole = self.storing == Storing::Optimized && 2 * support(&delta).len() >= delta.len();
        let stored = if whole { version } else { &delta };
        self.links.push(Link {
            whole,
            support: support(stored),
            shares: self.code.encode(stored),
        });
        self.newest = version.to_vec();
    }

    /// A version and the number of shares read for it, or `None` if there is no such version.
    pub fn retrieve(&self, version: usize, recovery: Recovery) -> Option<(Vec<F>, usize)> {
        let links = self.links.get(..=version)?;
        let start = links.iter().rposition(|link| link.whole).unwrap_or(0);
        let (mut sum, mut reads) = (vec![F::ZERO; self.code.data()], 0);
        for link in &links[start..] {
            // The last shares come first, because those of a systematic code are the Cauchy ones.
            let shares: Vec<_> = link.shares.iter().copied().enumerate().rev().collect();
            let attempt = |count: usize| {
                let vector = match recovery {
                    Recovery::Blind => self
                        .code
                        .recover_blind(&shares[..count], link.support.len()),
                    Recovery::KnownSupport => self.code.recover(&shares[..count], &link.support),
                };
                Some((vector?, count))
            };
            let (vector, count) = (0..=self.code.data()).find_map(attempt)?;
            F::ONE.add_multiple(&vector, &mut sum);
            reads += count;
        }
        Some((sum, reads))
    }
}
