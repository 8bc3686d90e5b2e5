//! An answer with its bounds.

use serde::Serialize;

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
}

impl Estimate {
    /// Whether `value` lies within the bounds.
    pub fn contains(&self, value: u64) -> bool {
        (self.lower..=self.upper).contains(&value)
    }
}
