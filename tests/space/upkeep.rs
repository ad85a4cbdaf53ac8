//! Scrub, repair and reshape.

use fastrand::Rng;
use nix::libc;
use varvefs::fs::{Damage, Error, Scrubbed};
use varvefs::store::Health;

use crate::pool::{Pool, shape};
use crate::samples::{KIB, MIB, edited, noise, text};

fn scrub(pool: &Pool) -> Scrubbed {
    pool.fs.upkeep().scrub(&mut |_, _| true).unwrap()
}

/// Flips a bit in the middle of the largest file of each of these nodes.
fn rot(pool: &Pool, nodes: std::ops::Range<usize>) {
    for place in &pool.places[nodes] {
        let (file, length) = pool
            .world
            .files(place)
            .into_iter()
            .max_by_key(|(_, length)| *length)
            .unwrap();
        assert!(pool.world.flip_bit(place, &file, length / 2, 0));
    }
}

/// Versions 1 and 2 of `victim` hold bytes that parity cannot heal.
fn damaged() -> (Pool, Vec<u8>) {
    let (pool, mut rng) = (Pool::new(), Rng::with_seed(2));
    let film = noise(&mut rng, 3 * MIB);
    pool.save("victim", &film);
    pool.save("victim", &edited(&mut rng, &film, noise));
    pool.save("victim", b"short");
    pool.save("bystander", &noise(&mut rng, 10 * KIB));
    pool.fs.sync().unwrap();
    let pool = pool.after_power_cut(&[]);
    rot(&pool, 0..6);
    (pool, film)
}

#[test]
fn scrub_heals_rot_within_parity() {
    let pool = Pool::new();
    let saved = pool.fill(&mut Rng::with_seed(1), 4);
    pool.compact();
    rot(&pool, 0..2);
    let found = scrub(&pool);
    assert!(
        found.healed >= 2 && found.damaged.is_empty() && found.checked_bytes > 250 << 10,
        "{found:?}"
    );
    assert_eq!(scrub(&pool).healed, 0);
    pool.after_power_cut(&[2, 3]).assert_saved(&saved);
}

#[test]
fn scrub_names_exactly_the_versions_that_are_lost() {
    let (pool, _) = damaged();
    assert_eq!(
        scrub(&pool).damaged,
        [Damage {
            path: "victim".into(),
            versions: vec![1, 2]
        }]
    );
    assert_eq!(
        pool.try_read(".versions/victim/1").unwrap_err().errno(),
        libc::EIO
    );
    pool.forget("victim");
    pool.compact();
    assert_eq!(scrub(&pool).damaged, []);
}

#[test]
fn compaction_never_gives_up_a_good_copy_for_a_damaged_one() {
    let (pool, film) = damaged();
    pool.save("copy", &film);
    pool.save_safely("victim", &film);
    pool.compact();
    let recovered = pool.after_power_cut(&[]);
    ["copy", "victim"]
        .into_iter()
        .for_each(|name| recovered.assert_holds(name, &film));
}

#[test]
fn an_interrupted_scrub_goes_on_after_a_remount() {
    let pool = Pool::new();
    pool.save("film", &noise(&mut Rng::with_seed(3), 16 * MIB));
    let stopped = pool
        .fs
        .upkeep()
        .scrub(&mut |done, total| done < total * 7 / 8);
    assert!(matches!(stopped, Err(Error::Interrupted)));
    pool.fs.sync().unwrap();
    let pool = pool.after_power_cut(&[]);
    assert!(scrub(&pool).checked_bytes < 9 << 20);
    assert!(scrub(&pool).checked_bytes >= 16 << 20);
}

#[test]
fn repair_fills_an_empty_replacement() {
    let pool = Pool::new();
    let saved = pool.fill(&mut Rng::with_seed(4), 3);
    pool.world.wipe(&pool.places[3]);
    pool.fs
        .upkeep()
        .repair(&mut |done, total| done <= total)
        .unwrap();
    assert_eq!(pool.fs.store().status().state, Health::Healthy);
    pool.after_power_cut(&[0, 1]).assert_saved(&saved);
}

#[test]
fn after_a_reshape_everything_has_the_new_parity() {
    let pool = Pool::new();
    let saved = pool.fill(&mut Rng::with_seed(5), 3);
    pool.compact();
    pool.fs
        .upkeep()
        .reshape(shape(3, 3), &mut |_, _| true)
        .unwrap();
    assert_eq!(pool.fs.store().status().tolerates, 3);
    pool.after_power_cut(&[0, 2, 5]).assert_saved(&saved);
}

#[test]
fn an_interrupted_reshape_is_finished_in_the_background() {
    let pool = Pool::new();
    let saved = pool.fill(&mut Rng::with_seed(6), 3);
    assert!(matches!(
        pool.fs
            .upkeep()
            .reshape(shape(3, 3), &mut |done, _| done == 0),
        Err(Error::Interrupted)
    ));
    let pool = pool.after_power_cut(&[]);
    assert!(pool.fs.compactor().has_other_shapes());
    pool.fs.compactor().compact_in_background().unwrap();
    assert!(!pool.fs.compactor().has_other_shapes());
    pool.after_power_cut(&[1, 3, 4]).assert_saved(&saved);
}

#[test]
fn a_damaged_file_is_whole_once_its_bytes_are_saved_again_although_it_was_read_before() {
    let (pool, bytes) = (Pool::new(), text(&mut Rng::with_seed(1), MIB));
    pool.save("file", &bytes);
    pool.fs.sync().unwrap();
    pool.assert_holds("file", &bytes);
    rot(&pool, 0..5);
    assert_eq!(scrub(&pool).damaged.len(), 1);
    pool.save("file", &bytes);
    pool.fs.sync().unwrap();
    pool.after_power_cut(&[]).assert_holds("file", &bytes);
}
