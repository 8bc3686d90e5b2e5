//! The `--sketch` choices. Each has a [`Recorder`] that counts, and a [`Section`] that it yields.

mod aggregates;
mod aroma;
mod arrays;
mod bandwidth;
mod classic;
mod elastic;
mod flowradar;
mod prefixes;
mod sample_section;
mod traits;

use std::fmt;

pub(crate) use aggregates::Aggregates;
pub(super) use aggregates::{decode_sums, encode_sums};
pub(crate) use aroma::AromaSamples;
pub(crate) use arrays::Arrays;
pub(crate) use bandwidth::{TICK_NS, TrafficSeries};
pub(crate) use elastic::FlowSummary;
pub(super) use flowradar::NO_NORMAL_PATH;
pub(crate) use prefixes::{PrefixCounts, prefix_lengths};
pub(crate) use sample_section::SampleSection;
pub(crate) use traits::{
    CannotAnswer, FlowSizes, Outline, Packet, Recorder, Sampled, Section, Setup, Unnamed,
};

use super::FormatError;
use super::wire::{Source, Tag};
use crate::sketch::Error;

pub(crate) struct Kind {
    pub name: &'static str,
    pub about: &'static str,
    pub(super) tag: Tag,
    pub default_memory: usize,
    pub min_memory: usize,
    pub input: Input,
    pub record: fn(&Setup) -> Result<Box<dyn Recorder>, Error>,
    pub(super) decode: fn(&mut Source<'_>) -> Result<Box<dyn Section>, FormatError>,
}

/// What a sketch is given.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Input {
    /// The keys that sampling lets through, with their weights.
    Samples,
    /// The same, but in sampled mode every key, which it samples for itself.
    OwnSamples,
    /// Every key, in every mode.
    EveryKey,
    /// Every packet with its id, so that one which was seen twice counts once.
    EveryPacket,
    /// Every packet with all of its key's fields, in every mode.
    EveryPair,
    /// The time and the traffic of each batch.
    Times,
}

pub(crate) const AROMA: &Kind = &aroma::KIND;
pub(crate) const BANDWIDTH: &Kind = &bandwidth::KIND;
pub(crate) const PRIORITY: &Kind = &sample_section::PRIORITY;
pub(crate) const ELASTIC: &Kind = &elastic::KIND;
pub(crate) const PREFIXES: &Kind = &prefixes::KIND;
pub(crate) const TWO_LEVEL: &Kind = &arrays::TWO_LEVEL;

/// The normal-path sketches of SketchVisor's paper.
pub(crate) const SKETCHVISOR: &[&Kind] = &[
    &arrays::DELTOID,
    &arrays::REVERSIBLE,
    &flowradar::KIND,
    &classic::UNIVMON,
    TWO_LEVEL,
    &arrays::FM,
    &arrays::K_MIN,
    &arrays::LINEAR_COUNTING,
    &arrays::MRAC,
];

/// A query is answered by the first of a snapshot's sketches that can.
pub(crate) const KINDS: &[&Kind] = &[
    ELASTIC,
    &flowradar::KIND,
    &arrays::DELTOID,
    &classic::CONSERVATIVE,
    &classic::COUNT_MIN,
    &classic::SPACE_SAVING,
    &classic::COUNT_SKETCH,
    &classic::COUNT_SKETCH_L2,
    &arrays::REVERSIBLE,
    &classic::UNIVMON,
    PREFIXES,
    PRIORITY,
    &aggregates::KIND,
    AROMA,
    &sample_section::BOTTOM_K,
    &sample_section::NETWORK_WIDE,
    &sample_section::DISTINCT,
    TWO_LEVEL,
    &arrays::FM,
    &arrays::LINEAR_COUNTING,
    &arrays::K_MIN,
    &arrays::MRAC,
    BANDWIDTH,
];

impl Kind {
    pub fn named(name: &str) -> Option<&'static Self> {
        KINDS.iter().copied().find(|kind| kind.name == name)
    }

    /// Whether a packet that several points saw counts once.
    pub fn counts_once(&self) -> bool {
        self.input == Input::EveryPacket
    }

    /// Whether it is given packets, and not keys.
    pub fn takes_packets(&self) -> bool {
        matches!(self.input, Input::EveryPacket | Input::EveryPair)
    }

    /// Its place in [`KINDS`].
    pub fn rank(&self) -> Option<usize> {
        KINDS.iter().position(|&kind| kind == self)
    }
}

impl PartialEq for Kind {
    fn eq(&self, other: &Self) -> bool {
        self.tag == other.tag
    }
}

impl fmt::Debug for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

/// The most that each of several parts may take, if those that need less leave the rest to others.
pub(super) fn fair_share(mut sizes: Vec<usize>, mut budget: usize) -> usize {
    sizes.sort_unstable();
    for (at, &size) in sizes.iter().enumerate() {
        if size > budget / (sizes.len() - at) {
            return budget / (sizes.len() - at);
        }
        budget -= size;
    }
    usize::MAX
}
