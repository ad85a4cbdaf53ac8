//! The matches chosen for one call, and what they cost to record.
//!
//! Matches are kept in order and never overlap. A match is final only when the next is known,
//! because a jump in the base also costs the jump back, and a later match may cover the same bytes.

/// Where a run of the new file comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece {
    /// Bytes that the base has at `from`.
    Old { from: u64, length: u64 },
    /// Bytes that have to be stored.
    New { length: u64 },
}

/// Costs in bits after compression: a new byte, a piece of each kind, and a bit of a jump's length.
const BYTE: i64 = 3;
const OLD: i64 = 8;
const NEW: i64 = 10;
const JUMP: i64 = 3;

/// The bytes at `at..end` of the call are in the base at `from`.
#[derive(Clone, Copy)]
pub(super) struct Match {
    pub at: usize,
    pub end: usize,
    pub from: u64,
}

impl Match {
    pub fn length(self) -> usize {
        self.end - self.at
    }

    pub fn base_end(self) -> u64 {
        self.from + self.length() as u64
    }

    /// The part from `at` on.
    pub fn after(self, at: usize) -> Self {
        let cut = at.clamp(self.at, self.end) - self.at;
        Self {
            at: self.at + cut,
            end: self.end,
            from: self.from + cut as u64,
        }
    }

    /// The cost of recording `next` after this match, not counting the new bytes between them.
    fn step(self, next: Self) -> i64 {
        let next = next.after(self.end);
        let jump = next.from.abs_diff(self.base_end());
        match (next.at > self.end, jump) {
            (false, 0) => 0,
            (false, _) => OLD + jump_cost(jump),
            (true, _) => OLD + NEW + jump_cost(jump),
        }
    }
}

fn jump_cost(distance: u64) -> i64 {
    JUMP * i64::from(u64::BITS - distance.leading_zeros())
}

/// The bits saved by a match of `length` bytes that lies `distance` from where one was expected.
pub(super) fn gain(length: usize, distance: u64) -> i64 {
    BYTE * length as i64 - OLD - NEW - jump_cost(distance)
}

pub(super) struct Cover {
    /// An empty match that stands for what came before the call.
    origin: Match,
    matches: Vec<Match>,
}

impl Cover {
    /// `from` is where in the base the match before this call ended.
    pub fn new(from: u64) -> Self {
        Self {
            origin: Match {
                at: 0,
                end: 0,
                from,
            },
            matches: Vec::new(),
        }
    }

    pub fn last(&self) -> Match {
        self.matches.last().copied().unwrap_or(self.origin)
    }

    /// Adds a match that ends after all others, and drops earlier ones that now cost more than they save.
    pub fn push(&mut self, next: Match) {
        while let Some(last) = self.matches.pop() {
            let before = self.last();
            let own_bytes = last.end.min(next.at).saturating_sub(last.at) as i64;
            let detour = before.step(last) + last.step(next) - before.step(next);
            if own_bytes > 0 && BYTE * own_bytes > detour {
                self.matches.push(last);
                break;
            }
        }
        self.matches.push(next.after(self.last().end));
    }

    /// The pieces for a call of `length` bytes.
    pub fn pieces(&self, length: usize) -> Vec<Piece> {
        let new = |length| (length > 0).then_some(Piece::New { length });
        let (mut pieces, mut done) = (Vec::new(), 0);
        for found in &self.matches {
            pieces.extend(new((found.at - done) as u64));
            let (start, size) = (found.from, found.length() as u64);
            match pieces.last_mut() {
                Some(Piece::Old { from, length }) if *from + *length == start => *length += size,
                _ => pieces.push(Piece::Old {
                    from: start,
                    length: size,
                }),
            }
            done = found.end;
        }
        pieces.extend(new((length - done) as u64));
        pieces
    }
}
