//! What programs do to files. Each call that succeeds is made on the model too.

use std::sync::Arc;

use varvefs::fs::{Caller, Fs, Handle, Keep, ROOT, Renaming, Result};

use crate::calls::Calls;
use crate::model::{NAMES, Tree};
use crate::run::{Run, Weather};
use crate::sight::find;

const SNAPSHOT: &str = "kept";
/// The most that the kernel hands over in one call.
const WRITE: usize = 1 << 20;
const TEMPORARY: &str = "temporary";

impl Run {
    /// One action of a program.
    pub fn work(&mut self, fs: &Arc<Fs>) -> Result<()> {
        let name = NAMES[self
            .random()
            .usize(..NAMES.len())
            .min(self.random().usize(..6))];
        let exists = self.model.written.files.contains_key(name);
        let choice = self.random().u8(..20);
        if choice >= 17 && self.open.is_some() {
            return self.edit(fs);
        }
        self.close(fs);
        self.note(format_args!("work {choice} on {name}"));
        match choice {
            0 if exists => {
                fs.remove(ROOT, name.as_ref(), false)?;
                self.model.apply(|tree| _ = tree.files.remove(name));
            }
            1 | 2 if exists && !self.model.written.has_snapshot() => {
                let count = self.random().u32(1..3);
                let keep = Keep {
                    last: Some(count),
                    within: None,
                };
                self.tally.count("prunes");
                let outcome = fs
                    .versions()
                    .prune(&Caller::ROOT, name.as_ref(), Some(keep), false);
                self.command(outcome.map(drop), |tree| {
                    tree.keep_last(name, count as usize)
                })?;
            }
            3 if self.model.written.has_snapshot() => {
                let outcome = fs
                    .versions()
                    .delete_snapshot(&Caller::ROOT, SNAPSHOT.as_ref());
                self.command(outcome, |tree| tree.delete_snapshot(SNAPSHOT))?;
            }
            3 if exists => {
                let outcome = fs.versions().snapshot(&Caller::ROOT, SNAPSHOT.as_ref());
                self.command(outcome, |tree| tree.snapshot(SNAPSHOT))?;
                self.model.acknowledge();
            }
            4..=6 if exists => {
                self.rewrite(fs, TEMPORARY, name)?;
                self.close(fs);
                if self.random().bool() {
                    self.sync(fs)?;
                }
                let (from, to) = ((ROOT, TEMPORARY.as_ref()), (ROOT, name.as_ref()));
                fs.rename(from, to, Renaming::Replace)?;
                self.model.apply(|tree| tree.rename(TEMPORARY, name));
            }
            7 if exists && self.random().bool() => self.burst(fs, name)?,
            7..=11 if exists => {
                self.open_file(fs, name, false)?;
                self.edit(fs)?;
            }
            12 if self.random().u8(..40) == 0 => self.write_large(fs, name)?,
            _ => self.rewrite(fs, name, name)?,
        }
        if self.random().u8(..4) > 0 {
            self.close(fs);
        }
        Ok(())
    }

    /// A command that fails may have had its effect. A crash then leaves it to the next mount to say.
    fn command(&mut self, outcome: Result<()>, effect: impl FnOnce(&mut Tree)) -> Result<()> {
        self.model.apply(effect);
        self.must_remount |= outcome.is_err();
        outcome
    }

    pub fn sync(&mut self, fs: &Fs) -> Result<()> {
        self.note(format_args!("sync"));
        fs.sync()?;
        if self.knows_tree {
            self.model.acknowledge();
        }
        Ok(())
    }

    fn open_file(&mut self, fs: &Fs, name: &'static str, truncate: bool) -> Result<Handle> {
        let handle = match find(fs, name)? {
            Some(found) => fs.open_to_write(found.ino, truncate)?,
            None => fs.create_file(ROOT, name.as_ref(), &Caller::ROOT)?,
        };
        self.unsaved_end = 0;
        if truncate {
            self.model.apply(|tree| tree.change(name, Vec::clear));
        }
        self.open = Some((name, handle));
        Ok(handle)
    }

    pub fn close(&mut self, fs: &Fs) {
        if let Some((name, handle)) = self.open.take() {
            fs.release(handle);
            self.model.apply(|tree| tree.end_save(name));
        }
    }

    /// Writes `name` from the start, with the bytes of the file `like`, changed in one place.
    pub fn rewrite(&mut self, fs: &Fs, name: &'static str, like: &str) -> Result<()> {
        let old = self.model.written.files.get(like).cloned();
        let mut bytes = Vec::clone(&old.filter(|old| old.len() < 100_000).unwrap_or_default());
        let start = self.random().usize(..=bytes.len());
        let end = bytes.len().min(start + self.length());
        bytes.splice(start..end, self.fresh_bytes());
        let handle = self.open_file(fs, name, true)?;
        self.write(fs, (name, handle), 0, &bytes)
    }

    /// Several extents, each of many stripes, and mostly in segments of their own.
    fn write_large(&mut self, fs: &Fs, name: &'static str) -> Result<()> {
        self.tally.count("files of several segments");
        let mut bytes = vec![0; self.random().usize(1_100_000..2_300_000)];
        self.random().fill(&mut bytes);
        let handle = self.open_file(fs, name, true)?;
        let mut pieces = (0..).step_by(WRITE).zip(bytes.chunks(WRITE));
        pieces.try_for_each(|(offset, piece)| self.write(fs, (name, handle), offset, piece))
    }

    /// About as much as each other file gets this way.
    pub fn write_even(&mut self, fs: &Fs, name: &'static str) -> Result<()> {
        let mut bytes = vec![0; self.random().usize(6000..7000)];
        self.random().fill(&mut bytes);
        let handle = self.open_file(fs, name, true)?;
        self.write(fs, (name, handle), 0, &bytes)
    }

    /// Syncs as fast as a database, which makes the journal write over zeros in place of appending.
    fn burst(&mut self, fs: &Fs, name: &'static str) -> Result<()> {
        let handle = self.open_file(fs, name, false)?;
        for round in 0..20 {
            if round == 17 && self.weather != Weather::Calm && self.random().bool() {
                self.plan_stop();
            }
            let bytes = self.random().u64(..).to_le_bytes();
            self.write(fs, (name, handle), 0, &bytes)?;
            self.sync(fs)?;
        }
        Ok(())
    }

    /// Changes the open file in place.
    fn edit(&mut self, fs: &Fs) -> Result<()> {
        let (name, handle) = self.open.expect("a file is open");
        let size = self.model.written.files[name].len();
        let offset = self.random().usize(..size + 100);
        let other = NAMES[self.random().usize(..NAMES.len())];
        let source = self.model.written.files.get(other).cloned();
        match (self.random().u8(..6), source, find(fs, other)?) {
            (0, ..) if offset != size => {
                fs.truncate(handle.ino, Some(handle), offset as u64)?;
                if offset < self.unsaved_end {
                    self.unsaved_end = 0;
                    self.model.apply(|tree| tree.end_save(name));
                }
                self.model
                    .apply(|tree| tree.change(name, |file| file.resize(offset, 0)));
            }
            (1, Some(bytes), Some(source)) if other != name && !bytes.is_empty() => {
                fs.copy_range((source.ino, 0), (handle, offset as u64), source.size)?;
                self.unsaved_end = self.unsaved_end.max(offset + bytes.len());
                self.model.apply(|tree| tree.write(name, offset, &bytes));
            }
            _ => {}
        }
        let bytes = self.fresh_bytes();
        self.write(fs, (name, handle), offset, &bytes)
    }

    fn write(&mut self, fs: &Fs, file: (&str, Handle), offset: usize, bytes: &[u8]) -> Result<()> {
        fs.write(file.1, offset as u64, bytes)?;
        self.unsaved_end = self.unsaved_end.max(offset + bytes.len());
        self.model.apply(|tree| tree.write(file.0, offset, bytes));
        Ok(())
    }

    fn length(&mut self) -> usize {
        let most = match self.random().u8(..16) {
            0 => 40_000,
            1..=5 => 5000,
            6..=10 => 700,
            _ => 30,
        };
        self.random().usize(..most)
    }

    /// Bytes that no file has held. Some compress.
    fn fresh_bytes(&mut self) -> Vec<u8> {
        let mut bytes = vec![0; 8 + self.length()];
        self.random().fill(&mut bytes);
        if self.random().u8(..4) == 0 {
            bytes[8..].iter_mut().for_each(|byte| *byte &= 3);
        }
        bytes
    }
}
