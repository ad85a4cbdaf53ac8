//! What the kernel may remember: attributes, names, listings and pages.
//!
//! The live tree changes only through the kernel, which may therefore keep most of it for ever.
//! The names and attributes of history change behind its back, and depend on who is asking, so it
//! asks for those at each use. The bytes behind an inode of history never change, and it keeps them.
//! The tree of a replica changes behind its back too, and an empty store may become one.
//! Nothing here waits for the kernel.

use std::collections::HashSet;
use std::sync::OnceLock;
use std::time::Duration;

use fuser::{FopenFlags, INodeNo, Notifier};
use parking_lot::Mutex;

use crate::fs::{Attributes, Handle, Ino, is_history};

pub const FOREVER: Duration = Duration::from_secs(365 * 86_400);

/// For how long the kernel may answer `stat` by itself.
pub fn lifetime(attributes: &Attributes) -> Duration {
    match is_history(attributes.ino) || attributes.has_mappable_holes || attributes.may_be_replaced
    {
        true => Duration::ZERO,
        false => FOREVER,
    }
}

#[derive(Default)]
pub struct KernelCache {
    notifier: OnceLock<Notifier>,
    /// Files of which the kernel holds pages that were refused.
    refused: Mutex<HashSet<Ino>>,
    listings: Mutex<Listings>,
}

/// A listing that is under way switches to the kernel's cache as soon as another has filled that,
/// however old the other is. So only one handle of a directory at a time may use the cache.
#[derive(Default)]
struct Listings {
    /// The directories that have such a handle.
    in_use: HashSet<Ino>,
    /// Those that have not changed since their cache was begun.
    fresh: HashSet<Ino>,
}

impl KernelCache {
    pub fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    pub fn forget_attributes(&self, ino: Ino) {
        let notifier = self.notifier.get();
        let notifier = notifier.expect("it is set before any request is read");
        // It fails only where there is nothing to forget.
        let _ = notifier.inval_inode(INodeNo(ino.0), -1, 0);
    }

    pub fn note_refusal(&self, ino: Ino) {
        self.refused.lock().insert(ino);
    }

    pub fn note_eviction(&self, ino: Ino) {
        self.refused.lock().remove(&ino);
        self.note_new_names(ino);
    }

    pub fn open_file(&self, handle: Handle) -> FopenFlags {
        let is_stale = self.refused.lock().remove(&handle.ino);
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, !is_stale);
        flags.set(FopenFlags::FOPEN_NOFLUSH, !handle.writes());
        flags
    }

    pub fn note_new_names(&self, directory: Ino) {
        self.listings.lock().fresh.remove(&directory);
    }

    /// Whatever was moved may be a directory, whose listing has `..` in it.
    pub fn note_move(&self) {
        self.listings.lock().fresh = HashSet::new();
    }

    /// If the flags let the handle use the cache, [`KernelCache::close_directory`] must follow.
    pub fn open_directory(&self, ino: Ino) -> FopenFlags {
        let mut listings = self.listings.lock();
        if is_history(ino) || !listings.in_use.insert(ino) {
            FopenFlags::FOPEN_KEEP_CACHE
        } else if listings.fresh.insert(ino) {
            FopenFlags::FOPEN_CACHE_DIR
        } else {
            FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE
        }
    }

    pub fn close_directory(&self, ino: Ino) {
        self.listings.lock().in_use.remove(&ino);
    }
}
