//! Gives a new share that is filling fast its first few MiB in one piece.
//!
//! ext4 scatters the first allocations of a file over the disk, and each costs every reader a seek.
//! What is not used by the next sync is given back.

use std::fs::File;
use std::io;
use std::sync::Arc;

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::fstatvfs;

const BYTES: u64 = 8 << 20;
/// On a disk with less free space the room is not worth taking.
const PLENTY: u64 = 1 << 30;

#[derive(Default)]
pub struct Preallocation(Vec<Arc<File>>);

impl Preallocation {
    /// It does without where the filesystem refuses.
    pub fn begin(&mut self, file: &Arc<File>) {
        let free =
            fstatvfs(&**file).map(|it| it.blocks_available().saturating_mul(it.fragment_size()));
        if free.is_ok_and(|free| free >= PLENTY) {
            let _ = fallocate(&**file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, BYTES as _);
            self.0.push(file.clone());
        }
    }

    /// No write to the files may be under way.
    pub fn trim(&mut self) -> io::Result<()> {
        self.0
            .drain(..)
            .try_for_each(|file| match file.metadata()?.len() {
                length @ ..BYTES => file.set_len(length),
                _ => Ok(()),
            })
    }
}
