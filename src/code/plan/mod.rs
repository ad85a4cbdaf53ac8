//! Compares codes and shapes for a pool of disks, and recommends one.
//!
//! Figures are those of the code alone: labels, checksums, the journal and history come on top.

mod candidate;
mod pool;

pub use candidate::Candidate;
pub use pool::{Disk, MAX_DISKS, Pool, PoolError};

use super::shape::Shape;

/// How much of the best usable space a recommendation may give up for a cheaper repair.
const SPACE_FOR_REPAIR: f64 = 0.05;

/// How far below the accepted risk more safety is still worth a dearer repair.
const AMPLE_MARGIN: f64 = 1000.0;

/// Beyond these, a wider shape saves little room, while every write and every repair waits for more disks.
pub const WIDEST: usize = 16;
pub const MOST_DATA: u8 = 12;

/// The candidate to choose. Each step narrows the field:
///
/// 1. the chance of losing data is at most `risk`, or else as low as it gets;
/// 2. the loss of a rack is survived, if any candidate left does so;
/// 3. there are at most 16 shares, and at most 12 of data, as far as any candidate left allows;
/// 4. the usable space is within 5% of the best;
/// 5. the chance of losing data is lowest, as far as a thousandth of `risk`;
/// 6. a repair costs least. Ties go to more space, then to the simpler code, then to fewer shares.
pub fn recommend(candidates: &[Candidate], risk: f64) -> Option<&Candidate> {
    let mut left: Vec<_> = candidates.iter().collect();
    keep_safest(&mut left, risk);
    prefer(&mut left, |one| one.survives_rack_loss == Some(true));
    prefer(&mut left, |one| one.shape.shares() <= WIDEST);
    prefer(&mut left, |one| one.shape.data <= MOST_DATA);
    let most = left.iter().map(|one| one.usable_bytes).max()?;
    left.retain(|one| one.usable_bytes as f64 >= most as f64 * (1.0 - SPACE_FOR_REPAIR));
    keep_safest(&mut left, risk / AMPLE_MARGIN);
    left.into_iter().min_by(|a, b| {
        let rest = |one: &Candidate| {
            (
                most - one.usable_bytes,
                one.shape.family as u8,
                one.shape.shares(),
            )
        };
        a.repair_cost
            .total_cmp(&b.repair_cost)
            .then_with(|| rest(a).cmp(&rest(b)))
    })
}

/// `shape`, and the roomiest narrower one of its code and parity, if that holds a fifth more.
/// A shape that needs every disk can use no more of any than the smallest has.
pub fn much_roomier(pool: &Pool, shape: Shape) -> Option<[Candidate; 2]> {
    let given = Candidate::new(pool, shape)?;
    let narrower = (1..shape.data.min(MOST_DATA + 1))
        .filter_map(|data| Shape::new(shape.family, data.into(), shape.parity.into(), None).ok());
    let candidates = narrower.filter_map(|shape| Candidate::new(pool, shape));
    let best = candidates.max_by_key(|one| one.usable_bytes)?;
    (best.usable_bytes / 6 > given.usable_bytes / 5).then_some([given, best])
}

/// Keeps those that pass the test, if any does.
fn prefer(candidates: &mut Vec<&Candidate>, test: impl Fn(&Candidate) -> bool) {
    if candidates.iter().any(|one| test(one)) {
        candidates.retain(|one| test(one));
    }
}

/// Keeps those whose chance of losing data is at most `enough`, or else those for which it is lowest.
fn keep_safest(candidates: &mut Vec<&Candidate>, enough: f64) {
    let lowest = candidates
        .iter()
        .map(|one| one.loss_probability)
        .fold(1.0, f64::min);
    candidates.retain(|one| one.loss_probability <= lowest.max(enough));
}
