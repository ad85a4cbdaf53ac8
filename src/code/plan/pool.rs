//! The disks that a plan is for: what fits on them, and how likely they are to fail together.
//!
//! A stripe has at most one share on a disk, and at most M in a rack where that is possible.

use std::collections::BTreeMap;

use crate::code::shape::Shape;
use crate::code::threshold::{Rack, Threshold};

/// The most disks that can be planned for.
pub const MAX_DISKS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Disk {
    pub bytes: u64,
    /// Disks with the same number fail together.
    pub rack: usize,
}

/// Disks, and what is assumed about them.
#[derive(Clone, Debug)]
pub struct Pool {
    /// The sizes of the disks, rack by rack.
    racks: Vec<Vec<u64>>,
    pub(super) cross_rack_cost: f64,
    failure_probability: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum PoolError {
    #[error("cannot plan for {0} disks; give from 1 to {MAX_DISKS}")]
    Count(usize),
    #[error("every disk needs a size above zero, and together they must stay under 16 EiB")]
    Size,
    #[error("{0} is no cost of crossing racks; give a factor from 1 to 1000000")]
    Cost(f64),
    #[error("{0} is no probability; give a number from 0 to 1")]
    Probability(f64),
}

impl Pool {
    /// A byte from another rack costs `cross_rack_cost` times one from the same rack. Each disk fails
    /// on its own, with `failure_probability` in the time that it takes to replace and rebuild one.
    pub fn new(
        disks: &[Disk],
        cross_rack_cost: f64,
        failure_probability: f64,
    ) -> Result<Self, PoolError> {
        if !(1..=MAX_DISKS).contains(&disks.len()) {
            return Err(PoolError::Count(disks.len()));
        }
        let add =
            |total: u64, disk: &Disk| total.checked_add(disk.bytes).filter(|_| disk.bytes > 0);
        disks.iter().try_fold(0, add).ok_or(PoolError::Size)?;
        if !(1.0..=1e6).contains(&cross_rack_cost) {
            return Err(PoolError::Cost(cross_rack_cost));
        }
        if !(0.0..=1.0).contains(&failure_probability) {
            return Err(PoolError::Probability(failure_probability));
        }
        let mut racks = BTreeMap::<usize, Vec<u64>>::new();
        for disk in disks {
            racks.entry(disk.rack).or_default().push(disk.bytes);
        }
        Ok(Self {
            racks: racks.into_values().collect(),
            cross_rack_cost,
            failure_probability,
        })
    }

    pub fn disks(&self) -> usize {
        self.sizes().count()
    }

    pub fn racks(&self) -> usize {
        self.racks.len()
    }

    pub fn raw_bytes(&self) -> u64 {
        self.sizes().sum()
    }

    /// The least storage and bandwidth of any code from which `data` disks decode, when all the other
    /// disks help in a repair and those in the same rack send `tau` times as much.
    pub fn threshold(&self, data: usize, tau: f64) -> Option<Threshold> {
        let rack = |sizes: &Vec<u64>| Rack {
            nodes: sizes.len(),
            cheap_helpers: sizes.len() - 1,
        };
        Threshold::new(&self.racks.iter().map(rack).collect::<Vec<_>>(), data, tau)
    }

    pub(super) fn sizes(&self) -> impl Iterator<Item = u64> {
        self.racks.iter().flatten().copied()
    }

    /// `None` if there is only one rack.
    pub(super) fn survives_rack_loss(&self, shape: Shape) -> Option<bool> {
        let room: usize = self
            .racks
            .iter()
            .map(|rack| rack.len().min(shape.parity.into()))
            .sum();
        (self.racks() > 1).then_some(room >= shape.shares())
    }

    /// The sum of the share lengths of all the stripes that fit. No disk can hold more than that
    /// sum, and no rack more than its limit times it; within those bounds every byte can be used.
    pub(super) fn depth(&self, shape: Shape) -> u64 {
        let limit = match self.survives_rack_loss(shape) {
            Some(true) => shape.parity.into(),
            _ => shape.shares() as u64,
        };
        let fits = |depth: u64| {
            let room = |rack: &Vec<u64>| {
                rack.iter()
                    .map(|&size| size.min(depth))
                    .sum::<u64>()
                    .min(limit * depth)
            };
            self.racks.iter().map(room).sum::<u64>() >= shape.shares() as u64 * depth
        };
        let (mut low, mut high) = (0, self.raw_bytes() / shape.shares() as u64);
        while low < high {
            let middle = high - (high - low) / 2;
            (low, high) = if fits(middle) {
                (middle, high)
            } else {
                (low, middle - 1)
            };
        }
        low
    }

    /// The rack of each share of a stripe that is spread as evenly as the racks allow.
    pub(super) fn spread(&self, shares: usize) -> Vec<usize> {
        let round = |round| (0..self.racks()).filter(move |&rack| self.racks[rack].len() > round);
        (0..shares).flat_map(round).take(shares).collect()
    }

    /// The chance that more than `parity` disks fail together.
    pub(super) fn chance_of_more_failures_than(&self, parity: usize) -> f64 {
        // The chances of exactly so many failures. Adding up the tail itself keeps tiny ones exact.
        let mut exactly = vec![0.0; parity + 1];
        exactly[0] = 1.0;
        let (fails, mut more) = (self.failure_probability, 0.0);
        for _ in 0..self.disks() {
            more += exactly[parity] * fails;
            for count in (0..=parity).rev() {
                let one_fewer = count.checked_sub(1).map_or(0.0, |fewer| exactly[fewer]);
                exactly[count] = exactly[count] * (1.0 - fails) + one_fewer * fails;
            }
        }
        f64::min(more, 1.0)
    }
}
