//! The fast path answers: which flows are the heaviest, and how heavy is each?
//!
//! With room for k flows and a total weight V, every bound is certain, and three things hold for
//! every input and after any merges:
//!
//! 1. A flow heavier than the error E is in the table.
//! 2. A flow's weight lies within its bounds, which are at most E apart.
//! 3. E ≤ 4V / 3(k + 1).
//!
//! An update is one hash and one probe. A new flow that finds the table full also causes a
//! kick-out, in O(k), which makes room for at least k/4 more. So updates take constant amortised
//! time. Memory is the key and 68 to 84 bytes for each flow.
//!
//! From "SketchVisor: Robust Network Measurement for Software Packet Processing", whose Lemma 4.1
//! makes the three claims. Two things differ from its Algorithm 1.
//!
//! - A flow stores its bounds, r + d and r + d + e, in place of the three counters. Its residual r
//!   is the upper bound less E, so raising E decrements every flow at once.
//! - A kick-out decrements by the lower quartile of the residuals, not by the smallest one scaled
//!   by a power law fitted to the largest two. That fit fails in both directions. It usually frees
//!   so few places that the table is scanned every few new flows, and when one flow dwarfs the rest
//!   it outgrows most residuals, which loosens the third claim. The quartile is taken in full from
//!   at least 3(k + 1)/4 flows, and no more than V can ever be taken, which proves that claim.

mod overflow;
mod table;
#[cfg(test)]
mod tests;
mod traffic;
mod update;

use std::cmp::Reverse;

pub(crate) use overflow::Overflow;
use table::{Bounds, FlowTable};
pub(crate) use traffic::TrafficPath;

use super::{Error, Estimate, Key, WeightedSketch, check_batch, prefault, require};

/// Tracks the heaviest flows in a small table, with certain bounds on each.
///
/// Only [`new`](Self::new) and [`top`](Self::top) allocate.
///
/// ```
/// use ovs_sketch::sketch::FastPath;
///
/// let mut flows = FastPath::<u32>::new(64, 1)?;
/// for small_flow in 1000..2000 {
///     flows.update(&small_flow, 60);
///     flows.update(&7, 1500);
/// }
/// let (heaviest, bytes) = flows.top(1)[0];
/// assert_eq!(heaviest, 7);
/// assert!(bytes.contains(1_500_000));
/// assert!(flows.estimate(&1000).contains(60));
/// assert!(flows.max_error() <= flows.total() / 48);
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
#[derive(Clone)]
pub struct FastPath<K> {
    /// Has one place beyond the capacity, for the flow that causes a kick-out.
    table: FlowTable<K>,
    capacity: usize,
    total: u64,
    max_error: u64,
    /// Room to rank the upper bounds of two tables.
    scratch: Box<[u64]>,
}

impl<K: Key> FastPath<K> {
    /// Makes room for `capacity` flows. `seed` selects the hash, which affects no answer.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] unless `capacity` is from 1 to 2²⁴; [`Error::OutOfMemory`].
    pub fn new(capacity: usize, seed: u64) -> Result<Self, Error> {
        require(
            (1..=1 << 24).contains(&capacity),
            "capacity",
            "from 1 to 16777216",
        )?;
        Ok(Self {
            table: FlowTable::new(capacity + 1, seed)?,
            capacity,
            total: 0,
            max_error: 0,
            scratch: prefault::table(2 * capacity, 0)?,
        })
    }

    /// Adds `weight` to `key`. Sums stop at `u64::MAX`, and a weight of zero changes nothing.
    #[inline]
    pub fn update(&mut self, key: &K, weight: u64) {
        self.total = self.total.saturating_add(weight);
        self.update_hashed(key, self.table.hash(key), weight, |_, _| {});
    }

    /// Adds each weight to the key at the same position, faster than one at a time.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] if the lengths differ. Nothing is added then.
    pub fn update_batch(&mut self, keys: &[K], weights: &[u64]) -> Result<(), Error> {
        check_batch(keys, weights)?;
        self.update_weights(keys, weights);
        Ok(())
    }

    /// [`Self::update_batch`], for callers whose lengths are equal by construction.
    pub(crate) fn update_weights(&mut self, keys: &[K], weights: &[u64]) {
        self.total = weights
            .iter()
            .copied()
            .fold(self.total, u64::saturating_add);
        self.update_all(keys, weights, |_, _| {});
    }

    /// The weight of `key`. A flow that is not in the table has from zero to
    /// [`max_error`](Self::max_error).
    ///
    /// The best guess is the lower bound, the weight seen while in the table: a heavy flow is
    /// seldom kicked out, so it has missed little or nothing.
    pub fn estimate(&self, key: &K) -> Estimate {
        self.bounds(key).estimate()
    }

    /// The `n` flows in the table with the largest estimates, largest first, and then by key.
    pub fn top(&self, n: usize) -> Vec<(K, Estimate)> {
        let flows = self.table.iter();
        let mut rows: Vec<_> = flows
            .map(|(key, bounds)| (key, bounds.estimate()))
            .collect();
        rows.sort_unstable_by_key(|&(key, weight)| (Reverse(weight.estimate), key));
        rows.truncate(n);
        rows
    }

    /// The weight of all flows, in the table or not: the paper's V.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// The most that any estimate can be short of the truth: the paper's E.
    ///
    /// It is at most 4/3 of the weight added, divided by the capacity plus one.
    pub fn max_error(&self) -> u64 {
        self.max_error
    }

    /// Adds the traffic that `other` has seen. The seeds may differ.
    ///
    /// ```
    /// use ovs_sketch::sketch::{Estimate, FastPath};
    ///
    /// let mut here = FastPath::<u32>::new(16, 1)?;
    /// let mut there = here.clone();
    /// here.update(&7, 100);
    /// there.update(&7, 20);
    /// here.merge(&there)?;
    /// assert_eq!(here.estimate(&7), Estimate::exact(120));
    /// # Ok::<(), ovs_sketch::sketch::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Mismatch`] if the capacities differ.
    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        if self.capacity != other.capacity {
            return Err(Error::Mismatch("capacities"));
        }
        let untracked = self.untracked();
        let newcomers = || {
            let flows = other.table.iter();
            flows.map(|(key, bounds)| (key, bounds.plus(untracked)))
        };
        self.table.add_to_each(|key| other.bounds(key));
        self.total = self.total.saturating_add(other.total);
        self.max_error = self.max_error.saturating_add(other.max_error);

        let absent = newcomers().filter(|(key, _)| self.table.get(key).is_none());
        let union = self.table.iter().chain(absent);
        if let Some(cutoff) = cutoff(union, self.capacity, &mut self.scratch) {
            self.max_error = cutoff;
            self.table.remove_up_to(cutoff, |_, _| {});
        }
        // A shared flow that was just kicked out stays out: as a newcomer its bound is no higher.
        for (key, bounds) in newcomers().filter(|(_, bounds)| bounds.upper > self.max_error) {
            if self.table.get(&key).is_none() {
                self.table.insert(&key, self.table.hash(&key), bounds);
            }
        }
        Ok(())
    }

    /// Forgets all traffic, in time proportional to the capacity.
    pub fn clear(&mut self) {
        self.table.clear();
        self.total = 0;
        self.max_error = 0;
    }

    /// The bounds of any flow that is not in the table.
    fn untracked(&self) -> Bounds {
        Bounds {
            upper: self.max_error,
            ..Bounds::default()
        }
    }

    fn bounds(&self, key: &K) -> Bounds {
        self.table.get(key).unwrap_or(self.untracked())
    }
}

/// The least error that leaves at most `survivors` of `flows`, or `None` if they all fit.
fn cutoff<K>(
    flows: impl Iterator<Item = (K, Bounds)>,
    survivors: usize,
    scratch: &mut [u64],
) -> Option<u64> {
    let mut count = 0usize;
    for (place, (_, bounds)) in scratch.iter_mut().zip(flows) {
        *place = bounds.upper;
        count += 1;
    }
    let heaviest_dropped = count.checked_sub(survivors + 1)?;
    Some(*scratch[..count].select_nth_unstable(heaviest_dropped).1)
}

impl<K: Key> WeightedSketch<K> for FastPath<K> {
    #[inline]
    fn update(&mut self, key: &K, weight: u64) {
        FastPath::update(self, key, weight);
    }

    fn estimate(&self, key: &K) -> Estimate {
        FastPath::estimate(self, key)
    }
}
