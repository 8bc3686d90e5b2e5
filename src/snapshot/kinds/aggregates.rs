//! `--sketch pba`: priority-based aggregation, of packets and of bytes.

use super::traits::same_kind;
use super::{Input, Kind, Recorder, Sampled, Section, Unnamed};
use crate::packet::FlowKey;
use crate::sketch::sample::{SampledSum, Sums};
use crate::sketch::{Compression, Error, MIN_MEMORY, Measures, PriorityAggregation, Traffic};
use crate::snapshot::wire::{Sink, Size, Source};
use crate::snapshot::{Counts, FormatError, Measure};

pub(super) const KIND: Kind = Kind {
    name: "pba",
    about: "Priority-based aggregation: as priority, with one place for each flow",
    tag: *b"pbag",
    default_memory: 4 << 20,
    min_memory: 2 * MIN_MEMORY,
    input: Input::Samples,
    record: |setup| {
        let new = |seed| PriorityAggregation::within(setup.memory / 2, seed);
        Ok(Box::new(Aggregating {
            samples: [new(setup.randomness)?, new(!setup.randomness)?],
            offered: Traffic::default(),
        }))
    },
    decode: |source| {
        let (capacity, offered) = (source.capacity()?, source.traffic()?);
        let sums = [decode_sums(source)?, decode_sums(source)?];
        Ok(Box::new(Aggregates {
            sums,
            offered,
            capacity,
            salt: 0,
        }))
    },
};

struct Aggregating {
    /// In the order of [`Measure::BOTH`].
    samples: [PriorityAggregation<FlowKey>; 2],
    offered: Traffic,
}

impl Recorder for Aggregating {
    fn insert(&mut self, keys: &[FlowKey], weights: &[Traffic]) {
        for (key, &weight) in keys.iter().zip(weights) {
            self.offered = self.offered.plus(weight);
            (self.samples.iter_mut().zip(Measure::BOTH))
                .for_each(|(it, by)| it.add(key, by.of(weight)));
        }
    }

    fn drain(&mut self, _: &mut Counts) -> Box<dyn Section> {
        let sums = self.samples.each_ref().map(PriorityAggregation::sums);
        self.samples.iter_mut().for_each(PriorityAggregation::clear);
        let (offered, capacity) = (std::mem::take(&mut self.offered), self.samples[0].slots());
        Box::new(Aggregates {
            sums,
            offered,
            capacity,
            salt: 0,
        })
    }

    fn memory(&self) -> usize {
        self.samples.iter().map(PriorityAggregation::memory).sum()
    }
}

#[derive(Clone)]
pub(crate) struct Aggregates {
    /// In the order of [`Measure::BOTH`].
    pub sums: [Sums<FlowKey>; 2],
    pub offered: Traffic,
    /// The most flows that a merge keeps for each measure.
    pub capacity: usize,
    /// Not stored.
    pub salt: u64,
}

impl Aggregates {
    fn write(&self, out: &mut impl Sink) {
        out.number(self.capacity as u64);
        out.traffic(self.offered);
        self.sums.iter().for_each(|sums| encode_sums(sums, out));
    }
}

impl Section for Aggregates {
    fn duplicate(&self) -> Box<dyn Section> {
        Box::new(self.clone())
    }

    fn add(&mut self, other: &dyn Section) -> Result<Unnamed, Error> {
        let other: &Self = same_kind(other)?;
        self.offered = self.offered.plus(other.offered);
        self.capacity = self.capacity.max(other.capacity);
        for (ours, theirs) in self.sums.iter_mut().zip(&other.sums) {
            ours.merge(theirs);
            ours.thin(self.capacity, self.salt);
        }
        Ok(Unnamed::new())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.write(out);
    }

    fn size(&self) -> usize {
        Size::of(|size| self.write(size))
    }

    fn shrink(&mut self, budget: usize, _: Compression) -> Unnamed {
        while let (size, count @ 1..) = (
            self.size(),
            self.sums[0].rows.len().max(self.sums[1].rows.len()),
        ) && size > budget
        {
            (self.sums.iter_mut()).for_each(|sums| sums.thin(count * budget / size, self.salt));
        }
        Unnamed::new()
    }

    fn salt(&mut self, salt: u64) {
        self.salt = salt;
    }

    fn sampled(&self, by: Measure, _: &Counts) -> Option<Sampled> {
        Some(Sampled {
            sums: self.sums[by as usize].clone(),
            offered: by.of(self.offered),
        })
    }

    fn keys(&self) -> Box<dyn Iterator<Item = FlowKey> + '_> {
        Box::new(
            self.sums
                .iter()
                .flat_map(|sums| &sums.rows)
                .map(|row| row.0),
        )
    }
}

fn encode_sum(sum: SampledSum, out: &mut impl Sink) {
    out.number(sum.seen as u64);
    out.float(sum.missed);
    out.float(sum.variance);
}

fn decode_sum(source: &mut Source<'_>) -> Result<SampledSum, FormatError> {
    Ok(SampledSum {
        seen: source.number()? as f64,
        missed: source.float()?,
        variance: source.float()?,
    })
}

pub(in crate::snapshot) fn encode_sums(sums: &Sums<FlowKey>, out: &mut impl Sink) {
    encode_sum(sums.unseen, out);
    out.number(sums.rows.len() as u64);
    for (key, sum) in &sums.rows {
        out.key(key);
        encode_sum(*sum, out);
    }
}

pub(in crate::snapshot) fn decode_sums(
    source: &mut Source<'_>,
) -> Result<Sums<FlowKey>, FormatError> {
    let unseen = decode_sum(source)?;
    Ok(Sums::new(
        source.list(|source| Ok((source.key()?, decode_sum(source)?)))?,
        unseen,
    ))
}
