//! What a listed sketch held, in a form that merges and shrinks.

use super::{Grid, Shape};
use crate::sketch::rows::{self, Row};
use crate::sketch::{Error, Estimate, Key, KeyHasher};

/// Its bounds are on the weight that reached the sketch, and do not allow for `step`. Lower bounds
/// are certain, and so are upper bounds unless the grid is signed.
#[derive(Clone)]
pub(crate) struct Listing<K> {
    pub rows: Vec<Row<K, u64>>,
    /// The length of the longest list that contributed.
    pub capacity: usize,
    /// The most that a key in no row weighs. 0 if there is none.
    pub unnamed_at_most: u64,
    pub total: u64,
    /// The most that one sample weighed, or 1 if nothing was sampled.
    pub step: u64,
    pub grid: Grid,
    /// Absent in a snapshot whose seed is secret.
    pub hasher: Option<KeyHasher>,
}

impl<K: Key> Listing<K> {
    /// Gives the weight of any key.
    pub fn lookup(&self) -> impl Fn(&K) -> Estimate {
        let unnamed = self.grid.shares(self.unnamed_at_most);
        let unknown = Estimate {
            upper: self.unnamed_at_most,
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

    pub(super) fn top(&self, n: usize) -> Vec<(K, Estimate)> {
        rows::top(&self.rows, n, |weight| weight)
    }

    /// Whether every key has a row.
    pub fn is_complete(&self) -> bool {
        self.unnamed_at_most == 0
    }

    pub fn is_certain(&self) -> bool {
        self.grid.shape != Shape::Signed || self.is_complete()
    }

    pub fn is_saturated(&self) -> bool {
        let full = |counter: &i64| counter.unsigned_abs() >= i64::MAX as u64;
        self.total == u64::MAX || (!self.is_complete() && self.grid.counters.iter().any(full))
    }

    /// Adds the contents of a sketch of the same kind that counted other packets.
    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        if self.grid.shape != other.grid.shape {
            return Err(Error::Mismatch("counter types"));
        }
        rows::merge(
            (&mut self.rows, self.grid.shares(self.unnamed_at_most)),
            (&other.rows, other.grid.shares(other.unnamed_at_most)),
        );
        self.grid.merge(&other.grid);
        self.unnamed_at_most = self.unnamed_at_most.saturating_add(other.unnamed_at_most);
        self.total = self.total.saturating_add(other.total);
        self.step = self.step.max(other.step);
        self.hasher = self.hasher.or(other.hasher);
        self.capacity = self.capacity.max(other.capacity);
        self.keep_largest(rows::kept_after_merge(self.rows.len(), self.capacity));
        Ok(())
    }

    /// Forgets the names of all but the `count` largest keys.
    pub fn keep_largest(&mut self, count: usize) {
        rows::keep_largest(&mut self.rows, count, |row| {
            self.unnamed_at_most = self.unnamed_at_most.max(row.weight.upper).max(1);
        });
    }
}
