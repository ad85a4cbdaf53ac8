//! Finds in a directory's log the deletions that emptied it, however long they took.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use super::leftovers::{Journal, is_lock};
use crate::daemon::failure::Result;
use crate::fs::{Change, ChangeKind};

/// A file that is deleted while it is open gets a version no longer than this before it goes.
const LAST_SAVE_NANOSECONDS: i64 = 1_000_000_000;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Emptying {
    /// The last moment before the first of the deletions.
    pub before: i64,
    /// The files that got a version after that, each with the last moment before it went.
    pub saved_later: BTreeMap<OsString, i64>,
    /// All that was deleted, each with the last moment before it went.
    pub deleted: Vec<(OsString, i64)>,
    /// The last deletion that a save sets apart from these.
    pub earlier: Option<(OsString, i64)>,
    /// Whether the directory was renamed away whole.
    pub has_left: bool,
}

fn is_a_programs(path: &Path) -> bool {
    is_lock(path) || path.file_name().and_then(Journal::named).is_some()
}

/// A log is of bounded length, so `older` fetches the changes up to a time. `None` if the last
/// change is no deletion. What was renamed out of the directory counts as deleted.
pub fn last_emptying(
    top: &Path,
    older: impl Fn(i64) -> Result<Vec<Change>>,
) -> Result<Option<Emptying>> {
    let (mut changes, mut found) = (older(i64::MAX)?, None::<Emptying>);
    let (mut next, mut saves) = (None::<Change>, Vec::new());
    while let Some(change) = changes.pop() {
        if changes.is_empty() {
            changes = older(change.time - 1)?;
        }
        let deletion = next
            .take()
            .filter(|it| it.path == change.path && it.time - change.time <= LAST_SAVE_NANOSECONDS);
        match (change.kind, deletion) {
            // A directory that was renamed away went whole.
            (ChangeKind::Left { .. }, _) if found.is_none() && top == change.path => {
                found = Some(Emptying {
                    before: change.time - 1,
                    has_left: true,
                    ..Emptying::default()
                });
                break;
            }
            (ChangeKind::Left { .. }, _) if top == change.path => break,
            (ChangeKind::Deleted | ChangeKind::Left { .. }, _) => {
                let emptying = found.get_or_insert_default();
                emptying.before = change.time - 1;
                emptying.saved_later.extend(saves.drain(..));
                if change.kind == ChangeKind::Deleted {
                    emptying
                        .deleted
                        .push((change.path.clone(), change.time - 1));
                }
                next = Some(change);
            }
            (ChangeKind::Saved { .. }, Some(deletion)) => {
                saves.push((deletion.path, deletion.time - 1))
            }
            _ => break,
        }
    }
    let mut deletions = changes
        .into_iter()
        .filter(|it| it.kind == ChangeKind::Deleted && !is_a_programs(it.path.as_ref()));
    let earlier = deletions.next_back().map(|it| (it.path, it.time));
    Ok(found.map(|found| Emptying { earlier, ..found }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deletions_are_followed_back_across_pauses_logs_and_open_files_as_far_as_a_save() {
        const HOUR: i64 = 3600 * LAST_SAVE_NANOSECONDS;
        let saved = ChangeKind::Saved {
            version: 1,
            size: 0,
            stored_bytes: 0,
        };
        let log = [
            ("unwanted", 1, ChangeKind::Deleted),
            ("first", 2, saved),
            ("first", HOUR, ChangeKind::Deleted),
            ("open", 2 * HOUR, saved),
            ("open", 2 * HOUR + 5, ChangeKind::Deleted),
            ("", 3 * HOUR, ChangeKind::Deleted),
        ]
        .map(|(path, time, kind)| Change {
            path: path.into(),
            time,
            kind,
            other: None,
        });
        let newest_two = |until| {
            let known = &log[..log.partition_point(|it| it.time <= until)];
            Ok(known[known.len().saturating_sub(2)..].to_vec())
        };
        let wanted = Emptying {
            before: HOUR - 1,
            saved_later: [("open".into(), 2 * HOUR + 4)].into(),
            deleted: [
                ("", 3 * HOUR - 1),
                ("open", 2 * HOUR + 4),
                ("first", HOUR - 1),
            ]
            .map(|(path, time)| (path.into(), time))
            .into(),
            earlier: Some(("unwanted".into(), 1)),
            has_left: false,
        };
        assert_eq!(
            last_emptying("".as_ref(), newest_two).unwrap(),
            Some(wanted)
        );
    }
}
