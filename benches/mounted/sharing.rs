//! A share through Samba, beside the same on other filesystems; and what a quota costs.

use std::fs;
use std::time::Instant;

use crate::measure::{Large, drop_caches, grouped, median, per_second};
use crate::peers::{Mounted, Peer};
use crate::samba::{Samba, USERS};

const SHARES: &str = "read only = no\n[files]\npath = /srv/files\n[exact]\npath = /srv/files\ncase sensitive = yes\n";
const CROWD: usize = 20_000;
const CREATES: usize = 100;
const ROWS: [&str; 5] = [
    "copy a large file in, MiB/s",
    "copy it out, MiB/s",
    "copy a tree in, files/s",
    "create among 20,000 files, /s",
    "the same with `case sensitive = yes`, /s",
];

pub fn through_samba(rounds: usize, mib: usize) {
    let (peers, large) = (
        [Peer::Varvefs, Peer::Mergerfs, Peer::Plain],
        Large::new(mib),
    );
    let round = |_| peers.map(|peer| measure(&peer.create(), &large));
    let rounds = Vec::from_iter((0..rounds).map(round));
    println!(
        "| workload | varvefs | mergerfs | plain | ÷ mergerfs | ÷ plain |\n|---|--:|--:|--:|--:|--:|"
    );
    for (row, name) in ROWS.iter().enumerate() {
        let [ours, merged, plain] =
            [0, 1, 2].map(|peer| median(rounds.iter().map(|it| it[peer][row])));
        let figures = [ours, merged, plain].map(grouped).join(" | ");
        println!(
            "| {name} | {figures} | {:.2} | {:.2} |",
            ours / merged,
            ours / plain
        );
    }
}

fn measure(mounted: &Mounted, large: &Large) -> [f64; 5] {
    let rig = &mounted.rig;
    fs::write(rig.scratch.join("large"), large.bytes()).unwrap();
    mounted.shell(&format!(
        "chmod 777 mnt; mkdir -m 777 mnt/crowd; (cd mnt/crowd; seq {CROWD} | xargs touch); touch empty; cp -r /usr/include/linux tree; sync"
    ));
    let samba = Samba::start(rig, SHARES);
    let timed = |amount, share, commands: &str| {
        per_second(amount, || {
            samba.client((USERS[0], share), commands).ok();
            mounted.sync();
        })
    };
    let (mib, files) = (
        large.bytes().len() >> 20,
        rig.shell("find tree").ok().lines().count(),
    );
    let put = timed(mib, "files", "put large");
    drop_caches();
    let get = timed(mib, "files", "get large /dev/null");
    mounted.shell("cat tree/*.h > /dev/null");
    let tree = timed(files, "files", "prompt; recurse; mput tree");
    let [folded, exact] = ["files", "exact"].map(|share| {
        let puts = (0..CREATES).map(|number| format!("put empty crowd/{share}{number};"));
        timed(CREATES, share, &String::from_iter(puts))
    });
    [put, get, tree, folded, exact]
}

/// What holds other calls up, in a store with so many files.
pub fn waits(files: usize) {
    let mounted = Peer::Varvefs.create();
    for number in 0..files {
        let directory = mounted.rig.path(format!("tree/{}", number / 100));
        (number % 100 == 0).then(|| fs::create_dir_all(&directory).unwrap());
        fs::write(directory.join(number.to_string()), "x").unwrap();
    }
    mounted.shell("mkdir mnt/limited; varvefs quota mnt/limited 1TB; varvefs usage mnt");
    for script in [
        "varvefs quota mnt/tree 1TB",
        "mv mnt/tree mnt/limited",
        "ls mnt/.versions/.moments",
    ] {
        let start = Instant::now();
        mounted.shell(script);
        println!(
            "| `{script}`, {} files | {:.2} s |",
            grouped(files as f64),
            start.elapsed().as_secs_f64()
        );
    }
}
