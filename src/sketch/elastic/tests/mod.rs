mod adaptivity;
mod census;

use std::collections::BTreeMap;

use lab::Workload;
use proptest::prelude::*;

use super::*;
use crate::sketch::{MIN_MEMORY, Traffic};

/// A key whose hash is one of three, so that fingerprints collide all the time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Colliding(u32);

impl Key for Colliding {
    fn hash_with(&self, hasher: &KeyHasher) -> u64 {
        (self.0 % 3).hash_with(hasher)
    }
}

fn stream() -> impl Strategy<Value = Vec<(u32, u64)>> {
    let key = prop_oneof![0..8u32, 0..60u32, 0..2000u32];
    let weight = prop_oneof![20 => Just(1), 9 => 0..2000u64, 1 => Just(1 << 33)];
    prop::collection::vec((key, weight), 0..2500)
}

fn filled<K: Key, C: Counter<Weight = u64>>(memory: usize, items: &[(K, u64)]) -> Elastic<K, C> {
    let mut sketch = Elastic::new(memory, 1).unwrap();
    let (singly, batched) = items.split_at(items.len() / 5);
    singly
        .iter()
        .for_each(|(key, weight)| sketch.insert(key, *weight));
    let (keys, weights): (Vec<K>, Vec<u64>) = batched.iter().copied().unzip();
    sketch.insert_batch(&keys, &weights).unwrap();
    sketch
}

fn exact<K: Key>(items: &[(K, u64)]) -> BTreeMap<K, u64> {
    let mut sums = BTreeMap::new();
    items
        .iter()
        .for_each(|&(key, weight)| *sums.entry(key).or_default() += weight);
    sums
}

fn assert_holds(found: Estimate, truth: u64) {
    assert!(
        found.contains(truth) && found.contains(found.estimate),
        "{found:?} for {truth}"
    );
}

fn assert_true_to<K: Key>(summary: &ElasticSummary<K, u64>, items: &[(K, u64)]) {
    assert_eq!(
        summary.total(),
        items.iter().map(|item| item.1).sum::<u64>()
    );
    assert!(
        summary.rows.is_sorted_by(|a, b| a.key < b.key),
        "a key has two rows"
    );
    let unnamed = summary.unnamed_at_most();
    for (key, truth) in exact(items) {
        assert_holds(summary.estimate(&key), truth);
        assert!(truth <= unnamed || summary.rows.iter().any(|row| row.key == key));
    }
}

fn assert_sketch_is_true<K: Key, C: Counter<Weight = u64>>(items: &[(K, u64)]) {
    let sketch = filled::<K, C>(4096, items);
    for (key, truth) in exact(items) {
        assert_holds(sketch.estimate(&key), truth);
    }
    assert_true_to(&sketch.summary(), items);
}

proptest! {
    #![proptest_config(lab::seeded_cases(40))]

    #[test]
    fn bounds_are_certain_and_no_weight_is_lost(items in stream()) {
        assert_sketch_is_true::<u32, u8>(&items);
        assert_sketch_is_true::<u32, u32>(&items);
        let colliding: Vec<_> = items.iter().map(|&(key, weight)| (Colliding(key), weight)).collect();
        assert_sketch_is_true::<Colliding, u32>(&colliding);
    }

    #[test]
    fn merges_of_any_sizes_stay_true(parts in prop::collection::vec((12..15usize, stream()), 1..6)) {
        let summaries = parts.iter().map(|(bits, items)| filled::<u32, u32>(1 << bits, items).summary());
        let mut merged = summaries.reduce(|mut a, b| a.merge(&b).map(|()| a).unwrap()).unwrap();
        let items: Vec<_> = parts.into_iter().flat_map(|part| part.1).collect();
        assert_true_to(&merged, &items);
        merged.keep_largest(5);
        merged.compress(30, Compression::Sum);
        assert_true_to(&merged, &items);
    }

    #[test]
    fn the_portable_path_gives_identical_results(items in stream()) {
        let (keys, weights): (Vec<u32>, Vec<u64>) = items.into_iter().unzip();
        let [mut fastest, mut portable] = [(); 2].map(|()| Elastic::<u32, u32>::new(4096, 1).unwrap());
        portable.use_portable_path();
        fastest.insert_batch(&keys, &weights).unwrap();
        portable.insert_batch(&keys, &weights).unwrap();
        prop_assert_eq!(fastest.summary().rows, portable.summary().rows);
        prop_assert_eq!(fastest.summary().light, portable.summary().light);
    }
}

#[test]
fn backbone_in_600_kb_beats_the_published_code() {
    let backbone = Workload::backbone();
    let items: Vec<(u32, u64)> = backbone.packets.iter().map(|&flow| (flow, 1)).collect();
    let sketch = filled::<u32, u8>(600_000, &items);
    assert!(sketch.memory() <= 600_000);
    let truth = exact(&items);
    let error = |(key, &size): (&u32, &u64)| {
        sketch.estimate(key).estimate.abs_diff(size) as f64 / size as f64
    };
    let mean = truth.iter().map(error).sum::<f64>() / truth.len() as f64;
    println!("mean relative error over all flows: {mean:.3}");
    assert!(mean <= 0.355);
}

#[test]
fn a_flow_passes_32_bits_without_wrapping() {
    let mut sketch: Elastic<u32> = Elastic::new(4096, 0).unwrap();
    let much = |count: u64| Traffic {
        packets: count << 31,
        bytes: count << 40,
    };
    sketch.insert_batch(&[0; 5], &[much(1); 5]).unwrap();
    assert_eq!(sketch.estimate(&0), Estimate::exact(much(5)));
    assert!(!sketch.summary().is_saturated());
}

#[test]
fn huge_weights_saturate_and_say_so() {
    let sketch = filled::<u32, u32>(4096, &[(1, 1 << 60); 17]);
    assert_eq!(sketch.estimate(&1), Estimate::exact(u64::MAX));
    assert!(sketch.summary().is_saturated());
}

#[test]
fn a_late_elephant_displaces_mice_and_clear_forgets_all() {
    let mice = (1..5000).map(|key| (key, 1));
    let items: Vec<(u32, u64)> = mice.chain([(0, 1); 1000]).collect();
    let mut sketch = filled::<u32, u32>(4096, &items);
    let (key, weight) = sketch.summary().top(1, |weight| weight)[0];
    assert!(key == 0 && weight.lower > 950, "{key}: {weight:?}");
    sketch.clear();
    items
        .iter()
        .for_each(|(key, weight)| sketch.insert(&(key + 9000), *weight));
    assert_eq!(sketch.summary().total(), 5999);
    assert!(sketch.estimate(&0).upper < 50);
}

#[test]
fn bad_requests_are_refused() {
    assert!(Elastic::<u32>::new(MIN_MEMORY - 1, 0).is_err());
    assert!(Elastic::<u32>::new(usize::MAX, 0).is_err());
    let mut sketch = filled::<u32, u32>(4096, &[]);
    assert!(sketch.insert_batch(&[1, 2], &[1]).is_err());
    let other_seed = Elastic::<u32, u32>::new(4096, 2).unwrap().summary();
    assert_eq!(
        sketch.summary().merge(&other_seed),
        Err(Error::Mismatch("seeds"))
    );
    assert!(
        sketch
            .summary()
            .merge(&filled::<u32, u8>(4096, &[]).summary())
            .is_err()
    );
}
