//! What `usage`, STORED and the previews say is what forgetting or pruning really frees, and the indexes
//! give what a walk would.

use std::collections::{BTreeMap, BTreeSet};

use nix::libc;
use proptest::prelude::*;
use varvefs::fs::{Caller, Change, ChangeKind, Keep, Log, Opening, Policy, Renaming, Selection};

use crate::calls::Calls;
use crate::rig::{Rig, user};

/// Each save is one block of noise, so the bytes of history are a count of blocks.
/// Compaction leaves noise of this size where it is.
const BLOCK: u64 = 66 << 10;
const FOLDERS: [&str; 4] = ["a", "b", "a/s", "b/s"];

fn noise(seed: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..BLOCK / 8)
        .flat_map(|_| rng.u64(..).to_le_bytes())
        .collect()
}

/// Packing adds a few bytes.
fn in_blocks(bytes: u64) -> u64 {
    (bytes + BLOCK / 2) / BLOCK * BLOCK
}

fn copy(rig: &Rig, from: &str, to: &str) {
    let (source, copy) = (rig.stat(from).unwrap(), rig.begin_save(to, "").unwrap());
    let reading = rig.open(from, Opening::Read);
    rig.fs
        .copy_range((source.ino, 0), (copy, 0), source.size)
        .unwrap();
    rig.close(copy);
    rig.close(reading);
}

fn usage(rig: &Rig, path: &str) -> BTreeMap<String, [u64; 2]> {
    let entries = rig
        .fs
        .versions()
        .usage(&rig.who, path.as_ref())
        .unwrap()
        .into_iter();
    let entries = entries.map(|it| {
        (
            it.name.into_string().unwrap(),
            [it.current_bytes, in_blocks(it.history_bytes)],
        )
    });
    entries.filter(|it| it.1 != [0, 0]).collect()
}

/// The files below a path, each with its inode and bytes.
fn files(rig: &Rig, path: &str, found: &mut Vec<(u64, Vec<u8>)>) {
    let attributes = rig.stat(path).unwrap();
    match attributes.mode & libc::S_IFMT {
        libc::S_IFDIR => rig
            .ls(path)
            .iter()
            .for_each(|name| files(rig, &format!("{path}/{name}"), found)),
        _ => found.push((attributes.ino.0, rig.read(path).unwrap())),
    }
}

/// What `usage` of the root should say, from reading every file and version.
fn usage_by_reading(rig: &Rig) -> BTreeMap<String, [u64; 2]> {
    let (mut wanted, mut inodes) = (BTreeMap::<String, [u64; 2]>::new(), BTreeSet::new());
    let mut holders = BTreeMap::<Vec<u8>, BTreeSet<String>>::new();
    for (top, name) in ["", ".versions"]
        .iter()
        .flat_map(|top| rig.ls(top).into_iter().map(move |name| (top, name)))
    {
        let mut found = Vec::new();
        files(rig, &format!("{top}/{name}"), &mut found);
        for (ino, bytes) in found {
            if top.is_empty() && inodes.insert(ino) {
                wanted.entry(name.clone()).or_default()[0] += BLOCK;
            }
            holders.entry(bytes).or_default().insert(if top.is_empty() {
                String::new()
            } else {
                name.clone()
            });
        }
    }
    for names in holders.values().filter(|it| !it.contains("")) {
        let name = names.first().filter(|_| names.len() == 1);
        wanted.entry(name.cloned().unwrap_or_default()).or_default()[1] += BLOCK;
    }
    wanted
}

fn changes(rig: &Rig, path: &str, limit: usize) -> Vec<Change> {
    match rig
        .fs
        .versions()
        .newest_log(&rig.who, path.as_ref(), Selection::ALL, limit)
        .unwrap()
    {
        Log::Directory(changes) => changes,
        Log::File { .. } => panic!("{path} is a file"),
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(std::env::var("PROPTEST_CASES").map_or(100, |it| it.parse().unwrap())))]

    #[test]
    fn usage_follows_every_change_and_is_what_reading_all_versions_gives(
        steps in prop::collection::vec((0..16u8, 0..4usize, 0..2u8, 0..4usize, 0..2u8), 1..40),
    ) {
        let mut rig = Rig::new();
        FOLDERS.iter().for_each(|it| rig.mkdir(it));
        for (seed, (kind, folder, file, other_folder, other_file)) in steps.into_iter().enumerate() {
            let (folder, other_folder) = (FOLDERS[folder], FOLDERS[other_folder]);
            let (path, other) = (format!("{folder}/f{file}"), format!("{other_folder}/f{other_file}"));
            let inode = |path| rig.stat(path).ok().map(|it| it.ino);
            match kind {
                0..=4 if rig.exists(folder) => rig.save(&path, noise(seed as u64)),
                5 | 6 if rig.exists(&path) && rig.exists(other_folder) && inode(&path) != inode(&other) => copy(&rig, &path, &other),
                7 | 8 => _ = rig.remove(&path),
                9 => _ = rig.rename(&path, &other, Renaming::Replace),
                10 => _ = rig.rename(folder, other_folder, Renaming::Exchange),
                11 => _ = rig.ln(&path, &other),
                12 if rig.exists(folder) => rig.keep_last(folder, 1),
                13 => rig.remount(),
                14 => rig.compact(),
                _ => prop_assert_eq!(usage(&rig, ""), usage_by_reading(&rig)),
            }
        }
        prop_assert_eq!(usage(&rig, ""), usage_by_reading(&rig));
    }
}

#[test]
fn usage_counts_for_a_user_only_what_they_may_see() {
    let mut rig = Rig::new();
    rig.who = user(1000);
    for folder in ["home", "home/open", "home/closed"] {
        rig.mkdir(folder);
    }
    for (seed, path) in ["home/open/f", "home/open/private", "home/closed/f"]
        .into_iter()
        .enumerate()
    {
        (0..2).for_each(|turn| rig.save(path, noise(seed as u64 * 2 + turn)));
    }
    assert_eq!(usage(&rig, "")["home"], [3 * BLOCK, 3 * BLOCK]);
    rig.chmod("home/closed", 0o700);
    rig.chmod("home/open/private", 0o600);
    assert_eq!(usage(&rig, "")["home"], [3 * BLOCK, 3 * BLOCK]);
    rig.who = user(2000);
    assert_eq!(usage(&rig, "")["home"], [2 * BLOCK, BLOCK]);
}

#[test]
fn a_version_whose_bytes_were_there_already_has_added_nothing() {
    let rig = Rig::new();
    rig.mkdir("d");
    rig.save("d/f", noise(1));
    rig.save("d/temporary", noise(2));
    rig.mv("d/temporary", "d/f");
    copy(&rig, ".versions/d/f/1", "d/f");
    copy(&rig, "d/f", "d/copy");
    let stored = changes(&rig, "d", 9).into_iter().map(|it| match it.kind {
        ChangeKind::Saved { stored_bytes, .. } => in_blocks(stored_bytes * 2 / 3),
        other => panic!("{other:?}"),
    });
    assert_eq!(Vec::from_iter(stored), [BLOCK, BLOCK, 0, 0]);
}

#[test]
fn a_preview_counts_the_versions_that_go_and_the_bytes_that_nothing_else_keeps() {
    let rig = Rig::new();
    rig.mkdir("d");
    rig.save("d/f", noise(0));
    copy(&rig, "d/f", "kept");
    rig.save("d/f", noise(1));
    copy(&rig, "d/f", "d/g");
    rig.save("d/g", noise(2));
    rig.save("d/f", noise(3));
    rig.snapshot("s");
    rig.save("d/f", noise(4));
    let (versions, root) = (rig.fs.versions(), &Caller::ROOT);
    let amount = |it: varvefs::fs::Result<varvefs::fs::Pruned>| {
        it.map(|it| (it.versions, in_blocks(it.bytes))).unwrap()
    };
    assert_eq!(
        amount(versions.prune(root, "d".as_ref(), Some(Keep::default()), true)),
        (3, BLOCK)
    );
    assert_eq!(
        amount(versions.preview_policy(root, "d".as_ref(), Some(Policy::NONE))),
        (3, BLOCK)
    );
    assert_eq!(
        amount(versions.forget(root, "d/f".as_ref(), true)),
        (3, BLOCK)
    );
    assert_eq!(rig.numbers("d/f"), [1, 2, 3, 4]);
    rig.set_policy("d", Policy::NONE);
    rig.compact();
    assert_eq!(
        amount(versions.preview_snapshot_deletion(root, "s".as_ref())),
        (1, BLOCK)
    );
}

#[test]
fn the_newest_changes_are_the_same_from_memory_from_the_database_and_by_either_way_of_finding_them()
{
    let mut rig = Rig::new();
    ["quiet", "busy"].iter().for_each(|it| rig.mkdir(it));
    for (folder, count) in [("quiet", 20), ("busy", 700)] {
        for number in 0..count {
            let path = format!("{folder}/{}", number % 300);
            rig.save(&path, number.to_string());
            match number % 7 {
                0 => rig.rm(&path),
                1 => rig.mv(&path, &format!("{path}-{number}")),
                _ => {}
            }
            if number == 350 {
                rig.remount();
            }
        }
    }
    let all = changes(&rig, "", usize::MAX);
    let has = |kind| all.iter().any(|it| it.kind == kind);
    assert!(all.len() > 720 && has(ChangeKind::Deleted) && has(ChangeKind::Arrived));
    for _ in 0..2 {
        for (folder, limit) in [
            ("", 1),
            ("", 200),
            ("quiet", 5),
            ("quiet", 999),
            ("busy", 10),
            ("busy", 9999),
        ] {
            let below = Vec::from_iter(
                all.iter()
                    .filter(|it| it.path.to_str().unwrap().starts_with(folder))
                    .cloned(),
            );
            assert_eq!(
                changes(&rig, folder, limit),
                below[below.len().saturating_sub(limit)..],
                "{folder} {limit}"
            );
        }
        rig.remount();
    }
}
