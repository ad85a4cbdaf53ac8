//! The status as Prometheus metrics. No path can end its label early.

use super::replicate::report::seconds_since;
use std::path::Path;

use super::units::word;
use crate::daemon::failure::shown;
use crate::daemon::protocol::Report;
use crate::fs::QuotaUse;
use crate::store::NodeStatus;

const STATES: [&str; 4] = ["healthy", "degraded", "repairing", "failed"];
const NODE_STATES: [&str; 7] = [
    "online", "missing", "stale", "failing", "spare", "draining", "full",
];

pub fn metrics(report: &Report) -> String {
    let status = &report.status;
    let store = format!("store={}", quote(&status.store));
    let labels =
        |node: &NodeStatus| format!("{store},node={},id={}", quote(&node.path), quote(&node.id));
    let of_store = |value: &dyn ToString| vec![(store.clone(), value.to_string())];
    let of_nodes = |figure: fn(&NodeStatus) -> u64| {
        let sample = |node| (labels(node), figure(node).to_string());
        status.nodes.iter().map(sample).collect()
    };
    let mut text = String::new();
    let mut add = |name: &str, samples: Vec<Sample>, help: &str| {
        let is_counter = name.ends_with("_total");
        let kind = if is_counter { "counter" } else { "gauge" };
        text += &format!("# HELP varvefs_{name} {help}\n# TYPE varvefs_{name} {kind}\n");
        for (labels, value) in samples {
            text += &format!("varvefs_{name}{{{labels}}} {value}\n");
        }
    };

    let states = one_of(&STATES, &word(&status.state), &store);
    add("state", states, "1 for the state that the store is in.");
    let tolerates = of_store(&status.tolerates);
    add("tolerates", tolerates, "How many more nodes may be lost.");
    let writable = of_store(&u8::from(status.writable));
    add("writable", writable, "1 if the store takes writes.");
    let repair = status.repair.as_ref();
    let left = of_store(&repair.map_or(0, |it| it.total_bytes.saturating_sub(it.done_bytes)));
    add("repair_remaining_bytes", left, "What repair has yet to do.");
    if let Some(usage) = &report.usage {
        let (current, history) = (&usage.current_bytes, &usage.history_bytes);
        add(
            "current_bytes",
            of_store(current),
            "Taken by current files.",
        );
        add("history_bytes", of_store(history), "Taken by history.");
        add("free_bytes", of_store(&usage.free_bytes), "Room for more.");
        add("size_bytes", of_store(&usage.total_bytes), "Room in all.");
    }
    if !report.quotas.is_empty() {
        let of_quotas = |figure: fn(&QuotaUse) -> u64| {
            let labels = |path| format!("{store},path={}", quote(Path::new("/").join(path)));
            let quotas = report.quotas.iter();
            quotas
                .map(|(path, it)| (labels(path), figure(it).to_string()))
                .collect()
        };
        add(
            "quota_bytes",
            of_quotas(|it| it.limit_bytes),
            "The directory's quota.",
        );
        add(
            "quota_used_bytes",
            of_quotas(|it| it.used_bytes),
            "What counts against it.",
        );
    }
    let states = |node: &NodeStatus| one_of(&NODE_STATES, &word(&node.state), &labels(node));
    let states = status.nodes.iter().flat_map(states).collect();
    add("node_state", states, "1 for the state that the node is in.");
    let used = of_nodes(|node| node.used_bytes);
    add("node_used_bytes", used, "What the store keeps on the node.");
    let archived = of_nodes(|node| node.archived_bytes);
    add(
        "node_archived_bytes",
        archived,
        "What lies whole on the node.",
    );
    let free = of_nodes(|node| node.free_bytes);
    add("node_free_bytes", free, "Free space on the node's disk.");
    let full = of_nodes(|node| node.full.into());
    add("node_full", full, "1 if the node has next to no room.");
    let size = of_nodes(|node| node.total_bytes);
    add("node_size_bytes", size, "The size of the node's disk.");
    let read = of_nodes(|node| node.read_bytes);
    add("node_read_bytes_total", read, "Read since the mount.");
    let sent = of_nodes(|node| node.written_bytes);
    add("node_written_bytes_total", sent, "Written since the mount.");
    let errors = of_nodes(|node| node.errors);
    add("node_errors_total", errors, "Errors since it joined.");
    if let Some(scrub) = &status.last_scrub {
        let time = of_store(&(scrub.time / 1_000_000_000));
        add("last_scrub_timestamp_seconds", time, "When it ended.");
        let damaged = of_store(&scrub.damaged);
        add(
            "last_scrub_damaged_files",
            damaged,
            "What it could not heal.",
        );
    }
    let replication = &report.replication;
    if report.usage.is_some() {
        let is_replica = of_store(&u8::from(replication.source.is_some()));
        add("is_replica", is_replica, "1 if the store is a replica.");
    }
    let peers = (replication.source.iter().map(|it| ("source", it)))
        .chain(replication.replicas.iter().map(|it| ("replica", it)));
    let runs = Vec::from_iter(peers.filter_map(|(role, it)| {
        let peer = format!("peer={},name={}", quote(&it.store), quote(&it.name));
        Some((format!("{store},role=\"{role}\",{peer}"), it.time?))
    }));
    if !runs.is_empty() {
        let of_runs = |figure: fn(i64) -> String| {
            runs.iter().map(|it| (it.0.clone(), figure(it.1))).collect()
        };
        let times = of_runs(|time| (time / 1_000_000_000).to_string());
        add(
            "last_replication_timestamp_seconds",
            times,
            "When the last whole run with that peer was.",
        );
        let ages = of_runs(|time| seconds_since(time).to_string());
        add(
            "last_replication_age_seconds",
            ages,
            "How long ago that was.",
        );
    }
    text
}

/// Labels, and a value.
type Sample = (String, String);

fn one_of(states: &[&str], actual: &str, labels: &str) -> Vec<Sample> {
    let value = |state| u8::from(state == actual).to_string();
    let sample = |&state| (format!("{labels},state=\"{state}\""), value(state));
    states.iter().map(sample).collect()
}

fn quote(value: impl AsRef<Path>) -> String {
    let escaped = shown(value).replace('\\', "\\\\").replace('"', "\\\"");
    format!("\"{escaped}\"")
}
