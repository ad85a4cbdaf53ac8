//! `.versions/.moments`, and listings without attributes.

use std::time::Duration;

use fastrand::Rng;
use varvefs::fs::Caller;

use crate::rig::{Rig, user};

fn moments(rig: &Rig) -> Vec<String> {
    let mut names = rig.ls(".versions/.moments");
    names.sort();
    names
}

fn texts(rig: &Rig, path: &str) -> Vec<String> {
    let text = |name| rig.cat(&format!(".versions/.moments/{name}/{path}"));
    moments(rig).iter().map(text).collect()
}

fn save_after(rig: &Rig, milliseconds: u64, text: &str) {
    rig.world.advance(Duration::from_millis(milliseconds));
    rig.save("note", text);
}

#[test]
fn each_burst_that_has_ended_and_each_snapshot_has_a_moment() {
    let mut rig = Rig::new();
    for (pause, text) in [(100, "a"), (900, "b"), (900, "c"), (1500, "d"), (3000, "e")] {
        save_after(&rig, pause, text);
    }
    rig.snapshot("kept");
    save_after(&rig, 10, "f");
    assert_eq!(texts(&rig, "note"), ["c", "d", "e"]);
    // Logical time stands still while the store is not mounted.
    rig.fs.close().unwrap();
    rig.wait(3600);
    rig.mount();
    save_after(&rig, 10, "g");
    rig.wait(2);
    assert_eq!(texts(&rig, "note"), ["c", "d", "e", "f", "g"]);
    assert_eq!(moments(&rig)[0], "2030-01-10T12:00:02Z");
    assert!(
        !rig.exists(".versions/.moments/2031-01-01T00:00:00Z") && rig.ls(".versions") == ["note"]
    );
}

#[test]
fn of_many_bursts_all_recent_ones_are_listed_and_some_of_every_age() {
    let rig = Rig::new();
    (0..3000).for_each(|turn| save_after(&rig, 2000, &turn.to_string()));
    rig.wait(2);
    let listed = Vec::from_iter(
        texts(&rig, "note")
            .iter()
            .map(|it| it.parse::<u32>().unwrap()),
    );
    assert!((800..=1000).contains(&listed.len()), "{}", listed.len());
    assert!(listed.ends_with(&Vec::from_iter(2500..3000)) && listed[0] < 30);
    assert!(listed.windows(2).all(|it| it[1] - it[0] < 60));
}

#[test]
fn saving_that_never_pauses_has_moments_too() {
    let rig = Rig::new();
    (0..1000).for_each(|turn| save_after(&rig, 600, &turn.to_string()));
    assert!((10..100).contains(&moments(&rig).len()));
}

#[test]
fn a_user_s_own_path_of_that_name_keeps_its_history_and_its_permissions() {
    let mut rig = Rig::new();
    rig.save_each(".moments", &["one", "two"]);
    rig.chmod(".moments", 0o600);
    rig.wait(2);
    assert_eq!(moments(&rig), ["1", "2", "2030-01-10T12:00:01Z"]);
    assert_eq!(rig.cat(".versions/.moments/1"), "one");
    rig.who = user(1234);
    assert!(moments(&rig).len() == 1 && !rig.exists(".versions/.moments/2"));
}

#[test]
fn names_alone_are_listed_as_with_attributes_whatever_changes_between_the_pages() {
    let (rig, mut random) = (Rig::new(), Rng::with_seed(1));
    (0..300).for_each(|number| rig.save(&number.to_string(), ""));
    let (root, mut after) = (varvefs::fs::ROOT, 0);
    for _ in 0..300 {
        match random.u32(..400).to_string() {
            name if rig.exists(&name) => rig.rm(&name),
            name if random.bool() => rig.mkdir(&name),
            name => rig.symlink("target", &name),
        }
        let (most, mut pages) = (random.usize(1..150), [Vec::new(), Vec::new()]);
        let mut add = |page: usize, entry| {
            (pages[page].len() < most)
                .then(|| pages[page].push(entry))
                .is_some()
        };
        let listed = rig.fs.run(|it| {
            it.list(&Caller::ROOT, root, after, &mut |at, name, it| {
                add(0, (at, name.to_owned(), it.ino, it.mode >> 12))
            })?;
            it.list_names(&Caller::ROOT, root, after, &mut |at, name, ino, mode| {
                add(1, (at, name.to_owned(), ino, mode >> 12))
            })
        });
        assert!(listed.is_ok() && pages[0] == pages[1]);
        after = pages[0].last().map_or(0, |it| it.0);
    }
}
