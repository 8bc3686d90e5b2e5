//! What a monitor and a query need of a sketch.

use std::any::Any;

use super::PrefixCounts;
use crate::packet::{FlowKey, KeyMask};
use crate::sketch::{
    Compression, Distribution, Diversity, Error, Estimate, KeyHasher, Skipper, Traffic,
};
use crate::snapshot::{Counts, Measure};

/// The options that shape one sketch.
pub(crate) struct Setup {
    pub memory: usize,
    pub seed: u64,
    pub key: KeyMask,
    /// For a sketch that samples for itself, in sampled mode.
    pub skipper: Option<Skipper>,
    /// Whether it may be told to insert into its heavy part alone.
    pub may_shed: bool,
}

/// A sketch in a shard. `insert` never locks, allocates or makes a system call.
pub(crate) trait Recorder: Send {
    fn insert(&mut self, keys: &[FlowKey], weights: &[Traffic]);

    /// Inserts more cheaply and less accurately, if the sketch has a way to.
    fn insert_overloaded(&mut self, keys: &[FlowKey], weights: &[Traffic]) {
        self.insert(keys, weights);
    }

    /// Takes out the contents. `counts` says how the sketch's input was sampled, and is told of
    /// what the sketch left out.
    fn drain(&mut self, counts: &mut Counts) -> Box<dyn Section>;

    /// The bytes that the tables take.
    fn memory(&self) -> usize;

    /// If the sketch has a heavy part: its slots, and as many as would suit its contents.
    fn heavy_slots(&self) -> Option<[usize; 2]> {
        None
    }

    /// Gives a heavy part about this many slots. It allocates.
    fn resize(&mut self, _slots: usize) -> Result<(), Error> {
        Ok(())
    }
}

/// Why a sketch cannot answer a question.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Obstacle {
    WrongSketch,
    Sampled,
    MaxCompressed,
}

/// A sketch in a snapshot.
pub(crate) trait Section: Any + Send + Sync {
    fn duplicate(&self) -> Box<dyn Section>;

    /// Adds a section of the same kind that counted other packets.
    fn add(&mut self, other: &dyn Section) -> Result<(), Error>;

    fn encode(&self, out: &mut Vec<u8>);

    /// The length of the encoding.
    fn size(&self) -> usize;

    /// Whether a reader that knows only the section's first form would misread it.
    fn is_extended(&self) -> bool {
        false
    }

    /// Gives up detail until the encoding fits `budget`, or there is none left.
    fn shrink(&mut self, budget: usize, how: Compression);

    /// Lets a decoded section look up keys that it does not name.
    fn unlock(&mut self, hasher: KeyHasher);

    fn flows(&self) -> Option<&dyn FlowSizes> {
        None
    }

    fn prefixes(&self) -> Option<&PrefixCounts> {
        None
    }

    /// How many flows have each number of packets.
    fn flow_distribution(&self, _counts: &Counts) -> Result<Distribution, Obstacle> {
        Err(Obstacle::WrongSketch)
    }

    fn flow_diversity(&self, counts: &Counts) -> Result<Diversity, Obstacle> {
        Ok(self.flow_distribution(counts)?.diversity)
    }

    /// The sum of every flow's change from `self` to `later`, if unnamed flows can be allowed for.
    fn change_to(&self, _later: &dyn Section, _by: Measure) -> Option<Estimate> {
        None
    }
}

/// `other` as the type of section that it was paired with.
pub(super) fn same_kind<S: Section>(other: &dyn Section) -> Result<&S, Error> {
    (other as &dyn Any)
        .downcast_ref()
        .ok_or(Error::Mismatch("kinds"))
}

/// The sizes of flows, as they reached a sketch. Lower bounds are certain.
pub(crate) trait FlowSizes {
    fn named(&self, by: Measure) -> Box<dyn Iterator<Item = (FlowKey, Estimate)> + '_>;

    /// Gives the size of any flow.
    fn sizer(&self, by: Measure) -> Box<dyn Fn(&FlowKey) -> Estimate + '_>;

    /// What a flow's shared counter holds, if the sketch has such.
    fn shared(&self, _key: &FlowKey, _by: Measure) -> u64 {
        0
    }

    fn outline(&self, by: Measure, counts: &Counts) -> Outline;
}

/// What a query must know about a sketch's sizes, besides each flow's.
#[derive(Clone, Copy)]
pub(crate) struct Outline {
    pub total: u64,
    /// The most that one flow without a name weighs.
    pub unnamed_at_most: u64,
    /// The most that one sample weighed, or 1 if nothing was sampled.
    pub step: u64,
    /// Whether upper bounds are certain, apart from sampling.
    pub certain: bool,
    pub saturated: bool,
    /// Whether unnamed flows could be looked up with the seed.
    pub locked: bool,
}
