//! Drops the rows that repeat history which is gone.
//!
//! A listed version, a current file and a snapshot each keep their bytes. The versions under a name
//! that was renamed away, and the past states that `.at` shows, last only as long as one of those does.

use std::collections::BTreeSet;

use super::pass::{Goal, Pass};
use super::rows::Ids;
use crate::catalog::{
    Body, ContentId, Fate, HistoryId, Holder, Ino, Inode, LogicalTime, PastEntry, PastInode,
    PathHistory, Row, Tables, Turnover, Version,
};
use crate::fs::error::Result;
use crate::fs::namespace::Namespace;
use crate::fs::write::Files;

const NAMES_AT_ONCE: usize = 1024;

struct Held {
    contents: Ids,
    /// Inodes that have a name, or had one that is remembered.
    named: Ids,
}

impl Pass<'_> {
    pub fn drop_unreferenced(&mut self) -> Result<()> {
        // An editor that has renamed a file away may be about to make it again.
        let grace = if self.goal == Goal::Background { 60 } else { 0 };
        let mut waiting = BTreeSet::new();
        match self.changed.clone() {
            Some(changed) => self.drop_among(changed, grace, &mut waiting)?,
            None => self.drop_anywhere(grace, &mut waiting)?,
        }
        self.later.histories.append(&mut waiting);
        Ok(())
    }

    /// `waiting` gets the names that were renamed away within the `grace`.
    fn drop_among(
        &mut self,
        changed: Turnover,
        grace: u64,
        waiting: &mut BTreeSet<HistoryId>,
    ) -> Result<()> {
        let Turnover {
            mut contents,
            mut inodes,
            histories,
            ..
        } = changed;
        self.committer.namespace().reclaimable_mut().begin_survey();
        self.update_each(histories, |ns, id| {
            if moved_at(ns, id)?.is_some() {
                contents.extend(
                    ns.catalog()
                        .all::<Version>(&id)?
                        .iter()
                        .map(|it| it.1.content),
                );
            }
            Ok(())
        })?;
        contents.remove(&ContentId(0));
        self.update_each(contents, |ns, content| {
            let (mut copies, mut states) = (Vec::new(), Vec::new());
            for holder in ns.catalog().holders_of(content)? {
                match holder {
                    Holder::File(_) => return Ok(()),
                    Holder::Version(key, _) => match moved_at(ns, key.0)? {
                        Some(at) => copies.push((key, at)),
                        None => return Ok(()),
                    },
                    Holder::PastFile(key, past) => states.push((key, past)),
                    Holder::Edit(_) => {}
                }
            }
            for (key, at) in copies {
                match ns.is_within(at, grace) {
                    true => _ = waiting.insert(key.0),
                    false => ns.remove_row::<Version>(&key),
                }
            }
            for (key @ (ino, since), past) in states {
                if !is_in_snapshot(ns, ino, since, &past)? {
                    ns.remove_row::<PastInode>(&key);
                    inodes.insert(ino);
                }
            }
            Ok(())
        })?;
        let mut nameless = BTreeSet::new();
        self.update_each(&inodes, |ns, &ino| {
            if !ns.catalog().has_state(ino, false)? && ns.catalog().past_names_of(ino)?.is_empty() {
                match ns.find_inode(ino)? {
                    Some(_) => _ = nameless.insert(ino),
                    None => (ns.catalog().all::<PastInode>(&ino)?.iter())
                        .for_each(|it| ns.remove_row::<PastInode>(&it.0)),
                }
            }
            Ok(())
        })?;
        self.later.inodes.append(&mut nameless);
        let mut removed = 0;
        inodes.into_iter().try_for_each(|ino| {
            self.drop_past_names(&mut removed, |tables| {
                if tables.has_state(ino, true)? {
                    return Ok(Vec::new());
                }
                Ok([tables.past_names_of(ino)?, tables.all::<PastEntry>(&ino)?].concat())
            })
        })
    }

    /// Each removal looks for the row before it, past the removed ones that the database still has. So
    /// that is brought up to date whenever many have been `removed`.
    fn drop_past_names(
        &mut self,
        removed: &mut usize,
        find: impl FnOnce(&Tables) -> Result<Vec<(<PastEntry as Row>::Key, PastEntry)>>,
    ) -> Result<()> {
        *removed += self.committer.change(|ns| {
            let entries = find(ns.catalog())?;
            let count = entries.len();
            (entries.into_iter()).try_for_each(|(key, entry)| ns.remove_past_entry(&key, entry))?;
            Ok(count)
        })?;
        if *removed >= NAMES_AT_ONCE {
            *removed = 0;
            self.committer.shed_rows()?;
        }
        self.pause()
    }

    fn drop_anywhere(&mut self, grace: u64, waiting: &mut BTreeSet<HistoryId>) -> Result<()> {
        let note = |files: &mut Files| {
            let ns = files.namespace();
            ns.reclaimable_mut().begin_survey();
            (
                ns.counters().last_id,
                ns.orphans().map(|(ino, _)| *ino).collect(),
            )
        };
        let held = self.at_one_moment(note, |pass, tables, (last_id, orphans)| {
            pass.find_held(tables, last_id, orphans)
        })?;
        self.update_rows(|ns, _, history: PathHistory| {
            let Fate::Moved { at, .. } = history.fate else {
                return Ok(());
            };
            if ns.is_within(at, grace) {
                waiting.insert(history.id);
            } else {
                for (key, version) in ns.catalog().all::<Version>(&history.id)? {
                    if !held.contents.contains(version.content.0) {
                        ns.remove_row::<Version>(&key);
                    }
                }
            }
            Ok(())
        })?;
        self.update_rows(|ns, (ino, since), past: PastInode| {
            let has_bytes = !matches!(past.inode.body, Body::File { content, .. } if !held.contents.contains(content.0));
            if !held.named.contains(ino.0) || !(has_bytes || is_in_snapshot(ns, ino, since, &past)?) {
                ns.remove_row::<PastInode>(&(ino, since));
            }
            Ok(())
        })?;
        let (committer, mut removed) = (self.committer, 0);
        committer.scan(&(), |key, _: PastEntry| {
            self.drop_past_names(&mut removed, |tables| {
                let ((directory, _), _) = key;
                Ok(match tables.get::<PastEntry>(&key)? {
                    Some(entry)
                        if !tables.has_state(entry.ino, true)?
                            || !tables.has_state(directory, true)? =>
                    {
                        vec![(key, entry)]
                    }
                    _ => Vec::new(),
                })
            })
        })
    }

    fn find_held(&mut self, tables: &Tables, last_id: u64, orphans: Vec<Ino>) -> Result<Held> {
        let [mut contents, mut named, mut moved] = [(); 3].map(|()| Ids::up_to(last_id));
        // One may yet be given a name.
        orphans.iter().for_each(|ino| named.insert(ino.0));
        self.later.inodes.extend(orphans);
        self.each(tables, |ino: Ino, inode: Inode| {
            named.insert(ino.0);
            if let Body::File { content, .. } = inode.body {
                contents.insert(content.0);
            }
            Ok(())
        })?;
        self.each(tables, |_, entry: PastEntry| {
            named.insert(entry.ino.0);
            Ok(())
        })?;
        self.each(tables, |_, history: PathHistory| {
            if matches!(history.fate, Fate::Moved { .. }) {
                moved.insert(history.id.0);
            }
            Ok(())
        })?;
        self.each(tables, |(history, _), version: Version| {
            if !moved.contains(history.0) {
                contents.insert(version.content.0);
            }
            Ok(())
        })?;
        Ok(Held { contents, named })
    }
}

/// When the path was renamed away, if it was.
fn moved_at(ns: &Namespace, id: HistoryId) -> Result<Option<LogicalTime>> {
    Ok(match ns.catalog().history_by_id(id)? {
        Some((
            _,
            PathHistory {
                fate: Fate::Moved { at, .. },
                ..
            },
        )) => Some(at),
        _ => None,
    })
}

fn is_in_snapshot(ns: &Namespace, ino: Ino, since: LogicalTime, past: &PastInode) -> Result<bool> {
    if !ns.has_snapshots() {
        return Ok(false);
    }
    let mut until = past.until;
    if until.is_none() {
        let next = ns
            .catalog()
            .from::<PastInode>(&ino, &(ino, LogicalTime(since.0 + 1)), 1)?
            .pop();
        until = next.map(|((_, since), _)| since).or(ns
            .catalog()
            .get::<Inode>(&ino)?
            .and_then(|inode| inode.since));
    }
    Ok(ns.is_pinned(since, until.unwrap_or(LogicalTime(u64::MAX))))
}
