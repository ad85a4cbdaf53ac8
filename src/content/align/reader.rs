//! Compares new bytes with the base, through a bounded cache of its pages.
//!
//! Nothing outside the base is asked for, and what cannot be read equals nothing.

/// The version that new bytes are matched against. It must not change while an aligner uses it.
pub trait Base {
    /// Its length in bytes.
    fn size(&self) -> u64;
    /// Fills `out` from a range within [`Base::size`]. False means unreadable, and matches nothing.
    fn read(&self, offset: u64, out: &mut [u8]) -> bool;
}

/// The unit in which reading the base costs.
pub(super) const PAGE: u64 = 16 << 10;
/// A match this long is likely to go on, and is followed in reads of this size, past the cache.
const BULK: usize = 128 << 10;

const CACHED_PAGES: u64 = 256;
/// Pages that share a set. With fewer, shifts a power of two apart would evict each other.
const WAYS: usize = 4;

#[derive(Clone, Default)]
struct Slot {
    page: Option<u64>,
    /// Empty if the page is unreadable.
    bytes: Vec<u8>,
}

pub(super) struct Reader {
    size: u64,
    /// A power of two of them, each with its most recently used page first.
    sets: Vec<[Slot; WAYS]>,
    bulk: Vec<u8>,
    loads: u64,
}

impl Reader {
    pub fn new(size: u64) -> Self {
        let sets = size
            .div_ceil(PAGE)
            .min(CACHED_PAGES)
            .div_ceil(WAYS as u64)
            .next_power_of_two();
        Self {
            size,
            sets: vec![Default::default(); sets as usize],
            bulk: Vec::new(),
            loads: 0,
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// How often a page has had to be read.
    pub fn loads(&self) -> u64 {
        self.loads
    }

    /// The bytes of a page; none if it is unreadable or beyond the end.
    pub fn page(&mut self, base: &dyn Base, page: u64) -> &[u8] {
        if page >= self.size.div_ceil(PAGE) {
            return &[];
        }
        let index = page as usize & (self.sets.len() - 1);
        let set = &mut self.sets[index];
        if set[0].page != Some(page) {
            let way = set
                .iter()
                .position(|slot| slot.page == Some(page))
                .unwrap_or(WAYS - 1);
            set[..=way].rotate_right(1);
        }
        let slot = &mut set[0];
        if slot.page != Some(page) {
            let start = page * PAGE;
            self.loads += 1;
            slot.page = Some(page);
            slot.bytes.resize((self.size - start).min(PAGE) as usize, 0);
            if !base.read(start, &mut slot.bytes) {
                slot.bytes.clear();
            }
        }
        &slot.bytes
    }

    /// The bytes from `from` to the end of its page.
    pub fn rest(&mut self, base: &dyn Base, from: u64) -> &[u8] {
        self.page(base, from / PAGE)
            .get((from % PAGE) as usize..)
            .unwrap_or_default()
    }

    /// How many bytes at the start of `new` the base has at `from`.
    pub fn forward(&mut self, base: &dyn Base, from: u64, new: &[u8]) -> usize {
        let mut done = 0;
        let mut in_bulk = true;
        while done < new.len() {
            let (at, wanted) = (from + done as u64, &new[done..]);
            let old = if in_bulk && done >= BULK && at.is_multiple_of(PAGE) && at < self.size {
                let length = (self.size - at).min(wanted.len().min(BULK) as u64) as usize;
                self.bulk.resize(BULK, 0);
                in_bulk = base.read(at, &mut self.bulk[..length]);
                if !in_bulk {
                    continue;
                }
                &self.bulk[..length]
            } else {
                self.rest(base, at)
            };
            let same = shared_prefix(old, wanted);
            done += same;
            if same == 0 || same < old.len() {
                break;
            }
        }
        done
    }

    /// How many bytes at the end of `new` the base has just before `end`.
    pub fn backward(&mut self, base: &dyn Base, end: u64, new: &[u8]) -> usize {
        let mut done = 0;
        while done < new.len() && (done as u64) < end && end <= self.size {
            let last = end - done as u64 - 1;
            let Some(old) = self.page(base, last / PAGE).get(..=(last % PAGE) as usize) else {
                break;
            };
            let same = shared_suffix(old, &new[..new.len() - done]);
            done += same;
            if same < old.len() {
                break;
            }
        }
        done
    }
}

/// Slices this long are compared by `memcmp`.
const BLOCK: usize = 512;

fn shared_prefix(a: &[u8], b: &[u8]) -> usize {
    let length = a.len().min(b.len());
    let mut done = 0;
    while let (Some(x), Some(y)) = (a[done..].first_chunk(), b[done..].first_chunk()) {
        let difference = u64::from_le_bytes(*x) ^ u64::from_le_bytes(*y);
        if difference != 0 {
            return done + difference.trailing_zeros() as usize / 8;
        }
        done += 8;
        if done == 64 {
            while done + BLOCK <= length && a[done..done + BLOCK] == b[done..done + BLOCK] {
                done += BLOCK;
            }
        }
    }
    done + a[done..]
        .iter()
        .zip(&b[done..])
        .take_while(|(x, y)| x == y)
        .count()
}

fn shared_suffix(a: &[u8], b: &[u8]) -> usize {
    let words = a
        .as_rchunks::<8>()
        .1
        .iter()
        .rev()
        .zip(b.as_rchunks::<8>().1.iter().rev());
    let done = 8 * words.take_while(|(x, y)| x == y).count();
    let bytes = a[..a.len() - done]
        .iter()
        .rev()
        .zip(b[..b.len() - done].iter().rev());
    done + bytes.take_while(|(x, y)| x == y).count()
}
