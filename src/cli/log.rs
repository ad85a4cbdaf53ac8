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

/// List the versions of a file, or what was saved and deleted below a directory
///
/// The newest comes first. STORED is what a version added to the disks. The path may be one that
/// has been deleted. A directory's log begins with any burst of overwritten or deleted files, and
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
    /// Only deletions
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
        };
        let [path] = &self.paths[..] else {
            return self.show_several(wanted);
        };
        let target = Target::path(path)?.followed()?;
        match target.log(wanted)? {
            fs::Log::File { versions, deleted } => {
                self.show_versions(self.newest(&versions), deleted)
            }
            fs::Log::Directory(changes) => {
                let summary = summary(&changes, !self.deleted, &target.word());
                let changes = self.newest(&changes);
                self.show_changes(changes, &target.location.relative, summary)?;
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

    /// One list, with each path as it would be typed.
    fn show_several(&self, wanted: Selection) -> Result<()> {
        let mut all = Vec::new();
        for path in &self.paths {
            let target = Target::path(path)?.followed()?;
            let changes = match target.log(wanted)? {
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
                        })
                        .collect()
                }
            };
            let typed = |it: Change| Change {
                path: target.as_typed(Path::new(&it.path)).into(),
                ..it
            };
            all.extend(changes.into_iter().map(typed));
        }
        all.sort_by_key(|change| change.time);
        self.show_changes(self.newest(&all), Path::new(""), Vec::new())
    }

    fn newest<'a, T>(&self, all: &'a [T]) -> &'a [T] {
        &all[all.len().saturating_sub(self.limit.unwrap_or(usize::MAX))..]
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
        let saves = saves.map(|it| (it.time, Some([it.version, it.size, it.stored_bytes]), None));
        let deletion = deleted.map(|time| (time, None, None));
        table(deletion.into_iter().chain(saves).collect(), Vec::new())
    }

    fn show_changes(
        &self,
        changes: &[Change],
        directory: &Path,
        summary: Vec<String>,
    ) -> Result<()> {
        let rows = changes.iter().map(|change| {
            let saved = match change.kind {
                ChangeKind::Saved {
                    version,
                    size,
                    stored_bytes,
                } => Some([version, size, stored_bytes]),
                ChangeKind::Deleted => None,
            };
            let path = Path::new(&change.path);
            let path = path.strip_prefix(directory).unwrap_or(path);
            (change.time, saved, Some(path))
        });
        if !self.json {
            return table(rows.rev().collect(), summary);
        }
        let entries = rows.map(|(time, saved, path)| {
            let mut entry = match saved {
                Some([version, size, stored]) => {
                    json!({"change": "saved", "version": version, "size": size, "stored_bytes": stored})
                }
                None => json!({"change": "deleted"}),
            };
            entry["time"] = exact_time(time).into();
            put_name(&mut entry, "path", path.unwrap_or(directory).as_os_str());
            entry
        });
        print_json(&entries.collect::<Value>())
    }
}

/// JSON holds only Unicode, so a name that is not UTF-8 also gets its bytes, under `KEY_hex`.
pub fn put_name(entry: &mut Value, key: &str, name: &OsStr) {
    entry[key] = name.to_string_lossy().into();
    if name.to_str().is_none() {
        let digits = name.as_bytes().iter().map(|byte| format!("{byte:02x}"));
        entry[format!("{key}_hex")] = digits.collect::<String>().into();
    }
}

/// A time; the version, size and cost unless it is a deletion; and the path if there are several.
type Row<'a> = (i64, Option<[u64; 3]>, Option<&'a Path>);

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
    let later = [None].into_iter().chain(rows.iter().map(|row| Some(row.0)));
    let times = Vec::from_iter(
        rows.iter()
            .zip(later)
            .map(|(row, next)| time_covering(row.0, next)),
    );
    let width = times.iter().map(String::len).max().unwrap_or(0);
    let line = |[version, time, size, stored, path]: [&str; 5]| {
        let line = format!("{version:>7}  {time:width$}  {size:>10}  {stored:>10}  {path}");
        line.trim_end().to_owned()
    };
    let path = first_path.map_or("", |_| "PATH");
    let heading = line(["VERSION", "TIME", "SIZE", "STORED", path]);
    lines.push(brush.paint(Style::new().bold(), heading));
    let deleted = brush.paint(AnsiColor::Red.on_default(), "deleted");
    for ((_, saved, path), time) in rows.into_iter().zip(times) {
        let path = path.map(shown).unwrap_or_default();
        lines.push(match saved {
            Some([version, length, stored]) => {
                let version = brush.paint(AnsiColor::Yellow.on_default(), format!("{version:>7}"));
                line([&version, &time, &size(length), &size(stored), &path])
            }
            None => line([&deleted, &time, "", "", &path]),
        });
    }
    page_lines(lines)
}
