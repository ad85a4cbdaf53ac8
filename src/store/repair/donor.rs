//! A disk that has left the store, or a copy of one, as a last source for stripes that do not decode.
//!
//! It is only read. A share is rebuilt byte for byte, so the old file still fits, and its checksums cover
//! its segment's random salt, so nothing else does.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::scrub::{Findings, scrub_segment};
use crate::node::{Node, Place};
use crate::store::cluster::explain;
use crate::store::error::{Error, Result, refuse};
use crate::store::format::{Coder, Segment};
use crate::store::ids::SegmentId;
use crate::store::segments::{Segments, ShareState, StripeCheck};

pub struct Donor {
    segments: Arc<Segments>,
    node: Arc<dyn Node>,
    shares: BTreeSet<(SegmentId, usize)>,
}

impl Donor {
    pub(in crate::store) fn at(segments: Arc<Segments>, place: &Place) -> Result<Donor> {
        let unreadable = |error| Error::Refused(explain(place, &error));
        let node = (segments.environment().connector.connect(place)).map_err(unreadable)?;
        let files = node.list().map_err(unreadable)?.into_iter();
        let shares = BTreeSet::from_iter(files.filter_map(|it| Segment::parse_file(&it.0)));
        if shares.is_empty() {
            return refuse(format!(
                "{place} has no shares; name the directory that was the node"
            ));
        }
        Ok(Donor {
            segments,
            node,
            shares,
        })
    }

    pub fn has_share_of(&self, id: SegmentId) -> bool {
        self.shares
            .range((id, 0)..=(id, usize::MAX))
            .next()
            .is_some()
    }

    /// Scrubs a segment with its help.
    pub fn heal(&self, id: SegmentId, progress: &mut dyn FnMut(u64) -> bool) -> Findings {
        scrub_segment(
            &self.segments,
            id,
            &|segment, check| self.complete(segment, check),
            progress,
        )
    }

    /// Makes the check of a stripe that did not decode into one that does, if its shares are enough for that.
    fn complete(&self, segment: &Segment, check: &mut StripeCheck) {
        let (stripe, cipher) = (check.stripe, self.segments.cluster().cipher());
        let coder = Coder {
            segment,
            stripe,
            cipher,
        };
        let mut shares = check.decoded.shares.clone();
        for (index, share) in shares.iter_mut().enumerate() {
            if !self.shares.contains(&(segment.id, index)) {
                continue;
            }
            let mut old = vec![0; stripe.share_bytes()];
            let read = self
                .node
                .read_at(&segment.file(index), stripe.start.file, &mut old);
            let mut symbols = segment
                .code
                .symbols_of([index])
                .into_iter()
                .zip(old.chunks(stripe.framed()));
            if read.is_ok() && symbols.all(|(symbol, framed)| coder.is_intact(symbol, framed)) {
                *share = old;
            }
        }
        let decoded = coder.decode(&shares);
        if !decoded.lost.is_empty() {
            return;
        }
        for (index, state) in check.states.iter_mut().enumerate() {
            if *state == ShareState::Intact && decoded.shares[index] != check.decoded.shares[index]
            {
                *state = ShareState::Wrong;
            }
        }
        (check.decoded, check.is_lent) = (decoded, true);
    }
}
