//! Writes that go to the disk without the page cache, which costs more than all else that is done to a share.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::fcntl::OFlag;

use super::system;
use crate::node::interface::PAGE;

/// Each direct write waits for the disk, so short ones are left to the cache.
pub const SHORTEST: usize = 512 << 10;

/// The whole pages among these bytes, if they are worth a direct write and lie right for one.
fn whole_pages(offset: u64, bytes: &[u8]) -> Option<Range<usize>> {
    let start = (offset as usize).wrapping_neg() % PAGE;
    let length = bytes.len().checked_sub(start)? / PAGE * PAGE;
    let is_aligned = bytes[start..].as_ptr().addr().is_multiple_of(PAGE);
    (is_aligned && length >= SHORTEST).then_some(start..start + length)
}

/// Writes the bytes to `file`, which is open under `name`, and returns true, if most can go directly.
/// They still have to be synced.
pub fn write_directly(
    (directory, name): (&File, &str),
    file: &File,
    offset: u64,
    bytes: &[u8],
) -> io::Result<bool> {
    let Some(pages) = whole_pages(offset, bytes) else {
        return Ok(false);
    };
    let direct = match system::open(directory, name, OFlag::O_WRONLY | OFlag::O_DIRECT) {
        Ok(direct) if direct.metadata()?.ino() == file.metadata()?.ino() => direct,
        _ => return Ok(false),
    };
    if pages.start > 0 {
        file.write_all_at(&bytes[..pages.start], offset)?;
        // Left for the sync, this page would cost the disk a seek.
        system::start_writeback(file, offset, pages.start as u64);
    }
    match direct.write_all_at(&bytes[pages.clone()], offset + pages.start as u64) {
        // The filesystem takes no direct writes, or only in larger blocks.
        Err(error) if error.kind() == ErrorKind::InvalidInput => return Ok(false),
        outcome => outcome?,
    }
    file.write_all_at(&bytes[pages.end..], offset + pages.end as u64)?;
    Ok(true)
}
