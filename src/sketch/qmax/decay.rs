//! q-MAX with exponential decay: which q items are largest, if each halves with every half-life?
//!
//! All items decay alike, so their order never changes: an item is ranked by the logarithm of its
//! value, plus its time in half-lives. That sum would lose precision as time goes on, so time counts
//! from the start of an era. An era is so long that nothing survives a whole one.
//!
//! **Guarantee.** The answer is exact, but for items whose values are within 10⁻¹² of each other.
//!
//! **Cost.** A logarithm, and an add to a [`QMax`].
//!
//! From "q-MAX: A Unified Scheme for Improving Network Measurement Throughput", section 5.

use super::ring::{Ring, advance};
use super::{Item, QMax, largest_of};
use crate::sketch::{Error, require};

/// Positive floats span under 2,100 halvings.
const HALF_LIVES_IN_AN_ERA: f64 = 2200.0;

/// Keeps the `q` items whose values are largest after decay, for ever.
///
/// ```
/// use ovs_sketch::sketch::DecayedQMax;
///
/// let mut spikes = DecayedQMax::new(2, 10.0)?;
/// spikes.add_at(0, 'a', 16.0)?;
/// spikes.add_at(30, 'b', 4.0)?;
/// assert_eq!(spikes.largest_at(40)?, [('b', 2.0), ('a', 1.0)]);
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct DecayedQMax<T> {
    eras: Ring<QMax<T>>,
    q: usize,
    half_life: f64,
    now: u64,
}

impl<T: Copy + Default> DecayedQMax<T> {
    /// Time is in any unit, such as nanoseconds or packets.
    ///
    /// # Errors
    ///
    /// As [`QMax::new`], and unless `half_life` is at least 0.001.
    pub fn new(q: usize, half_life: f64) -> Result<Self, Error> {
        require(half_life >= 0.001, "half_life", "at least 0.001")?;
        let era = (half_life * HALF_LIVES_IN_AN_ERA).ceil() as u64;
        Ok(Self {
            eras: Ring::new(era, era, || QMax::new(q, 1.0))?,
            q,
            half_life,
            now: 0,
        })
    }

    /// Offers an item. Each call is a separate item, even when `id` repeats.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] unless `value` is above 0 and finite, or if time goes backwards.
    #[inline]
    pub fn add_at(&mut self, time: u64, id: T, value: f64) -> Result<(), Error> {
        require(
            value > 0.0 && value.is_finite(),
            "value",
            "above 0 and finite",
        )?;
        advance(&mut self.now, time)?;
        let rank = value.log2() + (time % self.eras.length) as f64 / self.half_life;
        self.eras.at(time, QMax::clear).add(id, rank)
    }

    /// The `q` largest items with their values at `time`, largest first. An item that has decayed
    /// below the smallest float is gone.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] if `time` is earlier than the last item's.
    pub fn largest_at(&self, time: u64) -> Result<Vec<(T, f64)>, Error> {
        advance(&mut self.now.clone(), time)?;
        let newest = time - time % self.eras.length;
        let starts = [newest]
            .into_iter()
            .chain(newest.checked_sub(self.eras.length));
        let items = starts.flat_map(|start| {
            let age = (time - start) as f64 / self.half_life;
            let held = self
                .eras
                .get(start)
                .into_iter()
                .flat_map(|era| era.held_from(0));
            held.map(move |Item { id, value }| Item {
                id,
                value: (value - age).exp2().min(f64::MAX),
            })
        });
        Ok(largest_of(
            items.filter(|item| item.value > 0.0).collect(),
            self.q,
        ))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(lab::seeded_cases(150))]

        #[test]
        fn it_agrees_with_decaying_every_item_however_late_it_starts(
            q in 1..8usize,
            half_life in prop_oneof![0.01..2.0f64, 2.0..500.0f64, Just(f64::INFINITY)],
            start in prop_oneof![Just(0), 0..u64::MAX / 2, Just(u64::MAX - 10_000_000)],
            items in prop::collection::vec((prop_oneof![20 => 0..4u64, 1 => 0..9000u64], -300.0..300.0f64), 0..200),
        ) {
            let mut sketch = DecayedQMax::new(q, half_life).unwrap();
            let (mut all, mut now) = (Vec::<f64>::new(), start);
            for (pause, bits) in items {
                now += pause;
                all.iter_mut().for_each(|bits| *bits -= pause as f64 / half_life);
                sketch.add_at(now, all.len(), bits.exp2()).unwrap();
                all.push(bits);
                let mut expected: Vec<_> = all.iter().filter(|&&bits| bits > -1000.0).collect();
                expected.sort_by(|a, b| b.total_cmp(a));
                expected.truncate(q);
                let found = sketch.largest_at(now).unwrap();
                prop_assert!((expected.len()..=q).contains(&found.len()));
                for ((id, value), bits) in found.into_iter().zip(expected) {
                    prop_assert!((value.log2() - bits).abs() < 1e-9 && (all[id] - bits).abs() < 1e-9);
                }
            }
        }
    }

    #[test]
    fn bad_input_is_refused() {
        assert!(DecayedQMax::<u8>::new(1, f64::NAN).is_err());
        let mut sketch = DecayedQMax::new(1, 5.0).unwrap();
        sketch.add_at(9, 0, 1.0).unwrap();
        for (time, value) in [(8, 2.0), (9, 0.0), (9, f64::NAN), (9, f64::INFINITY)] {
            assert!(sketch.add_at(time, 1, value).is_err());
        }
        assert_eq!(sketch.largest_at(9).unwrap(), [(0, 1.0)]);
    }
}
