//! Chooses, at run time, the vector instructions that multiply buffers.
//!
//! A kernel touches data only after it has matched scalar arithmetic on the CPU it runs on.

use std::sync::LazyLock;

use rusty_erasure::kernel::Kernels;

use super::element::{Field, Gf256};
use super::matrix::Matrix;

/// One implementation of matrix x buffers. Any length and alignment will do.
#[derive(Clone, Copy, Debug)]
pub struct Kernel(Kernels);

/// A dense matrix, expanded into the tables of one kernel.
#[derive(Debug)]
pub(super) struct Tables {
    kernel: Kernel,
    bytes: Vec<u8>,
}

impl Kernel {
    /// The kernels that this CPU can run, fastest first. The last is scalar.
    pub fn supported() -> impl Iterator<Item = Kernel> {
        let names = ["gfni", "avx2", "ssse3", "neon", "scalar"];
        names
            .into_iter()
            .filter_map(rusty_erasure::kernels_named)
            .map(Kernel)
    }

    /// The fastest kernel that passes its self-test.
    pub fn best() -> Kernel {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| {
            let sound = Kernel::supported().find(|kernel| kernel.matches_scalar());
            sound.unwrap_or(Kernel(Kernels::scalar()))
        });
        *BEST
    }

    pub fn name(self) -> &'static str {
        self.0.name
    }

    fn matches_scalar(self) -> bool {
        // Long and odd enough to reach every unrolled loop and the tail.
        const LENGTH: usize = 128 + 64 + 32 + 16 + 7;
        [(1, 5), (2, 4), (7, 6)].into_iter().all(|(height, width)| {
            let matrix = Matrix::from_fn(height, width, |i, j| Gf256::nth(2 + 37 * i + 11 * j));
            let data = Matrix::from_fn(width, LENGTH, |i, j| Gf256::nth(91 * i + 7 * j));
            let bytes = |matrix: &Matrix| -> Vec<Vec<u8>> {
                let rows = matrix.rows();
                rows.map(|row| row.iter().map(|cell| cell.0).collect())
                    .collect()
            };
            let inputs = bytes(&data);
            let inputs: Vec<&[u8]> = inputs.iter().map(Vec::as_slice).collect();
            let mut product = vec![0; height * LENGTH];
            let mut outputs: Vec<_> = product.chunks_mut(LENGTH).collect();
            Tables::new(self, &matrix).multiply(&inputs, &mut outputs);
            let sound = product == bytes(&(&matrix * &data)).concat();
            if !sound {
                log::warn!(
                    "the {} kernel failed its self-test; using a slower one",
                    self.name()
                );
            }
            sound
        })
    }
}

impl Tables {
    pub(super) fn new(kernel: Kernel, matrix: &Matrix) -> Self {
        let cells: Vec<u8> = matrix.rows().flatten().map(|cell| cell.0).collect();
        Self {
            kernel,
            bytes: (kernel.0.init)(&cells),
        }
    }

    /// Takes one input for each column and one output for each row, all of one length.
    pub(super) fn multiply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        (self.kernel.0.encode)(&self.bytes, inputs, outputs);
    }

    pub(super) fn size(&self) -> usize {
        self.bytes.len()
    }
}
