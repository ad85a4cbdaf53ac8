//! `log`: the versions of a file, or what changed below a directory.

use std::ffi::OsStr;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::styling::{AnsiColor, Style};
use serde_json::{Value, json};

use super::bursts::summary;
use super::target::Target;
use super::terminal::{Brush, note, page_lines, print_json};
use super::units::{exact_time, now, size, time_covering};
use crate::daemon::failure::{Failure, Result, shown};
use crate::fs::when::parse_time;
use crate::fs::{self, Change, ChangeKind, Selection, VersionInfo};

/// List the versions of a file, or what was saved, renamed and deleted below a directory
///
/// The newest comes first. STORED is what a version added to the disks. The path may be one that
/// has been deleted. A directory's log begins with any burst of overwritten, renamed or deleted files, and
/// the command that undoes it.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs log notes.txt
  varvefs log --deleted --since yesterday .")]
pub struct Log {
    /// Print JSON, oldest first
    #[arg(long)]
    json: bool,
    /// Only the newest N
    #[arg(short = 'n', long, value_name = "N")]
    limit: Option<usize>,
    /// Only since this time: '2026-03-01 14:00', yesterday, 2h
    #[arg(long, value_name = "WHEN")]
    since: Option<String>,
    /// Only up to this time
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    /// Only deletions, and what has left the directory for a trash
    #[arg(long)]
    deleted: bool,
    /// Files or directories in a mounted store
    #[arg(value_name = "PATH", default_value = ".")]
    paths: Vec<PathBuf>,
}

impl Log {
    pub fn run(self) -> Result<()> {
        let read = |text: &Option<String>, otherwise| {
            let time = text.as_deref().map(|text| parse_time(text, now()));
            time.unwrap_or(Ok(otherwise)).map_err(Failure::usage)
        };
        // A time that was copied from a log has been rounded up.
        let digits = self
            .since
            .as_ref()
            .and_then(|it| it.rsplit_once('.'))
            .map(|it| it.1.len());
        let rounding = match digits {
            Some(3) => 999_999,
            Some(6) => 999,
            _ => 0,
        };
        let wanted = Selection {
            since: read(&self.since, i64::MIN)?.saturating_sub(rounding),
            until: read(&self.until, i64::MAX)?,
            only_deletions: self.deleted,
            ..Selection::ALL
        };
        let [path] = &self.paths[..] else {
            return self.show_several(wanted);
        };
        let target = Target::path(path)?.followed()?;
        match self.ask(&target, wanted)? {
            fs::Log::File { versions, deleted } => self.show_versions(&versions, deleted),
            fs::Log::Directory(changes) => {
                let summary = match self.json {
                    true => Vec::new(),
                    false => summary(&target, &changes, wanted, self.limit)?,
                };
                let changes = renamed(changes, |path| target.way_to(path));
                self.show_changes(&changes, summary)?;
                if let count @ Selection::MAX_CHANGES.. = changes.len() {
                    let before = exact_time(changes[0].time - 1);
                    note(format!(
                        "Those are the newest {count}; `--until {before}` lists those before."
                    ));
                }
                Ok(())
            }
        }
    }

    fn ask(&self, target: &Target, wanted: Selection) -> Result<fs::Log> {
        match self.limit {
            Some(limit) => target.newest_log(wanted, limit),
            None => target.log(wanted),
        }
    }

    /// One list, with each path as it would be typed.
    fn show_several(&self, wanted: Selection) -> Result<()> {
        let mut all = Vec::new();
        for path in &self.paths {
            let target = Target::path(path)?.followed()?;
            let changes = match self.ask(&target, wanted)? {
                fs::Log::Directory(changes) => changes,
                fs::Log::File { versions, deleted } => {
                    let saves = versions.into_iter().map(|it| {
                        let VersionInfo {
                            version,
                            time,
                            size,
                            stored_bytes,
                        } = it;
                        (
                            time,
                            ChangeKind::Saved {
                                version,
                                size,
                                stored_bytes,
                            },
                        )
                    });
                    let changes = saves.chain(deleted.map(|time| (time, ChangeKind::Deleted)));
                    changes
                        .map(|(time, kind)| Change {
                            path: target.relative(),
                            time,
                            kind,
                            other: None,
                        })
                        .collect()
                }
            };
            all.extend(renamed(changes, |path| target.as_typed(path)));
        }
        all.sort_by_key(|change| change.time);
        let surplus = all.len().saturating_sub(self.limit.unwrap_or(usize::MAX));
        self.show_changes(&all[surplus..], Vec::new())
    }

    fn show_versions(&self, versions: &[VersionInfo], deleted: Option<i64>) -> Result<()> {
        if self.json {
            let entries = versions.iter().map(|it| {
                let time = exact_time(it.time);
                json!({"version": it.version, "time": time, "size": it.size, "stored_bytes": it.stored_bytes})
            });
            return print_json(&entries.collect::<Value>());
        }
        let saves = versions.iter().rev();
        let saves = saves.map(|it| {
            let VersionInfo {
                version,
                size,
                stored_bytes,
                time,
            } = *it;
            (
                time,
                ChangeKind::Saved {
                    version,
                    size,
                    stored_bytes,
                },
                None,
            )
        });
        let deletion = deleted.map(|time| (time, ChangeKind::Deleted, None));
        table(deletion.into_iter().chain(saves).collect(), Vec::new())
    }

    fn show_changes(&self, changes: &[Change], summary: Vec<String>) -> Result<()> {
        if self.json {
            return print_json(&Value::from_iter(changes.iter().map(as_json)));
        }
        let rows = changes.iter().rev().map(|change| {
            let name = |path: Option<&OsStr>| match path {
                Some(path) if path.is_empty() => ".".into(),
                Some(path) => shown(path),
                None => "(elsewhere)".into(),
            };
            let text = match ends_of(change) {
                Some([from, to]) => format!("{} -> {}", name(from), name(to)),
                None => name(Some(&change.path)),
            };
            (change.time, change.kind, Some(text))
        });
        table(rows.collect(), summary)
    }
}

fn renamed(changes: Vec<Change>, rename: impl Fn(&Path) -> PathBuf) -> Vec<Change> {
    let one = |it: Change| Change {
        path: rename(it.path.as_ref()).into(),
        other: it.other.map(|other| rename(other.as_ref()).into()),
        ..it
    };
    changes.into_iter().map(one).collect()
}

/// From where to where, if it is a rename.
fn ends_of(change: &Change) -> Option<[Option<&OsStr>; 2]> {
    let (path, other) = (Some(change.path.as_os_str()), change.other.as_deref());
    match change.kind {
        ChangeKind::Arrived => Some([other, path]),
        ChangeKind::Left { .. } => Some([path, other]),
        _ => None,
    }
}

fn as_json(change: &Change) -> Value {
    let mut entry = match change.kind {
        ChangeKind::Saved {
            version,
            size,
            stored_bytes,
        } => {
            json!({"change": "saved", "version": version, "size": size, "stored_bytes": stored_bytes})
        }
        ChangeKind::Deleted => json!({"change": "deleted"}),
        ChangeKind::Arrived | ChangeKind::Left { .. } => {
            json!({"change": "renamed", "from": null, "to": null})
        }
    };
    entry["time"] = exact_time(change.time).into();
    put_name(&mut entry, "path", &change.path);
    for (key, path) in ["from", "to"]
        .into_iter()
        .zip(ends_of(change).unwrap_or_default())
    {
        path.into_iter()
            .for_each(|path| put_name(&mut entry, key, path));
    }
    entry
}

/// JSON holds only Unicode, so a name that is not UTF-8 also gets its bytes, under `KEY_hex`.
pub fn put_name(entry: &mut Value, key: &str, name: &OsStr) {
    entry[key] = name.to_string_lossy().into();
    if name.to_str().is_none() {
        let digits = name.as_bytes().iter().map(|byte| format!("{byte:02x}"));
        entry[format!("{key}_hex")] = digits.collect::<String>().into();
    }
}

/// A time, what happened, and the path if there are several.
type Row = (i64, ChangeKind, Option<String>);

fn table(rows: Vec<Row>, mut lines: Vec<String>) -> Result<()> {
    let Some((_, _, first_path)) = rows.first() else {
        note("No saves or deletions to show.");
        return Ok(());
    };
    // A program that reads the table finds nothing else.
    if !std::io::stdout().is_terminal() {
        lines.drain(..).for_each(note);
    }
    lines.extend((!lines.is_empty()).then(String::new));
    let brush = Brush::for_stdout();
    // Changes of one instant have one time, which comes before the next instant.
    let (mut times, mut later) = (Vec::new(), (None, None));
    for (time, ..) in &rows {
        if later.0 != Some(*time) {
            later = (Some(*time), later.0);
        }
        times.push(time_covering(*time, later.1));
    }
    let width = times.iter().map(String::len).max().unwrap_or(0);
    let line = |[version, time, size, stored, path]: [&str; 5]| {
        let line = format!("{version:>7}  {time:width$}  {size:>10}  {stored:>10}  {path}");
        line.trim_end().to_owned()
    };
    let path = first_path.as_ref().map_or("", |_| "PATH");
    let heading = line(["VERSION", "TIME", "SIZE", "STORED", path]);
    lines.push(brush.paint(Style::new().bold(), heading));
    let deleted = brush.paint(AnsiColor::Red.on_default(), "deleted");
    let renamed = brush.paint(AnsiColor::Cyan.on_default(), "renamed");
    for ((_, kind, path), time) in rows.into_iter().zip(times) {
        let path = path.unwrap_or_default();
        lines.push(match kind {
            ChangeKind::Saved {
                version,
                size: length,
                stored_bytes,
            } => {
                let version = brush.paint(AnsiColor::Yellow.on_default(), format!("{version:>7}"));
                line([&version, &time, &size(length), &size(stored_bytes), &path])
            }
            ChangeKind::Deleted => line([&deleted, &time, "", "", &path]),
            ChangeKind::Arrived | ChangeKind::Left { .. } => line([&renamed, &time, "", "", &path]),
        });
    }
    page_lines(lines)
}
