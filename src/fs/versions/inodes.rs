//! The inodes under `.versions`. They are made up on demand, and held while the kernel knows them.
//!
//! The number of one is a hash of what it shows, so the same thing always has the same number, and
//! the bytes behind a number never change.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::hash::{Hash, Hasher};
use std::num::NonZeroUsize;

use lru::LruCache;
use nix::libc;
use parking_lot::Mutex;
use twox_hash::XxHash3_64;

use crate::catalog::{
    ContentId, Former, HistoryId, HistoryKey, Horizon, Ino, Inode, LogicalTime, Name,
};
use crate::fs::error::{Error, Result, refuse};
use crate::fs::namespace::{Attributes, HISTORY, Namespace};

const CURSORS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Moment {
    pub stamp: LogicalTime,
    /// A hash of its name. The kernel allows a directory one name, so two spellings are two trees.
    pub spelling: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    /// `.versions/PATH`, with the horizon of the directory above it
    PathHistory(HistoryKey, Option<Horizon>),
    /// `.versions/PATH/N`
    Version {
        history: HistoryId,
        number: u64,
        saved: LogicalTime,
        mtime: (i64, u32),
    },
    /// A file in the tree of a replica. One that is open keeps its bytes when a run brings others.
    Replicated(Ino, ContentId),
    /// `.versions/.at`
    Moments,
    /// Anything in `.versions/.at/WHEN`. `state` tells apart the states of what is not a directory.
    Past {
        moment: Moment,
        ino: Ino,
        state: LogicalTime,
    },
}

#[derive(Clone)]
pub(super) struct VirtualInode {
    pub subject: Subject,
    pub inode: Inode,
    /// Of this path and those above it.
    pub former: Vec<Former>,
}

impl VirtualInode {
    fn ino(&self) -> Ino {
        let mut hasher = XxHash3_64::new();
        self.subject.hash(&mut hasher);
        Ino(HISTORY | hasher.finish() >> 2)
    }

    pub fn attributes(&self) -> Attributes {
        let attributes = Attributes::of(self.ino(), &self.inode);
        let is_current = matches!(self.subject, Subject::Replicated(..));
        let hidden = if is_current || self.inode.access.is_directory() {
            0
        } else {
            libc::S_ISUID | libc::S_ISGID
        };
        Attributes {
            mode: attributes.mode & !hidden,
            ..attributes
        }
    }
}

/// Takes a position, a name and what it shows, and says whether it wants more.
pub(super) type Add<'a> = &'a mut dyn FnMut(u64, &OsStr, &VirtualInode) -> bool;

/// Its locks are held only to look at a map, so the thread that reads requests may take them.
pub struct VirtualInodes {
    /// Each with the count of its lookups.
    known: Mutex<HashMap<Ino, (VirtualInode, u64)>>,
    /// The names of recently listed histories, from which a listing goes on.
    cursors: Mutex<LruCache<HistoryId, Name>>,
}

impl Default for VirtualInodes {
    fn default() -> VirtualInodes {
        VirtualInodes {
            known: Mutex::default(),
            cursors: Mutex::new(LruCache::sparse(CURSORS)),
        }
    }
}

impl VirtualInodes {
    pub(super) fn get(&self, ino: Ino) -> Result<VirtualInode> {
        let found = self.known.lock().get(&ino).map(|(shown, _)| shown.clone());
        found.ok_or(Error::Posix(libc::ESTALE))
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        Ok(self.get(ino)?.inode)
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        Ok(self.get(ino)?.attributes())
    }

    pub(super) fn hold(&self, shown: VirtualInode) -> Result<Attributes> {
        let (attributes, mut known) = (shown.attributes(), self.known.lock());
        let lookups = match known.get(&attributes.ino) {
            Some((other, _)) if other.subject != shown.subject => return refuse(libc::EBUSY),
            found => found.map_or(0, |(_, lookups)| *lookups),
        };
        known.insert(attributes.ino, (shown, lookups + 1));
        Ok(attributes)
    }

    pub fn release(&self, ino: Ino, lookups: u64) {
        let mut known = self.known.lock();
        if let Some((_, left)) = known.get_mut(&ino) {
            *left = left.saturating_sub(lookups);
            if *left == 0 {
                known.remove(&ino);
            }
        }
    }

    pub(super) fn cursor(&self, history: HistoryId) -> Option<Name> {
        self.cursors.lock().get(&history).cloned()
    }

    pub(super) fn note_cursor(&self, history: HistoryId, name: Name) {
        self.cursors.lock().put(history, name);
    }

    pub fn view<'a>(&'a self, ns: &'a Namespace) -> View<'a> {
        View { ns, inodes: self }
    }
}

/// The namespace as `.versions` shows it, for the length of one call.
pub struct View<'a> {
    pub(super) ns: &'a Namespace,
    pub(super) inodes: &'a VirtualInodes,
}
