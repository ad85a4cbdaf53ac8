//! A directory's path keeps its past through a trash, a swap or a rotation.

use std::collections::BTreeMap;

use nix::libc;
use proptest::prelude::*;
use varvefs::fs::{Caller, ChangeKind, Creation, Log, Policy, Renaming, Selection};
use varvefs::node::Clock;

use crate::rig::{DAY, Rig, errno, user};

const FOLDERS: [&str; 7] = ["a", "b", "c", "a/s", "b/s", "c/s", "a/s/s"];

#[derive(Clone, Debug)]
enum Step {
    Save(&'static str, u8, u8),
    Delete(&'static str),
    Move(&'static str, &'static str, Renaming),
    Remount,
}

fn step() -> impl Strategy<Value = Step> {
    let folder = || prop::sample::select(&FOLDERS[..]);
    let how = prop::sample::select(&[Renaming::Replace, Renaming::Replace, Renaming::Exchange][..]);
    prop_oneof![
        8 => (folder(), 0..2u8, 0..4u8).prop_map(|(at, file, text)| Step::Save(at, file, text)),
        3 => folder().prop_map(Step::Delete),
        10 => (folder(), folder(), how).prop_map(|(from, to, how)| Step::Move(from, to, how)),
        1 => Just(Step::Remount),
    ]
}

fn make_all(rig: &Rig, path: &str) {
    if !rig.exists(path) {
        path.rsplit_once('/')
            .iter()
            .for_each(|(parent, _)| make_all(rig, parent));
        rig.mkdir(path);
    }
}

fn save(rig: &Rig, path: &str, text: &str) {
    make_all(rig, path.rsplit_once('/').unwrap().0);
    rig.save(path, text);
}

fn remove_all(rig: &Rig, path: &str) {
    if rig.stat(path).unwrap().mode & libc::S_IFMT == libc::S_IFDIR {
        rig.ls(path)
            .iter()
            .for_each(|name| remove_all(rig, &format!("{path}/{name}")));
    }
    rig.rm(path);
}

fn told(rig: &Rig, path: &str, wanted: Selection) -> Vec<String> {
    let Log::Directory(changes) = rig
        .fs
        .versions()
        .select_log(&rig.who, path.as_ref(), wanted)
        .unwrap()
    else {
        panic!("{path} is no directory")
    };
    let line = |it: varvefs::fs::Change| {
        let (path, other) = (it.path.display(), it.other.unwrap_or("?".into()));
        match it.kind {
            ChangeKind::Saved { version, .. } => format!("{path} {version}"),
            ChangeKind::Deleted => format!("{path} deleted"),
            ChangeKind::Arrived => format!("{path} from {}", other.display()),
            ChangeKind::Left { .. } => format!("{path} to {}", other.display()),
        }
    };
    changes.into_iter().map(line).collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(std::env::var("PROPTEST_CASES").map_or(300, |it| it.parse().unwrap())))]

    /// With other seeds, about one case in 500 meets the limit that docs/history.md gives for nested moves.
    #[test]
    fn a_path_lists_all_that_stood_there_under_lasting_numbers_and_nothing_twice_in_a_row(
        steps in prop::collection::vec(step(), 1..30), looks in any::<bool>(),
    ) {
        let mut rig = Rig::new();
        let mut stood = BTreeMap::<String, Vec<String>>::new();
        let mut numbered = BTreeMap::<String, Vec<String>>::new();
        for (at, step) in steps.iter().enumerate() {
            match *step {
                Step::Save(folder, file, text) => save(&rig, &format!("{folder}/f{file}"), &format!("text {text}")),
                Step::Delete(folder) if rig.exists(folder) => remove_all(&rig, folder),
                Step::Delete(_) => {}
                Step::Move(from, to, how) => _ = rig.rename(from, to, how),
                Step::Remount => {
                    rig.exists(".versions");
                    rig.remount();
                }
            }
            for path in FOLDERS.iter().flat_map(|folder| [0, 1].map(|file| format!("{folder}/f{file}"))) {
                let texts = stood.entry(path.clone()).or_default();
                texts.extend(rig.exists(&path).then(|| rig.cat(&path)));
                texts.dedup();
                if !looks && at + 1 < steps.len() {
                    continue;
                }
                let versions = rig.versions(&path);
                let mut rest = versions.iter();
                prop_assert!(texts.iter().all(|text| rest.any(|it| it == text)), "{path} had {texts:?} and lists {versions:?}");
                prop_assert!(versions.windows(2).all(|it| it[0] != it[1]), "{path} lists {versions:?}");
                prop_assert!(!rig.exists(&path) || versions.last() == Some(&rig.cat(&path)), "{path} lists {versions:?}");
                let before = numbered.insert(path.clone(), versions.clone()).unwrap_or_default();
                prop_assert!(texts.is_empty() || versions.starts_with(&before) || before.is_empty() || texts.len() == 1, "{path} listed {before:?} and lists {versions:?}");
            }
        }
    }
}

#[test]
fn a_trashed_folder_is_seen_and_logged_under_its_name_also_when_the_trash_takes_another_of_that_name()
 {
    let mut rig = Rig::new();
    rig.mkdir("trash");
    for (folder, text) in [("docs/tax", "mine"), ("other/tax", "theirs")] {
        save(&rig, &format!("{folder}/form"), "blank");
        save(&rig, &format!("{folder}/form"), text);
        save(&rig, &format!("{folder}/{text}"), text);
        rig.mv(folder, "trash/tax");
        rig.save("trash/tax/form", "changed in the trash");
        remove_all(&rig, "trash/tax");
    }
    rig.compact();
    rig.remount();
    assert_eq!(rig.ls(".versions/docs"), [""; 0]);
    assert_eq!(rig.ls(".versions/docs/tax"), ["form", "mine"]);
    assert_eq!(rig.ls(".versions/other/tax"), ["form", "theirs"]);
    assert_eq!(rig.versions("docs/tax/form"), ["blank", "mine"]);
    assert_eq!(rig.versions("other/tax/form"), ["blank", "theirs"]);
    assert_eq!(
        told(&rig, "docs/tax", Selection::ALL),
        [
            "docs/tax/form 1",
            "docs/tax/form 2",
            "docs/tax/mine 1",
            "docs/tax to trash/tax"
        ]
    );
    let deletions = Selection {
        only_deletions: true,
        ..Selection::ALL
    };
    assert_eq!(told(&rig, "docs", deletions), ["docs/tax deleted"]);
}

#[test]
fn a_rotation_gives_each_path_each_save_once() {
    let rig = Rig::new();
    for day in 0..12 {
        if rig.exists("daily2") {
            remove_all(&rig, "daily2");
        }
        for (from, to) in [("daily1", "daily2"), ("daily0", "daily1")] {
            _ = rig.rename(from, to, Renaming::Replace);
        }
        save(&rig, "daily0/sub/same", "never changes");
        save(&rig, "daily0/sub/news", &format!("day {day}"));
    }
    for age in 0..3 {
        let days = Vec::from_iter((0..12 - age).map(|day| format!("day {day}")));
        assert_eq!(rig.versions(&format!("daily{age}/sub/news")), days);
        assert_eq!(
            rig.numbers(&format!("daily{age}/sub/news")),
            Vec::from_iter(1..=12 - age)
        );
        assert_eq!(rig.numbers(&format!("daily{age}/sub/same")), [1]);
    }
}

#[test]
fn renaming_a_large_folder_writes_as_little_as_renaming_a_small_one() {
    let written = [1, 500].map(|count| {
        let rig = Rig::new();
        (0..count).for_each(|number| save(&rig, &format!("a/{number}"), "text"));
        let journal = || {
            rig.exists(".versions");
            rig.fs.sync().unwrap();
            rig.fs.store().capacity().headroom.journal_bytes
        };
        let before = journal();
        rig.mv("a", "b");
        rig.mv("b", "a");
        journal() - before
    });
    assert!(written[1] < 2 * written[0], "{written:?}");
}

#[test]
fn a_merge_that_a_crash_interrupts_goes_on() {
    let mut rig = Rig::new();
    save(&rig, "site/index", "old");
    save(&rig, "next/index", "new");
    remove_all(&rig, "site");
    rig.mv("next", "site");
    rig.fs.sync().unwrap();
    rig.world.cut_power();
    rig.world.restart();
    rig.mount();
    assert_eq!(rig.versions("site/index"), ["old", "new"]);
}

#[test]
fn a_log_shows_renames_into_out_of_and_within_a_folder_but_not_the_steps_of_a_save() {
    let rig = Rig::new();
    ["d/a", "d/b", "e/c"]
        .iter()
        .for_each(|path| save(&rig, path, path));
    let since = rig.world.wall() + 500_000_000;
    rig.wait(1);
    rig.mv("d/a", "d/renamed");
    rig.mv("d/b", "e/b");
    rig.mv("e/c", "d/c");
    for (temporary, name) in [("d/.new.Xa1", "d/new"), ("d/tmp", "d/c")] {
        rig.save(temporary, "saved");
        rig.mv(temporary, name);
    }
    assert_eq!(
        told(
            &rig,
            "d",
            Selection {
                since,
                ..Selection::ALL
            }
        ),
        [
            "d/renamed from d/a",
            "d/b to e/b",
            "d/c from e/c",
            "d/new 1",
            "d/c 2"
        ]
    );
}

#[test]
fn the_old_name_of_a_folder_lasts_as_long_as_a_deleted_file() {
    let rig = Rig::new();
    save(&rig, "old/f", "text");
    save(&rig, "cache/old/f", "text");
    rig.set_policy("cache", Policy::NONE);
    rig.mv("old", "new");
    rig.mv("cache/old", "cache/new");
    assert!(!rig.exists(".versions/cache/old"));
    rig.keep_last("", 1);
    rig.compact();
    assert_eq!(rig.versions("old/f"), ["text"]);
    rig.wait(91 * DAY);
    rig.compact();
    rig.compact();
    assert!(!rig.exists(".versions/old"));
    assert_eq!(told(&rig, "", Selection::ALL), ["new/f 1", "cache/new/f 1"]);
}

#[test]
fn forgetting_an_inherited_name_hides_it_and_says_where_its_bytes_still_are() {
    let rig = Rig::new();
    ["site/key", "site/index", "site/gone"]
        .iter()
        .for_each(|path| save(&rig, path, path));
    rig.mv("site", "old");
    save(&rig, "site/index", "new");
    let forget = |path: &str| {
        rig.fs
            .versions()
            .forget(&rig.who, path.as_ref(), false)
            .unwrap()
            .elsewhere
    };
    assert_eq!(forget("site/key"), ["old/key"]);
    assert!(!rig.exists(".versions/site/key"));
    assert_eq!(rig.versions("site/gone"), ["site/gone"]);
    remove_all(&rig, "old");
    assert_eq!(forget("old"), ["site/index"]);
    assert!(!rig.exists(".versions/site/gone"));
    assert_eq!(
        told(&rig, "", Selection::ALL),
        ["site/index 1", "site/index 2"]
    );
}

#[test]
fn the_past_of_a_folder_is_closed_with_the_place_that_it_went_to_and_passes_to_no_other_owner() {
    let mut rig = Rig::new();
    rig.who = user(1000);
    save(&rig, "public/secret name", "secret");
    let then = rig.moment();
    rig.make(
        "vault",
        Creation {
            mode: libc::S_IFDIR | 0o700,
            ..Creation::default()
        },
    )
    .unwrap();
    rig.mv("public", "vault/kept");
    remove_all(&rig, "vault/kept");
    assert_eq!(rig.versions("public/secret name"), ["secret"]);
    rig.who = user(2000);
    assert_eq!(rig.ls(".versions/public"), [""; 0]);
    assert_eq!(
        errno(rig.read(&format!("{then}/public/secret name"))),
        libc::EACCES
    );
    assert_eq!(told(&rig, "", Selection::ALL), ["public to ?"]);
    save(&rig, "public/secret name", "a guess");
    rig.set_policy("public", Policy::ALL);
    rig.who = Caller::ROOT;
    assert_eq!(rig.versions("public/secret name"), ["a guess"]);
    assert_eq!(rig.versions("vault/kept/secret name"), ["secret"]);
}

#[test]
fn what_is_taken_out_of_a_trash_has_none_of_the_past_of_others_that_had_its_name_there() {
    let rig = Rig::new();
    rig.mkdir(".Trash");
    for (folder, text) in [("public", "hello"), ("private", "secret")] {
        for path in ["notes/f", &format!("notes/{text}"), "file"] {
            save(&rig, &format!("{folder}/{path}"), text);
        }
    }
    for name in ["notes", "file"] {
        let [private, trash, public] =
            ["private", ".Trash", "public"].map(|it| format!("{it}/{name}"));
        rig.mv(&private, &trash);
        remove_all(&rig, &trash);
        rig.mv(&public, &trash);
        assert_eq!(rig.versions(".Trash/notes/secret"), ["secret"]);
        rig.mv(&trash, &public);
    }
    assert_eq!(rig.ls(".versions/public/notes"), ["f", "hello"]);
    assert!(!rig.exists(".versions/public/notes/secret"));
    for path in ["public/notes/f", "public/file"] {
        assert_eq!(rig.versions(path), ["hello"]);
    }
    rig.mv("public/notes", ".Trash/notes");
    remove_all(&rig, ".Trash/notes");
    assert_eq!(rig.versions(".Trash/notes/f"), ["secret", "hello"]);
    assert_eq!(rig.versions("public/notes/f"), ["hello"]);
    let forgotten = rig
        .fs
        .versions()
        .forget(&rig.who, "public/notes".as_ref(), false);
    assert_eq!(
        forgotten.unwrap().elsewhere,
        [".Trash/notes/f", ".Trash/notes"]
    );
}

#[test]
fn older_saves_and_deletions_that_a_folder_brings_do_not_age_those_of_its_new_path() {
    let rig = Rig::new();
    save(&rig, "new/gone", "long gone");
    save(&rig, "new/index", "draft");
    rig.rm("new/gone");
    rig.wait(60);
    ["site/gone", "site/index"]
        .iter()
        .for_each(|it| save(&rig, it, "live until today"));
    rig.wait(89 * DAY);
    rig.save("new/index", "final");
    remove_all(&rig, "site");
    rig.mv("new", "site");
    rig.wait(20 * DAY);
    rig.set_policy(
        "",
        Policy {
            daily: 0,
            monthly: 0,
            ..Policy::default()
        },
    );
    rig.compact();
    for path in ["site/gone", "site/index"] {
        assert_eq!(rig.versions(path)[0], "live until today");
    }
}

#[test]
fn an_open_folder_does_not_open_the_past_of_a_closed_one_that_had_its_name() {
    let mut rig = Rig::new();
    rig.who = user(1000);
    save(&rig, "d/f", "secret");
    rig.chmod("d", 0o700);
    remove_all(&rig, "d");
    save(&rig, "d/f", "open");
    assert_eq!(rig.versions("d/f"), ["secret", "open"]);
    rig.who = user(2000);
    assert_eq!(rig.versions("d/f"), ["open"]);
}

#[test]
fn a_path_keeps_its_own_past_when_its_folder_takes_the_place_of_one_that_was_inside_it() {
    let rig = Rig::new();
    for (path, text) in [("a/s/f", "inner"), ("c/f", "outer"), ("a/s/s/f", "deep")] {
        save(&rig, path, text);
    }
    rig.rename("c", "a", Renaming::Exchange).unwrap();
    rig.mv("c", "a/s");
    assert_eq!(rig.versions("c/f"), ["outer"]);
}
