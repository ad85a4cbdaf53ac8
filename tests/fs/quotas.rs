//! Quotas and caps on history.

use std::collections::BTreeMap;
use std::path::Path;

use fastrand::Rng;
use nix::libc;
use varvefs::fs::{Caller, Handle, Opening, Policy, Renaming};

use crate::calls::Calls;
use crate::rig::{Rig, errno, user};

const KIB: u64 = 1024;

fn noise(seed: u64, kib: u64) -> Vec<u8> {
    let mut bytes = vec![0; (kib * KIB) as usize];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn set_quota(rig: &Rig, path: &str, limit: Option<u64>) -> i32 {
    errno(rig.fs.versions().set_quota(&rig.who, path.as_ref(), limit))
}

/// Every path below one, with its inode and what `du` counts for it. A directory counts for nothing.
fn tree(rig: &Rig, top: &str) -> Vec<(String, u64, u64)> {
    let below = |name: String| {
        let path = format!("{top}/{name}");
        let found = rig.stat(&path).unwrap();
        let mut all = vec![(
            path.clone(),
            found.ino.0,
            found.allocated.next_multiple_of(512),
        )];
        if found.mode & libc::S_IFMT == libc::S_IFDIR {
            all.extend(tree(rig, &path));
        }
        all
    };
    rig.ls(top).into_iter().flat_map(below).collect()
}

/// Each quota's directory, limit and use, which must be that of its files.
fn quotas(rig: &Rig) -> BTreeMap<u64, (u64, u64)> {
    let all = rig
        .fs
        .versions()
        .quotas(&Caller::ROOT, Path::new(""))
        .unwrap();
    let check = |(path, quota): (std::ffi::OsString, varvefs::fs::QuotaUse)| {
        let path = path.to_str().unwrap();
        let files = BTreeMap::from_iter(tree(rig, path).into_iter().map(|it| (it.1, it.2)));
        assert_eq!(quota.used_bytes, files.values().sum::<u64>(), "{path}");
        (
            rig.stat(path).unwrap().ino.0,
            (quota.limit_bytes, quota.used_bytes),
        )
    };
    all.into_iter().map(check).collect()
}

#[test]
fn whatever_happens_a_quota_counts_as_du_does_and_never_grows_past_its_limit() {
    let mut refusals = 0;
    for seed in 0..60 {
        let (mut rig, mut random, mut open) = (Rig::new(), Rng::with_seed(seed), Vec::new());
        for path in ["a", "a/b", "b", "b/a"] {
            rig.mkdir(path);
        }
        for _ in 0..70 {
            let (before, all) = (quotas(&rig), tree(&rig, ""));
            let is_directory =
                |path: &String| rig.stat(path).unwrap().mode & libc::S_IFMT == libc::S_IFDIR;
            let mut any = |directories| {
                let paths = all
                    .iter()
                    .map(|it| &it.0)
                    .filter(|it| is_directory(it) == directories);
                random
                    .choice(Vec::from_iter(paths))
                    .cloned()
                    .unwrap_or_default()
            };
            let (file, directory, parent) = (any(false), any(true), any(true));
            let new = format!("{parent}/{}", random.choice(["a", "b", "f", "g"]).unwrap());
            let how = [Renaming::Replace, Renaming::Exchange][random.usize(..2)];
            let (step, ino) = (random.u8(..14), rig.stat(&file).unwrap().ino);
            let outcome = match step {
                0..=2 if !rig.exists(&new) => errno(
                    rig.fs
                        .create_file(
                            rig.stat(&parent).unwrap().ino,
                            new[parent.len() + 1..].as_ref(),
                            &rig.who,
                        )
                        .map(|it| open.push(it)),
                ),
                0..=5 => random.choice(&open).map_or(0, |&it| {
                    errno(rig.fs.write(
                        it,
                        random.u64(..9000),
                        &noise(seed, 4)[random.usize(..4000)..],
                    ))
                }),
                6 if !file.is_empty() => errno(rig.ln(&file, &new)),
                7 if !file.is_empty() => errno(rig.rename(&file, &new, how)),
                8 if !directory.is_empty() && !directory.starts_with(&format!("{new}/")) => {
                    errno(rig.rename(&directory, &new, how))
                }
                9 if !file.is_empty() && random.bool() => errno(rig.remove(&file)),
                9 if !file.is_empty() => errno(rig.fs.truncate(ino, None, random.u64(..9000))),
                10 | 11 => set_quota(
                    &rig,
                    &directory,
                    (random.u8(..6) > 0).then(|| random.u64(..24) * KIB),
                ),
                12 if !file.is_empty() && !open.is_empty() => {
                    errno(rig.fs.copy_range((ino, 0), (open[0], 5000), 9000))
                }
                13 if random.u8(..3) == 0 => {
                    random.bool().then(|| rig.fs.sync().unwrap());
                    rig.world.cut_power();
                    rig.world.restart();
                    rig.mount();
                    open.clear();
                    0
                }
                _ => open.pop().map_or(0, |it| (rig.close(it), 0).1),
            };
            assert!(
                outcome != libc::EIO && (outcome != libc::EDQUOT || step != 9),
                "seed {seed}"
            );
            // A file without a name would count once it is written to, where `du` does not see it.
            let is_unnamed = |it: &mut Handle| rig.fs.attributes(it.ino).unwrap().links == 0;
            open.extract_if(.., is_unnamed).for_each(|it| rig.close(it));
            refusals += u32::from(outcome == libc::EDQUOT);
            for (directory, (limit, used)) in quotas(&rig).into_iter().filter(|_| step != 13) {
                assert!(
                    before
                        .get(&directory)
                        .is_none_or(|it| used <= limit.max(it.1)),
                    "seed {seed}"
                );
            }
        }
    }
    assert!(refusals > 30, "{refusals}");
}

#[test]
fn over_a_quota_everything_but_growth_still_works() {
    let mut rig = Rig::new();
    ["q", "q/in", "out"]
        .into_iter()
        .for_each(|it| rig.mkdir(it));
    ["q/a", "q/b", "out/c"]
        .into_iter()
        .for_each(|it| rig.save(it, noise(1, 8)));
    set_quota(&rig, "q", Some(KIB));
    let handle = rig.open("q/a", Opening::Write);
    assert_eq!(errno(rig.fs.write(handle, 8 * KIB, b"x")), libc::EDQUOT);
    rig.fs.write(handle, 0, b"over").unwrap();
    rig.close(handle);
    assert_eq!(
        errno(rig.rename("out", "q/out", Renaming::Replace)),
        libc::EDQUOT
    );
    rig.mv("q/a", "q/in/a");
    rig.ln("q/in/a", "q/twin").unwrap();
    rig.mv("out/c", "q/b");
    rig.rm("q/b");
    assert_eq!(Vec::from_iter(quotas(&rig).into_values()), [(KIB, 8 * KIB)]);
    rig.who = user(1234);
    assert_eq!(set_quota(&rig, "q", None), libc::EPERM);
}

fn capped(kib: u64) -> Policy {
    Policy {
        max_history: Some(kib * KIB),
        ..Policy::default()
    }
}

#[test]
fn a_cap_takes_the_oldest_that_no_snapshot_needs_and_no_more() {
    let mut rig = Rig::new();
    rig.mkdir("q");
    rig.set_policy("q", capped(100));
    for turn in 1..=8 {
        rig.save(["q/even", "q/odd"][turn as usize % 2], noise(turn, 30));
        rig.save("other", noise(100 + turn, 30));
        (turn == 1).then(|| rig.snapshot("first"));
    }
    rig.remount();
    rig.compact();
    assert_eq!(
        [rig.numbers("q/odd"), rig.numbers("q/even")],
        [vec![1, 3, 4], vec![3, 4]]
    );
    assert_eq!(rig.numbers("other").len(), 8);
}

#[test]
fn a_cap_goes_by_what_versions_take_and_not_by_their_sizes() {
    let rig = Rig::new();
    rig.set_policy("", capped(21));
    rig.save("image", noise(0, 500));
    (1..=30).for_each(|turn| rig.write_at("image", turn * 10 * KIB, &noise(turn, 2)));
    rig.fs.versions().apply_caps().unwrap();
    assert_eq!(rig.numbers("image"), Vec::from_iter(21..=31));
}

#[test]
fn moving_another_s_files_under_a_cap_does_not_cost_them_their_history() {
    let mut rig = Rig::new();
    ["q", "shared"].into_iter().for_each(|it| rig.mkdir(it));
    rig.set_policy("q", capped(0));
    rig.who = user(1);
    rig.save_each("shared/theirs", &["one", "two"]);
    rig.who = user(2);
    rig.save_each("shared/own", &["three", "four"]);
    rig.mv("shared", "q/shared");
    rig.who = Caller::ROOT;
    rig.compact();
    assert_eq!(
        [rig.numbers("q/shared/theirs"), rig.numbers("q/shared/own")],
        [vec![1, 2], vec![2]]
    );
}

fn save_noise(rig: &mut Rig, uid: u32, path: &str, (count, kib): (u64, u64)) {
    rig.who = user(uid);
    (0..count).for_each(|turn| rig.save(path, noise(u64::from(uid) << 8 | turn, kib)));
    rig.who = Caller::ROOT;
}

#[test]
fn under_one_cap_a_flood_takes_only_its_owner_s_history_whatever_policy_it_hides_under() {
    for inner in [
        None,
        Some(Policy::ALL),
        Some(capped(1 << 20)),
        Some(capped(60)),
    ] {
        let mut rig = Rig::new();
        rig.mkdir("q");
        rig.set_policy("q", capped(100));
        save_noise(&mut rig, 2, "q/modest", (3, 10));
        rig.who = user(1);
        rig.mkdir("q/own");
        inner.inspect(|it| rig.set_policy("q/own", *it));
        save_noise(&mut rig, 1, "q/own/flood", (9, 50));
        rig.compact();
        assert_eq!(rig.numbers("q/modest"), [1, 2, 3]);
        assert_eq!(rig.numbers("q/own/flood"), [8, 9]);
    }
}

#[test]
fn what_a_snapshot_pins_for_one_user_leaves_another_an_equal_part_of_the_cap() {
    let mut rig = Rig::new();
    rig.set_policy("", capped(100));
    save_noise(&mut rig, 1, "pinned", (1, 500));
    rig.snapshot("kept");
    rig.rm("pinned");
    save_noise(&mut rig, 2, "modest", (5, 20));
    rig.compact();
    assert_eq!(rig.numbers("modest"), [3, 4, 5]);
}

#[test]
fn a_user_neither_lifts_the_operator_s_cap_nor_caps_another_s_files() {
    let mut rig = Rig::new();
    rig.who = user(1);
    ["home", "home/open"]
        .into_iter()
        .for_each(|it| rig.mkdir(it));
    rig.set_policy("home/open", capped(0));
    rig.who = Caller::ROOT;
    rig.set_policy("home", capped(100));
    for policy in [None, Some(Policy::ALL), Some(capped(1000))] {
        let lifted = rig
            .fs
            .versions()
            .set_policy(&user(1), "home".as_ref(), policy);
        assert_eq!(errno(lifted), libc::EPERM);
    }
    save_noise(&mut rig, 1, "home/open/own", (3, 10));
    save_noise(&mut rig, 2, "home/open/theirs", (3, 10));
    rig.compact();
    assert_eq!(rig.numbers("home/open/own"), [3]);
    assert_eq!(rig.numbers("home/open/theirs"), [1, 2, 3]);
}

#[test]
fn open_files_without_a_name_are_held_to_the_quota_until_they_are_gone() {
    let rig = Rig::new();
    rig.mkdir("q");
    assert_eq!(set_quota(&rig, "q", Some(100 * KIB)), 0);
    let handles = ["q/a", "q/b"].map(|path| {
        let handle = rig.begin_save(path, "").unwrap();
        rig.rm(path);
        handle
    });
    let write = |number: usize| errno(rig.fs.write(handles[number], 0, &noise(1, 60)));
    assert_eq!([write(0), write(1)], [0, libc::EDQUOT]);
    rig.fs.sync().unwrap();
    assert_eq!(errno(rig.begin_save("q/c", noise(2, 60))), libc::EDQUOT);
    rig.close(handles[0]);
    rig.fs.evict(handles[0].ino);
    assert_eq!(write(1), 0);
}
