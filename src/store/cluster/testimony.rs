//! What one node shows of the store's history, and whether a line of the journal accounts for it.
//!
//! A node is written to only under a line that has every record which the node shows to have been
//! acknowledged.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::probe::ProbeResult;
use super::scan::JournalScan;
use crate::store::format::{Fork, Head};
use crate::store::format::{Journal, Label, Line, Mark, Segment, have_diverged};
use crate::store::ids::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The node is on the line. It may be far behind.
    Agrees,
    /// The node has no journal, and may have had records that the line lacks. It may be written, but
    /// does not make a majority.
    HasForgotten,
    /// The node shows that a record was acknowledged which neither it nor the line has.
    KnowsMore,
    /// The node has the whole line, and more.
    IsAhead,
    /// The node has records that the line lacks, or is the original of one of its nodes.
    HasParted,
}

impl Verdict {
    pub fn allows_writing(self) -> bool {
        matches!(self, Verdict::Agrees | Verdict::HasForgotten)
    }
}

pub struct Testimony<'a> {
    found: &'a ProbeResult,
    label: &'a Label,
    /// Each line that it has records of, as far as it has them.
    lines: Vec<Arc<Line>>,
    /// The epoch and the number of each acknowledged record that its journals have lost to damage.
    lost: Vec<(u64, u64)>,
}

impl<'a> Testimony<'a> {
    /// Hears each node that has a label. `None` if a journal contradicts itself.
    pub fn of_all(
        nodes: impl IntoIterator<Item = &'a ProbeResult>,
        scan: &JournalScan,
    ) -> Option<BTreeMap<NodeId, Testimony<'a>>> {
        let mut known = Vec::<Arc<Line>>::new();
        let mut line_of = |(journal, head): (&Journal, Head)| {
            if !known.iter().any(|line| line.head == head) {
                known.push(Arc::new(Line::replay(journal, head)?));
            }
            known.iter().find(|line| line.head == head).cloned()
        };
        let labelled = nodes.into_iter().filter_map(|it| Some((it, it.label()?)));
        let hear = |(found, label): (&'a ProbeResult, &'a Label)| {
            let held = scan.last_records(label.node).into_iter();
            let testimony = Testimony {
                found,
                label,
                lines: held.map(&mut line_of).collect::<Option<_>>()?,
                lost: scan.lost_records(label.node),
            };
            Some((label.node, testimony))
        };
        labelled.map(hear).collect()
    }

    pub fn label(&self) -> &'a Label {
        self.label
    }

    pub fn lines(&self) -> &[Arc<Line>] {
        &self.lines
    }

    pub fn holds(&self, mark: Mark) -> bool {
        self.lines.iter().any(|line| line.contains(mark))
    }

    /// `forks` are those of format 1 on the line. `writer` is the mount that asks, if it has the line open.
    pub fn verdict(&self, line: &Line, forks: &[Fork], writer: Option<u64>) -> Verdict {
        let is_ours = |own: &Line| {
            own.mark().is_some_and(|mark| Some(mark.writer) == writer)
                && line.has_all_acknowledged(own)
        };
        let has_forked = |own: &Line| {
            let written = self
                .label
                .forks
                .iter()
                .filter(|it| own.head.epoch > it.after);
            let written = Vec::from_iter(written.copied());
            line.has_forgotten(own)
                && self.is_of_format_1()
                && have_diverged((own.head.epoch, &written), (line.head.epoch, forks))
        };
        // The line has the node write records that it lacks, and cannot check those that it has.
        let may_be_of_a_copy = |own: &Line| {
            let is_denied = self.lacks_records(line) && !self.is_labelled_by(line);
            line.has_forgotten(own) && (is_denied || (line.is_of_format_1 && !own.is_of_format_1))
        };
        let is_explained = |own: &Line| {
            !has_forked(own)
                && !may_be_of_a_copy(own)
                && (line.follows(own) || line.fences(own) || line.outdoes(own) || is_ours(own))
        };
        if let Some(own) = self.lines.iter().find(|own| !is_explained(own)) {
            return match own.follows(line) {
                true => Verdict::IsAhead,
                false => Verdict::HasParted,
            };
        }
        if self.is_left_at_home(line) {
            return Verdict::HasParted;
        }
        let is_idle = |mark| {
            let mut lines = self.lines.iter();
            lines.any(|own| own.contains(mark) && line.outdoes(own))
        };
        // A node with nothing but a label has nothing to lose, but a vote.
        let votes = line.ledger.roster.voters().any(|id| id == self.label.node);
        let mark = self
            .label
            .acknowledged
            .filter(|_| votes || self.found.has_content());
        let has_mark = mark.is_none_or(|mark| line.contains(mark) || is_idle(mark));
        let may_know_more = self.found.has_lost_label() || self.label.epoch > line.head.epoch;
        let mut lost = self.lost.iter();
        match has_mark && lost.all(|&(epoch, sequence)| line.reaches(epoch, sequence)) {
            true if self.lines.is_empty() && votes && may_know_more => Verdict::HasForgotten,
            true => Verdict::Agrees,
            false => Verdict::KnowsMore,
        }
    }

    /// Whether it has never left its place, while the line has gone on with a copy of it at another.
    fn is_left_at_home(&self, line: &Line) -> bool {
        let (id, here) = (self.label.node, &self.found.place);
        let is_here = |line: &Line| Some(line.ledger.roster.members.get(&id)?.place == *here);
        let latest = self.lines.iter().max_by_key(|own| own.head.rank());
        self.label.place_of(id) == Some(here)
            && is_here(line) == Some(false)
            && self.label.acknowledged.is_none_or(|mark| self.holds(mark))
            && latest.is_some_and(|own| is_here(own) == Some(true) && !own.follows(line))
    }

    /// Whether the line has it live in an epoch that it knows nothing of. Then it has been rolled back,
    /// or the line was written to a copy of it.
    pub fn denies(&self, line: &Line) -> bool {
        let Some(last) = line.last_with(self.label.node) else {
            return false;
        };
        let has_promised = self.label.epoch >= last.epoch || self.found.has_lost_label();
        let is_behind = self.lines.iter().all(|own| line.follows(own));
        !has_promised || (self.lacks_records(line) && !is_behind && !self.is_labelled_by(line))
    }

    /// Whether it lacks a record that the line has it sync.
    fn lacks_records(&self, line: &Line) -> bool {
        let last = line.last_with(self.label.node);
        let due = last.and_then(|it| line.ledger.ancestry.mark(it.sequence.checked_sub(1)?));
        due.is_some_and(|due| !self.holds(due))
    }

    fn is_of_format_1(&self) -> bool {
        self.label.format == 1
    }

    fn is_labelled_by(&self, line: &Line) -> bool {
        let ancestry = &line.ledger.ancestry;
        ancestry.has_epoch(self.label.epoch, self.label.writer)
    }

    /// The shares that must not be swept. They are those which no record accounts for, unless the node
    /// can prove that only this line has written to it, and the line `is_whole`.
    pub fn unexplained(&self, line: &Line, is_whole: bool) -> Vec<String> {
        let has_journal = !self.lines.is_empty() && !self.lacks_records(line);
        let is_proven = !self.found.has_lost_label() && !self.label.has_unlisted;
        if is_whole && is_proven && (has_journal || self.is_labelled_by(line)) {
            return Vec::new();
        }
        let is_explained = |name: &str, length: u64| {
            let Some((id, _)) = Segment::parse_file(name) else {
                return true;
            };
            match line.ledger.segments.get(&id) {
                Some(segment) => length <= segment.end.file,
                None => {
                    let mut earlier = self.lines.iter().filter(|own| line.follows(own));
                    earlier.any(|own| own.ledger.segments.contains_key(&id))
                }
            }
        };
        let files = self.found.files.iter();
        let files = files.filter(|(name, length)| !is_explained(name, *length));
        files.map(|(name, _)| name.clone()).collect()
    }
}
