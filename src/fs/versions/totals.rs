//! Works off the catalog's backlog: counts again what each path that has changed takes.
//!
//! It reads the database alone, and not under the filesystem's lock, so it holds up no program.

use std::collections::{BTreeMap, BTreeSet};

use super::sharing::{Paths, Sharing};
use super::walk::Versions;
use crate::catalog::{
    Access, Alias, Audience, Body, ContentId, Fate, HistoryId, Holder, Ino, Inode, PathHistory,
    Recount, Shared, Stale, Tables, Total, Version, spans,
};
use crate::content::Ranges;
use crate::fs::error::Result;

const BLOCK: u64 = 512;
const AT_ONCE: u32 = 128;
/// The versions of one file share their slots, so the holders of many ranges are best found together.
const RANGES_AT_ONCE: u32 = 4096;

struct Count<'a> {
    tables: &'a Tables,
    sharing: Sharing<'a>,
    recount: Recount,
    /// Whoever holds one of these has to be counted again.
    slots: Ranges,
    /// The same, for a later step.
    of_contents: Ranges,
}

/// Who may look at what is kept at and below a path that has these permissions.
fn audience_of(access: &Access) -> Audience {
    match access.of_history().mode & 0o555 {
        _ if access.is_open_to_all() => Audience::Anyone,
        0o500.. => Audience::Only(access.uid),
        _ => Audience::Mixed,
    }
}

/// What `du` counts for a file, and whether it has several names.
fn blocks_of(inode: &Inode) -> (u64, bool) {
    match inode.body {
        Body::File { allocated, .. } => (allocated.next_multiple_of(BLOCK), inode.links > 1),
        _ => (0, false),
    }
}

fn stale_slots(tables: &Tables, limit: u32) -> Result<Vec<Stale>> {
    let mut stale = tables.backlog(limit)?;
    stale.retain(|it| matches!(it, Stale::Slots(..)));
    Ok(stale)
}

impl Count<'_> {
    fn take(&mut self, stale: Stale) -> Result<()> {
        match stale {
            Stale::Versions(history) => {
                let versions = self.tables.all::<Version>(&history)?.into_iter();
                self.recount
                    .follows
                    .extend(versions.map(|it| Stale::Content(it.1.content)));
            }
            Stale::Content(content) => self
                .of_contents
                .extend(self.sharing.slots(content, |_| false)?),
            Stale::Slots(start, end) => self.slots.insert(start..end),
            Stale::Inode(ino) => {
                let paths = self.paths_of(ino)?.into_iter();
                self.recount
                    .follows
                    .extend(paths.map(|(_, history)| Stale::Path(history)));
            }
            Stale::Path(history) => self.count_path(history)?,
            Stale::Links(ino) => {
                let inode = self.tables.get::<Inode>(&ino)?;
                let part = match inode.as_ref().map(blocks_of) {
                    Some((bytes, true)) => Some(Shared {
                        bytes,
                        is_current: true,
                        paths: self.paths_of(ino)?,
                    }),
                    _ => None,
                };
                self.recount.shared.push((ino.0, Vec::from_iter(part)));
            }
        }
        Ok(())
    }

    /// Has every path counted again that holds one of the stale slots.
    fn follow_slots(&mut self, seen: &mut BTreeSet<ContentId>) -> Result<()> {
        self.sharing
            .visit_holders(&self.slots, seen, |_, _, holder| {
                if let Holder::Version((history, _), _) = holder {
                    self.recount.follows.insert(Stale::Path(history));
                }
                Ok(())
            })
    }

    /// Each line of a log leads to all its later versions. So a step that has gone through very many
    /// contents goes on to take as many ranges, unless those lead to as many others.
    fn take_more_slots(&mut self, mut seen: BTreeSet<ContentId>) -> Result<()> {
        let (first, mut limit) = (seen.len(), RANGES_AT_ONCE);
        while self.recount.done.len() == limit as usize
            && (2 * limit as usize) < first
            && seen.len() < 2 * first
        {
            limit *= 2;
            self.recount.done = stale_slots(self.tables, limit)?;
            (self.recount.done.clone().into_iter()).try_for_each(|stale| self.take(stale))?;
            self.follow_slots(&mut seen)?;
        }
        Ok(())
    }

    /// The histories of its names, each after its parent.
    fn paths_of(&self, ino: Ino) -> Result<Vec<(HistoryId, HistoryId)>> {
        let Some(inode) = self.tables.get::<Inode>(&ino)? else {
            return Ok(Vec::new());
        };
        if let Ok(history) = inode.history() {
            return Ok(vec![(HistoryId(0), history)]);
        }
        let aliases = self
            .tables
            .all::<Alias>(&ino)?
            .into_iter()
            .map(|((_, path), _)| path);
        let mut found = Vec::new();
        for (directory, name) in inode.path.into_iter().chain(aliases) {
            if let Some(Ok(parent)) = self.tables.get::<Inode>(&directory)?.map(|it| it.history()) {
                let history = self.tables.get::<PathHistory>(&(parent, name))?;
                found.extend(history.map(|it| (parent, it.id)));
            }
        }
        Ok(found)
    }

    fn count_path(&mut self, id: HistoryId) -> Result<()> {
        let Some(((parent, _), history)) = self.tables.history_by_id(id)? else {
            self.recount.shared.push((id.0, Vec::new()));
            return Ok(());
        };
        let (mut total, mut current) = (Total::default(), ContentId(0));
        let access = match &history.fate {
            Fate::Live(ino) => self.tables.get::<Inode>(ino)?.map(|inode| {
                match blocks_of(&inode) {
                    (_, true) => _ = self.recount.follows.insert(Stale::Links(*ino)),
                    (bytes, false) => total.current_bytes = bytes,
                }
                current = inode.content();
                inode.access
            }),
            Fate::Deleted { last, .. } | Fate::Moved { last, .. } => Some(last.clone()),
            Fate::Expired => None,
        };
        let mut past = BTreeSet::new();
        if history.last_number > 0 && !matches!(history.fate, Fate::Moved { .. }) {
            past.extend(
                self.tables
                    .all::<Version>(&id)?
                    .iter()
                    .map(|it| it.1.content),
            );
            past.retain(|it| *it != current && *it != ContentId(0));
        }
        let mut by_others = BTreeMap::<Paths, Ranges>::new();
        if !past.is_empty() {
            for (slots, others) in self.sharing.past_slots(&past, |history, _| history == id)? {
                by_others.entry(others).or_default().insert(slots);
            }
        }
        let mut shared = Vec::new();
        for (others, slots) in by_others {
            let bytes = self.sharing.packed_bytes(slots.iter())?;
            self.recount.counted.extend(slots.iter().map(|it| (id, it)));
            if others.is_empty() {
                total.history_bytes = bytes;
            } else if others.iter().all(|(_, other)| id < *other) {
                let paths = others.into_iter().chain([(parent, id)]).collect();
                shared.push(Shared {
                    bytes,
                    is_current: false,
                    paths,
                });
            }
        }
        if total.history_bytes > 0 || access.as_ref().is_some_and(Access::is_directory) {
            let guards = access
                .iter()
                .chain(history.former.iter().map(|it| &it.access));
            total.audience = guards
                .map(audience_of)
                .fold(Audience::Anyone, Audience::and);
        }
        self.recount.paths.push((parent, id, total));
        self.recount.shared.push((id.0, shared));
        Ok(())
    }
}

impl Versions {
    /// Counts a part of what has changed. Returns whether there was anything.
    pub fn count_some(&self) -> Result<bool> {
        let (_still, tables) = self.committer.still_database();
        let mut done = tables.backlog(AT_ONCE)?;
        if let Some(Stale::Slots(..)) = done.first() {
            done = stale_slots(&tables, RANGES_AT_ONCE)?;
        }
        let mut count = Count {
            sharing: Sharing::new(&tables),
            recount: Recount {
                done,
                ..Recount::default()
            },
            slots: Ranges::default(),
            of_contents: Ranges::default(),
            tables: &tables,
        };
        if count.recount.done.is_empty() {
            return Ok(false);
        }
        (count.recount.done.clone().into_iter()).try_for_each(|stale| count.take(stale))?;
        let mut seen = BTreeSet::new();
        count.follow_slots(&mut seen)?;
        count.take_more_slots(seen)?;
        let later = spans(&count.of_contents)
            .into_iter()
            .map(|it| Stale::Slots(it.start, it.end));
        count.recount.follows.extend(later);
        tables.record_totals(&count.recount)?;
        Ok(true)
    }
}
