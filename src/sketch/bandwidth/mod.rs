//! Dynamic bucket merge: the weight in any stretch of time, at a scale that is chosen afterwards.
//!
//! Each tick that has weight starts as a span of its own. When there are too many, the neighbours
//! that are most alike are joined, so bursts keep their detail and calm stretches lose theirs. The
//! paper finds one pair at a time in a heap. Here a selection finds many, as in q-MAX, and each new
//! span pays for a share of it.
//!
//! **Guarantee.** The bounds are certain, since a span knows its sum and its extreme ticks.
//!
//! **Cost.** An addition for each item, and constant worst-case time for each tick.
//!
//! From "Efficiently Measuring Bandwidth at All Time Scales".

mod series;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use series::{Series, Span};

use super::qmax::Item;
use super::qmax::selection::{Order, STEPS_PER_ITEM, Selection};
use super::{Error, Estimate, Weight, prefault, require};

/// A round starts once there is one span too many for this many that are kept.
const KEPT_FOR_EACH_SPARE: usize = 4;

/// A time series of about `q` spans, in which time is counted in ticks of your choice.
///
/// ```
/// use ovs_sketch::sketch::Bandwidth;
///
/// let mut link = Bandwidth::new(100)?;
/// for tick in 0..100_000 {
///     link.add(tick, if (70_000..70_010).contains(&tick) { 9000 } else { 100 + tick % 7 });
/// }
/// let (start, bytes) = link.bursts(10, 1)[0];
/// assert!(start == 70_000 && bytes.estimate == 90_000);
/// assert!(link.sum(0..70).contains(7210));
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct Bandwidth<W = u64> {
    /// The newest tick, and its weight so far.
    open: (u64, W),
    spans: Box<[Span<W>]>,
    len: usize,
    /// What it would cost to join each span to the one before.
    costs: Box<[Item<u32>]>,
    joins: Box<[bool]>,
    /// The spans that there were when the round began.
    in_round: usize,
    q: usize,
    phase: Phase,
    selection: Selection,
}

#[derive(Clone, Copy)]
enum Phase {
    Idle,
    Cost(usize),
    Select,
    Mark(usize),
    /// The places from `written` up to `read` are unused.
    Join {
        written: usize,
        read: usize,
    },
}

impl Bandwidth {
    /// Keeps `q` spans, and up to half as many more.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] unless `q` is from 1 to 2²⁸; [`Error::OutOfMemory`].
    pub fn new(q: usize) -> Result<Self, Error> {
        Self::with_spans(q)
    }

    /// The weight of these ticks, with certain bounds.
    pub fn sum(&self, ticks: Range<u64>) -> Estimate {
        self.series().ruler(|weight| weight).sum(ticks)
    }

    /// The first tick and the weight of the `n` heaviest stretches of `length` ticks that do not
    /// overlap, heaviest first.
    pub fn bursts(&self, length: u64, n: usize) -> Vec<(u64, Estimate)> {
        self.series()
            .ruler(|weight| weight)
            .heaviest(length)
            .take(n)
            .collect()
    }
}

impl<W: Weight> Bandwidth<W> {
    const BYTES_FOR_EACH: usize = size_of::<(Span<W>, Item<u32>)>() + size_of::<bool>();

    fn with_spans(q: usize) -> Result<Self, Error> {
        require((1..=1 << 28).contains(&q), "q", "from 1 to 268435456")?;
        let room = q + 2 * q.div_ceil(KEPT_FOR_EACH_SPARE);
        Ok(Self {
            open: Default::default(),
            spans: prefault::table(room, Span::default())?,
            len: 0,
            costs: prefault::table(room, Item::default())?,
            joins: prefault::table(room, false)?,
            in_round: 0,
            q,
            phase: Phase::Idle,
            selection: Selection::idle(),
        })
    }

    /// As many spans as fit in `memory` bytes.
    pub(crate) fn within(memory: usize) -> Result<Self, Error> {
        let room = (memory / Self::BYTES_FOR_EACH).saturating_sub(2);
        Self::with_spans(room * KEPT_FOR_EACH_SPARE / (KEPT_FOR_EACH_SPARE + 2))
    }

    /// Adds `weight` at `tick`. Ticks that are out of order only loosen the bounds.
    #[inline]
    pub fn add(&mut self, tick: u64, weight: W) {
        if tick != self.open.0 {
            let (tick, weight) = std::mem::replace(&mut self.open, (tick, W::default()));
            if !weight.is_zero() {
                self.push(Span::of_tick(tick, weight));
            }
        }
        self.open.1 = self.open.1.plus(weight);
    }

    /// Forgets everything, in constant time.
    pub fn clear(&mut self) {
        (self.open, self.len, self.phase) = (Default::default(), 0, Phase::Idle);
    }

    pub(crate) fn memory(&self) -> usize {
        self.spans.len() * Self::BYTES_FOR_EACH
    }

    pub(crate) fn series(&self) -> Series<W> {
        let unused = match self.phase {
            Phase::Join { written, read } => written..read,
            _ => 0..0,
        };
        let open = Some(Span::of_tick(self.open.0, self.open.1)).filter(|it| !it.sum.is_zero());
        let spans = [
            &self.spans[..unused.start],
            &self.spans[unused.end..self.len],
            open.as_slice(),
        ];
        Series::new(spans.concat(), self.q)
    }

    #[inline(never)]
    fn push(&mut self, span: Span<W>) {
        self.spans[self.len] = span;
        self.len += 1;
        let wing = (self.spans.len() - self.q) / 2;
        if let Phase::Idle = self.phase
            && self.len >= self.q + wing
        {
            (self.phase, self.in_round) = (Phase::Cost(1), self.len);
        }
        // Each of the four phases gets a quarter of a wing's spans.
        self.advance((4 * self.spans.len()).div_ceil(wing));
    }

    fn advance(&mut self, stride: usize) {
        let too_many = self.in_round.saturating_sub(self.q);
        if let Phase::Cost(next) = self.phase {
            let end = self.in_round.min(next + stride);
            for at in next..end {
                let value = self.spans[at - 1].cost_of_joining(&self.spans[at]);
                self.costs[at - 1] = Item {
                    id: at as u32,
                    value,
                };
                self.joins[at] = false;
            }
            self.phase = Phase::Cost(end);
            if end == self.in_round {
                (self.selection).start(0..end - 1, too_many - 1, Order::Ascending);
                self.phase = Phase::Select;
            }
        }
        let steps = STEPS_PER_ITEM * stride as u64;
        if let Phase::Select = self.phase
            && self.selection.advance(&mut self.costs, steps).is_some()
        {
            self.phase = Phase::Mark(0);
        }
        if let Phase::Mark(next) = self.phase {
            let end = too_many.min(next + stride);
            (self.costs[next..end].iter()).for_each(|cost| self.joins[cost.id as usize] = true);
            self.phase = match end == too_many {
                true => Phase::Join {
                    written: 1,
                    read: 1,
                },
                false => Phase::Mark(end),
            };
        }
        if let Phase::Join { mut written, read } = self.phase {
            let end = self.len.min(read + stride);
            for at in read..end {
                let span = self.spans[at];
                if at < self.in_round && self.joins[at] {
                    self.spans[written - 1] = self.spans[written - 1].join(&span);
                } else {
                    self.spans[written] = span;
                    written += 1;
                }
            }
            self.phase = Phase::Join { written, read: end };
            if end == self.len {
                (self.len, self.phase) = (written, Phase::Idle);
            }
        }
    }
}
