//! Erases the history of a path: its versions, its name, and its place in every past tree.
//!
//! What the path holds now stays, and so does whatever another path has in its own history.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::prune::Pruned;
use super::walk::{Spot, Versions, descend, unknown};
use crate::catalog::{
    ContentId, Entry, EntryKey, Fate, Ino, Inode, Key, Name, PastEntry, PastInode, Policy, Stamp,
    Trail, TrailId, Version,
};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, Namespace, ROOT, entry_key};

/// An inode that has or had a name, and when.
struct Bearer {
    key: EntryKey,
    ino: Ino,
    since: Stamp,
    /// `None` if it still has.
    until: Option<Stamp>,
}

/// The contents that the path had, each with the past states that show it.
type Echoes = HashMap<ContentId, Vec<(Ino, Stamp)>>;

fn bearers_under(ns: &Namespace, prefix: &impl Key) -> Result<Vec<Bearer>> {
    let current = ns.catalog().all::<Entry>(prefix)?.into_iter();
    let current = current.map(|(key, Entry { ino, since })| Bearer {
        key,
        ino,
        since,
        until: None,
    });
    let past = ns.catalog().all::<PastEntry>(prefix)?.into_iter();
    let past = past.map(|((key, since), PastEntry { ino, until })| Bearer {
        key,
        ino,
        since,
        until: Some(until),
    });
    Ok(current.chain(past).collect())
}

/// Whether the inode is a directory that has not taken its history to a path other than `here`.
fn is_directory_of(ns: &Namespace, ino: Ino, here: impl Fn(TrailId) -> bool) -> Result<bool> {
    let Some(Ok(trail)) = ns.latest_inode(ino)?.as_ref().map(Inode::trail) else {
        return Ok(false);
    };
    Ok(here(trail)
        || (ns.catalog().get::<Inode>(&ino)?.is_none() && !ns.catalog().any::<Trail>(&trail)?))
}

/// Every inode that has had the path's last name, in every directory that has been its parent.
fn bearers_of(ns: &Namespace, who: &Caller, path: &Path, spots: &[Spot]) -> Result<Vec<Bearer>> {
    let mut bearers = vec![Bearer {
        key: Default::default(),
        ino: ROOT,
        since: Stamp(0),
        until: None,
    }];
    let names = path
        .components()
        .filter(|part| matches!(part, std::path::Component::Normal(_)));
    for (depth, name) in names.enumerate() {
        let directories: HashSet<Ino> = bearers.drain(..).map(|bearer| bearer.ino).collect();
        for directory in directories {
            if is_directory_of(ns, directory, |trail| {
                spots.get(depth).is_some_and(|spot| spot.trail.id == trail)
            })? {
                bearers.extend(bearers_under(
                    ns,
                    &entry_key(directory, &Name::from(name.as_os_str())),
                )?);
            }
        }
    }
    owned_by(ns, who, bearers)
}

fn owned_by(ns: &Namespace, who: &Caller, bearers: Vec<Bearer>) -> Result<Vec<Bearer>> {
    let mut owned = Vec::new();
    for bearer in bearers {
        if who.uid == 0
            || ns
                .latest_inode(bearer.ino)?
                .is_some_and(|inode| inode.access.uid == who.uid)
        {
            owned.push(bearer);
        }
    }
    Ok(owned)
}

/// Returns the numbers of the versions.
fn forget_trail(
    ns: &mut Namespace,
    spot: &Spot,
    echoes: &mut Echoes,
    dry_run: bool,
) -> Result<Vec<u64>> {
    let mut versions = ns.catalog().all::<Version>(&spot.trail.id)?;
    if let Some((_, newest)) = versions.last()
        && ns.is_current(&spot.trail, newest)?
    {
        versions.pop();
    }
    if !dry_run {
        for ((trail, number), version) in &versions {
            ns.drop_version(*trail, *number);
            echoes.entry(version.content).or_default();
        }
        // A version may have been saved under an earlier name.
        for ino in HashSet::<Ino>::from_iter(versions.iter().map(|(_, version)| version.ino)) {
            for (key, past) in ns.catalog().all::<PastInode>(&ino)? {
                echoes
                    .entry(past.inode.content())
                    .and_modify(|states| states.push(key));
            }
        }
        // A file may have been made below it during the walk.
        if !matches!(spot.trail.fate, Fate::Live(_))
            && !ns.catalog().any::<Trail>(&spot.trail.id)?
        {
            ns.remove_row::<Trail>(&spot.key);
            if ns.has_policies() {
                ns.remove_row::<Policy>(&spot.trail.id);
            }
        }
        ns.note_forgotten();
    }
    Ok(versions
        .into_iter()
        .map(|((_, number), _)| number)
        .collect())
}

fn forget_bearer(ns: &mut Namespace, bearer: &Bearer, echoes: &mut Echoes) -> Result<()> {
    if bearer.until.is_some() {
        ns.remove_row::<PastEntry>(&(bearer.key.clone(), bearer.since));
    }
    let current = ns.catalog().get::<Inode>(&bearer.ino)?;
    let is_only_here = bearer.until.is_none()
        && current.is_some_and(|inode| inode.links <= 1 && !inode.access.is_directory());
    for (key, past) in ns.catalog().all::<PastInode>(&bearer.ino)? {
        if is_only_here && !past.inode.access.is_file() {
            ns.remove_row::<PastInode>(&key);
        } else if bearer.until.is_none_or(|until| key.1 < until)
            && past.until.is_none_or(|until| bearer.since < until)
        {
            echoes.entry(past.inode.content()).or_default().push(key);
        }
    }
    ns.note_forgotten();
    Ok(())
}

impl Versions {
    /// The bytes and names leave the nodes at the next compaction.
    pub fn forget(&self, who: &Caller, path: &Path, dry_run: bool) -> Result<Pruned> {
        let who = self.acting(who);
        let (mut spots, is_whole, mut bearers) = {
            let ns = &*self.committer.settled()?;
            let (spots, is_whole) = descend(ns, who, path)?;
            let bearers = bearers_of(ns, who, path, &spots)?;
            (spots, is_whole, bearers)
        };
        let top = spots.pop().filter(|_| is_whole);
        if top.is_none() && bearers.is_empty() {
            return Err(unknown());
        }
        let (mut pruned, mut echoes, mut trails) =
            (Pruned::default(), Echoes::new(), HashSet::new());
        if let Some(top) = top {
            self.require_owner_of_all(who, &top)?;
            self.walk(&Caller::ROOT, top, !dry_run, &mut |ns, spot| {
                if who.uid == 0 || spot.belongs_to(who) {
                    let numbers = forget_trail(ns, &spot, &mut echoes, dry_run)?;
                    if spot.path == path || !matches!(spot.trail.fate, Fate::Moved { .. }) {
                        pruned.add(&spot.path, numbers);
                    }
                    trails.insert(spot.trail.id);
                }
                Ok(())
            })?;
        }
        if dry_run {
            return Ok(pruned);
        }
        let mut entered = HashSet::new();
        while let Some(bearer) = bearers.pop() {
            self.committer.change(|ns| {
                if is_directory_of(ns, bearer.ino, |trail| trails.contains(&trail))?
                    && entered.insert(bearer.ino)
                {
                    bearers.extend(owned_by(ns, who, bearers_under(ns, &bearer.ino)?)?);
                }
                forget_bearer(ns, &bearer, &mut echoes)
            })?;
        }
        self.silence(echoes)?;
        // A compaction that ran meanwhile may have cleared the mark.
        self.committer.change(|ns| {
            ns.note_forgotten();
            Ok(())
        })?;
        self.committer.sync()?;
        Ok(pruned)
    }

    /// Removes what shows a forgotten content, unless another path has that content among its versions.
    fn silence(&self, mut echoes: Echoes) -> Result<()> {
        echoes.remove(&ContentId(0));
        let (root, mut hidden) = (self.root()?, Vec::new());
        self.walk(&Caller::ROOT, root, false, &mut |ns, spot| {
            for ((_, number), version) in ns.catalog().all::<Version>(&spot.trail.id)? {
                if !matches!(spot.trail.fate, Fate::Moved { .. }) {
                    echoes.remove(&version.content);
                } else if echoes.contains_key(&version.content) {
                    hidden.push((
                        spot.key.clone(),
                        spot.trail.clone(),
                        number,
                        version.content,
                    ));
                }
            }
            Ok(())
        })?;
        for (key, trail, number, _) in hidden
            .into_iter()
            .filter(|(.., content)| echoes.contains_key(content))
        {
            self.committer.change(|ns| {
                if ns.catalog().get::<Trail>(&key)?.as_ref() == Some(&trail) {
                    ns.drop_version(trail.id, number);
                }
                Ok(())
            })?;
        }
        echoes.into_values().try_for_each(|states| {
            self.committer.change(|ns| {
                states
                    .iter()
                    .for_each(|key| ns.remove_row::<PastInode>(key));
                Ok(())
            })
        })
    }
}
