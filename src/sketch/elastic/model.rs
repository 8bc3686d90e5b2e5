//! The paper's basic, hardware and P4 versions, as models to compare for accuracy.
//!
//! Each has one key to a bucket, 32-bit votes, and one row of 8-bit light counters in three
//! quarters of its memory. They are written to be read, and are not tuned for speed.

use crate::sketch::rows::{self, Row};
use crate::sketch::{Error, Estimate, Key, KeyHasher, WeightedSketch, check_memory, prefault};

/// A version of Elastic Sketch. [`Elastic`](super::Elastic) is the fourth, the software version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Variant {
    /// One table. A key is evicted when the votes against it are eight times its own.
    Basic,
    /// Four such tables in a row. What one turns away or evicts goes to the next.
    Hardware,
    /// Four tables within the limits of a P4 switch: a bucket counts all votes together, evicts at
    /// 32 times its key's own, and passes that key's count to the newcomer as well as onwards. It
    /// has no flag, so every lower bound is 0.
    P4,
}

#[derive(Clone, Copy, Default)]
struct Bucket<K> {
    key: K,
    /// 0 while the bucket is empty.
    own_votes: u32,
    /// The votes against the key. For P4, all votes.
    other_votes: u32,
    /// Whether the key may have weight further on.
    came_late: bool,
}

/// A software model of one [`Variant`] of Elastic Sketch. Its bounds are certain.
///
/// ```
/// use ovs_sketch::sketch::{ElasticModel, Variant, WeightedSketch};
///
/// let mut model: ElasticModel<u32> = ElasticModel::new(Variant::Hardware, 600_000, 0)?;
/// model.update(&7, 100);
/// model.update(&8, 5);
/// assert_eq!(model.estimate(&7).estimate, 100);
/// assert_eq!(model.top(1)[0].0, 7);
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct ElasticModel<K> {
    variant: Variant,
    tables: Vec<Box<[Bucket<K>]>>,
    light: Box<[u8]>,
    total: u64,
    hasher: KeyHasher,
}

impl<K: Key> ElasticModel<K> {
    /// A model whose tables take at most `memory` bytes, from 4 KiB to 256 MiB.
    pub fn new(variant: Variant, memory: usize, seed: u64) -> Result<Self, Error> {
        check_memory(memory)?;
        let tables = if variant == Variant::Basic { 1 } else { 4 };
        let buckets = (memory / 4 / tables / size_of::<Bucket<K>>()).max(1);
        let table = |_| prefault::table(buckets, Bucket::default());
        Ok(Self {
            variant,
            tables: (0..tables).map(table).collect::<Result<_, _>>()?,
            light: prefault::table(memory / 4 * 3, 0)?,
            total: 0,
            hasher: KeyHasher::new(seed),
        })
    }

    /// The `n` largest keys of the heavy part, largest first.
    pub fn top(&self, n: usize) -> Vec<(K, Estimate)> {
        let used = (self.tables.iter().flatten()).filter(|bucket| bucket.own_votes > 0);
        let mut named: Vec<_> = used
            .map(|&Bucket { key, .. }| Row {
                key,
                hash: 0,
                weight: self.estimate(&key),
            })
            .collect();
        named.sort_by_key(|row| row.key);
        named.dedup_by_key(|row| row.key);
        rows::top(&named, n, |weight| weight)
    }

    /// The place of `key` at a stage: a table, or the light part after the last.
    fn place(&self, key: &K, stage: usize) -> usize {
        let length = self
            .tables
            .get(stage)
            .map_or(self.light.len(), |it| it.len());
        let hash = self
            .hasher
            .words(&[key.hash_with(&self.hasher), stage as u64]);
        ((u128::from(hash) * length as u128) >> 64) as usize
    }
}

impl<K: Key> Bucket<K> {
    /// Returns the key and votes that go on to the next stage.
    fn vote(&mut self, key: K, votes: u32, variant: Variant) -> Option<(K, u32)> {
        let (p4, stays) = (
            variant == Variant::P4,
            self.own_votes == 0 || self.key == key,
        );
        if p4 || !stays {
            self.other_votes = self.other_votes.saturating_add(votes);
        }
        if stays {
            (self.key, self.own_votes) = (key, self.own_votes.saturating_add(votes));
            return None;
        }
        if self.other_votes / self.own_votes < if p4 { 32 } else { 8 } {
            return Some((key, votes));
        }
        let evicted = (self.key, self.own_votes);
        (self.key, self.came_late) = (key, true);
        if p4 {
            self.own_votes = self.own_votes.saturating_add(votes);
        } else {
            (self.own_votes, self.other_votes) = (votes, 1);
        }
        Some(evicted)
    }
}

impl<K: Key> WeightedSketch<K> for ElasticModel<K> {
    fn update(&mut self, key: &K, weight: u64) {
        self.total = self.total.saturating_add(weight);
        let mut moving = (weight > 0).then(|| (*key, weight.try_into().unwrap_or(u32::MAX)));
        for stage in 0..=self.tables.len() {
            let Some((key, votes)) = moving else { return };
            let place = self.place(&key, stage);
            match self.tables.get_mut(stage) {
                Some(table) => moving = table[place].vote(key, votes, self.variant),
                None => {
                    let votes = votes.try_into().unwrap_or(u8::MAX);
                    self.light[place] = self.light[place].saturating_add(votes);
                }
            }
        }
    }

    fn estimate(&self, key: &K) -> Estimate {
        let p4 = self.variant == Variant::P4;
        let (mut named, mut full, mut goes_on) = (0, false, true);
        for (stage, table) in self.tables.iter().enumerate() {
            let bucket = &table[self.place(key, stage)];
            if bucket.own_votes == 0 || bucket.key == *key {
                named += u64::from(bucket.own_votes);
                full |= bucket.own_votes == u32::MAX;
                goes_on = bucket.came_late || (p4 && bucket.own_votes > 0);
                if !goes_on {
                    break;
                }
            }
        }
        let light = u8::from(goes_on) * self.light[self.place(key, self.tables.len())];
        let estimate = (named + u64::from(light)).min(self.total);
        Estimate {
            estimate,
            lower: if p4 { 0 } else { named },
            upper: if full || light == u8::MAX {
                self.total
            } else {
                estimate
            },
        }
    }
}
