//! Reads bytes from the nodes, without the lock.
//!
//! Compaction may move them after they were located. The store then says that they are gone, and the
//! read starts again.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::Arc;

use super::locate::Plan;
use super::lock::FilesLock;
use crate::catalog::{ContentId, Ino};
use crate::content::{Base, Fetch, Reader, Run, WINDOW};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Comparison, Resolved};
use crate::store::{self, Address, Patience};

const ATTEMPTS: usize = 4;

pub struct FileReader {
    files: Arc<FilesLock>,
    reader: Arc<Reader>,
}

/// Reads only what is on the nodes now. New bytes are given up for equal old ones, so those must not
/// come from a cache that has outlived their shares.
pub struct Durable<'a> {
    reader: &'a FileReader,
    seen: RefCell<HashSet<Address>>,
}

impl Durable<'_> {
    pub fn read_runs(&self, runs: Vec<Run>, offset: u64, out: &mut [u8]) -> Result<()> {
        let (reader, length) = (self.reader, out.len());
        let plan = || reader.files.lock().plan_runs(runs.clone(), offset, length);
        reader.fetch(out, plan, Some(&self.seen)).map(drop)
    }
}

/// The bytes of a layout, for the aligner.
pub struct Stored<'a> {
    reader: Durable<'a>,
    pub resolved: Arc<Resolved>,
}

impl<'a> Stored<'a> {
    pub fn new(reader: &'a FileReader, resolved: Arc<Resolved>) -> Stored<'a> {
        let reader = reader.durable();
        Stored { reader, resolved }
    }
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
        self.reader.read_runs(runs, offset, out).is_ok()
    }
}

impl FileReader {
    pub fn new(files: Arc<FilesLock>, reader: Arc<Reader>) -> FileReader {
        FileReader { files, reader }
    }

    /// Returns the count, which is short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        let length = out.len() as u64;
        self.fetch(
            out,
            || self.files.lock().plan_read(ino, offset, length),
            None,
        )
    }

    pub fn durable(&self) -> Durable<'_> {
        Durable {
            reader: self,
            seen: RefCell::default(),
        }
    }

    /// For whoever is looking for damage, or has found some.
    pub fn forget_cached(&self) {
        self.reader.forget_unpacked();
    }

    /// A hint that these runs will be read soon.
    pub fn prefetch(&self, runs: Vec<Run>) {
        let fetches = {
            let files = self.files.lock();
            files.staged.locate(files.ns.catalog(), runs, 0)
        };
        self.reader.prefetch(&fetches.unwrap_or_default());
    }

    pub fn read_runs(&self, runs: Vec<Run>, offset: u64, out: &mut [u8]) -> Result<()> {
        let length = out.len();
        let plan = || self.files.lock().plan_runs(runs.clone(), offset, length);
        self.fetch(out, plan, None).map(drop)
    }

    fn fetch(
        &self,
        out: &mut [u8],
        plan: impl Fn() -> Result<Plan>,
        seen: Option<&RefCell<HashSet<Address>>>,
    ) -> Result<usize> {
        let read = |fetches: &[Fetch], out: &mut [u8]| {
            seen.map_or(Ok(()), |it| {
                self.reader.confirm(fetches, &mut it.borrow_mut())
            })?;
            self.reader.read(fetches, out, Patience::Full)
        };
        for _ in 0..ATTEMPTS {
            match plan()?.carry_out(out, read) {
                Err(store::Error::Gone) => {}
                outcome => return Ok(outcome?),
            }
        }
        Err(Error::dangling("a segment that an extent refers to"))
    }

    pub fn stored(&self, id: ContentId) -> Result<Stored<'_>> {
        let resolved = self.files.lock().ns.resolve(id)?;
        Ok(Stored::new(self, resolved))
    }

    /// Compares two contents of one size.
    pub fn compare(&self, [a, b]: [ContentId; 2]) -> Result<Comparison> {
        let markings = self.files.lock().markings;
        let layouts = [self.stored(a)?.resolved, self.stored(b)?.resolved];
        Ok(([a, b], self.hold_same_bytes(layouts, markings)))
    }

    /// What cannot be read counts as different. `markings` is the count from before the layouts were found.
    pub(super) fn hold_same_bytes(&self, layouts: [Arc<Resolved>; 2], markings: u64) -> bool {
        let size = layouts[0].layout.size();
        let (reader, mut offset) = (self.durable(), 0);
        while let Some(start) = layouts
            .iter()
            .filter_map(|resolved| resolved.layout.next_data(offset))
            .min()
        {
            offset = size.min(start + WINDOW);
            let runs = layouts
                .each_ref()
                .map(|resolved| resolved.layout.within(start..offset).collect::<Vec<_>>());
            if runs[0] == runs[1] {
                continue;
            }
            let [first, second] = runs.map(|runs| {
                let mut bytes = vec![0; (offset - start) as usize];
                reader
                    .read_runs(runs, start, &mut bytes)
                    .ok()
                    .map(|()| bytes)
            });
            if first.is_none() || first != second {
                return false;
            }
        }
        // Compaction may have blanked slots that the two layouts no longer name.
        self.files.lock().markings == markings
    }
}
