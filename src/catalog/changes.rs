//! What the catalog writes to the journal and to checkpoints: lists of rows to set or remove.
//!
//! Applying a list twice is the same as applying it once. Parsing trusts no length.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use crate::content::Extent;
use crate::store;

pub(super) type Blob = Arc<[u8]>;

/// Longer than any key, so that shared prefixes cannot multiply the size of a list without bound.
const MAX_KEY: usize = 512;
/// A list is compressed in frames of this size, and none may claim to hold more.
const FRAME: usize = 1 << 20;

/// Rows in key order. One without a value is removed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes(pub(super) Vec<(Blob, Option<Blob>)>);

fn damaged() -> store::Error {
    store::Error::Damaged("a record of the journal cannot be understood".into())
}

impl Changes {
    /// Each row is the count of bytes its key shares with the last key, the rest of its key, and its value.
    pub fn encode(&self) -> Vec<u8> {
        let mut last: &[u8] = &[];
        self.0.iter().fold(Vec::new(), |out, (key, value)| {
            let shared = last
                .iter()
                .zip(key.iter())
                .take_while(|(a, b)| a == b)
                .count();
            last = key;
            let row = (
                shared,
                Bytes::new(&key[shared..]),
                value.as_deref().map(Bytes::new),
            );
            postcard::to_extend(&row, out).expect("writing to memory cannot fail")
        })
    }
}

/// Reads a list of rows that arrives in pieces, cut anywhere.
#[derive(Default)]
pub(super) struct Decoder {
    key: Vec<u8>,
    unread: Vec<u8>,
}

impl Decoder {
    /// The rows that `bytes` completes.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<Changes, store::Error> {
        self.unread.extend_from_slice(bytes);
        let (mut rows, mut unread) = (Vec::new(), self.unread.as_slice());
        loop {
            let (shared, rest, value): (usize, &[u8], Option<&[u8]>);
            ((shared, rest, value), unread) = match postcard::take_from_bytes(unread) {
                Err(postcard::Error::DeserializeUnexpectedEnd) => break,
                row => row.map_err(|_| damaged())?,
            };
            if shared > self.key.len() || shared + rest.len() > MAX_KEY {
                return Err(damaged());
            }
            self.key.truncate(shared);
            self.key.extend_from_slice(rest);
            rows.push((self.key.as_slice().into(), value.map(Blob::from)));
        }
        self.unread.drain(..self.unread.len() - unread.len());
        Ok(Changes(rows))
    }

    pub fn finish(self) -> Result<(), store::Error> {
        if self.unread.is_empty() {
            Ok(())
        } else {
            Err(damaged())
        }
    }
}

#[derive(Serialize, Deserialize)]
enum Frame {
    Raw(ByteBuf),
    Zstd(ByteBuf),
}

/// The catalog's part of one journal record.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Payload {
    /// In the first record of a journal file: extents that hold every row, to which the changes apply.
    pub checkpoint: Option<Vec<Extent>>,
    pub changes: Changes,
}

impl Payload {
    pub fn encode(&self) -> Vec<u8> {
        let frame = |plain: &[u8]| match (plain.len() > 512).then(|| zstd::bulk::compress(plain, 1))
        {
            Some(Ok(packed)) if packed.len() < plain.len() => Frame::Zstd(packed.into()),
            _ => Frame::Raw(plain.to_vec().into()),
        };
        let frames: Vec<Frame> = self.changes.encode().chunks(FRAME).map(frame).collect();
        postcard::to_stdvec(&(&self.checkpoint, frames)).expect("writing to memory cannot fail")
    }

    pub fn decode(bytes: &[u8]) -> Result<Payload, store::Error> {
        let (checkpoint, frames): (_, Vec<Frame>) =
            postcard::from_bytes(bytes).map_err(|_| damaged())?;
        if frames.len() > 1024 {
            return Err(damaged());
        }
        let (mut decoder, mut changes) = (Decoder::default(), Changes::default());
        for frame in frames {
            let plain = match frame {
                Frame::Raw(bytes) => bytes.into_vec(),
                Frame::Zstd(bytes) => {
                    zstd::bulk::decompress(&bytes, FRAME).map_err(|_| damaged())?
                }
            };
            changes.0.extend(decoder.feed(&plain)?.0);
        }
        decoder.finish()?;
        Ok(Payload {
            checkpoint,
            changes,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_survives_its_encoding_and_no_prefix_of_it_parses() {
        let row = |i: u32| {
            (
                Blob::from(i.to_be_bytes()),
                (!i.is_multiple_of(3)).then(|| vec![7; i as usize].into()),
            )
        };
        let payload = Payload {
            checkpoint: Some(Vec::new()),
            changes: Changes((0..200).map(row).collect()),
        };
        let bytes = payload.encode();
        assert_eq!(Payload::decode(&bytes).unwrap(), payload);
        assert!((0..bytes.len()).all(|length| Payload::decode(&bytes[..length]).is_err()));
    }
}
