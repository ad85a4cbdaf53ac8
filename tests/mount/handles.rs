//! File handles, which are all that an NFS server holds.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::PathBuf;

use nix::libc;
use nix::mount::MsFlags;

use crate::rig::{Rig, wait_until};
use crate::{SHARED, crash_after_sync, inside, mounted};

/// `struct file_handle`, with room for 128 bytes.
struct FileHandle([u32; 34]);

impl FileHandle {
    fn of(rig: &Rig, path: &str) -> FileHandle {
        let (mut handle, path) = (
            [128; 34],
            CString::new(rig.path(path).to_str().unwrap()).unwrap(),
        );
        // SAFETY: the path is a C string, and the handle has the room that it states.
        let made = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &mut handle,
                &mut 0i32,
                0,
            )
        };
        assert_eq!(made, 0, "{path:?}: {}", io::Error::last_os_error());
        FileHandle(handle)
    }

    fn open(&self, rig: &Rig) -> io::Result<File> {
        let root = File::open(&rig.root)?;
        // SAFETY: the kernel filled the handle.
        match unsafe {
            libc::syscall(
                libc::SYS_open_by_handle_at,
                root.as_raw_fd(),
                &self.0,
                libc::O_RDONLY | libc::O_CLOEXEC,
            )
        } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: it is a new descriptor.
            number => Ok(unsafe { File::from_raw_fd(number as i32) }),
        }
    }
}

/// Its inode number, and its bytes or its names.
fn describe(mut file: File) -> (u64, String) {
    let (found, mut text) = (file.metadata().unwrap(), String::new());
    if found.is_dir() {
        let path = PathBuf::from(format!("/proc/thread-self/fd/{}", file.as_raw_fd()));
        for entry in path.read_dir().unwrap().map(Result::unwrap) {
            assert_eq!(entry.ino(), entry.metadata().unwrap().ino());
            text += &format!("{:?}", entry.file_name());
        }
    } else {
        file.read_to_string(&mut text).unwrap();
    }
    (found.ino(), text)
}

/// A remount that changes nothing has the kernel forget the unused inodes of this mount alone.
fn have_the_kernel_forget(rig: &Rig) {
    nix::mount::mount(
        None::<&str>,
        &rig.root,
        None::<&str>,
        MsFlags::MS_REMOUNT,
        None::<&str>,
    )
    .unwrap();
}

#[test]
fn a_handle_outlives_the_cache_a_remount_a_crash_and_the_catalog_also_in_history() {
    let rig = mounted();
    let time = inside(
        &rig,
        "mkdir -p a/b swapped/in; echo one > a/b/f; echo kept > swapped/in/g; varvefs snapshot . snap >&2
         sleep 0.05; date -u +%FT%T.%NZ; sleep 0.05; echo two > a/b/f; mv a/b a/c
         mv swapped away; mkdir swapped; echo gone > gone; rm gone",
    );
    let moments = || rig.path(".versions/.moments").read_dir().unwrap();
    wait_until("the burst has ended", || moments().count() > 1);
    let moment = moments().next().unwrap().unwrap().file_name();
    let mut paths = Vec::from_iter(
        "a a/c a/c/f .versions .versions/a/c .versions/a/c/f .versions/a/c/f/1 .versions/gone/1 .versions/a/b .versions/a/b/f \
         .versions/swapped/in .versions/swapped/in/g .versions/swapped/in/g/1 .versions/.at .versions/.moments .versions/.at/now/a/c"
            .split_whitespace()
            .map(String::from),
    );
    for tree in [
        ".at/snap".into(),
        format!(".at/{}", time.trim()),
        format!(".moments/{}", moment.display()),
    ] {
        paths.extend(["", "a", "a/b", "a/b/f"].map(|path| format!(".versions/{tree}/{path}")));
    }
    let take = |path: &String| {
        (
            FileHandle::of(&rig, path),
            describe(File::open(rig.path(path)).unwrap()),
        )
    };
    let taken = Vec::from_iter(paths.iter().map(take));
    let events: [fn(&Rig); 3] = [have_the_kernel_forget, crash_after_sync, |rig| {
        rig.lose(&[1])
    }];
    for (number, event) in events.into_iter().enumerate() {
        event(&rig);
        for (path, (handle, expected)) in paths.iter().zip(&taken) {
            have_the_kernel_forget(&rig);
            let file = handle
                .open(&rig)
                .unwrap_or_else(|error| panic!("{path}, {number}: {error}"));
            assert_eq!(describe(file), *expected, "{path}, {number}");
        }
    }
    assert_eq!(inside(&rig, "ls -A | xargs"), "a away swapped\n");
}

#[test]
fn a_handle_goes_stale_rather_than_name_another_file() {
    let rig = mounted();
    inside(
        &rig,
        "echo old > changed; echo old > deleted; varvefs snapshot . snap; varvefs sync .",
    );
    rig.shell("varvefs unmount mnt; mkdir before; cp -a d? before")
        .ok();
    rig.mount(SHARED);
    inside(&rig, "echo lost > lost");
    let paths = [
        "lost",
        ".versions/lost",
        ".versions/lost/1",
        "deleted",
        ".versions/.at/snap/changed",
    ];
    let (handles, number) = (
        paths.map(|it| FileHandle::of(&rig, it)),
        fs::metadata(rig.path("lost")).unwrap().ino(),
    );
    // Putting the nodes back loses the file as a crash would, but surely.
    rig.shell("varvefs unmount mnt; rm -r d?; mv before/* .")
        .ok();
    rig.mount(SHARED);
    inside(
        &rig,
        "echo other > other; rm deleted; echo new > changed; varvefs snapshot --delete -y . snap; varvefs snapshot . snap",
    );
    assert_eq!(fs::metadata(rig.path("other")).unwrap().ino(), number);
    for (path, handle) in paths.iter().zip(handles) {
        have_the_kernel_forget(&rig);
        assert_eq!(
            handle.open(&rig).err().and_then(|it| it.raw_os_error()),
            Some(libc::ESTALE),
            "{path}"
        );
    }
}

#[test]
fn an_old_version_that_was_reached_earlier_closes_with_its_file() {
    let rig = mounted();
    inside(
        &rig,
        "echo old > file; varvefs snapshot . snap; echo new > file",
    );
    for path in [".versions/file/1", ".versions/.at/snap/file"] {
        let read = "setpriv --reuid=1234 --regid=1234 --clear-groups cat /proc/self/fd/3";
        let script =
            format!("chmod 644 mnt/file; exec 3< mnt/{path}; {read}; chmod 600 mnt/file; {read}");
        assert_eq!(
            rig.shell(&script).fails(1, "Permission denied").stdout,
            "old\n"
        );
    }
}
