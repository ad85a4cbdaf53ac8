//! What a `write` costs when it carries next to nothing: each is a request to the daemon.

use std::fs::File;
use std::io::Write;

use crate::measure::{grouped, median, per_second};
use crate::peers::Peer;
use crate::rig::noise;

const WRITES: usize = 50_000;

pub fn run(rounds: usize) {
    println!("| bytes in each write | varvefs, writes/s | plain | ratio |\n|--:|--:|--:|--:|");
    for size in [1, 512, 4096] {
        let bytes = noise(1, WRITES * size);
        let [ours, plain] = [Peer::Varvefs, Peer::Plain].map(|peer| {
            median((0..rounds).map(|_| {
                let mounted = peer.create();
                let mut file = File::create(mounted.rig.path("file")).unwrap();
                per_second(WRITES, || {
                    (bytes.chunks(size)).for_each(|piece| file.write_all(piece).unwrap());
                    file.sync_all().unwrap();
                })
            }))
        });
        let ratio = ours / plain;
        println!(
            "| {size} | {} | {} | {ratio:.2} |",
            grouped(ours),
            grouped(plain)
        );
    }
}
