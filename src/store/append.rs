//! Takes bytes, codes each stripe that fills, and queues its shares. It never waits for a node.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::draft::{Cut, Draft};
use super::format::Coder;
use super::format::{BLOCK, MAX_STRIPE, Segment};
use super::ids::NodeId;
use super::io::Connection;
use super::placement::share_cost;
use super::state::State;
use super::{Address, Error, Result, SegmentId, Store, Stream};
use crate::code::Code;

const MAX_APPEND: usize = 64 << 20;

impl Store {
    /// The bytes lie together in one segment and can be read at once. They are durable after the next commit.
    pub fn append(&self, stream: Stream, bytes: &[u8]) -> Result<Address> {
        if !(1..=MAX_APPEND).contains(&bytes.len()) {
            return Err(Error::Refused(format!(
                "an append takes 1 to {MAX_APPEND} bytes, not {}",
                bytes.len()
            )));
        }
        let _writing = self.writing.lock();
        let mut guard = self.state.lock();
        let state = &mut *guard;
        if !self.is_writable() {
            return Err(state.refusal.clone());
        }
        let segment = self.open_segment(state, stream, bytes.len() as u64)?;
        let draft = state.drafts.get_mut(&segment).expect("it was just opened");
        let offset = draft.length();
        let cuts = draft.push(bytes, self.stripe_bytes(&draft.segment.code));
        let cost = share_cost(&draft.segment.code, bytes.len() as u64);
        for node in draft.segment.nodes() {
            state
                .peers
                .entry(node)
                .and_modify(|peer| peer.spent += cost);
        }
        self.uncommitted.fetch_add(bytes.len() as u64, Relaxed);
        self.capacity.lock().take(bytes.len() as u64);
        drop(guard);
        cuts.iter().for_each(|cut| self.send(cut, |_| true));
        Ok(Address { segment, offset })
    }

    /// The next append to the stream starts a new segment, and the next commit may drop the old one.
    pub fn seal(&self, stream: Stream) {
        let mut state = self.state.lock();
        state
            .drafts
            .values_mut()
            .for_each(|draft| _ = draft.stream.take_if(|open| *open == stream));
    }

    /// Symbols are whole blocks where there is room for that.
    fn stripe_bytes(&self, code: &Code) -> usize {
        let symbol =
            self.environment.tuning.stripe_bytes.min(MAX_STRIPE) as usize / code.message_symbols();
        code.message_symbols()
            * if symbol < BLOCK {
                symbol.max(1)
            } else {
                symbol / BLOCK * BLOCK
            }
    }

    fn open_segment(&self, state: &mut State, stream: Stream, length: u64) -> Result<SegmentId> {
        let limit = self
            .capacity()
            .segment_bytes(self.environment.tuning.segment_bytes);
        if let Some((&id, draft)) = state
            .drafts
            .iter()
            .find(|(_, draft)| draft.stream == Some(stream))
        {
            let cost = share_cost(&draft.segment.code, length);
            let suits = |node| {
                state
                    .ledger
                    .roster
                    .members
                    .get(&node)
                    .is_some_and(|member| member.takes_shares())
                    && state.has_room(node, cost)
            };
            if !draft.is_full(limit)
                && draft.segment.code.shape() == state.ledger.roster.shape
                && draft.segment.nodes().all(suits)
            {
                return Ok(id);
            }
            state
                .drafts
                .entry(id)
                .and_modify(|draft| draft.stream = None);
        }
        let code = Code::of(state.ledger.roster.shape)
            .map_err(|error| Error::Damaged(error.to_string()))?;
        let nodes = state
            .place(&code, share_cost(&code, length))
            .ok_or(Error::NoSpace)?;
        let id = state.next_segment;
        state.next_segment.0 += 1;
        let segment = Arc::new(Segment::new(id, code, state.random.u64(..), &nodes));
        state
            .drafts
            .insert(id, Draft::new(segment, Some(stream), Vec::new()));
        Ok(id)
    }

    /// Queues a stripe's shares for those of its live nodes that are `wanted`. The caller holds `writing`.
    pub(super) fn send(&self, cut: &Cut, wanted: impl Fn(NodeId) -> bool) {
        let state = self.state.lock();
        let target = |node| state.live(node).filter(|_| wanted(node)).cloned();
        let targets: Vec<Option<Arc<Connection>>> = cut.segment.nodes().map(target).collect();
        drop(state);
        let shares = Coder {
            segment: &cut.segment,
            stripe: cut.stripe,
        }
        .encode(&cut.data);
        for (index, (target, bytes)) in targets.into_iter().zip(shares).enumerate() {
            if let Some(target) = target {
                let (file, offset) = (cut.segment.file(index), cut.stripe.start.file);
                target.write(file, offset, bytes);
            }
        }
    }
}

impl State {
    pub fn seal_all(&mut self) {
        self.drafts
            .values_mut()
            .for_each(|draft| draft.stream = None);
    }
}
