//! Scans the bytes of one `Aligner::align` call, and takes each match that makes the delta smaller.
//!
//! The walk only moves forwards. It may skip bytes, or settle for a poor match, because the next
//! good match is extended backwards over both.

use super::anchors::SPAN;
use super::cover::Piece;
use super::cover::{Cover, Match, gain};
use super::reader::Base;
use super::reader::PAGE;
use super::search::Search;

/// Candidates are compared over this many bytes; only the winner is followed to its ends.
const HORIZON: usize = 1024;
/// A match this long is no accident: it shows where in the base the new file has got to.
const TRUSTED: usize = 48;
/// A shorter match is trusted too if it lies this near to where it was expected.
const NEARBY: u64 = 64;
/// Positions tried one by one, between skips and between looks at the anchors.
const STRETCH: usize = 32;
/// A match this long is taken even when the budget has run out.
const LONG: usize = 512;
/// Tokens charged when an anchor leads to a page that has to be read.
const READ_COST: usize = 128;
/// After this many bytes without a trusted match, known shifts are tried only now and then.
const LONG_MISS: u64 = 64 << 10;
const PROBE_STEP: u64 = 512 << 10;

/// The pieces for `new`, the bytes at `offset` of the new file.
pub(super) fn walk(search: &mut Search, base: &dyn Base, offset: u64, new: &[u8]) -> Vec<Piece> {
    search.begin(offset, new.len());
    let cover = Cover::new(search.next_from.unwrap_or(search.cursor));
    let mut walk = Walk {
        search,
        base,
        offset,
        new,
        cover,
        at: 0,
        anchored: 0,
        candidates: Vec::new(),
    };
    walk.head();
    walk.body();
    walk.tail();
    let last = walk.cover.last();
    walk.search.next_from = (last.end == new.len()).then(|| last.base_end());
    walk.cover.pieces(new.len())
}

/// One call in progress.
struct Walk<'a> {
    search: &'a mut Search,
    base: &'a dyn Base,
    offset: u64,
    new: &'a [u8],
    cover: Cover,
    /// Bytes of `new` that have been matched or given up on.
    at: usize,
    /// Bytes of `new` in which anchors are no longer sought.
    anchored: usize,
    /// Kept to spare an allocation at every position.
    candidates: Vec<u64>,
}

impl Walk<'_> {
    /// Keeps the same offset if that covers the call, or else carries on the last call's match.
    fn head(&mut self) {
        let mut best = self.extend(0, self.offset, usize::MAX);
        let carried = self.search.next_from;
        if let Some(from) = carried.filter(|&from| from != self.offset && best.end < self.new.len())
        {
            let onward = self.extend(0, from, usize::MAX);
            if onward.end >= best.end {
                best = onward;
            }
        }
        let free = best.end == self.new.len() || (best.end > 0 && carried == Some(best.from));
        if free || best.end >= TRUSTED {
            self.take(best);
        }
    }

    fn body(&mut self) {
        while self.at < self.new.len() {
            match self.replacement().or_else(|| self.stretch()) {
                Some(found) => self.take_whole(found),
                None => self.skip(),
            }
            if self.at >= self.anchored + 2 * SPAN || self.at == self.new.len() {
                self.consult_anchors();
            }
        }
    }

    /// Matches backwards from the end of the call, where the walk cannot see far enough.
    fn tail(&mut self) {
        let (covered, end) = (self.cover.last().end, self.new.len());
        if covered == end {
            return;
        }
        for shift in self.search.known_shifts() {
            let found = self.extend(end, self.shifted(end, shift), usize::MAX);
            // After an edit in place the base's bytes follow, so even a one-byte match adds no run.
            let in_place = shift == 0
                && self.search.unmatched < LONG_MISS
                && found.base_end() < self.search.reader.size();
            if found.after(covered).length() >= if in_place { 1 } else { 8 } {
                return self.take(found);
            }
        }
    }

    /// The match after a few overwritten bytes. This is the commonest edit, and needs no index.
    fn replacement(&mut self) -> Option<Match> {
        if self.search.unmatched > 0 {
            return None;
        }
        let at = self.at + STRETCH;
        let from = self.shifted(at, self.search.shift());
        let found = (at < self.new.len()).then(|| self.extend(at, from, HORIZON))?;
        (found.end == self.new.len().min(at + HORIZON) && found.end >= at + TRUSTED)
            .then_some(found)
    }

    /// Tries the next few positions, and stops at the first with a match that shrinks the delta.
    fn stretch(&mut self) -> Option<Match> {
        self.search.move_window(self.base, self.new.len() - self.at);
        for _ in 0..STRETCH.min(self.new.len() - self.at) {
            if let Some(found) = self.best_here() {
                return Some(found);
            }
            self.pass(1);
        }
        None
    }

    fn best_here(&mut self) -> Option<Match> {
        let mut candidates = std::mem::take(&mut self.candidates);
        let search = &*self.search;
        if search.unmatched < LONG_MISS || self.shifted(self.at, 0) % PROBE_STEP < PAGE {
            candidates.extend(
                search
                    .known_shifts()
                    .map(|shift| self.shifted(self.at, shift)),
            );
        }
        let neighbours = search.limits.neighbours;
        candidates.extend(
            search
                .grams
                .near(&self.new[self.at..], search.cursor, neighbours),
        );
        self.search.budget.spend(1 + candidates.len() / 2);
        let mut best = (0, None);
        for from in candidates.drain(..) {
            if self.search.reader.rest(self.base, from).first() != self.new.get(self.at) {
                continue;
            }
            let found = self.extend(self.at, from, HORIZON);
            let gain = self.gain(found);
            if gain > best.0 && found.length() >= self.shortest() {
                best = (gain, Some(found));
            }
        }
        self.candidates = candidates;
        best.1
    }

    fn skip(&mut self) {
        let bytes = self.search.budget.skip(self.search.unmatched);
        self.pass(bytes.min(self.new.len() - self.at));
    }

    fn pass(&mut self, bytes: usize) {
        self.at += bytes;
        self.search.unmatched += bytes as u64;
        self.search.budget.missed(bytes, self.search.in_stream());
    }

    /// Looks all over the base for the bytes just passed.
    fn consult_anchors(&mut self) {
        let unseen = self.at.saturating_sub(self.anchored);
        self.anchored = self.at;
        if !self.search.in_stream() || unseen == 0 {
            return;
        }
        self.search.sample_base(self.base);
        let anchors = &self.search.anchors;
        if anchors.is_empty() {
            return;
        }
        // Only the end of a skip is hashed. A sampled page spans several skips, so it is still hit.
        let start = (self.at - unseen.min(2 * anchors.spacing().max(64))).saturating_sub(SPAN);
        let hits: Vec<_> = anchors.hits(&self.new[start..self.at]).take(4).collect();
        for (end, from) in hits {
            let (at, loads) = (start + end, self.search.reader.loads());
            let found = self.extend(at, from, HORIZON);
            let read = self.search.reader.loads() > loads;
            if found.end > self.cover.last().end && found.length() >= self.shortest().max(TRUSTED) {
                let moved = self
                    .search
                    .known_shifts()
                    .all(|shift| self.shifted(at, shift) != from);
                self.take_whole(found);
                if moved && found.length() >= LONG {
                    self.search.budget.recovered(self.cover.last().length());
                }
                return self.search.budget.spend(if read { READ_COST } else { 1 });
            }
            if read {
                return self.search.budget.spend(READ_COST);
            }
        }
    }

    /// The least length of a match that the budget allows.
    fn shortest(&self) -> usize {
        if self.search.budget.affords_match() {
            1
        } else {
            LONG
        }
    }

    /// The match through position `at` and base position `from`, up to `reach` bytes each way.
    fn extend(&mut self, at: usize, from: u64, reach: usize) -> Match {
        let (before, after) = self.new.split_at(at);
        let reader = &mut self.search.reader;
        let ahead = reader.forward(self.base, from, &after[..after.len().min(reach)]);
        let behind = reader.backward(self.base, from, &before[at.saturating_sub(reach)..]);
        Match {
            at: at - behind,
            end: at + ahead,
            from: from - behind as u64,
        }
    }

    fn gain(&self, found: Match) -> i64 {
        let last = self.cover.last();
        let found = found.after(last.end);
        gain(
            found.length(),
            self.distance(found)
                .min(found.from.abs_diff(last.base_end())),
        )
    }

    /// How far a match lies from where an insertion or a replacement would have put it.
    fn distance(&self, found: Match) -> u64 {
        let replaced = self.shifted(found.at, self.search.shift());
        found
            .from
            .abs_diff(self.search.cursor)
            .min(found.from.abs_diff(replaced).saturating_add(3))
    }

    /// Extends a candidate beyond [`HORIZON`] to its full length, and takes it.
    fn take_whole(&mut self, found: Match) {
        let reader = &mut self.search.reader;
        let ahead = reader.forward(self.base, found.base_end(), &self.new[found.end..]);
        // Extending back over earlier matches is bounded by the bytes gained, to keep time linear.
        let covered = self.cover.last().end;
        let floor = covered
            .saturating_sub(16 * (found.end + ahead - covered))
            .min(found.at);
        let behind = reader.backward(self.base, found.from, &self.new[floor..found.at]);
        self.take(Match {
            at: found.at - behind,
            end: found.end + ahead,
            from: found.from - behind as u64,
        });
    }

    fn take(&mut self, found: Match) {
        let fresh = found.after(self.cover.last().end);
        if found.length() >= TRUSTED || self.distance(fresh) <= NEARBY {
            let shift = found.from.wrapping_sub(self.shifted(found.at, 0));
            self.search.trust(shift, found.from..found.base_end());
        } else {
            self.search.unmatched += found.end.saturating_sub(self.at) as u64;
        }
        self.search.budget.matched(fresh.length());
        if found.length() >= 4 * TRUSTED {
            self.anchored = found.end;
        }
        self.cover.push(found);
        self.at = self.at.max(found.end);
    }

    fn shifted(&self, at: usize, shift: u64) -> u64 {
        self.offset.wrapping_add(at as u64).wrapping_add(shift)
    }
}
