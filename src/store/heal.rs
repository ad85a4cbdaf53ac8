//! Whole stripes, read from every node: for a read that failed its check, for scrub, and for recovery.
//!
//! A share is only ever rewritten with the bytes that it should have had all along.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use super::format::{Coder, Decoded};
use super::format::{LABEL, Label, MAX_LABEL};
use super::format::{Share, Stripe};
use super::ids::NodeId;
use super::io::{Connection, NodeHandle, SLOW};
use super::read::View;
use super::survey::Survey;
use super::{Address, Error, Event, Result, SegmentId, Store};

const SCRUB_AHEAD: u64 = 2 << 20;

#[derive(Clone, Debug, Default)]
pub struct Findings {
    /// How many shares of stripes were rewritten.
    pub healed: u64,
    /// Parts of the segment's data that cannot be decoded. Some of their bytes may still be right.
    pub lost: Vec<Range<u64>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Sound,
    /// The node answered with something else, or with nothing.
    Wrong,
    /// The node answered with an error.
    Unreadable,
    Absent,
}

pub struct Inquiry {
    pub stripe: Stripe,
    pub decoded: Decoded,
    pub verdicts: Vec<Verdict>,
}

fn unavailable() -> Error {
    let cause =
        "the data is on nodes that are absent or cannot be read; `varvefs status` names them";
    Error::Unavailable(cause.into())
}

impl Store {
    /// Reads a stripe from all its nodes, even those that the ledger says lack it: its checksums will tell.
    pub(super) fn inquire(&self, view: &View, stripe: Stripe) -> Inquiry {
        let key = (view.segment.id, stripe.start.stripes);
        let rescued = self.state.lock().rescued.get(&key).cloned();
        let coder = Coder {
            segment: &view.segment,
            stripe,
        };
        let attempt = |limit| {
            let ask = |(share, node): (usize, &Option<Arc<Connection>>)| {
                Some(
                    node.as_ref()?
                        .read(view.segment.file(share), stripe.in_file()),
                )
            };
            let completions: Vec<_> = view.nodes.iter().enumerate().map(ask).collect();
            let answers = completions.into_iter().map(|completion| {
                match completion.and_then(|completion| completion.poll(limit)) {
                    Some(Ok(bytes)) => (bytes, Verdict::Wrong),
                    Some(Err(error))
                        if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::TimedOut) =>
                    {
                        (Vec::new(), Verdict::Unreadable)
                    }
                    _ => (Vec::new(), Verdict::Absent),
                }
            });
            let (found, mut verdicts): (Vec<_>, Vec<_>) = answers.unzip();
            let decoded = match &rescued {
                Some(data) => Decoded {
                    data: data.to_vec(),
                    shares: coder.encode(data),
                    lost: Vec::new(),
                },
                None => coder.decode(&found),
            };
            (0..found.len())
                .filter(|&share| found[share] == decoded.shares[share])
                .for_each(|share| verdicts[share] = Verdict::Sound);
            Inquiry {
                stripe,
                decoded,
                verdicts,
            }
        };
        let is_slow = view
            .nodes
            .iter()
            .flatten()
            .any(|node| node.reads.stalled_for() > 5 * SLOW);
        is_slow
            .then(|| attempt(SLOW))
            .filter(|quick| quick.decoded.lost.is_empty())
            .unwrap_or_else(|| attempt(self.timeout()))
    }

    /// Queues the right bytes for each share that had wrong ones, and returns those nodes.
    pub(super) fn heal(&self, view: &View, inquiry: &Inquiry) -> Vec<NodeId> {
        let state = self.state.lock();
        // The share may have been moved, or its segment dropped, since it was read.
        let Some(now) = state.ledger.segments.get(&view.segment.id) else {
            return Vec::new();
        };
        let mut healed = Vec::new();
        for (index, (share, verdict)) in view
            .segment
            .shares
            .iter()
            .zip(&inquiry.verdicts)
            .enumerate()
        {
            let expected =
                now.shares[index] == *share && share.stripes > inquiry.stripe.start.stripes;
            if !expected || matches!(verdict, Verdict::Sound | Verdict::Absent) {
                continue;
            }
            self.blame(&state, share.node);
            // What could be neither read nor decoded may be readable tomorrow.
            let is_safe = *verdict == Verdict::Wrong || inquiry.decoded.lost.is_empty();
            if let Some(node) = state
                .live(share.node)
                .filter(|_| is_safe && self.is_writable())
            {
                let (file, offset, bytes) = (
                    now.file(index),
                    inquiry.stripe.start.file,
                    inquiry.decoded.shares[index].clone(),
                );
                node.change(move |handle| handle.write(&file, offset, &bytes));
                healed.push(share.node);
            }
        }
        healed
    }

    /// The first `coded` bytes of `out` are on the nodes, and did not pass `verify` as they were read.
    pub(super) fn read_carefully(
        &self,
        at: Address,
        out: &mut [u8],
        coded: usize,
        verify: &dyn Fn(&[u8]) -> bool,
    ) -> Result<()> {
        let view = self.state.lock().view(at.segment).ok_or(Error::Gone)?;
        // With so few nodes the first try was all that can be done, and a salvage meets this at every page.
        if view.nodes.iter().flatten().count() < view.segment.needs() {
            return Err(unavailable());
        }
        let wanted = at.offset..at.offset + coded as u64;
        let mut all_answered = true;
        for stripe in view.segment.stripes_in(wanted.clone()) {
            let inquiry = self.inquire(&view, stripe);
            let (start, end) = (
                wanted.start.max(stripe.start.data),
                wanted.end.min(stripe.after(1).data),
            );
            let data = &inquiry.decoded.data
                [(start - stripe.start.data) as usize..(end - stripe.start.data) as usize];
            out[(start - at.offset) as usize..][..data.len()].copy_from_slice(data);
            all_answered &= inquiry
                .verdicts
                .iter()
                .all(|verdict| matches!(verdict, Verdict::Sound | Verdict::Wrong));
            self.heal(&view, &inquiry);
        }
        if verify(out) {
            return Ok(());
        }
        // With one share to spare a liar cannot be outvoted, but the caller's checksum finds it.
        for suspect in 0..view.nodes.len() {
            if view
                .gather(at.offset, &mut out[..coded], 1 << suspect, Some(SLOW))
                .is_ok()
                && verify(out)
            {
                self.blame(&self.state.lock(), view.segment.shares[suspect].node);
                return Ok(());
            }
        }
        let now = self.state.lock().view(at.segment).ok_or(Error::Gone)?;
        if !now.segment.nodes().eq(view.segment.nodes()) {
            return self.read_carefully(at, out, coded, verify);
        }
        if !all_answered {
            return Err(unavailable());
        }
        let detail = format!(
            "segment {:x} is damaged beyond its parity at byte {}; `varvefs scrub` names the files",
            at.segment.0, at.offset
        );
        if self.state.lock().progress.damaged.insert(at.segment) {
            self.tell(Event::Damage {
                detail: detail.clone(),
            });
        }
        Err(Error::Damaged(detail))
    }

    /// Whether a stripe decodes, and the nodes that should have their share of it and do not. If it
    /// decodes without being on all, it is kept in memory: one more fault could put it out of reach.
    pub(super) fn audit(&self, id: SegmentId, index: u32) -> (bool, Vec<NodeId>) {
        let Some((view, inquiry)) = self.inquire_at(id, index) else {
            return (true, Vec::new());
        };
        let shares = view
            .segment
            .shares
            .iter()
            .zip(&inquiry.verdicts)
            .zip(&inquiry.decoded.shares)
            .enumerate();
        let coder = Coder {
            segment: &view.segment,
            stripe: inquiry.stripe,
        };
        // Blocks that could not be decoded are left as found, so their share can look sound.
        let is_intact = |share, bytes: &[u8]| {
            let symbols = view
                .segment
                .code
                .symbols_of([share])
                .into_iter()
                .zip(bytes.chunks(inquiry.stripe.framed()));
            symbols
                .into_iter()
                .all(|(symbol, framed)| coder.is_intact(symbol, framed))
        };
        let lacks =
            |(number, ((share, verdict), bytes)): (usize, ((&Share, &Verdict), &Vec<u8>))| {
                let lacks = *verdict == Verdict::Wrong
                    || (*verdict == Verdict::Sound && !is_intact(number, bytes));
                (lacks && share.stripes > index).then_some(share.node)
            };
        let lacking = shares.filter_map(lacks).collect();
        let Decoded { data, lost, .. } = inquiry.decoded;
        if lost.is_empty() && inquiry.verdicts.iter().any(|it| *it != Verdict::Sound) {
            let rescued = &mut self.state.lock().rescued;
            rescued.insert((id, index), Arc::new(data));
        }
        (lost.is_empty(), lacking)
    }

    /// Queues every share of a recovered stripe. Even one that reads well may not be on its disk.
    /// False if the stripe cannot be decoded.
    pub(super) fn write_again(&self, id: SegmentId, index: u32) -> bool {
        let Some((view, inquiry)) = self
            .inquire_at(id, index)
            .filter(|(_, inquiry)| inquiry.decoded.lost.is_empty())
        else {
            return false;
        };
        let state = self.state.lock();
        for (share, (node, bytes)) in view.segment.nodes().zip(inquiry.decoded.shares).enumerate() {
            let (file, offset) = (view.segment.file(share), inquiry.stripe.start.file);
            state
                .live(node)
                .map(|node| node.change(move |handle| handle.write(&file, offset, &bytes)));
        }
        true
    }

    fn inquire_at(&self, id: SegmentId, index: u32) -> Option<(View, Inquiry)> {
        let view = self.state.lock().view(id)?;
        let inquiry = self.inquire(&view, view.segment.stripe(index)?);
        Some((view, inquiry))
    }

    /// Verifies and heals every share of a segment. `progress` hears of each stripe's length, and says whether to go on.
    pub fn scrub_segment(
        &self,
        id: SegmentId,
        progress: &mut dyn FnMut(u64) -> bool,
    ) -> Result<Findings> {
        let mut findings = Findings::default();
        let (mut touched, mut fetched) = (BTreeSet::new(), 0);
        for index in 0.. {
            let Some(view) = self.state.lock().view(id) else {
                return Ok(Findings {
                    lost: Vec::new(),
                    ..findings
                });
            };
            let Some(stripe) = view.segment.stripe(index) else {
                break;
            };
            if stripe.start.file + SCRUB_AHEAD > fetched {
                let ahead = fetched..stripe.start.file + 2 * SCRUB_AHEAD;
                view.nodes.iter().enumerate().for_each(|(share, node)| {
                    node.iter()
                        .for_each(|node| node.prefetch(view.segment.file(share), ahead.clone()))
                });
                fetched = ahead.end;
            }
            let inquiry = self.inquire(&view, stripe);
            let healed = self.heal(&view, &inquiry);
            findings.healed += healed.len() as u64;
            touched.extend(healed);
            findings.lost.extend(inquiry.decoded.lost);
            if !progress(stripe.length.into()) {
                break;
            }
        }
        self.sync_nodes(touched);
        findings.lost.sort_by_key(|range| range.start);
        findings.lost.dedup_by(|next, range| {
            (range.end == next.start)
                .then(|| range.end = next.end)
                .is_some()
        });
        Ok(findings)
    }

    /// Verifies every live node's label and journal, writes the bad ones again, and returns their number.
    pub fn scrub_records(&self) -> Result<u64> {
        let mut writer = self.committing.lock();
        let state = self.state.lock();
        let nodes: BTreeMap<_, _> = state
            .peers
            .keys()
            .filter_map(|&id| Some((id, state.live(id)?.clone())))
            .collect();
        let journaled = state.ledger.live.clone();
        let connections = state.peers.values().flat_map(|peer| &peer.connection);
        connections.for_each(|node| node.handle.node.drop_cache());
        drop(state);
        if !self.is_writable() {
            return Ok(0);
        }
        let read_label = |handle: &NodeHandle| {
            let files = handle.node.list()?;
            let length = files.iter().find(|(name, _)| name == LABEL);
            handle.read(LABEL, 0..length.map_or(0, |file| file.1).min(MAX_LABEL))
        };
        let labels: Vec<_> = nodes
            .iter()
            .map(|(&id, node)| (id, node.query(read_label)))
            .collect();
        let survey = Survey::of(&nodes, self.timeout());
        let mut bad = 0;
        for (id, label) in labels {
            let label = label.wait(self.timeout()).unwrap_or_default();
            let has_label = Label::decode(&label).is_ok_and(|read| {
                (read.store, read.node) == (self.id, id) && read.encode() == label
            });
            let agreement = survey.agreement(id, &writer.journal);
            let has_journal = !journaled.contains(&id) || agreement == writer.journal.bytes.len();
            if !has_label || !has_journal {
                bad += u64::from(!has_label) + u64::from(!has_journal);
                let mut state = self.state.lock();
                self.blame(&state, id);
                state.peers.entry(id).and_modify(|peer| {
                    peer.synced = peer.synced.map(|synced| synced.min(agreement))
                });
                // A new epoch writes every label, and what each node lacks of the journal.
                state.steady = false;
            }
        }
        if bad > 0 {
            self.enter(&mut writer, Default::default())?;
        }
        Ok(bad)
    }
}
