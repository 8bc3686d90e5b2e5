//! q-MAX over a slack window: which q of the newest items have the largest values?
//!
//! The stream is cut into blocks of Wτ, each with its own q-MAX. An exact window would need all W
//! items.
//!
//! **Guarantee.** The answer is exact for a window of between W(1 − τ) and W.
//!
//! **Cost.** Memory for q/τ items. [`WindowForm`] gives the times.
//!
//! From "q-MAX: A Unified Scheme for Improving Network Measurement Throughput", section 4.3.

use std::collections::VecDeque;

use super::ring::{Ring, advance, block_length};
use super::{QMax, largest_of};
use crate::sketch::{Error, require};

/// How a [`WindowQMax`] trades the time of an add against that of a query. All give one answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WindowForm {
    /// An add updates one block, and a query merges 1/τ.
    #[default]
    Basic,
    /// With c levels of ever longer blocks, an add updates c, and a query merges about c/τ^(1/c).
    Levels(u32),
    /// As [`Self::Levels`], but only the items that survive their block go on to the other levels,
    /// one with each later add. That is faster where a block has many more than q items.
    FastUpdate(u32),
}

/// Keeps the `q` items with the largest values in a window of items or of time.
///
/// ```
/// use ovs_sketch::sketch::{WindowForm, WindowQMax};
///
/// // The longest delay of the last 900 to 1,000 milliseconds.
/// let mut delays = WindowQMax::new(1, 1000, 0.1, WindowForm::Basic)?;
/// delays.add_at(50, 'a', 9.0)?;
/// delays.add_at(700, 'b', 3.0)?;
/// assert_eq!(delays.largest(), [('a', 9.0)]);
/// assert_eq!(delays.largest_at(1200)?, [('b', 3.0)]);
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct WindowQMax<T> {
    /// From the shortest blocks to the longest.
    levels: Vec<Ring<QMax<T>>>,
    /// With fast updates: the starts of the short blocks that the other levels lack, oldest first.
    /// The newest block is always among them.
    backlog: Option<VecDeque<u64>>,
    /// How many items of the first of those have been passed on.
    passed: usize,
    q: usize,
    length: u64,
    now: u64,
    items: u64,
}

impl<T: Copy + Default> WindowQMax<T> {
    /// A window of `length` items or units of time, which may be short by a share `slack` of that.
    ///
    /// # Errors
    ///
    /// As [`QMax::new`], and unless `length` is at least 1, `slack` from 0.001 to 1, and the
    /// levels from 1 to 10.
    pub fn new(q: usize, length: u64, slack: f64, form: WindowForm) -> Result<Self, Error> {
        let count = match form {
            WindowForm::Basic => 1,
            WindowForm::Levels(count) | WindowForm::FastUpdate(count) => count,
        };
        require((1..=10).contains(&count), "levels", "from 1 to 10")?;
        let shortest = block_length(length, slack)?;
        let ratio = ((length / shortest) as f64).powf(1.0 / f64::from(count));
        let ratio = (ratio.ceil() as u64).max(2);
        let lengths = std::iter::successors(Some(shortest), |it| it.checked_mul(ratio));
        let levels = (lengths.take(count as usize).filter(|&it| it <= length))
            .map(|block| Ring::new(length, block, || QMax::new(q, 1.0)))
            .collect::<Result<Vec<_>, _>>()?;
        let is_fast = matches!(form, WindowForm::FastUpdate(_)) && levels.len() > 1;
        Ok(Self {
            backlog: is_fast.then(|| VecDeque::with_capacity(levels[0].len())),
            levels,
            passed: 0,
            q,
            length,
            now: 0,
            items: 0,
        })
    }

    /// Offers an item to a window of items: its time is the number of items before it.
    ///
    /// # Errors
    ///
    /// As [`Self::add_at`].
    #[inline]
    pub fn add(&mut self, id: T, value: f64) -> Result<(), Error> {
        self.add_at(self.items, id, value)
    }

    /// Offers an item to a window of time.
    ///
    /// # Errors
    ///
    /// [`Error::NotANumber`] if `value` is NaN, and [`Error::Parameter`] if time goes backwards.
    #[inline]
    pub fn add_at(&mut self, time: u64, id: T, value: f64) -> Result<(), Error> {
        if value.is_nan() {
            return Err(Error::NotANumber);
        }
        advance(&mut self.now, time)?;
        self.items += 1;
        let at_once = if self.backlog.is_some() {
            1
        } else {
            self.levels.len()
        };
        self.pass_one_on()?;
        (self.levels[..at_once].iter_mut())
            .try_for_each(|it| it.at(time, QMax::clear).add(id, value))
    }

    /// The `q` largest items of the window that ends with the last item, largest first.
    pub fn largest(&self) -> Vec<(T, f64)> {
        self.merge_from(self.start(self.now), self.now)
    }

    /// As [`Self::largest`], for the window that ends at `time`.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] if `time` is earlier than the last item's.
    pub fn largest_at(&self, time: u64) -> Result<Vec<(T, f64)>, Error> {
        advance(&mut self.now.clone(), time)?;
        Ok(self.merge_from(self.start(time), self.now))
    }

    /// Where the window that ends at `time` starts.
    fn start(&self, time: u64) -> u64 {
        let start = time.saturating_sub(self.length - 1);
        start.next_multiple_of(self.levels[0].length)
    }

    #[inline]
    fn pass_one_on(&mut self) -> Result<(), Error> {
        let (Some(backlog), [short, longer @ ..]) = (&mut self.backlog, &mut self.levels[..])
        else {
            return Ok(());
        };
        let newest = self.now - self.now % short.length;
        while backlog
            .front()
            .is_some_and(|&start| self.now - start >= self.length)
        {
            backlog.pop_front();
            self.passed = 0;
        }
        if backlog.back() != Some(&newest) {
            backlog.push_back(newest);
        }
        if backlog.len() == 1 {
            return Ok(());
        }
        let (start, block) = (backlog[0], short.get(backlog[0]));
        let passed = self.passed;
        let mut rest = block.into_iter().flat_map(|it| it.held_from(passed));
        if let Some(item) = rest.next() {
            (longer.iter_mut())
                .try_for_each(|it| it.at(start, QMax::clear).add(item.id, item.value))?;
        }
        self.passed += 1;
        if rest.next().is_none() {
            backlog.pop_front();
            self.passed = 0;
        }
        Ok(())
    }

    /// Covers the window with the longest blocks that fit.
    fn merge_from(&self, start: u64, end: u64) -> Vec<(T, f64)> {
        let (mut items, mut next, mut long_from) = (Vec::new(), Some(start), None);
        while let Some(at) = next.filter(|&at| at <= end) {
            let level = self
                .levels
                .iter()
                .rposition(|it| at.is_multiple_of(it.length));
            let ring = &self.levels[level.unwrap_or(0)];
            items.extend(
                ring.get(at)
                    .into_iter()
                    .flat_map(|block| block.held_from(0)),
            );
            long_from = long_from.or((level > Some(0)).then_some(at));
            next = at.checked_add(ring.length);
        }
        for (place, &at) in self.backlog.iter().flatten().enumerate() {
            let block = self.levels[0]
                .get(at)
                .filter(|_| long_from.is_some_and(|from| at >= from));
            let passed = if place == 0 { self.passed } else { 0 };
            items.extend(block.into_iter().flat_map(|block| block.held_from(passed)));
        }
        largest_of(items, self.q)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn forms() -> impl Strategy<Value = WindowForm> {
        let levels = || 1..5u32;
        prop_oneof![
            Just(WindowForm::Basic),
            levels().prop_map(WindowForm::Levels),
            levels().prop_map(WindowForm::FastUpdate)
        ]
    }

    proptest! {
        #![proptest_config(lab::seeded_cases(300))]

        #[test]
        fn the_answer_is_that_of_a_window_within_the_slack(
            (q, length, slack, form) in (1..6usize, 1..120u64, 0.01..1.0f64, forms()),
            by_time: bool,
            items in prop::collection::vec((prop_oneof![9 => Just(0), 9 => 0..4u64, 1 => 0..150u64], 0..200u8), 0..400),
        ) {
            let mut window = WindowQMax::new(q, length, slack * slack + 0.001 * (1.0 - slack), form).unwrap();
            let (mut all, mut now) = (Vec::new(), 0);
            for (id, (pause, value)) in items.into_iter().enumerate() {
                now = if by_time { now + pause } else { id as u64 };
                all.push((now, f64::from(value)));
                match by_time {
                    true => window.add_at(now, id, value.into()),
                    false => window.add(id, value.into()),
                }
                .unwrap();
                for (end, found) in [(now, window.largest()), (now + pause, window.largest_at(now + pause).unwrap())] {
                    let (start, full) = (window.start(end), length.min(end + 1));
                    let short_by = full - (end + 1 - start);
                    prop_assert!(short_by as f64 <= length as f64 * (slack * slack + 0.001));
                    let mut expected: Vec<_> = all.iter().filter(|it| it.0 >= start).map(|it| it.1).collect();
                    expected.sort_by(|a, b| b.total_cmp(a));
                    expected.truncate(q);
                    prop_assert_eq!(Vec::from_iter(found.iter().map(|it| it.1)), expected);
                    let ids = std::collections::BTreeSet::from_iter(found.iter().map(|it| it.0));
                    prop_assert!(ids.len() == found.len() && found.iter().all(|it| all[it.0].0 >= start && all[it.0].1 == it.1));
                }
            }
        }
    }

    #[test]
    fn bad_input_is_refused_and_the_end_of_time_is_not() {
        let new = |length, slack, form| WindowQMax::<u8>::new(2, length, slack, form);
        assert!(
            new(0, 0.1, WindowForm::Basic).is_err() && new(9, f64::NAN, WindowForm::Basic).is_err()
        );
        assert!(new(9, 0.1, WindowForm::Levels(0)).is_err());
        let mut window = new(1000, 0.01, WindowForm::FastUpdate(3)).unwrap();
        window.add_at(u64::MAX, 1, 5.0).unwrap();
        assert!(window.add_at(7, 2, 9.0).is_err() && window.largest_at(7).is_err());
        assert_eq!(window.add_at(u64::MAX, 3, f64::NAN), Err(Error::NotANumber));
        assert_eq!(window.largest(), [(1, 5.0)]);
    }
}
