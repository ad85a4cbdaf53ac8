//! Finds the bursts in a log: many files overwritten, renamed or deleted in a row, as by ransomware or `rm -r`.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::target::Target;
use super::units::{count, local_time, quoted, time_covering};
use crate::daemon::failure::{Result, shown};
use crate::fs::{Change, ChangeKind, Log, Selection};

const SECOND: i64 = 1_000_000_000;
/// A pause of this length ends a burst.
const PAUSE: i64 = 5 * SECOND;
/// Bursts that are less far apart may have one cause.
const LONG_PAUSE: i64 = 60 * SECOND;
const FEWEST_PATHS: usize = 10;
const SHOWN: usize = 3;
/// Where only a part of a log is wanted, the start of a burst is looked for among so many more changes.
const SHORT_SEARCH: usize = 1000;

/// A run of losses without a pause.
pub struct Burst {
    pub began: i64,
    pub ended: i64,
    /// The last change of any kind before it.
    previous: Option<i64>,
    /// How many paths were overwritten, deleted and renamed.
    pub counts: [usize; 3],
    /// Whether a directory left, with however many files.
    pub has_directory: bool,
    /// False if it may have begun earlier.
    pub is_whole: bool,
    /// The losses that led up to it with no long pause: of how many paths, and the moment before the first.
    prelude: Option<(usize, String)>,
}

impl Burst {
    fn words(&self) -> String {
        let [overwritten, deleted, renamed] = self.counts;
        format!(
            "{} overwritten, {deleted} deleted and {renamed} renamed{} in a burst",
            count(overwritten, "file"),
            if self.has_directory {
                ", a folder among them,"
            } else {
                ""
            }
        )
    }

    pub fn moment_before(&self) -> String {
        moment_before(self.began, self.previous)
    }
}

/// A time, as it is typed, between a change and the `previous` one.
pub fn moment_before(time: i64, previous: Option<i64>) -> String {
    // A save has its time from its end, so the moment lies as far before it as nothing else happened.
    let before = previous.map_or(time - 1, |it| it.max(time - SECOND).min(time - 1));
    time_covering(before, Some(time))
}

/// Whether the change takes something from how the directory was. An editor's own files do not count.
fn is_loss(change: &Change, top: &Path) -> bool {
    let is_editors = ["~", ".swp", ".swx"]
        .iter()
        .any(|end| change.path.as_bytes().ends_with(end.as_bytes()));
    match change.kind {
        ChangeKind::Saved { version: 1, .. } => false,
        ChangeKind::Arrived => change
            .other
            .as_ref()
            .is_some_and(|from| Path::new(from).starts_with(top)),
        _ => !is_editors,
    }
}

/// `changes` are oldest first.
fn bursts_in(changes: &[Change], top: &Path) -> Vec<Burst> {
    let losses = Vec::from_iter(changes.iter().enumerate().filter(|it| is_loss(it.1, top)));
    let describe = |burst: &[(usize, &Change)]| {
        let paths = |kind: usize| {
            let of_kind = burst.iter().filter(|it| match it.1.kind {
                ChangeKind::Saved { .. } => kind == 0,
                ChangeKind::Deleted => kind == 1,
                ChangeKind::Arrived | ChangeKind::Left { .. } => kind == 2,
            });
            HashSet::<_>::from_iter(of_kind.map(|it| &it.1.path)).len()
        };
        Burst {
            began: burst[0].1.time,
            ended: burst[burst.len() - 1].1.time,
            previous: changes[..burst[0].0].last().map(|it| it.time),
            counts: [0, 1, 2].map(paths),
            has_directory: burst
                .iter()
                .any(|it| it.1.kind == ChangeKind::Left { is_directory: true }),
            is_whole: true,
            prelude: None,
        }
    };
    losses
        .chunk_by(|one, next| next.1.time - one.1.time < PAUSE)
        .map(describe)
        .collect()
}

/// Follows a burst back beyond the `oldest` change that the log has.
fn find_start(
    target: &Target,
    burst: &mut Burst,
    mut oldest: i64,
    wanted: Selection,
    is_brief: bool,
) -> Result<()> {
    let limit = if is_brief {
        SHORT_SEARCH
    } else {
        Selection::MAX_CHANGES
    };
    loop {
        let near = Selection {
            since: i64::MIN,
            until: oldest - 1,
            ..wanted
        };
        let Log::Directory(older) = target.newest_log(near, limit)? else {
            return Ok(());
        };
        burst.previous = burst.previous.or(older.last().map(|it| it.time));
        let earlier = bursts_in(&older, &target.location.relative).pop();
        let last_loss = older
            .iter()
            .rfind(|it| is_loss(it, &target.location.relative));
        if let Some(earlier) =
            earlier.filter(|_| last_loss.is_some_and(|it| burst.began - it.time < PAUSE))
        {
            let counts = [0, 1, 2].map(|kind| burst.counts[kind] + earlier.counts[kind]);
            *burst = Burst {
                counts,
                ended: burst.ended,
                has_directory: burst.has_directory || earlier.has_directory,
                ..earlier
            };
        }
        oldest = older.first().map_or(oldest, |it| it.time);
        if older.len() < limit || burst.began - oldest >= PAUSE {
            return Ok(());
        }
        if is_brief {
            burst.is_whole = false;
            return Ok(());
        }
    }
}

/// The largest bursts, the newest first. `changes` are the newest `limit` that are `wanted`.
pub fn largest(
    target: &Target,
    changes: &[Change],
    wanted: Selection,
    limit: Option<usize>,
) -> Result<Vec<Burst>> {
    let mut bursts = bursts_in(changes, &target.location.relative);
    let is_brief = limit.is_some() || wanted.since != i64::MIN;
    if let Some((first, oldest)) = bursts.first_mut().zip(changes.first())
        && (is_brief || changes.len() == Selection::MAX_CHANGES)
        && first.began - oldest.time < PAUSE
    {
        find_start(target, first, oldest.time, wanted, is_brief)?;
    }
    let paths = |it: &Burst| it.counts.iter().sum::<usize>();
    for near in bursts.chunk_by_mut(|one, next| next.began - one.ended < LONG_PAUSE) {
        let (mut earlier, moment) = (0, near[0].moment_before());
        for burst in near.iter_mut().filter(|_| !wanted.only_deletions) {
            burst.prelude = (earlier > 0).then(|| (earlier, moment.clone()));
            earlier += paths(burst);
        }
    }
    bursts.retain(|it| paths(it) >= FEWEST_PATHS || it.has_directory);
    bursts.sort_by_key(|it| std::cmp::Reverse((paths(it), it.began)));
    bursts.truncate(SHOWN);
    bursts.sort_by_key(|it| std::cmp::Reverse(it.began));
    for burst in &mut bursts {
        burst.previous = burst.previous.filter(|_| !wanted.only_deletions);
    }
    Ok(bursts)
}

/// Lines on the [`largest`] bursts.
pub fn summary(
    target: &Target,
    changes: &[Change],
    wanted: Selection,
    limit: Option<usize>,
) -> Result<Vec<String>> {
    let lines = |burst: Burst| {
        let (what, began, path) = (burst.words(), burst.began, target.word());
        if !burst.is_whole {
            return vec![format!(
                "At least {what}; `varvefs log {path}` finds where it began."
            )];
        }
        let mut lines = vec![
            format!(
                "{what} that began at {}. To undo it and all since:",
                local_time(began - began % SECOND)
            ),
            format!("  varvefs restore --at '{}' {path}", burst.moment_before()),
        ];
        if let Some(former) = target
            .moved_from(burst.began - 1)
            .map(|it| quoted(&shown(it)))
        {
            let words = format!("varvefs restore --at '{}' {former}", burst.moment_before());
            let then =
                (target.tree_at_time(burst.began - 1)).map(|it| it.join(&target.location.relative));
            match then.is_ok_and(|it| it.exists()) {
                true => lines.push(format!(
                    "  Another folder had this path then. For the one that has it now, use: {words}"
                )),
                false => lines[1] = format!("  {words}    # its path then"),
            }
        }
        lines.extend(burst.prelude.map(|(paths, moment)| {
            format!(
                "  That leaves {} changed just before it. If that was damage too, use --at '{moment}'.",
                count(paths, "path")
            )
        }));
        lines
    };
    let bursts = largest(target, changes, wanted, limit)?;
    Ok(bursts.into_iter().flat_map(lines).collect())
}
