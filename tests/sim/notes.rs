//! What a store remembers for its operator from one mount to the next.

use std::time::Duration;

use varvefs::store::LastScrub;

use crate::machine::DISK_BYTES;
use crate::recovery::{Written, machine, open, shares_healed_by_scrub};

#[test]
fn sizes_errors_and_the_last_scrub_outlive_the_mount_and_the_journal() {
    let mut machine = machine(1, (2, 1), 3);
    let (store, bad) = (open(&mut machine), machine.disks[0].clone());
    Written::to(&store, 10_000);
    store.commit(b"x", &[]).unwrap();
    let (share, _) = machine.world.files(&bad).pop().unwrap();
    assert!(machine.world.flip_bit(&bad, &share, 0, 0));
    assert_eq!(shares_healed_by_scrub(&store), 1);
    let scrub = LastScrub {
        time: 7,
        checked_bytes: 10_000,
        healed: 1,
        damaged: 0,
    };
    store.note_scrub(scrub).unwrap();
    store.restart_journal(b"y", &[]).unwrap();
    machine.world.cut_power();
    machine.world.unplug(&bad);

    let status = open(&mut machine).status();
    let node = &status.nodes[0];
    assert_eq!((node.errors, node.recent_errors), (1, 0));
    assert_eq!(node.last_known_bytes, Some(DISK_BYTES));
    assert_eq!(status.last_scrub, Some(scrub));
}

#[test]
fn a_disk_that_changes_its_size_is_noted_by_the_next_commit_and_not_before() {
    let mut machine = machine(1, (2, 1), 3);
    let (store, world) = (open(&mut machine), &machine.world);
    let changes = world.counters().changes;
    world.set_capacity(&machine.disks[0], 2 * DISK_BYTES);
    for _ in 0..3 {
        world.advance(Duration::from_secs(700));
        store.probe();
    }
    assert_eq!(world.counters().changes, changes);
    store.commit(b"x", &[]).unwrap();
    let size = store.status().nodes[0].last_known_bytes;
    assert_eq!(size, Some(2 * DISK_BYTES));
}
