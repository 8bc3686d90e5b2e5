//! What the batched inserts share.
//!
//! Each goes over a batch in several passes. One pass starts the loads that the next needs, so
//! cache misses overlap. A pass that sorts items into two kinds sets a bit for each and does not
//! branch, since the processor could not predict which way.

/// The items that go through the passes together: one for each bit of a word.
pub(crate) const BATCH: usize = 64;

/// The positions of a word's set bits, lowest first.
#[derive(Clone, Copy)]
pub(super) struct Bits(pub u64);

impl Iterator for Bits {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let position = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(position)
    }
}
