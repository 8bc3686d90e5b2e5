//! Weighted Space Saving: the largest keys by name, in a list and nothing else.
//!
//! A new key takes the place of the least, and is taken to have weighed as much.
//!
//! **Guarantee.** The bounds are certain, and with k places at most the total over k apart.
//!
//! **Cost.** A hash lookup, and log k steps in a heap.
//!
//! From "Efficient Computation of Frequent and Top-k Elements in Data Streams".

use super::{Grid, Listed, Listing, Names, Shape};
use crate::sketch::{Error, Estimate, Heap, Key, KeyHasher, WeightedSketch, check_memory};

/// A weighted Space Saving sketch. Its bounds are certain.
///
/// ```
/// use ovs_sketch::sketch::{SpaceSaving, WeightedSketch};
///
/// let mut sketch = SpaceSaving::new(4096)?;
/// for key in 0..10_000u32 {
///     sketch.update(&key, 1);
///     sketch.update(&7, 10);
/// }
/// let (key, size) = sketch.top(1)[0];
/// assert!(key == 7 && size.contains(100_001));
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct SpaceSaving<K> {
    names: Names<K, Heap>,
    total: u64,
}

impl<K: Key> SpaceSaving<K> {
    /// A sketch whose list takes at most `memory` bytes, from 4 KiB to 256 MiB.
    pub fn new(memory: usize) -> Result<Self, Error> {
        check_memory(memory)?;
        Ok(Self {
            names: Names::new(Heap::new(Names::<K, Heap>::length_in(memory).max(1))?)?,
            total: 0,
        })
    }

    /// The `n` largest keys, largest first.
    pub fn top(&self, n: usize) -> Vec<(K, Estimate)> {
        self.listings()[0].top(n)
    }
}

impl<K: Key> WeightedSketch<K> for SpaceSaving<K> {
    #[inline]
    fn update(&mut self, key: &K, weight: u64) {
        self.total = self.total.saturating_add(weight);
        if self.names.add(key, weight).is_none() {
            let rank = self.names.least_rank().saturating_add(weight);
            self.names.admit(key, weight, rank, false);
        }
    }

    fn estimate(&self, key: &K) -> Estimate {
        self.names.get(key, || 0).unwrap_or(Estimate {
            upper: self.names.unnamed_at_most(),
            ..Estimate::default()
        })
    }
}

impl<K: Key> Listed<K> for SpaceSaving<K> {
    fn listings(&self) -> Vec<Listing<K>> {
        // With no counters to find, any hash will do.
        let hasher = KeyHasher::new(0);
        vec![Listing {
            rows: self.names.rows(&hasher, 0),
            capacity: self.names.capacity(),
            unnamed_at_most: self.names.unnamed_at_most(),
            total: self.total,
            step: 1,
            grid: Grid {
                shape: Shape::Empty,
                counters: Vec::new(),
            },
            hasher: Some(hasher),
        }]
    }

    fn clear(&mut self) {
        self.names.clear();
        self.total = 0;
    }

    fn memory(&self) -> usize {
        Names::<K, Heap>::memory_of(self.names.capacity() - 1)
    }
}
