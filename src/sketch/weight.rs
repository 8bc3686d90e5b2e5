//! What a sketch sums for each key: one number, or packets and bytes together.

use std::fmt::Debug;

use serde::{Deserialize, Serialize};

/// An amount of traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    /// The number of frames.
    pub packets: u64,
    /// The sum of their lengths.
    pub bytes: u64,
}

impl Traffic {
    /// The bytes that a packet counts as, where one number stands for both.
    pub(crate) const PACKET_SIZE: u64 = 256;

    /// One frame of `length` bytes.
    #[inline]
    pub fn frame(length: u32) -> Self {
        Self {
            packets: 1,
            bytes: length.into(),
        }
    }

    #[inline(always)]
    pub(crate) fn times(self, count: u64) -> Self {
        self.zip(self, |amount, _| amount.saturating_mul(count))
    }
}

/// `u64` or [`Traffic`].
#[expect(private_bounds, reason = "the trait is sealed")]
pub trait Weight: Measures {}

impl Weight for u64 {}
impl Weight for Traffic {}

/// One or more numbers that are summed side by side.
pub(crate) trait Measures: Copy + Default + Eq + Debug {
    fn zip(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self;

    /// One number by which to decide which keys are worth keeping.
    fn importance(self) -> u64;

    /// The same without rounding, for the chance of being sampled.
    fn size(self) -> f64;

    /// The median of each measure.
    fn median(values: &mut [Self]) -> Self;

    #[inline(always)]
    fn plus(self, other: Self) -> Self {
        self.zip(other, u64::saturating_add)
    }

    fn minus(self, other: Self) -> Self {
        self.zip(other, u64::saturating_sub)
    }

    fn least(self, other: Self) -> Self {
        self.zip(other, u64::min)
    }

    fn most(self, other: Self) -> Self {
        self.zip(other, u64::max)
    }

    fn is_zero(self) -> bool {
        self == Self::default()
    }

    /// Whether a sum has stopped at `u64::MAX`.
    fn is_saturated(self) -> bool {
        !self.zip(self, |sum, _| (sum == u64::MAX).into()).is_zero()
    }
}

impl Measures for u64 {
    #[inline(always)]
    fn zip(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        combine(self, other)
    }

    #[inline(always)]
    fn importance(self) -> u64 {
        self
    }

    #[inline(always)]
    fn size(self) -> f64 {
        self as f64
    }

    fn median(values: &mut [Self]) -> Self {
        *values.select_nth_unstable(values.len() / 2).1
    }
}

impl Measures for Traffic {
    #[inline(always)]
    fn zip(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        Self {
            packets: combine(self.packets, other.packets),
            bytes: combine(self.bytes, other.bytes),
        }
    }

    /// A packet counts as much as 256 bytes, between the smallest and the largest ordinary frame,
    /// so that one table keeps the flows that are large by either measure.
    #[inline(always)]
    fn importance(self) -> u64 {
        self.packets.saturating_add(self.bytes / Self::PACKET_SIZE)
    }

    #[inline(always)]
    fn size(self) -> f64 {
        // Signed numbers convert in one instruction.
        let size = self
            .packets
            .saturating_mul(Self::PACKET_SIZE)
            .saturating_add(self.bytes);
        size.min(i64::MAX as u64) as i64 as f64
    }

    fn median(values: &mut [Self]) -> Self {
        let middle = values.len() / 2;
        Self {
            packets: values
                .select_nth_unstable_by_key(middle, |v| v.packets)
                .1
                .packets,
            bytes: values
                .select_nth_unstable_by_key(middle, |v| v.bytes)
                .1
                .bytes,
        }
    }
}
