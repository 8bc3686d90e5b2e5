//! `--sketch aroma`: AROMA samples of packets, of flows, and of the pairs that `--distinct` names.

use std::collections::BTreeMap;

use super::traits::same_kind;
use super::{Input, Kind, Packet, Recorder, Sampled, Section, Setup, Unnamed};
use crate::packet::{FlowKey, KeyMask, Narrowing};
use crate::sketch::batch::BATCH;
use crate::sketch::sample::{Contenders, PacketCount, Sums, entropy_of_samples};
use crate::sketch::vector::Path;
use crate::sketch::{
    Aroma, Compression, Distribution, Diversity, Error, MAX_MEMORY, MIN_MEMORY, Measures, Traffic,
};
use crate::snapshot::wire::{Sink, Size, Source};
use crate::snapshot::{Counts, FormatError, Measure};

pub(super) const KIND: Kind = Kind {
    name: "aroma",
    about: "AROMA: spreaders and every query of flows, with a packet that several hosts saw counted once",
    tag: *b"arom",
    default_memory: 8 << 20,
    min_memory: MIN_MEMORY,
    input: Input::EveryPacket,
    record: |setup| Ok(Box::new(Sampling::new(setup)?)),
    decode: |source| Ok(Box::new(decode(source)?)),
};

/// Packets get twice as many slots as flows.
const MIN_FOR_EACH: usize =
    2 * Aroma::<(FlowKey, u32)>::SLOT_SIZE + Aroma::<(FlowKey, PacketCount)>::SLOT_SIZE;
/// What the largest memory gives flows and pairs. Packets have one bit more.
const MAX_SLOTS_BITS: u32 = (MAX_MEMORY / MIN_FOR_EACH).ilog2();

/// What a slot holds.
trait Item: Copy + Default {
    fn key(&self) -> FlowKey;

    /// Joins an item of the same rank. That is the same packet or flow, nearly always.
    fn join(&mut self, other: Self);

    fn encode(&self, out: &mut impl Sink);

    fn decode(source: &mut Source<'_>) -> Result<Self, FormatError>;
}

/// A pair.
impl Item for FlowKey {
    fn key(&self) -> FlowKey {
        *self
    }

    fn join(&mut self, other: Self) {
        *self = other.min(*self);
    }

    fn encode(&self, out: &mut impl Sink) {
        out.key(self);
    }

    fn decode(source: &mut Source<'_>) -> Result<Self, FormatError> {
        source.key()
    }
}

/// A packet's flow and length.
impl Item for (FlowKey, u32) {
    fn key(&self) -> FlowKey {
        self.0
    }

    fn join(&mut self, other: Self) {
        *self = other.min(*self);
    }

    fn encode(&self, out: &mut impl Sink) {
        out.key(&self.0);
        out.number(self.1.into());
    }

    fn decode(source: &mut Source<'_>) -> Result<Self, FormatError> {
        Ok((source.key()?, source.up_to(u32::MAX as usize)? as u32))
    }
}

/// A flow holds its slot from its first packet on, or not at all, so its count is of all of them.
impl Item for (FlowKey, PacketCount) {
    fn key(&self) -> FlowKey {
        self.0
    }

    #[inline]
    fn join(&mut self, other: Self) {
        if other.0 == self.0 {
            other.1.codes().for_each(|code| self.1.insert(code));
        } else if other.0 < self.0 {
            *self = other;
        }
    }

    fn encode(&self, out: &mut impl Sink) {
        out.key(&self.0);
        out.number(self.1.codes().count() as u64);
        (self.1.codes()).for_each(|code| out.bytes(&code.to_le_bytes()));
    }

    fn decode(source: &mut Source<'_>) -> Result<Self, FormatError> {
        let mut flow = (source.key()?, PacketCount::default());
        for _ in 0..source.up_to(PacketCount::KEPT)? {
            flow.1.insert(u16::from_le_bytes(source.array()?));
        }
        Ok(flow)
    }
}

#[derive(Clone)]
pub(crate) struct AromaSamples {
    offered: Traffic,
    packets: Aroma<(FlowKey, u32)>,
    flows: Aroma<(FlowKey, PacketCount)>,
    /// With `--distinct`: its fields, and a sample that is keyed by those and the key's together.
    pairs: Option<(KeyMask, Aroma<FlowKey>)>,
}

struct Sampling {
    to_flow: Narrowing,
    to_pair: Narrowing,
    samples: AromaSamples,
    path: Path,
    batch: Batch,
}

/// Room for what the passes over a batch tell each other.
#[derive(Default)]
struct Batch {
    packets: Contenders,
    flows: Contenders,
    pairs: Contenders,
}

impl Sampling {
    /// Slots come in powers of two, so that any two monitors merge.
    fn new(setup: &Setup) -> Result<Self, Error> {
        let for_each = MIN_FOR_EACH + setup.distinct.map_or(0, |_| Aroma::<FlowKey>::SLOT_SIZE);
        let (slots, seed) = (1 << (setup.memory / for_each).ilog2(), setup.seed);
        let pairs = |distinct| Ok((distinct, Aroma::with_slots(slots, seed)?));
        let samples = AromaSamples {
            offered: Traffic::default(),
            packets: Aroma::with_slots(2 * slots, seed)?,
            flows: Aroma::with_slots(slots, seed)?,
            pairs: setup.distinct.map(pairs).transpose()?,
        };
        Ok(Self {
            to_flow: Narrowing::new(setup.fields(), setup.key),
            to_pair: Narrowing::new(setup.fields(), setup.fields()),
            samples,
            path: Path::fastest(),
            batch: Batch::default(),
        })
    }

    #[inline(always)]
    fn insert_batch(&mut self, packets: &[Packet]) {
        let (samples, batch) = (&mut self.samples, &mut self.batch);
        samples.offered = samples.offered.plus(Traffic {
            packets: packets.len() as u64,
            bytes: packets.iter().map(|it| u64::from(it.id.length)).sum(),
        });
        let (mask, both) = (&self.to_flow, &self.to_pair);
        let flow_key = |packet: &Packet| mask.apply(packet.key);
        let identities = packets.iter().map(|packet| packet.id.identity);
        (samples.packets).find_contenders(identities, &mut batch.packets);
        samples.packets.prefetch_ties(&batch.packets, |item| item);
        (samples.flows).find_contenders(packets.iter().map(flow_key), &mut batch.flows);
        samples.flows.prefetch_ties(&batch.flows, |flow| &flow.1);

        // A pair that ties has the slot and the 32-bit rank of the held one, so it is taken to be
        // that pair, and the held one is not read.
        if let Some((_, pairs)) = &samples.pairs {
            let keys = packets.iter().map(|packet| both.apply(packet.key));
            pairs.find_contenders(keys, &mut batch.pairs);
        }

        let packet = |at: usize| (flow_key(&packets[at]), packets[at].id.length);
        samples.packets.join_ties(
            &batch.packets,
            #[inline(always)]
            |held, at| {
                if *held != packet(at) {
                    join_at(held, at, packet);
                }
            },
        );
        (samples.packets).admit_winners(&batch.packets, packet, Item::join);

        let identity = |at: usize| packets[at].id.identity;
        let flow = |at: usize| (flow_key(&packets[at]), PacketCount::of(identity(at)));
        samples.flows.join_ties(
            &batch.flows,
            #[inline(always)]
            |held, at| {
                if held.1.lacks(PacketCount::code(identity(at))) {
                    join_at(held, at, flow);
                }
            },
        );
        samples.flows.admit_winners(&batch.flows, flow, Item::join);

        if let Some((_, pairs)) = &mut samples.pairs {
            pairs.admit_winners(&batch.pairs, |at| both.apply(packets[at].key), Item::join);
        }
    }
}

/// Joins the item at a position of the batch. Few ties come this far, so it is kept out of their loop.
#[inline(never)]
fn join_at<T: Item>(held: &mut T, at: usize, item: impl Fn(usize) -> T) {
    held.join(item(at));
}

impl Recorder for Sampling {
    fn insert_packets(&mut self, packets: &[Packet]) {
        self.path.run(
            #[inline(always)]
            || {
                for packets in packets.chunks(BATCH) {
                    self.insert_batch(packets);
                }
            },
        );
    }

    fn drain(&mut self, _: &mut Counts) -> Box<dyn Section> {
        let (copy, samples) = (self.samples.clone(), &mut self.samples);
        samples.offered = Traffic::default();
        samples.packets.clear();
        samples.flows.clear();
        samples.pairs.iter_mut().for_each(|pairs| pairs.1.clear());
        Box::new(copy)
    }

    fn memory(&self) -> usize {
        let AromaSamples {
            packets,
            flows,
            pairs,
            ..
        } = &self.samples;
        packets.memory() + flows.memory() + pairs.as_ref().map_or(0, |pairs| pairs.1.memory())
    }
}

impl AromaSamples {
    /// The monitor's `--distinct`.
    pub fn distinct(&self) -> Option<KeyMask> {
        Some(self.pairs.as_ref()?.0)
    }

    /// 1 for each distinct key under `wanted`, if a monitor whose key is `kept` sampled just those.
    pub fn distinct_keys(&self, kept: &KeyMask, wanted: &KeyMask) -> Option<Sums<FlowKey>> {
        match &self.pairs {
            Some((distinct, pairs)) if kept.union(distinct).has_keys_of(wanted) => {
                Some(pairs.sums(|&pair| (pair, 1), 1))
            }
            _ => kept
                .has_keys_of(wanted)
                .then(|| self.flows.sums(|flow| (flow.0, 1), 1)),
        }
    }

    fn write(&self, out: &mut impl Sink) {
        out.traffic(self.offered);
        encode_sample(&self.packets, out);
        encode_sample(&self.flows, out);
        if let Some((distinct, pairs)) = &self.pairs {
            out.mask(distinct);
            encode_sample(pairs, out);
        }
    }
}

impl Section for AromaSamples {
    fn duplicate(&self) -> Box<dyn Section> {
        Box::new(self.clone())
    }

    fn add(&mut self, other: &dyn Section) -> Result<Unnamed, Error> {
        let other: &Self = same_kind(other)?;
        self.offered = self.offered.plus(other.offered);
        self.packets.join(&other.packets, Item::join)?;
        self.flows.join(&other.flows, Item::join)?;
        match (&mut self.pairs, &other.pairs) {
            (Some(ours), Some(theirs)) if ours.0 == theirs.0 => {
                ours.1.join(&theirs.1, Item::join)?
            }
            _ => self.pairs = None,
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
        let mut sizes = vec![sample_size(&self.packets), sample_size(&self.flows)];
        sizes.extend(self.pairs.as_ref().map(|pairs| sample_size(&pairs.1)));
        let rest = self.size() - sizes.iter().sum::<usize>();
        let each = super::fair_share(sizes, budget.saturating_sub(rest));
        shrink_sample(&mut self.packets, each);
        shrink_sample(&mut self.flows, each);
        (self.pairs.iter_mut()).for_each(|pairs| shrink_sample(&mut pairs.1, each));
        Unnamed::new()
    }

    fn sampled(&self, by: Measure, counts: &Counts) -> Option<Sampled> {
        let describe = |&(key, length): &(FlowKey, u32)| (key, by.of(Traffic::frame(length)));
        Some(Sampled {
            sums: self
                .packets
                .sums(describe, by.of(counts.heaviest_with_id())),
            offered: by.of(self.offered),
        })
    }

    fn sampled_census(&self, matches: &dyn Fn(&FlowKey) -> bool) -> Option<Distribution> {
        let flows = self.flows.held().filter(|(.., flow)| matches(&flow.0));
        let flow_sizes: Vec<u64> = flows.map(|(.., flow)| flow.1.estimate().max(1)).collect();
        let packets = self.packets.sums(|packet| (packet.0, 1), 1).rows;
        let packets: Vec<f64> = (packets
            .iter()
            .filter(|row| matches(&row.0))
            .map(|row| row.1.seen))
        .collect();
        let (chance, mut sizes) = (self.flows.chance(), BTreeMap::new());
        (flow_sizes.iter()).for_each(|&size| *sizes.entry(size).or_default() += chance.recip());
        let diversity = Diversity {
            distinct: self.flows.sums(|flow| (flow.0, 1), 1).estimate(matches),
            entropy_bits: entropy_of_samples(
                (&packets, self.packets.chance()),
                (&flow_sizes, chance),
            ),
            certain: self.offered.is_zero(),
            ..Diversity::default()
        };
        Some(Distribution {
            sizes,
            diversity,
            ..Distribution::default()
        })
    }

    fn keys(&self) -> Box<dyn Iterator<Item = FlowKey> + '_> {
        let pairs = self.pairs.iter().flat_map(|pairs| keys(&pairs.1));
        Box::new(keys(&self.packets).chain(keys(&self.flows)).chain(pairs))
    }
}

fn keys<T: Item>(sample: &Aroma<T>) -> impl Iterator<Item = FlowKey> {
    sample.held().map(|(.., item)| item.key())
}

fn shrink_sample<T: Item>(sample: &mut Aroma<T>, budget: usize) {
    while sample.slots() > 1 && sample_size(sample) > budget {
        sample.fold_to(sample.slots() / 2, T::join);
    }
}

fn sample_size<T: Item>(sample: &Aroma<T>) -> usize {
    Size::of(|size| encode_sample(sample, size))
}

fn encode_sample<T: Item>(sample: &Aroma<T>, out: &mut impl Sink) {
    out.number(sample.slots().ilog2().into());
    out.number(sample.held().count() as u64);
    let mut next = 0;
    for (slot, rank, item) in sample.held() {
        out.number((slot - std::mem::replace(&mut next, slot + 1)) as u64);
        out.bytes(&rank.to_le_bytes());
        item.encode(out);
    }
}

fn decode_sample<T: Item>(
    source: &mut Source<'_>,
    most_bits: u32,
) -> Result<Aroma<T>, FormatError> {
    let slots = 1 << source.up_to(most_bits as usize)?;
    // A stored sample takes no more items, so it needs no seed.
    let mut sample = Aroma::with_slots(slots, 0).map_err(std::io::Error::other)?;
    let mut next = 0;
    for _ in 0..source.up_to(slots)? {
        let slot = Some(next + source.up_to(slots)?).filter(|&slot| slot < slots);
        let slot = slot.ok_or(FormatError::Damaged("its sample is not valid"))?;
        let (rank, item) = (u32::from_le_bytes(source.array()?), T::decode(source)?);
        sample.put(slot, rank, || item, T::join);
        next = slot + 1;
    }
    Ok(sample)
}

fn decode(source: &mut Source<'_>) -> Result<AromaSamples, FormatError> {
    let (offered, packets, flows) = (
        source.traffic()?,
        decode_sample(source, MAX_SLOTS_BITS + 1)?,
        decode_sample(source, MAX_SLOTS_BITS)?,
    );
    let mut samples = AromaSamples {
        offered,
        packets,
        flows,
        pairs: None,
    };
    if !source.0.is_empty() {
        samples.pairs = Some((source.mask()?, decode_sample(source, MAX_SLOTS_BITS)?));
    }
    Ok(samples)
}
