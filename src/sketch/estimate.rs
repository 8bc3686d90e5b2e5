//! An answer with its bounds.

use serde::Serialize;

use super::Weight;

/// A best guess, and the range that holds the truth: `lower <= estimate <= upper`.
///
/// An `upper` of `u64::MAX` means that a sum saturated, and the truth may be larger still.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Estimate<W = u64> {
    /// The best guess.
    pub estimate: W,
    /// The truth is at least this.
    pub lower: W,
    /// The truth is at most this.
    pub upper: W,
}

impl<W: Copy> Estimate<W> {
    /// A value that is known exactly.
    pub fn exact(value: W) -> Self {
        Self {
            estimate: value,
            lower: value,
            upper: value,
        }
    }

    /// Converts all three values, for example to pick the bytes out of [`Traffic`](super::Traffic).
    pub fn map<V>(self, convert: impl Fn(W) -> V) -> Estimate<V> {
        Estimate {
            estimate: convert(self.estimate),
            lower: convert(self.lower),
            upper: convert(self.upper),
        }
    }
}

impl<W: Weight> Estimate<W> {
    /// The estimate of a sum.
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            estimate: self.estimate.plus(other.estimate),
            lower: self.lower.plus(other.lower),
            upper: self.upper.plus(other.upper),
        }
    }

    /// The estimate of a difference, where less than nothing counts as 0.
    pub(crate) fn minus(self, other: Self) -> Self {
        Self {
            estimate: self.estimate.minus(other.estimate),
            lower: self.lower.minus(other.upper),
            upper: self.upper.minus(other.lower),
        }
    }
}

impl<W: Weight> std::iter::Sum for Estimate<W> {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(Self::default(), Self::plus)
    }
}

impl Estimate {
    /// Whether `value` lies within the bounds.
    pub fn contains(&self, value: u64) -> bool {
        (self.lower..=self.upper).contains(&value)
    }
}
