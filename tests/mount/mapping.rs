//! A shared mapping of a file, for tests to store through.

use std::fs::File;
use std::os::fd::AsRawFd;

use nix::libc;

pub struct Mapping {
    start: *mut u8,
    length: usize,
}

impl Mapping {
    pub fn of(file: &File, length: usize) -> Mapping {
        let (anywhere, access) = (std::ptr::null_mut(), libc::PROT_READ | libc::PROT_WRITE);
        let (shared, descriptor) = (libc::MAP_SHARED, file.as_raw_fd());
        // SAFETY: a new mapping overlaps nothing.
        let start = unsafe { libc::mmap(anywhere, length, access, shared, descriptor, 0) };
        assert_ne!(start, libc::MAP_FAILED);
        let start = start.cast();
        Mapping { start, length }
    }

    pub fn store(&self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= self.length);
        // SAFETY: the range lies in the mapping, to which there is no reference.
        unsafe { (self.start.add(offset)).copy_from(bytes.as_ptr(), bytes.len()) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing refers to the mapping.
        assert_eq!(unsafe { libc::munmap(self.start.cast(), self.length) }, 0);
    }
}
