//! A heap and a skip list in q-MAX's place. No value here is negative, so floats sort as their bits.

use std::collections::BinaryHeap;

use lab::HeapItem;
use ovs_sketch::sketch::{Ranking, Reservoir};
use skiplist::OrderedSkipList;

/// Levels enough for 2²⁴ items.
pub type SkipList<T> = OrderedSkipList<(u64, T), 24>;

pub struct OnHeap<T> {
    q: usize,
    heap: BinaryHeap<HeapItem<T>>,
    threshold: f64,
}

impl<T> OnHeap<T> {
    pub fn new(q: usize) -> Self {
        Self {
            q,
            heap: BinaryHeap::with_capacity(q),
            threshold: f64::NEG_INFINITY,
        }
    }
}

impl<T: Copy> Reservoir<T> for OnHeap<T> {
    fn capacity(&self) -> usize {
        self.q
    }

    fn threshold(&self) -> f64 {
        self.threshold
    }

    fn admit(&mut self, id: T, value: f64) {
        if self.heap.len() < self.q {
            self.heap.push(HeapItem { id, value });
        } else {
            *self.heap.peek_mut().unwrap() = HeapItem { id, value };
        }
        if self.heap.len() == self.q {
            self.threshold = self.heap.peek().unwrap().value;
        }
    }

    fn largest(&self) -> Vec<(T, f64)> {
        let mut items: Vec<_> = self.heap.iter().map(|item| (item.id, item.value)).collect();
        items.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
        items
    }

    fn clear(&mut self) {
        *self = Self::new(self.q);
    }
}

pub struct OnSkipList<T: Ord> {
    q: usize,
    list: SkipList<T>,
    threshold: f64,
    /// As a ranking: each slot's value.
    values: Vec<f64>,
}

impl<T: Ord> OnSkipList<T> {
    pub fn new(q: usize) -> Self {
        Self {
            q,
            list: SkipList::new(),
            threshold: f64::NEG_INFINITY,
            values: vec![f64::NAN; q + 1],
        }
    }

    /// Returns the item that no longer fits.
    fn insert(&mut self, id: T, value: f64) -> Option<T> {
        self.list.insert((value.to_bits(), id));
        let dropped = (self.list.len() > self.q).then(|| self.list.pop_first().unwrap().1);
        if self.list.len() == self.q {
            self.threshold = f64::from_bits(self.list.first().unwrap().0);
        }
        dropped
    }
}

impl<T: Copy + Ord> Reservoir<T> for OnSkipList<T> {
    fn capacity(&self) -> usize {
        self.q
    }

    fn threshold(&self) -> f64 {
        self.threshold
    }

    fn admit(&mut self, id: T, value: f64) {
        self.insert(id, value);
    }

    fn largest(&self) -> Vec<(T, f64)> {
        self.list
            .iter()
            .rev()
            .map(|&(bits, id)| (id, f64::from_bits(bits)))
            .collect()
    }

    fn clear(&mut self) {
        *self = Self::new(self.q);
    }
}

impl Ranking for OnSkipList<usize> {
    fn slots(&self) -> usize {
        self.values.len()
    }

    fn threshold(&self) -> f64 {
        self.threshold
    }

    fn value(&self, slot: usize) -> f64 {
        self.values[slot]
    }

    fn set(&mut self, slot: usize, value: f64, mut freed: impl FnMut(usize)) {
        let before = std::mem::replace(&mut self.values[slot], value);
        if !before.is_nan() {
            self.list.take_fast(&(before.to_bits(), slot));
        }
        if let Some(least) = self.insert(slot, value) {
            self.values[least] = f64::NAN;
            freed(least);
        }
    }

    fn clear(&mut self) {
        *self = Self::new(self.q);
    }
}
