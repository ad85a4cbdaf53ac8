//! `diff`: compares two versions of a file, or a directory at two moments.
//!
//! It reads them through the mount, so it shows only what the kernel lets its user read.

pub(super) mod lines;
mod ranges;
mod trees;
pub(super) mod unified;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use clap::Args;

use self::lines::Lines;
use self::trees::{Comparison, Difference};
use self::unified::Printer;
use nix::libc;
use serde_json::{Value, json};

use super::compare::same_bytes;
use super::log::put_name;
use super::target::Target;
use super::terminal::{Brush, complain, note, page_lines, print_json};
use crate::daemon::failure::{At, Exit, Failure, Result, shown};
use crate::fs::{Log, Selection};

/// Show what changed between two versions of a file, or below a directory since some moment
///
/// Text gets a unified diff, also when it is UTF-16; other files get the ranges of bytes that
/// changed. With no version, it shows the last save. With one, it compares that with the file as
/// it is now. A version is a number from `varvefs log`, a snapshot's name, or a time.
///
/// A directory takes one moment or two, and gets a line for each path that was added, deleted,
/// modified or renamed.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs diff notes.txt
  varvefs diff notes.txt 3 7
  varvefs diff notes.txt yesterday
  varvefs diff project yesterday

Exit status:
  0   the versions are the same
  1   they differ
  2   trouble")]
pub struct Diff {
    /// Lines of context around each change
    #[arg(short = 'U', long, value_name = "N", default_value_t = 3)]
    unified: u16,
    /// Take Windows and Unix line ends as equal
    #[arg(long)]
    strip_trailing_cr: bool,
    /// Print JSON; only for a directory
    #[arg(long)]
    json: bool,
    /// A file or directory in a mounted store; it may have been deleted
    path: PathBuf,
    /// The older version
    a: Option<OsString>,
    /// The newer version
    b: Option<OsString>,
}

struct Side {
    file: File,
    label: String,
}

impl Diff {
    pub fn run(self) -> Result<Exit> {
        let target = Target::watched(&self.path, Exit::Usage)?.followed()?;
        let nothing = Selection {
            since: i64::MAX,
            ..Selection::ALL
        };
        if target.location.absolute.is_dir() || matches!(target.log(nothing)?, Log::Directory(_)) {
            return self.compare_trees(&target);
        }
        let [old, new] = self.sides(&target)?;
        if same_bytes(&old.file, &new.file).at(&self.path)? {
            return Ok(Exit::Done);
        }
        let mut out = BufWriter::new(io::stdout().lock());
        match self
            .write(&old, &new, &mut out)
            .and_then(|exit| out.flush().map(|()| exit))
        {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(Exit::Failed),
            outcome => outcome.at(&self.path),
        }
    }

    fn compare_trees(&self, target: &Target) -> Result<Exit> {
        let Some(older) = &self.a else {
            let advice = "name a snapshot or a time to compare it with";
            return Err(Failure::usage("is a directory").advise(advice)).at(&self.path);
        };
        let relative = &target.location.relative;
        let side = |when: &OsStr| {
            let moment = target.moment(when)?;
            target.warn_of_doubts(&moment, |_| true)?;
            Ok::<_, Failure>((moment.tree.join(relative), moment.taken))
        };
        let now = (target.location.absolute.clone(), i64::MAX);
        let (old, new) = (side(older)?, self.b.as_deref().map_or(Ok(now), side)?);
        let found = Comparison::of(
            [old.0, new.0],
            relative.as_os_str().is_empty(),
            old.1.min(new.1),
        );
        self.show(&found.differences)?;
        let exit = match found.failures.is_empty() {
            false => Exit::Usage,
            true if found.differences.is_empty() => Exit::Done,
            true => Exit::Failed,
        };
        for (path, error) in found.failures {
            complain(&Failure::from(error).about(shown(self.path.join(path))));
        }
        Ok(exit)
    }

    fn show(&self, differences: &[(PathBuf, Difference)]) -> Result<()> {
        let rows = differences.iter().map(|(path, difference)| {
            let path = Some(path.as_path()).filter(|it| !it.as_os_str().is_empty());
            let (change, from) = match difference {
                Difference::Added => ("added", None),
                Difference::Deleted => ("deleted", None),
                Difference::Modified => ("modified", None),
                Difference::RenamedFrom(from) => ("renamed", Some(from)),
            };
            (change, from, path.unwrap_or(Path::new(".")))
        });
        if self.json {
            return print_json(&Value::from_iter(rows.map(|(change, from, path)| {
                let mut entry = json!({"change": change});
                put_name(&mut entry, "path", path.as_os_str());
                from.inspect(|from| put_name(&mut entry, "from", from.as_os_str()));
                entry
            })));
        }
        page_lines(Vec::from_iter(rows.map(|(change, from, path)| {
            let from = from.map(|it| shown(it) + " -> ").unwrap_or_default();
            format!("{change:8}  {from}{}", shown(path))
        })))
    }

    fn sides(&self, target: &Target) -> Result<[Side; 2]> {
        let (Log::File { versions, deleted }, false) = (target.log(Selection::ALL)?, self.json)
        else {
            let cause = "is a file, and --json is for directories";
            return Err(Failure::usage(cause)).at(&self.path);
        };
        let side = |path: &Path, what: &str| {
            let label = format!("{}\t({what})", shown(&self.path));
            let opened = File::options()
                .read(true)
                .custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW)
                .open(path);
            let file =
                opened.map_err(|error| Failure::from(error).about(label.replace('\t', " ")))?;
            Ok::<_, Failure>(Side { file, label })
        };
        let numbered = |number| {
            side(
                &target.version(&versions, number)?,
                &format!("version {number}"),
            )
        };
        let from_the_end = |skipped| match versions.iter().rev().nth(skipped) {
            Some(found) => numbered(found.version),
            None => side(Path::new("/dev/null"), "nothing"),
        };
        let named = |name: &OsStr| match name.to_str().and_then(|text| text.parse().ok()) {
            Some(number) => numbered(number),
            None => {
                let moment = target.moment(name)?;
                target.warn_of_doubts(&moment, |_| true)?;
                match moment.tree.join(&target.location.relative) {
                    path if path.try_exists().is_ok_and(|exists| !exists) => {
                        Err(target.absent_at(&moment.words))
                    }
                    path => side(&path, &moment.words),
                }
            }
        };
        Ok(match (&self.a, &self.b) {
            (Some(a), Some(b)) => [named(a)?, named(b)?],
            (Some(a), None) if deleted.is_some() => [named(a)?, from_the_end(0)?],
            (Some(a), None) => [named(a)?, side(&target.location.absolute, "now")?],
            (None, _) => [from_the_end(1)?, from_the_end(0)?],
        })
    }

    /// For two sides whose bytes differ.
    fn write(&self, old: &Side, new: &Side, out: &mut dyn Write) -> io::Result<Exit> {
        let lines = |side| Lines::of(side, self.strip_trailing_cr);
        if let (Some(before), Some(after)) = (lines(&old.file)?, lines(&new.file)?) {
            let recoded = before.encoding != after.encoding;
            if before.has_crlf != after.has_crlf
                && !self.strip_trailing_cr
                && old.file.metadata()?.len() > 0
            {
                note("The line ends differ; --strip-trailing-cr leaves that out.");
            }
            let printer = Printer {
                out,
                labels: Some([&old.label, &new.label]),
                context: self.unified.into(),
                for_terminal: io::stdout().is_terminal(),
                brush: Brush::for_stdout(),
            };
            match printer.compare([before, after], unified::WINDOW) {
                Ok(true) => return Ok(Exit::Failed),
                Ok(false) if recoded => {
                    writeln!(out, "The text is the same; only its encoding differs.")?;
                    return Ok(Exit::Failed);
                }
                Ok(false) if self.strip_trailing_cr => return Ok(Exit::Done),
                Err(error) if error.kind() != lines::NOT_TEXT => return Err(error),
                Ok(false) | Err(_) => {}
            }
        }
        let [before, after] = [old, new].map(|side| side.label.replace('\t', " "));
        writeln!(out, "Binary files {before} and {after} differ")?;
        ranges::write(&old.file, &new.file, out)?;
        Ok(Exit::Failed)
    }
}
