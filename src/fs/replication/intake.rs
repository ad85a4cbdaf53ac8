//! Makes a content on the replica out of the edits that arrive for it, in the replica's own slots.
//!
//! A content grows from its start, and its row always says how far it has come, so a broken run leaves
//! nothing to repair. Bytes that a content has are never changed.

use std::collections::HashMap;

use super::messages::{Edit, MAX_RUNS, Step, malformed, require};
use super::samples::{Gather, samples};
use super::state::Site;
use crate::catalog::{Content, ContentId, Stage, Stood};
use crate::content::{Layout, Run, Source, WINDOW};
use crate::fs::error::Result;
use crate::fs::namespace::Namespace;

/// A content's row is written again after so many bytes of edits.
const HELD_BYTES: usize = 8 << 20;
/// A longer chain of edits is ended with a whole layout.
const MAX_DEPTH: usize = 128;

pub(super) struct Intake {
    content: ContentId,
    size: u64,
    /// How far the edits have come.
    pub offset: u64,
    /// Those that are not in the row yet, and the memory that they take.
    steps: Vec<Step>,
    pieces: Vec<Vec<u8>>,
    held: usize,
    /// Set once a copy has turned out wrong. The edits are then only followed to their end.
    pub has_failed: bool,
}

impl Intake {
    pub fn new(content: ContentId, size: u64, offset: u64) -> Intake {
        Intake {
            content,
            size,
            offset,
            steps: Vec::new(),
            pieces: Vec::new(),
            held: 0,
            has_failed: false,
        }
    }

    /// `bases` are the contents that may be copied from, each with how many bytes of it.
    pub fn take(&mut self, site: &Site, edit: Edit, bases: &HashMap<ContentId, u64>) -> Result<()> {
        let (mut end, mut new) = (self.offset, 0);
        for step in &edit.steps {
            require(
                (1..=self.size - end).contains(&step.length()),
                "an edit beyond its file",
            )?;
            end += step.length();
            match *step {
                Step::Hole(_) => {}
                Step::New(length) => new += length,
                Step::Copy { base, from, length } => {
                    let held = bases.get(&base).filter(|_| base != self.content);
                    let held = held.ok_or_else(|| malformed("an edit of an unknown version"))?;
                    self.has_failed |= from.saturating_add(length) > *held;
                }
            }
        }
        let is_sound = end > self.offset && new == edit.bytes.len() as u64 && new <= WINDOW;
        require(is_sound, "an edit that contradicts itself")?;
        self.has_failed = self.has_failed || !self.copies_are_right(site, &edit)?;
        self.offset = end;
        if !self.has_failed {
            self.held += edit.bytes.len() + edit.steps.len() * size_of::<Step>();
            self.steps.extend(edit.steps);
            self.pieces.push(edit.bytes);
        }
        match self.held >= HELD_BYTES || end == self.size {
            true => self.flush(site),
            false => Ok(()),
        }
    }

    /// The next bytes get slots that no extent has, so reading them fails. Nothing is ever copied from the content.
    pub fn take_lost(&mut self, site: &Site, length: u64) -> Result<()> {
        let most = WINDOW.min(self.size - self.offset);
        require((1..=most).contains(&length), "an edit beyond its file")?;
        self.flush(site)?;
        self.offset += length;
        if self.has_failed {
            return Ok(());
        }
        site.grow(Vec::new(), 0, |ns, _| {
            let stood = ns
                .catalog()
                .get::<Stood>(&self.content)?
                .unwrap_or_default();
            ns.put_row(
                &self.content,
                &Stood {
                    is_damaged: true,
                    ..stood
                },
            );
            let slot = ns.take_slots(length);
            append(ns, self.content, &[Step::New(length)], slot)
        })
    }

    fn copies_are_right(&self, site: &Site, edit: &Edit) -> Result<bool> {
        if edit.check.is_none() {
            return Ok(true);
        }
        let mut gather = Gather::default();
        for sample in samples(&edit.steps, self.offset, self.size) {
            let base = site.committer.namespace().resolve(sample.base)?;
            gather.add(&base.layout, sample.in_base);
        }
        Ok(gather.hash_on_nodes(site.committer.packer().reader()) == edit.check)
    }

    pub fn flush(&mut self, site: &Site) -> Result<()> {
        let (steps, pieces) = (
            std::mem::take(&mut self.steps),
            std::mem::take(&mut self.pieces),
        );
        self.held = 0;
        if steps.is_empty() {
            return Ok(());
        }
        site.grow(pieces, size_of_val(steps.as_slice()) as u64, |ns, slot| {
            append(ns, self.content, &steps, slot)
        })
    }
}

/// Adds the steps to the end of the content. Their new bytes have the slots from `slot` on.
fn append(ns: &mut Namespace, id: ContentId, steps: &[Step], mut slot: u64) -> Result<()> {
    let old = ns.catalog().get::<Content>(&id)?;
    let first_base = steps.iter().find_map(|step| match step {
        Step::Copy { base, .. } => Some(*base),
        _ => None,
    });
    // A content that is there keeps its base, since others may rest on it.
    let mut base = old
        .as_ref()
        .map(|it| it.base)
        .or(first_base)
        .unwrap_or_default();
    let mut offset = old.as_ref().map_or(0, |it| it.layout.size());
    let mut layout = Layout::empty(offset + steps.iter().map(|it| it.length()).sum::<u64>());
    (old.iter().flat_map(|it| it.layout.runs())).for_each(|run| layout.push(*run));
    for &step in steps {
        let run = |source| Run {
            offset,
            length: step.length(),
            source,
        };
        match step {
            Step::Hole(_) => {}
            Step::New(length) => {
                layout.push(run(Source::Slots(slot)));
                slot += length;
            }
            Step::Copy { base: id, from, .. } if id == base => layout.push(run(Source::Base(from))),
            Step::Copy { base: id, from, .. } => {
                let other = ns.resolve(id)?;
                (other.layout.expand(run(Source::Base(from)))).for_each(|run| layout.push(run));
            }
        }
        require(
            layout.runs().len() <= MAX_RUNS,
            "a file in more pieces than the limit",
        )?;
        offset += step.length();
    }
    if base != ContentId(0) {
        let below = ns.resolve(base)?;
        let mut flat = layout
            .runs()
            .iter()
            .flat_map(|run| below.layout.expand(*run));
        require(
            flat.nth(MAX_RUNS).is_none(),
            "a file in more pieces than the limit",
        )?;
        let weight = below.weight + layout.runs().len();
        if below.depth >= MAX_DEPTH || weight > 4 * below.layout.runs().len() + 1024 {
            (base, layout) = (ContentId(0), layout.over(&below.layout));
        }
    }
    let stage = Stage::Hot;
    ns.put_row(
        &id,
        &Content {
            stage,
            base,
            layout,
        },
    );
    if old.is_some() {
        ns.forget_layout(id);
    }
    Ok(())
}
