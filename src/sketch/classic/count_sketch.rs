//! Count Sketch: the size of any key, as the median of five counters that keys add to or take from.
//!
//! **Guarantee.** With w counters in a row, the error is of the order of L2 / √w, where L2 is the
//! root of the sum of all keys' squared sizes. Upper bounds hold with probability 99%.
//!
//! **Cost.** One hash, five counters and a lookup in the list, which q-MAX keeps in constant time.
//!
//! **The L2 variant of Skipper** keeps one unit of weight in ⌈L2/Γ⌉, where plain Skipper keeps one
//! in ⌈N/Γ⌉. No key is larger than L2, so sampling moves none by more than εL2, with the same
//! probability. The paper takes √N for L2, and with its constants never skips anything in practice.
//! Here the listed keys give a much better lower bound.
//!
//! From "Finding Frequent Items in Data Streams".

use super::grid::{SIGNED_ROWS, cells, median, noise};
use super::names::GAMMA;
use super::{Grid, Listed, Listing, Names, Shape, width_beside};
use crate::sketch::skipper::widen_if_sampled;
use crate::sketch::{
    Error, Estimate, Key, KeyHasher, Ranking, RisingQMax, Skipper, WeightedSketch, check_memory,
    prefault,
};

/// A Count Sketch with 64-bit counters. Its bounds are 99% intervals.
///
/// ```
/// use ovs_sketch::sketch::{CountSketch, Skipper, WeightedSketch};
///
/// let mut sketch = CountSketch::new(1 << 16, 100, 0)?.sampled_by_l2(Skipper::new(0.05, 0.01, 1)?);
/// for packet in 0..1_000_000u32 {
///     sketch.update(&if packet % 2 == 0 { 0 } else { packet }, 1);
/// }
/// assert!(sketch.estimate(&0).contains(500_000));
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct CountSketch<K, R = RisingQMax> {
    /// Row after row.
    counters: Box<[i64]>,
    names: Names<K, R>,
    memory: usize,
    total: u64,
    sampler: Option<L2Sampler>,
    hasher: KeyHasher,
}

struct L2Sampler {
    skipper: Skipper,
    /// Γ.
    period: f64,
    /// The sum of the squares of what the list has counted: a lower bound on L2 squared.
    squares: f64,
}

impl L2Sampler {
    #[inline]
    fn note(&mut self, before: u64, weight: u64, may_skip: bool) {
        self.squares += (2.0 * before as f64 + weight as f64) * weight as f64;
        if may_skip && self.squares > (self.skipper.rate() as f64 * self.period).powi(2) {
            let rate = (self.squares.sqrt() / self.period).ceil();
            self.skipper.set_least_rate(rate as u64);
        }
    }
}

impl<K: Key> CountSketch<K> {
    /// A sketch whose tables take at most `memory` bytes, from 4 KiB to 256 MiB. Part of that
    /// lists the `names` largest keys, and at least one.
    pub fn new(memory: usize, names: usize, seed: u64) -> Result<Self, Error> {
        check_memory(memory)?;
        let (names, column) = (names.max(1), size_of::<[i64; SIGNED_ROWS]>());
        let list = Names::<K, RisingQMax>::memory_of(names);
        let width = width_beside(memory, list, column)?;
        Ok(Self {
            memory: list + width * column,
            ..Self::with(RisingQMax::new(names, GAMMA)?, width, seed)?
        })
    }

    /// How many keys a list of `memory` bytes names.
    pub(crate) fn names_in(memory: usize) -> usize {
        Names::<K, RisingQMax>::length_in(memory)
    }
}

impl<K: Key, R: Ranking> CountSketch<K, R> {
    #[doc(hidden)]
    pub fn with(ranking: R, width: usize, seed: u64) -> Result<Self, Error> {
        Ok(Self {
            counters: prefault::table(SIGNED_ROWS * width, 0)?,
            names: Names::new(ranking)?,
            memory: 0,
            total: 0,
            sampler: None,
            hasher: KeyHasher::new(seed),
        })
    }

    /// Makes the sketch sample, with the ε of `skipper` as a share of L2 instead of the total. It
    /// skips nothing while its list holds every key.
    pub fn sampled_by_l2(mut self, mut skipper: Skipper) -> Self {
        self.sampler = Some(L2Sampler {
            period: skipper.period() as f64,
            skipper: Skipper::steered(skipper.draw_seed()),
            squares: 0.0,
        });
        self
    }

    /// The `n` largest of the listed keys, largest first.
    pub fn top(&self, n: usize) -> Vec<(K, Estimate)> {
        let mut top = self.listings()[0].top(n);
        top.iter_mut()
            .for_each(|row| row.1 = self.allow_for_sampling(row.1));
        top
    }

    fn step(&self) -> u64 {
        self.sampler.as_ref().map_or(1, |it| it.skipper.rate())
    }

    fn allow_for_sampling(&self, size: Estimate) -> Estimate {
        widen_if_sampled(size, self.step(), 1.0)
    }

    #[inline]
    fn cells(&self, key: &K) -> [(usize, bool); SIGNED_ROWS] {
        cells(
            key.hash_with(&self.hasher),
            self.counters.len() / SIGNED_ROWS,
        )
    }

    #[inline]
    fn count(&mut self, key: &K, weight: u64) {
        let (cells, signed) = (self.cells(key), weight.try_into().unwrap_or(i64::MAX));
        for (cell, down) in cells {
            let counter = &mut self.counters[cell];
            *counter = counter.saturating_add(if down { -signed } else { signed });
        }
        match (self.names.add(key, weight), &mut self.sampler) {
            (Some(before), Some(sampler)) => {
                sampler.note(before, weight, !self.names.is_complete())
            }
            (Some(_), None) => {}
            (None, _) => self
                .names
                .offer(key, weight, || median(&self.counters, cells)),
        }
    }
}

impl<K: Key, R: Ranking> WeightedSketch<K> for CountSketch<K, R> {
    #[inline]
    fn update(&mut self, key: &K, weight: u64) {
        self.total = self.total.saturating_add(weight);
        match &mut self.sampler {
            Some(sampler) => {
                if let Some(weight) = sampler.skipper.add_weighted(weight) {
                    self.count(key, weight);
                }
            }
            None => self.count(key, weight),
        }
    }

    fn estimate(&self, key: &K) -> Estimate {
        let noise = || noise(&self.counters);
        let size = self.names.get(key, noise).unwrap_or_else(|| {
            if self.names.is_complete() {
                return Estimate::default();
            }
            let estimate = median(&self.counters, self.cells(key));
            Estimate {
                estimate,
                lower: 0,
                upper: estimate.saturating_add(noise()),
            }
        });
        self.allow_for_sampling(size)
    }
}

impl<K: Key, R: Ranking> Listed<K> for CountSketch<K, R> {
    fn listings(&self) -> Vec<Listing<K>> {
        let noise = noise(&self.counters);
        vec![Listing {
            rows: self.names.rows(&self.hasher, noise),
            capacity: self.names.capacity(),
            unnamed_at_most: match self.names.unnamed_at_most() {
                0 => 0,
                least_rank => least_rank.saturating_add(noise).min(self.total),
            },
            total: self.total,
            step: self.step(),
            grid: Grid {
                shape: Shape::Signed,
                counters: self.counters.to_vec(),
            },
            hasher: Some(self.hasher),
        }]
    }

    fn clear(&mut self) {
        self.counters.fill(0);
        self.names.clear();
        self.total = 0;
        if let Some(sampler) = &mut self.sampler {
            sampler.skipper.set_least_rate(1);
            sampler.skipper.clear();
            sampler.squares = 0.0;
        }
    }

    fn memory(&self) -> usize {
        self.memory
    }
}
