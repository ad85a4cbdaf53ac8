//! The file that holds room on a node's disk. Its bytes mean nothing, so it is never synced.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, OFlag, fallocate};

use super::system;

pub const BALLAST: &str = "ballast";
/// Tells the file from somebody else's of the same name.
const HEADER: &[u8] = b"varvefs holds this room for the day when the disk is full.\n";
const PIECE: u64 = 1 << 20;
/// A commit may be waiting, and a node that takes long is left behind. The next call goes on.
const WRITTEN_AT_ONCE: u64 = 16 << 20;

#[derive(Default)]
pub struct BallastFile {
    /// Set once it was filled by writing. Such filesystems may count its blocks only much later.
    is_written: bool,
}

impl BallastFile {
    fn start(directory: &File) -> Option<Vec<u8>> {
        let (file, mut start) = (
            system::open(directory, BALLAST, OFlag::O_RDONLY).ok()?,
            vec![0; HEADER.len()],
        );
        let count = file.read_at(&mut start, 0).ok()?;
        Some(start[..count].to_vec())
    }

    pub fn has_header(directory: &File) -> bool {
        BallastFile::start(directory).is_some_and(|start| start == HEADER)
    }

    /// A crash may leave zeros in the place of the header.
    pub fn is_foreign(directory: &File) -> bool {
        BallastFile::start(directory)
            .is_some_and(|it| it != HEADER && it.iter().any(|&byte| byte != 0))
    }

    /// The room that it holds. A sparse copy holds less than its length.
    pub fn held(&self, directory: &File) -> io::Result<u64> {
        match system::open(directory, BALLAST, OFlag::O_PATH).and_then(|file| file.metadata()) {
            Ok(found) if !found.is_file() => Ok(0),
            Ok(found) if self.is_written => Ok(found.len()),
            Ok(found) => Ok(found.len().min(found.blocks() * 512)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(0),
            Err(error) => Err(error),
        }
    }

    pub fn resize(&mut self, directory: &File, file: &File, length: u64) -> io::Result<()> {
        let held = self.held(directory)?.min(length);
        file.set_len(held)?;
        if held == length {
            return Ok(());
        }
        file.write_all_at(HEADER, 0)?;
        if !self.is_written {
            match fallocate(file, FallocateFlags::empty(), 0, length as _) {
                Ok(()) if self.held(directory)? >= length => return Ok(()),
                // ZFS accepts the call and sets nothing aside.
                Ok(()) | Err(Errno::EOPNOTSUPP) => self.is_written = true,
                Err(error) => return Err(error.into()),
            }
        }
        let length = length.min(held + WRITTEN_AT_ONCE);
        // Zeros might be compressed away.
        let start = held.max(HEADER.len() as u64);
        file.set_len(start)?;
        for offset in (start..length).step_by(PIECE as usize) {
            let mut noise = vec![0; PIECE.min(length - offset) as usize];
            fastrand::fill(&mut noise);
            file.write_all_at(&noise, offset)?;
        }
        Ok(())
    }
}
