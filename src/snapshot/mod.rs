//! One epoch's sketches and totals: what every source yields and every query reads.
//!
//! docs/snapshots.md describes the format.

mod address_sums;
mod error;
mod fading;
mod flow_count;
mod format;
mod header;
pub(crate) mod kinds;
mod measure;
mod overflow;
mod reception;
mod rollup;
mod scope;
mod seconds;
#[cfg(test)]
mod tests;
mod wire;

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};

pub(crate) use address_sums::AddressSums;
pub(crate) use error::{AddError, FormatError, Mismatch};
pub(crate) use fading::Fading;
pub(crate) use format::{MAGIC, MAX_SNAPSHOT_SIZE};
pub(crate) use header::{
    Arrivals, Contents, Counts, Fleet, GuestNames, Header, Identity, Member, Overlap, Party, Paths,
    Pitfalls, Reasons, Remark, Remarks, Rollup, Runs, Tenants, Totals, leeway_ns,
};
pub(crate) use measure::Measure;
pub(crate) use overflow::FlowOverflow;
pub(crate) use reception::Reception;
pub(crate) use rollup::RollupBuilder;
pub(crate) use scope::{Scope, Seed};
pub(crate) use seconds::{SECOND_NS, Seconds, SecondsTotal};

use self::kinds::{ELASTIC, Kind, PRIORITY, SampleSection, Section, Unnamed};
use crate::packet::{Field, KeyMask};
use crate::sketch::{Compression, KeyHasher, Measures, Traffic};

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub header: Header,
    /// In the order of [`kinds::KINDS`]. Beside Elastic, a priority sample is of only the weight
    /// that is in none of Elastic's rows.
    pub sketches: Vec<Sketch>,
    /// In daemon mode. The sketches then have only the normal path's packets, and until a daemon
    /// has added them there are none.
    pub overflow: Option<FlowOverflow>,
    /// Only a roll-up stores these two.
    pub seconds: Option<Seconds>,
    pub addresses: Option<Box<AddressSums>>,
}

pub(crate) struct Sketch {
    pub kind: &'static Kind,
    pub contents: Box<dyn Section>,
}

impl Clone for Sketch {
    fn clone(&self) -> Self {
        Self {
            kind: self.kind,
            contents: self.contents.duplicate(),
        }
    }
}

impl Snapshot {
    pub fn new(header: Header, sketches: Vec<Sketch>, overflow: Option<FlowOverflow>) -> Self {
        Self {
            header,
            sketches,
            overflow,
            seconds: None,
            addresses: None,
        }
    }

    /// Lets merges with others of its like keep the totals of each second.
    pub fn keep_seconds(&mut self) {
        self.seconds
            .get_or_insert_with(|| Seconds::of(&self.header));
    }

    /// The bytes that the sketches take when they are encoded.
    pub fn sketch_sizes(&self) -> usize {
        self.sketches.iter().map(|it| it.contents.size()).sum()
    }

    pub fn sketch(&self, kind: &Kind) -> Option<&Sketch> {
        self.askable().iter().find(|sketch| sketch.kind == kind)
    }

    /// A fast path can answer alone, as if beside a sketch that got no packets.
    fn askable(&self) -> &[Sketch] {
        match self.is_only_overflow() {
            true => std::slice::from_ref(&kinds::NO_NORMAL_PATH),
            false => &self.sketches,
        }
    }

    pub fn is_only_overflow(&self) -> bool {
        self.sketches.is_empty() && self.overflow.is_some()
    }

    /// The fast path, if the sketches lack any packets.
    pub fn overflowed(&self) -> Option<&FlowOverflow> {
        let lost = self
            .header
            .counts
            .paths
            .is_some_and(|it| !it.lost.is_zero());
        self.overflow
            .as_ref()
            .filter(|it| lost || !it.total.is_zero())
    }

    /// The fields whose distinct values a sketch counts for each key.
    pub fn distinct(&self) -> Option<KeyMask> {
        let aroma = self.section::<kinds::AromaSamples>(kinds::AROMA);
        let two_level = self.section::<kinds::Arrays>(kinds::TWO_LEVEL);
        aroma
            .and_then(|it| it.distinct())
            .or(two_level.and_then(|it| it.distinct()))
    }

    /// The contents of a kind of sketch, as their own type.
    pub fn section<S: Section>(&self, kind: &Kind) -> Option<&S> {
        (&*self.sketch(kind)?.contents as &dyn Any).downcast_ref()
    }

    /// The sketches, best first. Where a packet may have been seen twice, that is those which count
    /// it once.
    pub fn best_first(&self) -> impl Iterator<Item = &Sketch> + Clone {
        let is_first = |sketch: &&Sketch| self.header.may_overlap() && sketch.kind.counts_once();
        let all = self.askable().iter();
        (all.clone().filter(is_first)).chain(all.filter(move |it| !is_first(it)))
    }

    /// The totals, less the copies of packets that `sketch` can tell were seen at several points.
    pub fn counts_by(&self, sketch: &Sketch) -> Counts {
        let mut counts = self.header.counts;
        if self.header.may_overlap() && sketch.kind.counts_once() {
            let [packets, bytes] =
                Measure::BOTH.map(|by| match sketch.contents.sampled(by, &counts) {
                    Some(it) if it.offered > 0 => {
                        (it.sums.total().estimate() / it.offered as f64).min(1.0)
                    }
                    _ => 1.0,
                });
            for traffic in [&mut counts.total, &mut counts.unkeyed, &mut counts.not_ip] {
                *traffic = Traffic {
                    packets: (traffic.packets as f64 * packets).round() as u64,
                    bytes: (traffic.bytes as f64 * bytes).round() as u64,
                };
            }
        }
        counts
    }

    /// Adds another snapshot. A sketch that only one side has is dropped.
    pub fn merge(&mut self, other: &Self) -> Result<(), Mismatch> {
        self.merge_as(other, false)
    }

    /// As [`Self::merge`], and more accurate if `disjoint` says that no flow is in both.
    pub fn merge_as(&mut self, other: &Self, disjoint: bool) -> Result<(), Mismatch> {
        self.header.scope.check_same(&other.header.scope)?;
        let shares_one = self
            .sketches
            .iter()
            .any(|it| other.sketch(it.kind).is_some());
        if !shares_one && !self.sketches.is_empty() && !other.sketches.is_empty() {
            let [ours, theirs] = [&*self, other]
                .map(|it| Vec::from_iter(it.sketches.iter().map(|it| it.kind.name)).join(","));
            return Err(Mismatch(format!(
                "--sketch has nothing in common: {ours:?} and {theirs:?}"
            )));
        }
        let takes_theirs = self.is_only_overflow();
        self.merge_addresses(other);
        match (&mut self.seconds, &other.seconds) {
            (Some(ours), Some(theirs)) => ours.merge(theirs),
            (ours, _) => *ours = None,
        }
        match (&mut self.overflow, &other.overflow) {
            (Some(ours), Some(theirs)) => ours.merge(theirs),
            (ours, theirs) => {
                *ours = ours.take().or_else(|| theirs.clone());
                ours.iter_mut().for_each(|it| it.normal_keys = None);
            }
        }
        self.header.merge(&other.header);
        self.header.fleet.disjoint |= disjoint;
        if takes_theirs {
            self.sketches.clone_from(&other.sketches);
        }
        if takes_theirs || other.is_only_overflow() {
            return Ok(());
        }
        self.retain(|kind| other.sketch(kind).is_some());
        let mut unnamed = match self.sketch(ELASTIC) {
            None => other.named_beside_the_sample(),
            Some(_) => Unnamed::new(),
        };
        for ours in &mut self.sketches {
            if let Some(theirs) = other.sketch(ours.kind) {
                ours.contents.salt(self.header.salt());
                let added = match disjoint {
                    true => ours.contents.add_disjoint(&*theirs.contents),
                    false => ours.contents.add(&*theirs.contents),
                };
                unnamed.append(&mut added.map_err(|error| Mismatch(error.to_string()))?);
            }
        }
        self.offer_to_the_sample(&unnamed);
        Ok(())
    }

    /// If only one side has sums of addresses, the other's are taken from its sketches.
    fn merge_addresses(&mut self, other: &Self) {
        if self.is_only_overflow() {
            self.addresses.clone_from(&other.addresses);
        } else if !other.is_only_overflow()
            && (self.addresses.is_some() || other.addresses.is_some())
        {
            let ours = self.addresses.take().or_else(|| AddressSums::of(self));
            let theirs = other.addresses.clone().or_else(|| AddressSums::of(other));
            self.addresses = ours.zip(theirs).map(|(mut ours, theirs)| {
                ours.merge(&theirs, other.header.salt());
                ours
            });
        }
    }

    /// All that the priority sample leaves to Elastic.
    fn named_beside_the_sample(&self) -> Unnamed {
        let elastic = self.section::<kinds::FlowSummary>(ELASTIC);
        let rows = elastic
            .filter(|_| self.sketch(PRIORITY).is_some())
            .into_iter()
            .flat_map(|it| &it.rows);
        rows.map(|row| (row.key, row.weight.lower)).collect()
    }

    fn offer_to_the_sample(&mut self, unnamed: &Unnamed) {
        let sample = self
            .sketches
            .iter_mut()
            .find(|sketch| sketch.kind == PRIORITY);
        let sample = sample.and_then(|sketch| {
            (&mut *sketch.contents as &mut dyn Any).downcast_mut::<SampleSection>()
        });
        if let Some(sample) = sample.filter(|_| !unnamed.is_empty()) {
            sample.offer(unnamed, self.header.salt());
        }
    }

    fn retain(&mut self, wanted: impl Fn(&Kind) -> bool) {
        if wanted(PRIORITY) && !wanted(ELASTIC) {
            self.offer_to_the_sample(&self.named_beside_the_sample());
        }
        self.sketches.retain(|sketch| wanted(sketch.kind));
    }

    /// Merges `self` into `sum`, which may be empty so far.
    pub fn merge_into(self, sum: &mut Option<Self>) -> Result<(), Mismatch> {
        match sum {
            Some(sum) => return sum.merge(&self),
            None => *sum = Some(self),
        }
        Ok(())
    }

    /// Decodes `parts` one at a time, and adds them to `sum`.
    pub fn merge_encoded<'a>(
        mut sum: Option<Self>,
        parts: impl Iterator<Item = &'a Vec<u8>>,
        seed: &Seed,
    ) -> Result<Option<Self>, String> {
        for bytes in parts {
            let mut part = Self::decode(bytes).map_err(|error| error.to_string())?;
            part.unlock(seed);
            part.merge_into(&mut sum)?;
        }
        Ok(sum)
    }

    /// Drops all sketches but those `wanted`, unless none are named.
    pub fn keep_only(&mut self, wanted: &[&Kind]) -> Result<(), String> {
        if self.is_only_overflow() {
            return Ok(());
        }
        if let Some(Kind { name, .. }) = wanted.iter().find(|kind| self.sketch(kind).is_none()) {
            return Err(format!("the monitor was not given --sketch {name}"));
        }
        self.retain(|kind| wanted.is_empty() || wanted.contains(&kind));
        Ok(())
    }

    /// Lets a decoded snapshot look up keys that it does not name, if `seed` is the one it used.
    pub fn unlock(&mut self, seed: &Seed) {
        if seed.digest() == self.header.scope.seed_digest {
            let hasher = KeyHasher::new(seed.value());
            (self.sketches.iter_mut()).for_each(|sketch| sketch.contents.unlock(hasher));
            (self.overflow.iter_mut()).for_each(|fast| fast.hasher = Some(hasher));
        }
    }

    /// Takes from `names` those of the ports that the snapshot's keys have.
    pub fn name_ports(&mut self, names: &BTreeMap<u32, String>) {
        let keyed_by_port = self
            .header
            .scope
            .key
            .union(&self.distinct().unwrap_or_default())
            .has(Field::Port);
        let fast = self.overflow.iter().filter(|_| keyed_by_port);
        let addresses = self.addresses.iter().filter(|_| keyed_by_port);
        let sites = self.header.tenants.parties.values().flat_map(|it| it.site);
        let used: BTreeSet<u32> = (self.sketches.iter().filter(|_| keyed_by_port))
            .flat_map(|sketch| sketch.contents.keys())
            .chain(fast.flat_map(|it| &it.rows).map(|row| row.key))
            .chain(addresses.flat_map(|it| it.keys()))
            .map(|key| key.get(Field::Port) as u32)
            .chain(sites.flat_map(|site| [site.port, site.out_port]))
            .collect();
        let named = |id| Some((id, names.get(&id)?.clone()));
        self.header.ports = used.into_iter().filter_map(named).collect();
    }

    /// Makes the encoding fit `budget` bytes, if that of empty sketches does. Returns whether
    /// detail had to be given up.
    pub fn compress(&mut self, budget: usize, how: Compression) -> bool {
        // Tenants' names come on top, since no row is of use without its own.
        let tenants = std::mem::take(&mut self.header.tenants);
        let shrunk = self.compress_sketches(budget, how);
        self.header.tenants = tenants;
        if shrunk && !self.is_only_overflow() {
            let ports = std::mem::take(&mut self.header.ports);
            self.name_ports(&ports);
        }
        shrunk
    }

    fn compress_sketches(&mut self, budget: usize, how: Compression) -> bool {
        let share = budget / (1 + self.sketches.len().min(1));
        let shrunk = (self.overflow.as_mut()).is_some_and(|fast| overflow::shrink(fast, share));
        let shrunk = self.fit_flow_count(budget) || shrunk;
        let budget = budget.saturating_sub(self.envelope_size());
        let mut sizes: Vec<_> = self.sketches.iter().map(|it| it.contents.size()).collect();
        if sizes.iter().sum::<usize>() <= budget {
            return shrunk;
        }
        // The sample grows by the names that Elastic drops.
        let place = self.sketches.iter().position(|it| it.kind == PRIORITY);
        if let (Some(place), Some(sample)) = (place, self.section::<SampleSection>(PRIORITY)) {
            sizes[place] = sizes[place].max(sample.usual_size());
        }
        let each = kinds::fair_share(sizes.clone(), budget);
        for (place, size) in sizes.into_iter().enumerate() {
            self.sketches[place].contents.salt(self.header.salt());
            let unnamed = self.sketches[place].contents.shrink(each.min(size), how);
            self.offer_to_the_sample(&unnamed);
        }
        true
    }
}
