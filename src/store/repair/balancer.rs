//! Decides when shares are moved for the sake of room.
//!
//! Unasked, it looks only after the room on the nodes has changed, and begins only for a real gain.
//! So an idle store stays idle, and no share goes to and fro.

use std::time::Duration;

use super::schedule::{Planner, Task};
use crate::store::format::Segment;

/// Unasked moves have to gain one part in this many of the store's size.
const LEAST_GAIN: u64 = 50;
/// It looks again once the nodes' room has changed by one part in this many.
const LEAST_CHANGE: u64 = 200;
/// Having moved shares, it rests this many times as long. Another program may fill and empty a disk for ever.
const REST: u32 = 10;
/// Two or three rounds are enough, unless a disk does not free what is taken off it.
const MOST_ROUNDS: u32 = 16;

#[derive(Default)]
pub struct Balancer {
    /// Whether it is to go on for as long as anything is gained.
    is_asked: bool,
    /// When the moves that are under way began.
    began: Option<Duration>,
    rounds: u32,
    rests_until: Duration,
    /// The room of each node when it last looked.
    rooms: Vec<u64>,
}

impl Balancer {
    pub fn ask(&mut self) {
        self.is_asked = true;
    }

    /// Whether moves could gain something that they could not when it last looked.
    pub fn is_due(&self, rooms: &[u64], size: u64, now: Duration) -> bool {
        let changes = std::iter::zip(rooms, &self.rooms).map(|(new, old)| new.abs_diff(*old));
        let change = changes.fold(0, u64::saturating_add);
        self.is_asked || (now >= self.rests_until && change > size / LEAST_CHANGE)
    }

    /// The next moves. It is called only when the roster asks for nothing that can be done.
    pub fn plan(&self, planner: &mut Planner, size: u64) -> Vec<Task> {
        // A share that has no node with room may find one after these moves.
        let is_needed = self.is_asked || planner.has_work_left();
        // While a node is away its room is not known, and the others seem to have a surplus.
        if self.rounds >= MOST_ROUNDS || (!is_needed && !planner.has_all_nodes()) {
            return Vec::new();
        }
        let least = match is_needed || self.began.is_some() {
            true => 0,
            false => size / LEAST_GAIN,
        };
        // A segment that is about to be rewritten is moved only where that cannot wait.
        let shape = planner.shape();
        let wanted = |segment: &Segment| {
            is_needed
                || segment
                    .columns
                    .as_ref()
                    .map_or(segment.code.shape(), |it| it.shape)
                    == shape
        };
        let before = planner.fits();
        let tasks = planner.balance(wanted);
        match planner.fits() > before.saturating_add(least) {
            true => tasks,
            false => Vec::new(),
        }
    }

    pub fn note_moving(&mut self, now: Duration) {
        self.began.get_or_insert(now);
        self.rounds += 1;
    }

    pub fn note_idle(&mut self, rooms: Vec<u64>, now: Duration) {
        if let Some(began) = self.began.take() {
            self.rests_until = now + now.saturating_sub(began) * REST;
        }
        (self.is_asked, self.rounds, self.rooms) = (false, 0, rooms);
    }
}
