//! Where one save ends and the next begins.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::bytes::open;
use crate::rig::{Rig, noise};
use crate::{inside, mounted};

#[track_caller]
fn versions(rig: &Rig, name: &str) -> Vec<String> {
    let text = |bytes| String::from_utf8(bytes).unwrap();
    rig.versions(name).into_iter().map(text).collect()
}

#[test]
fn a_handle_that_stays_open_does_not_join_the_saves_of_others() {
    let rig = mounted();
    inside(
        &rig,
        "echo 1 > note; exec 3<> note 4>> note; echo 2 > note; echo 3 > note",
    );
    assert_eq!(versions(&rig, "note"), ["1\n", "2\n", "3\n"]);
}

#[test]
fn neither_a_duplicate_nor_a_handle_that_did_not_write_ends_a_save() {
    let rig = mounted();
    let mut file = File::create(rig.path("note")).unwrap();
    file.write_all(b"one, ").unwrap();
    drop(file.try_clone().unwrap());
    file.write_all(b"two, ").unwrap();
    drop(open(&rig, "note", 0));
    file.write_all(b"three").unwrap();
    drop(file);
    assert_eq!(versions(&rig, "note"), ["one, two, three"]);
}

#[test]
fn saves_stay_apart_while_read_ahead_holds_their_release_back() {
    let rig = mounted();
    fs::write(rig.path("large"), noise(1, 16 << 20)).unwrap();
    for round in 0..20 {
        let file = open(&rig, "large", 0);
        let forget = nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED;
        nix::fcntl::posix_fadvise(&file, 0, 0, forget).unwrap();
        file.write_all_at(&[round; 8], 15 << 20).unwrap();
        file.read_exact_at(&mut [0; 256 << 10], 0).unwrap();
    }
    let marks = Vec::from_iter(rig.versions("large")[1..].iter().map(|it| it[15 << 20]));
    assert_eq!(marks, Vec::from_iter(0..20));
}

#[test]
fn bytes_of_an_open_file_get_a_version_before_they_are_cut_off_replaced_or_deleted() {
    let rig = mounted();
    inside(
        &rig,
        "exec 3>> emptied 4>> shortened 5>> replaced 6>> deleted
        for descriptor in 3 4 5 6; do printf unsaved >&$descriptor; done
        : > emptied; printf later >&3
        truncate -s 2 shortened
        printf new > new; mv new replaced
        rm deleted",
    );
    assert_eq!(versions(&rig, "emptied"), ["unsaved", "", "later"]);
    assert_eq!(versions(&rig, "shortened"), ["unsaved", "un"]);
    assert_eq!(versions(&rig, "replaced"), ["unsaved", "new"]);
    assert_eq!(versions(&rig, "deleted"), ["unsaved"]);
}

#[test]
fn two_open_files_that_are_exchanged_each_keep_their_own_bytes() {
    let rig = mounted();
    let _files = ["one", "two"].map(|name| {
        let mut file = File::create(rig.path(name)).unwrap();
        file.write_all(name.as_bytes()).map(|()| file).unwrap()
    });
    let (here, exchange) = (
        nix::fcntl::AT_FDCWD,
        nix::fcntl::RenameFlags::RENAME_EXCHANGE,
    );
    nix::fcntl::renameat2(here, &rig.path("one"), here, &rig.path("two"), exchange).unwrap();
    assert_eq!(versions(&rig, "one"), ["one", "two"]);
    assert_eq!(versions(&rig, "two"), ["two", "one"]);
}

#[test]
fn the_kernel_keeps_the_bytes_of_an_old_version_but_not_its_name() {
    let rig = mounted();
    let old = noise(1, 1 << 20);
    fs::write(rig.path("note"), &old).unwrap();
    fs::write(rig.path("note"), "new").unwrap();
    inside(&rig, "varvefs sync .");
    let bytes_read = || {
        assert!(fs::read(rig.path(".versions/note/1")).unwrap() == old);
        let nodes = rig.status()["nodes"].as_array().unwrap().clone();
        Vec::from_iter(
            nodes
                .iter()
                .map(|node| node["read_bytes"].as_u64().unwrap()),
        )
    };
    // An open file keeps the kernel from forgetting the inode meanwhile.
    let _held = File::open(rig.path(".versions/note/1")).unwrap();
    assert_eq!(bytes_read(), bytes_read());
    inside(&rig, "varvefs prune --yes --keep-last 1 note");
    assert!(File::open(rig.path(".versions/note/1")).is_err());
}
