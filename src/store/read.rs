//! Reads: from the shares that hold the bytes as they are, or else by decoding just those bytes.
//!
//! No byte is returned that the caller's check has not accepted. What it refuses goes to `heal`.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::format::{Segment, Stripe};
use super::io::Completion;
use super::io::{Connection, SLOW};
use super::state::State;
use super::{Address, Error, Result, SegmentId, Store};
use crate::code::{Recipe, Symbol};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// Answer `WouldBlock` rather than wait for a slow node.
    Brief,
    Full,
}

/// The committed stripes of a segment, and the nodes that had them a moment ago.
pub struct View {
    pub segment: Arc<Segment>,
    pub nodes: Vec<Option<Arc<Connection>>>,
    /// One bit for each share whose node keeps giving errors.
    failing: u64,
}

/// Some bytes of one symbol of the message.
struct Part {
    stripe: Stripe,
    number: usize,
    bytes: Range<usize>,
}

enum Route {
    Direct(Symbol),
    Decode(Recipe),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Miss {
    /// A node keeps us waiting.
    Slow,
    Failed,
}

impl State {
    pub fn view(&self, id: SegmentId) -> Option<View> {
        let segment = self.ledger.segments.get(&id)?.clone();
        let is_failing = |node| self.peers.get(&node).is_some_and(|peer| peer.is_failing());
        let failing = segment
            .nodes()
            .enumerate()
            .map(|(share, node)| u64::from(is_failing(node)) << share)
            .sum();
        Some(View {
            nodes: segment
                .nodes()
                .map(|node| self.connection(node).cloned())
                .collect(),
            segment,
            failing,
        })
    }
}

impl Store {
    /// Fills `out` with bytes that `verify` accepts, through parity if need be, and heals what was wrong.
    pub fn read(
        &self,
        at: Address,
        out: &mut [u8],
        verify: &dyn Fn(&[u8]) -> bool,
        patience: Patience,
    ) -> Result<()> {
        let state = self.state.lock();
        let (draft, view) = (state.drafts.get(&at.segment), state.view(at.segment));
        let length = draft
            .map(|draft| draft.length())
            .or(view.as_ref().map(|view| view.segment.end.data))
            .ok_or(Error::Gone)?;
        if at
            .offset
            .checked_add(out.len() as u64)
            .is_none_or(|end| end > length)
        {
            return Err(Error::Damaged(
                "a link lies past the end of its segment".into(),
            ));
        }
        let coded = draft.map_or(out.len(), |draft| draft.read(at.offset, out));
        drop(state);
        let Some(view) = view.filter(|_| coded > 0) else {
            return if verify(out) {
                Ok(())
            } else {
                Err(Error::Damaged("a link does not match its checksum".into()))
            };
        };
        let mut gather = |limit| view.gather(at.offset, &mut out[..coded], 0, limit);
        let gathered = match patience {
            Patience::Brief => gather(None),
            // A slow node is avoided the second time, if parity allows.
            Patience::Full => match gather(Some(SLOW.min(self.timeout()))) {
                Err(Miss::Slow) => gather(Some(self.timeout())),
                other => other,
            },
        };
        match patience {
            _ if gathered.is_ok() && verify(out) => Ok(()),
            Patience::Brief => Err(Error::WouldBlock),
            Patience::Full => self.read_carefully(at, out, coded, verify),
        }
    }

    /// A hint that these bytes will be read soon.
    pub fn prefetch(&self, at: Address, length: u64) {
        let Some(view) = self.state.lock().view(at.segment) else {
            return;
        };
        view.prefetch(at.offset..at.offset.saturating_add(length));
    }
}

impl View {
    fn parts(&self, data: Range<u64>) -> impl Iterator<Item = Part> + '_ {
        self.segment
            .stripes_in(data.clone())
            .flat_map(move |stripe| {
                let start = data.start.saturating_sub(stripe.start.data) as usize;
                let end = (data.end - stripe.start.data).min(stripe.length.into()) as usize;
                (start / stripe.symbol..end.div_ceil(stripe.symbol)).map(move |number| {
                    let first = number * stripe.symbol;
                    Part {
                        stripe,
                        number,
                        bytes: start.max(first) - first..(end - first).min(stripe.symbol),
                    }
                })
            })
    }

    /// How unwelcome it is to read a share: 0 if it is near and quick. `None` if it cannot be read.
    pub fn cost(&self, share: usize, stripe: &Stripe) -> Option<u8> {
        let node = self.nodes[share]
            .as_ref()
            .filter(|_| self.segment.shares[share].stripes > stripe.start.stripes)?;
        Some(if node.is_slow() {
            3
        } else if self.failing >> share & 1 == 1 {
            2
        } else {
            node.remote.into()
        })
    }

    /// The cheapest way to a part that leaves out the shares in the mask `avoided`.
    fn route(&self, part: &Part, avoided: u64) -> Option<Route> {
        let code = &self.segment.code;
        let cost = |share: usize| {
            self.cost(share, &part.stripe)
                .filter(|_| avoided >> share & 1 == 0)
        };
        (0..=3).find_map(|most| {
            let allowed = |&share: &usize| cost(share).is_some_and(|cost| cost <= most);
            if let Some(&holder) = code
                .holders(part.number)
                .iter()
                .find(|holder| allowed(&holder.share))
            {
                return Some(Route::Direct(holder));
            }
            let mut shares: Vec<_> = (0..self.nodes.len()).filter(allowed).collect();
            shares.sort_by_cached_key(|&share| cost(share));
            code.decode(&[part.number], &code.symbols_of(shares))
                .map(Route::Decode)
        })
    }

    /// Reads data without checking it. With no `limit` it does not wait for any node.
    pub fn gather(
        &self,
        offset: u64,
        out: &mut [u8],
        avoided: u64,
        limit: Option<Duration>,
    ) -> std::result::Result<(), Miss> {
        let mut waiting = Vec::new();
        let mut rest = out;
        for part in self.parts(offset..offset + rest.len() as u64) {
            let out = rest.split_off_mut(..part.bytes.len()).ok_or(Miss::Failed)?;
            let fetch = |symbol: Symbol,
                         out: &mut [u8]|
             -> std::result::Result<Option<Completion<Vec<u8>>>, Miss> {
                let node = self.nodes[symbol.share].as_ref().ok_or(Miss::Failed)?;
                let (file, range) = (
                    self.segment.file(symbol.share),
                    part.stripe.locate(symbol, &part.bytes),
                );
                if node.handle.read_briefly(&file, range.start, out) {
                    return Ok(None);
                }
                limit
                    .ok_or(Miss::Slow)
                    .map(|_| Some(node.read(file, range)))
            };
            match self.route(&part, avoided).ok_or(Miss::Failed)? {
                Route::Direct(symbol) => {
                    let completion = fetch(symbol, out)?;
                    waiting.extend(
                        completion
                            .map(|completion| (out, None, vec![(Vec::new(), Some(completion))])),
                    );
                }
                Route::Decode(recipe) => {
                    let input = |&symbol| {
                        let mut bytes = vec![0; out.len()];
                        fetch(symbol, &mut bytes).map(|completion| (bytes, completion))
                    };
                    let inputs = recipe
                        .reads()
                        .iter()
                        .map(input)
                        .collect::<std::result::Result<_, _>>()?;
                    waiting.push((out, Some(recipe), inputs));
                }
            }
        }
        for (out, recipe, inputs) in waiting {
            let wait =
                |(bytes, completion): (Vec<u8>, Option<Completion<Vec<u8>>>)| match completion {
                    None => Ok(bytes),
                    Some(completion) => {
                        let answer = completion
                            .poll(limit.unwrap_or_default())
                            .ok_or(Miss::Slow)?;
                        answer
                            .ok()
                            .filter(|bytes| bytes.len() == out.len())
                            .ok_or(Miss::Failed)
                    }
                };
            let inputs = inputs
                .into_iter()
                .map(wait)
                .collect::<std::result::Result<Vec<_>, _>>()?;
            match recipe {
                Some(recipe) => recipe.apply(
                    &Vec::from_iter(inputs.iter().map(Vec::as_slice)),
                    &mut [out],
                ),
                None => out.copy_from_slice(&inputs[0]),
            }
        }
        if rest.is_empty() {
            Ok(())
        } else {
            Err(Miss::Failed)
        }
    }

    fn prefetch(&self, data: Range<u64>) {
        let mut spans: Vec<Option<Range<u64>>> = vec![None; self.nodes.len()];
        for part in self.parts(data) {
            let symbols = match self.route(&part, 0) {
                Some(Route::Direct(symbol)) => vec![symbol],
                Some(Route::Decode(recipe)) => recipe.reads().to_vec(),
                None => continue,
            };
            for symbol in symbols {
                let range = part.stripe.locate(symbol, &part.bytes);
                let span = spans[symbol.share].get_or_insert(range.clone());
                *span = span.start.min(range.start)..span.end.max(range.end);
            }
        }
        for (share, (node, span)) in self.nodes.iter().zip(spans).enumerate() {
            if let (Some(node), Some(span)) = (node, span) {
                node.prefetch(self.segment.file(share), span);
            }
        }
    }
}
