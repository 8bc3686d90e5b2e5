//! A tiny counter of distinct keys, which merges without loss and never fills up.
//!
//! One beside Elastic counts its flows over any time. In daemon mode, one on each path tells how
//! many keys only the fast path saw.
//!
//! From "HyperLogLog: the analysis of a near-optimal cardinality estimation algorithm".

use crate::sketch::Estimate;
use crate::sketch::hash::SplitMix;
use crate::sketch::sample::SampledSum;
use crate::sketch::skipper::DEVIATIONS;

const BITS: u32 = 12;
const COUNT: usize = 1 << BITS;
/// The relative variance of an estimate.
const VARIANCE: f64 = 1.08 / COUNT as f64;

#[derive(Clone)]
pub(crate) struct Registers(pub Box<[u8; COUNT]>);

impl Default for Registers {
    fn default() -> Self {
        Self(Box::new([0; COUNT]))
    }
}

impl Registers {
    pub const LARGEST_RANK: usize = 65 - BITS as usize;

    #[inline(always)]
    pub fn add(&mut self, hash: u64) {
        let hash = SplitMix(hash).next();
        let register = &mut self.0[hash as usize % COUNT];
        let rank = (hash | (COUNT as u64 - 1)).leading_zeros() as u8 + 1;
        *register = rank.max(*register);
    }

    pub fn merge(&mut self, other: &Self) {
        (self.0.iter_mut().zip(*other.0)).for_each(|(ours, theirs)| *ours = theirs.max(*ours));
    }

    /// Empty registers are weighed by a series that removes the bias of small counts.
    fn keys(&self) -> f64 {
        let used = self.0.iter().filter(|&&rank| rank > 0);
        let mut power = 1.0 - used.clone().count() as f64 / COUNT as f64;
        if power == 1.0 {
            return 0.0;
        }
        let mut empty = power;
        for doubling in 0..32 {
            power *= power;
            empty += power * f64::from(1u32 << doubling);
        }
        let sum: f64 = used.map(|&rank| (-f64::from(rank)).exp2()).sum();
        COUNT as f64 / (2.0 * std::f64::consts::LN_2) / (empty + sum / COUNT as f64)
    }

    /// The keys that it has seen, with a 99% interval.
    pub fn distinct(&self) -> Estimate {
        let (keys, margin) = (self.keys(), DEVIATIONS * VARIANCE.sqrt());
        Estimate {
            estimate: keys.round() as u64,
            lower: (keys / (1.0 + margin)) as u64,
            upper: (keys / (1.0 - margin)).ceil() as u64,
        }
    }

    /// The keys that `self` has seen and `known` has not, with a 99% interval.
    pub fn beyond(&self, known: &Self) -> Estimate {
        let mut both = known.clone();
        both.merge(self);
        let (known, both) = (known.keys(), both.keys());
        // The two estimates share most of their error. What is left grows in steps of this size.
        let (more, step) = ((both - known).max(0.0), VARIANCE * (known + both));
        let sum = SampledSum {
            seen: 0.0,
            missed: more,
            variance: more * step,
        };
        sum.interval(SampledSum::step(step.max(0.5)), 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn new_keys_are_covered_at_every_scale() {
        let (mut covered, mut trials) = (0, 0);
        for (known, new) in [(0, 3), (0, 50_000), (300, 40), (20_000, 30), (20_000, 9000)] {
            for seed in 0..60u64 {
                let [mut normal, mut fast] = <[Registers; 2]>::default();
                (0..known).for_each(|key| normal.add(seed << 32 | key));
                (known / 2..known + new).for_each(|key| fast.add(seed << 32 | key));
                let found = fast.beyond(&normal);
                assert!(
                    found.upper - found.lower <= (known + new) / 8 + 4,
                    "{found:?}"
                );
                (covered, trials) = (covered + u32::from(found.contains(new)), trials + 1);
            }
        }
        assert!(covered * 100 >= trials * 98, "{covered} of {trials}");
    }
}
