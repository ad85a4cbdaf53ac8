//! What can go wrong in a store. Each message names the cause and, where there is one, the next step.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The read needs more patience than it was given.
    #[error("the read would have to wait")]
    WouldBlock,
    #[error("the store is full; `varvefs status` says how to make room")]
    NoSpace,
    #[error("the store is read-only: {0}")]
    ReadOnly(String),
    /// The bytes may come back with an absent node.
    #[error("{0}")]
    Unavailable(String),
    /// All nodes answered, and the bytes are not on them.
    #[error("{0}")]
    Damaged(String),
    /// The segment was dropped. Whoever held the address must look it up again.
    #[error("the data has been moved")]
    Gone,
    /// Another writer holds the nodes.
    #[error("{0}")]
    Busy(String),
    /// The store is encrypted, and no key of it was given.
    #[error("{0}")]
    Locked(String),
    /// The request cannot be met, and nothing was changed.
    #[error("{0}")]
    Refused(String),
}

pub type Result<T> = std::result::Result<T, Error>;

pub fn refuse<T>(reason: impl Into<String>) -> Result<T> {
    Err(Error::Refused(reason.into()))
}
