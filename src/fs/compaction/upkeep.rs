//! Repair, rebalance, scrub and reshape: the store does the work, and this follows it and names what was hit.
//!
//! Each can stop at any moment and be run again without redoing much.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::compactor::Compactor;
use crate::catalog::{Content, ContentId, Stood};
use crate::code::Shape;
use crate::content::{Extent, Ranges};
use crate::fs::error::{Error, Result};
use crate::fs::signals::Watch;
use crate::fs::versions::Versions;
use crate::fs::write::Committer;
use crate::node::Place;
use crate::store::{self, Event, Health, LastScrub, Patience, SegmentId, Status};

/// What a scrub found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scrubbed {
    /// Before parity.
    pub checked_bytes: u64,
    /// How many bad places were rewritten.
    pub healed: u64,
    pub damaged: Vec<Damage>,
}

/// A file with bytes that cannot be had.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    /// From the root of the store.
    pub path: OsString,
    pub versions: Vec<u64>,
}

/// The free space, in bytes before parity, and the store afterwards.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rebalanced {
    pub free_before: u64,
    pub free_after: u64,
    pub status: Status,
}

/// What has been called off.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cancelled {
    /// The nodes that were being removed or replaced.
    pub kept: Vec<Place>,
    /// The shape that the store goes back to.
    pub shape: Option<Shape>,
}

/// The parts of segments that the store could not make whole.
type Losses = BTreeMap<SegmentId, Ranges>;

fn touches(losses: &Losses, extent: &Extent) -> bool {
    let stored = extent.at.offset..extent.at.offset.saturating_add(extent.stored.into());
    losses
        .get(&extent.at.segment)
        .is_some_and(|lost| lost.count_within(stored) > 0)
}

pub struct Upkeep {
    committer: Arc<Committer>,
    versions: Arc<Versions>,
    compactor: Arc<Compactor>,
}

impl Upkeep {
    pub(in crate::fs) fn new(
        committer: Arc<Committer>,
        versions: Arc<Versions>,
        compactor: Arc<Compactor>,
    ) -> Upkeep {
        Upkeep {
            committer,
            versions,
            compactor,
        }
    }

    /// Starts the journal again if it has keys that were replaced.
    pub fn erase_old_keys(&self) -> Result<()> {
        let store = self.committer.store();
        match store.environment().cipher.is_some() && store.keys().are_old_ones_in_journal() {
            true => self.committer.checkpointer().restart_journal(),
            false => Ok(()),
        }
    }

    /// Returns when nothing more can be rebuilt, moved or reshaped with the nodes that are there.
    pub fn repair(&self, watch: Watch) -> Result<()> {
        let store = self.committer.store();
        // One look finds that a node has gone, and the next what is in its place.
        store.probe();
        store.probe_afresh(store.environment().tuning.node_timeout);
        if !store.is_writable() {
            return Err(Error::ReadOnly);
        }
        store.retry_repair();
        self.follow_repair(watch)?;
        if let Err(why) = self.erase_old_keys() {
            log::warn!("the journal keeps keys that were replaced: {why}");
        }
        while self.compactor.has_other_shapes() {
            let shape = store.shape();
            match self.compactor.rewrite_other_shapes(watch) {
                Err(Error::Interrupted) if store.shape() != shape => {}
                outcome => return outcome.and_then(|()| self.follow_repair(watch)),
            }
        }
        Ok(())
    }

    fn follow_repair(&self, watch: Watch) -> Result<()> {
        self.committer.renew_checkpoint()?;
        let mut throttle = self.committer.throttle();
        let (clock, mut due) = (&self.committer.store().environment().clock, Duration::ZERO);
        let (mut done, mut total) = (0, 0);
        while self.committer.store().repair_step()? {
            // The status goes through every segment, which takes longer than a step in a large store.
            if clock.elapsed() >= due {
                let repair = self.committer.store().status().repair;
                (done, total) = repair.map_or((0, 0), |it| (it.done_bytes, it.total_bytes));
                due = clock.elapsed() + Duration::from_millis(500);
            }
            if !watch(done, total) {
                return Err(Error::Interrupted);
            }
            throttle.step_aside();
        }
        Ok(())
    }

    /// Moves shares until the disks hold as much as they can.
    pub fn rebalance(&self, watch: Watch) -> Result<Rebalanced> {
        let store = self.committer.store();
        self.committer.sync()?;
        let free_before = store.capacity().free;
        self.repair(watch)?;
        // While a node is away its room is not known, and the others seem to have a surplus.
        if store.status().state == Health::Healthy {
            store.ask_to_rebalance();
            self.follow_repair(watch)?;
        }
        Ok(Rebalanced {
            free_before,
            free_after: store.capacity().free,
            status: store.status(),
        })
    }

    /// Gives all data the shape. If it is interrupted, compaction does the rest.
    pub fn reshape(&self, shape: Shape, watch: Watch) -> Result<()> {
        let store = self.committer.store();
        self.committer.sync()?;
        store.set_shape(shape)?;
        let outcome = self.compactor.rewrite_other_shapes(watch);
        if store.shape() != shape {
            let reason = format!("the reshape to {shape} was called off");
            return Err(store::Error::Refused(reason).into());
        }
        outcome?;
        self.follow_repair(watch)?;
        match store
            .segments()
            .iter()
            .filter(|segment| segment.lacks_shape(shape))
            .count()
        {
            0 => Ok(()),
            left => Err(Error::Store(store::Error::Unavailable(format!(
                "{left} segments keep their old shape for now; bring back any absent node, then run `varvefs scrub` and `varvefs repair`"
            )))),
        }
    }

    /// Turns back the removals and replacements that are under way, or else the reshape. Repair does the rest.
    pub fn cancel(&self) -> Result<Cancelled> {
        let store = self.committer.store();
        self.committer.sync()?;
        let (kept, shape) = (store.call_off_removals()?, store.shape());
        // A reshape writes only newer segments, so the oldest has the shape from before it. That is
        // so again on the way back, which is therefore not turned back in its turn.
        let segments = store.segments().into_iter();
        let data = segments.filter(|it| it.shape == shape || it.lacks_shape(shape));
        let oldest = data.min_by_key(|it| it.id).map(|it| it.shape);
        let former = oldest.filter(|&it| it != shape && kept.is_empty());
        if let Some(former) = former {
            store.set_shape(former).map_err(|error| {
                let advice = "`varvefs repair` finishes the reshape instead";
                store::Error::Refused(format!(
                    "the reshape cannot be called off: {error}; {advice}"
                ))
            })?;
        }
        Ok(Cancelled {
            kept,
            shape: former,
        })
    }

    /// Reads and verifies everything, heals what parity allows, and names the rest.
    pub fn scrub(&self, watch: Watch) -> Result<Scrubbed> {
        self.committer
            .store()
            .probe_afresh(self.committer.store().environment().tuning.node_timeout);
        let first_new = self.committer.namespace().counters().next_slot;
        if self.committer.store().is_writable() {
            self.committer.sync()?;
        }
        let mut found = Scrubbed {
            healed: self.committer.store().scrub_records()?,
            ..Scrubbed::default()
        };
        let losses = self.scrub_segments(&mut found, watch)?;
        if !losses.is_empty() || self.has_taken_damage()? {
            self.committer.packer().reader().forget_cached();
            found.damaged = self.name_damage(&losses, first_new)?;
            let is_hit = self
                .committer
                .namespace()
                .catalog()
                .checkpoint()
                .iter()
                .any(|part| touches(&losses, part));
            if is_hit && self.committer.store().is_writable() {
                self.committer.checkpointer().write_now()?;
                found.healed += 1;
            }
        }
        if let Some(first) = found.damaged.first() {
            let (count, first) = (found.damaged.len(), crate::node::printable(&first.path));
            let environment = self.committer.store().environment();
            let detail = match environment.cipher {
                // The system's log is not encrypted.
                Some(_) => {
                    format!("scrub could not heal {count} files; `varvefs scrub` names them")
                }
                None => format!("scrub could not heal {count} files, among them {first}"),
            };
            (environment.events)(Event::Damage { detail });
        }
        self.resume_scrub_at(SegmentId(0))?;
        if self.committer.store().is_writable() {
            self.committer.sync()?;
            self.committer.store().note_scrub(LastScrub {
                time: self.committer.store().environment().clock.wall(),
                checked_bytes: found.checked_bytes,
                healed: found.healed,
                damaged: found.damaged.len() as u64,
            })?;
        }
        Ok(found)
    }

    /// Heals what parity cannot with the shares at a place outside the store. Returns how many it rewrote.
    pub fn heal_from(&self, place: &Place, watch: Watch) -> Result<u64> {
        let store = self.committer.store();
        if !store.is_writable() {
            return Err(Error::ReadOnly);
        }
        let (donor, mut segments) = (store.donor(place)?, store.segments());
        segments.retain(|it| donor.has_share_of(it.id));
        let total = segments.iter().map(|it| it.length).sum();
        let (mut done, mut healed, mut goes_on) = (0, 0, true);
        for segment in segments {
            let findings = donor.heal(segment.id, &mut |bytes| {
                done += bytes;
                goes_on = watch(done.min(total), total);
                goes_on
            });
            healed += findings.healed;
            if !goes_on {
                return Err(Error::Interrupted);
            }
        }
        Ok(healed)
    }

    fn scrub_segments(&self, found: &mut Scrubbed, watch: Watch) -> Result<Losses> {
        let from = SegmentId(self.committer.namespace().counters().scrub_from);
        let mut segments = self.committer.store().segments();
        segments.sort_unstable_by_key(|segment| segment.id);
        let total: u64 = segments.iter().map(|segment| segment.length).sum();
        segments.retain(|segment| segment.id >= from);
        let earlier = total - segments.iter().map(|segment| segment.length).sum::<u64>();
        let (mut losses, mut throttle, mut goes_on) =
            (Losses::new(), self.committer.throttle(), true);
        for segment in segments {
            // A scrub that resumes has to meet the losses again, or it would not report them.
            if losses.is_empty() {
                self.resume_scrub_at(segment.id)?;
            }
            let outcome = self
                .committer
                .store()
                .scrub_segment(segment.id, &mut |bytes| {
                    found.checked_bytes += bytes;
                    throttle.step_aside();
                    goes_on = watch((earlier + found.checked_bytes).min(total), total);
                    goes_on
                });
            let findings = match outcome {
                _ if !goes_on => return Err(Error::Interrupted),
                // Compaction has verified and moved what was in it.
                Err(store::Error::Gone) => continue,
                outcome => outcome?,
            };
            found.healed += findings.healed;
            if !findings.lost.is_empty() {
                losses.insert(segment.id, findings.lost.into_iter().collect());
            }
        }
        Ok(losses)
    }

    fn resume_scrub_at(&self, segment: SegmentId) -> Result<()> {
        if !self.committer.store().is_writable() {
            return Ok(());
        }
        self.committer.change(|ns| {
            ns.resume_scrub_at(segment);
            Ok(())
        })
    }

    /// Whether it was ever sent a version of which its source had lost some bytes. No extent has those.
    fn has_taken_damage(&self) -> Result<bool> {
        let mut found = false;
        self.committer.scan(&(), |_, stood: Stood| {
            found |= stood.is_damaged;
            Ok(())
        })?;
        Ok(found)
    }

    /// The store judges whole rows of shares; an extent's own checksums may still accept most of one.
    /// Slots from `first_new` on may be packed meanwhile.
    fn name_damage(&self, losses: &Losses, first_new: u64) -> Result<Vec<Damage>> {
        let _no_compaction = self.compactor.hold_off();
        let (mut slots, mut end) = (Ranges::default(), 0);
        let has_gaps = self.has_taken_damage()?
            && (self.committer.store().is_writable()
                || self.committer.files().unpacked_bytes() == 0);
        let gap = |from: u64, to: u64| {
            has_gaps
                .then_some(from..to.min(first_new))
                .filter(|it| !it.is_empty())
        };
        self.committer.scan(&(), |first, extent: Extent| {
            slots.extend(gap(end, first));
            end = first + u64::from(extent.length);
            if touches(losses, &extent) {
                slots.extend(
                    extent
                        .unreadable(self.committer.store(), Patience::Full)
                        .into_iter()
                        .map(|part| first + part.start..first + part.end),
                );
            }
            Ok(())
        })?;
        slots.extend(gap(end, first_new));
        if slots.iter().next().is_none() {
            return Ok(Vec::new());
        }
        let mut contents = HashSet::new();
        self.committer.scan(&(), |id: ContentId, _: Content| {
            // One that does not resolve is left over from an interrupted compaction, and has no path.
            let resolved = self.committer.namespace().resolve(id);
            if resolved.map_or(true, |resolved| {
                resolved
                    .layout
                    .slots()
                    .any(|run| slots.count_within(run) > 0)
            }) {
                contents.insert(id);
            }
            Ok(())
        })?;
        let paths = self.versions.paths_of(&contents)?.into_iter();
        Ok(paths
            .map(|(path, versions)| Damage {
                path: path.into(),
                versions,
            })
            .collect())
    }
}
