//! What a command and the daemon say to each other: one request, any progress, one answer.
//!
//! Each message is a line of JSON, and no reader takes a line longer than it has allowed for.

use std::ffi::OsString;
use std::io::{self, BufRead, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::failure::{Exit, Failure, Result};
use crate::code::Family;
use crate::crypto::Keyring;
use crate::fs::replication::{ReplicationStatus, RunOptions};
use crate::fs::{ListingRequest, Policy, QuotaUse, Selection, Usage};
use crate::node::Place;
use crate::store::{Proof, Status};

/// Paths are relative to the root of the store.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Presence,
    Status,
    /// The state of the store as it was last found, which is at hand at once.
    LastStatus,
    Sync,
    /// Answered twice: at once, and after the last commit. In between, the command unmounts and
    /// sends one more line; if it hangs up instead, nothing happens.
    Stop,
    Log(OsString, Selection),
    /// No more than so many of the newest.
    NewestLog(OsString, Selection, usize),
    /// Where the tree of this time may be inexact.
    Doubts(OsString, i64),
    /// A directory, and a pattern for names below it.
    Find(OsString, OsString),
    Usage(OsString),
    List(ListingRequest),
    /// The long work that is under way, each with how much of how much it has done.
    Jobs,
    /// Those above, at and below a directory.
    Quotas(OsString),
    SetQuota(OsString, Option<u64>),
    Snapshots,
    /// For so many seconds from now.
    LockSnapshot(OsString, u64),
    Snapshot(OsString),
    DeleteSnapshot(OsString),
    Policy(OsString),
    SetPolicy(OsString, Option<Policy>),
    IsArchive(OsString),
    SetArchive(OsString, Option<bool>),
    Whereabouts(OsString),
    Prune {
        path: OsString,
        last: Option<u32>,
        within: Option<u64>,
        dry_run: bool,
    },
    Forget {
        path: OsString,
        dry_run: bool,
    },
    /// No field of `Forget`, which an older daemon would pass over.
    ForgetFile {
        path: OsString,
        dry_run: bool,
    },
    SaveOpenFiles(OsString),
    RulesAt(OsString, i64),
    FormerPath(OsString, i64),
    /// The inode numbers of the files at or below a path that programs have open to write.
    OpenToWrite(OsString),
    /// Whether the file at a path existed at a time, and history has nothing of it from then.
    LacksPast(OsString, i64),
    DropCached,
    /// A restore is under way until the command hangs up.
    Restoring,
    Compact,
    Repair,
    Scrub,
    HealFrom(Place),
    AddNode {
        place: Place,
        spare: bool,
        rack: Option<String>,
    },
    RemoveNode(Place),
    ReplaceNode {
        old: Place,
        new: Place,
    },
    /// What is left out stays as it is.
    Reshape {
        family: Option<Family>,
        data: Option<usize>,
        parity: Option<usize>,
        helpers: Option<usize>,
    },
    /// What one of those four would do.
    DryRun(Box<Request>),
    /// What would be pruned after `SetPolicy`, or `DeleteSnapshot`.
    PreviewPolicy(OsString, Option<Policy>),
    PreviewSnapshotDeletion(OsString),
    Rebalance,
    Cancel,
    DeclareLost(Place),
    /// The wrapped keys.
    Keys,
    ReplaceKeys(Keyring, Proof),
    /// Once it is answered, the connection carries the frames of the run.
    Replicate(Run),
    Promote,
}

/// Why a run has ended, as it travels. It is a part of that protocol, which [`Failure`] is not.
#[derive(Serialize, Deserialize)]
pub struct Cause {
    pub is_unavailable: bool,
    pub message: String,
}

impl From<&Failure> for Cause {
    fn from(failure: &Failure) -> Cause {
        Cause {
            is_unavailable: failure.exit == Exit::Unavailable,
            message: failure.message.clone(),
        }
    }
}

/// One store's part in a run of replication.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    /// That of the protocol.
    pub version: u32,
    pub direction: Direction,
    pub options: RunOptions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Direction {
    Send,
    Receive,
}

#[derive(Serialize, Deserialize)]
pub enum Reply<T> {
    Progress { done: u64, total: u64 },
    Answer(Result<T>),
}

/// Whether a daemon means to stay.
#[derive(Serialize, Deserialize)]
pub struct Presence {
    pub mountpoint: OsString,
    pub leaving: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub status: Status,
    /// Known only while the store is mounted.
    pub usage: Option<Usage>,
    /// Why the catalog is not in its directory, if it is not.
    #[serde(default)]
    pub catalog_warning: Option<String>,
    /// Those that the caller can reach, by their paths in the store.
    #[serde(default)]
    pub quotas: Vec<(OsString, QuotaUse)>,
    #[serde(default)]
    pub replication: ReplicationStatus,
}

/// How the name of the socket starts for every daemon of this store. The rest is random, so that
/// nobody can take the name first.
pub fn socket_prefix(store: &str) -> String {
    format!("varvefs-{store:.8}-")
}

/// A [`Reply`] as its line. As a tree of JSON values, a long log would take many times the memory.
pub type Answer = Vec<u8>;

pub fn line(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    to.write_all(&line(message)?)
}

pub fn receive<T: DeserializeOwned>(from: &mut impl BufRead, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    from.take(limit).read_until(b'\n', &mut line)?;
    if line.last() != Some(&b'\n') && (line.len() as u64) < limit {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    serde_json::from_slice(&line).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}
