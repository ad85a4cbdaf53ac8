//! The paper's sparsity-exploiting coding beside a real store, in bytes stored and bytes read:
//! `cargo bench --profile dev --bench sec -- FOLDER`, as root. `docs/codes.md` gives the method.
//!
//! The folder holds successive states of one file, in the order of their names.

#[path = "../tests/rig/mod.rs"]
pub mod rig;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use varvefs::code::schemes::{Archive, Recovery, SparseCode, Storing};
use varvefs::field::{Field, Gf256};

use rig::Rig;

/// The values of k that are tried. Each has k/2 parity shares, the overhead of the store's 4+2.
const BLOCKS_PER_OBJECT: [usize; 3] = [4, 10, 20];
const BLOCK_SIZES: [usize; 7] = [1, 4, 16, 64, 512, 1024, 4096];
/// The least that a disk reads or writes.
const SECTOR: usize = 512;

/// Each variant's name, what it stores for a version, and whether its chain starts at the newest.
const VARIANTS: [(&str, Storing, bool); 4] = [
    ("basic SEC", Storing::Basic, false),
    ("optimized SEC", Storing::Optimized, false),
    ("reversed SEC", Storing::Basic, true),
    ("reversed and optimized SEC", Storing::Optimized, true),
];

/// In bytes.
struct Cost {
    stored: u64,
    /// For each version, oldest first.
    reads: Vec<u64>,
}

impl Cost {
    /// Stored, then read for the newest version, for the oldest, and on average.
    fn columns(&self) -> [u64; 4] {
        let count = self.reads.len();
        let mean = self.reads.iter().sum::<u64>() / count as u64;
        [self.stored, self.reads[count - 1], self.reads[0], mean]
    }

    fn print(&self, name: &str) {
        let cells = self.columns().map(|bytes| bytes.to_string());
        println!("| {name} | {} |", cells.join(" | "));
    }
}

/// SEC on a file that is cut into objects of `k` blocks, each object with its own chain of deltas.
struct Sec {
    k: usize,
    block: usize,
    storing: Storing,
    /// The shares that the library reads for a vector, by its number of non-zero entries.
    reads_by_weight: Vec<usize>,
}

impl Sec {
    fn new(k: usize, block: usize, storing: Storing) -> Sec {
        let reads = |weight| {
            let mut vector = vec![Gf256::ZERO; k];
            vector[..weight].fill(Gf256::ONE);
            reads_for_last(&[vector], storing)
        };
        Sec {
            k,
            block,
            storing,
            reads_by_weight: (0..=k).map(reads).collect(),
        }
    }

    fn cost(&self, versions: &[Vec<u8>], reversed: bool) -> Cost {
        let mut order = Vec::from_iter(versions.iter().map(Vec::as_slice));
        if reversed {
            order.reverse();
        }
        let mut cost = Cost {
            stored: 0,
            reads: vec![0; versions.len()],
        };
        let longest = versions.iter().map(Vec::len).max().unwrap_or(0);
        for start in (0..longest).step_by(self.k * self.block) {
            self.add_object(&order, start, &mut cost);
        }
        if reversed {
            cost.reads.reverse();
        }
        cost
    }

    /// A block is one symbol of the paper's large field. What is read depends only on which symbols
    /// are zero and which change, so a block stands here as zero if it is past the end of the file,
    /// and otherwise as a symbol that changes when the block does.
    ///
    /// Retrieving every version would take quadratic time, so the reads are summed by the paper's
    /// equation 3, and the sum is checked against a retrieval of the last version.
    fn add_object(&self, versions: &[&[u8]], start: usize, cost: &mut Cost) {
        let (mut blocks, mut symbols) = (vec![&[][..]; self.k], vec![Gf256::ZERO; self.k]);
        let (mut chain, mut reads) = (Vec::new(), 0);
        for (version, read_bytes) in versions.iter().zip(&mut cost.reads) {
            if version.len() <= start {
                continue;
            }
            let mut found = version[start..].chunks(self.block);
            let mut changed = 0;
            for (block, symbol) in blocks.iter_mut().zip(&mut symbols) {
                let new = found.next().unwrap_or_default();
                if new != *block {
                    *symbol = Gf256(if new.is_empty() { 0 } else { symbol.0 % 2 + 1 });
                    *block = new;
                    changed += 1;
                }
            }
            if changed > 0 {
                if self.storing == Storing::Optimized && 2 * changed >= self.k {
                    let weight = blocks.iter().filter(|block| !block.is_empty()).count();
                    reads = self.reads_by_weight[weight];
                } else {
                    reads += self.reads_by_weight[changed];
                }
                chain.push(symbols.clone());
            }
            *read_bytes += (reads * self.block) as u64;
        }
        assert_eq!(reads, reads_for_last(&chain, self.storing));
        cost.stored += (chain.len() * shares(self.k) * self.block) as u64;
    }
}

fn shares(k: usize) -> usize {
    k + k / 2
}

/// The shares that the library reads to give back the last of these versions.
fn reads_for_last(versions: &[Vec<Gf256>], storing: Storing) -> usize {
    let k = versions[0].len();
    let code = SparseCode::non_systematic(shares(k), k).expect("the field is large enough");
    let mut archive = Archive::new(code, storing);
    versions.iter().for_each(|version| archive.push(version));
    let retrieved = archive.retrieve(versions.len() - 1, Recovery::Blind);
    let (last, reads) = retrieved.expect("no share is lost");
    assert_eq!(Some(&last), versions.last());
    reads
}

/// Prints each variant's least figure in each column, with the k and block size that gave it.
fn print_sec(versions: &[Vec<u8>], least_block: usize, title: &str) {
    for (name, storing, reversed) in VARIANTS {
        let mut tried = Vec::new();
        for k in BLOCKS_PER_OBJECT {
            for block in BLOCK_SIZES.into_iter().filter(|&size| size >= least_block) {
                let cost = Sec::new(k, block, storing).cost(versions, reversed);
                tried.push(cost.columns().map(|bytes| (bytes, k, block)));
            }
        }
        let cells = [0, 1, 2, 3].map(|column| {
            let (bytes, k, block) = tried.iter().map(|row| row[column]).min().unwrap();
            format!("{bytes} ({k} × {block})")
        });
        println!("| {name}, {title} | {} |", cells.join(" | "));
    }
}

/// The blocks that the files of an unmounted store's nodes take.
fn allocated(rig: &Rig) -> u64 {
    let files = rig.nodes.iter().flat_map(|node| rig::stored_files(node));
    files
        .map(|file| file.metadata().unwrap().blocks() * 512)
        .sum()
}

/// A rig ends its daemons after some minutes, so each mount of the store gets a new one.
fn mount(store: &Rig, flags: &[&str]) -> Rig {
    let mut rig = Rig::empty(0);
    (rig.nodes, rig.catalog) = (store.nodes.clone(), store.catalog.clone());
    rig.mount(flags);
    rig
}

/// The bytes that a new daemon, which has nothing cached, reads from the nodes for one version.
fn cold_read(store: &Rig, number: usize, expected: &[u8]) -> u64 {
    let rig = mount(store, &["-o", "ro"]);
    let read_so_far = || -> u64 {
        let status = rig.status();
        let nodes = status["nodes"].as_array().unwrap().iter();
        nodes.map(|node| node["read_bytes"].as_u64().unwrap()).sum()
    };
    let before = read_so_far();
    let found = fs::read(rig.path(format!(".versions/file/{number}"))).unwrap();
    assert!(found == expected, "version {number} has other bytes");
    let bytes = read_so_far() - before;
    rig.unmount();
    bytes
}

fn print_store(versions: &[Vec<u8>], sync_each: bool, title: &str) {
    let store = Rig::mounted(4, 2);
    store.unmount();
    let empty = allocated(&store);
    let measure = |stage: &str, rig: Rig| {
        rig.unmount();
        let read = |(number, version): (usize, &Vec<u8>)| cold_read(&store, number, version);
        let cost = Cost {
            stored: allocated(&store).saturating_sub(empty),
            reads: (1..).zip(versions).map(read).collect(),
        };
        cost.print(&format!("a store, {title}, {stage}"));
    };
    let rig = mount(&store, &[]);
    for version in versions {
        let mut file = File::create(rig.path("file")).unwrap();
        file.write_all(version).unwrap();
        if sync_each {
            file.sync_all().unwrap();
        }
    }
    measure("as saved", rig);
    let rig = mount(&store, &[]);
    rig.run(&["compact", "mnt"]).ok();
    measure("compacted", rig);
}

/// A state that equals the one before is no new version.
fn versions_in(folder: &Path) -> std::io::Result<Vec<Vec<u8>>> {
    let entries = folder.read_dir()?.map(|entry| Ok(entry?.path()));
    let mut paths = entries.collect::<std::io::Result<Vec<_>>>()?;
    paths.sort();
    let mut versions = paths.iter().map(fs::read).collect::<Result<Vec<_>, _>>()?;
    versions.dedup();
    Ok(versions)
}

fn main() {
    let mut arguments = std::env::args_os().skip(1);
    let Some(folder) = arguments.find(|argument| argument != "--bench") else {
        eprintln!("nothing measured: name a folder, as in `cargo bench --bench sec -- FOLDER`");
        return;
    };
    let versions = versions_in(folder.as_ref()).expect("the folder holds only readable files");
    assert!(!versions.is_empty(), "the folder is empty");
    let sizes = Vec::from_iter(versions.iter().map(|version| version.len() as u64));
    let plain = Cost {
        stored: sizes.iter().sum(),
        reads: sizes,
    };
    println!(
        "{} versions. Bytes; in brackets, k × the block size.\n",
        versions.len()
    );
    println!("| | stored | read, newest | read, oldest | read, mean |\n|---|--:|--:|--:|--:|");
    plain.print("plain copies, without parity");
    print_sec(&versions, 1, "any block");
    print_sec(&versions, SECTOR, "whole sectors");
    print_store(&versions, true, "each save synced");
    print_store(&versions, false, "saves in one burst");
}
