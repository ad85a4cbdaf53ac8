//! Makes a live tree equal to a past one, entry by entry.
//!
//! Nothing is removed unless the past directory was listed whole, a file is replaced only by a
//! finished copy, and other filesystems mounted in the tree are left alone. A failure costs only
//! its own entry.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::getuid;

use super::entry::Entry;
use crate::cli::target::{Target, VERSIONS};
use crate::cli::terminal::Progress;
use crate::daemon::failure::{Exit, Failure, Result, shown};
use crate::daemon::protocol::Request;
use crate::fs::Policy;

#[derive(Default)]
pub struct Tally {
    pub restored: u64,
    pub removed: u64,
    /// Entries that could not be given their old owner.
    pub disowned: u64,
    pub failures: u64,
    pub failure: Option<Exit>,
    /// What a dry run would have done.
    pub planned: Vec<String>,
}

pub struct Rewind<'a> {
    target: &'a Target,
    root: PathBuf,
    dry_run: bool,
    may_lose_history: bool,
    /// For each past inode with several names: the first of them restored, and its live inode.
    first_names: HashMap<u64, (PathBuf, u64)>,
    /// Live inodes with several names that already stand for a past inode.
    taken: HashSet<u64>,
    /// The last directory whose policy was found to keep history.
    undoable: Option<PathBuf>,
    progress: Progress,
    tally: Tally,
}

/// A name in a live directory, and its path from the root of the store.
#[derive(Clone, Copy)]
struct Spot<'a> {
    directory: &'a Entry,
    name: &'a OsStr,
    path: &'a Path,
}

impl<'a> Rewind<'a> {
    pub fn new(target: &'a Target, dry_run: bool, may_lose_history: bool) -> Result<Rewind<'a>> {
        Ok(Rewind {
            target,
            root: target.root()?,
            dry_run,
            may_lose_history,
            first_names: HashMap::new(),
            taken: HashSet::new(),
            undoable: None,
            progress: Progress::start("Restoring"),
            tally: Tally::default(),
        })
    }

    pub fn run(mut self, past: &Entry, directory: &Entry, name: &OsStr) -> Tally {
        let path = &self.target.location.relative;
        let spot = Spot {
            directory,
            name,
            path,
        };
        let outcome = match self.overwrite_if_better(past, spot) {
            Ok(false) => self.restore(past, spot),
            outcome => outcome.map(drop),
        };
        self.record(path, outcome);
        self.tally
    }

    fn record(&mut self, path: &Path, outcome: Result<()>) {
        if let Err(failure) = outcome {
            self.tally.failures += 1;
            if self.tally.failure != Some(Exit::Unavailable) {
                self.tally.failure = Some(failure.exit);
            }
            (self.progress).interject(&failure.about(shown(self.root.join(path))));
        }
    }

    /// Whether to go ahead with a change.
    fn proceed(&mut self, verb: &str, spot: Spot) -> bool {
        if self.dry_run {
            let path = shown(self.root.join(spot.path));
            self.tally.planned.push(format!("{verb} {path}"));
        } else {
            let (restored, removed) = (self.tally.restored, self.tally.removed);
            (self.progress).describe(format!("{restored} put back, {removed} removed"));
        }
        !self.dry_run
    }

    fn live(&self, spot: Spot) -> Result<Option<Entry>> {
        let live = spot.directory.child(spot.name)?;
        let is_root = spot.path.as_os_str().is_empty();
        let device = spot.directory.metadata.dev();
        let elsewhere = live.as_ref().is_some_and(|it| it.metadata.dev() != device);
        if elsewhere || (!is_root && self.target.table.is_mount_point(&self.root.join(spot.path))) {
            return Err(Failure::new(
                "something is mounted here, so it was left alone",
            ));
        }
        Ok(live)
    }

    /// One file that was asked for by name keeps its other names, and its owner if that is
    /// another user. In a tree the other names may lead outside, so there files are replaced.
    fn overwrite_if_better(&mut self, past: &Entry, spot: Spot) -> Result<bool> {
        let live = self.live(spot)?;
        let Some(live) = live.filter(|live| live.metadata.is_file() && past.metadata.is_file())
        else {
            return Ok(false);
        };
        let is_anothers = !getuid().is_root() && live.metadata.uid() != getuid().as_raw();
        let better = live.metadata.nlink() > 1 || is_anothers || !spot.directory.is_open_to_us();
        if !better || live.has_content_of(past)? {
            return Ok(false);
        }
        self.check_undoable(&live, spot)?;
        if self.proceed("replace", spot) {
            live.overwrite(past)?;
            self.tally.restored += 1;
        }
        Ok(true)
    }

    fn restore(&mut self, past: &Entry, spot: Spot) -> Result<()> {
        let live = self.live(spot)?;
        if past.is_directory() {
            return self.restore_directory(past, live, spot);
        }
        let inode = past.metadata.ino();
        if let Some((first, live_inode)) = self.first_names.get(&inode).cloned() {
            if live
                .as_ref()
                .is_some_and(|it| it.metadata.ino() == live_inode)
            {
                return Ok(());
            }
            let link = |name: &OsStr| {
                let first = Entry::existing(&first)?;
                if first.metadata.ino() != live_inode {
                    return Err(Failure::new("its other name changed during the restore"));
                }
                Ok(spot.directory.link(name, &first)?)
            };
            return self.replace(live, spot, link);
        }
        match live {
            Some(live) if self.can_stay(&live, past)? => self.retouch(&live, past, spot, false)?,
            live => {
                let mut owned = true;
                self.replace(live, spot, |name| {
                    let made = spot.directory.create_like(name, past)?;
                    owned = made.set_attributes(&past.attributes()?)?;
                    Ok(())
                })?;
                self.tally.disowned += u64::from(!owned);
            }
        }
        if past.metadata.nlink() > 1
            && let Some(live) = spot.directory.child(spot.name)?
        {
            let first = (self.root.join(spot.path), live.metadata.ino());
            self.first_names.insert(inode, first);
        }
        Ok(())
    }

    fn can_stay(&mut self, live: &Entry, past: &Entry) -> Result<bool> {
        let (inode, links) = (live.metadata.ino(), live.metadata.nlink());
        if self.taken.contains(&inode) {
            return Ok(false);
        }
        // A live file that cannot be read, or is damaged, is what a restore is for.
        if !live.has_content_of(past).unwrap_or(false) {
            return Ok(false);
        }
        if links > 1 {
            // Changing its attributes would change them under names outside the tree too.
            if links != past.metadata.nlink() && live.attributes()? != past.attributes()? {
                return Ok(false);
            }
            self.taken.insert(inode);
        }
        Ok(true)
    }

    fn retouch(&mut self, live: &Entry, past: &Entry, spot: Spot, counted: bool) -> Result<()> {
        let wanted = past.attributes()?;
        if live.attributes()? != wanted && self.proceed("set attributes of", spot) {
            self.tally.disowned += u64::from(!live.set_attributes(&wanted)?);
            self.tally.restored += u64::from(!counted);
        }
        Ok(())
    }

    /// Has `make` build the entry under another name, then moves it into place.
    fn replace(
        &mut self,
        live: Option<Entry>,
        spot: Spot,
        make: impl FnOnce(&OsStr) -> Result<()>,
    ) -> Result<()> {
        if let Some(live) = &live {
            self.check_undoable(live, spot)?;
        }
        if !self.proceed(if live.is_some() { "replace" } else { "create" }, spot) {
            return Ok(());
        }
        let draft = OsString::from(format!(".varvefs-restore-{:016x}", fastrand::u64(..)));
        let outcome = make(&draft).and_then(|()| {
            if live.is_some_and(|live| live.is_directory()) {
                self.remove(spot)?;
            }
            Ok(spot.directory.rename(&draft, spot.name)?)
        });
        outcome.inspect_err(|_| _ = spot.directory.unlink(&draft))?;
        self.tally.restored += 1;
        Ok(())
    }

    fn restore_directory(&mut self, past: &Entry, live: Option<Entry>, spot: Spot) -> Result<()> {
        let is_history = |name: &OsString| spot.path.as_os_str().is_empty() && name == VERSIONS;
        let wanted = past.names()?;
        let changes_before = self.tally.restored + self.tally.removed;
        let live = match live {
            Some(live) if live.is_directory() => live,
            other => {
                if other.is_some() {
                    self.remove(spot)?;
                }
                if !self.proceed("create", spot) {
                    return Ok(());
                }
                self.tally.restored += 1;
                spot.directory.create_like(spot.name, past)?
            }
        };
        self.open_up(&live)?;
        let extra = live.names()?.into_iter();
        let extra: Vec<_> = extra
            .filter(|name| wanted.binary_search(name).is_err())
            .collect();
        // What is missing comes back first, so that an interrupted restore has removed the least.
        let names = wanted.iter().filter(|name| !is_history(name));
        self.for_each_child(&live, spot, names, |this, below| {
            let past = past.child(below.name)?;
            this.restore(&past.ok_or(io::Error::from(ErrorKind::NotFound))?, below)
        });
        let names = extra.iter().filter(|name| !is_history(name));
        self.for_each_child(&live, spot, names, Self::remove);
        let counted =
            changes_before != self.tally.restored + self.tally.removed || live.was_closed_to_us();
        self.retouch(&live, past, spot, counted)
    }

    /// Acts on each of these names in the directory at `spot`. A failure does not stop the others.
    fn for_each_child<'n>(
        &mut self,
        directory: &Entry,
        spot: Spot,
        names: impl IntoIterator<Item = &'n OsString>,
        act: impl Fn(&mut Self, Spot) -> Result<()>,
    ) {
        for name in names {
            let path = &spot.path.join(name);
            let child = Spot {
                directory,
                name,
                path,
            };
            let outcome = act(self, child);
            self.record(path, outcome);
        }
    }

    /// Lets an ordinary user work in a directory of their own that they had closed.
    fn open_up(&self, directory: &Entry) -> Result<()> {
        if !self.dry_run && directory.was_closed_to_us() {
            directory.set_mode(directory.metadata.mode() & 0o7777 | 0o700)?;
        }
        Ok(())
    }

    fn remove(&mut self, spot: Spot) -> Result<()> {
        let Some(live) = self.live(spot)? else {
            return Ok(());
        };
        self.check_undoable(&live, spot)?;
        if !self.proceed("remove", spot) {
            return Ok(());
        }
        if live.is_directory() {
            self.open_up(&live)?;
            self.for_each_child(&live, spot, &live.names()?, Self::remove);
            spot.directory.remove_empty(spot.name)?;
        } else {
            spot.directory.unlink(spot.name)?;
        }
        self.tally.removed += 1;
        Ok(())
    }

    /// Where no history is kept, a file that is replaced or removed is gone for good.
    fn check_undoable(&mut self, live: &Entry, spot: Spot) -> Result<()> {
        let directory = spot.path.parent().unwrap_or(spot.path);
        if self.may_lose_history
            || !live.metadata.is_file()
            || self.undoable.as_deref() == Some(directory)
        {
            return Ok(());
        }
        let (policy, _): (Policy, Option<OsString>) =
            self.target.ask(Request::Policy(directory.into()))?;
        if policy.deleted == 0 || (policy.all == 0 && policy.last < 2) {
            return Err(Failure::new(
                "left alone, since the policy here keeps no history to undo this from; --yes goes ahead",
            ));
        }
        self.undoable = Some(directory.to_owned());
        Ok(())
    }
}
