//! `key`: the passphrases of an encrypted store, and the first keys for `init`.
//!
//! Keys are wrapped and unwrapped here. The daemon is sent only wrapped ones, and a proof.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand, ValueHint};
use serde_json::{Value, json};

use super::target::Target;
use super::terminal::{can_ask, note, print_json, print_lines, warn};
use super::units::{exact_time, local_time, now};
use super::upkeep::InStore;
use crate::crypto::{Cipher, Cost, KeyKind, Keyring, MAX_KEYS, MasterKey, Passphrase};
use crate::crypto::{WrappedKey, system_entropy};
use crate::daemon::failure::{At, Failure, Result, shown};
use crate::daemon::protocol::Request;
use crate::daemon::secrets;
use crate::store::{Keys, NodeState, Status};

pub const EXAMPLES: &str = "\
Examples:
  varvefs key list /srv/files
  varvefs key change /srv/files
  varvefs key add --new-key-file /etc/varvefs/files.key /srv/files
  varvefs key remove /srv/files 3";

/// A passphrase with fewer bytes gets a warning.
const SHORT: usize = 12;

#[derive(Subcommand)]
pub enum Key {
    List(List),
    Add(Add),
    Change(Change),
    Remove(Remove),
}

/// List the keys by number, kind and age
#[derive(Args)]
#[command(after_help = "Examples:\n  varvefs key list /srv/files")]
pub struct List {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Mark the key that this file opens
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    store: InStore,
}

/// Add a passphrase, or make a new recovery key
#[derive(Args)]
#[command(after_help = "\
Examples:
  varvefs key add /srv/files
  varvefs key add --recovery /srv/files")]
pub struct Add {
    #[command(flatten)]
    old: Old,
    #[command(flatten)]
    new: New,
    /// Print a new recovery key, which takes the place of the last
    #[arg(long, conflicts_with = "new_key_file")]
    recovery: bool,
}

/// Put a new passphrase in the place of an old one
///
/// No data is rewritten. So a copy of a node that was made before still opens with the old
/// passphrase, and whoever has both can read what is written later too.
#[derive(Args)]
#[command(after_help = "Examples:\n  varvefs key change /srv/files")]
pub struct Change {
    #[command(flatten)]
    old: Old,
    #[command(flatten)]
    new: New,
    /// Which, as `key list` numbers them [default: the passphrase that is given, or the only one]
    number: Option<u8>,
}

/// Remove a passphrase, or the recovery key
///
/// The last passphrase cannot be removed. A copy of a node that was made before still opens with
/// the one that is.
#[derive(Args)]
#[command(after_help = "Examples:\n  varvefs key remove /srv/files 3")]
pub struct Remove {
    #[command(flatten)]
    old: Old,
    /// Which, as `key list` numbers them [default: the passphrase that is given]
    number: Option<u8>,
}

#[derive(Args)]
struct Old {
    /// Read a present passphrase, or the recovery key, from this file instead of asking
    #[arg(long, value_name = "OLD", value_hint = ValueHint::FilePath)]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    store: InStore,
}

#[derive(Args)]
struct New {
    /// Read the new passphrase from this file instead of asking
    #[arg(long, value_name = "NEW", value_hint = ValueHint::FilePath)]
    new_key_file: Option<PathBuf>,
}

/// The keys of a mounted store, one of which has been opened.
struct Opened {
    target: Target,
    keyring: Keyring,
    number: u8,
    master: MasterKey,
}

/// The keys of a store that is about to be made.
pub struct FirstKeys {
    pub cipher: Cipher,
    pub keyring: Keyring,
    pub recovery: Passphrase,
}

impl FirstKeys {
    pub fn make(key_file: Option<&Path>) -> Result<FirstKeys> {
        let (passphrase, entropy) = (new_passphrase(key_file, "--key-file")?, system_entropy());
        let (master, recovery) = (
            MasterKey::generate(&entropy),
            Passphrase::recovery_key(&entropy),
        );
        let mut keyring = Keyring::default();
        keyring.add(wrap(&master, KeyKind::Passphrase, &passphrase));
        keyring.add(wrap(&master, KeyKind::Recovery, &recovery));
        Ok(FirstKeys {
            cipher: Cipher::new(&master, entropy),
            keyring,
            recovery,
        })
    }
}

impl Key {
    pub fn run(self) -> Result<()> {
        match self {
            Key::List(command) => command.run(),
            Key::Add(command) => command.run(),
            Key::Change(command) => command.run(),
            Key::Remove(command) => command.run(),
        }
    }
}

impl List {
    fn run(self) -> Result<()> {
        let keyring: Keyring = self.store.target()?.ask(Request::Keys)?;
        let opened = self.key_file.as_deref().map(|it| open(&keyring, Some(it)));
        let given = opened.transpose()?.map(|(number, _)| number);
        let keys = keyring.keys().map(|(number, key)| {
            let kind = match key.kind {
                KeyKind::Passphrase => "passphrase",
                KeyKind::Recovery => "recovery",
            };
            (number, kind, key.made, given == Some(number))
        });
        if self.json {
            let entry = |(number, kind, made, is_given)| json!({"number": number, "kind": kind, "time": exact_time(made), "given": is_given});
            return print_json(&keys.map(entry).collect::<Value>());
        }
        print_lines(keys.map(|(number, kind, made, is_given)| {
            let made = local_time(made - made % 1_000_000_000);
            let mark = if is_given { "  (the key file)" } else { "" };
            format!("{number:2}  {kind:10}  {made}{mark}")
        }))
    }
}

impl Add {
    fn run(self) -> Result<()> {
        let opened = self.old.open()?;
        let mut next = opened.keyring.clone();
        let full = || {
            Failure::new(format!(
                "a store has at most {MAX_KEYS} keys; remove one first"
            ))
        };
        if self.recovery {
            let key = Passphrase::recovery_key(&system_entropy());
            let replaced = next.numbers_of(KeyKind::Recovery);
            replaced.iter().for_each(|&it| next.replace(it, None));
            let wrapped = wrap(&opened.master, KeyKind::Recovery, &key);
            next.add(wrapped).ok_or_else(full)?;
            // It is shown first, since the one that it replaces may be all that the user has.
            show_recovery_key(&key).map_err(|it| it.advise("nothing was changed"))?;
            let status = opened.replace_with(next)?;
            if !replaced.is_empty() {
                warn_of_copies(&status);
            }
            return Ok(());
        }
        let number = next.add(self.new.wrap(&opened)?).ok_or_else(full)?;
        opened.replace_with(next)?;
        print_lines([format!("Added passphrase {number}.")])
    }
}

impl Change {
    fn run(self) -> Result<()> {
        let opened = self.old.open()?;
        let number = opened.choose(self.number)?;
        if !opened.passphrases().contains(&number) {
            return Err(Failure::usage(format!(
                "key {number} is the recovery key; make another with `varvefs key add --recovery`"
            )));
        }
        let mut next = opened.keyring.clone();
        next.replace(number, Some(self.new.wrap(&opened)?));
        let status = opened.replace_with(next)?;
        print_lines([format!("Changed passphrase {number}.")])?;
        warn_of_copies(&status);
        Ok(())
    }
}

impl Remove {
    fn run(self) -> Result<()> {
        let opened = self.old.open()?;
        let number = opened.choose(self.number)?;
        if opened.passphrases() == [number] {
            return Err(Failure::new(
                "the last passphrase cannot be removed; add another first, or use `varvefs key change`",
            ));
        }
        let mut next = opened.keyring.clone();
        next.replace(number, None);
        let status = opened.replace_with(next)?;
        print_lines([format!("Removed key {number}.")])?;
        if !opened.passphrases().contains(&number) {
            warn("there is no recovery key now; `varvefs key add --recovery` makes one");
        }
        warn_of_copies(&status);
        Ok(())
    }
}

impl Old {
    fn open(&self) -> Result<Opened> {
        let target = self.store.target()?;
        let keyring = target.ask(Request::Keys)?;
        let (number, master) = open(&keyring, self.key_file.as_deref())?;
        Ok(Opened {
            target,
            keyring,
            number,
            master,
        })
    }
}

impl New {
    /// Refuses one that the store has, which would go on opening it after its removal.
    fn wrap(&self, opened: &Opened) -> Result<WrappedKey> {
        if let Some(path) = &self.new_key_file
            && let Ok(holder) = Target::store(&path.canonicalize().unwrap_or_default())
            && holder.location.mount.source == opened.target.location.mount.source
        {
            let cause = "a key file cannot lie in the store that it opens; keep it elsewhere";
            return Err(Failure::usage(cause)).at(path);
        }
        let passphrase = new_passphrase(self.new_key_file.as_deref(), "--new-key-file")?;
        match opened.keyring.open(&passphrase) {
            Some((number, _)) => Err(Failure::new(format!(
                "the new passphrase is key {number} already, so nothing was changed; choose another"
            ))),
            None => Ok(wrap(&opened.master, KeyKind::Passphrase, &passphrase)),
        }
    }
}

impl Opened {
    fn passphrases(&self) -> Vec<u8> {
        self.keyring.numbers_of(KeyKind::Passphrase)
    }

    /// The recovery key is meant only if it is `named`.
    fn choose(&self, named: Option<u8>) -> Result<u8> {
        match (named, &self.passphrases()[..]) {
            (Some(number), _) if self.keyring.keys().any(|it| it.0 == number) => Ok(number),
            (Some(number), _) => Err(Failure::new(format!(
                "there is no key {number}; `varvefs key list` numbers them"
            ))),
            (None, all) if all.contains(&self.number) => Ok(self.number),
            (None, &[only]) => Ok(only),
            (None, _) => Err(Failure::usage(
                "say which passphrase is meant: add its number from `varvefs key list`",
            )),
        }
    }

    fn replace_with(&self, next: Keyring) -> Result<Status> {
        let cipher = Cipher::new(&self.master, system_entropy());
        let proof = Keys::proof(&cipher, [&self.keyring, &next]);
        let unsure =
            "the change may have been made all the same, so keep both the old key and the new";
        let answer = self.target.ask(Request::ReplaceKeys(next, proof));
        let (status, unerased): (_, Option<String>) = answer.map_err(|it| it.advise(unsure))?;
        if let Some(why) = unerased {
            warn(format!(
                "the nodes keep the earlier keys until a mount or `varvefs repair` can erase them: {why}"
            ));
        }
        Ok(status)
    }
}

fn wrap(master: &MasterKey, kind: KeyKind, passphrase: &Passphrase) -> WrappedKey {
    WrappedKey::new(
        master,
        (kind, passphrase),
        Cost::USUAL,
        now(),
        &system_entropy(),
    )
}

fn ask(prompt: &str, flag: &str) -> Result<Passphrase> {
    let answer = can_ask().then(|| secrets::ask(prompt)).transpose()?;
    let cause = "there is no terminal to ask for a passphrase on, so nothing was changed";
    (answer.flatten())
        .ok_or_else(|| Failure::new(cause).advise(format!("give it with {flag} FILE")))
}

fn open(keyring: &Keyring, key_file: Option<&Path>) -> Result<(u8, MasterKey)> {
    let attempt = |passphrase: Passphrase| {
        keyring
            .open(&passphrase)
            .ok_or_else(|| Failure::new(passphrase.why_wrong()))
    };
    let advise = |failure: Failure| failure.advise("give another, or the recovery key");
    if let Some(path) = key_file {
        let opened = attempt(secrets::read_key_file(path)?).map_err(advise);
        return opened.map_err(|it| it.about(format!("the key file {}", shown(path))));
    }
    let typed = || ask("Present passphrase, or the recovery key:", "--key-file");
    for _ in 1..secrets::TRIES {
        match attempt(typed()?) {
            Ok(opened) => return Ok(opened),
            Err(wrong) => warn(wrong),
        }
    }
    attempt(typed()?).map_err(advise)
}

fn new_passphrase(key_file: Option<&Path>, flag: &str) -> Result<Passphrase> {
    let passphrase = match key_file {
        Some(path) => secrets::read_key_file(path)?,
        None => ask("New passphrase:", flag)?,
    };
    if key_file.is_none() && ask("The same again:", flag)? != passphrase {
        return Err(Failure::new(
            "the two passphrases differ, so nothing was changed",
        ));
    }
    if passphrase.expose().len() < SHORT {
        warn(
            "whoever gets a disk can guess a passphrase this short; several random words are safer",
        );
    }
    Ok(passphrase)
}

/// It goes past the buffer of stdout, which is never wiped. A closed pipe is a failure here.
pub fn show_recovery_key(key: &Passphrase) -> Result<()> {
    let show = || {
        let mut out =
            std::fs::File::from(std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned()?);
        let parts = [b"Recovery key: ", key.expose(), b"\n"];
        parts.into_iter().try_for_each(|part| out.write_all(part))
    };
    show().at("standard output")?;
    note(
        "Write it down, and keep it away from this machine: it is not shown again. \
         Without it or a passphrase, nobody can read the store.",
    );
    Ok(())
}

fn warn_of_copies(status: &Status) {
    for node in &status.nodes {
        if matches!(
            node.state,
            NodeState::Missing | NodeState::Failing | NodeState::Full
        ) {
            let path = shown(&node.path);
            warn(format!(
                "{path} opens with the old key until it has caught up"
            ));
        }
    }
    note("A copy of a node that was made before now still opens with the old key.");
}
