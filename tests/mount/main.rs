//! A real mount, used as programs use it. These tests need root.

mod answers;
mod bytes;
mod crowd;
mod flags;
mod handles;
mod mapping;
mod mappings;
mod mishaps;
mod names;
mod programs;
#[path = "../rig/mod.rs"]
pub mod rig;
#[path = "../rig/samba.rs"]
pub mod samba;
mod saves;
mod sharing;
mod suites;
mod users;
mod xattr;

use rig::Rig;

/// For a mount that other users can enter, and that honours setuid files and devices.
const SHARED: &[&str] = &["-o", "allow_other,suid,dev"];

/// A store of 2+1 nodes, not yet mounted.
fn store() -> Rig {
    let rig = Rig::empty(3);
    rig.init(&["--data", "2", "--parity", "1"]);
    rig
}

fn mounted() -> Rig {
    let rig = store();
    rig.mount(SHARED);
    rig
}

fn crash_after_sync(rig: &Rig) {
    rig.run(&["sync", "mnt"]).ok();
    rig.crash();
    rig.mount(SHARED);
}

/// Runs a script in the root of the mount, and gives what it printed.
#[track_caller]
fn inside(rig: &Rig, script: &str) -> String {
    rig.shell(&format!("umask 022; cd mnt\n{script}")).ok()
}

/// Every name with its inode number, attributes and bytes.
#[track_caller]
fn inventory(rig: &Rig) -> String {
    inside(
        rig,
        r"find . -printf '%p %i %M %n %U:%G %s %b %A@ %T@ %C@ %l\n' | LC_ALL=C sort
          find . -type f -print0 | LC_ALL=C sort -z | xargs -0r cksum
          getfattr --recursive --physical --no-dereference --dump --match=- --encoding=hex .",
    )
}

/// Mounts again without one node and without the catalog, and requires that nothing has changed.
#[track_caller]
fn survives_a_loss(rig: &Rig) {
    let before = inventory(rig);
    rig.unmount();
    rig.remove_node(1);
    std::fs::remove_dir_all(&rig.catalog).unwrap();
    rig.mount(SHARED);
    let after = inventory(rig);
    let difference = before.lines().zip(after.lines()).find(|(a, b)| a != b);
    assert_eq!((difference, before.len()), (None, after.len()));
}
