//! A pcapng interface's timestamps as nanoseconds since 1970.

const NS_PER_SECOND: u64 = 1_000_000_000;

pub(super) struct Clock {
    scale: Scale,
    offset_ns: i128,
}

/// From ticks to nanoseconds, without a division for the usual resolutions.
enum Scale {
    Multiply(u64),
    Divide(u64),
    /// A tick is 2 to the power of minus this many seconds.
    Binary(u8),
}

impl Clock {
    /// The resolution of an interface that states none.
    pub(super) const MICROSECONDS: u8 = 6;

    /// Takes the values of the options `if_tsresol` and `if_tsoffset`.
    pub(super) fn new(resolution: u8, offset_seconds: i64) -> Self {
        let digits = u32::from(resolution);
        let scale = match resolution {
            0..=9 => Scale::Multiply(10_u64.pow(9 - digits)),
            10..=28 => Scale::Divide(10_u64.pow(digits - 9)),
            // No 64-bit count of such ticks reaches a nanosecond.
            29..=127 => Scale::Multiply(0),
            128.. => Scale::Binary(resolution - 128),
        };
        let offset_ns = i128::from(offset_seconds) * i128::from(NS_PER_SECOND);
        Self { scale, offset_ns }
    }

    /// Rounds down, and clamps times before 1970 or after 2554.
    #[inline]
    pub(super) fn time_ns(&self, ticks: u64) -> u64 {
        let elapsed = match self.scale {
            Scale::Multiply(factor) => i128::from(ticks) * i128::from(factor),
            Scale::Divide(divisor) => i128::from(ticks / divisor),
            Scale::Binary(bits) => (i128::from(ticks) * i128::from(NS_PER_SECOND)) >> bits,
        };
        (elapsed + self.offset_ns).clamp(0, u64::MAX.into()) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_scale_by_powers_of_ten_and_two() {
        for (resolution, ticks, expected) in [
            (0, 3, 3_000_000_000),
            (6, 1_500_000, 1_500_000_000),
            (9, 17, 17),
            (12, 17_999, 17),
            (128 + 10, 1536, 1_500_000_000),
            (128 + 32, 0x6000_0000_8000_0000, 1_610_612_736_500_000_000),
        ] {
            assert_eq!(Clock::new(resolution, 0).time_ns(ticks), expected);
        }
    }

    #[test]
    fn extremes_are_clamped_at_every_resolution() {
        for resolution in 0..=u8::MAX {
            assert_eq!(Clock::new(resolution, i64::MAX).time_ns(u64::MAX), u64::MAX);
            assert_eq!(Clock::new(resolution, i64::MIN).time_ns(1), 0);
        }
    }
}
