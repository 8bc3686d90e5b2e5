//! Samples, which answer for any set of keys that is chosen afterwards.

mod aggregation;
mod aroma;
mod bottom_k;
mod drawn;
mod entropy;
mod hashed;
mod packet_count;
mod priority;
mod sum;
mod sums;
#[cfg(test)]
mod tests;
mod window;

pub use aggregation::PriorityAggregation;
pub use aroma::Aroma;
pub(crate) use aroma::Contenders;
pub use bottom_k::{BottomK, DistinctCount, NetworkWide};
pub use drawn::Sample;
pub(crate) use drawn::{Design, Draw};
pub(crate) use entropy::entropy_of_samples;
pub(crate) use hashed::Hashed;
pub(crate) use packet_count::PacketCount;
pub use priority::PrioritySample;
pub(crate) use sum::SampledSum;
pub(crate) use sums::Sums;
pub use window::{DistinctWindow, NetworkWideWindow};

use super::{Error, require};

/// The spare room of every sample's q-MAX, as a share of its size.
const GAMMA: f64 = 0.5;

/// The q of the q-MAX for a sample of `q`. One more item gives the threshold.
fn with_threshold(q: usize) -> Result<usize, Error> {
    require((1..1 << 28).contains(&q), "q", "from 1 to 268435455")?;
    Ok(q + 1)
}

/// The size of the sample whose q-MAX has this many places.
fn size_within(places: usize) -> usize {
    (places.saturating_sub(4) as f64 / (1.0 + GAMMA)) as usize
}

/// Random bits as a number above 0 and at most 1.
#[inline(always)]
fn uniform(bits: u64) -> f64 {
    ((bits >> 11) + 1) as i64 as f64 / (1u64 << 53) as f64
}
