//! What any sample says about its keys, by one measure.

use std::cmp::Reverse;

use super::{SampledSum, uniform};
use crate::sketch::{Estimate, Key, KeyHasher};

/// Bounds allow for at least the luck of being among this many chosen, since a reader of a long
/// list still looks at its head.
const FEW: usize = 10;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Sums<K> {
    /// One for each key, in ascending order.
    pub rows: Vec<(K, SampledSum)>,
    /// Stands for the heaviest item that may have been missed. Zero if none was.
    pub unseen: SampledSum,
}

impl<K: Key> Sums<K> {
    /// Keys may repeat, and come in any order.
    pub fn new(rows: impl IntoIterator<Item = (K, SampledSum)>, unseen: SampledSum) -> Self {
        let mut sums = Self {
            rows: rows.into_iter().collect(),
            unseen,
        };
        sums.join_repeats();
        sums
    }

    fn join_repeats(&mut self) {
        self.rows.sort_by_key(|row| row.0);
        self.rows.dedup_by(|later, first| {
            if later.0 == first.0 {
                first.1 = first.1.plus(later.1);
            }
            later.0 == first.0
        });
    }

    pub fn is_exact(&self) -> bool {
        self.unseen.missed == 0.0
    }

    pub fn total(&self) -> SampledSum {
        self.rows.iter().map(|row| row.1).sum()
    }

    /// The sum of the keys that `matches` picks.
    pub fn estimate(&self, matches: impl Fn(&K) -> bool) -> Estimate {
        let picked = self.rows.iter().filter(|row| matches(&row.0));
        (picked.map(|row| row.1).sum::<SampledSum>()).interval(self.unseen, 1.0)
    }

    /// Sums the keys that `group` maps to one, and leaves out those that it maps to none.
    pub fn grouped(&self, group: impl Fn(K) -> Option<K>) -> Self {
        let rows = self
            .rows
            .iter()
            .filter_map(|&(key, sum)| Some((group(key)?, sum)));
        Self::new(rows, self.unseen)
    }

    /// Gives a sum's interval, wide enough for `chosen` of them to be picked for coming out largest.
    pub fn intervals_for(&self, chosen: usize) -> impl Fn(SampledSum) -> Estimate + use<K> {
        let rivalling = self.total().missed / chosen.clamp(1, FEW) as f64;
        let unseen = self.unseen;
        move |sum| sum.interval(unseen, rivalling / sum.estimate().max(1.0))
    }

    /// The `n` largest keys, largest first.
    pub fn top(&self, n: usize) -> Vec<(K, Estimate)> {
        let interval = self.intervals_for(n);
        let mut rows: Vec<_> = self
            .rows
            .iter()
            .map(|&(key, sum)| (key, interval(sum)))
            .collect();
        rows.sort_by_key(|row| Reverse(row.1.estimate));
        rows.truncate(n);
        rows
    }

    /// Adds a sample of other items.
    pub fn merge(&mut self, other: &Self) {
        self.rows.extend_from_slice(&other.rows);
        self.join_repeats();
        self.allow_for(other.unseen);
    }

    fn allow_for(&mut self, unseen: SampledSum) {
        self.unseen.missed = self.unseen.missed.max(unseen.missed);
        self.unseen.variance = self.unseen.variance.max(unseen.variance);
    }

    pub fn scale(&mut self, factor: f64) {
        (self.rows.iter_mut()).for_each(|row| row.1 = row.1.times(factor));
        self.unseen = self.unseen.times(factor);
    }

    /// Keeps a priority sample of `count` keys. `salt` must differ between samples that will merge.
    pub fn thin(&mut self, count: usize, salt: u64) {
        if self.rows.len() <= count {
            return;
        }
        // The contents differ each time, so no key keeps its luck.
        let hasher =
            KeyHasher::new(salt ^ self.total().estimate().to_bits() ^ self.rows.len() as u64);
        let priority = |(key, sum): &(K, SampledSum)| sum.estimate() / uniform(hasher.scatter(key));
        let mut priorities: Vec<f64> = self.rows.iter().map(priority).collect();
        let threshold = *priorities
            .select_nth_unstable_by(count, |a, b| b.total_cmp(a))
            .1;
        self.rows.retain(|row| priority(row) > threshold);
        for (_, sum) in &mut self.rows {
            *sum = sum.kept_with(sum.estimate() / threshold);
        }
        self.allow_for(SampledSum::step(threshold));
    }
}
