//! Each call gets its true answer: from a full store, a frozen one, or a daemon that is ending.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc;

use crate::bytes::{MIB, open};
use crate::mapping::Mapping;
use crate::rig::{Rig, noise, wait_until};
use crate::{inside, mounted, store};

fn small() -> Rig {
    let rig = Rig::empty(1);
    rig.shell("mount -t tmpfs -o size=48m tmpfs d0").ok();
    rig.init(&[]);
    rig.mount(&[]);
    rig
}

/// Appends until a write fails, and gives what was accepted.
fn write_until_refused(mut file: &File, step: usize, meanwhile: impl Fn()) -> (Vec<u8>, io::Error) {
    let mut accepted = Vec::new();
    loop {
        let bytes = noise(accepted.len() as u64, step);
        match file.write(&bytes) {
            Ok(count) => accepted.extend(&bytes[..count]),
            Err(error) => return (accepted, error),
        }
        meanwhile();
    }
}

fn pause() {
    std::thread::sleep(std::time::Duration::from_millis(2));
}

#[test]
fn a_full_store_refuses_the_write_itself_and_the_size_ends_with_the_kept_bytes() {
    for step in [5000, 3 << 20] {
        let rig = small();
        let file = open(&rig, "file", 0);
        let (accepted, refusal) = write_until_refused(&file, step, || ());
        assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
        assert_eq!(file.metadata().unwrap().len(), accepted.len() as u64);
        assert!(accepted.len() as u64 > 24 * MIB);
        file.sync_all().unwrap();
        drop(file);
        rig.lose(&[]);
        assert!(fs::read(rig.path("file")).unwrap() == accepted);
    }
}

#[test]
fn names_and_attributes_that_were_accepted_have_room() {
    let rig = small();
    write_until_refused(&open(&rig, "file", 0), MIB as usize, || ());
    let target =
        |number: u64| String::from_iter(noise(number, 2000).iter().map(|it| format!("{it:02x}")));
    let link =
        |number: &u64| std::os::unix::fs::symlink(target(*number), rig.path(number.to_string()));
    let made = (0..).take_while(|number| link(number).is_ok()).count() as u64;
    assert_eq!(link(&made).unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    rig.lose(&[]);
    assert_eq!(fs::read_dir(&rig.root).unwrap().count() as u64, made + 1);
}

#[test]
fn fallocate_asks_only_for_the_room_that_is_not_written() {
    let rig = small();
    let file = open(&rig, "file", 0);
    file.write_all_at(&noise(1, 24 << 20), 0).unwrap();
    let allocate = |mib: i64| fallocate(&file, FallocateFlags::empty(), 0, mib << 20);
    assert_eq!(allocate(25), Ok(()));
    file.sync_all().unwrap();
    assert_eq!(allocate(26), Ok(()));
    assert_eq!(allocate(60), Err(Errno::ENOSPC));
    assert_eq!(file.metadata().unwrap().len(), 26 * MIB);
}

#[test]
fn without_a_majority_a_write_fails_and_what_was_accepted_waits_for_the_nodes() {
    let rig = mounted();
    let file = open(&rig, "file", 0);
    rig.shell("mv d0 away0; mv d1 away1").ok();
    let (accepted, refusal) = write_until_refused(&file, 1000, pause);
    assert_eq!(refusal.raw_os_error(), Some(libc::EROFS));
    drop(file);
    rig.signal(libc::SIGTERM);
    wait_until("the mount is gone", || !rig.is_mounted());
    rig.shell("mv away0 d0; mv away1 d1").ok();
    rig.mount(&[]);
    assert!(fs::read(rig.path("file")).unwrap() == accepted);
}

#[test]
fn a_daemon_that_is_stopping_keeps_each_write_that_it_accepts() {
    let rig = mounted();
    let file = open(&rig, "file", 0);
    rig.signal(libc::SIGTERM);
    let (accepted, _) = write_until_refused(&file, 100, || ());
    rig.mount(&[]);
    assert!(fs::read(rig.path("file")).unwrap() == accepted);
}

#[test]
fn after_the_daemon_has_died_a_write_fails() {
    let rig = mounted();
    let mut file = open(&rig, "file", 0);
    file.write_all(b"before").unwrap();
    rig.crash();
    assert!(file.write(b"after").is_err());
}

#[test]
fn dirsync_and_sync_make_each_change_of_names_durable() {
    for option in ["dirsync", "sync"] {
        let rig = store();
        let changes = [
            ("mkdir a", "a"),
            (": > b", "a b"),
            ("ln b c", "a b c"),
            ("mv c d", "a b d"),
            ("ln -s b e", "a b d e"),
            ("rm b", "a d e"),
            ("rmdir a", "d e"),
        ];
        rig.mount(&["-o", option]);
        for (change, names) in changes {
            inside(&rig, change);
            rig.crash();
            rig.mount(&["-o", option]);
            assert_eq!(inside(&rig, "echo *").trim(), names, "{option}");
        }
    }
}

/// `make` compares the times of files on several filesystems.
#[test]
fn a_write_is_stamped_between_the_files_made_before_and_after_it_elsewhere() {
    let rig = mounted();
    let (file, coarse) = (
        open(&rig, "file", 0),
        nix::time::ClockId::CLOCK_REALTIME_COARSE,
    );
    let now = || coarse.now().map(|it| (it.tv_sec(), it.tv_nsec())).unwrap();
    for _ in 0..200 {
        let before = now();
        file.write_all_at(b"x", 0).unwrap();
        let (found, after) = (file.metadata().unwrap(), now());
        assert!((before..=after).contains(&(found.mtime(), found.mtime_nsec())));
        assert_eq!(found.blocks(), 1);
    }
}

#[test]
fn frozen_disks_hold_up_only_the_programs_that_need_them() {
    let rig = Rig::empty(1);
    rig.shell(
        "truncate -s 1G image; mkfs.ext4 -q image; mount -o loop image d0; rmdir d0/lost+found",
    )
    .ok();
    rig.init(&[]);
    rig.mount(&[]);
    let [busy, _idle] = ["busy", "idle"].map(|name| {
        let file = open(&rig, name, 0);
        file.set_len(MIB).unwrap();
        Mapping::of(&file, MIB as usize)
    });
    inside(&rig, "echo calm > calm; varvefs sync .; fsfreeze -f ../d0");
    std::thread::scope(|scope| {
        let copying = scope.spawn(|| rig.shell("head -c 400M /dev/urandom > mnt/large"));
        let size = || fs::metadata(rig.path("large")).map_or(0, |it| it.len());
        wait_until("the copy is under way", || size() > 32 * MIB);
        busy.store(0, b"waits for the disk");
        scope.spawn(|| fs::metadata(rig.path("busy")).unwrap());
        let others = rig.shell(
            "cd mnt; timeout 20 sh -ec 'mkdir new; ls; df . >&2; stat idle >&2; chmod 600 calm'",
        );
        let was_held_up = !copying.is_finished();
        rig.shell("fsfreeze -u d0").ok();
        assert_eq!(others.ok(), "busy\ncalm\nidle\nlarge\nnew\n");
        assert!(was_held_up);
        copying.join().unwrap().ok();
    });
}
