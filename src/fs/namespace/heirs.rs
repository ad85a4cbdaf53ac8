//! Before a merge or a rename changes the histories in a directory, its heirs get a copy of what they saw there.

use std::collections::HashSet;

use super::retention::Crossing;
use super::state::Namespace;
use crate::catalog::{
    Arrival, HistoryId, HistoryKey, Inheritance, LogicalTime, Name, PathHistory, PendingMerge,
};
use crate::fs::error::Result;

/// What an heir is to get of a name whose history is about to change.
pub(super) struct Bequest {
    heir: HistoryId,
    copy: PathHistory,
    /// Set if the heir has the name too, and is in the middle of its own merge.
    arrival: Option<Arrival>,
}

impl Namespace {
    /// The heirs of a directory that is giving up a source go on seeing that.
    pub(super) fn pass_on_source(
        &mut self,
        directory: HistoryId,
        source: HistoryId,
        row: Inheritance,
    ) -> Result<()> {
        for heir in self.catalog.heirs_of(directory)? {
            if let Some(own) = self.catalog.get::<Inheritance>(&(heir, directory))?
                && heir != source
                && row.since < own.horizon.until
                && self.catalog.get::<Inheritance>(&(heir, source))?.is_none()
            {
                self.catalog.put(
                    &(heir, source),
                    &Inheritance {
                        since: own.since,
                        ..row
                    },
                );
            }
        }
        Ok(())
    }

    /// Comes before a directory leaves or takes the key, which is seen by the heirs of any directory above it.
    pub(super) fn provide_for_heirs(&mut self, key: &HistoryKey) -> Result<()> {
        if !self.catalog.any::<Inheritance>(&())? {
            return Ok(());
        }
        let mut way = vec![key.clone()];
        while let Some(above) = way.last().filter(|it| it.0 != HistoryId(0)).map(|it| it.0)
            && let Some((key, _)) = self.catalog.history_by_id(above)?
        {
            way.push(key);
        }
        for (directory, name) in way.into_iter().rev() {
            let bequests = self.bequests(&[directory], &name)?;
            self.bequeath(&name, bequests)?;
        }
        Ok(())
    }

    /// Copies what the heirs of these directories see of a name, before its history changes.
    pub(super) fn bequests(
        &mut self,
        directories: &[HistoryId],
        name: &Name,
    ) -> Result<Vec<Bequest>> {
        let (mut found, mut ahead) = (Vec::new(), directories.to_vec());
        let mut seen = HashSet::<HistoryId>::from_iter(directories.iter().copied());
        while let Some(source) = ahead.pop() {
            for heir in self.catalog.heirs_of(source)? {
                if !seen.insert(heir) || self.catalog.history_by_id(heir)?.is_none() {
                    continue;
                }
                let key = (heir, name.clone());
                let (inherited, arrival) = match (
                    self.catalog.get::<PathHistory>(&key)?,
                    self.catalog.get::<PendingMerge>(&heir)?,
                ) {
                    (None, _) => (self.inherited(&key, LogicalTime(0))?, None),
                    (Some(own), Some(pending)) => {
                        (self.unmerged(&key, &own, &pending)?, Some(pending.arrival))
                    }
                    (Some(_), None) => (None, None),
                };
                if let Some(inherited) = inherited {
                    // The heir's own heirs would take the copy for theirs, though they may not have this source.
                    let row = self.catalog.get::<Inheritance>(&(heir, source))?;
                    let is_later = row.is_some_and(|it| it.since > it.horizon.until);
                    let access = self.history_access(&inherited.history)?;
                    let is_file = access.is_some_and(|it| it.is_file());
                    let copy = self.copy_inherited(inherited)?;
                    found.push(Bequest {
                        heir,
                        copy,
                        arrival,
                    });
                    ahead.extend((arrival.is_some() || (is_later && is_file)).then_some(heir));
                }
            }
        }
        Ok(found)
    }

    pub(super) fn bequeath(&mut self, name: &Name, bequests: Vec<Bequest>) -> Result<()> {
        for Bequest {
            heir,
            copy,
            arrival,
        } in bequests
        {
            let key = (heir, name.clone());
            match self.catalog.get::<PathHistory>(&key)?.zip(arrival) {
                Some((own, arrival)) => self.join(&key, copy, own, Crossing::default(), arrival)?,
                None => self.catalog.put(&key, &copy),
            }
        }
        Ok(())
    }
}
