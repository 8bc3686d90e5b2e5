//! Count-Min: the size of any key, as the least of three shared counters.
//!
//! With conservative update, a counter rises only as far as the key's new least.
//!
//! **Guarantee.** No estimate is too small, so upper bounds are certain. With w counters in a row,
//! one is too large by more than t times the total over w with probability at most 1/t³.
//!
//! **Cost.** One hash and three counters, and a lookup in the list for a large key.
//!
//! From "An Improved Data Stream Summary: The Count-Min Sketch and its Applications", and "New
//! Directions in Traffic Measurement and Accounting".

use super::grid::{UPPER_ROWS, cells};
use super::{Grid, Listed, Listing, Names, Shape, width_beside};
use crate::sketch::{
    Error, Estimate, Heap, Key, KeyHasher, WeightedSketch, check_memory, prefault,
};

/// A Count-Min sketch with 32-bit counters. Its bounds are certain.
///
/// ```
/// use ovs_sketch::sketch::{CountMin, WeightedSketch};
///
/// let mut sketch = CountMin::new(1 << 16, 100, 0)?;
/// for key in 0..10_000u32 {
///     sketch.update(&(key % 1000), key.into());
/// }
/// assert!(sketch.estimate(&5).contains(45_050));
/// assert_eq!(sketch.top(10).len(), 10);
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct CountMin<K> {
    /// Row after row. A full counter stays full.
    counters: Box<[u32]>,
    conservative: bool,
    names: Names<K, Heap>,
    total: u64,
    hasher: KeyHasher,
}

impl<K: Key> CountMin<K> {
    /// A sketch whose tables take at most `memory` bytes, from 4 KiB to 256 MiB. Part of that
    /// lists the `names` largest keys, which may be none.
    pub fn new(memory: usize, names: usize, seed: u64) -> Result<Self, Error> {
        check_memory(memory)?;
        let width = width_beside(
            memory,
            Names::<K, Heap>::memory_of(names),
            size_of::<[u32; UPPER_ROWS]>(),
        )?;
        Ok(Self {
            counters: prefault::table(UPPER_ROWS * width, 0)?,
            conservative: false,
            names: Names::new(Heap::new(names)?)?,
            total: 0,
            hasher: KeyHasher::new(seed),
        })
    }

    /// As [`Self::new`], with conservative update.
    pub fn conservative(memory: usize, names: usize, seed: u64) -> Result<Self, Error> {
        Ok(Self {
            conservative: true,
            ..Self::new(memory, names, seed)?
        })
    }

    /// How many keys a list of `memory` bytes names.
    pub(crate) fn names_in(memory: usize) -> usize {
        Names::<K, Heap>::length_in(memory)
    }

    /// The `n` largest of the listed keys, largest first.
    pub fn top(&self, n: usize) -> Vec<(K, Estimate)> {
        self.listings()[0].top(n)
    }

    #[inline]
    fn cells(&self, key: &K) -> [usize; UPPER_ROWS] {
        let width = self.counters.len() / UPPER_ROWS;
        cells(key.hash_with(&self.hasher), width).map(|(cell, _)| cell)
    }

    #[inline]
    fn least(&self, cells: [usize; UPPER_ROWS]) -> u32 {
        (cells.into_iter()).fold(u32::MAX, |least, cell| least.min(self.counters[cell]))
    }

    /// The most that a key with this least counter weighs.
    #[inline]
    fn bound(&self, least: u32) -> u64 {
        if least == u32::MAX {
            self.total
        } else {
            least.into()
        }
    }
}

impl<K: Key> WeightedSketch<K> for CountMin<K> {
    #[inline]
    fn update(&mut self, key: &K, weight: u64) {
        self.total = self.total.saturating_add(weight);
        let (cells, narrow) = (self.cells(key), weight.try_into().unwrap_or(u32::MAX));
        let least = self.least(cells).saturating_add(narrow);
        for cell in cells {
            let counter = &mut self.counters[cell];
            *counter = match self.conservative {
                true => least.max(*counter),
                false => counter.saturating_add(narrow),
            };
        }
        // No listed key has a lower bound than the least rank.
        let bound = self.bound(least);
        let may_be_listed = bound >= self.names.least_rank() || self.names.is_complete();
        if may_be_listed && self.names.add(key, weight).is_none() {
            self.names.offer(key, weight, || bound);
        }
    }

    fn estimate(&self, key: &K) -> Estimate {
        self.names.get(key, || 0).unwrap_or_else(|| {
            let upper = self.bound(self.least(self.cells(key)));
            let upper = upper.min(self.names.unnamed_at_most());
            Estimate {
                estimate: upper,
                lower: 0,
                upper,
            }
        })
    }
}

impl<K: Key> Listed<K> for CountMin<K> {
    fn listings(&self) -> Vec<Listing<K>> {
        let wide = |&counter: &u32| {
            if counter == u32::MAX {
                i64::MAX
            } else {
                counter.into()
            }
        };
        vec![Listing {
            rows: self.names.rows(&self.hasher, 0),
            capacity: self.names.capacity(),
            unnamed_at_most: self.names.unnamed_at_most().min(self.total),
            total: self.total,
            step: 1,
            grid: Grid {
                shape: Shape::Upper,
                counters: self.counters.iter().map(wide).collect(),
            },
            hasher: Some(self.hasher),
        }]
    }

    fn clear(&mut self) {
        self.counters.fill(0);
        self.names.clear();
        self.total = 0;
    }

    fn memory(&self) -> usize {
        size_of_val(&*self.counters) + Names::<K, Heap>::memory_of(self.names.capacity() - 1)
    }
}
