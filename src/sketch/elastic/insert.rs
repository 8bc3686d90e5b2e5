//! Insertion, in passes over a batch so that its cache misses overlap.

use super::bucket::{self, Ballot, Bucket, Portable, Probe, SLOTS, Scan};
use super::shed::Shedding;
use super::{Counter, Entry, light};
use crate::sketch::batch::{BATCH, Bits, in_eights};
use crate::sketch::tables::prefetch;
use crate::sketch::vector::Path;
use crate::sketch::weight::Measures;
use crate::sketch::{Key, KeyHasher};

/// A heavy part with no more buckets than this stays in the cache, and is not prefetched.
const FEW_BUCKETS: usize = 512;
/// The same for a light part, in bytes.
const SMALL_LIGHT_PART: usize = 512 << 10;

/// What the passes over a batch tell each other about each key.
pub(super) struct Batch {
    /// The positions that are in use.
    all: Bits,
    /// The keys whose fingerprint is in their bucket.
    hits: Bits,
    hashes: [u64; BATCH],
    buckets: [u32; BATCH],
    probes: [Probe; BATCH],
    /// The entry that has the key's fingerprint, if one does.
    entries: [u32; BATCH],
}

impl Batch {
    #[inline(always)]
    fn misses(&self) -> Bits {
        Bits(self.all.0 & !self.hits.0)
    }
}

impl Default for Batch {
    fn default() -> Self {
        Self {
            all: Bits(0),
            hits: Bits(0),
            hashes: [0; BATCH],
            buckets: [0; BATCH],
            probes: [Probe::default(); BATCH],
            entries: [0; BATCH],
        }
    }
}

/// A sketch's tables, borrowed for a run of inserts.
pub(super) struct Parts<'a, K, C: Counter, F> {
    pub buckets: &'a mut [Bucket],
    pub ballots: &'a mut [Ballot],
    pub entries: &'a mut [Entry<K, C::Weight>],
    pub counters: &'a mut [C],
    pub width_bits: u32,
    pub light_total: &'a mut C::Weight,
    pub hasher: &'a KeyHasher,
    pub shedding: Option<&'a mut Shedding<C::Weight>>,
    /// Is given all weight that is not, or no longer, counted under its key's name, with that key
    /// and its hash.
    pub unnamed: F,
}

#[inline(always)]
pub(super) fn votes(weight: impl Measures) -> u32 {
    weight.importance().min(u32::MAX.into()) as u32
}

// With `HEAVY_ONLY`, what would go to the light part is shed instead.
impl<K: Key, C: Counter, F: FnMut(&K, u64, C::Weight)> Parts<'_, K, C, F> {
    pub fn insert_one(mut self, key: &K, weight: C::Weight) {
        let hash = key.hash_with(self.hasher);
        self.insert_hashed::<false>(Portable, key, hash, weight);
    }

    /// `room` is for a batch and the next. What it holds does not matter.
    pub fn insert_all<const HEAVY_ONLY: bool>(
        self,
        path: Path,
        room: &mut [Batch; 2],
        keys: &[K],
        weights: &[C::Weight],
    ) {
        match path {
            Path::Portable => self.insert_batches::<HEAVY_ONLY>(Portable, room, keys, weights),
            #[cfg(target_arch = "x86_64")]
            Path::Avx2(avx2) => avx2.run(
                #[inline(always)]
                || self.insert_batches::<HEAVY_ONLY>(avx2, room, keys, weights),
            ),
        }
    }

    #[inline(always)]
    fn insert_batches<const HEAVY_ONLY: bool>(
        mut self,
        scan: impl Scan,
        room: &mut [Batch; 2],
        keys: &[K],
        weights: &[C::Weight],
    ) {
        let [mut batch, mut next] = room.each_mut();
        let mut later = keys.chunks(BATCH);
        self.look_up::<HEAVY_ONLY>(scan, later.next().unwrap_or_default(), batch);
        for (keys, weights) in keys.chunks(BATCH).zip(weights.chunks(BATCH)) {
            // Each batch is looked up a turn early, since a line may take that long to load.
            let next_keys = later.next();
            if let Some(keys) = next_keys {
                self.look_up::<HEAVY_ONLY>(scan, keys, next);
            }
            let weights = &weights[..keys.len()];
            let contenders = self.add_misses::<HEAVY_ONLY>(scan, batch, keys, weights);
            let unconfirmed = self.add_hits(batch, keys, weights);
            let mut changed = 0;
            for at in Bits(contenders.0 | unconfirmed.0) {
                // This looks again, since an earlier key of the batch may have been admitted.
                self.insert_hashed::<HEAVY_ONLY>(scan, &keys[at], batch.hashes[at], weights[at]);
                changed |= 1 << (batch.buckets[at] % u32::BITS);
            }
            if changed != 0 && next_keys.is_some() {
                self.look_up_again(scan, next, changed);
            }
            std::mem::swap(&mut batch, &mut next);
        }
    }

    /// Tells hits from misses by their fingerprints, and starts to load what they will update. The
    /// loops are apart because a processor overlaps more turns of a short one.
    #[inline(always)]
    fn look_up<const HEAVY_ONLY: bool>(&self, scan: impl Scan, keys: &[K], batch: &mut Batch) {
        let count = keys.len();
        for (hash, key) in batch.hashes.iter_mut().zip(keys) {
            *hash = key.hash_with(self.hasher);
        }
        let buckets = &*self.buckets;
        for (index, &hash) in batch.buckets.iter_mut().zip(&batch.hashes) {
            *index = bucket::index(hash, buckets.len()) as u32;
        }
        if buckets.len() > FEW_BUCKETS {
            in_eights(count, |at| {
                prefetch(buckets.as_ptr().wrapping_add(batch.buckets[at] as usize));
            });
        }
        in_eights(
            count,
            #[inline(always)]
            |at| {
                let bucket = &buckets[batch.buckets[at] as usize];
                batch.probes[at] = scan.probe(bucket, batch.hashes[at]);
            },
        );
        for at in 0..BATCH {
            batch.entries[at] = batch.buckets[at] * SLOTS as u32 + batch.probes[at].slot();
        }
        batch.all = Bits::below(count);
        batch.hits = Bits::passing(count, |at| batch.probes[at].is_match());
        let is_large = buckets.len() > FEW_BUCKETS || size_of_val(self.counters) > SMALL_LIGHT_PART;
        for at in if is_large { batch.misses() } else { Bits(0) } {
            prefetch((self.ballots.as_ptr()).wrapping_add(batch.buckets[at] as usize));
            if !HEAVY_ONLY {
                for cell in light::cells(batch.hashes[at], C::ROWS, self.width_bits) {
                    prefetch(self.counters.as_ptr().wrapping_add(cell));
                }
            }
        }
        if buckets.len() > FEW_BUCKETS {
            for at in batch.hits {
                prefetch((self.entries.as_ptr()).wrapping_add(batch.entries[at] as usize));
            }
        }
    }

    /// Repeats the search in buckets that may have admitted a key since [`Self::look_up`].
    /// `changed` has the bit for each such bucket's index, modulo 32.
    #[inline(always)]
    fn look_up_again(&self, scan: impl Scan, batch: &mut Batch, changed: u32) {
        let stale = Bits::passing(BATCH, |at| {
            changed >> (batch.buckets[at] % u32::BITS) & 1 != 0
        });
        for at in Bits(stale.0 & batch.all.0) {
            let probe = scan.probe(&self.buckets[batch.buckets[at] as usize], batch.hashes[at]);
            batch.entries[at] = batch.buckets[at] * SLOTS as u32 + probe.slot();
            batch.hits.0 = batch.hits.0 & !(1 << at) | u64::from(probe.is_match()) << at;
        }
    }

    /// Confirms each hit against the full key, and returns those that had only its fingerprint.
    #[inline(always)]
    fn add_hits(&mut self, batch: &Batch, keys: &[K], weights: &[C::Weight]) -> Bits {
        let mut unconfirmed = 0;
        for at in batch.hits {
            let entry = &mut self.entries[batch.entries[at] as usize];
            if entry.key == keys[at] {
                entry.weight = entry.weight.plus(weights[at]);
            } else {
                unconfirmed |= 1 << at;
            }
        }
        Bits(unconfirmed)
    }

    /// Most misses only vote and go to the light part. This returns the others, and starts to load
    /// the entries that they may evict.
    #[inline(always)]
    fn add_misses<const HEAVY_ONLY: bool>(
        &mut self,
        scan: impl Scan,
        batch: &Batch,
        keys: &[K],
        weights: &[C::Weight],
    ) -> Bits {
        let mut contenders = 0;
        let mut light_total = *self.light_total;
        for at in batch.misses() {
            let (index, weight) = (batch.buckets[at] as usize, weights[at]);
            let ballot = &mut self.ballots[index];
            if !ballot.resists(votes(weight)) {
                let weakest = index * SLOTS + scan.weakest(ballot);
                prefetch(self.entries.as_ptr().wrapping_add(weakest));
                contenders |= 1 << at;
            } else if HEAVY_ONLY && let Some(shedding) = &mut self.shedding {
                shedding.discard(index, weight);
            } else {
                light_total = light_total.plus(weight);
                self.add_to_counters(batch.hashes[at], weight);
            }
        }
        *self.light_total = light_total;
        for at in Bits(batch.misses().0 & !contenders) {
            // With no check that can panic, this loop vanishes where `unnamed` does nothing.
            if let Some((key, &weight)) = keys.get(at).zip(weights.get(at)) {
                (self.unnamed)(key, batch.hashes[at], weight);
            }
        }
        Bits(contenders)
    }

    #[inline(always)]
    fn insert_hashed<const HEAVY_ONLY: bool>(
        &mut self,
        scan: impl Scan,
        key: &K,
        hash: u64,
        weight: C::Weight,
    ) {
        let index = bucket::index(hash, self.buckets.len());
        let (bucket, ballot) = (&mut self.buckets[index], &mut self.ballots[index]);
        let entries = &mut self.entries[index * SLOTS..][..SLOTS];
        if let Some(slot) = scan
            .candidates(bucket, hash)
            .find(|&slot| entries[slot].key == *key)
        {
            entries[slot].weight = entries[slot].weight.plus(weight);
            return;
        }
        if ballot.resists(votes(weight)) {
            return self.turn_away::<HEAVY_ONLY>(key, hash, index, weight);
        }

        let slot = scan.weakest(ballot);
        let occupied = ballot.votes[slot] != 0;
        if occupied {
            let inherited = self
                .shedding
                .as_ref()
                .map(|it| it.inherited[index * SLOTS + slot]);
            let held = entries[slot].weight.plus(inherited.unwrap_or_default());
            ballot.set_votes(slot, votes(held));
            if !ballot.outvotes(ballot.votes[slot], votes(weight)) {
                ballot.negative_votes += u64::from(votes(weight));
                return self.turn_away::<HEAVY_ONLY>(key, hash, index, weight);
            }
        }
        ballot.set_votes(slot, votes(weight));
        bucket.0[slot] = bucket::fingerprint(hash);
        ballot.negative_votes = 0;
        ballot.late |= u8::from(occupied) << slot;
        let evicted = std::mem::replace(&mut entries[slot], Entry { key: *key, weight });
        if !occupied {
            return;
        }
        let evicted_hash = evicted.key.hash_with(self.hasher);
        (self.unnamed)(&evicted.key, evicted_hash, evicted.weight);
        match &mut self.shedding {
            Some(shedding) if HEAVY_ONLY => {
                let inherited = shedding.bequeath(index * SLOTS + slot, evicted.weight);
                return ballot.set_votes(slot, votes(weight.plus(inherited)));
            }
            Some(shedding) => shedding.inherited[index * SLOTS + slot] = C::Weight::default(),
            None => {}
        }
        self.add_light(evicted_hash, evicted.weight);
    }

    #[inline(always)]
    fn turn_away<const HEAVY_ONLY: bool>(
        &mut self,
        key: &K,
        hash: u64,
        bucket: usize,
        weight: C::Weight,
    ) {
        (self.unnamed)(key, hash, weight);
        match &mut self.shedding {
            Some(shedding) if HEAVY_ONLY => shedding.discard(bucket, weight),
            _ => self.add_light(hash, weight),
        }
    }

    #[inline(always)]
    pub fn add_light(&mut self, hash: u64, weight: C::Weight) {
        *self.light_total = self.light_total.plus(weight);
        self.add_to_counters(hash, weight);
    }

    #[inline(always)]
    fn add_to_counters(&mut self, hash: u64, weight: C::Weight) {
        for cell in light::cells(hash, C::ROWS, self.width_bits) {
            self.counters[cell].add(weight);
        }
    }
}
