//! From the nodes that the user named to all nodes of their store, without mixing it with a copy.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::probe::{ProbeResult, explain};
use crate::node::Place;
use crate::store::environment::Environment;
use crate::store::error::{Result, refuse};
use crate::store::format::{Label, LabelError, MAX_NODES, have_diverged};
use crate::store::ids::{NodeId, StoreId};
use crate::store::io::spawn_io;

pub struct Discovery {
    pub store: StoreId,
    pub nodes: BTreeMap<NodeId, ProbeResult>,
    /// Whether these are copies of nodes that still answer at their recorded places.
    pub is_copy: bool,
}

struct Found {
    label: Label,
    probe: ProbeResult,
    /// Named by the user, or beside such a node as it was when it was labelled.
    offered: bool,
}

pub fn discover(environment: &Environment, hints: &[Place]) -> Result<Discovery> {
    let mut found = search(environment, hints)?;
    let newest = found.iter().max_by_key(|found| found.label.epoch);
    let newest = newest.expect("the search found one").label.clone();
    let is_recorded = |it: &Found| newest.place_of(it.label.node) == Some(&it.probe.place);
    let originals = || found.iter().filter(|it| is_recorded(it));
    let has_original = |copy: &Found| originals().any(|it| it.label.node == copy.label.node);
    let is_moved = |it: &Found| it.offered && !is_recorded(it);
    let copy = found.iter().find(|it| is_moved(it) && has_original(it));
    if let Some(copy) = copy
        && let Some(original) = originals().find(|it| hints.contains(&it.probe.place))
    {
        return refuse(format!(
            "{} is a copy of a node, and {} is an original; name only originals, or only the nodes of one copy",
            copy.probe.place, original.probe.place
        ));
    }
    let is_copy = copy.is_some();
    found.retain(|found| !is_copy || is_moved(found));
    // Of two finds of one node, the one that sorts later is kept.
    found.sort_by_key(|found| (is_recorded(found), found.label.epoch));
    let mut nodes = BTreeMap::new();
    nodes.extend(found.into_iter().map(|it| (it.label.node, it.probe)));
    if refuse_diverged(&nodes).is_err() {
        for node in nodes.values_mut() {
            let copy = node.clone();
            let read = spawn_io(environment, move || Ok(copy.with_journal_read()));
            if let Ok(read) = read.wait(environment.timeout()) {
                *node = read;
            }
        }
        refuse_diverged(&nodes)?;
    }
    Ok(Discovery {
        store: newest.store,
        nodes,
        is_copy,
    })
}

/// Follows the labels from place to place, a round at a time.
fn search(environment: &Environment, hints: &[Place]) -> Result<Vec<Found>> {
    let (mut found, mut problems) = (Vec::<Found>::new(), Vec::new());
    let mut offered = BTreeSet::from_iter(hints.iter().cloned());
    let (mut next, mut seen) = (offered.clone(), BTreeSet::new());
    while !next.is_empty() && seen.len() < 8 * MAX_NODES {
        seen.extend(next.iter().cloned());
        let places = std::mem::take(&mut next).into_iter().take(4 * MAX_NODES);
        let probes = Vec::from_iter(places.map(|it| (ProbeResult::start(environment, &it), it)));
        for (probe, place) in probes {
            let is_hint = hints.contains(&place);
            let probe = match probe.wait(environment.timeout()) {
                Ok(probe) => probe,
                Err(error) => {
                    // A disk is plainly there or not; a bucket can be absent for many reasons.
                    let is_worth_telling = is_hint || place.path().is_none();
                    problems.extend(is_worth_telling.then(|| explain(&place, &error)));
                    continue;
                }
            };
            let label = match probe.label.clone() {
                Some(Ok(label)) => label,
                Some(Err(error @ (LabelError::Newer(_) | LabelError::Features(_)))) => {
                    return refuse(format!("{place}: {error}"));
                }
                Some(Err(error)) => {
                    problems.push(format!("{place}: {error}"));
                    continue;
                }
                None => {
                    problems.extend(is_hint.then(|| format!("{place} has no label; mount its disk, or make a store with `varvefs init`")));
                    continue;
                }
            };
            match found.first().filter(|it| it.label.store != label.store) {
                Some(first) if is_hint => {
                    return refuse(format!(
                        "{} and {place} belong to different stores; name the nodes of one",
                        first.probe.place
                    ));
                }
                Some(_) => continue,
                None => {}
            }
            let recorded = || label.places.iter().map(|(_, place)| place);
            let siblings = recorded().filter_map(|other| moved_along(&label, &place, other));
            let siblings = Vec::from_iter(siblings.filter(|_| is_hint));
            let unseen = recorded().chain(&siblings).filter(|it| !seen.contains(it));
            next.extend(unseen.cloned());
            offered.extend(siblings);
            found.push(Found {
                label,
                probe,
                offered: false,
            });
        }
    }
    if found.is_empty() {
        return match problems.is_empty() {
            true => refuse("no node was named"),
            false => refuse(problems.join("\n")),
        };
    }
    problems.iter().for_each(|it| log::warn!("{it}"));
    for found in &mut found {
        found.offered = offered.contains(&found.probe.place);
    }
    Ok(found)
}

/// Where `other` would be if it had moved the same way as the node that has this label.
fn moved_along(label: &Label, now: &Place, other: &Place) -> Option<Place> {
    let (mut was, mut is): (&Path, &Path) = (label.place_of(label.node)?.path()?, now.path()?);
    if was == is || was.file_name() != is.file_name() {
        return None;
    }
    while was.file_name().is_some() && was.file_name() == is.file_name() {
        (was, is) = (was.parent()?, is.parent()?);
    }
    Some(Place(is.join(other.path()?.strip_prefix(was).ok()?).into()))
}

fn refuse_diverged(nodes: &BTreeMap<NodeId, ProbeResult>) -> Result<()> {
    let diverge = |a: &ProbeResult, b: &ProbeResult| have_diverged(a.lineage(), b.lineage());
    let has_rival = |one: &&ProbeResult| nodes.values().any(|other| diverge(one, other));
    let Some(one) = nodes.values().find(has_rival) else {
        return Ok(());
    };
    let [ours, theirs] = [false, true].map(|diverged| {
        let side = nodes.values().filter(|node| diverge(one, node) == diverged);
        Vec::from_iter(side.map(|node| node.place.to_string())).join(", ")
    });
    refuse(format!(
        "two parts of this store have each been written without the other: {ours} and {theirs}; \
         disconnect or rename the part that you do not want, and mount again"
    ))
}
