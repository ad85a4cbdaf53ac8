//! The steps of one restore, for the command and for the page: from its source to a summary.

use std::collections::{HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::entry::Entry;
use super::origin::Origin;
use super::restorer::Restorer;
use super::source::Source;
use crate::cli::target::{Target, VERSIONS, is_fleeting};
use crate::daemon::client::Client;
use crate::daemon::failure::{At, Failure, Result, shown};
use crate::daemon::protocol::Request;
use crate::fs::{Log, Selection};

/// What was a symbolic link then leads nowhere, whatever stands at its path now.
fn open_in_history(target: &Target, path: &Path) -> Result<Option<Entry>> {
    let root = target.root()?;
    Entry::below(&root, path.strip_prefix(&root).map_err(Failure::new)?).at(path)
}

/// Comes before the moment from which a restore can be undone. If it fails, the bytes become a version when they are replaced.
pub fn save_open_files(target: &Target) -> bool {
    (target.ask(Request::SaveOpenFiles(target.relative()))).unwrap_or(false)
}

pub fn open_past(target: &Target, source: &Source) -> Result<Entry> {
    open_in_history(target, &source.path)?.ok_or_else(|| target.absent_at(&source.words))
}

/// A directory that is gone, in the last tree that had it. It may have been closed after the file in it was saved.
fn before_it_went(target: &Target, path: &Path) -> Option<PathBuf> {
    let root = target.root().ok()?;
    if Entry::below(&root, path).ok()?.is_some() {
        return None;
    }
    // Its history has the time at which it went.
    let history = Entry::below(&root, &Path::new(VERSIONS).join(path))
        .ok()??
        .metadata;
    let went = (history.mtime().checked_mul(1_000_000_000)?).checked_add(history.mtime_nsec())?;
    Some(target.tree_at_time(went - 1).ok()?.join(path))
}

/// The last version of a deleted file, as `restore` of that file alone would choose it.
fn last_version(target: &Target, path: &Path) -> Option<Entry> {
    let log = target.ask(Request::Log(path.into(), Selection::QUICK));
    let Log::File { versions, deleted } = log.ok()? else {
        return None;
    };
    let kept = (0..versions.len()).rfind(|at| !is_fleeting(&versions, *at, deleted));
    let history = target.root().ok()?.join(VERSIONS).join(path);
    open_in_history(target, &history.join(versions[kept?].version.to_string())).ok()?
}

/// What had been deleted in a directory before it went itself, the newest first. The log above it lacks that if it went to a trash.
fn deleted_in(target: &Target, directory: &Path) -> Vec<(PathBuf, i64)> {
    let wanted = Selection {
        only_deletions: true,
        ..Selection::QUICK
    };
    match target.ask(Request::Log(directory.into(), wanted)) {
        Ok(Log::Directory(changes)) => Vec::from_iter(
            changes
                .into_iter()
                .rev()
                .map(|it| (it.path.into(), it.time - 1)),
        ),
        _ => Vec::new(),
    }
}

/// Puts all of the source at `top`, which is a path from the restorer's root.
pub fn bring_back(
    target: &Target,
    (source, past): (&Source, &Entry),
    restorer: &mut Restorer,
    top: &Path,
) -> Result<()> {
    let (relative, history) = (&target.location.relative, target.root()?.join(VERSIONS));
    // A daemon that cannot lend room leaves the restore what any program has.
    let client = (!restorer.is_dry_run()).then(|| Client::connect(&target.location.mount));
    let _room = client.map(|it| it?.open_stream(&Request::Restoring));
    let is_in_place = restorer.root() == target.root()? && top == relative;
    if !restorer.is_dry_run() {
        target.drop_cached()?;
    }
    let bring = |restorer: &mut Restorer, past: &Entry, (tree, time): (&Path, i64), path: &Path| {
        restorer.set_origin(Origin {
            time,
            is_in_place,
            is_deletion: source.undoes_deletions,
        });
        let below = path.strip_prefix(relative).unwrap_or(path);
        let to = PathBuf::from_iter(top.iter().chain(below));
        let models = |walked: &Path| {
            let stored = walked
                .strip_prefix(top)
                .map_or(walked.to_owned(), |it| relative.join(it));
            let last = before_it_went(target, &stored).unwrap_or_default();
            [last, tree.join(&stored), history.join(stored)]
        };
        match parent(restorer, &to, models)? {
            Some((directory, name)) => restorer.run(past, &directory, &name, &to),
            None => restorer.plan_creation(past, &to),
        }
        Ok::<_, Failure>(())
    };
    bring(restorer, past, (&source.tree, source.time), relative)?;
    let mut seen = HashSet::<PathBuf>::from_iter(source.then.iter().map(|it| it.0.clone()));
    let mut ahead = VecDeque::from(source.then.clone());
    while let Some((path, time)) = ahead.pop_front() {
        let tree = target.tree_at_time(time)?;
        let mut past = open_in_history(target, &tree.join(target.former_path(&path, time)?))?;
        let is_empty = |it: &Entry| it.metadata.is_file() && it.metadata.len() == 0;
        if source.undoes_deletions && past.as_ref().is_none_or(is_empty) {
            let is_better = |it: &Entry| past.is_none() || !is_empty(it);
            past = last_version(target, &path).filter(is_better).or(past);
        }
        let is_there = open_in_history(target, &target.root()?.join(&path))?.is_some();
        let Some(past) = past else {
            if !is_there {
                restorer.pass_over(format!(
                    "{} was deleted, and was not brought back, since the tree of that time lacks it; `varvefs log` shows what is kept of it",
                    shown(target.as_typed(&path))
                ));
            }
            continue;
        };
        if source.moment.is_none() && past.is_directory() && !is_there {
            ahead.extend(
                deleted_in(target, &path)
                    .into_iter()
                    .filter(|it| seen.insert(it.0.clone())),
            );
        }
        let outcome = bring(restorer, &past, (&tree, time), &path);
        restorer.record(
            &top.join(path.strip_prefix(relative).unwrap_or(&path)),
            outcome,
        );
    }
    Ok(())
}

/// The live directory that the path is in, made again if it is gone, and the name in it. `None`
/// if it is gone and this is a dry run.
fn parent(
    restorer: &Restorer,
    path: &Path,
    models: impl Fn(&Path) -> [PathBuf; 3],
) -> Result<Option<(Entry, OsString)>> {
    let root = restorer.root();
    let mut directory = Entry::existing(root).at(root)?;
    let mut names = path.iter();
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
            None if restorer.is_dry_run() => return Ok(None),
            None => {
                let made = recreate_directory(&directory, name, &models(&walked)).at(&here)?;
                restorer.restore_rules(&walked);
                made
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
