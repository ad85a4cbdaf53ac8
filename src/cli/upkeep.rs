//! `sync`, `compact`, `repair` and `scrub`: the daemon does the work, and these follow it.

use std::path::PathBuf;

use clap::Args;

use super::status::{advice, protection};
use super::target::Target;
use super::terminal::{print_lines, warn};
use super::units::{count, size};
use crate::daemon::failure::{Exit, Failure, Result, shown};
use crate::daemon::protocol::Request;
use crate::daemon::settings;
use crate::fs::{Compacted, Scrubbed};
use crate::store::{Health, Status};

#[derive(Args)]
pub struct InStore {
    /// Any path inside the mounted store
    #[arg(value_name = "MOUNT")]
    mount: PathBuf,
}

impl InStore {
    pub fn target(&self) -> Result<Target> {
        Target::store(&self.mount)
    }
}

/// Wait until everything written so far is safe on the nodes
#[derive(Args)]
#[command(after_help = "Examples:\n  varvefs sync /srv/files")]
pub struct Sync {
    #[command(flatten)]
    store: InStore,
}

impl Sync {
    pub fn run(self) -> Result<()> {
        self.store.target()?.ask(Request::Sync)
    }
}

/// Repack history and give freed space back to the disks now
///
/// This also happens by itself in the background. Run it after prune or forget to have the space,
/// and the erasure, at once. It also applies the policies, and moves the files of archives to their
/// disks.
#[derive(Args)]
#[command(after_help = "Examples:\n  varvefs compact /srv/files")]
pub struct Compact {
    #[command(flatten)]
    store: InStore,
}

impl Compact {
    pub fn run(self) -> Result<()> {
        let target = self.store.target()?;
        let done: Compacted = target.follow("Compacting", Request::Compact)?;
        let freed = size(done.before_bytes.saturating_sub(done.after_bytes));
        let after = size(done.after_bytes);
        print_lines([format!("Freed {freed}; the store now takes {after}.")])
    }
}

/// Rebuild what lost nodes held, and wait until that is done
///
/// Repair starts by itself on a spare, on a node that returns, or on an empty disk at a lost
/// node's place. This follows it. If you interrupt the command, the repair goes on.
#[derive(Args)]
#[command(after_help = "Examples:\n  varvefs repair /srv/files")]
pub struct Repair {
    #[command(flatten)]
    store: InStore,
}

impl Repair {
    pub fn run(self) -> Result<()> {
        let target = self.store.target()?;
        let status: Status = target.follow("Repairing", Request::Repair)?;
        if status.state != Health::Healthy {
            return Err(unfinished(
                "nothing more can be repaired now",
                &status,
                &target,
            ));
        }
        if status.has_known_damage() {
            warn(damage_advice(&target));
            return print_lines(["Nothing more can be repaired.".into()]);
        }
        print_lines([format!("The store is healthy: {}.", protection(&status))])
    }
}

pub fn damage_advice(target: &Target) -> String {
    format!(
        "some data was found damaged beyond its parity. `varvefs scrub {0}` says whether it still is. \
         Until then, empty no disk that has left the store: `varvefs scrub --from OLD_NODE {0}` heals from one",
        target.word()
    )
}

/// Work that the daemon had to leave, with the reason as `status` gives it.
pub fn unfinished(what: &str, status: &Status, target: &Target) -> Failure {
    let rest = if status.state != Health::Failed && status.has_known_damage() {
        "some data is damaged; of the rest, "
    } else {
        ""
    };
    with_advice(
        format!("{what}; {rest}{}", protection(status)),
        status,
        target,
    )
}

/// A failure, with what `status` says to do next.
pub fn with_advice(message: String, status: &Status, target: &Target) -> Failure {
    let mut lines = vec![message];
    lines.extend(advice(status, Some(&target.word())));
    let exit = match status.state {
        Health::Failed => Exit::Unavailable,
        _ => Exit::Failed,
    };
    Failure::with(exit, lines.join("\n"))
}

/// Read and check everything on the nodes, and heal what has rotted
///
/// Run it about once a month. If you interrupt the command the scrub goes on, and running it again
/// follows the same scrub.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs scrub /srv/files
  varvefs scrub --from /mnt/old-disk /srv/files

Exit status:
  0   all is whole, or was healed
  1   failed
  2   wrong usage
  4   some data is damaged beyond repair; its paths and versions are printed")]
pub struct Scrub {
    /// First heal what parity cannot from a disk that has left the store, or from a copy of one. It is only read
    #[arg(long, value_name = "OLD_NODE", value_hint = clap::ValueHint::DirPath)]
    from: Option<std::ffi::OsString>,
    #[command(flatten)]
    store: InStore,
}

impl Scrub {
    pub fn run(self) -> Result<()> {
        let target = self.store.target()?;
        let donor = self.from.as_deref().map(settings::place).transpose()?;
        let healed = donor.map_or(Ok(0), |it| target.follow("Healing", Request::HealFrom(it)))?;
        let mut found: Scrubbed = target.follow("Scrubbing", Request::Scrub)?;
        found.healed += healed;
        let checked = size(found.checked_bytes);
        let root = target.root().unwrap_or_default();
        let damage = found.damaged.iter().map(|damage| {
            // No name may pass for another with versions after it.
            let path = shown(root.join(&damage.path)).replace(" (version", r" \x28version");
            format!("damaged: {path}{}", numbered(&damage.versions))
        });
        let summary = match found.healed {
            0 if found.damaged.is_empty() => format!("Checked {checked} and found no damage."),
            healed => format!(
                "Checked {checked} and healed {}.",
                count(healed, "bad place")
            ),
        };
        print_lines([summary].into_iter().chain(damage))?;
        if found.damaged.is_empty() {
            return Ok(());
        }
        let advice = "bring back any absent node and scrub again, name a replaced one with --from, or `varvefs restore` another version";
        let files = count(found.damaged.len(), "file");
        let message = format!("{files} could not be healed; {advice}");
        Err(Failure::with(Exit::Unavailable, message))
    }
}

/// ` (versions 1-4, 7)`, or nothing.
pub fn numbered(versions: &[u64]) -> String {
    let runs = versions.chunk_by(|a, b| a.checked_add(1) == Some(*b));
    let runs = runs.map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    match versions {
        [] => String::new(),
        [only] => format!(" (version {only})"),
        _ => format!(" (versions {})", runs.collect::<Vec<_>>().join(", ")),
    }
}
