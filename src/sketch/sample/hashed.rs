//! Sampling by hash, so that an item has one priority wherever and however often it is seen.

use super::{Design, Draw, GAMMA, Sample, size_within, uniform, with_threshold};
use crate::sketch::qmax::Reservoir;
use crate::sketch::{Error, Key, KeyHasher, QMax, Weight, prefault};

const WAYS: usize = 7;
/// A reservoir's items, spare ones included, for each bucket. With two buckets to choose from,
/// none overflows in practice. One that did would let a repeat in, which a merge removes.
const LOAD: usize = 4;

/// Priorities that were admitted. One that the threshold has passed counts as a free place.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket {
    priorities: [f64; WAYS],
    /// A bucket from before the last clearing counts as empty.
    generation: u64,
}

pub(crate) struct Hashed<R> {
    reservoir: R,
    admitted: Box<[Bucket]>,
    generation: u64,
    hasher: KeyHasher,
    seed: u64,
}

impl<T: Copy + Default> Hashed<QMax<T>> {
    pub fn new(q: usize, seed: u64) -> Result<Self, Error> {
        Self::with(QMax::new(with_threshold(q)?, GAMMA)?, seed)
    }

    /// As large a sample as fits in `memory` bytes.
    pub fn within(memory: usize, seed: u64) -> Result<Self, Error> {
        let held = memory / (QMax::<T>::BYTES_FOR_EACH + size_of::<Bucket>() / LOAD);
        Self::new(size_within(held.saturating_sub(LOAD)), seed)
    }

    pub fn memory(&self) -> usize {
        self.reservoir.memory() + size_of_val(&*self.admitted)
    }
}

impl<R> Hashed<R> {
    pub fn with<T>(reservoir: R, seed: u64) -> Result<Self, Error>
    where
        R: Reservoir<T>,
    {
        let held = (reservoir.capacity() as f64 * (1.0 + GAMMA)) as usize;
        Ok(Self {
            admitted: prefault::table(held / LOAD + 1, Bucket::default())?,
            reservoir,
            generation: 0,
            hasher: KeyHasher::new(seed),
            seed,
        })
    }

    /// Offers `item`, unless one with this identity and size has been.
    #[inline(always)]
    pub fn add<T>(&mut self, identity: &impl Key, size: f64, item: T)
    where
        R: Reservoir<T>,
    {
        let (hash, threshold) = (self.hasher.scatter(identity), self.reservoir.threshold());
        if size > threshold * uniform(hash) && size > 0.0 {
            let priority = size / uniform(hash);
            if priority > threshold && self.is_new(priority) {
                self.reservoir.admit(item, priority);
            }
        }
    }

    /// Notes a priority in place of the least in its two buckets.
    #[inline(never)]
    fn is_new(&mut self, priority: f64) -> bool {
        let hash = self.hasher.scatter(&priority.to_bits());
        let places = [hash >> 32, hash & 0xffff_ffff]
            .map(|it| ((it * self.admitted.len() as u64) >> 32) as usize);
        let buckets = places.map(|place| match &self.admitted[place] {
            bucket if bucket.generation == self.generation => bucket.priorities,
            _ => [0.0; WAYS],
        });
        if buckets
            .as_flattened()
            .iter()
            .fold(false, |found, &it| found | (it == priority))
        {
            return false;
        }
        // A bucket is in ascending order.
        let choice = usize::from(buckets[1] < buckets[0]);
        let mut priorities = buckets[choice];
        priorities[0] = priority;
        for at in 1..WAYS {
            let (low, high) = (priorities[at - 1], priorities[at]);
            (priorities[at - 1], priorities[at]) =
                if low < high { (low, high) } else { (high, low) };
        }
        self.admitted[places[choice]] = Bucket {
            priorities,
            generation: self.generation,
        };
        true
    }

    /// Forgets every item, in constant time.
    pub fn clear<T>(&mut self)
    where
        R: Reservoir<T>,
    {
        self.reservoir.clear();
        self.generation += 1;
    }

    /// The sample, in which `describe` gives each item's key and weight.
    pub fn sample<T, K: Key, W: Weight>(
        &self,
        design: fn(u64) -> Design,
        offered: W,
        describe: impl Fn(T) -> (K, W),
    ) -> Sample<K, W>
    where
        R: Reservoir<T>,
    {
        let draws = self
            .reservoir
            .largest()
            .into_iter()
            .map(|(item, priority)| {
                let (key, weight) = describe(item);
                Draw {
                    key,
                    weight,
                    priority,
                }
            });
        let mut sample = Sample::new(
            draws,
            self.reservoir.capacity() - 1,
            offered,
            design(self.seed),
        );
        sample.draws.dedup_by_key(|draw| draw.priority);
        sample
    }
}
