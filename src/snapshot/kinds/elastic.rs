//! `--sketch elastic`: an Elastic Sketch of packets and bytes.

use super::traits::same_kind;
use super::{CannotAnswer, FlowSizes, Input, Kind, Outline, Recorder, Section, Unnamed};
use crate::packet::FlowKey;
use crate::sketch::elastic::{Light, NARROWEST_BITS, Shed};
use crate::sketch::{
    Compression, Distribution, Elastic, ElasticSummary, Error, Estimate, KeyHasher, MAX_MEMORY,
    MIN_MEMORY, Measures, PrioritySample, Registers, Row, Traffic,
};
use crate::snapshot::wire::{Sink, Size, Source};
use crate::snapshot::{Counts, FormatError, Measure};

pub(crate) type FlowSummary = ElasticSummary<FlowKey, Traffic>;

const WIDEST_BITS: u32 = (MAX_MEMORY / 8).ilog2();

pub(super) const KIND: Kind = Kind {
    name: "elastic",
    about: "Elastic Sketch: top, flow, changers, summary, sizes, prefixes",
    tag: *b"elas",
    default_memory: 4 << 20,
    min_memory: MIN_MEMORY,
    input: Input::Samples,
    record: |setup| {
        let sample = |memory| PrioritySample::within(memory, setup.randomness);
        Ok(Box::new(Counting {
            sketch: Elastic::with_shedding(setup.memory, setup.seed, setup.may_shed)?,
            rest: Rest {
                sample: setup.sample_memory.map(sample).transpose()?,
                keys: Registers::default(),
            },
        }))
    },
    decode: |source| Ok(Box::new(decode_summary(source)?)),
};

struct Counting {
    sketch: Elastic<FlowKey>,
    rest: Rest,
}

/// Takes all weight that the sketch does not count by name.
struct Rest {
    sample: Option<PrioritySample<FlowKey, Traffic>>,
    /// The named keys join these when the sketch is drained, so a hit costs nothing here.
    keys: Registers,
}

impl Rest {
    #[inline(always)]
    fn offer(&mut self) -> impl FnMut(&FlowKey, u64, Traffic) {
        #[inline(always)]
        move |key, hash, weight| {
            self.keys.add(hash);
            if let Some(sample) = &mut self.sample {
                sample.add(*key, weight);
            }
        }
    }
}

impl Recorder for Counting {
    fn insert(&mut self, keys: &[FlowKey], weights: &[Traffic]) {
        self.sketch.insert_all(keys, weights, self.rest.offer());
    }

    fn insert_overloaded(&mut self, keys: &[FlowKey], weights: &[Traffic]) {
        self.sketch
            .insert_heavy_only(keys, weights, self.rest.offer());
    }

    fn drain(&mut self, counts: &mut Counts) -> Box<dyn Section> {
        let (mut summary, mut keys) = (self.sketch.summary(), self.rest.keys.clone());
        (summary.rows.iter()).for_each(|row| keys.add(row.hash));
        summary.keys = Some(keys);
        self.sketch.clear();
        self.rest.keys.0.fill(0);
        counts.shed_packets = summary.shed.total().packets;
        Box::new(summary)
    }

    fn sample(&mut self) -> Option<&mut dyn Recorder> {
        Some(self.rest.sample.as_mut()?)
    }

    fn memory(&self) -> usize {
        self.sketch.memory() + self.rest.sample.as_ref().map_or(0, PrioritySample::memory)
    }

    fn heavy_slots(&self) -> Option<[usize; 2]> {
        Some([self.sketch.slots(), self.sketch.slots_wanted()])
    }

    fn resize(&mut self, slots: usize) -> Result<(), Error> {
        self.sketch.resize(slots, self.rest.offer())
    }
}

impl Section for FlowSummary {
    fn duplicate(&self) -> Box<dyn Section> {
        Box::new(self.clone())
    }

    fn add(&mut self, other: &dyn Section) -> Result<Unnamed, Error> {
        self.merge_and_tell(same_kind(other)?, Compression::Sum)
    }

    fn add_disjoint(&mut self, other: &dyn Section) -> Result<Unnamed, Error> {
        self.merge_and_tell(same_kind(other)?, Compression::Max)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        encode_light(&self.light, out);
        encode_rest(self, out);
    }

    fn size(&self) -> usize {
        sizes(self).iter().sum()
    }

    fn is_extended(&self) -> bool {
        self.shed != Shed::default()
    }

    /// Halves the light part or drops the smallest rows, whichever takes more room.
    fn shrink(&mut self, budget: usize, how: Compression) -> Unnamed {
        let mut unnamed = Unnamed::new();
        loop {
            let ([light, rows], can_fold) = (sizes(self), self.light.width_bits > NARROWEST_BITS);
            if light + rows <= budget || (self.rows.is_empty() && !can_fold) {
                return unnamed;
            } else if can_fold && (light >= rows || self.rows.is_empty()) {
                self.compress(1, how);
            } else {
                unnamed.extend(self.keep_largest(self.rows.len() * 3 / 4));
            }
        }
    }

    fn unlock(&mut self, hasher: KeyHasher) {
        self.hasher = Some(hasher);
    }

    fn flows(&self) -> Option<&dyn FlowSizes> {
        Some(self)
    }

    fn flow_distribution(&self, counts: &Counts) -> Result<Distribution, CannotAnswer> {
        if counts.is_sampled() {
            return Err(CannotAnswer::Sampled);
        }
        self.distribution().ok_or(CannotAnswer::MaxCompressed)
    }

    fn change_to(&self, later: &dyn Section, by: Measure) -> Option<Estimate> {
        self.total_change(same_kind(later).ok()?, |traffic| by.of(traffic))
    }
}

impl FlowSizes for FlowSummary {
    fn named(&self, by: Measure) -> Box<dyn Iterator<Item = (FlowKey, Estimate)> + '_> {
        Box::new((self.rows.iter()).map(move |row| (row.key, row.weight.map(|it| by.of(it)))))
    }

    fn sizer(&self, by: Measure) -> Box<dyn Fn(&FlowKey) -> Estimate + '_> {
        let lookup = self.lookup();
        Box::new(move |key| lookup(key).map(|traffic| by.of(traffic)))
    }

    fn shared(&self, key: &FlowKey, by: Measure) -> u64 {
        by.of(self.light_counter(key))
    }

    fn outline(&self, by: Measure, counts: &Counts) -> Outline {
        Outline {
            total: by.of(self.total()),
            unnamed_at_most: by.of(self.unnamed_at_most()),
            step: counts.step(by),
            certain: true,
            saturated: self.is_saturated(),
            locked: self.hasher.is_none(),
            undecoded: 0,
        }
    }
}

/// The bytes of the light part, and of the rest.
fn sizes(flows: &FlowSummary) -> [usize; 2] {
    let (mut light, mut rest) = (Size(0), Size(0));
    encode_light(&flows.light, &mut light);
    encode_rest(flows, &mut rest);
    [light.0, rest.0]
}

fn encode_light(light: &Light<Traffic>, out: &mut impl Sink) {
    out.number(light.width_bits.into());
    out.traffic(light.total);
    out.sparse(&light.counters, Sink::traffic);
}

fn encode_rest(flows: &FlowSummary, out: &mut impl Sink) {
    out.number(flows.capacity as u64);
    out.number(flows.rows.len() as u64);
    for Row { key, hash, weight } in &flows.rows {
        out.key(key);
        out.number(hash >> (64 - flows.light.width_bits));
        out.traffic(weight.lower);
        out.traffic(weight.estimate.minus(weight.lower));
        out.traffic(weight.upper.minus(weight.estimate));
    }
    if flows.is_extended() {
        out.traffic(flows.shed.discarded);
        out.traffic(flows.shed.inherited);
        out.traffic(flows.shed.most_of_one_key);
    }
}

pub(super) fn decode_summary(source: &mut Source<'_>) -> Result<FlowSummary, FormatError> {
    let width_bits = source.up_to(WIDEST_BITS as usize)? as u32;
    if width_bits < NARROWEST_BITS {
        return Err(FormatError::Damaged("its light part has a wrong width"));
    }
    let total = source.traffic()?;
    let width = usize::from(!total.is_zero()) << width_bits;
    let light = Light {
        counters: source.sparse(width, Source::traffic)?,
        rows: 1,
        width_bits,
        total,
    };
    let (capacity, rows) = source.rows(|source| {
        let cell = source.up_to((1 << width_bits) - 1)? as u64;
        Ok((cell << (64 - width_bits), source.bounds(Source::traffic)?))
    })?;
    let shed = match source.0 {
        [] => Shed::default(),
        _ => Shed {
            discarded: source.traffic()?,
            inherited: source.traffic()?,
            most_of_one_key: source.traffic()?,
        },
    };
    Ok(FlowSummary {
        rows,
        capacity,
        light,
        shed,
        keys: None,
        hasher: None,
    })
}
