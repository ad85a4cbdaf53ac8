//! Sections III-D, IV-C and V: reads for five versions, and the failures that a delta survives.

use varvefs::code::schemes::{Archive, Recovery, SparseCode, Storing};
use varvefs::code::{Code, Family, Shape};
use varvefs::field::{Field, Gf256};

use super::{Figure, list, subsets};

const KNOWN: &str =
    "The library's reader is told which blocks changed, so a delta needs γ shares and not 2γ.";
const PACKED: &str =
    "A store packs deltas into full stripes, so it guarantees only that any 3 shares decode.";

pub fn figures() -> Vec<Figure> {
    let dense = SparseCode::non_systematic(6, 3).expect("the field is large enough");
    let systematic = SparseCode::systematic(6, 3).expect("the field is large enough");
    let (basic, optimized) = ("10, 16, 26, 32, 42", "10, 16, 10, 16, 10");
    // The last pattern, in which no node fails, is not among the paper's 63.
    let count = |survives: &dyn Fn(&[usize]) -> bool| {
        subsets(6).take(63).filter(|alive| survives(alive)).count()
    };
    let mut figures = vec![
        Figure::new(
            "(20,10) reads, basic",
            basic,
            reads(Storing::Basic, Recovery::Blind),
        ),
        Figure::new(
            "(20,10) reads, optimized",
            optimized,
            reads(Storing::Optimized, Recovery::Blind),
        ),
        Figure::new(
            "(20,10) reads, basic, known support",
            basic,
            reads(Storing::Basic, Recovery::KnownSupport),
        )
        .but("10, 13, 21, 24, 30", KNOWN),
        Figure::new(
            "(20,10) reads, optimized, known support",
            optimized,
            reads(Storing::Optimized, Recovery::KnownSupport),
        )
        .but("10, 13, 10, 13, 10", KNOWN),
        Figure::new(
            "(6,3) patterns of 63, whole version",
            41,
            count(&|alive| recovers(&dense, WHOLE, alive)),
        ),
        Figure::new(
            "(6,3) patterns of 63, non-systematic",
            56,
            count(&|alive| recovers(&dense, DELTA, alive)),
        ),
        Figure::new(
            "(6,3) patterns of 63, systematic",
            44,
            count(&|alive| recovers(&systematic, DELTA, alive)),
        ),
        Figure::new(
            "(6,3) non-systematic, known support",
            56,
            count(&|alive| dense.recover(&shares(&dense, DELTA, alive), &[0]).is_some()),
        )
        .but("62", KNOWN),
        Figure::new(
            "(6,3) systematic, known support",
            44,
            // Blocks that are known to be zero are as good as read.
            count(&|alive| sec_decodes(&[0], &[&[1, 2], alive].concat())),
        )
        .but("59", KNOWN),
        Figure::new(
            "(6,3) a store's 3+3 sec",
            44,
            count(&|alive| sec_decodes(&[0, 1, 2], alive)),
        )
        .but("41", PACKED),
    ];
    figures.extend(placements(&dense, &systematic));
    figures
}

fn reads(storing: Storing, recovery: Recovery) -> String {
    let mut archive = Archive::new(
        SparseCode::non_systematic(20, 10).expect("the field is large enough"),
        storing,
    );
    let mut version = [Gf256::ZERO; 10];
    let reads = [10, 3, 8, 3, 6]
        .into_iter()
        .enumerate()
        .map(|(number, changed)| {
            version[..changed].fill(Gf256::nth(number + 1));
            archive.push(&version);
            let (retrieved, reads) = archive
                .retrieve(number, recovery)
                .expect("no share is lost");
            assert_eq!(retrieved, version);
            reads
        });
    list(reads, ", ")
}

const WHOLE: [Gf256; 3] = [Gf256(5), Gf256(6), Gf256(7)];
const DELTA: [Gf256; 3] = [Gf256(9), Gf256(0), Gf256(0)];

fn shares(code: &SparseCode<Gf256>, vector: [Gf256; 3], alive: &[usize]) -> Vec<(usize, Gf256)> {
    let coded = code.encode(&vector);
    alive.iter().map(|&node| (node, coded[node])).collect()
}

fn recovers(code: &SparseCode<Gf256>, vector: [Gf256; 3], alive: &[usize]) -> bool {
    let sparsity = vector.iter().filter(|&&entry| entry != Gf256::ZERO).count();
    code.recover_blind(&shares(code, vector, alive), sparsity) == Some(vector.to_vec())
}

/// Whether these shares of the 3+3 code that stores use determine the `wanted` blocks.
fn sec_decodes(wanted: &[usize], shares: &[usize]) -> bool {
    let code = Shape::new(Family::Sec, 3, 3, None)
        .and_then(Code::of)
        .expect("3+3 is offered");
    code.decode(wanted, &code.symbols_of(shares.iter().copied()))
        .is_some()
}

/// The chance of keeping both versions, by trying every pattern, against equations 11, 13 and 17 to 20.
fn placements(dense: &SparseCode<Gf256>, systematic: &SparseCode<Gf256>) -> Vec<Figure> {
    let pattern = |alive: usize| 0.9f64.powi(alive as i32) * 0.1f64.powi(6 - alive as i32);
    let chance = |survives: &dyn Fn(&[usize]) -> bool| -> f64 {
        subsets(6)
            .filter(|alive| survives(alive))
            .map(|alive| pattern(alive.len()))
            .sum()
    };
    let kept = |fatal_pairs: f64| 1.0 - pattern(0) - 6.0 * pattern(1) - fatal_pairs * pattern(2);
    let figure = |name: String, theirs: f64, ours: f64| {
        Figure::new(name, format!("{theirs:.6}"), format!("{ours:.6}"))
    };
    let both = |(name, code, fatal_pairs): (&str, &SparseCode<Gf256>, f64)| {
        let together =
            chance(&|alive| recovers(code, WHOLE, alive) && recovers(code, DELTA, alive));
        let apart = chance(&|alive| recovers(code, WHOLE, alive))
            * chance(&|alive| recovers(code, DELTA, alive));
        [
            figure(
                format!("both kept at p = 0.1, colocated, {name}"),
                kept(15.0),
                together,
            ),
            figure(
                format!("both kept at p = 0.1, dispersed, {name}"),
                kept(15.0) * kept(fatal_pairs),
                apart,
            ),
        ]
    };
    [
        ("non-systematic", dense, 0.0),
        ("systematic", systematic, 12.0),
    ]
    .into_iter()
    .flat_map(both)
    .collect()
}
