//! A path as one caller may see it under `.versions`, found from its name or from the id of its history.

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use nix::libc;

use crate::catalog::{
    Access, Fate, Former, HistoryId, HistoryKey, Horizon, LogicalTime, Name, PathHistory, Policy,
};
use crate::fs::error::{Error, Result, refuse};
use crate::fs::namespace::{Caller, Namespace, READ, Retention, SEARCH, checked, root_history};

/// A [`Locator`] remembers no more directories than this.
const REMEMBERED: usize = 1 << 16;

/// A path, and what follows for it from the paths above.
#[derive(Clone)]
pub(super) struct PathInfo {
    pub path: PathBuf,
    pub key: HistoryKey,
    pub history: PathHistory,
    /// Set if the history is inherited: it is that of another path, as it once was.
    pub horizon: Option<Horizon>,
    /// Current or last. An expired history has none.
    pub access: Option<Access>,
    pub retention: Retention,
    /// What was saved before this is hidden from the caller.
    pub hidden_before: LogicalTime,
}

impl PathInfo {
    pub fn is_directory(&self) -> bool {
        self.access.as_ref().is_some_and(Access::is_directory)
    }

    pub fn policy(&self) -> Policy {
        self.retention.of_path(&self.history, self.access.as_ref())
    }

    /// Whether `who` has these rights on its directory under `.versions`.
    pub fn allows(&self, who: &Caller, wanted: u32) -> bool {
        self.access
            .as_ref()
            .is_none_or(|access| access.of_history().allows(who, wanted))
    }

    /// Whether nobody but `who` has had the path.
    pub fn belongs_to(&self, who: &Caller) -> bool {
        let owners = self
            .access
            .iter()
            .chain(self.history.former.iter().map(|former| &former.access));
        owners.into_iter().all(|access| access.uid == who.uid)
    }

    /// When it was renamed away, if it was.
    pub fn left_at(&self) -> Option<LogicalTime> {
        match self.history.fate {
            Fate::Moved { at, .. } if !self.key.1.is_parking() => Some(at),
            _ => None,
        }
    }
}

/// What was saved before this is hidden from `who` by the permissions of earlier owners.
pub(super) fn hidden_before(former: &[Former], who: &Caller) -> LogicalTime {
    let closed = former
        .iter()
        .filter(|former| !former.access.allows(who, SEARCH));
    closed.map(|former| former.until).max().unwrap_or_default()
}

pub(super) fn unknown() -> Error {
    Error::Refused(
        libc::ENOENT,
        "no such file or directory, now or in the history that is kept".into(),
    )
}

fn describe(
    ns: &Namespace,
    who: &Caller,
    parent: Option<&PathInfo>,
    key: HistoryKey,
    (history, horizon): (PathHistory, Option<Horizon>),
) -> Result<Option<PathInfo>> {
    let above = parent.map_or(LogicalTime(0), |parent| parent.hidden_before);
    if above > LogicalTime(0) && history.ended_before(above) {
        return Ok(None);
    }
    let retention = match parent {
        Some(parent) if horizon.is_some() => parent.retention.clone(),
        Some(parent) => parent.retention.below(ns, history.id)?,
        None => Retention::default().below(ns, history.id)?,
    };
    let path = match parent {
        Some(parent) if key.1.is_parking() => parent.path.clone(),
        Some(parent) => parent.path.join(key.1.as_os_str()),
        None => PathBuf::new(),
    };
    Ok(Some(PathInfo {
        path,
        access: ns.history_access(&history)?,
        retention,
        hidden_before: above.max(hidden_before(&history.former, who)),
        key,
        history,
        horizon,
    }))
}

pub(super) fn root_of(ns: &Namespace, who: &Caller) -> Result<PathInfo> {
    let history = ns.catalog().get::<PathHistory>(&root_history())?;
    let root = history.map(|it| describe(ns, who, None, root_history(), (it, None)));
    root.transpose()?
        .flatten()
        .ok_or_else(|| Error::dangling("the history of the root"))
}

/// The history of a name, unless it is inherited from where `who` cannot follow it.
pub(super) fn visible_history(
    ns: &Namespace,
    who: &Caller,
    key: &HistoryKey,
    horizon: Option<Horizon>,
) -> Result<Option<(PathHistory, Option<Horizon>)>> {
    match ns.history_in(key, horizon)? {
        Some((history, Some(_))) if who.uid != 0 && is_out_of_reach(ns, who, history.id)? => {
            Ok(None)
        }
        found => Ok(found),
    }
}

/// Whether a history is another's, and lies where `who` cannot go.
pub(super) fn is_out_of_reach(ns: &Namespace, who: &Caller, id: HistoryId) -> Result<bool> {
    let Some((_, history)) = ns.catalog().history_by_id(id)? else {
        return Ok(false);
    };
    let is_own = ns
        .history_access(&history)?
        .is_some_and(|it| it.uid == who.uid);
    Ok(!is_own && Locator::anywhere(ns, who)?.path(ns, id)?.is_none())
}

pub(super) fn child_of(
    ns: &Namespace,
    who: &Caller,
    parent: &PathInfo,
    name: Name,
) -> Result<Option<PathInfo>> {
    let key = (parent.history.id, name);
    let found = visible_history(ns, who, &key, parent.horizon)?;
    found.map_or(Ok(None), |it| describe(ns, who, Some(parent), key, it))
}

/// The paths from the root down a path, as far as they go, and whether that is all the way.
pub(super) fn descend(ns: &Namespace, who: &Caller, path: &Path) -> Result<(Vec<PathInfo>, bool)> {
    let mut chain = vec![root_of(ns, who)?];
    for component in path.components() {
        let name = match component {
            Component::Normal(name) => name,
            Component::RootDir | Component::CurDir => continue,
            _ => return refuse(libc::EINVAL),
        };
        let parent = &chain[chain.len() - 1];
        if !parent.allows(who, SEARCH) {
            return refuse(libc::EACCES);
        }
        match child_of(ns, who, parent, checked(name)?)? {
            Some(info) => chain.push(info),
            None => return Ok((chain, false)),
        }
    }
    Ok((chain, true))
}

pub(super) fn find(ns: &Namespace, who: &Caller, path: &Path) -> Result<PathInfo> {
    let (mut chain, is_whole) = descend(ns, who, path)?;
    let last = chain.pop().ok_or_else(unknown)?;
    match (&last.history.fate, path.file_name()) {
        _ if is_whole => Ok(last),
        (Fate::Live(directory), Some(name))
            if path.parent() == Some(&last.path)
                && ns.entry(*directory, &name.into())?.is_some() =>
        {
            let cause = "only regular files have versions; `varvefs restore --at WHEN` brings back links and devices";
            Err(Error::Refused(libc::EINVAL, cause.into()))
        }
        _ => Err(unknown()),
    }
}

/// Finds the paths of histories that an index has named, at or below one directory.
pub(super) struct Locator<'a> {
    who: &'a Caller,
    /// The rights that each directory on the way has to grant.
    wanted: u32,
    top: Rc<PathInfo>,
    /// `None` for one that is elsewhere, or closed.
    directories: HashMap<HistoryId, Option<Rc<PathInfo>>>,
}

impl<'a> Locator<'a> {
    /// Finds what `who` could reach by its name.
    pub fn anywhere(ns: &Namespace, who: &'a Caller) -> Result<Locator<'a>> {
        Ok(Locator {
            wanted: SEARCH,
            ..Locator::listing(who, root_of(ns, who)?)
        })
    }

    /// Finds what `who` would come upon by listing `top` and all below it.
    pub fn listing(who: &'a Caller, top: PathInfo) -> Locator<'a> {
        Locator {
            who,
            wanted: READ | SEARCH,
            top: Rc::new(top),
            directories: HashMap::new(),
        }
    }

    /// A directory that may be entered.
    pub fn directory(&mut self, ns: &Namespace, mut id: HistoryId) -> Result<Option<Rc<PathInfo>>> {
        let (who, wanted, mut climbed) = (self.who, self.wanted, Vec::new());
        let mut found = loop {
            if id == self.top.history.id {
                break Some(self.top.clone()).filter(|it| it.allows(who, wanted));
            }
            if let Some(known) = self.directories.get(&id) {
                break known.clone();
            }
            let above = (id != HistoryId(0)).then(|| ns.catalog().history_by_id(id));
            let Some((key, history)) = above.transpose()?.flatten() else {
                break None;
            };
            id = key.0;
            climbed.push((key, history));
        };
        if self.directories.len() > REMEMBERED {
            self.directories.clear();
        }
        for (key, history) in climbed.into_iter().rev() {
            let id = history.id;
            let below = found.map(|it| describe(ns, who, Some(&it), key, (history, None)));
            found = below
                .transpose()?
                .flatten()
                .filter(|it| it.allows(who, wanted))
                .map(Rc::new);
            self.directories.insert(id, found.clone());
        }
        Ok(found)
    }

    /// The history that has this key itself.
    pub fn child(&mut self, ns: &Namespace, key: HistoryKey) -> Result<Option<PathInfo>> {
        let Some(parent) = self.directory(ns, key.0)? else {
            return Ok(None);
        };
        let history = ns.catalog().get::<PathHistory>(&key)?;
        history.map_or(Ok(None), |it| {
            describe(ns, self.who, Some(&parent), key, (it, None))
        })
    }

    pub fn path(&mut self, ns: &Namespace, id: HistoryId) -> Result<Option<PathInfo>> {
        if id == self.top.history.id {
            return Ok(Some(PathInfo::clone(&self.top)));
        }
        let Some((key, history)) = ns.catalog().history_by_id(id)? else {
            return Ok(None);
        };
        let parent = self.directory(ns, key.0)?;
        parent.map_or(Ok(None), |it| {
            describe(ns, self.who, Some(&it), key, (history, None))
        })
    }

    /// The path of a name that was in a directory at a stamp.
    pub fn name(
        &mut self,
        ns: &Namespace,
        key: &HistoryKey,
        stamp: LogicalTime,
    ) -> Result<Option<PathBuf>> {
        if *key == self.top.key {
            return Ok((stamp >= self.top.hidden_before).then(|| self.top.path.clone()));
        }
        let directory = self
            .directory(ns, key.0)?
            .filter(|it| stamp >= it.hidden_before);
        let directory = directory.filter(|it| it.allows(self.who, READ));
        Ok(directory.map(|it| it.path.join(key.1.as_os_str())))
    }
}
