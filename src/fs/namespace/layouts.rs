//! From a content to its layout, by applying its chain of edits, with a cache of the results.

use std::sync::Arc;

use lru::LruCache;

use crate::catalog::{Content, ContentId, Tables};
use crate::content::Layout;
use crate::fs::error::{Error, Result};

/// Each run takes 32 bytes.
const CACHED_RUNS: usize = 1 << 20;
const RUNS_PER_ENTRY: usize = 8;
/// No chain is made nearly this long; one that is has a circle in it.
const IMPOSSIBLE_DEPTH: usize = 1 << 20;

/// A content with its chain of edits applied.
#[derive(Debug, Default)]
pub struct Resolved {
    pub layout: Layout,
    pub allocated: u64,
    /// How many edits the chain has, and how many runs are in them.
    pub depth: usize,
    pub weight: usize,
}

impl Resolved {
    pub fn new(layout: Layout, depth: usize, weight: usize) -> Arc<Resolved> {
        Arc::new(Resolved {
            allocated: layout.allocated(),
            layout,
            depth,
            weight,
        })
    }
}

/// The most recently used layouts.
pub struct Layouts {
    cache: LruCache<ContentId, Arc<Resolved>>,
    runs: usize,
}

fn cost(resolved: &Resolved) -> usize {
    resolved.layout.runs().len() + RUNS_PER_ENTRY
}

impl Default for Layouts {
    fn default() -> Layouts {
        Layouts {
            cache: LruCache::unbounded(),
            runs: 0,
        }
    }
}

impl Layouts {
    pub fn resolve(&mut self, tables: &Tables, id: ContentId) -> Result<Arc<Resolved>> {
        if let Some(found) = self.cache.get(&id) {
            return Ok(found.clone());
        }
        let (mut edits, mut next) = (Vec::new(), id);
        let mut bottom = Arc::<Resolved>::default();
        while next != ContentId(0) {
            if let Some(found) = self.cache.get(&next) {
                bottom = found.clone();
                break;
            }
            let content = tables
                .get::<Content>(&next)?
                .filter(|_| edits.len() < IMPOSSIBLE_DEPTH);
            let content = content.ok_or_else(|| Error::dangling("the layout of a version"))?;
            next = content.base;
            if next == ContentId(0) {
                bottom = Resolved::new(content.layout, 0, 0);
            } else {
                edits.push(content.layout);
            }
        }
        let depth = bottom.depth + edits.len();
        let weight = bottom.weight + edits.iter().map(|edit| edit.runs().len()).sum::<usize>();
        // Edits are small and the bottom may be large, so it is gone through once, last.
        let resolved = match edits.into_iter().reduce(|upper, lower| upper.over(&lower)) {
            Some(edit) => Resolved::new(edit.over(&bottom.layout), depth, weight),
            None => bottom,
        };
        self.insert(id, resolved.clone());
        Ok(resolved)
    }

    pub fn remove(&mut self, id: ContentId) {
        self.runs -= self.cache.pop(&id).map_or(0, |old| cost(&old));
    }

    pub fn insert(&mut self, id: ContentId, resolved: Arc<Resolved>) {
        self.runs += cost(&resolved);
        self.runs -= self.cache.put(id, resolved).map_or(0, |old| cost(&old));
        while self.runs > CACHED_RUNS && self.cache.len() > 4 {
            self.runs -= self.cache.pop_lru().map_or(0, |(_, old)| cost(&old));
        }
    }
}
