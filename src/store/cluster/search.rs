//! A look at the place of a member that is not live.
//!
//! What is found there is touched only once the store's line accounts for it. It is then tried with
//! a write of its own before an epoch begins with it.

use std::ffi::OsString;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::probe::{Files, ProbeResult};
use super::promises::Lineage;
use super::recognise;
use super::scan::JournalScan;
use super::testimony::{Testimony, Verdict};
use crate::crypto::Cipher;
use crate::node::{Connector, Node, Place, Space};
use crate::store::format::{Label, Line};
use crate::store::ids::{NodeId, StoreId};
use crate::store::io::Nodes;
use crate::store::io::ballast::put_label;

pub enum Report {
    StillThere(Space),
    /// A member, and whether it is claimed and can be written.
    Member(ProbeResult, bool),
    /// A claimed, empty node at the member's place, on the member's mount point.
    Replacement(ProbeResult),
    /// A member that another writer has taken further. It may be read.
    Ahead(ProbeResult),
    /// A member that has been written separately.
    Parted(Place),
    /// No member, and nothing that may be adopted.
    Foreign {
        remote: bool,
    },
}

/// The last finding at one place, so that a node which stays as it is is read only once.
#[derive(Clone, Default)]
pub struct LastFinding(Arc<Mutex<Option<(Circumstances, Finding)>>>);

/// A node's label and files, and the epoch of the store.
type Circumstances = (Option<Label>, Files, u64);

/// Which member a node is, how it stands to the line, and its unexplained shares.
type Finding = Option<(Label, Verdict, Vec<String>)>;

pub struct MemberSearch {
    pub connector: Arc<dyn Connector>,
    pub cipher: Option<Arc<Cipher>>,
    pub node: Option<Arc<dyn Node>>,
    pub place: Place,
    pub store: StoreId,
    pub lineage: Lineage,
    /// The epoch of the store's last record.
    pub epoch: u64,
    /// The store's line at the time of the call. `None` once the store is closed.
    pub line: Box<dyn Fn() -> Option<Line> + Send>,
    pub last_finding: LastFinding,
    pub members: Vec<NodeId>,
    /// Members that may turn up at this place.
    pub wanted: Vec<NodeId>,
    pub may_write: bool,
    /// Whether this mount has written to it, and so has seen every earlier epoch that it had.
    pub was_ours: bool,
    /// Whether half of the voters have confirmed the store's line since the mount.
    pub is_confirmed: bool,
    /// The mount point on which an empty node may be adopted.
    pub anchor: Option<OsString>,
}

impl MemberSearch {
    pub fn run(self) -> io::Result<Report> {
        let mut found = match self.node.clone() {
            Some(node) => node
                .check()
                .and_then(|()| ProbeResult::of(self.place.clone(), node, self.cipher.clone()))?,
            None => ProbeResult::at(&*self.connector, &self.place, self.cipher.clone())?,
        };
        let is_blank = |it: &ProbeResult| {
            it.is_blank(self.store, |id| self.members.contains(id)) || it.has_only_a_bad_label()
        };
        if self.anchor.as_ref() == Some(&found.anchor) && is_blank(&found) {
            let claimed = Some(found.claim()?).filter(is_blank);
            return Ok(claimed.map_or(Report::Foreign { remote: false }, Report::Replacement));
        }
        let remote = found.node.is_remote();
        match self.judge(&mut found)? {
            None => return Ok(Report::Foreign { remote }),
            Some(Verdict::HasForgotten) if self.may_write && !self.is_confirmed => {
                return Ok(match self.node {
                    Some(_) => Report::StillThere(found.space),
                    None => Report::Member(found, false),
                });
            }
            Some(Verdict::Agrees | Verdict::HasForgotten) => {}
            Some(Verdict::IsAhead) => return Ok(Report::Ahead(found)),
            Some(_) => return Ok(Report::Parted(found.place)),
        }
        if !self.may_write {
            found.node.claim_shared()?;
            return Ok(Report::Member(found, false));
        }
        // Its lease would keep out the writer that is up to date, and be of no use here.
        let is_newer = found
            .label()
            .is_some_and(|it| it.epoch > self.lineage.epoch);
        if self.was_ours && remote && is_newer {
            return Ok(Report::Ahead(found));
        }
        Ok(match self.try_writing(&found) {
            Ok(claimed) => Report::Member(claimed, true),
            Err(_) => Report::Member(found, false),
        })
    }

    fn try_writing(&self, found: &ProbeResult) -> io::Result<ProbeResult> {
        let mut claimed = found.claim()?;
        if !self
            .judge(&mut claimed)?
            .is_some_and(Verdict::allows_writing)
        {
            return Err(io::Error::other("it changed while it was being opened"));
        }
        // The first sync may still report the error for which the node was left behind.
        let _ = claimed.node.sync();
        if let Some(label) = claimed.own_label() {
            put_label(&*claimed.node, &label.encode(claimed.cipher()))?;
        }
        claimed.node.sync().map(|()| claimed)
    }

    /// `None` if it is no member that is wanted here.
    fn judge(&self, found: &mut ProbeResult) -> io::Result<Option<Verdict>> {
        match found.own_label() {
            Some(label) if !self.wants(label) => return Ok(None),
            // Any other writer would have replaced the label.
            Some(label) if label.writer == self.lineage.writer => return Ok(Some(Verdict::Agrees)),
            None if !found.has_lost_label() || !found.has_content() => return Ok(None),
            _ => {}
        }
        let now = (found.own_label().cloned(), found.files.clone(), self.epoch);
        let last = self.last_finding.0.lock().clone();
        let finding = match last {
            Some((then, finding)) if then == now => finding,
            _ => {
                let finding = self.examine(found.clone())?;
                *self.last_finding.0.lock() = Some((now, finding.clone()));
                // Someone may be emptying it. It is taken only if the next look finds it the same.
                let agrees = finding.as_ref().is_some_and(|it| it.1.allows_writing());
                finding.filter(|_| !agrees || !found.is_incomplete())
            }
        };
        let finding = finding.filter(|(label, ..)| self.wants(label));
        Ok(finding.map(|(label, verdict, unexplained)| {
            found.recognise_as(label);
            found.unexplained = unexplained;
            verdict
        }))
    }

    fn wants(&self, label: &Label) -> bool {
        label.store == self.store && self.wanted.contains(&label.node)
    }

    fn examine(&self, mut found: ProbeResult) -> io::Result<Finding> {
        let line = (self.line)().ok_or_else(|| io::Error::other("the store is closed"))?;
        if found.has_lost_label() {
            let by_shares = || recognise::by_shares(&found, self.store, &line.ledger);
            if let Some(label) = recognise::by_journal(&found)?.or_else(by_shares) {
                found.recognise_as(label);
                found.assume_store(self.store);
            }
        }
        let Some(label) = found.label() else {
            return Ok(None);
        };
        // This thread may block, so the connection needs none of its own.
        let nodes = Nodes::from([(label.node, found.connect(Arc::default(), false))]);
        let mut scan = JournalScan::of(&nodes, Duration::ZERO, self.cipher.clone());
        if let Some((_, error)) = scan.failures.pop_first() {
            return Err(error);
        }
        let Some((_, testimony)) =
            Testimony::of_all([&found], &scan).and_then(|mut it| it.pop_first())
        else {
            return Ok(Some((label.clone(), Verdict::HasParted, Vec::new())));
        };
        let verdict = testimony.verdict(&line, &self.lineage.forks, Some(self.lineage.writer));
        let unexplained = testimony.unexplained(&line, true);
        Ok(Some((label.clone(), verdict, unexplained)))
    }
}
