//! Thins the rows of `.at` that no version stands behind: deleted directories and links, old names,
//! and changes of time alone; and what is remembered of renames. Rows that have bytes go with those bytes, in compaction.
//!
//! No row that a snapshot shows is touched.

use std::collections::HashMap;

use super::walk::Versions;
use crate::catalog::{
    EntryKey, Fate, HistoryId, Inheritance, Ino, Inode, LogicalTime, PastEntry, PastInode,
    PathHistory, Policy, Rename,
};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Namespace, Retention};

/// What is in force in each directory where that is not the default.
pub(super) type Policies = HashMap<HistoryId, Retention>;

pub(super) fn has_history_below(ns: &Namespace, history: HistoryId) -> Result<bool> {
    let mut found = false;
    ns.catalog()
        .each::<PathHistory, Error>(&history, |_, child| {
            found |= child.fate != Fate::Expired;
            Ok(())
        })?;
    Ok(found)
}

fn policy_of(policies: &Policies, inode: &Inode, owner: u32) -> Policy {
    inode
        .history()
        .ok()
        .and_then(|history| policies.get(&history))
        .map(|retention| retention.of_owner(owner))
        .unwrap_or_default()
}

fn has_expired_entry(
    ns: &Namespace,
    policies: &Policies,
    key: &(EntryKey, LogicalTime),
    entry: PastEntry,
) -> Result<bool> {
    let ((directory, _), since) = *key;
    let owner = ns.latest_inode(entry.ino)?.map(|it| it.access.uid);
    let policy = ns
        .latest_inode(directory)?
        .map(|inode| policy_of(policies, &inode, owner.unwrap_or(inode.access.uid)))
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
    pub(super) fn expire_renames(&self, policies: &Policies) -> Result<()> {
        let age = |directory, owner| {
            policies
                .get(&directory)
                .map(|it| it.of_owner(owner))
                .unwrap_or_default()
                .deleted
        };
        self.committer.scan(&(), |stamp, rename: Rename| {
            self.committer.change(|ns| {
                if !ns.is_within(stamp, age(rename.from.0, rename.owner)) {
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
                    if !owner.is_some_and(|owner| ns.is_within(row.horizon.until, age(heir, owner)))
                    {
                        ns.remove_row::<Inheritance>(&key);
                    }
                    Ok(())
                })
            })
    }

    pub(super) fn thin_past_trees(&self, policies: &Policies) -> Result<()> {
        self.committer.scan(&(), |key, entry: PastEntry| {
            self.committer.change(|ns| {
                if has_expired_entry(ns, policies, &key, entry)? {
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
                        && (kept.links == inode.links || inode.access.is_directory())
                };
                let Some(until) = until.filter(|_| kept.as_ref().is_some_and(is_alike)) else {
                    kept = Some((ino, inode));
                    return Ok(());
                };
                let age = policy_of(policies, &inode, inode.access.uid).all;
                self.committer.change(|ns| {
                    if !ns.is_within(until, age) && !ns.is_pinned(since, until) {
                        ns.remove_row::<PastInode>(&(ino, since));
                    }
                    Ok(())
                })
            })
    }
}
