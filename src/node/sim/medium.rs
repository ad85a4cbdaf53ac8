//! The files of one simulated disk, twice: as programs see them, and as a power cut would leave them.

use std::collections::BTreeMap;

use fastrand::Rng;

/// A write is torn only at multiples of this.
const SECTOR: usize = 512;

#[derive(Clone)]
enum Change {
    Write { offset: usize, bytes: Vec<u8> },
    Truncate(usize),
}

impl Change {
    fn apply(&self, content: &mut Vec<u8>) {
        match self {
            Change::Write { offset, bytes } => overwrite(content, *offset, bytes),
            Change::Truncate(length) => content.truncate(*length),
        }
    }

    /// Applies some sectors of a write. The file may grow over those that never arrived.
    fn tear(&self, content: &mut Vec<u8>, random: &mut Rng) {
        let Change::Write { offset, bytes } = self else {
            return self.apply(content);
        };
        let end = offset + bytes.len();
        let (stop, scattered) = (random.usize(*offset..=end), random.bool());
        let mut start = *offset;
        while start < end {
            let next = (start + 1).next_multiple_of(SECTOR).min(end);
            if (scattered && random.bool()) || (!scattered && next <= stop) {
                overwrite(content, start, &bytes[start - offset..next - offset]);
            }
            start = next;
        }
        if random.bool() && content.len() < end {
            content.resize(end, 0);
        }
    }
}

fn overwrite(content: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    if bytes.is_empty() {
        return;
    }
    if content.len() < offset {
        content.resize(offset, 0);
    }
    let (over, beyond) = bytes.split_at(bytes.len().min(content.len() - offset));
    content[offset..offset + over.len()].copy_from_slice(over);
    content.extend_from_slice(beyond);
}

#[derive(Clone, Default)]
struct Inode {
    visible: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

/// How many unsynced changes met each fate.
#[derive(Default)]
pub struct Losses {
    pub lost: u64,
    pub torn: u64,
}

#[derive(Clone, Default)]
pub struct Medium {
    pub ballast: u64,
    inodes: BTreeMap<u64, Inode>,
    next_inode: u64,
    visible: BTreeMap<String, u64>,
    durable: BTreeMap<String, u64>,
    /// Creations, and with `None` removals, in order.
    unsynced: Vec<(String, Option<u64>)>,
}

impl Medium {
    pub fn list(&self) -> Vec<(String, u64)> {
        let length = |inode| self.inodes[inode].visible.len() as u64;
        self.visible
            .iter()
            .map(|(name, inode)| (name.clone(), length(inode)))
            .collect()
    }

    pub fn used(&self) -> u64 {
        self.visible
            .values()
            .map(|inode| self.inodes[inode].visible.len() as u64)
            .sum()
    }

    pub fn content(&self, name: &str) -> Option<&[u8]> {
        Some(&self.inodes[self.visible.get(name)?].visible)
    }

    fn inode(&mut self, name: &str) -> Option<&mut Inode> {
        self.inodes.get_mut(self.visible.get(name)?)
    }

    fn link(&mut self, name: &str, inode: Inode) -> u64 {
        self.next_inode += 1;
        self.inodes.insert(self.next_inode, inode);
        self.visible.insert(name.to_owned(), self.next_inode);
        self.next_inode
    }

    fn change(&mut self, name: &str, change: Change) {
        if let Some(inode) = self.inode(name) {
            change.apply(&mut inode.visible);
            inode.unsynced.push(change);
        }
    }

    pub fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) {
        if !self.visible.contains_key(name) {
            let inode = self.link(name, Inode::default());
            self.unsynced.push((name.to_owned(), Some(inode)));
        }
        let bytes = bytes.to_vec();
        self.change(name, Change::Write { offset, bytes });
    }

    pub fn truncate(&mut self, name: &str, length: usize) {
        self.change(name, Change::Truncate(length));
    }

    pub fn remove(&mut self, name: &str) {
        if self.visible.remove(name).is_some() {
            self.unsynced.push((name.to_owned(), None));
        }
    }

    pub fn put(&mut self, name: &str, bytes: &[u8]) {
        let inode = Inode {
            visible: bytes.to_vec(),
            durable: bytes.to_vec(),
            unsynced: Vec::new(),
        };
        let inode = self.link(name, inode);
        self.durable.insert(name.to_owned(), inode);
        self.unsynced.retain(|(changed, _)| changed != name);
    }

    /// Returns whether the file has such a byte.
    pub fn flip(&mut self, name: &str, offset: usize, bit: u8) -> bool {
        let Some(inode) = self.inode(name) else {
            return false;
        };
        for content in [&mut inode.visible, &mut inode.durable] {
            if let Some(byte) = content.get_mut(offset) {
                *byte ^= 1 << (bit % 8);
            }
        }
        offset < inode.visible.len()
    }

    pub fn sync(&mut self) {
        self.settle_names(|| true);
        for inode in self.inodes.values_mut() {
            for change in inode.unsynced.drain(..) {
                change.apply(&mut inode.durable);
            }
        }
    }

    fn settle_names(&mut self, mut survives: impl FnMut() -> bool) {
        if self.unsynced.is_empty() {
            return;
        }
        for (name, inode) in self.unsynced.drain(..).filter(|_| survives()) {
            match inode {
                Some(inode) => self.durable.insert(name, inode),
                None => self.durable.remove(&name),
            };
        }
        let mut linked: Vec<u64> = self
            .visible
            .values()
            .chain(self.durable.values())
            .copied()
            .collect();
        linked.sort_unstable();
        self.inodes
            .retain(|inode, _| linked.binary_search(inode).is_ok());
    }

    /// Lets chance decide which unsynced bytes reach the disk. The rest stay visible, but no later
    /// sync will write them.
    pub fn drop_unsynced_bytes(&mut self, random: &mut Rng, tears: bool) -> Losses {
        let mut losses = Losses::default();
        let keeps_of_four = [0, 2, 3, 4][random.usize(..4)];
        for inode in self.inodes.values_mut() {
            for change in inode.unsynced.drain(..) {
                if random.u8(..4) < keeps_of_four {
                    change.apply(&mut inode.durable);
                } else if tears && keeps_of_four > 0 && random.bool() {
                    change.tear(&mut inode.durable, random);
                    losses.torn += 1;
                } else {
                    losses.lost += 1;
                }
            }
        }
        losses
    }

    /// Forgets the page cache: reads see what is on the disk. Nothing may be unsynced but names.
    pub fn evict(&mut self) {
        for inode in self.inodes.values_mut() {
            inode.visible.clone_from(&inode.durable);
        }
    }

    pub fn lose_power(&mut self, random: &mut Rng, tears: bool) -> Losses {
        let mut losses = self.drop_unsynced_bytes(random, tears);
        let keeps_of_two = random.u8(..=2);
        self.settle_names(|| {
            let survives = random.u8(..2) < keeps_of_two;
            losses.lost += u64::from(!survives);
            survives
        });
        self.visible.clone_from(&self.durable);
        self.evict();
        losses
    }
}
