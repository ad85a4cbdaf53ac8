//! A filesystem on simulated disks, driven by paths as a shell would drive it.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::libc;
use varvefs::code::{Family, Shape};
use varvefs::fs::{
    Attributes, Caller, Creation, Error, Fs, Handle, Ino, Keep, Opening, Options, Policy, ROOT,
    Renaming, Result, SetAttributes,
};
use varvefs::node::sim::World;
use varvefs::node::{Clock, Place};
use varvefs::store::{Blueprint, Environment, OpenOptions, Store, Tuning};

use crate::calls::Calls;

pub const DAY: u64 = 86_400;

pub struct Rig {
    pub world: World,
    pub fs: Arc<Fs>,
    pub nodes: Vec<Place>,
    /// Who looks things up, and owns what is made.
    pub who: Caller,
    catalog: Option<PathBuf>,
    mounts: u64,
}

fn environment(world: &World, seed: u64) -> Environment {
    let (connector, clock) = (Arc::new(world.clone()), Arc::new(world.clone()));
    Environment {
        connector,
        clock,
        seed,
        threads: false,
        tuning: Tuning::default(),
        cipher: None,
        events: Arc::new(|_| {}),
    }
}

fn mount(world: &World, nodes: &[Place], seed: u64, catalog: Option<PathBuf>) -> Arc<Fs> {
    let store = Store::open(environment(world, seed), nodes, OpenOptions::default()).unwrap();
    Fs::open(
        store,
        Options {
            catalog,
            ..Options::default()
        },
    )
    .unwrap()
}

pub fn user(uid: u32) -> Caller {
    Caller {
        uid,
        gid: uid,
        groups: Vec::new(),
    }
}

pub fn errno<T>(outcome: Result<T>) -> i32 {
    outcome.err().map_or(0, |error| error.errno())
}

impl Rig {
    pub fn new() -> Rig {
        Rig::with_catalog(None)
    }

    pub fn with_catalog(catalog: Option<&Path>) -> Rig {
        Rig::make_store(catalog, 0)
    }

    /// Each number is another store.
    pub fn numbered(number: u64) -> Rig {
        Rig::make_store(None, number << 32)
    }

    fn make_store(catalog: Option<&Path>, seed: u64) -> Rig {
        let world = World::new(1);
        // Noon of 10 January 2030 in Greenwich.
        world.set_wall(1_894_276_800_000_000_000);
        let nodes: Vec<_> = (0..3)
            .map(|i| world.add_disk(&format!("/disk{i}"), 1 << 30))
            .collect();
        let shape = Shape::new(Family::Sec, 2, 1, None).unwrap();
        let blueprint = Blueprint {
            shape,
            nodes: nodes.clone(),
            spares: Vec::new(),
            racks: Vec::new(),
            keyring: None,
        };
        Store::create(&environment(&world, seed), &blueprint).unwrap();
        let catalog = catalog.map(Path::to_owned);
        Rig {
            fs: mount(&world, &nodes, seed + 1, catalog.clone()),
            world,
            nodes,
            who: Caller::ROOT,
            catalog,
            mounts: seed + 1,
        }
    }

    pub fn mount(&mut self) {
        self.mounts += 1;
        self.fs = mount(&self.world, &self.nodes, self.mounts, self.catalog.clone());
    }

    pub fn remount(&mut self) {
        self.fs.close().unwrap();
        self.mount();
    }

    pub fn wait(&self, seconds: u64) {
        self.world.advance(Duration::from_secs(seconds));
    }

    /// The path of the tree as it is now, a second away from any change.
    pub fn moment(&self) -> String {
        self.wait(1);
        let time = jiff::Timestamp::from_nanosecond(self.world.wall().into()).unwrap();
        self.wait(1);
        format!(".versions/.at/{time}")
    }

    pub fn stat(&self, path: &str) -> Result<Attributes> {
        path.split('/').filter(|name| !name.is_empty()).try_fold(
            self.fs.attributes(ROOT)?,
            |directory, name| {
                self.fs
                    .lookup(&self.who, directory.ino, name.as_ref())?
                    .ok_or(Error::Posix(libc::ENOENT))
            },
        )
    }

    pub fn exists(&self, path: &str) -> bool {
        self.stat(path).is_ok()
    }

    fn place<'a>(&self, path: &'a str) -> Result<(Ino, &'a OsStr)> {
        let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
        Ok((self.stat(directory)?.ino, name.as_ref()))
    }

    pub fn make(&self, path: &str, creation: Creation) -> Result<Ino> {
        let (directory, name) = self.place(path)?;
        Ok(self
            .fs
            .create(
                directory,
                Some(name),
                Creation {
                    uid: self.who.uid,
                    gid: self.who.gid,
                    ..creation
                },
                None,
            )?
            .0
            .ino)
    }

    pub fn mkdir(&self, path: &str) {
        self.make(
            path,
            Creation {
                mode: libc::S_IFDIR | 0o755,
                ..Creation::default()
            },
        )
        .unwrap();
    }

    pub fn symlink(&self, target: &str, path: &str) {
        self.make(
            path,
            Creation {
                mode: libc::S_IFLNK,
                target: target.as_bytes(),
                ..Creation::default()
            },
        )
        .unwrap();
    }

    /// Opens the file emptied or new, and writes to it. [`Rig::close`] ends the save.
    pub fn begin_save(&self, path: &str, bytes: impl AsRef<[u8]>) -> Result<Handle> {
        let handle = match self.stat(path) {
            Ok(found) => self.fs.open_to_write(found.ino, true)?,
            Err(_) => {
                let (directory, name) = self.place(path)?;
                self.fs.create_file(directory, name, &self.who)?
            }
        };
        self.fs.write(handle, 0, bytes.as_ref())?;
        Ok(handle)
    }

    pub fn open(&self, path: &str, opening: Opening) -> Handle {
        self.fs.open(self.stat(path).unwrap().ino, opening).unwrap()
    }

    pub fn close(&self, handle: Handle) {
        self.fs.release(handle);
        self.fs.pump().unwrap();
    }

    pub fn save(&self, path: &str, bytes: impl AsRef<[u8]>) {
        self.close(self.begin_save(path, bytes).unwrap());
    }

    pub fn save_each(&self, path: &str, texts: &[&str]) {
        texts.iter().for_each(|text| self.save(path, text));
    }

    pub fn write_at(&self, path: &str, offset: u64, bytes: &[u8]) {
        let handle = self.open(path, Opening::Write);
        self.fs.write(handle, offset, bytes).unwrap();
        self.close(handle);
    }

    pub fn chmod(&self, path: &str, mode: u32) {
        let change = SetAttributes {
            mode: Some(mode),
            ..SetAttributes::default()
        };
        self.fs
            .set_attributes(self.stat(path).unwrap().ino, change)
            .unwrap();
    }

    pub fn rename(&self, from: &str, to: &str, how: Renaming) -> Result<()> {
        self.fs
            .rename_as(self.who.uid, self.place(from)?, self.place(to)?, how)
    }

    pub fn mv(&self, from: &str, to: &str) {
        self.rename(from, to, Renaming::Replace).unwrap();
    }

    pub fn ln(&self, from: &str, to: &str) -> Result<()> {
        let (directory, name) = self.place(to)?;
        self.fs
            .link(self.stat(from)?.ino, directory, name)
            .map(drop)
    }

    pub fn remove(&self, path: &str) -> Result<()> {
        let (directory, name) = self.place(path)?;
        self.fs.remove(
            directory,
            name,
            self.stat(path)?.mode & libc::S_IFMT == libc::S_IFDIR,
        )
    }

    pub fn rm(&self, path: &str) {
        self.remove(path).unwrap();
    }

    /// Checks the file's own mode too, as the kernel would.
    pub fn read(&self, path: &str) -> Result<Vec<u8>> {
        let Attributes {
            ino,
            size,
            mode,
            uid,
            ..
        } = self.stat(path)?;
        if self.who.uid != 0 && mode & if uid == self.who.uid { 0o400 } else { 0o004 } == 0 {
            return Err(Error::Posix(libc::EACCES));
        }
        let handle = self.fs.open(ino, Opening::Read)?;
        let mut bytes = vec![0; size as usize + 1];
        let count = self.fs.read(ino, 0, &mut bytes);
        self.fs.release(handle);
        bytes.truncate(count?);
        Ok(bytes)
    }

    pub fn cat(&self, path: &str) -> String {
        String::from_utf8(
            self.read(path)
                .unwrap_or_else(|error| panic!("{path}: {error}")),
        )
        .unwrap()
    }

    /// Sorted names. It takes three at a time, so that going on with a listing is always tried.
    pub fn ls(&self, path: &str) -> Vec<String> {
        let (directory, mut after, mut names) = (self.stat(path).unwrap().ino, 0, Vec::new());
        loop {
            let limit = names.len() + 3;
            let listed = self
                .fs
                .list(&self.who, directory, after, &mut |position, name, _| {
                    let has_room = names.len() < limit;
                    if has_room {
                        names.push(name.to_str().unwrap().to_owned());
                        after = position;
                    }
                    has_room
                });
            listed.unwrap();
            if names.len() < limit {
                names.retain(|name| name != "." && name != "..");
                names.sort_by_key(|name| (name.parse::<u64>().ok(), name.clone()));
                return names;
            }
        }
    }

    pub fn numbers(&self, path: &str) -> Vec<u64> {
        let history = format!(".versions/{path}");
        let names = if self.exists(&history) {
            self.ls(&history)
        } else {
            Vec::new()
        };
        names.iter().filter_map(|name| name.parse().ok()).collect()
    }

    pub fn versions(&self, path: &str) -> Vec<String> {
        self.numbers(path)
            .iter()
            .map(|number| self.cat(&format!(".versions/{path}/{number}")))
            .collect()
    }

    pub fn snapshot(&self, name: &str) {
        self.fs
            .versions()
            .snapshot(&self.who, name.as_ref())
            .unwrap();
    }

    pub fn set_policy(&self, path: &str, policy: Policy) {
        self.fs
            .versions()
            .set_policy(&self.who, path.as_ref(), Some(policy))
            .unwrap();
    }

    pub fn keep_last(&self, path: &str, count: u32) {
        self.fs
            .versions()
            .prune(
                &self.who,
                path.as_ref(),
                Some(Keep {
                    last: Some(count),
                    within: None,
                }),
                false,
            )
            .unwrap();
    }

    pub fn forget(&self, path: &str) {
        self.fs
            .versions()
            .forget(&self.who, path.as_ref(), false)
            .unwrap();
    }

    pub fn compact(&self) {
        self.fs.compactor().compact(&mut |_, _| true).unwrap();
    }
}
