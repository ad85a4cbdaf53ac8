//! Does the work that writes leave behind: drains write buffers, makes versions of ended saves, and packs
//! staged bytes into extents.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::buffer::WriteBuffer;
use super::files::Files;
use super::lock::FilesLock;
use super::reader::FileReader;
use super::reset::read_windows;
use crate::catalog::Ino;
use crate::content::{Extent, looks_compressible};
use crate::fs::error::Result;
use crate::fs::signals::Worker;
use crate::store::{Store, Stream};

/// Reading any byte of a compressed extent unpacks all of it, so these are kept short.
const COMPRESSED_EXTENT: usize = 256 << 10;

/// How much one step packs.
const STEP_BYTES: u64 = 4 << 20;

enum Task {
    Pack(u64),
    Settle(Ino),
    Drain { ino: Ino, everything: bool },
}

/// The most urgent work that is worth doing now.
fn next_task(files: &Files) -> Option<Task> {
    let drain = |everything| move |ino| Task::Drain { ino, everything };
    let buffers = &files.buffers;
    (files
        .staged
        .is_worth_packing()
        .then_some(Task::Pack(STEP_BYTES)))
    .or_else(|| buffers.first(WriteBuffer::is_due).map(Task::Settle))
    .or_else(|| buffers.next_stream().map(drain(false)))
    .or_else(|| buffers.most_dirty().map(drain(true)))
}

/// Any work that stands between an accepted byte and its extent.
fn unfinished_task(files: &Files) -> Option<Task> {
    let unsettled = files.buffers.first(|it| it.is_due() || !it.is_drained());
    let staged = (files.staged.bytes() > 0).then_some(Task::Pack(u64::MAX));
    unsettled.map(Task::Settle).or(staged)
}

pub struct Packer {
    store: Arc<Store>,
    files: Arc<FilesLock>,
    reader: FileReader,
    /// Held from taking staged bytes until their extent is in the catalog.
    turn: Mutex<()>,
}

impl Packer {
    pub fn new(store: Arc<Store>, files: Arc<FilesLock>, reader: FileReader) -> Packer {
        Packer {
            store,
            files,
            reader,
            turn: Mutex::new(()),
        }
    }

    pub fn reader(&self) -> &FileReader {
        &self.reader
    }

    /// Does one task, and returns whether there was any.
    pub fn step(&self) -> Result<bool> {
        let task = next_task(&self.files.lock());
        task.map_or(Ok(false), |task| self.perform(task).map(|()| true))
    }

    /// Runs `work` at a moment when no accepted byte is outside an extent.
    pub fn while_still<T>(&self, work: impl FnOnce(&mut Files) -> Result<T>) -> Result<T> {
        self.files.lock().pauses += 1;
        let result = self.caught_up().and_then(|mut files| work(&mut files));
        self.files.lock().pauses -= 1;
        self.files.note_progress();
        result
    }

    fn caught_up(&self) -> Result<MutexGuard<'_, Files>> {
        loop {
            let task = {
                let files = self.files.lock();
                let Some(task) = unfinished_task(&files) else {
                    return Ok(files);
                };
                task
            };
            self.perform(task)?;
        }
    }

    fn perform(&self, task: Task) -> Result<()> {
        match task {
            Task::Pack(limit) => self.pack(limit),
            Task::Settle(ino) => self.settle(ino),
            Task::Drain { ino, everything } => self.drain(ino, everything),
        }
    }

    /// Drains everything that is dirty now, or only some full windows.
    pub fn drain(&self, ino: Ino, everything: bool) -> Result<()> {
        let job = self
            .files
            .lock_when_idle(ino)
            .begin_drain(ino, everything)?;
        if let Some(mut job) = job {
            job.run(&self.reader);
            self.files.lock().finish_drain(ino, job);
            self.files.note_progress();
        }
        Ok(())
    }

    /// Drains the file and, if its save has ended, makes that a version.
    pub fn settle(&self, ino: Ino) -> Result<()> {
        self.drain(ino, true)?;
        let comparison = self.files.lock_when_idle(ino).begin_comparison(ino);
        if let Some((layouts, markings)) = comparison {
            let are_same = self.reader.hold_same_bytes(layouts, markings);
            self.files.lock().finish_comparison(ino, are_same);
            self.files.note_progress();
        }
        let fragmented = self.files.lock_when_idle(ino).begin_reset(ino);
        if let Some(windows) = fragmented {
            let whole = read_windows(&self.reader, windows);
            self.files.lock().finish_reset(ino, whole);
            self.files.note_progress();
        }
        // Another thread may have made the version meanwhile, and the next save may have begun.
        let mut files = self.files.lock_when_idle(ino);
        match files.buffers.get(ino) {
            Some(buffer) if buffer.is_due() && buffer.is_drained() => files.cut_version(ino),
            _ => Ok(()),
        }
    }

    /// Returns once every save that has ended by now has its version.
    pub fn settle_all(&self) -> Result<()> {
        let now = self.files.lock().ns.timeline().last();
        let next = || self.files.lock().first_due(now);
        while let Some(ino) = next() {
            self.settle(ino)?;
        }
        Ok(())
    }

    /// Packs what is staged now, or about the first `limit` bytes of it.
    pub fn pack(&self, limit: u64) -> Result<()> {
        let _turn = self.turn.lock();
        let mut left = self.files.lock().staged.bytes().min(limit);
        while left > 0 {
            let (pieces, mut extents) = (self.files.lock().staged.oldest(), Vec::new());
            for (first, bytes) in &pieces {
                let level = looks_compressible(bytes).then_some(1);
                let length = level.map_or(bytes.len(), |_| COMPRESSED_EXTENT);
                for (i, part) in bytes.chunks(length).enumerate() {
                    let extent = Extent::pack(&self.store, Stream::Fresh, part, level)?;
                    extents.push((first + (i * length) as u64, extent));
                }
                left = left.saturating_sub(bytes.len() as u64);
            }
            let files = &mut *self.files.lock();
            files.ns.atomically(|ns| {
                extents
                    .iter()
                    .for_each(|(first, extent)| ns.add_extent(*first, extent));
                pieces
                    .iter()
                    .for_each(|(first, _)| files.staged.remove(*first));
                Ok(())
            })?;
            self.files.note_progress();
            if files.gauges.is_commit_due() {
                files.signals.wake(Worker::Commit);
            }
        }
        Ok(())
    }
}
