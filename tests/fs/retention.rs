//! Policies, `prune` and `forget`.

use nix::libc;
use varvefs::fs::{Keep, Opening, Policy};
use varvefs::node::Connector;

use crate::calls::Calls;
use crate::rig::{DAY, Rig, errno};

#[test]
fn by_default_all_versions_last_a_month_then_one_a_day_for_a_year_then_one_a_month() {
    let rig = Rig::new();
    for day in 0..3 {
        rig.save_each("f", &[&format!("{day} early"), &format!("{day} late")]);
        rig.wait(DAY);
    }
    rig.wait(26 * DAY);
    rig.save("f", "in February");
    rig.fs.versions().apply_policies().unwrap();
    assert_eq!(rig.numbers("f").len(), 7);
    rig.wait(31 * DAY);
    rig.fs.versions().apply_policies().unwrap();
    assert_eq!(
        rig.versions("f"),
        ["0 late", "1 late", "2 late", "in February"]
    );
    rig.wait(365 * DAY);
    rig.compact();
    assert_eq!(rig.versions("f"), ["2 late", "in February"]);
}

#[test]
fn a_version_that_stood_for_years_is_kept_for_a_month_after_it_is_replaced() {
    let rig = Rig::new();
    rig.set_policy(
        "",
        Policy {
            all: 30 * DAY,
            ..Policy::NONE
        },
    );
    rig.save("f", "precious");
    rig.wait(1000 * DAY);
    rig.save("f", "mistake");
    rig.wait(29 * DAY);
    rig.compact();
    assert_eq!(rig.versions("f"), ["precious", "mistake"]);
}

#[test]
fn a_deleted_tree_is_kept_for_ninety_days() {
    let rig = Rig::new();
    rig.mkdir("d");
    rig.save("d/f", "one");
    rig.symlink("f", "d/link");
    let then = rig.moment();
    ["d/link", "d/f", "d"]
        .into_iter()
        .for_each(|path| rig.rm(path));
    rig.wait(89 * DAY);
    rig.compact();
    assert_eq!(
        (
            rig.versions("d/f").len(),
            rig.ls(&format!("{then}/d")).len()
        ),
        (1, 2)
    );
    rig.wait(2 * DAY);
    rig.compact();
    assert_eq!((rig.ls(".versions").len(), rig.ls(&then).len()), (0, 0));
}

#[test]
fn a_policy_is_inherited_until_a_nearer_one_is_set_and_keep_none_acts_at_once() {
    let rig = Rig::new();
    ["cache", "cache/deep", "cache/kept"]
        .into_iter()
        .for_each(|path| rig.mkdir(path));
    rig.set_policy("cache", Policy::NONE);
    rig.set_policy("cache/kept", Policy::ALL);
    for path in ["f", "cache/deep/f", "cache/deep/gone", "cache/kept/f"] {
        rig.save_each(path, &["one", "two", "three"]);
    }
    rig.rm("cache/deep/gone");
    assert_eq!(
        ["f", "cache/deep/f", "cache/kept/f"].map(|path| rig.numbers(path).len()),
        [3, 1, 3]
    );
    assert_eq!(rig.ls(".versions/cache/deep"), ["f"]);
    let policy = |path: &str| rig.fs.versions().policy(&rig.who, path.as_ref()).unwrap();
    assert_eq!(policy("cache/deep/f"), (Policy::NONE, Some("cache".into())));
    assert_eq!(policy("f"), (Policy::default(), None));
    rig.fs
        .versions()
        .set_policy(&rig.who, "cache/kept".as_ref(), None)
        .unwrap();
    assert_eq!(policy("cache/kept").0, Policy::NONE);
    assert_eq!(
        errno(rig.fs.versions().set_policy(&rig.who, "f".as_ref(), None)),
        libc::ENOTDIR
    );
}

#[test]
fn a_policy_outlasts_the_deletion_of_its_directory() {
    let rig = Rig::new();
    rig.mkdir("build");
    rig.set_policy("build", Policy::NONE);
    rig.rm("build");
    rig.compact();
    rig.mkdir("build");
    rig.save_each("build/f", &["one", "two"]);
    assert_eq!(rig.numbers("build/f"), [2]);
}

#[test]
fn prune_keeps_what_either_rule_keeps_and_a_dry_run_only_counts() {
    let rig = Rig::new();
    rig.save("just deleted", "saved long ago");
    for text in ["1", "2", "3", "4", "5"] {
        rig.wait(DAY);
        rig.save("f", text);
    }
    rig.rm("just deleted");
    let prune = |last, within, dry_run| {
        rig.fs
            .versions()
            .prune(&rig.who, "".as_ref(), Some(Keep { last, within }), dry_run)
            .unwrap()
    };
    assert_eq!(
        prune(Some(4), Some(DAY + 1), true).listed,
        [("f".into(), vec![1])]
    );
    assert_eq!(rig.numbers("f").len(), 5);
    assert_eq!(prune(None, Some(DAY + 1), false).versions, 3);
    assert_eq!(
        (rig.numbers("f"), rig.numbers("just deleted")),
        (vec![4, 5], vec![1])
    );
}

#[test]
fn a_version_that_is_open_can_be_read_after_it_is_pruned() {
    let rig = Rig::new();
    rig.save_each("f", &["old bytes", "new"]);
    let ino = rig.stat(".versions/f/1").unwrap().ino;
    rig.fs.open(ino, Opening::Read).unwrap();
    rig.keep_last("f", 1);
    rig.compact();
    let mut bytes = [0; 9];
    rig.fs.read(ino, 0, &mut bytes).unwrap();
    assert_eq!(&bytes, b"old bytes");
    assert_eq!(errno(rig.fs.open(ino, Opening::Read)), libc::ESTALE);
}

/// Whether any node holds a piece of these bytes as they are.
fn is_stored(rig: &mut Rig, secret: &[u8]) -> bool {
    rig.fs.close().unwrap();
    let found = rig.nodes.iter().any(|place| {
        let node = rig.world.connect(place).unwrap();
        rig.world.files(place).into_iter().any(|(name, size)| {
            let mut bytes = vec![0; size as usize];
            node.read_at(&name, 0, &mut bytes).unwrap();
            secret
                .chunks_exact(500)
                .any(|piece| bytes.windows(16).any(|window| window == &piece[..16]))
        })
    });
    rig.mount();
    found
}

#[test]
fn forget_erases_a_file_from_snapshots_and_from_the_nodes_however_it_was_saved() {
    let mut rng = fastrand::Rng::with_seed(2);
    let secret: Vec<u8> = (0..2000).map(|_| rng.u8(..)).collect();
    for first_name in ["d/key", "d/temporary"] {
        for forgotten in ["d/key", "d"] {
            let mut rig = Rig::new();
            rig.mkdir("d");
            rig.save("other", "stays");
            rig.save(first_name, &secret);
            rig.mv(first_name, "d/key");
            rig.snapshot("s");
            rig.rm("d/key");
            assert!(is_stored(&mut rig, &secret));
            assert_eq!(
                rig.fs
                    .versions()
                    .forget(&rig.who, forgotten.as_ref(), true)
                    .unwrap()
                    .listed,
                [("d/key".into(), vec![1])]
            );
            rig.forget(forgotten);
            assert_eq!(
                (
                    rig.ls(".versions/d").len(),
                    rig.ls(".versions/.at/s/d").len()
                ),
                (0, 0)
            );
            assert!(!rig.exists(".versions/d/temporary/1"));
            rig.compact();
            assert!(!is_stored(&mut rig, &secret));
            assert_eq!(rig.cat(".versions/.at/s/other"), "stays");
        }
    }
}

#[test]
fn forget_leaves_a_live_file_its_current_bytes_alone() {
    let rig = Rig::new();
    rig.save("f", "password");
    rig.snapshot("s");
    rig.save("f", "clean");
    rig.forget("f");
    assert_eq!((rig.numbers("f"), rig.cat("f")), (vec![2], "clean".into()));
    assert!(!rig.exists(".versions/.at/s/f"));
    assert_eq!(
        errno(rig.fs.versions().forget(&rig.who, "never".as_ref(), false)),
        libc::ENOENT
    );
}

#[test]
fn forgetting_a_backup_name_or_an_old_parent_harms_no_other_path() {
    let rig = Rig::new();
    ["old", "old/kept"]
        .into_iter()
        .for_each(|path| rig.mkdir(path));
    rig.save("old/kept/g", "deleted later");
    rig.save("f", "one");
    rig.mv("old/kept", "kept");
    rig.snapshot("s");
    rig.mv("f", "f~");
    rig.save("f", "two");
    ["f~", "old", "kept/g"]
        .into_iter()
        .for_each(|path| rig.rm(path));
    rig.forget("f~");
    rig.forget("old");
    rig.compact();
    assert_eq!(rig.versions("f"), ["one", "two"]);
    assert_eq!(rig.ls(".versions/.at/s"), ["f", "kept"]);
    assert_eq!(
        [
            rig.cat(".versions/.at/s/f"),
            rig.cat(".versions/.at/s/kept/g")
        ],
        ["one", "deleted later"]
    );
}

#[test]
fn a_deleted_file_ages_from_its_deletion_though_an_older_save_takes_its_name() {
    let rig = Rig::new();
    rig.save("config", "in use");
    rig.save("config.new", "prepared");
    rig.wait(40 * DAY);
    rig.rm("config");
    rig.mv("config.new", "config");
    rig.compact();
    assert_eq!(rig.versions("config"), ["in use", "prepared"]);
}

#[test]
fn a_folder_that_passes_the_place_of_a_deleted_one_takes_no_policy_that_keeps_less() {
    for (policy, is_kept) in [(Policy::NONE, false), (Policy::ALL, true)] {
        let rig = Rig::new();
        rig.mkdir("tmp");
        rig.set_policy("tmp", policy);
        rig.rm("tmp");
        rig.mkdir("thesis");
        rig.mv("thesis", "tmp");
        rig.mv("tmp", "thesis");
        let (found, _) = (rig.fs.versions().policy(&rig.who, "thesis".as_ref())).unwrap();
        assert_eq!(found, if is_kept { policy } else { Policy::default() });
    }
}

#[test]
fn files_that_have_had_one_name_in_a_trash_are_each_kept_as_deleted_files() {
    for is_folder in [false, true] {
        let rig = Rig::new();
        rig.mkdir(".Trash");
        for event in ["wedding", "holiday"] {
            rig.mkdir(event);
            rig.save(&format!("{event}/1.jpg"), event);
            match is_folder {
                true => rig.mv(event, ".Trash/DCIM"),
                false => rig.mv(&format!("{event}/1.jpg"), ".Trash/1.jpg"),
            }
            rig.rm([".Trash/1.jpg", ".Trash/DCIM/1.jpg"][usize::from(is_folder)]);
            _ = rig.remove(".Trash/DCIM");
        }
        rig.keep_last("", 1);
        rig.wait(89 * DAY);
        rig.compact();
        assert_eq!(rig.versions("wedding/1.jpg"), ["wedding"]);
        rig.wait(2 * DAY);
        rig.compact();
        assert_eq!(rig.versions("wedding/1.jpg"), [""; 0]);
    }
}

#[test]
fn a_trash_keeps_what_is_thrown_into_it_for_as_long_as_it_was_kept() {
    let rig = Rig::new();
    [".Trash", "docs", "docs/sub"]
        .into_iter()
        .for_each(|it| rig.mkdir(it));
    rig.set_policy("", Policy::NONE);
    rig.set_policy("docs", Policy::ALL);
    rig.save_each("docs/f", &["1", "2"]);
    rig.save_each("docs/sub/f", &["3", "4"]);
    rig.mv("docs/f", ".Trash/f");
    rig.mv("docs/sub", ".Trash/sub");
    rig.compact();
    rig.mv(".Trash/f", "docs/f");
    rig.rm(".Trash/sub/f");
    rig.rm(".Trash/sub");
    rig.compact();
    assert_eq!(rig.versions("docs/f"), ["1", "2"]);
    assert_eq!(rig.versions("docs/sub/f"), ["3", "4"]);
}

#[test]
fn old_files_that_are_moved_onto_one_name_are_each_kept_as_deleted_files() {
    let rig = Rig::new();
    let names = ["1", "2", "3"];
    names
        .iter()
        .for_each(|it| rig.save(&format!("{it}.jpg"), it));
    rig.save("holiday", "0");
    rig.wait(100);
    names
        .iter()
        .for_each(|it| rig.mv(&format!("{it}.jpg"), "holiday"));
    rig.wait(89 * DAY);
    rig.compact();
    names
        .iter()
        .for_each(|it| assert_eq!(rig.versions(&format!("{it}.jpg")), [*it]));
}
