//! Works out, on the source, each content that the replica wants as an edit of those that it has.
//!
//! Bytes that lie in the same slots are the same, which is known without reading any. The rest are aligned with
//! the file's previous version, since compaction may have given equal bytes other slots.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeMap;

use super::messages::{
    Edit, FULL, MAX_BOOKMARK_RUNS, MAX_CANDIDATES, MAX_ITEMS, Out, Part, Reply, Step, Want, require,
};
use super::samples::{Gather, samples};
use crate::catalog::{ContentId, Holder, Stage};
use crate::content::{Aligner, Effort, Piece, Ranges, WINDOW};
use crate::fs::error::Result;
use crate::fs::namespace::{ContentHeader, Namespace, Resolved};
use crate::fs::write::{Committer, Stored};

const MAX_STEPS: usize = 8192;
/// For fewer bytes than this, no other file is sought that has them.
const WORTH_SEEKING: u64 = 32 << 10;
const RANGES_SOUGHT: usize = 16;
const MAX_BASES: usize = MAX_CANDIDATES / MAX_ITEMS;
const READ_AHEAD: u64 = 8 * WINDOW;
/// A bookmark of up to the first number of runs is always sent, and one of up to the second if it is needed.
const BOOKMARK_RUNS: (usize, usize) = (256, MAX_BOOKMARK_RUNS);

/// The wants of one offer, each with the contents of which it could be an edit, the likeliest first.
pub(super) struct Batch(Vec<(Want, Vec<ContentId>)>);

/// The contents that may share slots with the one that is wanted, other than its previous version.
fn relatives(ns: &mut Namespace, want: &Want) -> Result<Vec<ContentId>> {
    let Some(header) = ns.catalog().get::<ContentHeader>(&want.content)? else {
        return Ok(Vec::new());
    };
    let mut found = vec![header.base];
    if want.size < WORTH_SEEKING {
        return Ok(found);
    }
    let known = ns.resolve(want.previous).unwrap_or_default();
    let known = Ranges::from_iter(known.layout.slots());
    let own = ns.resolve(want.content).unwrap_or_default();
    let unknown = Ranges::from_iter(own.layout.slots().flat_map(|it| known.gaps(it)));
    let mut unknown = Vec::from_iter(unknown.iter());
    if unknown.iter().map(|it| it.end - it.start).sum::<u64>() < WORTH_SEEKING {
        return Ok(found);
    }
    unknown.sort_unstable_by_key(|it| std::cmp::Reverse(it.end - it.start));
    let longest = unknown.into_iter().take(RANGES_SOUGHT).collect();
    found.extend(ns.catalog().contents_near(&longest)?);
    let edits = ns.catalog().likely_holders_of(want.content)?.into_iter();
    found.extend(edits.filter_map(|it| match it {
        Holder::Edit(edit) => Some(edit),
        _ => None,
    }));
    Ok(found)
}

impl Batch {
    pub fn new(committer: &Committer, wants: Vec<Want>) -> Result<Batch> {
        let are_sound = wants.iter().all(|it| it.from < it.size);
        require(
            are_sound && wants.len() <= MAX_ITEMS,
            "too many wants, or an empty one",
        )?;
        let with_bases = |want: Want| {
            let mut bases = Vec::new();
            if !want.is_plain {
                let bookmarked = want.bookmark.as_ref().map(|it| it.0);
                let relatives = relatives(&mut committer.namespace(), &want)?;
                for id in [want.previous]
                    .into_iter()
                    .chain(bookmarked)
                    .chain(relatives)
                {
                    let is_new = id != ContentId(0) && id != want.content && !bases.contains(&id);
                    bases.extend((is_new && bases.len() < MAX_BASES).then_some(id));
                }
            }
            Ok((want, bases))
        };
        wants
            .into_iter()
            .map(with_bases)
            .collect::<Result<_>>()
            .map(Batch)
    }

    pub fn candidates(&self) -> Vec<ContentId> {
        let all = self.0.iter().flat_map(|it| &it.1).copied();
        Vec::from_iter(BTreeSet::from_iter(all))
    }

    /// `held` is how many bytes the replica has of each candidate.
    pub fn send(self, committer: &Committer, held: &[u64], out: Out) -> Result<()> {
        let candidates = self.candidates();
        require(held.len() == candidates.len(), "a list of the wrong length")?;
        let mut held = HashMap::<_, _>::from_iter(candidates.into_iter().zip(held.iter().copied()));
        let mut outbox = Outbox {
            parts: Vec::new(),
            bytes: 0,
            out,
        };
        for (want, bases) in &self.0 {
            let bases = bases.iter().filter_map(|id| Some((*id, *held.get(id)?)));
            let bases = Vec::from_iter(bases.filter(|it| it.1 > 0));
            if send_content(committer, want, &bases, &mut outbox)? {
                held.insert(want.content, want.size);
            }
        }
        outbox.flush()
    }
}

struct Outbox<'a> {
    parts: Vec<Part>,
    bytes: usize,
    out: Out<'a>,
}

impl Outbox<'_> {
    fn add(&mut self, part: Part) -> Result<()> {
        self.bytes += match &part {
            Part::Edit(edit) => edit.bytes.len() + edit.steps.len() * size_of::<Step>(),
            Part::Bookmark(layout) => size_of_val(layout.runs()),
            Part::Gone | Part::Damaged | Part::Lost(_) => size_of::<Part>(),
        };
        self.parts.push(part);
        if self.bytes >= FULL {
            self.flush()
        } else {
            Ok(())
        }
    }

    fn flush(&mut self) -> Result<()> {
        match std::mem::take(&mut self.bytes) {
            0 => Ok(()),
            _ => (self.out)(Reply::Parts(std::mem::take(&mut self.parts))),
        }
    }
}

/// Returns whether all of it was sent.
fn send_content(
    committer: &Committer,
    want: &Want,
    bases: &[(ContentId, u64)],
    outbox: &mut Outbox,
) -> Result<bool> {
    let (mut offset, mut owes_bookmark) = (want.from, want.wants_bookmark);
    let mut is_whole = true;
    while offset < want.size {
        let Some(mut editor) = Editor::new(committer, want, bases)? else {
            return give_up(committer, want, outbox);
        };
        if std::mem::take(&mut owes_bookmark) && editor.deserves_bookmark(want)? {
            outbox.add(Part::Bookmark(editor.own.layout.clone()))?;
        }
        while offset < want.size {
            let edit = editor.edit_from(offset);
            if !editor.is_current()? {
                break;
            }
            match edit {
                Err(error) if error.is_unavailable() && want.takes_damage => {
                    let step = editor.steps_from(offset)[0];
                    offset += step.length();
                    is_whole = false;
                    outbox.add(match step {
                        Step::New(length) => Part::Lost(length),
                        step => Part::Edit(Edit {
                            steps: vec![step],
                            ..Edit::default()
                        }),
                    })?;
                }
                Err(error) if error.is_unavailable() => return give_up(committer, want, outbox),
                edit => {
                    let edit = edit?;
                    offset += edit.steps.iter().map(|it| it.length()).sum::<u64>();
                    outbox.add(Part::Edit(edit))?;
                }
            }
        }
    }
    Ok(is_whole)
}

fn give_up(committer: &Committer, want: &Want, outbox: &mut Outbox) -> Result<bool> {
    let is_kept = committer
        .namespace()
        .catalog()
        .is_referred_to(want.content)?;
    outbox.add(if is_kept { Part::Damaged } else { Part::Gone })?;
    Ok(false)
}

/// One content and its bases, as they lay at one moment.
struct Editor<'a> {
    committer: &'a Committer,
    own: Arc<Resolved>,
    /// For each slot that a base has: the base, and its offset there less the slot.
    slots: RangeMap<u64, (ContentId, u64)>,
    previous: Option<(ContentId, Stored<'a>, Aligner)>,
    /// The contents whose bytes are read, and the count of compaction's marks at that moment.
    read: (Vec<ContentId>, u64),
    prefetched: u64,
}

impl<'a> Editor<'a> {
    /// `None` if the source does not have the content.
    fn new(
        committer: &'a Committer,
        want: &Want,
        bases: &[(ContentId, u64)],
    ) -> Result<Option<Editor<'a>>> {
        let mut files = committer.files();
        let (markings, ns) = (files.markings(), files.namespace());
        let mut resolve = |id| {
            let Some(header) = ns.catalog().get::<ContentHeader>(&id)? else {
                return Ok(None);
            };
            match ns.resolve(id) {
                Err(error) if error.is_unavailable() => Ok(None),
                resolved => resolved.map(|it| Some((header, it))),
            }
        };
        let Some((header, own)) = resolve(want.content)? else {
            return Ok(None);
        };
        let layouts = bases.iter().map(|it| Ok(resolve(it.0)?.map(|it| it.1)));
        let layouts = layouts.collect::<Result<Vec<_>>>()?;
        drop(files);
        require(own.layout.size() == want.size, "a want of the wrong size")?;
        let mut editor = Editor {
            committer,
            own,
            slots: RangeMap::new(),
            previous: None,
            read: (vec![want.content], markings),
            prefetched: 0,
        };
        for (&(id, held), resolved) in bases.iter().zip(layouts).rev() {
            let bookmark = want
                .bookmark
                .as_ref()
                .filter(|it| it.0 == id)
                .map(|it| &it.1);
            for layout in bookmark
                .into_iter()
                .chain(resolved.as_ref().map(|it| &it.layout))
            {
                for run in layout.within(0..held) {
                    if let Some(slots) = run.slots() {
                        let shift = run.offset.wrapping_sub(slots.start);
                        editor.slots.insert(slots, (id, shift));
                    }
                }
            }
            // A save has been aligned with its base already.
            let is_aligned = header.stage == Stage::Hot && header.base == id;
            if let Some(resolved) = resolved.filter(|it| it.layout.size() <= held)
                && id == want.previous
                && !is_aligned
            {
                let reader = committer.packer().reader();
                let stored = Stored::new(reader, resolved);
                editor.previous = Some((id, stored, Aligner::new(Effort::Quick)));
                editor.read.0.push(id);
            }
        }
        Ok(Some(editor))
    }

    /// A long one is needed where the source drops each version before the next run.
    fn deserves_bookmark(&self, want: &Want) -> Result<bool> {
        let (runs, ns) = (self.own.layout.runs().len(), self.committer.namespace());
        Ok(runs <= BOOKMARK_RUNS.0
            || (runs <= BOOKMARK_RUNS.1
                && want.previous != ContentId(0)
                && !ns.catalog().is_referred_to(want.previous)?))
    }

    /// Whether what has been read so far is right. Compaction blanks the slots that nothing names any more.
    fn is_current(&self) -> Result<bool> {
        let files = self.committer.files();
        for id in &self.read.0 {
            if files.view().catalog().get::<ContentHeader>(id)?.is_none() {
                return Ok(false);
            }
        }
        Ok(files.markings() == self.read.1)
    }

    /// The steps from `start` on that the slots give, as far as their new bytes lie in one window.
    fn steps_from(&self, start: u64) -> Vec<Step> {
        let layout = &self.own.layout;
        let (mut steps, mut at, mut limit) = (Vec::new(), start, layout.size());
        for run in layout.within(start..layout.size()) {
            let Some(mut slots) = run.slots() else { break };
            push(&mut steps, Step::Hole(run.offset - at));
            at = run.offset;
            while !slots.is_empty() {
                let next = self.slots.overlapping(&slots).next();
                let step = match next {
                    _ if steps.len() >= MAX_STEPS => return steps,
                    Some((found, &(base, shift))) if found.start <= slots.start => Step::Copy {
                        base,
                        from: slots.start.wrapping_add(shift),
                        length: found.end.min(slots.end) - slots.start,
                    },
                    _ if at >= limit => return steps,
                    _ => {
                        limit = limit.min((at / WINDOW + 1) * WINDOW);
                        let end = next.map_or(slots.end, |it| it.0.start);
                        Step::New((end - slots.start).min(limit - at))
                    }
                };
                push(&mut steps, step);
                (slots.start, at) = (slots.start + step.length(), at + step.length());
            }
        }
        push(&mut steps, Step::Hole(layout.size() - at));
        steps
    }

    fn edit_from(&mut self, start: u64) -> Result<Edit> {
        let (reader, own) = (self.committer.packer().reader(), self.own.clone());
        let mut edit = Edit {
            steps: self.steps_from(start),
            ..Edit::default()
        };
        let mut gather = Gather::default();
        for (step, range) in placed(&edit.steps, start) {
            if let Step::New(length) = step {
                if length == WINDOW && self.prefetched < range.end + READ_AHEAD / 2 {
                    let ahead = self.prefetched.max(range.end)..range.end + READ_AHEAD;
                    self.prefetched = ahead.end;
                    reader.prefetch(own.layout.within(ahead).collect());
                }
                gather.add(&own.layout, range);
            }
        }
        edit.bytes = gather.read(reader)?;
        if let Some((base, stored, aligner)) = &mut self.previous {
            edit = aligned(&edit, start, |offset, bytes| {
                (*base, aligner.align(stored, offset, bytes))
            });
        }
        let mut gather = Gather::default();
        for sample in samples(&edit.steps, start, own.layout.size()) {
            gather.add(&own.layout, sample.own);
        }
        edit.check = gather.hash(reader);
        Ok(edit)
    }
}

fn placed(steps: &[Step], mut at: u64) -> impl Iterator<Item = (Step, Range<u64>)> {
    steps.iter().map(move |&step| {
        at += step.length();
        (step, at - step.length()..at)
    })
}

/// The edit, with what `align` finds of its new bytes copied instead.
fn aligned(
    edit: &Edit,
    start: u64,
    mut align: impl FnMut(u64, &[u8]) -> (ContentId, Vec<Piece>),
) -> Edit {
    let (mut result, mut rest) = (Edit::default(), edit.bytes.as_slice());
    for (step, range) in placed(&edit.steps, start) {
        let Step::New(length) = step else {
            push(&mut result.steps, step);
            continue;
        };
        let (base, pieces) = align(range.start, &rest[..length as usize]);
        for piece in pieces {
            let step = match piece {
                // A shorter copy could take more room than its bytes.
                Piece::Old { from, length } if length >= size_of::<Step>() as u64 => {
                    Step::Copy { base, from, length }
                }
                Piece::Old { length, .. } | Piece::New { length } => {
                    result.bytes.extend_from_slice(&rest[..length as usize]);
                    Step::New(length)
                }
            };
            rest = &rest[step.length() as usize..];
            push(&mut result.steps, step);
        }
    }
    result
}

/// Adds a step, as a part of the last if it continues that.
fn push(steps: &mut Vec<Step>, step: Step) {
    match (steps.last_mut(), step) {
        _ if step.length() == 0 => {}
        (Some(Step::New(length)), Step::New(more)) => *length += more,
        (
            Some(Step::Copy { base, from, length }),
            Step::Copy {
                base: other,
                from: next,
                ..
            },
        ) if (*base, *from + *length) == (other, next) => *length += step.length(),
        _ => steps.push(step),
    }
}
