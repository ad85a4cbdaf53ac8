//! The names in a few large directories, kept in memory for programs that list them again and again.
//!
//! Samba does that before it makes a file, to see that no name differs only in case. A change of
//! names only notes them, and they are read again at the next listing, so a rollback needs nothing here.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::RangeInclusive;

use lru::LruCache;

use crate::catalog::{Ino, Name};

const DIRECTORIES: NonZeroUsize = NonZeroUsize::new(16).unwrap();
/// In all directories together. Each takes about 100 bytes and its name.
const MOST_NAMES: usize = 1 << 17;
const MOST_CHANGED: usize = 1 << 10;

pub(super) struct Listings(LruCache<Ino, Listing>);

pub(super) struct Listing {
    /// It has every name whose position is after the start, up to the end.
    pub covers: RangeInclusive<u64>,
    pub names: BTreeMap<(u64, Name), (Ino, u32)>,
    pub changed: Vec<Name>,
}

impl Default for Listings {
    fn default() -> Listings {
        Listings(LruCache::new(DIRECTORIES))
    }
}

impl Listings {
    pub fn note_change(&mut self, directory: Ino, name: &Name) {
        match self.0.peek_mut(&directory) {
            Some(listing) if listing.changed.len() < MOST_CHANGED => {
                listing.changed.push(name.clone())
            }
            Some(_) => _ = self.0.pop(&directory),
            None => {}
        }
    }

    pub fn take(&mut self, directory: Ino) -> Option<Listing> {
        self.0.pop(&directory)
    }

    pub fn keep(&mut self, directory: Ino, listing: Listing) {
        self.0.put(directory, listing);
        while self.0.iter().map(|it| it.1.names.len()).sum::<usize>() > MOST_NAMES {
            self.0.pop_lru();
        }
    }
}
