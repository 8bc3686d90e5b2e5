//! Sixteen bytes in one register, on any processor.
//!
//! A PMD's loops wait for packets that are not in the cache yet. The fewer integer instructions wait
//! with them, the more packets the processor fetches at once.
#![allow(unsafe_code)]

#[cfg(not(target_arch = "x86_64"))]
pub(crate) use portable::Vector;
#[cfg(target_arch = "x86_64")]
pub(crate) use sse2::Vector;

#[cfg(target_arch = "x86_64")]
mod sse2 {
    use std::arch::asm;
    use std::arch::x86_64::*;
    use std::sync::atomic::AtomicU64;

    #[derive(Clone, Copy)]
    pub(crate) struct Vector(__m128i);

    macro_rules! operations {
        ($($name:ident: $instruction:ident,)*) => {$(
            #[inline(always)]
            pub fn $name(self, other: Self) -> Self {
                // SAFETY: every x86-64 has SSE2.
                Self(unsafe { $instruction(self.0, other.0) })
            }
        )*};
    }

    impl Vector {
        #[inline(always)]
        pub const fn new(bytes: [u8; 16]) -> Self {
            // SAFETY: any 16 bytes are a vector.
            Self(unsafe { std::mem::transmute::<[u8; 16], __m128i>(bytes) })
        }

        #[inline(always)]
        pub fn from_word(word: u64) -> Self {
            // SAFETY: every x86-64 has SSE2.
            Self(unsafe { _mm_cvtsi64_si128(word as i64) })
        }

        operations! {
            and: _mm_and_si128,
            or: _mm_or_si128,
            xor: _mm_xor_si128,
            saturating_add: _mm_adds_epu8,
            equal_pairs: _mm_cmpeq_epi16,
        }

        #[inline(always)]
        pub fn is_zero(self) -> bool {
            // SAFETY: every x86-64 has SSE2.
            unsafe { _mm_movemask_epi8(_mm_cmpeq_epi8(self.0, _mm_setzero_si128())) == 0xffff }
        }

        #[inline(always)]
        pub fn store(self, words: &[AtomicU64; 2]) {
            // SAFETY: it writes just those words, which anybody may. To another thread that is no
            // different from relaxed stores of their bytes.
            unsafe {
                asm!(
                    "movups [{}], {}",
                    in(reg) words.as_ptr(),
                    in(xmm_reg) self.0,
                    options(nostack, preserves_flags)
                );
            }
        }
    }
}

#[cfg(any(test, not(target_arch = "x86_64")))]
mod portable {
    use std::array::from_fn;
    use std::sync::atomic::AtomicU64;
    use std::sync::atomic::Ordering::Relaxed;

    /// The bytes, as a little-endian number.
    #[derive(Clone, Copy)]
    pub(crate) struct Vector(u128);

    impl Vector {
        #[inline(always)]
        pub const fn new(bytes: [u8; 16]) -> Self {
            Self(u128::from_le_bytes(bytes))
        }

        /// The word's little-endian bytes, and then zeros.
        #[inline(always)]
        pub fn from_word(word: u64) -> Self {
            Self(word.into())
        }

        #[inline(always)]
        pub fn and(self, other: Self) -> Self {
            Self(self.0 & other.0)
        }

        #[inline(always)]
        pub fn or(self, other: Self) -> Self {
            Self(self.0 | other.0)
        }

        #[inline(always)]
        pub fn xor(self, other: Self) -> Self {
            Self(self.0 ^ other.0)
        }

        /// Byte by byte.
        #[inline(always)]
        pub fn saturating_add(self, other: Self) -> Self {
            let [ours, theirs] = [self.0, other.0].map(u128::to_le_bytes);
            Self::new(from_fn(|at| ours[at].saturating_add(theirs[at])))
        }

        /// All ones in each pair of bytes that the two have alike, and zeros in the others.
        #[inline(always)]
        pub fn equal_pairs(self, other: Self) -> Self {
            let differing = (self.0 ^ other.0).to_le_bytes();
            Self::new(from_fn(|at| {
                0xff * u8::from(differing[at] | differing[at ^ 1] == 0)
            }))
        }

        #[inline(always)]
        pub fn is_zero(self) -> bool {
            self.0 == 0
        }

        /// As two little-endian words.
        #[inline(always)]
        pub fn store(self, [low, high]: &[AtomicU64; 2]) {
            low.store(self.0 as u64, Relaxed);
            high.store((self.0 >> 64) as u64, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU64;

    use rand::RngExt;
    use rand::seq::IndexedRandom;

    macro_rules! results {
        ($vector:ty, $bytes:expr, $word:expr) => {{
            let ([a, b], word) = ($bytes.map(<$vector>::new), <$vector>::from_word($word));
            [
                a.and(b),
                a.or(word),
                a.xor(b),
                a.xor(a),
                a.saturating_add(b),
                a.equal_pairs(b),
            ]
            .map(|it| {
                let words = [0, 0].map(AtomicU64::new);
                it.store(&words);
                (words.map(AtomicU64::into_inner), it.is_zero())
            })
        }};
    }

    #[test]
    fn this_processors_vectors_equal_the_portable_ones() {
        let mut rng = lab::rng(1);
        for _ in 0..1000 {
            let mut byte = |_| *[0, 0, 0x80, 0xff, rng.random()].choose(&mut rng).unwrap();
            let bytes: [[u8; 16]; 2] = [(); 2].map(|()| std::array::from_fn(&mut byte));
            let word = rng.random();
            assert_eq!(
                results!(super::Vector, bytes, word),
                results!(super::portable::Vector, bytes, word)
            );
        }
    }
}
