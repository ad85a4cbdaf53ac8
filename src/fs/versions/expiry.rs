//! Thins the rows of `.at` that no version stands behind: deleted directories and links, old names,
//! and changes of time alone; and what is remembered of renames. Rows that have bytes go with those bytes, in compaction.
//!
//! No row that a snapshot shows is touched.

use super::walk::Versions;
use crate::catalog::{
    Displaced, EntryKey, Fate, HistoryId, Inheritance, Ino, Inode, LogicalTime, Name, PastEntry,
    PastInode, PathHistory, Policy, Rename,
};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::Namespace;

pub(super) fn has_history_below(ns: &Namespace, history: HistoryId) -> Result<bool> {
    let mut after = None;
    loop {
        let from = (history, after.map(Name::successor).unwrap_or_default());
        let mut some = ns.catalog().from::<PathHistory>(&history, &from, 8)?;
        if some.iter().any(|it| it.1.fate != Fate::Expired) {
            return Ok(true);
        }
        let Some(((_, last), _)) = some.pop() else {
            return Ok(false);
        };
        after = Some(last);
    }
}

fn policy_of(ns: &Namespace, inode: &Inode, owner: u32) -> Result<Policy> {
    match inode.history() {
        Ok(history) => Ok(ns.retention_at(history)?.of_owner(owner)),
        Err(_) => Ok(Policy::default()),
    }
}

fn has_expired_entry(
    ns: &Namespace,
    key: &(EntryKey, LogicalTime),
    entry: PastEntry,
) -> Result<bool> {
    let ((directory, _), since) = *key;
    let owner = ns.latest_inode(entry.ino)?.map(|it| it.access.uid);
    let policy = ns
        .latest_inode(directory)?
        .map(|inode| policy_of(ns, &inode, owner.unwrap_or(inode.access.uid)))
        .transpose()?
        .unwrap_or_default();
    if ns.is_within(entry.until, policy.deleted) || ns.is_pinned(since, entry.until) {
        return Ok(false);
    }
    let Some(inode) = ns.inode_at(entry.ino, entry.until)? else {
        return Ok(true);
    };
    if inode.access.is_file() {
        return Ok(false);
    }
    if ns.catalog().get::<Inode>(&entry.ino)?.is_some() {
        // Old versions below a renamed directory are found by its old name.
        return Ok(!inode.access.is_directory());
    }
    inode
        .history()
        .map_or(Ok(true), |history| Ok(!has_history_below(ns, history)?))
}

impl Versions {
    /// A rename, and the past of the path that a directory left, are kept for as long as a deleted file.
    pub(super) fn expire_renames(&self) -> Result<()> {
        let is_kept = |ns: &Namespace, stamp, directory, owner| {
            Ok::<_, Error>(ns.is_within(stamp, ns.retention_at(directory)?.of_owner(owner).deleted))
        };
        self.committer.scan(&(), |content, _: Displaced| {
            self.committer.change(|ns| {
                if !ns.catalog().is_referred_to(content)? {
                    ns.remove_row::<Displaced>(&content);
                }
                Ok(())
            })
        })?;
        self.committer.scan(&(), |stamp, rename: Rename| {
            self.committer.change(|ns| {
                if !is_kept(ns, stamp, rename.from.0, rename.owner)? {
                    ns.remove_row::<Rename>(&stamp);
                }
                Ok(())
            })
        })?;
        self.committer
            .scan(&(), |key @ (heir, source), row: Inheritance| {
                self.committer.change(|ns| {
                    let access = |id| match ns.catalog().history_by_id(id)? {
                        Some((_, history)) => ns.history_access(&history),
                        None => Ok(None),
                    };
                    let owner = access(heir)?.zip(access(source)?).map(|it| it.0.uid);
                    if !owner.map_or(Ok(false), |owner| {
                        is_kept(ns, row.horizon.until, heir, owner)
                    })? {
                        ns.remove_row::<Inheritance>(&key);
                    }
                    Ok(())
                })
            })
    }

    pub(super) fn thin_past_trees(&self) -> Result<()> {
        self.committer.scan(&(), |key, entry: PastEntry| {
            self.committer.change(|ns| {
                if has_expired_entry(ns, &key, entry)? {
                    ns.remove_row::<PastEntry>(&key);
                    ns.note_garbage();
                }
                Ok(())
            })
        })?;
        let mut kept: Option<(Ino, Inode)> = None;
        self.committer
            .scan(&(), |(ino, since), PastInode { inode, until }| {
                let is_alike = |(other, kept): &(Ino, Inode)| {
                    (*other, &kept.access, &kept.body, &kept.xattrs)
                        == (ino, &inode.access, &inode.body, &inode.xattrs)
                        && kept.flags == inode.flags
                        && (kept.links == inode.links || inode.access.is_directory())
                };
                let Some(until) = until.filter(|_| kept.as_ref().is_some_and(is_alike)) else {
                    kept = Some((ino, inode));
                    return Ok(());
                };
                self.committer.change(|ns| {
                    let age = policy_of(ns, &inode, inode.access.uid)?.all;
                    if !ns.is_within(until, age) && !ns.is_pinned(since, until) {
                        ns.remove_row::<PastInode>(&(ino, since));
                    }
                    Ok(())
                })
            })
    }
}
