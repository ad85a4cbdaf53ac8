//! Puts a drained write buffer in the catalog: as the file's current bytes at a commit, and as a version at
//! the end of its save.

use std::sync::Arc;

use super::buffer::WriteBuffer;
use crate::catalog::{Body, Content, ContentId, Ino, Inode, Stage, Unsaved};
use crate::content::{Layout, Patch};
use crate::fs::error::Result;
use crate::fs::namespace::{Namespace, Resolved};

/// A longer chain of edits is ended with a whole layout.
const MAX_DEPTH: usize = 128;

/// Each commit writes a write buffer's whole patch, so a longer one becomes the base of the next.
const MAX_PATCH: usize = 64;

/// A write buffer as a row.
struct Recorded {
    body: Body,
    content: ContentId,
    /// Only if it was asked for or had to be worked out.
    resolved: Option<Arc<Resolved>>,
}

impl WriteBuffer {
    fn write_content(&self, ns: &mut Namespace, wants_layout: bool) -> Recorded {
        let id = self.content.unwrap_or_else(|| ContentId(ns.new_id()));
        assert!(self.is_drained(), "only a drained write buffer is recorded");
        let (base, size) = (&self.resolved, self.size);
        let edit = self.patch.to_layout(size);
        if size == 0
            || (size == base.layout.size() && edit == Patch::identity(size).to_layout(size))
        {
            let (content, resolved) = if size == 0 {
                Default::default()
            } else {
                (self.base, base.clone())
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
        let flat = (is_whole || has_holes || wants_layout).then(|| edit.over(&base.layout));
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
                base: self.base,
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
        ns.put_row(&id, &content);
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

    pub fn has_long_patch(&self) -> bool {
        self.patch.run_count() > MAX_PATCH
    }

    /// Makes it the file's current bytes.
    pub fn record(&mut self, ns: &mut Namespace, ino: Ino) -> Result<()> {
        if self.is_recorded || ns.catalog().get::<Inode>(&ino)?.is_none() {
            return Ok(());
        }
        ns.atomically(|ns| {
            let is_long = !self.is_rewrite && self.has_long_patch();
            let Recorded {
                body,
                content,
                resolved,
            } = self.write_content(ns, is_long);
            ns.update_inode(ino, |inode| {
                inode.body = body;
                Ok(())
            })?;
            if !std::mem::replace(&mut self.is_marked, true) {
                ns.put_row(&ino, &Unsaved);
            }
            self.is_recorded = true;
            if content == self.base || content == ContentId(0) {
                return Ok(());
            }
            if self.content.replace(content).is_some() {
                ns.note_garbage();
            }
            let is_costly = |resolved: &Arc<Resolved>| {
                is_long || (!self.is_rewrite && self.has_base() && resolved.depth == 0)
            };
            if let Some(resolved) = resolved.filter(is_costly) {
                (self.base, self.resolved, self.content) = (content, resolved, None);
                self.patch = Patch::identity(self.size);
            }
            Ok(())
        })
    }

    /// Makes it a version. It must be dropped if this succeeds.
    pub fn cut_version(&self, ns: &mut Namespace, ino: Ino) -> Result<()> {
        if self.is_marked {
            ns.remove_row::<Unsaved>(&ino);
        }
        if ns.find_inode(ino)?.is_none() {
            return Ok(());
        }
        let Recorded {
            mut body,
            content,
            resolved,
        } = self.write_content(ns, true);
        let resolved = resolved.expect("it was asked for");
        let mut is_own = content != self.base && content != ContentId(0);
        if is_own
            && self.has_base()
            && let Some(same) = ns.equal_newest(ino, &resolved.layout)?
        {
            body = Body::File {
                content: same,
                size: resolved.layout.size(),
                allocated: resolved.allocated,
            };
            is_own = false;
        }
        ns.note_long_save(ino, self.began)?;
        ns.add_saved_version(ino, Some(body), self.ended)?;
        if self.has_base() || !is_own {
            ns.note_garbage();
        }
        if is_own && self.has_base() {
            ns.cache_layout(content, resolved);
        }
        Ok(())
    }
}
