//! The commit watermark: a sequence number, spread over the labels in the multi-version code.
//!
//! It names a journal record that was acknowledged, so a journal that ends before it has been lost
//! or rolled back. Nodes replace their labels each on its own; whatever mix a crash leaves, any
//! `reached` of them give back their latest common watermark or a later one.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::code::{MultiVersion, Piece};

/// The watermark that every live node has, and the one that is being written.
const WINDOW: usize = 2;
const RECORD: usize = 16;

/// What one label keeps.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WatermarkShare {
    nodes: u16,
    reached: u16,
    index: u16,
    pieces: Vec<Piece>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CommitWatermark {
    version: u64,
    pub sequence: u64,
}

impl CommitWatermark {
    /// The highest watermark that these shares give back.
    pub fn decode(shares: &[&WatermarkShare]) -> CommitWatermark {
        let code_of = |share: &&WatermarkShare| (share.nodes, share.reached);
        let codes = BTreeSet::from_iter(shares.iter().map(code_of));
        let is_sound = |piece: &Piece| piece.length == RECORD && piece.version < 1 << 62;
        let decode = |(nodes, reached): (u16, u16)| {
            let ours = shares.iter().filter(|it| code_of(it) == (nodes, reached));
            let sound = ours.filter(|share| share.pieces.iter().all(is_sound));
            let code = MultiVersion::new(nodes.into(), reached.into(), WINDOW)?;
            let (version, record) =
                code.decode(sound.map(|share| (share.index.into(), &share.pieces[..])))?;
            let sequence = u64::from_le_bytes(*record.first_chunk()?);
            Some(CommitWatermark { version, sequence })
                .filter(|watermark| watermark.record() == record)
        };
        let found = codes.into_iter().filter_map(decode);
        let highest = found.max_by_key(|watermark| (watermark.sequence, watermark.version));
        highest.unwrap_or_default()
    }

    pub fn raised_to(self, sequence: u64) -> CommitWatermark {
        let (version, sequence) = (self.version + 1, sequence.max(self.sequence));
        CommitWatermark { version, sequence }
    }

    /// The share of node `index` of `nodes`, which has received this watermark and the `next`.
    pub fn share(
        self,
        next: CommitWatermark,
        index: usize,
        nodes: usize,
        reached: usize,
    ) -> Option<WatermarkShare> {
        // A label that is not yet replaced keeps this watermark only as its latest version, which is the
        // smaller piece. With an odd number, one of the two kinds of label is always enough alone.
        let reached = reached.saturating_sub(1) | 1;
        let records = [self.record(), next.record()];
        let received = [
            (self.version, &records[0][..]),
            (next.version, &records[1][..]),
        ];
        let code = MultiVersion::new(nodes, reached, WINDOW)?;
        Some(WatermarkShare {
            pieces: code.store(index, self.version, &received)?,
            nodes: nodes as u16,
            reached: reached as u16,
            index: index as u16,
        })
    }

    /// A writer that crashed may have used the same version for another watermark. The checksum detects
    /// a mix of the two.
    fn record(self) -> Vec<u8> {
        let sequence = self.sequence.to_le_bytes();
        [sequence, XxHash3_64::oneshot(&sequence).to_le_bytes()].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_four_of_six_labels_give_the_old_watermark_or_the_new_wherever_a_crash_falls() {
        let older = CommitWatermark::default().raised_to(10);
        let (old, new) = (older.raised_to(20), older.raised_to(20).raised_to(30));
        for replaced in 0..64u32 {
            for reached in (0..64u32).filter(|set| set.count_ones() == 4) {
                let share = |node: usize| match replaced >> node & 1 {
                    0 => older.share(old, node, 6, 4),
                    _ => old.share(new, node, 6, 4),
                };
                let nodes = (0..6).filter(|node| reached >> node & 1 == 1);
                let shares = Vec::from_iter(nodes.filter_map(share));
                let watermark = CommitWatermark::decode(&Vec::from_iter(&shares));
                assert!(
                    watermark == new || (watermark == old && replaced & reached != reached),
                    "{replaced:b} {reached:b}"
                );
            }
        }
    }
}
