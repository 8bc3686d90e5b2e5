//! The fast path against exact counts.

use std::collections::BTreeMap;

use proptest::prelude::*;
use rand::RngExt;

use super::*;
use crate::sketch::{Measures, Traffic};

/// Exact weights, too wide to saturate.
type Truth<K> = BTreeMap<K, u128>;

fn saturated(weight: u128) -> u64 {
    weight.try_into().unwrap_or(u64::MAX)
}

fn assert_guarantees<K: Key>(sketch: &FastPath<K>, truth: &Truth<K>) {
    let error = sketch.max_error();
    let rows = sketch.top(usize::MAX);
    let tracked: BTreeMap<K, Estimate> = rows.iter().copied().collect();
    assert_eq!(tracked.len(), rows.len(), "a flow is tracked twice");
    assert!(rows.len() <= sketch.capacity);
    assert!(rows.is_sorted_by_key(|row| Reverse(row.1.estimate)));
    assert!(tracked.keys().all(|key| truth[key] > 0));

    for (key, &weight) in truth {
        let answer = sketch.estimate(key);
        match tracked.get(key) {
            Some(row) => assert_eq!(*row, answer),
            None => assert_eq!((answer.lower, answer.upper), (0, error)),
        }
        assert!(answer.contains(saturated(weight)), "{answer:?}, {weight}");
        assert!(answer.contains(answer.estimate));
        assert!(answer.upper - answer.lower <= error);
    }
    let total: u128 = truth.values().sum();
    assert_eq!(sketch.total(), saturated(total));
    assert!(3 * (sketch.capacity as u128 + 1) * u128::from(error) <= 4 * total);
}

/// Streams of packet counts, of frame lengths, and of weights of every size up to saturation.
fn streams() -> impl Strategy<Value = Vec<(u32, u64)>> {
    let stream = |weight: BoxedStrategy<u64>| {
        prop::collection::vec((prop_oneof![0..4u32, 0..80u32], weight), 0..200)
    };
    prop_oneof![
        stream((0..=1u64).boxed()),
        stream((60..1515u64).boxed()),
        stream((0..=60).prop_map(|power| 1u64 << power).boxed()),
        stream(prop::sample::select(vec![1, 1 << 60, u64::MAX]).boxed()),
    ]
}

/// A key whose hashes all collide, in the last slot of the index.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Colliding(u32);

impl Key for Colliding {
    fn hash_with(&self, _: &crate::sketch::KeyHasher) -> u64 {
        u64::MAX
    }
}

proptest! {
    #![proptest_config(lab::seeded_cases(300))]

    #[test]
    fn guarantees_hold_after_every_update(capacity in 1..40usize, stream in streams()) {
        let mut sketch = FastPath::new(capacity, 1).unwrap();
        let mut truth = Truth::new();
        for (key, weight) in stream {
            sketch.update(&key, weight);
            *truth.entry(key).or_default() += u128::from(weight);
            assert_guarantees(&sketch, &truth);
        }
    }

    #[test]
    fn guarantees_hold_after_merges(
        capacity in 1..40usize,
        parts in prop::collection::vec((streams(), any::<bool>()), 2..6),
    ) {
        let mut merged = FastPath::new(capacity, 0).unwrap();
        let mut truth = Truth::new();
        for (seed, (stream, swap)) in (1..).zip(parts) {
            let mut part = FastPath::new(capacity, seed).unwrap();
            for (index, &(key, weight)) in stream.iter().enumerate() {
                let sketch = if index % 8 == 7 { &mut merged } else { &mut part };
                sketch.update(&key, weight);
                *truth.entry(key).or_default() += u128::from(weight);
            }
            if swap {
                std::mem::swap(&mut merged, &mut part);
            }
            merged.merge(&part).unwrap();
            assert_guarantees(&merged, &truth);
        }
    }

    #[test]
    fn collisions_batches_and_clearing_change_no_answer(
        capacity in 1..40usize,
        forgotten in streams(),
        stream in streams(),
    ) {
        let mut plain = FastPath::new(capacity, 1).unwrap();
        let mut reused = FastPath::new(capacity, 2).unwrap();
        for (key, weight) in forgotten {
            reused.update(&Colliding(key), weight);
        }
        reused.clear();
        for (key, weight) in &stream {
            plain.update(key, *weight);
        }
        let (keys, weights): (Vec<_>, Vec<_>) =
            stream.iter().map(|&(key, weight)| (Colliding(key), weight)).unzip();
        reused.update_batch(&keys, &weights).unwrap();
        let rows: Vec<_> = reused.top(capacity).iter().map(|row| (row.0.0, row.1)).collect();
        prop_assert_eq!(rows, plain.top(capacity));
        prop_assert_eq!((reused.total(), reused.max_error()), (plain.total(), plain.max_error()));
    }
}

#[test]
fn a_dwarfing_flow_does_not_inflate_the_error() {
    let mut sketch = FastPath::new(64, 1).unwrap();
    sketch.update(&0u32, 1 << 60);
    for key in 1..=10_000 {
        sketch.update(&key, 100);
    }
    assert_eq!(sketch.estimate(&0), Estimate::exact(1 << 60));
    assert!(sketch.max_error() <= 10_000 * 100 / 48);
}

#[test]
fn a_kick_out_frees_a_quarter_of_the_table() {
    let mut rng = lab::rng(1);
    let mut sketch = FastPath::new(1024, 1).unwrap();
    for key in 0..50_000u32 {
        let was_full = sketch.table.len() == 1024;
        sketch.update(&key, rng.random_range(60..1515));
        assert!(!was_full || sketch.table.len() <= 768);
    }
}

#[test]
fn finds_the_top_hundred_of_a_zipf_stream() {
    let mut rng = lab::rng(1);
    let mut sum = 0.0;
    let cumulative: Vec<f64> = (1..=100_000)
        .map(|rank| {
            sum += 1.0 / f64::from(rank);
            sum
        })
        .collect();
    let mut sketch = FastPath::new(1024, 1).unwrap();
    let mut truth = Truth::new();
    for _ in 0..500_000 {
        let point = rng.random_range(0.0..sum);
        let rank = cumulative.partition_point(|&bound| bound < point) as u64;
        let (key, bytes) = ([0, rank, 0, 0, rank % 7, 0], rng.random_range(60..1515));
        sketch.update(&key, bytes);
        *truth.entry(key).or_default() += u128::from(bytes);
    }
    assert_guarantees(&sketch, &truth);

    let mut heaviest: Vec<_> = truth.keys().copied().collect();
    heaviest.sort_by_cached_key(|key| Reverse(truth[key]));
    let is_tracked = |key| sketch.estimate(key).lower > 0;
    assert!(heaviest[..100].iter().all(is_tracked));
    // Neighbours near the hundredth differ by about 1%, so a few may change places.
    let reported: Vec<_> = sketch.top(100).iter().map(|row| row.0).collect();
    let found = heaviest[..100].iter().filter(|key| reported.contains(key));
    assert!(found.count() >= 97);
}

#[test]
fn a_refusal_changes_nothing() {
    for capacity in [0, (1 << 24) + 1, usize::MAX] {
        let refused = FastPath::<u32>::new(capacity, 1);
        assert!(matches!(refused, Err(Error::Parameter { .. })));
    }
    let mut sketch = FastPath::<u32>::new(8, 1).unwrap();
    let uneven = sketch.update_batch(&[1, 2], &[5]);
    assert!(matches!(uneven, Err(Error::Parameter { .. })));
    let mut wider = FastPath::new(16, 1).unwrap();
    wider.update(&1, 5);
    assert_eq!(sketch.merge(&wider), Err(Error::Mismatch("capacities")));
    assert_eq!((sketch.total(), sketch.top(8)), (0, vec![]));
}

proptest! {
    #![proptest_config(lab::seeded_cases(200))]

    #[test]
    fn a_monitors_bounds_hold_through_merges_and_shrinking(
        parts in prop::collection::vec((1..20usize, prop::collection::vec((0..60u32, 0..70_000u32), 0..300)), 1..4),
        rows in 0..30usize,
    ) {
        let (mut sum, mut truth) = (None::<Overflow<u32>>, BTreeMap::<u32, Traffic>::new());
        for (capacity, packets) in parts {
            let mut path = TrafficPath::new(capacity, 7).unwrap();
            for (key, length) in packets {
                path.insert(&[key], &[Traffic::frame(length)]);
                let total = truth.entry(key).or_default();
                *total = total.plus(Traffic::frame(length));
            }
            let part = path.drain();
            prop_assert!(path.drain().total.is_zero());
            sum.iter_mut().for_each(|sum| sum.merge(&part));
            sum.get_or_insert(part);
        }
        let mut sum = sum.unwrap();
        for _ in 0..2 {
            for (key, &size) in &truth {
                let (bounds, _) = sum.lookup(key);
                prop_assert_eq!((bounds.lower.most(size), bounds.upper.least(size)), (size, size));
            }
            let parts = sum.rows.iter().map(|row| row.weight.lower).chain(sum.residue.iter().copied());
            prop_assert_eq!(parts.fold(Traffic::default(), Traffic::plus), sum.total);
            sum.keep_largest(rows);
            sum.fold_to(4);
        }
    }
}
