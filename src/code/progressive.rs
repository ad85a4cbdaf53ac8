//! Progressive decoding: fetch more shares only while the result fails its check, and find the liars.
//!
//! Only a message that the caller accepts is returned. Liars are located at a single byte position
//! where shares disagree and are then left out, so the bulk of the work stays on the vector kernel.

use std::collections::BTreeSet;

use super::linear::Code;
use crate::field::{Gf256, Matrix};

struct Fetched {
    share: usize,
    bytes: Vec<u8>,
}

impl Code {
    /// Fetches K shares from `order`, then two more at a time while `accept` refuses the message.
    /// Up to M/2 liars are located, and one fewer for every two shares that cannot be fetched.
    ///
    /// A share is its α symbols end to end, and the message its B symbols. Returns the message and,
    /// in ascending order, the fetched shares that differ from what they should be.
    pub fn decode_progressively(
        &self,
        order: &[usize],
        fetch: &mut dyn FnMut(usize) -> Option<Vec<u8>>,
        accept: &dyn Fn(&[u8]) -> bool,
    ) -> Option<(Vec<u8>, Vec<usize>)> {
        let mut unasked = BTreeSet::from_iter(0..self.shape().shares());
        let shares = order.iter().copied().filter(|share| unasked.remove(share));
        let mut source =
            shares.filter_map(|share| fetch(share).map(|bytes| Fetched { share, bytes }));
        let mut fetched: Vec<_> = source.by_ref().take(self.shape().data.into()).collect();
        loop {
            if let Some(found) = self.correct(&fetched, accept) {
                return Some(found);
            }
            fetched.push(source.next()?);
            fetched.extend(source.next());
        }
    }

    /// A share of another length than the true one is a liar too, so each length gets its turn.
    fn correct(
        &self,
        fetched: &[Fetched],
        accept: &dyn Fn(&[u8]) -> bool,
    ) -> Option<(Vec<u8>, Vec<usize>)> {
        let lengths = BTreeSet::from_iter(fetched.iter().map(|one| one.bytes.len()));
        (lengths.into_iter())
            .filter(|length| length.is_multiple_of(self.symbols_per_share()))
            .find_map(|length| self.correct_at_length(fetched, length, accept))
    }

    fn correct_at_length(
        &self,
        fetched: &[Fetched],
        length: usize,
        accept: &dyn Fn(&[u8]) -> bool,
    ) -> Option<(Vec<u8>, Vec<usize>)> {
        let (alpha, data) = (self.symbols_per_share(), usize::from(self.shape().data));
        let symbol_length = length / alpha;
        let mut trusted: Vec<_> = fetched
            .iter()
            .filter(|one| one.bytes.len() == length)
            .collect();
        loop {
            let message = self.decode_whole(trusted.get(..data)?, symbol_length)?;
            let coded = self.encode_whole(&message, symbol_length);
            let expected = |one: &Fetched| &coded[one.share * length..][..length];
            if accept(&message) {
                let liars = fetched.iter().filter(|one| one.bytes != expected(one));
                let mut liars: Vec<_> = liars.map(|one| one.share).collect();
                liars.sort_unstable();
                return Some((message, liars));
            }
            let disputed = trusted.iter().find_map(|one| {
                let differs = one
                    .bytes
                    .iter()
                    .zip(expected(one))
                    .position(|(a, b)| a != b);
                differs.map(|at| at % symbol_length)
            })?;
            let shares: Vec<_> = trusted.iter().map(|one| one.share).collect();
            let received = Matrix::from_fn(shares.len(), alpha, |row, index| {
                Gf256(trusted[row].bytes[index * symbol_length + disputed])
            });
            let liars = self.construction.locate(&shares, &received)?;
            trusted.retain(|one| !liars.contains(&one.share));
            if trusted.len() == shares.len() {
                return None;
            }
        }
    }

    fn decode_whole(&self, shares: &[&Fetched], symbol_length: usize) -> Option<Vec<u8>> {
        let wanted: Vec<_> = (0..self.message_symbols()).collect();
        let recipe = self.decode(
            &wanted,
            &self.symbols_of(shares.iter().map(|one| one.share)),
        )?;
        let inputs = recipe.reads().iter().map(|read| {
            let holder = shares.iter().find(|one| one.share == read.share)?;
            Some(&holder.bytes[read.index * symbol_length..][..symbol_length])
        });
        let inputs = inputs.collect::<Option<Vec<_>>>()?;
        let mut message = vec![0; wanted.len() * symbol_length];
        if symbol_length > 0 {
            recipe.apply(
                &inputs,
                &mut message.chunks_mut(symbol_length).collect::<Vec<_>>(),
            );
        }
        Some(message)
    }

    fn encode_whole(&self, message: &[u8], symbol_length: usize) -> Vec<u8> {
        let mut coded = vec![0; self.generator().height() * symbol_length];
        if symbol_length > 0 {
            let inputs: Vec<_> = message.chunks(symbol_length).collect();
            self.encode(
                &inputs,
                &mut coded.chunks_mut(symbol_length).collect::<Vec<_>>(),
            );
        }
        coded
    }
}
