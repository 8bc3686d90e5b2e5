//! Three uses of the items with the smallest hashes, each kept by q-MAX in constant worst-case time.
//!
//! An item's fate depends on its hash alone, so samples from many places merge into a sample of all
//! their items together, in which each counts once.
//!
//! **Guarantee.** As for priority sampling.
//!
//! From "Summarizing Data Using Bottom-k Sketches", "Counting Distinct Elements in a Data Stream",
//! and "Network-Wide Routing-Oblivious Heavy Hitters".

use std::marker::PhantomData;

use super::{Design, Hashed, Sample};
use crate::sketch::{Error, Estimate, Key, QMax, Reservoir};

/// A bottom-k sketch: `q` of a set of weighted keys, the heavier the likelier.
///
/// ```
/// use ovs_sketch::sketch::BottomK;
///
/// let [mut east, mut west] = [BottomK::new(1000, 0)?, BottomK::new(1000, 0)?];
/// (0..60_000u32).for_each(|flow| east.add(flow, 10));
/// (40_000..100_000u32).for_each(|flow| west.add(flow, 10));
/// let mut both = east.sample();
/// both.merge(&west.sample())?;
/// assert!(both.sum(|flow| flow % 2 == 0).contains(500_000));
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct BottomK<K, R = QMax<(K, u64)>>(Hashed<R>, PhantomData<K>);

impl<K: Key> BottomK<K> {
    /// Sketches with the same `seed` can merge.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] unless `q` is from 1 to 2²⁸ − 1; [`Error::OutOfMemory`].
    pub fn new(q: usize, seed: u64) -> Result<Self, Error> {
        Ok(Self(Hashed::new(q, seed)?, PhantomData))
    }
}

impl<K: Key, R: Reservoir<(K, u64)>> BottomK<K, R> {
    #[doc(hidden)]
    pub fn with(reservoir: R, seed: u64) -> Result<Self, Error> {
        Ok(Self(Hashed::with(reservoir, seed)?, PhantomData))
    }

    /// Offers a key with its whole weight. The same pair again changes nothing. To sum a key's
    /// weights, use [`PriorityAggregation`](super::PriorityAggregation).
    #[inline(always)]
    pub fn add(&mut self, key: K, weight: u64) {
        self.0.add(&key, weight as f64, (key, weight));
    }

    /// A copy of the sample, to ask or to merge.
    pub fn sample(&self) -> Sample<K> {
        self.0.sample(Design::Hashed, 0, |item| item)
    }
}

/// Counts distinct keys: exactly up to `q`, and beyond that with a standard error of 1/√`q`.
///
/// ```
/// use ovs_sketch::sketch::DistinctCount;
///
/// let mut ports = DistinctCount::new(1000, 0)?;
/// (0..100_000u32).for_each(|packet| ports.add(&(packet % 20_000)));
/// assert!(ports.estimate().contains(20_000));
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct DistinctCount<R = QMax<()>>(Hashed<R>);

impl DistinctCount {
    /// Counters with the same `seed` can merge, through their samples.
    ///
    /// # Errors
    ///
    /// As [`BottomK::new`].
    pub fn new(q: usize, seed: u64) -> Result<Self, Error> {
        Hashed::new(q, seed).map(Self)
    }
}

impl<R: Reservoir<()>> DistinctCount<R> {
    #[doc(hidden)]
    pub fn with(reservoir: R, seed: u64) -> Result<Self, Error> {
        Hashed::with(reservoir, seed).map(Self)
    }

    /// Sees a key.
    #[inline(always)]
    pub fn add(&mut self, key: &impl Key) {
        self.0.add(key, 1.0, ());
    }

    /// The number of distinct keys, with a 99% interval.
    pub fn estimate(&self) -> Estimate {
        self.sample().sum(|()| true)
    }

    /// A sample in which each distinct key weighs 1.
    pub fn sample(&self) -> Sample<()> {
        self.0.sample(Design::Uniform, 0, |()| ((), 1))
    }
}

/// Network-wide heavy hitters: `q` packets, sampled alike at every point that they pass.
///
/// ```
/// use ovs_sketch::sketch::NetworkWide;
///
/// let flow = |packet: u64| if packet % 4 == 0 { 0 } else { packet };
/// let [mut edge, mut core] = [NetworkWide::new(1000, 0)?, NetworkWide::new(1000, 0)?];
/// (0..80_000).for_each(|packet| edge.add(&packet, flow(packet)));
/// (20_000..100_000).for_each(|packet| core.add(&packet, flow(packet)));
/// let mut network = edge.sample();
/// network.merge(&core.sample())?;
/// let (largest, packets) = network.top(1)[0];
/// assert!(largest == 0 && packets.contains(25_000));
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct NetworkWide<K, R = QMax<K>>(Hashed<R>, PhantomData<K>);

impl<K: Key> NetworkWide<K> {
    /// Every point needs the same `seed`.
    ///
    /// # Errors
    ///
    /// As [`BottomK::new`].
    pub fn new(q: usize, seed: u64) -> Result<Self, Error> {
        Ok(Self(Hashed::new(q, seed)?, PhantomData))
    }
}

impl<K: Key, R: Reservoir<K>> NetworkWide<K, R> {
    #[doc(hidden)]
    pub fn with(reservoir: R, seed: u64) -> Result<Self, Error> {
        Ok(Self(Hashed::with(reservoir, seed)?, PhantomData))
    }

    /// Sees a packet of `flow`. `identity` tells it from all other packets, at every point.
    #[inline(always)]
    pub fn add(&mut self, identity: &impl Key, flow: K) {
        self.0.add(identity, 1.0, flow);
    }

    /// A copy of the sample, in which each packet weighs 1.
    pub fn sample(&self) -> Sample<K> {
        self.0.sample(Design::Uniform, 0, |flow| (flow, 1))
    }
}
