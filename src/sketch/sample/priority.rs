//! Priority sampling: the weight of any set of items, chosen afterwards.
//!
//! **Guarantee.** Sums are unbiased. With q items kept, a set with a share s of all weight has a
//! relative standard deviation of at most 1/√(sq).
//!
//! **Cost.** A random number and a comparison. About q ln(N/q) of N items go on to q-MAX.
//!
//! From "Priority Sampling for Estimation of Arbitrary Subset Sums".

use std::marker::PhantomData;

use super::{Design, Draw, GAMMA, Sample, size_within, uniform, with_threshold};
use crate::sketch::hash::SplitMix;
use crate::sketch::qmax::Reservoir;
use crate::sketch::{Error, Key, QMax, Weight};

/// Keeps `q` items, each with a chance in proportion to its weight, in constant worst-case time.
///
/// ```
/// use ovs_sketch::sketch::PrioritySample;
///
/// let mut packets = PrioritySample::new(1000, 1)?;
/// for packet in 0..100_000u32 {
///     packets.add(packet % 1024, if packet % 2 == 0 { 1500 } else { 64 });
/// }
/// assert!(packets.sample().sum(|port| port % 2 == 1).contains(3_200_000));
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct PrioritySample<K, W = u64, R = QMax<(K, W)>> {
    reservoir: R,
    offered: W,
    random: SplitMix,
    keys: PhantomData<K>,
}

impl<K: Key> PrioritySample<K> {
    /// `seed` decides the random choices, and must differ between samples that will be merged.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] unless `q` is from 1 to 2²⁸ − 1; [`Error::OutOfMemory`].
    pub fn new(q: usize, seed: u64) -> Result<Self, Error> {
        Ok(Self::with(QMax::new(with_threshold(q)?, GAMMA)?, seed))
    }
}

impl<K: Key, W: Weight> PrioritySample<K, W> {
    /// As large a sample as fits in `memory` bytes.
    pub(crate) fn within(memory: usize, seed: u64) -> Result<Self, Error> {
        let q = size_within(memory / QMax::<(K, W)>::BYTES_FOR_EACH);
        Ok(Self::with(QMax::new(with_threshold(q)?, GAMMA)?, seed))
    }

    pub(crate) fn memory(&self) -> usize {
        self.reservoir.memory()
    }
}

impl<K: Key, W: Weight, R: Reservoir<(K, W)>> PrioritySample<K, W, R> {
    #[doc(hidden)]
    pub fn with(reservoir: R, seed: u64) -> Self {
        Self {
            reservoir,
            offered: W::default(),
            random: SplitMix::scrambled(seed),
            keys: PhantomData,
        }
    }

    /// Offers an item. Each call is a separate item, even when `key` repeats.
    #[inline(always)]
    pub fn add(&mut self, key: K, weight: W) {
        self.offered = self.offered.plus(weight);
        let (size, luck) = (weight.size(), uniform(self.random.next()));
        if size > self.reservoir.threshold() * luck && size > 0.0 {
            self.reservoir.admit((key, weight), size / luck);
        }
    }

    /// A copy of the sample, to ask or to merge.
    pub fn sample(&self) -> Sample<K, W> {
        let draw = |((key, weight), priority)| Draw {
            key,
            weight,
            priority,
        };
        let draws = self.reservoir.largest().into_iter().map(draw);
        Sample::new(
            draws,
            self.reservoir.capacity() - 1,
            self.offered,
            Design::Random,
        )
    }

    /// Forgets every item, in constant time.
    pub fn clear(&mut self) {
        self.reservoir.clear();
        self.offered = W::default();
    }
}
