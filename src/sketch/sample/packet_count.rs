//! A tiny count of distinct packets, so that a flow's size survives a merge of overlapping traffic.
//!
//! It keeps the 16 smallest hashes, as 16-bit floats. The count is nearly exact below 16, and has a
//! standard error of 27% from there on.

const KEPT: usize = 16;
const MANTISSA_BITS: u32 = 11;
const LOWEST_EXPONENT: u32 = 31;
const NONE: u16 = u16::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PacketCount([u16; KEPT]);

impl Default for PacketCount {
    fn default() -> Self {
        Self([NONE; KEPT])
    }
}

impl PacketCount {
    pub const KEPT: usize = KEPT;

    /// One packet, by random bits that depend on it alone.
    #[inline]
    pub fn of(hash: u64) -> Self {
        let mut count = Self::default();
        count.0[0] = Self::code(hash);
        count
    }

    /// A packet's hash as a 16-bit float.
    #[inline(always)]
    pub fn code(hash: u64) -> u16 {
        let zeros = hash.leading_zeros().min(LOWEST_EXPONENT);
        let mantissa = hash << (zeros + 1) >> (64 - MANTISSA_BITS);
        (((LOWEST_EXPONENT - zeros) << MANTISSA_BITS) as u16 | mantissa as u16).min(NONE - 1)
    }

    /// The hashes, in ascending order.
    #[inline]
    pub fn codes(&self) -> impl Iterator<Item = u16> {
        self.0.iter().copied().take_while(|&code| code != NONE)
    }

    /// Whether inserting `code` would change the count. A large flow's packets seldom do.
    #[inline(always)]
    pub fn lacks(&self, code: u16) -> bool {
        // A code too large to keep stands in for the largest that is kept, and so is found.
        let code = code.min(self.0[KEPT - 1]);
        !self
            .0
            .iter()
            .fold(false, |found, &held| found | (held == code))
    }

    #[inline]
    pub fn insert(&mut self, code: u16) {
        if !self.lacks(code) {
            return;
        }
        // Each place takes the median of its code, the code before it and the new one.
        let mut before = [0; KEPT];
        before[1..].copy_from_slice(&self.0[..KEPT - 1]);
        for (held, before) in self.0.iter_mut().zip(before) {
            *held = code.max(before).min(*held);
        }
    }

    pub fn estimate(&self) -> u64 {
        let code = match self.0[KEPT - 1] {
            NONE => return self.codes().count() as u64,
            code => u32::from(code),
        };
        let steps = f64::from(1u32 << MANTISSA_BITS);
        let mantissa = 1.0 + (f64::from(code) % steps + 0.5) / steps;
        let largest = mantissa / f64::from(LOWEST_EXPONENT + 1 - (code >> MANTISSA_BITS)).exp2();
        (((KEPT - 1) as f64 / largest).round() as u64).max(KEPT as u64)
    }
}
