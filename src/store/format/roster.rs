//! Who belongs to a store, and whose presence counts.
//!
//! From one roster to the next at most one vote comes or goes, so that any majority of the one
//! meets any majority of the other. Only declaring nodes lost breaks that, which the ancestry records.

use std::collections::BTreeMap;
use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use crate::code::Shape;
use crate::node::Place;
use crate::store::ids::NodeId;

pub const MAX_NODES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Active,
    /// Active, and takes over shares from fuller nodes until it has its part.
    Filling,
    /// Holds nothing but a label.
    Spare,
    /// Its shares go to its successor, or to any node. Then it leaves, or stays as a spare.
    Draining {
        successor: Option<NodeId>,
        stays: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub place: Place,
    /// The mount point that the place lay on.
    pub anchor: OsString,
    pub rack: Option<String>,
    pub role: Role,
    pub votes: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// The shape of new segments.
    pub shape: Shape,
    pub members: BTreeMap<NodeId, Member>,
}

impl Member {
    pub fn takes_shares(&self) -> bool {
        matches!(self.role, Role::Active | Role::Filling)
    }

    pub fn is_draining(&self) -> bool {
        matches!(self.role, Role::Draining { .. })
    }

    pub fn successor(&self) -> Option<NodeId> {
        match self.role {
            Role::Draining { successor, .. } => successor,
            _ => None,
        }
    }
}

impl Roster {
    fn select(&self, test: impl Fn(&Member) -> bool) -> impl Iterator<Item = NodeId> {
        let members = self.members.iter();
        members.filter_map(move |(&id, member)| test(member).then_some(id))
    }

    pub fn voters(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.select(|member| member.votes)
    }

    /// The members that get shares of new segments.
    pub fn data_nodes(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.select(Member::takes_shares)
    }

    pub fn with_role(&self, role: Role) -> impl Iterator<Item = NodeId> + '_ {
        self.select(move |member| member.role == role)
    }

    pub fn non_spares(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.select(|member| member.role != Role::Spare)
    }

    pub fn roles(&self) -> impl Iterator<Item = (NodeId, Role)> + '_ {
        self.members.iter().map(|(&id, member)| (id, member.role))
    }

    pub fn has_majority(&self, is_there: impl Fn(NodeId) -> bool) -> bool {
        2 * self.voters().filter(|&id| is_there(id)).count() > self.voters().count()
    }

    /// Whether these are at least half of the voters, so that one of them has each acknowledged record.
    pub fn meets_every_majority(&self, is_there: impl Fn(NodeId) -> bool) -> bool {
        !self.has_majority(|id| !is_there(id))
    }

    /// The places of the voters that `is_there` denies, for a message.
    pub fn absentees(&self, is_there: impl Fn(NodeId) -> bool) -> String {
        let absent = self.voters().filter(|&id| !is_there(id));
        Vec::from_iter(absent.map(|id| self.members[&id].place.to_string())).join(", ")
    }

    /// Whether a node is draining, or is no member any more.
    pub fn is_leaving(&self, id: NodeId) -> bool {
        self.members.get(&id).is_none_or(Member::is_draining)
    }

    pub fn update(&mut self, id: NodeId, change: impl FnOnce(&mut Member)) {
        self.members.entry(id).and_modify(change);
    }

    pub fn drain(&mut self, id: NodeId, successor: Option<NodeId>, stays: bool) {
        self.update(id, |it| it.role = Role::Draining { successor, stays });
    }

    /// A lost node and its successor may share a place. The successor is meant.
    pub fn at(&self, place: &Place) -> Option<NodeId> {
        let here = self.members.iter().filter(|(_, it)| it.place == *place);
        Some(*here.min_by_key(|(_, member)| member.is_draining())?.0)
    }

    pub fn rack(&self, id: NodeId) -> Option<&str> {
        self.members.get(&id)?.rack.as_deref()
    }

    /// After all others, so that nodes are listed in the order in which they came.
    pub fn unused_id(&self, random: &mut fastrand::Rng) -> NodeId {
        let last = self.members.keys().last().map_or(0, |id| id.0);
        let mut ids = std::iter::repeat_with(|| NodeId(last.wrapping_add(random.u32(1..1 << 20))));
        ids.find(|id| !self.members.contains_key(id))
            .expect("the draw never ends")
    }
}
