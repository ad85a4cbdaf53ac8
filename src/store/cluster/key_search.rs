//! Finds wrapped keys on the nodes, before there is a key to authenticate anything with.
//!
//! What is found may be forged. So it is only read, it is bounded, and it leads to no bucket, which
//! would be sent the user's credentials.

use std::collections::BTreeSet;
use std::io;

use super::probe::{ProbeResult, explain};
use super::recognise;
use super::scan::MOST_UNVERIFIED;
use crate::crypto::{Keyring, WrappedKey};
use crate::node::Place;
use crate::store::environment::Environment;
use crate::store::format::MAX_NODES;
use crate::store::io::spawn_io;

/// Trying one takes a fraction of a second, or a few if it is forged.
const MOST_KEYS: usize = 64;

#[derive(Default)]
pub struct KeySearch {
    /// Each, and on how many nodes it is.
    keys: Vec<(WrappedKey, usize)>,
    /// Whether a node has a label or a journal, with keys or without.
    pub has_found_a_store: bool,
    pub problems: Vec<String>,
}

/// What one node has: the keyrings, and where the other nodes are. `None` if it shows no store.
type Finding = Option<(Vec<Keyring>, Vec<Place>)>;

impl KeySearch {
    /// Reads the labels of the named nodes.
    pub fn quick(environment: &Environment, hints: &[Place]) -> KeySearch {
        let mut search = KeySearch::default();
        search.look_at(environment, hints, false);
        search
    }

    /// Also reads their journals, and the directories that they lead to. A label may be lost, and
    /// its node may have been away when a key was added.
    pub fn thorough(environment: &Environment, hints: &[Place]) -> KeySearch {
        let mut search = KeySearch::default();
        let leads = search.look_at(environment, hints, true).into_iter();
        let leads = leads.filter(|it| it.path().is_some() && !hints.contains(it));
        let named = search.problems.len();
        search.look_at(
            environment,
            &Vec::from_iter(leads.take(4 * MAX_NODES)),
            true,
        );
        search.problems.truncate(named);
        search
    }

    /// Those that most nodes have come first.
    pub fn keys(&self) -> Vec<WrappedKey> {
        let mut keys = self.keys.clone();
        keys.sort_by_key(|(_, holders)| std::cmp::Reverse(*holders));
        keys.into_iter().take(MOST_KEYS).map(|it| it.0).collect()
    }

    fn look_at(
        &mut self,
        environment: &Environment,
        places: &[Place],
        is_thorough: bool,
    ) -> BTreeSet<Place> {
        let start = |place: &Place| {
            let (connector, place) = (environment.connector.clone(), place.clone());
            spawn_io(environment, move || {
                read(&ProbeResult::at(&*connector, &place, None)?, is_thorough)
            })
        };
        let mut leads = BTreeSet::new();
        // Journals are large, so only labels are read at once.
        let groups = places.chunks(if is_thorough { 1 } else { MAX_NODES });
        for (place, look) in
            groups.flat_map(|it| it.iter().zip(Vec::from_iter(it.iter().map(start))))
        {
            match look.wait(environment.timeout()) {
                Ok(Some((keyrings, places))) => {
                    self.has_found_a_store = true;
                    self.count(&keyrings);
                    leads.extend(places);
                }
                Ok(None) => self.problems.push(format!(
                    "{place} has no label; mount its disk, or make a store with `varvefs init`"
                )),
                Err(error) => self.problems.push(explain(place, &error)),
            }
        }
        leads
    }

    /// Takes in the keyrings of one node.
    fn count(&mut self, keyrings: &[Keyring]) {
        let mut own = Vec::new();
        for (_, key) in keyrings.iter().flat_map(Keyring::keys) {
            if own.contains(&key) {
                continue;
            }
            own.push(key);
            match self.keys.iter_mut().find(|it| it.0 == *key) {
                Some((_, holders)) => *holders += 1,
                None => self.keys.push((key.clone(), 1)),
            }
        }
    }
}

fn read(found: &ProbeResult, is_thorough: bool) -> io::Result<Finding> {
    let by_journal = is_thorough.then(|| recognise::latest_line(found, MOST_UNVERIFIED).ok()?);
    let ledger = by_journal.flatten().map(|line| line.ledger);
    let label = found.own_label();
    if label.is_none() && ledger.is_none() {
        return match &found.label {
            Some(Err(error)) => Err(io::Error::other(error.to_string())),
            _ => Ok(None),
        };
    }
    let keyrings = label.and_then(|it| it.keyring.clone()).into_iter();
    let keyrings = keyrings.chain(ledger.as_ref().and_then(|it| it.keyring.clone()));
    let places = label.iter().flat_map(|it| &it.places).map(|it| &it.1);
    let members = ledger.iter().flat_map(|it| it.roster.members.values());
    let places = places.chain(members.map(|member| &member.place));
    Ok(Some((keyrings.collect(), places.cloned().collect())))
}
