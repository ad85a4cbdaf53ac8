//! Forgetting leaves no trace, and a full store can always be emptied.

use std::path::Path;

use fastrand::Rng;
use nix::libc;
use varvefs::fs::{Caller, Options, Policy};

use crate::pool::Pool;
use crate::samples::{KIB, MIB, noise};

const NAME: &str = "leaked-key-7f3a";

fn traces(stored: &[u8], secret: &[u8]) -> usize {
    let pieces = secret
        .chunks(secret.len() / 8)
        .map(|part| &part[..16.min(part.len())])
        .filter(|piece| piece.len() == 16);
    pieces
        .chain([NAME.as_bytes()])
        .filter(|piece| stored.windows(piece.len()).any(|window| window == *piece))
        .count()
}

#[test]
fn nothing_of_a_forgotten_file_stays_on_the_nodes_or_in_the_catalog() {
    for (size, was_compacted) in [
        (200, false),
        (200, true),
        (100 * KIB, false),
        (100 * KIB, true),
    ] {
        let (catalog, mut rng) = (tempfile::tempdir().unwrap(), Rng::with_seed(1));
        let pool = Pool::with(
            1 << 30,
            Options {
                catalog: Some(catalog.path().into()),
                ..Options::default()
            },
        );
        let stored = || {
            let files = std::fs::read_dir(catalog.path())
                .unwrap()
                .map(|file| std::fs::read(file.unwrap().path()).unwrap());
            files.chain([pool.raw_bytes()]).collect::<Vec<_>>().concat()
        };
        let (secret, neighbour) = (noise(&mut rng, size), noise(&mut rng, 500));
        pool.save("before", &neighbour);
        pool.save_safely(NAME, &secret);
        pool.fs
            .versions()
            .snapshot(&Caller::ROOT, "pinned".as_ref())
            .unwrap();
        pool.save(NAME, b"revoked");
        pool.save("after", &neighbour[1..]);
        pool.fs.sync().unwrap();
        if was_compacted {
            pool.compact()
        } else {
            pool.fs.follow_journal().unwrap()
        }
        assert!(
            traces(&stored(), &secret) > 2,
            "the search must be able to find them"
        );

        pool.delete(NAME);
        pool.forget(NAME);
        pool.compact();
        assert_eq!(traces(&stored(), &secret), 0);
        let recovered = pool.after_power_cut(&[0, 1]);
        recovered.assert_holds("before", &neighbour);
        recovered.assert_holds(".versions/.at/pinned/before", &neighbour);
    }
}

#[test]
fn a_few_bytes_cut_from_a_large_file_are_erased_with_its_history() {
    let (pool, film) = (Pool::new(), noise(&mut Rng::with_seed(2), MIB));
    let (secret, kept) = (&film[5000..5200], [&film[..5000], &film[5200..]].concat());
    pool.save("film", &film);
    pool.fs
        .versions()
        .snapshot(&Caller::ROOT, "pinned".as_ref())
        .unwrap();
    pool.save("film", &kept);
    pool.forget("film");
    pool.fs.compactor().compact_in_background().unwrap();
    assert_eq!(traces(&pool.raw_bytes(), secret), 0);
    pool.after_power_cut(&[]).assert_holds("film", &kept);
}

#[test]
fn erasing_that_a_crash_cut_short_is_finished_in_the_background() {
    let (start, secret) = (Pool::new(), noise(&mut Rng::with_seed(3), 200));
    start.save("film", &noise(&mut Rng::with_seed(4), 300 * KIB));
    start.save(NAME, &secret);
    start.delete(NAME);
    start.forget(NAME);
    start.fs.sync().unwrap();
    for changes in (1..).step_by(4) {
        let pool = start.after_power_cut(&[]);
        pool.world
            .stop_after(changes, varvefs::node::sim::Stop::PowerCut);
        if pool.fs.compactor().compact_in_background().is_ok() && !pool.world.is_down() {
            return assert!(changes > 10);
        }
        let recovered = pool.after_power_cut(&[]);
        recovered.fs.compactor().compact_in_background().unwrap();
        assert_eq!(
            traces(&recovered.raw_bytes(), &secret),
            0,
            "after a cut at {changes}"
        );
    }
}

/// Saves new files of a quarter MiB until the store refuses, and returns those that it took.
fn fill_up(pool: &Pool, rng: &mut Rng, prefix: &str) -> Vec<(String, Vec<u8>)> {
    let mut files = Vec::new();
    loop {
        let (name, bytes) = (format!("{prefix}{}", files.len()), noise(rng, 256 * KIB));
        match pool.try_save(&name, &bytes).and_then(|()| pool.fs.sync()) {
            Ok(()) => files.push((name, bytes)),
            Err(error) if error.errno() == libc::ENOSPC => return files,
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
fn a_full_store_with_dead_files_in_every_segment_takes_writes_again() {
    let (pool, mut rng) = (Pool::with(8 << 20, Options::default()), Rng::with_seed(5));
    let files = fill_up(&pool, &mut rng, "old");
    for (name, _) in files.iter().step_by(4) {
        pool.delete(name);
        pool.forget(name);
    }
    let more = fill_up(&pool, &mut rng, "new");
    assert!(
        more.len() >= files.len() / 5,
        "{} of {}",
        more.len(),
        files.len()
    );
    let recovered = pool.after_power_cut(&[]);
    let kept = files
        .iter()
        .enumerate()
        .filter(|(i, _)| i % 4 > 0)
        .map(|(_, file)| file);
    kept.chain(&more)
        .for_each(|(name, bytes)| recovered.assert_holds(name, bytes));
}

#[test]
fn a_full_store_gives_up_its_oldest_history_only_under_a_policy_that_says_so() {
    let (pool, mut rng) = (Pool::with(4 << 20, Options::default()), Rng::with_seed(6));
    let mut save = || {
        let bytes = noise(&mut rng, 256 * KIB);
        pool.try_save("film", &bytes)
            .and_then(|()| pool.fs.sync())
            .map(|()| bytes)
    };
    let first = save().unwrap();
    pool.fs
        .versions()
        .snapshot(&Caller::ROOT, "pinned".as_ref())
        .unwrap();
    let refusal = (0..100).find_map(|_| save().err()).unwrap();
    assert_eq!(refusal.errno(), libc::ENOSPC);
    assert_eq!(pool.numbers("film")[..3], [1, 2, 3]);

    pool.fs
        .versions()
        .set_policy(
            &Caller::ROOT,
            Path::new(""),
            Some(Policy {
                reclaim: true,
                ..Policy::default()
            }),
        )
        .unwrap();
    let newest = (0..40).map(|_| save().unwrap()).last().unwrap();
    let numbers = pool.numbers("film");
    assert!(numbers[1] > 30 && numbers.len() > 15, "{numbers:?}");
    pool.assert_holds("film", &newest);
    pool.assert_holds(".versions/film/1", &first);
}
