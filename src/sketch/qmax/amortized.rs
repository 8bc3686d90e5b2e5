//! Amortised q-MAX answers: which q items have the largest values?
//!
//! The answer is exact. An add costs O(1 + 1/γ) on average, but the one that fills the table pays
//! for a whole selection, in O(q(1 + γ)).
//!
//! From "q-MAX: A Unified Scheme for Improving Network Measurement Throughput".

use super::{Item, Threshold, check_batch, largest_of, spare_items};
use crate::sketch::{Error, prefault};

/// Keeps the `q` items with the largest values, in constant amortised time for each.
///
/// It gives the same values as [`QMax`](super::QMax) with half as many selections, but an add now
/// and then stalls for a time proportional to `q`. Keep it off threads that forward packets.
///
/// ```
/// use ovs_sketch::sketch::AmortizedQMax;
///
/// let mut slowest = AmortizedQMax::new(2, 1.0)?;
/// slowest.add_batch(&['a', 'b', 'c'], &[0.3, 9.0, 1.5])?;
/// assert_eq!(slowest.largest(), [('b', 9.0), ('c', 1.5)]);
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
#[derive(Clone)]
pub struct AmortizedQMax<T> {
    threshold: Threshold,
    items: Box<[Item<T>]>,
    held: usize,
    q: usize,
}

impl<T: Copy + Default> AmortizedQMax<T> {
    /// Makes room for `q` items and `gamma` times as many spare ones. More spare room makes
    /// selections rarer.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] unless `q` is from 1 to 2²⁸ and `gamma` from 0.001 to 10;
    /// [`Error::OutOfMemory`].
    pub fn new(q: usize, gamma: f64) -> Result<Self, Error> {
        let spare = spare_items(q, gamma)?;
        Ok(Self {
            threshold: Threshold::OPEN,
            items: prefault::table(q + spare, Item::default())?,
            held: 0,
            q,
        })
    }

    /// Offers an item. Each call is a separate item, even when `id` repeats.
    ///
    /// # Errors
    ///
    /// [`Error::NotANumber`] if `value` is NaN. Infinities are values like any other.
    #[inline(always)]
    pub fn add(&mut self, id: T, value: f64) -> Result<(), Error> {
        if self.threshold.rejects(value) {
            return Ok(());
        }
        if value.is_nan() {
            return Err(Error::NotANumber);
        }
        self.admit(Item { id, value });
        Ok(())
    }

    /// Offers each id with the value at the same position.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] if the lengths differ, and [`Error::NotANumber`] if any value is NaN.
    /// Nothing is added then.
    pub fn add_batch(&mut self, ids: &[T], values: &[f64]) -> Result<(), Error> {
        check_batch(ids, values)?;
        for (&id, &value) in ids.iter().zip(values) {
            if !self.threshold.rejects(value) {
                self.admit(Item { id, value });
            }
        }
        Ok(())
    }

    /// The admission bound, as [`QMax::threshold`](super::QMax::threshold) describes it.
    #[inline]
    pub fn threshold(&self) -> f64 {
        self.threshold.value()
    }

    /// The `q` largest items, or all if there are fewer, largest first. The choice and order
    /// among equal values are unspecified.
    pub fn largest(&self) -> Vec<(T, f64)> {
        largest_of(self.items[..self.held].to_vec(), self.q)
    }

    /// Forgets every item, in constant time.
    pub fn clear(&mut self) {
        self.threshold = Threshold::OPEN;
        self.held = 0;
    }

    #[inline(never)]
    fn admit(&mut self, item: Item<T>) {
        self.items[self.held] = item;
        self.held += 1;
        if self.held == self.items.len() {
            let (_, last_kept, _) = self
                .items
                .select_nth_unstable_by(self.q - 1, Item::largest_first);
            self.threshold = Threshold(last_kept.value);
            self.held = self.q;
        }
    }
}
