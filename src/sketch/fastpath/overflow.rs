//! What a fast path held, in a form that merges and shrinks. All of its bounds are certain.

use crate::sketch::Registers;
use crate::sketch::rows::{self, Row};
use crate::sketch::{Estimate, Key, KeyHasher, Measures, Traffic};

#[derive(Clone)]
pub(crate) struct Overflow<K> {
    pub rows: Vec<Row<K, Traffic>>,
    /// The size of the largest table that contributed.
    pub capacity: usize,
    /// The most that a key in no row weighs: the paper's E.
    pub unnamed_at_most: Traffic,
    /// The paper's V.
    pub total: Traffic,
    /// A power of two of shared counters, which hold all weight that is in no row's lower bound.
    /// Empty if there is none.
    pub residue: Vec<Traffic>,
    pub keys: Registers,
    /// Absent after a merge with packets whose keys nobody noted.
    pub normal_keys: Option<Registers>,
    /// Absent in a snapshot whose seed is secret.
    pub hasher: Option<KeyHasher>,
}

impl<K: Key> Overflow<K> {
    #[inline(always)]
    pub(super) fn cell(hash: u64, counters: usize) -> usize {
        (((hash >> 32) * counters as u64) >> 32) as usize
    }

    pub(super) fn counter(&self, hash: u64) -> Traffic {
        counter(&self.residue, hash)
    }

    /// A key's bounds, and its shared counter if that can be found.
    pub fn lookup(&self, key: &K) -> (Estimate<Traffic>, Option<Traffic>) {
        if let Ok(at) = self.rows.binary_search_by(|row| row.key.cmp(key)) {
            return (self.rows[at].weight, Some(self.counter(self.rows[at].hash)));
        }
        let counter = self.hasher.map(|it| self.counter(key.hash_with(&it)));
        let upper = (self.unnamed_at_most).least(counter.unwrap_or(self.unnamed_at_most));
        (at_most(upper), counter)
    }

    /// Whether every key is known exactly.
    pub fn is_complete(&self) -> bool {
        self.residue.is_empty()
    }

    /// Adds what another fast path held. A key that one side does not name may still have up to
    /// that side's error there.
    pub fn merge(&mut self, other: &Self) {
        let ours = |hash| at_most(self.unnamed_at_most.least(counter(&self.residue, hash)));
        let theirs = |hash| at_most(other.unnamed_at_most.least(other.counter(hash)));
        rows::merge((&mut self.rows, ours), (&other.rows, theirs));
        if self.residue.is_empty() {
            self.residue.clone_from(&other.residue);
        } else if !other.residue.is_empty() {
            self.fold_to(other.residue.len());
            let groups = other
                .residue
                .chunks(other.residue.len() / self.residue.len());
            for (ours, theirs) in self.residue.iter_mut().zip(groups) {
                *ours = theirs.iter().copied().fold(*ours, Traffic::plus);
            }
        }
        self.unnamed_at_most = self.unnamed_at_most.plus(other.unnamed_at_most);
        self.total = self.total.plus(other.total);
        self.capacity = self.capacity.max(other.capacity);
        self.hasher = self.hasher.or(other.hasher);
        self.keys.merge(&other.keys);
        match (&mut self.normal_keys, &other.normal_keys) {
            (Some(ours), Some(theirs)) => ours.merge(theirs),
            _ => self.normal_keys = None,
        }
        self.keep_largest(rows::kept_after_merge(self.rows.len(), 2 * self.capacity));
    }

    /// Sums neighbouring counters until there are at most `counters`, a power of two.
    pub fn fold_to(&mut self, counters: usize) {
        let sum = |group: &[Traffic]| {
            group
                .iter()
                .copied()
                .fold(Traffic::default(), Traffic::plus)
        };
        let groups = self.residue.chunks((self.residue.len() / counters).max(1));
        self.residue = groups.map(sum).collect();
    }

    /// Moves all but the `count` largest keys to the residue.
    pub fn keep_largest(&mut self, count: usize) {
        if count < self.rows.len() && self.residue.is_empty() {
            self.residue = vec![Traffic::default(); (16 * self.rows.len()).next_power_of_two()];
        }
        rows::keep_largest(&mut self.rows, count, |row| {
            self.unnamed_at_most = self.unnamed_at_most.most(row.weight.upper);
            let at = Self::cell(row.hash, self.residue.len());
            self.residue[at] = self.residue[at].plus(row.weight.lower);
        });
    }
}

fn counter(residue: &[Traffic], hash: u64) -> Traffic {
    let at = Overflow::<()>::cell(hash, residue.len());
    residue.get(at).copied().unwrap_or_default()
}

fn at_most(upper: Traffic) -> Estimate<Traffic> {
    Estimate {
        upper,
        ..Estimate::default()
    }
}
