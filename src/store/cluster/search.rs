//! A look at the place of a member that is not live.
//!
//! A node is tried with a write of its own before an epoch begins with it.

use std::ffi::OsString;
use std::io;
use std::sync::Arc;

use super::probe::ProbeResult;
use crate::node::{Connector, Node, Place, Space};
use crate::store::format::{Fork, have_diverged};
use crate::store::ids::{NodeId, StoreId};
use crate::store::io::ballast::put_label;

pub enum Report {
    StillThere(Space),
    /// A member, and whether it is claimed and can be written.
    Member(ProbeResult, bool),
    /// A claimed, empty node at the member's place, on the member's mount point.
    Replacement(ProbeResult),
    /// A member that has been written separately.
    Diverged,
    /// No member, and nothing that may be adopted.
    Foreign {
        remote: bool,
    },
}

pub struct MemberSearch {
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

impl MemberSearch {
    pub fn run(self) -> io::Result<Report> {
        let found = match self.node {
            Some(node) => node
                .check()
                .and_then(|()| ProbeResult::of(self.place, node))?,
            None => ProbeResult::at(&*self.connector, &self.place)?,
        };
        let is_blank = |it: &ProbeResult| it.is_blank(self.store, |id| self.members.contains(id));
        if self.anchor.as_ref() == Some(&found.anchor) && is_blank(&found) {
            let claimed = Some(found.claim()?).filter(is_blank);
            return Ok(claimed.map_or(Report::Foreign { remote: false }, Report::Replacement));
        }
        let (label, remote) = (found.label(), found.node.is_remote());
        let label = label.filter(|it| it.store == self.store && self.wanted.contains(&it.node));
        let Some(label) = label else {
            return Ok(Report::Foreign { remote });
        };
        let has_diverged =
            |found: &ProbeResult| have_diverged(found.lineage(), (self.lineage.0, &self.lineage.1));
        let look_closer = |found: ProbeResult| match has_diverged(&found) {
            true => found.with_journal_read(),
            false => found,
        };
        if has_diverged(&look_closer(found.clone())) {
            return Ok(Report::Diverged);
        }
        // Its lease would keep out the writer that is up to date, and be of no use here.
        if self.was_ours && remote && label.epoch > self.lineage.0 {
            let place = &found.place;
            log::warn!("another writer has taken {place} over; unmount, and mount again");
            return Ok(Report::Member(found, false));
        }
        let try_writing = || {
            let claimed = look_closer(found.claim()?);
            // The first sync may still report the error for which the node was left behind.
            let _ = claimed.node.sync();
            if let Some(label) = claimed.label() {
                put_label(&*claimed.node, &label.encode())?;
            }
            claimed.node.sync().map(|()| claimed)
        };
        Ok(match self.may_write.then(try_writing) {
            Some(Ok(claimed)) => Report::Member(claimed, true),
            _ => Report::Member(found, false),
        })
    }
}
