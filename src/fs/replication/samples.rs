//! The bytes by which the replica verifies that what an edit copies is what the source has there.
//!
//! New bytes are covered by the checksum of their message. Copied ones were verified when they arrived, and
//! reading them all again would make a small change of a large file as slow as a copy of it.

use std::ops::Range;

use twox_hash::XxHash3_64;

use super::messages::Step;
use crate::catalog::ContentId;
use crate::content::{Layout, Run};
use crate::fs::error::Result;
use crate::fs::write::FileReader;

/// In a content up to this size every copied byte is compared. In a larger one, both ends of the first copies are.
const WHOLLY_CHECKED: u64 = 256 << 10;
const SAMPLED_COPIES: usize = 32;
const SAMPLE: u64 = 512;

pub(super) struct Sample {
    /// In the content that is being sent.
    pub own: Range<u64>,
    pub base: ContentId,
    pub in_base: Range<u64>,
}

/// For the steps that begin at `offset` of a content of this size.
pub(super) fn samples(steps: &[Step], mut offset: u64, size: u64) -> Vec<Sample> {
    let mut samples = Vec::new();
    for step in steps {
        if let Step::Copy { base, from, length } = *step {
            let mut add = |part: Range<u64>| {
                samples.push(Sample {
                    own: offset + part.start..offset + part.end,
                    base,
                    in_base: from + part.start..from + part.end,
                })
            };
            if size <= WHOLLY_CHECKED || length <= 2 * SAMPLE {
                add(0..length);
            } else {
                [0..SAMPLE, length - SAMPLE..length]
                    .into_iter()
                    .for_each(add);
            }
            if size > WHOLLY_CHECKED && samples.len() >= 2 * SAMPLED_COPIES {
                break;
            }
        }
        offset += step.length();
    }
    samples
}

/// Ranges of layouts, to be read end to end.
#[derive(Default)]
pub(super) struct Gather {
    runs: Vec<Run>,
    length: u64,
}

impl Gather {
    pub fn add(&mut self, layout: &Layout, range: Range<u64>) {
        self.runs
            .extend(layout.within(range.clone()).map(|run| Run {
                offset: self.length + (run.offset - range.start),
                ..run
            }));
        self.length += range.end - range.start;
    }

    pub fn read(self, reader: &FileReader) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.length as usize];
        if !self.runs.is_empty() {
            reader.read_runs(self.runs, 0, &mut bytes)?;
        }
        Ok(bytes)
    }

    /// `None` if there is nothing, or it cannot be read.
    pub fn hash(self, reader: &FileReader) -> Option<u64> {
        let bytes = self.read(reader).ok().filter(|it| !it.is_empty())?;
        Some(XxHash3_64::oneshot(&bytes))
    }

    /// The same, for the replica, which is about to depend on these bytes.
    pub fn hash_on_nodes(self, reader: &FileReader) -> Option<u64> {
        let mut bytes = vec![0; self.length as usize];
        let is_read =
            !bytes.is_empty() && reader.durable().read_runs(self.runs, 0, &mut bytes).is_ok();
        is_read.then(|| XxHash3_64::oneshot(&bytes))
    }
}
