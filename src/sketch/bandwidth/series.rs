//! Spans of time with their weights, in a form that merges, shrinks and answers.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Bandwidth;
use crate::sketch::{Estimate, Weight};

/// A merge keeps this many times as many spans as one sketch does.
const MERGED: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span<W> {
    /// Its first and last tick.
    pub first: u64,
    pub last: u64,
    pub sum: W,
    /// Each of its ticks has from `least` to `most` of the sum.
    pub least: W,
    pub most: W,
}

impl<W: Weight> Span<W> {
    pub fn of_tick(tick: u64, weight: W) -> Self {
        Self {
            first: tick,
            last: tick,
            sum: weight,
            least: weight,
            most: weight,
        }
    }

    fn ticks(&self) -> f64 {
        (self.last - self.first) as f64 + 1.0
    }

    pub(super) fn join(&self, other: &Self) -> Self {
        let (first, last) = (self.first.min(other.first), self.last.max(other.last));
        let gap = self
            .first
            .max(other.first)
            .checked_sub(self.last.min(other.last));
        let alike = (self.first, self.last) == (other.first, other.last);
        Self {
            first,
            last,
            sum: self.sum.plus(other.sum),
            least: match gap {
                _ if alike => self.least.plus(other.least),
                Some(2..) => W::default(),
                _ => self.least.least(other.least),
            },
            most: match gap {
                Some(1..) => self.most.most(other.most),
                _ => self.most.plus(other.most),
            },
        }
    }

    /// What spreading both spans' weight evenly adds to the squared errors of their ticks.
    #[inline]
    pub(super) fn cost_of_joining(&self, other: &Self) -> f64 {
        let (ours, theirs) = (self.sum.size(), other.sum.size());
        let ticks = (self.last.max(other.last) - self.first.min(other.first)) as f64 + 1.0;
        (ours * ours / self.ticks() + theirs * theirs / other.ticks()
            - (ours + theirs).powi(2) / ticks)
            .abs()
    }
}

/// Spans may overlap, as those of two threads do. A tick's weight is the sum over its spans.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Series<W> {
    /// In order of their first ticks.
    pub spans: Vec<Span<W>>,
    /// The spans that the largest contributing sketch keeps.
    pub capacity: usize,
}

impl<W: Weight> Series<W> {
    pub fn new(mut spans: Vec<Span<W>>, capacity: usize) -> Self {
        spans.sort_by_key(|span| (span.first, span.last));
        spans.dedup_by(|later, span| {
            let alike = (later.first, later.last) == (span.first, span.last);
            if alike {
                *span = span.join(later);
            }
            alike
        });
        Self { spans, capacity }
    }

    /// Adds a series of other items.
    pub fn merge(&mut self, other: &Self) {
        *self = Self::new(
            [&self.spans[..], &other.spans].concat(),
            self.capacity.max(other.capacity),
        );
        if self.spans.len() > 2 * MERGED * self.capacity {
            self.keep_about(MERGED * self.capacity);
        }
    }

    /// Joins spans until there are about `count`, and at most half as many more.
    pub fn keep_about(&mut self, count: usize) {
        // Without the memory to work in, the series stays as it is.
        if let Ok(mut smaller) = Bandwidth::with_spans(count.max(1)) {
            self.spans.iter().for_each(|&span| smaller.push(span));
            self.spans = smaller.series().spans;
        }
    }

    /// The series by one measure.
    pub fn ruler(&self, measure: impl Fn(W) -> u64) -> Ruler {
        let mut ruler = Ruler::default();
        for span in &self.spans {
            let [sum, least, most] = [span.sum, span.least, span.most].map(&measure);
            ruler.spans.push(Span {
                first: span.first,
                last: span.last,
                sum,
                least,
                most,
            });
            (ruler.reach).push(span.last.max(ruler.reach.last().copied().unwrap_or(0)));
        }
        ruler
    }
}

#[derive(Default)]
pub(crate) struct Ruler {
    spans: Vec<Span<u64>>,
    /// The last tick of each span and of all before it.
    reach: Vec<u64>,
}

impl Ruler {
    /// The weight of these ticks, with certain bounds.
    pub fn sum(&self, ticks: Range<u64>) -> Estimate {
        let from = self.reach.partition_point(|&last| last < ticks.start);
        let spans = self.spans[from..]
            .iter()
            .take_while(|span| span.first < ticks.end);
        let part = |span: &Span<u64>| {
            let inside = (ticks.end.min(span.last.saturating_add(1)))
                .saturating_sub(ticks.start.max(span.first));
            let outside = (span.last - span.first).saturating_add(1) - inside;
            let bound = |each: u64, others: u64| {
                (
                    each.saturating_mul(inside),
                    span.sum.saturating_sub(others.saturating_mul(outside)),
                )
            };
            let (lowers, uppers) = (bound(span.least, span.most), bound(span.most, span.least));
            let (lower, upper) = (lowers.0.max(lowers.1), uppers.0.min(uppers.1));
            let evenly = (span.sum as f64 * inside as f64 / span.ticks()).round() as u64;
            Estimate {
                estimate: evenly.max(lower).min(upper),
                lower: lower.min(upper),
                upper,
            }
        };
        spans.map(part).sum()
    }

    /// The most that `length` ticks may weigh inside one span, of those that do not say.
    pub fn hidden_at_most(&self, length: u64) -> u64 {
        let vague = (self.spans.iter())
            .filter(|span| span.last - span.first >= length && span.least < span.most);
        vague
            .map(|span| span.most.saturating_mul(length).min(span.sum))
            .max()
            .unwrap_or(0)
    }

    /// The first tick and the weight of stretches of `length` that do not overlap, heaviest first.
    pub fn heaviest(&self, length: u64) -> impl Iterator<Item = (u64, Estimate)> {
        // The estimate of a stretch peaks where one of its ends meets an end of a span.
        let earliest = self.spans.first().map_or(0, |span| span.first);
        let starts = (self.spans.iter()).flat_map(|span| {
            [
                span.first,
                span.last
                    .saturating_add(1)
                    .saturating_sub(length)
                    .max(earliest),
            ]
        });
        let before = self.weight_before();
        let mut candidates: Vec<_> = starts
            .map(|start| {
                (
                    (before(start.saturating_add(length)) - before(start)).round(),
                    start,
                )
            })
            .collect();
        // Of equal stretches the later comes first, so that one which holds a whole burst starts with it.
        candidates.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(b.1.cmp(&a.1)));
        let mut taken = BTreeSet::new();
        candidates.into_iter().filter_map(move |(weight, start)| {
            let end = start.saturating_add(length);
            let near = start.saturating_sub(length.checked_sub(1)?)..end;
            (weight > 0.0 && taken.range(near).next().is_none() && taken.insert(start))
                .then(|| (start, self.sum(start..end)))
        })
    }

    /// Gives the estimated weight of all ticks before one, in logarithmic time.
    fn weight_before(&self) -> impl Fn(u64) -> f64 + use<> {
        let mut changes: Vec<(u64, f64, i32)> = (self.spans.iter())
            .flat_map(|span| {
                let rate = span.sum as f64 / span.ticks();
                [
                    (span.first, rate, 1),
                    (span.last.saturating_add(1), -rate, -1),
                ]
            })
            .collect();
        changes.sort_by_key(|change| change.0);
        // Each change's tick, the weight before it, and the rate from there on.
        let (mut knots, mut open) = (vec![(0, 0.0, 0.0)], 0);
        for (tick, change, opens) in changes {
            let (since, weight, rate) = knots[knots.len() - 1];
            open += opens;
            // Rounding must not leave a rate in a long silence.
            let next_rate = if open == 0 { 0.0 } else { rate + change };
            knots.push((tick, weight + rate * (tick - since) as f64, next_rate));
        }
        move |tick| {
            let (since, weight, rate) = knots[knots.partition_point(|knot| knot.0 <= tick) - 1];
            weight + rate * (tick - since) as f64
        }
    }
}
