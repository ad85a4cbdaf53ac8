//! What the user asks of a run, and is told about it.

use std::ffi::OsString;
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

/// No more paths than this are named.
pub(super) const MAX_LISTED: usize = 100;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunOptions {
    /// What the user called the other side.
    pub name: String,
    pub dry_run: bool,
    pub consent: Consent,
    /// Whether the run is shown also with versions that cannot be read whole.
    pub takes_damage: bool,
}

/// What the replica may lose.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Consent {
    #[default]
    Nothing,
    /// What the user was shown, by its [`Losses::fingerprint`].
    Listed(u64),
    Anything,
}

/// Bytes of versions that the replica lacked, and how many of them it has by now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// The replica shows the run.
    #[default]
    Shown,
    DryRun,
    /// It would lose what the user has not agreed to.
    Refused,
    /// The source cannot read some of it.
    Damaged,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    pub verdict: Verdict,
    /// The rows that differ, and among them the versions that come and go.
    pub rows: u64,
    pub new_versions: u64,
    pub dropped_versions: u64,
    /// The size of the versions that the replica lacked.
    pub version_bytes: u64,
    /// The part of that which it could not take from versions that it had.
    pub new_bytes: u64,
    pub losses: Losses,
    /// Whether more would go, unless new files of the same sizes turn out to have their bytes.
    pub may_lose_more: bool,
    /// How many versions the source cannot read, and some of their paths and numbers.
    pub damaged_versions: u64,
    pub damaged: Vec<(OsString, Option<u64>)>,
    /// Whether the replica knows that it cannot read some of what it has.
    pub is_replica_damaged: bool,
    /// Whether the source has changes in memory alone, which the run leaves out.
    pub lacks_unsaved: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum LossKind {
    /// So many versions, which the policy still keeps.
    Versions(u64),
    /// Its history would be kept for less.
    Policy,
    /// It would change in the snapshot of this name, or vanish from it.
    InSnapshot(OsString),
    /// The path is the name of a snapshot that would be dropped, or be locked for less.
    LockedSnapshot,
    /// The run is from the store that was restored from this replica, and takes its source's place.
    NewSource,
    /// The last run is so long ago that the source cannot show that it has gone on from there.
    Unproven,
    /// The source's history has aged by more than the time that has passed. A promotion would prune by that.
    Aged,
    /// Days and months, of which the policies keep the last versions, would end at other times.
    TimeZone,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Loss {
    /// From the root of the store.
    pub path: OsString,
    pub kind: LossKind,
}

/// What a run would take from the replica.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Losses {
    pub count: u64,
    pub listed: Vec<Loss>,
    pub versions: u64,
    /// The sizes of those versions together.
    pub bytes: u64,
    /// Of all of them, listed or not.
    pub fingerprint: u64,
}

impl Outcome {
    /// Why the run counts as failed, if it does.
    pub fn complaint(&self) -> Option<&'static str> {
        match self.verdict {
            Verdict::Shown if self.is_replica_damaged => {
                Some("the replica cannot read all that it has")
            }
            Verdict::Shown | Verdict::DryRun => None,
            Verdict::Refused => Some("it would take history from the replica, and needs --yes"),
            Verdict::Damaged => Some("the source cannot read some versions"),
        }
    }
}

impl Losses {
    pub(super) fn add(&mut self, path: impl Into<OsString>, kind: LossKind) {
        let (path, mut hasher) = (path.into(), XxHash3_64::new());
        let loss = Loss { path, kind };
        loss.hash(&mut hasher);
        self.fingerprint = self.fingerprint.wrapping_add(hasher.finish());
        if self.listed.last() != Some(&loss) {
            self.count += 1;
            (self.listed).extend((self.listed.len() < MAX_LISTED).then_some(loss));
        }
    }

    pub(super) fn are_accepted(&self, consent: Consent) -> bool {
        self.count == 0 || [Consent::Anything, Consent::Listed(self.fingerprint)].contains(&consent)
    }
}
