//! One save is one version, and history follows the path.

use nix::libc;
use varvefs::fs::{ChangeKind, Log, Opening, Renaming, SetAttributes, SetTime, Time};

use crate::calls::Calls;
use crate::rig::{Rig, errno};

#[test]
fn each_save_is_one_version_and_the_same_bytes_are_none() {
    let mut rig = Rig::new();
    rig.save_each("f", &["one", "two", "two", "", "", "one"]);
    rig.save("temporary", "one");
    rig.mv("temporary", "f");
    rig.rm("f");
    rig.save("f", "one");
    rig.rm("f");
    rig.save("next", "one");
    rig.mv("next", "f");
    let still_open = rig.begin_save("another", "one").unwrap();
    rig.fs.fsync(still_open.ino).unwrap();
    rig.mv("another", "f");
    rig.close(still_open);
    rig.remount();
    assert_eq!(rig.versions("f"), ["one", "two", "", "one"]);
}

#[test]
fn every_way_of_saving_adds_to_one_history_however_often_it_is_used() {
    let ways: [fn(&Rig, &str); 6] = [
        |rig, text| rig.save("f", text),
        |rig, text| {
            rig.save("temporary", text);
            rig.mv("temporary", "f");
        },
        |rig, text| {
            let still_open = rig.begin_save("temporary", text).unwrap();
            rig.mv("temporary", "f");
            rig.close(still_open);
        },
        |rig, text| {
            rig.mv("f", "f~");
            rig.save("f", text);
        },
        |rig, text| {
            rig.mv("f", "backup");
            rig.save("f", text);
            rig.rm("backup");
        },
        |rig, text| {
            rig.rm("f");
            rig.save("f", text);
        },
    ];
    let (rig, mut wanted) = (Rig::new(), vec!["first".to_owned()]);
    rig.save("f", "first");
    for way in ways.iter().flat_map(|way| [way; 3]).chain(&ways) {
        wanted.push(format!("save {}", wanted.len()));
        way(&rig, wanted.last().unwrap());
        assert_eq!(rig.versions("f"), wanted);
    }
    rig.compact();
    assert_eq!(rig.versions("f"), wanted);
    assert_eq!(rig.ls(".versions"), ["backup", "f", "f~"]);
}

#[test]
fn a_renamed_file_shows_its_past_and_its_old_name_is_unlisted_until_it_is_made_again() {
    let rig = Rig::new();
    rig.save_each("old", &["one", "two"]);
    rig.mv("old", "new");
    assert_eq!(rig.ls(".versions"), ["new"]);
    assert_eq!(rig.versions("new"), ["one", "two"]);
    rig.save("old", "three");
    assert_eq!(rig.versions("old"), ["one", "two", "three"]);
    rig.mv("old", "other");
    assert_eq!(
        rig.versions("other"),
        ["three"],
        "the first two belong to the file that is now called new"
    );
}

#[test]
fn renaming_there_and_back_repeats_no_version() {
    let rig = Rig::new();
    rig.save_each("a", &["one", "two"]);
    rig.mv("a", "b");
    rig.save("b", "three");
    rig.mv("b", "a");
    assert_eq!(rig.versions("a"), ["one", "two", "three"]);
    assert_eq!(rig.ls(".versions"), ["a"]);
}

#[test]
fn a_file_that_went_there_and_back_and_then_over_another_keeps_its_versions() {
    let rig = Rig::new();
    rig.save_each("a", &["one", "two", "three"]);
    rig.save("c", "other");
    for (from, to) in [("a", "b"), ("b", "a"), ("a", "c")] {
        rig.mv(from, to);
    }
    rig.compact();
    assert_eq!(rig.versions("a"), ["one", "two", "three"]);
}

#[test]
fn renaming_over_a_path_adds_only_the_current_bytes_and_the_source_keeps_its_history() {
    for is_deleted_first in [false, true] {
        let rig = Rig::new();
        rig.save_each("draft", &["one", "two"]);
        rig.save("final", "old");
        if is_deleted_first {
            rig.rm("final");
        }
        rig.mv("draft", "final");
        rig.compact();
        assert_eq!(rig.versions("final"), ["old", "two"]);
        assert_eq!(rig.versions("draft"), ["one", "two"]);
        assert_eq!(rig.ls(".versions"), ["draft", "final"]);
    }
}

#[test]
fn a_renamed_directory_takes_its_history_along_and_joins_that_of_its_new_path() {
    let rig = Rig::new();
    for (top, text) in [("site", "old"), ("next", "new")] {
        rig.mkdir(top);
        rig.mkdir(&format!("{top}/pages"));
        rig.save(&format!("{top}/pages/index"), text);
        rig.save(&format!("{top}/{text}"), text);
    }
    ["site/pages/index", "site/pages", "site/old", "site"]
        .into_iter()
        .for_each(|path| rig.rm(path));
    rig.mv("next", "site");
    rig.save("site/pages/index", "newer");
    assert_eq!(rig.ls(".versions"), ["site"]);
    assert_eq!(rig.ls(".versions/site"), ["new", "old", "pages"]);
    assert_eq!(rig.versions("site/pages/index"), ["old", "new", "newer"]);
}

#[test]
fn an_exchange_gives_each_path_a_version_and_each_directory_its_link_count() {
    let rig = Rig::new();
    rig.mkdir("left");
    rig.mkdir("left/x");
    rig.save("left/x/inner", "inside");
    rig.save_each("a", &["a1", "a2"]);
    rig.save("b", "b1");
    rig.rename("a", "b", Renaming::Exchange).unwrap();
    assert_eq!(
        [rig.versions("a").join(" "), rig.versions("b").join(" ")],
        ["a1 a2 b1", "b1 a2"]
    );
    rig.rename("a", "left/x", Renaming::Exchange).unwrap();
    assert_eq!(
        (rig.stat("").unwrap().links, rig.stat("left").unwrap().links),
        (4, 2)
    );
    assert_eq!(rig.versions("a/inner"), ["inside"]);
    assert_eq!(rig.versions("a"), ["a1", "a2", "b1"]);
    assert_eq!(rig.versions("left/x"), ["b1"]);
}

#[test]
fn a_save_through_one_hard_link_is_a_version_of_each() {
    let rig = Rig::new();
    rig.save("a", "one");
    rig.ln("a", "b").unwrap();
    rig.save("b", "two");
    rig.rm("b");
    rig.save("a", "three");
    assert_eq!(rig.versions("a"), ["one", "two", "three"]);
    assert_eq!(rig.versions("b"), ["one", "two"]);
}

#[test]
fn a_file_that_stays_open_gets_a_version_at_fsync_at_most_once_a_minute() {
    let rig = Rig::new();
    let handle = rig.begin_save("log", "0").unwrap();
    for second in 1..=130 {
        rig.wait(1);
        rig.fs.write(handle, second, b".").unwrap();
        rig.fs.fsync(handle.ino).unwrap();
    }
    assert_eq!(rig.numbers("log"), [1, 2]);
    rig.close(handle);
    assert_eq!(rig.versions("log")[2].len(), 131);
}

#[test]
fn files_that_stay_open_get_their_versions_at_one_instant_but_a_long_copy_gets_none() {
    let rig = Rig::new();
    ["database", "its log"]
        .iter()
        .for_each(|it| rig.save(it, "0"));
    let [database, log] = ["database", "its log"].map(|it| rig.open(it, Opening::ReadWrite));
    let copy = rig.begin_save("copy", "0").unwrap();
    for second in 1..=70 {
        rig.wait(1);
        for handle in [copy, log, database]
            .into_iter()
            .take(2 + usize::from(second > 30))
        {
            rig.fs.write(handle, second, b".").unwrap();
        }
        rig.fs.fsync(log.ino).unwrap();
    }
    let [first, second] =
        ["database", "its log"].map(
            |path| match rig.fs.versions().log(&rig.who, path.as_ref()) {
                Ok(Log::File { versions, .. }) => (versions[1].time, versions[1].size),
                other => panic!("{other:?}"),
            },
        );
    assert_eq!(first, second);
    assert_eq!(rig.numbers("copy"), [0; 0]);
}

#[test]
fn a_number_is_not_used_again_after_its_file_has_expired() {
    let mut rig = Rig::new();
    rig.save_each("f", &["one", "two"]);
    rig.rm("f");
    rig.keep_last("", 0);
    assert!(!rig.exists(".versions/f"));
    rig.remount();
    rig.save("f", "three");
    assert_eq!(rig.numbers("f"), [3]);
}

#[test]
fn history_is_unlisted_and_cannot_be_changed() {
    let rig = Rig::new();
    rig.save("f", "one");
    rig.save(".at", "a file like any other");
    assert_eq!(rig.ls(""), [".at", "f"]);
    assert_eq!(rig.ls(".versions"), ["f"]);
    assert_eq!(errno(rig.begin_save(".versions/f/1", "x")), libc::EROFS);
    assert_eq!(errno(rig.begin_save(".versions/f/2", "x")), libc::EROFS);
    assert_eq!(errno(rig.remove(".versions/f/1")), libc::EROFS);
    assert_eq!(
        errno(rig.rename("f", ".versions", Renaming::Replace)),
        libc::EROFS
    );
    assert_eq!(errno(rig.ln(".versions/f/1", "g")), libc::EXDEV);
    assert!(
        ["0", "01", "+1", "2"]
            .iter()
            .all(|name| !rig.exists(&format!(".versions/f/{name}")))
    );
}

#[test]
fn a_log_tells_what_each_version_cost_and_what_was_deleted() {
    let rig = Rig::new();
    let mut rng = fastrand::Rng::with_seed(1);
    let bytes: Vec<u8> = (0..200_000).map(|_| rng.u8(..)).collect();
    rig.mkdir("d");
    rig.save("d/f", &bytes);
    rig.save("d/f", [b"inserted".as_slice(), &bytes].concat());
    rig.symlink("f", "d/link");
    assert_eq!(
        errno(rig.fs.versions().log(&rig.who, "d/link".as_ref())),
        libc::EINVAL
    );
    rig.rm("d/link");
    rig.rm("d/f");
    let Log::File { versions, deleted } = rig.fs.versions().log(&rig.who, "d/f".as_ref()).unwrap()
    else {
        panic!("not a file")
    };
    let costs: Vec<_> = versions
        .iter()
        .map(|it| (it.version, it.size, it.stored_bytes))
        .collect();
    assert!(
        matches!(
            costs[..],
            [(1, 200_000, 300_000..301_000), (2, 200_008, 12..20)]
        ),
        "{costs:?}"
    );
    assert!(deleted > Some(versions[1].time));
    let Log::Directory(changes) = rig.fs.versions().log(&rig.who, "d".as_ref()).unwrap() else {
        panic!("not a directory")
    };
    let told: Vec<_> = changes
        .iter()
        .map(|it| (it.path.to_str().unwrap(), it.kind == ChangeKind::Deleted))
        .collect();
    assert_eq!(
        told,
        [
            ("d/f", false),
            ("d/f", false),
            ("d/link", true),
            ("d/f", true)
        ]
    );
    assert_eq!(
        errno(rig.fs.versions().log(&rig.who, "d/never".as_ref())),
        libc::ENOENT
    );
}

#[test]
fn a_version_takes_the_time_that_a_copy_sets_after_closing_but_not_a_later_touch() {
    let rig = Rig::new();
    rig.save("f", "one");
    for seconds in [1000, 2000] {
        let change = SetAttributes {
            mtime: Some(SetTime::To(Time { seconds, nanos: 0 })),
            ..SetAttributes::default()
        };
        rig.fs
            .set_attributes(rig.stat("f").unwrap().ino, change)
            .unwrap();
        rig.wait(2);
    }
    assert_eq!(rig.stat(".versions/f/1").unwrap().mtime.seconds, 1000);
}

#[test]
fn renaming_to_the_deleted_name_of_a_hard_link_loses_no_earlier_version() {
    let rig = Rig::new();
    rig.save_each("a", &["one", "two"]);
    rig.ln("a", "b").unwrap();
    rig.save("a", "three");
    rig.rm("b");
    rig.mv("a", "b");
    rig.compact();
    assert_eq!(rig.versions("a"), ["one", "two", "three"]);
    assert_eq!(rig.versions("b"), ["two", "three"]);
}

#[test]
fn copying_a_range_over_a_file_makes_a_version_only_if_the_bytes_differ() {
    let rig = Rig::new();
    rig.save("f", "one");
    for text in ["one", "two"] {
        rig.save(text, text);
        let (source, copy) = (
            rig.stat(text).unwrap().ino,
            rig.begin_save("f", "").unwrap(),
        );
        rig.fs.copy_range((source, 0), (copy, 0), 3).unwrap();
        rig.close(copy);
    }
    assert_eq!(rig.versions("f"), ["one", "two"]);
}
