//! `snapshot`: names a moment, lists the names, or gives one up.

use std::ffi::OsString;

use clap::Args;
use serde_json::{Value, json};

use super::log::put_name;
use super::terminal::{can_ask, confirm, print_json, print_lines};
use super::units::{exact_time, local_time};
use super::upkeep::InStore;
use crate::daemon::failure::{Result, shown};
use crate::daemon::protocol::Request;
use crate::fs::SnapshotInfo;

/// Name this moment, and keep every file as it is now until the name is deleted
///
/// It is instant and copies nothing. Browse it as .versions/.at/NAME, or bring it back with
/// `varvefs restore --at NAME`.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs snapshot /srv/files before-upgrade
  varvefs snapshot --list /srv/files
  varvefs snapshot --delete /srv/files before-upgrade")]
pub struct Snapshot {
    /// List the snapshots
    #[arg(long, conflicts_with_all = ["name", "delete"])]
    list: bool,
    /// With --list: print JSON
    #[arg(long, conflicts_with = "name")]
    json: bool,
    /// Delete the snapshot; what only it kept is then subject to the policy again
    #[arg(long)]
    delete: bool,
    /// With --delete: do not ask
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    store: InStore,
    /// The name of the snapshot
    #[arg(required_unless_present = "list")]
    name: Option<OsString>,
}

impl Snapshot {
    pub fn run(self) -> Result<()> {
        let target = self.store.target()?;
        let Some(name) = self.name else {
            return list(&target.ask::<Vec<_>>(Request::Snapshots)?, self.json);
        };
        let text = shown(&name);
        if self.delete {
            if !self.yes && can_ask() {
                confirm(format!(
                    "Versions that only snapshot {text} keeps may be pruned once it is deleted."
                ))?;
            }
            target.ask::<()>(Request::DeleteSnapshot(name))?;
            return print_lines([format!("Deleted snapshot {text}.")]);
        }
        target.ask::<()>(Request::Snapshot(name))?;
        let root = target.root().unwrap_or_default();
        let moments = shown(root.join(".versions/.at"));
        print_lines([format!("Made snapshot {text}; see it in {moments}/{text}")])
    }
}

fn list(snapshots: &[SnapshotInfo], as_json: bool) -> Result<()> {
    if as_json {
        let entries = snapshots.iter().map(|snapshot| {
            let mut entry = json!({"time": exact_time(snapshot.time)});
            put_name(&mut entry, "name", &snapshot.name);
            entry
        });
        return print_json(&entries.collect::<Value>());
    }
    let line = |it: &SnapshotInfo| format!("{}  {}", local_time(it.time), shown(&it.name));
    print_lines(snapshots.iter().map(line))
}
