//! LRFU: a cache that keeps what was asked for most, with older requests counting less.
//!
//! A key's score is the sum of cᵗ over its requests of t requests ago. Scores are kept as logarithms
//! that leave out the decay which all keys share, so a request changes only its own key's.
//!
//! **Guarantee.** The q keys of the highest scores are held, among at most about q(1 + γ). After
//! 10¹² requests, scores that differ by under 0.01% may tie.
//!
//! **Cost.** O(1 + 1/γ) for a request, in the worst case or on average.
//!
//! From "q-MAX: A Unified Scheme for Improving Network Measurement Throughput", section 5.1.

use super::{Keyed, Ranking, RisingQMax};
use crate::sketch::{Error, Key, require};

/// An LRFU cache.
///
/// ```
/// use ovs_sketch::sketch::Lrfu;
///
/// let mut routes = Lrfu::new(100, 0.5, 0.999)?;
/// for packet in 0..10_000u32 {
///     let address = if packet % 10 == 0 { 0 } else { packet };
///     if routes.get(&address).is_none() {
///         routes.insert(address, format!("via {}", address % 4));
///     }
/// }
/// assert_eq!(routes.get(&0).unwrap(), "via 0");
/// assert!(routes.get(&1).is_none());
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct Lrfu<K, V, R = RisingQMax> {
    keys: Keyed<K, (), R>,
    values: Vec<Option<V>>,
    requests: u64,
    /// −ln c.
    growth: f64,
}

impl<K: Key, V> Lrfu<K, V> {
    /// A cache of `q` values and up to `gamma` times as many more, in constant worst-case time.
    ///
    /// A `decay` near 0 favours recent keys, as LRU does, and one near 1 frequent keys.
    ///
    /// # Errors
    ///
    /// As [`QMax::new`](super::QMax::new), and unless `decay` is above 0 and at most 1.
    pub fn new(q: usize, gamma: f64, decay: f64) -> Result<Self, Error> {
        Self::with(RisingQMax::new(q, gamma)?, decay)
    }

    /// As [`Self::new`], in constant amortised time. It keeps more of its spare room in use, but
    /// now and then an insert stalls for a time proportional to `q`.
    pub fn amortized(q: usize, gamma: f64, decay: f64) -> Result<Self, Error> {
        Self::with(RisingQMax::amortized(q, gamma)?, decay)
    }
}

impl<K: Key, V, R: Ranking> Lrfu<K, V, R> {
    #[doc(hidden)]
    pub fn with(ranking: R, decay: f64) -> Result<Self, Error> {
        require(
            decay > 0.0 && decay <= 1.0,
            "decay",
            "above 0 and at most 1",
        )?;
        let mut values = Vec::new();
        (values.try_reserve_exact(ranking.slots())).map_err(|_| Error::OutOfMemory)?;
        values.resize_with(ranking.slots(), || None);
        Ok(Self {
            keys: Keyed::new(ranking)?,
            values,
            requests: 0,
            growth: -decay.ln(),
        })
    }

    /// The value of `key`, if it is held. That counts as a request.
    #[inline]
    pub fn get(&mut self, key: &K) -> Option<&V> {
        let slot = self.keys.find(key)?;
        self.request(slot);
        self.values[slot].as_ref()
    }

    /// Holds `value` for `key`, in place of any earlier one. That counts as a request.
    #[inline]
    pub fn insert(&mut self, key: K, value: V) {
        let slot = (self.keys.find(&key)).unwrap_or_else(|| self.keys.claim(&key, ()));
        self.values[slot] = Some(value);
        self.request(slot);
    }

    #[inline]
    fn request(&mut self, slot: usize) {
        self.requests += 1;
        let (before, new) = (
            self.keys.ranking.value(slot),
            self.requests as f64 * self.growth,
        );
        let score = match before.is_nan() {
            true => new,
            false => before.max(new) + (-(before - new).abs()).exp().ln_1p(),
        };
        self.keys
            .rank(slot, score, |freed| self.values[freed] = None);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(lab::seeded_cases(60))]

        /// The model scores every key from its last admission on, and never forgets one.
        #[test]
        fn the_highest_scores_are_held(
            q in 1..20usize,
            decay in prop_oneof![Just(0.5), Just(0.97), Just(1.0)],
            requests in prop::collection::vec(prop_oneof![0..10u32, 0..80u32], 0..400),
        ) {
            for new in [Lrfu::new, Lrfu::amortized] {
                let (mut cache, mut scores) = (new(q, 0.5, decay).unwrap(), BTreeMap::new());
                for &key in &requests {
                    scores.values_mut().for_each(|score| *score *= decay);
                    if let Some(&value) = cache.get(&key) {
                        prop_assert_eq!(value, !key);
                        *scores.entry(key).or_default() += 1.0;
                    } else {
                        cache.insert(key, !key);
                        scores.insert(key, 1.0);
                    }
                    let held = cache.values.iter().flatten().count();
                    prop_assert!(held == cache.keys.keys().count() && held <= q * 3 / 2 + 1);
                    let lost = scores.iter().filter(|it| cache.keys.find(it.0).is_none());
                    let lost = lost.fold(0.0f64, |most, it| most.max(*it.1));
                    let better = scores.iter().filter(|it| *it.1 >= lost * 0.999_999 && cache.keys.find(it.0).is_some());
                    prop_assert!(better.count() >= q.min(scores.len()));
                }
            }
        }
    }
}
