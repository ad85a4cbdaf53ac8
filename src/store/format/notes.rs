//! What a store remembers for its operator from one mount to the next.
//!
//! No decision about the data rests on a note, so one may be out of date.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::roster::Roster;
use crate::store::ids::{NodeId, SegmentId};

/// A node's disk when it was last noted. Nodes that share a disk each have an equal part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeSize {
    pub total: u64,
    pub free: u64,
    /// What the node's shares took at that moment. With `free`, this is all that it can hold.
    pub held: u64,
}

/// A scrub that ran to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastScrub {
    /// When it ended, in nanoseconds since 1970.
    pub time: i64,
    pub checked_bytes: u64,
    /// How many bad places it rewrote.
    pub healed: u64,
    /// How many files it could not heal.
    pub damaged: u64,
}

/// Each replaces the last of its kind and subject. The order of the variants is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Note {
    Size(NodeId, NodeSize),
    /// The count since the node joined the store.
    Errors(NodeId, u64),
    /// It also takes back every note of damage.
    Scrub(LastScrub),
    /// A read or a repair has met a stripe of this segment that did not decode.
    Damage(SegmentId),
}

#[derive(Clone, Debug, Default)]
pub struct Notes {
    sizes: BTreeMap<NodeId, NodeSize>,
    errors: BTreeMap<NodeId, u64>,
    scrub: Option<LastScrub>,
    damaged: BTreeSet<SegmentId>,
}

impl Notes {
    /// `None` if no mount has seen the node since the store has had format 2.
    pub fn size(&self, id: NodeId) -> Option<NodeSize> {
        self.sizes.get(&id).copied()
    }

    pub fn errors(&self, id: NodeId) -> u64 {
        self.errors.get(&id).copied().unwrap_or(0)
    }

    pub fn last_scrub(&self) -> Option<LastScrub> {
        self.scrub
    }

    pub fn damaged(&self) -> &BTreeSet<SegmentId> {
        &self.damaged
    }

    pub(super) fn take(&mut self, note: Note) {
        match note {
            Note::Size(id, size) => _ = self.sizes.insert(id, size),
            Note::Errors(id, count) => _ = self.errors.insert(id, count),
            Note::Scrub(scrub) => (self.scrub, self.damaged) = (Some(scrub), BTreeSet::new()),
            Note::Damage(id) => _ = self.damaged.insert(id),
        }
    }

    /// Forgets the nodes that have left.
    pub(super) fn follow(&mut self, roster: &Roster) {
        self.sizes.retain(|id, _| roster.members.contains_key(id));
        self.errors.retain(|id, _| roster.members.contains_key(id));
    }

    pub(super) fn restated(&self) -> impl Iterator<Item = Note> + '_ {
        let sizes = self.sizes.iter().map(|(&id, &it)| Note::Size(id, it));
        let errors = self.errors.iter().map(|(&id, &it)| Note::Errors(id, it));
        let damage = self.damaged.iter().map(|&id| Note::Damage(id));
        sizes
            .chain(errors)
            .chain(self.scrub.map(Note::Scrub))
            .chain(damage)
    }
}
