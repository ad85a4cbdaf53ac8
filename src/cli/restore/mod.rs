//! `restore`: works out what to bring back, and from when.
//!
//! It reads `.versions` and writes the live tree through the mount, as its user could by hand. So
//! the kernel enforces permissions, and every change is a new save that can be undone.

mod entry;
mod restorer;
mod xattr;

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use clap::Args;

use self::entry::Entry;
use self::restorer::{Restorer, Summary};
use super::target::{Target, VERSIONS};
use super::terminal::{note, print_lines, warn};
use super::units::{count, exact_time, local_time, now};
use crate::daemon::failure::{At, Failure, Result, shown};
use crate::daemon::process::raise_descriptor_limit;
use crate::fs::{Change, ChangeKind, Log, Selection};

/// Deletions with no longer pause between them are taken as one `rm -r`.
const BURST_GAP_NANOSECONDS: i64 = 2_000_000_000;
/// The walk is recursive, and a tree can be far deeper than any path is long.
const STACK: usize = 256 << 20;

/// Bring back an earlier version, a deleted file, or a whole tree as it was
///
/// With only a PATH, what was deleted comes back, and a file that exists goes back one save. With
/// --at, a directory becomes exactly what it was: later files are removed, and modes, owners,
/// times, links and extended attributes are put back. Files that have not changed are left alone.
///
/// A restore is itself a new save, so nothing is lost; it prints the command that undoes it.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs restore notes.txt 3
  varvefs restore deleted-by-mistake.txt
  varvefs restore --at '10 minutes ago' ~/files/project
  varvefs restore --dry-run --at before-upgrade /srv/files")]
pub struct Restore {
    /// A snapshot's name or a time: '2026-03-01 14:00', 2026-03-01T13:00Z, yesterday, 2h
    #[arg(long, value_name = "WHEN", conflicts_with = "version")]
    at: Option<OsString>,
    /// List what would change, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Replace and remove files even where the policy keeps no history to undo that from
    #[arg(short, long)]
    yes: bool,
    /// A file or directory in a mounted store; it may have been deleted
    path: PathBuf,
    /// A number from `varvefs log`, or anything that --at takes
    version: Option<OsString>,
}

/// What is to be brought back.
struct Source {
    path: PathBuf,
    /// The whole tree at that time, for parents that are gone too.
    tree: PathBuf,
    moment: String,
    /// For a numbered version: the newest one, if the file is there now.
    replaces: Option<u64>,
}

impl Restore {
    pub fn run(self) -> Result<()> {
        raise_descriptor_limit();
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(STACK);
            let outcome = thread.spawn_scoped(scope, || self.restore())?.join();
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    fn restore(&self) -> Result<()> {
        let target = Target::path(&self.path)?;
        let source = self.source(&target)?;
        let past = Entry::open(&source.path).at(&source.path)?;
        let past = past.ok_or_else(|| target.absent_at(&source.moment))?;
        let existed = target.location.absolute.symlink_metadata().is_ok();
        let began = now();
        let restorer = Restorer::new(&target, self.dry_run, self.yes)?;
        let summary = match parent(&target, &source, self.dry_run)? {
            Some((directory, name)) => restorer.run(&past, &directory, &name),
            None => return print_lines([format!("create {}", shown(&target.location.absolute))]),
        };
        if self.dry_run {
            print_lines(summary.planned)?;
        } else {
            let undo = match source.replaces {
                _ if !existed => "delete it again".to_owned(),
                Some(version) => format!("varvefs restore {} {version}", target.word()),
                None => format!(
                    "varvefs restore --at {} {}",
                    exact_time(began),
                    target.word()
                ),
            };
            self.report(&summary, &source.moment, past.is_directory(), &undo)?;
        }
        summary.failure.map_or(Ok(()), |exit| {
            let what = count(summary.failures, "path");
            Err(Failure::with(exit, format!("{what} could not be restored")))
        })
    }

    fn report(&self, summary: &Summary, moment: &str, is_tree: bool, undo: &str) -> Result<()> {
        let path = shown(&self.path);
        if summary.restored + summary.removed == 0 {
            let line = format!("{path} is already as it was at {moment}.");
            return print_lines((summary.failures == 0).then_some(line));
        }
        let (restored, removed) = (summary.restored, summary.removed);
        print_lines([match is_tree {
            true => format!("Restored {path} to {moment}: {restored} put back, {removed} removed."),
            false => format!("Restored {path} to {moment}."),
        }])?;
        if summary.disowned > 0 {
            let what = count(summary.disowned, "path");
            warn(format!(
                "{what} now belong to you; only root can give them their old owners"
            ));
        }
        note(format!("To undo: {undo}"));
        Ok(())
    }

    fn source(&self, target: &Target) -> Result<Source> {
        let in_tree = |tree: PathBuf, moment| Source {
            path: tree.join(&target.location.relative),
            tree,
            moment,
            replaces: None,
        };
        let asked: Option<u64> = self
            .version
            .as_ref()
            .and_then(|text| text.to_str()?.parse().ok());
        if let (Some(when), None) = (self.at.as_ref().or(self.version.as_ref()), asked) {
            let (tree, moment) = target.tree_at(when)?;
            return Ok(in_tree(tree, moment));
        }
        let is_there = target.location.absolute.symlink_metadata().is_ok();
        let versions = match target.log(Selection::ALL)? {
            Log::File { versions, .. } => versions,
            Log::Directory(changes) => {
                let older = |until| match target.log(Selection {
                    until,
                    ..Selection::ALL
                })? {
                    Log::Directory(changes) => Ok(changes),
                    Log::File { .. } => Ok(Vec::new()),
                };
                let time = match is_there || asked.is_some() {
                    true => None,
                    false => before_last_deletions(changes, older)?,
                };
                let time = time.ok_or_else(|| {
                    let advice = "say when to take it back to, like --at '10 minutes ago'";
                    Failure::usage(format!("{} is a directory; {advice}", shown(&self.path)))
                })?;
                return Ok(in_tree(target.tree_at_time(time)?, local_time(time)));
            }
        };
        let usual = versions.iter().rev().nth(usize::from(is_there));
        let number = asked.or(usual.map(|it| it.version)).ok_or_else(|| {
            Failure::new(format!(
                "{} has no earlier version to go back to",
                shown(&self.path)
            ))
        })?;
        let saved = versions.iter().find(|it| it.version == number);
        Ok(Source {
            path: target.version(&versions, number)?,
            tree: target.tree_at_time(saved.map_or(0, |it| it.time))?,
            moment: format!("version {number}"),
            replaces: versions.last().filter(|_| is_there).map(|it| it.version),
        })
    }
}

/// The last moment before the deletions that emptied a directory. A log is of bounded length, so
/// `older` fetches the changes up to a time.
fn before_last_deletions(
    mut changes: Vec<Change>,
    older: impl Fn(i64) -> Result<Vec<Change>>,
) -> Result<Option<i64>> {
    let mut before: Option<i64> = None;
    while let Some(change) = changes.pop() {
        let is_apart =
            before.is_some_and(|it| it.saturating_sub(change.time) > BURST_GAP_NANOSECONDS);
        if is_apart || change.kind != ChangeKind::Deleted {
            break;
        }
        let time = *before.insert(change.time - 1);
        if changes.is_empty() {
            changes = older(time)?;
        }
    }
    Ok(before)
}

/// The live directory that the path is in, made again if it is gone, and the name in it. `None`
/// if it is gone and this is a dry run.
fn parent(target: &Target, source: &Source, dry_run: bool) -> Result<Option<(Entry, OsString)>> {
    let root = target.root()?;
    let mut directory = Entry::existing(&root).at(&root)?;
    let mut names = target.location.relative.iter();
    let last = names.next_back().unwrap_or(OsStr::new("."));
    let mut walked = PathBuf::new();
    for name in names {
        walked.push(name);
        let here = root.join(&walked);
        directory = match directory.child(name).at(&here)? {
            Some(found) if found.is_directory() => found,
            Some(_) => {
                let advice = "is no longer a directory; restore it too, or move it away";
                return Err(Failure::new(advice)).at(&here);
            }
            None if dry_run => return Ok(None),
            None => {
                let models = [source.tree.join(&walked), root.join(VERSIONS).join(&walked)];
                recreate_directory(&directory, name, &models).at(&here)?
            }
        };
    }
    Ok(Some((directory, last.to_owned())))
}

/// Makes a directory like the first of `models` that exists, so that a private one comes back private.
fn recreate_directory(
    parent: &Entry,
    name: &OsStr,
    models: &[impl AsRef<Path>],
) -> std::io::Result<Entry> {
    let mut found = models
        .iter()
        .filter_map(|model| Entry::open(model.as_ref()).ok()?);
    let model = found.find(Entry::is_directory).ok_or(ErrorKind::NotFound)?;
    let made = parent.create_like(name, &model)?;
    let mut attributes = model.attributes()?;
    attributes.mode |= 0o700;
    made.set_attributes(&attributes)?;
    Ok(made)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_of_deletions_is_followed_back_across_logs_as_far_as_a_pause() {
        let times = [1, 2, 10, 11, 12, 13, 14].map(|seconds| seconds * 1_000_000_000);
        let newest_two = |until| {
            let known = &times[..times.partition_point(|&time| time <= until)];
            let deletion = |&time| Change {
                path: "f".into(),
                time,
                kind: ChangeKind::Deleted,
            };
            Ok(known[known.len().saturating_sub(2)..]
                .iter()
                .map(deletion)
                .collect())
        };
        let found = before_last_deletions(newest_two(i64::MAX).unwrap(), newest_two);
        assert_eq!(found.unwrap(), Some(times[2] - 1));
    }
}
