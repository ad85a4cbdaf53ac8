//! Bytes that were stored through a shared mapping, and that only the kernel has.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use nix::libc;

use crate::bytes::{MIB, extents, open};
use crate::mapping::Mapping;
use crate::rig::{Rig, noise, wait_until};
use crate::{inside, mounted, survives_a_loss};

/// A file whose descriptor is closed, and of which the daemon has no byte.
fn mapped(rig: &Rig, name: &str, bytes: &[u8]) -> Mapping {
    let file = open(rig, name, 0);
    file.set_len(bytes.len() as u64).unwrap();
    let mapping = Mapping::of(&file, bytes.len());
    drop(file);
    mapping.store(0, bytes);
    mapping
}

#[test]
fn what_is_stored_after_close_is_part_of_the_save() {
    let (rig, bytes) = (mounted(), noise(3, 2 * MIB as usize + 77));
    drop(mapped(&rig, "file", &bytes));
    survives_a_loss(&rig);
    assert!(rig.versions("file") == [bytes]);
}

#[test]
fn they_count_as_blocks_and_are_never_reported_as_a_hole() {
    let rig = mounted();
    let (writer, block) = (open(&rig, "file", 0), noise(1, MIB as usize));
    writer.set_len(1025 * MIB).unwrap();
    let mapping = Mapping::of(&writer, 1025 * MIB as usize);
    let reader = File::open(rig.path("file")).unwrap();
    let store = |at: usize| mapping.store(at * MIB as usize, &block);
    let stored = || fs::metadata(rig.path("file")).unwrap().blocks() * 512 / MIB;
    assert_eq!(stored(), 0);
    [2, 5].into_iter().for_each(store);
    assert_eq!(stored(), 2);
    [0, 3, 4, 6, 1024].into_iter().for_each(store);
    assert_eq!(extents(&reader), [(0, 1), (2, 7), (1024, 1025)]);
    store(9);
    inside(
        &rig,
        "mkdir ../out; tar --sparse -c file | tar -xC ../out; cmp file ../out/file",
    );
}

#[test]
fn a_snapshot_a_deletion_and_a_replacement_find_them() {
    let rig = mounted();
    let _mappings = ["kept", "deleted", "replaced"].map(|it| mapped(&rig, it, it.as_bytes()));
    inside(
        &rig,
        "rm deleted; echo new > new; mv new replaced; varvefs snapshot . moment",
    );
    assert_eq!(inside(&rig, "cat .versions/.at/moment/kept"), "kept");
    assert_eq!(rig.versions("deleted"), [b"deleted"]);
    assert_eq!(rig.versions("replaced"), [&b"replaced"[..], b"new\n"]);
}

#[test]
fn a_handle_without_a_mapping_does_not_end_their_save_and_a_hole_does_not_erase_them() {
    let rig = mounted();
    let mapping = mapped(&rig, "file", b"A...");
    for (at, byte) in [(1, b"B"), (2, b"C"), (3, b"D")] {
        inside(&rig, ": <> file");
        mapping.store(at, byte);
    }
    inside(&rig, "fallocate --punch-hole -l 4 file");
    drop(mapping);
    assert_eq!(rig.versions("file"), [b"ABCD", &[0; 4]]);
}

#[test]
fn each_user_is_told_once_that_some_were_refused_and_root_is_told_where() {
    let rig = Rig::empty(1);
    rig.shell("mount -t tmpfs -o size=32m tmpfs d0").ok();
    rig.init(&[]);
    rig.mount(crate::SHARED);
    let _mapping = mapped(&rig, "secret", &noise(1, 40 << 20));
    let told = crate::users::as_user(&rig, 4000, "varvefs sync .").fails(1, "are lost");
    assert!(!told.stderr.contains("secret"));
    rig.run(&["sync", "mnt"]).fails(1, "check secret");
    rig.run(&["sync", "mnt"]).ok();
}

#[test]
fn sync_and_sigterm_keep_them() {
    let rig = mounted();
    let synced = mapped(&rig, "synced", b"before the crash");
    rig.run(&["sync", "mnt"]).ok();
    rig.crash();
    rig.mount(&[]);
    let stopped = mapped(&rig, "stopped", b"before the signal");
    rig.signal(libc::SIGTERM);
    rig.mount(&[]);
    let found = inside(&rig, "cat synced stopped");
    assert_eq!(found, "before the crashbefore the signal");
    drop((synced, stopped));
}

#[test]
fn more_programs_than_there_are_threads_can_ask_for_them_at_once() {
    let (rig, block) = (mounted(), noise(2, 64 << 10));
    let file = open(&rig, "file", 0);
    file.set_len(200 * MIB).unwrap();
    std::thread::scope(|scope| {
        for at in 0..200 {
            let (file, block, rig) = (&file, &block, &rig);
            scope.spawn(move || {
                let mapping = Mapping::of(file, 200 * MIB as usize);
                mapping.store((at * MIB) as usize, block);
                let reader = File::open(rig.path("file")).unwrap();
                let data = nix::unistd::Whence::SeekData;
                let start = (at * MIB) as i64;
                assert_eq!(nix::unistd::lseek(&reader, start, data), Ok(start));
                file.set_len(200 * MIB).unwrap();
            });
        }
    });
    assert_eq!(extents(&file).len(), 200);
}

#[test]
fn a_daemon_that_is_killed_while_it_fetches_them_leaves_nobody_waiting() {
    let rig = mounted();
    let file = open(&rig, "file", 0);
    file.set_len(64 * MIB).unwrap();
    let (mapping, bytes) = (Mapping::of(&file, 64 << 20), noise(4, 64 << 20));
    let used = || rig.status()["nodes"][0]["used_bytes"].as_u64().unwrap();
    let before = used();
    mapping.store(0, &bytes);
    std::thread::scope(|scope| {
        let syncing = scope.spawn(|| rig.run(&["sync", "mnt"]));
        wait_until("the first of them have arrived", || used() > before);
        rig.signal(libc::SIGKILL);
        syncing.join().unwrap();
    });
    wait_until("the mount is dead", || {
        nix::sys::statvfs::statvfs(&rig.root).is_err()
    });
    rig.mount(&[]);
}
