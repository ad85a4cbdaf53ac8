//! What each effort may spend, and what a save has spent.
//!
//! Work is counted in look-ups, not time, so answers are repeatable. They are paid for from savings
//! that grow with the bytes passed, faster where they match. When the savings run out the walk
//! samples and takes only long matches, so no input makes it slow or cuts a file into crumbs.

/// How much time and reading a smaller delta is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// A writer is waiting.
    Quick,
    /// Compaction.
    Thorough,
}

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// Look-ups that every edit in place can count on.
const STIPEND: i64 = 1024;
/// Impatience alone never skips further, so that every sampled page of the base is met.
const LONGEST_SKIP: u64 = 6 * KIB;

pub(super) struct Limits {
    /// Bytes of the base in the index around the last match.
    pub window: u64,
    /// That index holds every `stride`th position.
    pub stride: usize,
    /// Candidates tried on each side of the expected position.
    pub neighbours: usize,
    /// The least mean distance between anchors; a large base has them further apart.
    pub anchor_spacing: u64,
    /// Fewer consecutive bytes than this are an edit in place, and are sought only where they fall.
    pub stream: u64,
    /// The walk skips one byte for this many since the last trusted match.
    patience: u64,
    /// Look-ups charged for a match.
    match_price: usize,
    /// Look-ups that can be saved up, and that a save starts with.
    savings: i64,
    /// Look-ups earned by a KiB that matched.
    matched_wage: i64,
    /// Look-ups earned by a KiB that did not.
    missed_wage: i64,
    /// Bytes of the base that may be sampled for each byte missed, until `venture` is spent.
    eagerness: u64,
    /// Bytes of the base that may be sampled before that has found anything.
    venture: u64,
    /// The same bound in eighths of the base, for a small one.
    venture_eighths: u64,
    /// After that, one byte is sampled for this many missed.
    trickle: u64,
}

impl Effort {
    pub(super) fn limits(self) -> &'static Limits {
        match self {
            Self::Quick => &Limits {
                window: 64 * KIB,
                stride: 3,
                neighbours: 2,
                anchor_spacing: 64,
                stream: 32 * KIB,
                patience: 16,
                match_price: 32,
                savings: 1 << 17,
                matched_wage: 192,
                missed_wage: 8,
                eagerness: 64,
                venture: 4 * MIB,
                venture_eighths: 1,
                trickle: 32,
            },
            Self::Thorough => &Limits {
                window: 256 * KIB,
                stride: 1,
                neighbours: 8,
                anchor_spacing: 8,
                stream: 0,
                patience: 256,
                match_price: 4,
                savings: 1 << 22,
                matched_wage: 1024,
                missed_wage: 32,
                eagerness: 4096,
                venture: 64 * MIB,
                venture_eighths: 16,
                trickle: 2,
            },
        }
    }
}

pub(super) struct Budget {
    limits: &'static Limits,
    /// Look-ups in hand, in 1024ths; negative in debt.
    savings: i64,
    /// [`Limits::venture`] for this base.
    venture: u64,
    /// Bytes of streams that were passed without a match.
    missed: u64,
    /// Bytes that only the anchors could find.
    recovered: u64,
}

impl Budget {
    pub fn new(limits: &'static Limits, size: u64) -> Self {
        Self {
            limits,
            savings: limits.savings << 10,
            venture: (size / 8)
                .saturating_mul(limits.venture_eighths)
                .clamp(2 * limits.window, limits.venture),
            missed: 0,
            recovered: 0,
        }
    }

    pub fn affords(&self, lookups: usize) -> bool {
        self.savings >= (lookups as i64) << 10
    }

    pub fn affords_match(&self) -> bool {
        self.affords(4 * self.limits.match_price)
    }

    pub fn spend(&mut self, lookups: usize) {
        self.savings -= (lookups as i64) << 10;
    }

    pub fn grant_stipend(&mut self) {
        self.savings = self.savings.max(STIPEND << 10);
    }

    pub fn matched(&mut self, bytes: usize) {
        self.spend(self.limits.match_price);
        self.earn(bytes, self.limits.matched_wage);
    }

    pub fn missed(&mut self, bytes: usize, in_stream: bool) {
        self.earn(bytes, self.limits.missed_wage);
        if in_stream {
            self.missed += bytes as u64;
        }
    }

    pub fn recovered(&mut self, bytes: usize) {
        self.recovered += (bytes as u64).min(64 * KIB);
    }

    /// How many bytes to pass over unseen, `adrift` bytes after the last trusted match.
    pub fn skip(&self, adrift: u64) -> usize {
        let debt = (-self.savings).max(0) / self.limits.missed_wage;
        (debt as u64).max(LONGEST_SKIP.min(adrift / self.limits.patience)) as usize
    }

    /// How many bytes of the base the anchors may have read, after `run` consecutive new ones.
    pub fn allowance(&self, run: u64) -> u64 {
        let limits = self.limits;
        let stake = run.saturating_mul(limits.eagerness / 16).min(self.venture);
        let earned = stake.saturating_add(self.recovered.saturating_mul(16));
        self.missed.saturating_mul(limits.eagerness).min(earned) + self.missed / limits.trickle
    }

    fn earn(&mut self, bytes: usize, wage: i64) {
        self.savings = (self.savings + bytes as i64 * wage).min(self.limits.savings << 10);
    }
}
