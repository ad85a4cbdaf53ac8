//! The path that a command was given, with the ways to reach its store: the daemon and `.versions`.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::terminal::Progress;
use super::units::{exact_time, local_time, now, quoted};
use super::watchdog::watch;
use crate::daemon::client::Client;
use crate::daemon::failure::{At, Exit, Failure, Result, shown};
use crate::daemon::mounts::{Links, Location, Table};
use crate::daemon::protocol::Request;
use crate::fs::when::parse_time;
use crate::fs::{Log, Selection, SnapshotInfo, VersionInfo};

pub const VERSIONS: &str = ".versions";

pub struct Target {
    pub location: Location,
    pub typed: PathBuf,
    pub table: Table,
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
        let target = Target::find(path, Links::FollowAllButLast)?;
        if target.location.relative.starts_with(VERSIONS) {
            let advice = "this is a view of history; name the file itself, without .versions";
            return Err(Failure::usage(advice)).at(path);
        }
        target.location.mount.require_answer()?;
        watch(&target.location.mount, exit)?;
        Ok(target)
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
        quoted(&shown(&self.typed))
    }

    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        (Client::connect(&self.location.mount)?.ask(&request)).at(&self.typed)
    }

    pub fn follow<T: DeserializeOwned>(&self, doing: &'static str, request: Request) -> Result<T> {
        let client = Client::connect(&self.location.mount)?;
        let progress = Progress::start(doing);
        (client.follow(&request, &mut |done, total| progress.advance(done, total))).at(&self.typed)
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
        let found = self.location.absolute.symlink_metadata();
        self.ask(Request::Log(self.relative(), wanted)).map_err(|failure| match found {
Ok(found) if !found.is_file() && !found.is_dir() => Failure::new(format!(
"{} is a symbolic link or a special file, and only regular files have versions; \
 `varvefs restore --at WHEN` brings back any kind", shown(&self.typed))),
_ => failure,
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

    /// The root of the whole tree at a snapshot or a time, and that moment in words. A time is
    /// read here, once: in the user's zone, and so that `2h` does not move while it is in use.
    pub fn tree_at(&self, when: &OsStr) -> Result<(PathBuf, String)> {
        let snapshots: Vec<SnapshotInfo> = self.ask(Request::Snapshots)?;
        if snapshots.iter().any(|snapshot| snapshot.name == when) {
            let tree = self.root()?.join(VERSIONS).join(".at").join(when);
            return Ok((tree, format!("snapshot {}", shown(when))));
        }
        let now = now();
        let time = parse_time(&when.to_string_lossy(), now)
            .map_err(|error| Failure::usage(error).advise("no snapshot has that name either"))?;
        if time > now {
            let time = local_time(time);
            return Err(Failure::usage(format!("{time} is in the future")));
        }
        Ok((self.tree_at_time(time)?, local_time(time)))
    }

    /// For a path that is not in the tree of some moment.
    pub fn absent_at(&self, moment: &str) -> Failure {
        Failure::new(format!(
            "{} did not exist at {moment}, or is no longer kept; `varvefs log {}` shows its history",
            shown(&self.typed),
            self.word()
        ))
    }

    pub fn tree_at_time(&self, time: i64) -> Result<PathBuf> {
        let moments = self.root()?.join(VERSIONS).join(".at");
        Ok(moments.join(exact_time(time)))
    }
}
