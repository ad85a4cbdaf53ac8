//! Threads and processes work on the same files at once, and do the same on ext4, which is the model.
//!
//! Each file is cut into cells that are smaller than a page and belong to the actors in turn, so the
//! outcome does not depend on the order. What changes more than a cell is done with the others held off.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::RwLock;

use fastrand::Rng;
use nix::fcntl::{FallocateFlags, copy_file_range, fallocate};

use crate::mapping::Mapping;
use crate::rig::{Rig, noise};
use crate::{mounted, survives_a_loss};

const ACTORS: usize = 4;
const STEPS: usize = 250;
const FILES: usize = 3;
const CELL: usize = 3001;
const SIZE: usize = 200 * ACTORS * CELL;

struct Actor<'a> {
    rig: &'a Rig,
    turn: &'a RwLock<()>,
    number: usize,
    random: Rng,
    /// Handles and mappings that outlive their step, and perhaps their file's name.
    held: Vec<(File, Option<Mapping>)>,
    names: BTreeSet<String>,
}

fn open(path: PathBuf) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

impl Actor<'_> {
    fn sides(&self) -> [PathBuf; 2] {
        ["model/work", "mnt/work"].map(|side| self.rig.scratch.join(side))
    }

    #[track_caller]
    fn on_both<T: PartialEq>(&self, act: impl Fn(PathBuf) -> T) {
        let [model, found] = self.sides().map(act);
        assert!(model == found, "the mount differs from ext4");
    }

    fn step(&mut self) {
        let name = format!("file{}", self.random.usize(..FILES));
        let cell = self.random.usize(..SIZE / CELL / ACTORS) * ACTORS + self.number;
        let skip = self.random.usize(..CELL);
        let (offset, length) = (cell * CELL + skip, self.random.usize(1..=CELL - skip));
        let bytes = noise(self.random.u64(..), length);
        match self.random.usize(..100) {
            0..75 => self.in_a_cell(&name, offset, &bytes),
            75..90 => self.with_names(&bytes),
            90..97 => self.alone(&name, offset),
            _ => self.command(),
        }
        if self.held.len() > 6 {
            let closed = self.random.usize(..self.held.len());
            self.held.swap_remove(closed);
        }
    }

    fn in_a_cell(&mut self, name: &str, offset: usize, bytes: &[u8]) {
        let _others_too = self.turn.read().unwrap();
        let (way, is_held) = (self.random.usize(..12), self.random.bool());
        let read = |side: PathBuf| {
            let mut found = vec![0; CELL];
            let (file, start) = (File::open(side.join(name)).unwrap(), offset / CELL * CELL);
            file.read_exact_at(&mut found, start as u64).unwrap();
            found
        };
        self.on_both(read);
        for side in self.sides() {
            let file = open(side.join(name));
            let mapping = (way < 3).then(|| Mapping::of(&file, SIZE));
            match (&mapping, way) {
                (Some(mapping), _) => mapping.store(offset, bytes),
                (_, 3) => {
                    let input = format!("input{}", self.number);
                    fs::write(self.rig.scratch.join(&input), bytes).unwrap();
                    let output = side.join(name).display().to_string();
                    let flags = "bs=700 oflag=seek_bytes conv=notrunc";
                    let copy = format!("dd if={input} of={output} seek={offset} {flags}");
                    self.rig.shell(&copy).ok();
                }
                _ => file.write_all_at(bytes, offset as u64).unwrap(),
            }
            match way {
                2 | 4 => file.sync_data().unwrap(),
                5 => drop(file.try_clone().unwrap()),
                _ => {}
            }
            self.held.extend(is_held.then_some((file, mapping)));
        }
        self.on_both(read);
    }

    fn with_names(&mut self, bytes: &[u8]) {
        let [name, other] = [(); 2].map(|()| format!("{}-{}", self.number, self.random.u8(..12)));
        let way = self.random.usize(..5);
        self.on_both(|side| {
            let (path, other) = (side.join(&name), side.join(&other));
            let mut log = File::options().append(true).open(side.join("log")).unwrap();
            log.write_all(format!("{name} {way}\n").as_bytes()).unwrap();
            let outcome = match way {
                0 => fs::remove_file(path),
                1 => fs::rename(path, other),
                2 => fs::hard_link(path, other),
                _ => fs::write(path, bytes),
            };
            outcome.map_err(|error| error.kind())
        });
        self.names.extend([name, other]);
        self.on_both(|side| {
            let listed = fs::read_dir(&side)
                .unwrap()
                .map(|it| it.unwrap().file_name());
            let mut own = Vec::from_iter(listed.map(|name| name.into_string().unwrap()));
            own.retain(|name| self.names.contains(name));
            own.sort();
            Vec::from_iter(
                own.iter()
                    .map(|it| (it.clone(), fs::read(side.join(it)).unwrap())),
            )
        });
    }

    fn alone(&mut self, name: &str, offset: usize) {
        let _nobody_else = self.turn.write().unwrap();
        let (way, source) = (self.random.usize(..5), self.random.usize(..FILES));
        let length = self.random.usize(1..=(SIZE - offset).min(1 << 20));
        self.on_both(|side| {
            let (path, source) = (side.join(name), side.join(format!("file{source}")));
            let file = open(path.clone());
            match way {
                0 => {
                    file.set_len(offset as u64).unwrap();
                    file.set_len(SIZE as u64).unwrap();
                }
                1 => {
                    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE;
                    let punch = punch | FallocateFlags::FALLOC_FL_KEEP_SIZE;
                    fallocate(&file, punch, offset as _, length as _).unwrap();
                }
                2 if source != path => {
                    let (source, mut from, mut to) = (File::open(source).unwrap(), 0, offset as _);
                    while let left @ 1.. = length - from as usize {
                        copy_file_range(&source, Some(&mut from), &file, Some(&mut to), left)
                            .unwrap();
                    }
                }
                3 => fs::write(&path, fs::read(source).unwrap()).unwrap(),
                _ => {
                    let (source, side) = (source.display(), side.display());
                    let replace = format!("cp {source} {side}/new; mv {side}/new {side}/{name}");
                    self.rig.shell(&replace).ok();
                }
            }
            fs::read(path).unwrap()
        });
    }

    /// A snapshot must show what ext4 has at that moment.
    fn command(&mut self) {
        match self.random.usize(..3) {
            0 => _ = self.rig.run(&["sync", "mnt"]).ok(),
            1 => _ = self.rig.run(&["compact", "mnt"]).ok(),
            _ => {
                let _nobody_else = self.turn.write().unwrap();
                let name = format!("s{}", self.random.u64(..));
                self.rig
                    .shell(&format!(
                        "varvefs snapshot mnt {name}
                        for it in model/work/file*; do cmp $it mnt/.versions/.at/{name}/${{it#*/}}; done"
                    ))
                    .ok();
            }
        }
    }
}

fn run(seed: u64) {
    let (rig, turn) = (&mounted(), &RwLock::new(()));
    let last = FILES - 1;
    rig.shell(&format!(
        "truncate -s 256M image; mkfs.ext4 -q image; mkdir model; mount -o loop image model
        mkdir {{model,mnt}}/work; touch {{model,mnt}}/work/log
        truncate -s {SIZE} {{model,mnt}}/work/file{{0..{last}}}"
    ))
    .ok();
    std::thread::scope(|scope| {
        for number in 0..ACTORS {
            scope.spawn(move || {
                let mut actor = Actor {
                    rig,
                    turn,
                    number,
                    random: Rng::with_seed(seed * ACTORS as u64 + number as u64),
                    held: Vec::new(),
                    names: BTreeSet::new(),
                };
                (0..STEPS).for_each(|_| actor.step());
            });
        }
    });
    survives_a_loss(rig);
    rig.shell(&format!(
        "seed={seed}; diff -r -x log model/work mnt/work; diff <(sort model/work/log) <(sort mnt/work/log)
        for it in file{{0..{last}}}; do
            cmp mnt/work/$it mnt/.versions/work/$it/$(ls mnt/.versions/work/$it | sort -n | tail -n 1)
        done"
    ))
    .ok();
}

/// `CROWD_SEEDS` asks for more.
#[test]
fn threads_and_processes_on_the_same_files_see_what_they_would_on_ext4() {
    let seeds = std::env::var("CROWD_SEEDS").map_or(2, |count| count.parse().unwrap());
    (0..seeds).for_each(run);
}
