//! The light part: a Count-Min sketch of the weight that the heavy part turned away.

use super::Compression;
use crate::sketch::{Estimate, Traffic, Weight, em};

/// The type of an [`Elastic`](super::Elastic) sketch's light counters, which decides what it sums.
///
/// | Counter | Sums | Suits |
/// |---|---|---|
/// | [`TrafficCounter`] | [`Traffic`] | Packets and bytes together. |
/// | `u32` | `u64` | One weight of any size: bytes, or sampled packets. |
/// | `u8` | `u64` | Packets one by one, as in the paper. The most accurate for its memory. |
///
/// A full counter stays full, and its keys' upper bound becomes the light part's total.
#[expect(private_bounds, reason = "the trait is sealed")]
pub trait Counter: Cell<Self::Weight> {
    /// What is summed for each key.
    type Weight: Weight;
}

pub(crate) trait Cell<W>: Copy + Default {
    /// How many counters each key has.
    const ROWS: usize;
    /// The most of a sketch's memory that goes to the light part.
    const EIGHTHS_OF_MEMORY: usize;

    fn add(&mut self, weight: W);

    fn value(self) -> W;

    /// The value, or `u64::MAX` if the counter is full.
    fn bound(self) -> W;
}

macro_rules! integer_counter {
    ($integer:ty, rows: $rows:expr, eighths: $eighths:expr) => {
        impl Counter for $integer {
            type Weight = u64;
        }

        impl Cell<u64> for $integer {
            const ROWS: usize = $rows;
            const EIGHTHS_OF_MEMORY: usize = $eighths;

            #[inline(always)]
            fn add(&mut self, weight: u64) {
                *self = self.saturating_add(weight.min(Self::MAX.into()) as Self);
            }

            fn value(self) -> u64 {
                self.into()
            }

            fn bound(self) -> u64 {
                if self == Self::MAX {
                    u64::MAX
                } else {
                    self.into()
                }
            }
        }
    };
}

// Byte counters are so many that a second row leaves most keys a counter of their own.
integer_counter!(u8, rows: 2, eighths: 7);
integer_counter!(u32, rows: 1, eighths: 6);

/// A light counter of packets and bytes, 32 bits each.
#[derive(Clone, Copy, Debug, Default)]
pub struct TrafficCounter {
    packets: u32,
    bytes: u32,
}

impl Counter for TrafficCounter {
    type Weight = Traffic;
}

impl Cell<Traffic> for TrafficCounter {
    const ROWS: usize = 1;
    const EIGHTHS_OF_MEMORY: usize = 6;

    #[inline(always)]
    fn add(&mut self, weight: Traffic) {
        Cell::add(&mut self.packets, weight.packets);
        Cell::add(&mut self.bytes, weight.bytes);
    }

    fn value(self) -> Traffic {
        Traffic {
            packets: self.packets.value(),
            bytes: self.bytes.value(),
        }
    }

    fn bound(self) -> Traffic {
        Traffic {
            packets: self.packets.bound(),
            bytes: self.bytes.bound(),
        }
    }
}

/// A key's counter in the first row. The top bits choose it, so neighbours fold together.
#[inline(always)]
pub(super) fn first_cell(hash: u64, width_bits: u32) -> usize {
    (hash >> (64 - width_bits)) as usize
}

/// A key's counter in each row.
#[inline(always)]
pub(super) fn cells(hash: u64, rows: usize, bits: u32) -> impl Iterator<Item = usize> + Clone {
    const MULTIPLIERS: [u64; 2] = [1, 0xd6e8_feb8_6659_fd93];
    (0..rows).map(move |row| row << bits | first_cell(hash.wrapping_mul(MULTIPLIERS[row]), bits))
}

/// How many keys typically share a key's counter, from which of a sample of one row are empty.
pub(super) fn sharers(are_empty: impl ExactSizeIterator<Item = bool>) -> u64 {
    let (count, empty) = (are_empty.len(), are_empty.filter(|&it| it).count());
    match count {
        0 => 1,
        // The median of a Poisson count is about a third above its mean, rounded down.
        _ => 1 + (em::load(empty as f64 / count as f64, count) + 1.0 / 3.0) as u64,
    }
}

/// A copy of a light part, with counters wide enough to merge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Light<W> {
    /// Row after row, or empty while `total` is zero. `u64::MAX` marks a full counter.
    pub counters: Vec<W>,
    pub rows: usize,
    pub width_bits: u32,
    pub total: W,
}

impl<W: Weight> Light<W> {
    pub(super) fn copy<C: Counter<Weight = W>>(counters: &[C], width_bits: u32, total: W) -> Self {
        let used = if total.is_zero() { &[] } else { counters };
        Self {
            counters: used.iter().map(|counter| counter.bound()).collect(),
            rows: C::ROWS,
            width_bits,
            total,
        }
    }

    /// What other keys typically add to a key's counter: the median of a sample of counters.
    pub(super) fn noise(&self) -> W {
        if self.counters.is_empty() {
            return W::default();
        }
        // Counters are in hash order, so the first ones are a random sample.
        let least_of_rows = |cell: usize| {
            let column = self.counters[cell..].iter().step_by(1 << self.width_bits);
            column.fold(self.total, |least, &counter| least.least(counter))
        };
        let mut sample: Vec<W> = (0..1 << self.width_bits.min(10))
            .map(least_of_rows)
            .collect();
        W::median(&mut sample)
    }

    /// How many keys typically share a key's counter, itself included, by linear counting.
    pub(super) fn sharers(&self) -> u64 {
        match self.rows {
            1 => sharers(
                self.counters
                    .iter()
                    .take(1024)
                    .map(|counter| counter.is_zero()),
            ),
            _ => 1,
        }
    }

    /// What the light part may hold of a key, by its hash.
    pub(super) fn shares(&self) -> impl Fn(u64) -> Estimate<W> {
        let noise = self.noise();
        move |hash| self.share(hash, noise)
    }

    pub(super) fn share(&self, hash: u64, noise: W) -> Estimate<W> {
        let cells = cells(hash, self.rows, self.width_bits);
        let counters = cells.filter_map(|cell| self.counters.get(cell).copied());
        let counter = counters.reduce(W::least).unwrap_or_default();
        let upper = counter.least(self.total);
        let known = counter.zip(
            upper,
            |counter, upper| if counter == u64::MAX { 0 } else { upper },
        );
        Estimate {
            estimate: known.minus(noise),
            lower: W::default(),
            upper,
        }
    }

    /// The most that the light part may hold of any one key.
    pub fn largest(&self) -> W {
        let largest = self.counters.iter().copied().reduce(W::most);
        largest.unwrap_or_default().least(self.total)
    }

    pub(super) fn add(&mut self, hash: u64, weight: W) {
        self.count(weight);
        for cell in cells(hash, self.rows, self.width_bits) {
            if let Some(counter) = self.counters.get_mut(cell) {
                *counter = counter.plus(weight);
            }
        }
    }

    /// Adds to the total, and makes the counters once there is something to put in them.
    fn count(&mut self, weight: W) {
        self.total = self.total.plus(weight);
        if !self.total.is_zero() {
            self.counters
                .resize(self.rows << self.width_bits, W::default());
        }
    }

    /// Joins neighbouring counters until a row has at most 2 to the power `width_bits`.
    pub(super) fn fold_to(&mut self, width_bits: u32, how: Compression) {
        while self.width_bits > width_bits {
            self.counters = how.halve(&self.counters);
            self.width_bits -= 1;
        }
    }

    /// Whether each counter is the sum of its keys. A maximum or a full counter is only a bound.
    pub fn holds_sums(&self) -> bool {
        sum(&self.counters[..self.counters.len() / self.rows]) == self.total
    }

    /// Adds a light part of the same width.
    pub(super) fn merge(&mut self, other: &Self, how: Compression) {
        self.count(other.total);
        let each = self.counters.iter_mut().zip(&other.counters);
        match how {
            Compression::Sum => each.for_each(|(counter, &more)| *counter = counter.plus(more)),
            Compression::Max => each.for_each(|(counter, &more)| *counter = counter.most(more)),
        }
    }
}

fn sum<W: Weight>(counters: &[W]) -> W {
    counters
        .iter()
        .fold(W::default(), |sum, &counter| sum.plus(counter))
}
