//! How long the pages of `varvefs web` take for a large folder and a long history, and what a large download costs.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::process::Command;

use crate::client::{Web, begin};
use crate::measure::{MIB, grouped, median, per_second};
use crate::rig::{PROGRAM, Rig, noise};

const ENTRIES: usize = 100_000;
const VERSIONS: usize = 10_000;
const DOWNLOAD_MIB: usize = 10 << 10;

fn peak_mib(web: &Web) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", web.process.0.id())).unwrap();
    let line = status.lines().find(|it| it.starts_with("VmHWM:")).unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<f64>()
        .unwrap()
        / 1024.0
}

fn serve(rig: &Rig) -> Web {
    Web::start(Command::new(PROGRAM).arg("web").arg(&rig.root))
}

pub fn pages(rounds: usize) {
    let rig = Rig::mounted(4, 2);
    fs::create_dir(rig.path("large")).unwrap();
    (0..ENTRIES)
        .for_each(|number| fs::write(rig.path(format!("large/file-{number}.txt")), "x").unwrap());
    (1..=VERSIONS)
        .for_each(|number| fs::write(rig.path("busy"), format!("save {number}\n")).unwrap());
    rig.run(&["snapshot", "mnt", "then"]).ok();
    (0..ENTRIES)
        .step_by(100)
        .for_each(|number| fs::remove_file(rig.path(format!("large/file-{number}.txt"))).unwrap());
    rig.unmount();
    rig.mount(&[]);
    let web = serve(&rig);
    println!("| page | first, seconds | median, seconds |\n|---|--:|--:|");
    for (name, page, words) in [
        ("the folder", "folder?path=large", "99,000 items"),
        (
            "its last page, with deleted files",
            "folder?path=large&deleted=true&page=500",
            "file-99999.txt",
        ),
        (
            "the folder at a snapshot",
            "folder?path=large&at=then",
            "100,000 items",
        ),
        (
            "its timeline, which loads afterwards",
            "timeline?path=large",
            "1,000 deleted",
        ),
        ("the file", "file?path=busy", "save 10000"),
        (
            "its first version beside its last",
            "compare?path=busy&a=1&b=10000",
            "1 line added",
        ),
        ("a search", "search?q=12345", "1 result"),
    ] {
        let times = Vec::from_iter(
            (0..rounds).map(|_| 1.0 / per_second(1, || _ = web.get(page).is(200, words))),
        );
        println!(
            "| {name} | {:.2} | {:.2} |",
            times[0],
            median(times.clone())
        );
    }
    let listing = 1.0
        / per_second(1, || {
            assert_eq!(rig.path("large").read_dir().unwrap().count(), 99_000)
        });
    println!("| beside them: reading the folder's names through the mount | {listing:.2} | |");
    println!("\nThe server's peak memory was {:.0} MiB.", peak_mib(&web));
}

/// The file has `mib` of noise, spread evenly, and holes between.
pub fn download(mib: usize) {
    let (rig, every) = (Rig::mounted(4, 2), (DOWNLOAD_MIB / mib).max(1));
    let piece = |index: usize| match index.is_multiple_of(every) {
        true => noise(index as u64, MIB),
        false => vec![0; MIB],
    };
    let file = File::create(rig.path("film")).unwrap();
    file.set_len((DOWNLOAD_MIB * MIB) as u64).unwrap();
    for index in (0..DOWNLOAD_MIB).step_by(every) {
        file.write_all_at(&piece(index), (index * MIB) as u64)
            .unwrap();
    }
    drop(file);
    let web = serve(&rig);
    let (before, mut found) = (peak_mib(&web), vec![0; MIB]);
    let mut check = |from: &mut dyn Read, range: std::ops::Range<usize>| {
        for index in range {
            from.read_exact(&mut found).unwrap();
            assert!(found == piece(index), "MiB {index} differs");
        }
    };
    let over_http = per_second(DOWNLOAD_MIB, || {
        for range in [0..DOWNLOAD_MIB / 3, DOWNLOAD_MIB / 3..DOWNLOAD_MIB] {
            let header = format!(
                "Range: bytes={}-{}\r\n",
                range.start * MIB,
                range.end * MIB - 1
            );
            let (reply, mut body) = begin(
                &web.host,
                &web.request("GET", "download?path=film&version=1", &header, ""),
            );
            assert_eq!(reply.status, 206);
            check(&mut body, range);
        }
    });
    let after = peak_mib(&web);
    rig.unmount();
    rig.mount(&[]);
    let direct = per_second(DOWNLOAD_MIB, || {
        check(
            &mut File::open(rig.path(".versions/film/1")).unwrap(),
            0..DOWNLOAD_MIB,
        )
    });
    println!(
        "10 GiB in two ranges: {} MiB/s, {:.2} of reading it from the mount. The server's peak memory went from {before:.0} to {after:.0} MiB.",
        grouped(over_http),
        over_http / direct
    );
}
