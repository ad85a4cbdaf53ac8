//! `.versions/PATH`: a directory for each history, with its numbered versions and the histories below it.
//!
//! Such a directory has the path's current or last permissions, and a version has its own, so a
//! reader has to pass both.

use std::ffi::OsStr;

use nix::libc;

use super::closing::{is_closed_where_it_went, is_shut_away};
use super::inodes::{Add, Subject, View, VirtualInode};
use super::paths::{hidden_before, is_out_of_reach, visible_history};
use crate::catalog::{
    Access, Body, Fate, Flags, Former, HistoryId, HistoryKey, Horizon, Inode, LogicalTime, Name,
    PathHistory, Time, Version,
};
use crate::fs::error::{Error, Result, refuse};
use crate::fs::namespace::{Caller, READ, SEARCH, newest_version, root_history};

/// In a listing, the position of a version is its number plus 2, and that of a history is its id plus this.
const HISTORIES: u64 = 1 << 61;

/// A path's key, and the horizon of the directory above it.
type Place<'a> = (&'a HistoryKey, Option<Horizon>);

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
        born: None,
        flags: Flags::default(),
    }
}

impl Name {
    pub(super) fn moments() -> Name {
        Name(b".at".into())
    }

    pub(super) fn bursts() -> Name {
        Name(b".moments".into())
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
    pub(super) fn show_root(&self) -> Result<VirtualInode> {
        let history = self.ns.catalog().get::<PathHistory>(&root_history())?;
        let shown = history
            .map(|history| self.show_history((&root_history(), None), &history, &[]))
            .transpose()?;
        shown
            .flatten()
            .ok_or_else(|| Error::dangling("the history of the root"))
    }

    pub(super) fn show_moments(&self) -> Result<VirtualInode> {
        Ok(VirtualInode {
            subject: Subject::Moments,
            ..self.show_root()?
        })
    }

    pub(super) fn show_history(
        &self,
        place: Place,
        history: &PathHistory,
        above: &[Former],
    ) -> Result<Option<VirtualInode>> {
        match self.show_path(place, history, above)? {
            Some(_) if place.0.1 == Name::bursts() && *place.0 == self.bursts_key()? => {
                self.show_bursts().map(Some)
            }
            shown => Ok(shown),
        }
    }

    pub(super) fn show_path(
        &self,
        (key, horizon): Place,
        history: &PathHistory,
        above: &[Former],
    ) -> Result<Option<VirtualInode>> {
        let (access, time) = match &history.fate {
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
            && newest_version(self.ns.catalog(), history)?.is_none()
            && !self.ns.catalog().any::<PathHistory>(&history.id)?
        {
            return Ok(None);
        }
        let inode = read_only(
            access.of_history(),
            Body::Directory {
                history: history.id,
            },
            time,
        );
        Ok(Some(VirtualInode {
            subject: Subject::PathHistory(key.clone(), horizon),
            inode,
            former: [above, &history.former].concat(),
        }))
    }

    pub(super) fn show_version(
        &self,
        (history, number): (HistoryId, u64),
        version: Version,
    ) -> VirtualInode {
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
        VirtualInode {
            subject: Subject::Version {
                history,
                number,
                saved,
            },
            inode,
            former: Vec::new(),
        }
    }

    fn time_at(&self, stamp: LogicalTime) -> Time {
        Time::from_nanos(self.ns.timeline().wall_at(stamp))
    }

    /// Where a path was once a file and once a directory, a version and a name below it may be spelt alike.
    fn prefers_names(&self, history: &PathHistory) -> Result<bool> {
        Ok(self
            .ns
            .history_access(history)?
            .is_some_and(|access| access.is_directory()))
    }

    /// Whether the version is closed to `who` by an earlier owner of the path, or by what has become of
    /// its file under another name.
    fn is_closed(
        &self,
        who: &Caller,
        history: &PathHistory,
        version: &Version,
        hidden_before: LogicalTime,
    ) -> Result<bool> {
        if version.saved < hidden_before {
            return Ok(!self.ns.is_current(history, version)?);
        }
        if who.uid == 0 || who.uid == version.access.uid || history.fate == Fate::Live(version.ino)
        {
            return Ok(false);
        }
        let latest = self.ns.latest_inode(version.ino)?;
        Ok(latest.is_some_and(|it| !it.access.allows(who, READ))
            || is_shut_away(self.ns, who, version.ino)?
            || is_closed_where_it_went(
                self.ns,
                who,
                Some(history),
                (version.ino, version.content),
            )?)
    }

    /// The same, and by its path's permissions, for a version that is known only by its key.
    pub(super) fn is_version_closed(&self, who: &Caller, key: (HistoryId, u64)) -> Result<bool> {
        let (catalog, ns) = (self.ns.catalog(), self.ns);
        let Some(((_, history), version)) = catalog.history_by_id(key.0)?.zip(catalog.get(&key)?)
        else {
            return Ok(false);
        };
        let access = ns.history_access(&history)?;
        Ok(
            access.is_some_and(|it| !it.of_history().allows(who, SEARCH))
                || is_out_of_reach(ns, who, key.0)?
                || self.is_closed(who, &history, &version, hidden_before(&history.former, who))?,
        )
    }

    pub(super) fn look_in_history(
        &self,
        who: &Caller,
        (key, above): Place,
        former: &[Former],
        name: &Name,
    ) -> Result<Option<VirtualInode>> {
        if *key == root_history() && *name == Name::moments() {
            return self.show_moments().map(Some);
        }
        if *key == root_history() && *name == Name::bursts() {
            return self.show_bursts().map(Some);
        }
        let Some((history, horizon)) = self.ns.history_in(key, above)? else {
            return Ok(None);
        };
        let hidden_before = hidden_before(former, who);
        let below = (history.id, name.clone());
        let child = visible_history(self.ns, who, &below, horizon)?
            .filter(|(child, _)| !child.ended_before(hidden_before))
            .map(|(child, _)| self.show_history((&below, horizon), &child, former))
            .transpose()?
            .flatten();
        let Some(number) = number_of(name) else {
            return Ok(child);
        };
        if child.is_some() && self.prefers_names(&history)? {
            return Ok(child);
        }
        let version = self.ns.catalog().get::<Version>(&(history.id, number))?;
        match version.filter(|_| number <= history.last_number) {
            Some(version) if self.is_closed(who, &history, &version, hidden_before)? => {
                refuse(libc::EACCES)
            }
            Some(version) => Ok(Some(self.show_version((history.id, number), version))),
            None => Ok(child),
        }
    }

    pub(super) fn list_history(
        &self,
        who: &Caller,
        place @ (key, above): Place,
        former: &[Former],
        after: u64,
        add: Add,
    ) -> Result<()> {
        let Some((history, horizon)) = self.ns.history_in(key, above)? else {
            return Ok(());
        };
        let hidden_before = hidden_before(former, who);
        let is_mixed =
            history.last_number > 0 && self.ns.catalog().any::<PathHistory>(&history.id)?;
        let is_hidden = |name: &Name, shown: &VirtualInode| -> Result<bool> {
            let is_contested = is_mixed || (*key == root_history() && *name == Name::moments());
            Ok(is_contested
                && self
                    .look_in_history(&Caller::ROOT, place, former, name)?
                    .is_none_or(|found| found.subject != shown.subject))
        };
        let mut last = after - 2;
        while after < HISTORIES
            && let versions =
                self.ns
                    .catalog()
                    .from::<Version>(&history.id, &(history.id, last + 1), 64)?
            && !versions.is_empty()
        {
            for (key, version) in versions {
                last = key.1;
                if key.1 > history.last_number
                    || self.is_closed(who, &history, &version, hidden_before)?
                {
                    continue;
                }
                let (name, shown) = (key.1.to_string(), self.show_version(key, version));
                if !is_hidden(&OsStr::new(&name).into(), &shown)?
                    && !add(key.1 + 2, name.as_ref(), &shown)
                {
                    return Ok(());
                }
            }
        }
        let mut from = Name::default();
        if after >= HISTORIES {
            let Some(name) = self.name_of(HistoryId(after - HISTORIES))? else {
                return Ok(());
            };
            from = name.successor();
        }
        // A directory that has left shows what was in it then. Any other shows no name that has left.
        let left_at = match history.fate {
            Fate::Moved { at, .. } => Some(at),
            _ => None,
        };
        let id = history.id;
        loop {
            let names = match left_at.is_some() || horizon.is_some() {
                true => Vec::from_iter(self.ns.next_name_in(id, horizon, &from)?),
                false => {
                    let own =
                        self.ns
                            .catalog()
                            .from::<PathHistory>(&id, &(id, from.clone()), 64)?;
                    own.into_iter().map(|((_, name), _)| name).collect()
                }
            };
            if names.is_empty() {
                return Ok(());
            }
            for name in names {
                let key = (id, name);
                if let Some((child, _)) = visible_history(self.ns, who, &key, horizon)?
                    && !matches!(child.fate, Fate::Moved { at, .. } if left_at.is_none_or(|left| at < left))
                    && !key.1.is_parking()
                    && !child.ended_before(hidden_before)
                    && let Some(shown) = self.show_history((&key, horizon), &child, former)?
                    && !is_hidden(&key.1, &shown)?
                {
                    if !add(HISTORIES + child.id.0, key.1.as_os_str(), &shown) {
                        return Ok(());
                    }
                    self.inodes.note_cursor(child.id, key.1.clone());
                }
                from = key.1.successor();
            }
        }
    }

    fn name_of(&self, child: HistoryId) -> Result<Option<Name>> {
        match self.inodes.cursor(child) {
            None => Ok(self
                .ns
                .catalog()
                .history_by_id(child)?
                .map(|((_, name), _)| name)),
            known => Ok(known),
        }
    }
}
