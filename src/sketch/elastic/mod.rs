//! Elastic Sketch: the largest keys by name, and the size of any key.
//!
//! A heavy part of eight-slot buckets counts large keys exactly. Every other key votes against the
//! smallest in its bucket, and is summed in a light part of shared counters.
//!
//! **Guarantee.** All weight is in one part or the other, so the bounds are certain: a key has at
//! least what its heavy entry says, and at most that plus its light counter.
//!
//! **Cost.** One hash and two cache lines for a hit, three lines for a miss, and five for an
//! eviction.
//!
//! From "Elastic Sketch: Adaptive and Fast Network-wide Measurements", software version.

mod bucket;
mod census;
mod change;
mod compression;
mod insert;
mod light;
mod model;
mod resize;
mod shed;
mod summary;
#[cfg(test)]
mod tests;

use bucket::{Ballot, Bucket, Portable, SLOTS, Scan};
pub use compression::Compression;
use insert::{Batch, Parts};
pub(crate) use light::Light;
pub use light::{Counter, TrafficCounter};
pub use model::{ElasticModel, Variant};
pub(crate) use shed::Shed;
use shed::Shedding;
pub use summary::ElasticSummary;

use super::rows::Row;
use super::tables::Tables;
use super::vector::Path;
use super::weight::Measures;
use super::{Error, Estimate, Key, KeyHasher, WeightedSketch, check_batch, check_memory, require};

/// A light part never has fewer than 2 to this power counters in a row.
pub(crate) const NARROWEST_BITS: u32 = 3;

/// Enough to tell how crowded the light part is.
const SAMPLED_COUNTERS: usize = 256;

/// A heavy slot's full key, and its weight since it was admitted.
#[derive(Clone, Copy, Default)]
struct Entry<K, W> {
    key: K,
    weight: W,
}

/// An Elastic Sketch: it names the largest keys, and bounds the size of any key with certainty.
///
/// The [`Counter`] type `C` decides what is summed; by default, packets and bytes. To list keys or
/// to merge, take a [`summary`](Self::summary).
///
/// ```
/// use ovs_sketch::sketch::{Elastic, Traffic};
///
/// let mut sketch: Elastic<u32> = Elastic::new(1 << 20, 0)?;
/// sketch.insert_batch(&[7, 8, 7], &[1500, 64, 500].map(Traffic::frame))?;
/// assert_eq!(sketch.estimate(&7).lower, Traffic { packets: 2, bytes: 2000 });
/// assert_eq!(sketch.summary().top(1, |traffic| traffic.bytes)[0].0, 7);
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct Elastic<K, C: Counter = TrafficCounter> {
    tables: Tables<Bucket, Entry<K, C::Weight>, C, Ballot>,
    /// A row of the light part has 2 to this power counters.
    width_bits: u32,
    /// All the weight in the light part, which bounds a saturated counter.
    light_total: C::Weight,
    /// Present if the sketch can insert into its heavy part alone.
    shedding: Option<Shedding<C::Weight>>,
    /// The buckets that its memory has room for. It may use fewer.
    most_buckets: usize,
    hasher: KeyHasher,
    path: Path,
    /// Kept between inserts, since clearing it would take as long as inserting several keys.
    batches: Box<[Batch; 2]>,
}

impl<K: Key, C: Counter> Elastic<K, C> {
    /// A sketch whose tables take at most `memory` bytes, from 4 KiB to 256 MiB.
    ///
    /// Sketches with the same `seed` can merge, whatever their sizes.
    pub fn new(memory: usize, seed: u64) -> Result<Self, Error> {
        Self::with_shedding(memory, seed, false)
    }

    /// As [`Self::new`]. If it `may_shed`, some memory goes to bounding what
    /// [`Self::insert_heavy_only`] loses.
    pub(crate) fn with_shedding(memory: usize, seed: u64, may_shed: bool) -> Result<Self, Error> {
        check_memory(memory)?;
        let width_bits = (memory / 8 * C::EIGHTHS_OF_MEMORY / size_of::<C>() / C::ROWS).ilog2();
        let bucket_size = size_of::<(Bucket, Ballot)>()
            + SLOTS * size_of::<Entry<K, C::Weight>>()
            + usize::from(may_shed) * Shedding::<C::Weight>::BUCKET_SIZE;
        let buckets = (memory - (C::ROWS << width_bits) * size_of::<C>()) / bucket_size;
        require(buckets > 0, "memory", "enough for eight keys")?;
        Self::allocate(buckets, width_bits, may_shed, KeyHasher::new(seed))
    }

    fn allocate(
        buckets: usize,
        width_bits: u32,
        may_shed: bool,
        hasher: KeyHasher,
    ) -> Result<Self, Error> {
        Ok(Self {
            tables: Tables::new([buckets, buckets * SLOTS, C::ROWS << width_bits, buckets])?,
            width_bits,
            light_total: C::Weight::default(),
            shedding: may_shed.then(|| Shedding::new(buckets)).transpose()?,
            most_buckets: buckets,
            hasher,
            path: Path::fastest(),
            batches: Box::default(),
        })
    }

    /// Adds `weight` to `key`. Sums stop at `u64::MAX` and never wrap.
    pub fn insert(&mut self, key: &K, weight: C::Weight) {
        self.parts(|_, _, _| {}).insert_one(key, weight);
    }

    /// Adds each weight to its key, faster than one at a time. The lengths must be equal.
    pub fn insert_batch(&mut self, keys: &[K], weights: &[C::Weight]) -> Result<(), Error> {
        check_batch(keys, weights)?;
        self.insert_all(keys, weights, |_, _, _| {});
        Ok(())
    }

    /// [`Self::insert_batch`], for callers whose lengths are equal by construction. `unnamed` is
    /// given all weight that is turned away or evicted.
    pub(crate) fn insert_all(
        &mut self,
        keys: &[K],
        weights: &[C::Weight],
        unnamed: impl FnMut(&K, u64, C::Weight),
    ) {
        let path = self.path;
        let (parts, room) = self.parts_and_room(unnamed);
        parts.insert_all::<false>(path, room, keys, weights);
    }

    /// As [`Self::insert_all`], but leaves the light part alone if the sketch may shed.
    pub(crate) fn insert_heavy_only(
        &mut self,
        keys: &[K],
        weights: &[C::Weight],
        unnamed: impl FnMut(&K, u64, C::Weight),
    ) {
        let path = self.path;
        let (parts, room) = self.parts_and_room(unnamed);
        parts.insert_all::<true>(path, room, keys, weights);
    }

    /// The weight of `key`, with certain bounds.
    pub fn estimate(&self, key: &K) -> Estimate<C::Weight> {
        let (buckets, entries, _, ballots) = self.tables.get();
        let hash = key.hash_with(&self.hasher);
        let index = bucket::index(hash, buckets.len());
        let bucket = &buckets[index];
        let entries = &entries[index * SLOTS..][..SLOTS];
        let ballot = &ballots[index];
        let slot = (Portable.candidates(bucket, hash)).find(|&slot| entries[slot].key == *key);
        let named = Estimate::exact(slot.map(|slot| entries[slot].weight).unwrap_or_default());
        match slot {
            Some(slot) if !ballot.came_late(slot) => named,
            // Nothing goes to the light part from a bucket that has always had room.
            None if bucket.has_room() && !ballot.came_late(SLOTS - 1) => named,
            _ => named
                .plus(self.light_share(hash))
                .plus(self.shed_share(index, slot)),
        }
    }

    /// As [`Self::estimate`], but the estimate takes only the key's likely part of a shared counter.
    /// Each call looks at some hundred counters, to tell how many keys share one.
    pub(crate) fn estimate_among_sharers(&self, key: &K) -> Estimate<C::Weight> {
        let size = self.estimate(key);
        if C::ROWS > 1 || size.estimate == size.lower {
            return size;
        }
        let sample = self.tables.get().2.iter().take(SAMPLED_COUNTERS);
        let sharers = light::sharers(sample.map(|counter| counter.value().is_zero()));
        let part = |lower: u64, whole: u64| lower + (whole - lower).div_ceil(sharers);
        Estimate {
            estimate: size.lower.zip(size.estimate, part),
            ..size
        }
    }

    /// What heavy-only insertion may have lost of a key of this bucket.
    fn shed_share(&self, bucket: usize, slot: Option<usize>) -> Estimate<C::Weight> {
        let share = self.shedding.as_ref().map(|it| it.share(bucket, slot));
        share.unwrap_or_default()
    }

    /// What the light part may hold of the key with this hash.
    fn light_share(&self, hash: u64) -> Estimate<C::Weight> {
        let counters = self.tables.get().2;
        let cells = light::cells(hash, C::ROWS, self.width_bits).map(|cell| counters[cell]);
        let least = |bound, value: C::Weight| value.least(bound);
        Estimate {
            estimate: cells.clone().map(C::value).fold(self.light_total, least),
            lower: C::Weight::default(),
            upper: cells.map(C::bound).fold(self.light_total, least),
        }
    }

    /// A copy of the sketch's contents, to list, merge or keep.
    pub fn summary(&self) -> ElasticSummary<K, C::Weight> {
        let (buckets, entries, counters, ballots) = self.tables.get();
        let mut summary = ElasticSummary {
            keys: None,
            rows: Vec::new(),
            capacity: entries.len(),
            light: Light::copy(counters, self.width_bits, self.light_total),
            shed: self
                .shedding
                .as_ref()
                .map(Shedding::shed)
                .unwrap_or_default(),
            hasher: Some(self.hasher),
        };
        let noise = summary.light.noise();
        let used = buckets.iter().map(|bucket| bucket.used_slots().count());
        summary.rows.reserve_exact(used.sum());
        for (index, (bucket, ballot)) in buckets.iter().zip(ballots).enumerate() {
            for slot in bucket.used_slots() {
                let Entry { key, weight } = entries[index * SLOTS + slot];
                let hash = key.hash_with(&self.hasher);
                let mut weight = Estimate::exact(weight);
                if ballot.came_late(slot) {
                    let mut earlier = self.light_share(hash);
                    earlier.estimate = earlier.estimate.minus(noise);
                    weight = weight
                        .plus(earlier)
                        .plus(self.shed_share(index, Some(slot)));
                }
                summary.rows.push(Row { key, hash, weight });
            }
        }
        summary.rows.sort_unstable_by_key(|row| row.key);
        summary
    }

    /// Forgets all keys, and keeps the memory.
    pub fn clear(&mut self) {
        let (buckets, _, counters, ballots) = self.tables.get_mut();
        buckets.fill(Bucket::default());
        ballots.fill(Ballot::default());
        self.shedding.iter_mut().for_each(Shedding::clear);
        if !std::mem::take(&mut self.light_total).is_zero() {
            counters.fill(C::default());
        }
    }

    /// The bytes that the tables take.
    pub fn memory(&self) -> usize {
        let shedding = self.shedding.as_ref().map_or(0, Shedding::memory);
        self.tables.size() + shedding
    }

    /// Stops using vector instructions. The results are identical either way.
    pub fn use_portable_path(&mut self) {
        self.path = Path::Portable;
    }

    #[inline(always)]
    fn parts<F: FnMut(&K, u64, C::Weight)>(&mut self, unnamed: F) -> Parts<'_, K, C, F> {
        self.parts_and_room(unnamed).0
    }

    #[inline(always)]
    fn parts_and_room<F: FnMut(&K, u64, C::Weight)>(
        &mut self,
        unnamed: F,
    ) -> (Parts<'_, K, C, F>, &mut [Batch; 2]) {
        let (buckets, entries, counters, ballots) = self.tables.get_mut();
        let parts = Parts {
            buckets,
            ballots,
            entries,
            counters,
            width_bits: self.width_bits,
            light_total: &mut self.light_total,
            hasher: &self.hasher,
            shedding: self.shedding.as_mut(),
            unnamed,
        };
        (parts, &mut self.batches)
    }
}

impl<K: Key, C: Counter<Weight = u64>> WeightedSketch<K> for Elastic<K, C> {
    fn update(&mut self, key: &K, weight: u64) {
        self.insert(key, weight);
    }

    fn estimate(&self, key: &K) -> Estimate {
        Self::estimate(self, key)
    }
}

/// The name of the instructions that new sketches use on this processor.
pub(crate) fn vector_path() -> &'static str {
    Path::fastest().name()
}
