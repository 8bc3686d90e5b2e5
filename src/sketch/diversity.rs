//! What a sketch says about all of its keys together.

use std::collections::BTreeMap;

use super::Estimate;

/// How many keys there are, and how evenly the weight is spread over them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Diversity {
    pub distinct: Estimate,
    /// Shannon entropy of the keys' shares of the weight.
    pub entropy_bits: Estimate<f64>,
    /// Otherwise the bounds are 99% intervals.
    pub certain: bool,
    /// Whether there are too many keys for the sketch to count them well.
    pub saturated: bool,
    /// Whether the number of keys is good all the same, because something else counted them.
    pub is_counted_apart: bool,
    /// Whether the entropy is unknown.
    pub lacks_entropy: bool,
}

/// How many keys have each size.
#[derive(Clone, Debug, Default)]
pub(crate) struct Distribution {
    pub sizes: BTreeMap<u64, f64>,
    pub diversity: Diversity,
    /// Whether only the number of keys is known, and not their sizes.
    pub only_counted: bool,
    /// The sizes are judged from one key in this many. 0 if that is no issue.
    pub thinning: u64,
}

impl Distribution {
    /// That of sizes which are all known.
    pub fn exact(sizes: impl IntoIterator<Item = u64>) -> Self {
        let mut all = Self::default();
        let (mut keys, mut total, mut sum) = (0, 0u64, 0.0);
        for size in sizes.into_iter().filter(|&size| size > 0) {
            *all.sizes.entry(size).or_default() += 1.0;
            (keys, total) = (keys + 1, total.saturating_add(size));
            sum += concentration(size as f64);
        }
        all.diversity = Diversity {
            distinct: Estimate::exact(keys),
            entropy_bits: entropy(Estimate::exact(sum), total),
            certain: true,
            ..Diversity::default()
        };
        all
    }
}

/// A key's term in the sum that entropy follows from. Keys of size 1 add nothing.
pub(crate) fn concentration(size: f64) -> f64 {
    size * size.max(1.0).log2()
}

/// The entropy of keys that weigh `total`, from the sum of their [`concentration`].
pub(crate) fn entropy(sum: Estimate<f64>, total: u64) -> Estimate<f64> {
    let total = total.max(1) as f64;
    let bits = |sum: f64| ((concentration(total) - sum) / total).clamp(0.0, total.log2());
    Estimate {
        estimate: bits(sum.estimate),
        lower: bits(sum.upper.max(sum.estimate)),
        upper: bits(sum.lower.min(sum.estimate)),
    }
}
