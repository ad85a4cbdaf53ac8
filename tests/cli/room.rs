//! The room of real disks: forecasts, rebalancing, calling a change off, full disks, and moving in.

use std::fs;

use varvefs::code::{Family, Shape};
use varvefs::node::Place;
use varvefs::store::{DiskChange, Environment, OpenOptions, Store};

use crate::PROJECT;
use crate::rig::{Rig, wait_until};

/// Puts an empty tmpfs of so many MiB at each path, with a directory `node` on it.
fn disks(rig: &Rig, paths: &str, mib: u32) {
    let make = format!("mkdir -p $it; mount -t tmpfs -o size={mib}M none $it; mkdir $it/node");
    rig.shell(&format!("for it in {paths}; do {make}; done"))
        .ok();
}

/// A mounted 2+1 store on the disks `a` to `d`, of 16 MiB each, with a file of so many MiB.
fn four_disks(mib: u32) -> Rig {
    let rig = Rig::empty(0);
    disks(&rig, "a b c d", 16);
    rig.shell(&format!(
        "varvefs init --data 2 --parity 1 {{a..d}}/node; varvefs mount a/node mnt
         head -c {mib}M /dev/urandom | tee original > mnt/file; varvefs sync mnt"
    ))
    .ok();
    rig
}

fn free_mib(rig: &Rig) -> u64 {
    rig.status()["space"]["free_bytes"].as_u64().unwrap() >> 20
}

#[test]
fn mixed_disks_take_95_percent_of_the_most_that_fits() {
    let rig = Rig::empty(0);
    for (paths, mib) in [("a", 960), ("b", 480), ("c d", 240)] {
        disks(&rig, paths, mib);
    }
    rig.shell(
        "varvefs init --data 2 --parity 1 {a..d}/node; varvefs mount a/node mnt
         cat /dev/urandom > mnt/file",
    )
    .fails(1, "No space");
    rig.run(&["sync", "mnt"]).ok();
    let held = fs::metadata(rig.path("file")).unwrap().len() >> 20;
    assert!(held >= 960 * 95 / 100, "{held} of 960 MiB");
}

#[test]
fn a_dry_run_changes_nothing_and_the_real_one_warns_if_room_falls() {
    let rig = four_disks(8);
    disks(&rig, "e", 16);
    for change in [
        "node add --dry-run mnt e/node",
        "node remove --dry-run mnt a/node",
        "node replace --dry-run mnt a/node e/node",
        "reshape --dry-run --parity 2 mnt",
    ] {
        let said = rig.shell(&format!("varvefs {change}")).ok();
        let has = |word: &&str| said.contains(word);
        assert!(["Before:", "After:", "To move:"].iter().all(has), "{said}");
    }
    let status = rig.status();
    assert_eq!(status["nodes"].as_array().unwrap().len(), 4);
    assert_eq!(status["parity"], 1);
    assert_eq!(rig.shell("ls -A e/node").ok(), "");
    rig.shell("varvefs reshape --dry-run --data 4 mnt")
        .fails(1, "needs 5 nodes");

    assert_eq!(rig.shell("varvefs node add mnt e/node").exits(0).stderr, "");
    rig.shell("varvefs node remove mnt a/node")
        .fails(0, "warning: this lowers the room");
    rig.shell("varvefs reshape --parity 2 mnt")
        .fails(0, "warning: this lowers the room");
}

#[test]
fn disks_that_grow_give_their_room_with_no_command() {
    let rig = four_disks(34);
    assert!(free_mib(&rig) < 8);
    rig.shell("mount -o remount,size=64M a; mount -o remount,size=64M b")
        .ok();
    wait_until("the shares have moved", || free_mib(&rig) >= 18);
    rig.run(&["rebalance", "mnt"]).ok();
    assert!(rig.run(&["rebalance", "mnt"]).ok().contains("gain no more"));
    rig.shell("cmp original mnt/file").ok();
}

/// Records a change on the unmounted store, as if the mount had ended just after accepting it.
fn leave_unfinished(rig: &Rig, change: DiskChange) {
    rig.unmount();
    let hints = [node(rig, "a")];
    let store = Store::open(Environment::system(), &hints, OpenOptions::default()).unwrap();
    store.change_disks(&change).unwrap();
    store.close().unwrap();
}

fn node(rig: &Rig, disk: &str) -> Place {
    Place(rig.scratch.join(disk).join("node").into())
}

#[test]
fn a_reshape_goes_on_by_itself_after_a_remount() {
    let rig = four_disks(8);
    let shape = Shape::new(Family::Sec, 2, 2, None).unwrap();
    leave_unfinished(&rig, DiskChange::Reshape(shape));
    let said = rig
        .shell("varvefs mount -o ro a/node mnt; varvefs status mnt")
        .stdout;
    assert!(said.contains("left to rewrite"), "{said}");
    rig.shell("varvefs unmount mnt; varvefs mount a/node mnt")
        .ok();
    wait_until("all has the new parity", || rig.status()["tolerates"] == 2);
}

#[test]
fn a_replacement_that_cannot_go_on_is_called_off() {
    let rig = four_disks(8);
    let said = rig.run(&["cancel", "mnt"]).ok();
    assert!(said.contains("Nothing was under way"), "{said}");
    rig.shell("varvefs node remove mnt d/node").ok();
    let (old, new) = (node(&rig, "a"), node(&rig, "d"));
    leave_unfinished(&rig, DiskChange::Replace { old, new });
    rig.shell("umount d; varvefs mount a/node mnt").ok();
    assert!(
        rig.run(&["status", "mnt"])
            .stdout
            .contains("varvefs cancel")
    );
    assert!(rig.run(&["cancel", "mnt"]).ok().contains("a/node stays"));
    assert_eq!(rig.status()["nodes"].as_array().unwrap().len(), 3);
    rig.shell("varvefs status mnt; cmp original mnt/file").ok();
}

#[test]
fn status_tells_a_full_disk_from_a_broken_one() {
    let rig = four_disks(1);
    rig.shell("cat /dev/zero > a/other").fails(1, "No space");
    rig.shell("for it in {1..20}; do head -c 200K /dev/urandom > mnt/$it; sync mnt/$it; done")
        .ok();
    let status = rig.status();
    let (full, other) = (&status["nodes"][0], &status["nodes"][1]);
    assert!(full["full"] == true && other["full"] == false, "{status}");
    assert!(
        full["state"] != "failing" && full["errors"] == 0,
        "{status}"
    );
    let said = rig.run(&["status", "mnt"]).stdout;
    assert!(said.contains("a/node is full, not broken"), "{said}");
    assert!(!said.contains("node replace"), "{said}");

    fs::remove_file(rig.scratch.join("a/other")).unwrap();
    wait_until("the disk is in use again", || {
        let status = rig.status();
        status["state"] == "healthy" && status["nodes"][0]["full"] == false
    });
}

#[test]
fn a_node_that_is_left_behind_for_lack_of_room_is_full_and_not_failing() {
    let rig = four_disks(1);
    rig.shell("varvefs unmount mnt; truncate -s 0 a/node/ballast; cat /dev/zero > a/other")
        .fails(1, "No space");
    rig.shell("varvefs mount a/node mnt").ok();
    let node = &rig.status()["nodes"][0];
    assert!(node["state"] == "full" && node["errors"] == 0, "{node}");
    let said = rig.run(&["status", "mnt"]).exits(3).stdout;
    assert!(said.contains("a/node is full, not broken"), "{said}");
    fs::remove_file(rig.scratch.join("a/other")).unwrap();
    rig.wait_until_healthy();
}

/// The blocks of commands under "Moving in", with their paths inside the rig.
fn moving_in(rig: &Rig) -> Vec<String> {
    let manual = fs::read_to_string(format!("{PROJECT}/docs/operating.md")).unwrap();
    let section = manual.split("\n## Moving in\n").nth(1).unwrap();
    let blocks = section
        .split("\n## ")
        .next()
        .unwrap()
        .split("```sh\n")
        .skip(1);
    let inside = format!(" {}/", rig.scratch.display());
    let block = |text: &str| text.split("```").next().unwrap().replace(" /", &inside);
    blocks.map(block).collect()
}

/// Files of the kinds that the options of `rsync` are there for, and a copy to compare with.
fn old_files(rig: &Rig, disk: &str, name: &str, mib: u32) {
    rig.shell(&format!(
        "mkdir -p {disk}/{name} expected; cd {disk}/{name}; head -c {mib}M /dev/urandom > film
         echo text > note; ln note linked; ln -s note pointer; truncate -s 1M holes; chmod 640 note
         cp -a . {}/expected/{name}",
        rig.scratch.display()
    ))
    .ok();
}

#[test]
fn moving_in_to_empty_disks_works_as_the_manual_says() {
    let rig = Rig::empty(0);
    rig.shell("mkdir -p mnt/disk{1..3} srv/files").ok();
    old_files(&rig, "old/pool", "all", 1);
    rig.shell(&moving_in(&rig)[0]).ok();
    rig.shell("diff -r expected srv/files; test srv/files/all/note -ef srv/files/all/linked")
        .ok();
}

#[test]
fn moving_in_one_disk_at_a_time_works_as_the_manual_says() {
    let rig = Rig::empty(0);
    disks(&rig, "mnt/new{1,2} mnt/old{1..3}", 16);
    rig.shell("rmdir mnt/*/node; mkdir -p srv/files").ok();
    let blocks = moving_in(&rig);
    let [_, start, copy, add] = &blocks[..] else {
        panic!("the section has other steps: {blocks:?}")
    };
    rig.shell(start).ok();
    for number in 1..=3 {
        let (old, wider) = (format!("old{number}"), format!("--data {}", number + 1));
        old_files(&rig, &format!("mnt/{old}"), &old, 11);
        assert_eq!(rig.shell(&copy.replace("old1", &old)).ok(), "");
        let said = rig.shell(&add.replace("old1", &old).replace("--data 2", &wider));
        assert_eq!(said.exits(0).stderr, "");
    }
    rig.shell(
        "varvefs unmount srv/files; umount mnt/new1; rmdir mnt/new1; varvefs mount mnt/old3 srv/files
         diff -r expected srv/files",
    )
    .ok();
}

#[test]
fn a_failed_store_is_not_reshaped_to_less_room_than_its_whole_files_need() {
    let rig = Rig::empty(0);
    disks(&rig, "a b c d", 24);
    rig.shell(
        "varvefs init {a..d}/node; varvefs mount a/node mnt; varvefs policy --archive mnt
         for it in {1..15}; do mkdir mnt/$it; head -c 3M /dev/urandom > mnt/$it/film; ((it % 3)) || varvefs compact mnt; done
         varvefs unmount mnt; umount c d; varvefs mount -o degraded a/node mnt",
    )
    .ok();
    rig.shell("varvefs reshape --data 1 --parity 1 mnt")
        .fails(1, "choose less parity");
    let said = rig
        .shell("varvefs reshape --dry-run --data 2 --parity 0 mnt")
        .ok();
    let after = said
        .split("After:")
        .nth(1)
        .unwrap()
        .split_whitespace()
        .next();
    assert!(after.unwrap().parse::<f64>().unwrap() < 48.0, "{said}");
}
