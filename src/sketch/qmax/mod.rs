//! q-MAX answers: which q items of a stream have the largest values?
//!
//! The answer is exact. Memory is about q(1 + γ) items. Most items cost one comparison; the others
//! cost O(1 + 1/γ), in the worst case for [`QMax`] and on average for [`AmortizedQMax`].
//!
//! From "q-MAX: A Unified Scheme for Improving Network Measurement Throughput".
//!
//! This file holds what the forms share.

mod amortized;
mod decay;
mod heap;
mod keyed;
mod lrfu;
mod ranking;
mod reservoir;
pub(super) mod ring;
pub(super) mod selection;
#[cfg(test)]
mod tests;
mod window;
mod worst_case;

use std::cmp::Ordering;

pub use amortized::AmortizedQMax;
pub use decay::DecayedQMax;
pub use heap::Heap;
pub(super) use keyed::Keyed;
pub use lrfu::Lrfu;
pub use ranking::{Ranking, RisingQMax};
pub use reservoir::Reservoir;
pub use window::{WindowForm, WindowQMax};
pub use worst_case::QMax;

use super::{Error, require};

#[derive(Clone, Copy, Default)]
pub(super) struct Item<T> {
    pub id: T,
    /// Never NaN.
    pub value: f64,
}

impl<T> Item<T> {
    fn largest_first(&self, other: &Self) -> Ordering {
        other.value.total_cmp(&self.value)
    }
}

/// A value that q held items are known to reach.
#[derive(Clone, Copy)]
struct Threshold(f64);

impl Threshold {
    /// Rejects nothing, not even negative infinity, since every comparison with NaN is false.
    const OPEN: Self = Self(f64::NAN);

    /// False for NaN, so the check for it stays off the path that most values take.
    #[inline(always)]
    fn rejects(self, value: f64) -> bool {
        value <= self.0
    }

    #[inline]
    fn value(self) -> f64 {
        self.0.max(f64::NEG_INFINITY)
    }
}

/// Checks the parameters, and returns how many items to hold beyond `q`: at least one.
pub(super) fn spare_items(q: usize, gamma: f64) -> Result<usize, Error> {
    require((1..=1 << 28).contains(&q), "q", "from 1 to 268435456")?;
    require((0.001..=10.0).contains(&gamma), "gamma", "from 0.001 to 10")?;
    Ok((q as f64 * gamma).ceil() as usize)
}

fn check_batch<T>(ids: &[T], values: &[f64]) -> Result<(), Error> {
    require(ids.len() == values.len(), "values", "as many as the ids")?;
    // Without an early exit, this is vectorised.
    if values.iter().fold(false, |nan, value| nan | value.is_nan()) {
        return Err(Error::NotANumber);
    }
    Ok(())
}

/// The `q` largest of `items`, largest first.
fn largest_of<T: Copy>(mut items: Vec<Item<T>>, q: usize) -> Vec<(T, f64)> {
    if items.len() > q {
        items.select_nth_unstable_by(q, Item::largest_first);
        items.truncate(q);
    }
    items.sort_unstable_by(Item::largest_first);
    items.iter().map(|item| (item.id, item.value)).collect()
}
