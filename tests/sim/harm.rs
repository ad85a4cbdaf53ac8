//! Faults of single nodes, and the account of how far they go.
//!
//! The account is kept apart from the store's own: a node counts as harmed from its first fault
//! until the whole store has been repaired and scrubbed.

use std::collections::{BTreeMap, BTreeSet};

use varvefs::node::Place;
use varvefs::node::sim::{Faults, Image};

use crate::machine::{DISK_BYTES, Machine};
use crate::tampering::tamper;

/// Faults that destroy nothing which was synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    Unplug,
    /// Gone and back between two looks. A bucket loses its lease.
    Blink,
    Hang,
    ReadErrors,
    WriteErrors,
    FailedSyncs,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    FlippedBits,
    LostWrites,
    MisdirectedWrites,
    /// An earlier copy of the node is put in its place.
    RollBack,
    /// An empty disk is put in its place.
    Wipe,
    /// Its disk is gone for good, and the empty directory below shows.
    BareMountPoint,
}

pub const TROUBLES: [Trouble; 9] = [
    Trouble::Unplug,
    Trouble::Unplug,
    Trouble::Unplug,
    Trouble::Blink,
    Trouble::Hang,
    Trouble::ReadErrors,
    Trouble::WriteErrors,
    Trouble::FailedSyncs,
    Trouble::Full,
];

pub const DAMAGES: [Damage; 7] = [
    Damage::FlippedBits,
    Damage::FlippedBits,
    Damage::LostWrites,
    Damage::MisdirectedWrites,
    Damage::RollBack,
    Damage::Wipe,
    Damage::BareMountPoint,
];

#[derive(Clone, Default)]
pub struct Harm {
    pub nodes: BTreeSet<Place>,
    /// Disks that were thrown away. What is at their place now is another disk.
    pub discarded: usize,
    /// Whether a node may hold wrong bytes, or lack some, without the store knowing.
    pub is_silent: bool,
    pub has_full_disk: bool,
    pub bare: BTreeSet<Place>,
    images: BTreeMap<Place, Image>,
}

impl Harm {
    pub fn count(&self) -> usize {
        self.nodes.len() + self.discarded
    }

    pub fn count_with(&self, place: &Place) -> usize {
        self.count() + usize::from(!self.nodes.contains(place))
    }

    pub fn has_image(&self, place: &Place) -> bool {
        self.images.contains_key(place)
    }

    pub fn keep_image(&mut self, machine: &Machine, place: &Place) {
        self.images
            .insert(place.clone(), machine.world.image(place));
    }

    pub fn trouble(&mut self, machine: &mut Machine, place: &Place, trouble: Trouble) {
        let Machine { world, random, .. } = machine;
        self.nodes.insert(place.clone());
        let mut faults = world.faults(place);
        let strikes = [1, 1, 3, u32::MAX][random.usize(..4)];
        match trouble {
            Trouble::Unplug => world.unplug(place),
            Trouble::Blink if place.path().is_none() => world.break_lease(place),
            Trouble::Blink => {
                world.unplug(place);
                world.plug(place);
            }
            Trouble::Hang => faults.hung = true,
            Trouble::ReadErrors => faults.read_errors = strikes,
            Trouble::WriteErrors => faults.write_errors = strikes,
            Trouble::FailedSyncs => faults.failed_syncs = strikes,
            Trouble::Full => {
                let used: u64 = world.files(place).iter().map(|(_, length)| length).sum();
                world.set_capacity(place, used + random.u64(..8000));
                self.has_full_disk = true;
            }
        }
        world.set_faults(place, faults);
    }

    /// Returns false if it could not be done.
    pub fn damage(&mut self, machine: &mut Machine, place: &Place, damage: Damage) -> bool {
        let Machine { world, random, .. } = machine;
        let mut faults = world.faults(place);
        match damage {
            _ if self.bare.contains(place) => return false,
            Damage::FlippedBits => {
                (0..random.usize(1..12)).for_each(|_| _ = world.flip_random_bit(place));
            }
            Damage::LostWrites => faults.lost_writes = random.u32(1..4),
            Damage::MisdirectedWrites => faults.misdirected_writes = random.u32(1..4),
            Damage::RollBack => match self.images.get(place) {
                Some(image) => world.restore(place, image),
                None => return false,
            },
            Damage::BareMountPoint if place.path().is_none() => return false,
            Damage::Wipe | Damage::BareMountPoint => {
                world.wipe(place);
                world.set_capacity(place, DISK_BYTES);
                self.images.remove(place);
                self.nodes.remove(place);
                self.discarded += 1;
                if damage == Damage::BareMountPoint {
                    world.set_anchor(place, "/");
                    self.bare.insert(place.clone());
                }
                return true;
            }
        }
        world.set_faults(place, faults);
        self.nodes.insert(place.clone());
        self.is_silent = true;
        true
    }

    /// Only an encrypted store promises to withstand this.
    pub fn tamper(&mut self, machine: &mut Machine, place: &Place) -> Option<&'static str> {
        let kind = (!self.bare.contains(place)).then(|| tamper(machine, place))??;
        self.nodes.insert(place.clone());
        self.is_silent = true;
        Some(kind)
    }

    /// Ends a node's faults. What they did remains.
    pub fn cure(&mut self, machine: &Machine, place: &Place) {
        let world = &machine.world;
        world.plug(place);
        world.set_faults(place, Faults::default());
        world.set_capacity(place, DISK_BYTES);
        if self.bare.remove(place) {
            assert_eq!(world.files(place), [], "a bare mount point was written to");
            world.set_anchor(place, &place.to_string());
        }
    }

    pub fn forget(&mut self) {
        *self = Harm {
            images: std::mem::take(&mut self.images),
            ..Harm::default()
        };
    }
}
