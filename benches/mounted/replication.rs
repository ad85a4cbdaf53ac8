//! `replicate` beside `rsync -a` of the current files, from one mount to an empty one of the same shape.

use std::fs;

use crate::measure::{Large, drop_caches, grouped, median, per_second};
use crate::rig::{Rig, noise};

const PER_DIRECTORY: usize = 100;

fn path(number: usize) -> String {
    let directory = number / PER_DIRECTORY;
    format!("{}/{directory}/file-{number}", directory / 100)
}

/// The most memory that its daemon has had, in MiB.
fn peak(rig: &Rig) -> u64 {
    let peak = |pid| {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let line = status.lines().find_map(|it| it.strip_prefix("VmHWM:"))?;
        line.split_whitespace().next()?.parse::<u64>().ok()
    };
    rig.daemons().into_iter().filter_map(peak).max().unwrap() >> 10
}

/// The seconds of the first run, of one after a small save and of one with nothing to do, and the peaks of both sides.
fn measure(source: &Rig, command: &str, rounds: usize) -> ([f64; 3], [u64; 2]) {
    source.unmount();
    source.mount(&[]);
    let target = Rig::mounted(4, 2);
    let script = command.replace("TARGET", target.root.to_str().unwrap());
    let run = || 1.0 / per_second(1, || _ = source.shell(&script).ok());
    drop_caches();
    let first = run();
    // Later runs come an hour on, when the target has counted its totals.
    target.run(&["usage", "mnt"]).ok();
    let changed = median((0..rounds).map(|round| {
        fs::write(
            source.path(path(0)),
            format!("{command} {}", "again".repeat(round)),
        )
        .unwrap();
        run()
    }));
    let idle = median((0..rounds).map(|_| run()));
    assert_eq!(
        fs::read(target.path(path(0))).unwrap(),
        fs::read(source.path(path(0))).unwrap()
    );
    ([first, changed, idle], [peak(source), peak(&target)])
}

/// The files have 1 KiB each, and one more has `mib` MiB.
pub fn run(files: usize, mib: usize, rounds: usize) {
    let source = Rig::mounted(4, 2);
    for number in 0..files.max(1) {
        let path = source.path(path(number));
        if number % PER_DIRECTORY == 0 {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
        }
        fs::write(path, noise(number as u64, 1024)).unwrap();
    }
    Large::new(mib).write(&source.path("large"));
    // The totals are counted now, and not beside one of the two.
    source.run(&["usage", "mnt"]).ok();
    println!(
        "{} small files, and one of {mib} MiB\n",
        grouped(files as f64)
    );
    println!(
        "| | first run, s | one file changed, s | nothing to do, s | source's peak, MiB | target's peak, MiB |"
    );
    println!("|---|--:|--:|--:|--:|--:|");
    for (name, command) in [
        ("rsync -a", "rsync -a mnt/ TARGET; varvefs sync TARGET"),
        ("replicate", "varvefs replicate mnt TARGET"),
    ] {
        let ([first, changed, idle], [ours, theirs]) = measure(&source, command, rounds);
        println!("| `{name}` | {first:.2} | {changed:.3} | {idle:.3} | {ours} | {theirs} |");
    }
}
