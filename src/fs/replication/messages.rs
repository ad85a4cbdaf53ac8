//! What a replica asks of its source, and the replies. The order of fields and variants is the protocol.

use nix::libc;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::outcome::Progress;
use crate::catalog::{ContentId, Summary};
use crate::content::Layout;
use crate::fs::error::{Error, Result};
use crate::store::{Mark, StoreId};

/// Sorts after every key.
pub(super) const END: &[u8] = &[0xff];
/// A list of rows or parts is sent once it is this long.
pub(super) const FULL: usize = 512 << 10;
/// How many spans, sums or wants one message may have.
pub(super) const MAX_ITEMS: usize = 4096;
pub(super) const MAX_CANDIDATES: usize = 16 * MAX_ITEMS;
/// How many runs a content's layout may have on the replica.
pub(super) const MAX_RUNS: usize = 1 << 21;
pub(super) const MAX_BOOKMARK_RUNS: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// With the records that the replica's shown state, and its latest bytes, came from.
    Hello {
        replica: StoreId,
        marks: [Option<Mark>; 2],
    },
    /// The rows that changed after a record. Any [`Reply::Rows`] are followed by `Whole`, `Partial` or `Unknown`.
    Changes { since: Option<u64> },
    /// The sums of the next blocks of rows after a key.
    Sums { after: ByteBuf },
    /// All rows after the first key of each pair and up to the second, as [`Reply::Span`]s.
    Spans(Vec<(ByteBuf, ByteBuf)>),
    /// It is answered with the contents of which these could be edits.
    Offer(Vec<Want>),
    /// How many bytes the replica has of each of those. Any [`Reply::Parts`] are followed by `Done`.
    Send(Vec<u64>),
    /// The replica shows the run.
    Shown { is_whole: bool },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Hello(Source),
    /// Each key with its value, unless the row is gone.
    Rows(Vec<(ByteBuf, Option<ByteBuf>)>),
    /// The rows that were sent make this state.
    Whole(Summary),
    /// They were too many to be taken at one moment. What changed after this record is still to be asked for.
    Partial {
        sequence: u64,
    },
    /// The changes are known only from this record on, at which the rows had this digest.
    Unknown {
        sequence: u64,
        digest: u64,
    },
    /// The last key of each block, and the digest of its rows.
    Sums(Vec<(ByteBuf, u64)>),
    /// The rows from where the last one ended, up to this key.
    Span {
        through: ByteBuf,
        rows: Vec<(ByteBuf, ByteBuf)>,
    },
    Candidates(Vec<ContentId>),
    Parts(Vec<Part>),
    Done,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub store: StoreId,
    /// Whether each of the replica's marks is on its line. `None` if that is too old to tell.
    pub has_marks: [Option<bool>; 2],
    /// The store of which it was a replica, and the digest of its rows when it was promoted.
    pub promoted: Option<(StoreId, u64)>,
    /// The offsets of its time zone in winter and in summer, in seconds. Its policies count days there.
    pub offsets: [i32; 2],
    /// Whether it shows changes that it cannot commit. A run brings only what is committed.
    pub has_unsaved: bool,
}

/// A content that the replica lacks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Want {
    pub content: ContentId,
    pub size: u64,
    /// The replica has the bytes before this offset.
    pub from: u64,
    /// What the file held before, or zero.
    pub previous: ContentId,
    /// A content that the same file had, in the source's slots.
    pub bookmark: Option<(ContentId, Layout)>,
    /// Whether the replica would like such a layout of this one.
    pub wants_bookmark: bool,
    /// Whether it must be sent without reference to any other.
    pub is_plain: bool,
    /// Whether it is wanted also with parts that are [`Part::Lost`].
    pub takes_damage: bool,
}

/// The wants are answered in their order, each up to its size or until it is found `Gone` or `Damaged`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part {
    Bookmark(Layout),
    Edit(Edit),
    /// The source has dropped it since it sent the rows.
    Gone,
    Damaged,
    /// The source cannot read the next so many bytes.
    Lost(u64),
}

/// The next bytes of a content.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edit {
    pub steps: Vec<Step>,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
    /// The hash of the samples of what is copied, if there are any and the source could read them.
    pub check: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    Hole(u64),
    /// So many of the edit's bytes.
    New(u64),
    Copy {
        base: ContentId,
        from: u64,
        length: u64,
    },
}

impl Step {
    pub fn length(self) -> u64 {
        let (Step::Hole(length) | Step::New(length) | Step::Copy { length, .. }) = self;
        length
    }
}

/// The replica's way to its source.
pub trait Link {
    fn send(&mut self, request: &Request) -> Result<()>;
    fn receive(&mut self) -> Result<Reply>;
    /// It is called often, and fails if the run is to stop.
    fn report(&mut self, progress: Progress) -> Result<()>;

    fn ask(&mut self, request: &Request) -> Result<Reply> {
        self.send(request)?;
        self.receive()
    }
}

pub(super) fn malformed(what: &str) -> Error {
    let cause = format!("the other side broke the protocol: it sent {what}");
    Error::Refused(libc::EPROTO, cause)
}

pub(super) fn out_of_turn() -> Error {
    malformed("a message out of turn")
}

pub(super) fn require(is_right: bool, what: &str) -> Result<()> {
    is_right.then_some(()).ok_or_else(|| malformed(what))
}

/// Takes the source's replies, one by one.
pub(super) type Out<'a> = &'a mut dyn FnMut(Reply) -> Result<()>;
