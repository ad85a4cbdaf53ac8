//! The inodes under `.versions`. They are made up on demand, and held while the kernel knows them.
//!
//! The number of one is a hash of what it shows, so the same thing always has the same number, and
//! the bytes behind a number never change.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::hash::{Hash, Hasher};
use std::num::NonZeroUsize;

use lru::LruCache;
use twox_hash::XxHash3_64;

use super::moments::Moment;
use crate::catalog::{
    Body, Content, ContentId, Former, Ino, Inode, Name, Stamp, TrailId, TrailKey, Version,
};
use crate::fs::access::{READ, SEARCH};
use crate::fs::error::refuse;
use crate::fs::state::State;
use crate::fs::{Attributes, Caller, Error, Handle, Opening, Operation, ROOT, Result};

pub const VERSIONS: &str = ".versions";
const HISTORY: u64 = 1 << 62;
const CURSORS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Whether the inode lies under `.versions`. What is said about such a one must not be cached,
/// since it depends on who asks.
pub fn is_history(ino: Ino) -> bool {
    ino.0 & HISTORY != 0
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    /// `.versions/PATH`
    Trail(TrailKey),
    /// `.versions/PATH/N`
    Version {
        trail: TrailId,
        number: u64,
        saved: Stamp,
        mtime: (i64, u32),
    },
    /// `.versions/.at`
    Moments,
    /// Anything in `.versions/.at/WHEN`. `state` tells apart the states of what is not a directory.
    Past {
        moment: Moment,
        ino: Ino,
        state: Stamp,
    },
}

#[derive(Clone)]
pub(super) struct Exhibit {
    pub subject: Subject,
    pub inode: Inode,
    /// Of this path and those above it.
    pub former: Vec<Former>,
}

impl Exhibit {
    fn ino(&self) -> Ino {
        let mut hasher = XxHash3_64::new();
        self.subject.hash(&mut hasher);
        Ino(HISTORY | hasher.finish() >> 2)
    }

    pub fn attributes(&self) -> Attributes {
        let attributes = Attributes::of(self.ino(), &self.inode);
        let hidden = if self.inode.access.is_directory() {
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
pub(super) type Add<'a> = &'a mut dyn FnMut(u64, &OsStr, &Exhibit) -> bool;

pub struct Archive {
    /// Each with the count of its lookups.
    known: HashMap<Ino, (Exhibit, u64)>,
    /// The names of recently listed trails, from which a listing goes on.
    pub(super) cursors: LruCache<TrailId, Name>,
}

impl Default for Archive {
    fn default() -> Archive {
        Archive {
            known: HashMap::new(),
            cursors: LruCache::sparse(CURSORS),
        }
    }
}

impl Archive {
    fn get(&self, ino: Ino) -> Result<&Exhibit> {
        self.known
            .get(&ino)
            .map(|(exhibit, _)| exhibit)
            .ok_or(Error::Posix(libc::ESTALE))
    }

    fn hold(&mut self, exhibit: Exhibit) -> Result<Attributes> {
        let attributes = exhibit.attributes();
        let lookups = match self.known.get(&attributes.ino) {
            Some((other, _)) if other.subject != exhibit.subject => return refuse(libc::EBUSY),
            known => known.map_or(0, |(_, lookups)| *lookups),
        };
        self.known.insert(attributes.ino, (exhibit, lookups + 1));
        Ok(attributes)
    }

    pub fn release(&mut self, ino: Ino, lookups: u64) {
        if let Some((_, left)) = self.known.get_mut(&ino) {
            *left = left.saturating_sub(lookups);
            if *left == 0 {
                self.known.remove(&ino);
            }
        }
    }
}

impl State {
    /// Lists `.versions` itself, and returns whether `add` took it.
    pub(in crate::fs) fn list_history_root(
        &mut self,
        add: impl FnOnce(&Attributes) -> bool,
    ) -> Result<bool> {
        let root = self.show_root()?;
        Ok(add(&root.attributes()) && self.archive.hold(root).is_ok())
    }

    pub(in crate::fs) fn history_attributes(&self, ino: Ino) -> Result<Attributes> {
        Ok(self.archive.get(ino)?.attributes())
    }

    /// An inode of the live tree or of history.
    pub(in crate::fs) fn any_inode(&self, ino: Ino) -> Result<Inode> {
        if is_history(ino) {
            Ok(self.archive.get(ino)?.inode.clone())
        } else {
            self.inode(ino)
        }
    }

    pub(in crate::fs) fn open_history(&mut self, ino: Ino) -> Result<Handle> {
        let exhibit = self.archive.get(ino)?;
        let Body::File { content, size, .. } = exhibit.inode.body else {
            return refuse(libc::EISDIR);
        };
        // Once its row is gone, compaction may be taking its bytes.
        let is_kept = match exhibit.subject {
            Subject::Version { trail, number, .. } => {
                self.catalog.get::<Version>(&(trail, number))?.is_some()
            }
            Subject::Past { moment, ino, .. } => self
                .inode_at(ino, moment.stamp)?
                .is_some_and(|now| now.body == exhibit.inode.body),
            _ => false,
        };
        if !is_kept || (content != ContentId(0) && self.catalog.get::<Content>(&content)?.is_none())
        {
            return refuse(libc::ESTALE);
        }
        let handle = self.handles.add(ino, Opening::Read);
        let open = self.handles.get_mut(ino).expect("it was just opened");
        open.past = Some((content, size));
        Ok(handle)
    }

    fn enter(&self, who: &Caller, directory: Ino, wanted: u32) -> Result<Exhibit> {
        match self.archive.get(directory)? {
            exhibit if !exhibit.inode.access.is_directory() => refuse(libc::ENOTDIR),
            exhibit if !exhibit.inode.access.allows(who, wanted) => refuse(libc::EACCES),
            exhibit => Ok(exhibit.clone()),
        }
    }
}

impl Operation<'_> {
    pub(in crate::fs) fn lookup_history(
        &mut self,
        who: &Caller,
        directory: Ino,
        name: &Name,
    ) -> Result<Option<Attributes>> {
        self.settle_all()?;
        let state = &mut *self.state;
        let found = if directory == ROOT {
            Some(state.show_root()?)
        } else {
            let parent = state.enter(who, directory, SEARCH)?;
            match &parent.subject {
                Subject::Trail(key) => state.look_in_trail(who, key, &parent.former, name)?,
                Subject::Moments => state.show_moment(name)?,
                Subject::Past { .. } => state.look_in_past(who, &parent, name)?,
                Subject::Version { .. } => None,
            }
        };
        found.map(|exhibit| state.archive.hold(exhibit)).transpose()
    }

    /// Each entry that `add` takes, but for `.` and `..`, counts as a lookup.
    pub(in crate::fs) fn list_history(
        &mut self,
        who: &Caller,
        directory: Ino,
        after: u64,
        add: &mut dyn FnMut(u64, &OsStr, &Attributes) -> bool,
    ) -> Result<()> {
        self.settle_all()?;
        let state = &mut *self.state;
        let parent = state.enter(who, directory, READ)?;
        let own = parent.attributes();
        if (after < 1 && !add(1, ".".as_ref(), &own)) || (after < 2 && !add(2, "..".as_ref(), &own))
        {
            return Ok(());
        }
        let (after, mut taken) = (after.max(2), Vec::new());
        let add: Add = &mut |position, name, exhibit| {
            let is_taken = add(position, name, &exhibit.attributes());
            taken.extend(is_taken.then(|| exhibit.clone()));
            is_taken
        };
        let listed = match &parent.subject {
            Subject::Trail(key) => state.list_trail(who, key, &parent.former, after, add),
            Subject::Moments => state.list_moments(after, add),
            Subject::Past { .. } => state.list_past(who, &parent, after, add),
            Subject::Version { .. } => Ok(()),
        };
        for exhibit in taken {
            state.archive.hold(exhibit)?;
        }
        listed
    }
}
