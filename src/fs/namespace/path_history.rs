//! Keeps the history of each path as files are saved, made and removed.
//!
//! Every live file and directory has a live trail at each of its paths, and the newest version of a
//! saved file holds its bytes.

use super::state::Namespace;
use crate::catalog::{
    Access, Body, Fate, Former, Ino, Inode, Name, Path, Policy, Stamp, Tables, Trail, TrailId,
    TrailKey, Version,
};
use crate::fs::error::Result;

impl Trail {
    pub(crate) fn ended_before(&self, stamp: Stamp) -> bool {
        match self.fate {
            Fate::Live(_) => false,
            Fate::Deleted { at, .. } | Fate::Moved { at, .. } => at < stamp,
            Fate::Expired => true,
        }
    }

    pub fn new(id: TrailId, fate: Fate) -> Trail {
        Trail {
            id,
            fate,
            last_number: 0,
            own_saves: 0,
            former: Vec::new(),
        }
    }

    /// Keeps a newcomer to the path from seeing, by way of their own permissions, what was here before.
    pub(super) fn note_successor(&mut self, last: &Access, next: &Access, ns: &mut Namespace) {
        if last.uid != next.uid || last.is_directory() != next.is_directory() {
            let access = last.of_history();
            self.former.retain(|former| former.access != access);
            self.former.push(Former {
                until: ns.timeline.stamp(),
                access,
            });
        }
    }
}

pub fn newest_version(tables: &Tables, trail: &Trail) -> Result<Option<(u64, Version)>> {
    if trail.last_number == 0 {
        return Ok(None);
    }
    match tables.get(&(trail.id, trail.last_number))? {
        Some(version) => Ok(Some((trail.last_number, version))),
        None => version_before(tables, trail.id, trail.last_number),
    }
}

pub(super) fn version_before(
    tables: &Tables,
    trail: TrailId,
    number: u64,
) -> Result<Option<(u64, Version)>> {
    let found = tables.floor::<Version>(&trail, &(trail, number.saturating_sub(1)))?;
    Ok(found.map(|((_, number), version)| (number, version)))
}

impl Namespace {
    /// The permissions that the path has, or last had.
    pub fn trail_access(&self, trail: &Trail) -> Result<Option<Access>> {
        Ok(match &trail.fate {
            Fate::Live(ino) => self.find_inode(*ino)?.map(|inode| inode.access),
            Fate::Deleted { last, .. } | Fate::Moved { last, .. } => Some(last.clone()),
            Fate::Expired => None,
        })
    }

    pub fn trail_key(&self, (directory, name): &Path) -> Result<TrailKey> {
        Ok((self.directory(*directory)?.trail()?, name.clone()))
    }

    pub fn trail_keys(&self, ino: Ino, inode: &Inode) -> Result<Vec<TrailKey>> {
        let paths = self.paths(ino, inode)?;
        paths.iter().map(|path| self.trail_key(path)).collect()
    }

    pub fn newest_version_at(&self, key: &TrailKey) -> Result<Option<Version>> {
        let Some(trail) = self.catalog.get::<Trail>(key)? else {
            return Ok(None);
        };
        Ok(newest_version(&self.catalog, &trail)?.map(|(_, version)| version))
    }

    /// Makes `ino` the holder of the path, which goes on with the history that it has.
    pub fn attach_trail(&mut self, key: &TrailKey, ino: Ino, access: &Access) -> Result<Trail> {
        let trail = match self.catalog.get::<Trail>(key)? {
            None => Trail::new(TrailId(self.new_id()), Fate::Live(ino)),
            Some(mut trail) => {
                if let Some(last) = self.trail_access(&trail)? {
                    trail.note_successor(&last, access, self);
                }
                Trail {
                    fate: Fate::Live(ino),
                    ..trail
                }
            }
        };
        self.catalog.put(key, &trail);
        Ok(trail)
    }

    /// Notes that the name is being deleted. It comes before the entry goes, so that the moment
    /// before a deletion's time still has the file.
    pub fn detach_trail(&mut self, directory: Ino, name: &Name, access: &Access) -> Result<()> {
        let key = (self.inode(directory)?.trail()?, name.clone());
        let mut trail = match self.catalog.get::<Trail>(&key)? {
            Some(trail)
                if access.is_file() || access.is_directory() || trail.fate == Fate::Expired =>
            {
                trail
            }
            // A link or a device has no versions, and must not open up those of an earlier file.
            Some(_) => return Ok(()),
            None => Trail::new(TrailId(self.new_id()), Fate::Expired),
        };
        let at = self.timeline.stamp();
        trail.fate = Fate::Deleted {
            at,
            last: access.clone(),
        };
        self.catalog.put(&key, &trail);
        if self.policy_in(directory)?.deleted == 0 {
            let versions = self.catalog.all::<Version>(&trail.id)?;
            if versions
                .first()
                .is_none_or(|(_, oldest)| !self.is_pinned(oldest.saved, at))
            {
                versions
                    .iter()
                    .for_each(|((_, number), _)| self.drop_version(trail.id, *number));
                self.discard_trail(&key, trail)?;
            }
        } else if access.is_file() && trail.last_number == 0 {
            self.discard_trail(&key, trail)?;
        }
        Ok(())
    }

    /// Removes a trail without versions, unless something still hangs on it.
    pub fn discard_trail(&mut self, key: &TrailKey, trail: Trail) -> Result<()> {
        let has_policy = self.has_policies && self.catalog.get::<Policy>(&trail.id)?.is_some();
        if !has_policy && !self.catalog.any::<Trail>(&trail.id)? {
            self.catalog.remove::<Trail>(key);
        }
        Ok(())
    }

    pub fn drop_version(&mut self, trail: TrailId, number: u64) {
        self.catalog.remove::<Version>(&(trail, number));
        self.counters.untidy = true;
    }

    /// Makes the file's bytes the newest version of the path, unless it is in the middle of a save.
    pub fn add_version(&mut self, key: &TrailKey, ino: Ino, inode: &Inode) -> Result<()> {
        let saved = self.timeline.stamp();
        self.add_version_at(key, ino, inode, saved)
    }

    /// One save has one stamp under all the file's names, by which a rename knows it again.
    pub fn add_version_at(
        &mut self,
        key: &TrailKey,
        ino: Ino,
        inode: &Inode,
        saved: Stamp,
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
        let mut trail = match self.catalog.get::<Trail>(key)? {
            Some(trail) => trail,
            None => self.attach_trail(key, ino, &inode.access)?,
        };
        let access = inode.access.clone();
        if let Some((number, newest)) = newest_version(&self.catalog, &trail)?
            && (newest.content, newest.size) == (*content, *size)
            && trail
                .former
                .last()
                .is_none_or(|former| former.until < newest.saved)
        {
            if (newest.ino, &newest.access) != (ino, &access) {
                self.catalog.put(
                    &(trail.id, number),
                    &Version {
                        ino,
                        access,
                        ..newest
                    },
                );
            }
            return Ok(());
        }
        trail.last_number += 1;
        trail.own_saves += 1;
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
        self.catalog.put(&(trail.id, trail.last_number), &version);
        self.catalog.put(key, &trail);
        if self.has_policies && trail.last_number > 1 {
            self.drop_unwanted_version(key, &trail, ino, inode)?;
        }
        Ok(())
    }

    /// Where the policy goes by count alone, the version that a save pushes out goes at once.
    fn drop_unwanted_version(
        &mut self,
        key: &TrailKey,
        trail: &Trail,
        ino: Ino,
        inode: &Inode,
    ) -> Result<()> {
        let mut here = None;
        for path in self.paths(ino, inode)? {
            if path.1 == key.1 && self.trail_key(&path)? == *key {
                here = Some(path.0);
            }
        }
        let Some(directory) = here else {
            return Ok(());
        };
        let policy = self.policy_in(directory)?;
        let number = trail.last_number.saturating_sub(policy.last.max(1).into());
        if (policy.all, policy.daily, policy.monthly) == (0, 0, 0)
            && let [(first, old), (_, next)] =
                &self
                    .catalog
                    .from::<Version>(&trail.id, &(trail.id, number), 2)?[..]
            && first.1 == number
            && !self.is_pinned(old.saved, next.saved)
        {
            self.drop_version(trail.id, number);
        }
        Ok(())
    }

    /// The newest version is the file as it is, so it follows a change of permissions. It takes a
    /// time that is set just after the save too, since copying programs do that after they close.
    pub fn guard_newest_versions(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        let (Body::File { content, .. }, Some(_)) = (&inode.body, inode.since) else {
            return Ok(());
        };
        for key in self.trail_keys(ino, inode)? {
            if let Some(trail) = self.catalog.get::<Trail>(&key)?
                && let Some((number, newest)) = newest_version(&self.catalog, &trail)?
                && newest.content == *content
            {
                let mtime = if self.is_within(newest.saved, 1) {
                    inode.mtime
                } else {
                    newest.mtime
                };
                self.catalog.put(
                    &(trail.id, number),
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
    pub fn is_current(&self, trail: &Trail, version: &Version) -> Result<bool> {
        let Fate::Live(ino) = trail.fate else {
            return Ok(false);
        };
        Ok(ino == version.ino
            && matches!(self.inode(ino)?.body, Body::File { content, .. } if content == version.content))
    }

    /// The policy in force in a live directory.
    fn policy_in(&self, directory: Ino) -> Result<Policy> {
        let mut next = Some(directory).filter(|_| self.has_policies);
        while let Some(directory) = next {
            let inode = self.inode(directory)?;
            if let Some(policy) = self.catalog.get(&inode.trail()?)? {
                return Ok(policy);
            }
            next = inode.parent();
        }
        Ok(Policy::default())
    }
}
