//! Gathers consecutive shares into long writes of whole pages, which a node can pass to its disk
//! without the page cache.
//!
//! Gathered bytes count as still queued: they are written before any other change is made.

use std::io;

use crate::node::PAGE;

pub type Write<'a> = &'a dyn Fn(&str, u64, &[u8]) -> io::Result<()>;

#[derive(Default)]
pub struct Gathered {
    file: String,
    /// Where the bytes go in the file.
    offset: u64,
    /// They are `buffer[start..]`, and lie within their pages of memory as they will in the file.
    buffer: Vec<u8>,
    start: usize,
}

impl Gathered {
    /// Adds `length` bytes, which `fill` makes in place. They are written once there is a `piece`.
    pub fn add(
        &mut self,
        (file, offset): (&str, u64),
        (length, piece): (usize, usize),
        fill: impl FnOnce(&mut [u8]),
        write: Write,
    ) -> io::Result<()> {
        let follows = self.file == file && self.offset + self.bytes().len() as u64 == offset;
        if !follows || self.buffer.len() + length > self.buffer.capacity() {
            self.flush(write)?;
            self.buffer = Vec::with_capacity(piece + length + 2 * PAGE);
            self.begin_at(offset);
            self.file = file.to_owned();
        }
        let end = self.buffer.len();
        self.buffer.resize(end + length, 0);
        fill(&mut self.buffer[end..]);
        let past_page = (offset + length as u64) as usize % PAGE;
        let whole = self.bytes().len().saturating_sub(past_page);
        if whole >= piece {
            write(file, self.offset, &self.bytes()[..whole])?;
            let rest = self.bytes()[whole..].to_vec();
            self.begin_at(self.offset + whole as u64);
            self.buffer.extend(rest);
        }
        Ok(())
    }

    /// Writes what is left, and lets go of the memory.
    pub fn flush(&mut self, write: Write) -> io::Result<()> {
        let left = std::mem::take(self);
        match left.bytes() {
            [] => Ok(()),
            bytes => write(&left.file, left.offset, bytes),
        }
    }

    fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    fn begin_at(&mut self, offset: u64) {
        self.start = (offset as usize).wrapping_sub(self.buffer.as_ptr().addr()) % PAGE;
        self.buffer.resize(self.start, 0);
        self.offset = offset;
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[test]
    fn shares_leave_in_order_and_in_long_pieces_that_end_with_a_page() {
        let data = Vec::from_iter((0..100_000).map(|at| (at % 251) as u8));
        let (mut gathered, writes) = (Gathered::default(), RefCell::new(Vec::new()));
        let write = |file: &str, offset: u64, bytes: &[u8]| {
            let range = offset as usize..offset as usize + bytes.len();
            assert_eq!(bytes, &data[range.clone()]);
            assert_eq!(bytes.as_ptr().addr() % PAGE, range.start % PAGE);
            writes.borrow_mut().push((file.to_owned(), range));
            Ok(())
        };
        let shares = (100..50_100).step_by(5000).map(|start| ("a", start));
        for (file, start) in shares.chain([("b", 50_100), ("b", 90_000)]) {
            let fill = |out: &mut [u8]| out.copy_from_slice(&data[start..][..5000]);
            let added = gathered.add((file, start as u64), (5000, 16_000), fill, &write);
            added.unwrap();
        }
        gathered.flush(&write).unwrap();
        let expected = [
            ("a", 100..16_384),
            ("a", 16_384..32_768),
            ("a", 32_768..49_152),
            ("a", 49_152..50_100),
            ("b", 50_100..55_100),
            ("b", 90_000..95_000),
        ];
        assert_eq!(writes.take(), expected.map(|it| (it.0.to_owned(), it.1)));
    }
}
