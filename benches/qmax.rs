//! q-MAX against a binary heap, on random values. `--all` adds a smaller and a larger q.

use std::collections::BinaryHeap;

use lab::HeapItem;
use lab::paired::{race, seconds};
use ovs_sketch::sketch::{AmortizedQMax, QMax};
use rand::RngExt;

const VALUES: usize = 150_000_000;
const GAMMA: f64 = 1.0;
const ROUNDS: usize = 5;

/// Leaves the `q` largest values in `heap`, with their positions as ids.
fn fill_heap(heap: &mut BinaryHeap<HeapItem<u64>>, q: usize, values: &[f64]) {
    let (first, rest) = values.split_at(q);
    heap.extend((0..).zip(first).map(|(id, &value)| HeapItem { id, value }));
    for (id, &value) in (q as u64..).zip(rest) {
        if heap.peek().is_some_and(|least| value > least.value) {
            *heap.peek_mut().unwrap() = HeapItem { id, value };
        }
    }
}

/// Races one form against the heap, and checks that they agree. Both allocate beforehand.
macro_rules! race_heap {
    ($name:literal, $form:ident, $q:expr, $values:expr) => {{
        let (q, values): (usize, &[f64]) = ($q, $values);
        let mut sketch = $form::<u64>::new(q, GAMMA).unwrap();
        let mut heap = BinaryHeap::with_capacity(q);
        race(
            &format!("q-MAX, {}, q = {q}, against BinaryHeap", $name),
            values.len(),
            ROUNDS,
            || {
                sketch.clear();
                seconds(|| {
                    for (id, &value) in (0..).zip(values) {
                        sketch.add(id, value).unwrap();
                    }
                })
            },
            || {
                heap.clear();
                seconds(|| fill_heap(&mut heap, q, values))
            },
        );
        let expected = heap.into_sorted_vec();
        let expected = expected.iter().map(|item| values[item.id as usize]);
        let largest = sketch.largest();
        assert!(expected.eq(largest.iter().map(|item| values[item.0 as usize])));
    }};
}

fn main() {
    let all = std::env::args().any(|argument| argument == "--all");
    let sizes: &[usize] = if all {
        &[10_000, 1_000_000, 10_000_000]
    } else {
        &[1_000_000]
    };
    let mut rng = lab::rng(1);
    let values: Vec<f64> = (0..VALUES).map(|_| rng.random()).collect();
    for &q in sizes {
        race_heap!("worst-case", QMax, q, &values);
        race_heap!("amortised", AmortizedQMax, q, &values);
    }
}
