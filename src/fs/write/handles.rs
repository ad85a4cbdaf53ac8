//! Open files, and which of their handles a save belongs to.
//!
//! A save ends when a handle that wrote is released. The kernel may report that late, so it also
//! ends when such a handle has had a descriptor closed, and one that was opened after that writes.

use std::collections::HashMap;

use super::read_ahead::ReadAhead;
use crate::catalog::{ContentId, Flags, Ino, LogicalTime};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Opening {
    #[default]
    Read,
    Write,
    /// The only kind that can have a shared mapping which writes.
    ReadWrite,
}

/// One opening of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle {
    pub ino: Ino,
    /// Rises with each opening. Its last two bits are the [`Opening`].
    pub number: u64,
}

impl Handle {
    pub fn writes(self) -> bool {
        self.number & 3 != Opening::Read as u64
    }

    pub fn is_mappable(self) -> bool {
        self.number & 3 == Opening::ReadWrite as u64
    }
}

/// A file that has handles.
#[derive(Default)]
pub struct Open {
    handles: u32,
    writers: u32,
    mappers: u32,
    /// Since when it has had a handle that writes, and whether it was synced since.
    written_since: LogicalTime,
    pub(super) is_synced: bool,
    /// Of a file in `.versions`: its content and size, which compaction keeps meanwhile.
    pub past: Option<(ContentId, u64)>,
    /// Those of its inode, while it has a handle that writes.
    pub(super) flags: Flags,
    pub(super) read_ahead: ReadAhead,
}

#[derive(Default)]
pub struct Handles {
    files: HashMap<Ino, Open>,
    last_number: u64,
}

impl Handles {
    pub fn add(&mut self, ino: Ino, opening: Opening, now: LogicalTime) -> Handle {
        self.last_number = (self.last_number | 3) + 1 + opening as u64;
        let handle = Handle {
            ino,
            number: self.last_number,
        };
        let open = self.files.entry(ino).or_default();
        if open.writers == 0 {
            (open.written_since, open.is_synced) = (now, false);
        }
        open.handles += 1;
        open.writers += u32::from(handle.writes());
        open.mappers += u32::from(handle.is_mappable());
        handle
    }

    pub fn remove(&mut self, handle: Handle) {
        let Some(open) = self.files.get_mut(&handle.ino) else {
            return;
        };
        open.handles -= 1;
        open.writers -= u32::from(handle.writes());
        open.mappers -= u32::from(handle.is_mappable());
        if open.handles == 0 {
            self.files.remove(&handle.ino);
        }
    }

    pub fn last_number(&self) -> u64 {
        self.last_number
    }

    pub fn get(&self, ino: Ino) -> Option<&Open> {
        self.files.get(&ino)
    }

    pub fn get_mut(&mut self, ino: Ino) -> Option<&mut Open> {
        self.files.get_mut(&ino)
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// How many files are being read in sequence.
    pub fn streams(&self) -> usize {
        let is_streaming = |open: &&Open| open.read_ahead.is_streaming();
        self.files.values().filter(is_streaming).count()
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.files.contains_key(&ino)
    }

    pub fn flags(&self, ino: Ino) -> Flags {
        self.get(ino).map(|open| open.flags).unwrap_or_default()
    }

    pub fn set_flags(&mut self, ino: Ino, flags: Flags) {
        self.get_mut(ino)
            .into_iter()
            .for_each(|open| open.flags = flags);
    }

    pub fn has_writer(&self, ino: Ino) -> bool {
        self.get(ino).is_some_and(|open| open.writers > 0)
    }

    pub fn with_writers(&self) -> impl Iterator<Item = Ino> {
        let files = self.files.iter().filter(|(_, open)| open.writers > 0);
        files.map(|(ino, _)| *ino)
    }

    pub fn is_mappable(&self, ino: Ino) -> bool {
        self.get(ino).is_some_and(|open| open.mappers > 0)
    }

    pub fn mappable(&self) -> impl Iterator<Item = Ino> {
        let files = self.files.iter().filter(|(_, open)| open.mappers > 0);
        files.map(|(ino, _)| *ino)
    }

    /// The files that are worked on in place, as a database's are. One that is merely being copied is
    /// neither read nor synced on the way.
    pub fn staying_open(&self, is_old: impl Fn(LogicalTime) -> bool) -> impl Iterator<Item = Ino> {
        let stays = move |open: &Open| {
            open.writers > 0 && (open.is_synced || (open.mappers > 0 && is_old(open.written_since)))
        };
        self.files
            .iter()
            .filter(move |it| stays(it.1))
            .map(|(ino, _)| *ino)
    }

    /// The contents of the old versions that are open.
    pub fn past_contents(&self) -> impl Iterator<Item = ContentId> {
        self.files.values().filter_map(|open| Some(open.past?.0))
    }
}

/// Where a change of a file's bytes comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    Handle(Handle),
    /// The kernel names the handle that was mapped last, whichever mapping was stored to.
    Mapping(Handle),
    /// `truncate(2)`, or O_TRUNC, which the kernel reports alike after the opening.
    Path(Ino),
}

impl Author {
    pub fn ino(self) -> Ino {
        match self {
            Author::Handle(handle) | Author::Mapping(handle) => handle.ino,
            Author::Path(ino) => ino,
        }
    }
}

/// Who has had a part in one save.
#[derive(Default)]
pub struct Authors {
    /// The number of each handle. If a descriptor of it was closed since it last wrote, also the
    /// last number that had been given out then.
    handles: Vec<(u64, Option<u64>)>,
    /// No handle that was opened after this one had a mapping when pages arrived.
    last_mapped: Option<u64>,
}

impl Authors {
    fn find(&mut self, handle: Handle) -> Option<&mut Option<u64>> {
        let mut all = self.handles.iter_mut();
        all.find(|(number, _)| *number == handle.number)
            .map(|(_, flushed)| flushed)
    }

    pub fn include(&mut self, handle: Handle) -> bool {
        self.find(handle).is_some()
    }

    pub fn add(&mut self, author: Author) {
        match author {
            Author::Handle(handle) => match self.find(handle) {
                Some(flushed) => *flushed = None,
                None => self.handles.push((handle.number, None)),
            },
            Author::Mapping(handle) => self.last_mapped = self.last_mapped.max(Some(handle.number)),
            Author::Path(_) => {}
        }
    }

    pub fn note_flush(&mut self, handle: Handle, last_number: u64) {
        if let Some(flushed) = self.find(handle) {
            *flushed = Some(last_number);
        }
    }

    /// Whether one of them seems to have been closed before `handle` was opened.
    pub fn has_left_before(&self, handle: Handle) -> bool {
        let mut flushes = self.handles.iter().filter_map(|(_, flushed)| *flushed);
        flushes.any(|last_number| last_number < handle.number)
    }

    /// Whether the release of `handle` ends the save. Until a handle has written, any that could have counts.
    pub fn end_with(&mut self, handle: Handle) -> bool {
        self.find(handle).is_some()
            || (handle.is_mappable() && Some(handle.number) <= self.last_mapped)
            || (self.last_mapped.is_none() && self.handles.is_empty() && handle.writes())
    }
}
