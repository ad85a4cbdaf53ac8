//! Encoding speed beside ISA-L, on the same matrix and the same buffers: `cargo bench --bench kernel`.
//!
//! ISA-L (Debian's `libisal2`) is loaded at run time, so nothing else needs it. The two take turns
//! and each keeps its best round, which keeps a busy machine out of the ratio.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::process::ExitCode;
use std::time::Instant;

use nix::libc;
use varvefs::code::{Code, Family, Shape};
use varvefs::field::{Kernel, Transform};

const ROUNDS: usize = 300;
const BYTES_PER_ROUND: usize = 4 << 20;

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

struct Isal {
    init_tables: InitTables,
    encode_data: EncodeData,
}

impl Isal {
    fn load() -> Option<Self> {
        // SAFETY: the names end in NUL, null results are checked, the library is never unloaded, and
        // the two types are those that erasure_code.h declares.
        unsafe {
            let library = libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW);
            if library.is_null() {
                return None;
            }
            let [init, encode] = [c"ec_init_tables", c"ec_encode_data"]
                .map(|name| libc::dlsym(library, name.as_ptr()));
            Some(Self {
                init_tables: std::mem::transmute::<*mut c_void, Option<InitTables>>(init)?,
                encode_data: std::mem::transmute::<*mut c_void, Option<EncodeData>>(encode)?,
            })
        }
    }
}

/// Our speed and ISA-L's, in GB of data a second.
fn compare(isal: &Isal, data: usize, parity: usize, block: usize) -> (f64, f64) {
    let code = Shape::new(Family::Sec, data, parity, None)
        .and_then(Code::of)
        .expect("sec has this shape");
    let matrix = code.generator().select_rows(data..data + parity);
    let ours = Transform::new(&matrix);
    let cells: Vec<u8> = matrix.rows().flatten().map(|cell| cell.0).collect();
    let mut tables = vec![0; 32 * cells.len()];
    let [k, m, length] = [data, parity, block].map(|number| number as c_int);
    // SAFETY: there are k * m cells, and 32 bytes of table for each.
    unsafe { (isal.init_tables)(k, m, cells.as_ptr(), tables.as_mut_ptr()) };

    let mut memory = vec![0; (data + parity) * block + 64];
    fastrand::Rng::with_seed(1).fill(&mut memory);
    let aligned = memory.as_ptr().align_offset(64);
    let (message, coded) = memory[aligned..].split_at_mut(data * block);
    let inputs: Vec<_> = message.chunks(block).collect();
    let sources: Vec<_> = inputs.iter().map(|input| input.as_ptr()).collect();
    let mut outputs: Vec<_> = coded.chunks_exact_mut(block).collect();

    let repeats = BYTES_PER_ROUND.div_ceil(data * block);
    let speed = |encode: &mut dyn FnMut()| {
        let start = Instant::now();
        (0..repeats).for_each(|_| encode());
        (repeats * data * block) as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    let mut best = (0.0, 0.0);
    for _ in 0..ROUNDS {
        best.0 = speed(&mut || ours.apply(&inputs, black_box(&mut outputs))).max(best.0);
        let expected = outputs.concat();
        outputs.iter_mut().for_each(|output| output.fill(0));
        let targets: Vec<_> = outputs
            .iter_mut()
            .map(|output| output.as_mut_ptr())
            .collect();
        // SAFETY: the k sources and m targets have `length` bytes each, and the tables are for k and m.
        let mut theirs = || unsafe {
            (isal.encode_data)(
                length,
                k,
                m,
                tables.as_ptr(),
                sources.as_ptr(),
                targets.as_ptr(),
            )
        };
        best.1 = speed(&mut theirs).max(best.1);
        assert!(outputs.concat() == expected, "both compute the same parity");
    }
    best
}

fn main() -> ExitCode {
    let Some(isal) = Isal::load() else {
        eprintln!(
            "libisal.so.2 was not found; install ISA-L (on Debian, libisal2) to compare with it"
        );
        return ExitCode::FAILURE;
    };
    println!(
        "kernel {}, one thread, best of {ROUNDS}",
        Kernel::best().name()
    );
    println!("shape      block  varvefs GB/s  ISA-L GB/s  ratio");
    for (data, parity) in [(4, 2), (10, 4)] {
        for block in [4 << 10, 64 << 10, 256 << 10] {
            let (ours, theirs) = compare(&isal, data, parity, block);
            let shape = format!("{data}+{parity}");
            println!(
                "{shape:6} {:5} KiB {ours:13.1} {theirs:11.1} {:6.2}",
                block >> 10,
                ours / theirs
            );
        }
    }
    ExitCode::SUCCESS
}
