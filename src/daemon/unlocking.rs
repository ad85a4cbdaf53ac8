//! Gets the keys of an encrypted store for a mount. Whoever expects encryption never gets a plain store.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::failure::{Failure, Result, shown};
use super::secrets::{self, TRIES};
use super::settings::Settings;
use crate::crypto::{Cipher, Passphrase};
use crate::store::{self, Environment, Locked};

const PAUSE: Duration = Duration::from_millis(500);
const NOT_ENCRYPTED: &str = "this store is not encrypted, so it was not mounted; \
    if it should be, its disks have been exchanged or altered; \
    otherwise mount it without a key and without `-o encrypted`";

/// A passphrase, and the file that it came from.
pub struct KeyFile(Passphrase, PathBuf);

impl KeyFile {
    /// Call this before the fork, which closes the descriptor of a pipe.
    pub fn read(settings: &Settings) -> Result<Option<KeyFile>> {
        let path = settings.key_file.clone().or_else(secrets::credential);
        let read = |path: PathBuf| Ok(KeyFile(secrets::read_key_file(&path)?, path));
        path.map(read).transpose()
    }
}

/// Waits until `deadline` for named nodes that are late.
pub fn unlock(
    settings: &Settings,
    environment: &Environment,
    given: Option<KeyFile>,
    deadline: Instant,
) -> Result<Arc<Cipher>> {
    let is_patient = || (Instant::now() < deadline).then(|| sleep(PAUSE)).is_some();
    let find = || loop {
        match Locked::find(environment, &settings.nodes) {
            Err(_) if is_patient() => {}
            found => return found?.ok_or_else(|| store::Error::Refused(NOT_ENCRYPTED.into())),
        }
    };
    let mut locked = find()?;
    // The first node to come may be a spare, or one that missed a change of keys.
    let mut attempt = |passphrase: &Passphrase| loop {
        match locked.unlock(passphrase) {
            Err(store::Error::Locked(cause)) if locked.has_all_named() => {
                return Err(store::Error::Locked(cause));
            }
            Err(_) if is_patient() => locked = find()?,
            outcome => return outcome,
        }
    };
    if let Some(KeyFile(passphrase, path)) = given {
        return match attempt(&passphrase) {
            Err(store::Error::Locked(cause)) => {
                Err(refusal(cause).about(format!("the key file {}", shown(path))))
            }
            outcome => Ok(Arc::new(outcome?)),
        };
    }
    let prompt = format!("Passphrase for {}:", shown(&settings.mountpoint));
    for left in (0..TRIES).rev() {
        let passphrase = secrets::ask(&prompt)?.ok_or_else(|| {
            Failure::new(
                "this store is encrypted, and there is no terminal to ask for its passphrase on",
            )
            .advise("give it with --key-file FILE, or `-o key-file=FILE`")
        })?;
        match attempt(&passphrase) {
            Err(store::Error::Locked(cause)) if left > 0 => log::warn!("{cause}"),
            Err(store::Error::Locked(cause)) => return Err(refusal(cause)),
            outcome => return Ok(Arc::new(outcome?)),
        }
    }
    unreachable!("the last try returns")
}

fn refusal(cause: String) -> Failure {
    Failure::new(cause).advise(
        "give another or the recovery key, or name more nodes if this one was away when it was set",
    )
}
