//! UnivMon: the largest keys, the number of keys and their entropy, from levels of Count Sketches.
//!
//! Each level sees half of the keys of the one before, so some level is deep enough to list all of
//! its own. A sum over that level's keys is doubled for each level above it, and corrected by the
//! keys listed there: once more for each that went no deeper, and once less for each that did.
//!
//! **Guarantee.** Such sums are unbiased, however little the upper levels know. All bounds are 99%
//! intervals.
//!
//! **Cost.** Two Count Sketch updates on average. q-MAX keeps each level's list of its largest keys.
//!
//! **Accelerated**, each level samples for itself by the L2 variant of Skipper. A level that lists
//! all of its keys skips nothing, which is why small keys are still counted. A sampler in front of
//! the whole sketch would lose them.
//!
//! From "One Sketch to Rule Them All: Rethinking Network Flow Monitoring with UnivMon".

use std::collections::BTreeMap;
use std::f64::consts::E;

use super::{CountSketch, Listed, Listing};
use crate::sketch::diversity::{concentration, entropy};
use crate::sketch::skipper::DEVIATIONS;
use crate::sketch::{
    Distribution, Diversity, Error, Estimate, Key, KeyHasher, MIN_MEMORY, Row, Skipper,
    WeightedSketch, check_memory, require,
};

pub(crate) const LEVELS: usize = 14;
/// A key whose bounds are this many times closer than its size is not followed to deeper levels.
const WELL_KNOWN: u64 = 8;

/// A UnivMon sketch of 14 levels. Its bounds are 99% intervals.
///
/// ```
/// use ovs_sketch::sketch::{Skipper, UnivMon, WeightedSketch};
///
/// let mut sketch = UnivMon::new(1 << 20, 0)?.accelerated(Skipper::new(0.05, 0.01, 1)?);
/// for packet in 0..1_000_000u32 {
///     sketch.update(&if packet % 16 == 0 { packet } else { 0 }, 1);
/// }
/// assert!(sketch.distinct().contains(62_500));
/// let bits = sketch.entropy_bits();
/// assert!((bits.lower..=bits.upper).contains(&1.333));
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct UnivMon<K> {
    levels: Vec<CountSketch<K>>,
    hasher: KeyHasher,
}

impl<K: Key> UnivMon<K> {
    /// A sketch whose tables take at most `memory` bytes, from 56 KiB to 256 MiB.
    pub fn new(memory: usize, seed: u64) -> Result<Self, Error> {
        require(memory >= LEVELS * MIN_MEMORY, "memory", "at least 56 KiB")?;
        check_memory(memory)?;
        // The first level sizes single keys, and gets three times as much as the others.
        let each = (memory / (LEVELS + 2)).max(MIN_MEMORY);
        let level = |depth| {
            let memory = if depth == 0 {
                memory - (LEVELS - 1) * each
            } else {
                each
            };
            CountSketch::new(memory, CountSketch::<K>::names_in(memory / 3 * 2), seed)
        };
        Ok(Self {
            levels: (0..LEVELS).map(level).collect::<Result<_, _>>()?,
            hasher: KeyHasher::new(seed),
        })
    }

    /// Makes each level sample, as [`CountSketch::sampled_by_l2`] does.
    pub fn accelerated(mut self, mut skipper: Skipper) -> Self {
        let sampled = |level: CountSketch<K>| level.sampled_by_l2(skipper.fork());
        self.levels = self.levels.into_iter().map(sampled).collect();
        self
    }

    /// The `n` largest keys, largest first.
    pub fn top(&self, n: usize) -> Vec<(K, Estimate)> {
        self.levels[0].top(n)
    }

    /// The number of keys. With more than the deepest level can list, `upper` is the total weight.
    pub fn distinct(&self) -> Estimate {
        Levels(&self.listings()).diversity().distinct
    }

    /// The Shannon entropy of the keys' shares of the weight.
    pub fn entropy_bits(&self) -> Estimate<f64> {
        Levels(&self.listings()).diversity().entropy_bits
    }
}

impl<K: Key> Listed<K> for UnivMon<K> {
    fn listings(&self) -> Vec<Listing<K>> {
        self.levels.iter().flat_map(Listed::listings).collect()
    }

    fn clear(&mut self) {
        self.levels.iter_mut().for_each(Listed::clear);
    }

    fn memory(&self) -> usize {
        self.levels.iter().map(Listed::memory).sum()
    }
}

impl<K: Key> WeightedSketch<K> for UnivMon<K> {
    #[inline]
    fn update(&mut self, key: &K, weight: u64) {
        let depth = key.hash_with(&self.hasher).trailing_zeros() as usize;
        for level in self.levels.iter_mut().take(depth + 1) {
            level.update(key, weight);
        }
    }

    fn estimate(&self, key: &K) -> Estimate {
        self.levels[0].estimate(key)
    }
}

/// What a UnivMon held, from the first level to the deepest.
pub(crate) struct Levels<'a, K>(pub &'a [Listing<K>]);

impl<K: Key> Levels<'_, K> {
    /// Whether a sampler in front of the sketch may have hidden keys from it.
    pub fn was_thinned(&self) -> bool {
        self.0[LEVELS - 1].step > 1 && self.0[LEVELS - 1].is_complete()
    }

    pub fn diversity(&self) -> Diversity {
        let first = &self.0[0];
        if first.is_complete() {
            return Distribution::exact(first.rows.iter().map(|row| row.weight.lower)).diversity;
        }
        let complete = self.0.iter().position(Listing::is_complete);
        let levels = Levels(&self.0[..=complete.unwrap_or(LEVELS - 1)]);
        let mut count = levels.sum(|_| 1.0, |_| 0.0);
        let mut sum = levels.sum(concentration, |size| (size.max(1.0) * E).log2());
        if complete.is_none() {
            count.upper = f64::MAX;
            sum.upper += first.total as f64 * (self.0[LEVELS - 1].unnamed_at_most as f64).log2();
        }
        let seen = first.rows.len() as u64;
        Diversity {
            is_counted_apart: false,
            distinct: count.map(|count| (count.round() as u64).min(first.total).max(seen)),
            entropy_bits: entropy(sum, first.total),
            certain: false,
            saturated: complete.is_none(),
            lacks_entropy: false,
        }
    }

    /// The sum of `term` over all keys' sizes. `slope` is its derivative.
    fn sum(&self, term: impl Fn(f64) -> f64, slope: impl Fn(f64) -> f64) -> Estimate<f64> {
        // What each key adds, its size, the variance of that by sampling, and whether it is settled.
        let mut keys: BTreeMap<K, (f64, f64, f64, bool)> = BTreeMap::new();
        for (depth, level) in self.0.iter().enumerate() {
            for Row { key, hash, weight } in &level.rows {
                let (added, size, noise, settled) = keys.entry(*key).or_default();
                if *settled {
                    continue;
                }
                // Deeper levels would only multiply the sampling error of a size that is known.
                *settled = weight.upper - weight.lower <= weight.lower / WELL_KNOWN;
                let goes_on =
                    !*settled && hash.trailing_zeros() as usize > depth && depth + 1 < self.0.len();
                let times = f64::from(1u32 << depth) * if goes_on { -1.0 } else { 1.0 };
                *size = if *settled {
                    weight.estimate
                } else {
                    weight.lower
                } as f64;
                *added += times * term(*size);
                *noise += (times * slope(*size)).powi(2) * *size * (level.step as f64 - 1.0);
            }
        }
        let (mut sum, mut variance) = (0.0, 0.0);
        for &(added, size, noise, _) in keys.values() {
            sum += added;
            // Keys are sampled into levels independently, and each adds its own term on average.
            variance += (added - term(size)).abs() * added.abs().max(term(size)) + noise;
        }
        // A sum that came out low also seems to vary less, so it needs more room above.
        let margin = DEVIATIONS * variance.sqrt();
        Estimate {
            estimate: sum,
            lower: sum - margin,
            upper: sum + 1.2 * margin,
        }
    }
}
