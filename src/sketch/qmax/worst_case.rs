//! De-amortised q-MAX answers: which q items have the largest values?
//!
//! The answer is exact. No add costs more than O(1 + 1/γ), whatever q and the input are.
//!
//! From "q-MAX: A Unified Scheme for Improving Network Measurement Throughput".
//!
//! The table has q places between two wings of equal size. During a round, new items fill one
//! wing, and each pays for a share of a selection over the rest of the table, which moves the q
//! largest to the middle. By the time that wing is full the other holds only losers, and the two
//! change roles.

use std::ops::Range;

use super::selection::{Order, STEPS_PER_ITEM, Selection};
use super::{Item, Threshold, check_batch, largest_of, spare_items};
use crate::sketch::{Error, prefault};

/// Keeps the `q` items with the largest values, in constant worst-case time for each.
///
/// Only [`new`](Self::new) and [`largest`](Self::largest) allocate.
///
/// ```
/// use ovs_sketch::sketch::QMax;
///
/// let mut longest = QMax::new(3, 1.0)?;
/// for packet in 0..1000u32 {
///     longest.add(packet, f64::from(packet))?;
/// }
/// assert_eq!(longest.largest(), [(999, 999.0), (998, 998.0), (997, 997.0)]);
/// assert!(longest.threshold() <= 997.0);
/// assert!(longest.add(0, f64::NAN).is_err());
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
#[derive(Clone)]
pub struct QMax<T> {
    threshold: Threshold,
    items: Box<[Item<T>]>,
    /// The places still to fill in this round.
    vacant: Range<usize>,
    round: Round,
    selection: Selection,
    /// Enough for a selection to finish while one wing fills.
    steps_per_add: u64,
    q: usize,
    wing: usize,
}

/// Where new items go.
#[derive(Clone, Copy)]
enum Round {
    /// To the left wing and the middle. There is nothing to select from yet.
    First,
    RightWing,
    LeftWing,
}

impl<T: Copy + Default> QMax<T> {
    pub(crate) const BYTES_FOR_EACH: usize = size_of::<Item<T>>();

    /// Makes room for `q` items and `gamma` times as many spare ones.
    ///
    /// More spare room means less work: an add examines at most 56 + 80 / `gamma` held items.
    /// A `gamma` of 1 is a good start.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] unless `q` is from 1 to 2²⁸ and `gamma` from 0.001 to 10;
    /// [`Error::OutOfMemory`].
    pub fn new(q: usize, gamma: f64) -> Result<Self, Error> {
        let wing = spare_items(q, gamma)?.div_ceil(2);
        Ok(Self {
            threshold: Threshold::OPEN,
            items: prefault::table(q + 2 * wing, Item::default())?,
            vacant: 0..wing + q,
            round: Round::First,
            selection: Selection::idle(),
            steps_per_add: (STEPS_PER_ITEM * (wing + q) as u64).div_ceil(wing as u64),
            q,
            wing,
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

    /// The admission bound: a caller may skip any item whose value is below it.
    ///
    /// It starts at negative infinity, never falls, and trails the `q`-th largest value. No item
    /// that was dropped had a value above it.
    #[inline]
    pub fn threshold(&self) -> f64 {
        self.threshold.value()
    }

    /// The `q` largest items, or all if there are fewer, largest first. The choice and order
    /// among equal values are unspecified.
    pub fn largest(&self) -> Vec<(T, f64)> {
        largest_of(self.held_from(0).collect(), self.q)
    }

    /// The items in the table, but for the first `skipped`. The `q` largest are among them.
    #[inline]
    pub(super) fn held_from(&self, skipped: usize) -> impl Iterator<Item = Item<T>> {
        let rest = match self.round {
            Round::LeftWing => &self.items[self.wing..],
            _ => &[],
        };
        (self.items[..self.vacant.start]
            .iter()
            .chain(rest)
            .skip(skipped))
        .copied()
    }

    pub(super) fn q(&self) -> usize {
        self.q
    }

    pub(crate) fn memory(&self) -> usize {
        size_of_val(&*self.items)
    }

    /// Forgets every item, in constant time.
    pub fn clear(&mut self) {
        self.threshold = Threshold::OPEN;
        self.vacant = 0..self.wing + self.q;
        self.round = Round::First;
        self.selection = Selection::idle();
    }

    #[inline(never)]
    pub(super) fn admit(&mut self, item: Item<T>) {
        self.items[self.vacant.start] = item;
        self.vacant.start += 1;
        if !self.selection.is_finished()
            && let Some(last_kept) = self.selection.advance(&mut self.items, self.steps_per_add)
        {
            self.threshold = Threshold(last_kept);
        }
        if self.vacant.is_empty() {
            self.start_round();
        }
    }

    #[cold]
    fn start_round(&mut self) {
        assert!(
            self.selection.is_finished(),
            "a selection overran its round"
        );
        let middle = self.wing..self.wing + self.q;
        let end = self.items.len();
        match self.round {
            Round::First | Round::LeftWing => {
                self.round = Round::RightWing;
                self.vacant = middle.end..end;
                self.selection
                    .start(0..middle.end, middle.start, Order::Ascending);
            }
            Round::RightWing => {
                self.round = Round::LeftWing;
                self.vacant = 0..middle.start;
                self.selection
                    .start(middle.start..end, middle.end - 1, Order::Descending);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::super::selection::tests::adversarial_values;
    use super::*;

    /// The most steps that one add took, once the answer is known to be right.
    fn most_steps(q: usize, gamma: f64, mut values: Vec<f64>) -> u64 {
        let mut sketch = QMax::new(q, gamma).unwrap();
        let mut most = 0;
        for &value in &values {
            let before = sketch.selection.steps();
            sketch.add((), value).unwrap();
            most = most.max(sketch.selection.steps() - before);
        }
        values.sort_by(|a, b| b.total_cmp(a));
        let largest = sketch.largest();
        assert!(largest.iter().map(|item| &item.1).eq(&values[..q]));
        most
    }

    #[test]
    fn steps_per_add_do_not_grow_with_q() {
        let mut rng = lab::rng(1);
        for (gamma, bound) in [(0.1, 856), (1.0, 136), (4.0, 76)] {
            for q in [100, 1_000, 10_000, 100_000] {
                let wing = spare_items(q, gamma).unwrap().div_ceil(2);
                let len = 2 * q + 4 * wing;
                let stream = |value: &mut dyn FnMut(usize) -> usize| -> Vec<f64> {
                    (0..len).map(|index| value(index) as f64).collect()
                };
                let mut adversarial = adversarial_values(q + wing, wing);
                adversarial.extend(stream(&mut |index| len + index));
                for (name, values) in [
                    ("ascending", stream(&mut |index| index)),
                    ("descending", stream(&mut |index| len - index)),
                    ("equal", stream(&mut |_| 7)),
                    ("random", stream(&mut |_| rng.random_range(0..len))),
                    ("plateaus", stream(&mut |index| index / (q / 2))),
                    ("adversarial", adversarial),
                ] {
                    let most = most_steps(q, gamma, values);
                    assert!(
                        (1..=bound).contains(&most),
                        "{most} steps on {name} input, q {q}, gamma {gamma}"
                    );
                }
            }
        }
    }
}
