//! How long `log`, `find` and `usage` take in a large store, and whether they hold up a program.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use crate::measure::{grouped, median, per_second};
use crate::rig::Rig;

const PER_DIRECTORY: usize = 100;

fn path(number: usize) -> String {
    let directory = number / PER_DIRECTORY;
    format!("{}/{directory}/file-{number}.txt", directory / 100)
}

fn seconds(work: impl FnOnce()) -> f64 {
    1.0 / per_second(1, work)
}

/// The longest time that it took to save a small file while `work` went on.
fn longest_save_during(rig: &Rig, work: impl FnOnce()) -> f64 {
    let (is_done, path) = (AtomicBool::new(false), rig.path("probe"));
    std::thread::scope(|scope| {
        let saver = scope.spawn(|| {
            let mut longest = 0.0_f64;
            while !is_done.load(Relaxed) {
                longest = longest.max(seconds(|| fs::write(&path, "the same").unwrap()));
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
            longest
        });
        work();
        is_done.store(true, Relaxed);
        saver.join().unwrap()
    })
}

/// One file in fifty is saved again and one in a hundred deleted, the last ten of them just now.
pub fn run(files: usize, rounds: usize) {
    let rig = Rig::mounted(4, 2);
    let rate = per_second(files, || {
        for number in 0..files {
            let path = rig.path(path(number));
            if number % PER_DIRECTORY == 0 {
                fs::create_dir_all(path.parent().unwrap()).unwrap();
            }
            fs::write(path, number.to_string()).unwrap();
        }
        rig.run(&["sync", "mnt"]).ok();
    });
    for number in (0..files).step_by(50) {
        fs::write(rig.path(path(number)), "saved again").unwrap();
    }
    (1..files)
        .step_by(100)
        .for_each(|number| fs::remove_file(rig.path(path(number))).unwrap());
    let backlog = seconds(|| _ = rig.run(&["usage", "mnt"]).ok());
    println!(
        "{} files, created at {}/s. The first `usage` just after took {backlog:.1} s.\n",
        grouped(files as f64),
        grouped(rate)
    );
    rig.unmount();
    rig.mount(&[]);
    let since = jiff::Timestamp::now().to_string();
    (2..12).for_each(|number| fs::write(rig.path(path(number)), "just now").unwrap());
    println!("| command | lines | seconds | longest small save meanwhile, ms |\n|---|--:|--:|--:|");
    let commands: [(&str, &[&str]); 7] = [
        ("log --since WHEN", &["log", "--since", &since, "mnt"]),
        ("log -n 20", &["log", "-n", "20", "mnt"]),
        (
            "log -n 20 --deleted",
            &["log", "-n", "20", "--deleted", "mnt"],
        ),
        (
            "log -n 20 DIR, of 10,000 files",
            &["log", "-n", "20", "mnt/1"],
        ),
        ("usage", &["usage", "mnt"]),
        ("find 12345", &["find", "12345", "mnt"]),
        ("find '*-9?9.TXT'", &["find", "*-9?9.TXT", "mnt"]),
    ];
    for (name, words) in commands {
        let mut lines = 0;
        let mut once = || {
            let start = Instant::now();
            lines = rig.run(words).ok().lines().count();
            start.elapsed().as_secs_f64()
        };
        let time = median((0..rounds).map(|_| once()));
        let longest = longest_save_during(&rig, || _ = once());
        println!("| `{name}` | {lines} | {time:.2} | {:.0} |", longest * 1e3);
    }
}
