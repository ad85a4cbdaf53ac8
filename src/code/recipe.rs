//! A prepared decode or repair: which symbols to read, and the matrix that turns them into the result.
//!
//! A recipe reads no symbol whose factors are all zero. Cached recipes stay within a fixed budget.

use std::sync::{Arc, LazyLock};

use lru::LruCache;
use parking_lot::Mutex;

use super::construction::Symbol;
use super::shape::Shape;
use crate::field::{Field, Gf256, Matrix, Transform};

/// Bytes of recipes that the process keeps.
const CACHE_BUDGET: usize = 4 << 20;

/// How to compute some symbols from others. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Recipe {
    reads: Arc<[Symbol]>,
    moved: usize,
    transform: Arc<Transform>,
}

impl Recipe {
    /// `factors` has a row for each output and a column for each of `symbols`.
    pub(super) fn new(symbols: &[Symbol], factors: &Matrix) -> Self {
        let used: Vec<_> = (0..symbols.len())
            .filter(|&column| factors.rows().any(|row| row[column] != Gf256::ZERO))
            .collect();
        let needed = factors.select_columns(&used);
        let reads: Arc<[Symbol]> = used.iter().map(|&column| symbols[column]).collect();
        // A helper that can compute sends a basis of its contributions to the outputs.
        let mut helpers: Vec<_> = reads.iter().map(|symbol| symbol.share).collect();
        helpers.sort_unstable();
        helpers.dedup();
        let sent = |helper| {
            let own: Vec<_> = (0..reads.len())
                .filter(|&at| reads[at].share == helper)
                .collect();
            needed.select_columns(&own).rank()
        };
        let moved = helpers.into_iter().map(sent).sum();
        Self {
            reads,
            moved,
            transform: Arc::new(Transform::new(&needed)),
        }
    }

    /// The symbols that [`Self::apply`] needs, sorted by share and index.
    pub fn reads(&self) -> &[Symbol] {
        &self.reads
    }

    /// How many symbols would cross a network if each helper combined its own before sending.
    pub fn moved_symbols(&self) -> usize {
        self.moved
    }

    /// Overwrites `outputs`.
    ///
    /// # Panics
    /// Unless `inputs` match [`Self::reads`], `outputs` match what was asked for, and all have one length.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.transform.apply(inputs, outputs);
    }
}

#[derive(PartialEq, Eq, Hash)]
pub(super) enum Goal {
    Decode(Vec<usize>),
    Repair(usize),
}

#[derive(PartialEq, Eq, Hash)]
pub(super) struct Request {
    pub shape: Shape,
    pub goal: Goal,
    pub available: Vec<Symbol>,
}

struct Cache {
    /// Each recipe with its size.
    recipes: LruCache<Request, (Recipe, usize)>,
    size: usize,
}

impl Request {
    /// The cached recipe, or else the one that `solve` finds. No lock is held while it runs.
    pub(super) fn answer(self, solve: impl FnOnce() -> Option<Recipe>) -> Option<Recipe> {
        static CACHE: LazyLock<Mutex<Cache>> = LazyLock::new(|| {
            Mutex::new(Cache {
                recipes: LruCache::unbounded(),
                size: 0,
            })
        });
        if let Some((recipe, _)) = CACHE.lock().recipes.get(&self) {
            return Some(recipe.clone());
        }
        let recipe = solve()?;
        // The factor and the constant are generous allowances for index lists and headers.
        let size = recipe.transform.size() + 4 * size_of_val(&self.available[..]) + 512;
        let mut cache = CACHE.lock();
        if cache.recipes.put(self, (recipe.clone(), size)).is_none() {
            cache.size += size;
        }
        while cache.size > CACHE_BUDGET
            && let Some((_, (_, evicted))) = cache.recipes.pop_lru()
        {
            cache.size -= evicted;
        }
        Some(recipe)
    }
}
