//! Puts drafts in the catalog: as the file's current bytes at a commit, and as a version at the end of a save.
//!
//! Making a version of a save that has ended may be left to a worker, so whatever depends on it
//! settles the file first.

use std::sync::Arc;
use std::time::Duration;

use super::contents::Resolved;
use super::draft::{DIRTY_BYTES, Draft};
use crate::catalog::{Body, Content, ContentId, Ino, Stage, Stamp, Unsaved};
use crate::fs::state::State;
use crate::fs::{Fs, Guard, Need, Operation, Result};
use crate::history::{Layout, Patch};

/// A file that stays open gets a version at `fsync` no more often than this.
const OPEN_SAVE: Duration = Duration::from_secs(60);
/// A longer chain of edits is ended with a whole layout.
const MAX_DEPTH: usize = 128;
/// Each commit writes a draft's whole patch, so a longer one becomes the base of the next.
const MAX_PATCH: usize = 64;

/// A draft as a row.
struct Recorded {
    body: Body,
    content: ContentId,
    /// Only if it was asked for or had to be worked out.
    resolved: Option<Arc<Resolved>>,
}

impl Operation<'_> {
    /// Ends the file's save, if it is in one, although it may still be open.
    pub(in crate::fs) fn end_save(&mut self, ino: Ino) {
        let state = &mut *self.state;
        if let Some(draft) = state.drafts.by_ino.get_mut(&ino).filter(|it| !it.is_due()) {
            draft.ended = Some(state.timeline.stamp());
            state.note_change();
        }
    }

    /// Makes a version of the file's save, if that has ended.
    pub(in crate::fs) fn settle(&mut self, ino: Ino) -> Result<()> {
        match self.state.drafts.by_ino.get(&ino).filter(|it| it.is_due()) {
            Some(draft) if draft.has_base() => Err(Need::Saved(ino).into()),
            Some(_) => {
                self.require_drained(ino)?;
                self.state.cut_version(ino)
            }
            None => Ok(()),
        }
    }

    /// As `settle`, for a caller that does not depend on it.
    pub(in crate::fs) fn settle_soon(&mut self, ino: Ino) {
        if self.settle(ino).is_err() {
            self.bells.pack.ring();
        }
    }

    /// Settles the saves that had ended when the call began. Waiting for later ones might never end.
    pub(in crate::fs) fn settle_all(&mut self) -> Result<()> {
        let began = self.began;
        let is_earlier = |draft: &Draft| draft.ended.is_some_and(|ended| ended <= began);
        while let Some(ino) = self.state.drafts.first(is_earlier) {
            self.settle(ino)?;
        }
        Ok(())
    }
}

impl Fs {
    /// Ends the file's save if that is due.
    pub(in crate::fs) fn settle(&self, state: &mut Guard, ino: Ino) -> Result<()> {
        self.save_if(state, ino, Draft::is_due)
    }

    /// The lock, once every save that was complete has its version.
    pub(in crate::fs) fn settled(&self) -> Result<Guard<'_>> {
        self.run(|call| call.settle_all())?;
        Ok(self.state.lock())
    }

    fn save_if(&self, state: &mut Guard, ino: Ino, wanted: impl Fn(&Draft) -> bool) -> Result<()> {
        let is_wanted = |state: &State| state.drafts.by_ino.get(&ino).is_some_and(&wanted);
        if is_wanted(state) {
            self.drain_fully(state, ino)?;
            self.fall_back_on_base(state, ino);
            self.reset_dear_stripes(state, ino);
            self.drain_fully(state, ino)?;
        }
        // The lock may have been let go, and another thread may have ended this save and begun the next.
        if is_wanted(state) {
            let was_clean = state.progress.oldest.is_none();
            state.cut_version(ino)?;
            self.foreground.call_for_commit(state, was_clean);
        }
        Ok(())
    }

    /// Makes everything durable. A file that has been open and changing for a while gets a version.
    pub fn fsync(&self, ino: Ino) -> Result<()> {
        let mut state = self.state.lock();
        let now = state.timeline.elapsed();
        self.save_if(&mut state, ino, |draft| {
            now.saturating_sub(draft.began) >= OPEN_SAVE
        })?;
        if let Some(draft) = state
            .drafts
            .by_ino
            .get_mut(&ino)
            .filter(|draft| draft.patch.run_count() > MAX_PATCH)
        {
            draft.is_rewrite = false;
        }
        drop(state);
        self.sync()
    }

    /// Does the work that writes have left: ends complete saves, drains full stripes, and packs.
    pub fn pump(&self) -> Result<()> {
        while self.pump_once()? {}
        Ok(())
    }

    pub(in crate::fs) fn pump_once(&self) -> Result<bool> {
        let mut state = self.state.lock();
        self.foreground.operate(&mut state, &mut None, |_| Ok(()))?;
        let drafts = &state.drafts;
        if state.staged.is_worth_packing() {
            drop(state);
            self.pack_staged(4 << 20)?;
        } else if let Some(ino) = drafts.first(Draft::is_due) {
            self.settle(&mut state, ino)?;
        } else if let Some(ino) = drafts.first(|draft| draft.dirty.has_full_stripe()) {
            self.drain(&mut state, ino, false)?;
        } else if let Some((&ino, _)) = drafts
            .by_ino
            .iter()
            .filter(|_| drafts.dirty_bytes > DIRTY_BYTES)
            .max_by_key(|(_, draft)| draft.dirty.bytes())
        {
            self.drain(&mut state, ino, true)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}

impl State {
    fn write_content(&mut self, ino: Ino, wants_layout: impl Fn(&Draft) -> bool) -> Recorded {
        let id = self.drafts.by_ino[&ino]
            .content
            .unwrap_or_else(|| ContentId(self.new_id()));
        let draft = &self.drafts.by_ino[&ino];
        assert!(draft.is_drained(), "only a drained draft is recorded");
        let (base, size) = (&draft.resolved, draft.size);
        let edit = draft.patch.to_layout(size);
        if size == 0
            || (size == base.layout.size() && edit == Patch::identity(size).to_layout(size))
        {
            let (content, resolved) = if size == 0 {
                Default::default()
            } else {
                (draft.base, base.clone())
            };
            return Recorded {
                body: Body::File {
                    content,
                    size,
                    allocated: resolved.allocated,
                },
                content,
                resolved: Some(resolved),
            };
        }
        let (depth, weight) = (base.depth + 1, base.weight + edit.runs().len());
        let is_whole =
            !edit.is_edit() || depth > MAX_DEPTH || weight > 4 * base.layout.runs().len() + 1024;
        let has_holes = base.allocated < base.layout.size();
        let flat = (is_whole || has_holes || wants_layout(draft)).then(|| edit.over(&base.layout));
        let allocated = flat
            .as_ref()
            .map_or_else(|| edit.allocated(), Layout::allocated);
        let content = match &flat {
            Some(flat) if is_whole => Content {
                stage: Stage::Hot,
                base: ContentId(0),
                layout: flat.clone(),
            },
            _ => Content {
                stage: Stage::Hot,
                base: draft.base,
                layout: edit,
            },
        };
        let resolved = flat.map(|flat| {
            if is_whole {
                Resolved::new(flat, 0, 0)
            } else {
                Resolved::new(flat, depth, weight)
            }
        });
        self.catalog.put(&id, &content);
        Recorded {
            body: Body::File {
                content: id,
                size,
                allocated,
            },
            content: id,
            resolved,
        }
    }

    /// Makes a drained draft the file's current bytes.
    pub(in crate::fs) fn record(&mut self, ino: Ino) -> Result<()> {
        if self
            .drafts
            .by_ino
            .get(&ino)
            .is_none_or(|draft| draft.is_recorded)
            || self.catalog.get::<crate::catalog::Inode>(&ino)?.is_none()
        {
            return Ok(());
        }
        self.atomically(|state| {
            let is_long = |draft: &Draft| !draft.is_rewrite && draft.patch.run_count() > MAX_PATCH;
            let Recorded {
                body,
                content,
                resolved,
            } = state.write_content(ino, is_long);
            state.update_inode(ino, |inode| {
                inode.body = body;
                Ok(())
            })?;
            let draft = state
                .drafts
                .by_ino
                .get_mut(&ino)
                .expect("it was there above");
            if !std::mem::replace(&mut draft.is_marked, true) {
                state.catalog.put(&ino, &Unsaved);
            }
            draft.is_recorded = true;
            if content == draft.base || content == ContentId(0) {
                return Ok(());
            }
            state.counters.untidy |= draft.content.replace(content).is_some();
            let is_costly = |resolved: &Arc<Resolved>| {
                is_long(draft) || (!draft.is_rewrite && draft.has_base() && resolved.depth == 0)
            };
            if let Some(resolved) = resolved.filter(is_costly) {
                (draft.base, draft.resolved, draft.content) = (content, resolved, None);
                draft.patch = Patch::identity(draft.size);
            }
            Ok(())
        })
    }

    /// Ends the save of a drained draft.
    pub(in crate::fs) fn cut_version(&mut self, ino: Ino) -> Result<()> {
        if self.find_inode(ino)?.is_none() {
            let is_marked = self.drafts.by_ino[&ino].is_marked;
            self.drafts.remove(ino);
            return self.atomically(|state| {
                if is_marked {
                    state.catalog.remove::<Unsaved>(&ino);
                }
                Ok(())
            });
        }
        self.atomically(|state| {
            let Recorded {
                mut body,
                content,
                resolved,
            } = state.write_content(ino, |_| true);
            let resolved = resolved.expect("it was asked for");
            let draft = &state.drafts.by_ino[&ino];
            let (is_marked, has_base, ended) = (draft.is_marked, draft.has_base(), draft.ended);
            let mut is_own = content != draft.base && content != ContentId(0);
            if is_own && let Some(same) = state.equal_newest(ino, &resolved.layout)? {
                body = Body::File {
                    content: same,
                    size: resolved.layout.size(),
                    allocated: resolved.allocated,
                };
                is_own = false;
            }
            state.add_saved_version(ino, Some(body), ended)?;
            if is_marked {
                state.catalog.remove::<Unsaved>(&ino);
            }
            state.counters.untidy |= has_base || !is_own;
            if is_own && has_base {
                state.layouts.insert(content, resolved);
            }
            state.drafts.remove(ino);
            Ok(())
        })
    }

    /// The content of the path's newest version, if it has this layout.
    fn equal_newest(&mut self, ino: Ino, layout: &Layout) -> Result<Option<ContentId>> {
        if !self.drafts.by_ino[&ino].has_base() {
            return Ok(None);
        }
        let Some(path) = self.inode(ino)?.path else {
            return Ok(None);
        };
        match self.newest_version_at(&self.trail_key(&path)?)? {
            Some(newest)
                if newest.size == layout.size()
                    && self.resolve(newest.content)?.layout == *layout =>
            {
                Ok(Some(newest.content))
            }
            _ => Ok(None),
        }
    }

    fn add_saved_version(
        &mut self,
        ino: Ino,
        body: Option<Body>,
        ended: Option<Stamp>,
    ) -> Result<()> {
        // The file was whole when it was closed, however long aligning it has taken since.
        let now = ended.unwrap_or_else(|| self.timeline.stamp());
        let inode = self.update_inode(ino, |inode| {
            inode.since = Some(now);
            inode.body = body.unwrap_or_else(|| inode.body.clone());
            Ok(())
        })?;
        self.trail_keys(ino, &inode)?
            .iter()
            .try_for_each(|key| self.add_version_at(key, ino, &inode, now))
    }

    /// What a crash caught in the middle of a save is the file now, and so a version of it.
    pub(in crate::fs) fn end_interrupted_saves(&mut self) -> Result<()> {
        for (ino, Unsaved) in self.catalog.all(&())? {
            self.atomically(|state| {
                state.catalog.remove::<Unsaved>(&ino);
                state.counters.untidy = true;
                if state.find_inode(ino)?.is_some() {
                    state.add_saved_version(ino, None, None)
                } else {
                    Ok(())
                }
            })?;
        }
        Ok(())
    }
}
