//! Why a command failed, in words for its user, with the exit code that goes with it.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

use nix::libc;
use serde::{Deserialize, Serialize};

use crate::node::printable;
use crate::{fs, store};

/// The exit codes that scripts rely on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Unhealthy = 3,
    Unavailable = 4,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
    /// Whether the command has given up on a daemon that does not answer.
    #[serde(skip)]
    pub is_hung: bool,
    /// What a system call gave, or would have given, for it.
    #[serde(default)]
    pub errno: Option<i32>,
}

pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub fn new(message: impl Display) -> Failure {
        Failure::with(Exit::Failed, message)
    }

    pub fn usage(message: impl Display) -> Failure {
        Failure::with(Exit::Usage, message)
    }

    pub fn with(exit: Exit, message: impl Display) -> Failure {
        Failure {
            exit,
            message: message.to_string(),
            is_hung: false,
            errno: None,
        }
    }

    pub fn with_errno(self, errno: Option<i32>) -> Failure {
        Failure { errno, ..self }
    }

    /// Whether the daemon did not know the request, or the command its answer. Every release says so in these words.
    pub fn is_of_versions(&self) -> bool {
        self.errno.is_none() && self.message.contains("another version of varvefs")
    }

    /// Puts what the failure is about in front of its cause.
    pub fn about(self, subject: impl Display) -> Failure {
        let message = format!("{subject}: {}", self.message);
        Failure { message, ..self }
    }

    /// Adds the next step.
    pub fn advise(self, advice: impl Display) -> Failure {
        let message = format!("{}; {advice}", self.message);
        Failure { message, ..self }
    }
}

impl Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.message)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        let text = error.to_string();
        let cause = text.split(" (os error").next().unwrap_or(&text);
        match error.raw_os_error() {
            Some(libc::EIO) => Failure::with(Exit::Unavailable, cause),
            _ => Failure::new(cause),
        }
        .with_errno(error.raw_os_error())
    }
}

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Failure {
        match error {
            store::Error::Unavailable(_) | store::Error::Damaged(_) => {
                Failure::with(Exit::Unavailable, error)
            }
            _ => Failure::new(error),
        }
    }
}

impl From<fs::Error> for Failure {
    fn from(error: fs::Error) -> Failure {
        let errno = Some(error.errno());
        if error.is_unavailable() {
            Failure::with(Exit::Unavailable, error).with_errno(errno)
        } else {
            Failure::new(error).with_errno(errno)
        }
    }
}

/// Names the path that an error is about.
pub trait At<T> {
    fn at(self, path: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Into<Failure>> At<T> for std::result::Result<T, E> {
    fn at(self, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|error| error.into().about(shown(path)))
    }
}

/// A path as text that is safe to print.
pub fn shown(path: impl AsRef<Path>) -> String {
    printable(path.as_ref().as_os_str())
}

/// Escapes what could drive a terminal in a message, and keeps its lines and its escapes as they are.
pub fn tame(message: &str) -> String {
    let mut text = String::with_capacity(message.len());
    for character in message.chars() {
        match character {
            '\t' | '\n' | ' '..='~' => text.push(character),
            _ => text.push_str(&shown(character.encode_utf8(&mut [0; 4]))),
        }
    }
    text
}
