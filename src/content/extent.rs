//! An extent: the bytes of consecutive slots, packed and appended to the store.
//!
//! The extent holds what its bytes are checked with, and no byte is returned unchecked.

use std::cell::RefCell;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::pages::{Checks, PAGE};
use crate::crypto::Purpose;
use crate::store::{Address, Error, Patience, Store, Stream};

/// The most slots in one extent.
pub const MAX_EXTENT: usize = 8 << 20;
/// Shorter extents get no hash, and so are not deduplicated.
const MIN_HASHED: usize = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Packing {
    Raw,
    Zstd,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// How many slots.
    pub length: u32,
    /// How many slots were already unreferenced when the extent was packed. They hold zeros.
    pub blank: u32,
    pub packing: Packing,
    /// Whether compaction wrote the extent.
    pub cold: bool,
    pub at: Address,
    pub stored: u32,
    checks: Checks,
    /// BLAKE3 of the slots' bytes, keyed in an encrypted store.
    pub hash: Option<[u8; 32]>,
}

thread_local! {
    static DECOMPRESSOR: RefCell<zstd::zstd_safe::DCtx<'static>> = RefCell::new(zstd::zstd_safe::DCtx::create());
    static COMPRESSOR: RefCell<zstd::zstd_safe::CCtx<'static>> = RefCell::new(zstd::zstd_safe::CCtx::create());
}

/// `None` unless it saves a sixteenth: raw bytes can be read a page at a time.
fn compress(bytes: &[u8], level: i32) -> Option<Vec<u8>> {
    let packed = if level > 3 {
        // The tables of a high level are too large to keep.
        zstd::bulk::compress(bytes, level).ok()?
    } else {
        let mut packed = Vec::with_capacity(zstd::zstd_safe::compress_bound(bytes.len()));
        COMPRESSOR
            .with_borrow_mut(|context| context.compress(&mut packed, bytes, level))
            .ok()?;
        packed
    };
    (packed.len() < bytes.len() - bytes.len() / 16).then_some(packed)
}

/// Tests a few samples, so that no time is spent on data that is already compressed.
pub fn looks_compressible(bytes: &[u8]) -> bool {
    const SAMPLE: usize = 2 << 10;
    if bytes.len() <= 8 * SAMPLE {
        return bytes.len() >= 64;
    }
    let sample = [1, 3, 5, 7]
        .map(|eighth| &bytes[bytes.len() / 8 * eighth..][..SAMPLE])
        .concat();
    compress(&sample, 1).is_some()
}

impl Extent {
    /// 62 bits of its hash, if another with the same bytes could stand in for it.
    pub fn fingerprint(&self) -> Option<u64> {
        let hash = self.hash.filter(|_| self.blank == 0)?;
        Some(u64::from_le_bytes(*hash.first_chunk()?) >> 2)
    }

    /// Appends `bytes`, compressed at `level` if there is one and it pays.
    pub fn pack(
        store: &Store,
        stream: Stream,
        bytes: &[u8],
        level: Option<i32>,
    ) -> Result<Extent, Error> {
        assert!(
            (1..=MAX_EXTENT).contains(&bytes.len()),
            "an extent of {} bytes",
            bytes.len()
        );
        let packed = level.and_then(|level| compress(bytes, level));
        let cipher = store.environment().cipher.as_deref();
        let (checks, stored) = Checks::protect(cipher, packed.as_deref().unwrap_or(bytes));
        let hash = || match cipher {
            Some(cipher) => cipher.mac(Purpose::Fingerprint, bytes),
            None => blake3::hash(bytes),
        };
        Ok(Extent {
            length: bytes.len() as u32,
            blank: 0,
            packing: match packed {
                Some(_) => Packing::Zstd,
                None => Packing::Raw,
            },
            cold: !matches!(stream, Stream::Fresh),
            stored: stored.len() as u32,
            checks,
            hash: (bytes.len() >= MIN_HASHED).then(|| hash().into()),
            at: store.append(stream, &stored)?,
        })
    }

    /// The same extent, with its stored bytes copied as they are.
    pub fn copied(&self, store: &Store, stream: Stream) -> Result<Extent, Error> {
        Ok(Extent {
            at: store.append(stream, &self.read_stored(store)?)?,
            ..self.clone()
        })
    }

    /// Its bytes as they lie on the nodes, verified.
    pub fn read_stored(&self, store: &Store) -> Result<Vec<u8>, Error> {
        self.require_sound()?;
        let mut packed = vec![0; self.packed_length()];
        let stored = (self.checks).read(store, (self.at, 0), &mut packed, Patience::Full)?;
        Ok(stored.into_owned())
    }

    /// Whether the numbers agree with each other and the limits. Nothing is allocated or read otherwise.
    pub fn is_sound(&self) -> bool {
        let (length, packed) = (self.length as usize, self.packed_length());
        (1..=MAX_EXTENT).contains(&length)
            && (1..=length).contains(&packed)
            && self.blank <= self.length
            && (self.packing == Packing::Zstd || packed == length)
            && self.at.offset < 1 << 62
    }

    fn require_sound(&self) -> Result<(), Error> {
        if self.is_sound() {
            Ok(())
        } else {
            Err(Error::Damaged(
                "an extent's record contradicts itself".into(),
            ))
        }
    }

    /// Its bytes after compression and before encryption. 0 if it is not sound.
    pub(super) fn packed_length(&self) -> usize {
        let packed = self.checks.packed_length(self.stored as usize);
        packed.unwrap_or(0)
    }

    /// The address and the length of what is stored for whole pages of the packed bytes.
    pub(super) fn locate(&self, packed: Range<usize>) -> (Address, u64) {
        let stored = self.checks.locate(packed);
        let offset = self.at.offset + stored.start as u64;
        (Address { offset, ..self.at }, stored.len() as u64)
    }

    /// Reads whole pages of the packed bytes, from `start`.
    pub(super) fn read_pages(
        &self,
        store: &Store,
        start: usize,
        out: &mut [u8],
        patience: Patience,
    ) -> Result<(), Error> {
        self.require_sound()?;
        let (at, _) = self.locate(start..start + out.len());
        let read = self.checks.read(store, (at, start / PAGE), out, patience);
        read.map(drop)
    }

    /// The bytes of all its slots.
    pub fn read(&self, store: &Store, patience: Patience) -> Result<Vec<u8>, Error> {
        self.require_sound()?;
        let mut packed = vec![0; self.packed_length()];
        self.read_pages(store, 0, &mut packed, patience)?;
        self.unpack(packed)
    }

    /// As `read`, but a page without a slot that `is_used` is left as zeros, so damage there does no harm.
    pub fn read_used(
        &self,
        store: &Store,
        is_used: impl Fn(Range<u64>) -> bool,
    ) -> Result<Vec<u8>, Error> {
        match self.read(store, Patience::Full) {
            Err(_) if self.packing == Packing::Raw && self.is_sound() => {}
            outcome => return outcome,
        }
        let mut bytes = vec![0; self.length as usize];
        for (start, page) in (0..).step_by(PAGE).zip(bytes.chunks_mut(PAGE)) {
            if is_used(start as u64..(start + page.len()) as u64) {
                self.read_pages(store, start, page, Patience::Full)?;
            }
        }
        Ok(bytes)
    }

    /// Which of its slots, counted from the first, cannot be read.
    pub fn unreadable(&self, store: &Store, patience: Patience) -> Vec<Range<u64>> {
        let length = self.length as usize;
        if self.read(store, patience).is_ok() {
            return Vec::new();
        }
        let mut bad = Vec::new();
        if self.packing == Packing::Raw && self.is_sound() {
            for start in (0..length).step_by(PAGE) {
                let mut page = vec![0; PAGE.min(length - start)];
                if self.read_pages(store, start, &mut page, patience).is_err() {
                    bad.push(start as u64..(start + page.len()) as u64);
                }
            }
        }
        // The whole extent failed to read, so if no single page is to blame, all of it counts as lost.
        if bad.is_empty() {
            bad.push(0..length as u64);
        }
        bad
    }

    /// Never yields, or allocates, more than the stated length.
    pub fn unpack(&self, packed: Vec<u8>) -> Result<Vec<u8>, Error> {
        self.require_sound()?;
        let bytes = match self.packing {
            Packing::Raw => Some(packed),
            Packing::Zstd => {
                let mut bytes = Vec::with_capacity(self.length as usize);
                let unpacked =
                    DECOMPRESSOR.with_borrow_mut(|context| context.decompress(&mut bytes, &packed));
                unpacked.ok().map(|_| bytes)
            }
        };
        bytes
            .filter(|bytes| bytes.len() == self.length as usize)
            .ok_or_else(|| Error::Damaged("an extent does not unpack to its stated length".into()))
    }
}
