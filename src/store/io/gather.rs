//! Gathers consecutive shares into long writes of whole pages, which a node can pass to its disk
//! without the page cache.
//!
//! Gathered bytes count as still queued: they are written before any other change is made.

use std::io;
use std::ops::Range;

use crate::node::PAGE;

pub type Write<'a> = &'a dyn Fn(&str, u64, &[u8]) -> io::Result<()>;

#[derive(Default)]
pub struct Gathered {
    file: String,
    /// Where the bytes go in the file.
    offset: u64,
    buffer: Vec<u8>,
    /// Where they are in the buffer. They lie within their pages of memory as they will in the file.
    held: Range<usize>,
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
        let follows = self.file == file && self.offset + self.held.len() as u64 == offset;
        if !follows {
            self.flush(write)?;
            (self.file, self.offset) = (file.to_owned(), offset);
        }
        if self.held.end + length > self.buffer.len() {
            // Most commits have one short share, and no use for room beyond it.
            let room = usize::from(follows) * piece + length + 2 * PAGE;
            let old = std::mem::replace(&mut self.buffer, vec![0; room]);
            let held = &old[self.held.clone()];
            self.begin_at(self.offset);
            self.held.end += held.len();
            self.buffer[self.held.clone()].copy_from_slice(held);
        }
        fill(&mut self.buffer[self.held.end..][..length]);
        self.held.end += length;
        let past_page = (offset + length as u64) as usize % PAGE;
        let whole = self.held.len().saturating_sub(past_page);
        if whole >= piece {
            let rest = self.held.start + whole..self.held.end;
            write(file, self.offset, &self.buffer[self.held.start..rest.start])?;
            self.begin_at(self.offset + whole as u64);
            self.held.end += rest.len();
            self.buffer.copy_within(rest, self.held.start);
        }
        Ok(())
    }

    /// Writes what is left, and lets go of the memory.
    pub fn flush(&mut self, write: Write) -> io::Result<()> {
        let left = std::mem::take(self);
        match &left.buffer[left.held] {
            [] => Ok(()),
            bytes => write(&left.file, left.offset, bytes),
        }
    }

    fn begin_at(&mut self, offset: u64) {
        let start = (offset as usize).wrapping_sub(self.buffer.as_ptr().addr()) % PAGE;
        (self.offset, self.held) = (offset, start..start);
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
