//! Simulated disks and a simulated clock, for finding what a crash or a fault would break.
//!
//! A [`World`] starts no thread and reads no real clock: the same seed and the same calls give the
//! same bytes. Its methods panic when given a place where no disk was added.
//!
//! ```
//! use varvefs::node::{Connector, sim::World};
//!
//! let world = World::new(7);
//! let place = world.add_disk("/disk1", 1 << 20);
//! let node = world.connect(&place)?;
//! node.write_at("file", 0, b"kept")?;
//! node.sync()?;
//! node.write_at("file", 4, b" or not")?;
//! world.cut_power();
//! world.restart();
//! let mut bytes = [0; 4];
//! world.connect(&place)?.read_at("file", 0, &mut bytes)?;
//! assert_eq!(&bytes, b"kept");
//! # Ok::<(), std::io::Error>(())
//! ```

mod faults;
mod handle;
mod medium;
mod state;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::clock::Clock;
use super::interface::{Connector, Node};
use super::place::Place;
pub use faults::{Counters, Faults, Stop};
use medium::Medium;
use state::{Disk, State};

/// A machine with its disks. It is their [`Connector`] and their [`Clock`]; clones share it.
#[derive(Clone)]
pub struct World(Arc<Mutex<State>>);

/// The contents of a disk at one moment.
#[derive(Clone)]
pub struct Image(Medium);

impl World {
    pub fn new(seed: u64) -> World {
        World(Arc::new(Mutex::new(State::new(seed))))
    }

    /// Adds an empty disk, mounted at `path`.
    pub fn add_disk(&self, path: &str, capacity: u64) -> Place {
        self.add(Place(path.into()), capacity, false)
    }

    /// Adds an empty bucket. It is remote and never tears a write, but what was not synced waits in
    /// the writer's memory, so that a mere crash can lose it. It refuses changes until it is claimed,
    /// and a failed change, which may still have arrived, ends the connection.
    pub fn add_bucket(&self, name: &str) -> Place {
        self.add(Place(format!("s3://{name}").into()), 1 << 50, true)
    }

    fn add(&self, place: Place, capacity: u64, remote: bool) -> Place {
        let mut state = self.0.lock();
        let disk = Disk::new(&place, state.disks.len() as u64, capacity, remote);
        state.disks.insert(place.clone(), disk);
        place
    }

    /// Moves both clocks on.
    pub fn advance(&self, by: Duration) {
        self.0.lock().advance(by);
    }

    /// Has each sync take so long, as on hard disks.
    pub fn set_sync_time(&self, time: Duration) {
        self.0.lock().sync_time = time;
    }

    /// Sets the wall clock alone, as an administrator would.
    pub fn set_wall(&self, nanoseconds: i64) {
        self.0.lock().wall = nanoseconds;
    }

    /// Stops the machine during the `changes`th write, truncation, removal, put or sync from now,
    /// counted from 1 over all disks. That call takes effect, but fails.
    pub fn stop_after(&self, changes: u64, how: Stop) {
        self.0.lock().planned_stop = Some((changes, how));
    }

    /// Withdraws a [`World::stop_after`] that has not happened yet.
    pub fn cancel_stop(&self) {
        self.0.lock().planned_stop = None;
    }

    /// See [`Stop::PowerCut`]. It may follow a crash.
    pub fn cut_power(&self) {
        self.0.lock().stop(Stop::PowerCut);
    }

    /// See [`Stop::Crash`].
    pub fn crash(&self) {
        self.0.lock().stop(Stop::Crash);
    }

    /// Whether the machine has stopped and waits for [`World::restart`].
    pub fn is_down(&self) -> bool {
        self.0.lock().down
    }

    /// Allows connections again. Those from before the stop fail for ever.
    pub fn restart(&self) {
        self.0.lock().down = false;
    }

    /// Pulls a disk out, which is a power cut for it alone. Its connections fail for ever.
    pub fn unplug(&self, place: &Place) {
        let mut state = self.0.lock();
        state.counters.unplugs += 1;
        state.lose_power(place);
        state.disk(place).plugged = false;
    }

    pub fn plug(&self, place: &Place) {
        self.0.lock().disk(place).plugged = true;
    }

    /// Puts an empty, faultless disk in the place of this one.
    pub fn wipe(&self, place: &Place) {
        self.restore(place, &Image(Medium::default()));
        self.0.lock().counters.wipes += 1;
    }

    /// Copies a disk as `cp -a` would.
    pub fn image(&self, place: &Place) -> Image {
        let mut medium = self.0.lock().disk(place).medium.clone();
        medium.sync();
        Image(medium)
    }

    /// Puts a faultless disk with these contents in the place of this one.
    pub fn restore(&self, place: &Place, image: &Image) {
        let mut state = self.0.lock();
        let disk = state.disk(place);
        disk.disconnect();
        disk.medium = image.0.clone();
        disk.faults = Faults::default();
        disk.plugged = true;
    }

    /// A separate world with a copy of every disk, unsynced writes included, and no connections.
    /// It lets a checker break things without disturbing the run.
    pub fn fork(&self) -> World {
        let mut state = self.0.lock().clone();
        state.planned_stop = None;
        state.down = false;
        state.disks.values_mut().for_each(Disk::disconnect);
        World(Arc::new(Mutex::new(state)))
    }

    /// Replaces the faults of a disk. `Faults::default()` cures it.
    pub fn set_faults(&self, place: &Place, faults: Faults) {
        self.0.lock().disk(place).faults = faults;
    }

    /// The faults of a disk, less those that are spent.
    pub fn faults(&self, place: &Place) -> Faults {
        self.0.lock().disk(place).faults
    }

    pub fn set_capacity(&self, place: &Place, capacity: u64) {
        let mut state = self.0.lock();
        let disk = state.disk(place);
        (disk.capacity, disk.taken) = (capacity, 0);
        let left = capacity.saturating_sub(disk.medium.used());
        disk.medium.ballast = disk.medium.ballast.min(left);
    }

    /// Another program takes all that is free on a disk. [`World::set_capacity`] gives it back.
    pub fn fill(&self, place: &Place) {
        let mut state = self.0.lock();
        let disk = state.disk(place);
        disk.taken += disk.free();
    }

    /// Changes the mount point that a disk reports. After a wipe, `/` makes it a bare mount point.
    pub fn set_anchor(&self, place: &Place, anchor: &str) {
        self.0.lock().disk(place).anchor = anchor.into();
    }

    /// Another machine takes a bucket's lease and lets it go: the holder can change nothing more.
    pub fn break_lease(&self, place: &Place) {
        let mut state = self.0.lock();
        state.counters.broken_leases += 1;
        state.lose_power(place);
    }

    /// Another machine takes a bucket's lease and dies: nobody can claim it for so long.
    pub fn lose_lease_for(&self, place: &Place, duration: Duration) {
        self.break_lease(place);
        let mut state = self.0.lock();
        state.disk(place).leased_until = state.elapsed + duration;
    }

    /// The files of a disk with their lengths, whatever its faults.
    pub fn files(&self, place: &Place) -> Vec<(String, u64)> {
        self.0.lock().disk(place).medium.list()
    }

    /// The files of a disk with their bytes, whatever its faults.
    pub fn contents(&self, place: &Place) -> Vec<(String, Vec<u8>)> {
        let medium = self.image(place).0;
        let file = |(name, _): (String, u64)| Some((name.clone(), medium.content(&name)?.to_vec()));
        medium.list().into_iter().filter_map(file).collect()
    }

    /// Overwrites a file for good, or with `None` deletes it, as another program would.
    pub fn replace_file(&self, place: &Place, file: &str, bytes: Option<&[u8]>) {
        let mut state = self.0.lock();
        let medium = &mut state.disk(place).medium;
        match bytes {
            Some(bytes) => medium.put(file, bytes),
            None => medium.remove(file),
        }
        medium.sync();
    }

    /// Flips one bit in silence. Returns whether the file has such a byte.
    pub fn flip_bit(&self, place: &Place, file: &str, offset: u64, bit: u8) -> bool {
        let mut state = self.0.lock();
        let flipped = state.disk(place).medium.flip(file, offset as usize, bit);
        state.counters.flipped_bits += u64::from(flipped);
        flipped
    }

    /// Flips a bit of any file that is not empty, and returns the file and the offset.
    pub fn flip_random_bit(&self, place: &Place) -> Option<(String, u64)> {
        let mut files = self.files(place);
        files.retain(|(_, length)| *length > 0);
        let mut random = self.0.lock().random.fork();
        let (file, length) = random.choice(files)?;
        let offset = random.u64(..length);
        self.flip_bit(place, &file, offset, random.u8(..8));
        Some((file, offset))
    }

    pub fn counters(&self) -> Counters {
        self.0.lock().counters
    }
}

impl Connector for World {
    fn connect(&self, place: &Place) -> io::Result<Arc<dyn Node>> {
        Ok(Arc::new(handle::Handle::connect(&self.0, place)?))
    }
}

impl Clock for World {
    fn wall(&self) -> i64 {
        self.0.lock().wall
    }

    fn elapsed(&self) -> Duration {
        self.0.lock().elapsed
    }
}
