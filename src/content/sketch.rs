//! A few numbers that two strings of bytes have in common about as far as the strings have their parts.

use std::collections::BTreeSet;

/// A feature stands for this many consecutive bytes.
const SPAN: usize = 16;
pub const FEATURES: usize = 16;

/// The least hashes of all spans of these samples.
pub fn sketch<'a>(samples: impl IntoIterator<Item = &'a [u8]>) -> Vec<u64> {
    let (mut least, mut bound) = (BTreeSet::new(), u64::MAX);
    for span in samples
        .into_iter()
        .flat_map(|it| it.array_windows::<SPAN>())
    {
        let hash = twox_hash::XxHash3_64::oneshot(span);
        if hash < bound && least.insert(hash) && least.len() > FEATURES {
            bound = least.pop_last().unwrap_or(bound);
        }
    }
    Vec::from_iter(least)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_keeps_most_features_and_other_bytes_have_none_of_them() {
        let mut rng = fastrand::Rng::with_seed(1);
        let [one, other] = [(); 2].map(|()| Vec::from_iter((0..20_000).map(|_| rng.u8(..))));
        let edited = [b"inserted", &one[..9000], &other[..500], &one[9700..]].concat();
        let features = sketch([&one[..]]);
        let shared = |bytes: &[u8]| {
            sketch([bytes])
                .iter()
                .filter(|it| features.contains(it))
                .count()
        };
        assert_eq!((features.len(), shared(&other)), (FEATURES, 0));
        assert!(shared(&edited) >= FEATURES * 3 / 4);
    }
}
