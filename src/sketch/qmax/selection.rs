//! A selection that can stop after any few steps and go on later, in linear time on every input.
//!
//! A step handles one item: in a partition, or as a member of a sample, of a group of five, or of
//! a last short range that is sorted. Pivots come from a sample, which usually finishes n items in
//! under 2n steps. After 3n steps they come from the median of medians instead.
//!
//! # Why 40n steps suffice
//!
//! The median of medians takes M(n) ≤ 32n. A pass over g = ⌊n/5⌋ groups takes 5g steps to find
//! their medians, M(g) to select among those, and 2n ≤ 10g + 8 to partition and set ties aside. It
//! discards at least 3g/2 items. By induction, M(n) ≤ 15g + 8 + 32g + 32(n − 3g/2), which is at
//! most 32n when g ≥ 8. Fewer than 40 items need at most four passes of 3.2n, and one sort.
//!
//! The last sampled pass starts within 3n steps. It takes 2n to partition, and under 2n to gather
//! √n items and select among them: 2√n if they can be sorted, and otherwise 33√n with √n > 16.
//! That makes 3n + 4n + 32n.

use std::ops::Range;

use super::Item;

/// A selection among n items finishes within n times this many steps.
pub(in crate::sketch) const STEPS_PER_ITEM: u64 = 40;

/// Sampled pivots are given up after this many steps for each item.
const SAMPLED_STEPS_PER_ITEM: u64 = 3;

/// A range this short is sorted at once, so a call may exceed its budget by less than this.
const SHORT_RANGE: usize = 16;

const GROUP: usize = 5;

/// A nested search has at most a fifth of its parent's items, and 5¹⁴ exceeds the largest table.
const MAX_DEPTH: usize = 14;

/// The order towards which items are moved.
#[derive(Clone, Copy)]
pub(in crate::sketch) enum Order {
    Ascending,
    Descending,
}

impl Order {
    /// A number that ascends in this order.
    #[inline(always)]
    fn rank<T>(self, item: &Item<T>) -> f64 {
        match self {
            Self::Ascending => item.value,
            Self::Descending => -item.value,
        }
    }
}

/// Puts at a target position the item that a sort would put there, with the others on their
/// proper sides of it.
#[derive(Clone)]
pub(in crate::sketch) struct Selection {
    /// The caller's search, then the search for its pivot, and so on.
    searches: [Search; MAX_DEPTH],
    depth: usize,
    order: Order,
    /// The steps taken by all selections so far.
    steps: u64,
    /// The value of `steps` from which no sampled pass may start.
    sampling_deadline: u64,
}

/// The target lies in `start..end`. Items outside that range are already on their proper side.
#[derive(Clone, Copy, Default)]
struct Search {
    start: usize,
    end: usize,
    target: usize,
    /// Whether this pass takes its pivot from a sample.
    sampled: bool,
    phase: Phase,
}

#[derive(Clone, Copy, Default)]
enum Phase {
    /// About to start a pass, or to sort a short range.
    #[default]
    Plan,
    /// Moving `count` candidates for the pivot to the front.
    Gather { gathered: usize, count: usize },
    /// A nested search is putting the pivot at `position`.
    AwaitPivot { position: usize },
    /// Moving the items that precede the pivot to the front.
    Split(Partition),
    /// Moving the items that equal the pivot to the front of what is left.
    Ties(Partition),
}

/// Items before `boundary` belong in front; those from there up to `next` do not.
#[derive(Clone, Copy)]
struct Partition {
    pivot: f64,
    boundary: usize,
    next: usize,
}

impl Selection {
    /// A selection with nothing to do.
    pub(in crate::sketch) fn idle() -> Self {
        Self {
            searches: [Search::default(); MAX_DEPTH],
            depth: 0,
            order: Order::Ascending,
            steps: 0,
            sampling_deadline: 0,
        }
    }

    /// Begins to select within `range`, which holds `target`.
    pub(in crate::sketch) fn start(&mut self, range: Range<usize>, target: usize, order: Order) {
        self.order = order;
        self.sampling_deadline = self.steps + SAMPLED_STEPS_PER_ITEM * range.len() as u64;
        self.depth = 0;
        self.push(range, target);
    }

    #[inline]
    pub(in crate::sketch) fn is_finished(&self) -> bool {
        self.depth == 0
    }

    #[cfg(test)]
    pub(in crate::sketch) fn steps(&self) -> u64 {
        self.steps
    }

    /// Takes `budget` steps, or finishes and returns the value at the target.
    #[inline(never)]
    pub(in crate::sketch) fn advance<T: Copy>(
        &mut self,
        items: &mut [Item<T>],
        budget: u64,
    ) -> Option<f64> {
        let pause = self.steps + budget;
        while self.steps < pause && !self.is_finished() {
            self.steps += self.run_phase(items, (pause - self.steps) as usize) as u64;
        }
        self.is_finished()
            .then(|| items[self.searches[0].target].value)
    }

    fn push(&mut self, range: Range<usize>, target: usize) {
        self.searches[self.depth] = Search {
            start: range.start,
            end: range.end,
            target,
            ..Search::default()
        };
        self.depth += 1;
    }

    /// Works on the innermost search until its phase or the budget ends. Returns the steps taken.
    #[inline]
    fn run_phase<T: Copy>(&mut self, items: &mut [Item<T>], budget: usize) -> usize {
        let order = self.order;
        let search = &mut self.searches[self.depth - 1];
        let Search { start, end, .. } = *search;
        let len = end - start;
        match search.phase {
            Phase::Plan if len <= SHORT_RANGE => {
                items[start..end].sort_unstable_by(|a, b| order.rank(a).total_cmp(&order.rank(b)));
                self.depth -= 1;
                len
            }
            Phase::Plan => {
                search.sampled = self.depth == 1 && self.steps < self.sampling_deadline;
                let count = if search.sampled {
                    len.isqrt()
                } else {
                    len / GROUP
                };
                search.phase = Phase::Gather { gathered: 0, count };
                0
            }
            Phase::Gather { gathered, count } if gathered == count => {
                let position = start + search.pivot_rank(count);
                search.phase = Phase::AwaitPivot { position };
                self.push(start..start + count, position);
                0
            }
            Phase::Gather { gathered, count } => {
                let cost = if search.sampled { 1 } else { GROUP };
                let batch = gathered..count.min(gathered + budget.div_ceil(cost));
                search.phase = Phase::Gather {
                    gathered: batch.end,
                    count,
                };
                let items = &mut items[start..end];
                for index in batch.clone() {
                    let candidate = if search.sampled {
                        index * (len / count)
                    } else {
                        median_of_group(items, index * GROUP)
                    };
                    items.swap(index, candidate);
                }
                batch.len() * cost
            }
            Phase::AwaitPivot { position } => {
                search.phase = Phase::Split(Partition::new(order.rank(&items[position]), start));
                0
            }
            Phase::Split(mut partition) => {
                let pivot = partition.pivot;
                let steps =
                    partition.advance(&mut items[..end], budget, |item| order.rank(item) < pivot);
                search.phase = Phase::Split(partition);
                if partition.next == end {
                    search.finish_split(partition);
                }
                steps
            }
            Phase::Ties(mut partition) => {
                let pivot = partition.pivot;
                let steps =
                    partition.advance(&mut items[..end], budget, |item| order.rank(item) == pivot);
                if partition.next < end {
                    search.phase = Phase::Ties(partition);
                } else if search.target < partition.boundary {
                    self.depth -= 1;
                } else {
                    search.start = partition.boundary;
                    search.phase = Phase::Plan;
                }
                steps
            }
        }
    }
}

impl Search {
    /// Which of `count` candidates, in order, to take as the pivot.
    fn pivot_rank(&self, count: usize) -> usize {
        let median = count / 2;
        if !self.sampled {
            return median;
        }
        // Aim a little from the target towards the middle, so that it lands in the smaller part.
        let share = (self.target - self.start) as f64 / (self.end - self.start) as f64;
        let aim = (share * count as f64) as usize;
        let margin = count.isqrt();
        median.clamp(aim.saturating_sub(margin), aim + margin)
    }

    fn finish_split(&mut self, split: Partition) {
        self.phase = Phase::Plan;
        if self.target < split.boundary {
            self.end = split.boundary;
            return;
        }
        // Ties are rare, so a sampled pass looks for them only when it has discarded nothing.
        if !self.sampled || split.boundary == self.start {
            self.phase = Phase::Ties(Partition::new(split.pivot, split.boundary));
        }
        self.start = split.boundary;
    }
}

impl Partition {
    fn new(pivot: f64, start: usize) -> Self {
        Self {
            pivot,
            boundary: start,
            next: start,
        }
    }

    /// Examines up to `budget` more items, and returns how many.
    #[inline(always)]
    fn advance<T>(
        &mut self,
        items: &mut [Item<T>],
        budget: usize,
        belongs_in_front: impl Fn(&Item<T>) -> bool,
    ) -> usize {
        let steps = budget.min(items.len() - self.next);
        let items = &mut items[..self.next + steps];
        for index in self.next..items.len() {
            // Swapping every item costs less than a branch that cannot be predicted.
            let in_front = belongs_in_front(&items[index]);
            items.swap(self.boundary, index);
            self.boundary += usize::from(in_front);
        }
        self.next = items.len();
        steps
    }
}

/// The position of the median of the group that starts at `first`.
fn median_of_group<T>(items: &[Item<T>], first: usize) -> usize {
    let mut positions: [usize; GROUP] = std::array::from_fn(|offset| first + offset);
    positions.sort_unstable_by(|&a, &b| items[a].largest_first(&items[b]));
    positions[GROUP / 2]
}

#[cfg(test)]
pub(in crate::sketch) mod tests {
    use proptest::prelude::*;

    use super::*;

    fn numbered(values: impl IntoIterator<Item = f64>) -> Vec<Item<usize>> {
        let values = values.into_iter().enumerate();
        values.map(|(id, value)| Item { id, value }).collect()
    }

    /// Distinct values below `len` that spoil every sample of an ascending selection.
    ///
    /// An item's value stays undecided, and above all others, until it is about to be sampled.
    /// It then takes the smallest value left, which agrees with every comparison made so far.
    pub fn adversarial_values(len: usize, target: usize) -> Vec<f64> {
        let mut items = numbered(vec![f64::INFINITY; len]);
        let mut unused = (0..len).map(|value| value as f64);
        let mut decide = |item: &mut Item<usize>| {
            if item.value.is_infinite() {
                item.value = unused.next().unwrap();
            }
        };
        let mut selection = Selection::idle();
        selection.start(0..len, target, Order::Ascending);
        while !selection.is_finished() {
            let search = selection.searches[0];
            if let Phase::Gather { gathered: 0, count } = search.phase {
                if !search.sampled {
                    break;
                }
                let range = &mut items[search.start..search.end];
                let stride = range.len() / count;
                let sample = range.iter_mut().step_by(stride).take(count);
                sample.for_each(&mut decide);
            }
            selection.steps += selection.run_phase(&mut items, len) as u64;
        }
        items.iter_mut().for_each(decide);
        items.sort_by_key(|item| item.id);
        items.iter().map(|item| item.value).collect()
    }

    /// Runs a started selection to its end, checks the result, and returns the steps it took.
    fn finish(mut selection: Selection, mut items: Vec<Item<usize>>, budget: u64) -> u64 {
        let (order, target) = (selection.order, selection.searches[0].target);
        while selection.advance(&mut items, budget).is_none() {}
        let found = order.rank(&items[target]);
        assert!(items[..target].iter().all(|item| order.rank(item) <= found));
        assert!(items[target..].iter().all(|item| order.rank(item) >= found));
        items.sort_by_key(|item| item.id);
        assert!(items.iter().map(|item| item.id).eq(0..items.len()));
        selection.steps
    }

    #[test]
    fn spoiled_samples_fall_back_and_stay_linear() {
        for len in [1_000, 10_000, 100_000] {
            let items = numbered(adversarial_values(len, len / 3));
            let mut selection = Selection::idle();
            selection.start(0..len, len / 3, Order::Ascending);
            let per_item = finish(selection, items, 100) / len as u64;
            assert!(per_item > SAMPLED_STEPS_PER_ITEM, "the input is too kind");
            assert!(per_item < STEPS_PER_ITEM, "{per_item} steps an item");
        }
    }

    proptest! {
        #![proptest_config(lab::seeded_cases(500))]

        #[test]
        fn selects_within_the_bound_with_either_pivot(
            values in prop::collection::vec(any::<u16>(), 1..700),
            distinct in prop::sample::select(vec![1, 2, 5, 50, u16::MAX]),
            target: prop::sample::Index,
            ascending: bool,
            sampling: bool,
            budget in 1..50u64,
        ) {
            let len = values.len();
            let items = numbered(values.iter().map(|value| f64::from(value % distinct)));
            let order = if ascending { Order::Ascending } else { Order::Descending };
            let mut selection = Selection::idle();
            selection.start(0..len, target.index(len), order);
            if !sampling {
                selection.sampling_deadline = 0;
            }
            let bound = if sampling { STEPS_PER_ITEM } else { 32 };
            prop_assert!(finish(selection, items, budget) <= bound * len as u64);
        }
    }
}
