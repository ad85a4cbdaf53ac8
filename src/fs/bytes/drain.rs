//! Works dirty bytes into a draft's patch: what the base already has is referred to, the rest is staged.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::contents::Resolved;
use super::draft::Draft;
use crate::catalog::Ino;
use crate::fs::state::State;
use crate::fs::{Fs, Guard, Need, Operation, Result};
use crate::history::{Base, Dirty, Patch, Piece, Run, STRIPE, Source};

/// New bytes in shorter pieces are gathered into one link.
const SMALL: usize = 64 << 10;
/// With more small pieces than this, an overwrite does not wait for the old bytes.
const SCATTERED: usize = 64;
const STRIPES_AT_ONCE: usize = 4;

/// The bytes of a layout, for the aligner.
pub struct Stored<'a> {
    pub fs: &'a Fs,
    pub resolved: Arc<Resolved>,
}

impl Base for Stored<'_> {
    fn size(&self) -> u64 {
        self.resolved.layout.size()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> bool {
        let runs = self
            .resolved
            .layout
            .within(offset..offset + out.len() as u64)
            .collect();
        self.fs.read_runs(runs, offset, out).is_ok()
    }
}

impl Operation<'_> {
    /// Without a base there is nothing to read, so such a draft is drained on the spot.
    pub(super) fn require_drained(&mut self, ino: Ino) -> Result<()> {
        let state = &mut *self.state;
        state.require_whole()?;
        let draft = state.drafts.by_ino.get_mut(&ino);
        match draft.filter(|draft| !draft.is_drained()) {
            Some(draft) if draft.has_base() => return Err(Need::Drained(ino).into()),
            Some(draft) => {
                let pieces = std::mem::take(&mut draft.dirty);
                state.drafts.dirty_bytes -= pieces.bytes();
                state.work_in(ino, pieces, Vec::new());
            }
            None => {}
        }
        if state.staged.is_worth_packing() {
            self.bells.pack.ring();
        }
        Ok(())
    }
}

impl Fs {
    /// The draft, once no other thread is draining it.
    pub(super) fn idle_draft<'a>(&self, state: &'a mut Guard, ino: Ino) -> Option<&'a mut Draft> {
        self.resumed.wait_while(state, |state| {
            state
                .drafts
                .by_ino
                .get(&ino)
                .is_some_and(|draft| draft.draining.is_some())
        });
        state.drafts.by_ino.get_mut(&ino)
    }

    /// Drains everything, or only some full stripes. The lock is let go while the base is read.
    pub(in crate::fs) fn drain(&self, state: &mut Guard, ino: Ino, everything: bool) -> Result<()> {
        state.require_whole()?;
        let Some(draft) = self
            .idle_draft(state, ino)
            .filter(|draft| !draft.dirty.is_empty())
        else {
            return Ok(());
        };
        let mut pieces = if everything {
            std::mem::take(&mut draft.dirty)
        } else {
            draft.dirty.take_full_stripes(STRIPES_AT_ONCE)
        };
        let mut plans = Vec::new();
        if draft.has_base() {
            let shared = Arc::new(pieces);
            draft.draining = Some(shared.clone());
            let base = Stored {
                fs: self,
                resolved: draft.resolved.clone(),
            };
            let (base_id, is_rewrite, mut differs) = (draft.base, draft.is_rewrite, draft.differs);
            let mut aligner = state.drafts.take_aligner(ino, base_id);
            MutexGuard::unlocked(state, || {
                let is_scattered = shared.pieces().len() > SCATTERED;
                for (offset, bytes) in shared.pieces() {
                    let length = bytes.len() as u64;
                    let is_hasty = !is_rewrite
                        && bytes.len() < SMALL
                        && (offset >= base.size() || (is_scattered && differs));
                    let plan = if is_hasty {
                        vec![Piece::New { length }]
                    } else {
                        aligner.align(&base, offset, bytes)
                    };
                    differs |= plan
                        != [Piece::Old {
                            from: offset,
                            length,
                        }];
                    plans.push(plan);
                }
            });
            state.drafts.keep_aligner(ino, base_id, aligner);
            self.stop_draining(state, ino).differs = differs;
            pieces = Arc::into_inner(shared)
                .expect("readers copy from a draining draft only under the lock");
        }
        state.drafts.dirty_bytes -= pieces.bytes();
        state.work_in(ino, pieces, plans);
        if state.staged.is_worth_packing() {
            self.bells.pack.ring();
        }
        Ok(())
    }

    pub(super) fn stop_draining<'a>(&self, state: &'a mut Guard, ino: Ino) -> &'a mut Draft {
        self.resumed.notify_all();
        let draft = state
            .drafts
            .by_ino
            .get_mut(&ino)
            .expect("a draining draft is not removed");
        draft.draining = None;
        draft
    }

    /// Drains until nothing is dirty. The draft is then still for as long as the lock is held.
    pub(in crate::fs) fn drain_fully(&self, state: &mut Guard, ino: Ino) -> Result<()> {
        while state
            .drafts
            .by_ino
            .get(&ino)
            .is_some_and(|draft| !draft.is_drained())
        {
            self.drain(state, ino, true)?;
        }
        Ok(())
    }

    /// Makes a draft its base again, if the bytes that the aligner never saw turn out to be the same:
    /// those that were copied in, or written before the file was renamed.
    pub(super) fn fall_back_on_base(&self, state: &mut Guard, ino: Ino) {
        let may_be_same = |draft: &&mut Draft| {
            !draft.differs && draft.has_base() && draft.size == draft.resolved.layout.size()
        };
        let Some(draft) = self.idle_draft(state, ino).filter(may_be_same) else {
            return;
        };
        let (size, base) = (draft.size, draft.resolved.clone());
        let own = Resolved::new(draft.patch.to_layout(size).over(&base.layout), 0, 0);
        // A hole that was punched in zeros is to stay a hole.
        if own.layout == base.layout || own.allocated != base.allocated {
            return;
        }
        draft.draining = Some(Arc::default());
        let is_same = self.hold_same_bytes(state, [own, base]);
        let draft = self.stop_draining(state, ino);
        if is_same {
            (draft.patch, draft.is_recorded) = (Patch::identity(size), false);
        }
    }
}

impl State {
    /// A piece without a plan is all new.
    pub(super) fn work_in(&mut self, ino: Ino, pieces: Dirty, plans: Vec<Vec<Piece>>) {
        let (mut runs, mut gathered, mut plans) = (Vec::new(), Vec::new(), plans.into_iter());
        let is_alone = pieces.pieces().len() == 1;
        for (offset, mut bytes) in pieces.into_pieces() {
            let length = bytes.len() as u64;
            let plan = plans.next().unwrap_or_else(|| vec![Piece::New { length }]);
            let is_own_link = (is_alone || bytes.len() >= SMALL) && plan == [Piece::New { length }];
            if is_own_link || gathered.len() as u64 + length > STRIPE {
                self.stage(std::mem::take(&mut gathered));
            }
            if is_own_link {
                bytes.shrink_to_fit();
                runs.push(Run {
                    offset,
                    length,
                    source: Source::Slots(self.stage(bytes)),
                });
                continue;
            }
            let mut at = 0;
            for piece in plan {
                let (length, source) = match piece {
                    Piece::Old { from, length } => (length, Source::Base(from)),
                    Piece::New { length } => {
                        let slot = self.counters.next_slot + gathered.len() as u64;
                        gathered.extend_from_slice(&bytes[at as usize..(at + length) as usize]);
                        (length, Source::Slots(slot))
                    }
                };
                runs.push(Run {
                    offset: offset + at,
                    length,
                    source,
                });
                at += length;
            }
            assert_eq!(at, length, "the aligner's pieces must cover the new bytes");
        }
        self.stage(gathered);
        let draft = self
            .drafts
            .by_ino
            .get_mut(&ino)
            .expect("a draining draft is not removed");
        runs.into_iter().for_each(|run| draft.patch.set(run));
        draft.is_recorded = false;
    }
}
