//! What a restore is to bring back, and from when.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::deletions::last_emptying;
use crate::cli::target::{Moment, Target};
use crate::cli::units::{quoted, time_covering};
use crate::daemon::failure::{Failure, Result, shown};
use crate::fs::{Doubt, Log, Selection};

pub struct Source {
    pub path: PathBuf,
    /// The whole tree at that time, for parents that are gone too.
    pub tree: PathBuf,
    pub time: i64,
    pub words: String,
    /// For a numbered version: the newest one, if the file is there now.
    pub replaces: Option<u64>,
    /// The moment, if its tree may be inexact.
    pub moment: Option<Moment>,
    /// Paths of the store that are to come back afterwards, each as it was at its own time.
    pub then: Vec<(PathBuf, i64)>,
    /// What the user may have expected to come back too.
    pub remark: Option<String>,
    /// Whether its times are those of deletions, and not one that was asked for.
    pub undoes_deletions: bool,
}

pub type Doubts = BTreeMap<PathBuf, Doubt>;

impl Source {
    fn at(target: &Target, moment: Moment) -> Source {
        Source {
            path: moment.tree.join(&target.location.relative),
            tree: moment.tree.clone(),
            time: moment.taken,
            words: moment.words.clone(),
            replaces: None,
            moment: Some(moment),
            then: Vec::new(),
            remark: None,
            undoes_deletions: false,
        }
    }

    /// `asked` is a version's number or a moment. With `only_missing` and neither, a directory that
    /// is there gets back all that was deleted in it.
    pub fn of(target: &Target, asked: Asked, only_missing: bool) -> Result<Source> {
        let number = match asked {
            Asked::Moment(when) => {
                let source = Source::at(target, target.moment(when)?);
                let remark = target.moved_from(source.time).map(|former| {
                    format!(
                        "What is {} now was {} then. To get that back as it was, name that path, also with --to.",
                        shown(&target.typed),
                        shown(former)
                    )
                });
                return Ok(Source { remark, ..source });
            }
            Asked::Version(number) => Some(number),
            Asked::Nothing => None,
        };
        let is_there = target.location.absolute.symlink_metadata().is_ok();
        let newest = Selection {
            only_deletions: true,
            ..Selection::ALL
        };
        if let Log::Directory(deletions) = target.log(newest)? {
            let found = match (number, is_there) {
                (None, false) => Source::before_emptying(target)?,
                (None, true) if only_missing => {
                    let now = Source::at(target, target.moment(OsStr::new("now"))?);
                    let then = deletions
                        .into_iter()
                        .rev()
                        .map(|it| (it.path.into(), it.time - 1));
                    let words = "before its deletions".into();
                    Some(Source {
                        words,
                        moment: None,
                        undoes_deletions: true,
                        then: then.collect(),
                        ..now
                    })
                }
                _ => None,
            };
            return found.ok_or_else(|| {
                let advice =
                    "say when to take it back to, like --at '10 minutes ago', or add --missing";
                Failure::usage(format!("{} is a directory; {advice}", shown(&target.typed)))
            });
        }
        let Log::File { versions, deleted } = target.log(Selection::QUICK)? else {
            return Err(Failure::new("it has just become a directory; try again")
                .about(shown(&target.typed)));
        };
        let number = number.map_or_else(|| target.version_before(&versions, deleted), Ok)?;
        let time = (versions.iter().find(|it| it.version == number)).map_or(0, |it| it.time);
        Ok(Source {
            path: target.version(&versions, number)?,
            tree: target.tree_at_time(time)?,
            time,
            words: format!("version {number}"),
            replaces: versions.last().filter(|_| is_there).map(|it| it.version),
            moment: None,
            then: Vec::new(),
            remark: None,
            undoes_deletions: false,
        })
    }

    /// Whether it is the tree of `moment` that says what becomes of this path of the store.
    pub fn decides(&self, target: &Target, path: &Path, leaves_present: bool) -> bool {
        let is_left = leaves_present && target.as_typed(path).symlink_metadata().is_ok();
        !is_left && self.then.iter().all(|(later, _)| later != path)
    }

    fn before_emptying(target: &Target) -> Result<Option<Source>> {
        let older = |until| match target.log(Selection {
            until,
            ..Selection::QUICK
        })? {
            Log::Directory(changes) => Ok(changes),
            Log::File { .. } => Ok(Vec::new()),
        };
        let Some(mut emptying) = last_emptying(&target.location.relative, older)? else {
            return Ok(None);
        };
        let remark = emptying.earlier.as_ref().map(|(path, time)| {
            let (path, time) = (
                shown(target.as_typed(Path::new(path))),
                time_covering(*time, None),
            );
            let words = match emptying.has_left {
                true => format!("-- {}", quoted(&path)),
                false => format!("--missing {}", target.word()),
            };
            format!(
                "What was deleted earlier stays deleted, such as {path} at {time}; `varvefs restore {words}` brings that back too."
            )
        });
        // The log has only the last deletion of a path. One that came back meanwhile may be absent at the moment.
        let tree = target.tree_at_time(emptying.before)?;
        let relative = &target.location.relative;
        let top = tree.join(match emptying.has_left {
            true => relative.clone(),
            false => target.former_path(relative, emptying.before)?,
        });
        let is_absent = |(path, _): &(OsString, i64)| {
            let below = Path::new(path).iter().skip(relative.iter().count());
            PathBuf::from_iter(top.iter().chain(below))
                .symlink_metadata()
                .is_err_and(|it| it.kind() == ErrorKind::NotFound)
        };
        (emptying.saved_later).extend(emptying.deleted.into_iter().filter(is_absent));
        let then = emptying
            .saved_later
            .into_iter()
            .map(|(path, time): (OsString, _)| (path.into(), time));
        Ok(Some(Source {
            path: top,
            undoes_deletions: !emptying.has_left,
            then: then.collect(),
            remark,
            ..Source::at(target, target.moment_at(emptying.before)?)
        }))
    }
}

#[derive(Clone, Copy)]
pub enum Asked<'a> {
    Nothing,
    Version(u64),
    Moment(&'a OsStr),
}
