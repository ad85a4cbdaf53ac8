//! Limits the aligner's work with a token bucket. A token is one look-up, so answers are repeatable.
//!
//! The bucket refills with the bytes passed, faster where they match. While it is empty the aligner
//! skips bytes and takes only long matches, so no input makes it slow or fragments a file.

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
/// The bucket is topped up to this for each write that does not follow the last.
const MIN_TOKENS: i64 = 1024;
/// The longest skip while tokens remain. A longer one could jump over a sampled page of the base.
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
    /// So many consecutive bytes are a stream. Fewer are sought only near their own offset.
    pub stream: u64,
    /// The walk skips one byte for this many since the last trusted match.
    skip_divisor: u64,
    /// Tokens charged for a match.
    match_cost: usize,
    /// The size of the bucket, which starts full.
    capacity: i64,
    /// Tokens added for a KiB that matched.
    matched_refill: i64,
    /// Tokens added for a KiB that did not.
    missed_refill: i64,
    /// Bytes of the base that may be sampled for each byte missed, up to `speculation`.
    sample_factor: u64,
    /// Bytes of the base that may be sampled before an anchor has given a match.
    speculation: u64,
    /// The same bound in eighths of the base, for a small one.
    speculation_eighths: u64,
    /// After that, one byte is sampled for this many missed.
    sample_divisor: u64,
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
                skip_divisor: 16,
                match_cost: 32,
                capacity: 1 << 17,
                matched_refill: 192,
                missed_refill: 8,
                sample_factor: 64,
                speculation: 4 * MIB,
                speculation_eighths: 1,
                sample_divisor: 32,
            },
            Self::Thorough => &Limits {
                window: 256 * KIB,
                stride: 1,
                neighbours: 8,
                anchor_spacing: 8,
                stream: 0,
                skip_divisor: 256,
                match_cost: 4,
                capacity: 1 << 22,
                matched_refill: 1024,
                missed_refill: 32,
                sample_factor: 4096,
                speculation: 64 * MIB,
                speculation_eighths: 16,
                sample_divisor: 2,
            },
        }
    }
}

pub(super) struct Budget {
    limits: &'static Limits,
    /// In 1024ths of a token. Negative when overdrawn.
    tokens: i64,
    /// [`Limits::speculation`] for this base.
    speculation: u64,
    /// Bytes of streams that were passed without a match.
    missed: u64,
    /// Bytes that only the anchors could find.
    recovered: u64,
}

impl Budget {
    pub fn new(limits: &'static Limits, size: u64) -> Self {
        Self {
            limits,
            tokens: limits.capacity << 10,
            speculation: (size / 8)
                .saturating_mul(limits.speculation_eighths)
                .clamp(2 * limits.window, limits.speculation),
            missed: 0,
            recovered: 0,
        }
    }

    pub fn affords(&self, lookups: usize) -> bool {
        self.tokens >= (lookups as i64) << 10
    }

    pub fn affords_match(&self) -> bool {
        self.affords(4 * self.limits.match_cost)
    }

    pub fn spend(&mut self, lookups: usize) {
        self.tokens -= (lookups as i64) << 10;
    }

    pub fn top_up(&mut self) {
        self.tokens = self.tokens.max(MIN_TOKENS << 10);
    }

    pub fn matched(&mut self, bytes: usize) {
        self.spend(self.limits.match_cost);
        self.refill(bytes, self.limits.matched_refill);
    }

    pub fn missed(&mut self, bytes: usize, in_stream: bool) {
        self.refill(bytes, self.limits.missed_refill);
        if in_stream {
            self.missed += bytes as u64;
        }
    }

    pub fn recovered(&mut self, bytes: usize) {
        self.recovered += (bytes as u64).min(64 * KIB);
    }

    /// How many bytes to skip, when `unmatched` bytes have passed since the last trusted match.
    pub fn skip(&self, unmatched: u64) -> usize {
        let debt = (-self.tokens).max(0) / self.limits.missed_refill;
        (debt as u64).max(LONGEST_SKIP.min(unmatched / self.limits.skip_divisor)) as usize
    }

    /// How many bytes of the base the anchors may have read, after `run` consecutive new ones.
    pub fn allowance(&self, run: u64) -> u64 {
        let limits = self.limits;
        let speculative = run
            .saturating_mul(limits.sample_factor / 16)
            .min(self.speculation);
        let limit = speculative.saturating_add(self.recovered.saturating_mul(16));
        self.missed.saturating_mul(limits.sample_factor).min(limit)
            + self.missed / limits.sample_divisor
    }

    fn refill(&mut self, bytes: usize, rate: i64) {
        self.tokens = (self.tokens + bytes as i64 * rate).min(self.limits.capacity << 10);
    }
}
