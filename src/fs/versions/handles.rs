//! Finds a virtual inode from its number alone, with the directory that it is in, for a file handle.
//!
//! The kernel compares generations afterwards, so a number that has come to mean something else is stale.

use super::inodes::{Subject, View, VirtualInode};
use super::numbers::Address;
use super::viewpoints::Viewpoints;
use crate::catalog::{HistoryId, Ino, LogicalTime, Name, Snapshot, Version, Viewpoint};
use crate::fs::error::{Error, Result};
use crate::fs::namespace::{Attributes, ROOT, VERSIONS, root_history};

/// Rows that have been displaced could lead in a circle.
const DEEPEST: usize = 256;

/// An inode, and its directory. A version or a past file may be in several, and is given none.
type Traced = Option<(VirtualInode, Option<Ino>)>;

impl View<'_> {
    /// A success counts as a lookup.
    pub fn recall(&self, ino: Ino) -> Result<Option<Attributes>> {
        let Some((shown, directory)) = self.trace(ino, DEEPEST)? else {
            return Ok(None);
        };
        let address = self.address(&shown, directory)?;
        (address.number() == Some(ino))
            .then(|| self.hold_as(ino, shown))
            .transpose()
    }

    /// The directory that a directory is in, which counts as a lookup unless it is live. Also gives
    /// the name that leads back, if a listing may lack it.
    pub fn parent_of(&self, ino: Ino) -> Result<Option<(Attributes, Option<Name>)>> {
        let Some((shown, Some(parent))) = self.trace(ino, DEEPEST)? else {
            return Ok(None);
        };
        let name = match &shown.subject {
            _ if parent == ROOT => {
                let root = Attributes::of(ROOT, &self.ns.inode(ROOT)?);
                return Ok(Some((root, Some(Name(VERSIONS.into())))));
            }
            Subject::PathHistory((_, name), _) => Some(name.clone()),
            Subject::Moments => Some(Name::moments()),
            Subject::Bursts => Some(Name::bursts()),
            Subject::Past {
                moment, ino: ROOT, ..
            } => self.name_of_moment(moment.viewpoint)?,
            _ => None,
        };
        let Some((above, directory)) = self.trace(parent, DEEPEST)? else {
            return Ok(None);
        };
        Ok(Some((self.hold(above, directory)?, name)))
    }

    fn trace(&self, ino: Ino, depth: usize) -> Result<Traced> {
        let versions = || Ok::<_, Error>(self.address(&self.show_root()?, None)?.number());
        Ok(match Address::of(ino) {
            Address::Hash(_) => None,
            Address::Moments => Some((self.show_moments()?, versions()?)),
            Address::Bursts => Some((self.show_bursts()?, versions()?)),
            Address::History(id) => self.trace_history(id)?,
            Address::Version(id, number) => {
                let version = self.ns.catalog().get::<Version>(&(id, number))?;
                version.map(|it| (self.show_version((id, number), it), None))
            }
            Address::Replicated(ino) => {
                let inode = self.ns.find_inode(ino)?.filter(|it| it.access.is_file());
                (inode.filter(|_| self.ns.is_replica()))
                    .map(|it| (VirtualInode::replicated(ino, it), None))
            }
            Address::Seen(number, id) => match self.viewpoint(number)? {
                Some(Viewpoint::Inherited { .. }) if depth == 0 => None,
                Some(Viewpoint::Inherited {
                    directory,
                    horizon,
                    number,
                }) => {
                    let named = self.ns.catalog().history_by_id(HistoryId(id))?;
                    let (Some(((_, name), _)), Some((above, _))) =
                        (named, self.trace(number, depth - 1)?)
                    else {
                        return Ok(None);
                    };
                    let key = (directory, name);
                    let Some((history, _)) = self.ns.history_in(&key, horizon)? else {
                        return Ok(None);
                    };
                    let shown = self.show_history((&key, horizon), &history, &above.former)?;
                    shown.map(|it| (it, Some(number)))
                }
                Some(viewpoint) => self.trace_past(&viewpoint, Ino(id))?,
                None => None,
            },
        })
    }

    /// A crash may have taken the row of a viewpoint, but those of listed moments can be told without.
    fn viewpoint(&self, number: u16) -> Result<Option<Viewpoint>> {
        if let Some(visit) = self.inodes.viewpoints.get(self.ns, number)? {
            return Ok(Some(visit.viewpoint));
        }
        let snapshots = self.ns.catalog().all::<Snapshot>(&())?.into_iter();
        let snapshots = snapshots.map(|(name, _)| Viewpoint::Snapshot(name));
        let bursts = self.listed_seconds(true)?;
        let mut all = snapshots.chain(bursts.iter().map(|&second| Viewpoint::Second(second)));
        Ok(all.find(|it| Viewpoints::first_place(it) == number))
    }

    fn trace_history(&self, id: HistoryId) -> Result<Traced> {
        let Some((key, history)) = self.ns.catalog().history_by_id(id)? else {
            return Ok(None);
        };
        let (mut former, mut above) = (Vec::new(), key.0);
        while above != HistoryId(0) {
            let Some(((next, _), history)) = self.ns.catalog().history_by_id(above)? else {
                return Ok(None);
            };
            former.extend(history.former);
            above = next;
        }
        let directory = match key == root_history() {
            true => Some(ROOT),
            false => Address::History(key.0).number(),
        };
        let shown = self.show_history((&key, None), &history, &former)?;
        Ok(shown
            .filter(|_| !key.1.is_parking())
            .map(|it| (it, directory)))
    }

    fn trace_past(&self, viewpoint: &Viewpoint, ino: Ino) -> Result<Traced> {
        let Some(moment) = self.moment_of(viewpoint)? else {
            return Ok(None);
        };
        let Some(shown) = self.show_past(moment, ino)? else {
            return Ok(None);
        };
        let directory = match viewpoint {
            Viewpoint::Second(_) if ino == ROOT => Some(Address::Bursts),
            _ if ino == ROOT => Some(Address::Moments),
            _ if !shown.inode.access.is_directory() => None,
            _ => {
                (self.parent_at(ino, moment.stamp)?).map(|it| Address::Seen(moment.viewpoint, it.0))
            }
        };
        Ok(Some((shown, directory.and_then(Address::number))))
    }

    fn parent_at(&self, directory: Ino, stamp: LogicalTime) -> Result<Option<Ino>> {
        let present = self.ns.find_inode(directory)?.and_then(|it| it.path);
        let past = self.ns.catalog().past_names_of(directory)?.into_iter();
        let past = past.map(|(((parent, (_, name)), _), _)| (parent, name));
        for (parent, name) in present.into_iter().chain(past) {
            if self.ns.entry_at(parent, &name, stamp)? == Some(directory) {
                return Ok(Some(parent));
            }
        }
        Ok(None)
    }
}
