//! Remembers which folders need a look, and fills archive segments from them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::folders::{Folder, Unit};
use super::plan::{assign, column_length};
use super::queue::Queue;
use super::writer::length_of;
use crate::catalog::{ArchiveRule, Ino};
use crate::fs::compaction::pass::{Goal, Pass};
use crate::fs::compaction::waste::{ALLOWED, ALLOWED_TO_FINISH, TOLERATED, Waste};
use crate::fs::error::{Error, Result};
use crate::store::{self, Health, NodeId, SegmentId};

/// A folder lacks little if that is less than one part in so many.
const LITTLE: u64 = 16;
/// For lack of room a column is cut to no less than one part in so many.
const SHORTEST: u64 = 8;

/// What it knows holds while the rules are the same and no column has moved or gone.
#[derive(Default)]
pub struct Archiver {
    rules: BTreeMap<Ino, bool>,
    columns: BTreeMap<SegmentId, Vec<NodeId>>,
    /// The directories that it has looked at, and whether each was in an archive then.
    known: HashMap<Ino, bool>,
    due: BTreeSet<Ino>,
    /// The bytes for each disk when the last round began.
    waiting: BTreeMap<NodeId, u64>,
}

impl Archiver {
    /// Takes in what has changed since the last pass.
    pub fn catch_up(&mut self, pass: &Pass) -> Result<()> {
        let (committer, mut rules) = (pass.committer, BTreeMap::new());
        committer.scan(&(), |directory, ArchiveRule(is_archive)| {
            rules.insert(directory, is_archive);
            Ok(())
        })?;
        let columns = committer.store().archives().columns();
        let has_stayed = |(id, nodes)| columns.get(id) == Some(nodes);
        let is_same = rules == self.rules && self.columns.iter().all(has_stayed);
        match &pass.changed {
            Some(changed) if is_same && !rules.is_empty() => {
                for &ino in &changed.inodes {
                    let inode = committer.namespace().find_inode(ino)?;
                    let parent = inode.and_then(|it| it.path).map(|it| it.0);
                    let near = parent.into_iter().chain([ino]);
                    self.due
                        .extend(near.filter(|it| self.known.contains_key(it)));
                }
            }
            _ => (self.known, self.due) = (HashMap::new(), rules.keys().copied().collect()),
        }
        (self.rules, self.columns) = (rules, columns);
        Ok(())
    }

    /// Moves what can be moved at the price allowed, and returns whether that was anything. It waits while any data lacks parity.
    pub fn run(&mut self, pass: &mut Pass) -> Result<bool> {
        let (store, mut has_moved) = (pass.committer.store(), false);
        self.waiting.clear();
        if self.due.is_empty() {
            return Ok(has_moved);
        }
        if store.status().state != Health::Healthy {
            pass.outcome.is_hindered = true;
            return Ok(has_moved);
        }
        let folders = self.look(pass, &mut has_moved)?;
        let (archives, width) = (store.archives(), store.shape().data.into());
        let archived = Waste::of(&store.segments()).bytes;
        let work = assign(folders, archives.disks(), archived, width);
        let units = || (work.iter()).flat_map(|(&id, units)| units.iter().map(move |it| (id, it)));
        for (id, unit) in units() {
            *self.waiting.entry(id).or_default() += unit.lacks(Some(id));
        }
        pass.total = pass.done + self.waiting.values().sum::<u64>();
        // A few new folders wait for more, rather than use up what may be wasted.
        let takes_new = pass.goal == Goal::Asked || units().count() as u64 >= width;
        for allowed in [ALLOWED, ALLOWED_TO_FINISH] {
            let is_wanted = |id, unit: &Unit| match allowed {
                ALLOWED => takes_new || unit.home().is_some(),
                _ => unit.lacks(Some(id)) <= unit.bytes() / LITTLE,
            };
            let queues = (work.iter())
                .map(|(&id, units)| Queue::new(id, units.iter().filter(|it| is_wanted(id, it))));
            let filled = fill(pass, queues.collect(), allowed, &mut has_moved);
            self.columns.append(&mut archives.columns());
            match filled {
                Err(Error::Store(store::Error::NoSpace)) => {}
                // A change of nodes has sealed the segment.
                Err(Error::Store(store::Error::Gone)) => pass.outcome.is_early = true,
                filled => filled?,
            }
        }
        Ok(has_moved)
    }

    /// Segments with too few columns, whose files could make full ones with those that wait. They hold
    /// about as much as those need.
    pub fn partners(&self, pass: &Pass) -> BTreeSet<SegmentId> {
        let (shape, mut segments) = (
            pass.committer.store().shape(),
            pass.committer.store().segments(),
        );
        let columns = |id| self.columns.get(&id).map_or(&[][..], |it| it);
        segments.retain(|it| {
            !Waste::of([it]).is_within(TOLERATED, shape)
                && columns(it.id)
                    .iter()
                    .any(|node| !self.waiting.contains_key(node))
        });
        segments.sort_by_key(|it| columns(it.id).len());
        let mut wanted = self.waiting.values().sum::<u64>() * u64::from(shape.data);
        segments.retain(|it| {
            let is_wanted = wanted > 0;
            wanted = wanted.saturating_sub(it.length);
            is_wanted
        });
        segments.iter().map(|it| it.id).collect()
    }

    /// Returns the folders that are not yet on one disk. Those stay due, and so do those with warm files.
    fn look(&mut self, pass: &mut Pass, has_moved: &mut bool) -> Result<Vec<Folder>> {
        let (mut ahead, mut folders) = (Vec::from_iter(std::mem::take(&mut self.due)), Vec::new());
        let mut seen = HashSet::<Ino>::from_iter(ahead.iter().copied());
        while let Some(directory) = ahead.pop() {
            let Some(is_archive) = pass.committer.namespace().archive_rule(directory)? else {
                self.known.remove(&directory);
                continue;
            };
            self.known.insert(directory, is_archive);
            let mut members = pass.members_of(directory)?;
            let is_new = |it: &&Ino| {
                let rule = self.rules.get(it).unwrap_or(&is_archive);
                self.known.get(it) != Some(rule) && seen.insert(**it)
            };
            ahead.extend(members.directories.iter().filter(is_new));
            let mut is_done = true;
            if is_archive {
                let folder = pass.locate(&mut members)?;
                is_done = folder.whole.lacks(folder.whole.home()) == 0;
                folders.extend((!is_done).then_some(folder));
            } else if !self.columns.is_empty() {
                let before = pass.done;
                for &content in &members.cold {
                    is_done &= pass.stripe_again(content)?;
                }
                *has_moved |= pass.done > before;
            }
            pass.outcome.is_early |= members.has_warm;
            self.due
                .extend((members.has_warm || !is_done).then_some(directory));
        }
        Ok(folders)
    }
}

/// Writes segments until the queues are empty, or the next would waste more than is `allowed`.
fn fill(pass: &mut Pass, mut queues: Vec<Queue>, allowed: u64, has_moved: &mut bool) -> Result<()> {
    let (store, mut left) = (pass.committer.store(), HashSet::new());
    let (archives, shape, mut waste) = (
        store.archives(),
        store.shape(),
        Waste::of(&store.segments()),
    );
    loop {
        // Whoever asks may have the last of the room, which each round gives back.
        let kept = u64::from(pass.goal != Goal::Asked) * pass.space().low_water();
        let spare = pass.space().room().saturating_sub(kept) / u64::from(shape.data);
        let longest = archives.longest_column();
        if spare < longest / SHORTEST {
            return Err(store::Error::NoSpace.into());
        }
        let longest = longest.min(spare).max(1);
        (queues.iter_mut()).try_for_each(|it| it.look_ahead(pass, longest, &mut left))?;
        queues.retain(|it| it.bytes() > 0);
        queues.sort_by_key(|it| Reverse(it.bytes()));
        let nodes = archives.fit_together(&Vec::from_iter(queues.iter().map(|it| it.home)));
        let (chosen, others): (Vec<_>, Vec<_>) =
            queues.iter_mut().partition(|it| nodes.contains(&it.home));
        let bytes = |queues: &[&mut Queue]| Vec::from_iter(queues.iter().map(|it| it.bytes()));
        let length = column_length(&bytes(&chosen), &bytes(&others), longest);
        let is_allowed = |lengths: &[u64]| {
            [waste, Waste::default()]
                .iter()
                .any(|it| it.with(lengths, shape).is_within(allowed, shape))
        };
        if chosen.is_empty() || !is_allowed(&vec![length; chosen.len()]) {
            return Ok(());
        }
        let mut columns = Vec::new();
        for queue in chosen {
            columns.push((queue.home, queue.take(pass, length)?));
        }
        let lengths = Vec::from_iter(columns.iter().map(|it| length_of(&it.1)));
        if !is_allowed(&lengths) {
            return Ok(());
        }
        waste = waste.with(&lengths, shape);
        *has_moved |= pass.write_archive(columns)? > 0;
    }
}
