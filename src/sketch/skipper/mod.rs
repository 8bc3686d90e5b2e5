//! Skipper: sampling that makes any weighted sketch faster, and is accurate from the first packet.
//!
//! Item N is kept with probability 1/⌈N/Γ⌉ and then weighs ⌈N/Γ⌉, where Γ = ⌈3 ln(1/2δ)/ε²⌉.
//!
//! **Guarantee.** Estimates are unbiased. The first Γ items are all kept; after that, sampling
//! moves a key's estimate by more than εN with probability at most 2δ.
//!
//! **Cost.** About Γ ln(N/Γ) of N items reach the sketch. A skipped item costs a subtraction,
//! because the gap to the next sample is drawn once.
//!
//! From "A Black-box Method for Accelerating Measurement Algorithms with Accuracy Guarantees".

mod exponential;
mod frames;
mod interval;
#[cfg(test)]
mod tests;

use exponential::Exponentials;
pub(crate) use frames::Lengths;
pub(crate) use interval::{DEVIATIONS, deviations_below, gamma_quantile, widen, widen_if_sampled};

use super::{Error, Estimate, WeightedSketch, require};

/// Decides which items of a stream a sketch sees, and what each then weighs.
///
/// ```
/// use ovs_sketch::sketch::Skipper;
///
/// let mut skipper = Skipper::new(0.05, 0.01, 1)?;
/// let (mut kept, mut weight) = (0, 0);
/// skipper.add_batch(1_000_000, |_index, stands_for| {
///     kept += 1;
///     weight += stands_for;
/// });
/// assert!(kept < 30_000 && weight.abs_diff(1_000_000) < 50_000);
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Skipper {
    /// Γ: how many items are seen at each rate.
    period: u64,
    seen: u64,
    /// One item in this many is kept, until `seen` reaches `period_end`.
    rate: u64,
    period_end: u64,
    /// The rate is never lower than this, however few items have been seen.
    least_rate: u64,
    /// The items to skip before the next sample.
    gap: u64,
    /// −1 / ln(1 − 1/rate), which turns an exponential number into a gap.
    gap_scale: f64,
    exponentials: Exponentials,
}

impl Skipper {
    /// A sampler for error `epsilon`, from 10⁻⁶ to 1, and failure probability `delta`, above 0 and
    /// below 0.5. `seed` decides its random choices.
    pub fn new(epsilon: f64, delta: f64, seed: u64) -> Result<Self, Error> {
        require(
            (1e-6..=1.0).contains(&epsilon),
            "epsilon",
            "from 0.000001 to 1",
        )?;
        require(
            delta.is_normal() && delta > 0.0 && delta < 0.5,
            "delta",
            "above 0 and below 0.5",
        )?;
        let period = ((3.0 * (0.5 / delta).ln() / (epsilon * epsilon)).ceil() as u64).max(1);
        Ok(Self::with_period(period, seed))
    }

    /// A sampler that keeps every item until [`Self::set_least_rate`] says otherwise.
    pub(crate) fn steered(seed: u64) -> Self {
        Self::with_period(u64::MAX, seed)
    }

    /// A new sampler with the same Γ, whose choices are independent of this one's.
    pub(crate) fn fork(&mut self) -> Self {
        Self::with_period(self.period, self.draw_seed())
    }

    pub(crate) fn draw_seed(&mut self) -> u64 {
        self.exponentials.next().to_bits()
    }

    fn with_period(period: u64, seed: u64) -> Self {
        Self {
            period,
            seen: 0,
            rate: 1,
            period_end: period,
            least_rate: 1,
            gap: 0,
            gap_scale: 0.0,
            exponentials: Exponentials::new(seed),
        }
    }

    /// Keeps at most one item in `rate` from now on. Estimates stay unbiased, as long as `rate`
    /// depends only on what has been seen so far.
    #[inline]
    pub(crate) fn set_least_rate(&mut self, rate: u64) {
        if rate != self.least_rate {
            self.least_rate = rate;
            self.set_rate_for(self.seen.max(1));
        }
    }

    /// Whether it is steered, and skips nothing for now.
    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.rate == 1 && self.period == u64::MAX
    }

    /// Sees one item. Returns its weight if the sketch should count it.
    #[inline]
    pub fn add(&mut self) -> Option<u64> {
        self.add_weighted(1)
    }

    /// Sees `count` items, and calls `keep` with the index and weight of those to count. The
    /// others are never looked at.
    #[inline(always)]
    pub fn add_batch(&mut self, count: usize, mut keep: impl FnMut(usize, u64)) {
        let count = count as u64;
        let mut next = 0;
        while next < count {
            if self.seen >= self.period_end {
                self.set_rate_for(self.seen.saturating_add(1));
            }
            let end = count.min(next.saturating_add((self.period_end - self.seen).max(1)));
            self.seen = self.seen.saturating_add(end - next);
            while self.gap < end - next {
                next += self.gap + 1;
                keep(next as usize - 1, self.rate);
                self.draw_gap();
            }
            self.gap -= end - next;
            next = end;
        }
    }

    /// Weighted Skipper: sees an item as `size` units, such as a packet's bytes, and samples the
    /// units. Returns the item's weight if the sketch should count it.
    #[inline]
    pub fn add_weighted(&mut self, size: u64) -> Option<u64> {
        self.seen = self.seen.saturating_add(size);
        if self.seen > self.period_end {
            self.set_rate_for(self.seen);
        }
        if self.gap >= size {
            self.gap -= size;
            return None;
        }
        // The sampled unit stands for `rate`, and those after it for themselves.
        let weight = self.rate.saturating_add(size - self.gap - 1);
        self.draw_gap();
        Some(weight)
    }

    /// Widens a sketch's answer for one key into a 99% interval for the stream before sampling.
    pub fn interval(&self, sampled: Estimate) -> Estimate {
        if self.rate == 1 {
            return sampled;
        }
        let mut interval = widen(sampled, self.rate as f64, 1.0);
        interval.upper = interval.upper.min(self.seen).max(interval.estimate);
        interval.lower = interval.lower.min(self.seen);
        interval
    }

    /// The items or units seen, whether kept or not.
    pub fn seen(&self) -> u64 {
        self.seen
    }

    /// One item in this many is being kept.
    pub fn rate(&self) -> u64 {
        self.rate
    }

    /// Γ: nothing is skipped until this many items have been seen.
    pub fn period(&self) -> u64 {
        self.period
    }

    /// Starts a new stream, such as the next epoch.
    pub fn clear(&mut self) {
        self.resume(0);
    }

    /// Goes on with a stream of which `seen` items have passed.
    pub(crate) fn resume(&mut self, seen: u64) {
        self.seen = seen;
        self.set_rate_for(seen.max(1));
    }

    /// A gap has no memory, so drawing it anew when the rate changes keeps every item's chance.
    #[cold]
    fn set_rate_for(&mut self, item: u64) {
        let periods = item.div_ceil(self.period);
        self.period_end = periods.saturating_mul(self.period);
        self.rate = periods.max(self.least_rate);
        self.gap_scale = -1.0 / (-1.0 / self.rate as f64).ln_1p();
        self.gap = 0;
        self.draw_gap();
    }

    #[inline(always)]
    fn draw_gap(&mut self) {
        if self.rate > 1 {
            self.gap = (self.exponentials.next() * self.gap_scale) as i64 as u64;
        }
    }
}

/// Any weighted sketch behind a [`Skipper`]. Its bounds are 99% intervals.
///
/// Weights of 1 give the paper's Skipper, and other weights its Weighted Skipper.
///
/// ```
/// use ovs_sketch::sketch::{Elastic, Sampled, Skipper, WeightedSketch};
///
/// let bytes: Elastic<u32, u32> = Elastic::new(1 << 20, 0)?;
/// let mut sampled = Sampled::new(Skipper::new(0.01, 0.01, 1)?, bytes);
/// for packet in 0..100_000 {
///     sampled.update(&(packet % 10), 1500);
/// }
/// assert!(sampled.estimate(&3).contains(15_000_000));
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Sampled<S> {
    skipper: Skipper,
    sketch: S,
}

impl<S> Sampled<S> {
    /// Puts `skipper` in front of `sketch`.
    pub fn new(skipper: Skipper, sketch: S) -> Self {
        Self { skipper, sketch }
    }

    /// Adds 1 to each key, without reading the keys that are skipped.
    pub fn add_batch<K>(&mut self, keys: &[K])
    where
        S: WeightedSketch<K>,
    {
        let keep = |index: usize, weight| self.sketch.update(&keys[index], weight);
        self.skipper.add_batch(keys.len(), keep);
    }

    /// The sampler.
    pub fn skipper(&self) -> &Skipper {
        &self.skipper
    }

    /// The sketch, whose own bounds do not allow for sampling.
    pub fn sketch(&self) -> &S {
        &self.sketch
    }
}

impl<K, S: WeightedSketch<K>> WeightedSketch<K> for Sampled<S> {
    #[inline]
    fn update(&mut self, key: &K, weight: u64) {
        if let Some(weight) = self.skipper.add_weighted(weight) {
            self.sketch.update(key, weight);
        }
    }

    fn estimate(&self, key: &K) -> Estimate {
        self.skipper.interval(self.sketch.estimate(key))
    }
}
