//! `restore`: brings back versions, deleted files and whole trees, and says where it was not exact.
//!
//! It reads `.versions` and writes the live tree through the mount, as its user could by hand. So
//! the kernel enforces permissions, and every change is a new save that can be undone.

mod damage;
mod deletions;
mod entry;
pub(super) mod job;
mod leftovers;
mod origin;
pub(super) mod restorer;
mod rules;
pub(super) mod source;
pub(super) mod summary;
mod undo;
mod xattr;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Args;

pub(super) use self::entry::Entry;
use self::restorer::{Manner, Restorer, Watcher};
use self::source::{Asked, Doubts, Source};
use self::summary::Summary;
use super::target::Target;
use super::terminal::{Progress, complain, note, print_lines, warn};
use super::units::{count, exact_time, now, size};
use crate::daemon::failure::{At, Failure, Result, shown};
use crate::daemon::process::raise_descriptor_limit;
use crate::fs::{Log, Selection};
use crate::node::Place;

const ROOM_ADVICE: &str = "even the room that is kept for restores is used up. Add a disk, or delete and `varvefs forget` \
    one file that you can do without, compact, and restore again. Choose none that was renamed or overwritten, and do not prune: \
    that history holds the originals";
/// The walk is recursive, and a tree can be far deeper than any path is long.
pub(super) const STACK: usize = 256 << 20;

/// Bring back an earlier version, a deleted file, or a whole tree as it was
///
/// With only a PATH, what was deleted comes back, and a file that exists goes back one save. With
/// --at, a directory becomes exactly what it was: later files are removed, and modes, owners,
/// times, links and extended attributes are put back. Files that have not changed are left alone.
///
/// A path that cannot be as it was, because it was pruned or being written, gets a warning.
/// A restore is itself a new save, and prints the command that undoes it.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs restore notes.txt 3
  varvefs restore deleted-by-mistake.txt
  varvefs restore --at '10 minutes ago' ~/files/project
  varvefs restore --missing ~/files/photos
  varvefs restore --at yesterday --to /tmp/then ~/files/project
  varvefs restore --dry-run --at before-upgrade /srv/files")]
pub struct Restore {
    /// A snapshot's name or a time: '2026-03-01 14:00', 2026-03-01T13:00Z, yesterday, 2h
    #[arg(long, value_name = "WHEN")]
    at: Option<OsString>,
    /// Bring back only what is gone, and leave all else as it is
    #[arg(long)]
    missing: bool,
    /// Put the result here, and leave PATH alone
    #[arg(long, value_name = "DEST")]
    to: Option<PathBuf>,
    /// List what would change, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Replace and remove files even where the policy keeps too little history to undo that from
    #[arg(short, long)]
    yes: bool,
    /// Files or directories in a mounted store, which may have been deleted. A single one may be
    /// followed by a number from `varvefs log`, or by anything that --at takes
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

impl Watcher for Progress {
    fn count(&self, restored: u64, removed: u64) {
        self.describe(format!("{restored} put back, {removed} removed"));
    }

    fn warn(&self, message: String) {
        Progress::warn(self, message);
    }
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

    /// Every path is looked up before any is changed.
    fn restore(&self) -> Result<()> {
        let (paths, asked) = self.request()?;
        let mut sources = Vec::new();
        for path in paths {
            let target = Target::path(path)?;
            target.note_link();
            let source = Source::of(&target, asked, self.missing)?;
            source.remark.iter().for_each(note);
            sources.push((source, target));
        }
        let outcomes = sources
            .iter()
            .map(|(source, target)| self.restore_one(target, source, paths.len() > 1));
        let mut failures = Vec::from_iter(outcomes.filter_map(Result::err));
        let last = failures.pop();
        failures.iter().for_each(complain);
        last.map_or(Ok(()), Err)
    }

    /// The second of two words is a version if it can be one.
    fn request(&self) -> Result<(&[PathBuf], Asked<'_>)> {
        let (first, second) = match (&self.at, &self.paths[..]) {
            (Some(when), all) => return Ok((all, Asked::Moment(when))),
            (None, [_, second]) => (&self.paths[..1], second.as_os_str()),
            (None, all) => return Ok((all, Asked::Nothing)),
        };
        let nothing = Selection {
            since: i64::MAX,
            ..Selection::ALL
        };
        let is_path = || {
            Target::path(second.as_ref())
                .and_then(|it| it.log(nothing))
                .is_ok()
        };
        if let Some(number) = second.to_str().and_then(|text| text.parse().ok()) {
            // A directory has no versions, so these may be two years.
            let log = Target::path(&first[0]).and_then(|it| it.log(nothing));
            return Ok(match matches!(log, Ok(Log::Directory(_))) && is_path() {
                true => (&self.paths, Asked::Nothing),
                false => (first, Asked::Version(number)),
            });
        }
        Ok(
            match Target::path(&first[0])?.moment(second).is_err() && is_path() {
                true => (&self.paths, Asked::Nothing),
                false => (first, Asked::Moment(second)),
            },
        )
    }

    fn restore_one(&self, target: &Target, source: &Source, is_one_of_many: bool) -> Result<()> {
        let (absolute, relative) = (&target.location.absolute, &target.location.relative);
        let is_wanted =
            |path: &Path| source.decides(target, path, self.missing && self.to.is_none());
        let doubts = source
            .moment
            .as_ref()
            .map(|it| target.warn_of_doubts(it, is_wanted));
        let doubts = doubts.unwrap_or(Ok(Doubts::new()))?;
        let (past, is_sure) = (job::open_past(target, source)?, doubts.is_empty());
        let replaces = !self.dry_run && !self.missing && self.to.is_none();
        let was_open = replaces && job::save_open_files(target);
        let (existed, began) = (absolute.symlink_metadata().is_ok(), now());
        let (root, top) = match &self.to {
            Some(to) => self.destination(to, relative, is_one_of_many || !past.is_directory())?,
            None => (target.root()?, relative.clone()),
        };
        let manner = Manner {
            dry_run: self.dry_run,
            may_lose_history: self.yes,
            only_missing: self.missing,
            is_thorough: false,
        };
        let progress = Progress::start("Restoring");
        let mut restorer = Restorer::new(target, root.clone(), manner, doubts, &progress);
        if self.to.is_some() && past.is_directory() {
            restorer.allow_mount_at(&top);
        }
        job::bring_back(target, (source, &past), &mut restorer, &top)?;
        let summary = restorer.finish();
        drop(progress);
        if self.dry_run {
            let steps = summary.planned.iter();
            print_lines(
                steps.map(|it| format!("{} {}", it.action.verb(), shown(root.join(&it.path)))),
            )?;
        } else if self.to.is_some() {
            let (path, to) = (shown(&target.typed), shown(root.join(top)));
            let line = format!("Put {path} as of {} in {to}.", source.words);
            print_lines((summary.failures == 0).then_some(line))?;
        } else {
            let undo = match source.replaces.filter(|_| !was_open) {
                _ if !existed => "delete it again".to_owned(),
                Some(version) => format!("varvefs restore {} {version}", target.word()),
                None => format!(
                    "varvefs restore --at {} {}",
                    exact_time(began),
                    target.word()
                ),
            };
            self.report(
                &summary,
                &shown(&target.typed),
                &source.words,
                (past.is_directory(), is_sure),
                &undo,
            )?;
        }
        summary.owner_warnings().for_each(warn);
        summary.failure.map_or(Ok(()), |exit| {
            let what = count(summary.failures, "path");
            let failure = Failure::with(exit, format!("{what} could not be restored"));
            Err(match summary.lacks_room && self.to.is_none() {
                true => failure.advise(ROOM_ADVICE),
                false => failure,
            })
        })
    }

    /// The directory and the name for `--to`. Nothing that is there is replaced.
    fn destination(
        &self,
        to: &Path,
        stored: &Path,
        may_go_inside: bool,
    ) -> Result<(PathBuf, PathBuf)> {
        let mut to = Place::parse(to.as_os_str())
            .at(to)
            .map(|it| PathBuf::from(it.0))?;
        if may_go_inside && to.is_dir() {
            to.extend(stored.file_name());
        }
        let is_empty = to.read_dir().is_ok_and(|mut it| it.next().is_none());
        let is_free = self.missing || is_empty || to.symlink_metadata().is_err();
        match (to.parent(), to.file_name()) {
            (Some(directory), Some(name)) if is_free => Ok((directory.into(), name.into())),
            _ => Err(Failure::new(
                "is in the way; name a new path or an empty directory",
            ))
            .at(&to),
        }
    }

    fn report(
        &self,
        summary: &Summary,
        path: &str,
        moment: &str,
        (is_tree, is_sure): (bool, bool),
        undo: &str,
    ) -> Result<()> {
        if summary.restored + summary.removed == 0 {
            let line = match self.missing {
                _ if !is_sure || summary.passed_over > 0 => {
                    format!("Nothing was changed in {path}, which may still differ from {moment}.")
                }
                true => format!("Nothing is missing from {path}."),
                false => format!("{path} is already as it was at {moment}."),
            };
            return print_lines((summary.failures == 0).then_some(line));
        }
        let (restored, removed) = (summary.restored, summary.removed);
        print_lines([match is_tree {
            true => format!("Restored {path} to {moment}: {restored} put back, {removed} removed."),
            false => format!("Restored {path} to {moment}."),
        }])?;
        note(format!("To undo: {undo}"));
        if let Some(cap) = summary.cap.map(size) {
            note(format!(
                "That works only until the cap of {cap} on history lets those versions go."
            ));
        }
        Ok(())
    }
}
