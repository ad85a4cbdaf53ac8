//! The memory of committed stripes, kept for the next ones while bytes keep coming.
//!
//! A commit frees so much at once that the allocator would return it to the kernel, and faulting it
//! in again costs more than coding it. New memory is taken only when none is spare.

use std::sync::Arc;

#[derive(Default)]
pub struct SpareBuffers {
    buffers: Vec<Vec<u8>>,
    /// That of the buffers that are asked for. Others are not kept.
    capacity: usize,
    was_used: bool,
}

impl SpareBuffers {
    /// An empty buffer.
    pub fn take(&mut self, capacity: usize) -> Vec<u8> {
        if std::mem::replace(&mut self.capacity, capacity) != capacity {
            self.buffers.clear();
        }
        self.was_used = true;
        let spare = self.buffers.pop();
        spare.unwrap_or_else(|| Vec::with_capacity(capacity))
    }

    pub fn give_back(&mut self, buffer: Arc<Vec<u8>>) {
        let buffer = Arc::into_inner(buffer).filter(|it| it.capacity() == self.capacity);
        if let Some(mut buffer) = buffer {
            buffer.clear();
            self.buffers.push(buffer);
        }
    }

    /// Frees them if none was asked for since the last call.
    pub fn free_when_idle(&mut self) {
        if !std::mem::take(&mut self.was_used) {
            self.buffers = Vec::new();
        }
    }
}
