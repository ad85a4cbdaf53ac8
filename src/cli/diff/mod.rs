//! `diff`: compares two versions of a file.
//!
//! It reads them through the mount, so it shows only what the kernel lets its user read.

mod lines;
mod ranges;
mod unified;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use clap::Args;

use self::lines::Lines;
use self::unified::Printer;
use nix::libc;

use super::compare::same_bytes;
use super::target::Target;
use super::terminal::{Brush, note};
use crate::daemon::failure::{At, Exit, Failure, Result, shown};
use crate::fs::{Log, Selection};

/// Show what changed between two versions of a file
///
/// Text gets a unified diff, also when it is UTF-16; other files get the ranges of bytes that
/// changed. With no version, it shows the last save. With one, it compares that with the file as
/// it is now. A version is a number from `varvefs log`, a snapshot's name, or a time.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs diff notes.txt
  varvefs diff notes.txt 3 7
  varvefs diff notes.txt yesterday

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
    /// A file in a mounted store; it may have been deleted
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
        let [old, new] = self.sides()?;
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

    fn sides(&self) -> Result<[Side; 2]> {
        let target = Target::watched(&self.path, Exit::Usage)?.followed()?;
        let Log::File { versions, deleted } = target.log(Selection::ALL)? else {
            let advice = "name a file in it, or use `diff -r` on .versions/.at/WHEN";
            return Err(Failure::usage("is a directory").advise(advice)).at(&self.path);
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
