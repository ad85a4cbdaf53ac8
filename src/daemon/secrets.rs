//! Where a passphrase comes from: a key file, a terminal, or systemd.
//!
//! It never passes through an argument, the environment or a buffer that is not wiped, and a process
//! that has held one leaves no core dump.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::termios::SpecialCharacterIndices::{VEOL, VEOL2, VINTR, VQUIT};
use nix::sys::termios::{LocalFlags, SetArg, tcgetattr, tcsetattr};
use zeroize::Zeroizing;

use super::failure::{At, Failure, Result, shown};
use crate::crypto::{MAX_PASSPHRASE, Passphrase, PassphraseError};

/// The name under which a unit gives the passphrase with `LoadCredential=`.
const CREDENTIAL: &str = "varvefs.key";
/// How often a person may try.
pub const TRIES: usize = 3;
const SYSTEMD_PROMPT: &str = "systemd-ask-password";

fn forbid_core_dumps() -> io::Result<()> {
    // The limit alone does not keep a dump from a handler such as systemd-coredump.
    nix::sys::prctl::set_dumpable(false)?;
    Ok(setrlimit(Resource::RLIMIT_CORE, 0, 0)?)
}

/// Reads to the end, or until a read ends with one of `stops`, but only a byte past the limit.
fn read_secret(mut from: impl Read, stops: &[u8]) -> io::Result<Zeroizing<Vec<u8>>> {
    forbid_core_dumps()?;
    let (mut bytes, mut length) = (Zeroizing::new(vec![0; MAX_PASSPHRASE + 1]), 0);
    while length < bytes.len() && !bytes[..length].last().is_some_and(|it| stops.contains(it)) {
        match from.read(&mut bytes[length..]) {
            Ok(0) => break,
            Ok(count) => length += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    bytes.truncate(length);
    Ok(bytes)
}

/// The file may be a pipe.
pub fn read_key_file(path: &Path) -> Result<Passphrase> {
    let read = || {
        let file = File::open(path)?;
        if file.is_terminal() {
            return ask_terminal(&file, "Passphrase:");
        }
        let found = file.metadata()?;
        // systemd keeps credentials in a closed directory, and may open them to a user by an ACL.
        let is_credential = credentials().is_some_and(|it| path.starts_with(it));
        if found.is_file() && found.mode() & 0o044 != 0 && !is_credential {
            let path = shown(path);
            log::warn!("others can read the key file {path}; close it with `chmod 600`");
        }
        Passphrase::new(&read_secret(file, &[])?).map_err(Failure::new)
    };
    read().map_err(|failure| failure.about(format!("the key file {}", shown(path))))
}

fn credentials() -> Option<PathBuf> {
    std::env::var_os("CREDENTIALS_DIRECTORY").map(PathBuf::from)
}

/// The key file that systemd has given to this unit, if any.
pub fn credential() -> Option<PathBuf> {
    Some(credentials()?.join(CREDENTIAL)).filter(|path| path.exists())
}

/// Asks on the terminal, or through systemd if that started this process. `None` if neither is there.
pub fn ask(prompt: &str) -> Result<Option<Passphrase>> {
    if io::stdin().is_terminal() {
        let terminal = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        return ask_terminal(&terminal, prompt).map(Some);
    }
    let answer = std::env::var_os("INVOCATION_ID").map(|_| ask_systemd(prompt));
    let passphrase = answer.transpose()?.map(|it| Passphrase::new(&it));
    passphrase.transpose().map_err(Failure::new)
}

/// It asks again after an empty line.
fn ask_terminal(terminal: &File, prompt: &str) -> Result<Passphrase> {
    loop {
        match Passphrase::new(&read_line(terminal, prompt)?) {
            Err(PassphraseError::Empty) => {}
            outcome => return outcome.map_err(Failure::new),
        }
    }
}

/// The keys that interrupt only end the line meanwhile, so that the echo always comes back.
fn read_line(terminal: &File, prompt: &str) -> Result<Zeroizing<Vec<u8>>> {
    let usual = tcgetattr(terminal).map_err(io::Error::from)?;
    let interrupts = [VINTR, VQUIT].map(|key| usual.control_chars[key as usize]);
    let mut silent = usual.clone();
    silent.local_flags -= LocalFlags::ECHO | LocalFlags::ECHONL | LocalFlags::ISIG;
    silent.local_flags |= LocalFlags::ICANON;
    [
        silent.control_chars[VEOL as usize],
        silent.control_chars[VEOL2 as usize],
    ] = interrupts;
    tcsetattr(terminal, SetArg::TCSANOW, &silent).map_err(io::Error::from)?;
    let _ = write!(io::stderr(), "{prompt} ");
    let line = read_secret(terminal, &[b'\n', interrupts[0], interrupts[1]]);
    let _ = tcsetattr(terminal, SetArg::TCSANOW, &usual);
    let _ = writeln!(io::stderr());
    match line? {
        line if line.ends_with(b"\n") => Ok(line),
        _ => Err(Failure::new("no passphrase was given")),
    }
}

fn ask_systemd(prompt: &str) -> Result<Zeroizing<Vec<u8>>> {
    let mut command = Command::new(SYSTEMD_PROMPT);
    command.args(["--timeout=600", "--icon=drive-harddisk", "--", prompt]);
    command.env_remove("NOTIFY_SOCKET").stdin(Stdio::null());
    let mut child = command.stdout(Stdio::piped()).spawn().at(SYSTEMD_PROMPT)?;
    let answer = read_secret(child.stdout.take().expect("it is piped"), &[]);
    match child.wait()?.success() {
        true => Ok(answer?),
        false => Err(Failure::new("nobody gave systemd a passphrase")
            .advise("answer with `systemd-tty-ask-password-agent`, or use a key file")),
    }
}
