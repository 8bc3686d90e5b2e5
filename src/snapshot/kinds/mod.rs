//! The `--sketch` choices. Each has a [`Recorder`] that counts, and a [`Section`] that it yields.

mod elastic;
mod listed;
mod prefixes;
mod traits;

use std::fmt;

pub(crate) use prefixes::{PrefixCounts, prefix_lengths};
pub(crate) use traits::{FlowSizes, Obstacle, Outline, Recorder, Section, Setup};

use super::FormatError;
use super::format::Tag;
use super::wire::Source;
use crate::sketch::Error;

pub(crate) struct Kind {
    pub name: &'static str,
    pub about: &'static str,
    pub(super) tag: Tag,
    pub default_memory: usize,
    pub least_memory: usize,
    /// Whether, in sampled mode, it is given every packet and samples for itself.
    pub samples_itself: bool,
    pub record: fn(&Setup) -> Result<Box<dyn Recorder>, Error>,
    pub(super) decode: fn(&mut Source<'_>) -> Result<Box<dyn Section>, FormatError>,
}

pub(crate) const ELASTIC: &Kind = &elastic::KIND;
pub(crate) const PREFIXES: &Kind = &prefixes::KIND;

/// A query is answered by the first of a snapshot's sketches that can.
pub(crate) const KINDS: &[&Kind] = &[
    ELASTIC,
    &listed::CONSERVATIVE,
    &listed::COUNT_MIN,
    &listed::SPACE_SAVING,
    &listed::COUNT_SKETCH,
    &listed::COUNT_SKETCH_L2,
    &listed::UNIVMON,
    PREFIXES,
];

impl Kind {
    pub fn named(name: &str) -> Option<&'static Self> {
        KINDS.iter().copied().find(|kind| kind.name == name)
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
