//! Removes what was marked dead: contents, then extents, then segments.
//!
//! Nothing is removed while a live row refers to it, and a segment is freed only by a commit that holds
//! the new places of its extents.

use std::collections::BTreeSet;

use super::mark::{Dead, Marks, Pins, Slots, on_live_base};
use super::pass::Pass;
use super::remark::edits_of;
use super::rows::Ids;
use super::victims::{Tallies, VictimSelection};
use crate::catalog::{Content, ContentId};
use crate::content::Extent;
use crate::fs::error::Result;
use crate::fs::namespace::{ContentHeader, Namespace};
use crate::fs::write::Files;
use crate::store::{SegmentId, Stream};

/// Small segments share a commit until this much has been moved, or a part of a small store.
const MOVED_AT_ONCE: u64 = 1 << 20;

/// What a mark has found, which the next need only bring up to date.
pub struct Survey {
    pub slots: Slots,
    tallies: Tallies,
}

fn rebase(ns: &mut Namespace, live: &Ids, id: ContentId, header: ContentHeader) -> Result<()> {
    if live.contains(id.0)
        && !live.contains(header.base.0)
        && let Some(content) = ns.catalog().get(&id)?
    {
        let rebased = on_live_base(ns.catalog(), live, content)?;
        ns.put_row(&id, &rebased);
    }
    Ok(())
}

fn remove_if_dead(ns: &mut Namespace, slots: &Slots, first: u64, extent: &Extent) {
    if slots.count(first..first + u64::from(extent.length)) == 0 {
        ns.remove_extent(first, extent);
    }
}

impl Pass<'_> {
    pub fn collect(&mut self, survey: &mut Option<Survey>) -> Result<()> {
        let (mut from_slot, mut stuck) = (0, BTreeSet::new());
        loop {
            let (marks, selection) = self.mark_and_select(from_slot, &stuck, survey)?;
            self.outcome.is_hindered |= marks.is_held_open;
            let dead = selection.reclaimable;
            self.committer
                .namespace()
                .reclaimable_mut()
                .end_survey(dead);
            match &marks.dead {
                Some(dead) => self.remove_rows_of(&marks, dead)?,
                None => self.remove_dead_rows(&marks)?,
            }
            self.empty_segments(&marks, &selection, &mut stuck)?;
            match marks.rest {
                _ if selection.has_more => {}
                Some(rest) => from_slot = rest,
                None => return Ok(()),
            }
        }
    }

    fn mark_and_select(
        &mut self,
        from_slot: u64,
        stuck: &BTreeSet<SegmentId>,
        survey: &mut Option<Survey>,
    ) -> Result<(Marks, VictimSelection)> {
        let committer = self.committer;
        committer.sync()?;
        committer.store().seal(Stream::Fresh);
        committer.store().seal(Stream::Cold);
        let mut sealed = committer.store().segments();
        sealed.retain(|segment| segment.sealed && !stuck.contains(&segment.id));
        // This waits for whoever has appended to one of those and not yet written the extent's row.
        committer.packer().pack(u64::MAX)?;
        let note = |files: &mut Files| {
            let parts = files.namespace().catalog().checkpoint();
            sealed.retain(|segment| parts.iter().all(|part| part.at.segment != segment.id));
            (Pins::of(files, from_slot), sealed)
        };
        let is_known = self.changed.is_some() && survey.is_some();
        let (marks, selection, tallies, next_slot) = match survey.take() {
            Some(Survey { slots, mut tallies }) if is_known && self.take_in_changes()? => {
                let changed = self.changed.clone().unwrap_or_default();
                committer.in_one_view(note, |tables, (pins, sealed)| {
                    let (marks, next_slot) = (
                        self.mark_changes(tables, &pins, &changed, slots)?,
                        pins.next_slot,
                    );
                    if cfg!(debug_assertions) {
                        self.cross_check(tables, pins, &marks)?;
                    }
                    tallies.forget(changed.segments);
                    if let Some(dead) = &marks.dead {
                        tallies.forget(tables.extents_over(&dead.slots)?.into_values());
                    }
                    let selection =
                        self.select_victims(tables, &marks.slots, &sealed, &mut tallies)?;
                    Ok((marks, selection, tallies, next_slot))
                })?
            }
            _ => {
                self.changed = None;
                self.at_one_moment(note, |pass, tables, (pins, sealed)| {
                    let (next_slot, mut tallies) = (pins.next_slot, Tallies::default());
                    let marks = pass.mark(tables, pins)?;
                    let selection =
                        pass.select_victims(tables, &marks.slots, &sealed, &mut tallies)?;
                    Ok((marks, selection, tallies, next_slot))
                })?
            }
        };
        if marks.slots.is_whole(next_slot) {
            *survey = Some(Survey {
                slots: marks.slots.clone(),
                tallies,
            });
        }
        Ok((marks, selection))
    }

    /// Adds what has changed since the pass began, which its earlier steps have missed. False if that is not known.
    fn take_in_changes(&mut self) -> Result<bool> {
        let Some((more, changed)) = self.committer.take_turnover()?.zip(self.changed.as_mut())
        else {
            self.has_lost_track = true;
            return Ok(false);
        };
        self.later.absorb(more.clone());
        changed.absorb(more);
        Ok(true)
    }

    fn remove_rows_of(&mut self, marks: &Marks, dead: &Dead) -> Result<()> {
        self.update_each(&dead.contents, |ns, &id| {
            for edit in edits_of(ns.catalog(), id)? {
                let header = ns.catalog().get::<ContentHeader>(&edit)?;
                header.map_or(Ok(()), |header| rebase(ns, &marks.contents, edit, header))?;
            }
            Ok(())
        })?;
        self.update_each(&dead.contents, |ns, id| {
            ns.remove_row::<Content>(id);
            Ok(())
        })?;
        self.update_each(dead.slots.iter(), |ns, slots| {
            for first in ns
                .catalog()
                .extents_over(&[slots].into_iter().collect())?
                .into_keys()
            {
                let extent = ns.catalog().get::<Extent>(&first)?;
                extent.inspect(|it| remove_if_dead(ns, &marks.slots, first, it));
            }
            Ok(())
        })
    }

    fn remove_dead_rows(&mut self, marks: &Marks) -> Result<()> {
        let live = &marks.contents;
        self.update_rows(|ns, id, header| rebase(ns, live, id, header))?;
        self.update_rows(|ns, id: ContentId, _: ContentHeader| {
            if !live.contains(id.0) {
                ns.remove_row::<Content>(&id);
            }
            Ok(())
        })?;
        self.update_rows(|ns, first: u64, extent: Extent| {
            remove_if_dead(ns, &marks.slots, first, &extent);
            Ok(())
        })
    }

    fn empty_segments(
        &mut self,
        marks: &Marks,
        selection: &VictimSelection,
        stuck: &mut BTreeSet<SegmentId>,
    ) -> Result<()> {
        self.total = self.done
            + selection
                .victims
                .iter()
                .map(|victim| victim.live_bytes)
                .sum::<u64>();
        let mut rest = selection.victims.as_slice();
        while let Some(first) = rest.first() {
            // Segments that are empty already go first, and make room for the copies.
            let (mut bytes, limit) = (
                0,
                if first.extents.is_empty() {
                    0
                } else {
                    MOVED_AT_ONCE.min(self.committer.store().capacity().loan())
                },
            );
            let together = rest.iter().take_while(|victim| {
                bytes += victim.live_bytes;
                bytes <= limit
            });
            let victims;
            (victims, rest) = rest.split_at(together.count().max(1));
            let mut extents: Vec<u64> = victims
                .iter()
                .flat_map(|victim| &victim.extents)
                .copied()
                .collect();
            extents.sort_unstable();
            self.keep_order(&mut extents)?;
            self.prepare_to_copy(victims.iter().map(|victim| victim.live_bytes).sum())?;
            stuck.extend(self.move_extents(&extents, &marks.slots)?);
            let mut emptied: Vec<_> = self
                .committer
                .store()
                .segments()
                .iter()
                .map(|segment| segment.id)
                .collect();
            let ids: BTreeSet<_> = victims.iter().map(|victim| victim.id).collect();
            emptied.retain(|id| ids.contains(id) && !stuck.contains(id));
            self.committer.sync_and_drop(&emptied)?;
            let freed = victims.iter().map(|victim| victim.reclaimable).sum();
            self.committer
                .namespace()
                .reclaimable_mut()
                .note_freed(freed);
            self.pause()?;
        }
        self.outcome.is_hindered |= !stuck.is_empty();
        Ok(())
    }
}
