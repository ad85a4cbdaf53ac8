//! The path that a command was given, with the ways to reach its store: the daemon and `.versions`.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::terminal::{Progress, note, warn};
use super::units::{exact_time, local_time, now, quoted};
use super::watchdog::watch;
use crate::daemon::client::Client;
use crate::daemon::failure::{At, Exit, Failure, Result, shown};
use crate::daemon::mounts::{Links, Location, Table};
use crate::daemon::protocol::Request;
use crate::fs::when::parse_time;
use crate::fs::{Doubt, Log, Policy, Selection, SnapshotInfo, VersionInfo};

pub const VERSIONS: &str = ".versions";

pub struct Target {
    pub location: Location,
    pub typed: PathBuf,
    pub table: Table,
}

/// A snapshot or a time.
pub struct Moment {
    /// The root of the whole tree as it was.
    pub tree: PathBuf,
    pub words: String,
    /// `None` for a snapshot, which is exact.
    pub time: Option<i64>,
    /// When it was, also for a snapshot.
    pub taken: i64,
}

/// The times of changes are printed rounded up, so one may lie this far ahead.
const ROUNDING: i64 = 1_000_000;
/// An empty version that stood for less than this was the first half of a save.
const FLEETING: i64 = 1_000_000_000;
/// The search for a moment at which nothing was being written goes back over so many saves.
const STEPS_BACK: usize = 20;

/// Whether one of a file's versions is empty, and was replaced or `deleted` at once.
pub fn is_fleeting(versions: &[VersionInfo], at: usize, deleted: Option<i64>) -> bool {
    let end = versions.get(at + 1).map(|it| it.time).or(deleted);
    at > 0 && versions[at].size == 0 && end.is_some_and(|end| end - versions[at].time < FLEETING)
}

impl Target {
    /// For commands about the whole store. Does not touch the mount.
    pub fn store(path: &Path) -> Result<Target> {
        Target::find(path, Links::Ignore)
    }

    /// For commands about one path, which may have been deleted.
    pub fn path(path: &Path) -> Result<Target> {
        Target::watched(path, Exit::Failed)
    }

    /// As `path`. Should the daemon hang from now on, the process ends with this code.
    pub fn watched(path: &Path, exit: Exit) -> Result<Target> {
        Target::with_links(path, Links::FollowAllButLast, exit)
    }

    /// As `path`, for one that the store has named: a link that stands in it now is not followed.
    pub fn literal(path: &Path) -> Result<Target> {
        Target::with_links(path, Links::Ignore, Exit::Failed)
    }

    fn with_links(path: &Path, links: Links, exit: Exit) -> Result<Target> {
        let target = Target::find(path, links)?;
        if target.location.relative.starts_with(VERSIONS) {
            let advice = "this is a view of history; name the file itself, without .versions";
            return Err(Failure::usage(advice)).at(path);
        }
        target.location.mount.require_answer()?;
        watch(&target.location.mount, exit)?;
        Ok(target)
    }

    /// For a command that reads: a symbolic link stands for its target, unless a file was there before.
    pub fn followed(self) -> Result<Target> {
        let nothing = Selection {
            since: i64::MAX,
            ..Selection::ALL
        };
        if !self.location.absolute.is_symlink() || self.log(nothing).is_ok() {
            return Ok(self);
        }
        let location = self
            .table
            .locate(&self.typed.join(""), Links::FollowAllButLast);
        // A link that leads out of the store has no history, and is reported as a link.
        Ok(Target {
            location: location.unwrap_or(self.location),
            ..self
        })
    }

    /// For a command that changes: it acts on a symbolic link itself, as `rm` does.
    pub fn note_link(&self) {
        if self.location.absolute.is_symlink() {
            note(format!(
                "{} is a symbolic link, and the link itself is meant. End it with a slash for what it points to.",
                shown(&self.typed)
            ));
        }
        let mut above = self.typed.parent().into_iter().flat_map(Path::ancestors);
        let is_in_store = |link: &Path| {
            let directory = std::path::absolute(link)
                .ok()
                .and_then(|it| it.parent()?.canonicalize().ok());
            directory.is_some_and(|it| it.starts_with(&self.location.mount.point))
        };
        if let Some(link) = above.find(|it| it.is_symlink() && is_in_store(it)) {
            note(format!(
                "{} is a symbolic link now, so {} is meant. For what was there before the link, name {0} itself.",
                shown(link),
                shown(&self.location.absolute)
            ));
        }
    }

    /// The way from this path to another of the store.
    pub fn way_to(&self, path: &Path) -> PathBuf {
        let own = &self.location.relative;
        let shared = own
            .iter()
            .zip(path)
            .take_while(|(one, other)| one == other)
            .count();
        let up = own.iter().skip(shared).map(|_| OsStr::new(".."));
        up.chain(path.iter().skip(shared)).collect()
    }

    /// A path of the store, as the user would type it.
    pub fn as_typed(&self, path: &Path) -> PathBuf {
        let below = self.way_to(path);
        self.typed.components().chain(below.components()).collect()
    }

    fn find(path: &Path, links: Links) -> Result<Target> {
        let table = Table::read()?;
        Ok(Target {
            location: table.locate(path, links)?,
            typed: path.to_owned(),
            table,
        })
    }

    pub fn relative(&self) -> OsString {
        self.location.relative.clone().into()
    }

    /// The path as a word for a command that is suggested to the user.
    pub fn word(&self) -> String {
        let dot = if shown(&self.typed).starts_with('-') {
            "./"
        } else {
            ""
        };
        quoted(&format!("{dot}{}", shown(&self.typed)))
    }

    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        (Client::connect(&self.location.mount)?.ask(&request)).at(&self.typed)
    }

    pub fn follow<T: DeserializeOwned>(&self, doing: &'static str, request: Request) -> Result<T> {
        let client = Client::connect(&self.location.mount)?;
        let progress = Progress::start(doing);
        (client.follow(&request, &mut |done, total| progress.advance(done, total))).at(&self.typed)
    }

    /// The policy that holds at a path of the store, and the directory on which it is set.
    pub fn policy_at(&self, path: &Path) -> Result<(Policy, Option<OsString>)> {
        self.ask(Request::Policy(path.into()))
    }

    /// Where the tree of a time has what is now known by this path of the store.
    pub fn former_path(&self, path: &Path, time: i64) -> Result<PathBuf> {
        let former = self.ask_if_known::<OsString>(Request::FormerPath(path.into(), time))?;
        Ok(former.map_or(path.into(), Into::into))
    }

    /// The other path at which this one's file or folder was at a time, if it has been moved since.
    pub fn moved_from(&self, time: i64) -> Option<PathBuf> {
        let former = self.former_path(&self.location.relative, time).ok()?;
        let root = self.root().ok()?;
        (former != self.location.relative).then(|| root.join(former))
    }

    /// Has the daemon read from the nodes again what it has in memory, so that damage shows.
    pub fn drop_cached(&self) -> Result<()> {
        self.ask_if_known::<()>(Request::DropCached).map(drop)
    }

    /// `None` from a daemon of an earlier release, which does not know the request.
    pub fn ask_if_known<T: DeserializeOwned>(&self, request: Request) -> Result<Option<T>> {
        match self.ask(request) {
            Err(failure) if failure.is_of_versions() => Ok(None),
            answer => answer.map(Some),
        }
    }

    /// Where the root of the store is mounted.
    pub fn root(&self) -> Result<PathBuf> {
        self.table.root_of(&self.location.mount).ok_or_else(|| {
            let cause = "only a part of the store is mounted here, without its .versions; \
                         run this where the whole store is mounted";
            Failure::new(cause).about(shown(&self.typed))
        })
    }

    pub fn log(&self, wanted: Selection) -> Result<Log> {
        self.ask_for_log(Request::Log(self.relative(), wanted))
    }

    pub fn newest_log(&self, wanted: Selection, limit: usize) -> Result<Log> {
        self.ask_for_log(Request::NewestLog(self.relative(), wanted, limit))
    }

    fn ask_for_log(&self, request: Request) -> Result<Log> {
        let found = self.location.absolute.symlink_metadata();
        let is_special = found.is_ok_and(|found| !found.is_file() && !found.is_dir());
        let cause = "is a symbolic link or a special file, and only regular files have versions; `varvefs restore --at WHEN` brings back any kind";
        let explain = |failure| match is_special {
            true => Failure::new(format!("{} {cause}", shown(&self.typed))),
            false => failure,
        };
        self.ask(request).map_err(explain)
    }

    /// The save before the last, or the last of a file that was `deleted` at that time.
    pub fn version_before(&self, versions: &[VersionInfo], deleted: Option<i64>) -> Result<u64> {
        let is_there = self.location.absolute.symlink_metadata().is_ok();
        // A folder that took another's place may have brought older saves.
        let mut order =
            Vec::from_iter(0..versions.len() - usize::from(is_there).min(versions.len()));
        order.sort_by_key(|&at| versions[at].time);
        let mut earlier = order.into_iter().rev();
        let found = earlier
            .find(|at| !is_fleeting(versions, *at, deleted))
            .map(|at| versions[at].version);
        found.ok_or_else(|| {
            Failure::new(format!(
                "{} has no earlier version to go back to",
                shown(&self.typed)
            ))
        })
    }

    /// The file that holds one of these versions of the path.
    pub fn version(&self, versions: &[VersionInfo], number: u64) -> Result<PathBuf> {
        if !versions.iter().any(|known| known.version == number) {
            let cause = match versions.last() {
                Some(newest) if (1..newest.version).contains(&number) => "it is no longer kept",
                _ => "there is none with that number",
            };
            return Err(Failure::new(format!(
                "{} has no version {number}: {cause}; `varvefs log {}` lists them",
                shown(&self.typed),
                self.word()
            )));
        }
        let history = self.root()?.join(VERSIONS).join(&self.location.relative);
        Ok(history.join(number.to_string()))
    }

    /// A time is read here, once: in the user's zone, and so that `2h` does not move while it is in use.
    pub fn moment(&self, when: &OsStr) -> Result<Moment> {
        let snapshots: Vec<SnapshotInfo> = self.ask(Request::Snapshots)?;
        if let Some(snapshot) = snapshots.iter().find(|it| it.name == when) {
            return Ok(Moment {
                tree: self.root()?.join(VERSIONS).join(".at").join(when),
                words: format!("snapshot {}", shown(when)),
                time: None,
                taken: snapshot.time,
            });
        }
        let now = now();
        let time = parse_time(&when.to_string_lossy(), now)
            .map_err(|error| Failure::usage(error).advise("no snapshot has that name either"))?;
        if time > now + ROUNDING {
            let time = local_time(time);
            return Err(Failure::usage(format!("{time} is in the future")));
        }
        self.moment_at(time.min(now))
    }

    pub fn moment_at(&self, time: i64) -> Result<Moment> {
        Ok(Moment {
            tree: self.tree_at_time(time)?,
            words: local_time(time),
            time: Some(time),
            taken: time,
        })
    }

    fn doubts_at(&self, time: i64) -> Result<BTreeMap<PathBuf, Doubt>> {
        let doubts: Vec<(OsString, Doubt)> =
            self.follow("Looking", Request::Doubts(self.relative(), time))?;
        Ok(doubts
            .into_iter()
            .map(|(path, it)| (path.into(), it))
            .collect())
    }

    pub fn explain_doubt(&self, path: &Path, doubt: Doubt) -> String {
        let what = match doubt {
            Doubt::Pruned => "may have been there, but no version from then is kept",
            Doubt::Older => "may be older than asked: versions from then were pruned",
            Doubt::BeingWritten(_) => {
                "was being written then; history has only the save before, if any"
            }
        };
        format!("{} {what}", shown(self.as_typed(path)))
    }

    /// Names each path that may not be as it was at the moment, of those that `matter`, and returns them.
    pub fn warn_of_doubts(
        &self,
        moment: &Moment,
        matter: impl Fn(&Path) -> bool,
    ) -> Result<BTreeMap<PathBuf, Doubt>> {
        let mut doubts = moment
            .time
            .map_or(Ok(BTreeMap::new()), |time| self.doubts_at(time))?;
        doubts.retain(|path, _| matter(path));
        for (path, doubt) in &doubts {
            warn(self.explain_doubt(path, *doubt));
        }
        let before_writes = |doubts: &BTreeMap<_, Doubt>| {
            let began = doubts.values().filter_map(|doubt| match doubt {
                Doubt::BeingWritten(since) => Some(since - 1),
                _ => None,
            });
            began.min()
        };
        let mut earlier = before_writes(&doubts);
        for _ in 0..STEPS_BACK {
            let Some(time) = earlier else { break };
            earlier = before_writes(&self.doubts_at(time)?);
            if earlier.is_none() {
                note(format!(
                    "Nothing there was being written at {}.",
                    local_time(time)
                ));
            }
        }
        Ok(doubts)
    }

    /// For a path that is not in the tree of some moment.
    pub fn absent_at(&self, moment: &str) -> Failure {
        Failure::new(format!(
            "{} did not exist at {moment}, or is no longer kept; `varvefs log {}` shows its history",
            shown(&self.typed),
            self.word()
        )).with_errno(Some(nix::libc::ENOENT))
    }

    pub fn tree_at_time(&self, time: i64) -> Result<PathBuf> {
        let moments = self.root()?.join(VERSIONS).join(".at");
        Ok(moments.join(exact_time(time)))
    }
}
