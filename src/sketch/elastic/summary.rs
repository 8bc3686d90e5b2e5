//! What an Elastic Sketch held, in a form that lists, merges and shrinks.

use std::borrow::Cow;

use super::{Compression, Light, NARROWEST_BITS, Shed};
use crate::sketch::rows::{self, Row};
use crate::sketch::{Error, Estimate, Key, KeyHasher, Registers, Weight};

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
    /// A stored row's hash keeps only the bits that find its light counter.
    pub(crate) rows: Vec<Row<K, W>>,
    /// The slots of the largest heavy part that contributed.
    pub(crate) capacity: usize,
    pub(crate) light: Light<W>,
    pub(crate) shed: Shed<W>,
    /// Every key, named or not, if all the sketches that contributed counted them.
    pub(crate) keys: Option<Registers>,
    /// Absent in a snapshot whose seed is secret.
    pub(crate) hasher: Option<KeyHasher>,
}

impl<K: Key, W: Weight> ElasticSummary<K, W> {
    /// The weight of `key`, with certain bounds.
    pub fn estimate(&self, key: &K) -> Estimate<W> {
        rows::find(&self.rows, key).unwrap_or_else(|| self.lookup()(key))
    }

    /// [`Self::estimate`], for many keys.
    pub(crate) fn lookup(&self) -> impl Fn(&K) -> Estimate<W> {
        let (share, sharers) = (self.shed.widen(self.light.shares()), self.light.sharers());
        // Nothing says that a counter's excess is this key's, rather than another's in it.
        let unnamed = move |hash| {
            let mut share = share(hash);
            share.estimate = share
                .estimate
                .zip(share.estimate, |it, _| it.div_ceil(sharers));
            share
        };
        let unknown = Estimate {
            upper: self
                .hasher
                .map_or_else(|| self.unnamed_at_most(), |_| W::default()),
            ..Estimate::default()
        };
        move |key| {
            let shared = || {
                self.hasher
                    .map_or(unknown, |it| unnamed(key.hash_with(&it)))
            };
            rows::find(&self.rows, key).unwrap_or_else(shared)
        }
    }

    /// What the light part holds where `key` would go, or nothing if the seed is secret.
    pub(crate) fn light_counter(&self, key: &K) -> W {
        let counter = |hasher| self.light.share(key.hash_with(&hasher), W::default());
        self.hasher.map(counter).unwrap_or_default().estimate
    }

    /// The `n` named keys with the largest estimates by `measure`, largest first.
    pub fn top(&self, n: usize, measure: impl Fn(W) -> u64) -> Vec<(K, Estimate<W>)> {
        rows::top(&self.rows, n, measure)
    }

    /// The most that a key can weigh and yet not be known by name.
    pub fn unnamed_at_most(&self) -> W {
        self.light.largest().plus(self.shed.most_of_one_key)
    }

    /// All the weight that was inserted.
    pub fn total(&self) -> W {
        let unnamed = self.light.total.plus(self.shed.total());
        (self.rows.iter()).fold(unnamed, |sum, row| sum.plus(row.weight.lower))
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
        self.merge_and_tell(other, Compression::Sum).map(drop)
    }

    /// Adds the contents of a sketch that counted other keys, such as another host's sources.
    ///
    /// Shared counters then keep the larger value, and no named key's bounds widen. If a key is in
    /// both, its upper bound may be too low; if one is named in both, this is [`Self::merge`].
    pub fn merge_disjoint(&mut self, other: &Self) -> Result<(), Error> {
        self.merge_and_tell(other, Compression::Max).map(drop)
    }

    /// Either merge. Returns the keys that lost their names, with what those had counted.
    pub(crate) fn merge_and_tell(
        &mut self,
        other: &Self,
        how: Compression,
    ) -> Result<Vec<(K, W)>, Error> {
        if self.hasher.zip(other.hasher).is_some_and(|(a, b)| a != b) {
            return Err(Error::Mismatch("seeds"));
        }
        if self.light.rows != other.light.rows {
            return Err(Error::Mismatch("counter types"));
        }
        let is_ours = |row: &Row<K, W>| rows::find(&self.rows, &row.key).is_some();
        let how = match how == Compression::Max && other.rows.iter().any(is_ours) {
            true => Compression::Sum,
            false => how,
        };
        // A stored row knows its counter only at its own sketch's width, so fold before looking.
        self.light.fold_to(other.light.width_bits, how);
        let mut other_light = Cow::Borrowed(&other.light);
        if other_light.width_bits > self.light.width_bits {
            (other_light.to_mut()).fold_to(self.light.width_bits, how);
        }
        match how {
            Compression::Sum => rows::merge(
                (&mut self.rows, self.shed.widen(self.light.shares())),
                (&other.rows, other.shed.widen(other_light.shares())),
            ),
            Compression::Max => {
                let nothing = |_| Estimate::default();
                rows::merge((&mut self.rows, nothing), (&other.rows, nothing));
            }
        }
        self.light.merge(&other_light, how);
        self.shed.merge(other.shed);
        match (&mut self.keys, &other.keys) {
            (Some(ours), Some(theirs)) => ours.merge(theirs),
            (ours, _) => *ours = None,
        }
        self.hasher = self.hasher.or(other.hasher);
        self.capacity = self.capacity.max(other.capacity);
        Ok(self.keep_largest(rows::kept_after_merge(self.rows.len(), self.capacity)))
    }

    /// Halves the light part `times` times, down to eight counters a row. Named keys keep their
    /// bounds, and those of other keys stay true.
    pub fn compress(&mut self, times: u32, how: Compression) {
        let width_bits = self.light.width_bits.saturating_sub(times);
        self.light.fold_to(width_bits.max(NARROWEST_BITS), how);
    }

    /// Moves all but the `count` most important keys to the light part, and returns those.
    pub(crate) fn keep_largest(&mut self, count: usize) -> Vec<(K, W)> {
        let mut unnamed = Vec::with_capacity(self.rows.len().saturating_sub(count));
        rows::keep_largest(&mut self.rows, count, |row| {
            self.light.add(row.hash, row.weight.lower);
            unnamed.push((row.key, row.weight.lower));
        });
        unnamed
    }
}
