//! The total change between two summaries: the sum of every key's change, up or down.
//!
//! Keys that share a counter may change in opposite directions, so the counters' changes add up
//! to too little. A counter's change is a Poisson sum of its keys' changes, though. The logarithm
//! of its characteristic function φ therefore describes the keys one by one, and since
//! |x| = (2/π) ∫ (1 − cos tx) / t² dt, what cancelled is (2/π) ∫ (Re φ − 1 − ln |φ|) / t² dt for
//! each counter.

use std::collections::BTreeMap;
use std::f64::consts::FRAC_2_PI;

use super::ElasticSummary;
use super::light::first_cell;
use crate::sketch::rows::{self, Row};
use crate::sketch::{Estimate, Key, Weight};

/// The integral is taken in steps of this much in ln t, down from the highest t.
const STEP: f64 = 0.1;
const HIGHEST: f64 = 50.0;

impl<K: Key, W: Weight> ElasticSummary<K, W> {
    /// The total change by `measure` from `self` to `later`, with certain bounds. `None` unless
    /// all weight is in rows, or in counters that are sums.
    pub(crate) fn total_change(
        &self,
        later: &Self,
        measure: impl Fn(W) -> u64,
    ) -> Option<Estimate> {
        let sides = [(self, later, -1), (later, self, 1)];
        if !(sides.iter()).all(|(it, ..)| it.light.holds_sums() && it.shed.total().is_zero()) {
            return None;
        }
        let width_bits = self.light.width_bits.min(later.light.width_bits);
        let mut cells = vec![0i128; 1 << width_bits];
        // The change of the keys that both know exactly, and the weight of all others.
        let (mut known, mut shared) = (0, 0);
        for (summary, other, sign) in sides {
            let light = &summary.light;
            for (cell, &counter) in light
                .counters
                .iter()
                .take(1 << light.width_bits)
                .enumerate()
            {
                cells[cell >> (light.width_bits - width_bits)] +=
                    sign * i128::from(measure(counter));
            }
            shared += u128::from(measure(light.total));
            let exactly =
                |size: Estimate<W>| (size.lower == size.upper).then(|| measure(size.lower));
            for Row { key, hash, weight } in &summary.rows {
                let absent = other.light.total.is_zero().then_some(0);
                let there = rows::find(&other.rows, key).map_or(absent, exactly);
                if let (Some(here), Some(there)) = (exactly(*weight), there) {
                    known += u128::from(here.saturating_sub(there));
                } else {
                    cells[first_cell(*hash, width_bits)] +=
                        sign * i128::from(measure(weight.lower));
                    shared += u128::from(measure(weight.lower));
                }
            }
        }
        let lower = known + cells.iter().map(|cell| cell.unsigned_abs()).sum::<u128>();
        let upper = known + shared;
        let total = Estimate {
            estimate: (lower + cancelled(&cells) as u128).min(upper),
            lower,
            upper,
        };
        Some(total.map(|total| total.try_into().unwrap_or(u64::MAX)))
    }
}

/// The change that cancelled within counters.
fn cancelled(cells: &[i128]) -> f64 {
    let count = cells.len() as f64;
    let mut shares = BTreeMap::new();
    for &cell in cells {
        *shares.entry(cell).or_insert(0.0) += 1.0 / count;
    }
    let mean = cells.iter().map(|cell| cell.abs() as f64).sum::<f64>() / count;
    let frequencies = (0..).map(|step| HIGHEST * (-STEP * f64::from(step)).exp());
    let term = |t: f64| {
        let (mut real, mut imaginary) = (0.0, 0.0);
        for (&cell, share) in &shares {
            let (sine, cosine) = (t * cell as f64).sin_cos();
            (real, imaginary) = (real + share * cosine, imaginary + share * sine);
        }
        // Anything smaller is lost in the noise of so many counters.
        let modulus = real.hypot(imaginary).max(count.sqrt().recip());
        (real - 1.0 - modulus.ln()) / t * STEP
    };
    let frequencies = frequencies.take_while(|t| t * mean > 1e-4);
    count * FRAC_2_PI * frequencies.map(term).sum::<f64>().max(0.0)
}
