//! Drops the rows that repeat history which is gone.
//!
//! A listed version, a current file and a snapshot each keep their bytes. The versions under a name
//! that was renamed away, and the past states that `.at` shows, last only as long as one of those does.

use super::pass::{Goal, Pass};
use super::rows::Ids;
use crate::catalog::{
    Body, Fate, Ino, Inode, LogicalTime, PastEntry, PastInode, PathHistory, Tables, Version,
};
use crate::fs::error::Result;
use crate::fs::namespace::Namespace;
use crate::fs::write::Files;

struct Held {
    contents: Ids,
    /// Inodes that have a name, or had one that is remembered.
    named: Ids,
}

impl Pass<'_> {
    pub fn drop_unreferenced(&mut self) -> Result<()> {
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
        // An editor that has renamed a file away may be about to make it again.
        let grace = if self.goal == Goal::Background { 60 } else { 0 };
        self.update_rows(|ns, _, history: PathHistory| {
            if matches!(history.fate, Fate::Moved { at, .. } if !ns.is_within(at, grace)) {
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
        self.update_rows(|ns, key, entry: PastEntry| {
            let ((directory, _), _) = key;
            if !has_any_state(ns, entry.ino)? || !has_any_state(ns, directory)? {
                ns.remove_past_entry(&key, entry)?;
            }
            Ok(())
        })
    }

    fn find_held(&mut self, tables: &Tables, last_id: u64, orphans: Vec<Ino>) -> Result<Held> {
        let [mut contents, mut named, mut moved] = [(); 3].map(|()| Ids::up_to(last_id));
        // One may yet be given a name.
        orphans.into_iter().for_each(|ino| named.insert(ino.0));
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

fn has_any_state(ns: &Namespace, ino: Ino) -> Result<bool> {
    Ok(ns.catalog().any::<PastInode>(&ino)? || ns.catalog().get::<Inode>(&ino)?.is_some())
}
