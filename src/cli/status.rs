//! `status`: health first, then what to do about it, then the nodes and the space.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use clap::builder::styling::{AnsiColor, Style};

use super::prometheus::metrics;
use super::replicate::report::{NOT_MENDED, peer_as_json, status_lines};
use super::target::Target;
use super::terminal::{Brush, print, print_json, print_lines};
use super::units::{age, count, exact_time, local_time, quoted, size, word};
use crate::daemon::client::Client;
use crate::daemon::failure::{At, Exit, Failure, Result, shown, tame};
use crate::daemon::mounts::Table;
use crate::daemon::protocol::{Report, Request, socket_prefix};
use crate::daemon::settings;
use crate::fs::Usage;
use crate::store::{self, Environment, Health, NodeState, NodeStatus, Store};

const BAR: usize = 20;
const MAKE_ROOM: &str = "Delete other files from its disk, or prune and compact the store";
/// A monitor needs an answer above all when the daemon gives none.
pub const PATIENCE: Duration = Duration::from_secs(8);

/// Show whether the data is safe, what to do if not, and how full the disks are
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs status /srv/files
  varvefs status /mnt/disk1
  varvefs status --prometheus /srv/files > new && mv new varvefs.prom

Exit status:
  0   healthy: all data has its full protection
  1   failed, or the daemon has not answered within eight seconds
  2   wrong usage
  3   the store is not healthy")]
pub struct Status {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print metrics in the text format of Prometheus
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    /// Any path inside the mounted store, or any of its nodes, mounted or not
    #[arg(value_name = "MOUNT", default_value = ".")]
    mount: PathBuf,
}

impl Status {
    pub fn run(self) -> Result<Exit> {
        let (report, mountpoint) = match Target::store(&self.mount) {
            Ok(target) => {
                let mount = target.location.mount;
                let report = Client::impatient(&mount, PATIENCE)?.ask(&Request::Status);
                (report.at(&self.mount)?, Some(mount.point))
            }
            Err(_) => self.inspect()?,
        };
        if self.json {
            print_json(&as_json(&report).map_err(Failure::new)?)?;
        } else if self.prometheus {
            print(metrics(&report))?;
        } else {
            let mountpoint = mountpoint.map(|point| quoted(&shown(point)));
            print_lines(describe(&report, mountpoint.as_deref()))?;
        }
        Ok(match report.status.state {
            Health::Healthy => Exit::Done,
            _ => Exit::Unhealthy,
        })
    }

    /// For a node. If its store is mounted, the daemon knows more than the nodes do.
    fn inspect(&self) -> Result<(Report, Option<PathBuf>)> {
        let place = settings::place(self.mount.as_os_str())?;
        let is_empty = |path: &Path| path.read_dir().is_ok_and(|mut it| it.next().is_none());
        if place.path().is_some_and(is_empty) {
            let cause = "no store is mounted here, and it is no node; mount the store, or name one of its nodes";
            return Err(Failure::new(cause).about(place));
        }
        let status = Store::inspect(Environment::system(), &place).map_err(|error| {
            let subject = "is neither inside a mounted store nor a node that can be read";
            Failure::from(error).about(format!("{place} {subject}"))
        })?;
        let is_member = |report: &Report| report.status.nodes.iter().any(|it| *it.path == place.0);
        let (table, prefix) = (Table::read()?, socket_prefix(&status.store));
        for mount in table.stores().filter(|it| it.source.starts_with(&prefix)) {
            match Client::impatient(mount, PATIENCE).and_then(|it| it.ask(&Request::Status)) {
                // A copy of a store has the same id, so check that this node belongs to the mounted one.
                Ok(report) if is_member(&report) => return Ok((report, Some(mount.point.clone()))),
                // The nodes of a hung daemon look healthy, and its store is not.
                Err(failure) if failure.is_hung => return Err(failure),
                _ => {}
            }
        }
        let unmounted = Report {
            status,
            usage: None,
            catalog_warning: None,
            quotas: Vec::new(),
            replication: Default::default(),
        };
        Ok((unmounted, None))
    }
}

fn as_json(report: &Report) -> serde_json::Result<serde_json::Value> {
    let mut json = serde_json::to_value(&report.status)?;
    json["mounted"] = report.usage.is_some().into();
    json["space"] = serde_json::to_value(report.usage)?;
    if let Some(scrub) = &report.status.last_scrub {
        json["last_scrub"]["time"] = exact_time(scrub.time).into();
    }
    json["catalog_warning"] = report.catalog_warning.clone().into();
    json["replica_of"] = (report.replication.source.as_ref().map(peer_as_json)).into();
    json["replicas"] = report
        .replication
        .replicas
        .iter()
        .map(peer_as_json)
        .collect();
    Ok(json)
}

fn describe(report: &Report, mountpoint: Option<&str>) -> Vec<String> {
    let (status, brush) = (&report.status, Brush::for_stdout());
    let colour = match status.state {
        Health::Healthy => AnsiColor::Green,
        Health::Degraded | Health::Repairing => AnsiColor::Yellow,
        Health::Failed => AnsiColor::Red,
    };
    let state = brush.paint(colour.on_default().bold(), word(&status.state));
    let summary = match status.state != Health::Failed && status.has_known_damage() {
        true => format!("some data is damaged; of the rest, {}", protection(status)),
        false => protection(status),
    };
    let mut lines = vec![format!("{state}: {summary}")];
    lines.extend(repair_progress(status));
    lines.extend(advice(status, mountpoint));
    let is_replica = report.replication.source.is_some();
    lines.extend((is_replica && status.has_known_damage()).then(|| NOT_MENDED.into()));
    lines.extend(catalog_advice(report));
    lines.extend(status.versioning_warnings().map(|it| it + "."));
    lines.push(String::new());
    let widths = status
        .nodes
        .iter()
        .map(|node| shown(&node.path).chars().count());
    let width = widths.max().unwrap_or(0);
    lines.extend(status.nodes.iter().map(|node| row(node, width, brush)));
    lines.push(String::new());
    lines.push(tame(&format!(
        "Store {}: {} data + {} parity, code {}.",
        status.store, status.data, status.parity, status.code
    )));
    lines.extend(status.encrypted.then(|| match mountpoint {
        Some(_) => "It is encrypted.".into(),
        None => "It is encrypted. Without its key, this is what the nodes say, and cannot be verified.".into(),
    }));
    let archived: u64 = status.nodes.iter().map(|it| it.archived_bytes).sum();
    lines.extend((archived > 0).then(|| {
        format!(
            "Archived: {}. `varvefs usage` says on which disk a folder lies.",
            size(archived)
        )
    }));
    lines.push(last_scrub(status));
    lines.extend(status_lines(&report.replication));
    match (&report.usage, mountpoint) {
        (Some(usage), Some(mountpoint)) => lines.extend(space(usage, mountpoint, is_replica)),
        _ => lines.push("Mount it to see the space that files and history take.".into()),
    }
    lines
}

pub fn repair_progress(status: &store::Status) -> Option<String> {
    let repair = status.repair?;
    let (done, total) = (size(repair.done_bytes), size(repair.total_bytes));
    let left = repair.seconds_left.map_or(String::new(), |seconds| {
        format!(
            ", about {} left",
            age(seconds.div_ceil(60).saturating_mul(60))
        )
    });
    Some(match status.state {
        Health::Healthy => format!("Shares are being moved: {done} of {total}{left}."),
        _ => format!("Repair has done {done} of {total}{left}."),
    })
}

pub fn catalog_advice(report: &Report) -> Option<String> {
    report.catalog_warning.as_ref().map(|warning| {
        tame(warning) + " Nothing is lost, but the next mount has to rebuild it. Make room there, or mount with `--catalog`."
    })
}

pub fn last_scrub(status: &store::Status) -> String {
    let Some(scrub) = &status.last_scrub else {
        return "No scrub is on record.".into();
    };
    let healed = count(scrub.healed, "place");
    let result = match (scrub.healed, scrub.damaged) {
        (0, 0) => "found nothing wrong".into(),
        (_, 0) => format!("healed {healed}"),
        (_, left) => format!("healed {healed}, and left {} damaged", count(left, "file")),
    };
    let time = local_time(scrub.time - scrub.time % 1_000_000_000);
    format!("The last scrub ended at {time}. It {result}.")
}

pub fn protection(status: &store::Status) -> String {
    match status.tolerates {
        ..0 => "too many nodes are gone, so some data cannot be read".into(),
        0 if status.parity == 0 => "there is no parity, so losing a node loses data".into(),
        0 => "all data can be read, but the next node that is lost takes data with it".into(),
        more if status.state == Health::Healthy => {
            format!(
                "any {} can be lost without losing data",
                count(more, "node")
            )
        }
        more => format!(
            "all data can be read, and {} can be lost",
            count(more, "more node")
        ),
    }
}

/// What the operator should do next, if anything.
pub fn advice(status: &store::Status, mountpoint: Option<&str>) -> Vec<String> {
    let mount = mountpoint.unwrap_or("MOUNT");
    let mut lines = Vec::new();
    let mut spares = status
        .nodes
        .iter()
        .filter(|node| node.state == NodeState::Spare && status.writable);
    for node in &status.nodes {
        let path = quoted(&shown(&node.path));
        let replace = format!("`varvefs node replace {mount} {path} NEW`");
        lines.extend(unexplained(node));
        lines.push(match node.state {
            _ if let Some(found) = &node.left_alone => {
                let found = quoted(&shown(found));
                let step = match mountpoint.is_some() && !status.writable {
                    true => "If they are the ones that you want, unmount and mount again".into(),
                    false => format!("If you do not need them, empty it, or run {replace}"),
                };
                format!("{found} has changes that the other nodes lack, and is left untouched. {step}.")
            }
            _ if let Some(new) = &node.waits_for => format!(
                "{path} keeps its data until {} is back. To go on with {path} instead, run `varvefs cancel {mount}`.",
                quoted(&shown(new))
            ),
            NodeState::Missing if status.state == Health::Failed => {
                format!("{path} is missing. Reconnect it if you can.")
            }
            NodeState::Missing if spares.next().is_some() => {
                format!(
                    "{path} is missing. Unless it is back in a few seconds, a spare takes over."
                )
            }
            NodeState::Missing if has_nodes_enough(status) => format!(
                "{path} is missing. Reconnect it, put an empty disk in its place, or run {replace}. \
                 To do without it, run `varvefs node remove {mount} {path}`."
            ),
            NodeState::Missing => format!(
                "{path} is missing. Reconnect it, put an empty disk in its place, or run {replace}."
            ),
            NodeState::Failing => format!("{path} keeps giving errors. Run {replace}."),
            NodeState::Full => format!(
                "{path} is full, not broken, and gets no changes. {MAKE_ROOM}; it then catches up by itself."
            ),
            NodeState::Online | NodeState::Stale | NodeState::Spare if needs_room(node) => format!(
                "{path} is full, not broken. {MAKE_ROOM}, or add a disk with `varvefs node add`."
            ),
            NodeState::Stale => format!("{path} missed changes. It catches up while mounted."),
            NodeState::Draining => format!(
                "{path} is being emptied. Leave it connected, or keep it with `varvefs cancel {mount}`."
            ),
            NodeState::Online | NodeState::Spare => continue,
        });
    }
    if let Some(scrub) = status.last_scrub.filter(|it| it.damaged > 0) {
        lines.push(format!(
            "The last scrub left {} damaged. `varvefs scrub {mount}` names each; restore a sound version, \
             or a copy from elsewhere. This stays until a scrub finds none, and until then what lies beside the damage may have less parity.",
            count(scrub.damaged, "file")
        ));
    } else if status.met_damage {
        lines.push(format!(
            "Some data is damaged beyond its parity. `varvefs scrub {mount}` names the files."
        ));
    }
    if status.reshape_remaining_bytes > 0 {
        lines.push(format!(
            "A reshape has {} left to rewrite. `varvefs repair {mount}` follows it, and `varvefs cancel {mount}` calls it off.",
            size(status.reshape_remaining_bytes)
        ));
    }
    if status.state == Health::Failed && status.writable {
        lines.push(format!(
            "If the disks are gone for good, `varvefs scrub {mount}` names the files that went with them. \
             The store stays failed until those are deleted, forgotten and compacted away. \
             If that stops for lack of room, delete and forget more, or add a disk."
        ));
    } else if status.state == Health::Failed {
        lines.push(
            "If they are gone for good, mount with `-o salvage` to copy out what is whole (and try alone each disk that has been away), \
             or mount once with `-o degraded` and run `varvefs node replace` for each. Then `varvefs scrub` names the files to give up."
                .into(),
        );
    } else if mountpoint.is_some() && !status.writable && lacks_only_room(status) {
        lines.push("The store is read-only until its full disks have some room.".into());
    } else if mountpoint.is_some() && !status.writable && status.state != Health::Healthy {
        lines.push(format!(
            "The store is read-only. If that is because half of its nodes are gone for good, \
             run `varvefs node lost {mount} NODE` for each, or mount it with `-o degraded`."
        ));
    }
    lines.extend(status.survives_rack_loss.map(|survives| match survives {
        true => "Each rack holds no more than parity covers, so a whole rack may be lost.".into(),
        false => "Losing a whole rack would lose data. Add nodes in other racks, or raise the parity.".into(),
    }).filter(|_| status.state == Health::Healthy));
    lines
}

/// Whether each share of a segment could lie on a node that is here to stay.
fn has_nodes_enough(status: &store::Status) -> bool {
    let stays = |node: &&NodeStatus| matches!(node.state, NodeState::Online | NodeState::Stale);
    status.nodes.iter().filter(stays).count()
        >= usize::from(status.data) + usize::from(status.parity)
}

/// A disk that the store has filled by itself is only well used, unless it has to catch up.
fn needs_room(node: &NodeStatus) -> bool {
    node.full && (node.state == NodeState::Stale || node.used_bytes < node.total_bytes / 4 * 3)
}

fn unexplained(node: &NodeStatus) -> Option<String> {
    let (path, first) = (quoted(&shown(&node.path)), shown(node.unexplained.first()?));
    let files = count(node.unexplained.len(), "file");
    Some(format!(
        "{path} holds {files} that no record accounts for, such as {first}; `varvefs status --json` lists all. \
         They stay until you delete them."
    ))
}

fn lacks_only_room(status: &store::Status) -> bool {
    let any = |state| status.nodes.iter().any(|node| node.state == state);
    any(NodeState::Full) && !any(NodeState::Missing) && !any(NodeState::Failing)
}

fn row(node: &NodeStatus, width: usize, brush: Brush) -> String {
    let style = match node.state {
        NodeState::Online | NodeState::Spare => Style::new(),
        NodeState::Stale | NodeState::Draining | NodeState::Full => AnsiColor::Yellow.on_default(),
        NodeState::Missing | NodeState::Failing => AnsiColor::Red.on_default(),
    };
    let state = brush.paint(style, format!("{:8}", word(&node.state)));
    let mut row = format!("  {:width$}  {state}", shown(&node.path));
    let room = node.used_bytes.saturating_add(node.free_bytes);
    if node.state != NodeState::Missing && room > 0 {
        let filled = (node.used_bytes as f64 / room as f64 * BAR as f64).round() as usize;
        let (used, free) = (size(node.used_bytes), size(node.free_bytes));
        let bar = "#".repeat(filled);
        row += &format!("  [{bar:.<BAR$}] {used:>10} used, {free:>10} free");
    }
    if node.full && node.state != NodeState::Full {
        row += "  full";
    }
    if let Some(rack) = &node.rack {
        row += &format!("  rack {}", shown(rack));
    }
    if node.errors > 0 {
        row += &format!("  {}", count(node.errors, "error"));
    }
    if (1..node.errors).contains(&node.recent_errors) {
        row += &format!(", {} since the mount", node.recent_errors);
    }
    row.trim_end().to_owned()
}

fn space(usage: &Usage, mount: &str, is_replica: bool) -> Vec<String> {
    let history = size(usage.history_bytes);
    let mut lines = vec![format!(
        "Current files take {}, history takes {history}, and {} is free.",
        size(usage.current_bytes),
        size(usage.free_bytes)
    )];
    lines.extend(space_advice(usage, mount).map(|advice| match is_replica {
        true => "Space is low, and a run needs room for what is here and what is new together; what an unfinished one \
                 has brought counts as current. Add a disk with `varvefs node add`. \
                 Pruning the source frees room here only after a run that has fitted.".into(),
        false => advice,
    }));
    lines
}

pub fn space_advice(usage: &Usage, mount: &str) -> Option<String> {
    let way = match usage.history_bytes > usage.total_bytes / 100 {
        true => {
            "once you have restored all that you need, `varvefs prune` or `varvefs forget` frees a path's history"
        }
        false => "little of it is history, so delete files and `varvefs forget` them",
    };
    (usage.free_bytes < usage.total_bytes / 10).then(|| {
        format!(
            "Space is low. `varvefs usage {mount}` shows what takes it; {way}. \
             Then run `varvefs compact {mount}`. Or add a disk with `varvefs node add`."
        )
    })
}
