//! A file of SQLite's that is encrypted in blocks, each followed by its salt and its tag.
//!
//! The blocks are SQLite's own pages and frames, so that no write touches bytes which it did not
//! ask for. A block gets a new salt each time it is written, and passes only at its own place.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::crypto::{Cipher, Purpose};

const PAGE: u64 = 4096;
const LOG_HEADER: u64 = 32;
const FRAME_HEADER: u64 = 24;
const TRAILER: u64 = Cipher::TRAILER as u64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Database,
    /// The write-ahead log.
    Log,
    Other,
}

pub struct EncryptedFile {
    file: File,
    cipher: Arc<Cipher>,
    kind: Kind,
    /// Of the plain bytes, with those that are pending.
    length: u64,
    /// A block, and its first bytes while the rest may follow. SQLite writes a frame in two pieces.
    pending: Option<(u64, Vec<u8>)>,
}

impl Kind {
    /// The length of the first block, and of each other.
    fn blocks(self) -> (u64, u64) {
        match self {
            Kind::Log => (LOG_HEADER, FRAME_HEADER + PAGE),
            Kind::Database | Kind::Other => (PAGE, PAGE),
        }
    }

    fn start(self, block: u64) -> u64 {
        let (first, other) = self.blocks();
        block.checked_sub(1).map_or(0, |it| first + it * other)
    }

    /// The block that holds an offset, where each takes `extra` bytes more.
    fn block_at(self, offset: u64, extra: u64) -> u64 {
        let (first, other) = self.blocks();
        let rest = offset.checked_sub(first + extra);
        rest.map_or(0, |rest| 1 + rest / (other + extra))
    }

    fn stored_at(self, block: u64) -> u64 {
        self.start(block) + block * TRAILER
    }
}

impl EncryptedFile {
    pub fn new(file: File, cipher: Arc<Cipher>, kind: Kind) -> io::Result<EncryptedFile> {
        let stored = file.metadata()?.len();
        let last = kind.block_at(stored, TRAILER);
        Ok(EncryptedFile {
            length: kind.start(last) + (stored - kind.stored_at(last)).saturating_sub(TRAILER),
            file,
            cipher,
            kind,
            pending: None,
        })
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// Returns the count, which is short at the end of the file. A block that fails is `InvalidData`.
    pub fn read(&mut self, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        self.flush()?;
        let count = self.length.saturating_sub(offset).min(out.len() as u64) as usize;
        let mut done = 0;
        while done < count {
            let (block, within) = self.locate(offset + done as u64);
            // Only recovery reads a frame with its header. It ends the log at one that a power cut tore.
            let bytes = self.load(block, self.kind == Kind::Log && within == 0)?;
            let length = (count - done).min(bytes.len() - within);
            out[done..][..length].copy_from_slice(&bytes[within..][..length]);
            done += length;
        }
        Ok(count)
    }

    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        while self.length < offset {
            let gap = (offset - self.length).min(PAGE) as usize;
            self.write(self.length, &[0; PAGE as usize][..gap])?;
        }
        while !bytes.is_empty() {
            let (block, within) = self.locate(offset);
            let follows = |it: &mut (u64, Vec<u8>)| (it.0, it.1.len()) == (block, within);
            let mut plain = match self.pending.take_if(follows) {
                Some((_, start)) => start,
                None => self.first_bytes(block, within)?,
            };
            let room = (self.kind.start(block + 1) - offset) as usize;
            let (now, later) = bytes.split_at(room.min(bytes.len()));
            plain.extend_from_slice(now);
            (offset, bytes) = (offset + now.len() as u64, later);
            (self.length, self.pending) = (self.length.max(offset), Some((block, plain)));
            if now.len() == room {
                self.flush()?;
            }
        }
        Ok(())
    }

    /// It never grows.
    pub fn truncate(&mut self, length: u64) -> io::Result<()> {
        if length >= self.length {
            return Ok(());
        }
        let (block, within) = self.locate(length);
        let kept = self.first_bytes(block, within)?;
        self.file.set_len(self.kind.stored_at(block))?;
        (self.length, self.pending) = (length, (within > 0).then_some((block, kept)));
        self.flush()
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.flush()?;
        self.file.sync_data()
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let Some((block, mut bytes)) = self.pending.take() else {
            return Ok(());
        };
        if bytes.len() < self.length_of(block) {
            let before = self.load(block, self.kind == Kind::Log)?;
            bytes.extend_from_slice(&before[bytes.len()..]);
        }
        let trailer = (self.cipher).encrypt(Purpose::Catalog, &self.context(block), &mut bytes);
        bytes.extend(trailer);
        self.file.write_all_at(&bytes, self.kind.stored_at(block))
    }

    fn locate(&self, offset: u64) -> (u64, usize) {
        let block = self.kind.block_at(offset, 0);
        (block, (offset - self.kind.start(block)) as usize)
    }

    fn length_of(&self, block: u64) -> usize {
        (self.length.min(self.kind.start(block + 1)) - self.kind.start(block)) as usize
    }

    fn context(&self, block: u64) -> [u8; 8] {
        (block << 2 | self.kind as u64).to_le_bytes()
    }

    fn first_bytes(&mut self, block: u64, count: usize) -> io::Result<Vec<u8>> {
        self.flush()?;
        let mut bytes = match count {
            0 => Vec::with_capacity((FRAME_HEADER + PAGE + TRAILER) as usize),
            _ => self.load(block, self.kind == Kind::Log)?,
        };
        bytes.truncate(count);
        Ok(bytes)
    }

    /// A block that fails and `may_be_torn` is zeros.
    fn load(&self, block: u64, may_be_torn: bool) -> io::Result<Vec<u8>> {
        let length = self.length_of(block);
        let mut stored = vec![0; length + TRAILER as usize];
        (self.file).read_exact_at(&mut stored, self.kind.stored_at(block))?;
        let (bytes, trailer) = stored.split_at_mut(length);
        if !(self.cipher).decrypt(Purpose::Catalog, &self.context(block), bytes, trailer) {
            bytes.fill(0);
            may_be_torn.then_some(()).ok_or(ErrorKind::InvalidData)?;
        }
        stored.truncate(length);
        Ok(stored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::{MasterKey, system_entropy};

    fn cipher() -> Arc<Cipher> {
        Cipher::new(&MasterKey::generate(&system_entropy()), system_entropy()).into()
    }

    #[test]
    fn it_behaves_as_a_plain_file_whatever_is_written_where() {
        for seed in 0..60 {
            let (mut random, cipher) = (fastrand::Rng::with_seed(seed), cipher());
            let (kind, disk) = (
                [Kind::Log, Kind::Other][seed as usize % 2],
                tempfile::tempfile().unwrap(),
            );
            let open = || EncryptedFile::new(disk.try_clone().unwrap(), cipher.clone(), kind);
            let (mut file, mut model, mut end) = (open().unwrap(), Vec::new(), 0);
            for _ in 0..60 {
                let edge = kind.start(random.u64(..6)) as usize;
                let at = [end, edge, random.usize(..25_000)][random.usize(..3)];
                let length = [24, 4096, random.usize(1..9000)][random.usize(..3)];
                let mut bytes = Vec::from_iter((0..length).map(|_| random.u8(..)));
                match random.u8(..8) {
                    0 => (model.truncate(at), file.truncate(at as u64).unwrap()).1,
                    1 => file = file.flush().and_then(|()| open()).unwrap(),
                    2 | 3 => {
                        let count = file.read(at as u64, &mut bytes).unwrap();
                        let rest = model.get(at..).unwrap_or_default();
                        assert!(bytes[..count] == rest[..length.min(rest.len())], "{seed}");
                    }
                    _ => {
                        end = at + length;
                        model.resize(model.len().max(end), 0);
                        model[at..end].copy_from_slice(&bytes);
                        file.write(at as u64, &bytes).unwrap();
                    }
                }
                assert_eq!(file.length(), model.len() as u64, "{seed}");
            }
        }
    }

    #[test]
    fn a_block_at_another_place_is_an_error_but_only_ends_the_log() {
        for kind in [Kind::Database, Kind::Log] {
            let disk = tempfile::tempfile().unwrap();
            let mut file = EncryptedFile::new(disk.try_clone().unwrap(), cipher(), kind).unwrap();
            file.write(0, &[7; 20_000]).unwrap();
            let mut block = vec![0; (kind.stored_at(2) - kind.stored_at(1)) as usize];
            disk.read_exact_at(&mut block, kind.stored_at(1)).unwrap();
            disk.write_all_at(&block, kind.stored_at(2)).unwrap();
            let mut out = [1; 100];
            let in_page = file.read(kind.start(2) + FRAME_HEADER, &mut out);
            assert_eq!(in_page.unwrap_err().kind(), ErrorKind::InvalidData);
            let with_header = file.read(kind.start(2), &mut out);
            assert_eq!(with_header.is_ok() && out == [0; 100], kind == Kind::Log);
        }
    }
}
