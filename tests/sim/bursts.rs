//! Small commits on slow disks, and small writes beside large ones.

use std::time::Duration;

use varvefs::fs::{Caller, ROOT};
use varvefs::node::sim::Stop;
use varvefs::store::OpenOptions;

use crate::calls::Calls;
use crate::machine::Machine;
use crate::recovery::{Written, machine, open};

/// More than a record of these stores usually carries, and a quarter of a stripe.
const SAVE: usize = 1024;

fn slow_machine() -> Machine {
    let machine = machine(1, (4, 2), 6);
    machine.world.set_sync_time(Duration::from_millis(8));
    machine
}

/// Of 40 small commits in a row, how many make some file of a node longer.
fn appending_commits(mut machine: Machine) -> usize {
    let store = open(&mut machine);
    let appends = |_: &u32| {
        let before = machine.world.files(&machine.disks[0]);
        Written::to(&store, SAVE);
        store.commit(b"rows", &[]).unwrap();
        machine.world.files(&machine.disks[0]) != before
    };
    (0..40).filter(appends).count()
}

#[test]
fn on_slow_disks_most_of_a_burst_only_overwrites_the_zeros_of_the_journal() {
    assert_eq!(appending_commits(machine(1, (4, 2), 6)), 40);
    assert!(appending_commits(slow_machine()) <= 13);
}

#[test]
fn a_burst_survives_a_power_cut_at_any_step_and_then_the_loss_of_two_nodes() {
    for changes in 1..150 {
        let mut machine = slow_machine();
        let (store, mut acknowledged) = (open(&mut machine), Vec::new());
        machine.world.stop_after(changes, Stop::PowerCut);
        while !machine.world.is_down() {
            let written = Written::to(&store, SAVE);
            acknowledged.extend(store.commit(b"rows", &[]).ok().map(|_| written));
        }
        for lost in [changes, changes + 1] {
            machine.world.unplug(&machine.disks[lost as usize % 6]);
        }
        let store = open(&mut machine);
        let is_kept = |written: &Written| written.is_in(&store);
        assert!(acknowledged.iter().all(is_kept), "at change {changes}");
    }
}

#[test]
fn trimming_takes_away_the_zeros_of_a_burst() {
    let mut machine = slow_machine();
    let store = open(&mut machine);
    (0..4).for_each(|_| _ = store.commit(b"rows", &[]).unwrap());
    let length = || {
        let mut files = machine.world.files(&machine.disks[0]).into_iter();
        files.find(|it| it.0.starts_with("journal-")).unwrap().1
    };
    assert!(length() > store.journal_bytes());
    store.trim_journal().unwrap();
    assert_eq!(length(), store.journal_bytes());
}

#[test]
fn a_note_is_saved_at_once_while_a_copy_waits_but_not_without_end() {
    let mut machine = machine(1, (1, 0), 1);
    let disks = machine.disks.clone();
    let fs = machine.mount(&disks, OpenOptions::default(), None).unwrap();
    let create = |name: &str| fs.create_file(ROOT, name.as_ref(), &Caller::ROOT).unwrap();
    let (copy, note, mib) = (create("copy"), create("note"), vec![1; 1 << 20]);
    // Nothing packs these bytes, so the last of them fills the memory.
    (0..=56).for_each(|number| fs.write(copy, number << 20, &mib).unwrap());
    let at_once = |handle, offset, bytes: &[u8]| {
        let outcome = fs
            .foreground()
            .attempt(|it| it.write(handle, offset, bytes));
        outcome
            .map_err(|error| assert!(error.would_block()))
            .is_ok()
    };
    assert!(!at_once(copy, 57 << 20, &mib));
    let passed = (0..1000).take_while(|&offset| at_once(note, offset, b"x"));
    assert_eq!(passed.count(), 64);
}
