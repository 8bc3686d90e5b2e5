//! The seeded, portable hash of everything that is merged or stored.
//!
//! docs/snapshots.md specifies it, and the golden vectors below pin it. It is fast rather than
//! cryptographic: a secret seed keeps senders from choosing keys that collide, but someone who can
//! read snapshots may be able to work the seed out.

use std::hash::{BuildHasher, RandomState};

use super::batch::BATCH;

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// A key that a sketch can count. The default value is a key like any other.
pub trait Key: Copy + Ord + Default {
    /// Feeds the key to [`KeyHasher::words`]. Equal keys must give equal words.
    fn hash_with(&self, hasher: &KeyHasher) -> u64;
}

/// Hashes keys of up to 64 bytes to 64 bits, the same on every machine and in every release.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeyHasher {
    secrets: [u64; 8],
}

impl KeyHasher {
    /// The hash function that `seed` selects.
    pub fn new(seed: u64) -> Self {
        let mut random = SplitMix(seed);
        let secrets = std::array::from_fn(|_| random.next());
        Self { secrets }
    }

    /// The hash of one to eight words.
    #[inline(always)]
    pub fn words<const N: usize>(&self, words: &[u64; N]) -> u64 {
        const { assert!(N >= 1 && N <= 8, "a key has one to eight words") };
        let masked = |index: usize| words.get(index).unwrap_or(&0) ^ self.secrets[index];
        let mut sum = 0u64;
        for pair in 0..N.div_ceil(2) {
            sum = sum.wrapping_add(fold(masked(2 * pair), masked(2 * pair + 1)));
        }
        fold(sum, GOLDEN_RATIO)
    }

    /// The key's hash, mixed once more. Sampling relies on the smallest hashes looking random.
    #[inline(always)]
    pub(crate) fn scatter(&self, key: &impl Key) -> u64 {
        SplitMix(key.hash_with(self)).next()
    }
}

/// Does to each hash what [`KeyHasher::scatter`] does. One step at a time is the fastest way.
#[inline(always)]
pub(super) fn scatter_all(hashes: &mut [u64; BATCH]) {
    for hash in hashes.iter_mut() {
        *hash = first_mix(hash.wrapping_add(GOLDEN_RATIO));
    }
    for hash in hashes {
        *hash = second_mix(*hash);
    }
}

/// A seed that no sender can know, for tables whose hashes are never stored or merged.
pub(super) fn private_seed() -> u64 {
    RandomState::new().hash_one(0)
}

/// The random number generator SplitMix64.
#[derive(Clone, Copy)]
pub(crate) struct SplitMix(pub u64);

impl SplitMix {
    /// One whose numbers are unrelated to the secrets of the hash with this seed.
    pub fn scrambled(seed: u64) -> Self {
        Self(Self(!seed).next())
    }

    #[inline(always)]
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(GOLDEN_RATIO);
        second_mix(first_mix(self.0))
    }
}

#[inline(always)]
fn first_mix(z: u64) -> u64 {
    (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

#[inline(always)]
fn second_mix(z: u64) -> u64 {
    let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}

/// The two halves of a 128-bit product, combined.
#[inline(always)]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(in_register(a)) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// Keeps the optimiser from moving a hash's words through vector registers. They have no 128-bit
/// product, so that doubles the time that a hash takes.
#[inline(always)]
#[allow(unsafe_code, unused_mut)]
fn in_register(mut word: u64) -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: there is no instruction.
    unsafe {
        std::arch::asm!("/* {} */", inout(reg) word, options(pure, nomem, nostack, preserves_flags));
    }
    word
}

/// For samples whose items need no key.
impl Key for () {
    fn hash_with(&self, hasher: &KeyHasher) -> u64 {
        hasher.words(&[0])
    }
}

impl Key for u32 {
    #[inline(always)]
    fn hash_with(&self, hasher: &KeyHasher) -> u64 {
        hasher.words(&[u64::from(*self)])
    }
}

impl Key for u64 {
    #[inline(always)]
    fn hash_with(&self, hasher: &KeyHasher) -> u64 {
        hasher.words(&[*self])
    }
}

impl<const N: usize> Key for [u64; N]
where
    Self: Default,
{
    #[inline(always)]
    fn hash_with(&self, hasher: &KeyHasher) -> u64 {
        hasher.words(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_vectors() {
        assert_eq!(0u32.hash_with(&KeyHasher::new(0)), 0x300e_085a_b607_8140);
        assert_eq!(
            u64::MAX.hash_with(&KeyHasher::new(1)),
            0xe957_ea29_b86b_d8ad
        );
        assert_eq!(KeyHasher::new(7).words(&[1, 2, 3]), 0x9af4_8c0a_528d_e958);
        assert_eq!(
            KeyHasher::new(7).words(&[1, 2, 3, 4, 5, 6]),
            0xae8d_f9e9_bd5c_e3cb
        );
    }

    /// Scans make keys that count upwards in one field. Each part of the hash must spread them.
    #[test]
    fn consecutive_keys_spread_evenly() {
        let hasher = KeyHasher::new(0);
        for (word, step) in [(0, 1 << 32), (1, 1), (4, 1), (4, 1 << 16)] {
            for shift in [0, 22, 54] {
                let mut bins = [0.0f64; 1024];
                for index in 0..65_536u64 {
                    let mut key = [0; 6];
                    key[word] = index * step;
                    bins[(hasher.words(&key) >> shift) as usize % 1024] += 1.0;
                }
                let chi_squared: f64 = bins.iter().map(|n| (n - 64.0).powi(2) / 64.0).sum();
                assert!(
                    chi_squared < 1250.0,
                    "word {word}, shift {shift}: {chi_squared}"
                );
            }
        }
    }
}
