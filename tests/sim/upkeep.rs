//! What the daemon's workers and the operator do: none of it may change a file.

use std::time::Duration;

use varvefs::fs::{Error, Fs, Result};
use varvefs::node::Place;
use varvefs::store::{self, Health, NodeState};

use crate::machine::any_shape;
use crate::run::{Run, Weather};

impl Run {
    /// Stops a command part of the way, now and then.
    fn watcher(&mut self) -> impl FnMut(u64, u64) -> bool + use<> {
        let mut left = [1, 4, 10_000, 10_000][self.random().usize(..4)];
        move |_, _| {
            left -= 1;
            left > 0
        }
    }

    pub fn keep_up(&mut self) {
        let Some(fs) = self.fs.clone() else { return };
        let (mut watch, store) = (self.watcher(), fs.store());
        let seconds = [0, 2, 2, 6, 6, 700][self.random().usize(..6)];
        self.machine.world.advance(Duration::from_secs(seconds));
        let choice = self.random().u8(..20);
        self.note(format_args!("after {seconds} s, upkeep {choice}"));
        let (kind, outcome) = match choice {
            0..=5 => {
                store.probe();
                ("stops in a probe", Ok(()))
            }
            6..=9 => ("stops in repair", fs.upkeep().repair(&mut watch)),
            10 | 11 => (
                "stops in repair",
                store.repair_step().map(drop).map_err(Error::from),
            ),
            12 => ("stops in scrub", self.scrub(&fs)),
            13 => (
                "stops in compaction",
                fs.compactor().compact(&mut watch).map(drop),
            ),
            14 | 15 => (
                "stops in compaction",
                fs.compactor().compact_in_background(),
            ),
            _ => (
                "stops in a commit",
                fs.pump().and_then(|()| fs.follow_journal()),
            ),
        };
        self.count_stop(kind);
        self.judge(outcome);
    }

    fn scrub(&mut self, fs: &Fs) -> Result<()> {
        let found = fs.upkeep().scrub(&mut self.watcher())?;
        if self.is_covered() && !self.machine.world.is_down() {
            assert_eq!(found.damaged, [], "scrub finds damage within parity");
        }
        Ok(())
    }

    pub fn change_store(&mut self) {
        let Some(fs) = self.fs.clone() else { return };
        let (mut watch, mut random, store) = (self.watcher(), self.random().fork(), fs.store());
        let old = self.members[random.usize(..self.members.len())].clone();
        let (kind, outcome) = match random.u8(..6) {
            0 => {
                let (new, spare) = (self.new_disk(), random.u8(..3) == 0);
                self.note(format_args!("add {new}, spare: {spare}"));
                (
                    "added nodes",
                    store.add_node(&new, spare, None).map_err(Error::from),
                )
            }
            1 => {
                self.note(format_args!("remove {old}"));
                self.staying.retain(|place| *place != old);
                ("removed nodes", store.drain_node(&old).map_err(Error::from))
            }
            2 | 3 => {
                let new = self.new_disk();
                self.note(format_args!("replace {old} by {new}"));
                self.staying.retain(|place| *place != old);
                (
                    "replaced nodes",
                    store.replace_node(&old, &new).map_err(Error::from),
                )
            }
            _ => {
                let least = if self.weather == Weather::Covered {
                    self.harm.count()
                } else {
                    0
                };
                let shape = any_shape(&mut random, self.members.len());
                let Some(shape) = shape.filter(|shape| usize::from(shape.parity) >= least) else {
                    return;
                };
                self.note(format_args!("reshape to {shape}"));
                self.parity = self.parity.min(shape.parity.into());
                self.shares = self.shares.min(shape.shares());
                let outcome = fs.upkeep().reshape(shape, &mut watch);
                self.count_stop("stops in reshaping");
                ("reshapes", outcome)
            }
        };
        match outcome {
            Ok(()) => self.tally.count(kind),
            Err(Error::Store(store::Error::Refused(reason))) => self.note(format_args!("{reason}")),
            Err(error) if error.is_unavailable() && self.harm.count() > 0 => {}
            Err(error) => self.judge(Err(error)),
        }
    }

    fn new_disk(&mut self) -> Place {
        let is_bucket = self.random().u8(..8) == 0;
        let place = self.machine.add_disk(is_bucket);
        self.members.push(place.clone());
        place
    }

    /// Nothing says whose a node is once its label and its journal have rotted, if it has no share of a segment
    /// that is still there. One with a forged label, or another store's, is left alone too. The manual has either emptied.
    fn empty_the_unrecognisable(&self, fs: &Fs) {
        let segments = fs.store().segments();
        let is_share = |name: &str| {
            (segments.iter()).any(|it| name.starts_with(&format!("segment-{:08x}-", it.id.0)))
        };
        for node in fs.store().status().nodes {
            let (world, place) = (&self.machine.world, Place(node.path.into()));
            let is_unknown = node.state == NodeState::Missing && node.left_alone.is_none();
            if is_unknown
                && self.harm.is_silent
                && self.harm.nodes.contains(&place)
                && (self.tally.has("files of another store")
                    || self.tally.has("forged labels")
                    || !world.files(&place).iter().any(|it| is_share(&it.0)))
            {
                world.wipe(&place);
                self.repair_fully(fs);
            }
        }
    }

    /// Ends all faults. The store must then come back to full health, with every file.
    pub fn mend(&mut self) {
        self.note(format_args!("mend"));
        let world = self.machine.world.clone();
        world.cancel_stop();
        for place in self.machine.disks.clone() {
            // A healing write that a failed sync dropped reads well until the cache is gone.
            if self.harm.is_silent && self.harm.nodes.contains(&place) {
                world.unplug(&place);
            }
            self.harm.cure(&self.machine, &place);
        }
        if world.is_down() || self.must_remount {
            self.drop_mount();
            world.restart();
        }
        let fs = self.writable_mount();
        self.repair_fully(&fs);
        if self.harm.is_silent || self.random().u8(..4) > 0 {
            // The first may only finish one that was interrupted.
            let scrubs = [(); 2].map(|()| fs.upkeep().scrub(&mut |_, _| true).unwrap());
            for found in scrubs {
                assert_eq!(found.damaged, [], "scrub finds damage within parity");
                assert!(
                    found.healed == 0 || self.harm.is_silent,
                    "scrub heals what no fault damaged"
                );
            }
            self.repair_fully(&fs);
        }
        self.empty_the_unrecognisable(&fs);
        let status = fs.store().status();
        assert_eq!(status.state, Health::Healthy, "{status:#?}");
        self.harm.forget();
        self.prepare();
        self.check_mount(&fs);
        self.sync(&fs).unwrap();

        let shapes = fs
            .store()
            .segments()
            .into_iter()
            .map(|segment| segment.shape);
        let shapes: Vec<_> = shapes.chain([fs.store().shape()]).collect();
        self.parity = shapes
            .iter()
            .map(|shape| shape.parity.into())
            .min()
            .unwrap();
        self.shares = shapes.iter().map(|shape| shape.shares()).min().unwrap();
        self.members = status
            .nodes
            .iter()
            .map(|node| Place(node.path.clone().into()))
            .collect();
        let staying = status
            .nodes
            .iter()
            .filter(|node| node.state == NodeState::Online);
        self.staying = staying
            .map(|node| Place(node.path.clone().into()))
            .collect();
    }

    fn writable_mount(&mut self) -> std::sync::Arc<Fs> {
        for attempt in 0..3 {
            if let Some(fs) = self.fs.clone() {
                self.probe_at_leisure(&fs);
                if fs.store().is_writable() {
                    return fs;
                }
                // A mount that never wrote may be behind the nodes that came back, and has to say so.
                let is_excused = !self.knows_tree || self.harm.discarded > 0 || self.harm.is_silent;
                assert!(
                    is_excused,
                    "the nodes are back, and the mount stays read-only"
                );
            }
            self.drop_mount();
            self.mount(attempt > 0 && (self.harm.discarded > 0 || self.harm.is_silent));
        }
        panic!("the store cannot be written although its faults are over");
    }

    pub fn probe_at_leisure(&self, fs: &Fs) {
        for _ in 0..3 {
            self.machine.world.advance(Duration::from_secs(700));
            fs.store().probe();
        }
    }

    pub fn repair_fully(&self, fs: &Fs) {
        for _ in 0..2 {
            let mut steps = 0..10_000;
            fs.upkeep()
                .repair(&mut |_, _| steps.next().is_some())
                .unwrap();
            self.probe_at_leisure(fs);
        }
    }
}
