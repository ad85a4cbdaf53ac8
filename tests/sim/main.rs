//! The simulator: the real filesystem, catalog and store on simulated disks, against a model.
//!
//! `SIM_FIRST` is the first seed, and `SIM_SEEDS` or `SIM_SECONDS` says how many follow. A single
//! seed is run with a trace. With `SIM_REPLICAS` every seed has a replica, and with `SIM_ARCHIVES` an archive.
//! `docs/testing.md` says what is injected and checked.

mod archives;
mod audit;
mod bursts;
#[path = "../calls/mod.rs"]
pub mod calls;
mod catalog;
mod full;
mod harm;
mod keys;
mod lines;
#[path = "../link/mod.rs"]
pub mod link;
mod machine;
mod mishaps;
mod model;
mod notes;
mod operator;
mod recovery;
mod replicas;
mod run;
mod sight;
mod tally;
mod tampering;
mod upgrade;
mod upkeep;
mod work;

use std::panic::catch_unwind;
use std::time::{Duration, Instant};

use full::FullRun;
use replicas::ReplicaRun;
use run::Run;
use tally::Tally;
use varvefs::node::sim::Faults;

const SEEDS_IN_CI: u64 = 2000;

struct Trace;

impl log::Log for Trace {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        let indent = if record.target().starts_with("sim") {
            ""
        } else {
            "    "
        };
        eprintln!("{indent}{}", record.args());
    }

    fn flush(&self) {}
}

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok().filter(|text| !text.is_empty())?;
    Some(
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")),
    )
}

/// One seed in four is a mishap, one in eight has an archive, and one in sixteen has a replica. Runs on full disks take many steps
/// to get there, so few seeds are given to them.
fn play(seed: u64) -> Tally {
    match seed % 100 {
        _ if std::env::var_os("SIM_REPLICAS").is_some() => ReplicaRun::new(seed).play(),
        _ if seed % 8 == 1 || std::env::var_os("SIM_ARCHIVES").is_some() => {
            Run::new(seed).play_with(true)
        }
        99 => FullRun::new(seed).play(),
        _ if seed % 4 == 3 => Run::new(seed).play_mishap(),
        _ if seed % 16 == 6 => ReplicaRun::new(seed).play(),
        _ => Run::new(seed).play(),
    }
}

#[test]
fn no_seed_breaks_a_promise() {
    let (first, seconds) = (setting("SIM_FIRST").unwrap_or(0), setting("SIM_SECONDS"));
    let count = setting("SIM_SEEDS").unwrap_or(seconds.map_or(SEEDS_IN_CI, |_| u64::MAX));
    if count == 1 {
        log::set_logger(&Trace).unwrap();
        log::set_max_level(log::LevelFilter::Debug);
    }
    let (start, limit) = (
        Instant::now(),
        seconds.map_or(Duration::MAX, Duration::from_secs),
    );
    let (mut total, mut failed, mut ran) = (Tally::default(), Vec::new(), 0);
    for seed in (first..first.saturating_add(count)).take_while(|_| start.elapsed() < limit) {
        match catch_unwind(|| play(seed)) {
            Ok(tally) => total.add(tally),
            Err(_) => {
                eprintln!("seed {seed} failed; trace it with `make simulate FIRST={seed} SEEDS=1`");
                failed.push(seed);
            }
        }
        ran += 1;
    }
    println!(
        "{ran:>14}  seeds from {first}, in {:.0?}\n{total}",
        start.elapsed()
    );
    assert_eq!(failed, [0; 0], "these seeds failed");
}

#[test]
fn a_seed_replays_its_run_exactly() {
    for seed in 0..40 {
        assert_eq!(play(seed), play(seed), "seed {seed}");
    }
}

/// How many of 100 runs notice the faults, on the disks that `choose` takes from the front. In the
/// others the store makes up for them before it matters.
fn caught(faults: Faults, choose: fn(usize) -> usize) -> usize {
    let play = |seed| {
        let run = Run::new(seed);
        run.sabotage(&run.members[..choose(run.members.len())], faults);
        run.play()
    };
    (0..100)
        .filter(|&seed| catch_unwind(|| play(seed)).is_err())
        .count()
}

#[test]
fn the_simulator_notices_skipped_syncs() {
    let faults = Faults {
        skip_syncs: true,
        ..Faults::default()
    };
    assert!(caught(faults, |disks| disks) >= 10);
}

#[test]
fn the_simulator_notices_that_one_node_skips_its_shares() {
    let faults = Faults {
        skip_segment_writes: true,
        ..Faults::default()
    };
    assert!(caught(faults, |_| 1) >= 3);
}
