//! What the files below each directory with a quota take.
//!
//! A quota's row changes together with the rows of its files, so it is exact after any crash. A file
//! counts as for `du`, and once in each quota that it has a name in.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::quota_cache::{Charge, Unnamed, remember};
use super::state::Namespace;
use crate::catalog::{Body, Entry, Ino, Inode, Quota};
use crate::fs::error::Result;
use crate::store::{self, Patience};

const BLOCK: u64 = 512;
/// A caller that must not wait counts no more entries than this.
const BRIEF_WALK: usize = 256;

/// The files below a directory.
#[derive(Default)]
struct Tree {
    /// Of those that have one name.
    bytes: u64,
    /// The others.
    linked: BTreeSet<Ino>,
}

pub fn charged_bytes(allocated: u64) -> u64 {
    allocated.next_multiple_of(BLOCK)
}

impl Inode {
    pub(super) fn charged_bytes(&self) -> u64 {
        match self.body {
            Body::File { allocated, .. } => charged_bytes(allocated),
            _ => 0,
        }
    }
}

impl Namespace {
    pub fn may_have_quotas(&self) -> bool {
        self.quotas.may_have_any
    }

    pub fn quota(&mut self, directory: Ino) -> Result<Option<Quota>> {
        if let Some(&known) = self.quotas.rows.get(&directory) {
            return Ok(Some(known));
        }
        let found = self.catalog.get::<Quota>(&directory)?;
        self.quotas.rows.extend(found.map(|it| (directory, it)));
        Ok(found)
    }

    /// Those at or above a directory, the nearest first.
    pub fn quotas_over(&mut self, directory: Ino) -> Result<Arc<[Ino]>> {
        let (mut climbed, mut over) = (Vec::new(), Arc::default());
        let mut next = Some(directory).filter(|_| self.may_have_quotas());
        while let Some(directory) = next {
            if let Some(known) = self.quotas.directories.get(&directory) {
                over = known.clone();
                break;
            }
            climbed.push(directory);
            next = self.inode(directory)?.parent();
        }
        for directory in climbed.into_iter().rev() {
            if self.quota(directory)?.is_some() {
                over = [&[directory], &over[..]].concat().into();
            }
            remember(&mut self.quotas.directories, directory, over.clone());
        }
        Ok(over)
    }

    /// Nothing, for what is not a file with a name.
    pub fn charge(&mut self, ino: Ino) -> Result<Charge> {
        if let Some(known) = self.quotas.files.get(&ino) {
            return Ok(known.clone());
        }
        let mut charge = Charge::default();
        if let Some(inode) = self
            .catalog
            .get::<Inode>(&ino)?
            .filter(|it| it.access.is_file())
        {
            let directories = self.paths(ino, &inode)?.into_iter().map(|it| it.0);
            charge.bytes = inode.charged_bytes();
            charge.quotas = self.quotas_over_any(directories)?.into_iter().collect();
        }
        remember(&mut self.quotas.files, ino, charge.clone());
        Ok(charge)
    }

    fn quotas_over_any(
        &mut self,
        directories: impl IntoIterator<Item = Ino>,
    ) -> Result<BTreeSet<Ino>> {
        let mut quotas = BTreeSet::new();
        for directory in directories {
            quotas.extend(self.quotas_over(directory)?.iter());
        }
        Ok(quotas)
    }

    /// Makes a change of one file's size or names, and has its quotas follow.
    pub(super) fn charging<T>(
        &mut self,
        ino: Ino,
        change: impl FnOnce(&mut Namespace) -> Result<T>,
    ) -> Result<T> {
        if !self.may_have_quotas() {
            return change(self);
        }
        let before = self.charge(ino)?;
        let done = change(self)?;
        self.quotas.files.remove(&ino);
        let after = self.charge(ino)?;
        for &quota in BTreeSet::from_iter(before.quotas.iter().chain(&*after.quotas)) {
            let part = |it: &Charge| u64::from(it.quotas.contains(&quota)) * it.bytes;
            self.recount(quota, part(&before), part(&after))?;
        }
        if self.orphans.get(&ino).is_some_and(|it| it.links == 0) {
            self.note_unnamed(ino, before.quotas);
        }
        Ok(done)
    }

    pub(super) fn note_unnamed(&mut self, ino: Ino, quotas: Arc<[Ino]>) {
        if !quotas.is_empty() {
            self.unnamed.insert(
                ino,
                Unnamed {
                    quotas,
                    counts: false,
                },
            );
        }
    }

    /// The quotas that hold a write to the file. One without a name counts in them from now on.
    pub fn quotas_for_write(&mut self, ino: Ino) -> Result<Arc<[Ino]>> {
        let named = self.charge(ino)?.quotas;
        Ok(
            match self.unnamed.get_mut(&ino).filter(|_| named.is_empty()) {
                Some(unnamed) => {
                    unnamed.counts = true;
                    unnamed.quotas.clone()
                }
                None => named,
            },
        )
    }

    /// The files without a name that count in a quota, each with what it has stored.
    pub fn unnamed_in(&self, quota: Ino) -> Result<Vec<(Ino, u64)>> {
        let mut found = Vec::new();
        for (&ino, _) in
            (self.unnamed.iter()).filter(|(_, it)| it.counts && it.quotas.contains(&quota))
        {
            let inode = self.find_inode(ino)?.filter(|it| it.links == 0);
            found.extend(inode.map(|it| (ino, it.charged_bytes())));
        }
        Ok(found)
    }

    fn recount(&mut self, directory: Ino, less: u64, more: u64) -> Result<()> {
        if let Some(mut quota) = self.quota(directory)?.filter(|_| less != more) {
            quota.used = quota.used.saturating_sub(less).saturating_add(more);
            self.catalog.put(&directory, &quota);
            self.quotas.rows.insert(directory, quota);
        }
        Ok(())
    }

    /// Comes before a directory moves from one parent to another. Between quotas, it counts all its files.
    pub(super) fn charge_move(&mut self, directory: Ino, from: Ino, to: Ino) -> Result<()> {
        let (left, entered) = (self.quotas_over_any([from])?, self.quotas_over_any([to])?);
        if left == entered {
            return Ok(());
        }
        let tree = self.tree_below(directory)?;
        let mut moved = HashMap::<Ino, u64>::from_iter(
            (&left ^ &entered).into_iter().map(|it| (it, tree.bytes)),
        );
        for ino in tree.linked {
            let (inode, mut outside) = (self.inode(ino)?, Vec::new());
            for (parent, _) in self.paths(ino, &inode)? {
                outside.extend((!self.is_at_or_below(parent, directory)?).then_some(parent));
            }
            // A name outside the tree keeps the file in its quotas, or has it there already.
            let kept = self.quotas_over_any(outside)?;
            for (_, bytes) in moved.iter_mut().filter(|it| !kept.contains(it.0)) {
                *bytes = bytes.saturating_add(inode.charged_bytes());
            }
        }
        for (quota, bytes) in moved {
            match entered.contains(&quota) {
                true => self.recount(quota, 0, bytes)?,
                false => self.recount(quota, bytes, 0)?,
            }
        }
        Ok(())
    }

    pub(super) fn is_at_or_below(&self, directory: Ino, top: Ino) -> Result<bool> {
        let mut next = Some(directory);
        while let Some(directory) = next.filter(|&it| it != top) {
            next = self.inode(directory)?.parent();
        }
        Ok(next.is_some())
    }

    fn tree_below(&self, top: Ino) -> Result<Tree> {
        let (mut tree, mut ahead, mut seen) = (Tree::default(), vec![top], 0);
        while let Some(directory) = ahead.pop() {
            self.catalog
                .each(&directory, |_, Entry { ino, .. }| -> Result<()> {
                    seen += 1;
                    if seen > BRIEF_WALK && self.catalog.patience() == Patience::Brief {
                        return Err(store::Error::WouldBlock.into());
                    }
                    match self.inode(ino)? {
                        inode if inode.access.is_directory() => ahead.push(ino),
                        inode if inode.links > 1 => _ = tree.linked.insert(ino),
                        inode => tree.bytes = tree.bytes.saturating_add(inode.charged_bytes()),
                    }
                    Ok(())
                })?;
        }
        Ok(tree)
    }

    /// Without a limit the directory has no quota. A new one counts all files below it.
    pub fn set_quota(&mut self, directory: Ino, limit: Option<u64>) -> Result<()> {
        if limit.is_none() && !self.may_have_quotas() {
            return Ok(());
        }
        match (limit, self.quota(directory)?) {
            (Some(limit), Some(quota)) => self.catalog.put(&directory, &Quota { limit, ..quota }),
            (Some(limit), None) => {
                let Tree {
                    bytes: mut used,
                    linked,
                } = self.tree_below(directory)?;
                for ino in linked {
                    used = used.saturating_add(self.inode(ino)?.charged_bytes());
                }
                self.catalog.put(&directory, &Quota { limit, used });
                self.quotas.may_have_any = true;
            }
            (None, Some(_)) => self.catalog.remove::<Quota>(&directory),
            (None, None) => return Ok(()),
        }
        self.quotas.clear();
        Ok(())
    }
}
