//! Random operations on the filesystem and on a model made of maps. Both must tell the same story:
//! the same refusals, tree, versions and past trees.
//!
//! Files are called `f*` and directories `d*`, so no path is ever both. Once a directory has been renamed,
//! the model no longer says under which paths a save is listed, which is for `folders.rs`.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use varvefs::fs::Renaming;

use crate::rig::Rig;

const DIRECTORIES: [&str; 6] = ["d1", "d2", "d1/d1", "d1/d2", "d2/d1", "d2/d2"];

/// Each path with its bytes, or with none if it is a directory.
type Tree = BTreeMap<String, Option<Vec<u8>>>;

#[derive(Clone)]
struct Version {
    bytes: Vec<u8>,
    file: usize,
    time: u64,
}

#[derive(Clone, Default)]
struct History {
    versions: Vec<Version>,
    /// How many of them came since the path was last renamed away.
    own: usize,
    is_hidden: bool,
}

#[derive(Default)]
struct Model {
    /// The index of a file, or none for a directory.
    names: BTreeMap<String, Option<usize>>,
    files: Vec<Vec<u8>>,
    histories: BTreeMap<String, History>,
    time: u64,
    saved: BTreeSet<Vec<u8>>,
    has_moved_directory: bool,
}

fn below<T>(map: &mut BTreeMap<String, T>, top: &str) -> Vec<(String, T)> {
    let is_below = |path: &String, _: &mut T| path == top || path.starts_with(&format!("{top}/"));
    map.extract_if(.., is_below)
        .map(|(path, value)| (path[top.len()..].to_owned(), value))
        .collect()
}

impl Model {
    fn file(&self, path: &str) -> Option<usize> {
        self.names.get(path).copied().flatten()
    }

    fn has_parent(&self, path: &str) -> bool {
        path.rsplit_once('/')
            .is_none_or(|(parent, _)| self.names.contains_key(parent))
    }

    fn has_children(&self, path: &str) -> bool {
        self.names
            .keys()
            .any(|other| other.starts_with(&format!("{path}/")))
    }

    fn tree(&self) -> Tree {
        self.names
            .iter()
            .map(|(path, file)| (path.clone(), file.map(|file| self.files[file].clone())))
            .collect()
    }

    /// Gives the path to the file, and a version if the bytes are new to it.
    fn put(&mut self, path: &str, file: usize) {
        self.names.insert(path.into(), Some(file));

        let history = self.histories.entry(path.into()).or_default();
        history.is_hidden = false;
        match history.versions.last_mut() {
            Some(newest) if newest.bytes == self.files[file] => {
                (newest.file, history.own) = (file, history.own.max(1))
            }
            _ => {
                history.versions.push(Version {
                    bytes: self.files[file].clone(),
                    file,
                    time: self.time,
                });
                history.own += 1;
            }
        }
    }

    fn save(&mut self, path: &str, bytes: Vec<u8>) {
        let file = self.file(path).unwrap_or(self.files.len());
        self.files
            .resize(self.files.len().max(file + 1), Vec::new());
        self.saved.insert(bytes.clone());
        self.files[file] = bytes;
        self.names.insert(path.into(), Some(file));
        let paths: Vec<_> = self
            .names
            .keys()
            .filter(|other| self.file(other) == Some(file))
            .cloned()
            .collect();
        paths.iter().for_each(|path| self.put(path, file));
    }

    fn rename_file(&mut self, from: &str, to: &str, file: usize) {
        let source = self.histories[from].clone();
        let mut is_whole = false;
        if !self.names.contains_key(to) {
            let is_elsewhere =
                |other| other != file && self.names.values().any(|named| *named == Some(other));
            let first_own = source.versions.len() - source.own;
            let start = source.versions[..first_own]
                .iter()
                .rposition(|it| is_elsewhere(it.file))
                .map_or(0, |at| at + 1);
            let target = self.histories.entry(to.into()).or_default();
            let known = target.versions.last().map_or(0, |newest| newest.time);
            let stop = source
                .versions
                .iter()
                .rposition(|it| it.time <= known)
                .filter(|at| *at >= start);
            let left = source
                .versions
                .iter()
                .take(stop.map_or(0, |at| at + 1))
                .skip(first_own);
            let places = left.map(|version| {
                target
                    .versions
                    .iter()
                    .rposition(|other| other.bytes == version.bytes)
            });
            let places = Option::<Vec<_>>::from_iter(places);
            is_whole = places.is_some();
            if let Some(first) = places.into_iter().flatten().min() {
                target.own = target.own.max(target.versions.len() - first);
            }
            let carried = match &source.versions[stop.map_or(start, |at| at + 1)..] {
                [only]
                    if target
                        .versions
                        .last()
                        .is_some_and(|newest| newest.bytes == only.bytes) =>
                {
                    target.own = target.own.max(1);
                    &[]
                }
                carried => carried,
            };
            target.versions.extend_from_slice(carried);
            target.own += carried.len();
        }
        self.names.remove(from);
        self.put(to, file);
        if is_whole || source.own <= 1 {
            self.histories.insert(
                from.into(),
                History {
                    own: 0,
                    is_hidden: true,
                    ..source
                },
            );
        }
    }

    fn rename_directory(&mut self, from: &str, to: &str) {
        for (rest, file) in below(&mut self.names, from) {
            self.names.insert(format!("{to}{rest}"), file);
        }
        for (rest, history) in below(&mut self.histories, from) {
            self.histories.insert(format!("{to}{rest}"), history);
        }
        self.has_moved_directory = true;
    }

    /// Returns whether it is allowed.
    fn rename(&mut self, from: &str, to: &str) -> bool {
        let Some(&source) = self.names.get(from).filter(|_| self.has_parent(to)) else {
            return false;
        };
        match source {
            _ if from == to || (source.is_some() && source == self.file(to)) => {}
            Some(file) => self.rename_file(from, to, file),
            None if self.has_children(to) || to.starts_with(&format!("{from}/")) => return false,
            None => self.rename_directory(from, to),
        }
        true
    }
}

fn tree_of(rig: &Rig, root: &str) -> Tree {
    let (mut tree, mut directories) = (Tree::new(), vec![String::new()]);
    while let Some(directory) = directories.pop() {
        for name in rig.ls(&format!("{root}/{directory}")) {
            let path = format!("{directory}{name}");
            let bytes = name
                .starts_with('f')
                .then(|| rig.read(&format!("{root}/{path}")).unwrap());
            directories.extend(bytes.is_none().then(|| format!("{path}/")));
            tree.insert(path, bytes);
        }
    }
    tree
}

struct Run {
    rig: Rig,
    model: Model,
    rng: Rng,
    moments: Vec<(String, Tree)>,
    story: Vec<String>,
    moves_directories: bool,
}

impl Run {
    fn directory(&mut self) -> String {
        DIRECTORIES[self.rng.usize(..DIRECTORIES.len())].into()
    }

    fn file(&mut self) -> String {
        let parents: Vec<_> = self
            .model
            .names
            .iter()
            .filter(|(_, file)| file.is_none())
            .map(|(path, _)| format!("{path}/"))
            .collect();
        format!(
            "{}f{}",
            parents
                .get(self.rng.usize(..parents.len() + 2))
                .map_or("", |path| path),
            self.rng.u8(..3)
        )
    }

    /// The same bytes, none, an edit of them, or others.
    fn next_bytes(&mut self, path: &str) -> Vec<u8> {
        let newest = self
            .model
            .histories
            .get(path)
            .and_then(|history| history.versions.last());
        let mut bytes = newest.map(|it| it.bytes.clone()).unwrap_or_default();
        let (at, rng) = (self.rng.usize(..=bytes.len()), &mut self.rng);
        let (gone, added) = match rng.u8(..10) {
            0 => (at..at, 0),
            1 => (0..bytes.len(), 0),
            2 => (0..bytes.len(), rng.usize(1..40_000)),
            _ => (at..bytes.len().min(at + rng.usize(..50)), rng.usize(1..300)),
        };
        bytes.splice(gone, (0..added).map(|_| rng.alphanumeric() as u8));
        bytes
    }

    fn step(&mut self) {
        let (a, b, c, d) = (self.file(), self.file(), self.directory(), self.directory());
        let kind = self.rng.u8(..21);
        let bytes = self.next_bytes(&a);
        self.story
            .push(format!("{kind}: {a} {b} {c} {d} {}", bytes.len()));
        let Run {
            rig, model, rng, ..
        } = self;
        model.time += 1;
        let (outcome, is_allowed) = match (kind, model.file(&a), model.file(&b)) {
            (0..=5, ..) => {
                rig.save(&a, &bytes);
                return model.save(&a, bytes);
            }
            (6, Some(file), _) => {
                let (mut bytes, added) = (model.files[file].clone(), rng.u64(..).to_string());
                let at = rng.usize(..bytes.len() + 100);
                rig.write_at(&a, at as u64, added.as_bytes());
                bytes.resize(bytes.len().max(at + added.len()), 0);
                bytes[at..][..added.len()].copy_from_slice(added.as_bytes());
                return model.save(&a, bytes);
            }
            (7..=10, ..) => (rig.rename(&a, &b, Renaming::Replace), model.rename(&a, &b)),
            (11..=12, ..) if self.moves_directories => {
                (rig.rename(&c, &d, Renaming::Replace), model.rename(&c, &d))
            }
            (13..=14, ..) => (rig.remove(&a), model.names.remove(&a).is_some()),
            (15, ..) => (
                rig.remove(&c),
                !model.has_children(&c) && model.names.remove(&c).is_some(),
            ),
            (16, ..) if model.has_parent(&c) && !model.names.contains_key(&c) => {
                model.names.insert(c.clone(), None);
                return rig.mkdir(&c);
            }
            (17, Some(file), None) => {
                model.put(&b, file);
                (rig.ln(&a, &b), true)
            }
            (18, Some(first), Some(second)) if first != second => {
                model.put(&a, second);
                model.put(&b, first);
                (rig.rename(&a, &b, Renaming::Exchange), true)
            }
            (19, ..) => return self.moments.push((rig.moment(), model.tree())),
            (20, ..) if rng.bool() => return rig.remount(),
            (20, ..) => return rig.fs.sync().unwrap(),
            _ => return,
        };
        assert_eq!(
            outcome.is_ok(),
            is_allowed,
            "{outcome:?} after {:#?}",
            self.story
        );
    }

    fn compare(&self, seed: u64) {
        let Run {
            rig, model, story, ..
        } = self;
        assert!(
            tree_of(rig, "") == model.tree(),
            "seed {seed}: the tree differs after {story:#?}"
        );
        let (mut listed, mut ahead) = (BTreeSet::new(), vec![".versions".to_owned()]);
        while let Some(directory) = ahead.pop() {
            for name in rig.ls(&directory) {
                let path = format!("{directory}/{name}");
                match name.parse::<u64>() {
                    Ok(_) => _ = listed.insert(rig.read(&path).unwrap()),
                    Err(_) => ahead.push(path),
                }
            }
        }
        let missing = Vec::from_iter(model.saved.symmetric_difference(&listed).map(Vec::len));
        assert!(
            missing.is_empty(),
            "seed {seed}: saves of {missing:?} bytes are missing after {story:#?}"
        );
        for (path, bytes) in model.tree() {
            let newest = rig.versions(&path).pop().map(String::into_bytes);
            assert!(newest == bytes, "seed {seed}: {path} after {story:#?}");
        }
        for (path, history) in model
            .histories
            .iter()
            .filter(|_| !model.has_moved_directory)
        {
            let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
            let is_listed = rig
                .ls(&format!(".versions/{directory}"))
                .iter()
                .any(|listed| listed == name);
            assert_eq!(
                is_listed, !history.is_hidden,
                "seed {seed}: {path} after {story:#?}"
            );
            if is_listed {
                let wanted: Vec<_> = history
                    .versions
                    .iter()
                    .map(|it| String::from_utf8_lossy(&it.bytes))
                    .collect();
                let found = rig.versions(path);
                let sizes = (
                    found.iter().map(String::len).collect::<Vec<_>>(),
                    wanted.iter().map(|it| it.len()).collect::<Vec<_>>(),
                );
                assert!(
                    found == wanted,
                    "seed {seed}: {path} has {sizes:?} after {story:#?}"
                );
            }
        }
    }
}

/// `MODEL_SEEDS=500` tries more of them.
fn seeds(first: u64, usual: u64) -> std::ops::Range<u64> {
    first..first + std::env::var("MODEL_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

fn run(seed: u64) -> Run {
    let mut run = Run {
        rig: Rig::new(),
        model: Model::default(),
        rng: Rng::with_seed(seed),
        moments: Vec::new(),
        story: Vec::new(),
        moves_directories: seed % 2 == 1,
    };
    for step in 1..=200 {
        run.step();
        if step % 10 == 0 {
            run.compare(seed);
        }
    }
    run
}

#[test]
fn the_tree_its_versions_and_its_past_agree_with_the_model_before_and_after_compaction() {
    for seed in seeds(0, 20) {
        let mut run = run(seed);
        for _ in 0..2 {
            run.compare(seed);
            for (moment, tree) in &run.moments {
                assert!(
                    tree_of(&run.rig, moment) == *tree,
                    "seed {seed}: {moment} differs after {:#?}",
                    run.story
                );
            }
            run.rig.compact();
            run.rig.remount();
        }
    }
}

#[test]
fn no_pruning_changes_the_tree_or_a_snapshot() {
    for seed in seeds(1000, 8) {
        let (mut run, mut snapshots) = (run(seed), Vec::new());
        for name in ["a", "b", "c"] {
            run.rig.snapshot(name);
            snapshots.push((format!(".versions/.at/{name}"), run.model.tree()));
            (0..30).for_each(|_| run.step());
            run.rig.wait(1000 * crate::rig::DAY);
            run.rig.keep_last("", 0);
            run.rig.compact();
        }
        run.rig.remount();
        for (root, tree) in snapshots
            .into_iter()
            .chain([(String::new(), run.model.tree())])
        {
            assert!(
                tree_of(&run.rig, &root) == tree,
                "seed {seed}: {root} differs after {:#?}",
                run.story
            );
        }
    }
}
