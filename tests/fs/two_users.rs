//! Whatever one user does, the history of another stays, and what that one has closed is closed.

use std::collections::BTreeSet;

use nix::libc;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use varvefs::fs::{Caller, Creation, Keep, Policy, Renaming};

use crate::rig::{DAY, Rig, user};

const ALICE: u32 = 1000;
const BOB: u32 = 2000;
/// Root keeps no history in `scratch`, and Alice keeps everything in `kept`.
const FOLDERS: [&str; 9] = [
    "a",
    "b",
    "a/a",
    "b/a",
    "scratch/a",
    "scratch/a/a",
    "kept/a",
    "kept/a/a",
    "kept/b",
];

#[derive(Clone, Debug)]
enum Step {
    AliceSaves(&'static str),
    AliceDeletes(&'static str),
    BobMakes(&'static str, Option<Policy>),
    BobSaves(&'static str),
    BobMoves(&'static str, &'static str, Renaming),
    BobMovesFile(&'static str, &'static str, Renaming),
    BobDestroys(&'static str),
}

fn step() -> impl Strategy<Value = Step> {
    let folder = || prop::sample::select(&FOLDERS[..]);
    let how = || prop::sample::select(&[Renaming::Replace, Renaming::Exchange][..]);
    let policy = prop::sample::select(&[None, Some(Policy::NONE), Some(Policy::ALL)][..]);
    prop_oneof![
        3 => folder().prop_map(Step::AliceSaves),
        1 => folder().prop_map(Step::AliceDeletes),
        3 => (folder(), policy).prop_map(|(at, policy)| Step::BobMakes(at, policy)),
        1 => folder().prop_map(Step::BobSaves),
        4 => (folder(), folder(), how()).prop_map(|(from, to, how)| Step::BobMoves(from, to, how)),
        1 => (folder(), folder(), how()).prop_map(|(from, to, how)| Step::BobMovesFile(from, to, how)),
        1 => folder().prop_map(Step::BobDestroys),
    ]
}

/// The text of every version that is listed below a path.
fn all_versions(rig: &Rig, path: &str, found: &mut BTreeSet<String>) {
    for name in rig.ls(path) {
        let path = format!("{path}/{name}");
        match name.parse::<u64>() {
            Ok(_) => _ = found.insert(rig.cat(&path)),
            Err(_) => all_versions(rig, &path, found),
        }
    }
}

fn mkdir(rig: &Rig, path: &str) {
    let mode = libc::S_IFDIR | 0o777;
    _ = rig.make(
        path,
        Creation {
            mode,
            ..Creation::default()
        },
    );
}

/// Takes a step as far as it is allowed. Returns what Alice has saved where history is kept.
fn take(rig: &mut Rig, step: &Step, number: usize) -> Vec<String> {
    let is_alice = matches!(step, Step::AliceSaves(_) | Step::AliceDeletes(_));
    rig.who = user(if is_alice { ALICE } else { BOB });
    let (versions, file) = (rig.fs.versions(), |folder: &str| format!("{folder}/f"));
    match *step {
        Step::AliceSaves(folder) if !folder.starts_with("scratch") => {
            mkdir(rig, folder);
            let is_bobs = rig.stat(&file(folder)).is_ok_and(|it| it.uid == BOB);
            if rig.exists(folder) && !is_bobs {
                let texts = ["first", "second"].map(|it| format!("{it} {number}"));
                texts.iter().for_each(|text| rig.save(&file(folder), text));
                return texts.into();
            }
        }
        Step::AliceSaves(_) => {}
        Step::AliceDeletes(folder) => _ = [&file(folder), folder].map(|it| rig.remove(it)),
        Step::BobMakes(folder, policy) => {
            mkdir(rig, folder);
            _ = versions.set_policy(&rig.who, folder.as_ref(), policy);
        }
        Step::BobSaves(folder) => {
            if let Ok(handle) = rig.begin_save(&file(folder), format!("Bob's {number}")) {
                rig.close(handle);
            }
        }
        Step::BobMoves(from, to, how) => _ = rig.rename(from, to, how),
        Step::BobMovesFile(from, to, how) => _ = rig.rename(&file(from), &file(to), how),
        Step::BobDestroys(folder) => {
            _ = rig.remove(&file(folder));
            _ = versions.prune(&rig.who, folder.as_ref(), Some(Keep::default()), false);
            _ = [&file(folder), folder].map(|it| versions.forget(&rig.who, it.as_ref(), false));
        }
    }
    Vec::new()
}

/// Adds all that `rig.who` can read at or below a path, trying the names that are not listed too.
fn all_readable(rig: &Rig, path: &str, depth: u8, found: &mut BTreeSet<String>) {
    match rig.stat(path).map(|it| it.mode & libc::S_IFMT) {
        Ok(libc::S_IFDIR) if depth > 0 => {
            let numbers = (1..12).map(|it| it.to_string());
            for name in numbers.chain(["a", "b", "c", "f", "g"].map(String::from)) {
                all_readable(rig, &format!("{path}/{name}"), depth - 1, found);
            }
        }
        Ok(libc::S_IFREG) => found.extend(rig.read(path).map(|it| String::from_utf8(it).unwrap())),
        _ => {}
    }
}

fn with_policies() -> Rig {
    let mut rig = Rig::new();
    mkdir(&rig, "scratch");
    rig.set_policy("scratch", Policy::NONE);
    rig.who = user(ALICE);
    mkdir(&rig, "kept");
    rig.set_policy("kept", Policy::ALL);
    rig
}

proptest! {
    #![proptest_config(Config {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn nothing_that_one_user_does_takes_a_version_from_another(steps in prop::collection::vec(step(), 1..40)) {
        let (mut rig, mut saved) = (with_policies(), BTreeSet::new());
        for (number, step) in steps.iter().enumerate() {
            saved.extend(take(&mut rig, step, number));
        }
        rig.who = Caller::ROOT;
        rig.wait(DAY);
        rig.compact();
        let mut found = BTreeSet::new();
        all_versions(&rig, ".versions", &mut found);
        prop_assert_eq!(Vec::from_iter(saved.difference(&found)), Vec::<&String>::new());
    }

    #[test]
    fn closing_a_file_or_its_folder_closes_its_bytes_wherever_they_were(
        steps in prop::collection::vec((0..6u8, 0..3usize, 0..3usize), 0..8), by_folder: bool, ending in 0..3u8,
    ) {
        let (mut rig, mut views) = (Rig::new(), vec![".versions".to_owned()]);
        rig.who = user(ALICE);
        let (folders, mut folder, mut name) = (["a", "b", "c"], "a", "f");
        mkdir(&rig, folder);
        rig.save("a/f", "secret");
        for (number, (kind, first, second)) in steps.into_iter().enumerate() {
            views.push(rig.moment());
            let (path, other, other_name) = (format!("{folder}/{name}"), folders[first], ["f", "g"][second % 2]);
            let (other_path, decoy) = (format!("{other}/{other_name}"), format!("decoy {number}"));
            match kind {
                0 | 1 => {
                    mkdir(&rig, other);
                    rig.mv(&path, &other_path);
                    (folder, name) = (other, other_name);
                }
                2 if rig.rename(folder, other, Renaming::Replace).is_ok() => folder = other,
                3 if rig.rename(folder, other, Renaming::Exchange).is_ok() => folder = other,
                4 | 5 if other_path != path => {
                    mkdir(&rig, other);
                    rig.save(&other_path, decoy);
                    if kind == 5 {
                        rig.rm(&other_path);
                    }
                }
                _ => {}
            }
        }
        let path = format!("{folder}/{name}");
        views.push(rig.moment());
        let seen_by_bob = |rig: &mut Rig| {
            let mut found = BTreeSet::new();
            rig.who = user(BOB);
            views.iter().for_each(|view| all_readable(rig, view, 3, &mut found));
            rig.who = user(ALICE);
            found.contains("secret")
        };
        prop_assert!(seen_by_bob(&mut rig));
        if ending == 1 {
            rig.save("new", "an editor's next save");
            rig.mv("new", &path);
        }
        rig.chmod(if by_folder { folder } else { &path }, 0o700);
        if ending == 2 {
            rig.rm(&path);
        }
        prop_assert!(!seen_by_bob(&mut rig));
    }
}

#[test]
fn a_policy_shortens_only_its_authors_files_and_lengthens_for_all() {
    let mut rig = with_policies();
    rig.who = user(BOB);
    for (folder, policy) in [("kept/cache", Policy::NONE), ("scratch/safe", Policy::ALL)] {
        mkdir(&rig, folder);
        rig.set_policy(folder, policy);
    }
    let paths = [
        "kept/cache/bob",
        "kept/cache/alice",
        "scratch/safe/alice",
        "kept/moved/alice",
    ];
    rig.who = user(ALICE);
    mkdir(&rig, "kept/moved");
    for path in paths {
        rig.who = user(if path.ends_with("bob") { BOB } else { ALICE });
        rig.save_each(path, &["one", "two"]);
    }
    rig.who = user(BOB);
    rig.mv("kept/moved", "scratch/moved");
    rig.who = Caller::ROOT;
    rig.remount();
    rig.wait(1000 * DAY);
    rig.compact();
    let kept = paths.map(|it| {
        rig.numbers(&it.replace("kept/moved", "scratch/moved"))
            .len()
    });
    assert_eq!(kept, [1, 2, 2, 2]);
    let (policy, _) = rig
        .fs
        .versions()
        .policy(&rig.who, paths[1].as_ref())
        .unwrap();
    assert_eq!(policy, Policy::ALL);

    rig.set_policy("scratch/moved", Policy::NONE);
    rig.compact();
    assert_eq!(rig.numbers("scratch/moved/alice"), [2]);
}
