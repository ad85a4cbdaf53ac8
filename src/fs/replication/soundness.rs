//! Refuses rows that no store could have, and that would make the replica panic, hang or give an id twice.
//!
//! Each row is checked by itself as it arrives, and all together before they are shown.

use std::collections::HashSet;

use nix::libc::{self, S_IFMT};

use super::messages::require;
use super::places::{MAX_DEPTH, Places};
use crate::catalog::*;
use crate::fs::error::Result;
use crate::fs::namespace::{MAX_NAME, ROOT, VERSIONS, checked, entry_key, root_history};
use crate::fs::write::MAX_FILE_SIZE;

/// Ids, version numbers and stamps stay below these, so that no sum of a few overflows.
const MAX_ID: u64 = 1 << 56;
const MAX_STAMP: u64 = 1 << 62;
const MAX_VALUE: usize = 256 << 10;
const MAX_FLOORS: usize = 1024;
/// No source gives out more ids between two runs.
const MAX_NEW_IDS: u64 = 1 << 40;
const REMEMBERED: usize = 1 << 16;

/// The highest id that a row may name.
#[derive(Clone, Copy)]
struct Limits(u64);

fn is_name(name: &Name) -> bool {
    checked(name.as_os_str()).is_ok()
}

fn is_path((directory, name): &Path) -> bool {
    is_name(name) && (*directory != ROOT || name.as_os_str() != VERSIONS)
}

fn is_history_key(key @ (_, name): &HistoryKey) -> bool {
    let is_parking = name.is_parking() && name.0.len() <= MAX_NAME && !name.0.contains(&0);
    *key == root_history() || (key.0 != HistoryId(0) && (is_name(name) || is_parking))
}

fn are_stamps(stamps: impl IntoIterator<Item = LogicalTime>) -> bool {
    stamps.into_iter().all(|it| it.0 < MAX_STAMP)
}

fn is_time(time: Time) -> bool {
    time.nanos < 1_000_000_000
}

impl Limits {
    fn ids<const N: usize>(self, ids: [u64; N]) -> bool {
        ids.into_iter().all(|id| id <= self.0)
    }

    fn file(self, content: ContentId, size: u64, allocated: u64) -> bool {
        self.ids([content.0])
            && (content.0 == 0) == (size == 0)
            && size.max(allocated) <= MAX_FILE_SIZE
    }

    fn entry_key(self, key @ (directory, (_, name)): &EntryKey) -> bool {
        self.ids([directory.0])
            && is_path(&(*directory, name.clone()))
            && *key == entry_key(*directory, name)
    }

    fn inode(self, ino: Ino, inode: &Inode) -> bool {
        let kind = inode.access.mode & S_IFMT;
        let is_body = match &inode.body {
            &Body::File {
                content,
                size,
                allocated,
            } => kind == libc::S_IFREG && self.file(content, size, allocated),
            Body::Directory { history } => kind == libc::S_IFDIR && self.ids([history.0]),
            Body::Symlink(target) => {
                kind == libc::S_IFLNK && target.0.len() < libc::PATH_MAX as usize
            }
            Body::Special { .. } => {
                [libc::S_IFCHR, libc::S_IFBLK, libc::S_IFIFO, libc::S_IFSOCK].contains(&kind)
            }
        };
        is_body
            && ino.0 > 0
            && self.ids([ino.0])
            && inode.links < 1 << 31
            && [inode.atime, inode.mtime, inode.ctime]
                .into_iter()
                .chain(inode.born)
                .all(is_time)
            && inode.path.as_ref().is_none_or(is_path)
            && are_stamps(inode.since)
    }

    fn history(self, history: &PathHistory) -> bool {
        let is_fate = match history.fate {
            Fate::Live(ino) => self.ids([ino.0]),
            Fate::Deleted { at, .. } | Fate::Moved { at, .. } => are_stamps([at]),
            Fate::Expired => true,
        };
        is_fate
            && history.id.0 > 0
            && self.ids([history.id.0])
            && history.last_number.max(history.own_saves) <= MAX_ID
            && are_stamps(history.former.iter().map(|it| it.until))
    }

    fn row(self, key: &[u8], value: Option<&[u8]>) -> bool {
        fn is<R: Row>(key: &[u8], value: Option<&[u8]>, holds: impl Fn(R::Key, R) -> bool) -> bool {
            exactly::<R>(key, value).is_some_and(|(key, row)| row.is_none_or(|row| holds(key, row)))
        }
        let is_short = key.len() <= 2 * MAX_NAME && value.is_none_or(|it| it.len() <= MAX_VALUE);
        is_short
            && match key.first().copied().unwrap_or(0) {
                Inode::TABLE => is(key, value, |ino, it: Inode| {
                    self.inode(ino, &it) && it.path.is_none() == (ino == ROOT)
                }),
                Entry::TABLE => is(key, value, |key, it: Entry| {
                    self.entry_key(&key) && self.ids([it.ino.0]) && are_stamps([it.since])
                }),
                PathHistory::TABLE => is(key, value, |key, it: PathHistory| {
                    is_history_key(&key) && self.ids([key.0.0]) && self.history(&it)
                }),
                Version::TABLE => is(key, value, |(history, number), it: Version| {
                    (1..=MAX_ID).contains(&number)
                        && self.ids([history.0, it.ino.0])
                        && self.file(it.content, it.size, it.allocated)
                        && it.access.is_file()
                        && are_stamps([it.saved])
                        && is_time(it.mtime)
                }),
                PastInode::TABLE => is(key, value, |(ino, since), it: PastInode| {
                    self.inode(ino, &it.inode) && are_stamps(it.until.into_iter().chain([since]))
                }),
                PastEntry::TABLE => is(key, value, |(key, since), it: PastEntry| {
                    self.entry_key(&key) && self.ids([it.ino.0]) && are_stamps([since, it.until])
                }),
                Snapshot::TABLE => is(key, value, |name, it: Snapshot| {
                    is_name(&name) && are_stamps([it.0])
                }),
                Policy::TABLE => is(key, value, |id, _: Policy| self.ids([id.0])),
                ClockAnchor::TABLE => is(key, value, |at, _: ClockAnchor| are_stamps([at])),
                Unsaved::TABLE => is(key, value, |ino, _: Unsaved| self.ids([ino.0])),
                Alias::TABLE => is(key, value, |(ino, path), _: Alias| {
                    self.ids([ino.0]) && is_path(&path)
                }),
                SnapshotLock::TABLE => is(key, value, |at, _: SnapshotLock| are_stamps([at])),
                PolicyTerms::TABLE => is(key, value, |id, it: PolicyTerms| {
                    self.ids([id.0]) && it.floors.len() <= MAX_FLOORS
                }),
                Inheritance::TABLE => is(key, value, |(heir, source), it: Inheritance| {
                    self.ids([heir.0, source.0, it.horizon.last_id])
                        && are_stamps([it.since, it.horizon.until])
                }),
                Rename::TABLE => is(key, value, |at, it: Rename| {
                    are_stamps([at]) && self.ids([it.from.0.0, it.to.0.0, it.ino.0])
                }),
                PendingMerge::TABLE => is(key, value, |id, it: PendingMerge| {
                    self.ids([id.0, it.last_id, it.arrival.last_id])
                        && are_stamps([it.arrival.at])
                        && it.next.is_none_or(|it| !it.0.contains(&0))
                }),
                PendingComparison::TABLE => is(key, value, |(one, other), _: PendingComparison| {
                    self.ids([one.0, other.0])
                }),
                Displaced::TABLE => is(key, value, |id, it: Displaced| {
                    self.ids([id.0]) && are_stamps([it.0])
                }),
                ArchiveRule::TABLE => is(key, value, |ino, _: ArchiveRule| self.ids([ino.0])),
                Quota::TABLE => is(key, value, |ino, _: Quota| self.ids([ino.0])),
                Erasures::TABLE => is(key, value, |(), _: Erasures| true),
                _ => false,
            }
    }
}

/// Whether some store could have this row, or remove it.
pub(super) fn is_sound_row(key: &[u8], value: Option<&[u8]>) -> bool {
    Limits(MAX_ID).row(key, value)
}

/// Checks the staged rows as the state `coming`, and returns how many they are. `go_on` is called now and then.
pub(super) fn check_staged(
    tables: &Tables,
    (shown, coming): (Option<&Summary>, &Summary),
    go_on: &mut dyn FnMut() -> Result<()>,
) -> Result<u64> {
    let is_later = shown.is_none_or(|it| {
        (it.last_id..it.last_id + MAX_NEW_IDS).contains(&coming.last_id) && it.stamp <= coming.stamp
    });
    let is_sound = (1..=MAX_ID).contains(&coming.last_id)
        && coming.inodes <= coming.last_id
        && coming.stamp <= coming.uptime
        && are_stamps([coming.uptime]);
    require(
        is_later && is_sound,
        "a state that does not follow the last",
    )?;
    let (mut places, mut rooted) = (Places::new(tables.coming()), HashSet::new());
    let (mut after, mut count) = (Vec::new(), 0);
    while let rows = tables.staged_after(&after)?
        && !rows.is_empty()
    {
        go_on()?;
        for (key, value) in rows {
            let value = value.as_deref();
            require(
                Limits(coming.last_id).row(&key, value),
                "an id that was not given out",
            )?;
            if let Some((ino, Some(inode))) = exactly::<Inode>(&key, value) {
                let old = shown
                    .map(|_| tables.get::<Inode>(&ino))
                    .transpose()?
                    .flatten();
                let is_alike =
                    old.is_none_or(|it| (it.access.mode ^ inode.access.mode) & S_IFMT == 0);
                require(is_alike, "another kind of file for an inode")?;
                require_rooted(tables.coming(), inode.parent(), &mut rooted)?;
            } else if let Some(((parent, _), Some(history))) = exactly::<PathHistory>(&key, value) {
                places.within(parent)?;
                if shown.is_some() {
                    places.row(history.id)?;
                }
            } else if let Some((at, _)) = exactly::<ClockAnchor>(&key, value) {
                require(
                    shown.is_none_or(|it| it.stamp < at),
                    "other times for the past",
                )?;
            }
            (after, count) = (key, count + 1);
        }
    }
    let root = tables.coming().get::<Inode>(&ROOT)?;
    let history = tables.coming().get::<PathHistory>(&root_history())?;
    let has_root = root.zip(history).is_some_and(|(root, history)| {
        (root.history().ok(), root.path, history.fate) == (Some(history.id), None, Fate::Live(ROOT))
    });
    require(has_root, "a tree without a root")?;
    Ok(count)
}

/// `rooted` are directories from which the way up is known to end.
fn require_rooted(side: Side, mut next: Option<Ino>, rooted: &mut HashSet<Ino>) -> Result<()> {
    let mut climbed = Vec::new();
    while let Some(directory) = next.filter(|it| !rooted.contains(it)) {
        require(climbed.len() < MAX_DEPTH, "a directory that lies in itself")?;
        climbed.push(directory);
        next = side.get::<Inode>(&directory)?.and_then(|it| it.parent());
    }
    if rooted.len() > REMEMBERED {
        rooted.clear();
    }
    rooted.extend(climbed);
    Ok(())
}
