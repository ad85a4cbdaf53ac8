//! What can go wrong in the filesystem, and the one mapping from that to errno.

use std::io;

use nix::libc;

use crate::catalog::{self, ContentId, Ino};
use crate::store;

/// What an operation would have to wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The file's dirty bytes aligned with its previous version, which is read from the nodes.
    Drained(Ino),
    /// The file's save, which has ended, made a version.
    Saved(Ino),
    /// Room on the nodes for so many bytes of data and of rows.
    Room { data: u64, rows: u64 },
    /// Fewer bytes in memory, and no commit that is catching up with them.
    Memory,
    /// Fewer rows in memory.
    FewerRows,
    /// Ballast behind what is in memory, and behind so many more bytes.
    Credit(u64),
    /// Room on the nodes beyond what deleting needs.
    Slack,
    /// To know whether two contents hold the same bytes.
    Comparison([ContentId; 2]),
    /// The history of a directory merged with that of the path which it has just taken.
    Merged,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// What any filesystem would answer.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Posix(i32),
    /// A refusal that needs explaining.
    #[error("{1}")]
    Refused(i32, String),
    #[error("the store is read-only; `varvefs status` shows whether nodes are absent")]
    ReadOnly,
    #[error("the store is being unmounted; mount it and try again")]
    Stopping,
    #[error("the call has to wait for {0:?}")]
    Needs(Need),
    #[error("interrupted; what was done so far is kept")]
    Interrupted,
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("{0}")]
    Catalog(String),
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<Need> for Error {
    fn from(need: Need) -> Error {
        Error::Needs(need)
    }
}

impl From<catalog::Error> for Error {
    fn from(error: catalog::Error) -> Error {
        match error {
            catalog::Error::Store(error) => Error::Store(error),
            other => Error::Catalog(other.to_string()),
        }
    }
}

impl Error {
    pub fn errno(&self) -> i32 {
        match self {
            Error::Posix(errno) | Error::Refused(errno, _) => *errno,
            Error::ReadOnly | Error::Stopping | Error::Store(store::Error::ReadOnly(_)) => {
                libc::EROFS
            }
            Error::Interrupted => libc::EINTR,
            Error::Store(store::Error::NoSpace) => libc::ENOSPC,
            Error::Needs(_) | Error::Store(store::Error::WouldBlock) => libc::EAGAIN,
            Error::Store(_) | Error::Catalog(_) => libc::EIO,
        }
    }

    /// Whether data cannot be had, for now or for good.
    pub fn is_unavailable(&self) -> bool {
        matches!(
            self,
            Error::Store(store::Error::Unavailable(_) | store::Error::Damaged(_))
        )
    }

    /// Whether the call needs more patience than it was given.
    pub fn would_block(&self) -> bool {
        matches!(
            self,
            Error::Needs(_) | Error::Store(store::Error::WouldBlock)
        )
    }

    /// A row refers to one that is not there.
    pub(super) fn dangling(what: &str) -> Error {
        Error::Store(store::Error::Damaged(format!("the catalog lacks {what}")))
    }
}

pub(super) fn refuse<T>(errno: i32) -> Result<T> {
    Err(Error::Posix(errno))
}
