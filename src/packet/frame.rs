//! Received frames, however their source holds them.

use std::ops::Range;

pub(crate) trait Frame {
    /// The bytes that can be read, which may be fewer than `length`.
    fn bytes(&self) -> &[u8];

    /// The frame's length on the wire, without the FCS.
    fn length(&self) -> u32;

    /// The bytes, if the length fits 16 bits. It may refuse any frame that is slow to read.
    #[inline(always)]
    fn short_bytes(&self) -> Option<&[u8]> {
        (self.length() <= u16::MAX.into()).then(|| self.bytes())
    }
}

impl Frame for (&[u8], u32) {
    fn bytes(&self) -> &[u8] {
        self.0
    }

    fn length(&self) -> u32 {
        self.1
    }
}
impl<F: Frame> Frame for &F {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        F::bytes(self)
    }

    #[inline(always)]
    fn length(&self) -> u32 {
        F::length(self)
    }
}

/// Frames that arrived together.
pub(crate) trait Frames: Copy {
    fn count(self) -> usize;

    fn at(self, index: usize) -> impl Frame;

    fn part(self, range: Range<usize>) -> Self;

    fn each(self) -> impl Iterator<Item = impl Frame>;
}

impl<F: Frame> Frames for &[F] {
    #[inline(always)]
    fn count(self) -> usize {
        self.len()
    }

    #[inline(always)]
    fn at(self, index: usize) -> impl Frame {
        &self[index]
    }

    #[inline(always)]
    fn part(self, range: Range<usize>) -> Self {
        &self[range]
    }

    #[inline(always)]
    fn each(self) -> impl Iterator<Item = impl Frame> {
        <[F]>::iter(self)
    }
}
