//! Which paths hold the same slots, and so what a version added and what letting it go would free.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use rangemap::RangeMap;

use crate::catalog::{Content, ContentId, Fate, HistoryId, Holder, LogicalTime, Tables, Version};
use crate::content::{Extent, Ranges};
use crate::fs::error::Result;
use crate::fs::namespace::Layouts;

/// Paths, each after its parent.
pub(super) type Paths = BTreeSet<(HistoryId, HistoryId)>;

/// Who keeps a content, apart from the versions that are asked about.
#[derive(Clone, Default, PartialEq)]
struct Keepers {
    is_current: bool,
    paths: Paths,
}

/// When each content was first saved at a path that is listed.
#[derive(Default)]
pub(super) struct FirstSaves(HashMap<ContentId, LogicalTime>);

/// Answers for one state of the tables.
pub(super) struct Sharing<'a> {
    tables: &'a Tables,
    layouts: Layouts,
    /// The parent of each history, unless that was renamed away and so keeps nothing by itself.
    parents: HashMap<HistoryId, Option<HistoryId>>,
}

impl<'a> Sharing<'a> {
    pub fn new(tables: &'a Tables) -> Sharing<'a> {
        Sharing {
            tables,
            layouts: Layouts::default(),
            parents: HashMap::new(),
        }
    }

    fn parent_if_listed(&mut self, id: HistoryId) -> Result<Option<HistoryId>> {
        if let Some(known) = self.parents.get(&id) {
            return Ok(*known);
        }
        let found = self.tables.history_by_id(id)?;
        let parent = found
            .filter(|it| !matches!(it.1.fate, Fate::Moved { .. }))
            .map(|it| it.0.0);
        self.parents.insert(id, parent);
        Ok(parent)
    }

    /// Its slots, less those that come from its base if the caller `has_counted` that.
    pub fn slots(
        &mut self,
        id: ContentId,
        has_counted: impl FnOnce(ContentId) -> bool,
    ) -> Result<Vec<Range<u64>>> {
        Ok(match self.tables.get::<Content>(&id)? {
            None => Vec::new(),
            Some(it) if it.base == ContentId(0) || has_counted(it.base) => {
                it.layout.slots().collect()
            }
            Some(_) => self
                .layouts
                .resolve(self.tables, id)?
                .layout
                .slots()
                .collect(),
        })
    }

    /// Visits the holders of each content that may have one of these slots, unless it has been `seen`.
    pub fn visit_holders(
        &mut self,
        slots: &Ranges,
        seen: &mut BTreeSet<ContentId>,
        mut visit: impl FnMut(&mut Self, ContentId, Holder) -> Result<()>,
    ) -> Result<()> {
        let near = self.tables.contents_near(slots)?.into_iter();
        let mut ahead = Vec::from_iter(near.filter(|it| seen.insert(*it)));
        while let Some(content) = ahead.pop() {
            for holder in self.tables.likely_holders_of(content)? {
                match holder {
                    Holder::Edit(edit) => ahead.extend(seen.insert(edit).then_some(edit)),
                    holder => visit(self, content, holder)?,
                }
            }
        }
        Ok(())
    }

    /// The slots of these contents that no current file has, each with the paths that keep it by a
    /// version for which `is_meant` is false.
    pub fn past_slots(
        &mut self,
        contents: &BTreeSet<ContentId>,
        is_meant: impl Fn(HistoryId, u64) -> bool,
    ) -> Result<RangeMap<u64, Paths>> {
        let mut slots = Ranges::default();
        for &content in contents {
            slots.extend(self.slots(content, |base| contents.contains(&base))?);
        }
        let mut keepers = HashMap::<ContentId, Keepers>::new();
        self.visit_holders(&slots, &mut BTreeSet::new(), |sharing, content, holder| {
            match holder {
                Holder::Version((id, number), _) if !is_meant(id, number) => {
                    if let Some(parent) = sharing.parent_if_listed(id)? {
                        keepers
                            .entry(content)
                            .or_default()
                            .paths
                            .insert((parent, id));
                    }
                }
                Holder::File(_) => keepers.entry(content).or_default().is_current = true,
                _ => {}
            }
            Ok(())
        })?;
        let mut found = RangeMap::from_iter(slots.iter().map(|it| (it, Paths::new())));
        for (&content, kept) in &keepers {
            for range in self.slots(content, |base| keepers.get(&base) == Some(kept))? {
                if kept.is_current {
                    found.remove(range);
                    continue;
                }
                let parts = found.overlapping(&range);
                let parts = parts.map(|(it, paths)| {
                    (
                        it.start.max(range.start)..it.end.min(range.end),
                        paths | &kept.paths,
                    )
                });
                let parts = Vec::from_iter(parts);
                found.extend(parts);
            }
        }
        Ok(found)
    }

    /// The slots of a version that the one before it lacks. Those that an edit names itself are taken to be such.
    pub fn slots_beyond(&mut self, content: ContentId, previous: ContentId) -> Result<Ranges> {
        let mut is_edit = false;
        let own = self.slots(content, |base| {
            is_edit = base == previous;
            is_edit
        })?;
        let mut slots = Ranges::from_iter(own);
        if !is_edit {
            (self.slots(previous, |_| false)?.into_iter()).for_each(|it| slots.remove(it));
        }
        Ok(slots)
    }

    fn first_save(&mut self, content: ContentId, known: &mut FirstSaves) -> Result<LogicalTime> {
        if let Some(first) = known.0.get(&content) {
            return Ok(*first);
        }
        let mut first = LogicalTime(u64::MAX);
        for (history, version) in self.tables.versions_with(content)? {
            if version.saved < first && self.parent_if_listed(history)?.is_some() {
                first = version.saved;
            }
        }
        known.0.insert(content, first);
        Ok(first)
    }

    /// For each version, the packed size of those of its given slots that no version saved earlier has.
    /// Versions that are close in time name slots that are close, so they are best asked about together.
    pub fn added_bytes(
        &mut self,
        mut versions: Vec<(&Version, Ranges)>,
        known: &mut FirstSaves,
    ) -> Result<Vec<u64>> {
        let all = Ranges::from_iter(versions.iter().flat_map(|it| it.1.iter()));
        let last = versions.iter().map(|it| it.0.saved).max();
        for other in self.tables.contents_near(&all)? {
            let first = self.first_save(other, known)?;
            if Some(first) >= last {
                continue;
            }
            let named = self.slots(other, |_| true)?;
            for common in named.into_iter().flat_map(|it| all.within(it)) {
                let later = versions.iter_mut().filter(|it| first < it.0.saved);
                later.for_each(|it| it.1.remove(common.clone()));
            }
        }
        let added =
            |(version, slots): (&Version, Ranges)| match self.first_save(version.content, known)? {
                first if first < version.saved => Ok(0),
                _ => self.packed_bytes(slots.iter()),
            };
        versions.into_iter().map(added).collect()
    }

    /// What these slots take after compression, before parity.
    pub fn packed_bytes(&self, ranges: impl IntoIterator<Item = Range<u64>>) -> Result<u64> {
        let (mut bytes, mut extent) = (0.0, (0..0, 1.0));
        for mut slots in ranges {
            while !slots.is_empty() {
                if !extent.0.contains(&slots.start) {
                    let found = self.tables.floor::<Extent>(&(), &slots.start)?;
                    let ratio = |it: &Extent| {
                        f64::from(it.stored) / f64::from(it.length.saturating_sub(it.blank).max(1))
                    };
                    let found =
                        found.map(|(first, it)| (first..first + u64::from(it.length), ratio(&it)));
                    // Bytes that are not packed yet count as they are.
                    extent = found
                        .filter(|(held, _)| held.contains(&slots.start))
                        .unwrap_or((slots.clone(), 1.0));
                }
                let end = slots.end.min(extent.0.end);
                bytes += (end - slots.start) as f64 * extent.1;
                slots.start = end;
            }
        }
        Ok(bytes.round() as u64)
    }
}
