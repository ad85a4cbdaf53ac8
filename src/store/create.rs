//! Labels empty nodes as a new store. All that can be refused is refused before anything is written.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::format::Change;
use super::format::{Journal, Record};
use super::format::{LABEL, Label};
use super::format::{MAX_NODES, Member, Role, Roster};
use super::ids::NodeId;
use super::io::spawn_io;
use super::placement::can_survive_rack_loss;
use super::sighting::{Sighting, complaint, visit};
use super::{Environment, Error, Position, Result, SegmentId, Store, StoreId};
use crate::code::{Code, Shape};
use crate::node::Place;

#[derive(Clone, Debug)]
pub struct Blueprint {
    pub shape: Shape,
    pub nodes: Vec<Place>,
    pub spares: Vec<Place>,
    pub racks: Vec<(String, Vec<Place>)>,
}

impl Store {
    /// Returns warnings for the user.
    pub fn create(environment: &Environment, blueprint: &Blueprint) -> Result<Vec<String>> {
        let places: Vec<_> = blueprint.nodes.iter().chain(&blueprint.spares).collect();
        blueprint.check(&places)?;
        let timeout = environment.tuning.node_timeout;
        let visits: Vec<_> = places
            .iter()
            .map(|place| visit(environment, place))
            .collect();
        let mut found = Vec::new();
        for (place, completion) in places.iter().zip(visits) {
            found.push(require_empty(place, completion.wait(timeout))?);
        }
        for sighting in &mut found {
            let seen = sighting.clone();
            *sighting = require_empty(
                &sighting.place,
                spawn_io(environment, move || seen.claim()).wait(timeout),
            )?;
        }

        let mut random = fastrand::Rng::with_seed(environment.seed);
        let store = StoreId((random.u128(..) ^ environment.clock.wall() as u128).to_le_bytes());
        let mut roster = Roster {
            shape: blueprint.shape,
            members: BTreeMap::new(),
        };
        // Ids in the order of the arguments keep the nodes in that order wherever they are listed.
        let first = random.u32(..1 << 24);
        let nodes: Vec<_> = (first..).map(NodeId).zip(found).collect();
        for (id, Sighting { place, anchor, .. }) in &nodes {
            let votes = !blueprint.spares.contains(place);
            let rack = blueprint
                .racks
                .iter()
                .find(|(_, places)| places.contains(place))
                .map(|(name, _)| name.clone());
            let role = if votes { Role::Active } else { Role::Spare };
            roster.members.insert(
                *id,
                Member {
                    place: place.clone(),
                    anchor: anchor.clone(),
                    rack,
                    role,
                    votes,
                },
            );
        }
        write(environment, store, &roster, &nodes)?;
        Ok(warnings(&roster, &nodes))
    }
}

impl Blueprint {
    fn check(&self, places: &[&Place]) -> Result<()> {
        let refuse = |reason| Err(Error::Refused(reason));
        Code::of(self.shape).map_err(|error| Error::Refused(error.to_string()))?;
        if places.len() > MAX_NODES {
            return refuse(format!(
                "a store has at most {MAX_NODES} nodes, not {}",
                places.len()
            ));
        }
        if self.nodes.len() < self.shape.shares() {
            return refuse(format!(
                "{} needs {} nodes, not {}; name more, or choose a narrower shape",
                self.shape,
                self.shape.shares(),
                self.nodes.len()
            ));
        }
        for (at, place) in places.iter().enumerate() {
            places[..at]
                .iter()
                .try_for_each(|other| require_apart(place, other))?;
            if self
                .racks
                .iter()
                .filter(|(_, members)| members.contains(place))
                .count()
                > 1
            {
                return refuse(format!("{place} is in two racks; name it in one"));
            }
        }
        match self
            .racks
            .iter()
            .flat_map(|(_, members)| members)
            .find(|member| !places.contains(member))
        {
            Some(stranger) => refuse(format!("{stranger} is in a rack, but is not a node")),
            None => Ok(()),
        }
    }
}

pub(super) fn require_apart(place: &Place, other: &Place) -> Result<()> {
    match (place == other, place.overlaps(other)) {
        (true, _) => Err(Error::Refused(format!(
            "{place} is named twice; name each node once"
        ))),
        (_, true) => Err(Error::Refused(format!(
            "{place} and {other} lie inside each other; choose directories that lie apart"
        ))),
        _ => Ok(()),
    }
}

fn require_empty(place: &Place, found: io::Result<Sighting>) -> Result<Sighting> {
    match found {
        Ok(sighting) if sighting.files.is_empty() => Ok(sighting),
        Ok(sighting) => Err(Error::Refused(sighting.objection())),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(Error::Busy(format!(
            "{place} is in use, or is another name for a node that was named already"
        ))),
        Err(error) => Err(Error::Refused(complaint(place, &error))),
    }
}

/// Writes every node, or leaves them all empty.
fn write(
    environment: &Environment,
    store: StoreId,
    roster: &Roster,
    nodes: &[(NodeId, Sighting)],
) -> Result<()> {
    let parent = Position {
        sequence: 0,
        hash: store.0,
    };
    let changes = vec![Change::Epoch {
        roster: roster.clone(),
        live: roster.voters().collect(),
        next_segment: SegmentId(1),
    }];
    let record = Record {
        epoch: 1,
        parent,
        first: true,
        restated: 0,
        changes,
        payload: &[],
    }
    .encode();
    let places: Vec<_> = nodes
        .iter()
        .map(|(id, sighting)| (*id, sighting.place.clone()))
        .collect();
    let label = |(id, sighting): &(NodeId, Sighting)| {
        let label = Label {
            store,
            node: *id,
            epoch: 1,
            places: places.clone(),
            forks: Vec::new(),
            watermark: None,
        };
        let (node, record) = (
            sighting.node.clone(),
            roster.members[id].votes.then(|| record.clone()),
        );
        spawn_io(environment, move || {
            node.put(LABEL, &label.encode())?;
            record.map_or(Ok(()), |record| {
                node.write_at(&Journal::file_after(parent), 0, &record)
            })?;
            node.sync()
        })
    };
    let timeout = environment.tuning.node_timeout;
    let completions: Vec<_> = nodes.iter().map(label).collect();
    let failures = completions
        .into_iter()
        .zip(&places)
        .filter_map(|(completion, (_, place))| {
            Some(complaint(place, &completion.wait(timeout).err()?))
        });
    let failures: Vec<_> = failures.collect();
    if failures.is_empty() {
        return Ok(());
    }
    for node in nodes.iter().map(|(_, sighting)| sighting.node.clone()) {
        let undo = move || {
            node.remove(&Journal::file_after(parent))
                .and(node.remove(LABEL))
                .and(node.sync())
        };
        let _ = spawn_io(environment, undo).wait(timeout);
    }
    Err(Error::Refused(format!(
        "{}; no store was made",
        failures.join("\n")
    )))
}

fn warnings(roster: &Roster, nodes: &[(NodeId, Sighting)]) -> Vec<String> {
    let local = || {
        nodes
            .iter()
            .map(|(_, sighting)| sighting)
            .filter(|sighting| !sighting.node.is_remote())
    };
    let sharers = |device| {
        Vec::from_iter(
            local()
                .filter(|sighting| sighting.space.device == device)
                .map(|sighting| sighting.place.to_string()),
        )
    };
    let groups = BTreeSet::from_iter(local().map(|sighting| sighting.space.device))
        .into_iter()
        .map(sharers)
        .filter(|places| places.len() > 1);
    let mut warnings: Vec<_> = groups
        .map(|places| {
            format!(
                "{} share a disk, and would be lost together",
                places.join(", ")
            )
        })
        .collect();
    if can_survive_rack_loss(roster) == Some(false) {
        warnings.push(format!("{} cannot survive the loss of a whole rack with these racks; add racks, or raise --parity", roster.shape));
    }
    warnings
}
