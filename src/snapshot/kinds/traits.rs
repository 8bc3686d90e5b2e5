//! What a monitor and a query need of a sketch.

use std::any::Any;

use crate::packet::{FlowKey, KeyMask, PacketId};
use crate::sketch::sample::Sums;
use crate::sketch::{
    Compression, Distribution, Diversity, Error, Estimate, KeyHasher, Skipper, Traffic,
};
use crate::snapshot::{Counts, Measure};

/// The options that shape one sketch.
pub(crate) struct Setup {
    pub memory: usize,
    pub seed: u64,
    /// Decides random choices, and differs between shards.
    pub randomness: u64,
    pub key: KeyMask,
    pub distinct: Option<KeyMask>,
    /// The memory of a priority sample behind the sketch, if it is to have one.
    pub sample_memory: Option<usize>,
    /// For a sketch that samples for itself, in sampled mode.
    pub skipper: Option<Skipper>,
    /// Whether it may be told to insert into its heavy part alone.
    pub may_shed: bool,
}

impl Setup {
    /// What the key of a [`Packet`] holds at least.
    pub fn fields(&self) -> KeyMask {
        self.key.union(&self.distinct.unwrap_or_default())
    }
}

/// A packet with the fields of `--key` and `--distinct`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Packet {
    pub key: FlowKey,
    pub id: PacketId,
}

/// Flows that have just lost their names, with what those had counted.
pub(crate) type Unnamed = Vec<(FlowKey, Traffic)>;

/// A sketch in a shard. It has the one way to insert that suits its kind's input, and that never
/// locks, allocates or makes a system call.
pub(crate) trait Recorder: Send {
    fn insert(&mut self, _keys: &[FlowKey], _weights: &[Traffic]) {}

    fn insert_packets(&mut self, _packets: &[Packet]) {}

    fn insert_at(&mut self, _time_ns: u64, _traffic: Traffic) {}

    /// Inserts more cheaply and less accurately, if the sketch has a way to.
    fn insert_overloaded(&mut self, keys: &[FlowKey], weights: &[Traffic]) {
        self.insert(keys, weights);
    }

    /// Takes out the contents. `counts` says how the sketch's input was sampled, and is told of
    /// what the sketch left out.
    fn drain(&mut self, counts: &mut Counts) -> Box<dyn Section>;

    /// The priority sample of all that it does not count by name.
    fn sample(&mut self) -> Option<&mut dyn Recorder> {
        None
    }

    /// The bytes that the tables take, those of such a sample included.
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
pub(crate) enum CannotAnswer {
    WrongSketch,
    Sampled,
    MaxCompressed,
    Undecoded,
}

/// A sketch in a snapshot.
pub(crate) trait Section: Any + Send + Sync {
    fn duplicate(&self) -> Box<dyn Section>;

    /// Adds a section of the same kind. Only Elastic tells of names that it drops.
    fn add(&mut self, other: &dyn Section) -> Result<Unnamed, Error>;

    /// Adds a section of other flows.
    fn add_disjoint(&mut self, other: &dyn Section) -> Result<Unnamed, Error> {
        self.add(other)
    }

    fn encode(&self, out: &mut Vec<u8>);

    /// The length of the encoding.
    fn size(&self) -> usize;

    /// Whether a reader that knows only the section's first form would misread it.
    fn is_extended(&self) -> bool {
        false
    }

    /// Gives up detail until the encoding fits `budget`, or there is none left.
    fn shrink(&mut self, budget: usize, how: Compression) -> Unnamed;

    /// Decides the random choices of the next `add` or `shrink`.
    fn salt(&mut self, _salt: u64) {}

    /// Lets a decoded section look up keys that it does not name.
    fn unlock(&mut self, _hasher: KeyHasher) {}

    fn flows(&self) -> Option<&dyn FlowSizes> {
        None
    }

    /// The sizes of flows, if it is a sample of their traffic.
    fn sampled(&self, _by: Measure, _counts: &Counts) -> Option<Sampled> {
        None
    }

    /// The sizes and the number of the flows that `matches` picks, if it is a sample of flows.
    fn sampled_census(&self, _matches: &dyn Fn(&FlowKey) -> bool) -> Option<Distribution> {
        None
    }

    /// The keys that an answer may show.
    fn keys(&self) -> Box<dyn Iterator<Item = FlowKey> + '_> {
        let named = |by| self.flows().into_iter().flat_map(move |it| it.named(by));
        Box::new((named(Measure::Packets).chain(named(Measure::Bytes))).map(|row| row.0))
    }

    /// How many flows have each number of packets.
    fn flow_distribution(&self, _counts: &Counts) -> Result<Distribution, CannotAnswer> {
        Err(CannotAnswer::WrongSketch)
    }

    fn flow_diversity(&self, counts: &Counts) -> Result<Diversity, CannotAnswer> {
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

/// The sizes of flows, as they reached a sketch. Lower bounds are certain, except in sketches
/// that decode their keys.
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

/// What a sample says about the sizes of flows.
pub(crate) struct Sampled {
    pub sums: Sums<FlowKey>,
    /// The weight that reached it, every copy of a packet included.
    pub offered: u64,
}

/// What a query must know about a sketch's sizes, besides each flow's.
#[derive(Clone, Copy, Default)]
pub(crate) struct Outline {
    pub total: u64,
    /// The most that one flow without a name weighs.
    pub unnamed_at_most: u64,
    /// The most that one sample weighed, or 1 if nothing was sampled.
    pub step: u64,
    /// Whether bounds are certain, apart from sampling.
    pub certain: bool,
    pub saturated: bool,
    /// Whether unnamed flows could be looked up with the seed.
    pub locked: bool,
    /// The weight that a sketch which decodes its keys failed to, if that is worth telling.
    pub undecoded: u64,
}
