//! Exponentially distributed numbers, made several at a time.
//!
//! One logarithm is a long chain of dependent steps, and the sampler cannot go on without it.
//! Several together overlap, and use vector instructions.

use std::f64::consts::{LN_2, SQRT_2};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

const STOCK: usize = 32;

#[derive(Clone, Debug)]
pub(super) struct Exponentials {
    stock: [f64; STOCK],
    left: usize,
    rng: Xoshiro256PlusPlus,
}

impl Exponentials {
    pub fn new(seed: u64) -> Self {
        Self {
            stock: [0.0; STOCK],
            left: 0,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// A number with mean 1.
    #[inline(always)]
    pub fn next(&mut self) -> f64 {
        if self.left == 0 {
            self.restock();
        }
        self.left -= 1;
        self.stock[self.left % STOCK]
    }

    /// Random bits from the same generator.
    #[inline(always)]
    pub fn bits(&mut self) -> u64 {
        self.rng.next_u64()
    }

    #[inline(never)]
    fn restock(&mut self) {
        let uniform = |bits: u64| 2.0 - f64::from_bits(1f64.to_bits() | bits >> 12);
        self.stock.fill_with(|| uniform(self.rng.next_u64()));
        self.stock
            .iter_mut()
            .for_each(|number| *number = -ln(*number));
        self.left = STOCK;
    }
}

/// The logarithm of a normal, positive number, to within 10⁻⁹.
#[inline(always)]
fn ln(x: f64) -> f64 {
    const ONE: u64 = 1f64.to_bits();
    const INTEGERS: f64 = (1u64 << 52) as f64;
    // x = m · 2^e with m from √½ to √2, and ln m = 2 artanh((m − 1) / (m + 1)).
    let biased_exponent = (x.to_bits() + (ONE - (SQRT_2 / 2.0).to_bits())) >> 52;
    let m = f64::from_bits(x.to_bits() + ONE - (biased_exponent << 52));
    let e = f64::from_bits(INTEGERS.to_bits() | biased_exponent) - (INTEGERS + 1023.0);
    let s = (m - 1.0) / (m + 1.0);
    let series = [9.0, 7.0, 5.0, 3.0, 1.0]
        .iter()
        .fold(0.0, |sum, odd| sum * (s * s) + 2.0 / odd);
    e * LN_2 + s * series
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_logarithm_agrees_with_the_standard_one() {
        let mut x = 1.0f64;
        while x > 1e-16 {
            assert!((super::ln(x) - x.ln()).abs() < 1e-9, "{x}");
            x *= 0.999;
        }
    }
}
