//! A sum of which a sample saw a part, and its 99% interval.
//!
//! An item that was kept with chance p stands for 1/p like it. What the sample missed is given a
//! gamma distribution of the estimated mean and variance. For the upper bound, the heaviest item
//! that could have been missed is added first.
//!
//! From "Confidence Intervals for Directly Standardized Rates: A Method Based on the Gamma
//! Distribution".

use crate::sketch::Estimate;
use crate::sketch::skipper::{DEVIATIONS, deviations_below, gamma_quantile};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct SampledSum {
    /// The weight that is known to be there.
    pub seen: f64,
    /// The estimate of the rest, and its variance.
    pub missed: f64,
    pub variance: f64,
}

impl SampledSum {
    #[inline]
    pub fn exact(weight: u64) -> Self {
        Self {
            seen: weight as f64,
            ..Self::default()
        }
    }

    /// What stands for a missed item, where a kept one would have stood for up to `step`.
    pub fn step(step: f64) -> Self {
        Self {
            seen: 0.0,
            missed: step,
            variance: step * step,
        }
    }

    pub fn estimate(self) -> f64 {
        self.seen + self.missed
    }

    /// The sum, now that it has survived a draw in which it had this chance.
    #[inline]
    pub fn kept_with(self, chance: f64) -> Self {
        if chance >= 1.0 {
            return self;
        }
        let estimate = self.estimate() / chance;
        Self {
            seen: self.seen,
            missed: estimate - self.seen,
            variance: self.variance / chance + estimate * estimate * (1.0 - chance),
        }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            seen: self.seen + other.seen,
            missed: self.missed + other.missed,
            variance: self.variance + other.variance,
        }
    }

    pub fn times(self, factor: f64) -> Self {
        Self {
            seen: self.seen * factor,
            missed: self.missed * factor,
            variance: self.variance * factor * factor,
        }
    }

    /// `unseen` stands for the heaviest item that may have been missed. A sum that came out largest
    /// among `rivals` like it was probably lucky, which its lower bound allows for.
    pub fn interval(self, unseen: Self, rivals: f64) -> Estimate {
        let quantile = |sum: Self, deviations: f64| match sum.missed > 0.0 && sum.variance > 0.0 {
            true => {
                sum.variance / sum.missed
                    * gamma_quantile(sum.missed.powi(2) / sum.variance, deviations)
            }
            false => sum.missed,
        };
        let more = self.plus(unseen);
        let above = quantile(more, DEVIATIONS).max(more.missed + DEVIATIONS * more.variance.sqrt());
        // Where the sample may hold all of a sum, what it missed is no gamma variable, and can be
        // nothing. The whole sum's own quantile allows for that.
        let whole = Self {
            seen: 0.0,
            missed: self.estimate(),
            ..self
        };
        let deviations = -deviations_below(rivals);
        let below = quantile(self, deviations).min(quantile(whole, deviations) - self.seen);
        let estimate = self.estimate().round() as u64;
        Estimate {
            estimate,
            lower: (self.seen.round() as u64)
                .saturating_add(below as u64)
                .min(estimate),
            // Counts are whole. Under 0.2, the chance that even one was missed is about 0.5%.
            upper: (self.seen.round() as u64)
                .saturating_add((above + 0.8) as u64)
                .max(estimate),
        }
    }
}

impl std::iter::Sum for SampledSum {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(Self::default(), Self::plus)
    }
}
