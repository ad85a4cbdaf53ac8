//! Keeps the history of each path as files are saved, made and removed.
//!
//! Every live file and directory has a live history at each of its paths, and the newest version of a
//! saved file holds its bytes.

use super::state::Namespace;
use crate::catalog::{
    Access, Body, Fate, Former, HistoryId, HistoryKey, Ino, Inode, LogicalTime, Name, Path,
    PathHistory, Policy, Tables, Version,
};
use crate::fs::error::Result;

const MAX_FORMER_BYTES: usize = 32 << 10;

impl PathHistory {
    pub(crate) fn ended_before(&self, stamp: LogicalTime) -> bool {
        match self.fate {
            Fate::Live(_) => false,
            Fate::Deleted { at, .. } | Fate::Moved { at, .. } => at < stamp,
            Fate::Expired => true,
        }
    }

    pub fn new(id: HistoryId, fate: Fate) -> PathHistory {
        PathHistory {
            id,
            fate,
            last_number: 0,
            own_saves: 0,
            former: Vec::new(),
        }
    }

    /// Keeps a newcomer to the path from seeing, by way of their own permissions, what was here before.
    pub(super) fn note_successor(&mut self, last: &Access, next: &Access, until: LogicalTime) {
        // A file's versions have permissions of their own, but those in a directory may have relied on its.
        let opens = last.is_directory()
            && !last.is_open_to_all()
            && next.mode & 0o055 != 0
            && last.of_history() != next.of_history();
        if last.uid != next.uid || last.is_directory() != next.is_directory() || opens {
            let access = last.of_history();
            self.former.retain(|former| former.access != access);
            self.former.push(Former { until, access });
            self.bound_former();
        }
    }

    /// Keeps the row short. Beyond a limit, what each former owner had is open to that owner alone.
    pub(super) fn bound_former(&mut self) {
        let sizes = self
            .former
            .iter()
            .map(|it| size_of::<Former>() + it.access.acl.len());
        if sizes.sum::<usize>() <= MAX_FORMER_BYTES {
            return;
        }
        for Former { until, mut access } in std::mem::take(&mut self.former) {
            (access.mode, access.acl) = (access.mode & !0o077, Vec::new());
            if let Some(at) = self
                .former
                .iter()
                .position(|it| it.access.uid == access.uid)
            {
                access.mode &= self.former.remove(at).access.mode;
            }
            self.former.push(Former { until, access });
        }
    }
}

pub fn newest_version(tables: &Tables, history: &PathHistory) -> Result<Option<(u64, Version)>> {
    if history.last_number == 0 {
        return Ok(None);
    }
    match tables.get(&(history.id, history.last_number))? {
        Some(version) => Ok(Some((history.last_number, version))),
        None => version_before(tables, history.id, history.last_number),
    }
}

pub fn version_before(
    tables: &Tables,
    history: HistoryId,
    number: u64,
) -> Result<Option<(u64, Version)>> {
    let found = tables.floor::<Version>(&history, &(history, number.saturating_sub(1)))?;
    Ok(found.map(|((_, number), version)| (number, version)))
}

impl Namespace {
    /// The permissions that the path has, or last had.
    pub fn history_access(&self, history: &PathHistory) -> Result<Option<Access>> {
        Ok(match &history.fate {
            Fate::Live(ino) => self.find_inode(*ino)?.map(|inode| inode.access),
            Fate::Deleted { last, .. } | Fate::Moved { last, .. } => Some(last.clone()),
            Fate::Expired => None,
        })
    }

    pub fn history_key(&self, (directory, name): &Path) -> Result<HistoryKey> {
        Ok((self.directory(*directory)?.history()?, name.clone()))
    }

    pub fn history_keys(&self, ino: Ino, inode: &Inode) -> Result<Vec<HistoryKey>> {
        let paths = self.paths(ino, inode)?;
        paths.iter().map(|path| self.history_key(path)).collect()
    }

    pub fn newest_version_at(&self, key: &HistoryKey) -> Result<Option<Version>> {
        let Some((history, _)) = self.history_in(key, None)? else {
            return Ok(None);
        };
        Ok(newest_version(&self.catalog, &history)?.map(|(_, version)| version))
    }

    /// Makes `ino` the holder of the path, which goes on with the history that it has.
    pub fn attach_history(
        &mut self,
        key: &HistoryKey,
        ino: Ino,
        access: &Access,
    ) -> Result<PathHistory> {
        let history = match self.resident_history(key, access)? {
            None => PathHistory::new(HistoryId(self.new_id()), Fate::Live(ino)),
            Some(mut history) => {
                if let Some(last) = self.history_access(&history)? {
                    history.note_successor(&last, access, self.timeline.stamp());
                }
                PathHistory {
                    fate: Fate::Live(ino),
                    ..history
                }
            }
        };
        self.catalog.put(key, &history);
        Ok(history)
    }

    /// Notes that the name is being deleted. It comes before the entry goes, so that the moment
    /// before a deletion's time still has the file. Returns whether its history went with it.
    pub fn detach_history(&mut self, directory: Ino, name: &Name, access: &Access) -> Result<bool> {
        let key = (self.inode(directory)?.history()?, name.clone());
        if access.is_directory()
            && let Some(history) = self.catalog.get::<PathHistory>(&key)?
        {
            self.merge_set_aside(&key, history.id)?;
        }
        let mut history = match self.catalog.get::<PathHistory>(&key)? {
            Some(history)
                if access.is_file() || access.is_directory() || history.fate == Fate::Expired =>
            {
                history
            }
            // A link or a device has no versions, and must not open up those of an earlier file.
            Some(_) => return Ok(false),
            None => PathHistory::new(HistoryId(self.new_id()), Fate::Expired),
        };
        let at = self.timeline.stamp();
        history.fate = Fate::Deleted {
            at,
            last: access.clone(),
        };
        self.catalog.put(&key, &history);
        let retention = self.retention_in(directory)?;
        if retention.of_path(&history, Some(access)).deleted == 0 {
            let versions = self.catalog.all::<Version>(&history.id)?;
            if versions
                .first()
                .is_none_or(|(_, oldest)| !self.is_pinned(oldest.saved, at))
            {
                versions
                    .iter()
                    .for_each(|((_, number), _)| self.drop_version(history.id, *number));
                return self.discard_history(&key, history).map(|()| true);
            }
        } else if access.is_file() && history.last_number == 0 {
            self.discard_history(&key, history)?;
        }
        Ok(false)
    }

    /// Removes a history without versions, unless something still hangs on it.
    pub fn discard_history(&mut self, key: &HistoryKey, history: PathHistory) -> Result<()> {
        let has_policy = self.has_policies && self.catalog.get::<Policy>(&history.id)?.is_some();
        if !has_policy && !self.catalog.any::<PathHistory>(&history.id)? {
            self.catalog.remove::<PathHistory>(key);
            self.remove_policy(history.id)?;
            self.disinherit(history.id)?;
        }
        Ok(())
    }

    pub fn drop_version(&mut self, history: HistoryId, number: u64) {
        self.catalog.remove::<Version>(&(history, number));
        self.counters.has_garbage = true;
    }

    /// Makes the file's bytes the newest version of the path, unless it is in the middle of a save.
    pub fn add_version(&mut self, key: &HistoryKey, ino: Ino, inode: &Inode) -> Result<()> {
        let saved = self.timeline.stamp();
        self.add_version_at(key, ino, inode, saved)
    }

    /// One save has one stamp under all the file's names, by which a rename knows it again.
    pub fn add_version_at(
        &mut self,
        key: &HistoryKey,
        ino: Ino,
        inode: &Inode,
        saved: LogicalTime,
    ) -> Result<()> {
        let (
            Body::File {
                content,
                size,
                allocated,
            },
            Some(_),
        ) = (&inode.body, inode.since)
        else {
            return Ok(());
        };
        let mut history = match self.catalog.get::<PathHistory>(key)? {
            Some(history) => history,
            None => self.attach_history(key, ino, &inode.access)?,
        };
        let access = inode.access.clone();
        if let Some((number, newest)) = newest_version(&self.catalog, &history)?
            && (newest.content, newest.size) == (*content, *size)
            && history
                .former
                .last()
                .is_none_or(|former| former.until <= newest.saved)
        {
            if (newest.ino, &newest.access) != (ino, &access) {
                self.catalog.put(
                    &(history.id, number),
                    &Version {
                        ino,
                        access,
                        ..newest
                    },
                );
            }
            // It was a copy of another path's version, and now stands for a save of this one.
            if history.own_saves == 0 {
                history.own_saves = 1;
                self.catalog.put(key, &history);
            }
            return Ok(());
        }
        history.last_number += 1;
        history.own_saves += 1;
        let mtime = inode.mtime;
        let version = Version {
            ino,
            content: *content,
            size: *size,
            allocated: *allocated,
            saved,
            mtime,
            access,
        };
        self.catalog
            .put(&(history.id, history.last_number), &version);
        self.catalog.put(key, &history);
        if self.has_policies && history.last_number > 1 {
            self.drop_unwanted_version(key, &history, ino, inode)?;
        }
        Ok(())
    }

    /// Where the policy goes by count alone, the version that a save pushes out goes at once.
    fn drop_unwanted_version(
        &mut self,
        key: &HistoryKey,
        history: &PathHistory,
        ino: Ino,
        inode: &Inode,
    ) -> Result<()> {
        let mut here = None;
        for path in self.paths(ino, inode)? {
            if path.1 == key.1 && self.history_key(&path)? == *key {
                here = Some(path.0);
            }
        }
        let Some(directory) = here else {
            return Ok(());
        };
        let policy = self
            .retention_in(directory)?
            .of_path(history, Some(&inode.access));
        let number = history
            .last_number
            .saturating_sub(policy.last.max(1).into());
        if (policy.all, policy.daily, policy.monthly) == (0, 0, 0)
            && let [(first, old), (_, next)] =
                &self
                    .catalog
                    .from::<Version>(&history.id, &(history.id, number), 2)?[..]
            && first.1 == number
            && !self.is_pinned(old.saved, next.saved)
        {
            self.drop_version(history.id, number);
            // A later save of the same file may share all that it has with this one.
            let shared = next.allocated * u64::from(next.ino == old.ino);
            self.note_unkept_bytes(old.allocated.saturating_sub(shared));
        }
        Ok(())
    }

    /// The newest version is the file as it is, so it follows a change of permissions. It takes a
    /// time that is set just after the save too, since copying programs do that after they close.
    pub fn update_newest_versions(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        let (Body::File { content, .. }, Some(_)) = (&inode.body, inode.since) else {
            return Ok(());
        };
        for key in self.history_keys(ino, inode)? {
            if let Some(history) = self.catalog.get::<PathHistory>(&key)?
                && let Some((number, newest)) = newest_version(&self.catalog, &history)?
                && newest.content == *content
            {
                let mtime = if self.is_within(newest.saved, 1) {
                    inode.mtime
                } else {
                    newest.mtime
                };
                self.catalog.put(
                    &(history.id, number),
                    &Version {
                        access: inode.access.clone(),
                        mtime,
                        ..newest
                    },
                );
            }
        }
        Ok(())
    }

    /// Whether the version is what the path holds now.
    pub fn is_current(&self, history: &PathHistory, version: &Version) -> Result<bool> {
        let Fate::Live(ino) = history.fate else {
            return Ok(false);
        };
        Ok(ino == version.ino
            && matches!(self.inode(ino)?.body, Body::File { content, .. } if content == version.content))
    }
}
