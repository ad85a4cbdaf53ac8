//! A run on small disks that are filled: by the store, by its metadata, and by another program.
//!
//! Every write that succeeded can be committed, every file can be read and deleted, and the manual's
//! commands lead back to a healthy store that takes writes.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use nix::libc;
use varvefs::fs::{Caller, Fs, Ino, Opening, ROOT, Renaming, Result};
use varvefs::node::Place;
use varvefs::store::{Health, OpenOptions};

use crate::calls::Calls;
use crate::machine::{Machine, any_shape};
use crate::tally::Tally;

type Step = fn(&mut FullRun);

pub struct FullRun {
    machine: Machine,
    random: Rng,
    /// Each disk with its size.
    disks: Vec<(Place, u64)>,
    may_lose_one: bool,
    fs: Arc<Fs>,
    files: BTreeMap<String, Vec<u8>>,
    /// Whether a disk was filled while its node was away, so that its reserve could not follow.
    lacks_reserve: bool,
    tally: Tally,
}

/// Whether it was done. The only refusal allowed is that the store is full.
#[track_caller]
fn unless_full<T>(outcome: Result<T>) -> Option<T> {
    outcome
        .inspect_err(|error| assert_eq!(error.errno(), libc::ENOSPC, "{error}"))
        .ok()
}

fn mount(machine: &mut Machine) -> Arc<Fs> {
    let hints = machine.disks.clone();
    machine.mount(&hints, OpenOptions::default(), None).unwrap()
}

impl FullRun {
    pub fn new(seed: u64) -> FullRun {
        let mut machine = Machine::new(seed);
        machine.perhaps_encrypt();
        let mut random = machine.random.fork();
        let mut shapes = std::iter::repeat_with(|| any_shape(&mut random, 6));
        let shape = shapes.find_map(|shape| shape).expect("the draw never ends");
        let count = shape.shares() + [0, 0, 1, 2][random.usize(..4)];
        let is_mixed = random.bool();
        let mut add = |_| {
            let size = (192 << 10) + u64::from(is_mixed) * random.u64(..192 << 10);
            let place = machine.add_disk(false);
            machine.world.set_capacity(&place, size);
            (place, size)
        };
        let disks = Vec::from_iter((0..count).map(&mut add));
        machine.init(shape, 0);
        log::info!("{shape} on {disks:?}");
        FullRun {
            fs: mount(&mut machine),
            machine,
            random,
            disks,
            may_lose_one: shape.parity > 0 && count > 2,
            files: BTreeMap::new(),
            lacks_reserve: false,
            tally: Tally::default(),
        }
    }

    pub fn play(mut self) -> Tally {
        let steps: [(&str, Step); 9] = [
            ("fill with data", |run| run.pour(usize::MAX, 40_000)),
            ("fill with names", |run| run.pour(usize::MAX, 0)),
            ("save a few", |run| run.pour(5, 20_000)),
            ("fill from outside", FullRun::fill_from_outside),
            ("rename", FullRun::rename_many),
            ("delete", |run| run.delete(2)),
            ("make room", FullRun::make_room),
            ("power cut", FullRun::cut_power),
            ("a full node returns", FullRun::return_full),
        ];
        for _ in 0..self.random.usize(2..7) {
            let (name, step) = steps[self.random.usize(..steps.len())];
            log::info!("{name}: {:?}", self.fs.store().capacity());
            step(&mut self);
            self.tally.count(name);
            if self.random.bool() {
                self.fs.store().probe();
                self.fs.sync().expect("what was accepted has room");
                self.fs.follow_journal().unwrap();
            }
        }
        log::info!("the way back: {:?}", self.fs.store().capacity());
        self.check_files();
        self.delete(1);
        self.make_room();
        let used = self.fs.store().capacity().used;
        assert!(
            used < 8 << 10 || self.lacks_reserve,
            "{used} bytes stay when all is forgotten"
        );
        for (place, size) in &self.disks {
            self.machine.world.set_capacity(place, *size);
        }
        self.lacks_reserve = false;
        self.repair();
        self.make_room();
        assert_eq!(self.fs.store().status().state, Health::Healthy);
        assert!(self.save(50_000), "an empty store takes no file");
        self.cut_power();
        self.tally.count("runs on full disks");
        self.tally.add_faults(&self.machine.world);
        self.tally
    }

    fn find(&self, name: &str) -> Ino {
        let found = self.fs.lookup(&Caller::ROOT, ROOT, name.as_ref());
        found.unwrap().expect("the file is there").ino
    }

    /// Long and random, so that it does not compress.
    fn new_name(&mut self) -> String {
        String::from_iter((0..200).map(|_| self.random.alphanumeric()))
    }

    fn save(&mut self, size: usize) -> bool {
        let (name, mut bytes) = (self.new_name(), vec![0; size]);
        self.random.fill(&mut bytes);
        let Some(handle) = unless_full(self.fs.create_file(ROOT, name.as_ref(), &Caller::ROOT))
        else {
            return false;
        };
        let is_written = unless_full(self.fs.write(handle, 0, &bytes)).is_some();
        self.fs.release(handle);
        if self.random.bool() {
            self.fs.pump().expect("what was accepted has room");
        }
        bytes.truncate(size * usize::from(is_written));
        self.files.insert(name, bytes);
        is_written
    }

    fn pour(&mut self, count: usize, most: usize) {
        for _ in 0..count {
            let size = self.random.usize(..=most);
            if !self.save(size) {
                return self.tally.count("refusals of a full store");
            }
        }
    }

    /// The store has not measured the disks since, and may hold bytes that it has yet to write.
    fn fill_from_outside(&mut self) {
        let takes_all = self.random.bool();
        for (place, _) in &self.disks {
            if takes_all || self.random.bool() {
                self.machine.world.fill(place);
            }
        }
    }

    fn rename_many(&mut self) {
        for _ in 0..self.random.usize(..300) {
            let (Some(old), new) = (self.files.keys().next().cloned(), self.new_name()) else {
                return;
            };
            let (from, to) = ((ROOT, old.as_ref()), (ROOT, new.as_ref()));
            if unless_full(self.fs.rename(from, to, Renaming::Replace)).is_none() {
                return self.tally.count("refused renames");
            }
            let bytes = self.files.remove(&old).expect("it was listed");
            self.files.insert(new, bytes);
        }
    }

    /// Deletes one file in so many.
    fn delete(&mut self, one_in: u32) {
        for name in Vec::from_iter(self.files.keys().cloned()) {
            if self.random.u32(..one_in) == 0 {
                let ino = self.find(&name);
                self.fs.remove(ROOT, name.as_ref(), false).unwrap();
                self.fs.evict(ino);
                self.files.remove(&name);
            }
        }
        self.fs.sync().expect("deleting has room");
    }

    fn make_room(&mut self) {
        self.fs
            .versions()
            .forget(&Caller::ROOT, Path::new(""), false)
            .unwrap();
        let compacted = unless_full(self.fs.compactor().compact(&mut |_, _| true));
        assert!(
            compacted.is_some() || self.lacks_reserve,
            "compaction has no room"
        );
    }

    fn cut_power(&mut self) {
        self.fs.sync().expect("what was accepted has room");
        self.machine.world.cut_power();
        self.machine.world.restart();
        self.fs = mount(&mut self.machine);
        assert!(
            self.fs.store().is_writable(),
            "a full store mounts read-only"
        );
        self.check_files();
    }

    /// A node misses some changes, and its disk is full when it comes back.
    fn return_full(&mut self) {
        if !self.may_lose_one || self.lacks_reserve {
            return;
        }
        let place = self.disks[self.random.usize(..self.disks.len())].0.clone();
        self.fs.sync().expect("what was accepted has room");
        self.machine.world.unplug(&place);
        self.fs.store().probe();
        self.pour(20, 0);
        self.delete(4);
        self.machine.world.fill(&place);
        self.machine.world.plug(&place);
        self.lacks_reserve = true;
        self.repair();
    }

    fn repair(&mut self) {
        for _ in 0..3 {
            self.machine.world.advance(Duration::from_secs(700));
            self.fs.upkeep().repair(&mut |_, _| true).unwrap();
            self.fs.follow_journal().unwrap();
        }
    }

    fn check_files(&self) {
        for (name, bytes) in &self.files {
            let (ino, mut found) = (self.find(name), vec![0; bytes.len() + 1]);
            let handle = self.fs.open(ino, Opening::Read).unwrap();
            let count = self.fs.read(ino, 0, &mut found).unwrap();
            self.fs.release(handle);
            assert!(found[..count] == **bytes, "{name} has other bytes");
        }
    }
}
