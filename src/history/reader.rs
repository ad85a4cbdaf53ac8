//! Gathers bytes from links, reading each stored page at most once for one request.
//!
//! Unpacked links are cached by their address, which is never given to other bytes while mounted.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Link, PAGE, Packing};
use crate::store::{Address, Error, Patience, Store};

const CACHE_BYTES: usize = 32 << 20;
const CACHE_ENTRY_OVERHEAD: usize = 128;
/// Small files that were written together tend to be read together. When a second link of at most
/// `SMALL_LINK` bytes is read within one aligned region of a segment, the region is prefetched.
const SMALL_LINK: u32 = 64 << 10;
const REGION: u64 = 512 << 10;
const REGIONS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

#[derive(Clone)]
pub enum Origin {
    Memory(Arc<Vec<u8>>),
    Link(Arc<Link>),
}

/// `length` bytes at `from` in the origin, wanted at `to` in the output.
#[derive(Clone)]
pub struct Fetch {
    pub origin: Origin,
    pub from: usize,
    pub to: usize,
    pub length: usize,
}

impl Fetch {
    fn copy(&self, bytes: &[u8], start: usize, out: &mut [u8]) {
        out[self.to..][..self.length].copy_from_slice(&bytes[self.from - start..][..self.length]);
    }

    pub fn has_origin_of(&self, other: &Fetch) -> bool {
        match (&self.origin, &other.origin) {
            (Origin::Link(a), Origin::Link(b)) => Arc::ptr_eq(a, b),
            (Origin::Memory(a), Origin::Memory(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }

    /// Whether one read of a link serves this and `next` without reading a page for nothing.
    fn adjoins(&self, next: &Fetch) -> bool {
        matches!(self.origin, Origin::Link(_))
            && self.has_origin_of(next)
            && next.from >= self.from
            && next.from / PAGE <= (self.from + self.length).div_ceil(PAGE)
    }
}

struct Cache {
    links: LruCache<Address, Arc<Vec<u8>>>,
    bytes: usize,
}

pub struct Reader {
    store: Arc<Store>,
    cache: Mutex<Cache>,
    /// The first link that was read in each region, until the region is prefetched.
    regions: Mutex<LruCache<Address, Option<Address>>>,
}

impl Reader {
    pub fn new(store: Arc<Store>) -> Reader {
        Reader {
            store,
            regions: Mutex::new(LruCache::new(REGIONS)),
            cache: Mutex::new(Cache {
                links: LruCache::unbounded(),
                bytes: 0,
            }),
        }
    }

    /// Later fetches overwrite earlier ones. Those of one link should be in slot order.
    pub fn read(&self, fetches: &[Fetch], out: &mut [u8], patience: Patience) -> Result<(), Error> {
        for group in fetches.chunk_by(Fetch::adjoins) {
            match &group[0].origin {
                Origin::Memory(bytes) => group[0].copy(bytes, 0, out),
                Origin::Link(link) => self.read_link(link, group, out, patience)?,
            }
        }
        Ok(())
    }

    fn read_around(&self, link: &Link) {
        if link.stored > SMALL_LINK {
            return;
        }
        let region = Address {
            offset: link.at.offset / REGION * REGION,
            ..link.at
        };
        let mut regions = self.regions.lock();
        let first = regions.get_or_insert_mut(region, || Some(link.at));
        if first.take_if(|first| *first != link.at).is_some() {
            drop(regions);
            self.store.prefetch(region, REGION);
        }
    }

    pub fn prefetch(&self, fetches: &[Fetch]) {
        for group in fetches.chunk_by(Fetch::adjoins) {
            let Origin::Link(link) = &group[0].origin else {
                continue;
            };
            let pages = pages_of(link, group);
            let start = link.address(pages.start);
            self.store.prefetch(start, pages.len() as u64);
        }
    }

    fn read_link(
        &self,
        link: &Link,
        group: &[Fetch],
        out: &mut [u8],
        patience: Patience,
    ) -> Result<(), Error> {
        self.read_around(link);
        let pages = pages_of(link, group);
        let (bytes, start) = match (link.packing, group) {
            (Packing::Zstd, _) => (self.unpacked(link, patience)?, 0),
            (Packing::Raw, [only]) if only.length == pages.len() => {
                let out = &mut out[only.to..][..only.length];
                return link.read_pages(&self.store, pages.start, out, patience);
            }
            (Packing::Raw, _) => {
                let mut bytes = vec![0; pages.len()];
                link.read_pages(&self.store, pages.start, &mut bytes, patience)?;
                (Arc::new(bytes), pages.start)
            }
        };
        for fetch in group {
            fetch.copy(&bytes, start, out);
        }
        Ok(())
    }

    fn unpacked(&self, link: &Link, patience: Patience) -> Result<Arc<Vec<u8>>, Error> {
        let cached = self.cache.lock().links.get(&link.at).cloned();
        if let Some(bytes) = cached.filter(|bytes| bytes.len() == link.length as usize) {
            return Ok(bytes);
        }
        let bytes = Arc::new(link.read(&self.store, patience)?);
        let mut cache = self.cache.lock();
        cache.bytes += bytes.len() + CACHE_ENTRY_OVERHEAD;
        let mut evicted = cache.links.put(link.at, bytes.clone());
        loop {
            cache.bytes -= evicted.map_or(0, |old| old.len() + CACHE_ENTRY_OVERHEAD);
            if cache.bytes <= CACHE_BYTES {
                return Ok(bytes);
            }
            evicted = cache.links.pop_lru().map(|(_, old)| old);
        }
    }
}

/// The stored bytes that have to be read for these fetches. A compressed link is read whole.
fn pages_of(link: &Link, group: &[Fetch]) -> Range<usize> {
    let ends = group.iter().map(|fetch| fetch.from + fetch.length);
    let end = ends.max().unwrap_or(0).next_multiple_of(PAGE);
    match link.packing {
        Packing::Raw => group[0].from / PAGE * PAGE..end.min(link.stored as usize),
        Packing::Zstd => 0..link.stored as usize,
    }
}
