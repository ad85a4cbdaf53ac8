//! Compaction works from what has changed and misses nothing by that, and like files share their bytes.

use fastrand::Rng;
use proptest::prelude::*;
use varvefs::fs::{Caller, Log, Notice};

use crate::calls::Calls;
use crate::pool::Pool;
use crate::samples::{KIB, MIB, edited, history, noise, text};

fn data_bytes(pool: &Pool) -> u64 {
    let segments = pool.fs.store().segments().into_iter();
    segments
        .filter(|it| !it.is_metadata)
        .map(|it| it.length)
        .sum()
}

fn written(pool: &Pool) -> u64 {
    pool.fs.sync().unwrap();
    pool.fs
        .store()
        .status()
        .nodes
        .iter()
        .map(|it| it.written_bytes)
        .sum()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(std::env::var("PROPTEST_CASES").map_or(40, |it| it.parse().unwrap())))]

    #[test]
    fn passes_over_the_changes_free_all_that_a_pass_over_everything_would(
        steps in prop::collection::vec((0..14u8, 0..4usize, 0..4usize), 1..40), seed: u64,
    ) {
        const NAMES: [&str; 4] = ["a", "b", "c", "d"];
        let (pool, mut rng) = (Pool::new(), Rng::with_seed(seed));
        let (mut files, mut open) = ([const { None::<Vec<u8>> }; 4], Vec::new());
        pool.compact();
        for (kind, one, other) in steps {
            let (name, versions) = (NAMES[one], pool.fs.versions());
            let bytes = match (kind, &files[other]) {
                (0 | 1, _) => Some(noise(&mut rng, [12 * KIB, 70 * KIB][kind as usize])),
                (2 | 3, Some(bytes)) => Some(edited(&mut rng, bytes, noise)),
                (4, Some(bytes)) => Some(bytes.clone()),
                _ => None,
            };
            match (kind, bytes) {
                (_, Some(bytes)) => {
                    if kind == 3 { pool.save_safely(name, &bytes) } else { pool.save(name, &bytes) }
                    files[one] = Some(bytes);
                }
                (5, _) if files[one].take().is_some() => pool.delete(name),
                (6, _) if files[one].is_some() && one != other => {
                    pool.rename(name, NAMES[other]);
                    files[other] = files[one].take();
                }
                (7 | 8, _) => pool.prune("", 0),
                (9, _) if versions.snapshot(&Caller::ROOT, name.as_ref()).is_err() => {
                    versions.delete_snapshot(&Caller::ROOT, name.as_ref()).unwrap();
                }
                (10, _) if files[one].is_some() => open.push(pool.open(name, false).unwrap()),
                (11, _) => pool.fs.compactor().compact_in_background().unwrap(),
                (12.., _) => pool.compact(),
                _ => {}
            }
        }
        for handle in open {
            pool.fs.release(handle);
            pool.fs.foreground().notify(Notice::Evicted(handle.ino, 1));
        }
        pool.prune("", 0);
        (0..2).for_each(|_| pool.compact());
        let after_changes = data_bytes(&pool);
        // A scrub has the next pass go through everything.
        pool.fs.upkeep().scrub(&mut |_, _| true).unwrap();
        pool.compact();
        prop_assert!(after_changes <= data_bytes(&pool) + 4 * KIB as u64, "{after_changes} against {}", data_bytes(&pool));
        let recovered = pool.after_power_cut(&[0, 1]);
        for (name, bytes) in NAMES.iter().zip(files) {
            bytes.inspect(|it| recovered.assert_holds(name, it));
        }
    }
}

#[test]
fn one_edit_and_a_compaction_write_no_more_among_many_files_than_among_a_few() {
    let [few, many] = [1000, 8000].map(|count| {
        let (pool, mut rng) = (Pool::new(), Rng::with_seed(1));
        (0..count).for_each(|_| pool.save(&format!("{:x}", rng.u128(..)), b""));
        pool.compact();
        let before = written(&pool);
        (0..3).for_each(|_| pool.save("edited", &noise(&mut rng, 2 * KIB)));
        pool.prune("edited", 1);
        pool.compact();
        written(&pool) - before
    });
    assert!(many <= few, "{many} against {few}");
}

#[test]
fn compacting_after_a_small_edit_does_not_write_the_file_again() {
    let (pool, mut rng) = (Pool::new(), Rng::with_seed(7));
    let mut states = vec![text(&mut rng, 3 * MIB)];
    pool.save("table", &states[0]);
    let mut costs = Vec::new();
    // The last round leaves the third window in many runs.
    for (round, edits) in [1, 1, 1, 1, 20].into_iter().enumerate() {
        let mut state = states[round].clone();
        (0..edits).for_each(|it| state[round * 550_000 + it * 9000..][..6].fill(0));
        pool.save("table", &state);
        states.push(state);
        let before = written(&pool);
        pool.compact();
        costs.push(written(&pool) - before);
    }
    assert!(
        costs[1..4].iter().all(|it| *it < costs[0] / 10),
        "{costs:?}"
    );
    pool.after_power_cut(&[0, 1])
        .assert_versions("table", &states);
}

#[test]
fn a_checkpoint_of_a_large_catalog_writes_only_what_changed_until_that_is_half_of_it() {
    let (pool, mut rng) = (Pool::new(), Rng::with_seed(5));
    let mut values = Vec::new();
    // Each step adds 160 KiB of rows that do not compress.
    let mut grow = |values: &mut Vec<Vec<u8>>| {
        for _ in 0..80 {
            let (name, value) = (values.len().to_string(), noise(&mut rng, 2 * KIB));
            pool.save(&name, b"");
            let ino = pool.find(&name).unwrap();
            pool.fs
                .run(|call| call.set_xattr(&Caller::ROOT, ino, "user.x".as_ref(), Some(&value), 0))
                .unwrap();
            values.push(value);
        }
        let metadata = || {
            Vec::from_iter(
                pool.fs
                    .store()
                    .segments()
                    .into_iter()
                    .filter(|it| it.is_metadata)
                    .map(|it| it.id),
            )
        };
        pool.fs.sync().unwrap();
        let before = metadata();
        pool.fs.follow_journal().unwrap();
        assert!(pool.fs.store().capacity().headroom.journal_bytes < 32 * KIB as u64);
        !before.is_empty() && metadata().starts_with(&before)
    };
    let mut has_extended = Vec::new();
    for _ in 0..7 {
        has_extended.push(grow(&mut values));
        let recovered = pool.after_power_cut(&[0, 1]);
        for (name, value) in values.iter().enumerate() {
            let ino = recovered.find(&name.to_string()).unwrap();
            assert!(recovered.fs.xattr(ino, "user.x".as_ref()).unwrap() == *value);
        }
    }
    assert!(
        has_extended.windows(2).any(|it| it == [true, false]),
        "{has_extended:?}"
    );
}

#[test]
fn compacting_a_log_reads_it_a_few_times_and_not_once_for_each_line() {
    let (pool, mut rng, mut log) = (Pool::new(), Rng::with_seed(2), Vec::new());
    let mut states = Vec::new();
    for round in 0..2 {
        for _ in 0..700 {
            let (handle, line) = (pool.open("log", false).unwrap(), text(&mut rng, 100));
            pool.fs.write(handle, log.len() as u64, &line).unwrap();
            pool.fs.release(handle);
            log.extend(line);
            states.push(log.clone());
        }
        let mut read = 0;
        pool.fs
            .compactor()
            .compact(&mut |done, _| {
                read = done;
                true
            })
            .unwrap();
        assert!(read < 4 * log.len() as u64, "round {round}: {read} bytes");
    }
    pool.after_power_cut(&[0, 1])
        .assert_versions("log", &states);
}

#[test]
fn each_line_of_a_log_counts_for_the_version_that_added_it() {
    let (pool, mut rng) = (Pool::new(), Rng::with_seed(6));
    for line in 0..300 {
        let handle = pool.open("log", false).unwrap();
        pool.fs
            .write(handle, line * 100, &noise(&mut rng, 100))
            .unwrap();
        pool.fs.release(handle);
        pool.save("between", &noise(&mut rng, 10));
    }
    for _ in 0..2 {
        let Ok(Log::File { versions, .. }) = pool.fs.versions().log(&Caller::ROOT, "log".as_ref())
        else {
            panic!("a file has a log");
        };
        assert_eq!(
            Vec::from_iter(versions.iter().map(|it| it.stored_bytes)),
            [pool.fs.store().stored_size(100); 300]
        );
        pool.compact();
    }
}

#[test]
fn like_files_share_their_bytes_whatever_their_names_and_however_far_apart_they_come() {
    let mut rng = Rng::with_seed(3);
    let cases = [(200 * KIB, false), (200 * KIB, true), (33 * MIB, true)];
    for (size, is_dated) in cases {
        let (pool, states) = (
            Pool::new(),
            history(&mut rng, noise, size, if size < MIB { 8 } else { 2 }),
        );
        let names = Vec::from_iter((0..states.len()).map(|day| match is_dated {
            true => format!("dump-{day:02}"),
            false => format!("{:x}", rng.u32(..)),
        }));
        for (name, state) in names.iter().zip(&states) {
            pool.save(name, state);
            if is_dated {
                pool.compact();
            }
        }
        pool.compact();
        assert!(
            data_bytes(&pool) < size as u64 * 110 / 100,
            "{size} {is_dated}: {}",
            data_bytes(&pool)
        );
        let recovered = pool.after_power_cut(&[0, 1]);
        names
            .iter()
            .zip(&states)
            .for_each(|(name, state)| recovered.assert_holds(name, state));
    }
}

#[test]
fn forgetting_a_file_that_another_rests_on_erases_what_only_it_held() {
    let (pool, mut rng) = (Pool::new(), Rng::with_seed(4));
    let (common, secret) = (noise(&mut rng, 100 * KIB), noise(&mut rng, 64));
    pool.save(
        "first",
        &[&common[..5000], &secret, &common[5000..]].concat(),
    );
    pool.save("second", &common);
    pool.compact();
    let is_stored = || pool.raw_bytes().windows(16).any(|it| it == &secret[..16]);
    assert!(is_stored() && data_bytes(&pool) < 110 * KIB as u64);
    pool.delete("first");
    pool.forget("first");
    pool.compact();
    assert!(!is_stored());
    pool.after_power_cut(&[0, 1])
        .assert_holds("second", &common);
}
