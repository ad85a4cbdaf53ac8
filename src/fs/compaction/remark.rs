//! Brings the last mark up to date, by looking only at the contents and slots that have changed.
//!
//! What was dead stays dead, and what has not changed is taken to be in use. Nothing else counts as dead
//! unless the indexes, checked against their sums, show that no row refers to it.

use std::collections::BTreeSet;

use super::mark::{Dead, Marks, Pins, Slots, on_live_base};
use super::pass::Pass;
use super::rows::Ids;
use crate::catalog::{Content, ContentId, Holder, Tables, Turnover};
use crate::content::Ranges;
use crate::fs::error::Result;

impl Pass<'_> {
    /// `slots` are those that the last mark found in use.
    pub fn mark_changes(
        &mut self,
        tables: &Tables,
        pins: &Pins,
        changed: &Turnover,
        mut slots: Slots,
    ) -> Result<Marks> {
        let (mut dead, mut doubtful) = (BTreeSet::new(), changed.slots.clone());
        let (pinned, mut is_held_open) = (BTreeSet::from_iter(&pins.contents), false);
        for &id in changed.contents.iter().filter(|it| **it != ContentId(0)) {
            self.check()?;
            if tables.is_referred_to(id)? {
                continue;
            }
            if id.0 > pins.last_id {
                // A replica has been sent it, for a run that it does not show yet.
                self.later.contents.insert(id);
            } else if pinned.contains(&id) {
                is_held_open = true;
                self.later.contents.insert(id);
            } else if let Some(content) = tables.get::<Content>(&id)? {
                doubtful.extend(content.layout.slots());
                dead.insert(id);
            }
        }
        let contents = Ids::all_but(dead.iter().map(|it| it.0));
        let mut used = Ranges::default();
        let mut seen = tables.contents_using(&doubtful)?;
        let mut ahead = Vec::from_iter(seen.iter().copied());
        while let Some(id) = ahead.pop() {
            self.check()?;
            if dead.contains(&id) {
                // An edit of it goes on using a part of its slots.
                ahead.extend(
                    edits_of(tables, id)?
                        .into_iter()
                        .filter(|it| seen.insert(*it)),
                );
            } else if let Some(content) = tables.get::<Content>(&id)? {
                used.extend(on_live_base(tables, &contents, content)?.layout.slots());
            }
        }
        slots.reach(pins.next_slot);
        let mut freed = Ranges::default();
        for range in doubtful.iter().flat_map(|it| used.gaps(it)) {
            let pinned = Ranges::from_iter(pins.slots.used(range.clone()));
            self.later.slots.extend(pinned.iter());
            freed.extend(pinned.gaps(range));
        }
        freed.iter().for_each(|it| slots.free(it));
        let dead = Dead {
            contents: dead,
            slots: freed,
        };
        Ok(Marks {
            contents,
            slots,
            is_held_open,
            rest: None,
            dead: Some(dead),
        })
    }

    /// Panics if the marks give up anything that a mark of all rows finds in use.
    pub fn cross_check(&mut self, tables: &Tables, pins: Pins, marks: &Marks) -> Result<()> {
        let whole = self.mark(tables, pins)?;
        let mut dead = marks.dead.iter().flat_map(|it| &it.contents);
        assert!(
            dead.all(|it| !whole.contents.contains(it.0)),
            "a content in use counts as dead"
        );
        assert!(
            marks.slots.includes(&whole.slots),
            "a slot in use counts as dead"
        );
        Ok(())
    }
}

pub fn edits_of(tables: &Tables, id: ContentId) -> Result<Vec<ContentId>> {
    let edit = |holder| match holder {
        Holder::Edit(edit) => Some(edit),
        _ => None,
    };
    Ok(tables
        .holders_of(id)?
        .into_iter()
        .filter_map(edit)
        .collect())
}
