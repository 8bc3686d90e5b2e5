//! Insertion, in passes over a batch so that its cache misses overlap.

use std::hint::select_unpredictable;

use super::bucket::{self, Bucket, Path, Portable, SLOTS, Scan};
use super::{Counter, Entry, light};
use crate::sketch::tables::prefetch;
use crate::sketch::weight::Measures;
use crate::sketch::{Key, KeyHasher};

/// A bucket's smallest key is evicted when the votes against it reach this many times its own.
/// The paper's λ.
const EVICTION_RATIO: u64 = 8;

/// The keys that go through the passes together.
const BATCH: usize = 64;

/// A sketch's tables, borrowed for a run of inserts.
pub(super) struct Parts<'a, K, C: Counter> {
    pub buckets: &'a mut [Bucket],
    pub entries: &'a mut [Entry<K, C::Weight>],
    pub counters: &'a mut [C],
    pub width_bits: u32,
    pub light_total: &'a mut C::Weight,
    pub hasher: &'a KeyHasher,
}

#[inline(always)]
fn votes(weight: impl Measures) -> u32 {
    weight.importance().clamp(1, u32::MAX.into()) as u32
}

impl<K: Key, C: Counter> Parts<'_, K, C> {
    pub fn insert_one(mut self, key: &K, weight: C::Weight) {
        let hash = key.hash_with(self.hasher);
        self.insert_hashed(Portable, key, hash, weight);
    }

    pub fn insert_all(self, path: Path, keys: &[K], weights: &[C::Weight]) {
        match path {
            Path::Portable => self.insert_batches(Portable, keys, weights),
            #[cfg(target_arch = "x86_64")]
            #[allow(unsafe_code)]
            // SAFETY: an `Avx2` exists only where the processor has these features.
            Path::Avx2(scan) => unsafe { self.insert_batches_avx2(scan, keys, weights) },
        }
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,bmi1,bmi2")]
    fn insert_batches_avx2(self, scan: bucket::Avx2, keys: &[K], weights: &[C::Weight]) {
        self.insert_batches(scan, keys, weights);
    }

    #[inline(always)]
    fn insert_batches(mut self, scan: impl Scan, keys: &[K], weights: &[C::Weight]) {
        let mut hashes = [0u64; BATCH];
        let mut places = [0u32; BATCH];
        let (mut hits, mut misses) = ([0u8; BATCH], [0u8; BATCH]);
        for (keys, weights) in keys.chunks(BATCH).zip(weights.chunks(BATCH)) {
            let weights = &weights[..keys.len()];

            // Hash every key, and start loading its bucket.
            for ((key, hash), place) in keys.iter().zip(&mut hashes).zip(&mut places) {
                *hash = key.hash_with(self.hasher);
                let index = bucket::index(*hash, self.buckets.len());
                *place = index as u32;
                prefetch(self.buckets.as_ptr().wrapping_add(index));
            }

            // Sort likely hits from misses, without a branch, and start loading the entry or the
            // light counter. A place changes here from a bucket's index to an entry's.
            let mut hit_count = 0;
            for (at, (&hash, place)) in hashes[..keys.len()].iter().zip(&mut places).enumerate() {
                let found = scan.candidates(&self.buckets[*place as usize], hash).0;
                *place = *place * SLOTS as u32 + found.trailing_zeros();
                let entry = self.entries.as_ptr().wrapping_add(*place as usize);
                let cell = light::first_cell(hash, self.width_bits);
                let counter = self.counters.as_ptr().wrapping_add(cell);
                prefetch::<u8>(select_unpredictable(
                    found != 0,
                    entry.cast(),
                    counter.cast(),
                ));
                hits[hit_count % BATCH] = at as u8;
                misses[(at - hit_count) % BATCH] = at as u8;
                hit_count += usize::from(found != 0);
            }

            // Confirm each hit against the full key. No key moves during this pass.
            let mut miss_count = keys.len() - hit_count;
            for &at in &hits[..hit_count] {
                let (at, place) = (usize::from(at), places[usize::from(at) % BATCH] as usize);
                if self.entries[place].key == keys[at] {
                    self.credit(place, weights[at]);
                } else {
                    misses[miss_count % BATCH] = at as u8;
                    miss_count += 1;
                }
            }

            // Each miss looks again, since an earlier one may have admitted its key.
            for &at in &misses[..miss_count] {
                let at = usize::from(at);
                self.insert_hashed(scan, &keys[at], hashes[at % BATCH], weights[at]);
            }
        }
    }

    #[inline(always)]
    fn credit(&mut self, place: usize, weight: C::Weight) {
        let entry = &mut self.entries[place];
        entry.weight = entry.weight.plus(weight);
        let held = &mut self.buckets[place / SLOTS].votes[place % SLOTS];
        *held = held.saturating_add(votes(weight));
    }

    #[inline(always)]
    fn insert_hashed(&mut self, scan: impl Scan, key: &K, hash: u64, weight: C::Weight) {
        let index = bucket::index(hash, self.buckets.len());
        for slot in scan.candidates(&self.buckets[index], hash) {
            if self.entries[index * SLOTS + slot].key == *key {
                return self.credit(index * SLOTS + slot, weight);
            }
        }
        let bucket = &mut self.buckets[index];
        bucket.negative_votes += u64::from(votes(weight));
        let stands = |bucket: &Bucket| {
            bucket.negative_votes < u64::from(bucket.fewest_votes) * EVICTION_RATIO
        };
        if stands(bucket) {
            return self.add_light(hash, weight);
        }
        let slot = scan.weakest(bucket);
        bucket.fewest_votes = bucket.votes[slot];
        if stands(bucket) {
            return self.add_light(hash, weight);
        }

        let occupied = bucket.fewest_votes != 0;
        bucket.votes[slot] = votes(weight);
        bucket.fingerprints[slot] = bucket::fingerprint(hash);
        bucket.negative_votes = 0;
        bucket.fewest_votes = bucket.fewest_votes.min(votes(weight));
        bucket.late |= u8::from(occupied) << slot;
        let entry = &mut self.entries[index * SLOTS + slot];
        let evicted = std::mem::replace(entry, Entry { key: *key, weight });
        if occupied {
            self.add_light(evicted.key.hash_with(self.hasher), evicted.weight);
        }
    }

    #[inline(always)]
    fn add_light(&mut self, hash: u64, weight: C::Weight) {
        *self.light_total = self.light_total.plus(weight);
        for cell in light::cells(hash, C::ROWS, self.width_bits) {
            self.counters[cell].add(weight);
        }
    }
}
