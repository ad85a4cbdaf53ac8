//! What is read of an encrypted store, before and after there is a key.

use std::sync::Arc;

use crate::content::Extent;
use crate::crypto::{Cipher, Cost, Entropy, KeyKind, Keyring, MasterKey, Passphrase, WrappedKey};
use crate::store::fuzz::{encrypted_label_sample, encrypted_store, forgeries};
use crate::store::{Patience, Stream};

const CHEAP: Cost = Cost {
    memory_kib: 8,
    passes: 1,
    lanes: 1,
};

fn sound_keys() -> (Arc<Cipher>, Keyring) {
    let entropy: Entropy = Arc::new(|bytes| bytes.fill(1));
    let (master, mut keyring) = (MasterKey::generate(&entropy), Keyring::default());
    let passphrase = Passphrase::new(b"sound").expect("it is not empty");
    let key = (KeyKind::Passphrase, &passphrase);
    keyring.add(WrappedKey::new(&master, key, CHEAP, 0, &entropy));
    (Cipher::new(&master, entropy).into(), keyring)
}

/// The input is an extent, a keyring, a passphrase and a body, each with its length. The body is that
/// of a label and of a record, and the extent's stored bytes.
pub fn keys(input: &[u8]) {
    let parts = postcard::from_bytes::<[&[u8]; 4]>(input);
    let [extent, keyring, passphrase, body] = parts.unwrap_or([input; 4]);
    let (cipher, sound) = sound_keys();
    forgeries(body, &cipher);
    if let (Ok(keyring), Ok(passphrase)) = (
        postcard::from_bytes::<Keyring>(keyring),
        Passphrase::new(passphrase),
    ) {
        // Keys that cost what they may would leave no time for other inputs.
        let is_quick = |key: &WrappedKey| !(1 << 10..=256 << 10).contains(&key.cost.memory_kib);
        for (_, key) in keyring.keys().filter(|it| is_quick(it.1)) {
            assert!(key.open(&passphrase).is_none() || sound.keys().any(|it| it.1 == key));
        }
        keyring.is_sound();
    }
    if let Ok(extent) = postcard::from_bytes::<Extent>(extent) {
        let store = encrypted_store(cipher, sound);
        let _ = store.append(Stream::Fresh, body);
        assert!(!extent.unreadable(&store, Patience::Full).is_empty());
    }
}

pub fn sample() -> Vec<u8> {
    let (cipher, keyring) = sound_keys();
    let store = encrypted_store(cipher, keyring.clone());
    let extent = Extent::pack(&store, Stream::Fresh, b"bytes", None).expect("there is room");
    let parts = [
        postcard::to_stdvec(&extent).expect("it can be serialised"),
        postcard::to_stdvec(&keyring).expect("it can be serialised"),
        b"sound".to_vec(),
        encrypted_label_sample(keyring),
    ];
    postcard::to_stdvec(&parts).expect("they can be serialised")
}
