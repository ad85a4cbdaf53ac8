//! Everything in a simulated world, in ordered containers so that a run can be replayed.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::time::Duration;

use fastrand::Rng;

use super::faults::{Counters, Faults, Stop};
use super::medium::Medium;
use crate::node::place::Place;

/// 2030-01-01, in nanoseconds since 1970.
const FIRST_DAY: i64 = 1_893_456_000_000_000_000;

#[derive(Clone)]
pub struct Disk {
    pub medium: Medium,
    pub faults: Faults,
    pub capacity: u64,
    /// What other programs hold of it.
    pub taken: u64,
    pub device: u64,
    pub anchor: OsString,
    pub remote: bool,
    pub plugged: bool,
    /// Connections numbered below this are dead.
    pub oldest_connection: u64,
    pub next_connection: u64,
    pub claimed_by: Option<u64>,
    /// When the lease of another machine ends.
    pub leased_until: Duration,
}

impl Disk {
    pub fn new(place: &Place, device: u64, capacity: u64, remote: bool) -> Disk {
        Disk {
            medium: Medium::default(),
            faults: Faults::default(),
            capacity,
            taken: 0,
            device,
            anchor: place.0.clone(),
            remote,
            plugged: true,
            oldest_connection: 0,
            next_connection: 0,
            claimed_by: None,
            leased_until: Duration::ZERO,
        }
    }

    pub fn disconnect(&mut self) {
        self.oldest_connection = self.next_connection;
        self.claimed_by = None;
    }

    pub fn free(&self) -> u64 {
        let used = self.medium.used() + self.medium.ballast + self.taken;
        self.capacity.saturating_sub(used)
    }
}

#[derive(Clone)]
pub struct State {
    pub disks: BTreeMap<Place, Disk>,
    pub random: Rng,
    pub counters: Counters,
    pub wall: i64,
    pub elapsed: Duration,
    /// What each sync adds to the clocks.
    pub sync_time: Duration,
    pub down: bool,
    pub planned_stop: Option<(u64, Stop)>,
}

impl State {
    pub fn new(seed: u64) -> State {
        State {
            disks: BTreeMap::new(),
            random: Rng::with_seed(seed),
            counters: Counters::default(),
            wall: FIRST_DAY,
            elapsed: Duration::from_secs(1000),
            sync_time: Duration::ZERO,
            down: false,
            planned_stop: None,
        }
    }

    pub fn disk(&mut self, place: &Place) -> &mut Disk {
        self.disks
            .get_mut(place)
            .unwrap_or_else(|| panic!("no disk was added at {place}"))
    }

    pub fn advance(&mut self, by: Duration) {
        self.elapsed += by;
        self.wall += by.as_nanos() as i64;
    }

    pub fn lose_power(&mut self, place: &Place) {
        let mut random = self.random.fork();
        let disk = self.disk(place);
        disk.disconnect();
        let losses = disk.medium.lose_power(&mut random, !disk.remote);
        self.counters.dropped_changes += losses.lost;
        self.counters.torn_writes += losses.torn;
    }

    pub fn stop(&mut self, how: Stop) {
        self.down = true;
        self.planned_stop = None;
        match how {
            Stop::PowerCut => self.counters.power_cuts += 1,
            Stop::Crash => self.counters.crashes += 1,
        }
        for place in self.disks.keys().cloned().collect::<Vec<_>>() {
            if how == Stop::PowerCut || self.disk(&place).remote {
                self.lose_power(&place);
            } else {
                self.disk(&place).disconnect();
            }
        }
    }

    /// Counts a change, and stops the machine if its time has come.
    pub fn count_change(&mut self) {
        self.counters.changes += 1;
        match &mut self.planned_stop {
            Some((0 | 1, how)) => {
                let how = *how;
                self.stop(how);
            }
            Some((left, _)) => *left -= 1,
            None => {}
        }
    }
}
