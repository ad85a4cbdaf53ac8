//! Renaming, which moves a name and decides what becomes of two histories.

use nix::libc;

use super::retention::{Crossing, NOBODY};
use super::state::Namespace;
use crate::catalog::{Arrival, Body, ContentId, Flags, Holder, Ino, Inode, Path, Rename, Version};
use crate::fs::error::{Error, Need, Result, refuse};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renaming {
    Replace,
    NoReplace,
    Exchange,
}

/// Two contents, and whether they hold the same bytes.
pub type Comparison = ([ContentId; 2], bool);

impl Namespace {
    /// A file that is renamed onto a version with the same bytes takes that version's content, which
    /// keeps an equal save from becoming a version.
    pub fn share_if_equal(&mut self, ino: Ino, to: &Path, known: Option<Comparison>) -> Result<()> {
        if let Some((own, newest)) = self.possibly_equal(ino, to)? {
            let contents = [own, newest.content];
            let known = known.filter(|(compared, _)| *compared == contents);
            if known.ok_or(Need::Comparison(contents))?.1 {
                // Earlier files with its content would leave the past trees, once no listed version has that.
                if self.is_in_past_of_others(ino, own)? {
                    self.end_comparison([newest.content, own], true)?;
                }
                self.share_content(ino, own, &newest)?;
            }
        }
        Ok(())
    }

    fn is_in_past_of_others(&self, ino: Ino, content: ContentId) -> Result<bool> {
        let mut holders = self.catalog.holders_of(content)?.into_iter();
        Ok(holders.any(|it| matches!(it, Holder::PastFile((other, _), _) if other != ino)))
    }

    /// A saved file's content, and the newest version of `path` if that could hold the same bytes.
    fn possibly_equal(&self, ino: Ino, path: &Path) -> Result<Option<(ContentId, Version)>> {
        let Some(Inode {
            body: Body::File { content, size, .. },
            since: Some(_),
            links: 1,
            ..
        }) = self.find_inode(ino)?
        else {
            return Ok(None);
        };
        let newest = self.newest_version_at(&self.history_key(path)?)?;
        Ok(newest
            .filter(|version| version.size == size && version.content != content)
            .map(|version| (content, version)))
    }

    /// No moment shows it half done.
    pub fn rename(&mut self, mover: u32, from: &Path, to: &Path, how: Renaming) -> Result<()> {
        self.timeline.hold();
        let outcome = self.rename_at_once(mover, from, to, how);
        self.timeline.release();
        match outcome {
            Ok(()) if from.0 != to.0 => self.wake_archiver(),
            outcome => outcome,
        }
    }

    fn rename_at_once(&mut self, mover: u32, from: &Path, to: &Path, how: Renaming) -> Result<()> {
        let (from_key, to_key) = (self.history_key(from)?, self.history_key(to)?);
        let source = self
            .entry(from.0, &from.1)?
            .ok_or(Error::Posix(libc::ENOENT))?;
        let target = self.entry(to.0, &to.1)?;
        match (how, target) {
            (Renaming::NoReplace, Some(_)) => return refuse(libc::EEXIST),
            (Renaming::Exchange, None) => return refuse(libc::ENOENT),
            (_, Some(target)) if target.ino == source.ino => return Ok(()),
            _ => {}
        }
        let mut travellers = [source].into_iter().chain(target);
        if travellers.try_fold(false, |any, it| {
            self.inode(it.ino).map(|it| any || it.access.is_directory())
        })? {
            self.provide_for_heirs(&from_key)?;
            self.provide_for_heirs(&to_key)?;
        }
        // Throwing something away shortens the keeping of nobody's files, also not the mover's own.
        let is_thrown_away =
            self.has_policies && self.is_in_trash(&to_key)? && !self.is_in_trash(&from_key)?;
        let mover = if is_thrown_away { NOBODY } else { mover };
        let (keys, crossing) = (
            (&from_key, &to_key),
            Crossing::between(self, mover, from.0, to.0)?,
        );
        let moved = self.move_inode(source.ino, from, to)?;
        let is_directory = moved.access.is_directory();
        let arrival = Arrival {
            at: self.timeline.stamp(),
            mover,
            last_id: self.counters.last_id,
        };
        if !self.is_step_of_save(keys, source, &moved, target.is_some())?
            && self.keeps_deleted_in(from_key.0, &moved.access)?
        {
            let rename = Rename {
                from: from_key.clone(),
                to: to_key.clone(),
                ino: source.ino,
                owner: moved.access.uid,
                is_exchange: how == Renaming::Exchange,
            };
            self.catalog.put(&arrival.at, &rename);
        }
        self.remove_entry(from.0, &from.1, source);
        // Subdirectories that the target's directory gains, and that the source's loses.
        let (mut gained, mut lost) = (i32::from(is_directory), i32::from(is_directory));
        match target {
            Some(target) if how == Renaming::Exchange => {
                let other = self.move_inode(target.ino, to, from)?;
                self.remove_entry(to.0, &to.1, target);
                self.add_entry(from.0, &from.1, target.ino);
                gained -= i32::from(other.access.is_directory());
                lost = gained;
                self.exchange_histories(
                    [
                        (&from_key, target.ino, &other),
                        (&to_key, source.ino, &moved),
                    ],
                    [Crossing::between(self, mover, to.0, from.0)?, crossing],
                    arrival,
                )?;
            }
            Some(target) => {
                if !moved.access.is_file() {
                    self.detach_history(to.0, &to.1, &self.inode(target.ino)?.access)?;
                }
                self.unname(to.0, &to.1, target, is_directory)?;
                gained = 0;
                self.move_history(keys, (crossing, arrival), source.ino, &moved, true)?;
            }
            None => self.move_history(keys, (crossing, arrival), source.ino, &moved, false)?,
        }
        self.add_entry(to.0, &to.1, source.ino);
        let allow = match target {
            Some(_) => Flags::allow_changing,
            None => Flags::allow_adding,
        };
        self.touch_directory(to.0, gained, allow)?;
        self.touch_directory(from.0, -lost, Flags::allow_changing)
    }

    fn move_inode(&mut self, ino: Ino, from: &Path, to: &Path) -> Result<Inode> {
        let changes_parent = from.0 != to.0 && self.inode(ino)?.access.is_directory();
        if changes_parent {
            if self.is_at_or_below(to.0, ino)? {
                return refuse(libc::EINVAL);
            }
            self.charge_move(ino, from.0, to.0)?;
        }
        let time = self.time();
        let moved = self.charging(ino, |ns| {
            let path = ns.replace_path(ino, Some(from), Some(to.clone()))?;
            ns.update_inode(ino, |inode| {
                (inode.path, inode.ctime) = (path, time);
                inode.flags.allow_changing()
            })
        })?;
        if changes_parent {
            self.quotas.clear();
        }
        Ok(moved)
    }
}
