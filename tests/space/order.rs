//! The order in which a file's bytes lie on the nodes, which decides how fast a hard disk reads them.

use std::time::Duration;

use varvefs::fs::Options;

use crate::calls::Calls;
use crate::pool::{Pool, shape};

const MIB: usize = 1 << 20;
const MARK: &[u8] = b"a piece begins: ";

/// One disk without parity, on which bytes that do not compress lie as they are.
fn one_disk() -> Pool {
    Pool::on(&[1 << 30], shape(1, 0), Options::default())
}

fn piece(label: u8, seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed << 8 | u64::from(label)).fill(&mut bytes);
    bytes[..=MARK.len()].copy_from_slice(&[MARK, &[label]].concat());
    bytes
}

/// The labels of the pieces, as they lie on the disk.
fn labels(pool: &Pool) -> Vec<u8> {
    pool.fs.sync().unwrap();
    let files = pool.world.contents(&pool.places[0]);
    let shares = files.iter().filter(|it| it.0.starts_with("segment-"));
    let starts = shares.flat_map(|(_, bytes)| bytes.windows(MARK.len() + 1));
    let marks = starts.filter(|it| it[0] == MARK[0] && it.starts_with(MARK));
    marks.map(|it| it[MARK.len()]).collect()
}

/// Writes 32 pieces in a shuffled order, and returns the file's bytes.
fn download(pool: &Pool) -> Vec<u8> {
    let pieces = Vec::from_iter((0..32).map(|label| piece(label, 0, MIB / 4)));
    let handle = pool.open("download", true).unwrap();
    for index in (0..32).map(|number| number * 13 % 32) {
        let offset = (index * MIB / 4) as u64;
        pool.fs.write(handle, offset, &pieces[index]).unwrap();
        pool.fs.sync().unwrap();
    }
    pool.fs.release(handle);
    pool.fs.pump().unwrap();
    pieces.concat()
}

fn compact(pool: &Pool) {
    pool.fs.compactor().compact(&mut |_, _| true).unwrap();
}

fn read(pool: &Pool, length: usize) -> Vec<u8> {
    let (ino, mut bytes) = (pool.find("download").unwrap(), vec![0; length]);
    assert_eq!(pool.fs.read(ino, 0, &mut bytes).unwrap(), length);
    bytes
}

#[test]
fn the_background_puts_a_file_in_order_once_it_is_cold_and_only_once() {
    let pool = one_disk();
    let bytes = download(&pool);
    let shuffled = labels(&pool);
    assert!(!shuffled.is_sorted());
    pool.fs.compactor().compact_in_background().unwrap();
    assert_eq!(labels(&pool), shuffled);

    pool.world.advance(Duration::from_secs(700));
    pool.fs.compactor().compact_in_background().unwrap();
    assert_eq!(labels(&pool), Vec::from_iter(0..32));
    assert!(read(&pool.after_power_cut(&[]), bytes.len()) == bytes);

    let written = pool.world.counters().written_bytes;
    pool.fs.compactor().compact_in_background().unwrap();
    assert!(pool.world.counters().written_bytes - written < MIB as u64 / 4);
}

#[test]
fn a_file_stays_in_order_when_its_segments_are_rewritten() {
    let pool = one_disk();
    let bytes = download(&pool);
    compact(&pool);
    let before = pool.fs.store().segments()[0].id;
    // Every segment of another shape is rewritten, and the first share of a mirror is the data.
    let second = pool.world.add_disk("/second", 1 << 30);
    pool.fs.store().add_node(&second, false, None).unwrap();
    (pool.fs.upkeep().reshape(shape(1, 1), &mut |_, _| true)).unwrap();
    assert!(pool.fs.store().segments().iter().all(|it| it.id != before));
    assert_eq!(labels(&pool), Vec::from_iter(0..32));
    assert!(read(&pool, bytes.len()) == bytes);
}

#[test]
fn files_that_are_written_side_by_side_lie_in_long_runs() {
    let pool = one_disk();
    let handles = ["a", "b", "c", "d"].map(|name| pool.open(name, true).unwrap());
    for mib in 0..24 {
        for (label, handle) in (0..).zip(handles) {
            let bytes = piece(label, mib, MIB);
            pool.fs.write(handle, mib << 20, &bytes).unwrap();
            pool.fs.pump().unwrap();
        }
    }
    let labels = labels(&pool);
    let runs = labels.chunk_by(|a, b| a == b).count();
    assert!(labels.len() == 96 && runs <= 12, "{labels:?}");
}
