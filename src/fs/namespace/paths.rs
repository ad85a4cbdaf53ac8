//! From an inode back to its names.
//!
//! An inode that has names holds one of them. The others are rows of their own, so that adding or
//! removing one costs the same however many there are.

use super::state::Namespace;
use crate::catalog::{Alias, Ino, Inode, Path};
use crate::fs::error::Result;

impl Inode {
    pub fn parent(&self) -> Option<Ino> {
        self.path.as_ref().map(|(directory, _)| *directory)
    }

    fn has_aliases(&self) -> bool {
        self.links > 1 && !self.access.is_directory()
    }
}

impl Namespace {
    pub fn paths(&self, ino: Ino, inode: &Inode) -> Result<Vec<Path>> {
        let mut paths = Vec::from_iter(inode.path.clone());
        if inode.has_aliases() {
            let aliases = self.catalog.all::<Alias>(&ino)?;
            paths.extend(aliases.into_iter().map(|((_, path), _)| path));
        }
        Ok(paths)
    }

    /// Takes one name from an inode and gives it another, and returns the name that it is to hold.
    /// Its count of links must not have changed yet.
    pub(super) fn replace_path(
        &mut self,
        ino: Ino,
        old: Option<&Path>,
        new: Option<Path>,
    ) -> Result<Option<Path>> {
        let inode = self.inode(ino)?;
        if inode.path.as_ref() != old {
            if let Some(old) = old {
                self.catalog.remove::<Alias>(&(ino, old.clone()));
            }
            if let Some(new) = new {
                self.catalog.put(&(ino, new), &Alias);
            }
            return Ok(inode.path);
        }
        if new.is_some() || !inode.has_aliases() {
            return Ok(new);
        }
        let next = self.catalog.last::<Alias>(&ino)?.map(|(key, _)| key);
        next.iter()
            .for_each(|key| self.catalog.remove::<Alias>(key));
        Ok(next.map(|(_, path)| path))
    }
}
