//! Blocks of parts that were read or are being read, for all buckets together.
//!
//! Parts never change, so a block is never out of date. Adjacent blocks are fetched in one request.

use std::io::ErrorKind;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::client::{Client, Pending};
use super::failure::Failure;
use super::head::{Generation, PART, Part};

const BLOCK: u64 = 128 << 10;
const CAPACITY: u64 = 64 << 20;
/// How many files of one bucket are watched for reading in order.
const STREAMS: NonZeroUsize = NonZeroUsize::new(16).unwrap();
/// A read this near the last one carries on from it. Threads and parity leave gaps.
const NEAR: u64 = 1 << 20;

type Key = (u64, Generation, u64);

static BLOCKS: LazyLock<Mutex<LruCache<Key, Pending<Bytes>>>> = LazyLock::new(|| {
    let blocks = NonZeroUsize::new((CAPACITY / BLOCK) as usize).unwrap_or(NonZeroUsize::MIN);
    Mutex::new(LruCache::new(blocks))
});
static OPENED: AtomicU64 = AtomicU64::new(0);
static OPEN: AtomicU64 = AtomicU64::new(0);

/// One block, and where it starts in its file.
pub struct Block {
    pub offset: u64,
    pub bytes: Pending<Bytes>,
}

#[derive(Default)]
struct Stream {
    position: u64,
    sequential_bytes: u64,
}

/// One bucket's view of the cache.
pub struct Cache {
    number: u64,
    client: Client,
    in_flight: Arc<AtomicU64>,
    streams: Mutex<LruCache<String, Stream>>,
}

impl Cache {
    pub fn new(client: Client) -> Cache {
        OPEN.fetch_add(1, Ordering::Relaxed);
        Cache {
            number: OPENED.fetch_add(1, Ordering::Relaxed),
            client,
            in_flight: Arc::default(),
            streams: Mutex::new(LruCache::new(STREAMS)),
        }
    }

    /// How far one bucket may read ahead without pushing out what the others have read ahead.
    pub fn window(&self) -> u64 {
        CAPACITY / 3 / OPEN.load(Ordering::Relaxed).max(2)
    }

    /// Whether so much is on its way that hints are better ignored.
    pub fn is_busy(&self) -> bool {
        self.in_flight.load(Ordering::Relaxed) > 2 * self.window()
    }

    /// Notes a read, and returns whether its file is being read in order.
    pub fn is_streaming(&self, file: &str, range: &Range<u64>) -> bool {
        let mut streams = self.streams.lock();
        let stream = streams.get_or_insert_mut_ref(file, Stream::default);
        if range.start.abs_diff(stream.position)
            > NEAR.max(stream.sequential_bytes.min(self.window()))
        {
            *stream = Stream {
                position: range.start,
                sequential_bytes: 0,
            };
        }
        stream.sequential_bytes += range.end.saturating_sub(stream.position.max(range.start));
        stream.position = stream.position.max(range.end);
        stream.sequential_bytes > 4 * BLOCK
    }

    /// The blocks that hold a range of a file within one part. Those that are absent, or that
    /// failed before, are requested; if `greedy`, so is what follows them in the part.
    pub fn request(&self, file: &str, part: Part, range: Range<u64>, greedy: bool) -> Vec<Block> {
        let wanted = (range.start - part.offset) / BLOCK..(range.end - part.offset).div_ceil(BLOCK);
        let mut cache = BLOCKS.lock();
        let mut blocks = Vec::new();
        let mut absent = Vec::new();
        let last = part
            .length
            .div_ceil(BLOCK)
            .min(wanted.end + PART as u64 / BLOCK);
        for number in wanted.start..last {
            if number >= wanted.end && (!greedy || absent.is_empty()) {
                break;
            }
            let key = (self.number, part.generation, number);
            let known = cache
                .get(&key)
                .filter(|block| !matches!(block.get(), Some(Err(_))))
                .cloned();
            let bytes = match known {
                Some(bytes) => {
                    self.fetch(file, part, std::mem::take(&mut absent));
                    bytes
                }
                None => {
                    let bytes = Pending::default();
                    cache.put(key, bytes.clone());
                    absent.push((number, bytes.clone()));
                    bytes
                }
            };
            if number < wanted.end {
                blocks.push(Block {
                    offset: part.offset + number * BLOCK,
                    bytes,
                });
            }
        }
        self.fetch(file, part, absent);
        blocks
    }

    fn fetch(&self, file: &str, part: Part, blocks: Vec<(u64, Pending<Bytes>)>) {
        let Some(start) = blocks.first().map(|(number, _)| number * BLOCK) else {
            return;
        };
        let length = (blocks.len() as u64 * BLOCK).min(part.length - start);
        let in_flight = self.in_flight.clone();
        in_flight.fetch_add(length, Ordering::Relaxed);
        self.client
            .get_range(&part.key(file), start..start + length, move |answer| {
                in_flight.fetch_sub(length, Ordering::Relaxed);
                let answer = answer.and_then(|bytes| match bytes.len() as u64 == length {
                    true => Ok(bytes),
                    false => Err(Failure::new(
                        ErrorKind::UnexpectedEof,
                        "an object is shorter than it was listed",
                    )),
                });
                for (at, (_, block)) in (0..length).step_by(BLOCK as usize).zip(blocks) {
                    // A copy, or one block would keep the whole answer in memory.
                    let copy = |bytes: Bytes| {
                        Bytes::copy_from_slice(&bytes[at as usize..length.min(at + BLOCK) as usize])
                    };
                    let _ = block.set(answer.clone().map(copy));
                }
            });
    }

    pub fn clear(&self) {
        let mut cache = BLOCKS.lock();
        let ours = cache
            .iter()
            .map(|(key, _)| *key)
            .filter(|key| key.0 == self.number);
        for key in Vec::from_iter(ours) {
            cache.pop(&key);
        }
    }

    /// Keeps a part that was just written, so that merging it later costs no request.
    pub fn keep(&self, part: Part, bytes: &Bytes) {
        let mut cache = BLOCKS.lock();
        for (number, block) in (0..).zip(bytes.chunks(BLOCK as usize)) {
            let block = OnceLock::from(Ok(Bytes::copy_from_slice(block)));
            cache.put((self.number, part.generation, number), Arc::new(block));
        }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Ordering::Relaxed);
    }
}
