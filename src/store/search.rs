//! A look at the place of a member that is not live.
//!
//! A node is tried with a write of its own before an epoch is staked on it.

use std::ffi::OsString;
use std::io;
use std::sync::Arc;

use super::StoreId;
use super::format::{Fork, LABEL, have_diverged};
use super::ids::NodeId;
use super::sighting::Sighting;
use crate::node::{Connector, Node, Place, Space};

pub enum News {
    StillThere(Space),
    /// A member, and whether it is claimed and can be written.
    Member(Sighting, bool),
    /// A claimed, empty node at the member's place, on the member's mount point.
    Replacement(Sighting),
    /// A member that has gone on without us.
    Parted,
    Stranger {
        remote: bool,
    },
}

pub struct Search {
    pub connector: Arc<dyn Connector>,
    pub node: Option<Arc<dyn Node>>,
    pub place: Place,
    pub store: StoreId,
    pub lineage: (u64, Vec<Fork>),
    pub members: Vec<NodeId>,
    /// Members that may turn up at this place.
    pub wanted: Vec<NodeId>,
    pub may_write: bool,
    /// Whether this mount has written to it, and so has seen every earlier epoch that it had.
    pub was_ours: bool,
    /// The mount point on which an empty node may be adopted.
    pub anchor: Option<OsString>,
}

impl Search {
    pub fn run(self) -> io::Result<News> {
        let found = match self.node {
            Some(node) => node.check().and_then(|()| Sighting::of(self.place, node))?,
            None => Sighting::at(&*self.connector, &self.place)?,
        };
        let is_blank = |found: &Sighting| {
            found.is_blank(self.store)
                && found
                    .label()
                    .is_none_or(|label| !self.members.contains(&label.node))
        };
        if self.anchor.as_ref() == Some(&found.anchor) && is_blank(&found) {
            return found.claim().map(|found| {
                if is_blank(&found) {
                    News::Replacement(found)
                } else {
                    News::Stranger { remote: false }
                }
            });
        }
        let Some(label) = found
            .label()
            .filter(|label| label.store == self.store && self.wanted.contains(&label.node))
        else {
            return Ok(News::Stranger {
                remote: found.node.is_remote(),
            });
        };
        let has_parted =
            |found: &Sighting| have_diverged(found.lineage(), (self.lineage.0, &self.lineage.1));
        let look_closer = |found: Sighting| match has_parted(&found) {
            true => found.with_journal_read(),
            false => found,
        };
        if has_parted(&look_closer(found.clone())) {
            return Ok(News::Parted);
        }
        // Its lease would keep out the writer that is up to date, and be of no use here.
        if self.was_ours && found.node.is_remote() && label.epoch > self.lineage.0 {
            log::warn!(
                "another writer has taken {} over; unmount, and mount again",
                found.place
            );
            return Ok(News::Member(found, false));
        }
        let try_writing = || {
            let claimed = look_closer(found.claim()?);
            // The first sync may still report the error that made us leave it.
            let _ = claimed.node.sync();
            claimed
                .label()
                .map_or(Ok(()), |label| claimed.node.put(LABEL, &label.encode()))?;
            claimed.node.sync().map(|()| claimed)
        };
        Ok(match self.may_write.then(try_writing) {
            Some(Ok(claimed)) => News::Member(claimed, true),
            _ => News::Member(found, false),
        })
    }
}
