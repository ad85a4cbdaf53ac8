//! Runs of replication between two machines, either of which may stop at any write, over a link that breaks.
//!
//! The replica must always show the tree that the source had at one run, and no older one than it has acknowledged.

use std::sync::Arc;

use varvefs::fs::Fs;
use varvefs::fs::replication::{Consent, Verdict};
use varvefs::node::Clock;
use varvefs::node::sim::Stop;
use varvefs::store::OpenOptions;

use crate::catalog::Catalog;
use crate::link::Wire;
use crate::machine::{Machine, any_shape};
use crate::model::Tree;
use crate::run::{Run, Weather};
use crate::sight::Sight;
use crate::tally::Tally;

pub struct ReplicaRun {
    source: Run,
    machine: Machine,
    catalog: Option<Catalog>,
    fs: Option<Arc<Fs>>,
    /// The trees that the replica may show.
    shown: Vec<Tree>,
}

impl ReplicaRun {
    pub fn new(seed: u64) -> ReplicaRun {
        let mut source = Run::new(seed);
        source.weather = Weather::Covered;
        let mut machine = Machine::new(source.random().u64(..));
        machine.perhaps_encrypt();
        let mut shapes = std::iter::repeat_with(|| any_shape(source.random(), 4));
        let shape = shapes.find_map(|it| it).expect("the draw never ends");
        let has_buckets = source.random().u8(..5) == 0;
        (0..shape.shares()).for_each(|_| _ = machine.add_disk(has_buckets));
        machine.init(shape, 0);
        ReplicaRun {
            catalog: (source.random().u8(..3) == 0).then(Catalog::new),
            source,
            machine,
            fs: None,
            shown: vec![Tree::default()],
        }
    }

    pub fn play(mut self) -> Tally {
        for _ in 0..self.source.random().usize(8..40) {
            self.source.prepare();
            let source = self.source.fs.clone().filter(|_| self.source.knows_tree);
            match (self.source.random().u8(..16), source) {
                (_, None) => self.source.mend(),
                (0..=6, Some(fs)) => {
                    let outcome = self.source.work(&fs);
                    self.source.judge(outcome);
                }
                (7, _) => self.source.keep_up(),
                (8, _) => self.source.harm_node(),
                (9, _) => self.tend_replica(),
                (_, Some(fs)) => self.replicate(&fs, true),
            }
        }
        self.source.mend();
        self.source.machine.world.cancel_stop();
        self.replicate(&self.source.mounted(), false);
        self.machine.world.cut_power();
        let fs = self.replica();
        fs.replication().promote().unwrap();
        fs.compactor().compact(&mut |_, _| true).unwrap();
        Sight::of(&fs).one_of([self.source.model.written.recovered()].into_iter());
        self.source.tally.add_faults(&self.machine.world);
        self.source.tally
    }

    /// Mounts it if need be, and checks what it shows.
    fn replica(&mut self) -> Arc<Fs> {
        self.machine.world.cancel_stop();
        let is_new = self.machine.world.is_down() || self.fs.is_none();
        if is_new {
            self.fs = None;
            self.machine.world.restart();
            if let Some(catalog) = self
                .catalog
                .as_ref()
                .filter(|_| self.source.random().u8(..4) == 0)
            {
                catalog.spoil(self.source.random());
            }
            let (disks, catalog) = (
                self.machine.disks.clone(),
                self.catalog.as_ref().map(Catalog::path),
            );
            self.fs = Some(
                self.machine
                    .mount(&disks, OpenOptions::default(), catalog)
                    .unwrap(),
            );
        }
        let fs = self.fs.clone().expect("it is mounted");
        let sight = Sight::of(&fs);
        sight.require_whole();
        let tree = sight.one_of(self.shown.iter().rev().cloned());
        self.shown
            .retain(|it| sight.difference(it).is_none() || (!is_new && *it != tree));
        fs
    }

    fn plan_stop(&mut self) {
        let random = self.source.random();
        let (changes, how) = (
            random.u64(1..60),
            [Stop::PowerCut, Stop::Crash][random.usize(..2)],
        );
        self.machine.world.stop_after(changes, how);
    }

    fn tend_replica(&mut self) {
        let fs = self.replica();
        if self.source.random().bool() {
            self.plan_stop();
        }
        self.source.note(format_args!("compact the replica"));
        let outcome = fs
            .compactor()
            .compact(&mut |_, _| true)
            .and_then(|_| fs.follow_journal());
        assert!(
            outcome.is_ok() || self.machine.world.is_down(),
            "{outcome:?}"
        );
    }

    fn replicate(&mut self, source: &Fs, has_faults: bool) {
        let replica = self.replica();
        self.machine
            .world
            .set_wall(self.source.machine.world.wall());
        let mut wire = Wire {
            consent: Consent::Anything,
            ..Wire::default()
        };
        match self.source.random().u8(..6) {
            _ if !has_faults => {}
            0 | 1 => self.plan_stop(),
            2 => self.source.plan_stop(),
            3 => wire.breaks_at = Some(1 << self.source.random().usize(4..21)),
            _ => {}
        }
        self.source
            .note(format_args!("replicate, up to {:?} bytes", wire.breaks_at));
        let (outcome, model) = (wire.run(source, &replica), &self.source.model);
        let is_source_sound = source.store().is_writable() && !self.source.machine.world.is_down();
        // A source that cannot commit sends what it last did.
        let sent = match is_source_sound {
            true => vec![model.written.clone()],
            false => Vec::from_iter(
                model
                    .committed
                    .iter()
                    .chain([&model.durable, &model.written])
                    .cloned(),
            ),
        };
        let kind = match &outcome {
            Ok(outcome) if outcome.verdict == Verdict::Shown => {
                self.shown.clear();
                "runs of replication"
            }
            _ if self.machine.world.is_down() => "stops of the replica in a run",
            _ if !is_source_sound => "stops of the source in a run",
            Err(_) if wire.breaks_at.is_some_and(|it| wire.bytes > it) => {
                "links that broke in a run"
            }
            Err(_) if self.source.harm.has_full_disk => "runs from a full source",
            outcome => panic!("a run fails for no reason: {outcome:?}"),
        };
        self.source.tally.count(kind);
        self.shown.extend(sent);
        self.replica();
    }
}
