//! Compaction changes no version.

use std::time::Duration;

use fastrand::Rng;
use varvefs::fs::{Caller, Opening, Seek};

use crate::calls::Calls;
use crate::pool::{Pool, Saved};
use crate::samples::{KIB, MIB, edited, history, noise, text};

#[test]
fn every_version_survives_compaction_and_then_the_loss_of_two_nodes() {
    let pool = Pool::new();
    let saved = pool.fill(&mut Rng::with_seed(1), 12);
    let done = pool.fs.compactor().compact(&mut |_, _| true).unwrap();
    assert!(done.after_bytes < done.before_bytes / 3, "{done:?}");
    pool.assert_saved(&saved);
    pool.after_power_cut(&[1, 4]).assert_saved(&saved);
}

#[test]
fn any_mix_of_saves_copies_renames_prunes_and_compactions_keeps_what_is_listed() {
    for seed in 0..8 {
        let (mut rng, mut pool, mut saved) = (Rng::with_seed(seed), Pool::new(), Saved::new());
        for step in 0..70 {
            let name = rng
                .choice(saved.keys())
                .cloned()
                .filter(|_| rng.u8(..12) > 0);
            let Some(name) = name else {
                let (fill, length) = (
                    [text, noise][rng.usize(..2)],
                    [150, 5 * KIB, 90 * KIB][rng.usize(..3)],
                );
                let bytes = fill(&mut rng, length);
                pool.save(&format!("f{step}"), &bytes);
                saved.insert(format!("f{step}"), vec![bytes]);
                continue;
            };
            let states = saved.get_mut(&name).unwrap();
            let (newest, earlier) = (
                states.last().unwrap().clone(),
                rng.choice(&*states).unwrap().clone(),
            );
            match rng.u8(..12) {
                0..=3 => {
                    states.push(edited(&mut rng, &newest, text));
                    pool.save(&name, states.last().unwrap());
                }
                4 | 5 if earlier != newest => {
                    pool.save_safely(&name, &earlier);
                    states.push(earlier);
                }
                4 | 5 => {
                    states.push(edited(&mut rng, &newest, noise));
                    pool.save_safely(&name, states.last().unwrap());
                }
                6 => {
                    let copy = pool.open(&format!("f{step}"), false).unwrap();
                    pool.fs
                        .copy_range((pool.find(&name).unwrap(), 0), (copy, 0), u64::MAX)
                        .unwrap();
                    pool.fs.release(copy);
                    saved.insert(format!("f{step}"), vec![newest]);
                }
                7 => {
                    pool.rename(&name, &format!("f{step}"));
                    let states = saved.remove(&name).unwrap();
                    saved.insert(format!("f{step}"), states);
                }
                8 => {
                    pool.prune(&name, 2);
                    states.drain(..states.len().saturating_sub(2));
                }
                9 => {
                    pool.world.advance(Duration::from_secs(rng.u64(..900)));
                    pool.fs.compactor().compact_in_background().unwrap();
                }
                10 => pool.compact(),
                _ => {
                    pool.fs.sync().unwrap();
                    pool = pool.after_power_cut(&[]);
                }
            }
        }
        pool.assert_saved(&saved);
        pool.compact();
        pool.after_power_cut(&[0, 5]).assert_saved(&saved);
    }
}

#[test]
fn a_chain_of_hundreds_of_versions_survives_being_compacted_as_it_grows() {
    let (pool, states) = (
        Pool::new(),
        history(&mut Rng::with_seed(2), text, 6 * KIB, 600),
    );
    for some in states.chunks(97) {
        some.iter().for_each(|state| pool.save("table", state));
        pool.compact();
    }
    pool.after_power_cut(&[]).assert_versions("table", &states);
}

#[test]
fn holes_stay_holes() {
    let (pool, mut rng, mut bytes) = (Pool::new(), Rng::with_seed(3), vec![0; 2 * MIB]);
    let mut states = Vec::new();
    for offset in [2 * MIB - 8 * KIB, 0, 100, MIB] {
        let (handle, part) = (pool.open("sparse", false).unwrap(), text(&mut rng, 8 * KIB));
        pool.fs.write(handle, offset as u64, &part).unwrap();
        pool.fs.release(handle);
        bytes[offset..][..part.len()].copy_from_slice(&part);
        states.push(bytes.clone());
    }
    pool.compact();
    pool.assert_versions("sparse", &states);
    assert_eq!(
        pool.fs
            .seek(pool.find("sparse").unwrap(), 0, Seek::Hole)
            .unwrap(),
        Some(100 + 8 * KIB as u64)
    );
}

#[test]
fn open_files_keep_their_bytes_though_their_history_goes() {
    let (pool, mut rng) = (Pool::new(), Rng::with_seed(4));
    let [orphan, old, half] = [(); 3].map(|()| noise(&mut rng, 100 * KIB));
    let hold = |path| {
        pool.fs
            .open(pool.find(path).unwrap(), Opening::Read)
            .unwrap()
    };
    pool.save("orphan", &orphan);
    pool.save("old", &old);
    pool.save("old", b"new");
    pool.save("half", &half);
    let (orphan_file, old_file) = (hold("orphan"), hold(".versions/old/1"));
    let half_file = pool.open("half", true).unwrap();
    pool.fs.write(half_file, 0, &half[..10 * KIB]).unwrap();
    pool.delete("orphan");
    ["orphan", "old", "half"]
        .into_iter()
        .for_each(|name| pool.forget(name));
    pool.compact();
    pool.fs
        .write(half_file, 10 * KIB as u64, &half[10 * KIB..])
        .unwrap();
    pool.fs.release(half_file);
    assert!(
        pool.read_open(orphan_file.ino).unwrap() == orphan
            && pool.read_open(old_file.ino).unwrap() == old
    );

    let held = pool.stored();
    [orphan_file, old_file]
        .into_iter()
        .for_each(|handle| pool.fs.release(handle));
    pool.fs.evict(orphan_file.ino);
    pool.fs.compactor().compact_in_background().unwrap();
    assert!(pool.stored() < held - 190 * KIB);
    pool.after_power_cut(&[]).assert_holds("half", &half);
}

#[test]
fn a_snapshot_keeps_its_tree_through_pruning_and_compaction() {
    let (pool, states) = (
        Pool::new(),
        history(&mut Rng::with_seed(5), text, 10 * KIB, 6),
    );
    for (i, state) in states.iter().enumerate() {
        pool.save_safely("table", state);
        if i == 2 {
            pool.fs
                .versions()
                .snapshot(&Caller::ROOT, "third".as_ref())
                .unwrap();
        }
    }
    pool.prune("table", 1);
    pool.compact();
    pool.after_power_cut(&[])
        .assert_holds(".versions/.at/third/table", &states[2]);
}

#[test]
fn the_background_waits_ten_minutes_before_it_makes_deltas() {
    let pool = Pool::new();
    let states = history(&mut Rng::with_seed(6), noise, 200 * KIB, 5);
    states
        .iter()
        .for_each(|state| pool.save_safely("photo", state));
    pool.fs.compactor().compact_in_background().unwrap();
    assert!(pool.stored() > 1000 * KIB);
    pool.world.advance(Duration::from_secs(601));
    pool.fs.compactor().compact_in_background().unwrap();
    assert!(pool.stored() < 300 * KIB, "{}", pool.stored());
    pool.assert_versions("photo", &states);
}
