//! Changing disks under a mounted store, and the steps of docs/recovery.md.

use std::fs;

use crate::rig::{Rig, noise};

fn with_a_file(data: usize, parity: usize) -> (Rig, impl Fn(&Rig)) {
    let rig = Rig::mounted(data, parity);
    let content = noise(1, 3 << 20);
    fs::write(rig.path("file"), &content).unwrap();
    rig.run(&["sync", "mnt"]).ok();
    (rig, move |rig: &Rig| {
        assert!(fs::read(rig.path("file")).unwrap() == content)
    })
}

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
fn half_of_the_nodes_are_read_only_until_the_rest_are_declared_lost() {
    let (rig, check) = with_a_file(1, 1);
    rig.lose(&[0]);
    rig.shell("touch mnt/new").fails(1, "Read-only");
    rig.run(&["repair", "mnt"]).fails(1, "-o degraded");
    assert!(
        rig.run(&["status", "mnt"])
            .exits(3)
            .stdout
            .contains("-o degraded")
    );
    rig.unmount();
    rig.mount(&["-o", "degraded"]);
    rig.shell("touch mnt/new; mkdir fresh; varvefs node replace mnt d0 fresh; varvefs status mnt")
        .ok();
    check(&rig);
}

#[test]
fn disks_that_moved_to_another_host_are_found_by_their_labels() {
    let (rig, check) = with_a_file(2, 1);
    rig.shell(
        "varvefs unmount mnt; rm -r catalog; mv d0 c; mv d1 a; mv d2 b
         varvefs mount a b c mnt; varvefs unmount mnt; varvefs mount b mnt; varvefs status mnt",
    )
    .ok();
    check(&rig);
}

#[test]
fn with_too_many_nodes_gone_salvage_names_what_is_lost_and_writes_nothing() {
    let (rig, _) = with_a_file(2, 1);
    rig.shell("ln -s file mnt/link; varvefs unmount mnt; rm -r d0 d1 catalog")
        .ok();
    rig.try_mount(&[]).fails(4, "-o salvage");
    let nodes = || rig.shell("cksum d2/*").ok();
    let before = nodes();
    rig.mount(&["-o", "salvage"]);
    rig.shell("rsync -a mnt/ out/").fails(23, "mnt/file");
    assert_eq!(rig.shell("ls out").ok(), "link\n");
    rig.unmount();
    assert_eq!(nodes(), before);
}

#[test]
fn scrub_heals_rot_and_names_the_files_that_it_cannot() {
    let (rig, check) = with_a_file(2, 1);
    let rot = |nodes: &str| {
        rig.unmount();
        let zero = "dd if=/dev/zero of=$(ls -S $node/segment-* | head -1) bs=64K seek=4 count=8 conv=notrunc";
        rig.shell(&format!("for node in {nodes}; do {zero}; done"))
            .ok();
        rig.mount(&[]);
    };
    rot("d0");
    assert!(!rig.run(&["scrub", "mnt"]).ok().contains("no damage"));
    rot("d1");
    check(&rig);
    rot("d0 d1 d2");
    let said = rig.run(&["scrub", "mnt"]).exits(4).stdout;
    assert!(said.contains("/mnt/file (version 1)"), "{said}");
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
