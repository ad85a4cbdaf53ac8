//! The way into history for a command: finds a path, and visits the histories below it.
//!
//! The lock is let go between histories, so a walk of a large tree holds up nobody. A caller is shown
//! only what they could find under `.versions`.

use std::path::Path;
use std::sync::Arc;

use nix::libc;

use super::merger::Merger;
use super::paths::{PathInfo, child_of, find};
use crate::catalog::{Name, PathHistory};
use crate::fs::error::{Error, Result, refuse};
use crate::fs::namespace::{Caller, Namespace, READ, SEARCH};
use crate::fs::write::Committer;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Walk {
    Reading,
    /// Each visit is one change of the catalog.
    Changing,
    /// It reads the histories that are only inherited too.
    Inherited,
}

impl Walk {
    pub fn changing_unless(dry_run: bool) -> Walk {
        if dry_run {
            Walk::Reading
        } else {
            Walk::Changing
        }
    }
}

pub(super) fn not_yours<T>(what: &str) -> Result<T> {
    let cause = format!(
        "permission denied: only {what}, the user who mounted the store and root may do this"
    );
    Err(Error::Refused(libc::EPERM, cause))
}

/// The commands on history: `log`, `find`, `usage`, `snapshot`, `policy`, `prune` and `forget`.
pub struct Versions {
    pub(super) committer: Arc<Committer>,
    merger: Merger,
    /// The user who mounted.
    owner: u32,
}

impl Versions {
    pub(in crate::fs) fn new(committer: Arc<Committer>, owner: u32) -> Versions {
        Versions {
            merger: Merger::new(committer.clone()),
            committer,
            owner,
        }
    }

    pub(in crate::fs) fn merger(&self) -> &Merger {
        &self.merger
    }

    /// Finds a path once every save that had ended has its version.
    pub(super) fn resolve_path(&self, who: &Caller, path: &Path) -> Result<PathInfo> {
        self.merger.catch_up();
        find(&*self.committer.settled()?, who, path)
    }

    /// A present or deleted directory that `who` may list.
    pub(super) fn resolve_directory(&self, who: &Caller, path: &Path) -> Result<PathInfo> {
        match self.resolve_path(who, path)? {
            top if !top.is_directory() => refuse(libc::ENOTDIR),
            top if !top.allows(who, READ | SEARCH) => refuse(libc::EACCES),
            top => Ok(top),
        }
    }

    pub(super) fn root(&self) -> Result<PathInfo> {
        self.resolve_path(&Caller::ROOT, Path::new(""))
    }

    pub(super) fn require_running(&self) -> Result<()> {
        match self.committer.signals().is_stopping() {
            true => Err(Error::Interrupted),
            false => Ok(()),
        }
    }

    /// Visits `top` and every history below it that `who` may list, each after those below it.
    pub(super) fn walk(
        &self,
        who: &Caller,
        top: PathInfo,
        manner: Walk,
        visit: &mut dyn FnMut(&mut Namespace, PathInfo) -> Result<()>,
    ) -> Result<()> {
        let is_own = top.horizon.is_none();
        let mut stack =
            Vec::from_iter((is_own || manner == Walk::Inherited).then_some((top, None)));
        while let Some((info, after)) = stack.pop() {
            self.require_running()?;
            if manner == Walk::Changing {
                self.committer.admit()?;
            }
            let ns = &mut *self.committer.namespace();
            let (id, from) = (
                info.history.id,
                after.map(Name::successor).unwrap_or_default(),
            );
            let next = match manner {
                _ if !info.allows(who, READ | SEARCH) => None,
                Walk::Inherited => ns.next_name_in(id, info.horizon, &from)?,
                _ => {
                    (ns.catalog().from::<PathHistory>(&id, &(id, from), 1)?.pop()).map(|it| it.0.1)
                }
            };
            if let Some(name) = next {
                let child = child_of(ns, who, &info, name.clone())?;
                stack.push((info, Some(name)));
                stack.extend(child.map(|child| (child, None)));
            } else if info.horizon.is_some() {
                visit(ns, info)?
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
                match manner {
                    Walk::Changing => ns.atomically(|ns| visit(ns, info))?,
                    _ => visit(ns, info)?,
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
