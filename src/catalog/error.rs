//! What can go wrong in the catalog.

use crate::store;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Store(#[from] store::Error),
    /// The local copy is wrong; the nodes can make it right.
    #[error("the catalog is damaged: {0}")]
    Corrupt(String),
    #[error("cannot use the catalog: {0}; check its disk, or choose another place with --catalog")]
    Local(String),
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Error {
        use rusqlite::ErrorCode::{
            CannotOpen, DatabaseBusy, DiskFull, OutOfMemory, PermissionDenied, ReadOnly,
            SystemIoFailure,
        };
        match error.sqlite_error_code() {
            Some(
                CannotOpen | DatabaseBusy | DiskFull | OutOfMemory | PermissionDenied | ReadOnly
                | SystemIoFailure,
            ) => Error::Local(error.to_string()),
            _ => Error::Corrupt(error.to_string()),
        }
    }
}
