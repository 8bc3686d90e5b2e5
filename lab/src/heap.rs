//! What benchmarks keep in a `BinaryHeap`.

use std::cmp::Ordering;

/// An item that sorts in reverse, which puts the smallest value on top of a `BinaryHeap`.
#[allow(missing_docs)]
pub struct HeapItem<T> {
    pub id: T,
    pub value: f64,
}

impl<T> Ord for HeapItem<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.value.total_cmp(&self.value)
    }
}

impl<T> PartialOrd for HeapItem<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }

    // The heap sifts with these three, and one float comparison is faster than `total_cmp`.
    fn le(&self, other: &Self) -> bool {
        other.value <= self.value
    }

    fn lt(&self, other: &Self) -> bool {
        other.value < self.value
    }

    fn ge(&self, other: &Self) -> bool {
        other.value >= self.value
    }
}

impl<T> PartialEq for HeapItem<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T> Eq for HeapItem<T> {}
