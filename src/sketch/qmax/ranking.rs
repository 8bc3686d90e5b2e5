//! q-MAX for values that rise: which q slots of a table have the largest values now?
//!
//! A round copies the values, selects the q-th largest of the copy, and frees the slots that are
//! still no larger. Values only rise, so none of the q largest is ever freed. In the worst-case
//! form each update pays for a share of the round, which ends before the spare slots do.

use super::selection::{Order, STEPS_PER_ITEM, Selection};
use super::{Item, spare_items};
use crate::sketch::{Error, prefault};

/// Decides which slots of a table to keep. Benchmarks put a heap or a skip list here.
#[doc(hidden)]
pub trait Ranking {
    /// How many slots there are. One is always free.
    fn slots(&self) -> usize;

    /// q slots reach this, and none was freed with more. It starts at negative infinity.
    fn threshold(&self) -> f64;

    /// NaN for a free slot.
    fn value(&self, slot: usize) -> f64;

    /// Takes a free slot, or raises a used one, and passes any that it gives up to `freed`.
    fn set(&mut self, slot: usize, value: f64, freed: impl FnMut(usize));

    /// Frees all slots.
    fn clear(&mut self);
}

/// A [`Ranking`] in constant time for each update.
#[doc(hidden)]
pub struct RisingQMax {
    values: Box<[f64]>,
    copy: Box<[Item<u32>]>,
    copied: usize,
    used: usize,
    q: usize,
    threshold: f64,
    /// A round starts when this many slots are used.
    round_at: usize,
    /// The slots that one update copies or sweeps.
    stride: usize,
    phase: Phase,
    selection: Selection,
}

#[derive(Clone, Copy)]
enum Phase {
    Idle,
    Copy(usize),
    Select,
    Sweep(usize),
}

impl RisingQMax {
    pub(crate) const BYTES_FOR_EACH: usize = size_of::<(f64, Item<u32>)>();

    /// The form in which no update takes more than O(1 + 1/γ).
    pub fn new(q: usize, gamma: f64) -> Result<Self, Error> {
        let wing = spare_items(q, gamma)?.div_ceil(2);
        let slots = q + 2 * wing;
        Ok(Self {
            values: prefault::table(slots, f64::NAN)?,
            copy: prefault::table(slots, Item::default())?,
            copied: 0,
            used: 0,
            q,
            threshold: f64::NEG_INFINITY,
            round_at: q + wing,
            // Copying and sweeping each get a quarter of a wing's updates, and selecting half.
            stride: (4 * slots).div_ceil(wing),
            phase: Phase::Idle,
            selection: Selection::idle(),
        })
    }

    /// The form in which the update that takes the last slot pays for a whole round.
    pub fn amortized(q: usize, gamma: f64) -> Result<Self, Error> {
        let mut ranking = Self::new(q, gamma)?;
        (ranking.round_at, ranking.stride) = (ranking.slots(), 2 * ranking.slots());
        Ok(ranking)
    }

    #[inline(never)]
    fn advance(&mut self, mut freed: impl FnMut(usize)) {
        if let Phase::Idle = self.phase {
            (self.phase, self.copied) = (Phase::Copy(0), 0);
        }
        if let Phase::Copy(next) = self.phase {
            let end = self.slots().min(next + self.stride);
            for (id, &value) in (next as u32..).zip(&self.values[next..end]) {
                self.copy[self.copied] = Item { id, value };
                self.copied += usize::from(!value.is_nan());
            }
            self.phase = Phase::Copy(end);
            if end == self.slots() {
                (self.selection).start(0..self.copied, self.q - 1, Order::Descending);
                self.phase = Phase::Select;
            }
        }
        let steps = STEPS_PER_ITEM / 2 * self.stride as u64;
        if let Phase::Select = self.phase
            && let Some(last_kept) = self.selection.advance(&mut self.copy, steps)
        {
            (self.threshold, self.phase) = (last_kept, Phase::Sweep(self.q));
        }
        if let Phase::Sweep(next) = self.phase {
            let end = self.copied.min(next + self.stride);
            for slot in self.copy[next..end].iter().map(|item| item.id as usize) {
                if self.values[slot] <= self.threshold {
                    self.values[slot] = f64::NAN;
                    self.used -= 1;
                    freed(slot);
                }
            }
            self.phase = if end == self.copied {
                Phase::Idle
            } else {
                Phase::Sweep(end)
            };
        }
    }
}

impl Ranking for RisingQMax {
    fn slots(&self) -> usize {
        self.values.len()
    }

    #[inline]
    fn threshold(&self) -> f64 {
        self.threshold
    }

    #[inline]
    fn value(&self, slot: usize) -> f64 {
        self.values[slot]
    }

    #[inline]
    fn set(&mut self, slot: usize, value: f64, freed: impl FnMut(usize)) {
        self.used += usize::from(std::mem::replace(&mut self.values[slot], value).is_nan());
        if self.used >= self.round_at || !matches!(self.phase, Phase::Idle) {
            self.advance(freed);
        }
    }

    fn clear(&mut self) {
        self.values.fill(f64::NAN);
        (self.used, self.threshold, self.phase) = (0, f64::NEG_INFINITY, Phase::Idle);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::Heap;
    use super::*;

    /// Each update raises a used slot or takes a free one. Checks against the values of all slots
    /// that ever were, and returns the most that one update freed.
    fn check(mut ranking: impl Ranking, q: usize, updates: &[(bool, usize, u8)]) -> usize {
        let (mut all, mut place) = (Vec::new(), vec![0; ranking.slots()]);
        let mut most_freed = 0;
        for &(raises, pick, amount) in updates {
            let (free, used): (Vec<_>, Vec<_>) =
                (0..ranking.slots()).partition(|&slot| ranking.value(slot).is_nan());
            let slot = if raises && !used.is_empty() {
                used[pick % used.len()]
            } else {
                let slot = free[pick % free.len()];
                place[slot] = all.len();
                all.push(0.0);
                slot
            };
            all[place[slot]] += f64::from(amount);
            let (before, mut freed) = (ranking.threshold(), Vec::new());
            ranking.set(slot, all[place[slot]], |slot| freed.push(all[place[slot]]));
            assert!(before <= ranking.threshold());
            assert!(freed.iter().all(|&value| value <= ranking.threshold()));
            most_freed = most_freed.max(freed.len());

            let held = (0..ranking.slots()).map(|slot| ranking.value(slot));
            let [held, all] =
                [held.filter(|it| !it.is_nan()).collect(), all.clone()].map(|mut it: Vec<f64>| {
                    it.sort_by(|a, b| b.total_cmp(a));
                    it.truncate(q);
                    it
                });
            assert_eq!(held, all);
        }
        most_freed
    }

    proptest! {
        #![proptest_config(lab::seeded_cases(60))]

        #[test]
        fn the_largest_are_never_freed(
            q in 1..60usize,
            gamma in prop_oneof![Just(0.01), Just(0.3), Just(2.0)],
            updates in prop::collection::vec((prop::bool::weighted(0.3), 0..999usize, prop_oneof![0..3u8, any::<u8>()]), 0..500),
        ) {
            check(RisingQMax::new(q, gamma).unwrap(), q, &updates);
            check(RisingQMax::amortized(q, gamma).unwrap(), q, &updates);
            check(Heap::new(q).unwrap(), q, &updates);
        }
    }

    #[test]
    fn only_the_amortised_form_does_a_whole_round_at_once() {
        let updates: Vec<_> = (0..900).map(|at| (false, 0, (at % 251) as u8)).collect();
        assert_eq!(check(RisingQMax::new(300, 1.0).unwrap(), 300, &updates), 16);
        assert_eq!(
            check(RisingQMax::amortized(300, 1.0).unwrap(), 300, &updates),
            300
        );
    }
}
