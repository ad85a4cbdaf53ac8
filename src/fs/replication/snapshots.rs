//! Finds what a run would do to the replica's snapshots: drop a locked one, or change what one shows.

use std::path::PathBuf;

use super::outcome::{LossKind, Losses};
use super::places::{SHOWN_DEPTH, joined};
use crate::catalog::{
    Body, ContentId, Entry, EntryKey, Ino, Inode, LogicalTime, Name, PastEntry, PastInode, Side,
    Snapshot, SnapshotLock, Tables,
};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::ROOT;

const NEVER: LogicalTime = LogicalTime(u64::MAX);

/// What something was at a stamp, and a later stamp before which that does not change.
type State<T> = (Option<T>, LogicalTime);

/// Whether two contents hold the same bytes.
pub(super) type Compare<'a> = &'a mut dyn FnMut([ContentId; 2]) -> bool;

fn next_change(stamp: LogicalTime, changes: [Option<LogicalTime>; 3]) -> LogicalTime {
    let later = changes.into_iter().flatten().filter(|it| *it > stamp);
    later.min().unwrap_or(NEVER)
}

fn inode_at(side: Side, ino: Ino, stamp: LogicalTime) -> Result<State<Inode>> {
    let current = side.get::<Inode>(&ino)?;
    let since = current.as_ref().and_then(|it| it.since);
    if since.is_some_and(|since| since <= stamp) {
        return Ok((current, NEVER));
    }
    let past = side.floor::<PastInode>(&ino, &(ino, stamp))?.map(|it| it.1);
    let next = side
        .next::<PastInode>(&ino, &(ino, stamp))?
        .map(|it| it.0.1);
    let until = past.as_ref().and_then(|it| it.until);
    let stood = past.filter(|_| until.is_none_or(|until| stamp < until));
    Ok((
        stood.map(|it| it.inode),
        next_change(stamp, [since, next, until]),
    ))
}

fn entry_at(side: Side, key: &EntryKey, stamp: LogicalTime) -> Result<State<Ino>> {
    let current = side.get::<Entry>(key)?;
    if let Some(entry) = current.filter(|it| it.since <= stamp) {
        return Ok((Some(entry.ino), NEVER));
    }
    let at = (key.clone(), stamp);
    let past = side.floor::<PastEntry>(key, &at)?.map(|it| it.1);
    let next = side.next::<PastEntry>(key, &at)?.map(|it| it.0.1);
    let changes = [current.map(|it| it.since), next, past.map(|it| it.until)];
    let stood = past.filter(|it| stamp < it.until);
    Ok((stood.map(|it| it.ino), next_change(stamp, changes)))
}

struct Check<'a> {
    tables: &'a Tables,
    /// The snapshots that are to stay, oldest first.
    kept: Vec<(LogicalTime, Name)>,
    losses: &'a mut Losses,
    compare: Compare<'a>,
}

impl Check<'_> {
    fn first_from(&self, stamp: LogicalTime) -> Option<(LogicalTime, Name)> {
        let at = self.kept.partition_point(|it| it.0 < stamp);
        self.kept.get(at).cloned()
    }

    /// The path that an inode had in a snapshot, as far as it is known. The flag is false where it
    /// lies below something that `forget` has left without a name, and so is in no snapshot.
    fn path_at(&self, mut ino: Ino, stamp: LogicalTime) -> Result<(PathBuf, bool)> {
        let (mut names, mut is_current) = (Vec::new(), false);
        while ino != ROOT && names.len() < SHOWN_DEPTH {
            let mut past = self.tables.past_names_of(ino)?.into_iter();
            let past = past.find(|((_, since), it)| (*since..it.until).contains(&stamp));
            let past = past.map(|(((directory, (_, name)), _), _)| (directory, name));
            let current = self.tables.get::<Inode>(&ino)?.and_then(|it| it.path);
            is_current |= past.is_none() && current.is_some();
            let Some((directory, name)) = past.or(current) else {
                return Ok((joined(&names), is_current));
            };
            names.push(name);
            ino = directory;
        }
        Ok((joined(&names), true))
    }

    fn report(&mut self, path: PathBuf, snapshot: &Name) {
        let kind = LossKind::InSnapshot(snapshot.as_os_str().into());
        self.losses.add(path, kind);
    }

    fn are_alike(&mut self, old: &Inode, new: &Inode) -> bool {
        (&old.access, &old.xattrs, old.mtime) == (&new.access, &new.xattrs, new.mtime)
            && match (&old.body, &new.body) {
                (old, new) if old == new => true,
                (Body::File { size, .. }, Body::File { size: other, .. }) => {
                    size == other && (self.compare)([old.content(), new.content()])
                }
                _ => false,
            }
    }

    fn inode(&mut self, ino: Ino) -> Result<()> {
        let mut from = LogicalTime(0);
        while let Some((stamp, name)) = self.first_from(from) {
            let (old, old_end) = inode_at(self.tables.shown(), ino, stamp)?;
            from = old_end;
            let Some(old) = old else { continue };
            let (new, new_end) = inode_at(self.tables.coming(), ino, stamp)?;
            from = from.min(new_end);
            if !new.is_some_and(|new| self.are_alike(&old, &new))
                && let (path, true) = self.path_at(ino, stamp)?
            {
                self.report(path, &name);
                break;
            }
        }
        Ok(())
    }

    fn entry(&mut self, key: &EntryKey) -> Result<()> {
        let (shown, coming) = (self.tables.shown(), self.tables.coming());
        let mut from = LogicalTime(0);
        while let Some((stamp, name)) = self.first_from(from) {
            let (old, new) = (entry_at(shown, key, stamp)?, entry_at(coming, key, stamp)?);
            from = old.1.min(new.1);
            if old.0 == new.0 {
                continue;
            }
            from = LogicalTime(stamp.0 + 1);
            let shows = |side, ino: Option<Ino>| {
                ino.map_or(Ok(false), |ino| {
                    inode_at(side, ino, stamp).map(|it| it.0.is_some())
                })
            };
            let (directory, is_named) = self.path_at(key.0, stamp)?;
            if shows(coming, new.0)? || (is_named && shows(shown, old.0)?) {
                self.report(directory.join(key.1.1.as_os_str()), &name);
                break;
            }
        }
        Ok(())
    }
}

pub(super) fn check_snapshots(
    tables: &Tables,
    now: i64,
    losses: &mut Losses,
    compare: Compare,
    go_on: &mut dyn FnMut() -> Result<()>,
) -> Result<()> {
    let mut kept = Vec::new();
    for (name, Snapshot(stamp)) in tables.all::<Snapshot>(&())? {
        let stays = tables.coming().get(&name)? == Some(Snapshot(stamp));
        let lock = tables.get::<SnapshotLock>(&stamp)?.filter(|it| it.0 > now);
        let next_lock = tables
            .coming()
            .get::<SnapshotLock>(&stamp)?
            .filter(|_| stays);
        if lock.is_some_and(|lock| next_lock.is_none_or(|it| it.0 < lock.0)) {
            losses.add(name.as_os_str(), LossKind::LockedSnapshot);
        }
        kept.extend(stays.then_some((stamp, name)));
    }
    if kept.is_empty() {
        return Ok(());
    }
    kept.sort_unstable();
    let mut check = Check {
        tables,
        kept,
        losses,
        compare,
    };
    let (mut last_ino, mut last_key) = (None, None);
    tables.each_staged::<Inode, Error>(|ino, _| go_on().and_then(|()| check.inode(ino)))?;
    tables.each_staged::<PastInode, Error>(|(ino, _), _| {
        if last_ino.replace(ino) != Some(ino) && !tables.is_staged::<Inode>(&ino)? {
            check.inode(ino)?;
        }
        go_on()
    })?;
    tables.each_staged::<Entry, Error>(|key, _| go_on().and_then(|()| check.entry(&key)))?;
    tables.each_staged::<PastEntry, Error>(|(key, _), _| {
        if last_key.as_ref() != Some(&key) && !tables.is_staged::<Entry>(&key)? {
            check.entry(&key)?;
        }
        last_key = Some(key);
        go_on()
    })
}
