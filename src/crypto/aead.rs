//! AES-256-GCM under a key that serves one message.
//!
//! The parts of a message are numbered, and the number is the nonce. Only a key that has just been
//! made from a random salt can encrypt, and it numbers the parts itself, so no nonce is used twice.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};

/// The length of the tag that authenticates a part.
pub const TAG: usize = 16;

/// Decrypts the parts of one message.
pub struct MessageKey(LessSafeKey);

/// Encrypts the parts of a new message, in order.
pub struct NewMessage {
    key: MessageKey,
    parts: u64,
}

fn nonce(part: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&part.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl MessageKey {
    pub(super) fn new(key: &[u8; 32]) -> MessageKey {
        let key = UnboundKey::new(&AES_256_GCM, key).expect("it has the length of a key");
        MessageKey(LessSafeKey::new(key))
    }

    /// Decrypts in place. False unless the bytes, their number and their `context` are as they were encrypted.
    #[must_use]
    pub fn decrypt(&self, part: u64, context: &[u8], bytes: &mut [u8], tag: &[u8; TAG]) -> bool {
        let (context, tag) = (Aad::from(context), Tag::from(*tag));
        let opened = (self.0).open_in_place_separate_tag(nonce(part), context, tag, bytes, 0..);
        opened.is_ok()
    }
}

impl NewMessage {
    /// The key must come from a salt that was drawn for it.
    pub(super) fn new(key: MessageKey) -> NewMessage {
        NewMessage { key, parts: 0 }
    }

    /// Encrypts the next part in place. The tag covers `context` too.
    pub fn encrypt(&mut self, context: &[u8], bytes: &mut [u8]) -> [u8; TAG] {
        let nonce = nonce(self.parts);
        self.parts += 1;
        let tag = (self.key.0).seal_in_place_separate_tag(nonce, Aad::from(context), bytes);
        let tag = tag.expect("no part comes near GCM's limit of 64 GiB");
        tag.as_ref().try_into().expect("it has the length of a tag")
    }
}
