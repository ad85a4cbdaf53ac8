//! Finds the history of a path for a command, and visits the histories below it.
//!
//! The lock is let go between histories, so a walk of a large tree holds up nobody. A caller is shown
//! only what they could find under `.versions`.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use nix::libc;

use super::numbered::hidden_before;
use crate::catalog::{Access, Fate, HistoryKey, LogicalTime, Name, PathHistory, Policy};
use crate::fs::error::{Error, Result, refuse};
use crate::fs::namespace::{Caller, Namespace, READ, Retention, SEARCH, checked, root_history};
use crate::fs::write::Committer;

/// A path, and what follows for it from the paths above.
#[derive(Clone)]
pub(super) struct PathInfo {
    pub path: PathBuf,
    pub key: HistoryKey,
    pub history: PathHistory,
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
}

pub(super) fn not_yours<T>(what: &str) -> Result<T> {
    let cause = format!(
        "permission denied: only {what}, the user who mounted the store and root may do this"
    );
    Err(Error::Refused(libc::EPERM, cause))
}

pub(super) fn unknown() -> Error {
    Error::Refused(
        libc::ENOENT,
        "no such file or directory, now or in the history that is kept".into(),
    )
}

pub(super) fn child_of(
    ns: &Namespace,
    who: &Caller,
    parent: Option<&PathInfo>,
    key: HistoryKey,
) -> Result<Option<PathInfo>> {
    let above = parent.map_or(LogicalTime(0), |parent| parent.hidden_before);
    let Some(history) = ns.catalog().get::<PathHistory>(&key)? else {
        return Ok(None);
    };
    if above > LogicalTime(0) && history.ended_before(above) {
        return Ok(None);
    }
    let retention = match parent {
        Some(parent) => parent.retention.below(ns, history.id)?,
        None => Retention::default().below(ns, history.id)?,
    };
    Ok(Some(PathInfo {
        path: parent
            .map(|parent| parent.path.join(key.1.as_os_str()))
            .unwrap_or_default(),
        access: ns.history_access(&history)?,
        retention,
        hidden_before: above.max(hidden_before(&history.former, who)),
        key,
        history,
    }))
}

/// The paths from the root down a path, as far as they go, and whether that is all the way.
pub(super) fn descend(ns: &Namespace, who: &Caller, path: &Path) -> Result<(Vec<PathInfo>, bool)> {
    let root = child_of(ns, who, None, root_history())?;
    let mut chain = vec![root.ok_or_else(|| Error::dangling("the history of the root"))?];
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
        match child_of(ns, who, Some(parent), (parent.history.id, checked(name)?))? {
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

/// The commands on history: `log`, `find`, `usage`, `snapshot`, `policy`, `prune` and `forget`.
pub struct Versions {
    pub(super) committer: Arc<Committer>,
    /// The user who mounted.
    owner: u32,
}

impl Versions {
    pub(in crate::fs) fn new(committer: Arc<Committer>, owner: u32) -> Versions {
        Versions { committer, owner }
    }

    /// Finds a path once every save that had ended has its version.
    pub(super) fn resolve_path(&self, who: &Caller, path: &Path) -> Result<PathInfo> {
        find(&*self.committer.settled()?, who, path)
    }

    pub(super) fn root(&self) -> Result<PathInfo> {
        self.resolve_path(&Caller::ROOT, Path::new(""))
    }

    /// Visits `top` and every history below it that `who` may list, each after those below it. If
    /// `changes`, each visit is one change of the catalog.
    pub(super) fn walk(
        &self,
        who: &Caller,
        top: PathInfo,
        changes: bool,
        visit: &mut dyn FnMut(&mut Namespace, PathInfo) -> Result<()>,
    ) -> Result<()> {
        let mut stack = vec![(top, None)];
        while let Some((info, mut after)) = stack.pop() {
            if self.committer.signals().is_stopping() {
                return Err(Error::Interrupted);
            }
            if changes {
                self.committer.admit()?;
            }
            let ns = &mut *self.committer.namespace();
            let id = info.history.id;
            let from = (id, after.take().map(Name::successor).unwrap_or_default());
            let next = if info.allows(who, READ | SEARCH) {
                ns.catalog().from::<PathHistory>(&id, &from, 1)?.pop()
            } else {
                None
            };
            if let Some((key, _)) = next {
                let child = child_of(ns, who, Some(&info), key.clone())?;
                stack.push((info, Some(key.1)));
                stack.extend(child.map(|child| (child, None)));
            } else if let Some(history) = ns
                .catalog()
                .get::<PathHistory>(&info.key)?
                .filter(|history| history.id == id)
            {
                // It may have changed while the lock was let go.
                let info = PathInfo {
                    access: ns.history_access(&history)?,
                    history,
                    ..info
                };
                if changes {
                    ns.atomically(|ns| visit(ns, info))?
                } else {
                    visit(ns, info)?
                }
            }
        }
        Ok(())
    }

    pub(super) fn is_operator(&self, who: &Caller) -> bool {
        who.uid == 0 || who.uid == self.owner
    }

    /// For what destroys history, the mount's owner is as root.
    pub(super) fn acting<'a>(&self, who: &'a Caller) -> &'a Caller {
        static ROOT: Caller = Caller::ROOT;
        if self.is_operator(who) { &ROOT } else { who }
    }
}
