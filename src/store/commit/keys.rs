//! Opening an encrypted store with a passphrase, and changing its passphrases.
//!
//! The journal says which keys a store has, and one record changes them. Labels carry a copy.

use std::sync::Arc;

use super::recovery::{self, OpenOptions};
use super::writer::{Committer, Request};
use crate::crypto::{Cipher, Keyring, Passphrase, Purpose, system_entropy};
use crate::node::Place;
use crate::store::cluster::KeySearch;
use crate::store::environment::Environment;
use crate::store::error::{Error, Result, refuse};
use crate::store::format::Change;

/// The keys of a mounted store.
pub struct Keys(Arc<Committer>);

/// The nodes of an encrypted store that is not yet open.
pub struct Locked<'a> {
    environment: &'a Environment,
    hints: &'a [Place],
    found: KeySearch,
}

/// Shows that whoever asks for a change of keys has a passphrase, without giving it away.
pub type Proof = [u8; 32];

impl<'a> Locked<'a> {
    /// `None` if the store is not encrypted.
    pub fn find(environment: &'a Environment, hints: &'a [Place]) -> Result<Option<Locked<'a>>> {
        let mut found = KeySearch::quick(environment, hints);
        if found.keys().is_empty() {
            found = KeySearch::thorough(environment, hints);
        }
        if !found.has_found_a_store {
            return refuse(found.problems.join("\n"));
        }
        Ok((!found.keys().is_empty()).then_some(Locked {
            environment,
            hints,
            found,
        }))
    }

    /// Whether each named node has answered, and has a store.
    pub fn has_all_named(&self) -> bool {
        self.found.problems.is_empty()
    }

    /// Writes nothing. Fails with [`Error::Locked`] if the passphrase is not one of the store's.
    pub fn unlock(&self, passphrase: &Passphrase) -> Result<Cipher> {
        let thorough = std::iter::once_with(|| KeySearch::thorough(self.environment, self.hints));
        let keys = self.found.keys().into_iter();
        let (mut tried, mut failure) = (Vec::new(), None);
        for key in keys.chain(thorough.flat_map(|it| it.keys())) {
            if tried.contains(&key) {
                continue;
            }
            tried.push(key.clone());
            let Some(master) = key.open(passphrase) else {
                continue;
            };
            let cipher = || Cipher::new(&master, system_entropy());
            let keyring = match self.present_keyring(cipher()) {
                Ok(keyring) => keyring,
                // The key may be of another store with the same passphrase.
                Err(error) => {
                    failure.get_or_insert(error);
                    continue;
                }
            };
            let is_listed = keyring.keys().any(|it| *it.1 == key);
            return match is_listed || keyring.open(passphrase).is_some() {
                true => Ok(cipher()),
                false => Err(Error::Locked(
                    "this passphrase has been changed or removed, or most nodes have been put back to before it was set".into(),
                )),
            };
        }
        Err(failure.unwrap_or(Error::Locked(passphrase.why_wrong())))
    }

    fn present_keyring(&self, cipher: Cipher) -> Result<Keyring> {
        let environment = Environment {
            cipher: Some(Arc::new(cipher)),
            events: Arc::new(|_| {}),
            ..self.environment.clone()
        };
        let (hints, purpose) = (self.hints, recovery::Purpose::Inspect);
        let (committer, _) = recovery::open(environment, hints, OpenOptions::SALVAGE, purpose)?;
        Keys(committer).list()
    }
}

impl Keys {
    pub(in crate::store) fn new(committer: Arc<Committer>) -> Keys {
        Keys(committer)
    }

    pub fn list(&self) -> Result<Keyring> {
        let keyring = self.0.segments().table().ledger().keyring.clone();
        let cause = "this store is not encrypted, so it has no keys; make one that is with `varvefs init --encrypt`";
        keyring.ok_or_else(|| Error::Refused(cause.into()))
    }

    pub fn proof(cipher: &Cipher, [present, next]: [&Keyring; 2]) -> Proof {
        let change = postcard::to_stdvec(&(present, next)).expect("they can be serialised");
        cipher.mac(Purpose::Keyring, &change).into()
    }

    /// Whether the journal still has keys that were replaced. It does until it starts again.
    pub fn are_old_ones_in_journal(&self) -> bool {
        let writer = self.0.lock();
        let changes = writer.journal().records().flat_map(|it| it.0.changes);
        changes.filter(|it| matches!(it, Change::Keys(_))).count() > 1
    }

    /// Once this succeeds only the new keys open the store.
    pub fn replace(&self, next: Keyring, proof: Proof) -> Result<()> {
        let (mut writer, cluster) = (self.0.lock(), self.0.segments().cluster());
        let present = self.list()?;
        let expected = |cipher| blake3::Hash::from(Keys::proof(cipher, [&present, &next]));
        if !cluster.cipher().is_some_and(|it| expected(it) == proof) {
            return refuse("the keys have been changed meanwhile; try again");
        }
        if !next.is_sound() {
            return refuse("a store needs a passphrase, and keys within the limits");
        }
        writer.commit_record(Request {
            keyring: Some(next),
            ..Request::default()
        })?;
        // A new epoch gives every node a new label, the spares too.
        let roster = cluster.lock().roster().clone();
        // If that fails, the store takes no write before a later epoch has seen to it.
        _ = writer.commit_empty(Some(roster));
        Ok(())
    }
}
