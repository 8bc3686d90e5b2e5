//! A bucket of the heavy part, and the two ways to scan it.

pub(super) const SLOTS: usize = 8;

/// Eight keys' fingerprints and votes in one cache line. Their full keys are in a side table.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
pub(super) struct Bucket {
    /// 0 in an empty slot, and at least 1 in any other.
    pub votes: [u32; SLOTS],
    /// 0 in an empty slot, which no key's fingerprint is.
    pub fingerprints: [u16; SLOTS],
    /// The votes of keys that were turned away since the last eviction.
    pub negative_votes: u64,
    /// The fewest votes in any slot when last scanned. Votes only grow, so most misses can tell
    /// from this alone that nobody is to be evicted.
    pub fewest_votes: u32,
    /// A bit for each slot whose key came by eviction, and so may have weight in the light part.
    pub late: u8,
}

impl Bucket {
    pub fn came_late(&self, slot: usize) -> bool {
        self.late >> slot & 1 != 0
    }

    /// Slots fill in order and never empty.
    pub fn has_room(&self) -> bool {
        self.fingerprints[SLOTS - 1] == 0
    }

    pub fn used_slots(&self) -> impl Iterator<Item = usize> {
        (0..SLOTS).take_while(|&slot| self.fingerprints[slot] != 0)
    }
}

// The fingerprint, the bucket and the light counter come from the low, middle and high bits of
// the hash, so that keys which share one of them rarely share another.

#[inline(always)]
pub(super) fn fingerprint(hash: u64) -> u16 {
    hash as u16 | 0x8000
}

#[inline(always)]
pub(super) fn index(hash: u64, buckets: usize) -> usize {
    ((u64::from((hash >> 8) as u32) * buckets as u64) >> 32) as usize
}

/// A set of slots, as bits.
#[derive(Clone, Copy)]
pub(super) struct Slots(pub u32);

impl Iterator for Slots {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let slot = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(slot)
    }
}

pub(super) trait Scan: Copy {
    /// The slots whose fingerprint matches `hash`.
    fn candidates(self, bucket: &Bucket, hash: u64) -> Slots;

    /// The first of the slots with the fewest votes.
    fn weakest(self, bucket: &Bucket) -> usize;
}

#[derive(Clone, Copy)]
pub(super) struct Portable;

impl Scan for Portable {
    #[inline(always)]
    fn candidates(self, bucket: &Bucket, hash: u64) -> Slots {
        let bit = |slot: usize| u32::from(bucket.fingerprints[slot] == fingerprint(hash)) << slot;
        Slots((0..SLOTS).fold(0, |bits, slot| bits | bit(slot)))
    }

    #[inline(always)]
    fn weakest(self, bucket: &Bucket) -> usize {
        let ranked = (0..SLOTS).map(|slot| u64::from(bucket.votes[slot]) << 3 | slot as u64);
        ranked.fold(u64::MAX, u64::min) as usize % SLOTS
    }
}

/// The instructions that a sketch uses, chosen when it is made.
#[derive(Clone, Copy)]
pub(super) enum Path {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(Avx2),
}

impl Path {
    pub fn fastest() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
        {
            return Self::Avx2(Avx2(()));
        }
        Self::Portable
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
        }
    }
}

/// Proof that the processor has AVX2, BMI1 and BMI2: only [`Path::fastest`] makes one.
#[cfg(target_arch = "x86_64")]
#[derive(Clone, Copy)]
pub(super) struct Avx2(());

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
impl Scan for Avx2 {
    #[inline(always)]
    fn candidates(self, bucket: &Bucket, hash: u64) -> Slots {
        use std::arch::x86_64::*;
        // SAFETY: `self` proves the instructions, and the load covers exactly `fingerprints`.
        unsafe {
            let held = _mm_loadu_si128(bucket.fingerprints.as_ptr().cast());
            let equal = _mm_cmpeq_epi16(held, _mm_set1_epi16(fingerprint(hash) as i16));
            Slots(_mm_movemask_epi8(_mm_packs_epi16(equal, _mm_setzero_si128())) as u32)
        }
    }

    #[inline(always)]
    fn weakest(self, bucket: &Bucket) -> usize {
        use std::arch::x86_64::*;
        // SAFETY: `self` proves the instructions, and the load covers exactly `votes`.
        unsafe {
            let votes = _mm256_loadu_si256(bucket.votes.as_ptr().cast());
            let halves = _mm256_extracti128_si256::<1>(votes);
            let least = _mm_min_epu32(_mm256_castsi256_si128(votes), halves);
            let least = _mm_min_epu32(least, _mm_shuffle_epi32::<0b01_00_11_10>(least));
            let least = _mm_min_epu32(least, _mm_shuffle_epi32::<0b10_11_00_01>(least));
            let equal = _mm256_cmpeq_epi32(votes, _mm256_broadcastd_epi32(least));
            _mm256_movemask_ps(_mm256_castsi256_ps(equal)).trailing_zeros() as usize % SLOTS
        }
    }
}
