//! Closing a file or a directory closes the same bytes under every name that they had.

use super::paths::Locator;
use crate::catalog::{ContentId, Fate, Holder, Ino, Inode, LogicalTime, PathHistory, Version};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, Namespace, READ, SEARCH};

/// Whether another's inode now lies only in directories that `who` cannot enter.
pub(super) fn is_shut_away(ns: &Namespace, who: &Caller, ino: Ino) -> Result<bool> {
    let inode = ns.catalog().get::<Inode>(&ino)?;
    let Some(inode) = inode.filter(|it| it.access.uid != who.uid && it.path.is_some()) else {
        return Ok(false);
    };
    'names: for (directory, _) in ns.paths(ino, &inode)? {
        let mut next = Some(directory);
        while let Some(directory) = next {
            let above = ns.inode(directory)?;
            if !above.access.allows(who, SEARCH) {
                continue 'names;
            }
            next = above.parent();
        }
        return Ok(false);
    }
    Ok(true)
}

/// Whether the bytes that another's file once had at `path` are closed to `who` at the last path to which
/// they went, or the last that they left. If they were renamed away and no path lists them any more, nothing says that they are open.
pub(super) fn is_closed_where_it_went(
    ns: &Namespace,
    who: &Caller,
    path: Option<&PathHistory>,
    (ino, content): (Ino, ContentId),
) -> Result<bool> {
    if content == ContentId(0) || path.is_some_and(|it| it.fate == Fate::Live(ino)) {
        return Ok(false);
    }
    let mut listed = Vec::new();
    for holder in ns.catalog().holders_of(content)? {
        if let Holder::Version((id, number), version) = holder
            && let Some((_, history)) = ns.catalog().history_by_id(id)?
            && !matches!(history.fate, Fate::Moved { .. })
        {
            let next = ns
                .catalog()
                .from::<Version>(&id, &(id, number + 1), 1)?
                .pop();
            let until = match (next, history.fate) {
                (Some((_, next)), _) => next.saved,
                (None, Fate::Deleted { at, .. }) => at,
                (None, _) => LogicalTime(u64::MAX),
            };
            listed.push((version.saved, until, id));
        }
    }
    let Some(last) = listed
        .iter()
        .map(|it| (it.0, it.1))
        .reduce(|a, b| (a.0.max(b.0), a.1.max(b.1)))
    else {
        let has_left = path.is_none_or(|it| matches!(it.fate, Fate::Moved { .. }));
        return Ok(has_left && ns.catalog().get::<Inode>(&ino)?.is_none());
    };
    let mut locator = Locator::anywhere(ns, who)?;
    for (saved, _, id) in listed
        .into_iter()
        .filter(|it| it.0 == last.0 || it.1 == last.1)
    {
        let info = locator.path(ns, id)?;
        if !info.is_some_and(|it| it.allows(who, READ) && saved >= it.hidden_before) {
            return Ok(true);
        }
    }
    Ok(false)
}
