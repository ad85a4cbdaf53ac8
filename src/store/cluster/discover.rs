//! From the nodes that the user named to all nodes of their store, without mixing it with a copy.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::probe::{ProbeResult, explain};
use super::recognise;
use crate::node::Place;
use crate::store::environment::Environment;
use crate::store::error::{Result, refuse};
use crate::store::format::{Label, LabelError, Ledger, MAX_NODES};
use crate::store::ids::{NodeId, StoreId};
use crate::store::io::{Completion, spawn_io};

pub struct Discovery {
    pub store: StoreId,
    pub nodes: BTreeMap<NodeId, ProbeResult>,
    /// Whether these are copies of nodes that still answer at their recorded places.
    pub is_copy: bool,
    /// Places with shares, but with neither a label nor a journal.
    nameless: Vec<ProbeResult>,
}

struct Found {
    label: Label,
    probe: ProbeResult,
}

/// What lies at the places that the labels lead to.
#[derive(Default)]
struct Search {
    found: Vec<Found>,
    nameless: Vec<ProbeResult>,
    /// Named by the user, or beside such a node as it was when it was labelled.
    offered: BTreeSet<Place>,
    problems: Vec<String>,
}

impl Found {
    /// Whether it is where it was when it was labelled.
    fn is_at_home(&self) -> bool {
        self.is_in(&self.label)
    }

    fn is_in(&self, label: &Label) -> bool {
        label.place_of(self.label.node) == Some(&self.probe.place)
    }
}

pub fn discover(environment: &Environment, hints: &[Place]) -> Result<Discovery> {
    let mut search = Search::run(environment, hints)?;
    let guide = search.guide();
    let (mut found, mut nameless, offered) = (search.found, search.nameless, search.offered);
    let originals = || found.iter().filter(|it| it.is_in(&guide));
    let has_original = |copy: &Found| originals().any(|it| it.label.node == copy.label.node);
    let is_moved = |it: &Found| offered.contains(&it.probe.place) && !it.is_in(&guide);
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
    nameless.retain(|it| {
        let is_recorded = guide.places.iter().any(|(_, place)| *place == it.place);
        match is_recorded {
            true => !is_copy,
            false => offered.contains(&it.place),
        }
    });
    // Of two finds of one node, the one that sorts later is kept.
    found.sort_by_key(|it| (!it.probe.has_lost_label(), it.is_in(&guide), it.label.epoch));
    let mut nodes = BTreeMap::new();
    nodes.extend(found.into_iter().map(|it| (it.label.node, it.probe)));
    Ok(Discovery {
        store: guide.store,
        nodes,
        is_copy,
        nameless,
    })
}

impl Discovery {
    /// The absent members that the ledger's shares point out among the nameless nodes.
    pub fn recognise_nameless(
        &mut self,
        environment: &Environment,
        ledger: &Ledger,
    ) -> BTreeMap<NodeId, ProbeResult> {
        let recognise = |mut found: ProbeResult| {
            let (store, ledger) = (self.store, ledger.clone());
            let label = spawn_io(environment, move || {
                let label = recognise::by_shares(&found, store, &ledger);
                Ok(label.map(|label| {
                    let id = label.node;
                    found.recognise_as(label);
                    (id, found)
                }))
            });
            label.wait(environment.timeout()).ok()?
        };
        let nameless = std::mem::take(&mut self.nameless);
        let found = nameless.into_iter().filter_map(recognise);
        found.filter(|it| !self.nodes.contains_key(&it.0)).collect()
    }
}

impl Search {
    /// Follows the labels from place to place, a round at a time.
    fn run(environment: &Environment, hints: &[Place]) -> Result<Search> {
        let mut search = Search {
            offered: hints.iter().cloned().collect(),
            ..Search::default()
        };
        let (mut next, mut seen) = (search.offered.clone(), BTreeSet::new());
        while !next.is_empty() && seen.len() < 8 * MAX_NODES {
            seen.extend(next.iter().cloned());
            let places = std::mem::take(&mut next).into_iter().take(4 * MAX_NODES);
            for (probe, place) in Vec::from_iter(places.map(|it| (look(environment, &it), it))) {
                let is_hint = hints.contains(&place);
                match probe.wait(environment.timeout()) {
                    Ok(probe) => next.extend(search.take_in(probe, is_hint)?),
                    // A disk is plainly there or not; a bucket can be absent for many reasons.
                    Err(error) if is_hint || place.path().is_none() => {
                        search.problems.push(explain(&place, &error))
                    }
                    Err(_) => {}
                }
            }
            next.retain(|place| !seen.contains(place));
        }
        search.name_the_store();
        if search.found.is_empty() {
            return match search.problems.is_empty() {
                true => refuse("no node was named"),
                false => refuse(search.problems.join("\n")),
            };
        }
        search.problems.iter().for_each(|it| log::warn!("{it}"));
        Ok(search)
    }

    /// Returns the places that the node leads to.
    fn take_in(&mut self, probe: ProbeResult, is_hint: bool) -> Result<Vec<Place>> {
        let place = probe.place.clone();
        if let Some(Err(error @ (LabelError::Newer(_) | LabelError::Features(_)))) = &probe.label {
            return refuse(format!("{place}: {error}"));
        }
        let Some(label) = probe.label().cloned() else {
            self.problems.extend(match &probe.label {
                Some(Err(error)) => Some(format!("{place}: {error}")),
                _ => is_hint.then(|| {
                    format!(
                        "{place} has no label; mount its disk, or make a store with `varvefs init`"
                    )
                }),
            });
            self.nameless.extend(probe.has_content().then_some(probe));
            return Ok(Vec::new());
        };
        let first = self.found.iter().find(|it| it.probe.knows_store());
        match first.filter(|it| probe.knows_store() && it.label.store != label.store) {
            Some(first) if is_hint => {
                return refuse(format!(
                    "{} and {place} belong to different stores; name the nodes of one",
                    first.probe.place
                ));
            }
            Some(_) => return Ok(Vec::new()),
            None => {}
        }
        let recorded = || label.places.iter().map(|(_, place)| place);
        let siblings = recorded().filter_map(|other| moved_along(&label, &place, other));
        let siblings = Vec::from_iter(siblings.filter(|_| is_hint));
        let leads = recorded().chain(&siblings).cloned().collect();
        self.offered.extend(siblings);
        self.found.push(Found { label, probe });
        Ok(leads)
    }

    /// A node that does not know its store belongs to the one whose label lists it.
    fn name_the_store(&mut self) {
        let (known, unknown): (Vec<_>, Vec<_>) =
            (self.found.drain(..)).partition(|it| it.probe.knows_store());
        self.found = known;
        for mut node in unknown {
            let lists_it = |it: &&Found| it.label.place_of(node.label.node).is_some();
            match self.found.iter().find(lists_it).map(|it| it.label.store) {
                Some(store) => {
                    node.probe.assume_store(store);
                    node.label.store = store;
                    self.found.push(node);
                }
                None => self.problems.push(format!(
                    "{}: its label is damaged or lost; name a node that has one too",
                    node.probe.place
                )),
            }
        }
    }

    /// The label that says where the nodes belong.
    ///
    /// A disk that comes from a copy has the copy's places, and may have the highest epoch. So if an
    /// offered node is at home, only such nodes are believed, and what they do not lead to is dropped.
    fn guide(&mut self) -> Label {
        let is_offered = |it: &Found| self.offered.contains(&it.probe.place);
        let at_home = || self.found.iter().filter(|it| it.is_at_home());
        let votes = |label| {
            self.found
                .iter()
                .filter(|it| is_offered(it) && it.is_in(label))
                .count()
        };
        let offered = at_home().filter(|it| is_offered(it));
        let Some(mut guide) = offered.max_by_key(|it| (votes(&it.label), it.label.epoch)) else {
            let newest = self.found.iter().max_by_key(|it| it.label.epoch);
            return newest.expect("the search found one").label.clone();
        };
        let mut believed = vec![guide.label.clone()];
        while let Some(newer) = at_home()
            .filter(|it| it.is_in(&guide.label) && it.label.epoch > guide.label.epoch)
            .max_by_key(|it| it.label.epoch)
        {
            guide = newer;
            believed.push(guide.label.clone());
        }
        let guide = guide.label.clone();
        let is_led_to = |it: &Found| believed.iter().any(|label| it.is_in(label));
        self.found.retain(|it| is_offered(it) || is_led_to(it));
        guide
    }
}

/// Probes a place, and reads the journal there if the label is lost.
fn look(environment: &Environment, place: &Place) -> Completion<ProbeResult> {
    let (connector, place) = (environment.connector.clone(), place.clone());
    let cipher = environment.cipher.clone();
    spawn_io(environment, move || {
        let mut found = ProbeResult::at(&*connector, &place, cipher)?;
        if found.has_lost_label()
            && let Ok(Some(label)) = recognise::by_journal(&found)
        {
            found.recognise_as(label);
        }
        Ok(found)
    })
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
