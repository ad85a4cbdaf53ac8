//! The master key of a store, and the keys that follow from it: one for each purpose.
//!
//! Each message is encrypted under a key of its own, made from a random salt that is stored with it.
//! No address, counter or time goes into that, since those repeat after a crash and in a copied store.

use std::sync::Arc;

use parking_lot::RwLock;
use zeroize::{Zeroize, Zeroizing};

use super::aead::{MessageKey, NewMessage, TAG};

pub const SALT: usize = 16;
pub type Salt = [u8; SALT];

/// Fills a buffer with bytes that nobody can foresee. Only a simulation has any but the system's.
pub type Entropy = Arc<dyn Fn(&mut [u8]) + Send + Sync>;

pub fn system_entropy() -> Entropy {
    Arc::new(|bytes| getrandom::fill(bytes).expect("the kernel gives random bytes"))
}

/// It is boxed so that moving it leaves no copy behind.
pub struct MasterKey(pub(super) Box<Zeroizing<[u8; 32]>>);

#[derive(Clone, Copy)]
pub enum Purpose {
    Extent,
    Record,
    Catalog,
    Label,
    Share,
    Fingerprint,
    Keyring,
}

/// In the order of the purposes. They are part of the format.
const CONTEXTS: [&str; 7] = [
    "varvefs format 2 extent",
    "varvefs format 2 record",
    "varvefs format 2 catalog",
    "varvefs format 2 label",
    "varvefs format 2 share",
    "varvefs format 2 fingerprint",
    "varvefs format 2 keyring",
];

pub struct Cipher {
    keys: RwLock<Box<Zeroizing<[[u8; 32]; CONTEXTS.len()]>>>,
    entropy: Entropy,
}

impl MasterKey {
    pub fn generate(entropy: &Entropy) -> MasterKey {
        let mut key = MasterKey(Box::default());
        entropy(&mut key.0[..]);
        key
    }
}

impl Cipher {
    /// What [`Cipher::encrypt`] adds to a message.
    pub const TRAILER: usize = SALT + TAG;

    pub fn new(master: &MasterKey, entropy: Entropy) -> Cipher {
        let mut keys = Box::<Zeroizing<[[u8; 32]; CONTEXTS.len()]>>::default();
        for (key, context) in keys.iter_mut().zip(CONTEXTS) {
            *key = blake3::derive_key(context, &master.0[..]);
        }
        let keys = RwLock::new(keys);
        Cipher { keys, entropy }
    }

    /// A keyed hash. Comparing two takes the same time wherever they differ.
    pub fn mac(&self, purpose: Purpose, bytes: &[u8]) -> blake3::Hash {
        blake3::keyed_hash(&self.keys.read()[purpose as usize], bytes)
    }

    /// A keyed hash of bytes that holds only at this address.
    pub fn mac_at(&self, purpose: Purpose, address: &[u8], bytes: &[u8]) -> blake3::Hash {
        let key = Zeroizing::new(self.mac(purpose, address));
        blake3::keyed_hash(key.as_bytes(), bytes)
    }

    pub fn new_message(&self, purpose: Purpose) -> (Salt, NewMessage) {
        let mut salt = [0; SALT];
        (self.entropy)(&mut salt);
        (salt, NewMessage::new(self.message_key(purpose, &salt)))
    }

    pub fn message_key(&self, purpose: Purpose, salt: &Salt) -> MessageKey {
        MessageKey::new(Zeroizing::new(self.mac(purpose, salt)).as_bytes())
    }

    /// Encrypts a message of one part in place, and returns its salt and its tag.
    pub fn encrypt(&self, purpose: Purpose, context: &[u8], bytes: &mut [u8]) -> Vec<u8> {
        let (salt, mut message) = self.new_message(purpose);
        [salt, message.encrypt(context, bytes)].concat()
    }

    /// False unless all is as [`Cipher::encrypt`] left it.
    #[must_use]
    pub fn decrypt(
        &self,
        purpose: Purpose,
        context: &[u8],
        bytes: &mut [u8],
        trailer: &[u8],
    ) -> bool {
        let parts = trailer.split_first_chunk();
        let parts = parts.and_then(|(salt, tag)| Some((salt, tag.try_into().ok()?)));
        parts.is_some_and(|(salt, tag)| {
            self.message_key(purpose, salt)
                .decrypt(0, context, bytes, tag)
        })
    }

    /// For a process that is about to end without running destructors. A thread that still needs a
    /// key waits for ever, so nothing is encrypted with a blank one.
    pub fn wipe_for_exit(&self) {
        let mut keys = self.keys.write();
        keys.zeroize();
        std::mem::forget(keys);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_opens_only_unchanged_and_for_its_purpose_and_context() {
        let [cipher, other] = [(); 2]
            .map(|()| Cipher::new(&MasterKey::generate(&system_entropy()), system_entropy()));
        let mut stored = b"a message".to_vec();
        let trailer = cipher.encrypt(Purpose::Record, b"here", &mut stored);
        stored.extend(trailer);
        let open = |cipher: &Cipher, purpose, context: &[u8], mut stored: Vec<u8>| {
            let (bytes, trailer) = stored.split_at_mut(9);
            (cipher.decrypt(purpose, context, bytes, trailer)).then(|| bytes.to_vec())
        };
        let opened = open(&cipher, Purpose::Record, b"here", stored.clone());
        assert_eq!(opened.unwrap(), b"a message");
        assert!(open(&other, Purpose::Record, b"here", stored.clone()).is_none());
        assert!(open(&cipher, Purpose::Catalog, b"here", stored.clone()).is_none());
        assert!(open(&cipher, Purpose::Record, b"there", stored.clone()).is_none());
        for at in 0..stored.len() {
            let mut changed = stored.clone();
            changed[at] ^= 1;
            assert!(open(&cipher, Purpose::Record, b"here", changed).is_none());
        }
    }
}
