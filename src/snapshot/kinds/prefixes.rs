//! `--sketch prefixes`: the weight of every large network, however small its hosts.
//!
//! Each packet adds to each of its addresses' prefixes. Hierarchical heavy hitter algorithms keep
//! one heavy hitter sketch for each length. Here one Elastic Sketch holds all, so that its memory
//! goes to the lengths that need it.

use super::elastic::{FlowSummary, decode_summary};
use super::traits::same_kind;
use super::{FlowSizes, Input, Kind, Recorder, Section, Setup, Unnamed};
use crate::packet::{Field, FlowKey, KeyMask};
use crate::sketch::{
    Compression, Elastic, Error, Estimate, KeyHasher, MIN_MEMORY, Measures, Traffic,
};
use crate::snapshot::wire::{Sink, Size};
use crate::snapshot::{Counts, Measure};

pub(super) const KIND: Kind = Kind {
    name: "prefixes",
    about: "The networks of the key's addresses: prefixes, with tight bounds under any flood",
    tag: *b"pref",
    default_memory: 4 << 20,
    min_memory: MIN_MEMORY,
    input: Input::Samples,
    record: |setup| Ok(Box::new(Hierarchy::new(setup)?)),
    decode: |source| {
        let total = source.traffic()?;
        let prefixes = decode_summary(source)?;
        Ok(Box::new(PrefixCounts { total, prefixes }))
    },
};

const IPV4_LENGTHS: [u32; 3] = [8, 16, 24];
const IPV6_LENGTHS: [u32; 5] = [16, 32, 48, 56, 64];
/// Prefixes wait until there are this many, so that their cache misses overlap.
const QUEUE: usize = 128;

/// The usual prefix lengths of an address of `key` that `mask` cuts, and then its own.
pub(crate) fn prefix_lengths(
    key: &FlowKey,
    mask: &KeyMask,
    field: Field,
) -> impl Iterator<Item = u32> + use<> {
    let longest = mask.length(field, key);
    let usual: &[u32] = if key.is_ipv6() {
        &IPV6_LENGTHS
    } else {
        &IPV4_LENGTHS
    };
    let shorter = usual
        .iter()
        .copied()
        .take_while(move |&length| length < longest);
    shorter.chain((longest > 0).then_some(longest))
}

struct Hierarchy {
    mask: KeyMask,
    total: Traffic,
    keys: [FlowKey; QUEUE],
    weights: [Traffic; QUEUE],
    /// A key is a prefix, with its length as `dport`, and 1 as `sport` if it is of `dst`.
    prefixes: Elastic<FlowKey>,
}

impl Hierarchy {
    fn new(setup: &Setup) -> Result<Self, Error> {
        Ok(Self {
            mask: setup.key,
            total: Traffic::default(),
            keys: [FlowKey::default(); QUEUE],
            weights: [Traffic::default(); QUEUE],
            prefixes: Elastic::new(setup.memory, setup.seed)?,
        })
    }
}

impl Recorder for Hierarchy {
    fn insert(&mut self, keys: &[FlowKey], weights: &[Traffic]) {
        let mut waiting = 0;
        for (key, &weight) in keys.iter().zip(weights) {
            self.total = self.total.plus(weight);
            for field in [Field::Src, Field::Dst] {
                for length in prefix_lengths(key, &self.mask, field) {
                    self.keys[waiting] = (key.prefix(field, length))
                        .with(Field::Dport, length.into())
                        .with(Field::Sport, (field == Field::Dst).into());
                    self.weights[waiting] = weight;
                    waiting = (waiting + 1) % QUEUE;
                    if waiting == 0 {
                        self.prefixes
                            .insert_all(&self.keys, &self.weights, |_, _, _| {});
                    }
                }
            }
        }
        (self.prefixes).insert_all(
            &self.keys[..waiting],
            &self.weights[..waiting],
            |_, _, _| {},
        );
    }

    fn drain(&mut self, _: &mut Counts) -> Box<dyn Section> {
        let prefixes = self.prefixes.summary();
        self.prefixes.clear();
        let total = std::mem::take(&mut self.total);
        Box::new(PrefixCounts { total, prefixes })
    }

    fn memory(&self) -> usize {
        self.prefixes.memory()
    }
}

#[derive(Clone)]
pub(crate) struct PrefixCounts {
    /// The weight of the packets, each counted once.
    total: Traffic,
    prefixes: FlowSummary,
}

impl PrefixCounts {
    pub fn total(&self, by: Measure) -> u64 {
        by.of(self.total)
    }

    /// The most that a prefix without a name weighs.
    pub fn unnamed_at_most(&self, by: Measure) -> u64 {
        by.of(self.prefixes.unnamed_at_most())
    }

    /// Each named prefix of `field`, with its length and size.
    pub fn named(
        &self,
        field: Field,
        by: Measure,
    ) -> impl Iterator<Item = (FlowKey, u32, Estimate)> {
        let of_field = move |row: &(FlowKey, _)| (row.0.sport() == 1) == (field == Field::Dst);
        self.prefixes
            .named(by)
            .filter(of_field)
            .map(move |(key, size)| {
                let length = key.dport().into();
                (key.prefix(field, length), length, size)
            })
    }

    fn total_size(&self) -> usize {
        Size::of(|size| size.traffic(self.total))
    }
}

impl Section for PrefixCounts {
    fn duplicate(&self) -> Box<dyn Section> {
        Box::new(self.clone())
    }

    fn add(&mut self, other: &dyn Section) -> Result<Unnamed, Error> {
        let other: &Self = same_kind(other)?;
        self.total = self.total.plus(other.total);
        self.prefixes.merge(&other.prefixes)?;
        Ok(Unnamed::new())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.traffic(self.total);
        self.prefixes.encode(out);
    }

    fn size(&self) -> usize {
        self.total_size() + self.prefixes.size()
    }

    fn shrink(&mut self, budget: usize, how: Compression) -> Unnamed {
        self.prefixes
            .shrink(budget.saturating_sub(self.total_size()), how);
        Unnamed::new()
    }

    fn unlock(&mut self, hasher: KeyHasher) {
        self.prefixes.unlock(hasher);
    }
}
