//! The sums of the largest sources and destinations, which a roll-up keeps beside its flows.
//!
//! An address with many small flows is known only from the priority sample, and a roll-up keeps no
//! more draws of a day than an epoch does of a second. These sums are taken before the sample is
//! thinned, so the noise of the epochs averages out. A key here is a flow's key without the rest of
//! its five-tuple.

use ahash::HashMap;

use super::kinds::{ELASTIC, PRIORITY, decode_sums, encode_sums};
use super::wire::{Sink, Source, Tag};
use super::{FormatError, Measure, Snapshot};
use crate::packet::{Field, FlowKey, KeyMask};
use crate::sketch::sample::{SampledSum, Sums};

pub(super) const TAG: Tag = *b"addr";
const ADDRESSES: [Field; 2] = [Field::Src, Field::Dst];
/// The keys that a merge keeps in each list.
const MERGED_KEYS: usize = 4096;

/// For each of [`ADDRESSES`], the sums in the order of [`Measure::BOTH`].
#[derive(Clone)]
pub(crate) struct AddressSums([[Sums<FlowKey>; 2]; 2]);

/// The fields that are summed over, for this address.
fn dropped(address: Field) -> impl Iterator<Item = Field> + Clone {
    Field::FIVE_TUPLE
        .into_iter()
        .filter(move |&field| field != address)
}

/// Whether keys of this mask have the address, and more of the five-tuple.
fn is_kept(stored: &KeyMask, address: Field) -> bool {
    stored.has(address) && dropped(address).any(|field| stored.has(field))
}

impl AddressSums {
    /// `None` unless the snapshot has an Elastic Sketch with its sample.
    pub fn of(snapshot: &Snapshot) -> Option<Box<Self>> {
        let named = snapshot.sketch(ELASTIC)?.contents.flows()?;
        let (sample, stored) = (
            snapshot.sketch(PRIORITY)?,
            snapshot.header.scope.stored_key(),
        );
        let [packets, bytes] = Measure::BOTH
            .map(|by| Some((by, sample.contents.sampled(by, &snapshot.header.counts)?)));
        let sampled = [packets?, bytes?];
        let sums = |address| {
            let kept = stored.all_bits_but(dropped(address));
            sampled.each_ref().map(|(by, sampled)| {
                let named = named
                    .named(*by)
                    .map(|(key, it)| (key, SampledSum::exact(it.lower)));
                let flows = named.chain(sampled.sums.rows.iter().copied());
                let mut sums = HashMap::<_, SampledSum>::default();
                for (key, more) in flows.take_while(|_| is_kept(&stored, address)) {
                    let sum = sums.entry(key.and(kept)).or_default();
                    *sum = sum.plus(more);
                }
                Sums::new(sums, sampled.sums.unseen)
            })
        };
        Some(Box::new(Self(ADDRESSES.map(sums))))
    }

    /// The sums that can answer a question about keys of `stored`, which `needs` some fields.
    pub fn suitable(
        &self,
        stored: &KeyMask,
        needs: impl Fn(Field) -> bool,
        by: Measure,
    ) -> Option<&Sums<FlowKey>> {
        let is_suitable =
            |&address: &Field| is_kept(stored, address) && !dropped(address).any(&needs);
        Some(&self.0[ADDRESSES.iter().position(is_suitable)?][by as usize])
    }

    pub(super) fn merge(&mut self, other: &Self, salt: u64) {
        let pairs = self
            .0
            .as_flattened_mut()
            .iter_mut()
            .zip(other.0.as_flattened());
        pairs.for_each(|(ours, theirs)| ours.merge(theirs));
        self.thin(MERGED_KEYS, salt);
    }

    /// Keeps this many keys in each list. `salt` must differ between snapshots.
    pub(super) fn thin(&mut self, count: usize, salt: u64) {
        (self.0.as_flattened_mut().iter_mut()).for_each(|sums| sums.thin(count, salt));
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = FlowKey> {
        self.0
            .as_flattened()
            .iter()
            .flat_map(|sums| &sums.rows)
            .map(|row| row.0)
    }

    pub(super) fn encode(&self, out: &mut impl Sink) {
        self.0
            .as_flattened()
            .iter()
            .for_each(|sums| encode_sums(sums, out));
    }

    pub(super) fn decode(source: &mut Source<'_>) -> Result<Self, FormatError> {
        let mut pair = || Ok::<_, FormatError>([decode_sums(source)?, decode_sums(source)?]);
        Ok(Self([pair()?, pair()?]))
    }
}
