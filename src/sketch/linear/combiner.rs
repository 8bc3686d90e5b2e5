//! A cache that sums a key's packets, so that a costly sketch is updated once for many of them.

use crate::sketch::tables::prefetch;
use crate::sketch::{Error, Key, KeyHasher, Measures, Traffic, prefault};

/// The keys whose cache misses overlap.
const BATCH: usize = 32;

pub(crate) struct Combiner<K> {
    /// A key may have either place of one pair. One with no weight is free.
    places: Box<[[(K, Traffic); 2]]>,
    hasher: KeyHasher,
}

impl<K: Key> Combiner<K> {
    pub fn within(memory: usize, seed: u64) -> Result<Self, Error> {
        let places = 1 << (memory / size_of::<[(K, Traffic); 2]>()).max(1).ilog2();
        Ok(Self {
            places: prefault::table(places, Default::default())?,
            hasher: KeyHasher::new(seed),
        })
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.places)
    }

    /// Passes on to `spill` the sums that have to make way.
    #[inline]
    pub fn insert(&mut self, keys: &[K], weights: &[Traffic], mut spill: impl FnMut(&K, Traffic)) {
        for (keys, weights) in keys.chunks(BATCH).zip(weights.chunks(BATCH)) {
            let mut places = [0; BATCH];
            for (place, key) in places.iter_mut().zip(keys) {
                *place = key.hash_with(&self.hasher) as usize & (self.places.len() - 1);
                self.places[*place].iter().for_each(|it| prefetch(it));
            }
            for ((key, &weight), place) in keys.iter().zip(weights).zip(places) {
                let pair = &mut self.places[place];
                let smaller = pair[1].1.packets < pair[0].1.packets;
                let second = (pair[1].0 == *key) | (smaller & (pair[0].0 != *key));
                let (held, sum) = &mut pair[usize::from(second)];
                if held == key {
                    *sum = sum.plus(weight);
                    continue;
                }
                if !sum.is_zero() {
                    spill(held, *sum);
                }
                (*held, *sum) = (*key, weight);
            }
        }
    }

    pub fn flush(&mut self, mut spill: impl FnMut(&K, Traffic)) {
        for (key, sum) in self
            .places
            .as_flattened_mut()
            .iter_mut()
            .filter(|it| !it.1.is_zero())
        {
            spill(key, std::mem::take(sum));
        }
    }
}
