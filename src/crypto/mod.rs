//! The keys of an encrypted store, and what is done with them. `docs/encryption.md` has the construction.
//!
//! No other layer calls a cipher or sees a key's bytes. Nothing here does I/O, but for randomness.

mod aead;
mod cipher;
mod keyring;
mod passphrase;

pub use aead::{MessageKey, TAG};
pub use cipher::{Cipher, Entropy, MasterKey, Purpose, SALT, Salt, system_entropy};
pub use keyring::{Cost, KeyKind, Keyring, MAX_KEYS, WrappedKey};
pub use passphrase::{MAX_PASSPHRASE, Passphrase, PassphraseError};
