//! Known answers for the construction in docs/encryption.md. A store opens only while they hold.
//!
//! They were computed from that page with other implementations: OpenSSL's AES-GCM and the reference
//! Argon2, through Python's `cryptography` and `argon2-cffi`, and its `blake3`.

use std::sync::Arc;

use varvefs::crypto::{Cipher, Cost, Entropy, KeyKind, MasterKey, Passphrase, Purpose, WrappedKey};

/// Every draw is 0, 1, 2 and so on.
fn counting() -> Entropy {
    Arc::new(|bytes| (bytes.iter_mut().zip(0..)).for_each(|(byte, number)| *byte = number))
}

fn cipher() -> Cipher {
    Cipher::new(&MasterKey::generate(&counting()), counting())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn each_purpose_has_its_known_mac() {
    for (purpose, expected) in [
        (Purpose::Extent, "49a7415afc9c35ff9bece09aac576c37"),
        (Purpose::Record, "d9c646825c6681f9435bf0fa82f1ad8d"),
        (Purpose::Catalog, "38d8abe7a32fb0ca59e732376eb6b0fa"),
        (Purpose::Label, "7345280cf8c61b7503e24b3359c909d4"),
        (Purpose::Share, "be6d9b109132dcf15789d1c99694329e"),
        (Purpose::Fingerprint, "2e2b1dfcc4af8778344a193bc344d7e8"),
        (Purpose::Keyring, "b38cb41cec7d6473daa76b81616c25b1"),
    ] {
        assert_eq!(
            hex(&cipher().mac(purpose, b"bytes").as_bytes()[..16]),
            expected
        );
    }
    let mac = cipher().mac_at(Purpose::Share, b"address", b"bytes");
    assert_eq!(
        hex(&mac.as_bytes()[..16]),
        "216912a5143b6bc5a388554137b7d242"
    );
}

#[test]
fn each_part_of_a_message_has_its_known_bytes() {
    let (_, mut message) = cipher().new_message(Purpose::Extent);
    for expected in [
        "73e8e6c07949dff869ca9578fa21a5c79cd87b0a97",
        "afda63843959f2bfa1a0ce74051549494d13054e49",
    ] {
        let mut bytes = *b"bytes";
        let tag = message.encrypt(b"context", &mut bytes);
        assert_eq!(hex(&bytes) + &hex(&tag), expected);
    }
}

#[test]
fn each_kind_of_key_is_wrapped_to_its_known_bytes() {
    let typed = Passphrase::new("cafe\u{301}\r\n".as_bytes()).unwrap();
    let recovery = Passphrase::recovery_key(&counting());
    for (key, expected) in [
        (
            (KeyKind::Passphrase, &typed),
            "000a8080040304000102030405060708090a0b0c0d0e0f\
             6258482236f81f307f62a446c4bb7580b1b9301f50317dd43bedb10f5f13d4ca\
             63620cdacdf7db34b2d06cc788ba3e0f",
        ),
        (
            (KeyKind::Recovery, &recovery),
            "010a8080040304000102030405060708090a0b0c0d0e0f\
             33c613694f3b084d53543cd5cd66d94aa4badab3c5a0a46345d63a4eb32f3388\
             a3c95aa4e08e39589f31f717116b2cf3",
        ),
    ] {
        let master = MasterKey::generate(&counting());
        let wrapped = WrappedKey::new(&master, key, Cost::USUAL, 5, &counting());
        assert_eq!(hex(&postcard::to_stdvec(&wrapped).unwrap()), expected);
    }
}
