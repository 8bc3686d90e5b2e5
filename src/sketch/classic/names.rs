//! A fixed list of the largest keys, each counted exactly since its admission.

use crate::sketch::qmax::Keyed;
use crate::sketch::{Error, Estimate, Heap, Key, KeyHasher, Ranking, RisingQMax, Row};

/// The spare room of a list on q-MAX, as a share of its length.
pub(super) const GAMMA: f64 = 0.25;

#[derive(Clone, Copy, Default)]
struct Count {
    /// The key's weight since it was admitted.
    counted: u64,
    /// Whether some key had gone unnamed before this one was admitted.
    came_late: bool,
}

/// A key's rank is what was counted, and what it is taken to have weighed before.
pub(super) struct Names<K, R> {
    keys: Keyed<K, Count, R>,
    /// Whether every key so far is in the list.
    complete: bool,
}

impl<K: Key> Names<K, Heap> {
    const BYTES_FOR_EACH: usize = Keyed::<K, Count, Heap>::BYTES_FOR_EACH + Heap::BYTES_FOR_EACH;

    /// The memory of a list of `length`.
    pub fn memory_of(length: usize) -> usize {
        length
            .saturating_add(1)
            .saturating_mul(Self::BYTES_FOR_EACH)
    }

    /// The length of a list of `memory`.
    pub fn length_in(memory: usize) -> usize {
        (memory / Self::BYTES_FOR_EACH).saturating_sub(1)
    }
}

impl<K: Key> Names<K, RisingQMax> {
    const BYTES_FOR_EACH: usize =
        Keyed::<K, Count, RisingQMax>::BYTES_FOR_EACH + RisingQMax::BYTES_FOR_EACH;

    pub fn memory_of(length: usize) -> usize {
        ((length as f64 * (1.0 + GAMMA) + 3.0) * Self::BYTES_FOR_EACH as f64) as usize
    }

    pub fn length_in(memory: usize) -> usize {
        ((memory / Self::BYTES_FOR_EACH).saturating_sub(3) as f64 / (1.0 + GAMMA)) as usize
    }
}

impl<K: Key, R: Ranking> Names<K, R> {
    pub fn new(ranking: R) -> Result<Self, Error> {
        Ok(Self {
            keys: Keyed::new(ranking)?,
            complete: true,
        })
    }

    pub fn capacity(&self) -> usize {
        self.keys.ranking.slots()
    }

    pub fn is_complete(&self) -> bool {
        self.complete
    }

    /// No key outside the list had a higher rank. It never falls.
    #[inline]
    pub fn least_rank(&self) -> u64 {
        self.keys.ranking.threshold() as u64
    }

    /// Adds `weight` to `key` if it is listed, and returns what had been counted for it before.
    #[inline]
    pub fn add(&mut self, key: &K, weight: u64) -> Option<u64> {
        let slot = self.keys.find(key)?;
        let count = self.keys.state_mut(slot);
        let before = count.counted;
        count.counted = before.saturating_add(weight);
        self.rank(
            slot,
            (self.keys.ranking.value(slot) as u64).saturating_add(weight),
        );
        Some(before)
    }

    /// Lists a new key if there is room, or if it outranks another. `rank` says what it may weigh
    /// by now, and is not asked while the list is complete and so knows better.
    #[inline]
    pub fn offer(&mut self, key: &K, weight: u64, rank: impl FnOnce() -> u64) {
        let came_late = !self.complete;
        // Had it weighed more than the least, it would have been listed already.
        let most = self.least_rank().saturating_add(weight);
        let rank = if came_late {
            rank().clamp(weight, most)
        } else {
            weight
        };
        if at_least(rank) > self.keys.ranking.threshold() {
            self.admit(key, weight, rank, came_late);
        } else {
            self.complete = false;
        }
    }

    /// Lists a new key, in place of the least if there is no room.
    pub fn admit(&mut self, key: &K, counted: u64, rank: u64, came_late: bool) {
        let slot = self.keys.claim(key, Count { counted, came_late });
        self.rank(slot, rank);
    }

    /// The size of `key` if it is listed. A late key's rank may be too low by `noise`.
    pub fn get(&self, key: &K, noise: impl FnOnce() -> u64) -> Option<Estimate> {
        Some(self.size(self.keys.find(key)?, noise))
    }

    /// Every key, as [`Self::get`] gives it, in ascending order.
    pub fn rows(&self, hasher: &KeyHasher, noise: u64) -> Vec<Row<K, u64>> {
        let row = |(key, slot): (K, usize)| Row {
            key,
            hash: key.hash_with(hasher),
            weight: self.size(slot, || noise),
        };
        let mut rows: Vec<_> = self.keys.keys().map(row).collect();
        rows.sort_unstable_by_key(|row| row.key);
        rows
    }

    /// The most that a key outside the list weighs, if ranks are upper bounds. 0 if there is none.
    pub fn unnamed_at_most(&self) -> u64 {
        if self.complete {
            0
        } else {
            self.least_rank().max(1)
        }
    }

    pub fn clear(&mut self) {
        self.keys.clear();
        self.complete = true;
    }

    #[inline]
    fn rank(&mut self, slot: usize, rank: u64) {
        self.keys
            .rank(slot, at_least(rank), |_| self.complete = false);
    }

    fn size(&self, slot: usize, noise: impl FnOnce() -> u64) -> Estimate {
        let (count, rank) = (self.keys.state(slot), self.keys.ranking.value(slot) as u64);
        Estimate {
            estimate: rank,
            lower: count.counted,
            upper: rank.saturating_add(if count.came_late { noise() } else { 0 }),
        }
    }
}

/// A float that is no less than `rank`, and equal to it up to 2⁵³.
#[inline(always)]
fn at_least(rank: u64) -> f64 {
    match rank >> f64::MANTISSA_DIGITS {
        0 => rank as i64 as f64,
        _ => (rank as f64).next_up(),
    }
}
