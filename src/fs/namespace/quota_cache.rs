//! What has been worked out from the rows about quotas, so that a write need not read any.

use std::collections::HashMap;
use std::sync::Arc;

use crate::catalog::{Ino, Quota};

/// No more directories or files than this are remembered.
const REMEMBERED: usize = 1 << 14;

/// What a file's row counts for, and in which quotas.
#[derive(Clone, Default)]
pub struct Charge {
    pub bytes: u64,
    /// By their directories.
    pub quotas: Arc<[Ino]>,
}

/// A file without a name, which stays in the quotas that it was last in.
pub(super) struct Unnamed {
    pub quotas: Arc<[Ino]>,
    /// It counts only once it is written to, so that a deletion makes room at once.
    pub counts: bool,
}

#[derive(Default)]
pub(super) struct QuotaCache {
    /// False only if no directory has a quota.
    pub may_have_any: bool,
    pub rows: HashMap<Ino, Quota>,
    pub directories: HashMap<Ino, Arc<[Ino]>>,
    pub files: HashMap<Ino, Charge>,
}

impl QuotaCache {
    pub fn clear(&mut self) {
        *self = QuotaCache {
            may_have_any: self.may_have_any,
            ..QuotaCache::default()
        };
    }
}

pub(super) fn remember<T>(cache: &mut HashMap<Ino, T>, ino: Ino, value: T) {
    if cache.len() >= REMEMBERED {
        cache.clear();
    }
    cache.insert(ino, value);
}
