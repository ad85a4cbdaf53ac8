//! What the owner of a store does in the ordinary course, and what `docs/recovery.md` tells them to.

use std::path::Path;
use std::sync::Arc;

use varvefs::fs::{Caller, Fs, ROOT};
use varvefs::store::{Health, OpenOptions};

use crate::calls::Calls;
use crate::model::NAMES;
use crate::run::Run;
use crate::sight::{Sight, find};

impl Run {
    pub fn mounted(&self) -> Arc<Fs> {
        self.fs.clone().expect("it is mounted")
    }

    /// Mounts, unless it is mounted.
    pub fn start_session(&mut self, degraded: bool) {
        if self.fs.is_none() {
            self.mount(degraded);
            assert!(self.knows_tree, "the store is not writable and whole");
        }
    }

    /// Saves a file that no other run has, and syncs.
    pub fn save_something(&mut self) {
        let (fs, name) = (self.mounted(), NAMES[self.random().usize(..NAMES.len())]);
        self.close(&fs);
        self.rewrite(&fs, name, name).unwrap();
        self.close(&fs);
        self.sync(&fs).unwrap();
    }

    /// Works, and perhaps compacts, which drops segments and begins another journal.
    pub fn use_for_a_while(&mut self) {
        let fs = self.mounted();
        for _ in 0..self.random().usize(..6) {
            self.work(&fs).unwrap();
            self.close(&fs);
            if self.random().u8(..5) == 0 {
                self.note(format_args!("compact"));
                fs.compactor().compact(&mut |_, _| true).unwrap();
            }
        }
        self.sync(&fs).unwrap();
    }

    /// Unmounts, or cuts the power, if it is mounted.
    pub fn end_session(&mut self) {
        let Some(fs) = self.fs.clone() else { return };
        if self.random().bool() {
            self.note(format_args!("unmount"));
            fs.close().unwrap();
        }
        self.note(format_args!("power off"));
        self.drop_mount();
        self.machine.world.cut_power();
        self.machine.world.restart();
    }

    /// Gives up what cannot be read. The store must then be healthy and writable, with all the rest.
    pub fn go_on_with_what_is_left(&mut self, fs: &Fs) {
        let (versions, watch) = (fs.versions(), &mut |_, _| true);
        let before = Sight::of(fs);
        before.one_of(self.model.every_tree());
        self.repair_fully(fs);
        let damaged = fs.upkeep().scrub(watch).unwrap().damaged;
        let damaged = Vec::from_iter(damaged.iter().map(|it| Path::new(&it.path)));
        self.note(format_args!("give up {damaged:?}"));
        for snapshot in versions.snapshots().unwrap() {
            let name = snapshot.name.as_ref();
            versions.delete_snapshot(&Caller::ROOT, name).unwrap();
        }
        for &path in &damaged {
            if before.errors.contains_key(path.to_str().unwrap()) {
                let file = find(fs, path.to_str().unwrap()).unwrap().unwrap();
                fs.remove(ROOT, path.as_os_str(), false).unwrap();
                fs.evict(file.ino);
            }
            versions.forget(&Caller::ROOT, path, false).unwrap();
        }
        fs.compactor().compact(watch).unwrap();
        self.repair_fully(fs);
        let status = fs.store().status();
        assert_eq!(status.state, Health::Healthy, "{status:#?}");
        assert_eq!(fs.upkeep().scrub(watch).unwrap().damaged, []);
        let handle = fs.create_file(ROOT, "new".as_ref(), &Caller::ROOT).unwrap();
        fs.write(handle, 0, b"it goes on").unwrap();
        fs.release(handle);
        fs.close().unwrap();

        let disks = self.machine.disks.clone();
        let fs = self.machine.mount(&disks, OpenOptions::default(), None);
        let fs = fs.unwrap();
        let after = Sight::of(&fs);
        after.require_whole();
        assert!(find(&fs, "new").unwrap().is_some());
        for name in NAMES {
            assert!(before.file(name) == after.file(name), "{name} was whole");
        }
    }
}
