//! Insertion, in passes over a batch so that its cache misses overlap.

use std::hint::select_unpredictable;

use super::bucket::{self, Ballot, Bucket, Portable, SLOTS, Scan};
use super::shed::Shedding;
use super::{Counter, Entry, light};
use crate::sketch::batch::{BATCH, Bits};
use crate::sketch::tables::prefetch;
use crate::sketch::vector::Path;
use crate::sketch::weight::Measures;
use crate::sketch::{Key, KeyHasher};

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
    /// Is given all weight that is not, or no longer, counted under its key's name.
    pub unnamed: F,
}

#[inline(always)]
pub(super) fn votes(weight: impl Measures) -> u32 {
    weight.importance().min(u32::MAX.into()) as u32
}

// With `HEAVY_ONLY`, what would go to the light part is shed instead.
impl<K: Key, C: Counter, F: FnMut(&K, C::Weight)> Parts<'_, K, C, F> {
    pub fn insert_one(mut self, key: &K, weight: C::Weight) {
        let hash = key.hash_with(self.hasher);
        self.insert_hashed::<false>(Portable, key, hash, weight);
    }

    pub fn insert_all<const HEAVY_ONLY: bool>(self, path: Path, keys: &[K], weights: &[C::Weight]) {
        match path {
            Path::Portable => self.insert_batches::<HEAVY_ONLY>(Portable, keys, weights),
            #[cfg(target_arch = "x86_64")]
            Path::Avx2(avx2) => avx2.run(
                #[inline(always)]
                || self.insert_batches::<HEAVY_ONLY>(avx2, keys, weights),
            ),
        }
    }

    #[inline(always)]
    fn insert_batches<const HEAVY_ONLY: bool>(
        mut self,
        scan: impl Scan,
        keys: &[K],
        weights: &[C::Weight],
    ) {
        let mut hashes = [0u64; BATCH];
        let mut places = [0usize; BATCH];
        for (keys, weights) in keys.chunks(BATCH).zip(weights.chunks(BATCH)) {
            let weights = &weights[..keys.len()];

            // Hash every key, and start loading its bucket.
            for ((key, hash), place) in keys.iter().zip(&mut hashes).zip(&mut places) {
                *hash = key.hash_with(self.hasher);
                *place = bucket::index(*hash, self.buckets.len());
                prefetch(self.buckets.as_ptr().wrapping_add(*place));
            }

            // Tell likely hits from misses, without a branch, and start loading the entry or the
            // light counter. A place changes here from a bucket's index to an entry's.
            let mut hits = 0u64;
            for (&hash, place) in hashes[..keys.len()].iter().zip(&mut places).rev() {
                let found = scan.candidates(&self.buckets[*place], hash).0;
                *place = *place * SLOTS + found.trailing_zeros() as usize;
                let entry = self.entries.as_ptr().wrapping_add(*place);
                let cell = light::first_cell(hash, self.width_bits);
                let counter = self.counters.as_ptr().wrapping_add(cell);
                prefetch::<u8>(select_unpredictable(
                    HEAVY_ONLY || found != 0,
                    entry.cast(),
                    counter.cast(),
                ));
                hits = hits * 2 + u64::from(found != 0);
            }
            let misses = !hits & u64::MAX >> (BATCH - keys.len());
            for at in Bits(misses) {
                let index = bucket::index(hashes[at % BATCH], self.buckets.len());
                prefetch(self.ballots.as_ptr().wrapping_add(index));
            }

            // Confirm each hit against the full key. No key moves during this pass.
            let mut undecided = 0u64;
            for at in Bits(hits) {
                prefetch(keys.as_ptr().wrapping_add(at + BATCH));
                prefetch(weights.as_ptr().wrapping_add(at + BATCH));
                let entry = &mut self.entries[places[at % BATCH]];
                if entry.key == keys[at] {
                    entry.weight = entry.weight.plus(weights[at]);
                } else {
                    undecided |= 1 << at;
                }
            }

            // Most misses only vote and go to the light part. For the rest, start loading the
            // entry that they may evict.
            for at in Bits(misses) {
                let hash = hashes[at % BATCH];
                let index = bucket::index(hash, self.buckets.len());
                let ballot = &mut self.ballots[index];
                if ballot.resists(votes(weights[at])) {
                    self.turn_away::<HEAVY_ONLY>(&keys[at], hash, index, weights[at]);
                } else {
                    let weakest = index * SLOTS + scan.weakest(ballot);
                    prefetch(self.entries.as_ptr().wrapping_add(weakest));
                    undecided |= 1 << at;
                }
            }

            // Each looks again, since an earlier one may have admitted its key.
            for at in Bits(undecided) {
                self.insert_hashed::<HEAVY_ONLY>(scan, &keys[at], hashes[at % BATCH], weights[at]);
            }
        }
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
        (self.unnamed)(&evicted.key, evicted.weight);
        match &mut self.shedding {
            Some(shedding) if HEAVY_ONLY => {
                let inherited = shedding.bequeath(index * SLOTS + slot, evicted.weight);
                return ballot.set_votes(slot, votes(weight.plus(inherited)));
            }
            Some(shedding) => shedding.inherited[index * SLOTS + slot] = C::Weight::default(),
            None => {}
        }
        self.add_light(evicted.key.hash_with(self.hasher), evicted.weight);
    }

    #[inline(always)]
    fn turn_away<const HEAVY_ONLY: bool>(
        &mut self,
        key: &K,
        hash: u64,
        bucket: usize,
        weight: C::Weight,
    ) {
        (self.unnamed)(key, weight);
        match &mut self.shedding {
            Some(shedding) if HEAVY_ONLY => shedding.discard(bucket, weight),
            _ => self.add_light(hash, weight),
        }
    }

    #[inline(always)]
    pub fn add_light(&mut self, hash: u64, weight: C::Weight) {
        *self.light_total = self.light_total.plus(weight);
        for cell in light::cells(hash, C::ROWS, self.width_bits) {
            self.counters[cell].add(weight);
        }
    }
}
