//! Full disks, with the steps that docs/recovery.md gives for them.

use std::fs;

use crate::rig::{Rig, noise, wait_until};

/// A mounted 2+1 store, with each node in a directory of its own small disk.
fn on_small_disks(mib: usize) -> Rig {
    let mut rig = Rig::empty(3);
    rig.shell(&format!(
        "for d in d?; do mount -t tmpfs -o size={mib}m none $d; mkdir $d/node; done"
    ))
    .ok();
    rig.nodes.iter_mut().for_each(|node| node.push("node"));
    rig.init(&[]);
    rig.mount(&[]);
    rig
}

const FILL_THE_DISKS: &str = "for d in d?; do cat /dev/zero >>$d/other 2>/dev/null || true; done";

fn free(rig: &Rig) -> u64 {
    let space = nix::sys::statvfs::statvfs(&rig.root).unwrap();
    space.blocks_available() * space.fragment_size()
}

#[test]
fn a_full_store_gets_its_room_back_by_the_manual() {
    let rig = on_small_disks(16);
    rig.shell("mkdir mnt/old; head -c 9M /dev/urandom >mnt/draft; echo short >mnt/draft")
        .ok();
    rig.shell("cat /dev/urandom >mnt/old/large")
        .fails(1, "No space left");
    rig.shell("rm -r mnt/old; head -c 3M /dev/urandom >mnt/new")
        .fails(1, "No space left");
    assert!(rig.run(&["status", "mnt"]).ok().contains("varvefs prune"));
    assert!(rig.status()["space"]["history_bytes"].as_u64().unwrap() > 20 << 20);
    rig.shell(
        "varvefs prune --yes --keep-last 1 mnt; varvefs forget --yes mnt/old; varvefs compact mnt
         head -c 20M /dev/urandom >mnt/new; varvefs sync mnt",
    )
    .ok();
}

#[test]
fn another_program_that_fills_every_disk_costs_no_accepted_byte_and_stops_no_deletion() {
    let rig = on_small_disks(64);
    let content = noise(1, 30 << 20);
    fs::write(rig.scratch.join("source"), &content).unwrap();
    rig.shell(&format!("cp source mnt/junk; {FILL_THE_DISKS}"))
        .ok();
    // The ballast may still hold room that the first copy asked for, but never this much.
    rig.shell("cat source source source source >mnt/late")
        .fails(1, "No space left");
    rig.shell(&format!("varvefs sync mnt; {FILL_THE_DISKS}"))
        .ok();
    let accepted = fs::read(rig.path("late")).unwrap();
    rig.lose(&[]);
    assert!(
        accepted
            .chunks(content.len())
            .all(|it| content.starts_with(it))
    );
    assert!(fs::read(rig.path("late")).unwrap() == accepted);
    assert!(fs::read(rig.path("junk")).unwrap() == content);
    rig.shell(
        "rm mnt/junk; varvefs forget --yes mnt/junk; varvefs compact mnt
         head -c 5M source >mnt/after; varvefs sync mnt; varvefs status mnt",
    )
    .ok();
}

#[test]
fn the_ballast_is_small_at_rest_comes_back_and_is_never_somebody_elses_file() {
    let rig = Rig::mounted(1, 1);
    let held = || fs::metadata(rig.nodes[0].join("ballast")).map_or(0, |it| it.len());
    rig.shell(
        "head -c 1M /dev/urandom >part; for i in {1..60}; do cat part; done >mnt/file; rm mnt/file
        varvefs forget --yes mnt/file; varvefs compact mnt; varvefs sync mnt",
    )
    .ok();
    wait_until("the ballast is small", || {
        (4 << 20..5 << 20).contains(&held())
    });
    fs::remove_file(rig.nodes[0].join("ballast")).unwrap();
    wait_until("the ballast is back", || held() >= 4 << 20);
    rig.shell("mkdir theirs; echo precious >theirs/ballast; varvefs node add mnt theirs")
        .fails(1, "not empty");
    assert_eq!(rig.shell("cat theirs/ballast").ok(), "precious\n");
    rig.shell("mkdir new; varvefs node replace mnt d0 new; rmdir d0")
        .ok();
}

#[test]
fn a_node_that_returns_full_rejoins_an_idle_store() {
    let rig = on_small_disks(16);
    fs::rename(&rig.nodes[2], rig.scratch.join("d2/away")).unwrap();
    wait_until("it is missed", || {
        rig.status()["nodes"][2]["state"] == "missing"
    });
    for number in 0..200 {
        let target = noise(number, 2000)
            .into_iter()
            .map(|byte| char::from(b'0' + byte % 64));
        std::os::unix::fs::symlink(String::from_iter(target), rig.path("link")).unwrap();
        fs::remove_file(rig.path("link")).unwrap();
    }
    rig.shell("varvefs sync mnt; cat /dev/zero >d2/other || mv d2/away d2/node")
        .ok();
    wait_until("it has rejoined", || {
        matches!(
            rig.status()["nodes"][2]["state"].as_str(),
            Some("online" | "stale")
        )
    });
}

#[test]
fn df_follows_a_deletion_where_no_history_is_kept() {
    let rig = on_small_disks(32);
    rig.shell("varvefs policy --keep none mnt; for f in a b c; do head -c 10M /dev/urandom >mnt/$f; done; varvefs sync mnt").ok();
    let before = free(&rig);
    fs::remove_file(rig.path("b")).unwrap();
    wait_until("df has the room", || {
        free(&rig).abs_diff(before + (10 << 20)) < 1 << 20
    });
    let used = || rig.status()["nodes"][0]["used_bytes"].as_u64().unwrap();
    wait_until("the nodes have it", || used() < 11 << 20);
}

#[test]
fn a_catalog_that_cannot_be_written_costs_only_speed() {
    let harms = [
        "cat /dev/zero >catalog/other || true",
        "varvefs unmount mnt; mount -o remount,ro catalog; varvefs mount --catalog catalog d0 mnt",
    ];
    for harm in harms {
        let rig = Rig::empty(2);
        rig.shell("mkdir catalog; mount -t tmpfs -o size=4m none catalog")
            .ok();
        rig.init(&[]);
        rig.mount(&[]);
        rig.shell("echo before >mnt/first; varvefs sync mnt").ok();
        assert!(rig.status()["catalog_warning"].is_null());
        rig.shell(harm).ok();
        rig.shell("touch mnt/{1..2000}; rm mnt/1; varvefs forget --yes mnt/1; varvefs compact mnt")
            .ok();
        assert!(
            rig.run(&["status", "mnt"])
                .ok()
                .contains("The catalog cannot be kept in")
        );
        assert_eq!(
            rig.shell("cat mnt/first; ls mnt | wc -l").ok(),
            "before\n2000\n"
        );
        rig.unmount();
        rig.mount(&[]);
        assert_eq!(rig.shell("ls mnt | wc -l").ok(), "2000\n");
    }
}

#[test]
fn a_disk_without_inodes_counts_as_full() {
    let rig = on_small_disks(16);
    rig.shell(
        "echo kept >mnt/file; varvefs sync mnt; mount -o remount,nr_inodes=40 d0
         touch d0/{1..40} 2>/dev/null || true",
    )
    .ok();
    assert!(rig.run(&["status", "mnt"]).stdout.contains("is full"));
    assert!(free(&rig) < 1 << 20);
    rig.shell("head -c 1M /dev/urandom >mnt/new")
        .fails(1, "No space left");
    rig.shell("rm mnt/file; varvefs sync mnt; rm d0/[1-9]*")
        .ok();
    wait_until("there is room again", || free(&rig) > 1 << 20);
}

#[test]
fn a_store_that_ransomware_has_filled_is_restored_without_erasing_anything() {
    let rig = on_small_disks(16);
    rig.shell(
        "mkdir docs; for i in {1..200}; do head -c 50K /dev/urandom > docs/$i; done; cp -a docs mnt
         varvefs snapshot mnt then; cd mnt/docs; set +e
         for i in {1..200}; do mv $i $i.enc; head -c 50K /dev/urandom > $i.enc; done
         cat /dev/urandom > junk; i=0; while touch note$((i++)); do :; done; mkdir more",
    )
    .fails(1, "No space left");
    rig.shell("varvefs restore --at then mnt; diff -r docs mnt/docs; varvefs sync mnt")
        .exits(0);
    wait_until("the loan has ended", || {
        fs::File::create(rig.path(format!("{}", fastrand::u64(..)))).is_err()
    });
    rig.shell("varvefs forget --yes mnt/docs/junk; varvefs compact mnt; head -c 2M /dev/urandom > mnt/new")
        .exits(0);
}

#[test]
fn a_restore_gives_up_no_file_that_reclaiming_would_take_at_once() {
    let rig = on_small_disks(16);
    let ran = rig.shell(
        "varvefs policy --yes --reclaim mnt; varvefs snapshot mnt then; cat /dev/urandom > mnt/new || true
         varvefs restore --at then mnt",
    );
    ran.fails(1, "--reclaim may leave no history");
    assert!(rig.path("new").exists());
}
