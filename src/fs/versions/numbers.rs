//! The numbers of virtual inodes. Each says where its inode can be found again, which is all that
//! a file handle has to go by once the kernel has forgotten it.

use crate::catalog::{HistoryId, Ino};
use crate::fs::namespace::HISTORY;

/// Above these bits a number has its kind, and then [`HISTORY`].
const BITS: u32 = 59;
const VERSION_BITS: u32 = 24;
const ID_BITS: u32 = BITS - u16::BITS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Address {
    /// A hash, for an inode whose own number is in use or has no room for its ids. It leads nowhere.
    Hash(u64),
    Moments,
    Bursts,
    History(HistoryId),
    Version(HistoryId, u64),
    /// An inode of a past tree, or an inherited history, as seen from the viewpoint with this number.
    Seen(u16, u64),
    Replicated(Ino),
}

impl Address {
    /// `None` if its ids are too large.
    pub fn number(self) -> Option<Ino> {
        let pair = |high: u64, low: u64, bits: u32| {
            (high >> (BITS - bits) == 0 && low >> bits == 0).then(|| high << bits | low)
        };
        let (kind, rest) = match self {
            Address::Hash(hash) => (0, hash >> (u64::BITS - BITS)),
            Address::Moments => (1, 0),
            Address::Bursts => (2, 0),
            Address::History(id) => (3, pair(0, id.0, BITS)?),
            Address::Version(id, number) => (4, pair(id.0, number, VERSION_BITS)?),
            Address::Seen(viewpoint, id) => (5, pair(viewpoint.into(), id, ID_BITS)?),
            Address::Replicated(ino) => (6, pair(0, ino.0, BITS)?),
        };
        Some(Ino(HISTORY | kind << BITS | rest))
    }

    pub fn of(Ino(number): Ino) -> Address {
        let low = |bits: u32| number % (1 << bits);
        match (number ^ HISTORY) >> BITS {
            1 => Address::Moments,
            2 => Address::Bursts,
            3 => Address::History(HistoryId(low(BITS))),
            4 => Address::Version(HistoryId(low(BITS) >> VERSION_BITS), low(VERSION_BITS)),
            5 => Address::Seen((low(BITS) >> ID_BITS) as u16, low(ID_BITS)),
            6 => Address::Replicated(Ino(low(BITS))),
            _ => Address::Hash(number << (u64::BITS - BITS)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_comes_back_from_its_number_unless_it_has_none() {
        for bits in 0..64 {
            let id = u64::MAX >> bits;
            for (address, room) in [
                (Address::History(HistoryId(id)), 59),
                (Address::Version(HistoryId(id), 5), 35),
                (Address::Version(HistoryId(5), id), 24),
                (Address::Seen(u16::MAX, id), 43),
                (Address::Replicated(Ino(id)), 59),
            ] {
                assert_eq!(
                    address.number().map(Address::of),
                    (64 - bits <= room).then_some(address)
                );
            }
        }
    }
}
