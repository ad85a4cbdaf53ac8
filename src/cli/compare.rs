//! Finds where two files differ, in bounded memory, and without reading what is a hole in both.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::unistd::{Whence, lseek};

const CHUNK: u64 = 1 << 20;

/// The first offset from `from` on that is not in a hole.
pub fn next_data(file: &File, from: u64) -> Option<u64> {
    match lseek(file, from as i64, Whence::SeekData) {
        Ok(offset) => Some(offset as u64),
        Err(Errno::ENXIO) => None,
        Err(_) => Some(from),
    }
}

/// Fails if any of the bytes of a file in a store cannot be read. It goes past the kernel's cache, which may outlive them.
pub fn read_through(file: &File) -> io::Result<()> {
    fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT))?;
    let length = file.metadata()?.len().clamp(1, CHUNK);
    let (mut buffer, mut at) = (vec![0; length as usize], 0);
    while let Some(start) = next_data(file, at) {
        match file.read_at(&mut buffer, start)? {
            0 => break,
            count => at = start + count as u64,
        }
    }
    Ok(())
}

/// Compares `length` bytes of each file from its offset. `visit` gets the runs that differ, in
/// order and counted from those offsets, and says whether to go on.
pub fn differences(
    sides: [(&File, u64); 2],
    length: u64,
    mut visit: impl FnMut(Range<u64>) -> bool,
) -> io::Result<()> {
    let mut buffers = [(); 2].map(|()| vec![0; length.min(CHUNK) as usize]);
    let mut at = 0;
    while at < length {
        let count = (length - at).min(CHUNK) as usize;
        for ((file, start), buffer) in sides.iter().zip(&mut buffers) {
            file.read_exact_at(&mut buffer[..count], start + at)?;
        }
        let [old, new] = buffers.each_ref().map(|buffer| &buffer[..count]);
        let mut index = if old == new { count } else { 0 };
        while let Some(same) = (index..count).position(|i| old[i] != new[i]) {
            let first = index + same;
            index = (first..count).find(|&i| old[i] == new[i]).unwrap_or(count);
            if !visit(at + first as u64..at + index as u64) {
                return Ok(());
            }
        }
        at += count as u64;
        if at < length && old.iter().all(|&byte| byte == 0) {
            let data =
                sides.map(|(file, start)| Some(next_data(file, start + at)?.saturating_sub(start)));
            at = data.into_iter().flatten().min().unwrap_or(length).max(at);
        }
    }
    Ok(())
}

pub fn same_bytes(old: &File, new: &File) -> io::Result<bool> {
    let length = old.metadata()?.len();
    let mut same = length == new.metadata()?.len();
    if same {
        differences([(old, 0), (new, 0)], length, |_| {
            same = false;
            false
        })?;
    }
    Ok(same)
}
