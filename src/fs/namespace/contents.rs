//! The rows that say where bytes are: contents, which map offsets to slots, and extents, which hold slots.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::layouts::{Layouts, Resolved};
use super::state::Namespace;
use crate::catalog::{Content, ContentId, Row, Stage, Tables};
use crate::content::Extent;
use crate::fs::error::{Error, Result};

/// Only versions that are shared between paths can make a chain this long.
const MAX_DEPTH: usize = 1024;

/// Whether `id` can be an edit of `base`.
fn can_rest_on(tables: &Tables, id: ContentId, mut base: ContentId) -> Result<bool> {
    let mut depth = 0;
    while base != ContentId(0) {
        if base == id || depth > MAX_DEPTH {
            return Ok(false);
        }
        depth += 1;
        base = tables
            .get::<ContentHeader>(&base)?
            .ok_or_else(|| Error::dangling("the base of an edit"))?
            .base;
    }
    Ok(true)
}

/// The first fields of a [`Content`], for reading its row without its layout.
#[derive(Serialize, Deserialize)]
pub struct ContentHeader {
    pub stage: Stage,
    pub base: ContentId,
}

impl Row for ContentHeader {
    const TABLE: u8 = Content::TABLE;
    type Key = ContentId;
}

impl Namespace {
    pub fn resolve(&mut self, id: ContentId) -> Result<Arc<Resolved>> {
        self.layouts.resolve(&self.catalog, id)
    }

    pub fn add_extent(&mut self, first: u64, extent: &Extent) {
        self.counters.extent_bytes += u64::from(extent.length - extent.blank);
        self.catalog.put(&first, extent);
    }

    pub fn remove_extent(&mut self, first: u64, extent: &Extent) {
        let held = u64::from(extent.length.saturating_sub(extent.blank));
        self.counters.extent_bytes = self.counters.extent_bytes.saturating_sub(held);
        self.catalog.remove::<Extent>(&first);
    }

    /// Gives a content another form of the same bytes. Where its base will not do, it is laid out whole.
    pub fn replace_content(
        &mut self,
        id: ContentId,
        mut content: Content,
        is_flat: bool,
    ) -> Result<()> {
        if !content.layout.is_edit() {
            content.base = ContentId(0);
        }
        if is_flat || !can_rest_on(&self.catalog, id, content.base)? {
            let base = Layouts::default().resolve(&self.catalog, content.base)?;
            (content.base, content.layout) = (ContentId(0), content.layout.over(&base.layout));
        }
        self.catalog.put(&id, &content);
        self.forget_layouts();
        Ok(())
    }

    pub fn cache_layout(&mut self, id: ContentId, resolved: Arc<Resolved>) {
        self.layouts.insert(id, resolved);
    }

    /// For a content that has grown.
    pub fn forget_layout(&mut self, id: ContentId) {
        self.layouts.remove(id);
    }

    /// A cached layout may name slots that its content has since given up.
    pub fn forget_layouts(&mut self) {
        self.layouts = Layouts::default();
    }
}
