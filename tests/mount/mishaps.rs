//! Real programs, while the store fills up, loses its majority or is stopped.
//!
//! The rule: a program that exited 0 has its bytes in the store.

use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

use fastrand::Rng;
use nix::libc;

use crate::rig::{Rig, noise, wait_until};
use crate::store;

const SEEDS: u64 = 2;
/// How each program puts the file `$1` in the current directory, and how to get those bytes back.
const PROGRAMS: [(&str, &str); 9] = [
    ("cp $1 $1.copy && mv $1.copy out", "cat out"),
    ("cp $1 out", "cat out"),
    ("rsync $1 out", "cat out"),
    (
        "tar -cC / ${1#/} | tar -x --transform 's/.*/out/'",
        "cat out",
    ),
    ("gzip -1 < $1 > out", "zcat < out"),
    ("dd if=$1 of=out bs=3000", "cat out"),
    (
        "sqlite3 -bail out \"pragma synchronous = off; create table it as select readfile('$1') as bytes\"",
        "sqlite3 -readonly out 'select hex(bytes) from it' | basenc -d --base16",
    ),
    (
        "git init -q --template= && cp $1 out && git add out && git commit -qm out",
        "git fsck --strict --no-dangling >&2 && git show HEAD:out",
    ),
    (
        "vim -es -u NONE -i NONE -n -b -c 'w out' -c q $1",
        "cat out",
    ),
];
const GIT: &str = "export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=someone";

/// The programs take turns, two at a time, until each has failed.
struct Workload<'a> {
    rig: &'a Rig,
    seed: u64,
}

impl Workload<'_> {
    /// The script stays in the mount even after that has been taken away.
    fn run(&self) {
        let Workload { rig, seed } = *self;
        fs::write(rig.scratch.join("pool"), noise(seed, 2 << 20)).unwrap();
        let cases = PROGRAMS.iter().enumerate();
        let cases = String::from_iter(cases.map(|(at, (put, _))| format!("{at}) {put};;\n")));
        let count = PROGRAMS.len();
        rig.shell(&format!(
            r#"{GIT}; top=$PWD; mkdir -p inputs mnt/work; touch exits; cd mnt/work; set +e
            put() {{ case $2 in {cases} esac; }}
            work() {{
                RANDOM=$(({seed} * 2 + $1))
                for ((turn = $1, failures = 0; failures < {count}; turn += 2)); do
                    input=$top/inputs/$turn
                    dd if=$top/pool of=$input status=none iflag=skip_bytes,count_bytes \
                        skip=$((RANDOM * 31)) count=$((1 + RANDOM * 24))
                    (mkdir $turn && cd -P $turn && put $input $((turn % {count}))) 2>/dev/null
                    code=$?; echo $turn $code >> $top/exits
                    failures=$((code ? failures + 1 : 0))
                done
            }}
            work 0 & work 1; wait"#
        ))
        .ok();
    }

    /// Each turn so far, and whether it exited 0.
    fn exits(&self) -> Vec<(usize, bool)> {
        let text = fs::read_to_string(self.rig.scratch.join("exits")).unwrap_or_default();
        let turns = text.lines().filter_map(|line| line.split_once(' '));
        Vec::from_iter(turns.map(|(turn, code)| (turn.parse().unwrap(), code == "0")))
    }

    /// The seed says when, once each program has had a turn.
    fn run_until(&self, mishap: impl FnOnce()) {
        let mut random = Rng::with_seed(self.seed);
        std::thread::scope(|scope| {
            scope.spawn(|| self.run());
            let turns = 2 * PROGRAMS.len() + random.usize(..PROGRAMS.len());
            wait_until("the programs have run", || self.exits().len() >= turns);
            std::thread::sleep(Duration::from_millis(random.u64(..40)));
            mishap();
        });
    }

    /// Mounts from the nodes alone, and gives how many of the programs had succeeded at least once.
    fn verify(&self) -> usize {
        let Workload { rig, seed } = *self;
        fs::remove_dir_all(&rig.catalog).unwrap();
        rig.mount(&[]);
        let succeeded = self.exits().into_iter().filter(|(_, is_done)| *is_done);
        let turns = Vec::from_iter(succeeded.map(|(turn, _)| turn));
        for turn in &turns {
            let get = PROGRAMS[turn % PROGRAMS.len()].1;
            rig.shell(&format!(
                "{GIT}; seed={seed}; (cd mnt/work/{turn}; {get}) | cmp - inputs/{turn}"
            ))
            .ok();
        }
        BTreeSet::from_iter(turns.iter().map(|turn| turn % PROGRAMS.len())).len()
    }
}

#[test]
fn what_exited_0_while_the_store_filled_up_is_kept() {
    for seed in 0..SEEDS {
        let rig = Rig::empty(3);
        rig.shell("for disk in d?; do mount -t tmpfs -o size=24m tmpfs $disk; done")
            .ok();
        rig.init(&["--data", "2", "--parity", "1"]);
        rig.mount(&[]);
        let workload = Workload { rig: &rig, seed };
        workload.run();
        rig.unmount();
        assert_eq!(workload.verify(), PROGRAMS.len());
    }
}

#[test]
fn what_exited_0_while_the_majority_went_away_is_kept_when_it_returns() {
    for seed in 10..10 + SEEDS {
        let rig = store();
        rig.mount(&[]);
        let workload = Workload { rig: &rig, seed };
        workload.run_until(|| _ = rig.shell("mv d0 away0; mv d2 away2").ok());
        rig.shell("mv away0 d0; mv away2 d2").ok();
        rig.wait_until_healthy();
        rig.unmount();
        assert_eq!(workload.verify(), PROGRAMS.len());
    }
}

#[test]
fn what_exited_0_while_the_daemon_was_stopping_is_kept() {
    for seed in 20..20 + SEEDS {
        let rig = store();
        rig.mount(&[]);
        let workload = Workload { rig: &rig, seed };
        workload.run_until(|| rig.signal(libc::SIGTERM));
        wait_until("the daemon has ended", || rig.daemons().is_empty());
        assert_eq!(workload.verify(), PROGRAMS.len());
    }
}
