//! The number of keys, and their sizes, from which counters are in use.
//!
//! The estimate is the number of keys that would on average use as many counters as are used. It
//! holds at every load, with a 99% interval.
//!
//! | Sketch | Levels | Reads | From |
//! |---|---|---|---|
//! | Linear Counting | 1 | all | "A Linear-Time Probabilistic Counting Algorithm for Database Applications" |
//! | FM | 32 | all | "Probabilistic Counting Algorithms for Data Base Applications" |
//! | k-min | 32 | those of the k smallest hashes | "Counting Distinct Elements in a Data Stream" |
//! | MRAC | 8 | those with few collisions | "Data Streaming Algorithms for Efficient and Accurate Estimation of Flow Size Distribution" |

use std::collections::BTreeMap;

use super::{Counters, Segment, bucket, in_row};
use crate::sketch::skipper::DEVIATIONS;
use crate::sketch::{Estimate, em};

/// The most keys in a counter, on average, from which their sizes can still be told.
const MAX_LOAD: f64 = 2.0;
/// More keys than any sketch can tell.
const COUNTLESS: f64 = 1e15;

#[inline(always)]
pub(super) fn cells(
    rows: usize,
    levels: usize,
    width: usize,
    hash: u64,
    mut each: impl FnMut(usize),
) {
    for row in 0..rows {
        let level = (in_row(hash, row).trailing_zeros() as usize).min(levels - 1);
        each((row * width + bucket(hash, row, width)) * levels + level);
    }
}

/// Counters that a key is equally likely to use.
#[derive(Clone, Copy)]
pub(super) struct Class {
    pub chance: f64,
    pub counters: usize,
    pub used: usize,
}

/// The number of keys, each of which chose one counter in each of `rows`. The upper bound is
/// `u64::MAX` if too few counters are free to tell.
pub(super) fn keys(classes: &[Class], rows: usize) -> Estimate {
    let used = classes.iter().map(|class| class.used).sum::<usize>() as f64;
    if used == 0.0 {
        return Estimate::default();
    }
    // The mean and the deviation of the number of counters that so many keys use.
    let expected = |keys: f64| {
        let (mut mean, mut variance, mut slope) = (0.0, 0.0, 0.0);
        for class in classes {
            let (free, counters) = ((-keys * class.chance).exp(), class.counters as f64);
            mean += counters * (1.0 - free);
            variance += counters * free * (1.0 - free);
            slope += counters * free * class.chance;
        }
        (
            mean,
            (variance - keys * slope * slope / rows as f64)
                .max(0.0)
                .sqrt(),
        )
    };
    // Half a counter either way allows for the count being whole.
    let solve = |deviations: f64, used: f64| {
        let (mut few, mut many) = (0.25, COUNTLESS);
        while many > few * 1.0001 {
            let keys = f64::sqrt(few * many);
            let (mean, deviation) = expected(keys);
            *if mean + deviations * deviation < used {
                &mut few
            } else {
                &mut many
            } = keys;
        }
        many
    };
    let all = classes.iter().map(|class| class.counters).sum::<usize>() as f64;
    let estimate = solve(0.0, used.min(all - 0.5)).round().max(1.0) as u64;
    Estimate {
        estimate,
        lower: (solve(DEVIATIONS, used - 0.5) as u64).clamp(1, estimate),
        upper: match solve(-DEVIATIONS, used + 0.5) {
            COUNTLESS => u64::MAX,
            upper => (upper.ceil() as u64).max(estimate),
        },
    }
}

impl Counters {
    fn classes(&self) -> Vec<Class> {
        let Segment { rows, depth } = self.layout.segments()[0];
        let class = |level: usize| Class {
            chance: 0.5f64.powi((level + 1).min(depth - 1) as i32) / self.width as f64,
            counters: rows * self.width,
            used: (self.values.iter().skip(level).step_by(depth))
                .filter(|&&it| it > 0)
                .count(),
        };
        (0..depth).map(class).collect()
    }

    /// From every counter.
    pub fn keys(&self) -> Estimate {
        keys(&self.classes(), self.layout.segments()[0].rows)
    }

    /// A level is a hash's exponent, and a bucket its mantissa. This reads the levels of the
    /// smallest hashes, until each row has given as many as it has buckets.
    pub fn keys_by_smallest(&self) -> Estimate {
        let (classes, rows) = (self.classes(), self.layout.segments()[0].rows);
        let mut used = 0;
        let first = classes.iter().rposition(|class| {
            used += class.used;
            used >= rows * self.width
        });
        keys(&classes[first.unwrap_or(0)..], rows)
    }

    /// How many keys have each size, and the share of all keys that this is judged from.
    pub fn sizes(&self) -> (BTreeMap<u64, f64>, f64) {
        let depth = self.layout.segments()[0].depth;
        let load = self.keys().estimate as f64 / self.width as f64;
        // A level has as many keys as all deeper ones together.
        let fits = |level: &usize| load * 0.5f64.powi(*level as i32 + 1) <= MAX_LOAD;
        let level = (0..depth - 1).find(fits).unwrap_or(depth - 2);
        let halves = |bucket: &[u64]| {
            let deeper = bucket[level + 1..]
                .iter()
                .fold(0, |sum, it| it.saturating_add(sum));
            [bucket[level], deeper]
        };
        let counters: Vec<u64> = self.values.chunks(depth).flat_map(halves).collect();
        let (mut sizes, share) = (BTreeMap::new(), 0.5f64.powi(level as i32));
        for (size, rate) in em::sizes(&counters) {
            *sizes.entry(size).or_default() += rate * counters.len() as f64 / share;
        }
        (sizes, share)
    }
}
