//! The inodes under `.versions`. They are made up on demand, and held while the kernel knows them.
//!
//! The same thing always has the same number. A number comes to mean something else only with another
//! generation, for which the kernel makes a new inode, and never while its file is open.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use nix::libc;
use parking_lot::Mutex;

use super::numbers::Address;
use super::viewpoints::{Viewpoints, lasting_hash};
use crate::catalog::{
    ContentId, Former, HistoryId, HistoryKey, Horizon, Ino, Inode, LogicalTime, Name, PathHistory,
    Viewpoint,
};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Attributes, Namespace};
use crate::fs::write::Files;

const CURSORS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// The kernel allows a directory one name, so two spellings of one moment are two trees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Moment {
    pub stamp: LogicalTime,
    /// The number of its viewpoint, and the hash.
    pub viewpoint: u16,
    pub spelling: u64,
    /// Whether it is a snapshot, whose name may be given to another.
    pub is_snapshot: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    /// `.versions/PATH`, with the horizon of the directory above it
    PathHistory(HistoryKey, Option<Horizon>),
    /// `.versions/PATH/N`
    Version {
        history: HistoryId,
        number: u64,
        saved: LogicalTime,
    },
    /// A file in the tree of a replica. One that is open keeps its bytes when a run brings others.
    Replicated(Ino, ContentId),
    /// `.versions/.at`
    Moments,
    /// `.versions/.moments`
    Bursts,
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
    pub fn replicated(ino: Ino, inode: Inode) -> VirtualInode {
        VirtualInode {
            subject: Subject::Replicated(ino, inode.content()),
            inode,
            former: Vec::new(),
        }
    }

    /// Two that have the same show the same bytes, or the same directory.
    fn identity(&self) -> u64 {
        let Inode { born, ref body, .. } = self.inode;
        match &self.subject {
            Subject::PathHistory(key, horizon) => lasting_hash(&(0u8, key, horizon, body)),
            Subject::Version {
                history,
                number,
                saved,
            } => lasting_hash(&(1u8, history, number, saved)),
            Subject::Replicated(ino, content) => lasting_hash(&(2u8, ino, content, born)),
            Subject::Moments => lasting_hash(&3u8),
            Subject::Bursts => lasting_hash(&4u8),
            Subject::Past { moment, ino, state } => {
                let is_whole_tree = moment.is_snapshot && self.inode.access.is_directory();
                let state = if is_whole_tree { moment.stamp } else { *state };
                lasting_hash(&(5u8, moment.spelling, ino, state, born))
            }
        }
    }

    pub fn attributes(&self, ino: Ino) -> Attributes {
        let attributes = Attributes::of(ino, &self.inode);
        let is_current = matches!(self.subject, Subject::Replicated(..));
        let hidden = if is_current || self.inode.access.is_directory() {
            0
        } else {
            libc::S_ISUID | libc::S_ISGID
        };
        Attributes {
            mode: attributes.mode & !hidden,
            generation: self.identity() as u32,
            ..attributes
        }
    }
}

/// Takes a position, a name and what it shows, and says whether it wants more.
pub(super) type Add<'a> = &'a mut dyn FnMut(u64, &OsStr, &VirtualInode) -> bool;

/// Its locks are held only to look at a map, so the thread that reads requests may take them.
pub struct VirtualInodes {
    known: Mutex<HashMap<Ino, Known>>,
    /// The names of recently listed histories, from which a listing goes on.
    cursors: Mutex<LruCache<HistoryId, Name>>,
    pub(super) viewpoints: Viewpoints,
    /// Those that `.moments` listed last, from which that listing goes on.
    pub(super) seconds: Mutex<Option<Arc<[i64]>>>,
}

struct Known {
    shown: VirtualInode,
    lookups: u64,
    /// Whether its number meant something else when its file was last opened.
    is_replacement: bool,
}

impl Default for VirtualInodes {
    fn default() -> VirtualInodes {
        VirtualInodes {
            known: Mutex::default(),
            cursors: Mutex::new(LruCache::sparse(CURSORS)),
            viewpoints: Viewpoints::default(),
            seconds: Mutex::default(),
        }
    }
}

impl VirtualInodes {
    pub(super) fn get(&self, ino: Ino) -> Result<VirtualInode> {
        let found = self.known.lock().get(&ino).map(|it| it.shown.clone());
        found.ok_or(Error::Posix(libc::ESTALE))
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        Ok(self.get(ino)?.inode)
    }

    pub fn attributes(&self, ino: Ino) -> Result<Attributes> {
        Ok(self.get(ino)?.attributes(ino))
    }

    /// Whether a kernel that ignores generations, as those before 5.14 do, may have another file's pages for it.
    pub fn take_replacement(&self, ino: Ino) -> bool {
        let mut known = self.known.lock();
        known
            .get_mut(&ino)
            .is_some_and(|it| std::mem::take(&mut it.is_replacement))
    }

    /// Comes after lookups, so that their file handles outlive the mount.
    pub fn save_viewpoints(&self, files: &mut Files) {
        self.viewpoints.save(files);
    }

    pub fn release(&self, ino: Ino, lookups: u64) {
        let mut known = self.known.lock();
        if let Some(Known { lookups: left, .. }) = known.get_mut(&ino) {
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
        View {
            ns,
            inodes: self,
            files: None,
        }
    }

    /// A view whose inodes the kernel is told of.
    pub fn view_for_kernel<'a>(&'a self, files: &'a Files) -> View<'a> {
        View {
            files: Some(files),
            ..self.view(files.view())
        }
    }
}

/// The namespace as `.versions` shows it, for the length of one call.
pub struct View<'a> {
    pub(super) ns: &'a Namespace,
    pub(super) inodes: &'a VirtualInodes,
    files: Option<&'a Files>,
}

impl View<'_> {
    /// Where an inode can be found again, which lies in the directory with this number.
    pub(super) fn address(&self, shown: &VirtualInode, directory: Option<Ino>) -> Result<Address> {
        Ok(match shown.subject {
            Subject::PathHistory(ref key, horizon) => {
                let (id, own) = (
                    shown.inode.history()?,
                    self.ns.catalog().get::<PathHistory>(key)?,
                );
                if horizon.is_none() && own.is_some_and(|it| it.id == id) {
                    return Ok(Address::History(id));
                }
                let (directory, number) = (key.0, directory.unwrap_or_default());
                let viewpoint = Viewpoint::Inherited {
                    directory,
                    horizon,
                    number,
                };
                Address::Seen(self.inodes.viewpoints.number(self.ns, &viewpoint)?, id.0)
            }
            Subject::Version {
                history, number, ..
            } => Address::Version(history, number),
            Subject::Replicated(ino, _) => Address::Replicated(ino),
            Subject::Moments => Address::Moments,
            Subject::Bursts => Address::Bursts,
            Subject::Past { moment, ino, .. } => Address::Seen(moment.viewpoint, ino.0),
        })
    }

    pub(super) fn number(&self, shown: &VirtualInode, directory: Option<Ino>) -> Result<Ino> {
        let (address, identity) = (self.address(shown, directory)?, shown.identity());
        let spare = Address::Hash(identity)
            .number()
            .expect("a hash is cut to fit");
        // One inherited history may go by two names in one directory.
        let may_have_twin = matches!(
            (&shown.subject, address),
            (Subject::PathHistory(..), Address::Seen(..))
        );
        let known = self.inodes.known.lock();
        let is_taken = |ino: &Ino| {
            known
                .get(ino)
                .is_some_and(|it| it.shown.identity() != identity)
                && (may_have_twin || self.is_open(*ino))
        };
        let own = address
            .number()
            .filter(|it| !known.contains_key(&spare) && !is_taken(it));
        Ok(own.unwrap_or(spare))
    }

    fn is_open(&self, ino: Ino) -> bool {
        self.files.is_some_and(|files| files.is_open(ino))
    }

    /// Counts a lookup.
    pub(super) fn hold(&self, shown: VirtualInode, directory: Option<Ino>) -> Result<Attributes> {
        self.hold_as(self.number(&shown, directory)?, shown)
    }

    pub(super) fn hold_as(&self, ino: Ino, shown: VirtualInode) -> Result<Attributes> {
        let (attributes, mut known) = (shown.attributes(ino), self.inodes.known.lock());
        let (mut lookups, mut is_replacement) = (1, false);
        if let Some(before) = known.get(&ino) {
            let is_other = before.shown.identity() != shown.identity();
            if is_other && self.is_open(ino) {
                return Err(Error::Posix(libc::ESTALE));
            }
            (lookups, is_replacement) = (before.lookups + 1, before.is_replacement || is_other);
        }
        known.insert(
            ino,
            Known {
                shown,
                lookups,
                is_replacement,
            },
        );
        Ok(attributes)
    }
}
