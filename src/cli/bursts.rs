//! Finds the bursts in a log: many files overwritten or deleted in a row, as by ransomware or `rm -r`.

use std::collections::HashSet;

use super::units::{count, local_time, time_covering};
use crate::fs::{Change, ChangeKind};

const SECOND: i64 = 1_000_000_000;
/// A pause of this length ends a burst.
const PAUSE: i64 = 5 * SECOND;
const FEWEST_PATHS: usize = 10;
const SHOWN: usize = 3;

/// Lines on the largest bursts, the newest first. `changes` are oldest first, and `is_whole` if none
/// between them is left out. `directory` is a word for the shell.
pub fn summary(changes: &[Change], is_whole: bool, directory: &str) -> Vec<String> {
    let is_harmless = |it: &Change| matches!(it.kind, ChangeKind::Saved { version: 1, .. });
    let losses = Vec::from_iter(changes.iter().enumerate().filter(|it| !is_harmless(it.1)));
    let describe = |burst: &[(usize, &Change)]| {
        let paths = |deleted: bool| {
            let of_kind = burst
                .iter()
                .filter(|it| (it.1.kind == ChangeKind::Deleted) == deleted);
            HashSet::<_>::from_iter(of_kind.map(|it| &it.1.path)).len()
        };
        let (changed, deleted, (first, began)) =
            (paths(false), paths(true), (burst[0].0, burst[0].1.time));
        // A save has its time from its end, so the moment lies as far before it as nothing else happened.
        let previous = first
            .checked_sub(1)
            .filter(|_| is_whole)
            .map(|at| changes[at].time);
        let before = previous.map_or(began - 1, |it| it.max(began - SECOND).min(began - 1));
        let lines = [
            format!(
                "{} overwritten and {deleted} deleted in a burst that began at {}. To undo it and all since:",
                count(changed, "file"),
                local_time(began - began % SECOND)
            ),
            format!(
                "  varvefs restore --at '{}' {directory}",
                time_covering(before, Some(began))
            ),
        ];
        (changed + deleted >= FEWEST_PATHS).then_some((changed + deleted, began, lines))
    };
    let bursts = losses.chunk_by(|one, next| next.1.time - one.1.time < PAUSE);
    let mut bursts = Vec::from_iter(bursts.filter_map(describe));
    bursts.sort_by_key(|&(paths, began, _)| std::cmp::Reverse((paths, began)));
    bursts.truncate(SHOWN);
    bursts.sort_by_key(|&(_, began, _)| std::cmp::Reverse(began));
    bursts.into_iter().flat_map(|(.., lines)| lines).collect()
}
