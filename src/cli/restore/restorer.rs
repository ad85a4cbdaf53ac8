//! Makes a live tree equal to a past one, entry by entry.
//!
//! Nothing is removed unless the past directory was listed whole, a file is replaced by a finished
//! copy wherever that can be, and other filesystems mounted in the tree are left alone. A failure costs only
//! its own entry.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::libc;
use nix::unistd::{AccessFlags, getuid};

use super::damage::{check_whole, has_known_damage, read_whole};
use super::entry::Entry;
use super::leftovers::{Journal, Leftovers, TEMPORARY, is_lock};
use super::origin::Origin;
use super::rules;
use super::source::Doubts;
use super::summary::{Action, Step, Summary};
use super::undo::UndoGuard;
use crate::cli::target::{Target, VERSIONS};
use crate::daemon::failure::{Exit, Failure, Result, shown};
use crate::daemon::protocol::Request;

/// Hears how a restore is getting on.
pub trait Watcher {
    fn count(&self, restored: u64, removed: u64);
    fn warn(&self, message: String);
}

#[derive(Clone, Copy)]
pub struct Manner {
    pub dry_run: bool,
    pub may_lose_history: bool,
    /// Whether all that is there stays as it is.
    pub only_missing: bool,
    /// A dry run then names all that is removed, and what the user may not change. No file is given up
    /// if the user could not bring it back.
    pub is_thorough: bool,
}

pub struct Restorer<'a> {
    target: &'a Target,
    root: PathBuf,
    /// The path that was named as the place to put things, which may well be a mount point.
    chosen: PathBuf,
    manner: Manner,
    /// The past tree may lack these paths although they were there, so none is removed.
    doubts: Doubts,
    /// For each past inode with several names.
    first_names: HashMap<u64, FirstName>,
    /// Live inodes with several names that already stand for a past inode.
    taken: HashSet<u64>,
    undo: UndoGuard,
    origin: Option<Origin>,
    /// The live inodes that programs have open to write, and that have not been warned of.
    open: HashSet<u64>,
    leftovers: Leftovers,
    /// Set in the first pass over a tree, with whether a quota has got in its way.
    met_quota: Option<bool>,
    /// Each is reported once, though a tree may be gone through twice.
    failed: HashSet<PathBuf>,
    /// The last directory that was found not to be append-only.
    renamable: Option<u64>,
    /// Only then is a file read that replaces nothing.
    has_known_damage: bool,
    watcher: &'a dyn Watcher,
    summary: Summary,
}

/// The first name of a file with hard links that has been restored. The others are linked to it.
#[derive(Clone)]
struct FirstName {
    path: PathBuf,
    live_inode: u64,
    past_links: u64,
}

/// A name in a live directory, and its path from the restorer's root.
#[derive(Clone, Copy)]
struct Destination<'a> {
    directory: &'a Entry,
    name: &'a OsStr,
    path: &'a Path,
}

impl Destination<'_> {
    fn leads_into_history(&self, name: &OsStr) -> bool {
        self.path.as_os_str().is_empty() && name == VERSIONS
    }
}

impl<'a> Restorer<'a> {
    pub fn new(
        target: &'a Target,
        root: PathBuf,
        manner: Manner,
        doubts: Doubts,
        watcher: &'a dyn Watcher,
    ) -> Restorer<'a> {
        Restorer {
            target,
            root,
            chosen: PathBuf::new(),
            manner,
            doubts,
            first_names: HashMap::new(),
            taken: HashSet::new(),
            undo: UndoGuard::default(),
            origin: None,
            leftovers: Leftovers::default(),
            open: (target.ask(Request::OpenToWrite(target.relative()))).unwrap_or_default(),
            met_quota: None,
            failed: HashSet::new(),
            renamable: None,
            has_known_damage: !manner.dry_run && has_known_damage(target),
            watcher,
            summary: Summary::default(),
        }
    }

    pub fn allow_mount_at(&mut self, path: &Path) {
        self.chosen = path.to_owned();
    }

    pub fn set_origin(&mut self, origin: Origin) {
        self.origin = Some(origin);
    }

    /// When the tree was as it is being restored. `None` if it is put somewhere else.
    fn time(&self) -> Option<i64> {
        self.origin.filter(|it| it.is_in_place).map(|it| it.time)
    }

    /// For a directory that has just been made again.
    pub fn restore_rules(&self, path: &Path) {
        let unset = self
            .time()
            .map(|it| rules::bring_back(self.target, path, it));
        for why in unset.into_iter().flatten() {
            self.warn(why.about(shown(self.root.join(path))).message);
        }
    }

    pub fn pass_over(&mut self, message: String) {
        self.summary.passed_over += 1;
        self.warn(message);
    }

    pub fn run(&mut self, past: &Entry, directory: &Entry, name: &OsStr, path: &Path) {
        let to = Destination {
            directory,
            name,
            path,
        };
        // What exceeds a quota may fit once the rest has been removed or has shrunk, so it gets a second pass.
        self.met_quota = past.is_directory().then_some(false);
        loop {
            let outcome = match self.overwrite_if_better(past, to) {
                Ok(false) => self.restore(past, to),
                outcome => outcome.map(drop),
            };
            self.record(path, outcome);
            if self.met_quota.take() != Some(true) {
                break;
            }
        }
        if past.metadata.is_file()
            && !self.manner.only_missing
            && path == self.target.location.relative
            && let Some(journal) = Journal::beside(directory, name)
        {
            self.warn(format!(
                "SQLite will apply {} to this database, which damages it unless both are of one moment; restore that too, or move it away",
                shown(self.root.join(path).with_file_name(journal))
            ));
        }
    }

    /// For a dry run, in a directory that is gone.
    pub fn plan_creation(&mut self, past: &Entry, path: &Path) {
        self.plan(Action::Create, past, None, path);
    }

    fn plan(&mut self, action: Action, subject: &Entry, live: Option<Entry>, path: &Path) {
        let (found, comes_back) = (&subject.metadata, action != Action::Remove);
        let opens = || {
            let (now, then) = (live?.attributes().ok()?, subject.attributes().ok()?);
            let is_wider = then.mode & !now.mode & 0o077 != 0 || then.owner != now.owner;
            (is_wider && !found.is_symlink()).then_some([now.mode, then.mode])
        };
        self.summary.planned.push(Step {
            action,
            path: path.to_owned(),
            is_directory: subject.is_directory(),
            likeness: (comes_back && found.is_file())
                .then(|| (found.len(), found.mtime(), found.mtime_nsec())),
            opens: comes_back.then(opens).flatten(),
        });
    }

    /// Removes what a restore has brought back.
    #[cfg(feature = "web")]
    pub fn take_away(&mut self, directory: &Entry, name: &OsStr, path: &Path) {
        let outcome = self.remove(Destination {
            directory,
            name,
            path,
        });
        self.record(path, outcome);
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn is_dry_run(&self) -> bool {
        self.manner.dry_run
    }

    pub fn warn(&self, message: String) {
        self.watcher.warn(message);
    }

    pub fn finish(self) -> Summary {
        for FirstName {
            path, past_links, ..
        } in self.first_names.values().filter(|_| !self.manner.dry_run)
        {
            if self.time().is_some()
                && path
                    .symlink_metadata()
                    .is_ok_and(|it| it.nlink() < *past_links)
            {
                self.warn(format!("{} had hard links then that were not restored, and is no longer one file with them", shown(path)));
            }
        }
        Summary {
            cap: self.undo.smallest_cap(),
            ..self.summary
        }
    }

    pub fn record(&mut self, path: &Path, outcome: Result<()>) {
        if let Err(failure) = outcome {
            if failure.errno == Some(libc::EDQUOT) && self.met_quota.is_some() {
                return self.met_quota = Some(true);
            }
            if !self.failed.insert(path.to_owned()) {
                return;
            }
            self.summary.lacks_room |= failure.errno == Some(libc::ENOSPC);
            self.summary.failures += 1;
            if self.summary.failure != Some(Exit::Unavailable) {
                self.summary.failure = Some(failure.exit);
            }
            self.warn(failure.about(shown(self.root.join(path))).message);
        }
    }

    /// Whether to go ahead with a change.
    fn proceed(&mut self, action: Action, subject: &Entry, to: Destination) -> bool {
        if matches!(action, Action::Replace | Action::Remove) {
            self.warn_if_open(to);
        }
        if self.manner.dry_run {
            let live = || to.directory.child(to.name).ok().flatten();
            let live = self.manner.is_thorough.then(live).flatten();
            let may_overwrite =
                |it: &Entry| action != Action::Remove && it.allows(AccessFlags::W_OK);
            if self.manner.is_thorough
                && !(to.directory.is_writable()
                    || to.directory.lacks_owner_access()
                    || live.as_ref().is_some_and(may_overwrite))
            {
                self.warn(format!(
                    "{}: you may not change it, so this will fail",
                    shown(self.root.join(to.path))
                ));
            }
            self.plan(action, subject, live, to.path);
        } else {
            (self.watcher).count(self.summary.restored, self.summary.removed);
        }
        !self.manner.dry_run
    }

    /// A program keeps the file that it has opened, also when that has lost its name.
    fn warn_if_open(&mut self, to: Destination) {
        if !self.open.is_empty()
            && let Ok(Some(live)) = to.directory.child(to.name)
            && self.open.remove(&live.metadata.ino())
        {
            self.warn(format!(
                "{} is open in a program; stop that program now, since what it writes after the restore may be lost",
                shown(self.root.join(to.path))
            ));
        }
    }

    fn live(&self, to: Destination) -> Result<Option<Entry>> {
        let live = to.directory.child(to.name)?;
        let device = to.directory.metadata.dev();
        let elsewhere = live.as_ref().is_some_and(|it| it.metadata.dev() != device);
        let is_mounted = || elsewhere || self.target.table.is_mount_point(&self.root.join(to.path));
        if to.path != self.chosen && is_mounted() {
            return Err(Failure::new(
                "something is mounted here, so it was left alone",
            ));
        }
        Ok(live)
    }

    /// Overwrites a single file in place if replacing it would lose its hard links or its owner.
    /// Files in a tree are always replaced, since their hard links may lie outside the tree.
    fn overwrite_if_better(&mut self, past: &Entry, to: Destination) -> Result<bool> {
        let live = self.live(to)?;
        let Some(live) = live.filter(|live| live.metadata.is_file() && past.metadata.is_file())
        else {
            return Ok(false);
        };
        let is_anothers = !getuid().is_root() && live.metadata.uid() != getuid().as_raw();
        let better = live.metadata.nlink() > 1 || is_anothers || !to.directory.is_writable();
        if !better || self.manner.only_missing || live.has_content_of(past)? {
            return Ok(false);
        }
        self.check_undoable(&live, to)?;
        if live.metadata.nlink() > 1 {
            self.warn(format!(
                "{} has other hard links, which get these bytes too; --to puts the version in a file of its own",
                shown(self.root.join(to.path))
            ));
        }
        if self.proceed(Action::Replace, past, to) {
            check_whole(past)?;
            live.overwrite(past)?;
            self.summary.restored += 1;
        }
        Ok(true)
    }

    /// Flags would stand in the way of the rest of the restore and of its undoing, so they are only reported.
    fn restore(&mut self, past: &Entry, to: Destination) -> Result<()> {
        if self.would_harm(past, to)? {
            return Ok(());
        }
        let is_left_alone = self.manner.only_missing && self.live(to)?.is_some();
        self.restore_entry(past, to)?;
        let wanted = past.flags();
        if !self.manner.dry_run
            && !is_left_alone
            && self.live(to)?.is_some_and(|it| it.flags() != wanted)
        {
            let path = shown(self.root.join(to.path));
            self.warn(format!(
                "{path} had other flags then; root can set them with `chattr ={wanted}`"
            ));
        }
        Ok(())
    }

    /// Whether it is a lock or a journal that would come back beside files of another moment.
    fn would_harm(&self, past: &Entry, to: Destination) -> Result<bool> {
        let is_named = to.path == self.target.location.relative;
        let mixes_moments = |it: &Origin| it.is_deletion || self.manner.only_missing;
        let Some(origin) = self.origin.filter(|it| !is_named && mixes_moments(it)) else {
            return Ok(false);
        };
        if is_lock(to.path)
            || (self.manner.only_missing
                && self
                    .leftovers
                    .is_stale_state(&self.root.join(to.path), origin))
        {
            return Ok(true);
        }
        let is_stale = self
            .leftovers
            .is_stale_journal(past, to.directory, to.name, origin);
        if is_stale && self.live(to)?.is_none() {
            self.warn(format!(
                "{} was not brought back, since a journal of another moment damages the database beside it; name it to get it all the same",
                shown(self.root.join(to.path))
            ));
        }
        Ok(is_stale)
    }

    fn restore_entry(&mut self, past: &Entry, to: Destination) -> Result<()> {
        let live = self.live(to)?;
        if let Some(live) = live.as_ref().filter(|_| self.manner.only_missing) {
            if past.is_directory() && live.is_directory() {
                self.restore_children(past, live, to, &past.names()?);
            }
            return Ok(());
        }
        if past.is_directory() {
            return self.restore_directory(past, live, to);
        }
        let inode = past.metadata.ino();
        if let Some(FirstName {
            path: first,
            live_inode,
            ..
        }) = self.first_names.get(&inode).cloned()
        {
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
                Ok(to.directory.link(name, &first)?)
            };
            return self.replace(past, live, to, link);
        }
        match live {
            Some(live) if self.can_stay(&live, past)? => {
                self.restore_attributes(&live, past, to, false)?
            }
            live => {
                let (mut owned, mut inode) = (true, None);
                self.replace(past, live, to, |name| {
                    let made = to.directory.create_like(name, past)?;
                    inode = Some(made.metadata.ino());
                    owned = made.set_attributes(&past.attributes()?)?;
                    Ok(())
                })?;
                if let Some(inode) = inode {
                    self.leftovers.note_made(inode, self.origin);
                }
                self.summary
                    .disowned
                    .extend((!owned).then(|| self.root.join(to.path)));
            }
        }
        if past.metadata.nlink() > 1
            && let Some(live) = to.directory.child(to.name)?
        {
            let first = FirstName {
                path: self.root.join(to.path),
                live_inode: live.metadata.ino(),
                past_links: past.metadata.nlink(),
            };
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

    fn restore_attributes(
        &mut self,
        live: &Entry,
        past: &Entry,
        to: Destination,
        counted: bool,
    ) -> Result<()> {
        let wanted = past.attributes()?;
        if live.attributes()? != wanted && self.proceed(Action::SetAttributes, past, to) {
            let owned = live.set_attributes(&wanted)?;
            self.summary
                .disowned
                .extend((!owned).then(|| self.root.join(to.path)));
            self.summary.restored += u64::from(!counted);
        }
        Ok(())
    }

    /// Has `make` build the entry under another name, then moves it into place.
    fn replace(
        &mut self,
        past: &Entry,
        live: Option<Entry>,
        to: Destination,
        make: impl FnOnce(&OsStr) -> Result<()>,
    ) -> Result<()> {
        if let Some(live) = &live {
            self.check_undoable(live, to)?;
        }
        let directory = Some(to.directory.metadata.ino());
        if self.renamable != directory && to.directory.is_append_only() {
            return Err(Failure::new(
                "left alone, since its directory is append-only; root can lift that with `chattr -a`",
            ));
        }
        self.renamable = directory;
        let action = live.as_ref().map_or(Action::Create, |_| Action::Replace);
        if !self.proceed(action, past, to) {
            return Ok(());
        }
        let replaces = live.is_some();
        let is_first_name = !self.first_names.contains_key(&past.metadata.ino());
        if replaces && is_first_name {
            check_whole(past)?;
        }
        let temporary = OsString::from(format!("{TEMPORARY}{:016x}", fastrand::u64(..)));
        let outcome = make(&temporary).and_then(|()| {
            if live.as_ref().is_some_and(Entry::is_directory) {
                self.remove(to)?;
            }
            Ok(to.directory.rename(&temporary, to.name)?)
        });
        if let Err(failure) = outcome {
            let _ = to.directory.unlink(&temporary);
            // A quota may hold the old bytes or the new, though not both side by side.
            let is_plain = |it: &Entry| it.metadata.is_file() && it.metadata.nlink() == 1;
            let fits = |live: &Entry| {
                let growth = past
                    .metadata
                    .blocks()
                    .saturating_sub(live.metadata.blocks());
                to.directory.room().is_ok_and(|room| growth * 512 <= room)
            };
            match live.filter(|live| {
                failure.errno == Some(libc::EDQUOT)
                    && is_plain(live)
                    && is_plain(past)
                    && fits(live)
            }) {
                Some(live) => live.overwrite(past)?,
                None => return Err(failure),
            }
        }
        if self.has_known_damage && !replaces && read_whole(past).is_err() {
            let path = shown(self.root.join(to.path));
            self.warn(format!(
                "{path} is back, but is damaged and cannot be read whole"
            ));
        }
        self.summary.restored += 1;
        Ok(())
    }

    fn restore_directory(
        &mut self,
        past: &Entry,
        live: Option<Entry>,
        to: Destination,
    ) -> Result<()> {
        let wanted = past.names()?;
        let changes = |it: &Summary| it.restored + it.removed + it.failures;
        let changes_before = changes(&self.summary);
        let live = match live {
            Some(live) if live.is_directory() => live,
            other => {
                if other.is_some() {
                    self.remove(to)?;
                }
                if !self.proceed(Action::Create, past, to) {
                    return Ok(());
                }
                self.summary.restored += 1;
                let made = to.directory.create_like(to.name, past)?;
                self.leftovers.note_made(made.metadata.ino(), self.origin);
                self.restore_rules(to.path);
                made
            }
        };
        self.make_accessible(&live)?;
        let extra = live.names()?.into_iter();
        let extra: Vec<_> = extra
            .filter(|name| wanted.binary_search(name).is_err())
            .filter(|name| !self.doubts.contains_key(&to.path.join(name)))
            .collect();
        // What is missing comes back first, so that an interrupted restore has removed the least.
        self.restore_children(past, &live, to, &wanted);
        let names = extra.iter().filter(|name| !to.leads_into_history(name));
        self.for_each_child(&live, to, names, Self::remove);
        let counted = changes_before != changes(&self.summary) || live.lacks_owner_access();
        self.restore_attributes(&live, past, to, counted)
    }

    fn restore_children(
        &mut self,
        past: &Entry,
        live: &Entry,
        to: Destination,
        names: &[OsString],
    ) {
        let names = names.iter().filter(|name| !to.leads_into_history(name));
        self.for_each_child(live, to, names, |this, below| {
            let past = past.child(below.name)?;
            this.restore(&past.ok_or(io::Error::from(ErrorKind::NotFound))?, below)
        });
    }

    /// Acts on each of these names in the directory at `to`. A failure does not stop the others.
    fn for_each_child<'n>(
        &mut self,
        directory: &Entry,
        to: Destination,
        names: impl IntoIterator<Item = &'n OsString>,
        act: impl Fn(&mut Self, Destination) -> Result<()>,
    ) {
        for name in names {
            let path = &to.path.join(name);
            let child = Destination {
                directory,
                name,
                path,
            };
            let outcome = act(self, child);
            self.record(path, outcome);
        }
    }

    /// Gives the owner full access to a directory, which a user other than root needs to change it.
    fn make_accessible(&self, directory: &Entry) -> Result<()> {
        if !self.manner.dry_run && directory.lacks_owner_access() {
            directory.set_mode(directory.metadata.mode() & 0o7777 | 0o700)?;
        }
        Ok(())
    }

    fn remove(&mut self, to: Destination) -> Result<()> {
        let Some(live) = self.live(to)? else {
            return Ok(());
        };
        if self.lacks_past(&live, to) {
            self.pass_over(format!(
                "{} was left alone: it existed then, perhaps at another path, but no version from then is kept",
                shown(self.root.join(to.path))
            ));
            return Ok(());
        }
        self.check_undoable(&live, to)?;
        if self.summary.lacks_room {
            return Err(Failure::new(
                "not removed, since there would be no room to undo that; make room, and restore again",
            ));
        }
        if !self.proceed(Action::Remove, &live, to) {
            if self.manner.is_thorough && live.is_directory() {
                self.for_each_child(&live, to, &live.names()?, Self::remove);
            }
            return Ok(());
        }
        if live.is_directory() {
            self.make_accessible(&live)?;
            let passed_over = self.summary.passed_over;
            self.for_each_child(&live, to, &live.names()?, Self::remove);
            if self.summary.passed_over > passed_over {
                return Ok(());
            }
            to.directory.remove_empty(to.name)?;
        } else {
            to.directory.unlink(to.name)?;
        }
        self.summary.removed += 1;
        Ok(())
    }

    /// Whether removing a file would take the only copy out of the tree, since its earlier one cannot come back.
    fn lacks_past(&self, live: &Entry, to: Destination) -> bool {
        let Some(time) = self.time().filter(|_| live.metadata.is_file()) else {
            return false;
        };
        // Many programs save by making a new file, so it may be known only by its name in a folder that has moved.
        let was_in_doubt = || {
            let directory = self.target.former_path(to.path.parent()?, time).ok()?;
            self.doubts.get(&directory.join(to.name))
        };
        (self.target.ask(Request::LacksPast(to.path.into(), time))).unwrap_or(false)
            || (!self.doubts.is_empty() && was_in_doubt().is_some())
    }

    /// Where no history is kept, whatever is replaced or removed is gone for good.
    fn check_undoable(&mut self, live: &Entry, to: Destination) -> Result<()> {
        let is_anothers = live.metadata.uid() != getuid().as_raw();
        let must_read = self.manner.is_thorough || (is_anothers && !self.manner.may_lose_history);
        if must_read && live.metadata.is_file() && !live.allows(AccessFlags::R_OK) {
            return Err(Failure::new(
                "left alone, since you may not read it, and so could not undo this",
            ));
        }
        if self.manner.may_lose_history || self.root != self.target.root()? {
            return Ok(());
        }
        let directory = to.path.parent().unwrap_or(to.path);
        self.undo
            .admit(self.target, directory, live.metadata.blocks() * 512)
    }
}
