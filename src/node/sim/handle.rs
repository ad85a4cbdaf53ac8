//! A connection to a simulated disk: the place where its faults are injected.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use nix::errno::Errno;
use parking_lot::Mutex;

use super::faults::Counters;
use super::faults::inject;
use super::state::{Disk, State};
use crate::node::interface::{LABEL, Node, Space};
use crate::node::place::Place;

const HANG: Duration = Duration::from_secs(30);

pub struct Handle {
    world: Arc<Mutex<State>>,
    place: Place,
    number: u64,
    remote: bool,
}

/// What one call may touch.
struct Call<'a> {
    disk: &'a mut Disk,
    counters: &'a mut Counters,
    random: &'a mut Rng,
}

fn fail_if(fails: bool) -> io::Result<()> {
    if fails {
        Err(Errno::EIO.into())
    } else {
        Ok(())
    }
}

fn stopped() -> io::Error {
    io::Error::other("the simulated machine has stopped")
}

fn reach<'a>(state: &'a mut State, place: &Place, connection: u64) -> io::Result<Call<'a>> {
    if state.down {
        return Err(stopped());
    }
    let answers = |disk: &&Disk| disk.plugged && connection >= disk.oldest_connection;
    let disk = state.disks.get(place).filter(answers);
    if disk.ok_or(ErrorKind::NotConnected)?.faults.hung {
        state.counters.hangs += 1;
        state.advance(HANG);
        return Err(ErrorKind::TimedOut.into());
    }
    let disk = state.disks.get_mut(place).ok_or(ErrorKind::NotConnected)?;
    Ok(Call {
        disk,
        counters: &mut state.counters,
        random: &mut state.random,
    })
}

impl Call<'_> {
    fn may_read(&mut self) -> io::Result<()> {
        self.counters.reads += 1;
        let left = &mut self.disk.faults.read_errors;
        fail_if(inject(left, &mut self.counters.read_errors))
    }

    fn write_fails(&mut self) -> bool {
        let left = &mut self.disk.faults.write_errors;
        inject(left, &mut self.counters.write_errors)
    }

    fn full(&mut self) -> io::Error {
        self.counters.full_disks += 1;
        Errno::ENOSPC.into()
    }

    fn write(&mut self, file: &str, mut offset: usize, bytes: &[u8]) -> io::Result<()> {
        self.counters.written_bytes += bytes.len() as u64;
        if self.write_fails() {
            self.disk
                .medium
                .write(file, offset, &bytes[..self.random.usize(..=bytes.len())]);
            return Err(Errno::EIO.into());
        }
        let faults = &mut self.disk.faults;
        if (faults.skip_segment_writes && file.starts_with("segment-"))
            || inject(&mut faults.lost_writes, &mut self.counters.lost_writes)
        {
            return Ok(());
        }
        let length = self.disk.medium.content(file).map_or(0, <[u8]>::len);
        if inject(
            &mut faults.misdirected_writes,
            &mut self.counters.misdirected_writes,
        ) {
            // Whole sectors away, so that what lands there looks well formed.
            let distance = 4096 * self.random.usize(1..=(offset / 4096).max(1));
            offset = offset.checked_sub(distance).unwrap_or(offset + distance);
        }
        let room = (length as u64)
            .saturating_add(self.disk.free())
            .saturating_sub(offset as u64);
        let fits = room.min(bytes.len() as u64) as usize;
        self.disk.medium.write(file, offset, &bytes[..fits]);
        if fits < bytes.len() {
            Err(self.full())
        } else {
            Ok(())
        }
    }

    fn sync(&mut self) -> io::Result<()> {
        self.counters.syncs += 1;
        let disk = &mut *self.disk;
        if inject(
            &mut disk.faults.failed_syncs,
            &mut self.counters.failed_syncs,
        ) {
            let losses = disk.medium.drop_unsynced_bytes(self.random, !disk.remote);
            self.counters.dropped_changes += losses.lost;
            self.counters.torn_writes += losses.torn;
            if disk.remote || self.random.bool() {
                disk.medium.evict();
            }
            return Err(Errno::EIO.into());
        }
        if !disk.faults.skip_syncs {
            disk.medium.sync();
        }
        Ok(())
    }
}

impl Handle {
    pub fn connect(world: &Arc<Mutex<State>>, place: &Place) -> io::Result<Handle> {
        let mut state = world.lock();
        if !state.disks.get(place).is_some_and(|disk| disk.plugged) {
            return Err(Errno::ENOENT.into());
        }
        let disk = reach(&mut state, place, u64::MAX)?.disk;
        let number = disk.next_connection;
        disk.next_connection += 1;
        Ok(Handle {
            world: world.clone(),
            place: place.clone(),
            number,
            remote: disk.remote,
        })
    }

    fn call<T>(&self, act: impl FnOnce(&mut Call) -> io::Result<T>) -> io::Result<T> {
        let mut state = self.world.lock();
        act(&mut reach(&mut state, &self.place, self.number)?)
    }

    fn change(&self, act: impl FnOnce(&mut Call) -> io::Result<()>) -> io::Result<()> {
        let mut state = self.world.lock();
        let mut call = reach(&mut state, &self.place, self.number)?;
        if self.remote && call.disk.claimed_by != Some(self.number) {
            return Err(ErrorKind::ReadOnlyFilesystem.into());
        }
        let result = act(&mut call);
        if self.remote && result.is_err() {
            state.lose_power(&self.place);
        }
        state.count_change();
        if state.down { Err(stopped()) } else { result }
    }
}

impl Node for Handle {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.call(|call| call.may_read().map(|()| call.disk.medium.list()))
    }

    fn read_at(&self, file: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.call(|call| {
            call.may_read()?;
            fail_if(file == LABEL && call.disk.faults.unreadable_label)?;
            let content = call.disk.medium.content(file).ok_or(ErrorKind::NotFound)?;
            let rest = content.get(offset as usize..).unwrap_or_default();
            let count = rest.len().min(buffer.len());
            buffer[..count].copy_from_slice(&rest[..count]);
            call.counters.read_bytes += count as u64;
            Ok(count)
        })
    }

    fn read_briefly(&self, file: &str, offset: u64, buffer: &mut [u8]) -> bool {
        let mut state = self.world.lock();
        let faults = state.disk(&self.place).faults;
        // One read in four misses the cache, so that both paths of the caller are taken.
        let quick =
            !self.remote && !faults.hung && faults.read_errors == 0 && state.random.u8(..4) > 0;
        drop(state);
        quick
            && self
                .read_at(file, offset, buffer)
                .is_ok_and(|count| count == buffer.len())
    }

    fn write_at(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(|call| call.write(file, offset as usize, bytes))
    }

    fn truncate(&self, file: &str, length: u64) -> io::Result<()> {
        self.change(|call| {
            fail_if(call.write_fails())?;
            call.disk.medium.content(file).ok_or(ErrorKind::NotFound)?;
            call.disk.medium.truncate(file, length as usize);
            Ok(())
        })
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        self.change(|call| {
            fail_if(call.write_fails())?;
            call.disk.medium.remove(file);
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        if self.remote && self.call(|call| Ok(call.disk.claimed_by != Some(self.number)))? {
            return Ok(());
        }
        let synced = self.change(|call| call.sync());
        let state = &mut *self.world.lock();
        state.advance(state.sync_time);
        synced
    }

    fn put(&self, file: &str, bytes: &[u8]) -> io::Result<()> {
        self.change(|call| {
            if call.disk.free() < bytes.len() as u64 {
                return Err(call.full());
            }
            let fails = call.write_fails();
            if !fails || call.random.bool() {
                call.counters.written_bytes += bytes.len() as u64;
                call.disk.medium.put(file, bytes);
                call.disk.faults.unreadable_label &= file != LABEL;
            }
            fail_if(fails)
        })
    }

    fn check(&self) -> io::Result<()> {
        self.call(|_| Ok(()))
    }

    fn claim(&self) -> io::Result<()> {
        let now = self.world.lock().elapsed;
        self.call(|call| {
            if now >= call.disk.leased_until
                && *call.disk.claimed_by.get_or_insert(self.number) == self.number
            {
                Ok(())
            } else {
                Err(ErrorKind::WouldBlock.into())
            }
        })
    }

    fn space(&self) -> io::Result<Space> {
        self.call(|Call { disk, .. }| {
            Ok(Space {
                total: disk.capacity,
                free: disk.free(),
                ballast: disk.medium.ballast,
                device: disk.device,
            })
        })
    }

    fn set_ballast(&self, length: u64) -> io::Result<()> {
        self.call(|Call { disk, .. }| {
            let most = disk.medium.ballast + disk.free();
            disk.medium.ballast = if disk.remote { 0 } else { length.min(most) };
            Ok(())
        })
    }

    fn anchor(&self) -> io::Result<OsString> {
        self.call(|call| Ok(call.disk.anchor.clone()))
    }

    fn is_remote(&self) -> bool {
        self.remote
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut state = self.world.lock();
        if state.disk(&self.place).claimed_by == Some(self.number) {
            state.disk(&self.place).claimed_by = None;
            if self.remote {
                // A bucket's writer loses what it had not uploaded.
                let mut random = state.random.fork();
                state
                    .disk(&self.place)
                    .medium
                    .lose_power(&mut random, false);
            }
        }
    }
}
