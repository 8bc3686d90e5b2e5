//! What the batched inserts share.
//!
//! Each goes over a batch in several passes. One pass starts the loads that the next needs, so
//! cache misses overlap. A pass that sorts items into two kinds sets a bit for each and does not
//! branch, since the processor could not predict which way.

use std::num::NonZero;

/// The items that go through the passes together: one for each bit of a word.
pub(crate) const BATCH: usize = 64;

/// Calls `each` with the first `count` positions of a batch, and with up to seven more. The
/// compiler can then unroll the loop, or use vector instructions, with no remainder to handle.
#[inline(always)]
pub(super) fn in_eights(count: usize, mut each: impl FnMut(usize)) {
    for eight in 0..count.div_ceil(8).min(BATCH / 8) {
        for at in 0..8 {
            each(8 * eight + at);
        }
    }
}

/// The positions of a word's set bits, lowest first.
#[derive(Clone, Copy)]
pub(super) struct Bits(pub u64);

impl Bits {
    /// The positions before `end`.
    #[inline(always)]
    pub fn below(end: usize) -> Self {
        Self(!u64::MAX.unbounded_shl(end as u32))
    }

    /// The positions before `end` that pass `test`. It tests every position of a batch, so that
    /// it can use vector instructions.
    #[inline(always)]
    pub fn passing(end: usize, test: impl Fn(usize) -> bool) -> Self {
        /// Moves the lowest bit of each byte into the top byte.
        const GATHER: u64 = 0x0102_0408_1020_4080;
        let mut passed = [0u8; BATCH];
        for (at, passed) in passed.iter_mut().enumerate() {
            *passed = test(at).into();
        }
        let mut bits = 0;
        for &eight in passed.as_chunks().0.iter().rev() {
            bits = bits << 8 | u64::from_le_bytes(eight).wrapping_mul(GATHER) >> 56;
        }
        Self(bits & Self::below(end).0)
    }
}

impl Iterator for Bits {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let position = NonZero::new(self.0)?.trailing_zeros() as usize;
        self.0 &= self.0 - 1;
        Some(position)
    }
}
