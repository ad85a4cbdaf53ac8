//! What the loss of nodes costs: reading without them, rebuilding one, and reading meanwhile.
//! Also what a scrub and a compaction cost a reader.

use std::fs::{self, File};
use std::io::{Read, Write};

use crate::measure::{Large, MIB, drop_caches, grouped, median, per_second};
use crate::rig::{Rig, stored_files, wait_until};

const ROWS: [&str; 5] = [
    "sequential read with two nodes gone, against healthy",
    "rebuilding a node, against plainly reading four and writing one",
    "sequential read during a repair, against with the node gone",
    "sequential read during a scrub, against healthy",
    "sequential read during a compaction, against healthy",
];

pub fn run(rounds: usize, mib: usize) {
    let large = Large::new(mib);
    let rounds: Vec<_> = (0..rounds).map(|_| round(&large)).collect();
    println!("| at 4+2 | MiB/s | against MiB/s | ratio |\n|---|--:|--:|--:|");
    for (row, name) in ROWS.iter().enumerate() {
        let [ours, base] = [0, 1].map(|side| median(rounds.iter().map(|round| round[row][side])));
        println!(
            "| {name} | {} | {} | {:.2} |",
            grouped(ours),
            grouped(base),
            ours / base
        );
    }
}

fn round(large: &Large) -> [[f64; 2]; 5] {
    let rig = Rig::mounted(4, 2);
    let path = rig.path("large");
    large.write(&path);
    // More than is read, so that the repair outlasts the reader.
    for name in ["second", "third"] {
        large.write(&rig.path(name));
    }
    let cold_read = |lost: &[usize]| {
        rig.lose(lost);
        drop_caches();
        large.read(&path)
    };
    let healthy = cold_read(&[]);
    let scrubbing = read_during(&rig, large, "scrub");
    let two_gone = cold_read(&[0, 1]);
    fs::create_dir(&rig.nodes[1]).unwrap();
    wait_until("only one node is missing", || {
        rig.status()["tolerates"] == 1
    });

    let one_gone = cold_read(&[]);
    drop_caches();
    let (plain, share_mib) = copy_plainly(&rig);
    drop_caches();
    fs::create_dir(&rig.nodes[0]).unwrap();
    let rebuild = per_second(share_mib, || drop(rig.run(&["repair", "mnt"]).ok()));

    rig.lose(&[0]);
    drop_caches();
    fs::create_dir(&rig.nodes[0]).unwrap();
    wait_until("the repair has begun", || {
        rig.status()["state"] == "repairing"
    });
    let meanwhile = large.read(&path);
    assert_eq!(
        rig.status()["state"],
        "repairing",
        "the repair ended before the reader did"
    );
    rig.run(&["repair", "mnt"]).ok();
    // The three files are equal, so it reads one of them and drops the others.
    let compacting = read_during(&rig, large, "compact");
    [
        [two_gone, healthy],
        [rebuild, plain],
        [meanwhile, one_gone],
        [scrubbing, healthy],
        [compacting, healthy],
    ]
}

/// Returns MiB/s.
fn read_during(rig: &Rig, large: &Large, command: &str) -> f64 {
    let bytes_read = || {
        let nodes = rig.status()["nodes"].as_array().unwrap().clone();
        nodes
            .iter()
            .map(|it| it["read_bytes"].as_u64().unwrap())
            .sum::<u64>()
    };
    drop_caches();
    let before = bytes_read();
    std::thread::scope(|scope| {
        let job = scope.spawn(|| rig.run(&[command, "mnt"]).ok());
        wait_until("it has begun", || bytes_read() > before + 8 * MIB as u64);
        let rate = large.read(&rig.path("large"));
        assert!(!job.is_finished(), "{command} ended before the reader did");
        rate
    })
}

/// Reads four nodes' files side by side and writes as much as one holds. Returns MiB/s written, and the MiB.
fn copy_plainly(rig: &Rig) -> (f64, usize) {
    let mib = stored_files(&rig.nodes[2])
        .iter()
        .map(|file| file.metadata().unwrap().len() as usize)
        .sum::<usize>()
        / MIB;
    let copy = rig.scratch.join("copy");
    let rate = per_second(mib, || {
        std::thread::scope(|scope| {
            for (number, node) in rig.nodes[2..].iter().enumerate() {
                let mut target = (number == 0).then(|| File::create(&copy).unwrap());
                scope.spawn(move || {
                    let mut buffer = vec![0; MIB];
                    for mut source in stored_files(node)
                        .iter()
                        .map(|file| File::open(file).unwrap())
                    {
                        while let count @ 1.. = source.read(&mut buffer).unwrap() {
                            target
                                .iter_mut()
                                .for_each(|target| target.write_all(&buffer[..count]).unwrap());
                        }
                    }
                    target.iter().for_each(|target| target.sync_all().unwrap());
                });
            }
        })
    });
    fs::remove_file(copy).unwrap();
    (rate, mib)
}
