//! Keeps a node's ballast at the length that the store wants, and spends it when the disk is full.
//!
//! Shares never take the last of it, so the label and the journal can still be written.

use std::io::{self, ErrorKind};

use parking_lot::Mutex;

use crate::node::{Node, Space};
use crate::store::format::LABEL;

/// Another program may take what was set free before the write does, so it is tried so often.
const TRIES: usize = 16;

#[derive(Default)]
pub struct Ballast(Mutex<Wanted>);

#[derive(Clone, Copy, Default)]
struct Wanted {
    /// `None` until the size of the metadata is known. The file is then left as it was found.
    reserve: Option<u64>,
    /// What shares must leave of it.
    floor: u64,
    /// Held besides, for bytes that were accepted and are not yet written.
    extra: u64,
    /// Whether the last change failed although the disk seemed to have room, as under a quota.
    was_refused: bool,
}

impl Ballast {
    pub fn set_reserve(&self, reserve: u64, floor: u64) {
        let mut wanted = self.0.lock();
        // Rounding spares most commits a change of the file.
        let unit = (reserve / 32).max(1).next_power_of_two();
        (wanted.reserve, wanted.floor) = (Some(reserve.next_multiple_of(unit)), floor);
    }

    pub fn extra(&self) -> u64 {
        self.0.lock().extra
    }

    pub fn set_extra(&self, extra: u64) {
        self.0.lock().extra = extra;
    }

    pub fn was_refused(&self) -> bool {
        self.0.lock().was_refused
    }

    pub fn floor(&self) -> u64 {
        self.0.lock().floor
    }

    /// The length that the file should be given, if not the one it has. It leaves a little free, so
    /// that what was just spent is not taken back at once.
    pub fn correction(&self, space: Space) -> Option<u64> {
        let Wanted { reserve, extra, .. } = *self.0.lock();
        let wanted = reserve? + extra;
        let length = wanted.min(space.ballast + space.free.saturating_sub(2 * step(wanted)));
        let is_worth_it = length == wanted || length >= space.ballast + step(wanted);
        (length != space.ballast && is_worth_it).then_some(length)
    }

    /// Corrects the file, and measures the node. Ballast that cannot be had is done without.
    pub fn adjust(&self, node: &dyn Node) -> io::Result<Space> {
        let space = node.space()?;
        match self.correction(space).filter(|_| !node.is_remote()) {
            Some(length) => {
                let was_refused = node.set_ballast(length).is_err();
                self.0.lock().was_refused = was_refused;
                node.space()
            }
            None => Ok(space),
        }
    }
}

/// What is set free beyond the need, for the blocks that the filesystem takes itself.
fn step(length: u64) -> u64 {
    (length / 16).clamp(1 << 10, 256 << 10)
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
    )
}

/// Gives up ballast, down to `floor`, for `bytes` that did not fit. False if there is none to give.
pub fn spend(node: &dyn Node, bytes: u64, floor: u64) -> bool {
    let held = node.space().map_or(0, |space| space.ballast);
    let length = held.saturating_sub(bytes + step(held)).max(floor);
    length < held && node.set_ballast(length).is_ok()
}

/// Makes a write of so many bytes, again and with less ballast if the disk is full.
pub fn spending(
    node: &dyn Node,
    bytes: usize,
    floor: u64,
    write: impl Fn() -> io::Result<()>,
) -> io::Result<()> {
    for _ in 1..TRIES {
        match write() {
            Err(error) if is_full(&error) && spend(node, bytes as u64, floor) => {}
            outcome => return outcome,
        }
    }
    write()
}

pub fn put_label(node: &dyn Node, label: &[u8]) -> io::Result<()> {
    spending(node, label.len(), 0, || node.put(LABEL, label))
}

/// Refuses a file that would take more than half of the ballast to become this long.
pub fn require_room_for(node: &dyn Node, file: &str, length: u64) -> io::Result<()> {
    let space = node.space()?;
    let lacking = length.saturating_sub(space.free + space.ballast / 2);
    let covers = |(name, has): &(String, u64)| name == file && *has >= lacking;
    match lacking == 0 || node.list()?.iter().any(covers) {
        true => Ok(()),
        false => Err(ErrorKind::StorageFull.into()),
    }
}
