//! Finds present and past names by a pattern.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use glob::Pattern;
use nix::libc;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::walk::{PathInfo, Versions};
use crate::catalog::{Body, Entry, Fate, Version};
use crate::fs::error::{Error, Result, refuse};
use crate::fs::namespace::{Caller, Namespace, READ, SEARCH};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found {
    /// From the root of the store.
    pub path: OsString,
    pub is_deleted: bool,
    pub is_directory: bool,
    /// How many the caller may see.
    pub versions: u64,
    /// The number of the newest of those.
    pub newest: Option<u64>,
    pub size: u64,
    /// Of its deletion, or else of its last save or change. In nanoseconds since 1970.
    pub time: i64,
}

struct NamePattern {
    /// It may be a part of a name even if it looks like a glob, as `[1]` does.
    part: String,
    glob: Option<Pattern>,
}

/// Text without its letter case, and with accents in one form.
fn folded(text: &OsStr) -> String {
    let text = text.to_string_lossy();
    let upper = text.nfc().flat_map(char::to_uppercase);
    upper.flat_map(char::to_lowercase).nfc().collect()
}

impl NamePattern {
    fn new(text: &OsStr) -> NamePattern {
        let part = folded(text);
        NamePattern {
            glob: Pattern::new(&part).ok(),
            part,
        }
    }

    fn matches(&self, name: &OsStr) -> bool {
        let name = folded(name);
        name.contains(&self.part) || self.glob.as_ref().is_some_and(|it| it.matches(&name))
    }
}

/// `None` for a name that was renamed away, or has expired.
fn describe(ns: &Namespace, who: &Caller, info: &PathInfo) -> Result<Option<Found>> {
    let mut versions = ns.catalog().all::<Version>(&info.history.id)?;
    versions.retain(|(_, it)| it.saved >= info.hidden_before && info.allows(who, READ));
    let newest = versions.last().filter(|_| !info.is_directory());
    let (size, stamp) = match info.history.fate {
        Fate::Live(ino) => {
            let inode = ns.inode(ino)?;
            let size = if let Body::File { size, .. } = inode.body {
                size
            } else {
                0
            };
            let stamp = newest.map(|it| it.1.saved).or(inode.since);
            (size, stamp.unwrap_or(ns.timeline().last()))
        }
        Fate::Deleted { at, .. } => (newest.map_or(0, |it| it.1.size), at),
        Fate::Moved { .. } | Fate::Expired => return Ok(None),
    };
    Ok(Some(Found {
        path: info.path.clone().into(),
        is_deleted: !matches!(info.history.fate, Fate::Live(_)),
        is_directory: info.is_directory(),
        versions: versions.len() as u64,
        newest: newest.map(|((_, number), _)| *number),
        size,
        time: ns.timeline().wall_at(stamp),
    }))
}

/// The links and devices in a live directory, which have no history until they are deleted.
fn find_special(
    ns: &Namespace,
    info: &PathInfo,
    pattern: &NamePattern,
    found: &mut Vec<Found>,
) -> Result<()> {
    let Fate::Live(directory) = info.history.fate else {
        return Ok(());
    };
    ns.catalog()
        .each::<Entry, Error>(&directory, |(_, (_, name)), entry| {
            if pattern.matches(name.as_os_str())
                && matches!(
                    ns.inode(entry.ino)?.body,
                    Body::Symlink(_) | Body::Special { .. }
                )
            {
                found.push(Found {
                    path: info.path.join(name.as_os_str()).into(),
                    is_deleted: false,
                    is_directory: false,
                    versions: 0,
                    newest: None,
                    size: 0,
                    time: ns.timeline().wall_at(entry.since),
                });
            }
            Ok(())
        })
}

impl Versions {
    /// The paths below a directory whose last name matches, in their order.
    pub fn find(&self, who: &Caller, directory: &Path, pattern: &OsStr) -> Result<Vec<Found>> {
        let (top, pattern) = (
            self.resolve_directory(who, directory)?,
            NamePattern::new(pattern),
        );
        let (start, mut found) = (top.history.id, Vec::new());
        self.walk(who, top, false, &mut |ns, info| {
            if info.history.id != start && pattern.matches(info.key.1.as_os_str()) {
                found.extend(describe(ns, who, &info)?);
            }
            match info.is_directory() && info.allows(who, READ | SEARCH) {
                true => find_special(ns, &info, &pattern, &mut found),
                false => Ok(()),
            }
        })?;
        found.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(found)
    }

    /// A present or deleted directory that `who` may list.
    pub(super) fn resolve_directory(&self, who: &Caller, path: &Path) -> Result<PathInfo> {
        match self.resolve_path(who, path)? {
            top if !top.is_directory() => refuse(libc::ENOTDIR),
            top if !top.allows(who, READ | SEARCH) => refuse(libc::EACCES),
            top => Ok(top),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_matches_in_any_case_and_form_of_accents_and_wildcards_span_the_name() {
        for (pattern, name, matches) in [
            ("budget", "Family BUDGET.ods", true),
            ("café", "CAFE\u{301}.txt", true),
            ("STRASSE", "Straße", true),
            ("*.ODS", "a.ods", true),
            ("*.ods", "a.ods~", false),
            ("caf?", "cafe\u{301}", true),
            ("[1]", "photo [1].jpg", true),
            ("[", "a[b", true),
            ("%", "plain", false),
        ] {
            let found = NamePattern::new(pattern.as_ref()).matches(name.as_ref());
            assert_eq!(found, matches, "{pattern} {name}");
        }
    }
}
