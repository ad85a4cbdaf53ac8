//! What `df` and `status` say, and that metadata outlives data.

use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use varvefs::fs::{Caller, Options, Policy, Usage};
use varvefs::store::Health;

use crate::calls::Calls;
use crate::pool::Pool;
use crate::samples::{KIB, MIB, noise};

fn usage(pool: &Pool) -> Usage {
    pool.fs.sync().unwrap();
    pool.fs.census().usage(Duration::ZERO);
    pool.fs.census().count_if_wanted().unwrap();
    pool.fs.census().usage(Duration::ZERO)
}

#[track_caller]
fn assert_near(found: u64, wanted: usize) {
    assert!(
        found.abs_diff(wanted as u64) < 200 << 10,
        "{found} is not about {wanted}"
    );
}

fn without_history() -> Pool {
    let pool = Pool::with(64 << 20, Options::default());
    let versions = pool.fs.versions();
    versions
        .set_policy(&Caller::ROOT, Path::new(""), Some(Policy::NONE))
        .unwrap();
    pool
}

#[test]
fn history_is_counted_by_what_it_stores() {
    let (pool, mut rng) = (Pool::new(), Rng::with_seed(1));
    pool.save("film", &noise(&mut rng, 4 * MIB));
    pool.save("log", &b"the same line\n".repeat(MIB));
    pool.delete("log");
    assert_near(usage(&pool).history_bytes, 0);
    assert_near(usage(&pool).current_bytes, 4 * MIB);
    pool.save("log", &b"another line\n".repeat(MIB));
    pool.delete("film");
    assert_near(usage(&pool).history_bytes, 4 * MIB);
    assert_near(usage(&pool).current_bytes, 0);
}

#[test]
fn a_file_without_history_is_free_space_once_it_is_deleted_and_closed() {
    let (pool, mut rng) = (without_history(), Rng::with_seed(2));
    ["a", "b", "c"]
        .into_iter()
        .for_each(|name| pool.save(name, &noise(&mut rng, 6 * MIB)));
    let before = usage(&pool).free_bytes as usize;
    let open = pool.open("a", false).unwrap();
    pool.delete("a");
    assert_near(usage(&pool).free_bytes, before);
    pool.fs.release(open);
    pool.fs.evict(open.ino);
    assert_near(usage(&pool).free_bytes, before + 6 * MIB);
    pool.save("b", b"");
    assert_near(usage(&pool).free_bytes, before + 12 * MIB);
    assert_near(usage(&pool).history_bytes, 0);
    pool.fs.compactor().compact_in_background().unwrap();
    assert_near(usage(&pool).free_bytes, before + 12 * MIB);
}

#[test]
fn bytes_that_another_file_shares_are_not_free_for_long() {
    let (pool, mut rng) = (without_history(), Rng::with_seed(3));
    pool.save("a", &noise(&mut rng, 6 * MIB));
    let copy = pool.open("b", false).unwrap();
    pool.fs
        .copy_range((pool.find("a").unwrap(), 0), (copy, 0), 6 << 20)
        .unwrap();
    pool.fs.release(copy);
    let before = usage(&pool).free_bytes as usize;
    pool.delete("a");
    pool.fs.compactor().compact_in_background().unwrap();
    assert_near(usage(&pool).free_bytes, before);
}

#[test]
fn an_absent_disk_counts_as_large_as_it_was() {
    let pool = Pool::new();
    pool.world.set_capacity(&pool.places[0], 32 << 20);
    pool.save("film", &noise(&mut Rng::with_seed(4), 8 * MIB));
    pool.fs.sync().unwrap();
    let pool = pool.after_power_cut(&[]);
    let before = usage(&pool).free_bytes as usize;
    assert!(before < 120 * MIB);
    assert_near(usage(&pool.after_power_cut(&[0])).free_bytes, before);
}

#[test]
fn the_ballast_follows_the_metadata() {
    let (pool, mut rng) = (Pool::new(), Rng::with_seed(5));
    let held = || {
        pool.fs.sync_and_release().unwrap();
        pool.fs.store().probe();
        pool.space(0).ballast
    };
    let at_first = held();
    assert!((4 << 20..5 << 20).contains(&at_first), "{at_first}");
    for _ in 0..8000 {
        pool.save(
            &String::from_iter((0..200).map(|_| rng.alphanumeric())),
            b"",
        );
    }
    assert!(held() > at_first + (1 << 20));
}

#[test]
fn what_was_accepted_is_kept_whenever_another_program_fills_the_disks() {
    // The disks are filled after so many MiB, and the packer runs once in so many.
    for (filled_at, pace) in [(0, 1), (5, 50), (29, 7), (29, 50)] {
        let (pool, mut rng) = (Pool::with(64 << 20, Options::default()), Rng::with_seed(7));
        let (handle, mut bytes) = (pool.open("file", false).unwrap(), Vec::new());
        for number in 0..61 {
            if number == filled_at {
                pool.places.iter().for_each(|place| pool.world.fill(place));
            }
            let part = noise(&mut rng, MIB);
            if pool.fs.write(handle, bytes.len() as u64, &part).is_ok() {
                bytes.extend(part);
            }
            if number % pace == 0 {
                pool.fs.pump().unwrap();
            }
        }
        pool.fs.store().probe();
        pool.fs.sync().unwrap();
        pool.after_power_cut(&[]).assert_holds("file", &bytes);
    }
}

#[test]
fn two_dead_disks_and_bad_bits_on_two_more_do_not_cost_the_names() {
    let pool = Pool::new();
    (0..500).for_each(|number| pool.save(&number.to_string(), b""));
    pool.compact();
    for place in &pool.places[..2] {
        let shares = pool.world.files(place).into_iter();
        for (file, length) in shares.filter(|(file, _)| file.starts_with("segment-")) {
            assert!(pool.world.flip_bit(place, &file, length / 2, 0));
        }
    }
    let pool = pool.after_power_cut(&[2, 3]);
    assert!((0..500).all(|number| pool.find(&number.to_string()).is_some()));
}

#[test]
fn a_node_that_holds_only_a_wider_checkpoint_can_leave() {
    let pool = Pool::new();
    pool.save("file", &noise(&mut Rng::with_seed(6), 300 * KIB));
    pool.fs
        .upkeep()
        .reshape(crate::pool::shape(2, 3), &mut |_, _| true)
        .unwrap();
    let widths = || {
        Vec::from_iter(
            pool.fs
                .store()
                .segments()
                .iter()
                .filter(|it| it.is_metadata)
                .map(|it| it.shape.shares()),
        )
    };
    assert_eq!(widths(), [6]);
    pool.fs.store().drain_node(&pool.places[5]).unwrap();
    pool.fs.upkeep().repair(&mut |_, _| true).unwrap();
    let status = pool.fs.store().status();
    assert_eq!(
        (status.state, status.nodes.len(), widths()),
        (Health::Healthy, 5, vec![5])
    );
}
