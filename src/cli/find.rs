//! `find`: present and deleted paths, by a part of their name.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::styling::{AnsiColor, Style};
use nix::libc;
use serde_json::{Value, json};

use super::compare::read_through;
use super::log::put_name;
use super::target::{Target, VERSIONS};
use super::terminal::{Brush, Progress, note, page_lines, print_json};
use super::units::{exact_time, size, time_covering};
use crate::daemon::failure::{Failure, Result, shown};
use crate::daemon::protocol::Request;
use crate::fs::Found;

/// Find files and directories by name, also deleted ones
///
/// Letter case does not matter. A pattern without wildcards matches any part of a name; one with
/// *, ? or [...] matches the whole name. It exits with 0 whatever it finds.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs find budget
  varvefs find --deleted '*.jpg' photos
  varvefs find --damaged '*' /srv/files")]
pub struct Find {
    /// Only what has been deleted
    #[arg(long)]
    deleted: bool,
    /// Only files that cannot be read whole; this reads each file that matches
    #[arg(long)]
    damaged: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A part of the name, or a pattern for all of it
    pattern: OsString,
    /// The directory to search below; it may have been deleted
    #[arg(value_name = "DIR", default_value = ".")]
    directory: PathBuf,
}

impl Find {
    pub fn run(self) -> Result<()> {
        if self.pattern.as_bytes().contains(&b'/') {
            let advice =
                "a pattern matches one name, which has no slash; give the directory after it";
            return Err(Failure::usage(advice).about(shown(&self.pattern)));
        }
        let target = Target::path(&self.directory)?.followed()?;
        let request = Request::Find(target.relative(), self.pattern.clone());
        let (mut found, root): (Vec<Found>, _) =
            (target.follow("Looking", request)?, target.root()?);
        found.retain(|it| it.is_deleted || !self.deleted);
        if self.damaged {
            target.drop_cached()?;
            let progress = Progress::start("Reading");
            let (total, mut done) = (
                found.iter().map(|it| it.size).fold(0, u64::saturating_add),
                0u64,
            );
            found.retain(|it| {
                progress.advance(done, total);
                done = done.saturating_add(it.size);
                is_damaged(&root, it)
            });
        }
        match self.json {
            true => print_json(&Value::from_iter(found.iter().map(|it| as_json(&root, it)))),
            false if found.is_empty() => {
                note("Nothing matches.");
                Ok(())
            }
            false => page_lines(table(&target, &found)),
        }
    }
}

/// Whether the file, or the last version of a deleted one, gives an I/O error.
fn is_damaged(root: &Path, found: &Found) -> bool {
    let path = match (found.is_deleted, found.newest) {
        (true, Some(number)) => root
            .join(VERSIONS)
            .join(&found.path)
            .join(number.to_string()),
        (false, _) if found.size > 0 => root.join(&found.path),
        _ => return false,
    };
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = File::options().read(true).custom_flags(flags).open(path);
    (file.and_then(|it| read_through(&it)))
        .is_err_and(|error| error.raw_os_error() == Some(libc::EIO))
}

fn as_json(root: &Path, found: &Found) -> Value {
    let mut entry = json!({
        "deleted": found.is_deleted,
        "directory": found.is_directory,
        "versions": found.versions,
        "size": found.size,
        "time": exact_time(found.time),
    });
    put_name(&mut entry, "path", root.join(&found.path).as_os_str());
    entry
}

fn table(target: &Target, found: &[Found]) -> Vec<String> {
    let brush = Brush::for_stdout();
    let times = Vec::from_iter(found.iter().map(|it| time_covering(it.time, None)));
    let width = times.iter().map(String::len).max().unwrap_or(0);
    let line = |[state, time, versions, size, path]: [&str; 5]| {
        format!("{state:7}  {time:width$}  {versions:>8}  {size:>10}  {path}")
    };
    let deleted = brush.paint(AnsiColor::Red.on_default(), "deleted");
    let rows = found.iter().zip(&times).map(|(it, time)| {
        let state = if it.is_deleted { &deleted } else { "present" };
        let path = shown(target.as_typed(it.path.as_ref()));
        match it.is_directory {
            true => line([state, time, "", "", &format!("{path}/")]),
            false => line([state, time, &it.versions.to_string(), &size(it.size), &path]),
        }
    });
    let heading = line(["STATE", "TIME", "VERSIONS", "SIZE", "PATH"]);
    [brush.paint(Style::new().bold(), heading)]
        .into_iter()
        .chain(rows)
        .collect()
}
