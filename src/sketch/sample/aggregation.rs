//! Priority-based aggregation: a priority sample of keys that come many times.
//!
//! A key draws its luck when it is admitted, and its priority then rises with its weight. Whenever
//! the threshold has gained on that weight, the key has survived another draw, and stands for more.
//!
//! **Guarantee.** Sums are unbiased. A large key is counted exactly from its admission on.
//!
//! **Cost.** A hash lookup, and constant worst-case time in q-MAX.
//!
//! From "Stream Aggregation Through Order Sampling".

use super::{GAMMA, SampledSum, Sums, size_within, uniform, with_threshold};
use crate::sketch::hash::SplitMix;
use crate::sketch::qmax::Keyed;
use crate::sketch::{Error, Estimate, Key, Ranking, RisingQMax};

#[derive(Clone, Copy, Default)]
struct Aggregate {
    sum: SampledSum,
    luck: f64,
    /// The chance that it had of getting this far.
    chance: f64,
}

impl Aggregate {
    #[inline]
    fn survive(&mut self, threshold: f64) {
        if self.sum.seen < self.chance * threshold {
            let chance = self.sum.seen / threshold;
            self.sum = self.sum.kept_with(chance / self.chance);
            self.chance = chance;
        }
    }
}

/// Keeps about `q` keys with their summed weights, each with a chance in proportion to its sum.
///
/// ```
/// use ovs_sketch::sketch::PriorityAggregation;
///
/// let mut flows = PriorityAggregation::new(1000, 1)?;
/// for packet in 0..100_000u32 {
///     flows.add(&if packet % 2 == 0 { 0 } else { packet }, 100);
/// }
/// assert_eq!(flows.top(1)[0].1.estimate, 5_000_000);
/// assert!(flows.sum(|flow| flow % 4 == 1).contains(2_500_000));
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct PriorityAggregation<K, R = RisingQMax> {
    keys: Keyed<K, Aggregate, R>,
    random: SplitMix,
}

impl<K: Key> PriorityAggregation<K> {
    const BYTES_FOR_EACH: usize =
        Keyed::<K, Aggregate, RisingQMax>::BYTES_FOR_EACH + RisingQMax::BYTES_FOR_EACH;

    /// `seed` decides the random choices.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] unless `q` is from 1 to 2²⁸ − 1; [`Error::OutOfMemory`].
    pub fn new(q: usize, seed: u64) -> Result<Self, Error> {
        Self::with(RisingQMax::new(with_threshold(q)?, GAMMA)?, seed)
    }

    /// As large a sample as fits in `memory` bytes.
    pub(crate) fn within(memory: usize, seed: u64) -> Result<Self, Error> {
        Self::new(size_within(memory / Self::BYTES_FOR_EACH), seed)
    }

    pub(crate) fn slots(&self) -> usize {
        self.keys.ranking.slots()
    }

    pub(crate) fn memory(&self) -> usize {
        self.slots() * Self::BYTES_FOR_EACH
    }
}

impl<K: Key, R: Ranking> PriorityAggregation<K, R> {
    #[doc(hidden)]
    pub fn with(ranking: R, seed: u64) -> Result<Self, Error> {
        Ok(Self {
            keys: Keyed::new(ranking)?,
            random: SplitMix::scrambled(seed),
        })
    }

    /// Adds `weight` to `key`.
    #[inline]
    pub fn add(&mut self, key: &K, weight: u64) {
        let (threshold, slot) = (self.keys.ranking.threshold(), self.keys.find(key));
        // A key that the threshold has passed is gone, though its slot may not be free yet.
        let mut aggregate = match slot.filter(|&slot| self.keys.ranking.value(slot) > threshold) {
            Some(slot) => *self.keys.state(slot),
            None => Aggregate {
                sum: SampledSum::default(),
                luck: uniform(self.random.next()),
                chance: 1.0,
            },
        };
        if aggregate.sum.seen > 0.0 {
            aggregate.survive(threshold);
        }
        aggregate.sum.seen += weight as f64;
        let priority = aggregate.sum.seen / aggregate.luck;
        if priority > threshold.max(0.0) {
            let slot = slot.unwrap_or_else(|| self.keys.claim(key, aggregate));
            *self.keys.state_mut(slot) = aggregate;
            self.keys.rank(slot, priority, |_| {});
        }
    }

    /// The weight of the keys that `matches` picks, with a 99% interval.
    pub fn sum(&self, matches: impl Fn(&K) -> bool) -> Estimate {
        self.sums().estimate(matches)
    }

    /// The `n` largest keys, largest first.
    pub fn top(&self, n: usize) -> Vec<(K, Estimate)> {
        self.sums().top(n)
    }

    /// Forgets all keys, and keeps the memory.
    pub fn clear(&mut self) {
        self.keys.clear();
    }

    pub(crate) fn sums(&self) -> Sums<K> {
        let threshold = self.keys.ranking.threshold().max(0.0);
        let survivors =
            (self.keys.keys()).filter(|&(_, slot)| self.keys.ranking.value(slot) > threshold);
        let rows = survivors.map(|(key, slot)| {
            let mut aggregate = *self.keys.state(slot);
            aggregate.survive(threshold);
            (key, aggregate.sum)
        });
        Sums::new(rows, SampledSum::step(threshold))
    }
}
