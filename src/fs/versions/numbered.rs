//! `.versions/PATH`: a directory for each trail, with its numbered versions and the trails below it.
//!
//! Such a directory has the path's current or last permissions, and a version has its own, so a
//! reader has to pass both.

use std::ffi::OsStr;

use nix::libc;

use super::inodes::{Add, Exhibit, Subject, View};
use crate::catalog::{
    Access, Body, Fate, Former, Inode, Name, Stamp, Time, Trail, TrailId, TrailKey, Version,
};
use crate::fs::error::{Error, Result, refuse};
use crate::fs::namespace::{Caller, SEARCH, newest_version, root_trail};

const MOMENTS: &[u8] = b".at";
/// In a listing, the position of a version is its number plus 2, and that of a trail is its id plus this.
const TRAILS: u64 = 1 << 61;

/// What was saved before this is hidden from `who` by the permissions of earlier owners.
pub(super) fn horizon(former: &[Former], who: &Caller) -> Stamp {
    let closed = former
        .iter()
        .filter(|former| !former.access.allows(who, SEARCH));
    closed.map(|former| former.until).max().unwrap_or_default()
}

fn read_only(access: Access, body: Body, time: Time) -> Inode {
    Inode {
        access,
        body,
        links: 1,
        atime: time,
        mtime: time,
        ctime: time,
        xattrs: Vec::new(),
        path: None,
        since: None,
    }
}

fn number_of(name: &Name) -> Option<u64> {
    str::from_utf8(&name.0)
        .ok()
        .filter(|text| !text.starts_with(['0', '+']))?
        .parse()
        .ok()
}

impl View<'_> {
    pub(super) fn show_root(&self) -> Result<Exhibit> {
        let trail = self.ns.catalog().get::<Trail>(&root_trail())?;
        let shown = trail
            .map(|trail| self.show_trail(root_trail(), &trail, &[]))
            .transpose()?;
        shown
            .flatten()
            .ok_or_else(|| Error::dangling("the history of the root"))
    }

    fn show_trail(
        &self,
        key: TrailKey,
        trail: &Trail,
        above: &[Former],
    ) -> Result<Option<Exhibit>> {
        let (access, time) = match &trail.fate {
            Fate::Live(ino) => self
                .ns
                .inode(*ino)
                .map(|inode| (inode.access, inode.mtime))?,
            Fate::Deleted { at, last } | Fate::Moved { at, last } => {
                (last.clone(), self.time_at(*at))
            }
            Fate::Expired => return Ok(None),
        };
        if !access.is_directory()
            && newest_version(self.ns.catalog(), trail)?.is_none()
            && !self.ns.catalog().any::<Trail>(&trail.id)?
        {
            return Ok(None);
        }
        let inode = read_only(
            access.of_history(),
            Body::Directory { trail: trail.id },
            time,
        );
        Ok(Some(Exhibit {
            subject: Subject::Trail(key),
            inode,
            former: [above, &trail.former].concat(),
        }))
    }

    fn show_version(&self, (trail, number): (TrailId, u64), version: Version) -> Exhibit {
        let Version {
            content,
            size,
            allocated,
            saved,
            mtime,
            access,
            ..
        } = version;
        let inode = read_only(
            access,
            Body::File {
                content,
                size,
                allocated,
            },
            mtime,
        );
        let inode = Inode {
            ctime: self.time_at(saved),
            ..inode
        };
        Exhibit {
            subject: Subject::Version {
                trail,
                number,
                saved,
                mtime: (mtime.seconds, mtime.nanos),
            },
            inode,
            former: Vec::new(),
        }
    }

    fn time_at(&self, stamp: Stamp) -> Time {
        Time::from_nanos(self.ns.timeline().wall_at(stamp))
    }

    /// Where a path was once a file and once a directory, a version and a name below it may be spelt alike.
    fn prefers_names(&self, trail: &Trail) -> Result<bool> {
        Ok(self
            .ns
            .trail_access(trail)?
            .is_some_and(|access| access.is_directory()))
    }

    pub(super) fn look_in_trail(
        &self,
        who: &Caller,
        key: &TrailKey,
        former: &[Former],
        name: &Name,
    ) -> Result<Option<Exhibit>> {
        if *key == root_trail() && name.0 == MOMENTS {
            return Ok(Some(Exhibit {
                subject: Subject::Moments,
                ..self.show_root()?
            }));
        }
        let Some(trail) = self.ns.catalog().get::<Trail>(key)? else {
            return Ok(None);
        };
        let horizon = horizon(former, who);
        let below = (trail.id, name.clone());
        let child = self
            .ns
            .catalog()
            .get::<Trail>(&below)?
            .filter(|child| !child.ended_before(horizon));
        let child = child
            .map(|child| self.show_trail(below, &child, former))
            .transpose()?
            .flatten();
        let Some(number) = number_of(name) else {
            return Ok(child);
        };
        if child.is_some() && self.prefers_names(&trail)? {
            return Ok(child);
        }
        match self.ns.catalog().get::<Version>(&(trail.id, number))? {
            Some(version)
                if version.saved < horizon && !self.ns.is_current(&trail, &version)? =>
            {
                refuse(libc::EACCES)
            }
            Some(version) => Ok(Some(self.show_version((trail.id, number), version))),
            None => Ok(child),
        }
    }

    pub(super) fn list_trail(
        &self,
        who: &Caller,
        key: &TrailKey,
        former: &[Former],
        after: u64,
        add: Add,
    ) -> Result<()> {
        let Some(trail) = self.ns.catalog().get::<Trail>(key)? else {
            return Ok(());
        };
        let horizon = horizon(former, who);
        let is_mixed = trail.last_number > 0 && self.ns.catalog().any::<Trail>(&trail.id)?;
        let is_hidden = |name: &Name, exhibit: &Exhibit| -> Result<bool> {
            let is_contested = is_mixed || (*key == root_trail() && name.0 == MOMENTS);
            Ok(is_contested
                && self
                    .look_in_trail(&Caller::ROOT, key, former, name)?
                    .is_none_or(|found| found.subject != exhibit.subject))
        };
        let mut last = (trail.id, after - 2);
        while after < TRAILS
            && let versions = self.ns.catalog().slice::<Version>(&trail.id, Some(&last))?
            && !versions.is_empty()
        {
            for (key, version) in versions {
                last = key;
                if version.saved < horizon && !self.ns.is_current(&trail, &version)? {
                    continue;
                }
                let (name, exhibit) = (key.1.to_string(), self.show_version(key, version));
                if !is_hidden(&OsStr::new(&name).into(), &exhibit)?
                    && !add(key.1 + 2, name.as_ref(), &exhibit)
                {
                    return Ok(());
                }
            }
        }
        let mut last = None;
        if after >= TRAILS {
            let Some(name) = self.name_of(trail.id, TrailId(after - TRAILS))? else {
                return Ok(());
            };
            last = Some((trail.id, name));
        }
        loop {
            let children = self.ns.catalog().slice::<Trail>(&trail.id, last.as_ref())?;
            if children.is_empty() {
                return Ok(());
            }
            for (key, child) in children {
                if !matches!(child.fate, Fate::Moved { .. })
                    && !child.ended_before(horizon)
                    && let Some(exhibit) = self.show_trail(key.clone(), &child, former)?
                    && !is_hidden(&key.1, &exhibit)?
                {
                    if !add(TRAILS + child.id.0, key.1.as_os_str(), &exhibit) {
                        return Ok(());
                    }
                    self.inodes.note_cursor(child.id, key.1.clone());
                }
                last = Some(key);
            }
        }
    }

    fn name_of(&self, parent: TrailId, child: TrailId) -> Result<Option<Name>> {
        let mut found = self.inodes.cursor(child);
        if found.is_none() {
            self.ns
                .catalog()
                .each::<Trail, Error>(&parent, |(_, name), trail| {
                    if trail.id == child {
                        found = Some(name);
                    }
                    Ok(())
                })?;
        }
        Ok(found)
    }
}
