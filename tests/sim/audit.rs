//! Checks on a copy of the machine, which can be broken further without disturbing the run.

use varvefs::store::OpenOptions;

use crate::harm::{DAMAGES, TROUBLES, Trouble};
use crate::run::Run;
use crate::sight::Sight;

impl Run {
    /// What is durable survives a power cut, and then the loss of the catalog and of M nodes, less
    /// those that are harmed already.
    pub fn audit(&mut self) {
        let (mut copy, mut harm) = (self.machine.after_power_cut(), self.harm.clone());
        let mut members = self.members.clone();
        copy.random.shuffle(&mut members);
        if !self.is_covered() {
            members.iter().for_each(|place| harm.cure(&copy, place));
            members.clear();
        }
        members.retain(|place| {
            let goes = harm.count_with(place) <= self.parity;
            if goes {
                harm.trouble(&mut copy, place, Trouble::Unplug);
            }
            goes
        });
        let options = OpenOptions {
            read_only: copy.random.bool(),
            ..OpenOptions::default()
        };
        self.note(format_args!("audit without {members:?}, {options:?}"));
        Run::require_passphrase_to_open(&mut copy);
        let mounted = copy.mount(&self.machine.disks, options, None);
        let fs = mounted.unwrap_or_else(|error| panic!("a copy does not mount: {error}"));
        let sight = Sight::of(&fs);
        sight.require_whole();
        sight.one_of(self.model.survivors());
        self.tally.count("audits");
    }

    /// Far beyond parity anything may be lost, but what can be read is part of a tree that existed,
    /// and upkeep does not make it otherwise.
    pub fn ruin(&mut self) {
        let (mut copy, mut harm) = (self.machine.after_power_cut(), self.harm.clone());
        let mut random = copy.random.fork();
        for _ in 0..random.usize(1..=3 * self.members.len()) {
            let place = &self.members[random.usize(..self.members.len())];
            match random.u8(..6) {
                0 => harm.trouble(&mut copy, place, TROUBLES[random.usize(..TROUBLES.len())]),
                1 | 2 => _ = harm.damage(&mut copy, place, DAMAGES[random.usize(..DAMAGES.len())]),
                3 | 4 if copy.is_encrypted() => _ = harm.tamper(&mut copy, place),
                _ => (0..4).for_each(|_| _ = copy.world.flip_random_bit(place)),
            }
        }
        self.tally.count("stores ruined beyond parity");
        for _ in 0..2 {
            let options = OpenOptions {
                read_only: false,
                degraded: random.u8(..4) == 0,
                salvage: random.u8(..4) == 0,
            };
            self.note(format_args!("mount a ruin, {options:?}"));
            let Ok(fs) = copy.mount(&self.machine.disks, options, None) else {
                continue;
            };
            Sight::of(&fs).one_of(self.model.every_tree());
            let mut steps = 0..10_000;
            let mut watch = |_, _| steps.next().is_some();
            let _ = (
                fs.upkeep().repair(&mut watch),
                fs.upkeep().scrub(&mut watch),
                fs.compactor().compact_in_background(),
            );
            assert!(steps.next().is_some(), "upkeep of a ruin does not end");
        }
    }
}
