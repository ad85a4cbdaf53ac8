//! `.versions/.at/WHEN`: the whole tree at one stamp, from past and current inodes and entries.
//!
//! Where the state of that moment has been pruned, the last one kept before it stands in. The kernel
//! checks the permissions of that moment; this adds those that came later.

use nix::libc;

use super::bursts::name_of_second;
use super::closing::{is_closed_where_it_went, is_shut_away};
use super::inodes::{Add, Moment, Subject, View, VirtualInode};
use super::paths::{hidden_before, is_out_of_reach};
use super::viewpoints::lasting_hash;
use crate::catalog::{
    Access, Entry, Ino, LogicalTime, Name, PastEntry, PathHistory, Snapshot, Viewpoint,
};
use crate::fs::error::{Result, refuse};
use crate::fs::namespace::{Caller, READ, ROOT, SEARCH, SECOND};
use crate::fs::when::parse_time;

/// With the number of a viewpoint, it names a moment whose own name has moved on.
const ALIAS: &str = ".viewpoint-";

impl View<'_> {
    pub(super) fn show_past(&self, moment: Moment, ino: Ino) -> Result<Option<VirtualInode>> {
        let Some(mut inode) = self.ns.inode_at(ino, moment.stamp)? else {
            return Ok(None);
        };
        let state = inode
            .since
            .filter(|_| !inode.access.is_directory())
            .unwrap_or_default();
        inode.drop_capabilities();
        Ok(Some(VirtualInode {
            subject: Subject::Past { moment, ino, state },
            inode,
            former: Vec::new(),
        }))
    }

    /// Nothing has happened since the last stamp, so all later times are one moment.
    fn stamp_at(&self, time: i64) -> Option<LogicalTime> {
        let timeline = self.ns.timeline();
        timeline.stamp_at(time).map(|it| it.min(timeline.last()))
    }

    fn viewpoint_named(&self, name: &Name) -> Result<Option<Viewpoint>> {
        if self.ns.catalog().get::<Snapshot>(name)?.is_some() {
            return Ok(Some(Viewpoint::Snapshot(name.clone())));
        }
        let Some(text) = name.as_os_str().to_str() else {
            return Ok(None);
        };
        if let Some(number) = text.strip_prefix(ALIAS).and_then(|it| it.parse().ok()) {
            let found = self
                .inodes
                .viewpoints
                .get(self.ns, number)?
                .map(|it| it.viewpoint);
            return Ok(found.filter(|it| matches!(it, Viewpoint::Time(..) | Viewpoint::Stamp(..))));
        }
        // `2h` is looked up again at each step of a walk, and should not be another tree each time.
        let now = self.ns.timeline().wall();
        let second = now - now.rem_euclid(SECOND as i64);
        let Ok(mut time) = parse_time(text, second) else {
            return Ok(None);
        };
        if time <= now && parse_time(text, second - SECOND as i64).is_ok_and(|it| it == time) {
            return Ok(Some(Viewpoint::Time(name.clone(), time)));
        }
        if time == second {
            time = parse_time(text, now).unwrap_or(time);
        }
        Ok(self
            .stamp_at(time)
            .map(|it| Viewpoint::Stamp(name.clone(), it)))
    }

    /// The name that leads to a viewpoint's tree.
    pub(super) fn name_of_moment(&self, number: u16) -> Result<Option<Name>> {
        let Some(visit) = self.inodes.viewpoints.get(self.ns, number)? else {
            return Ok(None);
        };
        Ok(match &visit.viewpoint {
            Viewpoint::Snapshot(name) | Viewpoint::Time(name, _)
                if self.viewpoint_named(name)?.as_ref() == Some(&visit.viewpoint) =>
            {
                Some(name.clone())
            }
            Viewpoint::Second(second) => Some(name_of_second(*second)),
            _ => Some(Name(format!("{ALIAS}{number}").into())),
        })
    }

    pub(super) fn moment_of(&self, viewpoint: &Viewpoint) -> Result<Option<Moment>> {
        let (snapshot, other) = match *viewpoint {
            Viewpoint::Snapshot(ref name) => (
                self.ns.catalog().get::<Snapshot>(name)?.map(|it| it.0),
                None,
            ),
            Viewpoint::Time(_, time) => (None, self.stamp_at(time)),
            Viewpoint::Stamp(_, stamp) => (None, Some(stamp)),
            Viewpoint::Second(second) => {
                let time = second
                    .checked_mul(SECOND as i64)
                    .filter(|&it| it <= self.ns.timeline().wall());
                (
                    self.snapshot_of_second(second),
                    time.and_then(|it| self.stamp_at(it)),
                )
            }
            Viewpoint::Inherited { .. } => (None, None),
        };
        let Some(stamp) = snapshot.or(other) else {
            return Ok(None);
        };
        Ok(Some(Moment {
            stamp,
            viewpoint: self.inodes.viewpoints.number(self.ns, viewpoint)?,
            spelling: lasting_hash(viewpoint),
            is_snapshot: snapshot.is_some(),
        }))
    }

    pub(super) fn show_tree(&self, viewpoint: &Viewpoint) -> Result<Option<VirtualInode>> {
        (self.moment_of(viewpoint)?).map_or(Ok(None), |moment| self.show_past(moment, ROOT))
    }

    pub(super) fn show_moment(&self, name: &Name) -> Result<Option<VirtualInode>> {
        (self.viewpoint_named(name)?).map_or(Ok(None), |it| self.show_tree(&it))
    }

    pub(super) fn list_moments(&self, after: u64, add: Add) -> Result<()> {
        let mut snapshots = self.ns.catalog().all::<Snapshot>(&())?;
        snapshots.sort_unstable_by_key(|(_, snapshot)| snapshot.0);
        for (name, Snapshot(stamp)) in snapshots {
            if stamp.0 + 2 > after
                && let Some(shown) = self.show_moment(&name)?
                && !add(stamp.0 + 2, name.as_os_str(), &shown)
            {
                break;
            }
        }
        Ok(())
    }

    fn show_entry(&self, parent: &VirtualInode, name: &Name) -> Result<Option<VirtualInode>> {
        let Subject::Past { moment, ino, .. } = parent.subject else {
            return Ok(None);
        };
        self.ns
            .entry_at(ino, name, moment.stamp)?
            .map_or(Ok(None), |ino| self.show_past(moment, ino))
    }

    /// Whether the permissions that the inode and its path got later would keep `who` from what those
    /// of the moment allow.
    pub(super) fn is_closed_since(
        &self,
        who: &Caller,
        shown: &VirtualInode,
        path: Option<&PathHistory>,
        wanted: u32,
    ) -> Result<bool> {
        let Subject::Past { moment, ino, .. } = shown.subject else {
            return Ok(false);
        };
        let then = &shown.inode.access;
        if who.uid == 0 || !then.allows(who, wanted) || !(then.is_file() || then.is_directory()) {
            return Ok(false);
        }
        let is_closed = |access: Access| match access.is_directory() == then.is_directory() {
            true => !access.allows(who, wanted),
            false => !access.of_history().allows(who, SEARCH),
        };
        if self
            .ns
            .latest_inode(ino)?
            .is_some_and(|inode| is_closed(inode.access))
            || is_shut_away(self.ns, who, ino)?
        {
            return Ok(true);
        }
        let is_closed_elsewhere = match shown.inode.history() {
            _ if then.uid == who.uid => false,
            Ok(history) => is_out_of_reach(self.ns, who, history)?,
            Err(_) => is_closed_where_it_went(self.ns, who, path, (ino, shown.inode.content()))?,
        };
        let Some(history) = path.filter(|_| !is_closed_elsewhere) else {
            return Ok(is_closed_elsewhere);
        };
        Ok(moment.stamp < hidden_before(&history.former, who)
            || self.ns.history_access(history)?.is_some_and(is_closed))
    }

    pub(super) fn look_in_past(
        &self,
        who: &Caller,
        parent: &VirtualInode,
        name: &Name,
    ) -> Result<Option<VirtualInode>> {
        let Some(found) = self.show_entry(parent, name)? else {
            return Ok(None);
        };
        if who.uid != 0 {
            let path = self
                .ns
                .catalog()
                .get::<PathHistory>(&(parent.inode.history()?, name.clone()))?;
            let wanted = if found.inode.access.is_directory() {
                SEARCH
            } else {
                READ
            };
            if self.is_closed_since(who, parent, None, SEARCH)?
                || self.is_closed_since(who, &found, path.as_ref(), wanted)?
            {
                return refuse(libc::EACCES);
            }
        }
        Ok(Some(found))
    }

    pub(super) fn list_past(
        &self,
        who: &Caller,
        parent: &VirtualInode,
        mut after: u64,
        add: Add,
    ) -> Result<()> {
        let Subject::Past { ino, .. } = parent.subject else {
            return Ok(());
        };
        if self.is_closed_since(who, parent, None, READ)? {
            return refuse(libc::EACCES);
        }
        loop {
            let from = (ino, after.saturating_add(1));
            let current = self
                .ns
                .catalog()
                .from::<Entry>(&ino, &from, 1)?
                .pop()
                .map(|((_, place), _)| place);
            let past = self
                .ns
                .catalog()
                .from::<PastEntry>(&ino, &from, 1)?
                .pop()
                .map(|(((_, place), _), _)| place);
            let Some((position, name)) = current.into_iter().chain(past).min() else {
                return Ok(());
            };
            if self
                .show_entry(parent, &name)?
                .is_some_and(|shown| !add(position, name.as_os_str(), &shown))
            {
                return Ok(());
            }
            after = position;
        }
    }
}
