//! Has the kernel drop its copy of a large file that is being written, a little behind the writer.
//!
//! A long copy then goes through the same few pages, and takes no memory from what is being read.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::dispatch::Dispatcher;
use crate::fs::Handle;

/// A file of up to this size stays in the cache, and so does the beginning of a larger one.
const KEPT: u64 = 64 << 20;
const STEP: u64 = 16 << 20;

#[derive(Default)]
pub struct DropBehind {
    /// One range is dropped at a time, and others are passed over meanwhile.
    is_busy: Arc<AtomicBool>,
}

/// What to drop, if a write is the first of a step. It covers the step before too, in case that was passed over.
fn behind(written: Range<u64>) -> Option<Range<u64>> {
    let end = written.start / STEP * STEP;
    let is_first = written.start - end < written.end - written.start;
    (is_first && end > KEPT).then(|| KEPT.max(end - 2 * STEP)..end)
}

impl DropBehind {
    /// A handle that can read may be a database's, which wants its pages.
    pub fn follow(&self, dispatcher: &Dispatcher, handle: Handle, written: Range<u64>) {
        if let Some(range) = behind(written).filter(|_| !handle.is_mappable())
            && !self.is_busy.swap(true, Relaxed)
        {
            let is_busy = self.is_busy.clone();
            dispatcher.with_mappings(move |mappings| {
                if let Err(error) = mappings.flush_range(handle.ino, range) {
                    log::debug!("the kernel keeps the pages of a large file: {error}");
                }
                is_busy.store(false, Relaxed);
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_lies_behind_the_writer_and_past_the_beginning_is_dropped() {
        let dropped = (0..120).filter_map(|mib| behind(mib << 20..(mib + 1) << 20));
        let dropped = Vec::from_iter(dropped.map(|it| it.start >> 20..it.end >> 20));
        assert_eq!(dropped, [64..80, 64..96, 80..112]);
    }
}
