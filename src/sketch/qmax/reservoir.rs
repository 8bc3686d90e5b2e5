//! What an application needs of q-MAX, so that it can be compared with one on another structure.

use super::QMax;

/// Keeps the q items with the largest values. Benchmarks put a heap or a skip list here.
#[doc(hidden)]
pub trait Reservoir<T> {
    /// q.
    fn capacity(&self) -> usize;

    /// As [`QMax::threshold`].
    fn threshold(&self) -> f64;

    /// Takes an item whose value is above the threshold.
    fn admit(&mut self, id: T, value: f64);

    /// As [`QMax::largest`].
    fn largest(&self) -> Vec<(T, f64)>;

    /// Forgets every item.
    fn clear(&mut self);
}

impl<T: Copy + Default> Reservoir<T> for QMax<T> {
    fn capacity(&self) -> usize {
        self.q()
    }

    #[inline(always)]
    fn threshold(&self) -> f64 {
        Self::threshold(self)
    }

    #[inline(always)]
    fn admit(&mut self, id: T, value: f64) {
        Self::admit(self, super::Item { id, value });
    }

    fn largest(&self) -> Vec<(T, f64)> {
        Self::largest(self)
    }

    fn clear(&mut self) {
        Self::clear(self);
    }
}
