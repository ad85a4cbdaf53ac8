//! What the filesystem should hold, with no notion of disks.
//!
//! A tree is *written* once its operation has returned, perhaps *committed* from then on, and
//! *durable* once a sync has acknowledged it. A crash may bring back any tree from the durable one
//! to the written one, and nothing else.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub type Bytes = Rc<Vec<u8>>;

/// Every regular file that can be reached, by its path, those in `.versions` included.
pub type Listing = BTreeMap<String, Bytes>;

/// The names whose history is followed. Any other name is a temporary file.
pub const NAMES: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Clone, Default, PartialEq)]
pub struct Tree {
    pub files: Listing,
    versions: BTreeMap<String, BTreeMap<u64, Bytes>>,
    snapshots: BTreeMap<String, Listing>,
    /// Files that have changed since their last version.
    unsaved: BTreeSet<String>,
}

impl Tree {
    pub fn change(&mut self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        change(Rc::make_mut(self.files.entry(name.into()).or_default()));
        self.unsaved.insert(name.into());
    }

    pub fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) {
        self.change(name, |file| {
            file.resize(file.len().max(offset + bytes.len()), 0);
            file[offset..][..bytes.len()].copy_from_slice(bytes);
        });
    }

    pub fn end_save(&mut self, name: &str) {
        if !self.unsaved.remove(name) || !NAMES.contains(&name) {
            return;
        }
        let versions = self.versions.entry(name.into()).or_default();
        let (last, newest) = versions.last_key_value().unzip();
        if newest != Some(&self.files[name]) {
            versions.insert(last.unwrap_or(&0) + 1, self.files[name].clone());
        }
    }

    pub fn rename(&mut self, from: &str, to: &str) {
        let bytes = self.files.remove(from).expect("the source exists");
        self.change(to, |file| file.clone_from(&bytes));
        self.end_save(to);
    }

    pub fn snapshot(&mut self, name: &str) {
        self.snapshots.insert(name.into(), self.files.clone());
    }

    pub fn has_snapshot(&self) -> bool {
        !self.snapshots.is_empty()
    }

    pub fn delete_snapshot(&mut self, name: &str) {
        self.snapshots.remove(name);
    }

    pub fn keep_last(&mut self, name: &str, count: usize) {
        let versions = self.versions.entry(name.into()).or_default();
        while versions.len() > count {
            versions.pop_first();
        }
    }

    /// The tree after a crash at this moment, which ends every save.
    pub fn recovered(&self) -> Tree {
        let mut tree = self.clone();
        self.unsaved.iter().for_each(|name| tree.end_save(name));
        tree
    }

    pub fn listing(&self) -> Listing {
        let mut listing = self.files.clone();
        for (name, versions) in &self.versions {
            for (number, bytes) in versions {
                listing.insert(format!(".versions/{name}/{number}"), bytes.clone());
            }
        }
        for (snapshot, files) in &self.snapshots {
            for (name, bytes) in files {
                listing.insert(format!(".versions/.at/{snapshot}/{name}"), bytes.clone());
            }
        }
        listing
    }
}

#[derive(Clone)]
pub struct Model {
    /// Trees that a durable one has replaced, or a crash undone. Only a mount that admits to being
    /// out of date may show one.
    pub outdated: Vec<Tree>,
    pub durable: Tree,
    /// The trees since then, any of which a commit may have taken.
    pub committed: Vec<Tree>,
    pub written: Tree,
}

impl Model {
    pub fn new() -> Model {
        Model {
            outdated: Vec::new(),
            durable: Tree::default(),
            committed: Vec::new(),
            written: Tree::default(),
        }
    }

    pub fn apply(&mut self, change: impl FnOnce(&mut Tree)) {
        change(&mut self.written);
        self.committed.push(self.written.clone());
    }

    pub fn acknowledge(&mut self) {
        let replaced = std::mem::replace(&mut self.durable, self.written.clone());
        self.outdated.push(replaced);
        self.outdated.append(&mut self.committed);
    }

    /// What a mount may show after a crash, the latest first.
    pub fn survivors(&self) -> impl Iterator<Item = Tree> {
        let trees = self.committed.iter().rev().chain([&self.durable]);
        trees.map(Tree::recovered)
    }

    pub fn every_tree(&self) -> impl Iterator<Item = Tree> {
        let outdated = self.outdated.iter().rev().map(Tree::recovered);
        self.survivors().chain(outdated)
    }
}
