//! From the nodes that the user named to all nodes of their store, without mixing it with a copy.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::format::MAX_NODES;
use super::format::{Label, LabelError, have_diverged};
use super::ids::NodeId;
use super::io::spawn_io;
use super::sighting::{Sighting, complaint, visit};
use super::{Environment, Error, Result, StoreId};
use crate::node::Place;

pub struct Discovery {
    pub store: StoreId,
    pub nodes: BTreeMap<NodeId, Sighting>,
    /// Whether these are copies of nodes that still answer at their recorded places.
    pub is_copy: bool,
}

struct Found {
    label: Label,
    sighting: Sighting,
    /// Named by the user, or beside such a node as it was when it was labelled.
    offered: bool,
}

pub fn discover(environment: &Environment, hints: &[Place]) -> Result<Discovery> {
    let found = search(environment, hints)?;
    let newest = found
        .iter()
        .map(|found| &found.label)
        .max_by_key(|label| label.epoch)
        .expect("the search found one")
        .clone();
    let is_recorded =
        |found: &Found| newest.place_of(found.label.node) == Some(&found.sighting.place);
    let has_original = |copy: &Found| {
        found
            .iter()
            .any(|other| other.label.node == copy.label.node && is_recorded(other))
    };
    let copy = found
        .iter()
        .find(|found| found.offered && !is_recorded(found) && has_original(found));
    if let (Some(copy), Some(original)) = (
        copy,
        found
            .iter()
            .find(|found| hints.contains(&found.sighting.place) && is_recorded(found)),
    ) {
        return Err(Error::Refused(format!(
            "{} is a copy of a node, and {} is an original; name only originals, or only the nodes of one copy",
            copy.sighting.place, original.sighting.place
        )));
    }
    let is_copy = copy.is_some();
    let mut found: Vec<_> = found
        .into_iter()
        .filter(|found| !is_copy || (found.offered && !is_recorded(found)))
        .collect();
    found.sort_by_key(|found| (is_recorded(found), found.label.epoch));
    let chosen: BTreeMap<_, _> = found
        .into_iter()
        .map(|found| (found.label.node, found))
        .collect();
    let mut nodes: BTreeMap<_, _> = chosen
        .into_iter()
        .map(|(id, found)| (id, found.sighting))
        .collect();
    if refuse_parted(&nodes).is_err() {
        for node in nodes.values_mut() {
            let copy = node.clone();
            let read = spawn_io(environment, move || Ok(copy.with_journal_read()));
            if let Ok(read) = read.wait(environment.tuning.node_timeout) {
                *node = read;
            }
        }
        refuse_parted(&nodes)?;
    }
    Ok(Discovery {
        store: newest.store,
        nodes,
        is_copy,
    })
}

/// Follows the labels from place to place, a round at a time.
fn search(environment: &Environment, hints: &[Place]) -> Result<Vec<Found>> {
    let (mut found, mut complaints) = (Vec::<Found>::new(), Vec::new());
    let mut offered = BTreeSet::from_iter(hints.iter().cloned());
    let (mut next, mut seen) = (offered.clone(), BTreeSet::new());
    while !next.is_empty() && seen.len() < 8 * MAX_NODES {
        seen.extend(next.iter().cloned());
        let visits: Vec<_> = std::mem::take(&mut next)
            .into_iter()
            .take(4 * MAX_NODES)
            .map(|place| (visit(environment, &place), place))
            .collect();
        for (completion, place) in visits {
            let is_hint = hints.contains(&place);
            let sighting = match completion.wait(environment.tuning.node_timeout) {
                Ok(sighting) => sighting,
                Err(error) => {
                    // A disk is plainly there or not; a bucket can be absent for many reasons.
                    let is_worth_telling = is_hint || place.path().is_none();
                    complaints.extend(is_worth_telling.then(|| complaint(&place, &error)));
                    continue;
                }
            };
            let label = match sighting.label.clone() {
                Some(Ok(label)) => label,
                Some(Err(error @ (LabelError::Newer(_) | LabelError::Features(_)))) => {
                    return Err(Error::Refused(format!("{place}: {error}")));
                }
                Some(Err(error)) => {
                    complaints.push(format!("{place}: {error}"));
                    continue;
                }
                None => {
                    complaints.extend(is_hint.then(|| format!("{place} has no label; mount its disk, or make a store with `varvefs init`")));
                    continue;
                }
            };
            match found
                .first()
                .filter(|first| first.label.store != label.store)
            {
                Some(first) if is_hint => {
                    return Err(Error::Refused(format!(
                        "{} and {place} belong to different stores; name the nodes of one",
                        first.sighting.place
                    )));
                }
                Some(_) => continue,
                None => {}
            }
            let siblings = Vec::from_iter(
                label
                    .places
                    .iter()
                    .filter(|_| is_hint)
                    .filter_map(|(_, other)| moved_along(&label, &place, other)),
            );
            next.extend(
                label
                    .places
                    .iter()
                    .map(|(_, place)| place)
                    .chain(&siblings)
                    .filter(|place| !seen.contains(place))
                    .cloned(),
            );
            offered.extend(siblings);
            found.push(Found {
                label,
                sighting,
                offered: false,
            });
        }
    }
    if found.is_empty() {
        return Err(Error::Refused(if complaints.is_empty() {
            "no node was named".into()
        } else {
            complaints.join("\n")
        }));
    }
    complaints
        .iter()
        .for_each(|complaint| log::warn!("{complaint}"));
    found
        .iter_mut()
        .for_each(|found| found.offered = offered.contains(&found.sighting.place));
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

fn refuse_parted(nodes: &BTreeMap<NodeId, Sighting>) -> Result<()> {
    let parted = |a: &Sighting, b: &Sighting| have_diverged(a.lineage(), b.lineage());
    let Some(one) = nodes
        .values()
        .find(|one| nodes.values().any(|other| parted(one, other)))
    else {
        return Ok(());
    };
    let side = |others: bool| {
        Vec::from_iter(
            nodes
                .values()
                .filter(|node| parted(one, node) == others)
                .map(|node| node.place.to_string()),
        )
        .join(", ")
    };
    Err(Error::Refused(format!(
        "two parts of this store have each been written without the other: {} and {}; \
         disconnect or rename the part that you do not want, and mount again",
        side(false),
        side(true)
    )))
}
