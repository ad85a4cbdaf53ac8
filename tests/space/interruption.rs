//! Compaction may stop anywhere, and others may work beside it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use varvefs::fs::Error;
use varvefs::node::sim::Stop;

use crate::pool::{Pool, Saved};
use crate::samples::{KIB, edited, history, noise, text};

/// A store with work for every step of compaction.
fn untidy() -> (Pool, Saved) {
    let (pool, mut rng) = (Pool::new(), Rng::with_seed(1));
    let mut saved = pool.fill(&mut rng, 5);
    let twin = noise(&mut rng, 64 * KIB);
    ["twin", "other-twin", "secret"]
        .into_iter()
        .for_each(|name| pool.save(name, &twin));
    saved.extend(["twin", "other-twin"].map(|name| (name.into(), vec![twin.clone()])));
    pool.delete("secret");
    pool.forget("secret");
    for name in ["table", "photo"] {
        pool.prune(name, 3);
        saved.get_mut(name).unwrap().drain(..2);
    }
    pool.fs.sync().unwrap();
    (pool, saved)
}

#[test]
fn a_power_cut_at_any_write_loses_nothing_and_the_next_compaction_finishes() {
    let (start, saved) = untidy();
    for changes in (1..).step_by(3) {
        let pool = start.after_power_cut(&[]);
        pool.world.stop_after(changes, Stop::PowerCut);
        let outcome = pool.fs.compactor().compact(&mut |_, _| true);
        if !pool.world.is_down() {
            assert!(outcome.is_ok() && changes > 20);
            return;
        }
        let recovered = pool.after_power_cut(&[]);
        recovered.assert_saved(&saved);
        recovered.compact();
        assert!(
            recovered.stored() < 450 * KIB,
            "{} bytes after a cut at {changes}",
            recovered.stored()
        );
        recovered.after_power_cut(&[2, 3]).assert_saved(&saved);
    }
}

#[test]
fn being_told_to_stop_at_any_step_loses_nothing() {
    let (start, saved) = untidy();
    for steps in 0.. {
        let (pool, mut left) = (start.after_power_cut(&[]), 0..steps);
        match pool
            .fs
            .compactor()
            .compact(&mut |_, _| left.next().is_some())
        {
            Ok(_) => return assert!(steps > 10),
            Err(error) => assert!(matches!(error, Error::Interrupted), "{error}"),
        }
        pool.assert_saved(&saved);
        pool.fs.sync().unwrap();
        pool.after_power_cut(&[]).assert_saved(&saved);
    }
}

#[test]
fn saves_and_prunes_between_any_two_steps_are_kept() {
    for seed in 0..3 {
        let ((pool, mut saved), mut rng) = (untidy(), Rng::with_seed(seed));
        let mut meddle = |_, _| {
            let (name, states) = rng.choice(&mut saved).unwrap();
            match rng.u8(..4) {
                0 => {
                    pool.prune(name, 2);
                    states.drain(..states.len().saturating_sub(2));
                }
                1 => pool.assert_versions(name, states),
                how => {
                    states.push(edited(&mut rng, states.last().unwrap(), text));
                    if how == 2 {
                        pool.save(name, states.last().unwrap())
                    } else {
                        pool.save_safely(name, states.last().unwrap())
                    }
                }
            }
            true
        };
        for _ in 0..2 {
            pool.fs.compactor().compact(&mut meddle).unwrap();
        }
        pool.assert_saved(&saved);
        pool.compact();
        pool.after_power_cut(&[]).assert_saved(&saved);
    }
}

#[test]
fn threads_that_write_and_read_beside_compaction_see_only_right_bytes() {
    let ((pool, saved), is_over) = (untidy(), AtomicBool::new(false));
    let histories = [(text as _, 30 * KIB), (noise as _, 120 * KIB)]
        .map(|(fill, size)| history(&mut Rng::with_seed(2), fill, size, 150));
    std::thread::scope(|scope| {
        let pool = &pool;
        let writers = [0, 1].map(|i| {
            let (name, states) = (format!("busy{i}"), &histories[i]);
            scope.spawn(move || {
                for (round, state) in states.iter().enumerate() {
                    pool.save(&name, state);
                    pool.assert_holds(&name, state);
                    if round % 10 == 0 {
                        pool.prune(&name, 20);
                    }
                }
            })
        });
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                pool.assert_saved(&saved);
            }
        });
        let mut outcome = Ok(());
        while outcome.is_ok() && !writers.iter().all(|writer| writer.is_finished()) {
            outcome = pool.fs.compactor().compact(&mut |_, _| true).map(drop);
        }
        is_over.store(true, Relaxed);
        outcome.unwrap();
    });
    pool.compact();
    let recovered = pool.after_power_cut(&[]);
    histories
        .iter()
        .enumerate()
        .for_each(|(i, states)| recovered.assert_versions(&format!("busy{i}"), &states[121..]));
}
