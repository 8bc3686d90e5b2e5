//! 99% intervals for sampled sums.
//!
//! A sampled sum has independent terms, none above some `step`. It strays no more than `step` times
//! a Poisson count with the same mean, so Garwood's interval for that count covers it, however the
//! key's packets were spread over the sampling rates. The quantiles use Wilson and Hilferty's
//! approximation.

use crate::sketch::Estimate;

/// 0.5% of a normal distribution lies above this many standard deviations.
pub(crate) const DEVIATIONS: f64 = 2.5758;

/// As [`widen`], but a sum whose samples stand only for themselves stays as it is.
pub(crate) fn widen_if_sampled(counted: Estimate, step: u64, rivals: f64) -> Estimate {
    if step > 1 {
        widen(counted, step as f64, rivals)
    } else {
        counted
    }
}

/// Widens bounds on a sampled sum to a 99% interval for the sum before sampling.
///
/// A key that is shown because it came out largest among `rivals` keys of its size was probably
/// lucky. Its lower bound is then set at 1/`rivals` of the usual risk.
pub(crate) fn widen(sampled: Estimate, step: f64, rivals: f64) -> Estimate {
    let quantile = |count, deviations| step * gamma_quantile(count, deviations);
    let below = deviations_below(rivals);
    let lower = match sampled.lower {
        0 => 0.0,
        lower => quantile(lower as f64 / step, -below),
    };
    let upper = quantile(sampled.upper as f64 / step + 1.0, DEVIATIONS);
    Estimate {
        estimate: sampled.estimate,
        lower: (lower as u64).min(sampled.lower),
        upper: (upper.ceil() as u64).max(sampled.upper),
    }
}

/// The quantile of the gamma distribution of this shape, at so many normal deviations.
pub(crate) fn gamma_quantile(shape: f64, deviations: f64) -> f64 {
    let root = 1.0 - 1.0 / (9.0 * shape) + deviations / (3.0 * shape.sqrt());
    shape * root.max(0.0).powi(3)
}

/// How far down a lower bound lies, for the luckiest of `rivals`.
pub(crate) fn deviations_below(rivals: f64) -> f64 {
    (DEVIATIONS.powi(2) + 2.0 * rivals.max(1.0).ln()).sqrt()
}
