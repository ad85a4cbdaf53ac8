//! `prune` and `forget`, which destroy history. Each says how much, and asks first.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use clap::Args;

use super::policy::{amount, amount_and_bytes, kept_for};
use super::target::{Target, VERSIONS};
use super::terminal::{confirm, note, print_lines, warn};
use super::units::{count, quoted, size};
use super::upkeep::numbered;
use crate::daemon::failure::{Failure, Result, shown};
use crate::daemon::protocol::Request;
use crate::fs::{Pruned, SideEffects, SnapshotInfo};
use crate::store::Status;

/// Delete old versions now
///
/// Without --keep-last or --keep-within, it deletes what the policy no longer keeps. With both, a
/// version stays if either keeps it. Current files, and versions that a snapshot needs, always stay.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs prune --dry-run --keep-last 5 /srv/files/videos
  varvefs prune --keep-within 30d --yes /srv/files")]
pub struct Prune {
    /// Keep the newest N versions of each file
    #[arg(long, value_name = "N")]
    keep_last: Option<u32>,
    /// Keep the versions that were saved within this time, whenever they were replaced: 90d, '2 hours', 6mo
    #[arg(long, value_name = "AGE", value_parser = kept_for)]
    keep_within: Option<u64>,
    #[command(flatten)]
    erasure: Erasure,
}

/// Erase the history of a path for good, its name included, from snapshots too
///
/// This is for what should never have been saved, such as a leaked key. Delete the file first,
/// since what it holds now stays. The bytes leave the disks at the next `varvefs compact`.
#[derive(Args)]
#[command(after_help = "\
Examples:
  rm secret.key && varvefs forget secret.key && varvefs compact .")]
pub struct Forget {
    /// Erase only the versions of the path itself; a directory there keeps its past, and no link is followed
    #[arg(long)]
    file_only: bool,
    #[command(flatten)]
    erasure: Erasure,
}

#[derive(Args)]
struct Erasure {
    /// List what would go, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
    /// Files or directories in a mounted store; they may have been deleted
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Prune {
        last: Option<u32>,
        within: Option<u64>,
    },
    Forget,
    ForgetFile,
}

impl Kind {
    fn request(self, target: &Target, dry_run: bool) -> Request {
        let path = target.relative();
        match self {
            Kind::Prune { last, within } => Request::Prune {
                path,
                last,
                within,
                dry_run,
            },
            Kind::Forget => Request::Forget { path, dry_run },
            Kind::ForgetFile => Request::ForgetFile { path, dry_run },
        }
    }

    fn find(self, path: &Path) -> Result<Target> {
        match self {
            Kind::ForgetFile => Target::literal(path),
            _ => Target::path(path),
        }
    }
}

impl Prune {
    pub fn run(self) -> Result<()> {
        self.erasure.run(Kind::Prune {
            last: self.keep_last,
            within: self.keep_within,
        })
    }
}

impl Forget {
    pub fn run(self) -> Result<()> {
        self.erasure.run(match self.file_only {
            true => Kind::ForgetFile,
            false => Kind::Forget,
        })?;
        for path in self
            .erasure
            .paths
            .iter()
            .filter(|it| it.is_file() && !it.is_symlink())
        {
            note(format!(
                "{} is still there, with what it holds now. To erase that too, delete it and forget it again.",
                shown(path)
            ));
        }
        Ok(())
    }
}

impl Erasure {
    fn run(&self, kind: Kind) -> Result<()> {
        let targets = self.paths.iter().map(|path| kind.find(path));
        let targets = targets.collect::<Result<Vec<_>>>()?;
        targets.iter().for_each(Target::note_link);
        let is_prune = matches!(kind, Kind::Prune { .. });
        let (verb, done) = if is_prune {
            ("delete", "Deleted")
        } else {
            ("erase", "Erased")
        };
        let more = if targets.len() > 1 {
            ", and what only these paths share"
        } else {
            ""
        };
        let mut has_warned = false;
        let mut on_all = |doing, dry_run| {
            let warns = !std::mem::replace(&mut has_warned, true);
            let mut sum = Pruned::default();
            for target in &targets {
                let one: Pruned = target.follow(doing, kind.request(target, dry_run))?;
                if warns && kind == Kind::Forget && one.side_effects.in_snapshot.is_none() {
                    warn_of_snapshots(target);
                }
                if warns {
                    warn_of_side_effects(target, &one);
                }
                let root = target.root().unwrap_or_default();
                let listed = one.listed.into_iter();
                sum.listed
                    .extend(listed.map(|(path, it)| (root.join(path).into(), it)));
                sum.bytes += one.bytes;
                sum.elsewhere
                    .extend(one.elsewhere.iter().map(|it| root.join(it).into()));
                (sum.files, sum.versions) = (sum.files + one.files, sum.versions + one.versions);
            }
            Ok::<_, Failure>(sum)
        };
        if self.dry_run {
            let preview = on_all("Looking", true)?;
            let lines = preview.listed.iter();
            let lines = lines.map(|(path, versions)| shown(path) + &numbered(versions));
            let rest = preview.files - preview.listed.len() as u64;
            let lines =
                lines.chain((rest > 0).then(|| format!("and {}", count(rest, "more file"))));
            print_lines(lines.chain([format!("Would {verb} {}.", amount(&preview))]))?;
            note(format!(
                "That would free {} before parity{more}.",
                size(preview.bytes)
            ));
            return Ok(());
        }
        if !self.yes {
            let preview = on_all("Looking", true)?;
            // `forget` erases names too, which are not counted.
            if preview.versions == 0 && is_prune {
                return print_lines(["There is nothing to delete.".into()]);
            }
            let preview = amount_and_bytes(&preview);
            let paths = targets.iter().map(|it| shown(&it.location.absolute));
            let path = Vec::from_iter(paths).join(", ");
            confirm(format!(
                "This will {verb} {preview} at {path}{more}. It cannot be undone."
            ))?;
        } else if targets.len() > 1 || kind == Kind::Forget {
            // A path that is refused should stop it before anything has gone, and snapshots have to be looked at first.
            on_all("Looking", true)?;
        }
        let gone = on_all("Working", false)?;
        print_lines([format!("{done} {}.", amount(&gone))])?;
        for path in &gone.elsewhere {
            warn(format!(
                "{} has some of the same bytes in its history; if they must be gone, forget that too",
                shown(path)
            ));
        }
        let mount = quoted(&shown(&targets[0].location.mount.point));
        let when = format!("in the background, or now with `varvefs compact {mount}`");
        if !is_prune {
            note(format!("The bytes and names leave the disks {when}."));
            warn_of_versioning(&targets);
        } else if gone.versions > 0 {
            note(format!(
                "The room comes back {when}. Only `varvefs forget` makes sure that no byte stays on the disks."
            ));
        }
        Ok(())
    }
}

/// What goes although the user may not have had it in mind.
fn warn_of_side_effects(target: &Target, going: &Pruned) {
    let typed = |path: &OsStr| shown(target.as_typed(Path::new(path)));
    if going.recent > 0 {
        warn(format!(
            "among these: {} saved earlier, but replaced only within that time. \
             If files were overwritten by mistake or in malice, those are the originals: restore them first",
            count(going.recent, "version")
        ));
    }
    let SideEffects {
        in_snapshot,
        renamed,
    } = &going.side_effects;
    if let Some((path, former)) = renamed {
        let whole = |it| shown(target.root().unwrap_or_default().join(it));
        warn(format!(
            "this erases what was saved under other paths too: {} was {}. \
             If files were renamed by mistake or in malice, these are the only originals: restore them first",
            typed(path),
            former.as_ref().map_or("elsewhere".into(), whole)
        ));
    }
    if let Some((path, snapshot)) = in_snapshot {
        warn(format!(
            "this takes files out of snapshots, such as a version of {} out of {}",
            typed(path),
            shown(snapshot)
        ));
    }
}

/// The count of versions leaves out the old names of files that live on under others.
fn warn_of_snapshots(target: &Target) {
    let now = target.location.absolute.symlink_metadata();
    let (Ok(root), false) = (target.root(), now.as_ref().is_ok_and(|it| !it.is_dir())) else {
        return;
    };
    let mut snapshots: Vec<SnapshotInfo> = target.ask(Request::Snapshots).unwrap_or_default();
    let trees = root.join(VERSIONS).join(".at");
    snapshots.retain(|it| {
        trees
            .join(&it.name)
            .join(&target.location.relative)
            .symlink_metadata()
            .is_ok()
    });
    if let Some(newest) = snapshots.last() {
        warn(format!(
            "forgetting {} takes {} out of {}, such as {}",
            shown(&target.typed),
            if now.is_ok() {
                "all that has been changed, renamed or deleted in it"
            } else {
                "it, with all below it,"
            },
            count(snapshots.len() as u64, "snapshot"),
            shown(&newest.name)
        ));
    }
}

fn warn_of_versioning(targets: &[Target]) {
    let mut stores = BTreeSet::new();
    for target in targets
        .iter()
        .filter(|it| stores.insert(&it.location.mount.source))
    {
        match target.ask_if_known::<Status>(Request::LastStatus) {
            Ok(status) => status
                .iter()
                .flat_map(Status::versioning_warnings)
                .for_each(warn),
            Err(failure) => warn(format!(
                "cannot tell whether a versioned bucket keeps the bytes: {failure}"
            )),
        }
    }
}
