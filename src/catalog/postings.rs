//! What each row adds to the indexes. A posting follows from its row alone, so the indexes are no part
//! of the format, and are built again with the database.

use std::ops::Range;

use twox_hash::XxHash3_64;

use super::key::Name;
use super::replica_rows::STAGED;
use super::row::{parsed, unstaged};
use super::rows::*;
use crate::content::{Extent, Ranges};

/// Runs of a content that are closer than this share a posting.
pub(super) const SLOT_GAP: u64 = 4 << 10;
/// Spans of slots are filed by length, in classes of up to 16, 256, … slots. A search for those that
/// reach a slot then need not go far back in any class.
pub(super) const SPAN_CLASSES: u64 = 7;
const CLASS_SHIFT: u32 = 56;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Index {
    Names,
    SpecialFiles,
    Saves,
    Deletions,
    Renames,
    Heirs,
    Holders,
    Spans,
    Pasts,
    PastNames,
    Placements,
    Hashes,
    States,
    StagedNames,
    StagedVersions,
}

/// The kinds of row that refer to a content.
pub(super) mod holder {
    pub const VERSION: u64 = 0;
    pub const FILE: u64 = 1;
    pub const EDIT: u64 = 2;
    pub const PAST_FILE: u64 = 3;
}

/// One line of an index: its numbers, filled up with zeros, and its name if the index has names.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Posting {
    pub index: Index,
    pub numbers: [u64; 4],
    pub name: Name,
}

impl Index {
    pub const ALL: [Index; 15] = [
        Index::Names,
        Index::SpecialFiles,
        Index::Saves,
        Index::Deletions,
        Index::Renames,
        Index::Heirs,
        Index::Holders,
        Index::Spans,
        Index::Pasts,
        Index::PastNames,
        Index::Placements,
        Index::Hashes,
        Index::States,
        Index::StagedNames,
        Index::StagedVersions,
    ];

    /// Its table, the columns that hold numbers, and whether a name follows them.
    pub fn table(self) -> (&'static str, &'static [&'static str], bool) {
        match self {
            Index::Names => ("names", &["history", "parent"], true),
            Index::SpecialFiles => ("special_files", &["inode", "directory"], true),
            Index::Saves => ("saves", &["time", "history", "number"], false),
            Index::Deletions => ("deletions", &["time", "history", "key"], false),
            Index::Renames => ("renames", &["directory", "time"], false),
            Index::Heirs => ("heirs", &["source", "heir"], false),
            Index::Holders => ("holders", &["content", "kind", "id", "number"], false),
            Index::Spans => ("spans", &["place", "end_slot", "content"], false),
            Index::Pasts => ("pasts", &["history", "key"], false),
            Index::PastNames => (
                "past_names",
                &["inode", "directory", "cookie", "time"],
                true,
            ),
            Index::Placements => ("placements", &["segment", "slot"], false),
            Index::Hashes => ("hashes", &["hash", "slot"], false),
            Index::States => ("states", &["inode", "is_past", "time"], false),
            Index::StagedNames => ("staged_names", &["history", "parent"], true),
            Index::StagedVersions => (
                "staged_versions",
                &["content", "kind", "id", "number"],
                false,
            ),
        }
    }

    /// The values of the first column that share a checksum with `first`.
    pub fn bucket(self, first: u64) -> Range<u64> {
        let width = match self {
            Index::Saves | Index::Deletions => 1 << 26,
            Index::Spans => 16 * longest_span((first >> CLASS_SHIFT).min(SPAN_CLASSES)),
            Index::Placements => 1,
            Index::Hashes => 1 << 44,
            _ => 32,
        };
        first / width * width..(first / width * width).saturating_add(width)
    }

    pub fn posting(self, given: &[u64], name: Name) -> Posting {
        let mut numbers = [0; 4];
        numbers[..given.len()].copy_from_slice(given);
        Posting {
            index: self,
            numbers,
            name,
        }
    }
}

pub(super) fn longest_span(class: u64) -> u64 {
    16 << (4 * class)
}

/// The first column of a span.
pub(super) fn place(class: u64, slot: u64) -> u64 {
    class << CLASS_SHIFT | slot
}

pub(super) fn slots_of(span: &Posting) -> Range<u64> {
    span.numbers[0] % (1 << CLASS_SHIFT)..span.numbers[1]
}

/// Sorted ranges, joined across short gaps.
pub fn spans(ranges: &Ranges) -> Vec<Range<u64>> {
    let mut spans = Vec::<Range<u64>>::new();
    for range in ranges.iter() {
        match spans.last_mut() {
            Some(last) if range.start - last.end < SLOT_GAP => last.end = range.end,
            _ => spans.push(range),
        }
    }
    spans
}

/// A staged row can be found by the id of its path history, or the content of its version.
fn staged_posting(key: &[u8], value: &[u8]) -> Option<Posting> {
    let (key, value) = unstaged(key, value)?;
    if let Some(((parent, name), history)) = parsed::<PathHistory>(key, value?) {
        return Some(Index::StagedNames.posting(&[history.id.0, parent.0], name));
    }
    let ((history, number), version) = parsed::<Version>(key, value?)?;
    let numbers = [version.content.0, holder::VERSION, history.0, number];
    (version.content.0 != 0).then(|| Index::StagedVersions.posting(&numbers, Name::default()))
}

/// In order, and none twice. A row that cannot be understood has none.
pub(super) fn postings(key: &[u8], value: &[u8]) -> Vec<Posting> {
    if key.first() == Some(&STAGED) {
        return Vec::from_iter(staged_posting(key, value));
    }
    let mut found = Vec::new();
    let mut add =
        |index: Index, numbers: &[u64]| found.push(index.posting(numbers, Name::default()));
    if let Some((ino, inode)) = parsed::<Inode>(key, value) {
        add(Index::States, &[ino.0]);
        match (inode.body, inode.path) {
            (Body::File { content, .. }, _) => {
                add(Index::Holders, &[content.0, holder::FILE, ino.0])
            }
            (Body::Symlink(_) | Body::Special { .. }, Some((directory, name))) => {
                found.push(Index::SpecialFiles.posting(&[ino.0, directory.0], name));
            }
            _ => {}
        }
    } else if let Some(((parent, name), history)) = parsed::<PathHistory>(key, value) {
        // A history that moves may be at its new key before it has left the old, and no two rows may share a posting.
        let own = XxHash3_64::oneshot(key) >> 32;
        if let Fate::Deleted { at, .. } = history.fate {
            add(Index::Deletions, &[at.0, history.id.0, own]);
        }
        let is_plain = matches!(history.fate, Fate::Live(_))
            && history.last_number < 2
            && history.former.is_empty();
        if !is_plain && history.fate != Fate::Expired {
            add(Index::Pasts, &[history.id.0, own]);
        }
        found.push(Index::Names.posting(&[history.id.0, parent.0], name));
    } else if let Some(((history, number), version)) = parsed::<Version>(key, value) {
        add(Index::Saves, &[version.saved.0, history.0, number]);
        add(
            Index::Holders,
            &[version.content.0, holder::VERSION, history.0, number],
        );
    } else if let Some((id, content)) = parsed::<Content>(key, value) {
        add(Index::Holders, &[content.base.0, holder::EDIT, id.0]);
        let longest = longest_span(SPAN_CLASSES - 1);
        for span in spans(&content.layout.slots().collect()) {
            for start in span.clone().step_by(longest as usize) {
                let end = span.end.min(start + longest);
                let class = (0..SPAN_CLASSES).filter(|&it| longest_span(it) < end - start);
                add(
                    Index::Spans,
                    &[place(class.count() as u64, start), end, id.0],
                );
            }
        }
    } else if let Some(((ino, since), past)) = parsed::<PastInode>(key, value) {
        add(Index::States, &[ino.0, 1, since.0]);
        if let Body::File { content, .. } = past.inode.body {
            add(
                Index::Holders,
                &[content.0, holder::PAST_FILE, ino.0, since.0],
            );
        }
    } else if let Some((((directory, (cookie, name)), since), entry)) =
        parsed::<PastEntry>(key, value)
    {
        found.push(Index::PastNames.posting(&[entry.ino.0, directory.0, cookie, since.0], name));
    } else if let Some((first, extent)) = parsed::<Extent>(key, value) {
        add(Index::Placements, &[extent.at.segment.0, first]);
        if let Some(hash) = extent.fingerprint() {
            add(Index::Hashes, &[hash, first]);
        }
    } else if let Some(((heir, source), _)) = parsed::<Inheritance>(key, value) {
        add(Index::Heirs, &[source.0, heir.0]);
    } else if let Some((time, rename)) = parsed::<Rename>(key, value) {
        add(Index::Renames, &[rename.from.0.0, time.0]);
        add(Index::Renames, &[rename.to.0.0, time.0]);
    }
    // The empty content has no row, and nothing to keep.
    found.retain(|it| it.index != Index::Holders || it.numbers[0] != 0);
    found.sort_unstable();
    found.dedup();
    found
}
