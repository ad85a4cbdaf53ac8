//! The daemon's start and end, and what it tells its operator.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};
use std::process::Stdio;
use std::time::Duration;

use nix::libc;

use crate::rig::{PROGRAM, Rig, wait_until};

#[test]
fn no_way_of_unmounting_loses_a_write_or_gets_in_the_way_of_the_next_mount() {
    let rig = Rig::mounted(2, 1);
    for way in ["umount mnt", "fusermount3 -u mnt", "umount -l mnt"] {
        let again = "varvefs mount --catalog catalog d0 mnt";
        rig.shell(&format!("echo {way} > mnt/note; {way}; {again}"))
            .ok();
    }
    assert_eq!(rig.versions("note").len(), 3);
    rig.unmount();
    assert_eq!(rig.daemons(), [0; 0]);
}

#[test]
fn a_read_only_mount_waits_for_the_last_commit_of_the_mount_before() {
    let rig = Rig::mounted(1, 0);
    let script = "mkdir other; exec 3> mnt/note; umount -l mnt
        { sleep 1; echo late >&3; } & exec 3>&-
        varvefs mount -o ro --catalog catalog d0 other; cat other/note";
    assert_eq!(rig.shell(script).ok(), "late\n");
}

#[test]
fn a_mount_says_nothing_keeps_its_catalog_and_answers_for_its_nodes() {
    let rig = Rig::empty(1);
    rig.init(&[]);
    assert_eq!(rig.try_mount(&[]).exits(0).stderr, "");
    assert_ne!(rig.catalog.read_dir().unwrap().count(), 0);
    assert_eq!(rig.run(&["status", "--json", "d0"]).json()["mounted"], true);
}

#[test]
fn a_write_that_failed_on_a_full_store_does_not_stop_unmount() {
    let rig = Rig::empty(1);
    rig.shell("mount -t tmpfs -o size=32M none d0; varvefs init d0; varvefs mount d0 mnt")
        .ok();
    rig.shell("head -c 64M /dev/urandom > mnt/big")
        .fails(1, "No space");
    rig.unmount();
}

#[test]
fn sigterm_keeps_what_was_written_to_an_open_file() {
    let rig = Rig::mounted(2, 1);
    let mut open = File::create(rig.path("log")).unwrap();
    open.write_all(b"unsynced").unwrap();
    rig.signal(libc::SIGTERM);
    rig.mount(&[]);
    assert_eq!(fs::read(rig.path("log")).unwrap(), b"unsynced");
}

#[test]
fn sync_makes_an_open_file_survive_a_crash() {
    let rig = Rig::mounted(2, 1);
    rig.shell("exec 3> mnt/log; echo synced >&3; varvefs sync mnt")
        .ok();
    rig.crash();
    rig.mount(&[]);
    assert_eq!(fs::read(rig.path("log")).unwrap(), b"synced\n");
}

#[test]
fn the_mount_of_a_dead_daemon_is_explained_and_cleared() {
    let rig = Rig::mounted(1, 0);
    let kill = || {
        rig.signal(libc::SIGKILL);
        wait_until("the mount is dead", || {
            nix::sys::statvfs::statvfs(&rig.root).is_err()
        });
    };
    kill();
    rig.run(&["status", "mnt"]).fails(1, "has died");
    rig.try_mount(&[]).fails(0, "dead daemon");
    kill();
    rig.unmount();
    assert!(!rig.is_mounted());
}

#[test]
fn in_the_foreground_it_tells_the_service_manager_and_logs_to_stderr() {
    let rig = Rig::empty(1);
    rig.init(&[]);
    let socket = rig.scratch.join("notify");
    let manager = UnixDatagram::bind(&socket).unwrap();
    manager
        .set_read_timeout(Some(Duration::from_secs(90)))
        .unwrap();
    let mut command = rig.command(PROGRAM);
    command
        .args(["mount", "--foreground", "d0", "mnt"])
        .env("NOTIFY_SOCKET", &socket);
    let daemon = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut heard = [0; 7];
    manager.recv(&mut heard).unwrap();
    assert!(&heard == b"READY=1" && rig.is_mounted());
    rig.signal(libc::SIGINT);
    let ended = daemon.wait_with_output().unwrap();
    assert!(ended.status.success() && !rig.is_mounted());
    assert!(ended.stderr.ends_with(b"varvefs: unmounted\n"), "{ended:?}");
}

#[test]
fn in_the_background_it_logs_to_syslog() {
    let rig = Rig::empty(1);
    rig.shell("varvefs init d0; mkdir dev; touch dev/{fuse,null,urandom}")
        .ok();
    let syslog = UnixDatagram::bind(rig.scratch.join("dev/log")).unwrap();
    syslog
        .set_read_timeout(Some(Duration::from_secs(90)))
        .unwrap();
    rig.shell(
        "unshare --mount sh -ec 'for it in fuse null urandom; do mount --bind /dev/$it dev/$it; done
         mount --rbind dev /dev; varvefs mount d0 mnt; varvefs unmount mnt'",
    )
    .ok();
    let mut line = [0; 1024];
    let length = syslog.recv(&mut line).unwrap();
    let line = String::from_utf8_lossy(&line[..length]);
    assert!(
        line.starts_with("<30>varvefs[") && line.ends_with("/mnt: mounted"),
        "{line}"
    );
}

#[test]
fn the_event_program_hears_of_a_lost_node_and_its_name_stays_text() {
    let mut rig = Rig::empty(3);
    rig.nodes[2] = rig.scratch.join("$(touch \"oops\")");
    rig.shell(
        r#"mkdir '$(touch "oops")'
        printf '#!/bin/sh\necho "$VARVEFS_EVENT $VARVEFS_NODE" >> "${VARVEFS_MOUNT}.events"' > tell
        chmod +x tell; touch mnt.events"#,
    )
    .ok();
    rig.init(&[]);
    rig.mount(&["--on-event", "./tell"]);
    let hear = |line: String| {
        let events = || fs::read_to_string(rig.scratch.join("mnt.events")).unwrap();
        wait_until(&line, || events().contains(&line));
    };
    rig.shell("echo 1 > mnt/note; varvefs sync mnt").ok();
    rig.remove_node(2);
    hear(format!("node-lost {}\n", rig.nodes[2].display()));

    let metrics = rig.run(&["status", "--prometheus", "mnt"]).exits(3).stdout;
    let sample = |words: &[&str]| {
        let line = metrics
            .lines()
            .find(|line| words.iter().all(|word| line.contains(word)));
        line.and_then(|line| line.rsplit(' ').next())
    };
    assert_eq!(sample(&["varvefs_state{", "state=\"degraded\""]), Some("1"));
    assert_eq!(sample(&["varvefs_tolerates{"]), Some("0"));
    assert_eq!(
        sample(&[r#"$(touch \"oops\")","#, "state=\"missing\""]),
        Some("1")
    );

    fs::create_dir(&rig.nodes[2]).unwrap();
    hear("repair-finished".into());
}

#[test]
fn mount_waits_for_a_late_disk_when_asked_to() {
    let rig = Rig::empty(2);
    rig.init(&[]);
    let script = "mv d0 late; mkfifo said
        { read -r _; mv late d0; cat; } < said &
        varvefs mount -o wait=200 d0 mnt 2> said; varvefs status mnt";
    rig.shell(script).ok();
}

#[test]
fn a_command_that_is_garbled_or_silent_holds_up_no_other() {
    let rig = Rig::mounted(1, 0);
    let name = rig.shell("findmnt -no SOURCE mnt").ok();
    let dial =
        || UnixStream::connect_addr(&SocketAddr::from_abstract_name(name.trim()).unwrap()).unwrap();
    let _silent = dial();
    for request in [b"{\"Log\": 7}\n".to_vec(), vec![b'['; 100_000]] {
        let (mut stream, mut answer) = (dial(), String::new());
        // The daemon hangs up once it has read too much.
        let _ = stream.write_all(&request);
        BufReader::new(stream).read_line(&mut answer).unwrap();
        assert!(answer.contains("cannot read this request"), "{answer}");
    }
    rig.run(&["status", "mnt"]).ok();
    rig.unmount();
}

#[test]
fn mount_options_take_effect() {
    let rig = Rig::mounted(1, 0);
    assert_eq!(rig.shell("ls -A mnt").ok(), "");
    rig.unmount();
    rig.mount(&["-o", "ro,show-versions,noexec,nofail"]);
    assert_eq!(rig.shell("ls -A mnt").ok(), ".versions\n");
    rig.shell("touch mnt/new").fails(1, "Read-only");
    rig.shell("findmnt -no OPTIONS mnt | grep noexec").ok();
}
