//! Which line of the journal a mount goes on from.
//!
//! A line wins if it accounts for what every node shows. Failing that, it wins if a majority holds
//! it, and the other nodes are left alone. A higher epoch alone proves nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::probe::ProbeResult;
use super::scan::JournalScan;
use super::testimony::{Testimony, Verdict};
use crate::store::error::{Error, Result};
use crate::store::format::{CommitWatermark, Fork, Label, Line};
use crate::store::ids::NodeId;

pub struct Choice {
    pub line: Arc<Line>,
    /// Nodes that are to be neither read nor written.
    pub left_alone: BTreeSet<NodeId>,
    /// Nodes that count only once the others are half of the voters.
    pub forgetful: BTreeSet<NodeId>,
    /// Why a mount must not go on from this line unasked, if it must not.
    pub objection: Option<Objection>,
    /// The shares of each node that must not be swept.
    pub unexplained: BTreeMap<NodeId, Vec<String>>,
    /// Those of format 1.
    pub forks: Vec<Fork>,
    pub watermark: CommitWatermark,
    /// The number of the last record that is known to have been acknowledged.
    pub acknowledged: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Objection {
    /// Later records were acknowledged, and no node that is here has them.
    LacksRecords,
    /// These nodes know nothing of its last epochs, and are too many to be taken for rolled back.
    IsDenied(BTreeSet<NodeId>),
    /// The nodes that are left alone have another line, and neither side is the majority.
    HasRival,
}

type Witnesses<'a> = BTreeMap<NodeId, Testimony<'a>>;

/// How the nodes stand to one line.
struct Support {
    line: Arc<Line>,
    forks: Vec<Fork>,
    verdicts: BTreeMap<NodeId, Verdict>,
    deniers: BTreeSet<NodeId>,
    /// The members that agree and do not deny, without the spares.
    holders: BTreeSet<NodeId>,
    /// Whether a majority denies it, and has a record that it lacks. No torn record gets so far and
    /// is then rolled back to on all of them.
    is_outvoted: bool,
}

/// `None` if no node has a record.
pub fn choose(nodes: &BTreeMap<NodeId, ProbeResult>, scan: &JournalScan) -> Result<Option<Choice>> {
    let cause = "the journal contradicts itself; keep a copy of the nodes, and report this";
    let witnesses = Testimony::of_all(nodes.values(), scan);
    let witnesses = witnesses.ok_or_else(|| Error::Damaged(cause.into()))?;
    let mut lines = Vec::from_iter(witnesses.values().flat_map(Testimony::lines));
    lines.sort_by_key(|line| std::cmp::Reverse((line.head.rank(), line.head.position.hash)));
    lines.dedup_by_key(|line| line.head);
    let support = |line: &Arc<Line>| Support::of(line.clone(), &witnesses, scan);
    let all = Vec::from_iter(lines.into_iter().map(support));
    let winner = elect(&all);
    Ok(winner.map(|(support, objection)| support.choice(&witnesses, scan, objection)))
}

/// `all` has the latest line first.
fn elect(all: &[Support]) -> Option<(&Support, Option<Objection>)> {
    let is_unanimous = |it: &&Support| it.verdicts.values().all(|it| it.allows_writing());
    if let Some(winner) = all.iter().filter(is_unanimous).find(|it| !it.is_denied()) {
        return Some((winner, None));
    }
    // After a fork each side is a majority of its own roster.
    let majorities = || all.iter().rev().filter(|it| it.has_majority());
    if let Some(best) = majorities().max_by_key(|it| it.holders.len())
        && majorities()
            .all(|it| it.holders == best.holders || it.holders.len() < best.holders.len())
    {
        return Some((best, None));
    }
    let has_all_records =
        |it: &&Support| it.with(&[Verdict::IsAhead, Verdict::HasParted]).is_empty();
    if let Some(best) = all.iter().find(has_all_records) {
        let objection = match best.with(&[Verdict::KnowsMore]).is_empty() {
            true => Objection::IsDenied(best.deniers.clone()),
            false => Objection::LacksRecords,
        };
        return Some((best, Some(objection)));
    }
    let best = all.iter().rev().max_by_key(|it| it.holders.len())?;
    Some((best, Some(Objection::HasRival)))
}

impl Support {
    fn of(line: Arc<Line>, witnesses: &Witnesses, scan: &JournalScan) -> Support {
        let has_head = |it: &&Testimony| it.lines().iter().any(|own| own.head == line.head);
        let forks = witnesses.values().filter(has_head);
        let forks = BTreeSet::from_iter(forks.flat_map(|it| &it.label().forks));
        let forks = Vec::from_iter(forks.into_iter().copied());
        let verdict = |(&id, it): (&NodeId, &Testimony)| (id, it.verdict(&line, &forks, None));
        let verdicts = BTreeMap::from_iter(witnesses.iter().map(verdict));
        let agrees = |id: &NodeId| {
            verdicts.get(id) == Some(&Verdict::Agrees) && !scan.failures.contains_key(id)
        };
        let members = line.ledger.roster.non_spares().filter(agrees);
        let (deniers, holders): (BTreeSet<_>, _) =
            members.partition(|id| witnesses[id].denies(&line));
        let theirs = deniers.iter().flat_map(|id| witnesses[id].lines());
        let mut lacking = theirs
            .filter(|own| !line.follows(own))
            .flat_map(|own| own.mark());
        let has = |id, mark| deniers.contains(&id) && witnesses[&id].holds(mark);
        let is_outvoted = lacking.any(|mark| line.ledger.roster.has_majority(|id| has(id, mark)));
        Support {
            is_outvoted,
            line,
            forks,
            verdicts,
            deniers,
            holders,
        }
    }

    fn with(&self, verdicts: &[Verdict]) -> BTreeSet<NodeId> {
        let nodes = self.verdicts.iter().filter(|it| verdicts.contains(it.1));
        nodes.map(|(&id, _)| id).collect()
    }

    fn has_majority(&self) -> bool {
        let roster = &self.line.ledger.roster;
        roster.has_majority(|id| self.holders.contains(&id))
    }

    /// Whether the nodes that deny the line are no fewer than its holders, and more than parity covers.
    fn is_denied(&self) -> bool {
        let roster = &self.line.ledger.roster;
        let others = roster.voters().filter(|id| !self.holders.contains(id));
        let is_beyond_parity = others.count() > roster.shape.parity.into();
        self.is_outvoted || (is_beyond_parity && self.deniers.len() >= self.holders.len().max(1))
    }

    fn choice(
        &self,
        witnesses: &Witnesses,
        scan: &JournalScan,
        objection: Option<Objection>,
    ) -> Choice {
        let line = &self.line;
        let left_alone = match objection {
            Some(Objection::LacksRecords) => BTreeSet::new(),
            _ => self.with(&[Verdict::KnowsMore, Verdict::IsAhead, Verdict::HasParted]),
        };
        let is_on_line = |it: &&Testimony| {
            it.lines().iter().all(|own| line.follows(own))
                && it.label().acknowledged.is_none_or(|it| line.contains(it))
        };
        let taken = || witnesses.iter().filter(|it| !left_alone.contains(it.0));
        let labels = taken()
            .map(|it| it.1)
            .filter(is_on_line)
            .map(Testimony::label);
        let labels: Vec<&Label> = labels.collect();
        let shares = Vec::from_iter(labels.iter().flat_map(|label| &label.watermark));
        let watermark = CommitWatermark::decode(&shares);
        let marks = labels.iter().filter_map(|label| label.acknowledged);
        let marks = marks.chain(line.acknowledged()).map(|mark| mark.sequence);
        let is_short = watermark.sequence > line.head.position.sequence;
        let objection = objection.or(is_short.then_some(Objection::LacksRecords));
        let is_whole = objection != Some(Objection::LacksRecords)
            && self.with(&[Verdict::KnowsMore]).is_empty()
            && left_alone.is_empty()
            && !scan.is_cut_after(line.head);
        let unexplained = taken().map(|(&id, it)| (id, it.unexplained(line, is_whole)));
        Choice {
            line: line.clone(),
            unexplained: unexplained.collect(),
            objection,
            forks: self.forks.clone(),
            acknowledged: marks.max().unwrap_or(0),
            watermark,
            forgetful: self.with(&[Verdict::HasForgotten]),
            left_alone,
        }
    }
}
