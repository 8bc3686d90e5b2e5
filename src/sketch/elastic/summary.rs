//! What an Elastic Sketch held, in a form that lists, merges and shrinks.

use std::borrow::Cow;
use std::cmp::Reverse;

use super::Light;
use crate::sketch::{Error, Estimate, Key, KeyHasher, Weight};

/// A key that is known by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Row<K, W> {
    pub key: K,
    /// Finds the key's light counter without the seed. Snapshots keep only the bits that do.
    pub hash: u64,
    /// `lower` is the weight that is not in the light part.
    pub weight: Estimate<W>,
}

/// The contents of one or more [`Elastic`](super::Elastic) sketches.
///
/// Each named key carries its own bounds, so a merge widens them only by what the other side may
/// have missed. Estimates allow for the weight that other keys typically add to a shared counter.
///
/// ```
/// use ovs_sketch::sketch::Elastic;
///
/// let mut small: Elastic<u64, u32> = Elastic::new(1 << 16, 0)?;
/// let mut large: Elastic<u64, u32> = Elastic::new(1 << 20, 0)?;
/// small.insert(&7, 100);
/// large.insert(&7, 20);
/// let mut both = small.summary();
/// both.merge(&large.summary())?;
/// assert_eq!(both.estimate(&7).lower, 120);
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
#[derive(Clone)]
pub struct ElasticSummary<K, W> {
    /// In ascending order of key, one row for each.
    pub(crate) rows: Vec<Row<K, W>>,
    /// The slots of the largest heavy part that contributed.
    pub(crate) capacity: usize,
    pub(crate) light: Light<W>,
    /// Absent in a snapshot whose seed is secret.
    pub(crate) hasher: Option<KeyHasher>,
}

impl<K: Key, W: Weight> ElasticSummary<K, W> {
    /// The weight of `key`, with certain bounds.
    pub fn estimate(&self, key: &K) -> Estimate<W> {
        match (
            self.rows.binary_search_by(|row| row.key.cmp(key)),
            self.hasher,
        ) {
            (Ok(at), _) => self.rows[at].weight,
            (Err(_), Some(hasher)) => self.light.share(key.hash_with(&hasher), self.light.noise()),
            (Err(_), None) => Estimate {
                upper: self.unnamed_at_most(),
                ..Estimate::default()
            },
        }
    }

    /// The `n` named keys with the largest estimates by `measure`, largest first.
    pub fn top(&self, n: usize, measure: impl Fn(W) -> u64) -> Vec<(K, Estimate<W>)> {
        let mut rows: Vec<_> = self.rows.iter().map(|row| (row.key, row.weight)).collect();
        rows.sort_by_key(|row| Reverse(measure(row.1.estimate)));
        rows.truncate(n);
        rows
    }

    /// The most that a key can weigh and yet not be known by name.
    pub fn unnamed_at_most(&self) -> W {
        self.light.largest()
    }

    /// All the weight that was inserted.
    pub fn total(&self) -> W {
        self.rows
            .iter()
            .fold(self.light.total, |sum, row| sum.plus(row.weight.lower))
    }

    /// Whether a light counter filled up, which loosens upper bounds, or a sum reached `u64::MAX`.
    pub fn is_saturated(&self) -> bool {
        self.total().is_saturated() || self.light.counters.iter().any(|c| c.is_saturated())
    }

    /// Adds the contents of a sketch that counted other packets, such as another thread's.
    ///
    /// The seeds must be equal. The wider light part folds to the narrower, and at most one
    /// and a half times the larger heavy part's keys keep their names, so memory stays bounded.
    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        if self.hasher.zip(other.hasher).is_some_and(|(a, b)| a != b) {
            return Err(Error::Mismatch("seeds"));
        }
        if self.light.rows != other.light.rows {
            return Err(Error::Mismatch("counter types"));
        }
        // A stored row knows its counter only at its own sketch's width, so fold before looking.
        self.light.fold_to(other.light.width_bits);
        let mut other_light = Cow::Borrowed(&other.light);
        if other_light.width_bits > self.light.width_bits {
            other_light.to_mut().fold_to(self.light.width_bits);
        }
        let noise = [self.light.noise(), other_light.noise()];
        let with = |row: &Row<K, W>, more| Row {
            weight: row.weight.plus(more),
            ..*row
        };
        // The rows merge in place, from the back, so that a long merge needs only one buffer.
        let (mut ours, mut theirs) = (self.rows.len(), other.rows.len());
        let mut merged = ours + theirs;
        self.rows.extend_from_slice(&other.rows);
        loop {
            let (a, b) = (self.rows[..ours].last(), other.rows[..theirs].last());
            let (row, taken) = match (a, b) {
                (Some(a), Some(b)) if a.key == b.key => (with(a, b.weight), [1, 1]),
                (Some(a), b) if b.is_none_or(|b| a.key > b.key) => {
                    (with(a, other_light.share(a.hash, noise[1])), [1, 0])
                }
                (_, Some(b)) => (with(b, self.light.share(b.hash, noise[0])), [0, 1]),
                (_, None) => break,
            };
            (ours, theirs, merged) = (ours - taken[0], theirs - taken[1], merged - 1);
            self.rows[merged] = row;
        }
        self.rows.drain(..merged);
        self.light.merge(&other_light);
        self.hasher = self.hasher.or(other.hasher);
        self.capacity = self.capacity.max(other.capacity);
        if self.rows.len() > self.capacity * 3 / 2 {
            self.keep_largest(self.capacity * 5 / 4);
        }
        Ok(())
    }

    /// Moves all but the `count` most important keys to the light part.
    pub(crate) fn keep_largest(&mut self, count: usize) {
        if count >= self.rows.len() {
            return;
        }
        let rank = |at, row: &Row<K, W>| (Reverse(row.weight.estimate.importance()), at);
        let mut ranks: Vec<_> = (0usize..)
            .zip(&self.rows)
            .map(|(at, row)| rank(at, row))
            .collect();
        let first_to_go = *ranks.select_nth_unstable(count).1;
        let mut at = 0;
        self.rows.retain(|row| {
            let stays = rank(at, row) < first_to_go;
            if !stays {
                self.light.add(row.hash, row.weight.lower);
            }
            at += 1;
            stays
        });
    }
}
