//! History shows nobody more than the tree did, and only owners can destroy it.

use nix::libc;
use varvefs::fs::{Caller, Keep, Log, Policy};

use crate::calls::Calls;
use crate::rig::{Rig, errno, user};

#[test]
fn a_version_needs_both_its_own_permissions_and_those_of_its_path() {
    let mut rig = Rig::new();
    rig.mkdir("closed");
    for path in ["open", "tightened", "loosened", "deleted", "closed/f"] {
        rig.save(path, "first");
    }
    rig.chmod("loosened", 0o600);
    let then = rig.moment();
    for path in ["open", "tightened", "loosened", "deleted", "closed/f"] {
        rig.save(path, "second");
    }
    [
        ("loosened", 0o644),
        ("tightened", 0o600),
        ("deleted", 0o600),
        ("closed", 0o700),
    ]
    .into_iter()
    .for_each(|(path, mode)| rig.chmod(path, mode));
    rig.rm("deleted");
    rig.who = user(1000);
    assert_eq!(
        [
            rig.cat(".versions/open/1"),
            rig.cat(&format!("{then}/open"))
        ],
        ["first"; 2]
    );
    assert_eq!(rig.cat(".versions/loosened/2"), "second");
    for path in ["tightened", "loosened", "deleted", "closed/f"] {
        assert_eq!(
            errno(rig.read(&format!(".versions/{path}/1"))),
            libc::EACCES,
            "{path}"
        );
        assert_eq!(
            errno(rig.read(&format!("{then}/{path}"))),
            libc::EACCES,
            "{path}"
        );
    }
    let Log::Directory(changes) = rig.fs.versions().log(&rig.who, "".as_ref()).unwrap() else {
        panic!("not a directory")
    };
    assert!(changes.iter().all(|change| change.path != "closed/f"));
    assert_eq!(
        errno(rig.fs.versions().log(&rig.who, "closed/f".as_ref())),
        libc::EACCES
    );
}

#[test]
fn making_a_deleted_private_directory_again_opens_none_of_its_history() {
    let mut rig = Rig::new();
    rig.who = user(1000);
    rig.mkdir("d");
    rig.chmod("d", 0o700);
    rig.save("d/f", "secret");
    rig.save("d/secret name", "");
    ["d/f", "d/secret name", "d"]
        .into_iter()
        .for_each(|path| rig.rm(path));
    rig.who = user(2000);
    rig.mkdir("d");
    rig.save("d/f", "mine");
    assert_eq!(rig.ls(".versions/d"), ["f"]);
    assert_eq!(rig.versions("d/f"), ["mine"]);
    assert_eq!(errno(rig.read(".versions/d/f/1")), libc::EACCES);
    assert_eq!(
        errno(rig.fs.versions().forget(&rig.who, "d".as_ref(), false)),
        libc::EPERM
    );
    rig.mv("d/f", "outside");
    assert_eq!(rig.versions("outside"), ["mine"]);
    rig.who = Caller::ROOT;
    rig.compact();
    assert_eq!(rig.cat(".versions/d/f/1"), "secret");
}

#[test]
fn history_is_never_setuid_but_says_what_the_mode_was() {
    let rig = Rig::new();
    rig.save("program", "one");
    rig.chmod("program", 0o6755);
    for path in [
        ".versions/program/1".to_owned(),
        format!("{}/program", rig.moment()),
    ] {
        let found = rig.stat(&path).unwrap();
        assert_eq!(found.mode & 0o7777, 0o755);
        assert_eq!(
            rig.fs
                .xattr(found.ino, "user.varvefs.mode".as_ref())
                .unwrap(),
            b"6755"
        );
    }
}

#[test]
fn only_an_owner_can_destroy_history() {
    let mut rig = Rig::new();
    rig.snapshot("s");
    rig.who = user(1000);
    rig.mkdir("home");
    rig.save_each("home/own", &["one", "two"]);
    rig.who = user(2000);
    rig.save_each("home/guest", &["one", "two"]);
    let (fs, keep) = (
        rig.fs.clone(),
        Some(Keep {
            last: Some(1),
            within: None,
        }),
    );
    for (who, path) in [
        (user(2000), "home"),
        (user(2000), "home/own"),
        (user(1000), "home/guest"),
    ] {
        assert_eq!(
            errno(fs.versions().prune(&who, path.as_ref(), keep, false)),
            libc::EPERM
        );
        assert_eq!(
            errno(fs.versions().forget(&who, path.as_ref(), false)),
            libc::EPERM
        );
    }
    assert_eq!(
        errno(fs.versions().delete_snapshot(&user(1000), "s".as_ref())),
        libc::EPERM
    );
    assert_eq!(
        errno(fs.versions().forget(&user(1000), "home".as_ref(), false)),
        libc::EPERM
    );
    assert_eq!(
        errno(
            fs.versions()
                .set_policy(&user(1000), "home".as_ref(), Some(Policy::NONE))
        ),
        libc::EPERM
    );
    fs.versions()
        .prune(&user(1000), "home".as_ref(), keep, false)
        .unwrap();
    assert_eq!(
        (rig.numbers("home/own"), rig.numbers("home/guest")),
        (vec![2], vec![1, 2])
    );
}

#[test]
fn closing_a_file_or_its_folder_closes_its_bytes_under_the_names_that_it_had() {
    for way in ["file", "folder", "temporary", "deleted"] {
        let mut rig = Rig::new();
        rig.who = user(1000);
        rig.mkdir("d");
        rig.save("old", "secret");
        let paths = [
            ".versions/old/1".to_owned(),
            format!("{}/old", rig.moment()),
        ];
        rig.mv("old", "d/new");
        rig.who = user(2000);
        paths
            .iter()
            .for_each(|it| assert_eq!(rig.cat(it), "secret"));
        if way == "temporary" {
            rig.who = user(1000);
            rig.save("old", "later");
            rig.mv("old", "d/new");
            rig.who = user(2000);
        }
        rig.chmod(if way == "folder" { "d" } else { "d/new" }, 0o700);
        if way == "deleted" {
            rig.rm("d/new");
        }
        for path in &paths {
            assert_eq!(errno(rig.read(path)), libc::EACCES, "{way} {path}");
        }
        rig.who = user(1000);
        assert_eq!(rig.cat(&paths[1]), "secret");
    }
}
