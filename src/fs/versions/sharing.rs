//! Which paths hold the same slots, and so what a version added and what letting it go would free.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use rangemap::RangeMap;

use crate::catalog::{Content, ContentId, Fate, HistoryId, Holder, Tables, Version};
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

    /// Visits the holders of each content that may have one of these slots.
    pub fn visit_holders(
        &mut self,
        slots: &Ranges,
        mut visit: impl FnMut(&mut Self, ContentId, Holder) -> Result<()>,
    ) -> Result<()> {
        let mut seen = self.tables.contents_near(slots)?;
        let mut ahead = Vec::from_iter(seen.iter().copied());
        while let Some(content) = ahead.pop() {
            for holder in self.tables.holders_of(content)? {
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
        self.visit_holders(&slots, |sharing, content, holder| {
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

    /// The packed size of the slots that neither the version before it had, nor any that was saved earlier.
    pub fn added_bytes(&mut self, version: &Version, previous: ContentId) -> Result<u64> {
        let mut known = Ranges::from_iter(self.slots(previous, |_| false)?);
        let own = self.slots(version.content, |base| base == previous)?;
        let lacking =
            |known: &Ranges| Ranges::from_iter(own.iter().flat_map(|it| known.gaps(it.clone())));
        let mut others = self.tables.contents_near(&lacking(&known))?;
        others.insert(version.content);
        for other in others {
            for holder in self.tables.holders_of(other)? {
                if let Holder::Version((id, _), earlier) = holder
                    && earlier.saved < version.saved
                    && self.parent_if_listed(id)?.is_some()
                {
                    known.extend(self.slots(other, |_| false)?);
                    break;
                }
            }
        }
        self.packed_bytes(lacking(&known).iter())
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
