//! What an operator's mistake or plain bad luck does to a store that was in good order.
//!
//! One rule holds for all: nothing acknowledged is deleted, and the manual's commands lead back to a
//! healthy, writable store.

use std::collections::BTreeMap;

use varvefs::node::Place;
use varvefs::store::{Health, NodeState, OpenOptions};

use crate::run::{Run, Weather};
use crate::sight::Sight;
use crate::tally::Tally;

/// The bytes of each file on some nodes.
type Contents = BTreeMap<(Place, String), Vec<u8>>;

pub const DEGRADED: OpenOptions = OpenOptions {
    read_only: false,
    degraded: true,
    salvage: false,
};

const SALVAGE: OpenOptions = OpenOptions {
    read_only: false,
    degraded: false,
    salvage: true,
};

impl Run {
    pub fn play_mishap(mut self) -> Tally {
        self.weather = Weather::Calm;
        self.start_session(false);
        self.save_something();
        self.use_for_a_while();
        let (nodes, parity) = (self.data_nodes().len(), self.parity);
        match self.random().u8(..10) {
            0..=2 if parity > 0 && nodes > 2 => self.copy_comes_back(),
            3..=5 if nodes <= 2 * parity => self.two_writers(),
            3 | 6 if nodes > parity + 1 => self.too_many_die(),
            4 | 7 if nodes > 1 => self.cut_some_journals(),
            8 => self.cut_all_journals(),
            _ => self.lose_labels(),
        }
        self.tally.add_faults(&self.machine.world);
        self.tally
    }

    /// The store is copied and used elsewhere. Then some nodes die, and are restored from the copy.
    fn copy_comes_back(&mut self) {
        self.tally.count("copies that came back in part");
        let mut nodes = self.data_nodes();
        let most = self.parity.min((nodes.len() - 1) / 2);
        nodes.truncate(self.random().usize(1..=most));
        if self.random().bool() {
            self.end_session();
        }
        let (mut copy, has_moved) = (self.twin(), self.random().bool());
        if has_moved {
            copy.move_disks();
        }
        let mut has_written = false;
        for _ in 0..copy.random().usize(1..5) {
            copy.start_session(false);
            if copy.random().bool() {
                copy.save_something();
                copy.use_for_a_while();
                has_written = true;
            }
            copy.end_session();
        }
        // A copy at the same places that only went further is the store, seen from nodes that were rolled back.
        let mut is_told_apart = has_moved;
        for round in 0.. {
            if is_told_apart && (round > 2 || self.random().bool()) {
                break;
            }
            self.start_session(false);
            if self.random().bool() {
                self.save_something();
                is_told_apart = true;
            }
            self.end_session();
        }
        if self.random().u8(..3) == 0 {
            self.start_session(false);
        }
        self.note(format_args!("{nodes:?} come from the copy"));
        for place in &nodes {
            let at = self.machine.disks.iter().position(|it| it == place);
            let image = copy.machine.world.image(&copy.machine.disks[at.unwrap()]);
            self.machine.world.restore(place, &image);
            self.harm.nodes.insert(place.clone());
        }
        let before = self.contents(&nodes, "");
        self.start_session(false);
        self.probe_at_leisure(&self.mounted());
        self.save_something();
        self.check_mount(&self.mounted());
        let is_untouched = before == self.contents(&nodes, "");
        assert!(is_untouched || !has_written, "the copy's nodes are changed");
        self.empty_and_mend(&nodes);
    }

    /// The nodes part in two, and each part is told that the other is lost.
    fn two_writers(&mut self) {
        self.tally.count("stores with two writers");
        let mut ours = self.data_nodes();
        let (count, parity) = (ours.len(), self.parity);
        let theirs = ours.split_off(self.random().usize(count - parity..=parity));
        if self.random().bool() {
            self.end_session();
        }
        let mut other = self.twin();
        for (run, side, lost) in [(&mut *self, &ours, &theirs), (&mut other, &theirs, &ours)] {
            if let Some(fs) = run.fs.clone() {
                run.rewrite(&fs, "a", "a").unwrap();
                run.connect_only(side);
                lost.iter()
                    .for_each(|it| fs.store().declare_lost(it).unwrap());
            }
            run.connect_only(side);
            run.start_session(true);
            run.save_something();
            run.use_for_a_while();
            run.end_session();
        }
        for place in &theirs {
            let image = other.machine.world.image(place);
            self.machine.world.restore(place, &image);
        }
        let sides = [&ours, &theirs];
        let before = sides.map(|side| self.contents(side, ""));
        let disks = self.machine.disks.clone();
        let mounted = self.machine.mount(&disks, OpenOptions::default(), None);
        assert_eq!(mounted.is_ok(), ours.len() != theirs.len(), "the majority");
        if let Ok(fs) = mounted {
            let majority = if ours.len() > theirs.len() {
                &*self
            } else {
                &other
            };
            self.probe_at_leisure(&fs);
            Sight::of(&fs).one_of(majority.model.survivors());
            fs.close().unwrap();
        }
        for (at, side) in sides.iter().enumerate() {
            let is_untouched = before[at] == self.contents(side, "");
            assert!(is_untouched || side.len() > sides[1 - at].len());
        }
        let kept = self.random().usize(..2);
        if kept == 1 {
            self.model = other.model;
        }
        self.connect_only(sides[kept]);
        self.start_session(false);
        self.empty_and_mend(sides[1 - kept]);
    }

    /// Labels are deleted, emptied, overwritten or unreadable, on any number of nodes.
    fn lose_labels(&mut self) {
        self.tally.count("stores with lost labels");
        let mut nodes = self.data_nodes();
        let count = nodes.len();
        nodes.truncate(self.random().usize(1..=count));
        self.end_session();
        let is_minority = 2 * nodes.len() < count;
        let loses_journals = is_minority && nodes.len() <= self.parity && self.random().bool();
        for place in &nodes {
            if place.path().is_some() && self.random().u8(..4) == 0 {
                let mut faults = self.machine.world.faults(place);
                faults.unreadable_label = true;
                self.machine.world.set_faults(place, faults);
                continue;
            }
            let mut garbage = vec![0; [0, 7, 600][self.random().usize(..3)]];
            self.random().fill(&mut garbage);
            let garbage = self.random().bool().then_some(&garbage[..]);
            self.machine.world.replace_file(place, "label", garbage);
        }
        if loses_journals {
            for (place, name) in self.contents(&nodes, "journal-").into_keys() {
                self.machine.world.replace_file(&place, &name, None);
            }
            self.harm.nodes.extend(nodes.iter().cloned());
        }
        self.note(format_args!("no labels on {nodes:?}, {loses_journals}"));
        self.start_session(false);
        self.mend();
        self.audit();
    }

    /// Journals are cut short or deleted on all nodes but one, or on fewer.
    fn cut_some_journals(&mut self) {
        self.tally.count("stores with some journals cut");
        let mut nodes = self.data_nodes();
        let count = nodes.len();
        nodes.truncate(self.random().usize(1..count));
        self.end_session();
        for ((place, name), bytes) in self.contents(&nodes, "journal-") {
            let rest = &bytes[..self.random().usize(..bytes.len())];
            let rest = self.random().bool().then_some(rest);
            self.machine.world.replace_file(&place, &name, rest);
        }
        self.note(format_args!("cut journals on {nodes:?}"));
        self.start_session(false);
        self.mend();
        self.audit();
    }

    /// Every journal is cut short after an unmount, or has a bad bit before its last records.
    fn cut_all_journals(&mut self) {
        self.tally.count("stores with all journals cut");
        let (nodes, fs) = (self.data_nodes(), self.mounted());
        let start = fs.store().journal_bytes() as usize;
        self.save_something();
        let end = fs.store().journal_bytes() as usize;
        let (at, is_cut) = (self.random().usize(start..end), self.random().bool());
        if is_cut {
            fs.close().unwrap();
        } else {
            self.save_something();
            self.machine.world.cut_power();
            self.machine.world.restart();
        }
        self.drop_mount();
        for ((place, name), mut bytes) in self.contents(&nodes, "journal-") {
            match is_cut {
                true => bytes.truncate(at),
                false => bytes[at] ^= 1,
            }
            self.machine.world.replace_file(&place, &name, Some(&bytes));
        }
        let (before, disks) = (self.contents(&nodes, ""), self.machine.disks.clone());
        let mounted = self.machine.mount(&disks, OpenOptions::default(), None);
        assert!(mounted.is_err(), "the store is rolled back in silence");
        let fs = self.machine.mount(&disks, SALVAGE, None).unwrap();
        Sight::of(&fs).one_of(self.model.every_tree());
        assert!(before == self.contents(&nodes, ""), "a refusal has written");

        let shares = self.contents(&nodes, "segment-");
        for options in [DEGRADED, OpenOptions::default()] {
            let fs = self.machine.mount(&disks, options, None).unwrap();
            fs.close().unwrap();
        }
        let left = self.contents(&nodes, "segment-");
        assert!(shares.keys().all(|share| left.contains_key(share)));
        let fs = self.machine.mount(&disks, OpenOptions::default(), None);
        self.go_on_with_what_is_left(&fs.unwrap());
    }

    /// One or two more nodes die than there is parity, and the catalog with them.
    fn too_many_die(&mut self) {
        self.tally.count("stores rescued beyond parity");
        let mut nodes = self.data_nodes();
        let count = (self.parity + self.random().usize(1..=2)).min(nodes.len() - 1);
        nodes.truncate(count);
        self.end_session();
        self.note(format_args!("{nodes:?} die"));
        nodes.iter().for_each(|it| self.machine.world.unplug(it));
        let disks = self.machine.disks.clone();
        let fs = self.machine.mount(&disks, SALVAGE, None).unwrap();
        let sight = Sight::of(&fs);
        let listing = sight.one_of(self.model.survivors()).listing();
        let is_file = |path: &String| listing.contains_key(path);
        assert!(sight.errors.keys().all(is_file), "salvage lacks names");

        let fs = self.machine.mount(&disks, DEGRADED, None).unwrap();
        for old in &nodes {
            let new = self.machine.add_disk(false);
            fs.store().replace_node(old, &new).unwrap();
        }
        self.go_on_with_what_is_left(&fs);
    }

    /// Empties those of the nodes that the store has not taken back.
    fn empty_and_mend(&mut self, nodes: &[Place]) {
        let fs = self.mounted();
        let status = fs.store().status();
        for place in nodes {
            let listed = status.nodes.iter().find(|it| *it.path == place.0);
            if listed.is_none_or(|node| node.state == NodeState::Missing) {
                self.machine.world.wipe(place);
            } else {
                assert_ne!(status.state, Health::Failed);
            }
        }
        self.mend();
        self.audit();
    }

    /// In a random order.
    fn data_nodes(&mut self) -> Vec<Place> {
        let nodes = self.mounted().store().status().nodes.into_iter();
        let nodes = nodes.filter(|node| node.state != NodeState::Spare);
        let mut nodes = Vec::from_iter(nodes.map(|node| Place(node.path.into())));
        self.random().shuffle(&mut nodes);
        nodes
    }

    fn contents(&self, nodes: &[Place], prefix: &str) -> Contents {
        let mut contents = Contents::new();
        for place in nodes {
            let files = self.machine.world.contents(place).into_iter();
            let files = files.filter(|(name, _)| name.starts_with(prefix));
            contents.extend(files.map(|(name, bytes)| ((place.clone(), name), bytes)));
        }
        contents
    }

    fn connect_only(&mut self, nodes: &[Place]) {
        for place in &self.machine.disks {
            match nodes.contains(place) {
                true => self.machine.world.plug(place),
                false => self.machine.world.unplug(place),
            }
        }
        self.staying = nodes.to_vec();
    }

    /// As on another host: every node is at a new place, and nothing at its old one.
    fn move_disks(&mut self) {
        let world = self.machine.world.clone();
        for (number, place) in self.machine.disks.iter_mut().enumerate() {
            let new = world.add_disk(&format!("/backup/{number}"), crate::machine::DISK_BYTES);
            world.restore(&new, &world.image(place));
            world.unplug(&std::mem::replace(place, new));
        }
        self.members = self.machine.disks.clone();
        self.staying.clear();
    }
}
