//! Looks at where the files of one folder lie, and stripes again those that are no longer to be archived.

use crate::catalog::{Body, ContentId, Entry, Ino};
use crate::content::Extent;
use crate::fs::compaction::pass::{COLD, Goal, Pass};
use crate::fs::error::{Error, Result};
use crate::fs::versions::{Spread, each_piece};
use crate::store::{self, NodeId, Stream};

/// Files that go to one disk together.
#[derive(Default)]
pub struct Unit {
    pub contents: Vec<ContentId>,
    spread: Spread,
}

/// The cold files of a folder, all together and each by itself.
#[derive(Default)]
pub struct Folder {
    pub whole: Unit,
    pub files: Vec<Unit>,
}

/// What is directly in a directory.
#[derive(Default)]
pub struct Members {
    pub directories: Vec<Ino>,
    pub cold: Vec<ContentId>,
    pub has_warm: bool,
}

impl Unit {
    pub fn bytes(&self) -> u64 {
        self.spread.values().sum()
    }

    pub fn striped(&self) -> u64 {
        self.spread.get(&None).copied().unwrap_or(0)
    }

    /// The disk that has most of what is archived.
    pub fn home(&self) -> Option<NodeId> {
        let disks = self.spread.iter().filter(|it| it.0.is_some());
        *disks.max_by_key(|it| it.1)?.0
    }

    /// What would have to move for all to be on that disk.
    pub fn lacks(&self, home: Option<NodeId>) -> u64 {
        let there = self.spread.get(&home).filter(|_| home.is_some());
        self.bytes() - there.unwrap_or(&0)
    }
}

impl Pass<'_> {
    /// A file with several names belongs to the directory of its first.
    pub(super) fn members_of(&mut self, directory: Ino) -> Result<Members> {
        let (committer, mut members) = (self.committer, Members::default());
        let now = committer.namespace().timeline().peek().0;
        committer.scan(&directory, |(_, (_, name)), Entry { ino, .. }| {
            let inode = committer.namespace().find_inode(ino)?;
            let Some(inode) = inode.filter(|it| it.path == Some((directory, name))) else {
                return Ok(());
            };
            let is_cold =
                |since: u64| self.goal == Goal::Asked || now.saturating_sub(since) >= COLD;
            match inode.body {
                Body::File { content, .. } if inode.since.is_some_and(|it| is_cold(it.0)) => {
                    members.cold.push(content)
                }
                Body::File { .. } => members.has_warm = true,
                _ => (members.directories).extend(inode.access.is_directory().then_some(ino)),
            }
            self.check()
        })?;
        Ok(members)
    }

    pub(super) fn locate(&mut self, members: &mut Members) -> Result<Folder> {
        let (archives, mut folder) = (self.committer.store().archives(), Folder::default());
        for &content in &members.cold {
            let mut spread = Spread::new();
            let is_packed = each_piece(self.committer, content, |piece, _, extent| {
                let stored = piece.length * u64::from(extent.stored);
                let bytes = stored.div_ceil(extent.length.into());
                *spread.entry(archives.node_of(extent.at)).or_default() += bytes;
                Ok(())
            })?;
            members.has_warm |= !is_packed;
            if is_packed && !spread.is_empty() {
                for (node, bytes) in &spread {
                    *folder.whole.spread.entry(*node).or_default() += bytes;
                }
                folder.whole.contents.push(content);
                let contents = vec![content];
                folder.files.push(Unit { contents, spread });
            }
            self.check()?;
        }
        Ok(folder)
    }

    /// What another file has too stays, since that may be in an archive. False if room ran out.
    pub(super) fn stripe_again(&mut self, content: ContentId) -> Result<bool> {
        let (store, mut archived) = (self.committer.store(), Vec::new());
        each_piece(self.committer, content, |_, first, extent| {
            let is_archived = store.archives().node_of(extent.at).is_some();
            archived.extend(is_archived.then(|| first..first + u64::from(extent.length)));
            Ok(())
        })?;
        let foreign = self.used_by_others(content, &archived.iter().cloned().collect())?;
        archived.retain(|slots| foreign.count_within(slots.clone()) == 0);
        for first in archived.into_iter().map(|it| it.start) {
            let extent = self.committer.namespace().catalog().get::<Extent>(&first)?;
            let Some(extent) = extent.filter(|it| store.archives().node_of(it.at).is_some()) else {
                continue;
            };
            if !self.space().can_spare(extent.stored.into()) {
                return Ok(false);
            }
            match extent.copied(store, Stream::Cold) {
                Ok(copy) => self.update_each([copy], |ns, copy| {
                    ns.put_row(&first, &copy);
                    Ok(())
                })?,
                Err(store::Error::Damaged(_) | store::Error::Unavailable(_)) => {}
                Err(error) => return Err(Error::from(error)),
            }
            self.done += u64::from(extent.stored);
        }
        Ok(true)
    }
}
