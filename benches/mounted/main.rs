//! Benchmarks of a real mount: `make bench`, as root, on a machine that does nothing else.
//!
//! Only ratios within one run mean anything. Writes are timed until they are durable, and reads
//! begin with every cache empty.

mod chart;
#[path = "../../tests/web/client.rs"]
pub mod client;
mod growth;
mod measure;
mod peers;
mod queries;
mod repair;
mod replication;
#[path = "../../tests/rig/mod.rs"]
pub mod rig;
#[path = "../../tests/rig/samba.rs"]
pub mod samba;
mod sharing;
mod small_writes;
mod web;
mod workloads;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use peers::Peer;

#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    benchmark: Benchmark,
    /// Each figure is the median of this many
    #[arg(long, global = true, default_value_t = 3)]
    rounds: usize,
    /// The size of the large file
    #[arg(long, global = true, default_value_t = 1024)]
    mib: usize,
    /// Cargo passes this to every benchmark
    #[arg(long, global = true, hide = true)]
    bench: bool,
}

#[derive(Subcommand)]
enum Benchmark {
    /// Nine workloads, beside other filesystems
    Peers {
        /// By default, all
        peers: Vec<Peer>,
        /// Draw the ratios to this SVG file
        #[arg(long)]
        chart: Option<PathBuf>,
    },
    /// Reading without two nodes, rebuilding one, and reading during repair, scrub and compaction
    Repair,
    /// A small edit to a small file and to a large one
    Edit,
    /// Writes of a few bytes, beside the same on the disk below
    SmallWrites,
    /// `log`, `find` and `usage` in a large store
    Queries {
        #[arg(default_value_t = 1_000_000)]
        files: usize,
    },
    /// The pages of `varvefs web` for a large folder and a long history
    Pages,
    /// A download of 10 GiB from `varvefs web`, of which --mib are data and the rest holes
    Download,
    /// `replicate` beside rsync
    Replication { files: usize },
    /// A large file and small ones through Samba, beside mergerfs and the disk below
    Samba,
    /// Setting a quota, moving a tree into one, and listing `.moments`
    Waits {
        #[arg(default_value_t = 200_000)]
        files: usize,
    },
    /// The same work at one size and at ten times it
    Growth {
        /// By default, all
        kinds: Vec<growth::Kind>,
    },
}

fn main() {
    let Arguments {
        benchmark,
        rounds,
        mib,
        ..
    } = Arguments::parse();
    match benchmark {
        Benchmark::Peers { peers, chart } => {
            let table = workloads::compare(&all_if_empty(peers), rounds, mib);
            table.print();
            if let Some(path) = chart {
                std::fs::write(path, chart::draw(&table)).expect("the chart can be written");
            }
        }
        Benchmark::Repair => repair::run(rounds, mib),
        Benchmark::Edit => growth::edit(mib),
        Benchmark::SmallWrites => small_writes::run(rounds),
        Benchmark::Queries { files } => queries::run(files, rounds),
        Benchmark::Pages => web::pages(rounds),
        Benchmark::Download => web::download(mib),
        Benchmark::Replication { files } => replication::run(files, mib, rounds),
        Benchmark::Samba => sharing::through_samba(rounds, mib),
        Benchmark::Waits { files } => sharing::waits(files),
        Benchmark::Growth { kinds } => growth::run(&all_if_empty(kinds)),
    }
}

fn all_if_empty<T: clap::ValueEnum>(chosen: Vec<T>) -> Vec<T> {
    if chosen.is_empty() {
        T::value_variants().to_vec()
    } else {
        chosen
    }
}
