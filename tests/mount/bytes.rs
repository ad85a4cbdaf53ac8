//! Holes, open flags and locks.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc;
use nix::unistd::{Whence, lseek};

use crate::rig::{Rig, noise};
use crate::{SHARED, inside, mounted, survives_a_loss};

pub const MIB: u64 = 1 << 20;

pub fn open(rig: &Rig, name: &str, flags: i32) -> File {
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .create(true)
        .custom_flags(flags);
    options.open(rig.path(name)).unwrap()
}

/// Where data begins and ends, in MiB.
pub fn extents(file: &File) -> Vec<(u64, u64)> {
    let (mut found, mut end) = (Vec::new(), 0);
    loop {
        let start = match lseek(file, end as i64, Whence::SeekData) {
            Err(Errno::ENXIO) => return found,
            start => start.unwrap() as u64,
        };
        end = lseek(file, start as i64, Whence::SeekHole).unwrap() as u64;
        found.push((start / MIB, end.div_ceil(MIB)));
    }
}

#[test]
fn bytes_of_a_save_that_is_under_way_are_never_reported_as_a_hole() {
    let rig = mounted();
    let (writer, block) = (open(&rig, "file", 0), noise(1, MIB as usize));
    let reader = File::open(rig.path("file")).unwrap();
    let write = |at: u64| writer.write_all_at(&block, at * MIB).unwrap();
    write(2);
    write(5);
    assert_eq!(extents(&reader), [(2, 3), (5, 6)]);
    [0, 3, 4, 6, 1 << 20].into_iter().for_each(write);
    assert_eq!(lseek(&reader, 2 << 20, Whence::SeekHole), Ok(7 << 20));
    let expected = [(0, 1), (2, 7), (1 << 20, (1 << 20) + 1)];
    assert_eq!(extents(&reader), expected);
    drop(writer);
    assert_eq!(extents(&reader), expected);
}

#[test]
fn fallocate_extends_punches_and_zeroes() {
    let rig = mounted();
    let (file, mut model) = (open(&rig, "file", 0), noise(2, 4 * MIB as usize));
    file.write_all_at(&model, 0).unwrap();
    let mib = MIB as i64;
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    fallocate(&file, punch, mib, mib).unwrap();
    fallocate(&file, FallocateFlags::FALLOC_FL_ZERO_RANGE, 4 * mib - 5, 10).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 6 * mib).unwrap();
    fallocate(&file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, 9 * mib).unwrap();
    fallocate(&file, punch, 20 * mib, mib).unwrap();
    assert_eq!(
        fallocate(&file, FallocateFlags::empty(), 0, 1 << 59),
        Err(Errno::ENOSPC)
    );
    assert_eq!(
        fallocate(&file, FallocateFlags::FALLOC_FL_COLLAPSE_RANGE, 0, mib),
        Err(Errno::EOPNOTSUPP)
    );
    assert_eq!(extents(&file), [(0, 1), (2, 4)]);
    drop(file);
    model[MIB as usize..2 * MIB as usize].fill(0);
    model.truncate(4 * MIB as usize - 5);
    model.resize(6 * MIB as usize, 0);
    survives_a_loss(&rig);
    assert!(fs::read(rig.path("file")).unwrap() == model);
}

#[test]
fn a_file_grows_to_the_stated_limit_and_a_write_past_it_fails() {
    let rig = mounted();
    let (file, limit) = (open(&rig, "file", 0), varvefs::fs::MAX_FILE_SIZE);
    file.write_all_at(b"z", limit - 1).unwrap();
    file.sync_all().unwrap();
    let errno = |outcome: std::io::Result<()>| outcome.unwrap_err().raw_os_error();
    assert_eq!(errno(file.set_len(limit + 1)), Some(libc::EFBIG));
    assert_eq!(errno(file.write_all_at(b"!", limit)), Some(libc::EFBIG));
    drop(file);
    rig.shell("umount mnt").ok();
    rig.mount(&[]);
    assert_eq!(
        inside(&rig, "stat -c %s file; tail -c 1 file"),
        format!("{limit}\nz")
    );
}

#[test]
fn appenders_never_overwrite_each_other() {
    let rig = mounted();
    let script = "for writer in a b c; do
            for line in {1..200}; do echo $writer$line >> log; done &
        done; wait";
    inside(&rig, script);
    survives_a_loss(&rig);
    assert_eq!(
        inside(&rig, "sort -u log | grep -c '^[abc][0-9]*$'"),
        "600\n"
    );
}

#[test]
fn a_synchronous_write_survives_a_crash_whether_cached_or_direct() {
    let rig = mounted();
    let (bytes, direct) = (noise(4, 3 * MIB as usize), libc::O_DIRECT | libc::O_SYNC);
    let ways = [
        ("sync", libc::O_SYNC),
        ("data", libc::O_DSYNC),
        ("direct", direct),
    ];
    let files = ways.map(|(name, flags)| {
        let mut file = open(&rig, name, flags);
        file.write_all(&bytes).unwrap();
        file
    });
    rig.crash();
    drop(files);
    rig.remove_node(0);
    rig.mount(SHARED);
    for (name, _) in ways {
        assert!(fs::read(rig.path(name)).unwrap() == bytes, "{name}");
    }
}

#[test]
fn direct_and_cached_handles_see_the_same_bytes() {
    let rig = mounted();
    let (cached, direct) = (open(&rig, "file", 0), open(&rig, "file", libc::O_DIRECT));
    let mut found = [0; 8192];
    for (fill, writer, reader) in [(1, &cached, &direct), (2, &direct, &cached)] {
        writer.write_all_at(&[fill; 8192], 4096).unwrap();
        reader.read_exact_at(&mut found, 4096).unwrap();
        assert_eq!(found, [fill; 8192]);
    }
}

#[test]
fn locks_of_both_kinds_keep_others_out_until_they_are_let_go() {
    let rig = mounted();
    let (first, second) = (open(&rig, "file", 0), open(&rig, "file", 0));
    let lock_byte = |file: &File, l_start| {
        let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
        let range = libc::flock {
            l_type,
            l_whence,
            l_start,
            l_len: 1,
            l_pid: 0,
        };
        // SAFETY: `range` is what this command reads, and outlives the call.
        unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &range) == 0 }
    };
    first.lock().unwrap();
    assert!(matches!(
        second.try_lock_shared(),
        Err(TryLockError::WouldBlock)
    ));
    assert!(lock_byte(&first, 0) && lock_byte(&second, 1) && !lock_byte(&second, 0));
    drop(first);
    assert!(second.try_lock().is_ok() && lock_byte(&second, 0));
}

#[test]
fn an_endless_writer_is_stopped_by_a_full_store_and_refused_bytes_are_not_served() {
    let rig = Rig::empty(1);
    rig.shell("mount -t tmpfs -o size=96m tmpfs d0").ok();
    rig.init(&[]);
    rig.mount(&[]);
    let filling = rig.shell("cat /dev/urandom > mnt/file");
    filling.fails(1, "No space left on device");
    let served = fs::read(rig.path("file")).unwrap();
    rig.shell("umount mnt").ok();
    rig.mount(&[]);
    assert!(fs::read(rig.path("file")).unwrap() == served);
}
