//! Gathers bytes from extents, reading each stored page at most once for one request.
//!
//! Unpacked extents are cached by their address, which is never given to other bytes while mounted.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::extent::{Extent, Packing};
use super::pages::PAGE;
use crate::store::{Address, Error, Patience, Store};

const CACHE_BYTES: usize = 32 << 20;
const CACHE_ENTRY_OVERHEAD: usize = 128;
/// Small files that were written together tend to be read together. When a second extent of at most
/// `SMALL_EXTENT` bytes is read within one aligned region of a segment, the region is prefetched.
const SMALL_EXTENT: u32 = 64 << 10;
const REGION: u64 = 512 << 10;
const REGIONS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// Prefetching reads through a gap of this size, rather than make two requests.
const GAP: u64 = PAGE as u64;

#[derive(Clone)]
pub enum Origin {
    Memory(Arc<Vec<u8>>),
    Extent(Arc<Extent>),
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
            (Origin::Extent(a), Origin::Extent(b)) => Arc::ptr_eq(a, b),
            (Origin::Memory(a), Origin::Memory(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }

    /// Whether one read of an extent serves this and `next` without reading a page for nothing.
    fn adjoins(&self, next: &Fetch) -> bool {
        matches!(self.origin, Origin::Extent(_))
            && self.has_origin_of(next)
            && next.from >= self.from
            && next.from / PAGE <= (self.from + self.length).div_ceil(PAGE)
    }
}

struct Cache {
    extents: LruCache<Address, Arc<Vec<u8>>>,
    bytes: usize,
}

pub struct Reader {
    store: Arc<Store>,
    cache: Mutex<Cache>,
    /// The first extent that was read in each region, until the region is prefetched.
    regions: Mutex<LruCache<Address, Option<Address>>>,
}

impl Reader {
    pub fn new(store: Arc<Store>) -> Reader {
        Reader {
            store,
            regions: Mutex::new(LruCache::new(REGIONS)),
            cache: Mutex::new(Cache {
                extents: LruCache::unbounded(),
                bytes: 0,
            }),
        }
    }

    /// Later fetches overwrite earlier ones. Those of one extent should be in slot order.
    pub fn read(&self, fetches: &[Fetch], out: &mut [u8], patience: Patience) -> Result<(), Error> {
        for group in fetches.chunk_by(Fetch::adjoins) {
            match &group[0].origin {
                Origin::Memory(bytes) => group[0].copy(bytes, 0, out),
                Origin::Extent(extent) => self.read_extent(extent, group, out, patience)?,
            }
        }
        Ok(())
    }

    /// Sees that the next read of these takes from the cache only what the nodes still have. `seen` has the
    /// extents for which that is known.
    pub fn confirm(&self, fetches: &[Fetch], seen: &mut HashSet<Address>) -> Result<(), Error> {
        for fetch in fetches {
            if let Origin::Extent(extent) = &fetch.origin
                && extent.packing == Packing::Zstd
                && !seen.contains(&extent.at)
            {
                if self.cache.lock().extents.contains(&extent.at) {
                    extent.read_stored(&self.store)?;
                }
                seen.insert(extent.at);
            }
        }
        Ok(())
    }

    pub fn forget_unpacked(&self) {
        let mut cache = self.cache.lock();
        cache.extents.clear();
        cache.bytes = 0;
    }

    fn read_around(&self, extent: &Extent) {
        if extent.stored > SMALL_EXTENT {
            return;
        }
        let region = Address {
            offset: extent.at.offset / REGION * REGION,
            ..extent.at
        };
        let mut regions = self.regions.lock();
        let first = regions.get_or_insert_mut(region, || Some(extent.at));
        if first.take_if(|first| *first != extent.at).is_some() {
            drop(regions);
            self.store.prefetch(region, REGION);
        }
    }

    /// Asks the nodes for the bytes in the order in which they lie there, and for neighbours at once.
    pub fn prefetch(&self, fetches: &[Fetch]) {
        let stored = |group: &[Fetch]| {
            let Origin::Extent(extent) = &group[0].origin else {
                return None;
            };
            Some(extent.locate(pages_of(extent, group)))
        };
        let mut spans = Vec::from_iter(fetches.chunk_by(Fetch::adjoins).filter_map(stored));
        spans.sort_unstable();
        spans.dedup_by(|(next, more), (start, length)| {
            let is_near =
                next.segment == start.segment && next.offset <= start.offset + *length + GAP;
            if is_near {
                *length = (*length).max(next.offset - start.offset + *more);
            }
            is_near
        });
        for (start, length) in spans {
            self.store.prefetch(start, length);
        }
    }

    fn read_extent(
        &self,
        extent: &Extent,
        group: &[Fetch],
        out: &mut [u8],
        patience: Patience,
    ) -> Result<(), Error> {
        self.read_around(extent);
        let pages = pages_of(extent, group);
        let (bytes, start) = match (extent.packing, group) {
            (Packing::Zstd, _) => (self.unpacked(extent, patience)?, 0),
            (Packing::Raw, [only]) if only.length == pages.len() => {
                let out = &mut out[only.to..][..only.length];
                return extent.read_pages(&self.store, pages.start, out, patience);
            }
            (Packing::Raw, _) => {
                let mut bytes = vec![0; pages.len()];
                extent.read_pages(&self.store, pages.start, &mut bytes, patience)?;
                (Arc::new(bytes), pages.start)
            }
        };
        for fetch in group {
            fetch.copy(&bytes, start, out);
        }
        Ok(())
    }

    fn unpacked(&self, extent: &Extent, patience: Patience) -> Result<Arc<Vec<u8>>, Error> {
        let cached = self.cache.lock().extents.get(&extent.at).cloned();
        if let Some(bytes) = cached.filter(|bytes| bytes.len() == extent.length as usize) {
            return Ok(bytes);
        }
        let bytes = Arc::new(extent.read(&self.store, patience)?);
        let mut cache = self.cache.lock();
        cache.bytes += bytes.len() + CACHE_ENTRY_OVERHEAD;
        let mut evicted = cache.extents.put(extent.at, bytes.clone());
        loop {
            cache.bytes -= evicted.map_or(0, |old| old.len() + CACHE_ENTRY_OVERHEAD);
            if cache.bytes <= CACHE_BYTES {
                return Ok(bytes);
            }
            evicted = cache.extents.pop_lru().map(|(_, old)| old);
        }
    }
}

/// The packed bytes that have to be read for these fetches. A compressed extent is read whole.
fn pages_of(extent: &Extent, group: &[Fetch]) -> Range<usize> {
    let ends = group.iter().map(|fetch| fetch.from + fetch.length);
    let end = ends.max().unwrap_or(0).next_multiple_of(PAGE);
    match extent.packing {
        Packing::Raw => group[0].from / PAGE * PAGE..end.min(extent.packed_length()),
        Packing::Zstd => 0..extent.packed_length(),
    }
}
