//! The master key, wrapped once for each passphrase and once for the recovery key.
//!
//! A wrapped key is read before anything can be authenticated, so what it may ask of Argon2id is bounded.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::aead::{MessageKey, NewMessage, TAG};
use super::cipher::{Entropy, MasterKey, Salt};
use super::passphrase::Passphrase;

pub const MAX_KEYS: usize = 16;

/// What Argon2id spends on one guess.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeyKind {
    Passphrase,
    Recovery,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WrappedKey {
    pub kind: KeyKind,
    /// In nanoseconds since 1970.
    pub made: i64,
    pub cost: Cost,
    salt: Salt,
    encrypted: [u8; 32],
    tag: [u8; TAG],
}

/// The wrapped keys, each with the number by which a user knows it, in that order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keyring(Vec<(u8, WrappedKey)>);

impl Cost {
    /// The choice of RFC 9106 for where memory is limited.
    pub const USUAL: Cost = Cost {
        memory_kib: 64 << 10,
        passes: 3,
        lanes: 4,
    };
    const MOST: Cost = Cost {
        memory_kib: 256 << 10,
        passes: 8,
        lanes: 16,
    };

    fn params(self) -> Option<Params> {
        let is_bounded = self.memory_kib <= Cost::MOST.memory_kib
            && self.passes <= Cost::MOST.passes
            && self.lanes <= Cost::MOST.lanes;
        is_bounded.then(|| Params::new(self.memory_kib, self.passes, self.lanes, Some(32)).ok())?
    }
}

impl WrappedKey {
    /// Panics if the cost is past the limits, or a recovery key is not of that form.
    pub fn new(
        master: &MasterKey,
        (kind, passphrase): (KeyKind, &Passphrase),
        cost: Cost,
        made: i64,
        entropy: &Entropy,
    ) -> WrappedKey {
        let mut wrapped = WrappedKey {
            kind,
            made,
            cost,
            salt: Salt::default(),
            encrypted: [0; 32],
            tag: [0; TAG],
        };
        entropy(&mut wrapped.salt);
        let key = wrapped
            .derive(passphrase)
            .expect("the caller has seen to that");
        wrapped.encrypted = **master.0;
        wrapped.tag = NewMessage::new(key).encrypt(&wrapped.context(), &mut wrapped.encrypted);
        wrapped
    }

    /// `None` unless it was made for this passphrase.
    pub fn open(&self, passphrase: &Passphrase) -> Option<MasterKey> {
        let key = self.derive(passphrase)?;
        let mut master = MasterKey(Box::new(Zeroizing::new(self.encrypted)));
        let is_right = key.decrypt(0, &self.context(), &mut master.0[..], &self.tag);
        is_right.then_some(master)
    }

    fn context(&self) -> Vec<u8> {
        postcard::to_stdvec(&(self.kind, self.made, self.cost)).expect("they can be serialised")
    }

    fn derive(&self, passphrase: &Passphrase) -> Option<MessageKey> {
        let digits = match self.kind {
            KeyKind::Passphrase => None,
            KeyKind::Recovery => Some(passphrase.as_recovery_key()?),
        };
        let (secret, params) = (digits.as_ref().unwrap_or(passphrase), self.cost.params()?);
        // The crate does not wipe memory that it allocates, and the key follows from that.
        let mut memory = Zeroizing::new(vec![Block::default(); params.block_count()]);
        let mut key = Zeroizing::new([0; 32]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(secret.expose(), &self.salt, &mut *key, &mut *memory)
            .ok()?;
        Some(MessageKey::new(&key))
    }
}

impl Keyring {
    pub fn keys(&self) -> impl Iterator<Item = (u8, &WrappedKey)> {
        self.0.iter().map(|(number, key)| (*number, key))
    }

    pub fn numbers_of(&self, kind: KeyKind) -> Vec<u8> {
        let keys = self.keys().filter(|(_, key)| key.kind == kind);
        keys.map(|(number, _)| number).collect()
    }

    /// Whether a store may have it.
    pub fn is_sound(&self) -> bool {
        self.0.len() <= MAX_KEYS
            && self.0.is_sorted_by(|a, b| a.0 < b.0)
            && self.keys().all(|(_, key)| key.cost.params().is_some())
            && !self.numbers_of(KeyKind::Passphrase).is_empty()
    }

    /// The master key, and the number of the key that gave it.
    pub fn open(&self, passphrase: &Passphrase) -> Option<(u8, MasterKey)> {
        let mut keys = self.keys();
        keys.find_map(|(number, key)| Some((number, key.open(passphrase)?)))
    }

    /// Gives it the lowest number that is free. `None` if the keyring is full.
    pub fn add(&mut self, key: WrappedKey) -> Option<u8> {
        let is_free = |number: &u8| self.keys().all(|it| it.0 != *number);
        let number = (1..=MAX_KEYS as u8).find(is_free)?;
        self.replace(number, Some(key));
        Some(number)
    }

    pub fn replace(&mut self, number: u8, key: Option<WrappedKey>) {
        self.0.retain(|it| it.0 != number);
        self.0.extend(key.map(|key| (number, key)));
        self.0.sort_by_key(|it| it.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::system_entropy;

    const CHEAP: Cost = Cost {
        memory_kib: 8,
        passes: 1,
        lanes: 1,
    };

    #[test]
    fn a_wrapped_key_opens_only_unchanged_and_never_asks_for_more_than_the_limits() {
        let (entropy, passphrase) = (system_entropy(), Passphrase::new(b"right").unwrap());
        let master = MasterKey::generate(&entropy);
        let key = (KeyKind::Passphrase, &passphrase);
        let key = WrappedKey::new(&master, key, CHEAP, 5, &entropy);
        assert_eq!(key.open(&passphrase).unwrap().0, master.0);
        assert!(key.open(&Passphrase::new(b"Right").unwrap()).is_none());
        let changes: [fn(&mut WrappedKey); 7] = [
            |key| key.made += 1,
            |key| key.salt[0] ^= 1,
            |key| key.encrypted[0] ^= 1,
            |key| key.cost.passes = 2,
            |key| key.cost.memory_kib = u32::MAX,
            |key| key.cost.passes = u32::MAX,
            |key| key.cost.lanes = u32::MAX,
        ];
        for (number, change) in changes.into_iter().enumerate() {
            let mut changed = key.clone();
            change(&mut changed);
            assert!(changed.open(&passphrase).is_none());
            assert_eq!(Keyring(vec![(1, changed)]).is_sound(), number < 4);
        }
    }
}
