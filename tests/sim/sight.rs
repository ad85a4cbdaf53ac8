//! Reads every file, version and snapshot of a mount, and compares them with a tree of the model.

use std::collections::BTreeMap;
use std::path::Path;

use nix::libc;
use varvefs::fs::{Attributes, Caller, Fs, Ino, Opening, ROOT, Result};

use crate::calls::Calls;
use crate::model::{NAMES, Tree};

#[derive(Default, PartialEq)]
pub struct Sight {
    files: BTreeMap<String, Vec<u8>>,
    /// Files and directories that gave an error, with its text.
    pub errors: BTreeMap<String, String>,
}

pub fn find(fs: &Fs, path: &str) -> Result<Option<Attributes>> {
    let mut found = Some(fs.attributes(ROOT)?);
    for name in path.split('/').filter(|name| !name.is_empty()) {
        let Some(directory) = found else { break };
        found = fs.lookup(&Caller::ROOT, directory.ino, name.as_ref())?;
    }
    Ok(found)
}

fn read(fs: &Fs, Attributes { ino, size, .. }: Attributes) -> Result<Vec<u8>> {
    let handle = fs.open(ino, Opening::Read)?;
    // Not zeros, so that bytes which a read skips cannot pass for a hole.
    let mut bytes = vec![0xee; size as usize + 1];
    let count = fs.read(ino, 0, &mut bytes);
    fs.release(handle);
    bytes.truncate(count?);
    Ok(bytes)
}

impl Sight {
    pub fn of(fs: &Fs) -> Sight {
        let mut sight = Sight::default();
        sight.visit(fs, "", fs.attributes(ROOT).map(Some));
        for name in NAMES.into_iter().chain([".at"]) {
            let path = format!(".versions/{name}");
            sight.visit(fs, &path, find(fs, &path));
        }
        sight
    }

    fn visit(&mut self, fs: &Fs, path: &str, found: Result<Option<Attributes>>) {
        let outcome = found.and_then(|found| match found {
            None => Ok(()),
            Some(found) if found.mode & libc::S_IFMT == libc::S_IFDIR => {
                self.visit_entries(fs, path, found.ino)
            }
            Some(found) => read(fs, found).map(|bytes| _ = self.files.insert(path.into(), bytes)),
        });
        if let Err(error) = outcome {
            self.errors.insert(path.into(), error.to_string());
        }
    }

    fn visit_entries(&mut self, fs: &Fs, path: &str, directory: Ino) -> Result<()> {
        let mut names = Vec::new();
        fs.list(&Caller::ROOT, directory, 0, &mut |_, name, _| {
            names.push(name.to_owned());
            true
        })?;
        for name in names.iter().filter(|name| *name != "." && *name != "..") {
            let path = format!("{path}/{}", name.display());
            let found = fs.lookup(&Caller::ROOT, directory, name);
            self.visit(fs, path.trim_start_matches('/'), found);
        }
        Ok(())
    }

    /// The first way in which this is not the tree. What gave an error could be anything.
    pub fn difference(&self, tree: &Tree) -> Option<String> {
        let listing = tree.listing();
        for (path, seen) in &self.files {
            match listing.get(path) {
                None => return Some(format!("{path} should not exist")),
                Some(bytes) if **bytes != *seen => {
                    let (seen, expected) = (seen.len(), bytes.len());
                    return Some(format!(
                        "{path} has {seen} bytes, and not the {expected} expected"
                    ));
                }
                Some(_) => {}
            }
        }
        let is_excused = |path: &str| {
            self.errors
                .keys()
                .any(|failed| Path::new(path).starts_with(failed))
        };
        let mut paths = listing.keys();
        let missing = paths.find(|path| !self.files.contains_key(*path) && !is_excused(path))?;
        Some(format!("{missing} is missing"))
    }

    /// The first of these trees that it could be. Panics if there is none.
    pub fn one_of(&self, trees: impl Iterator<Item = Tree>) -> Tree {
        let mut differences = Vec::new();
        for tree in trees {
            match self.difference(&tree) {
                Some(difference) => differences.push(difference),
                None => return tree,
            }
        }
        differences.dedup();
        panic!(
            "the mount shows no tree that it may: {}",
            differences.join("; or ")
        );
    }

    /// `None` if it is not there, or cannot be read.
    pub fn file(&self, path: &str) -> Option<&Vec<u8>> {
        self.files.get(path)
    }

    pub fn require_whole(&self) {
        let first = self.errors.first_key_value();
        assert!(first.is_none(), "data is unreadable: {first:?}");
    }
}
