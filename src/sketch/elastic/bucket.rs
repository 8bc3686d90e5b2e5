//! A bucket of the heavy part, and the two ways to scan it.

use crate::sketch::batch::Bits;
#[cfg(target_arch = "x86_64")]
use crate::sketch::vector::Avx2;

pub(super) const SLOTS: usize = 8;

/// The bit that every fingerprint has.
const USED: u16 = 0x8000;

/// A key is evicted when the votes against its bucket reach this many times its own: the paper's λ.
/// The paper takes 8, and finds 4 to 128 about as accurate. Evictions are the slowest inserts.
const EVICTION_RATIO: u64 = 16;

/// Eight keys' fingerprints: all that a hit reads before its entry, and small enough to stay in
/// the cache. An empty slot has 0, which no key's fingerprint is.
#[derive(Clone, Copy, Default)]
#[repr(C, align(16))]
pub(super) struct Bucket(pub [u16; SLOTS]);

impl Bucket {
    /// Slots fill in order and never empty.
    pub fn has_room(&self) -> bool {
        self.0[SLOTS - 1] == 0
    }

    pub fn used_slots(&self) -> impl Iterator<Item = usize> {
        (0..SLOTS).take_while(|&slot| self.0[slot] != 0)
    }
}

/// The votes for and against a bucket's keys. Only misses read it, and most only its first
/// 16 bytes, which lie in the cache line that is prefetched.
#[derive(Clone, Copy, Default)]
#[repr(C, align(16))]
pub(super) struct Ballot {
    /// The votes of keys that were turned away since the last eviction.
    pub negative_votes: u64,
    /// The least of `votes`.
    fewest_votes: u32,
    /// A bit for each slot whose key came by eviction or after a resize, and so may have weight in the light part.
    pub late: u8,
    /// 0 in an empty slot, and at least 1 in any other. Hits leave these alone, so they lag behind
    /// the entries. A key's votes are brought up to date before it is evicted.
    pub votes: [u32; SLOTS],
}

impl Ballot {
    /// Whether `more` negative votes would be enough to evict a key that has `votes`.
    #[inline(always)]
    pub fn outvotes(&self, votes: u32, more: u32) -> bool {
        self.negative_votes + u64::from(more) >= u64::from(votes) * EVICTION_RATIO
    }

    /// Takes `more` negative votes, unless they might evict a key or a slot is empty.
    #[inline(always)]
    pub fn resists(&mut self, more: u32) -> bool {
        let resists = !self.outvotes(self.fewest_votes, more);
        if resists {
            self.negative_votes += u64::from(more);
        }
        resists
    }

    #[inline(always)]
    pub fn set_votes(&mut self, slot: usize, votes: u32) {
        self.votes[slot] = votes.max(1);
        self.fewest_votes = self.votes.into_iter().fold(u32::MAX, u32::min);
    }

    pub fn came_late(&self, slot: usize) -> bool {
        self.late >> slot & 1 != 0
    }
}

// The fingerprint, the bucket and the light counter come from the low, middle and high bits of
// the hash, so that keys which share one of them rarely share another.

#[inline(always)]
pub(super) fn fingerprint(hash: u64) -> u16 {
    hash as u16 | USED
}

#[inline(always)]
pub(super) fn index(hash: u64, buckets: usize) -> usize {
    ((u64::from((hash >> 8) as u32) * u64::from(buckets as u32)) >> 32) as usize
}

/// What a search for a fingerprint found. The low half is 0 if a slot has it, and the high half is
/// then the first such slot.
#[derive(Clone, Copy, Default)]
pub(super) struct Probe(u32);

impl Probe {
    #[inline(always)]
    pub fn is_match(self) -> bool {
        self.0 as u16 == 0
    }

    /// Some slot, if there was no match.
    #[inline(always)]
    pub fn slot(self) -> u32 {
        self.0 >> 16
    }
}

pub(super) trait Scan: Copy {
    fn probe(self, bucket: &Bucket, hash: u64) -> Probe;

    /// The slots whose fingerprint matches `hash`.
    fn candidates(self, bucket: &Bucket, hash: u64) -> Bits;

    /// The first of the slots with the fewest votes.
    fn weakest(self, ballot: &Ballot) -> usize;
}

#[derive(Clone, Copy)]
pub(super) struct Portable;

impl Scan for Portable {
    #[inline(always)]
    fn probe(self, bucket: &Bucket, hash: u64) -> Probe {
        let found = self.candidates(bucket, hash).0 as u32;
        Probe((found.trailing_zeros() % SLOTS as u32) << 16 | u32::from(found == 0))
    }

    #[inline(always)]
    fn candidates(self, bucket: &Bucket, hash: u64) -> Bits {
        let bit = |slot: usize| u64::from(bucket.0[slot] == fingerprint(hash)) << slot;
        Bits((0..SLOTS).fold(0, |bits, slot| bits | bit(slot)))
    }

    #[inline(always)]
    fn weakest(self, ballot: &Ballot) -> usize {
        let ranked = (0..SLOTS).map(|slot| u64::from(ballot.votes[slot]) << 3 | slot as u64);
        ranked.fold(u64::MAX, u64::min) as usize % SLOTS
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
impl Scan for Avx2 {
    #[inline(always)]
    fn probe(self, bucket: &Bucket, hash: u64) -> Probe {
        use std::arch::x86_64::*;
        // SAFETY: `self` proves the instructions, and the load covers exactly the bucket.
        unsafe {
            let held = _mm_loadu_si128(bucket.0.as_ptr().cast());
            let wanted = _mm_or_si128(_mm_set1_epi16(hash as i16), _mm_set1_epi16(USED as i16));
            // One instruction gives the least difference and its position.
            Probe(_mm_cvtsi128_si32(_mm_minpos_epu16(_mm_xor_si128(held, wanted))) as u32)
        }
    }

    #[inline(always)]
    fn candidates(self, bucket: &Bucket, hash: u64) -> Bits {
        use std::arch::x86_64::*;
        // SAFETY: `self` proves the instructions, and the load covers exactly the bucket.
        unsafe {
            let held = _mm_loadu_si128(bucket.0.as_ptr().cast());
            let equal = _mm_cmpeq_epi16(held, _mm_set1_epi16(fingerprint(hash) as i16));
            Bits((_mm_movemask_epi8(_mm_packs_epi16(equal, _mm_setzero_si128())) as u32).into())
        }
    }

    #[inline(always)]
    fn weakest(self, ballot: &Ballot) -> usize {
        use std::arch::x86_64::*;
        // SAFETY: `self` proves the instructions, and the load covers exactly `votes`.
        unsafe {
            let votes = _mm256_loadu_si256(ballot.votes.as_ptr().cast());
            let halves = _mm256_extracti128_si256::<1>(votes);
            let least = _mm_min_epu32(_mm256_castsi256_si128(votes), halves);
            let least = _mm_min_epu32(least, _mm_shuffle_epi32::<0b01_00_11_10>(least));
            let least = _mm_min_epu32(least, _mm_shuffle_epi32::<0b10_11_00_01>(least));
            let equal = _mm256_cmpeq_epi32(votes, _mm256_broadcastd_epi32(least));
            _mm256_movemask_ps(_mm256_castsi256_ps(equal)).trailing_zeros() as usize % SLOTS
        }
    }
}
