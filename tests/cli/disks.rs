//! Changing disks under a mounted store.

use crate::recovery::with_a_file;
use crate::rig::Rig;

#[test]
fn every_disk_is_swapped_and_the_parity_raised_while_mounted() {
    let (mut rig, check) = with_a_file(2, 1);
    rig.remove_node(2);
    rig.shell(
        "mkdir n{0..3}; varvefs node replace mnt d2 n2; varvefs node replace mnt d1 n1
         varvefs node add mnt n0; varvefs node remove mnt d0; rm -r d0 d1
         varvefs node add mnt n3; varvefs reshape --parity 2 mnt",
    )
    .ok();
    assert_eq!(rig.status()["tolerates"], 2);
    rig.nodes = (0..4).map(|i| rig.scratch.join(format!("n{i}"))).collect();
    rig.lose(&[0, 2]);
    check(&rig);
}

#[test]
fn a_spare_takes_over_by_itself() {
    let (rig, check) = with_a_file(2, 1);
    rig.shell("mkdir spare; varvefs node add --spare mnt spare")
        .ok();
    assert_eq!(rig.status()["nodes"][3]["state"], "spare");
    rig.remove_node(0);
    assert_eq!(rig.status()["nodes"][0]["state"], "missing");
    rig.wait_until_healthy();
    rig.lose(&[1]);
    check(&rig);
}

#[test]
fn status_says_whether_a_rack_may_be_lost() {
    for (parity, survives) in [("2", true), ("1", false)] {
        let rig = Rig::empty(4);
        rig.run(&[
            "init", "--parity", parity, "--rack", "a=d0,d1", "--rack", "b=d2,d3",
        ])
        .ok();
        assert_eq!(
            rig.run(&["status", "--json", "d3"]).json()["survives_rack_loss"],
            survives
        );
        assert!(rig.run(&["status", "d3"]).ok().contains("whole rack"));
    }
}

#[test]
fn a_new_node_that_shares_a_disk_or_is_too_small_a_spare_gets_a_warning() {
    let (rig, _) = with_a_file(2, 1);
    rig.shell(
        "mkdir beside own small; mount -t tmpfs none own; mount -t tmpfs -o size=1m none small",
    )
    .ok();
    let warnings = |words: &str| rig.shell(&format!("varvefs node {words}")).exits(0).stderr;
    assert!(warnings("replace --dry-run mnt d0 beside").contains("lost together"));
    assert!(warnings("add --dry-run --spare mnt small").contains("too small"));
    assert_eq!(warnings("add --dry-run --spare mnt own"), "");
}

#[test]
fn no_node_is_made_below_the_mount_point_of_a_disk_that_is_gone() {
    let rig = Rig::empty(3);
    rig.shell("mount -t tmpfs none d0").ok();
    rig.init(&[]);
    rig.mount(&[]);
    rig.shell("umount -l d0; varvefs status mnt").exits(3);
    rig.shell("varvefs node replace mnt d0 d0")
        .fails(1, "no disk is mounted");
    assert_eq!(rig.shell("ls d0").ok(), "");
    rig.shell("mount -t tmpfs none d0; varvefs node replace mnt d0 d0; varvefs status mnt")
        .ok();
}
