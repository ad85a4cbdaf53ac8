//! A matrix prepared for multiplying byte buffers.
//!
//! Zeros cost nothing: a unit row is a copy, and the other rows go to the kernel in groups that
//! read the same inputs.

use std::collections::BTreeMap;

use super::element::{Field, Gf256};
use super::kernel::Kernel;
use super::kernel::Tables;
use super::matrix::Matrix;

/// Computes `outputs = matrix * inputs`, byte position by byte position.
#[derive(Debug)]
pub struct Transform {
    height: usize,
    width: usize,
    /// Pairs of an output and the input that it equals.
    copies: Vec<(usize, usize)>,
    groups: Vec<Group>,
}

#[derive(Debug)]
struct Group {
    inputs: Vec<usize>,
    /// In ascending order.
    outputs: Vec<usize>,
    tables: Tables,
}

impl Transform {
    pub fn new(matrix: &Matrix) -> Self {
        Self::with_kernel(matrix, Kernel::best())
    }

    pub fn with_kernel(matrix: &Matrix, kernel: Kernel) -> Self {
        let mut copies = Vec::new();
        let mut by_support = BTreeMap::<Vec<usize>, Vec<usize>>::new();
        for (output, row) in matrix.rows().enumerate() {
            let support: Vec<_> = (0..row.len())
                .filter(|&at| row[at] != Gf256::ZERO)
                .collect();
            match support[..] {
                [input] if row[input] == Gf256::ONE => copies.push((output, input)),
                _ => by_support.entry(support).or_default().push(output),
            }
        }
        let groups = by_support.into_iter().map(|(inputs, outputs)| {
            let dense = matrix
                .select_rows(outputs.iter().copied())
                .select_columns(&inputs);
            Group {
                inputs,
                outputs,
                tables: Tables::new(kernel, &dense),
            }
        });
        Self {
            height: matrix.height(),
            width: matrix.width(),
            copies,
            groups: groups.collect(),
        }
    }

    /// Overwrites `outputs`.
    ///
    /// # Panics
    /// Unless there is an input for each column and an output for each row, all of one length.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(inputs.len(), self.width, "one input for each column");
        assert_eq!(outputs.len(), self.height, "one output for each row");
        let Some(length) = outputs.first().map(|output| output.len()) else {
            return;
        };
        assert!(
            inputs.iter().all(|input| input.len() == length)
                && outputs.iter().all(|output| output.len() == length),
            "buffers have one length"
        );
        for group in &self.groups {
            group.apply(inputs, outputs);
        }
        for &(output, input) in &self.copies {
            outputs[output].copy_from_slice(inputs[input]);
        }
    }

    /// The bytes of its tables, for those who cache it.
    pub fn size(&self) -> usize {
        self.groups.iter().map(|group| group.tables.size()).sum()
    }
}

impl Group {
    fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        if self.inputs.is_empty() {
            self.outputs.iter().for_each(|&at| outputs[at].fill(0));
        } else if self.inputs.len() == inputs.len() && self.outputs.len() == outputs.len() {
            self.tables.multiply(inputs, outputs);
        } else {
            let inputs: Vec<_> = self.inputs.iter().map(|&at| inputs[at]).collect();
            let mut outputs: Vec<_> = (outputs.iter_mut().enumerate())
                .filter(|(at, _)| self.outputs.binary_search(at).is_ok())
                .map(|(_, output)| &mut **output)
                .collect();
            self.tables.multiply(&inputs, &mut outputs);
        }
    }
}
