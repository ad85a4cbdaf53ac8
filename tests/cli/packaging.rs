//! What `make install` and `make deb` leave behind, used as a system would use it.

use crate::PROJECT;
use crate::rig::{PROGRAM, Rig};

fn make(rig: &Rig, words: &str) {
    rig.shell(&format!(
        "make -s -C '{PROJECT}' PROGRAM='{PROGRAM}' {words}"
    ))
    .ok();
}

fn installed() -> Rig {
    let rig = Rig::empty(3);
    make(&rig, "install PREFIX=$PWD/usr SBINDIR=$PWD/sbin");
    rig
}

#[test]
fn fstab_mounts_through_the_helper_even_without_its_first_disk() {
    let rig = installed();
    rig.shell(
        r#"varvefs init d0 d1 d2
        echo "$PWD/d0 $PWD/mnt varvefs noatime,nofail,wait=0,node=$PWD/d1,x-systemd.after=$PWD/d1 0 0" > fstab
        unshare --mount bash -exc 'mount --bind sbin /sbin
            mount -T fstab -a; mount -T fstab -a; echo kept > mnt/note; umount mnt
            rm -r d0; mount -T fstab "$PWD/mnt"; grep kept mnt/note; umount mnt
            mount -t varvefs -o ro,wait=0 d2 mnt; grep kept mnt/note; umount mnt'"#,
    )
    .ok();
    assert_eq!(rig.daemons(), [0; 0]);
    rig.shell("sbin/mount.varvefs d1 mnt -o r0")
        .fails(1, "not a mount option");
    rig.shell("sbin/mount.varvefs d0 mnt -s -o r0,wait=0")
        .fails(32, "d0");
}

#[test]
fn the_systemd_units_verify_and_uninstall_leaves_nothing() {
    let rig = installed();
    let units = "varvefs@files.service varvefs-{scrub@srv-files,replicate@friend}.{service,timer}";
    let path = "SYSTEMD_UNIT_PATH=$PWD/usr/lib/systemd/system:";
    let ran = rig
        .shell(&format!("{path} systemd-analyze verify --man=no {units}"))
        .exits(0);
    assert!(!ran.stderr.contains("varvefs"), "{ran:#?}");
    rig.shell("bash -n usr/share/bash-completion/completions/varvefs; grep -rl keep-within usr/share/{zsh,fish}").ok();
    make(&rig, "uninstall PREFIX=$PWD/usr SBINDIR=$PWD/sbin");
    assert_eq!(rig.shell("find usr sbin ! -type d").ok(), "");
}

#[test]
fn make_run_mounts_the_default_store_and_what_it_suggests_works() {
    let rig = Rig::empty(0);
    let run = format!("make -s -C '{PROJECT}' PROGRAM='{PROGRAM}' MOUNTPOINT=$PWD/new run");
    let said = rig
        .shell(&format!("{run}; {run} | grep '^  ' | bash -e"))
        .ok();
    assert!(
        said.contains("\ndraft\nVERSION") && said.contains("healthy"),
        "{said}"
    );
    assert_eq!(rig.daemons(), [0; 0]);
}

#[test]
fn the_debian_package_depends_on_fuse3_and_its_program_mounts() {
    let rig = Rig::empty(1);
    make(&rig, "deb TARGET=$PWD DPKG_DEB_COMPRESSOR_TYPE=none");
    assert!(
        rig.shell("dpkg-deb --field debian/*.deb Depends")
            .ok()
            .starts_with("fuse3, libc6")
    );
    rig.shell(
        "dpkg-deb --extract debian/*.deb root; root/usr/bin/varvefs init d0
         root/usr/sbin/mount.varvefs d0 mnt; test -e root/usr/share/man/man8/mount.fuse.varvefs.8.gz",
    )
    .ok();
    assert!(rig.is_mounted());
}
