//! The bytes that history takes on the nodes, and the bytes that reading it takes from them.

use fastrand::Rng;

use crate::calls::Calls;
use crate::pool::Pool;
use crate::samples::{KIB, MIB, edited, history, noise, text};

/// What `work` adds to a new store.
fn cost(work: impl FnOnce(&Pool)) -> usize {
    let pool = Pool::new();
    let empty = pool.stored();
    work(&pool);
    pool.stored().saturating_sub(empty)
}

#[test]
fn a_version_of_a_text_costs_less_than_twice_its_edit() {
    let states = history(&mut Rng::with_seed(1), text, 50 * KIB, 300);
    let bytes = cost(|pool| {
        states.iter().for_each(|state| pool.save("table", state));
        pool.compact();
    });
    let alone = zstd::bulk::compress(&states[299], 19).unwrap().len();
    assert!(
        bytes < alone + 300 * 2 * 100,
        "{bytes} bytes beside {alone}"
    );
}

#[test]
fn saves_by_renaming_become_deltas() {
    let states = history(&mut Rng::with_seed(2), noise, 5 * MIB, 5);
    let bytes = cost(|pool| {
        states
            .iter()
            .for_each(|state| pool.save_safely("film", state));
        pool.compact();
        pool.assert_versions("film", &states);
    });
    assert!(bytes < 5 * MIB * 103 / 100, "{bytes}");
}

#[test]
fn equal_files_are_stored_once_and_outlive_each_other() {
    let film = noise(&mut Rng::with_seed(3), 3 * MIB + 40 * KIB);
    let bytes = cost(|pool| {
        ["a", "b", "c"]
            .into_iter()
            .for_each(|name| pool.save(name, &film));
        pool.compact();
        assert!(pool.stored() < film.len() * 105 / 100);
        for name in ["a", "b"] {
            pool.delete(name);
            pool.forget(name);
        }
        pool.compact();
        pool.after_power_cut(&[0, 1]).assert_holds("c", &film);
    });
    assert!(bytes < film.len() * 103 / 100, "{bytes}");
}

#[test]
fn reading_without_two_nodes_takes_no_more_from_the_others_than_the_file() {
    let (pool, film) = (Pool::new(), noise(&mut Rng::with_seed(5), 4 * MIB));
    pool.save("film", &film);
    pool.fs.sync().unwrap();
    for absent in [[0, 1], [2, 3], [4, 5]] {
        let degraded = pool.after_power_cut(&absent);
        let read = || -> u64 {
            degraded
                .fs
                .store()
                .status()
                .nodes
                .iter()
                .map(|it| it.read_bytes)
                .sum()
        };
        let before = read();
        degraded.assert_holds("film", &film);
        assert!(read() - before < 5 * MIB as u64, "{}", read() - before);
    }
}

#[test]
fn a_copied_range_takes_no_space() {
    let (pool, film) = (Pool::new(), noise(&mut Rng::with_seed(4), 3 * MIB));
    pool.save("film", &film);
    let (before, copy) = (pool.stored(), pool.open("copy", false).unwrap());
    pool.fs
        .copy_range((pool.find("film").unwrap(), 1), (copy, 0), u64::MAX)
        .unwrap();
    pool.fs.release(copy);
    assert!(pool.stored() < before + 8 * KIB);
    pool.assert_holds("copy", &film[1..]);
}

#[test]
fn a_byte_inserted_in_a_large_file_costs_a_record() {
    let (pool, film) = (Pool::new(), noise(&mut Rng::with_seed(5), 9 * MIB));
    pool.save("film", &film);
    let before = pool.stored();
    pool.save("film", &[b"!", film.as_slice()].concat());
    assert!(pool.stored() < before + 8 * KIB);
}

#[test]
fn pruning_frees_what_only_old_versions_held() {
    let mut rng = Rng::with_seed(6);
    let bytes = cost(|pool| {
        let mut film = noise(&mut rng, 2 * MIB);
        for eighth in film
            .clone()
            .chunks(256 * KIB)
            .enumerate()
            .map(|(i, part)| i * part.len())
        {
            pool.save("film", &film);
            film[eighth..][..128 * KIB].copy_from_slice(&noise(&mut rng, 128 * KIB));
        }
        pool.save("film", &film);
        pool.prune("film", 1);
        pool.compact();
        pool.after_power_cut(&[]).assert_versions("film", &[film]);
    });
    assert!(bytes < 2 * MIB * 103 / 100, "{bytes}");
}

#[test]
fn compacting_twice_moves_nothing_the_second_time() {
    let pool = Pool::new();
    pool.fill(&mut Rng::with_seed(7), 6);
    pool.compact();
    let before = pool.world.counters().written_bytes;
    pool.compact();
    let written = pool.world.counters().written_bytes - before;
    assert!(written < 100 << 10, "{written}");
}

#[test]
fn the_newest_of_many_versions_reads_1_3_times_its_size_and_others_twice() {
    let (pool, mut rng) = (Pool::new(), Rng::with_seed(8));
    let mut film = noise(&mut rng, MIB);
    for _ in 0..400 {
        film = edited(&mut rng, &film, noise);
        pool.save("film", &film);
    }
    for _ in ["as saved", "compacted"] {
        pool.fs.sync().unwrap();
        for (path, limit) in [
            ("film", 1.3),
            (".versions/film/200", 2.0),
            (".versions/film/1", 2.0),
        ] {
            let cold = pool.after_power_cut(&[]);
            let before = cold.world.counters().read_bytes;
            let size = cold.try_read(path).unwrap().len();
            let ratio = (cold.world.counters().read_bytes - before) as f64 / size as f64;
            assert!(ratio <= limit, "{path} reads {ratio:.2} times its size");
        }
        pool.compact();
    }
}

#[test]
fn a_small_file_takes_a_bounded_number_of_reads_however_often_it_was_edited() {
    let (pool, mut rng) = (Pool::new(), Rng::with_seed(9));
    let mut bytes = noise(&mut rng, 64 * KIB);
    for _ in 0..700 {
        let at = rng.usize(..bytes.len() - 8);
        rng.fill(&mut bytes[at..at + 8]);
        pool.save("file", &bytes);
    }
    pool.fs.sync().unwrap();
    let cold = pool.after_power_cut(&[]);
    let before = cold.world.counters().reads;
    cold.assert_holds("file", &bytes);
    let reads = cold.world.counters().reads - before;
    assert!((1..300).contains(&reads), "{reads}");
}
