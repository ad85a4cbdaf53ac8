//! Which line of the journal wins, and what becomes of the nodes that hold another.

use std::sync::Arc;

use varvefs::node::Place;
use varvefs::node::sim::Stop;
use varvefs::store::{DiskChange, Health, NodeState, OpenOptions, Store, Stream};

use crate::machine::Machine;
use crate::mishaps::DEGRADED;
use crate::recovery::{Written, machine, open, repair, restart, try_open};

/// Mounts only these nodes, if need be as degraded, and perhaps writes.
fn use_alone(machine: &mut Machine, nodes: &[usize], writes: bool) -> Option<Written> {
    let (world, disks) = (machine.world.clone(), machine.disks.clone());
    let others = (0..disks.len()).filter(|at| !nodes.contains(at));
    others.for_each(|at| world.unplug(&disks[at]));
    let store = try_open(machine, DEGRADED).unwrap();
    let written = writes.then(|| commit(&store));
    store.close().unwrap();
    disks.iter().for_each(|place| world.plug(place));
    written
}

fn commit(store: &Store) -> Written {
    let written = Written::to(store, 10_000);
    store.commit(b"x", &[]).unwrap();
    written
}

fn left_alone(store: &Store) -> Vec<String> {
    let nodes = store.status().nodes.into_iter();
    nodes.filter_map(|node| node.left_alone).collect()
}

fn shares(machine: &Machine, place: &Place) -> Vec<String> {
    let names = machine.world.files(place).into_iter().map(|file| file.0);
    names.filter(|name| name.starts_with("segment-")).collect()
}

fn edit_journal(machine: &Machine, place: &Place, edit: impl Fn(Vec<u8>) -> Option<Vec<u8>>) {
    let files = machine.world.contents(place).into_iter();
    for (name, bytes) in files.filter(|file| file.0.starts_with("journal-")) {
        let world = &machine.world;
        world.replace_file(place, &name, edit(bytes).as_deref());
    }
}

fn cut_power(machine: &Machine, store: Arc<Store>) {
    machine.world.cut_power();
    drop(store);
    restart(machine);
}

#[test]
fn a_side_of_a_fork_that_was_only_mounted_gives_way_whatever_its_epoch() {
    for (idle, busy) in [(&[0][..], &[1, 2][..]), (&[1, 2], &[0])] {
        let mut machine = machine(1, (1, 2), 3);
        (0..3).for_each(|_| _ = use_alone(&mut machine, idle, false));
        let written = use_alone(&mut machine, busy, true).unwrap();
        let store = open(&mut machine);
        repair(&machine, &store);
        assert!(written.is_in(&store));
        assert_eq!(store.status().tolerates, 2);
    }
}

#[test]
fn of_two_sides_that_wrote_the_majority_mounts_and_the_other_is_reported() {
    let mut machine = machine(1, (1, 2), 3);
    (0..3).for_each(|_| _ = use_alone(&mut machine, &[0], true));
    let written = use_alone(&mut machine, &[1, 2], true).unwrap();
    let before = machine.world.contents(&machine.disks[0]);
    let store = open(&mut machine);
    repair(&machine, &store);
    assert!(written.is_in(&store) && store.is_writable());
    assert_eq!(left_alone(&store), ["/disk0"]);
    assert!(machine.world.contents(&machine.disks[0]) == before);

    machine.world.wipe(&machine.disks[0]);
    repair(&machine, &store);
    assert_eq!(store.status().state, Health::Healthy);
    assert_eq!(left_alone(&store), [""; 0]);
}

#[test]
fn a_mirror_whose_halves_both_wrote_is_refused() {
    let mut machine = machine(1, (1, 1), 2);
    use_alone(&mut machine, &[0], true);
    use_alone(&mut machine, &[1], true);
    let refusal = try_open(&mut machine, DEGRADED).err();
    assert!(refusal.unwrap().to_string().contains("two parts"));
}

#[test]
fn one_disk_with_a_longer_journal_does_not_make_five_drop_a_segment() {
    let mut machine = machine(1, (4, 2), 6);
    let store = open(&mut machine);
    let written = commit(&store);
    store.close().unwrap();
    let mut copy = machine.after_power_cut();
    let store = open(&mut copy);
    store.commit(b"x", &[store.segments()[0].id]).unwrap();
    store.restart_journal(b"y", &[]).unwrap();
    let place = &copy.disks[2];
    machine.world.restore(place, &copy.world.image(place));
    let store = open(&mut machine);
    assert!(written.is_in(&store));
    assert_eq!(left_alone(&store), ["/disk2"]);
}

#[test]
fn a_copy_made_under_a_mount_does_not_fence_the_last_commit_of_the_majority() {
    for (shape, mounts) in [((4, 2), 1), ((1, 5), 1), ((1, 5), 2), ((2, 4), 3)] {
        let mut machine = machine(1, shape, 6);
        let store = open(&mut machine);
        store.restart_journal(b"x", &[]).unwrap();
        let mut copy = machine.after_power_cut();
        (0..mounts).for_each(|_| drop(open(&mut copy)));
        let written = commit(&store);
        cut_power(&machine, store);
        let place = &copy.disks[2];
        machine.world.restore(place, &copy.world.image(place));
        assert!(written.is_in(&open(&mut machine)), "{shape:?}, {mounts}");
    }
}

#[test]
fn a_dropped_segment_leaves_a_node_that_was_away_for_several_checkpoints() {
    for loses_its_journal in [false, true] {
        let mut machine = machine(1, (1, 2), 3);
        let (store, away) = (open(&mut machine), machine.disks[0].clone());
        commit(&store);
        machine.world.unplug(&away);
        cut_power(&machine, store);
        let store = open(&mut machine);
        store.commit(b"x", &[store.segments()[0].id]).unwrap();
        (0..3).for_each(|_| _ = store.restart_journal(b"y", &[]).unwrap());
        store.close().unwrap();
        edit_journal(&machine, &away, |it| (!loses_its_journal).then_some(it));
        assert_eq!(shares(&machine, &away).len(), 1);
        machine.world.plug(&away);
        open(&mut machine);
        assert_eq!(shares(&machine, &away), [""; 0]);
    }
}

#[test]
fn shares_that_no_record_accounts_for_stay_on_a_node_without_a_label() {
    let mut machine = machine(1, (2, 1), 3);
    let (store, place) = (open(&mut machine), machine.disks[0].clone());
    commit(&store);
    store.close().unwrap();
    let (world, stray) = (machine.world.clone(), "segment-00000002-0");
    world.replace_file(&place, "label", None);
    world.replace_file(&place, stray, Some(b"stray"));
    for _ in 0..2 {
        let store = open(&mut machine);
        commit(&store);
        store.restart_journal(b"y", &[]).unwrap();
        assert_eq!(store.status().nodes[0].unexplained, [stray]);
        store.close().unwrap();
    }
    let file = (stray.to_owned(), b"stray".to_vec());
    assert!(world.contents(&place).contains(&file));
    world.replace_file(&place, stray, None);
    assert_eq!(open(&mut machine).status().nodes[0].unexplained, [""; 0]);
}

#[test]
fn journals_that_are_all_cut_inside_a_record_after_a_crash_cost_no_share() {
    let mut machine = machine(1, (2, 1), 3);
    let store = open(&mut machine);
    let cut = store.journal_bytes() as usize + 30;
    commit(&store);
    cut_power(&machine, store);
    for place in &machine.disks {
        edit_journal(&machine, place, |bytes| Some(bytes[..cut].to_vec()));
    }
    let nodes = open(&mut machine).status().nodes;
    for (node, place) in nodes.iter().zip(&machine.disks) {
        assert_eq!(shares(&machine, place).len(), 1);
        assert_eq!(node.unexplained, shares(&machine, place));
    }
}

#[test]
fn a_label_that_is_lost_under_a_mount_is_written_again() {
    let mut machine = machine(1, (2, 1), 3);
    let (store, place) = (open(&mut machine), machine.disks[0].clone());
    commit(&store);
    machine.world.unplug(&place);
    machine.world.replace_file(&place, "label", None);
    commit(&store);
    machine.world.plug(&place);
    store.probe();
    repair(&machine, &store);
    assert_eq!(store.status().state, Health::Healthy);
    assert_eq!(store.scrub_records().unwrap(), 0);
}

#[test]
fn a_node_that_is_being_emptied_under_a_mount_is_not_taken_back_meanwhile() {
    let mut machine = machine(1, (2, 1), 3);
    let (store, place) = (open(&mut machine), machine.disks[0].clone());
    commit(&store);
    machine.world.unplug(&place);
    (0..2).for_each(|_| store.probe());
    machine.world.plug(&place);
    let mut files = machine.world.files(&place);
    files.sort_by_key(|(name, _)| name != "label");
    files.pop();
    for (name, _) in files {
        machine.world.replace_file(&place, &name, None);
        store.probe();
        assert_eq!(store.status().nodes[0].state, NodeState::Missing);
    }
}

#[test]
fn changes_in_memory_stay_readable_when_too_few_nodes_are_left_to_store_them() {
    let mut machine = machine(1, (2, 1), 3);
    let (store, disks) = (open(&mut machine), machine.disks.clone());
    let written = Written::to(&store, 10_000);
    disks[1..].iter().for_each(|it| machine.world.unplug(it));
    store.declare_lost(&disks[1]).unwrap();
    let refusal = store.declare_lost(&disks[2]).unwrap_err();
    assert!(refusal.to_string().contains("copy them out"));
    assert!(written.is_in(&store));
}

#[test]
fn only_the_nodes_that_are_named_are_declared_lost_and_they_may_return() {
    let mut machine = machine(1, (1, 2), 3);
    let (store, disks) = (open(&mut machine), machine.disks.clone());
    let refusal = store.declare_lost(&disks[1]).unwrap_err();
    assert!(refusal.to_string().contains("is not lost"));
    let written = Written::to(&store, 10_000);
    disks[1..].iter().for_each(|it| machine.world.unplug(it));
    store.declare_lost(&disks[1]).unwrap();
    assert!(store.commit(b"x", &[]).is_err());
    store.declare_lost(&disks[2]).unwrap();
    store.commit(b"x", &[]).unwrap();

    disks[1..].iter().for_each(|it| machine.world.plug(it));
    repair(&machine, &store);
    machine.world.unplug(&disks[0]);
    cut_power(&machine, store);
    let store = try_open(&mut machine, OpenOptions::default()).unwrap();
    assert!(store.is_writable() && written.is_in(&store));
}

#[test]
fn a_copy_that_has_forgotten_where_it_parted_does_not_overwrite_the_originals() {
    for (shape, nodes) in [((2, 1), 3), ((1, 2), 3), ((1, 1), 2)] {
        let mut machine = machine(1, shape, nodes);
        open(&mut machine).close().unwrap();
        let mut copy = machine.after_power_cut();
        let written = use_alone(&mut machine, &[0, 1, 2], true).unwrap();
        let store = open(&mut copy);
        commit(&store);
        store.seal(Stream::Fresh);
        store.commit(b"x", &[store.segments()[0].id]).unwrap();
        for _ in 0..1100 {
            store.set_shape(store.shape()).unwrap();
        }
        store.restart_journal(b"y", &[]).unwrap();
        store.close().unwrap();
        let place = &copy.disks[1];
        machine.world.restore(place, &copy.world.image(place));
        match try_open(&mut machine, OpenOptions::default()) {
            Ok(store) => assert!(written.is_in(&store) && nodes == 3, "{shape:?}"),
            Err(refusal) => assert!(nodes == 2, "{refusal}"),
        }
    }
}

#[test]
fn a_backup_laid_over_the_majority_costs_them_no_newer_share() {
    let mut machine = machine(1, (2, 1), 3);
    open(&mut machine).close().unwrap();
    let (world, disks) = (machine.world.clone(), machine.disks.clone());
    let backup = [0, 1].map(|at| world.contents(&disks[at]));
    use_alone(&mut machine, &[0, 1, 2], true);
    for (place, files) in disks.iter().zip(backup) {
        files
            .iter()
            .for_each(|(name, bytes)| world.replace_file(place, name, Some(bytes)));
    }
    open(&mut machine);
    assert!(disks.iter().all(|place| shares(&machine, place).len() == 1));
}

#[test]
fn a_node_that_has_lost_its_journal_makes_no_majority_with_a_stale_one() {
    for (lost, crashes) in [
        (["journal", "label"], false),
        (["journal", "segment"], false),
        (["journal"; 2], true),
    ] {
        let mut machine = machine(1, (1, 2), 3);
        let (world, disks) = (machine.world.clone(), machine.disks.clone());
        use_alone(&mut machine, &[0, 1, 2], true);
        world.unplug(&disks[2]);
        let store = open(&mut machine);
        let written = commit(&store);
        if !crashes {
            store.close().unwrap();
        }
        cut_power(&machine, store);
        for (name, _) in world.files(&disks[1]) {
            if lost.iter().any(|kind| name.starts_with(kind)) {
                world.replace_file(&disks[1], &name, None);
            }
        }
        world.plug(&disks[2]);
        world.unplug(&disks[0]);
        if let Ok(store) = try_open(&mut machine, OpenOptions::default()) {
            repair(&machine, &store);
            assert!(!store.is_writable(), "{lost:?}");
        }
        world.plug(&disks[0]);
        let store = open(&mut machine);
        repair(&machine, &store);
        assert!(written.is_in(&store) && store.status().state == Health::Healthy);
    }
}

#[test]
fn an_unexplained_share_survives_a_power_cut_at_each_step_of_the_mount_that_finds_it() {
    for step in 1..30 {
        let mut machine = machine(1, (2, 1), 3);
        use_alone(&mut machine, &[0, 1, 2], true);
        let (world, place, stray) = (
            machine.world.clone(),
            machine.disks[0].clone(),
            "segment-00000009-0",
        );
        world.replace_file(&place, "label", None);
        world.replace_file(&place, stray, Some(b"stray"));
        world.stop_after(step, Stop::PowerCut);
        drop(try_open(&mut machine, OpenOptions::default()));
        assert_eq!(
            open(&mut machine).status().nodes[0].unexplained,
            [stray],
            "step {step}"
        );
    }
}

#[test]
fn a_node_that_was_rolled_back_to_its_start_survives_a_crash_at_each_step_of_its_return() {
    for step in 1..30 {
        let mut machine = machine(1, (1, 1), 2);
        let (world, place) = (machine.world.clone(), machine.disks[0].clone());
        let image = world.image(&place);
        let written = use_alone(&mut machine, &[0, 1], true).unwrap();
        world.restore(&place, &image);
        world.stop_after(step, Stop::PowerCut);
        drop(try_open(&mut machine, OpenOptions::default()));
        let store = open(&mut machine);
        assert!(
            written.is_in(&store) && left_alone(&store).is_empty(),
            "step {step}"
        );
    }
}

#[test]
fn a_torn_record_by_which_a_node_leaves_a_bare_majority_is_no_fork() {
    for step in 1..40 {
        let mut machine = machine(1, (2, 1), 6);
        let (world, disks) = (machine.world.clone(), machine.disks.clone());
        disks[4..].iter().for_each(|it| world.unplug(it));
        let store = open(&mut machine);
        store
            .change_disks(&DiskChange::Remove(disks[0].clone()))
            .unwrap();
        world.stop_after(step, Stop::Crash);
        while store.repair_step().unwrap_or(false) {}
        world.cancel_stop();
        world.crash();
        drop(store);
        world.restart();
        disks[4..].iter().for_each(|it| world.plug(it));
        world.unplug(&disks[1]);
        let store = open(&mut machine);
        commit(&store);
        world.plug(&disks[1]);
        repair(&machine, &store);
        assert_eq!(left_alone(&store), [""; 0], "step {step}");
    }
}
