//! Names, directories and attributes, where pjdfstest does not reach.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::errno::Errno;
use nix::fcntl::{
    AT_FDCWD, AtFlags, OFlag, PosixFadviseAdvice, RenameFlags, posix_fadvise, renameat2,
};
use nix::libc;
use nix::sys::stat::Mode;
use nix::sys::statvfs::statvfs;
use nix::unistd::linkat;

use crate::rig::noise;
use crate::xattr::{getxattr, removexattr, setxattr};
use crate::{SHARED, inside, inventory, mounted, survives_a_loss};

#[test]
fn rename_can_refuse_to_replace_and_can_exchange_any_two_kinds() {
    let rig = mounted();
    inside(
        &rig,
        "mkdir -p a/dir/inner b; echo one > a/one; echo two > b/two",
    );
    let rename = |from, to, how| renameat2(AT_FDCWD, &rig.path(from), AT_FDCWD, &rig.path(to), how);
    assert_eq!(
        rename("a/one", "b/two", RenameFlags::RENAME_NOREPLACE),
        Err(Errno::EEXIST)
    );
    assert_eq!(
        rename("a/one", "b/none", RenameFlags::RENAME_EXCHANGE),
        Err(Errno::ENOENT)
    );
    rename("a/one", "b/two", RenameFlags::RENAME_EXCHANGE).unwrap();
    rename("b/two", "a/dir", RenameFlags::RENAME_EXCHANGE).unwrap();
    rename("a/one", "b/new", RenameFlags::RENAME_NOREPLACE).unwrap();
    survives_a_loss(&rig);
    let found = inside(&rig, "cat a/dir b/new; ls b/two; stat -c %h a b");
    assert_eq!(found, "one\ntwo\ninner\n2\n3\n");
}

#[test]
fn a_listing_neither_skips_nor_repeats_while_other_names_come_and_go() {
    let rig = mounted();
    inside(&rig, "touch stays-{1..700} goes-{1..700}");
    // The second listing starts from the kernel's copy of a complete one.
    for round in 0..2 {
        let mut seen = BTreeSet::new();
        for (index, entry) in fs::read_dir(&rig.root).unwrap().enumerate() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            assert!(seen.insert(name.clone()), "{name} came twice");
            if index % 4 == 0 && index < 1400 {
                fs::remove_file(rig.path(format!("goes-{}", round * 350 + index / 4 + 1))).unwrap();
                File::create(rig.path(format!("comes-{round}-{index}"))).unwrap();
            }
        }
        assert_eq!(
            seen.iter().filter(|name| name.starts_with("stays")).count(),
            700
        );
        assert_eq!(fs::read_dir(&rig.root).unwrap().count(), 1400);
    }
}

#[test]
fn a_listing_is_whole_though_an_older_one_ends_while_it_is_under_way() {
    let rig = mounted();
    inside(&rig, "touch old-{1..2000}");
    let names = |listing: &mut fs::ReadDir, count| {
        Vec::from_iter(listing.take(count).map(|it| it.unwrap().file_name()))
    };
    let mut older = fs::read_dir(&rig.root).unwrap();
    names(&mut older, 1500);
    inside(&rig, "touch new-{1..2000}");
    let mut newer = fs::read_dir(&rig.root).unwrap();
    let mut seen = names(&mut newer, 10);
    names(&mut older, usize::MAX);
    seen.extend(names(&mut newer, usize::MAX));
    assert_eq!((seen.len(), BTreeSet::from_iter(&seen).len()), (4000, 4000));
    assert_eq!(fs::read_dir(&rig.root).unwrap().count(), 4000);
}

#[test]
fn a_file_without_a_name_works_until_it_is_closed_and_can_be_given_one() {
    let rig = mounted();
    let flags = OFlag::O_TMPFILE | OFlag::O_RDWR | OFlag::O_CLOEXEC;
    let mut file = File::from(nix::fcntl::open(&rig.root, flags, Mode::S_IRUSR).unwrap());
    file.write_all(b"before").unwrap();
    file.sync_all().unwrap();
    let handle = format!("/proc/thread-self/fd/{}", file.as_raw_fd());
    let (named, follow) = (rig.path("named"), AtFlags::AT_SYMLINK_FOLLOW);
    linkat(AT_FDCWD, handle.as_str(), AT_FDCWD, &named, follow).unwrap();
    file.write_all(b" after").unwrap();
    drop(file);

    let bytes = noise(1, 3 << 20);
    fs::write(rig.path("doomed"), &bytes).unwrap();
    let file = File::options()
        .read(true)
        .write(true)
        .open(rig.path("doomed"))
        .unwrap();
    fs::remove_file(rig.path("doomed")).unwrap();
    file.write_all_at(&bytes, 3 << 20).unwrap();
    file.sync_all().unwrap();
    inside(&rig, "varvefs forget --yes doomed; varvefs compact .");
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    let mut found = vec![0; 6 << 20];
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == bytes.repeat(2));
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    drop(file);

    survives_a_loss(&rig);
    assert_eq!(rig.versions("named"), [b"before after"]);
}

#[test]
fn the_space_of_an_unlinked_file_comes_back_after_a_crash() {
    let rig = mounted();
    let used = || {
        let space = statvfs(&rig.root).unwrap();
        let on_nodes = rig
            .shell("du -cB1 --exclude=ballast d0 d1 d2 | tail -1 | cut -f1")
            .ok();
        (
            space.files() - space.files_free(),
            on_nodes.trim().parse::<u64>().unwrap() >> 20,
        )
    };
    let mut file = File::create(rig.path("scratch")).unwrap();
    fs::remove_file(rig.path("scratch")).unwrap();
    file.write_all(&noise(2, 20 << 20)).unwrap();
    file.sync_all().unwrap();
    rig.crash();
    drop(file);
    rig.mount(SHARED);
    inside(&rig, "varvefs compact .");
    let (inodes, mebibytes) = used();
    assert!(
        inodes == 1 && mebibytes < 10,
        "{inodes} inodes, {mebibytes} MiB"
    );
}

#[test]
fn extended_attributes_keep_to_their_flags_and_limits() {
    let rig = mounted();
    let (path, largest) = (rig.path("file"), noise(3, 64 << 10));
    File::create(&path).unwrap();
    let set = |name: &str, value: &[u8], flags| setxattr(&path, name, value, flags);
    assert_eq!(set("user.a", b"", libc::XATTR_REPLACE), Err(Errno::ENODATA));
    set("user.a", &largest, libc::XATTR_CREATE).unwrap();
    assert_eq!(set("user.a", b"", libc::XATTR_CREATE), Err(Errno::EEXIST));
    assert_eq!(set("user.b", &largest, 0), Err(Errno::ENOSPC));
    assert_eq!(set("other.a", b"", 0), Err(Errno::EOPNOTSUPP));
    assert_eq!(getxattr(&path, "user.a", &mut [0; 9]), Err(Errno::ERANGE));
    assert_eq!(removexattr(&path, "user.b"), Err(Errno::ENODATA));
    assert_eq!(set("user.", b"", 0), Err(Errno::EINVAL));
    let add = |number| setxattr(&rig.root, &format!("user.{number:0250}"), b"", 0);
    assert_eq!((0..).map(add).find_map(Result::err), Some(Errno::ENOSPC));
    assert_eq!(inside(&rig, "getfattr . | grep -c ^user"), "252\n");
    survives_a_loss(&rig);
    let mut found = vec![0; 64 << 10];
    assert_eq!(getxattr(&path, "user.a", &mut found[..]), Ok(largest.len()));
    assert!(found == largest);
}

#[test]
fn no_attribute_changes_when_a_commit_or_a_compaction_lands() {
    let rig = mounted();
    inside(
        &rig,
        "seq 100000 > text; sed -i 7d text; echo more >> text; ln text link; mv link moved
         exec 3> dated; echo early >&3; touch -d 1999-01-01 dated; exec 3>&-
         cp text copy; truncate -s 1000 copy; : > text; fallocate -l 1M room; mkdir dir; mkfifo dir/pipe",
    );
    let before = inventory(&rig);
    inside(&rig, "varvefs sync .; varvefs compact .");
    assert_eq!(inventory(&rig), before);
    survives_a_loss(&rig);
    assert_eq!(inside(&rig, "date -r dated +%F"), "1999-01-01\n");
}

#[test]
fn df_and_du_count_what_was_written_and_not_the_holes() {
    let rig = mounted();
    let used = || {
        let space = statvfs(&rig.root).unwrap();
        (space.blocks() - space.blocks_free()) * space.fragment_size()
    };
    let before = used();
    let file = File::create(rig.path("file")).unwrap();
    file.write_all_at(&noise(4, 8 << 20), 1 << 40).unwrap();
    for _ in 0..2 {
        file.sync_all().unwrap();
        assert_eq!(inside(&rig, "du -m file"), "8\tfile\n");
        file.write_all_at(b"again", 1 << 40).unwrap();
    }
    let grown = used().saturating_sub(before);
    assert!((7 << 20..12 << 20).contains(&grown), "{grown}");
}

#[test]
fn a_read_only_mount_reads_and_refuses_every_change() {
    let rig = mounted();
    inside(&rig, "echo kept > file");
    rig.unmount();
    rig.mount(&["-o", "ro"]);
    for change in [
        "echo > file",
        "touch new",
        "rm file",
        "chmod 0 file",
        "mv file new",
    ] {
        rig.shell(&format!("cd mnt; {change}"))
            .fails(1, "Read-only file system");
    }
    assert_eq!(
        inside(&rig, "sync file .; cat file .versions/file/1"),
        "kept\nkept\n"
    );
}

#[test]
fn times_that_are_shown_are_the_times_that_are_kept() {
    let rig = mounted();
    let script = "for name in {1..50}; do echo 1 > $name; echo 2 > $name; : > $name; done";
    inside(&rig, script);
    let path = std::ffi::CString::new(rig.path("1").to_str().unwrap()).unwrap();
    // SAFETY: `path` ends with a zero, and outlives the call.
    assert_eq!(unsafe { libc::truncate(path.as_ptr(), 0) }, 0);
    survives_a_loss(&rig);
}

#[test]
fn a_moved_directory_lists_its_new_parent() {
    let rig = mounted();
    inside(
        &rig,
        "mkdir -p old/moved new; ls old/moved; mv old/moved new",
    );
    let listing =
        nix::dir::Dir::open(&rig.path("new/moved"), OFlag::O_RDONLY, Mode::empty()).unwrap();
    let parent = listing
        .into_iter()
        .flatten()
        .find(|entry| entry.file_name() == c"..");
    assert_eq!(
        parent.unwrap().ino(),
        rig.path("new").metadata().unwrap().ino()
    );
}

#[test]
fn a_save_reaches_the_history_of_every_name_that_the_file_has_then() {
    let rig = mounted();
    inside(
        &rig,
        "echo 1 > first; mkdir dir; for name in a b c dir/d; do ln first $name; done
         rm first b; mv c moved; mv dir/d dir/e; echo 2 > a",
    );
    survives_a_loss(&rig);
    inside(&rig, "rm dir/e; echo 3 > a; rm a; echo 4 > moved");
    let saves = |name| {
        String::from_utf8(rig.versions(name).concat())
            .unwrap()
            .replace('\n', "")
    };
    let names = ["first", "b", "dir/e", "a", "moved"];
    assert_eq!(names.map(saves), ["1", "1", "12", "123", "1234"]);
}
