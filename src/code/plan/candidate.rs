//! What one shape would give and cost on a pool, taken from the recipes that a store would follow.

use super::pool::Pool;
use crate::code::linear::Code;
use crate::code::shape::{Family, Shape};

/// A shape on a pool. Repair figures are bytes for each byte rebuilt, averaged over the shares, and
/// zero for a shape without parity.
#[derive(Clone, Debug, PartialEq)]
pub struct Candidate {
    pub shape: Shape,
    pub usable_bytes: u64,
    /// The size of one share, as a fraction of the data in its stripe.
    pub share_fraction: f64,
    /// The most that one disk holds when the pool is full.
    pub fullest_disk_bytes: u64,
    /// `None` if there is only one rack.
    pub survives_rack_loss: Option<bool>,
    pub repair_read: f64,
    /// What would cross a network if nodes could compute.
    pub repair_moved: f64,
    /// `repair_read`, with each byte from another rack counted at the cost of crossing.
    pub repair_cost: f64,
    /// The coded bytes that change with one byte of data.
    pub update_cost: f64,
    /// The chance that more than M disks fail together. Stripes lie on all the disks, so any such
    /// failure counts as a loss.
    pub loss_probability: f64,
}

/// Sums of symbols, over a repair of each share.
#[derive(Default)]
struct Repairs {
    read: usize,
    moved: usize,
    crossing: usize,
}

impl Candidate {
    /// `None` if the shape is not offered or needs more disks.
    pub fn new(pool: &Pool, shape: Shape) -> Option<Self> {
        if shape.shares() > pool.disks() {
            return None;
        }
        let code = Code::of(shape).ok()?;
        let (alpha, message) = (code.symbols_per_share(), code.message_symbols());
        let depth = pool.depth(shape);
        let repairs = Repairs::of(&code, &pool.spread(shape.shares()));
        let rebuilt = (shape.shares() * alpha) as f64;
        Some(Self {
            shape,
            usable_bytes: u64::try_from(u128::from(depth) * message as u128 / alpha as u128)
                .ok()?,
            share_fraction: alpha as f64 / message as f64,
            fullest_disk_bytes: pool.sizes().max()?.min(depth),
            survives_rack_loss: pool.survives_rack_loss(shape),
            repair_read: repairs.read as f64 / rebuilt,
            repair_moved: repairs.moved as f64 / rebuilt,
            repair_cost: (repairs.read as f64
                + repairs.crossing as f64 * (pool.cross_rack_cost - 1.0))
                / rebuilt,
            update_cost: code.generator().weight() as f64 / message as f64,
            loss_probability: pool.chance_of_more_failures_than(shape.parity.into()),
        })
    }
}

impl Repairs {
    fn of(code: &Code, racks: &[usize]) -> Self {
        let (shape, mut sums) = (code.shape(), Self::default());
        for (lost, &rack) in racks.iter().enumerate().filter(|_| shape.parity > 0) {
            let mut helpers: Vec<_> = (0..racks.len()).filter(|&share| share != lost).collect();
            helpers.sort_by_key(|&share| racks[share] != rack);
            // A `sec` repair reads the first K shares. Solving that for its thousands of shapes takes seconds.
            let (reads, moved) = if shape.family == Family::Sec {
                (helpers[..shape.data.into()].to_vec(), shape.data.into())
            } else {
                let recipe = code
                    .repair(lost, &code.symbols_of(helpers))
                    .expect("all others can repair one share");
                (
                    recipe.reads().iter().map(|symbol| symbol.share).collect(),
                    recipe.moved_symbols(),
                )
            };
            sums.read += reads.len();
            sums.moved += moved;
            sums.crossing += reads.iter().filter(|&&share| racks[share] != rack).count();
        }
        sums
    }
}
