//! The outcome of a run, and what a store remembers of its runs, in words and as JSON.

use std::ffi::OsStr;
use std::time::Duration;

use serde_json::{Value, json};

use crate::cli::units::{age, count, exact_time, local_time, now, size};
use crate::daemon::failure::shown;
use crate::fs::replication::{Loss, LossKind, Outcome, Peer, ReplicationStatus, Verdict};

/// A remote side may list any number.
const MAX_LISTED: usize = 100;
const SECOND: i64 = 1_000_000_000;

/// What to do about a replica that is damaged.
pub const NOT_MENDED: &str = "A run does not mend a replica, and nothing can be given up on one. If no absent node can come back, leave those files on the source, \
    and replicate to a new, empty store.";

fn path(path: &OsStr) -> String {
    if path.is_empty() {
        ".".into()
    } else {
        shown(path)
    }
}

fn loss(loss: &Loss) -> String {
    let path = path(&loss.path);
    match &loss.kind {
        LossKind::Versions(versions) => format!("{path}: {} would go", count(versions, "version")),
        LossKind::Policy => format!("{path}: its history would be kept for less"),
        LossKind::InSnapshot(name) => format!("{path}: the snapshot {} would lose it", shown(name)),
        LossKind::LockedSnapshot => format!("snapshot {path}: it is locked, and would go or be locked for less"),
        LossKind::NewSource => "the source was restored from this replica, and would take its old source's place".into(),
        LossKind::Aged => "the source's history has aged by more than the time since the last run; is a clock wrong?".into(),
        LossKind::TimeZone => "the source has another time zone, in which other versions are the last of their days".into(),
        LossKind::Unproven => "the source has been mounted too often since the last run to show that it was not rolled back".into(),
    }
}

fn listing(lines: impl Iterator<Item = String>, all: u64) -> String {
    let mut lines = Vec::from_iter(lines.take(MAX_LISTED).map(|it| format!("  {it}")));
    let more = all.saturating_sub(lines.len() as u64);
    lines.extend((more > 0).then(|| format!("  and {more} more")));
    lines.join("\n")
}

/// What the replica would lose, if anything.
pub fn losses(outcome: &Outcome, target: &str) -> Option<String> {
    let losses = &outcome.losses;
    let amount = match losses.versions {
        0 => String::new(),
        versions => format!(
            ", {} of {} among it",
            count(versions, "version"),
            size(losses.bytes)
        ),
    };
    let listed = listing(losses.listed.iter().map(loss), losses.count);
    (losses.count > 0)
        .then(|| format!("This run would take what {target} still keeps{amount}:\n{listed}"))
}

pub fn damage(outcome: &Outcome, source: &str) -> String {
    let lines = outcome.damaged.iter().map(|(name, number)| match number {
        Some(number) => format!("{}, version {number}", path(name)),
        None => path(name),
    });
    let all = outcome.damaged_versions;
    format!(
        "{source} cannot read {}:\n{}",
        count(all, "version"),
        listing(lines, all)
    )
}

pub fn summary(outcome: &Outcome, sent: u64, target: &str) -> String {
    let (new, dropped) = (
        count(outcome.new_versions, "new version"),
        outcome.dropped_versions,
    );
    match (outcome.verdict, outcome.rows) {
        (Verdict::Shown, _) if outcome.lacks_unsaved => {
            format!("{target} has all that the source's nodes have: {new}, {dropped} dropped.")
        }
        (_, 0) => format!("{target} is up to date."),
        (Verdict::DryRun, _) => format!(
            "{target} would get {new} of {}, and drop {dropped}.",
            size(outcome.version_bytes)
        ),
        _ => format!(
            "{target} is up to date: {new}, {dropped} dropped, {} sent.",
            size(sent)
        ),
    }
}

pub fn as_json(outcome: &Outcome, sent: u64, took: Duration) -> Value {
    let loss = |loss: &Loss| {
        let (kind, mut json) = match &loss.kind {
            LossKind::Versions(versions) => ("versions", json!({ "versions": versions })),
            LossKind::Policy => ("policy", json!({})),
            LossKind::InSnapshot(name) => {
                ("in-snapshot", json!({ "snapshot": name.to_string_lossy() }))
            }
            LossKind::LockedSnapshot => ("locked-snapshot", json!({})),
            LossKind::NewSource => ("new-source", json!({})),
            LossKind::Unproven => ("unproven", json!({})),
            LossKind::Aged => ("aged", json!({})),
            LossKind::TimeZone => ("time-zone", json!({})),
        };
        (json["kind"], json["path"]) = (kind.into(), loss.path.to_string_lossy().into());
        json
    };
    let damaged = outcome.damaged.iter();
    let damaged =
        damaged.map(|(path, number)| json!({ "path": path.to_string_lossy(), "version": number }));
    json!({
        "result": match outcome.verdict {
            Verdict::Shown => "done",
            Verdict::DryRun => "dry-run",
            Verdict::Refused => "refused",
            Verdict::Damaged => "damaged",
        },
        "changed": outcome.rows > 0,
        "new_versions": outcome.new_versions,
        "dropped_versions": outcome.dropped_versions,
        "version_bytes": outcome.version_bytes,
        "new_bytes": outcome.new_bytes,
        "sent_bytes": sent,
        "seconds": took.as_secs_f64(),
        "loss_count": outcome.losses.count,
        "losses": Vec::from_iter(outcome.losses.listed.iter().map(loss)),
        "may_lose_more": outcome.may_lose_more,
        "damaged_count": outcome.damaged_versions,
        "damaged": Vec::from_iter(damaged),
        "lacks_unsaved": outcome.lacks_unsaved,
        "replica_damaged": outcome.is_replica_damaged,
    })
}

pub fn seconds_since(time: i64) -> u64 {
    (now().saturating_sub(time) / SECOND).max(0) as u64
}

fn last_run(peer: &Peer) -> String {
    let Some(time) = peer.time else {
        return "Its first run has not ended.".into();
    };
    let seconds = seconds_since(time);
    let unit = [86_400, 3600, 60]
        .into_iter()
        .find(|it| seconds >= 2 * it)
        .unwrap_or(1);
    let ago = age(seconds / unit * unit);
    format!(
        "The last run was at {}, {ago} ago.",
        local_time(time - time % SECOND)
    )
}

/// The lines for `status`.
pub fn status_lines(status: &ReplicationStatus) -> Vec<String> {
    let source = status.source.iter();
    let source = source.map(|it| {
        format!(
            "It is a read-only replica of {}. {}",
            shown(&it.name),
            last_run(it)
        )
    });
    let replicas = status.replicas.iter();
    let replicas =
        replicas.map(|it| format!("It is replicated to {}. {}", shown(&it.name), last_run(it)));
    source.chain(replicas).collect()
}

pub fn peer_as_json(peer: &Peer) -> Value {
    json!({
        "store": peer.store,
        "name": peer.name,
        "last_run": peer.time.map(exact_time),
        "age_seconds": peer.time.map(seconds_since),
    })
}
