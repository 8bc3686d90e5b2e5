//! The items that a sampler kept, in a form that merges, shrinks and answers.
//!
//! An item's priority is its size divided by a number from 0 to 1. A sample holds all items whose
//! priority is above its threshold, so each had the chance size / threshold.

use super::{SampledSum, Sums, uniform};
use crate::sketch::{Error, Estimate, Key, KeyHasher, Weight};

/// A merge keeps this many times as many items as one sampler does.
const MERGED: usize = 4;
/// The known total corrects the estimates only if theirs has a relative variance below this.
const WELL_ESTIMATED: f64 = 0.01;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Draw<K, W> {
    pub key: K,
    pub weight: W,
    pub priority: f64,
}

/// How priorities came about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Design {
    /// At random, and an item's size is its weight.
    Random,
    /// From the hash of the item's identity under this seed, and its size is its weight.
    Hashed(u64),
    /// Likewise, but every size is 1.
    Uniform(u64),
}

impl Design {
    #[inline(always)]
    pub fn size(self, weight: impl Weight) -> f64 {
        match self {
            Self::Uniform(_) => 1.0,
            _ => weight.size(),
        }
    }
}

/// What a [`PrioritySample`](super::PrioritySample), a [`BottomK`](super::BottomK) or a
/// [`NetworkWide`](super::NetworkWide) kept. Its estimates are unbiased, with 99% intervals.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample<K, W = u64> {
    /// Largest priority first.
    pub(crate) draws: Vec<Draw<K, W>>,
    /// 0 while every item is here.
    pub(crate) threshold: f64,
    /// The size of the largest sampler that contributed.
    pub(crate) capacity: usize,
    /// The weight of all items, each as often as it was offered.
    pub(crate) offered: W,
    pub(crate) design: Design,
}

impl<K: Key> Sample<K> {
    /// The weight of the items whose keys `matches` picks.
    pub fn sum(&self, matches: impl Fn(&K) -> bool) -> Estimate {
        self.sums(|weight| weight, 1.0).estimate(matches)
    }

    /// The `n` keys whose items weigh most, largest first.
    pub fn top(&self, n: usize) -> Vec<(K, Estimate)> {
        self.sums(|weight| weight, 1.0).top(n)
    }

    /// Each item's key and weight, and how many items it stands for. Any statistic of the stream,
    /// such as a percentile, can be estimated from these.
    pub fn items(&self) -> impl Iterator<Item = (K, u64, f64)> {
        (self.draws.iter()).map(|draw| (draw.key, draw.weight, self.chance(draw).recip()))
    }
}

impl<K: Key, W: Weight> Sample<K, W> {
    /// From the largest items of a reservoir of `capacity` + 1, largest first.
    pub(super) fn new(
        draws: impl Iterator<Item = Draw<K, W>>,
        capacity: usize,
        offered: W,
        design: Design,
    ) -> Self {
        let mut sample = Self {
            draws: draws.collect(),
            threshold: 0.0,
            capacity,
            offered,
            design,
        };
        sample.keep_largest(capacity);
        sample
    }

    /// Adds another sample. Where priorities come from hashes, an item that both have counts once.
    /// The result has at most four times as many items as the larger sampler.
    ///
    /// # Errors
    ///
    /// [`Error::Mismatch`] if they come from different kinds of sampler, or from hashes with
    /// different seeds.
    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        if self.design != other.design {
            return Err(Error::Mismatch("kinds or seeds"));
        }
        self.threshold = self.threshold.max(other.threshold);
        self.capacity = self.capacity.max(other.capacity);
        self.offered = self.offered.plus(other.offered);
        self.extend(other.draws.iter().copied());
        Ok(())
    }

    /// Offers more items to a random sample. `salt` decides their luck, and must be new each time.
    pub(crate) fn offer(&mut self, items: &[(K, W)], salt: u64) {
        let hasher = KeyHasher::new(salt);
        self.offered = (items.iter()).fold(self.offered, |sum, item| sum.plus(item.1));
        self.extend((0u64..).zip(items).map(|(at, &(key, weight))| Draw {
            key,
            weight,
            priority: weight.size() / uniform(hasher.scatter(&at)),
        }));
    }

    fn extend(&mut self, draws: impl Iterator<Item = Draw<K, W>>) {
        self.draws.retain(|draw| draw.priority > self.threshold);
        self.draws
            .extend(draws.filter(|draw| draw.priority > self.threshold));
        // Where one packet got two keys on its way, every order of merging keeps the same.
        (self.draws).sort_by(|a, b| b.priority.total_cmp(&a.priority).then(a.key.cmp(&b.key)));
        if self.design != Design::Random {
            self.draws.dedup_by_key(|draw| draw.priority);
        }
        self.keep_largest(self.capacity.saturating_mul(MERGED));
    }

    pub(crate) fn keep_largest(&mut self, count: usize) {
        if let Some(first_to_go) = self.draws.get(count) {
            self.threshold = first_to_go.priority;
            self.draws.truncate(count);
        }
    }

    fn chance(&self, draw: &Draw<K, W>) -> f64 {
        (self.design.size(draw.weight) / self.threshold).min(1.0)
    }

    /// The sums by `measure`, which is at most `steepest` times an item's size.
    pub(crate) fn sums(&self, measure: impl Fn(W) -> u64, steepest: f64) -> Sums<K> {
        let sum = |draw: &Draw<K, W>| {
            SampledSum::exact(measure(draw.weight)).kept_with(self.chance(draw))
        };
        let rows = self.draws.iter().map(|draw| (draw.key, sum(draw)));
        let mut sums = Sums::new(rows, SampledSum::step(self.threshold * steepest));
        let total = sums.total();
        if self.design == Design::Random && total.variance < WELL_ESTIMATED * total.missed.powi(2) {
            let correction = (measure(self.offered) as f64 - total.seen).max(0.0) / total.missed;
            (sums.rows.iter_mut()).for_each(|row| row.1.missed *= correction);
        }
        sums
    }
}
