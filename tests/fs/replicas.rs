//! What a replica gets, and what that costs.

use fastrand::Rng;
use nix::libc;
use varvefs::fs::replication::{Consent, Request, Verdict};
use varvefs::fs::{Caller, Opening, Policy, Renaming};
use varvefs::node::Clock;

use crate::calls::Calls;
use crate::link::Wire;
use crate::pair::{Pair, everything, noise, require_equal};
use crate::rig::{DAY, Rig, errno};

const MIB: usize = 1 << 20;

/// One thing that a program or a user does, short of erasing history.
fn step(rig: &Rig, rng: &mut Rng) {
    const DIRECTORIES: [&str; 7] = ["a", "b", "a/a", "b/a", "a/b", ".Trash", ".Trash/a"];
    let [c, d] = [(); 2].map(|()| DIRECTORIES[rng.usize(..DIRECTORIES.len())]);
    let [f, g] = [c, d].map(|it| format!("{}/f{}", ["", it][rng.usize(..2)], rng.u8(..3)));
    let mut bytes = rig.read(&f).unwrap_or_default();
    let at = rng.usize(..=bytes.len());
    let most = [1, 20, 3000][rng.usize(..3)];
    let added = rng.usize(..most);
    bytes.splice(at..at, (0..added).map(|_| rng.alphabetic() as u8));
    let save = |path: &str| rig.begin_save(path, &bytes).map(|it| rig.close(it));
    let snapshot = format!("s{}", rng.u8(..2));
    let kind = rng.u8(..22);
    let outcome = match kind {
        0..=4 => save(&f),
        5 | 6 => save("new").and_then(|()| rig.rename("new", &f, Renaming::Replace)),
        7 | 8 => rig.rename(&f, &g, Renaming::Replace),
        9 | 10 => rig.rename(c, d, Renaming::Replace),
        11 => rig.rename(&f, &g, Renaming::Exchange),
        12 => rig.rename(c, d, Renaming::Exchange),
        13 => rig.remove(&f),
        14 => rig.remove(c),
        15 | 16 => {
            let mode = libc::S_IFDIR | 0o755;
            let creation = varvefs::fs::Creation {
                mode,
                ..Default::default()
            };
            rig.make(c, creation).map(drop)
        }
        17 => rig.ln(&f, &g),
        18 => rig
            .stat(&f)
            .map(|_| rig.chmod(&f, 0o4000 | rng.u32(..0o777))),
        19 => (rig.stat(&f)).and_then(|it| {
            rig.fs
                .set_xattr(&rig.who, it.ino, "user.a".as_ref(), Some(b"b"), 0)
        }),
        20 => rig.fs.versions().snapshot(&rig.who, snapshot.as_ref()),
        _ => rig
            .fs
            .versions()
            .delete_snapshot(&rig.who, snapshot.as_ref()),
    };
    if outcome.is_ok() {
        println!("{kind}: {f} {g} {c} {d} {}", bytes.len());
    }
}

#[test]
fn ordinary_work_and_expiry_always_follow_unasked_whatever_either_side_compacts() {
    let count = std::env::var("MODEL_SEEDS").map_or(24, |it| it.parse().unwrap());
    let play = |seed: u64| {
        let (mut pair, mut rng) = (Pair::new(), Rng::with_seed(seed));
        let short = Policy {
            all: DAY,
            daily: 20 * DAY,
            deleted: 10 * DAY,
            ..Policy::default()
        };
        pair.source.set_policy(
            "",
            [Policy::default(), short, Policy::NONE][seed as usize % 3],
        );
        for _ in 0..16 {
            for _ in 0..rng.usize(..24) {
                step(&pair.source, &mut rng);
                pair.wait([0, 0, 0, 1, 3600, 9 * DAY][rng.usize(..6)]);
            }
            match rng.u8(..8) {
                0 | 1 => pair.source.compact(),
                2 => pair.replica.compact(),
                3 => pair.source.remount(),
                4 => pair.replica.remount(),
                _ => {}
            }
            println!(
                "seed {seed}, day {}",
                pair.source.world.elapsed().as_secs() / DAY
            );
            pair.run();
        }
    };
    let failed = (0..count).filter(|seed| std::panic::catch_unwind(|| play(*seed)).is_err());
    assert_eq!(Vec::from_iter(failed), [0; 0], "these seeds failed");
}

#[test]
fn an_insertion_a_copy_a_rename_and_a_compaction_cost_next_to_nothing() {
    let (pair, mut bytes) = (Pair::new(), noise(1, 5 * MIB));
    let source = &pair.source;
    source.mkdir("tree");
    (0..300).for_each(|it| source.save(&format!("tree/{it}"), noise(it, 100)));
    source.save("image", &bytes);
    assert!(pair.run() > 5 * MIB);
    assert!(pair.run() < 400);
    bytes.insert(MIB, 7);
    source.save("image", &bytes);
    source.mv("tree", "moved");
    let copy = source.begin_save("copy", b"").unwrap();
    let from = (source.stat("image").unwrap().ino, 0);
    source
        .fs
        .copy_range(from, (copy, 0), bytes.len() as u64)
        .unwrap();
    source.close(copy);
    source.compact();
    pair.replica.compact();
    let cost = pair.run();
    assert!(cost < 3000, "{cost}");
}

#[test]
fn a_file_whose_last_version_the_source_has_dropped_is_still_sent_as_an_edit() {
    let pair = Pair::new();
    pair.source.set_policy("", Policy::NONE);
    pair.source.save("image", noise(1, 3 * MIB));
    pair.run();
    for turn in 0..3 {
        pair.source.write_at("image", turn * 100_000, b"a change");
        pair.source.compact();
        pair.replica.compact();
        let cost = pair.run();
        assert!(cost < 3000, "{cost}");
    }
}

#[test]
fn a_file_that_stays_open_arrives_as_far_as_it_has_come_and_gains_no_version() {
    let mut pair = Pair::new();
    let log = pair.source.begin_save("log", noise(0, MIB)).unwrap();
    pair.run();
    for turn in 1..4 {
        let source = &pair.source;
        source
            .fs
            .write(log, turn * MIB as u64, &noise(turn, MIB))
            .unwrap();
        let wanted = source.read("log").unwrap();
        // The file goes on changing, and its bytes of a moment ago are garbage.
        let mut meanwhile = |request: &Request| {
            if let Request::Send(_) = request {
                source.fs.write(log, 0, &turn.to_le_bytes()).unwrap();
                source.compact();
            }
        };
        let mut wire = Wire {
            meanwhile: Some(&mut meanwhile),
            ..Wire::default()
        };
        assert_eq!(pair.try_run(&mut wire).unwrap().verdict, Verdict::Shown);
        assert!(wire.bytes < MIB + 3000 && pair.replica.read("log").unwrap() == wanted);
        assert_eq!(source.numbers("log"), [0; 0]);
    }
    pair.replica.remount();
    assert_eq!(pair.replica.numbers("log"), [0; 0]);
    pair.replica.fs.replication().promote().unwrap();
    assert_eq!(pair.replica.numbers("log"), [1]);
}

#[test]
fn a_version_that_the_source_drops_during_the_run_is_done_without() {
    let pair = Pair::new();
    pair.source.set_policy("", Policy::NONE);
    pair.source.save("cache", noise(1, 100_000));
    let mut is_first = true;
    let mut meanwhile = |request: &Request| {
        if matches!(request, Request::Send(_)) && std::mem::take(&mut is_first) {
            pair.source.save("cache", noise(2, 100_000));
            pair.source.compact();
        }
    };
    pair.run_with(Wire {
        meanwhile: Some(&mut meanwhile),
        ..Wire::default()
    });
    assert!(!is_first);
}

#[test]
fn runs_that_break_again_and_again_get_there_and_show_nothing_before() {
    let mut pair = Pair::new();
    pair.source.save("first", "first");
    pair.run();
    let before = everything(&pair.replica);
    pair.source.save("large", noise(1, 12 * MIB));
    (0..200).for_each(|it| pair.source.save(&format!("{it}"), noise(it, 20_000)));
    let mut breaks = 0;
    let broken = || Wire {
        breaks_at: Some(4 * MIB),
        ..Wire::default()
    };
    while pair.try_run(&mut broken()).is_err() {
        breaks += 1;
        assert!(breaks < 7, "it begins again each time");
        pair.replica.compact();
        pair.replica.remount();
        pair.replica.compact();
        require_equal(&before, &everything(&pair.replica));
    }
    assert!(breaks >= 3 && pair.run() < 400);
}

#[test]
fn a_source_that_has_lost_its_catalog_sends_sums_and_the_rows_that_differ() {
    let mut pair = Pair::new();
    (0..2000).for_each(|it| pair.source.save(&format!("{it}"), it.to_string()));
    let all = pair.run();
    pair.source.remount();
    assert!(pair.run() < 500);
    pair.source.rm("7");
    pair.source.remount();
    let cost = pair.run();
    assert!(cost < all / 4, "{cost} of {all}");
}

#[test]
fn damage_on_the_source_is_named_and_replaces_nothing() {
    let mut pair = Pair::new();
    pair.source.save("photo", "good");
    pair.run();
    pair.source.save("photo", noise(1, 4 * MIB));
    pair.source.fs.close().unwrap();
    for node in &pair.source.nodes {
        let files = pair.source.world.files(node).into_iter();
        let (name, _) = files
            .filter(|it| it.0.starts_with("segment"))
            .max_by_key(|it| it.1)
            .unwrap();
        assert!(pair.source.world.flip_bit(node, &name, MIB as u64, 0));
    }
    pair.source.mount();
    let mut wire = Wire {
        consent: Consent::Anything,
        ..Wire::default()
    };
    let outcome = pair.try_run(&mut wire).unwrap();
    assert_eq!(outcome.verdict, Verdict::Damaged);
    assert_eq!(outcome.damaged, [("photo".into(), Some(2))]);
    assert_eq!(pair.replica.cat("photo"), "good");
    pair.source.save("note", "important");
    wire.takes_damage = true;
    let outcome = pair.try_run(&mut wire).unwrap();
    assert_eq!(
        (outcome.verdict, outcome.damaged_versions),
        (Verdict::Shown, 1)
    );
    let (replica, wanted) = (&pair.replica, noise(1, 4 * MIB));
    for _ in 0..2 {
        assert_eq!(
            replica.cat(".versions/photo/1") + &replica.cat("note"),
            "goodimportant"
        );
        let (file, mut window) = (replica.open("photo", Opening::Read), vec![0; MIB]);
        let errors = Vec::from_iter((0..4).map(|at| {
            let read = replica.fs.read(file.ino, (at * MIB) as u64, &mut window);
            errno(read.inspect(|_| assert!(window == wanted[at * MIB..][..MIB])))
        }));
        assert!(errors.contains(&libc::EIO) && errors[3] == 0, "{errors:?}");
        replica.fs.release(file);
        replica.compact();
        replica
            .fs
            .versions()
            .usage(&Caller::ROOT, "".as_ref())
            .unwrap();
    }
    pair.source.save("photo", "whole again");
    pair.source.forget("photo");
    wire.takes_damage = false;
    pair.run_with(wire);
}

#[test]
fn a_replica_takes_no_change_and_an_open_file_keeps_its_bytes_through_a_run() {
    let pair = Pair::new();
    pair.source.set_policy("", Policy::NONE);
    pair.source.save("note", "one");
    pair.run();
    let (replica, root) = (&pair.replica, &Caller::ROOT);
    let versions = replica.fs.versions();
    let refusals = [
        errno(replica.begin_save("note", "two")),
        errno(replica.begin_save("new", "two")),
        errno(replica.remove("note")),
        errno(versions.snapshot(root, "mine".as_ref())),
        errno(versions.set_policy(root, "".as_ref(), None)),
        errno(versions.prune(root, "".as_ref(), None, false)),
        errno(versions.forget(root, "note".as_ref(), false)),
    ];
    assert_eq!(refusals, [libc::EROFS; 7]);
    let open = replica.open("note", Opening::Read);
    pair.source.save("note", "another");
    pair.run();
    replica.compact();
    let mut bytes = [0; 9];
    assert_eq!(replica.fs.read(open.ino, 0, &mut bytes).unwrap(), 3);
    assert!(bytes.starts_with(b"one"));
}

#[test]
fn a_dry_run_counts_and_leaves_an_empty_store_an_ordinary_one() {
    let pair = Pair::new();
    pair.source.save_each("note", &["one", "three"]);
    let dry = || {
        let mut wire = Wire {
            dry_run: true,
            ..Wire::default()
        };
        let outcome = pair.try_run(&mut wire).unwrap();
        (outcome.verdict, outcome.new_versions, outcome.version_bytes)
    };
    assert_eq!(dry(), (Verdict::DryRun, 2, 8));
    assert_eq!(pair.replica.fs.replication().status().unwrap().source, None);
    pair.run();
    pair.source.save("note", "four");
    assert_eq!(dry(), (Verdict::DryRun, 1, 4));
    assert_eq!(pair.replica.cat("note"), "three");
    pair.run();
}

#[test]
fn a_replica_that_is_promoted_half_way_through_a_run_goes_on_from_the_last_whole_one() {
    let mut pair = Pair::new();
    pair.source.save("note", "one");
    pair.run();
    pair.source.save("large", noise(1, 4 * MIB));
    let mut wire = Wire {
        breaks_at: Some(3 * MIB),
        ..Wire::default()
    };
    pair.try_run(&mut wire).unwrap_err();
    pair.replica.fs.replication().promote().unwrap();
    (0..5).for_each(|it| pair.replica.save(&format!("new{it}"), "mine"));
    pair.replica.compact();
    pair.replica.remount();
    assert_eq!(pair.replica.ls("").len(), 6);
    assert!(pair.replica.fs.store().capacity().used < MIB as u64);
    assert_eq!(
        pair.replica.cat("new4") + &pair.replica.cat("note"),
        "mineone"
    );
}

#[test]
fn a_replica_that_a_run_has_filled_gives_that_up_once_the_source_has() {
    let pair = Pair::new();
    for node in &pair.replica.nodes {
        pair.replica.world.set_capacity(node, 16 * MIB as u64);
    }
    pair.replica.fs.store().probe();
    pair.source.save("note", "one");
    pair.run();
    (0..40).for_each(|it| pair.source.save(&format!("film{it}"), noise(it, MIB)));
    assert_eq!(errno(pair.try_run(&mut Wire::default())), libc::ENOSPC);
    assert_eq!(pair.replica.ls(""), ["note"]);
    for name in (0..40).map(|it| format!("film{it}")) {
        pair.source.rm(&name);
        pair.source.forget(&name);
    }
    pair.source.save("shorter", noise(99, 10 * MIB));
    pair.run();
}

#[test]
fn a_name_that_has_had_very_many_permissions_still_travels() {
    let pair = Pair::new();
    for turn in 0..60u32 {
        let users = (0..700).map(|it| (2, 1000 * turn + it));
        let entries = [(1, 0)]
            .into_iter()
            .chain(users)
            .chain([(4, 0), (0x10, 0), (0x20, 0)]);
        let entry = |(tag, id): (u8, u32)| [[tag, 0, 5, 0], id.to_le_bytes()].concat();
        let acl = Vec::from_iter([2, 0, 0, 0].into_iter().chain(entries.flat_map(entry)));
        let (rig, name) = (&pair.source, "system.posix_acl_access".as_ref());
        rig.mkdir("name");
        (rig.fs
            .set_xattr(&rig.who, rig.stat("name").unwrap().ino, name, Some(&acl), 0))
        .unwrap();
        rig.rm("name");
        rig.save("name", "a file");
        rig.rm("name");
    }
    pair.run();
}
