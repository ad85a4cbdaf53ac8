//! A stripe of random bytes, and what decoding and repair make of it.

use std::sync::Arc;

use proptest::prelude::{Just, Strategy};
use varvefs::code::{Code, Family, Recipe, Shape, Symbol};

pub const SYMBOL: usize = 37;

pub struct Stripe {
    pub code: Arc<Code>,
    pub message: Vec<u8>,
    pub shares: Vec<Vec<u8>>,
}

impl Stripe {
    pub fn new(shape: Shape, rng: &mut fastrand::Rng) -> Self {
        let code = Code::of(shape).unwrap();
        let share = code.symbols_per_share() * SYMBOL;
        let mut message = vec![0; code.message_symbols() * SYMBOL];
        rng.fill(&mut message);
        let mut coded = vec![0xAA; shape.shares() * share];
        let inputs: Vec<_> = message.chunks(SYMBOL).collect();
        code.encode(&inputs, &mut coded.chunks_mut(SYMBOL).collect::<Vec<_>>());
        let shares = coded.chunks(share).map(<[u8]>::to_vec).collect();
        Self {
            code,
            message,
            shares,
        }
    }

    fn symbol(&self, symbol: Symbol) -> &[u8] {
        &self.shares[symbol.share][symbol.index * SYMBOL..][..SYMBOL]
    }

    pub fn follow(&self, recipe: &Recipe, available: &[Symbol], outputs: usize) -> Vec<u8> {
        assert!(recipe.reads().iter().all(|read| available.contains(read)));
        let inputs: Vec<_> = recipe
            .reads()
            .iter()
            .map(|&read| self.symbol(read))
            .collect();
        let mut result = vec![0xAA; outputs * SYMBOL];
        recipe.apply(&inputs, &mut result.chunks_mut(SYMBOL).collect::<Vec<_>>());
        result
    }
}

/// Every shape of up to eight shares, and the widest and a few others of each family.
pub fn sample_shapes() -> Vec<Shape> {
    let sample = |family: Family| {
        let (mut narrow, wide): (Vec<_>, Vec<_>) =
            family.shapes().partition(|shape| shape.shares() <= 8);
        narrow.extend(wide.iter().rev().step_by(wide.len() / 8 + 1));
        narrow
    };
    Family::ALL.into_iter().flat_map(sample).collect()
}

/// The numbers below `count`, in any order.
pub fn orders(count: usize) -> impl Strategy<Value = Vec<usize>> {
    Just(Vec::from_iter(0..count)).prop_shuffle()
}

pub fn shuffled(shares: usize, rng: &mut fastrand::Rng) -> Vec<usize> {
    let mut order: Vec<_> = (0..shares).collect();
    rng.shuffle(&mut order);
    order
}

#[test]
fn every_message_symbol_is_stored_as_it_is_and_read_with_one_copy() {
    let mut rng = fastrand::Rng::with_seed(1);
    for shape in sample_shapes() {
        let stripe = Stripe::new(shape, &mut rng);
        let all = stripe.code.symbols_of(shuffled(shape.shares(), &mut rng));
        for (at, bytes) in stripe.message.chunks(SYMBOL).enumerate() {
            let holders = stripe.code.holders(at);
            assert!(holders.iter().all(|&holder| stripe.symbol(holder) == bytes));
            assert!(shape.family != Family::Sec || holders[0].share == at);
        }
        let at = rng.usize(..stripe.code.message_symbols());
        let preferred = all
            .iter()
            .find(|symbol| stripe.code.holders(at).contains(symbol));
        assert_eq!(
            stripe.code.decode(&[at], &all).unwrap().reads(),
            [*preferred.unwrap()]
        );
    }
}

#[test]
fn any_k_shares_give_back_the_message_and_every_other_share() {
    let mut rng = fastrand::Rng::with_seed(2);
    for shape in sample_shapes() {
        let stripe = Stripe::new(shape, &mut rng);
        let code = &stripe.code;
        let order = shuffled(shape.shares(), &mut rng);
        let (kept, lost) = order.split_at(shape.data.into());
        let available = code.symbols_of(kept.iter().copied());
        let wanted = shuffled(code.message_symbols(), &mut rng);
        let decoded = stripe.follow(
            &code.decode(&wanted, &available).unwrap(),
            &available,
            wanted.len(),
        );
        for (bytes, at) in decoded.chunks(SYMBOL).zip(&wanted) {
            assert_eq!(bytes, &stripe.message[at * SYMBOL..][..SYMBOL], "{shape}");
        }
        for &share in lost {
            let recipe = code.repair(share, &available).unwrap();
            assert_eq!(
                stripe.follow(&recipe, &available, code.symbols_per_share()),
                stripe.shares[share]
            );
        }
        let too_few = code.symbols_of(kept[1..].iter().copied());
        // Shares of qc-mbr that are not neighbours overlap less, so fewer than K can be enough.
        assert!(
            shape.family == Family::QcMbr || code.decode(&wanted, &too_few).is_none(),
            "{shape}"
        );
    }
}

#[test]
fn symbols_that_the_code_lacks_are_never_read_or_made() {
    let code = Code::of(Shape::new(Family::Sec, 2, 1, None).unwrap()).unwrap();
    let mut available = vec![
        Symbol {
            share: usize::MAX,
            index: 0,
        },
        Symbol { share: 0, index: 1 },
    ];
    available.extend(code.symbols_of([0, 1, 1, 2]));
    assert_eq!(
        code.repair(0, &available).unwrap().reads(),
        code.symbols_of([1, 2])
    );
    assert!(code.repair(3, &available).is_none());
    assert!(code.decode(&[2], &available).is_none());
}
