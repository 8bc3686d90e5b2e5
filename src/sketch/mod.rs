//! The algorithms, generic over keys. Nothing here starts a thread, does I/O or knows of OVS.

pub(crate) mod bandwidth;
pub(crate) mod batch;
pub(crate) mod classic;
mod diversity;
pub(crate) mod elastic;
mod em;
mod estimate;
mod fastpath;
pub(crate) mod flowradar;
pub(crate) mod hash;
pub(crate) mod linear;
mod prefault;
mod qmax;
mod registers;
pub(crate) mod rows;
pub(crate) mod sample;
pub(crate) mod skipper;
mod tables;
pub(crate) mod vector;
mod weight;

pub use bandwidth::Bandwidth;
pub use classic::{CountMin, CountSketch, SpaceSaving, UnivMon};
pub(crate) use diversity::{Distribution, Diversity, concentration, entropy};
pub use elastic::{
    Compression, Counter, Elastic, ElasticModel, ElasticSummary, TrafficCounter, Variant,
};
pub use estimate::Estimate;
pub use fastpath::FastPath;
pub(crate) use fastpath::{Overflow, TrafficPath};
pub use hash::{Key, KeyHasher};
pub use qmax::{AmortizedQMax, DecayedQMax, Lrfu, QMax, WindowForm, WindowQMax};
#[doc(hidden)]
pub use qmax::{Heap, Ranking, Reservoir, RisingQMax};
pub(crate) use registers::Registers;
pub(crate) use rows::Row;
pub use sample::{
    Aroma, BottomK, DistinctCount, DistinctWindow, NetworkWide, NetworkWideWindow,
    PriorityAggregation, PrioritySample, Sample,
};
pub use skipper::{Sampled, Skipper};
pub(crate) use tables::prefetch;
pub(crate) use weight::Measures;
pub use weight::{Traffic, Weight};

pub(crate) const MIN_MEMORY: usize = 4 << 10;
pub(crate) const MAX_MEMORY: usize = 256 << 20;

/// A sketch that sums a weight for each key.
pub trait WeightedSketch<K> {
    /// Adds `weight` to `key`. Sums stop at `u64::MAX` and never wrap.
    fn update(&mut self, key: &K, weight: u64);

    /// The weight added to `key` so far.
    fn estimate(&self, key: &K) -> Estimate;
}

/// Checks that a batch has one weight for each key.
fn check_batch<K, W>(keys: &[K], weights: &[W]) -> Result<(), Error> {
    require(
        keys.len() == weights.len(),
        "weights",
        "as many as the keys",
    )
}

fn check_memory(memory: usize) -> Result<(), Error> {
    let allowed = (MIN_MEMORY..=MAX_MEMORY).contains(&memory);
    require(allowed, "memory", "from 4 KiB to 256 MiB")
}

fn require(holds: bool, name: &'static str, expected: &'static str) -> Result<(), Error> {
    holds
        .then_some(())
        .ok_or(Error::Parameter { name, expected })
}

/// Why a sketch refused a request. The sketch is unchanged.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A parameter is out of range.
    #[error("{name} must be {expected}")]
    Parameter {
        /// The parameter's name.
        name: &'static str,
        /// The values that it may take.
        expected: &'static str,
    },
    /// The tables could not be allocated.
    #[error("out of memory for the sketch's tables")]
    OutOfMemory,
    /// A value is NaN, which has no rank.
    #[error("the value is not a number")]
    NotANumber,
    /// Two sketches cannot merge. The text names what differs.
    #[error("cannot merge sketches whose {0} differ")]
    Mismatch(&'static str),
}
