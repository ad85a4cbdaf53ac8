//! Messages as bytes: a greeting with the version, then frames that are bounded, compressed and checksummed.
//!
//! Nothing is allocated for a length before it has been checked.

use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_64;

use crate::content::looks_compressible;

pub const VERSION: u32 = 1;
/// A side that shows no sign of life for this long has gone.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(120);
const MAGIC: &[u8; 20] = b"varvefs replication\n";
/// The longest message, packed or unpacked.
pub const MAX_MESSAGE: usize = 3 << 20;
/// The kind, whether it is packed, the length, and the checksum.
const HEADER: usize = 14;

/// Only messages pass from one store to the other. The rest are between a store and the command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Message,
    /// A sign of life.
    Ping,
    Open,
    Ready,
    Progress,
    Outcome,
    Failure,
}

const KINDS: [Kind; 7] = [
    Kind::Message,
    Kind::Ping,
    Kind::Open,
    Kind::Ready,
    Kind::Progress,
    Kind::Outcome,
    Kind::Failure,
];

/// A header and its body, as they travel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub kind: Kind,
    bytes: Vec<u8>,
}

fn invalid(cause: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.into())
}

fn checksum(kind: Kind, plain: &[u8]) -> [u8; 8] {
    XxHash3_64::oneshot_with_seed(kind as u64, plain).to_le_bytes()
}

pub fn greet(mut to: impl Write) -> io::Result<()> {
    to.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
    to.flush()
}

/// Fails at the first byte that is wrong.
pub fn read_greeting(mut from: impl Read) -> io::Result<()> {
    for wanted in MAGIC {
        let mut byte = [0];
        from.read_exact(&mut byte)?;
        if byte[0] != *wanted {
            return Err(invalid(
                "it does not speak the protocol of `varvefs replicate`; \
                 does its shell print something at login?",
            ));
        }
    }
    let mut version = [0; 4];
    from.read_exact(&mut version)?;
    match u32::from_le_bytes(version) {
        VERSION => Ok(()),
        other => Err(invalid(format!(
            "it speaks version {other} of the protocol, and this varvefs version {VERSION}; upgrade the older"
        ))),
    }
}

impl Frame {
    pub fn of(kind: Kind, value: &impl Serialize) -> io::Result<Frame> {
        let size = postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default());
        let size: usize = size.map_err(io::Error::other)?;
        if size > MAX_MESSAGE {
            return Err(io::Error::other(
                "a message is longer than the protocol allows",
            ));
        }
        let mut bytes = vec![0; HEADER + size];
        postcard::to_slice(value, &mut bytes[HEADER..]).map_err(io::Error::other)?;
        let sum = checksum(kind, &bytes[HEADER..]);
        let packed =
            looks_compressible(&bytes[HEADER..]).then(|| zstd::bulk::compress(&bytes[HEADER..], 1));
        if let Some(packed) = packed.transpose()?.filter(|it| it.len() < size) {
            bytes.truncate(HEADER);
            bytes.extend_from_slice(&packed);
            bytes[1] = 1;
        }
        let length = (bytes.len() - HEADER) as u32;
        bytes[0] = kind as u8;
        bytes[2..6].copy_from_slice(&length.to_le_bytes());
        bytes[6..HEADER].copy_from_slice(&sum);
        Ok(Frame { kind, bytes })
    }

    pub fn read(mut from: impl Read) -> io::Result<Frame> {
        let mut header = [0; HEADER];
        from.read_exact(&mut header)?;
        let length = u32::from_le_bytes([header[2], header[3], header[4], header[5]]) as usize;
        let kind = KINDS.get(usize::from(header[0])).filter(|_| header[1] <= 1);
        let Some(&kind) = kind.filter(|it| length > 0 || **it != Kind::Message) else {
            return Err(invalid("it sent something that is no message"));
        };
        if length > MAX_MESSAGE {
            return Err(invalid(
                "it sent a message that is longer than the protocol allows",
            ));
        }
        let mut bytes = vec![0; HEADER + length];
        bytes[..HEADER].copy_from_slice(&header);
        from.read_exact(&mut bytes[HEADER..])?;
        Ok(Frame { kind, bytes })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn value<T: DeserializeOwned>(&self) -> io::Result<T> {
        let damaged = || invalid("a message was damaged on the way");
        let (header, body) = self.bytes.split_at(HEADER);
        let unpacked = (header[1] == 1).then(|| zstd::bulk::decompress(body, MAX_MESSAGE));
        let unpacked = unpacked.transpose().map_err(|_| damaged())?;
        let plain = unpacked.as_deref().unwrap_or(body);
        if header[6..] != checksum(self.kind, plain) {
            return Err(damaged());
        }
        match postcard::take_from_bytes(plain) {
            Ok((value, [])) => Ok(value),
            _ => Err(invalid("it sent a message that cannot be understood")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_frame_with_a_changed_or_missing_byte_is_taken() {
        for text in ["short".to_owned(), "again and ".repeat(100)] {
            let sent = Frame::of(Kind::Message, &text).unwrap();
            let read = |bytes: &[u8]| Frame::read(bytes)?.value::<String>();
            assert_eq!(read(sent.bytes()).unwrap(), text);
            for at in 0..sent.bytes().len() {
                let mut changed = sent.bytes().to_vec();
                changed[at] ^= 1;
                // Some bits of a zstd frame mean nothing.
                assert!(
                    read(&changed)
                        .ok()
                        .is_none_or(|it| it == text && at > HEADER)
                );
                assert!(read(&sent.bytes()[..at]).is_err());
            }
        }
    }

    #[test]
    fn an_endless_stream_and_a_bomb_are_refused_at_once() {
        for byte in 0..=255 {
            assert!(read_greeting(io::repeat(byte)).is_err());
        }
        assert!(Frame::read(io::repeat(0)).is_err() && Frame::read(io::repeat(1)).is_err());
        let plain = postcard::to_stdvec(&"a".repeat(MAX_MESSAGE)).unwrap();
        let packed = zstd::bulk::compress(&plain, 1).unwrap();
        let length = (packed.len() as u32).to_le_bytes();
        let bomb = [
            &[0, 1],
            &length[..],
            &checksum(Kind::Message, &plain),
            &packed,
        ]
        .concat();
        assert!(Frame::read(&bomb[..]).unwrap().value::<String>().is_err());
    }
}
