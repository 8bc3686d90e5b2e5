//! TwoLevel answers: how many distinct peers has a key? A reversible sketch names the keys to ask.
//!
//! It is a Count-Min sketch whose buckets are distinct counters of two rows. The first is linear,
//! and best up to a thousand peers. The second has levels, so that a flood does not fill it. A peer
//! counts only if both of the key's buckets have it. Bounds are 99% intervals.
//!
//! From "Software Defined Traffic Measurement with OpenSketch".

use super::occupancy::{Class, keys};
use super::peeling::Noise;
use super::{Code, Counters, Segment, bucket, in_row};
use crate::sketch::{Estimate, Key, KeyHasher};

const INNER: usize = 250;
/// Each level of the second row gets a quarter as many peers as the one before.
const LEVELS: usize = 10;
const IN_A_LEVEL: usize = INNER / LEVELS;

pub(super) const SEGMENT: Segment = Segment {
    rows: 2,
    depth: 2 * INNER,
};

fn starts(width: usize, hash: u64, shift: usize) -> [usize; 2] {
    [0, 1].map(|row| (row * width + (bucket(hash, row, width) + shift) % width) * SEGMENT.depth)
}

#[inline(always)]
pub(super) fn cells(width: usize, hash: u64, peer: u64, mut each: impl FnMut(usize)) {
    let level = (in_row(peer, 1).trailing_zeros() as usize / 2).min(LEVELS - 1);
    for start in starts(width, hash, 0) {
        each(start + bucket(peer, 0, INNER));
        each(start + INNER + level * IN_A_LEVEL + bucket(peer, 1, IN_A_LEVEL));
    }
}

impl Counters {
    /// The peers that both of these buckets have.
    fn peers_in(&self, [a, b]: [usize; 2]) -> Estimate {
        let class = |start: usize, counters: usize, share: f64| Class {
            chance: share / counters as f64,
            counters,
            used: (start..start + counters)
                .filter(|at| self.values[a + at] > 0 && self.values[b + at] > 0)
                .count(),
        };
        let level = |level: usize| {
            let stays = if level + 1 < LEVELS { 0.75 } else { 1.0 };
            class(
                INNER + level * IN_A_LEVEL,
                IN_A_LEVEL,
                stays * 0.25f64.powi(level as i32),
            )
        };
        let classes: Vec<_> = (0..LEVELS)
            .map(level)
            .chain([class(0, INNER, 1.0)])
            .collect();
        keys(&classes, 2)
    }

    /// The peers of each of these keys.
    pub fn peers(&self, hasher: &KeyHasher, codes: &[Code]) -> Vec<Estimate> {
        let peers = |code: &Code, shift| match self.values.is_empty() {
            true => Estimate::default(),
            false => self.peers_in(starts(self.width, code.hash_with(hasher), shift)),
        };
        let noise = Noise::among(codes, self.width, |code, shift| peers(code, shift).estimate);
        let without_noise = |found: Estimate| Estimate {
            estimate: found.estimate.saturating_sub(noise.typical),
            lower: found.lower.saturating_sub(noise.high),
            upper: found.upper,
        };
        codes
            .iter()
            .map(|code| without_noise(peers(code, 0)))
            .collect()
    }

    /// The peers of all keys together.
    pub fn pairs(&self) -> Estimate {
        let starts = (0..self.values.len() / SEGMENT.rows).step_by(SEGMENT.depth);
        starts.map(|start| self.peers_in([start; 2])).sum()
    }
}
