//! Who wrote which records of a line, kept beyond the checkpoints that replace those records.
//!
//! One mount writes one chain of records in an epoch. So two lines that give a sequence number to
//! the same epoch and writer have the same record there, and the same records before it.

use serde::{Deserialize, Serialize};

/// Older spans are forgotten, but only while no member is away.
const SPANS_KEPT: usize = 1024;

/// The records from `first` up to the next span.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub epoch: u64,
    /// Drawn at random by each mount.
    pub writer: u64,
    pub first: u64,
    /// Whether the epoch began without a majority of the roster before it.
    pub forced: bool,
}

/// Names a record in a way that can be looked up in an ancestry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub epoch: u64,
    pub writer: u64,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Ancestry(Vec<Span>);

impl Span {
    pub fn start(&self) -> Mark {
        Mark {
            epoch: self.epoch,
            writer: self.writer,
            sequence: self.first,
        }
    }
}

impl Ancestry {
    /// The oldest first.
    pub fn spans(&self) -> &[Span] {
        &self.0
    }

    pub(super) fn push(&mut self, span: Span, may_forget: bool) {
        self.0.push(span);
        if may_forget {
            self.0.drain(..self.0.len().saturating_sub(SPANS_KEPT));
        }
    }

    /// `None` if the record is older than this ancestry.
    pub fn mark(&self, sequence: u64) -> Option<Mark> {
        let span = self.0.iter().rfind(|span| span.first <= sequence)?;
        Some(Mark {
            sequence,
            ..span.start()
        })
    }

    pub fn has_epoch(&self, epoch: u64, writer: u64) -> bool {
        let mut spans = self.0.iter();
        spans.any(|span| (span.epoch, span.writer) == (epoch, writer))
    }

    /// Whether a record could be one of those that have been forgotten.
    pub fn begins_after(&self, epoch: u64, sequence: u64) -> bool {
        let oldest = self.0.first();
        oldest.is_some_and(|span| sequence < span.first && epoch <= span.epoch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_spans_are_forgotten_only_when_that_is_allowed() {
        let span = |epoch| Span {
            epoch,
            writer: 7,
            first: 10 * epoch,
            forced: false,
        };
        let mut ancestry = Ancestry::default();
        (1..2000).for_each(|epoch| ancestry.push(span(epoch), false));
        assert_eq!(ancestry.mark(19).map(|mark| mark.epoch), Some(1));
        ancestry.push(span(2000), true);
        assert_eq!(ancestry.spans().len(), SPANS_KEPT);
        assert!(ancestry.mark(19).is_none() && ancestry.begins_after(1, 19));
    }
}
