//! A whole stripe, read from every node: for a read that failed its checksum, scrub, and recovery.
//!
//! It gives each share the bytes that it should have had all along, or else those that were found.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::time::Duration;

use super::view::SegmentView;
use crate::crypto::Cipher;
use crate::store::format::{Coder, Decoded, Segment, Stripe};
use crate::store::ids::NodeId;
use crate::store::io::SLOW;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ShareState {
    Intact,
    /// The node answered with something else, or with nothing.
    Wrong,
    /// The node answered with an error.
    Unreadable,
    Absent,
}

pub struct StripeCheck {
    pub stripe: Stripe,
    pub decoded: Decoded,
    pub states: Vec<ShareState>,
    /// Whether it decodes only with a share from outside the store.
    pub is_lent: bool,
}

impl ShareState {
    pub fn has_answered(&self) -> bool {
        matches!(self, ShareState::Intact | ShareState::Wrong)
    }
}

impl StripeCheck {
    /// Asks even the nodes that the ledger says lack the stripe: its checksums will tell. If its
    /// data is `known`, the shares are compared with that.
    pub(super) fn read(
        view: &SegmentView,
        stripe: Stripe,
        cipher: Option<&Cipher>,
        known: Option<&Vec<u8>>,
        timeout: Duration,
    ) -> StripeCheck {
        let segment = &*view.segment;
        let coder = Coder {
            segment,
            stripe,
            cipher,
        };
        let is_absent =
            |it: &io::Error| matches!(it.kind(), ErrorKind::NotFound | ErrorKind::TimedOut);
        let attempt = |limit| {
            let ask = |share| view.read_share(share, stripe.in_file());
            let reads = Vec::from_iter((0..view.nodes.len()).map(ask));
            let answers = reads.into_iter().map(|read| read?.poll(limit));
            let answers = answers.map(|answer| match answer {
                Some(Ok(bytes)) => (bytes, ShareState::Wrong),
                Some(Err(error)) if !is_absent(&error) => (Vec::new(), ShareState::Unreadable),
                _ => (Vec::new(), ShareState::Absent),
            });
            let (found, mut states): (Vec<_>, Vec<_>) = answers.unzip();
            let decoded = match known {
                Some(data) => Decoded {
                    data: data.clone(),
                    shares: coder.encode(data),
                    lost: Vec::new(),
                },
                None => coder.decode(&found),
            };
            let intact = (0..found.len()).filter(|&share| found[share] == decoded.shares[share]);
            intact.for_each(|share| states[share] = ShareState::Intact);
            StripeCheck {
                stripe,
                decoded,
                states,
                is_lent: false,
            }
        };
        let mut nodes = view.nodes.iter().flatten();
        let is_slow = nodes.any(|node| node.reads_stalled_for() > 5 * SLOW);
        let quick = is_slow.then(|| attempt(SLOW)).filter(StripeCheck::decodes);
        quick.unwrap_or_else(|| attempt(timeout))
    }

    pub fn decodes(&self) -> bool {
        self.decoded.lost.is_empty()
    }

    /// Whether each node that is there has answered, if only with an error.
    pub fn is_conclusive(&self, view: &SegmentView) -> bool {
        let mut shares = view.nodes.iter().zip(&self.states);
        shares.all(|(node, state)| node.is_none() || *state != ShareState::Absent)
    }

    /// The nodes that should have their share of the stripe, and have shown that they do not.
    pub fn lacking(&self, segment: &Segment, cipher: Option<&Cipher>) -> BTreeSet<NodeId> {
        let stripe = self.stripe;
        // Blocks that could not be decoded are left as found, so their share can look intact.
        let has_sums = |index: usize| {
            let framed = self.decoded.shares[index].chunks(stripe.framed());
            let mut symbols = segment.code.symbols_of([index]).into_iter().zip(framed);
            symbols.all(|(symbol, framed)| {
                Coder {
                    segment,
                    stripe,
                    cipher,
                }
                .is_intact(symbol, framed)
            })
        };
        let lacks = |index| match self.states[index] {
            ShareState::Intact => !has_sums(index),
            state => state == ShareState::Wrong,
        };
        let shares = segment.shares.iter().enumerate();
        let lacking = shares.filter(|&(at, it)| it.stripes > stripe.start.stripes && lacks(at));
        lacking.map(|(_, share)| share.node).collect()
    }
}
