//! `snapshot`: names a moment, lists the names, or gives one up.

use std::ffi::OsString;

use clap::Args;
use serde_json::{Value, json};

use super::log::put_name;
use super::policy::{amount_and_bytes, kept_for};
use super::terminal::{can_ask, confirm, print_json, print_lines, warn};
use super::units::{age, exact_time, local_time, time_covering};
use super::upkeep::InStore;
use crate::daemon::failure::{Result, shown};
use crate::daemon::protocol::Request;
use crate::fs::SnapshotInfo;

const LONGEST_LOCK: u64 = 10 * 365 * 86_400;

/// Name this moment, and keep every file as it is now until the name is deleted
///
/// It is instant and copies nothing. Browse it as .versions/.at/NAME, or bring it back with
/// `varvefs restore --at NAME`.
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs snapshot /srv/files before-upgrade
  varvefs snapshot --lock 30d /srv/files nightly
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
    /// Let nobody, not even root, delete it or forget what it shows for this long; also for one that exists
    #[arg(long, value_name = "AGE", value_parser = locked_for, conflicts_with_all = ["list", "delete"])]
    lock: Option<u64>,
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
                let request = Request::PreviewSnapshotDeletion(name.clone());
                let now = amount_and_bytes(&target.follow("Looking", request)?);
                confirm(format!(
                    "What only snapshot {text} keeps will be pruned for good, beginning with {now}."
                ))?;
            }
            target.ask::<()>(Request::DeleteSnapshot(name))?;
            return print_lines([format!("Deleted snapshot {text}.")]);
        }
        let is_there = |it: Vec<SnapshotInfo>| it.iter().any(|it| it.name == name);
        if self.lock.is_none() || !is_there(target.ask(Request::Snapshots)?) {
            target.ask::<()>(Request::Snapshot(name.clone()))?;
            let moments = shown(target.root().unwrap_or_default().join(".versions/.at"));
            print_lines([format!("Made snapshot {text}; see it in {moments}/{text}")])?;
        } else {
            warn(format!(
                "snapshot {text} was there already, and still shows its old moment"
            ));
        }
        if let Some(seconds) = self.lock {
            let until = target.ask(Request::LockSnapshot(name, seconds))?;
            print_lines([format!(
                "It is locked until {}.",
                time_covering(until, None)
            )])?;
        }
        Ok(())
    }
}

/// Nothing can lift a lock, so a slip of the hand must not set one for good.
fn locked_for(text: &str) -> std::result::Result<u64, String> {
    let seconds = kept_for(text).map_err(|error| error.to_string())?;
    let too_long = || {
        format!(
            "a lock lasts at most {}; lock it again before it ends",
            age(LONGEST_LOCK)
        )
    };
    (seconds <= LONGEST_LOCK)
        .then_some(seconds)
        .ok_or_else(too_long)
}

fn list(snapshots: &[SnapshotInfo], as_json: bool) -> Result<()> {
    if as_json {
        let entries = snapshots.iter().map(|snapshot| {
            let mut entry = json!({"time": exact_time(snapshot.time), "locked_until": snapshot.locked_until.map(exact_time)});
            put_name(&mut entry, "name", &snapshot.name);
            entry
        });
        return print_json(&entries.collect::<Value>());
    }
    let line = |it: &SnapshotInfo| {
        let lock = it
            .locked_until
            .map(|until| format!("  (locked until {})", time_covering(until, None)));
        format!(
            "{}  {}{}",
            local_time(it.time),
            shown(&it.name),
            lock.unwrap_or_default()
        )
    };
    print_lines(snapshots.iter().map(line))
}
