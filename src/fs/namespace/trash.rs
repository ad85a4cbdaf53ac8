//! A desktop's trash gives one name to unrelated things in turn. What is taken out again must not take
//! the past of the others along.
//!
//! So a directory that arrives there only sets aside the history that its path had. That is merged with
//! its own if it is deleted there, and goes back to the path if it leaves.

use super::inodes::root_history;
use super::retention::{Crossing, NOBODY};
use super::state::Namespace;
use crate::catalog::{Arrival, HistoryId, HistoryKey, Horizon, Inheritance, Name, PathHistory};
use crate::fs::error::Result;

fn aside(directory: HistoryId) -> HistoryKey {
    (directory, Name(b"/aside".into()))
}

impl Namespace {
    pub fn is_in_trash(&self, key: &HistoryKey) -> Result<bool> {
        let mut above = self.catalog.history_by_id(key.0)?.map(|it| it.0);
        while let Some((parent, name)) = above.filter(|it| *it != root_history()) {
            if name.0.starts_with(b".Trash")
                || [&b"Trash"[..], b".recycle", b"#recycle"].contains(&&name.0[..])
            {
                return Ok(true);
            }
            above = self.catalog.history_by_id(parent)?.map(|it| it.0);
        }
        Ok(false)
    }

    /// The names in it can still be looked up below the arrival.
    pub(super) fn set_aside(&mut self, earlier: &PathHistory, under: HistoryId, arrival: Arrival) {
        let horizon = Horizon {
            until: arrival.at,
            last_id: self.counters.last_id,
        };
        self.catalog.put(&aside(under), earlier);
        self.catalog.put(
            &(under, earlier.id),
            &Inheritance {
                since: arrival.at,
                horizon,
            },
        );
    }

    pub(super) fn take_back(&mut self, directory: HistoryId) -> Result<Option<PathHistory>> {
        let earlier = self.catalog.get::<PathHistory>(&aside(directory))?;
        if let Some(earlier) = &earlier {
            self.catalog.remove::<PathHistory>(&aside(directory));
            self.remove_if_present::<Inheritance>(&(directory, earlier.id))?;
        }
        Ok(earlier)
    }

    /// Merges the history of a directory with what it has set aside, if anything.
    pub fn merge_set_aside(&mut self, key: &HistoryKey, directory: HistoryId) -> Result<()> {
        let since = self
            .catalog
            .get::<PathHistory>(&aside(directory))?
            .map(|it| self.catalog.get::<Inheritance>(&(directory, it.id)));
        if let Some(since) = since.transpose()?
            && let Some(own) = self.catalog.get::<PathHistory>(key)?
            && let Some(earlier) = self.take_back(directory)?
        {
            let at = since.map_or_else(|| self.timeline.stamp(), |it| it.since);
            let arrival = Arrival {
                at,
                mover: NOBODY,
                last_id: self.counters.last_id,
            };
            let crossing = Crossing::within(self, arrival.mover, key.0)?;
            self.join(key, earlier, own, crossing, arrival)?;
        }
        Ok(())
    }
}
