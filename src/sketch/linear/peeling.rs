//! Reads the keys out of a Deltoid or a reversible sketch, largest first.
//!
//! A key that is found is taken out of the counters, which uncovers smaller ones. Upper bounds are
//! certain. How much of them is other keys' weight is learnt from the same keys in the wrong
//! buckets, which gives lower bounds that hold for 99% of keys.

use std::collections::BTreeMap;

use super::{Code, Counters, Layout, deltoid, reversible};
use crate::sketch::{Estimate, KeyHasher};

const MAX_ROUNDS: usize = 40;
/// It stops when a round adds less than one part in this many to the keys.
const PROGRESS: usize = 200;
/// The wrong places that are looked at.
const TRIALS: usize = 1000;

/// What a key that was never added seems to have.
#[derive(Clone, Copy, Default)]
pub(super) struct Noise {
    pub typical: u64,
    /// One such key in 200 has more.
    pub high: u64,
    highest: u64,
}

impl Noise {
    /// `seems` gives what a key has when its buckets are shifted.
    pub fn among(codes: &[Code], width: usize, seems: impl Fn(&Code, usize) -> u64) -> Self {
        if codes.is_empty() {
            return Self::default();
        }
        let trial = |at| {
            seems(
                &codes[at * codes.len() / TRIALS],
                1 + at % (width - 1).max(1),
            )
        };
        let mut trials: Vec<u64> = (0..TRIALS).map(trial).collect();
        trials.sort_unstable();
        Self {
            typical: trials[TRIALS / 2],
            high: trials[TRIALS - TRIALS / 200],
            highest: trials[TRIALS - 1],
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Decoded {
    pub keys: BTreeMap<Code, Estimate>,
    /// The most that any other key weighs. 0 if there is none, and all sizes are then exact.
    pub unnamed_at_most: u64,
    /// The weight that no key explains.
    pub rest: u64,
    typical_noise: u64,
}

impl Counters {
    fn at_most(&self, hasher: &KeyHasher, code: &Code, shift: usize) -> u64 {
        let has_room = self.values.len() >= self.len_of(1 + usize::from(code.is_long()));
        match self.layout {
            Layout::Deltoid(it) if has_room => deltoid::at_most(self, it, hasher, code, shift),
            Layout::Reversible(_) if has_room => reversible::at_most(self, hasher, code, shift),
            _ => 0,
        }
    }

    fn noise(&self, hasher: &KeyHasher, codes: &[Code]) -> Noise {
        Noise::among(codes, self.width, |code, shift| {
            self.at_most(hasher, code, shift)
        })
    }

    /// Without the `hasher`, it finds no key.
    pub fn decode(&self, hasher: Option<&KeyHasher>) -> Decoded {
        let (mut rest, mut sizes) = (self.clone(), BTreeMap::new());
        let hasher = hasher.filter(|_| !self.values.is_empty());
        hasher.iter().for_each(|hasher| sizes = rest.peel(hasher));
        let rows: Vec<Vec<u64>> = match self.layout {
            Layout::Deltoid(_) => deltoid::totals(&rest).collect(),
            _ => reversible::totals(&rest).collect(),
        };
        let largest = rows
            .iter()
            .filter_map(|row| row.iter().copied().max())
            .min();
        let left = rows
            .iter()
            .take(1)
            .flatten()
            .fold(0, |sum, it| it.saturating_add(sum));
        let mut decoded = Decoded {
            unnamed_at_most: largest.unwrap_or(0),
            rest: left,
            ..Decoded::default()
        };
        if rest.values.iter().all(|&counter| counter == 0) {
            decoded.keys = (sizes
                .into_iter()
                .map(|(code, it)| (code, Estimate::exact(it))))
            .collect();
        } else if let Some(hasher) = hasher {
            let noise = self.noise(hasher, &Vec::from_iter(sizes.keys().copied()));
            let bounded = |(code, size): (Code, u64)| {
                let upper = self.at_most(hasher, &code, 0).max(size);
                let size = Estimate {
                    estimate: size,
                    lower: upper.saturating_sub(noise.high).min(size),
                    upper,
                };
                (code, size)
            };
            decoded.keys = sizes.into_iter().map(bounded).collect();
            decoded.unnamed_at_most = decoded.unnamed_at_most.saturating_add(noise.high).max(1);
            decoded.typical_noise = noise.typical;
        }
        decoded
    }

    /// Takes out the keys that stand clear of the noise, and returns what it took.
    fn peel(&mut self, hasher: &KeyHasher) -> BTreeMap<Code, u64> {
        let (mut sizes, mut seen, mut doubtful) = (BTreeMap::new(), Vec::new(), Vec::new());
        for _ in 0..MAX_ROUNDS {
            let mut suspects = match self.layout {
                Layout::Deltoid(lengths) => deltoid::suspects(self, lengths, hasher, &mut seen),
                Layout::Reversible(lengths) => reversible::suspects(self, lengths, hasher),
                _ => Vec::new(),
            };
            suspects.append(&mut doubtful);
            suspects.sort_unstable();
            suspects.dedup();
            let (noise, before) = (self.noise(hasher, &suspects), sizes.len());
            let clear = match self.layout {
                // A crowded bucket spells out a mix of its keys, and a few such belong there by luck.
                Layout::Deltoid(_) => noise.highest.saturating_mul(2),
                _ => noise.high,
            };
            for code in suspects {
                match self.at_most(hasher, &code, 0) {
                    0 => {}
                    most if most <= clear => doubtful.push(code),
                    _ if sizes.contains_key(&code) => {}
                    most => {
                        sizes.insert(code, most - noise.typical);
                        self.take_away(hasher, &code, most - noise.typical);
                    }
                }
            }
            if sizes.len() - before <= before / PROGRESS {
                break;
            }
        }
        sizes
    }

    fn take_away(&mut self, hasher: &KeyHasher, code: &Code, weight: u64) {
        match self.layout {
            // The weight is at most that of every counter.
            Layout::Deltoid(_) => self.add(hasher, (code, 0), weight.wrapping_neg()),
            layout => Self::cells((layout, self.width), hasher, (code, 0), |at| {
                self.values[at] = self.values[at].saturating_sub(weight);
            }),
        }
    }

    /// The size of any key, where `decoded` came from these counters.
    pub fn size(&self, decoded: &Decoded, hasher: Option<&KeyHasher>, code: &Code) -> Estimate {
        decoded
            .keys
            .get(code)
            .copied()
            .unwrap_or_else(|| match hasher {
                _ if decoded.unnamed_at_most == 0 => Estimate::default(),
                Some(hasher) => {
                    let upper = self.at_most(hasher, code, 0);
                    Estimate {
                        estimate: (upper.saturating_sub(decoded.typical_noise))
                            .min(decoded.unnamed_at_most),
                        lower: 0,
                        upper,
                    }
                }
                None => Estimate {
                    upper: decoded.unnamed_at_most,
                    ..Estimate::default()
                },
            })
    }
}
