//! Distinct keys, entropy and the distribution of sizes, from both parts of a summary.
//!
//! A light counter that no named key maps to holds unnamed keys alone, and those are spread evenly
//! over all counters. So such counters are a fair sample of them, and no key is counted twice.

use std::collections::BTreeMap;

use super::ElasticSummary;
use super::light::first_cell;
use crate::sketch::diversity::{concentration, entropy};
use crate::sketch::skipper::{DEVIATIONS, widen};
use crate::sketch::{Distribution, Diversity, Estimate, Key, Registers, Traffic, em};

/// The sample is split this many ways, and the parts' spread gives entropy its interval.
const PARTS: usize = 8;
/// 0.5% of Student's distribution for that many parts lies above this.
const PART_DEVIATIONS: f64 = 3.5;
/// The sketch is saturated when the number of keys may be off by more than this share.
const SATURATED: f64 = 0.05;

impl<K: Key> ElasticSummary<K, Traffic> {
    /// How many keys have each number of packets. `None` after maximum compression.
    pub(crate) fn distribution(&self) -> Option<Distribution> {
        let named = || self.rows.iter().map(|row| row.weight.map(|it| it.packets));
        let (light, shed) = (self.light.total.packets, self.shed.total().packets);
        if light == 0 && shed == 0 {
            return Some(Distribution::exact(named().map(|size| size.lower)));
        }
        let counters = || self.light.counters.iter().map(|counter| counter.packets);
        if counters().fold(0, u64::saturating_add) < light {
            return None;
        }
        let mut sample: Vec<Option<u64>> = counters().map(|it| Some(it.min(light))).collect();
        for row in self.rows.iter().filter(|_| light > 0) {
            sample[first_cell(row.hash, self.light.width_bits)] = None;
        }
        let width = sample.len() as f64;
        let sample: Vec<u64> = sample.into_iter().flatten().collect();

        let unnamed = unnamed_keys(&sample, width, light);
        let saturated = (unnamed.upper - unnamed.estimate) as f64
            > SATURATED * (self.rows.len() as f64 + unnamed.estimate as f64);
        let mut distinct = unnamed.plus(Estimate::exact(self.rows.len() as u64));
        distinct.upper = distinct.upper.saturating_add(shed);
        let width_of = |it: &Estimate| it.upper - it.lower;
        let counted = (self.keys.as_ref().map(Registers::distinct))
            .filter(|counted| saturated || width_of(counted) < width_of(&distinct));

        let mut sizes = BTreeMap::new();
        let small = em::sizes(&sample);
        for (size, keys) in small.iter().map(|&(size, rate)| (size, rate * width)) {
            *sizes.entry(size).or_default() += keys;
        }
        let mut sum = Estimate::exact(concentration_of(&small) * width);
        let most = light as f64 * (self.light.largest().packets.max(1) as f64).log2();
        (sum.lower, sum.upper) = match spread(&sample).filter(|_| !saturated) {
            Some(spread) => (sum.estimate - spread * width, sum.estimate + spread * width),
            None => (0.0, most),
        };
        // A shed packet adds most if it belongs to the largest key that may have lost any.
        let largest_loser = named().filter(|size| size.upper > size.lower);
        let largest_loser = largest_loser.fold(self.unnamed_at_most().packets, |most, size| {
            most.max(size.upper)
        });
        sum.upper += shed as f64 * (largest_loser.max(1) as f64 * std::f64::consts::E).log2();
        for size in named() {
            *sizes.entry(size.estimate).or_default() += 1.0;
            sum.estimate += concentration(size.estimate as f64);
            sum.lower += concentration(size.lower as f64);
            sum.upper += concentration(size.upper as f64);
        }
        let diversity = Diversity {
            distinct: counted.unwrap_or(distinct),
            is_counted_apart: counted.is_some(),
            entropy_bits: entropy(sum, self.total().packets),
            certain: false,
            saturated,
            lacks_entropy: false,
        };
        Some(Distribution {
            sizes,
            diversity,
            ..Distribution::default()
        })
    }
}

/// Linear counting of the keys behind `width` counters that hold `weight`, from a sample of them.
fn unnamed_keys(sample: &[u64], width: f64, weight: u64) -> Estimate {
    let empty = sample.iter().filter(|&&counter| counter == 0).count() as u64;
    let (size, used) = (sample.len() as f64, sample.len() as u64 - empty);
    let keys = |load: f64| ((load * width).round() as u64).clamp(used, weight.max(used));
    if sample.is_empty() {
        return Estimate {
            upper: weight,
            ..Estimate::default()
        };
    }
    let load = em::load(empty as f64 / size, sample.len());
    let [lower, upper] = if empty.min(used) < 100 {
        // Few counters are empty, or few are not, so their number is a Poisson count.
        let count = widen(Estimate::exact(empty.min(used)), 1.0, 1.0);
        let loads = [count.upper, count.lower].map(|count| (count as f64 / size).min(1.0));
        match empty < used {
            true => loads.map(|empty| -empty.ln()),
            false => [loads[1], loads[0]].map(|used| -(1.0 - used).ln()),
        }
    } else {
        let deviation = (load.exp_m1() / size - load / width).sqrt();
        [-1.0, 1.0].map(|side| load + side * DEVIATIONS * deviation)
    };
    Estimate {
        estimate: keys(load),
        lower: keys(lower.min(load)),
        upper: keys(upper.max(load)),
    }
}

fn concentration_of(sizes: &[(u64, f64)]) -> f64 {
    let terms = sizes
        .iter()
        .map(|&(size, rate)| rate * concentration(size as f64));
    terms.sum()
}

/// How far off the concentration of one counter's keys may be.
fn spread(sample: &[u64]) -> Option<f64> {
    let length = Some(sample.len() / PARTS).filter(|&length| length > 0)?;
    let parts = sample.chunks_exact(length).take(PARTS);
    let parts: Vec<f64> = parts
        .map(|part| concentration_of(&em::sizes(part)))
        .collect();
    let mean = parts.iter().sum::<f64>() / PARTS as f64;
    let squares: f64 = parts.iter().map(|part| (part - mean).powi(2)).sum();
    Some(PART_DEVIATIONS * (squares / (PARTS * (PARTS - 1)) as f64).sqrt())
}
