//! How the packed bytes of an extent are stored, so that each page can be checked by itself.
//!
//! In a plain store the extent's row has a checksum for each page. In an encrypted one it has the
//! salt of the extent's key, and each page is followed by its tag. Either way a page passes only at
//! its own place in its own extent.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::crypto::{Cipher, Purpose, SALT, Salt, TAG};
use crate::store::{Address, Error, Patience, Store};

/// So many packed bytes are checked at once.
pub const PAGE: usize = 16 << 10;
const SUM: usize = 4;
/// Comes before a salt, and makes its length one that no list of checksums has.
const ENCRYPTED: u8 = 1;

/// The part of an extent's row that its pages are checked with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Checks(#[serde(with = "serde_bytes")] Vec<u8>);

fn sum(page: &[u8]) -> [u8; SUM] {
    (XxHash3_64::oneshot(page) as u32).to_le_bytes()
}

impl Checks {
    /// Also returns the bytes to store.
    pub fn protect<'a>(cipher: Option<&Cipher>, packed: &'a [u8]) -> (Checks, Cow<'a, [u8]>) {
        let Some(cipher) = cipher else {
            let sums = packed.chunks(PAGE).flat_map(sum).collect();
            return (Checks(sums), packed.into());
        };
        let (salt, mut message) = cipher.new_message(Purpose::Extent);
        let mut stored = Vec::with_capacity(packed.len() + TAG * packed.len().div_ceil(PAGE));
        for page in packed.chunks(PAGE) {
            let start = stored.len();
            stored.extend_from_slice(page);
            let tag = message.encrypt(&[], &mut stored[start..]);
            stored.extend_from_slice(&tag);
        }
        (Checks([&[ENCRYPTED][..], &salt].concat()), stored.into())
    }

    fn salt(&self) -> Option<&Salt> {
        <&[u8; SALT]>::try_from(self.0.strip_prefix(&[ENCRYPTED])?).ok()
    }

    /// What is stored after each page.
    fn tag(&self) -> usize {
        self.salt().map_or(0, |_| TAG)
    }

    /// How many packed bytes so many stored ones hold. `None` if no extent with these checks has that many.
    pub fn packed_length(&self, stored: usize) -> Option<usize> {
        let pages = stored.div_ceil(PAGE + self.tag());
        let packed = stored.checked_sub(pages * self.tag())?;
        let has_checks = self.salt().is_some() || self.0.len() == pages * SUM;
        (has_checks && packed.div_ceil(PAGE) == pages).then_some(packed)
    }

    /// Where whole pages of the packed bytes are stored.
    pub fn locate(&self, packed: Range<usize>) -> Range<usize> {
        let stored = |position: usize| position + position.div_ceil(PAGE) * self.tag();
        stored(packed.start)..stored(packed.end)
    }

    /// Fills `out` with the pages from number `first` on, which are stored `at`. Returns them as they are stored.
    pub fn read<'a>(
        &self,
        store: &Store,
        (at, first): (Address, usize),
        out: &'a mut [u8],
        patience: Patience,
    ) -> Result<Cow<'a, [u8]>, Error> {
        match (store.environment().cipher.as_deref(), self.salt()) {
            (None, None) => {
                let sums = self.0[first * SUM..].chunks(SUM);
                let verify = |bytes: &[u8]| {
                    let mut pages = bytes.chunks(PAGE).zip(sums.clone());
                    pages.all(|(page, wanted)| sum(page) == wanted)
                };
                store.read(at, out, &verify, patience)?;
                Ok(Cow::Borrowed(out))
            }
            (Some(cipher), Some(salt)) => {
                let key = cipher.message_key(Purpose::Extent, salt);
                let mut stored = vec![0; self.locate(0..out.len()).len()];
                let out = RefCell::new(out);
                let decrypt = |stored: &[u8]| {
                    let mut out = out.borrow_mut();
                    let pages = stored.chunks(PAGE + TAG).zip(out.chunks_mut(PAGE));
                    pages.zip(first as u64..).all(|((stored, page), number)| {
                        let (bytes, tag) = stored.split_last_chunk().expect("each page has one");
                        page.copy_from_slice(bytes);
                        key.decrypt(number, &[], page, tag)
                    })
                };
                store.read(at, &mut stored, &decrypt, patience)?;
                Ok(Cow::Owned(stored))
            }
            _ => Err(Error::Damaged(
                "an extent is not protected as its store is".into(),
            )),
        }
    }
}
