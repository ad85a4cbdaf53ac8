//! The two kinds of object in a bucket: immutable parts, and the one head that says which count.
//!
//! A part exists for readers only once a head covers its generation. So whatever a writer uploads
//! after losing the head is never seen.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::failure::{Failure, Result};
use super::holder::Holder;
use crate::node::url::is_plain;

const MAGIC: &[u8] = b"varvefs bucket 1\n";
/// Writes are gathered until they make a part of this size.
pub const PART: usize = 4 << 20;
pub const MOST_SPLIT_KEYS: usize = 64;

/// Orders parts: where two overlap, the later one holds the file's bytes.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Generation {
    /// Rises with each claim.
    pub term: u64,
    pub sequence: u64,
}

/// An object that holds a range of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub generation: Generation,
    pub offset: u64,
    pub length: u64,
}

impl Part {
    pub fn end(&self) -> u64 {
        self.offset + self.length
    }

    pub fn key(&self, file: &str) -> String {
        let Generation { term, sequence } = self.generation;
        format!("parts/{file}/{:010x}-{term:x}-{sequence:x}", self.offset)
    }

    /// The file and the part that an object is, unless it is somebody else's.
    pub fn parse(key: &str, length: u64) -> Option<(&str, Part)> {
        let (file, name) = key.strip_prefix("parts/")?.split_once('/')?;
        let mut numbers = name
            .split('-')
            .map(|number| u64::from_str_radix(number, 16).ok());
        let mut next = || numbers.next().flatten();
        let (offset, term, sequence) = (next()?, next()?, next()?);
        let part = Part {
            generation: Generation { term, sequence },
            offset,
            length,
        };
        (fits(offset, length) && is_plain(file) && part.key(file) == key).then_some((file, part))
    }
}

/// Bounds what a bucket claims, so that offsets and lengths can be added freely afterwards.
pub fn fits(offset: u64, length: u64) -> bool {
    offset < 1 << 48 && length < 1 << 32
}

/// Bytes of a file that are in no part yet.
#[derive(Clone, Serialize, Deserialize)]
pub struct Run {
    pub offset: u64,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

impl Run {
    pub fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }
}

/// Which objects make up the files at one sync.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Manifest {
    /// The last sequence number that counts, for each term.
    pub terms: BTreeMap<u64, u64>,
    /// Parts that no longer count, but may not have been deleted yet.
    pub dead: BTreeSet<Generation>,
    /// Parts of which only so many bytes count.
    pub clipped: BTreeMap<Generation, u64>,
    /// How many parts count. It tells a reader that its listing missed some.
    pub parts: u64,
    /// Keys that divide the listing evenly, so that its pieces can be asked for at once.
    pub split_keys: Vec<String>,
    /// Small writes are inlined in the head, and override all parts, so that a small sync is one request.
    pub runs: BTreeMap<String, Vec<Run>>,
}

impl Manifest {
    pub fn counts(&self, generation: Generation) -> bool {
        self.terms
            .get(&generation.term)
            .is_some_and(|&last| generation.sequence <= last)
            && !self.dead.contains(&generation)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Head {
    pub term: u64,
    /// Rises with every write, so that no two heads have the same tag.
    pub revision: u64,
    pub holder: Option<Holder>,
    /// When the lease ends, in seconds since 1970.
    pub expires: i64,
    pub manifest: Manifest,
}

impl Head {
    pub const KEY: &str = "head";

    pub fn encode(&self) -> Bytes {
        let mut bytes =
            postcard::to_extend(self, MAGIC.to_vec()).expect("a head has only plain fields");
        bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
        bytes.into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Head> {
        let sound = |head: &Head| {
            let mut runs = head.manifest.runs.values().flatten();
            head.term.max(head.revision) < 1 << 62
                && head.manifest.split_keys.len() <= MOST_SPLIT_KEYS
                && head.manifest.split_keys.is_sorted()
                && head.manifest.runs.keys().all(|file| is_plain(file))
                && runs.all(|run| fits(run.offset, run.bytes.len() as u64))
        };
        let body = bytes
            .split_last_chunk()
            .filter(|(body, sum)| XxHash3_64::oneshot(body).to_le_bytes() == **sum);
        let body = body.and_then(|(body, _)| body.strip_prefix(MAGIC));
        body.and_then(|body| postcard::from_bytes(body).ok()).filter(sound).ok_or_else(|| {
            let why = "the object `head` is damaged, foreign, or from a newer varvefs; if damaged, empty the prefix and repair";
            Failure::new(ErrorKind::InvalidData, why)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_with_any_flipped_bit_is_refused() {
        let good = Head {
            term: 7,
            ..Head::default()
        }
        .encode();
        assert_eq!(Head::decode(&good).unwrap().term, 7);
        for bit in 0..good.len() * 8 {
            let mut bad = good.to_vec();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert!(Head::decode(&bad).is_err());
        }
    }

    #[test]
    fn only_our_own_spelling_of_a_key_is_a_part() {
        let part = Part {
            generation: Generation {
                term: 3,
                sequence: 20,
            },
            offset: 4096,
            length: 5,
        };
        assert_eq!(
            Part::parse(&part.key("segment-1"), 5),
            Some(("segment-1", part))
        );
        for key in [
            "parts/a/1000-3-14",
            "parts/a/ffffffffffffffff-3-14",
            "parts/a/b/0000001000-3-14",
            "photo",
        ] {
            assert_eq!(Part::parse(key, 5), None);
        }
    }
}
