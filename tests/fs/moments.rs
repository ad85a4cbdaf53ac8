//! `.versions/.at` and snapshots.

use nix::libc;
use varvefs::node::Clock;

use crate::calls::Calls;
use crate::rig::{DAY, Rig, errno};

#[test]
fn a_moment_has_the_names_bytes_modes_and_links_of_its_time() {
    let mut rig = Rig::new();
    rig.mkdir("d");
    rig.save("d/f", "one");
    rig.ln("d/f", "hard").unwrap();
    rig.symlink("d/f", "soft");
    let then = rig.moment();
    rig.chmod("d/f", 0o600);
    rig.save("d/f", "two");
    rig.mv("d", "e");
    rig.rm("hard");
    rig.rm("soft");
    rig.save("later", "");
    rig.compact();
    rig.remount();
    assert_eq!(rig.ls(&then), ["d", "hard", "soft"]);
    assert_eq!(rig.cat(&format!("{then}/d/f")), "one");
    let [file, hard, soft] =
        ["d/f", "hard", "soft"].map(|name| rig.stat(&format!("{then}/{name}")).unwrap());
    assert_eq!(
        (file.ino, file.links, file.mode & 0o777),
        (hard.ino, 2, 0o644)
    );
    assert_eq!(rig.fs.read_link(soft.ino).unwrap(), b"d/f");
}

#[test]
fn an_age_names_a_moment_and_what_is_no_time_names_none() {
    let rig = Rig::new();
    rig.save("f", "old");
    rig.wait(2 * DAY);
    rig.save("f", "new");
    rig.wait(3 * 3600);
    let texts =
        ["yesterday", "4h", "2h", "now"].map(|when| rig.cat(&format!(".versions/.at/{when}/f")));
    assert_eq!(texts, ["old", "old", "new", "new"]);
    assert!(
        ["3d", "nonsense", "03-04-2026"]
            .iter()
            .all(|when| !rig.exists(&format!(".versions/.at/{when}")))
    );
}

#[test]
fn a_moment_in_the_middle_of_a_save_has_the_save_before() {
    let rig = Rig::new();
    rig.save("f", "whole");
    let handle = rig.begin_save("f", "half").unwrap();
    rig.fs.sync().unwrap();
    let then = rig.moment();
    rig.close(handle);
    assert_eq!(rig.cat(&format!("{then}/f")), "whole");
}

#[test]
fn a_save_counts_from_its_close_however_late_the_work_is_done() {
    let rig = Rig::new();
    rig.save("f", "one");
    rig.fs.release(rig.begin_save("f", "two").unwrap());
    let then = rig.moment();
    assert_eq!(rig.cat(&format!("{then}/f")), "two");
}

#[test]
fn a_moment_whose_version_was_pruned_shows_the_last_one_kept_before_it() {
    for target in ["f", "temporary"] {
        let rig = Rig::new();
        let save = |text| {
            rig.save(target, text);
            rig.mv(target, "f");
            rig.moment()
        };
        save("pinned");
        rig.snapshot("pin");
        let then = save("pruned");
        save("newest");
        rig.keep_last("f", 1);
        rig.compact();
        assert_eq!(rig.cat(&format!("{then}/f")), "pinned");
    }
}

#[test]
fn a_snapshot_keeps_what_it_shows_until_it_is_deleted() {
    let mut rig = Rig::new();
    rig.save_each("f", &["one", "two"]);
    rig.save("temporary", "passing");
    let handle = rig.begin_save("open", "so far").unwrap();
    rig.snapshot("s");
    rig.close(handle);
    rig.mv("temporary", "f");
    rig.save("f", "last");
    rig.rm("open");
    rig.wait(1000 * DAY);
    rig.keep_last("", 0);
    rig.compact();
    rig.remount();
    assert_eq!(rig.ls(".versions/.at"), ["s"]);
    assert_eq!(
        ["f", "open", "temporary"].map(|name| rig.cat(&format!(".versions/.at/s/{name}"))),
        ["two", "so far", "passing"]
    );
    assert_eq!(rig.numbers("f"), [2, 4]);
    rig.fs
        .versions()
        .delete_snapshot(&rig.who, "s".as_ref())
        .unwrap();
    rig.keep_last("", 0);
    assert_eq!(
        (rig.numbers("f"), rig.ls(".versions/.at").len()),
        (vec![4], 0)
    );
}

#[test]
fn a_snapshot_needs_a_name_that_is_free_and_is_not_an_age() {
    let rig = Rig::new();
    rig.snapshot("2030-01-10");
    let outcome = |name: &str| errno(rig.fs.versions().snapshot(&rig.who, name.as_ref()));
    assert_eq!(outcome("2030-01-10"), libc::EEXIST);
    assert_eq!(
        ["", "..", "a/b", "2h", "yesterday", &"n".repeat(256)].map(outcome),
        [libc::EINVAL; 6]
    );
    assert_eq!(
        errno(
            rig.fs
                .versions()
                .delete_snapshot(&rig.who, "other".as_ref())
        ),
        libc::ENOENT
    );
}

#[test]
fn a_clock_that_jumps_neither_reorders_versions_nor_prunes_them() {
    let rig = Rig::new();
    let (start, mut moments) = (rig.world.wall(), Vec::new());
    for (text, days) in [("one", 0), ("two", -4000), ("three", 4000), ("four", 8000)] {
        rig.world
            .set_wall(start + days * DAY as i64 * 1_000_000_000);
        rig.save("f", text);
        moments.push(rig.moment());
        rig.save("f", format!("after {text}"));
    }
    rig.compact();
    assert_eq!(rig.numbers("f").len(), 8);
    let found: Vec<_> = moments
        .iter()
        .map(|then| rig.cat(&format!("{then}/f")))
        .collect();
    assert_eq!(found, ["one", "two", "three", "four"]);
}
