//! Rows of shared counters: where a key's are, and what they say about it.

use crate::sketch::{Compression, Estimate};

/// One for each row. Odd, and otherwise arbitrary.
const MULTIPLIERS: [u64; 5] = [
    0x9e37_79b9_7f4a_7c15,
    0xd6e8_feb8_6659_fd93,
    0xbf58_476d_1ce4_e5b9,
    0x94d0_49bb_1331_11eb,
    0xa076_1d64_78bd_642f,
];
pub(super) const UPPER_ROWS: usize = 3;
pub(super) const SIGNED_ROWS: usize = 5;

/// A key's counter in each of `ROWS` rows of `width`, and whether it counts downwards there.
#[inline(always)]
pub(super) fn cells<const ROWS: usize>(hash: u64, width: usize) -> [(usize, bool); ROWS] {
    std::array::from_fn(|row| {
        let column = ((hash.wrapping_mul(MULTIPLIERS[row]) >> 32) * width as u64) >> 32;
        (row * width + column as usize, hash >> (32 + row) & 1 != 0)
    })
}

/// The median of what a key's signed counters say, or 0 if that is negative.
#[inline(always)]
pub(super) fn median(counters: &[i64], cells: [(usize, bool); SIGNED_ROWS]) -> u64 {
    let [a, b, c, d, e] = cells.map(|(cell, down)| match down {
        true => counters[cell].saturating_neg(),
        false => counters[cell],
    });
    let (f, g) = (a.min(b).max(c.min(d)), a.max(b).min(c.max(d)));
    e.min(f).max(e.max(f).min(g)).max(0) as u64
}

/// How far the [`median`] falls short, at most, 199 times in 200.
///
/// That takes three of five counters to be that far off downwards, so each may be 8% of the time,
/// or 16% either way. Counters are in hash order, so the first ones are a random sample.
pub(super) fn noise(counters: &[i64]) -> u64 {
    let mut sample: Vec<u64> = (counters.iter().take(1024).map(|it| it.unsigned_abs())).collect();
    let at = sample.len() * 86 / 100;
    *sample.select_nth_unstable(at).1
}

/// What a summary's counters mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// There are none.
    Empty,
    /// Each is an upper bound on its keys. `i64::MAX` marks a full one.
    Upper,
    /// Each key counts upwards or downwards.
    Signed,
}

impl Shape {
    pub fn rows(self) -> usize {
        match self {
            Self::Empty => 0,
            Self::Upper => UPPER_ROWS,
            Self::Signed => SIGNED_ROWS,
        }
    }
}

/// A copy of a sketch's counters, wide enough to merge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Grid {
    pub shape: Shape,
    /// Row after row. Unless the shape is empty, there is at least one column.
    pub counters: Vec<i64>,
}

impl Grid {
    pub fn width(&self) -> usize {
        self.counters.len() / self.shape.rows().max(1)
    }

    /// What the counters say of a key, by its hash, given that it weighs no more than `most`.
    pub(super) fn shares(&self, most: u64) -> impl Fn(u64) -> Estimate {
        let noise = (self.shape == Shape::Signed).then(|| noise(&self.counters));
        move |hash| {
            let (estimate, upper) = match self.shape {
                Shape::Empty => (0, most),
                Shape::Upper => {
                    let cells = cells::<UPPER_ROWS>(hash, self.width());
                    match cells.iter().map(|cell| self.counters[cell.0]).min() {
                        Some(least) if least < i64::MAX => (least as u64, least as u64),
                        _ => (0, most),
                    }
                }
                Shape::Signed => {
                    let median = median(&self.counters, cells(hash, self.width()));
                    (median, median.saturating_add(noise.unwrap_or(0)))
                }
            };
            Estimate {
                estimate,
                lower: 0,
                upper,
            }
            .map(|size| size.min(most))
        }
    }

    /// Joins counters until a row has at most `width`. A key's column grows with its hash, so a
    /// new counter takes in the old ones that overlap it, and the widths need not divide.
    pub fn fold_to(&mut self, width: usize, how: Compression) {
        let wider = self.width();
        if width >= wider {
            return;
        }
        let join = match (self.shape, how) {
            (Shape::Upper, Compression::Max) => i64::max,
            _ => i64::saturating_add,
        };
        let folded = self.counters.chunks(wider).flat_map(|row| {
            (0..width).map(move |column| {
                let overlap = column * wider / width..((column + 1) * wider).div_ceil(width);
                row[overlap].iter().copied().fold(0, join)
            })
        });
        self.counters = folded.collect();
    }

    /// Adds a grid of the same shape. The wider folds to the narrower.
    pub(super) fn merge(&mut self, other: &Self) {
        let mut other = other.clone();
        other.fold_to(self.width(), Compression::Sum);
        self.fold_to(other.width(), Compression::Sum);
        for (counter, more) in self.counters.iter_mut().zip(other.counters) {
            *counter = counter.saturating_add(more);
        }
    }
}
