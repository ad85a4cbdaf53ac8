//! Finds present and past names by a pattern.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use glob::Pattern;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::paths::{Locator, PathInfo};
use super::walk::Versions;
use crate::catalog::{Body, Fate, Ino, Name, Version};
use crate::fs::error::Result;
use crate::fs::namespace::{Caller, Namespace, READ, root_history};

/// The lock is held for this many names at a time.
const PAGE: usize = 512;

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
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let upper = text.nfc().flat_map(char::to_uppercase);
    upper.flat_map(char::to_lowercase).nfc().collect()
}

impl NamePattern {
    fn new(text: &OsStr) -> NamePattern {
        let part = folded(text);
        NamePattern {
            glob: part
                .contains(['*', '?', '['])
                .then(|| Pattern::new(&part).ok())
                .flatten(),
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

/// A link or a device, which has no history until it is deleted.
fn describe_special(
    ns: &Namespace,
    locator: &mut Locator,
    (directory, name): (Ino, Name),
) -> Result<Option<Found>> {
    let Some(entry) = ns.entry(directory, &name)? else {
        return Ok(None);
    };
    let is_special = matches!(
        ns.inode(entry.ino)?.body,
        Body::Symlink(_) | Body::Special { .. }
    );
    let parent = locator.directory(ns, ns.inode(directory)?.history()?)?;
    Ok(parent.filter(|_| is_special).map(|parent| Found {
        path: parent.path.join(name.as_os_str()).into(),
        is_deleted: false,
        is_directory: false,
        versions: 0,
        newest: None,
        size: 0,
        time: ns.timeline().wall_at(entry.since),
    }))
}

impl Versions {
    /// The paths below a directory whose last name matches, in their order.
    pub fn find(&self, who: &Caller, directory: &Path, pattern: &OsStr) -> Result<Vec<Found>> {
        let (top, pattern) = (
            self.resolve_directory(who, directory)?,
            NamePattern::new(pattern),
        );
        // What a directory took along is found where it is now.
        let mut ids = if top.horizon.is_some() {
            0..0
        } else {
            0..u64::MAX
        };
        let (mut inodes, mut found) = (ids.clone(), Vec::new());
        let mut locator = Locator::listing(who, top);
        while !ids.is_empty() || !inodes.is_empty() {
            self.require_running()?;
            let (mut names, mut special) = {
                let ns = self.committer.namespace();
                (
                    ns.catalog().next_names(&mut ids, PAGE)?,
                    ns.catalog().next_special_files(&mut inodes, PAGE)?,
                )
            };
            names.retain(|key| {
                pattern.matches(key.1.as_os_str()) && *key != root_history() && !key.1.is_parking()
            });
            special.retain(|(_, name)| pattern.matches(name.as_os_str()));
            for key in names {
                let ns = &*self.committer.namespace();
                if let Some(info) = locator.child(ns, key)? {
                    found.extend(describe(ns, who, &info)?);
                }
            }
            for path in special {
                found.extend(describe_special(
                    &self.committer.namespace(),
                    &mut locator,
                    path,
                )?);
            }
        }
        found.sort_by(|one, other| {
            (&one.path, one.is_deleted).cmp(&(&other.path, other.is_deleted))
        });
        found.dedup();
        Ok(found)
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
