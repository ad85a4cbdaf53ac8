//! Mistakes get their cause and a next step, and change nothing.

use crate::rig::Rig;

#[track_caller]
fn refused(rig: &Rig, cases: &[(&str, i32, &str)]) {
    for (line, code, words) in cases {
        rig.shell(&format!("varvefs {line}")).fails(*code, words);
    }
}

#[test]
fn init_refuses_bad_nodes_and_shapes_and_touches_nothing() {
    let rig = Rig::empty(4);
    rig.shell("touch d3/precious file; ln -s d0 link").ok();
    refused(
        &rig,
        &[
            ("init", 2, "NODE"),
            ("init d0 d1 d3", 1, "d3"),
            ("init d0 d1 nowhere", 1, "nowhere"),
            ("init d0 d1 file", 1, "file"),
            ("init d0 d1 link", 1, "twice"),
            ("init --spare d0 d0 d1", 1, "twice"),
            ("init --data 2 --parity 2 d0 d1 d2", 2, "needs 4 nodes"),
            ("init --data 0 d0", 2, "--data"),
            ("init --code raid5 d0 d1", 2, "choose sec"),
            (
                "init --code qc-msr --data 2 --parity 1 d0 d1 d2",
                2,
                "nearest",
            ),
            ("init --rack left d0 d1", 2, "not a rack"),
        ],
    );
    assert_eq!(rig.shell("find d? -mindepth 1").ok(), "d3/precious\n");
}

#[test]
fn mount_refuses_what_cannot_work_and_leaves_no_daemon() {
    let rig = Rig::empty(6);
    rig.shell("varvefs init d0 d1 d2; varvefs init d3 d4; touch file")
        .ok();
    refused(
        &rig,
        &[
            ("init d0 d5", 1, "d0"),
            ("mount d0", 2, "is a node"),
            ("mount d5 mnt", 1, "d5"),
            ("mount d0 d3 mnt", 1, "store"),
            ("mount d0 nowhere", 1, "mkdir"),
            ("mount d0 file", 1, "not a directory"),
            ("mount d0 d1", 2, "inside"),
            ("mount d0 .", 2, "inside"),
            ("mount --catalog mnt/catalog d0 mnt", 2, "inside"),
            ("mount -o r0 d0 mnt", 2, "not a mount option"),
            ("mount --on-event ./file d0 mnt", 2, "not a program"),
        ],
    );
    rig.shell("mv d1 away1; mv d2 away2").ok();
    rig.run(&["mount", "d0", "mnt"])
        .fails(4, "/d1")
        .fails(4, "/d2");
    assert!(!rig.is_mounted());
    crate::rig::wait_until("no daemon is left", || rig.daemons().is_empty());
}

#[test]
fn a_machine_without_fuse_is_told_how_to_get_it() {
    let rig = Rig::empty(1);
    rig.init(&[]);
    let hidden = "unshare --mount sh -c 'mount -t tmpfs none /dev && varvefs mount d0 mnt'";
    rig.shell(hidden).fails(1, "modprobe fuse");
}

#[test]
fn commands_on_a_mounted_store_name_what_is_wrong() {
    let rig = Rig::mounted(2, 1);
    rig.shell(
        "mkdir other mnt/dir; varvefs snapshot mnt taken; echo 1 > mnt/note; ln -s /nowhere mnt/link",
    )
    .ok();
    refused(
        &rig,
        &[
            ("mount d0 other", 1, "already mounted at"),
            ("mount d0 mnt", 1, "already mounted at"),
            ("log other", 1, "not inside a mounted"),
            ("status other", 1, "no store is mounted here"),
            ("status .", 1, "neither"),
            ("log ''", 2, "PATH"),
            ("log mnt/never", 1, "mnt/never"),
            ("log mnt/.versions/note/1", 2, "name the file itself"),
            ("diff mnt/note 7", 2, "no version 7"),
            ("diff mnt/note taken", 2, "did not exist at snapshot taken"),
            ("log mnt/link", 1, "symbolic link"),
            ("diff mnt/dir", 2, "is a directory"),
            ("restore mnt/note 7", 1, "no version 7"),
            ("restore mnt/note", 1, "no earlier version"),
            ("restore mnt/dir", 2, "--at"),
            ("restore --at 03/04/2026 mnt", 2, "ambiguous"),
            ("restore --at 2200-01-01 mnt", 2, "future"),
            ("restore --at takn mnt", 2, "no snapshot"),
            ("restore --at 2001-01-01 mnt/dir", 1, "did not exist"),
            ("snapshot mnt taken", 1, "choose another"),
            ("policy mnt/never", 1, "No such file"),
            ("snapshot mnt a/b", 1, "name"),
            ("snapshot --delete mnt other", 1, "no snapshot"),
            ("prune --keep-within soon mnt", 2, "soon"),
            ("node add mnt mnt/dir", 2, "inside"),
            ("node add mnt d1", 1, "d1"),
            ("node remove mnt other", 1, "other"),
            ("node remove mnt d1", 1, "node"),
            ("reshape --parity 3 mnt", 1, "node"),
            ("reshape --code qc-msr mnt", 2, "nearest"),
        ],
    );
    rig.shell("exec 3< mnt/note; varvefs unmount mnt")
        .fails(1, "busy");
    assert_eq!(rig.versions("note"), [b"1\n"]);
    rig.run(&["status", "mnt"]).ok();
}

#[test]
fn a_key_in_the_url_of_a_bucket_is_refused_and_not_repeated() {
    let rig = Rig::mounted(1, 0);
    for line in [
        "init URL",
        "mount URL mnt",
        "status URL",
        "node add mnt URL",
        "node remove mnt URL",
    ] {
        let line = line.replace("URL", "s3://me:made-up-secret@bucket");
        let ran = rig
            .shell(&format!("varvefs {line}"))
            .fails(2, "keys do not belong");
        assert!(!ran.stderr.contains("made-up"), "{ran:#?}");
    }
}

#[test]
fn a_closed_pipe_is_no_failure_and_a_full_disk_is() {
    let rig = Rig::empty(0);
    for words in [["plan", "6"], ["completions", "bash"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = crate::rig::Ran::of(rig.command("varvefs").args(words).stdout(writer));
        assert_eq!(ran.exits(0).stderr, "");
    }
    rig.shell("varvefs plan 6 > /dev/full").fails(1, "No space");
}
