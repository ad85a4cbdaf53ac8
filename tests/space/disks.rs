//! Rebalancing, and changes of disks and shapes on stores that are nearly full.

use std::time::Duration;

use fastrand::Rng;
use nix::libc;
use varvefs::code::plan;
use varvefs::fs::{Cancelled, Error, Options};
use varvefs::node::Place;
use varvefs::node::sim::Stop;
use varvefs::store::{self, DiskChange, Health, NodeState};

use crate::pool::{Pool, shape};
use crate::samples::noise;

const MIB: u64 = 1 << 20;
const FILE: usize = 96 << 10;

/// A store whose files are numbered, and hold noise made from their numbers.
struct Numbered {
    pool: Pool,
    files: u64,
}

fn content(number: u64) -> Vec<u8> {
    noise(&mut Rng::with_seed(number), FILE)
}

impl Numbered {
    fn on(mib: &[u64], data: usize, parity: usize) -> Numbered {
        let sizes = Vec::from_iter(mib.iter().map(|it| it * MIB));
        let pool = Pool::on(&sizes, shape(data, parity), Options::default());
        Numbered { pool, files: 0 }
    }

    fn store(&self) -> &store::Store {
        self.pool.fs.store()
    }

    fn free(&self) -> u64 {
        self.store().capacity().free
    }

    /// Saves files until so many hundredths of the store are used, or it refuses.
    fn fill_to(&mut self, percent: u64) {
        loop {
            let capacity = self.store().capacity();
            if percent < 100 && capacity.used * 100 >= capacity.total * percent {
                break;
            }
            match (self.pool).try_save(&self.files.to_string(), &content(self.files)) {
                Ok(()) => self.files += 1,
                Err(error) => break assert_eq!(error.errno(), libc::ENOSPC, "{error}"),
            }
        }
        self.pool.fs.sync().unwrap();
    }

    fn new_disk(&mut self, mib: u64) -> Place {
        let path = format!("/disk{}", self.pool.places.len());
        let place = self.pool.world.add_disk(&path, mib * MIB);
        self.pool.places.push(place.clone());
        place
    }

    fn grow(&self, disks: &[usize], mib: u64) {
        for &disk in disks {
            (self.pool.world).set_capacity(&self.pool.places[disk], mib * MIB);
        }
        self.store().probe();
    }

    fn repair(&self) {
        self.pool.fs.upkeep().repair(&mut |_, _| true).unwrap();
    }

    /// Follows the work that is under way until so many bytes have been written to the disks.
    fn repair_part(&self, bytes: u64) {
        let written = || -> u64 {
            let nodes = self.store().status().nodes;
            nodes.iter().map(|node| node.written_bytes).sum()
        };
        let end = written() + bytes;
        let outcome = self.pool.fs.upkeep().repair(&mut |_, _| written() < end);
        assert!(matches!(outcome, Err(Error::Interrupted)), "{outcome:?}");
    }

    fn after_power_cut(&self, absent: &[usize]) -> Numbered {
        let (pool, files) = (self.pool.after_power_cut(absent), self.files);
        Numbered { pool, files }
    }

    fn members(&self) -> Vec<String> {
        let nodes = self.store().status().nodes;
        nodes.into_iter().map(|node| node.path).collect()
    }

    #[track_caller]
    fn assert_whole(&self) {
        (0..self.files).for_each(|it| self.pool.assert_holds(&it.to_string(), &content(it)));
    }

    /// Healthy, with nothing left to do.
    #[track_caller]
    fn assert_settled(&self) {
        let status = self.store().status();
        let is_online = status.nodes.iter().all(|it| it.state == NodeState::Online);
        let is_done = is_online && status.reshape_remaining_bytes == 0;
        assert!(is_done && status.state == Health::Healthy, "{status:#?}");
        assert_eq!(status.tolerates, i64::from(status.parity));
    }
}

/// A nearly full 2+1 store, two of whose four disks have grown fourfold.
fn lopsided(mib: u64) -> Numbered {
    let mut store = Numbered::on(&[mib; 4], 2, 1);
    store.fill_to(95);
    store.grow(&[0, 1], 4 * mib);
    store
}

#[test]
fn mixed_disks_hold_what_the_best_placement_would() {
    let mixes: [(&[u64], _, _); 6] = [
        (&[32, 16, 8, 8], 2, 1),
        (&[4, 16, 16, 16], 2, 1),
        (&[4000, 8, 6, 5, 4], 2, 1),
        (&[20, 12, 5], 1, 1),
        (&[16, 16, 8, 8, 8, 4, 4, 4], 4, 2),
        (&[12, 11, 10, 9, 8, 7, 6], 3, 2),
    ];
    for (mib, data, parity) in mixes {
        let mut store = Numbered::on(mib, data, parity);
        // An empty store's size is that of the best placement, less the reserve.
        let most = store.free();
        store.fill_to(100);
        let held = store.files * FILE as u64;
        println!("{data}+{parity} on {mib:?}: {}%", held * 100 / most);
        assert!(held * 100 >= most * 95, "{mib:?}: {held} of {most}");
    }
}

#[test]
fn the_reserves_of_a_store_of_a_gib_or_more_take_under_four_percent() {
    let mixes: [(&[u64], _, _); 4] = [
        (&[4, 2, 1, 1], 2, 1),
        (&[1, 4, 4, 4], 2, 1),
        (&[5, 3, 1], 1, 1),
        (&[4, 4, 2, 2, 2, 1, 1, 1], 4, 2),
    ];
    for ((units, data, parity), mib) in mixes
        .iter()
        .flat_map(|it| [256, 2048, 1 << 20].map(|mib| (*it, mib)))
    {
        let sizes = Vec::from_iter(units.iter().map(|it| it * mib));
        let disk = |mib: &u64| plan::Disk {
            bytes: mib * MIB,
            rack: 0,
        };
        let disks = plan::Pool::new(&Vec::from_iter(sizes.iter().map(disk)), 1.0, 0.0).unwrap();
        let most = plan::Candidate::new(&disks, shape(data, parity))
            .unwrap()
            .usable_bytes;
        let free = Numbered::on(&sizes, data, parity).free();
        assert!(free > most / 100 * 96, "{sizes:?}: {free} of {most}");
    }
}

#[test]
fn disks_that_have_grown_give_their_room_unasked_and_then_nothing_moves() {
    let store = lopsided(8);
    let best = Numbered::on(&[32, 32, 8, 8], 2, 1).store().capacity().total;
    assert!(store.store().capacity().total < best * 3 / 4);
    while store.store().repair_step().unwrap() {}
    assert!(store.store().capacity().total > best * 95 / 100);
    store.assert_settled();

    let look = || {
        store.pool.world.advance(Duration::from_secs(3600));
        store.store().probe();
        assert!(!store.store().repair_step().unwrap());
        store.pool.world.counters().changes
    };
    assert_eq!(look(), [(); 5].map(|()| look())[4]);
    store.after_power_cut(&[0]).assert_whole();
}

#[test]
fn a_second_rebalance_moves_nothing() {
    let store = lopsided(8);
    let rebalance = || store.pool.fs.upkeep().rebalance(&mut |_, _| true).unwrap();
    let first = rebalance();
    assert!(first.free_after > first.free_before + 6 * MIB, "{first:?}");
    let read = first.status.repair_read_bytes;
    assert_eq!(rebalance().status.repair_read_bytes, read);
}

#[test]
fn a_writer_that_finds_the_store_full_gets_the_room_that_moves_can_gain() {
    let mut store = lopsided(4);
    let mut best = Numbered::on(&[16, 16, 4, 4], 2, 1);
    best.fill_to(100);
    store.fill_to(100);
    assert!(store.files * 100 >= best.files * 95, "{}", store.files);
}

#[test]
fn no_move_for_room_puts_more_in_one_rack_than_parity_covers() {
    let mut store = Numbered::on(&[4; 3], 2, 1);
    store.fill_to(95);
    for place in [(); 2].map(|()| store.new_disk(1)) {
        store
            .store()
            .add_node(&place, false, Some("shelf".into()))
            .unwrap();
    }
    store.repair();
    store.grow(&[3, 4], 32);
    let done = store.pool.fs.upkeep().rebalance(&mut |_, _| true).unwrap();
    assert!(done.free_after > done.free_before + MIB, "{done:?}");
    store.after_power_cut(&[3, 4]).assert_whole();
}

#[test]
fn nothing_moves_for_room_while_a_disk_is_away() {
    let mut store = Numbered::on(&[16, 8, 8, 8, 8], 2, 1);
    store.fill_to(50);
    let store = store.after_power_cut(&[1]);
    store.grow(&[0], 64);
    store.pool.fs.upkeep().rebalance(&mut |_, _| true).unwrap();
    assert_eq!(store.store().status().repair_read_bytes, 0);
}

#[test]
fn a_power_cut_anywhere_in_a_rebalance_leaves_the_full_parity() {
    let start = lopsided(2);
    // A move and its commit are some twenty changes, so this stops at each of them, in several moves.
    for changes in (1..).step_by(7).take(24) {
        let store = start.after_power_cut(&[]);
        store.pool.world.stop_after(changes, Stop::PowerCut);
        let _ = store.pool.fs.upkeep().rebalance(&mut |_, _| true);
        assert!(store.pool.world.is_down(), "it was done after {changes}");
        store
            .after_power_cut(&[changes as usize % 4])
            .assert_whole();
        let store = store.after_power_cut(&[]);
        assert_eq!(store.store().status().tolerates, 1, "after {changes}");
    }
}

#[test]
fn a_dry_run_writes_nothing_and_comes_true() {
    let mut store = Numbered::on(&[8; 4], 2, 1);
    store.fill_to(60);
    let (old, new) = (store.pool.places[0].clone(), store.new_disk(24));
    let (place, spare, rack) = (store.new_disk(8), false, None);
    for (change, lowers_room) in [
        (DiskChange::Replace { old, new }, false),
        (DiskChange::Add { place, spare, rack }, false),
        (DiskChange::Reshape(shape(2, 2)), true),
        (DiskChange::Reshape(shape(2, 1)), false),
        (DiskChange::Remove(store.pool.places[1].clone()), true),
    ] {
        let changes = store.pool.world.counters().changes;
        let forecast = store.store().forecast(&change).unwrap();
        assert_eq!(store.pool.world.counters().changes, changes);
        assert_eq!(forecast.lowers_room(), lowers_room, "{change:?}");
        assert!(forecast.moved_bytes > MIB, "{change:?}");
        store.store().change_disks(&change).unwrap();
        store.repair();
        let size = store.store().capacity().total;
        let error = size.abs_diff(forecast.size_after);
        assert!(error < size / 25, "{change:?}: {size}, not {forecast:?}");
    }
}

/// Tries some change on some store. If it is accepted, writers take all that they can before it goes on.
fn is_accepted_and_finishes(seed: u64) -> bool {
    let mut rng = Rng::with_seed(seed);
    let count = rng.usize(3..8);
    let any_shape = |rng: &mut Rng| {
        let width = rng.usize(2..=count);
        let parity = rng.usize(1..=(width / 2).min(2));
        (width - parity, parity)
    };
    let any_size = |rng: &mut Rng| [3, 4, 4, 4, 6, 12][rng.usize(..6)];
    let mib = Vec::from_iter((0..count).map(|_| any_size(&mut rng)));
    let (data, parity) = any_shape(&mut rng);
    let mut store = Numbered::on(&mib, data, parity);
    let percent = [40, 60, 80, 95, 100][rng.usize(..5)];
    store.fill_to(percent);
    let old = store.pool.places[rng.usize(..count)].clone();
    let change = match rng.u8(..4) {
        0 => DiskChange::Remove(old),
        1 => {
            let new = store.new_disk(any_size(&mut rng));
            DiskChange::Replace { old, new }
        }
        _ => {
            let (data, parity) = any_shape(&mut rng);
            DiskChange::Reshape(shape(data, parity))
        }
    };
    println!("seed {seed}: {data}+{parity} on {mib:?}, {percent}% full, {change:?}");
    let before = (store.members(), store.store().shape());
    if let Err(error) = store.store().change_disks(&change) {
        assert!(matches!(error, store::Error::Refused(_)), "{error}");
        assert_eq!((store.members(), store.store().shape()), before);
        return false;
    }
    store.fill_to(100);
    if rng.bool() {
        store = store.after_power_cut(&[]);
    }
    store.repair();
    store.assert_settled();
    store.assert_whole();
    true
}

#[test]
fn whatever_is_accepted_finishes_though_writers_take_all_that_they_can() {
    let seeds = std::env::var("VARVEFS_DISK_SEEDS").map_or(40, |it| it.parse().unwrap());
    let run = |seed| std::panic::catch_unwind(|| is_accepted_and_finishes(seed)).ok();
    let outcomes = Vec::from_iter((0..seeds).map(run));
    let seeds_with =
        |outcome| Vec::from_iter((0..outcomes.len()).filter(|&it| outcomes[it] == outcome));
    let [accepted, refused] = [true, false].map(|it| seeds_with(Some(it)).len());
    println!("{accepted} accepted, {refused} refused");
    assert_eq!(seeds_with(None), [0; 0]);
    assert!(accepted > outcomes.len() / 3 && refused > outcomes.len() / 10);
}

#[test]
fn a_dead_disk_of_a_full_store_is_replaced_by_one_of_its_size_and_no_smaller() {
    let mut store = Numbered::on(&[4; 3], 2, 1);
    store.fill_to(100);
    let mut store = store.after_power_cut(&[0]);
    let (old, small, equal) = (
        store.pool.places[0].clone(),
        store.new_disk(3),
        store.new_disk(4),
    );
    let refusal = store.store().replace_node(&old, &small).unwrap_err();
    assert!(refusal.to_string().contains("larger disk"), "{refusal}");
    assert_eq!(store.pool.world.files(&small), []);
    store.store().replace_node(&old, &equal).unwrap();
    store.repair();
    store.assert_settled();
}

#[test]
fn what_is_called_off_is_undone_even_after_a_remount_and_only_once() {
    for kind in 0..3 {
        let mut store = Numbered::on(&[8; 4], 2, 1);
        store.fill_to(50);
        let (members, old) = (store.members(), store.pool.places[0].clone());
        let mut expected = Cancelled::default();
        let change = match kind {
            0 => DiskChange::Remove(old.clone()),
            1 => {
                let (old, new) = (old.clone(), store.new_disk(8));
                DiskChange::Replace { old, new }
            }
            _ => DiskChange::Reshape(shape(2, 2)),
        };
        match change {
            DiskChange::Reshape(_) => expected.shape = Some(shape(2, 1)),
            _ => expected.kept.push(old),
        }
        store.store().change_disks(&change).unwrap();
        store.repair_part(2 * MIB);
        store.fill_to(75);

        let store = store.after_power_cut(&[]);
        let cancel = || store.pool.fs.upkeep().cancel().unwrap();
        assert_eq!([cancel(), cancel()], [expected, Cancelled::default()]);
        store.repair();
        store.assert_settled();
        assert_eq!(
            (store.members(), store.store().shape()),
            (members, shape(2, 1))
        );
        store.after_power_cut(&[1]).assert_whole();
    }
}

#[test]
fn a_replacement_whose_new_disk_has_died_keeps_the_old_one_and_is_called_off() {
    for nodes in [3, 5] {
        let mut store = Numbered::on(&vec![8; nodes], 2, 1);
        store.fill_to(50);
        let (members, new) = (store.members(), store.new_disk(8));
        store
            .store()
            .replace_node(&store.pool.places[0], &new)
            .unwrap();
        store.repair_part(2 * MIB);
        let store = store.after_power_cut(&[nodes]);
        store.repair();
        let old = store.store().status().nodes.swap_remove(0);
        assert_eq!(old.waits_for, Some(new.to_string()));
        assert!(old.used_bytes > MIB);
        assert_eq!(store.pool.fs.upkeep().cancel().unwrap().kept.len(), 1);
        store.repair();
        store.assert_settled();
        assert_eq!(store.members(), members);
    }
}

#[test]
fn a_running_reshape_ends_when_it_is_called_off() {
    let mut store = Numbered::on(&[8; 4], 2, 1);
    store.fill_to(50);
    let upkeep = store.pool.fs.upkeep();
    let mut cancels = 0;
    let outcome = upkeep.reshape(shape(2, 2), &mut |done, _| {
        if done > MIB && cancels == 0 {
            cancels += usize::from(upkeep.cancel().unwrap().shape.is_some());
        }
        assert!(done < 2 * MIB, "it goes on rewriting");
        true
    });
    assert!(outcome.unwrap_err().to_string().contains("called off"));
    store.repair();
    store.assert_settled();
}
