//! Erases the history of a path: its versions, its name, and its place in every past tree.
//!
//! What the path holds now stays, and so does whatever another path has in its own history.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::OsString;
use std::path::Path;

use super::locks::{Locks, state_at};
use super::paths::{Locator, PathInfo, descend, unknown};
use super::preview::{Pruned, Tally};
use super::side_effects::SideEffectSearch;
use super::walk::{Versions, Walk};
use crate::catalog::{
    ContentId, Entry, EntryKey, Fate, HistoryId, HistoryKey, Holder, Inheritance, Ino, Inode, Key,
    LogicalTime, Name, PastEntry, PastInode, PathHistory, Rename, Version,
};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, Namespace, ROOT, entry_key};

const MAX_ELSEWHERE: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Tree,
    /// The files that have stood at the path. A directory there keeps its past.
    File,
}

/// An inode that has or had a name, and when.
struct Named {
    key: EntryKey,
    ino: Ino,
    since: LogicalTime,
    /// `None` if it still has.
    until: Option<LogicalTime>,
}

/// The contents that the path had, each with the past states that show it.
type PastStates = BTreeMap<ContentId, Vec<(Ino, LogicalTime)>>;

fn holders_under(ns: &Namespace, prefix: &impl Key) -> Result<Vec<Named>> {
    let current = ns.catalog().all::<Entry>(prefix)?.into_iter();
    let current = current.map(|(key, Entry { ino, since })| Named {
        key,
        ino,
        since,
        until: None,
    });
    let past = ns.catalog().all::<PastEntry>(prefix)?.into_iter();
    let past = past.map(|((key, since), PastEntry { ino, until })| Named {
        key,
        ino,
        since,
        until: Some(until),
    });
    Ok(current.chain(past).collect())
}

/// Whether the inode is a directory that has not taken its history to a path other than `here`.
fn is_directory_of(ns: &Namespace, ino: Ino, here: impl Fn(HistoryId) -> bool) -> Result<bool> {
    let Some(Ok(history)) = ns.latest_inode(ino)?.as_ref().map(Inode::history) else {
        return Ok(false);
    };
    Ok(here(history)
        || (ns.catalog().get::<Inode>(&ino)?.is_none()
            && !ns.catalog().any::<PathHistory>(&history)?))
}

/// Every inode that has had the path's last name, in every directory that has been its parent.
fn holders_of(ns: &Namespace, who: &Caller, path: &Path, chain: &[PathInfo]) -> Result<Vec<Named>> {
    let mut holders = vec![Named {
        key: Default::default(),
        ino: ROOT,
        since: LogicalTime(0),
        until: None,
    }];
    let names = path
        .components()
        .filter(|part| matches!(part, std::path::Component::Normal(_)));
    for (depth, name) in names.enumerate() {
        let directories: HashSet<Ino> = holders.drain(..).map(|holder| holder.ino).collect();
        for directory in directories {
            if is_directory_of(ns, directory, |history| {
                chain
                    .get(depth)
                    .is_some_and(|info| info.history.id == history)
            })? {
                holders.extend(holders_under(
                    ns,
                    &entry_key(directory, &Name::from(name.as_os_str())),
                )?);
            }
        }
    }
    owned_by(ns, who, holders)
}

fn owned_by(ns: &Namespace, who: &Caller, holders: Vec<Named>) -> Result<Vec<Named>> {
    let mut owned = Vec::new();
    for holder in holders {
        if who.uid == 0
            || ns
                .latest_inode(holder.ino)?
                .is_some_and(|inode| inode.access.uid == who.uid)
        {
            owned.push(holder);
        }
    }
    Ok(owned)
}

/// Refuses if a locked snapshot shows a name that has gone, a directory, or an earlier state of a holder.
fn require_unlocked(ns: &Namespace, holders: &[Named]) -> Result<()> {
    let locks = Locks::of(ns)?;
    holders.iter().try_for_each(|holder| {
        locks.require_open(|stamp| {
            let stood = holder.since <= stamp && holder.until.is_none_or(|until| stamp < until);
            let now = ns
                .catalog()
                .get::<Inode>(&holder.ino)?
                .filter(|_| holder.until.is_none());
            let is_unchanged =
                |it: Inode| it.access.is_file() && it.since.is_some_and(|it| it <= stamp);
            Ok(stood && !now.is_some_and(is_unchanged))
        })
    })
}

/// Returns the numbers of the versions.
fn forget_history(
    ns: &mut Namespace,
    info: &PathInfo,
    (past_states, search): (&mut PastStates, &mut SideEffectSearch),
    (reach, dry_run): (Reach, bool),
) -> Result<Vec<u64>> {
    let mut versions = ns.catalog().all::<Version>(&info.history.id)?;
    if let Some((_, newest)) = versions.last()
        && ns.is_current(&info.history, newest)?
    {
        versions.pop();
    }
    // Those of a name that was renamed away are another path's over again.
    if info.left_at().is_none() {
        (versions.iter()).try_for_each(|(_, version)| search.examine(ns, info, version))?;
    }
    if !dry_run {
        for ((history, number), version) in &versions {
            ns.drop_version(*history, *number);
            past_states.entry(version.content).or_default();
        }
        // A version may have been saved under an earlier name.
        for ino in HashSet::<Ino>::from_iter(versions.iter().map(|(_, version)| version.ino)) {
            for (key, past) in ns.catalog().all::<PastInode>(&ino)? {
                past_states
                    .entry(past.inode.content())
                    .and_modify(|states| states.push(key));
            }
        }
        if reach == Reach::Tree {
            ns.disinherit(info.history.id)?;
            for (stamp, _) in ns.catalog().renames_in(info.history.id)? {
                ns.remove_row::<Rename>(&stamp);
            }
        }
        // A file may have been made below it during the walk.
        if !matches!(info.history.fate, Fate::Live(_))
            && !ns.catalog().any::<PathHistory>(&info.history.id)?
            && !ns.catalog().any::<Inheritance>(&info.history.id)?
        {
            ns.remove_row::<PathHistory>(&info.key);
            ns.remove_policy(info.history.id)?;
        }
        ns.note_forgotten();
    }
    Ok(versions
        .into_iter()
        .map(|((_, number), _)| number)
        .collect())
}

fn forget_holder(ns: &mut Namespace, holder: &Named, past_states: &mut PastStates) -> Result<()> {
    let locks = Locks::of(ns)?;
    if holder
        .until
        .is_some_and(|until| !locks.any_within(holder.since..until))
    {
        ns.remove_row::<PastEntry>(&(holder.key.clone(), holder.since));
    }
    let current = ns.catalog().get::<Inode>(&holder.ino)?;
    let is_only_here = holder.until.is_none()
        && current.is_some_and(|inode| inode.links <= 1 && !inode.access.is_directory());
    for (key, past) in ns.catalog().all::<PastInode>(&holder.ino)? {
        if locks.show(ns, key)? {
            continue;
        }
        if is_only_here && !past.inode.access.is_file() {
            ns.remove_row::<PastInode>(&key);
        } else if holder.until.is_none_or(|until| key.1 < until)
            && past.until.is_none_or(|until| holder.since < until)
        {
            past_states
                .entry(past.inode.content())
                .or_default()
                .push(key);
        }
    }
    ns.note_forgotten();
    Ok(())
}

/// Erases the renames to and from one name.
fn forget_renames(
    ns: &mut Namespace,
    who: &Caller,
    key: &HistoryKey,
    is_owned: bool,
) -> Result<()> {
    for (stamp, rename) in ns.catalog().renames_in(key.0)? {
        if [&rename.from, &rename.to].contains(&key)
            && (is_owned || [0, rename.owner].contains(&who.uid))
        {
            ns.remove_row::<Rename>(&stamp);
            ns.note_forgotten();
        }
    }
    Ok(())
}

/// Drops the versions under names that were renamed away, and with its last version each such name.
fn drop_copies(ns: &mut Namespace, copies: Vec<(HistoryId, u64)>) -> Result<()> {
    for (id, number) in copies {
        ns.drop_version(id, number);
        if let Some((key, history)) = ns.catalog().history_by_id(id)?
            && !ns.catalog().any::<Version>(&id)?
        {
            ns.discard_history(&key, history)?;
        }
    }
    Ok(())
}

impl Versions {
    /// The bytes and names leave the nodes at the next compaction.
    pub fn forget(&self, who: &Caller, path: &Path, dry_run: bool) -> Result<Pruned> {
        self.erase(who, path, Reach::Tree, dry_run)
    }

    /// The same, but for whatever is or was below the path.
    pub fn forget_file(&self, who: &Caller, path: &Path, dry_run: bool) -> Result<Pruned> {
        self.erase(who, path, Reach::File, dry_run)
    }

    fn erase(&self, who: &Caller, path: &Path, reach: Reach, dry_run: bool) -> Result<Pruned> {
        let who = self.acting(who);
        self.committer.namespace().require_original()?;
        self.merger().catch_up();
        if !dry_run {
            let (chain, _) = descend(&self.committer.namespace(), who, path)?;
            for info in chain.iter().filter(|it| it.horizon.is_none()) {
                self.committer
                    .change(|ns| ns.merge_set_aside(&info.key, info.history.id))?;
            }
            self.merger().finish_names()?;
        }
        let (mut chain, is_whole, mut holders) = {
            let ns = &*self.committer.settled()?;
            let (chain, is_whole) = descend(ns, who, path)?;
            let mut holders = Vec::new();
            for holder in holders_of(ns, who, path, &chain)? {
                let is_file = (ns.latest_inode(holder.ino)?).is_some_and(|it| it.access.is_file());
                holders.extend((reach == Reach::Tree || is_file).then_some(holder));
            }
            require_unlocked(ns, &holders)?;
            (chain, is_whole, holders)
        };
        let top = chain.pop().filter(|_| is_whole);
        if top.is_none() && holders.is_empty() {
            return Err(unknown());
        }
        let (mut tally, mut past_states, mut histories) =
            (Tally::default(), PastStates::new(), HashSet::new());
        let (is_owned, mut sources) = (top.is_some(), BTreeSet::new());
        let mut search = SideEffectSearch::new(&self.committer.namespace(), who, path)?;
        if let Some(mut top) = top {
            self.require_owner_of_all(who, &top)?;
            self.require_versions_unlocked(top.clone())?;
            if !dry_run {
                (chain, top) = self.end_inheritance(who, path)?;
            }
            let top_path = top.path.clone();
            self.walk(
                &Caller::ROOT,
                top,
                Walk::changing_unless(dry_run),
                &mut |ns, info| {
                    let is_meant = reach == Reach::Tree || info.path == top_path;
                    if is_meant && (who.uid == 0 || info.belongs_to(who)) {
                        let inherited = ns.catalog().all::<Inheritance>(&info.history.id)?;
                        sources.extend(inherited.iter().map(|((_, source), _)| *source));
                        let findings = (&mut past_states, &mut search);
                        let numbers = forget_history(ns, &info, findings, (reach, dry_run))?;
                        if info.path == path || !matches!(info.history.fate, Fate::Moved { .. }) {
                            tally.add(&info.path, info.history.id, numbers);
                        }
                        histories.insert(info.history.id);
                    }
                    Ok(())
                },
            )?;
        }
        let pruned = Pruned {
            side_effects: search.found,
            ..self.sum_up(tally, dry_run)?
        };
        if dry_run {
            return Ok(pruned);
        }
        if let Some((parent, name)) = chain
            .last()
            .zip(path.file_name())
            .filter(|it| reach == Reach::Tree && path.parent() == Some(&it.0.path))
        {
            let key = (parent.history.id, name.into());
            self.committer
                .change(|ns| forget_renames(ns, who, &key, is_owned))?;
        }
        let mut entered = HashSet::new();
        while let Some(holder) = holders.pop() {
            self.committer.change(|ns| {
                if is_directory_of(ns, holder.ino, |history| histories.contains(&history))?
                    && entered.insert(holder.ino)
                {
                    holders.extend(owned_by(ns, who, holders_under(ns, &holder.ino)?)?);
                }
                forget_holder(ns, &holder, &mut past_states)
            })?;
        }
        let mut elsewhere = self.remove_past_states(who, past_states, &histories)?;
        let mut locator = Locator::anywhere(&self.committer.namespace(), who)?;
        for source in sources.into_iter().filter(|it| !histories.contains(it)) {
            let found = locator
                .path(&self.committer.namespace(), source)?
                .map(|it| it.path.into());
            elsewhere.extend(
                found.filter(|it| !elsewhere.contains(it) && elsewhere.len() < MAX_ELSEWHERE),
            );
        }
        // A compaction that ran meanwhile may have cleared the mark.
        self.committer.change(|ns| {
            ns.note_forgotten();
            ns.note_erasure(true)
        })?;
        self.committer.sync()?;
        Ok(Pruned {
            elsewhere,
            ..pruned
        })
    }

    /// Sees that the path's history is all its own, so that no inherited one shows once it is erased.
    /// Returns the paths above it, and itself.
    fn end_inheritance(&self, who: &Caller, path: &Path) -> Result<(Vec<PathInfo>, PathInfo)> {
        loop {
            let (mut chain, is_whole) = descend(&self.committer.namespace(), who, path)?;
            if let Some(first) = chain.iter().find(|it| it.horizon.is_some()) {
                self.committer.change(|ns| ns.own_inherited(&first.key))?;
                continue;
            }
            let top = chain.pop().filter(|_| is_whole).ok_or_else(unknown)?;
            if self.committer.namespace().inherits(&top.key)? {
                let (directory, mut from) = (top.key.0, Some(Name::default()));
                while let Some(name) = from {
                    from = self.committer.change(|ns| {
                        let next = ns.next_name_in(directory, None, &name)?;
                        match &next {
                            Some(name) => ns.own_inherited(&(directory, name.clone()))?,
                            None => ns.disinherit(directory)?,
                        }
                        Ok(next.map(Name::successor))
                    })?;
                }
            }
            return Ok((chain, top));
        }
    }

    /// Refuses if a locked snapshot shows one of the versions, under whatever name.
    fn require_versions_unlocked(&self, top: PathInfo) -> Result<()> {
        let locks = Locks::of(&self.committer.namespace())?;
        if locks.is_empty() {
            return Ok(());
        }
        self.walk(&Caller::ROOT, top, Walk::Reading, &mut |ns, info| {
            for (_, version) in ns.catalog().all::<Version>(&info.history.id)? {
                let is_shown = |stamp| {
                    let state = state_at(ns, version.ino, stamp)?;
                    Ok(state.is_some_and(|(_, it)| it.inode.content() == version.content))
                };
                if !ns.is_current(&info.history, &version)? {
                    locks.require_open(is_shown)?;
                }
            }
            Ok(())
        })
    }

    /// Removes what shows a forgotten content, unless a path has that content among its versions. Returns
    /// some of those paths, other than the `forgotten` ones.
    fn remove_past_states(
        &self,
        who: &Caller,
        mut past_states: PastStates,
        forgotten: &HashSet<HistoryId>,
    ) -> Result<Vec<OsString>> {
        past_states.remove(&ContentId(0));
        let (mut locator, mut elsewhere) = (
            Locator::anywhere(&self.committer.namespace(), who)?,
            BTreeSet::new(),
        );
        for (content, states) in past_states {
            self.committer.change(|ns| {
                let (mut copies, mut is_listed) = (Vec::new(), false);
                for holder in ns.catalog().holders_of(content)? {
                    let Holder::Version(key @ (id, _), _) = holder else {
                        continue;
                    };
                    if ns
                        .catalog()
                        .history_by_id(id)?
                        .is_some_and(|it| matches!(it.1.fate, Fate::Moved { .. }))
                    {
                        copies.push(key);
                        continue;
                    }
                    is_listed = true;
                    if elsewhere.len() < MAX_ELSEWHERE && !forgotten.contains(&id) {
                        elsewhere.extend(locator.path(ns, id)?.map(|it| OsString::from(it.path)));
                    }
                }
                if is_listed {
                    return Ok(());
                }
                let locks = Locks::of(ns)?;
                for key in states {
                    if !locks.show(ns, key)? {
                        ns.remove_row::<PastInode>(&key);
                    }
                }
                drop_copies(ns, copies)
            })?;
        }
        Ok(Vec::from_iter(elsewhere))
    }
}
