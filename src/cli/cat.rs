//! `cat`: an old version on stdout.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use clap::Args;
use nix::libc;

use super::target::Target;
use crate::daemon::failure::{At, Failure, Result, shown};
use crate::fs::{Log, Selection};

/// Print an old version of a file
///
/// Without a version, it prints what `varvefs restore` would bring back: the save before the last,
/// or the last one of a file that was deleted.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs cat notes.txt 3
  varvefs cat notes.txt yesterday | less")]
pub struct Cat {
    /// A file in a mounted store; it may have been deleted
    path: PathBuf,
    /// A number from `varvefs log`, a snapshot's name or a time
    version: Option<OsString>,
}

impl Cat {
    pub fn run(self) -> Result<()> {
        let target = Target::path(&self.path)?.followed()?;
        let number = self
            .version
            .as_ref()
            .and_then(|it| it.to_str()?.parse().ok());
        let source = match (&self.version, number) {
            (Some(when), None) => {
                let moment = target.moment(when)?;
                target.warn_of_doubts(&moment, |path| path == target.location.relative)?;
                let path = moment.tree.join(&target.location.relative);
                path.symlink_metadata()
                    .map_err(|error| match error.kind() {
                        ErrorKind::NotFound => target.absent_at(&moment.words),
                        _ => Failure::from(error).about(shown(&self.path)),
                    })?;
                path
            }
            _ => match target.log(Selection::ALL)? {
                Log::File { versions, deleted } => {
                    let number =
                        number.map_or_else(|| target.version_before(&versions, deleted), Ok)?;
                    target.version(&versions, number)?
                }
                Log::Directory(_) => return Err(self.not_a_file()),
            },
        };
        if !source.symlink_metadata().at(&self.path)?.is_file() {
            return Err(self.not_a_file());
        }
        let opened = File::options()
            .read(true)
            .custom_flags(libc::O_NOFOLLOW)
            .open(source);
        match io::copy(&mut opened.at(&self.path)?, &mut io::stdout().lock()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            outcome => outcome.map(drop).at(&self.path),
        }
    }

    fn not_a_file(&self) -> Failure {
        let advice = "`varvefs log` on its directory lists the files";
        Failure::usage("is not a regular file")
            .advise(advice)
            .about(shown(&self.path))
    }
}
