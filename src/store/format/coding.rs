//! A stripe's data into shares and back, in memory.
//!
//! Every block of every symbol is checked against its own address, so rot, a lost write and a
//! misdirected one all become erasures, a block at a time. Shares that lie with a valid checksum
//! are outvoted. In an encrypted store the checksums are MACs, so no share can lie, and tampering
//! is an erasure too.

use std::ops::Range;

use subtle::ConstantTimeEq;
use twox_hash::XxHash3_64;

use super::segment::{BLOCK, SUM, Segment, Stripe};
use crate::code::Symbol;
use crate::crypto::{Cipher, Purpose};

/// So many blocks have one MAC, which takes the place of their checksums. BLAKE3 is three times as
/// quick on that many as on one.
const BLOCKS_IN_MAC: usize = 4;

#[derive(Clone, Copy)]
pub struct Coder<'a> {
    pub segment: &'a Segment,
    pub stripe: Stripe,
    pub cipher: Option<&'a Cipher>,
}

/// The best that can be made of a stripe's shares.
pub struct Decoded {
    pub data: Vec<u8>,
    /// What each share should hold. Blocks that could not be decoded are left as they were.
    pub shares: Vec<Vec<u8>>,
    /// The parts of the segment's data that are in doubt.
    pub lost: Vec<Range<u64>>,
}

impl Coder<'_> {
    /// The checksums of all blocks of a symbol.
    fn sums(&self, symbol: Symbol, bytes: &[u8]) -> Vec<u8> {
        let Stripe { start, length, .. } = self.stripe;
        let address = [
            self.segment.salt,
            start.stripes.into(),
            length.into(),
            symbol.share as u64,
            symbol.index as u64,
        ];
        let address = address.map(u64::to_le_bytes);
        let mut sums = Vec::with_capacity(SUM * self.stripe.blocks());
        if let Some(cipher) = self.cipher {
            for (blocks, number) in bytes.chunks(BLOCKS_IN_MAC * BLOCK).zip(0u64..) {
                let address = [address.as_flattened(), &number.to_le_bytes()].concat();
                let mac = cipher.mac_at(Purpose::Share, &address, blocks);
                sums.extend(&mac.as_bytes()[..SUM * blocks.len().div_ceil(BLOCK)]);
            }
        } else {
            let seed = XxHash3_64::oneshot(address.as_flattened());
            for (block, number) in bytes.chunks(BLOCK).zip(0u64..) {
                let sum = XxHash3_64::oneshot_with_seed(seed.wrapping_add(number), block);
                sums.extend((sum as u32).to_le_bytes());
            }
        }
        sums
    }

    /// Which blocks of a symbol match the checksums that follow it.
    fn check(&self, symbol: Symbol, framed: &[u8]) -> impl Iterator<Item = bool> + use<> {
        let (bytes, stored) = framed.split_at(self.stripe.symbol);
        let together = SUM * self.cipher.map_or(1, |_| BLOCKS_IN_MAC);
        let sums = self.sums(symbol, bytes);
        let compare = |(sum, stored): (&[u8], &[u8])| {
            std::iter::repeat_n(bool::from(sum.ct_eq(stored)), sum.len() / SUM)
        };
        let pairs = sums.chunks(together).zip(stored.chunks(together));
        Vec::from_iter(pairs.flat_map(compare)).into_iter()
    }

    pub fn is_intact(&self, symbol: Symbol, framed: &[u8]) -> bool {
        framed.len() == self.stripe.framed() && self.check(symbol, framed).all(|intact| intact)
    }

    /// The room for each symbol in a share's bytes.
    pub fn symbols_in<'a>(
        &self,
        share: &'a mut [u8],
    ) -> impl Iterator<Item = &'a mut [u8]> + use<'a> {
        let (length, framed) = (self.stripe.symbol, self.stripe.framed());
        share.chunks_mut(framed).map(move |it| &mut it[..length])
    }

    /// Fills in the checksums of a share whose symbols are in place.
    pub fn add_sums(&self, share: usize, bytes: &mut [u8]) {
        for (index, framed) in bytes.chunks_mut(self.stripe.framed()).enumerate() {
            let (symbol, room) = framed.split_at_mut(self.stripe.symbol);
            room.copy_from_slice(&self.sums(Symbol { share, index }, symbol));
        }
    }

    /// Shows `code` the data as the symbols of a message, filled up with zeros.
    fn with_message(&self, data: &[u8], code: impl FnOnce(&[&[u8]])) {
        let (count, symbol) = (self.segment.code.message_symbols(), self.stripe.symbol);
        let (whole, rest) = data.split_at(data.len() / symbol * symbol);
        let mut padded = rest.to_vec();
        padded.resize(count * symbol - whole.len(), 0);
        let message = whole.chunks(symbol).chain(padded.chunks(symbol));
        code(&Vec::from_iter(message));
    }

    pub fn encode(&self, data: &[u8]) -> Vec<Vec<u8>> {
        let blank = |_| vec![0; self.stripe.share_bytes()];
        let mut shares = Vec::from_iter(self.segment.shares.iter().map(blank));
        let mut symbols = Vec::from_iter(shares.iter_mut().flat_map(|it| self.symbols_in(it)));
        self.with_message(data, |it| self.segment.code.encode(it, &mut symbols));
        for (share, bytes) in shares.iter_mut().enumerate() {
            self.add_sums(share, bytes);
        }
        shares
    }

    /// Overwrites `bytes`, which are as long as a share.
    pub fn encode_share(&self, share: usize, data: &[u8], bytes: &mut [u8]) {
        let (code, mut symbols) = (&self.segment.code, Vec::from_iter(self.symbols_in(bytes)));
        self.with_message(data, |it| code.encode_share(share, it, &mut symbols));
        self.add_sums(share, bytes);
    }

    /// Decodes whatever was `found` of each share, be it nothing, too short or wrong.
    pub fn decode(&self, found: &[Vec<u8>]) -> Decoded {
        let (code, stripe) = (&self.segment.code, self.stripe);
        let pad =
            |bytes: &Vec<u8>| [&bytes[..], &vec![0; stripe.share_bytes() - bytes.len()]].concat();
        let found: Vec<_> = found.iter().map(pad).collect();
        let mut good = vec![Vec::new(); stripe.blocks()];
        for symbol in code.symbols_of(0..found.len()) {
            let framed = &found[symbol.share][symbol.index * stripe.framed()..][..stripe.framed()];
            let blocks = self.check(symbol, framed).zip(&mut good);
            blocks
                .filter(|(intact, _)| *intact)
                .for_each(|(_, good)| good.push(symbol));
        }
        let mut data = vec![0; code.message_symbols() * stripe.symbol];
        let (mut lost, mut failed) = (Vec::new(), Vec::new());
        for (block, good) in good.iter().enumerate() {
            let bytes = block * BLOCK..stripe.symbol.min((block + 1) * BLOCK);
            let column = Column {
                coder: self,
                found: &found,
                good,
                bytes: bytes.clone(),
            };
            let decoded = column.decode();
            let doubted = decoded.is_none();
            let message = decoded.unwrap_or_else(|| column.guess());
            for (number, piece) in message.chunks(bytes.len()).enumerate() {
                let start = number * stripe.symbol + bytes.start;
                data[start..][..piece.len()].copy_from_slice(piece);
                let end = (start + piece.len()).min(stripe.length as usize);
                if doubted && start < end {
                    lost.push(stripe.start.data + start as u64..stripe.start.data + end as u64);
                }
            }
            if doubted {
                let sum = stripe.symbol + block * SUM;
                failed.extend([bytes, sum..sum + SUM]);
            }
        }
        data.truncate(stripe.length as usize);
        let mut shares = self.encode(&data);
        for (share, found) in shares.iter_mut().zip(&found) {
            for symbol in (0..share.len()).step_by(stripe.framed()) {
                for range in failed.iter().map(|it| symbol + it.start..symbol + it.end) {
                    share[range.clone()].copy_from_slice(&found[range]);
                }
            }
        }
        Decoded { data, shares, lost }
    }
}

/// The same block of every symbol of a stripe.
struct Column<'a> {
    coder: &'a Coder<'a>,
    found: &'a [Vec<u8>],
    /// The symbols whose block matches its checksum.
    good: &'a [Symbol],
    bytes: Range<usize>,
}

impl Column<'_> {
    fn block(&self, symbol: Symbol) -> &[u8] {
        &self.found[symbol.share][symbol.index * self.coder.stripe.framed()..][self.bytes.clone()]
    }

    fn blocks(&self, symbols: impl IntoIterator<Item = Symbol>) -> Vec<u8> {
        Vec::from_iter(symbols.into_iter().map(|symbol| self.block(symbol))).concat()
    }

    /// The shares that have a good block which `message` does not give.
    fn dissenters(&self, message: &[u8]) -> Vec<usize> {
        let (code, length) = (&self.coder.segment.code, self.bytes.len());
        let mut coded = vec![0; self.found.len() * code.symbols_per_share() * length];
        let message = Vec::from_iter(message.chunks(length));
        code.encode(&message, &mut Vec::from_iter(coded.chunks_mut(length)));
        let expected = |symbol: &Symbol| {
            &coded[(symbol.share * code.symbols_per_share() + symbol.index) * length..][..length]
        };
        let differs = |symbol: &&Symbol| self.block(**symbol) != expected(symbol);
        let differing = self.good.iter().filter(differs);
        let mut shares: Vec<_> = differing.map(|symbol| symbol.share).collect();
        shares.dedup();
        shares
    }

    fn decode(&self) -> Option<Vec<u8>> {
        let code = &self.coder.segment.code;
        let recipe = code.decode(&Vec::from_iter(0..code.message_symbols()), self.good)?;
        let mut message = vec![0; code.message_symbols() * self.bytes.len()];
        let inputs = Vec::from_iter(recipe.reads().iter().map(|&symbol| self.block(symbol)));
        let mut outputs = Vec::from_iter(message.chunks_mut(self.bytes.len()));
        recipe.apply(&inputs, &mut outputs);
        if self.dissenters(&message).is_empty() {
            return Some(message);
        }
        let is_good = |symbol| self.good.contains(&symbol);
        let is_whole = |&share: &usize| code.symbols_of([share]).into_iter().all(is_good);
        let voters: Vec<_> = (0..self.found.len()).filter(is_whole).collect();
        let mut fetch = |share| Some(self.blocks(code.symbols_of([share])));
        // No other message can have this few voters against it.
        let accept = |message: &[u8]| {
            let against = self
                .dissenters(message)
                .into_iter()
                .filter(|it| voters.contains(it));
            2 * against.count() + self.coder.segment.needs() <= voters.len()
        };
        Some(code.decode_progressively(&voters, &mut fetch, &accept)?.0)
    }

    /// The message as the data shares have it. The reader's own checksum decides what is usable.
    fn guess(&self) -> Vec<u8> {
        let code = &self.coder.segment.code;
        let holders = (0..code.message_symbols()).map(|number| code.holders(number));
        self.blocks(holders.map(|holders| {
            let good = holders.iter().find(|symbol| self.good.contains(symbol));
            *good.unwrap_or(&holders[0])
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, Family, Shape};
    use crate::store::ids::{NodeId, SegmentId};

    fn sample(family: Family, data: usize, parity: usize) -> (Segment, Vec<u8>) {
        let code = Code::of(Shape::new(family, data, parity, None).unwrap()).unwrap();
        let mut segment = Segment::new(SegmentId(1), code, 9, &vec![NodeId(0); data + parity]);
        let mut bytes = vec![0; 150_001];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        segment.extend(bytes.len() as u32, 2).unwrap();
        (segment, bytes)
    }

    fn coder(segment: &Segment, index: u32) -> Coder<'_> {
        let stripe = segment.stripe(index).unwrap();
        Coder {
            segment,
            stripe,
            cipher: None,
        }
    }

    #[test]
    fn rot_on_every_share_is_corrected_as_long_as_it_is_in_different_blocks() {
        let (segment, data) = sample(Family::Sec, 4, 2);
        let shares = coder(&segment, 0).encode(&data);
        let mut found = shares.clone();
        (0..6).for_each(|share| found[share][share * BLOCK] ^= 1);
        found[2].clear();
        let decoded = coder(&segment, 0).decode(&found);
        assert!(decoded.data == data && decoded.shares == shares && decoded.lost.is_empty());
    }

    #[test]
    fn a_share_written_at_the_wrong_stripe_does_not_pass() {
        let (segment, data) = sample(Family::Sec, 1, 1);
        let decoded = coder(&segment, 1).decode(&coder(&segment, 0).encode(&data));
        let lost = decoded.lost.iter().map(|range| range.end - range.start);
        assert_eq!(lost.sum::<u64>(), data.len() as u64);
    }

    #[test]
    fn a_share_that_lies_with_valid_checksums_is_outvoted_in_every_code() {
        for (family, k, m) in [
            (Family::Sec, 4, 2),
            (Family::QcMsr, 3, 3),
            (Family::QcMbr, 2, 4),
            (Family::Msr, 3, 3),
            (Family::Mbr, 3, 3),
        ] {
            let (segment, data) = sample(family, k, m);
            let coder = coder(&segment, 0);
            let shares = coder.encode(&data);
            for liar in 0..k + m {
                let mut found = shares.clone();
                found[liar].fill(7);
                coder.encode_share(liar, &data, &mut found[liar]);
                assert!(found == shares, "{family}, share {liar} coded alone");
                found[liar][5] ^= 1;
                coder.add_sums(liar, &mut found[liar]);
                let decoded = coder.decode(&found);
                assert!(
                    decoded.data == data && decoded.shares == shares,
                    "{family}, share {liar}"
                );
            }
        }
    }
}
