//! Who refers to a content, a slot, an inode or a segment.
//!
//! Compaction frees what these find no reference to. So they check that the database has lost nothing that
//! would change the answer, but for [`Tables::contents_near`], [`Tables::extents_over`],
//! [`Tables::likely_holders_of`], [`Tables::versions_with`] and [`Tables::repeated_extents`].

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::error::Result;
use super::postings::{Index, Posting, SPAN_CLASSES, holder, longest_span, place, slots_of, spans};
use super::row::Row;
use super::rows::*;
use super::tables::Tables;
use crate::content::{Extent, Ranges};
use crate::store::SegmentId;

type Pager = fn(&Tables, Index, &mut Range<u64>, bool, usize) -> Result<Vec<Posting>>;

/// A row that refers to a content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Holder {
    Version((HistoryId, u64), Version),
    /// The file holds these bytes now.
    File(Ino),
    PastFile((Ino, LogicalTime), PastInode),
    /// A content that is an edit of it.
    Edit(ContentId),
}

impl Tables {
    fn holder(&self, posting: &Posting) -> Result<Option<Holder>> {
        let [content, kind, id, number] = posting.numbers;
        let has_it = |inode: &Inode| matches!(inode.body, Body::File { content: held, .. } if held.0 == content);
        Ok(match kind {
            holder::VERSION => {
                let key = (HistoryId(id), number);
                let found = self.posted(posting, &key, |it: &Version| it.content.0 == content)?;
                found.map(|it| Holder::Version(key, it))
            }
            holder::FILE => {
                (self.posted(posting, &Ino(id), has_it)?).map(|_| Holder::File(Ino(id)))
            }
            holder::PAST_FILE => {
                let key = (Ino(id), LogicalTime(number));
                let found = self.posted(posting, &key, |it: &PastInode| has_it(&it.inode))?;
                found.map(|it| Holder::PastFile(key, it))
            }
            _ => self
                .posted(posting, &ContentId(id), |it: &Content| it.base.0 == content)?
                .map(|_| Holder::Edit(ContentId(id))),
        })
    }

    pub fn holders_of(&self, content: ContentId) -> Result<Vec<Holder>> {
        let postings = self.all_postings(Index::Holders, content.0)?;
        postings
            .iter()
            .filter_map(|it| self.holder(it).transpose())
            .collect()
    }

    /// As `holders_of`, at a fraction of the cost, for a caller that frees nothing on the answer.
    pub fn likely_holders_of(&self, content: ContentId) -> Result<Vec<Holder>> {
        self.holders_up_to(content, holder::PAST_FILE)
    }

    /// The versions among those. It takes no longer for a content that very many others are edits of.
    pub fn versions_with(&self, content: ContentId) -> Result<Vec<(HistoryId, Version)>> {
        let version = |holder| match holder {
            Holder::Version((history, _), version) => Some((history, version)),
            _ => None,
        };
        let holders = self.holders_up_to(content, holder::VERSION)?;
        Ok(holders.into_iter().filter_map(version).collect())
    }

    fn holders_up_to(&self, content: ContentId, kind: u64) -> Result<Vec<Holder>> {
        let postings = self.postings_up_to(Index::Holders, [content.0, kind])?;
        postings
            .iter()
            .filter_map(|it| self.holder(it).transpose())
            .collect()
    }

    /// Whether a file or a version has it, now or in a past tree.
    pub fn is_referred_to(&self, content: ContentId) -> Result<bool> {
        for posting in self.all_postings(Index::Holders, content.0)? {
            if posting.numbers[1] != holder::EDIT && self.holder(&posting)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The contents that may name one of these slots themselves, and not by way of their base.
    pub fn contents_near(&self, slots: &Ranges) -> Result<BTreeSet<ContentId>> {
        Ok(self.spans_near(slots, Tables::page)?.into_keys().collect())
    }

    /// The same, and none is missing from the index or the rows.
    pub fn contents_using(&self, slots: &Ranges) -> Result<BTreeSet<ContentId>> {
        let mut found = BTreeSet::new();
        for (id, posting) in self.spans_near(slots, Tables::whole_page)? {
            found.extend(self.posted(&posting, &id, |_: &Content| true)?.map(|_| id));
        }
        Ok(found)
    }

    fn spans_near(&self, slots: &Ranges, page: Pager) -> Result<BTreeMap<ContentId, Posting>> {
        let (mut found, spans) = (BTreeMap::new(), spans(slots));
        for class in 0..SPAN_CLASSES {
            let reach = |span: &Range<u64>| {
                place(class, span.start.saturating_sub(longest_span(class) - 1))
                    ..place(class, span.end)
            };
            for mut places in spans.iter().map(reach).collect::<Ranges>().iter() {
                while !places.is_empty() {
                    let page = page(self, Index::Spans, &mut places, false, 1024)?.into_iter();
                    let touching = page.filter(|it| slots.within(slots_of(it)).next().is_some());
                    found.extend(touching.map(|it| (ContentId(it.numbers[2]), it)));
                }
            }
        }
        Ok(found)
    }

    /// Whether the inode has a row, or with `or_past` one of its past. A "no" does not come from a lost one.
    pub fn has_state(&self, ino: Ino, or_past: bool) -> Result<bool> {
        if self.get::<Inode>(&ino)?.is_some() || (or_past && self.any::<PastInode>(&ino)?) {
            return Ok(true);
        }
        for posting in self.all_postings(Index::States, ino.0)? {
            let is_there = match posting.numbers {
                [_, 0, ..] => self.posted(&posting, &ino, |_: &Inode| true)?.is_some(),
                [_, _, since, _] => {
                    or_past
                        && self
                            .posted(&posting, &(ino, LogicalTime(since)), |_: &PastInode| true)?
                            .is_some()
                }
            };
            if is_there {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The names that an inode once had.
    pub fn past_names_of(&self, ino: Ino) -> Result<Vec<(<PastEntry as Row>::Key, PastEntry)>> {
        let mut found = Vec::new();
        for posting in self.all_postings(Index::PastNames, ino.0)? {
            let [_, directory, cookie, since] = posting.numbers;
            let key = (
                (Ino(directory), (cookie, posting.name.clone())),
                LogicalTime(since),
            );
            found.extend(
                self.posted(&posting, &key, |it: &PastEntry| it.ino == ino)?
                    .map(|it| (key, it)),
            );
        }
        Ok(found)
    }

    /// In the order of their slots.
    pub fn extents_in(&self, segment: SegmentId) -> Result<Vec<(u64, Extent)>> {
        self.extents_by(Index::Placements, segment.0, |it| it.at.segment == segment)
    }

    pub fn extents_with(&self, fingerprint: u64) -> Result<Vec<(u64, Extent)>> {
        self.extents_by(Index::Hashes, fingerprint, |it| {
            it.fingerprint() == Some(fingerprint)
        })
    }

    /// For the next of these fingerprints that several extents may have: the lowest slot of those, and the
    /// fingerprint. The range is shortened to what is left of it.
    pub fn repeated_extents(&self, fingerprints: &mut Range<u64>) -> Result<Vec<(u64, u64)>> {
        let page = self.page(Index::Hashes, fingerprints, false, 1024)?;
        let groups = page.chunk_by(|one, next| one.numbers[0] == next.numbers[0]);
        let repeated = groups.filter(|it| it.len() > 1).map(|it| it[0].numbers);
        Ok(repeated.map(|it| (it[1], it[0])).collect())
    }

    fn extents_by(
        &self,
        index: Index,
        value: u64,
        holds: impl Fn(&Extent) -> bool,
    ) -> Result<Vec<(u64, Extent)>> {
        let mut found = Vec::new();
        for posting in self.all_postings(index, value)? {
            let first = posting.numbers[1];
            found.extend(self.posted(&posting, &first, &holds)?.map(|it| (first, it)));
        }
        Ok(found)
    }

    /// The first slot of each extent that has one of these.
    pub fn extents_over(&self, slots: &Ranges) -> Result<BTreeMap<u64, SegmentId>> {
        let (mut found, mut reached) = (BTreeMap::new(), 0);
        for range in slots.iter() {
            if range.end <= reached {
                continue;
            }
            let before = self.floor::<Extent>(&(), &range.start)?;
            let within = self.last_between::<Extent>(&range.start, &range.end, usize::MAX)?;
            for (first, extent) in before.into_iter().chain(within) {
                let end = first + u64::from(extent.length);
                found.extend((end > range.start).then_some((first, extent.at.segment)));
                reached = reached.max(end);
            }
        }
        Ok(found)
    }
}
