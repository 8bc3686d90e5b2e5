//! The samples that q-MAX keeps, as `--sketch` choices.

use super::traits::same_kind;
use super::{Input, Kind, Packet, Recorder, Sampled, Section, Setup, Unnamed};
use crate::packet::{FlowKey, Narrowing};
use crate::sketch::sample::{Design, Draw, Hashed};
use crate::sketch::{
    Compression, Distribution, Diversity, Error, MIN_MEMORY, Measures, PrioritySample, QMax,
    Sample, Traffic,
};
use crate::snapshot::wire::{Sink, Size, Source};
use crate::snapshot::{Counts, FormatError, Measure};

pub(super) const PRIORITY: Kind = Kind {
    name: "priority",
    about: "A priority sample: top, flow, changers and prefixes for any key and filter, afterwards",
    tag: *b"prio",
    default_memory: 4 << 20,
    min_memory: MIN_MEMORY,
    input: Input::Samples,
    record: |setup| {
        Ok(Box::new(PrioritySample::within(
            setup.memory,
            setup.randomness,
        )?))
    },
    decode: |source| decode(source, SampleOf::Traffic),
};

pub(super) const BOTTOM_K: Kind = Kind {
    name: "bottomk",
    about: "Bottom-k: top, flow, changers and prefixes, with a packet that several hosts saw counted once",
    tag: *b"botk",
    input: Input::EveryPacket,
    record: |setup| ByHash::record(setup, SampleOf::PacketsBySize),
    decode: |source| decode(source, SampleOf::PacketsBySize),
    ..PRIORITY
};

pub(super) const NETWORK_WIDE: Kind = Kind {
    name: "nwhh",
    about: "Network-wide heavy hitters: as bottomk, but all packets are equally likely",
    tag: *b"nwhh",
    record: |setup| ByHash::record(setup, SampleOf::Packets),
    decode: |source| decode(source, SampleOf::Packets),
    ..BOTTOM_K
};

pub(super) const DISTINCT: Kind = Kind {
    name: "distinct",
    about: "The flows of the smallest hashes: summary's distinct flows, in any mode and for any filter",
    tag: *b"dist",
    input: Input::EveryKey,
    record: |setup| ByHash::record(setup, SampleOf::Flows),
    decode: |source| decode(source, SampleOf::Flows),
    ..PRIORITY
};

/// What an IPv4 five-tuple takes, with its weight and priority.
const TYPICAL_DRAW_SIZE: usize = 28;

/// What a sample is of.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SampleOf {
    Traffic,
    PacketsBySize,
    Packets,
    Flows,
}

impl SampleOf {
    /// Snapshots compare their seeds for themselves.
    fn design(self) -> Design {
        match self {
            Self::Traffic => Design::Random,
            Self::PacketsBySize => Design::Hashed(0),
            Self::Packets | Self::Flows => Design::Uniform(0),
        }
    }
}

impl Recorder for PrioritySample<FlowKey, Traffic> {
    fn insert(&mut self, keys: &[FlowKey], weights: &[Traffic]) {
        (keys.iter().zip(weights)).for_each(|(&key, &weight)| self.add(key, weight));
    }

    fn drain(&mut self, _: &mut Counts) -> Box<dyn Section> {
        let sample = Self::sample(self);
        self.clear();
        Box::new(SampleSection {
            of: SampleOf::Traffic,
            sample,
        })
    }

    fn memory(&self) -> usize {
        Self::memory(self)
    }
}

struct ByHash {
    of: SampleOf,
    mask: Narrowing,
    /// Each key with its packet's length.
    sampler: Hashed<QMax<(FlowKey, u32)>>,
    offered: Traffic,
}

impl ByHash {
    fn record(setup: &Setup, of: SampleOf) -> Result<Box<dyn Recorder>, Error> {
        Ok(Box::new(Self {
            of,
            mask: Narrowing::new(setup.fields(), setup.key),
            sampler: Hashed::within(setup.memory, setup.seed)?,
            offered: Traffic::default(),
        }))
    }
}

impl Recorder for ByHash {
    fn insert(&mut self, keys: &[FlowKey], _: &[Traffic]) {
        keys.iter()
            .for_each(|key| self.sampler.add(key, 1.0, (*key, 0)));
    }

    fn insert_packets(&mut self, packets: &[Packet]) {
        for Packet { key, id } in packets {
            let weight = Traffic::frame(id.length);
            self.offered = self.offered.plus(weight);
            (self.sampler).add(
                &id.identity,
                self.of.design().size(weight),
                (self.mask.apply(*key), id.length),
            );
        }
    }

    fn drain(&mut self, _: &mut Counts) -> Box<dyn Section> {
        let offered = std::mem::take(&mut self.offered);
        let mut sample = (self.sampler).sample(Design::Uniform, offered, |(key, length)| {
            (key, Traffic::frame(length))
        });
        sample.design = self.of.design();
        self.sampler.clear();
        Box::new(SampleSection {
            of: self.of,
            sample,
        })
    }

    fn memory(&self) -> usize {
        self.sampler.memory()
    }
}

#[derive(Clone)]
pub(crate) struct SampleSection {
    of: SampleOf,
    sample: Sample<FlowKey, Traffic>,
}

impl SampleSection {
    /// Offers more traffic to a priority sample. `salt` should differ between snapshots.
    pub fn offer(&mut self, flows: &Unnamed, salt: u64) {
        self.sample.offer(flows, salt ^ self.sample.offered.bytes);
    }

    /// About the length of the encoding, once the sample is full.
    pub fn usual_size(&self) -> usize {
        self.sample.capacity * TYPICAL_DRAW_SIZE
    }

    fn write(&self, out: &mut impl Sink) {
        out.number(self.sample.capacity as u64);
        out.traffic(self.sample.offered);
        out.float(self.sample.threshold);
        out.number(self.sample.draws.len() as u64);
        for Draw {
            key,
            weight,
            priority,
        } in &self.sample.draws
        {
            out.key(key);
            out.traffic(*weight);
            out.float(*priority);
        }
    }
}

impl Section for SampleSection {
    fn duplicate(&self) -> Box<dyn Section> {
        Box::new(self.clone())
    }

    fn add(&mut self, other: &dyn Section) -> Result<Unnamed, Error> {
        self.sample.merge(&same_kind::<Self>(other)?.sample)?;
        Ok(Unnamed::new())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.write(out);
    }

    fn size(&self) -> usize {
        Size::of(|size| self.write(size))
    }

    fn shrink(&mut self, budget: usize, _: Compression) -> Unnamed {
        while let (size, count @ 1..) = (self.size(), self.sample.draws.len())
            && size > budget
        {
            self.sample.keep_largest(count * budget / size);
        }
        Unnamed::new()
    }

    fn sampled(&self, by: Measure, counts: &Counts) -> Option<Sampled> {
        let steepest = match (self.of, by) {
            (SampleOf::Flows, _) => return None,
            (SampleOf::Packets, _) => by.of(counts.heaviest_with_id()) as f64,
            (_, Measure::Packets) => (Traffic::PACKET_SIZE as f64).recip(),
            (_, Measure::Bytes) => 1.0,
        };
        Some(Sampled {
            sums: self.sample.sums(|traffic| by.of(traffic), steepest),
            offered: by.of(self.sample.offered),
        })
    }

    fn sampled_census(&self, matches: &dyn Fn(&FlowKey) -> bool) -> Option<Distribution> {
        (self.of == SampleOf::Flows).then(|| {
            let flows = self.sample.sums(|_| 1, 1.0);
            let diversity = Diversity {
                distinct: flows.estimate(matches),
                certain: flows.is_exact(),
                lacks_entropy: true,
                ..Diversity::default()
            };
            Distribution {
                diversity,
                only_counted: true,
                ..Distribution::default()
            }
        })
    }

    fn keys(&self) -> Box<dyn Iterator<Item = FlowKey> + '_> {
        Box::new(self.sample.draws.iter().map(|draw| draw.key))
    }
}

fn decode(source: &mut Source<'_>, of: SampleOf) -> Result<Box<dyn Section>, FormatError> {
    let (capacity, offered, threshold) = (source.capacity()?, source.traffic()?, source.float()?);
    let draws = source.list(|source| {
        Ok(Draw {
            key: source.key()?,
            weight: source.traffic()?,
            priority: source.float()?,
        })
    })?;
    let is_valid = |draw: &Draw<_, Traffic>| draw.weight.packets > 0 && draw.priority >= threshold;
    if !draws.iter().all(is_valid) || !draws.is_sorted_by(|a, b| a.priority >= b.priority) {
        return Err(FormatError::Damaged("its sample is not valid"));
    }
    let sample = Sample {
        draws,
        threshold,
        capacity,
        offered,
        design: of.design(),
    };
    Ok(Box::new(SampleSection { of, sample }))
}
